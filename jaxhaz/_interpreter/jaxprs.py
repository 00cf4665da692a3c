"""One of the user's functions, as JAX traced it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics.kernels import own_settings


class Formula:
    """What a function from `count` numbers to a list of numbers computes at this moment.

    Attributes
    ----------
    closed : ClosedJaxpr
    consts : list of ndarray
        Copies of the arrays that it reads, since their owner may change them.
    stale : bool
        Whether it was unpickled after a value that the function reads had changed.
    """

    stale = False

    def __init__(self, function: Callable[..., Sequence[Any]], count: int) -> None:
        self.function, self.count = function, count
        with own_settings():
            # JAX remembers traces by function, and would not see a value that has changed since.
            self.closed = jax.make_jaxpr(lambda *args: list(function(*args)))(*np.ones(count))
        self.consts = [_copied(value) for value in self.closed.consts]

    def __call__(self, *args: Any) -> list[Any]:
        """Run it with JAX."""
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.consts, *args)

    @functools.cached_property
    def with_slope(self) -> Formula | None:
        """The first result and JAX's derivative of it in the first argument, if JAX has one."""

        def both(t: Any, *rest: Any) -> Sequence[Any]:
            return jax.value_and_grad(lambda t: self(t, *rest)[0])(t)

        def forwards(t: Any, *rest: Any) -> Sequence[Any]:
            return jax.jvp(lambda t: self(t, *rest)[0], (t,), (np.float64(1.0),))

        for function in (forwards, both):
            with contextlib.suppress(*NO_DERIVATIVE):
                return Formula(function, self.count)
        return None

    @functools.cached_property
    def digest(self) -> bytes:
        values = map(_copied, [*self.consts, *constants_of(self.closed.jaxpr)])
        arrays = (value.tobytes() for value in values if isinstance(value, np.ndarray))
        return hashlib.sha256(b"".join([str(self.closed).encode(), *arrays])).digest()

    def __reduce__(self) -> tuple:
        return _traced_again, (self.function, self.count, b"" if self.stale else self.digest)


# What JAX raises when it has no rule for a derivative.
NO_DERIVATIVE = (NotImplementedError, ValueError, TypeError, jax.errors.UnexpectedTracerError)


def constants_of(closed: Any) -> list[Any]:
    """The arrays that a trace and the calls inside it have captured, which its text does not show."""
    found = list(getattr(closed, "consts", ()))
    for equation in getattr(closed, "jaxpr", closed).eqns:
        found += [atom.val for atom in equation.invars if hasattr(atom, "val")]
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                found += constants_of(inner) if hasattr(inner, "eqns") else []
    return found


def _copied(value: Any) -> Any:
    opaque = isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
        getattr(value, "dtype", float), jax.dtypes.extended
    )
    return value if opaque else np.array(value)


def _traced_again(function: Callable[..., Sequence[Any]], count: int, digest: bytes) -> Formula:
    result = Formula(function, count)
    result.stale = result.digest != digest
    return result
