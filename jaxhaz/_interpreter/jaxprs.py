"""One of the user's functions, as JAX traced it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.kernels import own_settings
from jaxhaz.errors import ModelError


class Formula:
    """A function as JAX traces it now.

    It takes `count` numbers and then a vector of each of the `sizes`, and returns a list of numbers.

    Attributes
    ----------
    closed : ClosedJaxpr
    consts : list of ndarray
        Copies of the arrays that it reads, since their owner may change them.
    captured : list of Tracer
        The values of an outer transformation that the function closed over. Each has become a further vector.
    stale : bool
        Whether it was unpickled after a value that the function reads had changed.
    """

    stale = False

    def __init__(self, function: Callable[..., Sequence[Any]], count: int, sizes: Sequence[int] = ()) -> None:
        self._trace(function, count, tuple(sizes))
        self.captured = [value for value in self.consts if isinstance(value, jax.core.Tracer)]
        if self.captured:
            self._trace(self._opened(), count, (*sizes, *(value.size for value in self.captured)))

    def _trace(self, function: Callable[..., Sequence[Any]], count: int, sizes: tuple[int, ...]) -> None:
        self.function, self.count, self.sizes = function, count, sizes
        with own_settings():
            # JAX remembers traces by function, and would not see a value that has changed since.
            self.traced = jax.make_jaxpr(lambda *args: list(function(*args)))(*np.ones(count), *map(np.ones, sizes))
        self.consts = [copied(value) for value in self.traced.consts]

    def _opened(self) -> Callable[..., Sequence[Any]]:
        """The function with its captured values as its last arguments. It holds no tracer."""
        jaxpr, own = self.traced.jaxpr, len(self.traced.in_avals)
        consts = [None if isinstance(value, jax.core.Tracer) else value for value in self.consts]
        if any(map(is_key, self.captured)):
            raise ModelError(
                "The model's function reads a random key that is being traced. Draw the numbers outside it."
            )

        def opened(*args: Any) -> Sequence[Any]:
            given = iter(args[own:])
            values = [
                next(given).reshape(variable.aval.shape).astype(variable.aval.dtype) if value is None else value
                for variable, value in zip(jaxpr.constvars, consts, strict=True)
            ]
            return jax.core.eval_jaxpr(jaxpr, values, *args[:own])

        return opened

    def grouped(self, numbers: Sequence[Any], stack: Callable[[Sequence[Any]], Any]) -> list[Any]:
        """The function's arguments from a flat list of all their numbers. `stack` joins the entries of each vector."""
        ends = itertools.accumulate((self.count, *self.sizes))
        return [*numbers[: self.count], *(stack(numbers[first:last]) for first, last in itertools.pairwise(ends))]

    def __call__(self, *numbers: Any) -> list[Any]:
        """Run the trace with JAX, on a flat list of all its arguments' numbers."""
        return self.on(*self.grouped(numbers, jnp.stack))

    def on(self, *args: Any) -> list[Any]:
        """Run the trace with JAX, on its numbers and then its vectors, each as one array."""
        return jax.core.eval_jaxpr(self.traced.jaxpr, self.consts, *args)

    @functools.cached_property
    def with_slope(self) -> Formula | None:
        """The first result and JAX's derivative of it in the first argument, if JAX has one."""

        def both(t: Any, *rest: Any) -> Sequence[Any]:
            return jax.value_and_grad(lambda t: self.on(t, *rest)[0])(t)

        def forwards(t: Any, *rest: Any) -> Sequence[Any]:
            return jax.jvp(lambda t: self.on(t, *rest)[0], (t,), (np.float64(1.0),))

        for function in (forwards, both):
            with contextlib.suppress(*NO_DERIVATIVE):
                return Formula(function, self.count, self.sizes)
        return None

    @functools.cached_property
    def digest(self) -> bytes:
        values = (copied(without_keys(each)) for each in [*self.consts, *constants_of(self.traced.jaxpr)])
        arrays = (value.tobytes() for value in values if isinstance(value, np.ndarray))
        return hashlib.sha256(b"".join([str(self.traced).encode(), *arrays])).digest()

    def __reduce__(self) -> tuple:
        return _traced_again, (self.function, self.count, self.sizes, b"" if self.stale else self.digest)


# What JAX raises when it has no rule for a derivative.
NO_DERIVATIVE = (NotImplementedError, ValueError, TypeError, jax.errors.UnexpectedTracerError)


def name_in_jax(closed: Any) -> str:
    """The name of the function that a jaxpr was traced from, if that is JAX's own, and otherwise an empty string."""
    name, _, place = (getattr(closed, "jaxpr", closed).debug_info.func_src_info or "").partition(" at ")
    return name if place.startswith(os.path.dirname(jax.__file__) + os.sep) else ""


def is_key(value: Any) -> bool:
    """Whether an array, or the abstract value of one, holds random keys."""
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def without_keys(value: Any) -> Any:
    """An array that NumPy can hold: any random key becomes its words, on a further axis."""
    return jax.random.key_data(value) if is_key(value) else value


def constants_of(closed: Any) -> list[Any]:
    """The arrays that a trace and the calls inside it have captured, which its text does not show."""
    found = list(getattr(closed, "consts", ()))
    for equation in getattr(closed, "jaxpr", closed).eqns:
        found += [atom.val for atom in equation.invars if hasattr(atom, "val")]
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                found += constants_of(inner) if hasattr(inner, "eqns") else []
    return found


def copied(value: Any) -> Any:
    """A captured array as it is now. A tracer or a random key cannot change, and is not copied."""
    return value if isinstance(value, jax.core.Tracer) or is_key(value) else np.array(value)


def _traced_again(function: Callable[..., Sequence[Any]], count: int, sizes: Sequence[int], digest: bytes) -> Formula:
    result = Formula(function, count, sizes)
    result.stale = result.digest != digest
    return result
