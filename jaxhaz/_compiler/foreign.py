"""A function with loops, look-ups or derivative rules of its own, which stays whole and is compiled by JAX."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.nodes import Node, apply
from jaxhaz._interpreter.jaxprs import NO_DERIVATIVE, constants_of
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.kernels import kernel, own_settings
from jaxhaz.errors import ModelError

# Arguments are padded to this many, so that each order of derivative is compiled once.
_BLOCK = 1024


class Foreign:
    """Result number `output` of a function of `count` numbers, as it computes at this moment."""

    def __init__(self, function: Callable[..., Sequence[Any]], count: int, output: int) -> None:
        self.function, self.count, self.output = function, count, output
        with own_settings():
            self._traced = traced = jax.make_jaxpr(lambda point: function(*point)[output])(np.ones(count))
            # A trace may share the memory of an array that its owner will change.
            self._captured, text = [np.array(value) for value in traced.consts], str(traced)
            # With no graph to read, a sine may hold any of the arguments.
            self.waving = range(count) if re.search(r"= (sin|cos|tan) ", text) else range(0)
            # A rule for the cotangent alone can be differentiated in reverse only.
            self._jacobian = jax.jacrev if "custom_vjp" in text else jax.jacfwd
            if "custom_" in text:  # Two functions may differ in their rules alone.
                traced = jax.make_jaxpr(lambda point: self._derivative(2, point))(np.ones(count))
        parts = [str(traced).encode(), *(np.asarray(value).tobytes() for value in constants_of(traced))]
        self.digest = hashlib.sha256(b"".join(parts)).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and other.digest == self.digest

    def __reduce__(self) -> tuple:
        return _traced_again, (self.function, self.count, self.output, self.digest)

    def _value(self, point: Array) -> Array:
        if point.dtype != np.float64:  # A caller's float32 trace cannot hold the float64 one.
            return self.function(*point)[self.output]
        return jax.core.eval_jaxpr(self._traced.jaxpr, self._captured, point)[0]

    def _derivative(self, order: int, point: Array) -> Array:
        function = self._value
        for _ in range(order):
            function = self._jacobian(function)
        try:
            return function(point)
        except NO_DERIVATIVE as error:
            raise ModelError(
                f"The formula uses a function that JAX cannot differentiate {order} times "
                f"({str(error).splitlines()[0][:120]}). Write it without that function, or give it a jax.custom_jvp."
            ) from error

    def entries(self, order: int) -> list[tuple[int, ...]]:
        """The distinct partial derivatives of an order, as the arguments that each is taken in."""
        return list(itertools.combinations_with_replacement(range(self.count), order))

    def partial(self, args: Sequence[Node], among: Sequence[int] = ()) -> Node:
        """The node of the derivative in the arguments numbered `among`."""
        return apply("pick", apply("call", *args, detail=(self, len(among))), detail=tuple(sorted(among)))

    def run(self, order: int, args: Sequence[Array], xp: Namespace) -> dict[tuple[int, ...], Array]:
        """Every derivative of an order, at arrays that broadcast together."""
        points = xp.stack(xp.broadcast_arrays(*args), axis=-1)
        flat = points.reshape(-1, self.count)
        results: Array
        if not flat.size:
            results = np.empty((0, len(self.entries(order))))
        elif xp is np:
            results = in_lanes(lambda block: _partials(self, order, block), _BLOCK, flat)
        else:
            results = _partials(self, order, flat)
        return {entry: results[:, i].reshape(points.shape[:-1]) for i, entry in enumerate(self.entries(order))}


@kernel(0, 1)
def _partials(function: Foreign, order: int, points: Array) -> Array:
    every = jax.vmap(lambda point: function._derivative(order, point))(points)
    return jnp.stack([jnp.moveaxis(every, 0, -1)[entry] for entry in function.entries(order)], axis=1)


def _traced_again(function: Callable[..., Sequence[Any]], count: int, output: int, digest: bytes) -> Foreign:
    result = Foreign(function, count, output)
    if result.digest != digest:
        raise ModelError("A value that the model's function reads has changed since it was fitted. Fit it again.")
    return result
