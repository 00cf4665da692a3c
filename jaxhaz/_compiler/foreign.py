"""A function with loops, look-ups or derivative rules of its own, which stays whole and is compiled by JAX."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.nodes import Node, apply
from jaxhaz._interpreter.jaxprs import NO_DERIVATIVE, constants_of, copied, without_keys
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import ACCELERATOR_BLOCK, in_lanes
from jaxhaz._numerics.devices import budget, has_accelerator, on_cpu
from jaxhaz._numerics.kernels import kernel, own_settings
from jaxhaz.errors import ModelError

# Points are padded to a block, so that each order of derivative is compiled once. A CPU's block has at most so many
# points, and fewer if they would take more operations than this.
_BLOCK, _BLOCK_COST = 1024, 2**18
# An int asks for all the derivatives up to that order. A tuple asks for the one derivative in the arguments listed.
Order = int | tuple[int, ...]


def _array_entries(jaxpr: Any) -> int:
    """How many entries the arrays that a jaxpr computes have between them."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [getattr(each, "jaxpr", each) for each in equation.params.values() if hasattr(each, "eqns")]
        total += sum(map(_array_entries, inner)) + sum(each.aval.size for each in equation.outvars if each.aval.shape)
    return total


class Foreign:
    """One result, number `output`, of a function that the graph calls and does not read.

    The function takes `count` numbers and then a vector of each of the `sizes`.
    The graph differentiates it in the numbers. Only JAX does so in the vectors, in reverse. The first `data` numbers
    are a row's columns, whose derivatives are left out unless they are asked for one by one.

    Attributes
    ----------
    cost : int
        About how many operations its arrays take at one point, or 1 if it has none.
    """

    gives_lower_orders = True

    def __init__(
        self, function: Callable[..., Sequence[Any]], count: int, output: int, sizes: Sequence[int] = (), data: int = 0
    ) -> None:
        """Trace the function now, so that later changes to the values that it reads have no effect.

        The trace's text and constants make the `digest`, by which two instances are equal.
        """
        self.data = data
        self.function, self.count, self.output, self.sizes = function, count, output, tuple(sizes)
        ones = np.ones(count), *map(np.ones, sizes)
        with own_settings():
            self._traced = traced = jax.make_jaxpr(lambda point, *vectors: function(*point, *vectors)[output])(*ones)
            # A trace may share the memory of an array that its owner will change.
            self._captured, text = [copied(value) for value in traced.consts], str(traced)
            self.cost = max(_array_entries(traced.jaxpr), 1)
            # With no graph to read, a sine may hold any of the arguments.
            self.waving = range(count) if re.search(r"= (sin|cos|tan) ", text) else range(0)
            # A rule for the cotangent alone can be differentiated in reverse only.
            self._jacobian = jax.jacrev if "custom_vjp" in text else jax.jacfwd
            if "custom_" in text:  # Two functions may differ in their rules alone.
                traced = jax.make_jaxpr(functools.partial(self._derivatives, 2))(*ones)
        parts = [
            f"{traced}{data or ''}".encode(),
            *(np.asarray(without_keys(value)).tobytes() for value in constants_of(traced)),
        ]
        self.digest = hashlib.sha256(b"".join(parts)).digest()

    def __repr__(self) -> str:
        return f"<Foreign {self.digest.hex()[:24]}>"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Foreign) and other.digest == self.digest

    def __reduce__(self) -> tuple:
        return _traced_again, (self.function, self.count, self.output, self.sizes, self.data, self.digest)

    def _value(self, point: Array, *vectors: Array) -> Array:
        if point.dtype != np.float64:  # A caller's float32 trace cannot hold the float64 one.
            return self.function(*point, *vectors)[self.output]
        return jax.core.eval_jaxpr(self._traced.jaxpr, self._captured, point, *vectors)[0]

    def _derivatives(self, order: Order, point: Array, *vectors: Array) -> Array:
        """The derivatives that `entries(order)` lists, at one point."""
        places = np.arange(self.data, self.count) if isinstance(order, int) else np.unique(order).astype(int)
        depth = order if isinstance(order, int) else len(order)

        def value(own: Array) -> tuple[Array, list[Array]]:
            if len(places) == self.count:
                return self._value(own, *vectors), []
            return self._value(jnp.asarray(point).at[places].set(own) if len(places) else point, *vectors), []

        def higher(function: Callable[[Array], Any], own: Array) -> tuple[Array, list[Array]]:
            """The next derivative, and those below it, which it computes anyway."""

            def kept(own: Array) -> tuple[Array, list[Array]]:
                top, lower = function(own)
                return top, [*lower, top]

            return self._jacobian(kept, has_aux=True)(own)

        function = functools.reduce(lambda lower, _: functools.partial(higher, lower), range(depth), value)
        try:
            top, lower = function(point if len(places) == self.count else point[places])
        except NO_DERIVATIVE as error:
            raise ModelError(
                f"The formula uses a function that JAX cannot differentiate {depth} times "
                f"({str(error).splitlines()[0][:120]}). Write it without that function, or give it a jax.custom_jvp."
            ) from error
        parts = []
        for size, entries in itertools.groupby(self.entries(order), len):
            index, array = np.searchsorted(places, list(entries)).T, [*lower, top][size]
            parts.append(array[tuple(index)] if size else array[None])
        return jnp.concatenate(parts)

    def entries(self, order: Order) -> list[tuple[int, ...]]:
        """The distinct partial derivatives up to an order, as the arguments that each is taken in."""
        if not isinstance(order, int):
            return [order]
        numbers = range(self.data, self.count)
        return [each for size in range(order + 1) for each in itertools.combinations_with_replacement(numbers, size)]

    def partial(self, args: Sequence[Node], among: Sequence[int] = ()) -> Node:
        """The node of the derivative in the arguments numbered `among`."""
        entry = tuple(sorted(among))
        assert all(i < self.count for i in entry)
        is_alone = self.sizes or any(i < self.data for i in entry)
        return apply("pick", apply("call", *args, detail=(self, entry if is_alone else len(entry))), detail=entry)

    def run(self, order: Order, args: Sequence[Array], xp: Namespace) -> dict[tuple[int, ...], Array]:
        """The derivatives of an order, at arrays that broadcast together. A vector has its own axis before theirs."""
        vectors = [xp.reshape(each, (size, -1)) for each, size in zip(args[self.count :], self.sizes, strict=True)]
        # Where a vector differs from lane to lane, each point is told which is its own.
        owners = [np.arange(each[0].size).reshape(each.shape[1:]) for each in args[self.count :]]
        columns = xp.broadcast_arrays(*args[: self.count], *owners)
        flat = xp.stack(columns, axis=-1).reshape(-1, len(columns))
        results: Array
        if not flat.size:
            results = np.empty((0, len(self.entries(order))))
        elif xp is np:
            lanes = min(2 ** max(_BLOCK_COST // self.cost, 4).bit_length(), _BLOCK)
            if is_wide := has_accelerator() and len(flat) > _BLOCK:
                lanes = max(min(ACCELERATOR_BLOCK, budget() // (8 * self.cost * len(self.entries(order)))), lanes)
            with contextlib.nullcontext() if is_wide else on_cpu():
                results = in_lanes(lambda block: _partials(self, order, block, vectors), lanes, flat)
        else:
            results = _partials(self, order, flat, vectors)
        return {entry: results[:, i].reshape(columns[0].shape) for i, entry in enumerate(self.entries(order))}


@kernel(0, 1)
def _partials(function: Foreign, order: Order, points: Array, vectors: Sequence[Array]) -> Array:
    """The derivatives (points, entries) that `function.entries(order)` lists.

    Each row of `points` holds the function's numbers, and then for each of the `vectors` (size, lanes) the lane to
    read.
    """

    def at(point: Array) -> Array:
        pairs = zip(vectors, point[function.count :], strict=True)
        own = (each[:, 0] if each.shape[1] == 1 else each[:, owner.astype(int)] for each, owner in pairs)
        return function._derivatives(order, point[: function.count], *own)

    return jax.vmap(at)(points)


def _traced_again(
    function: Callable[..., Sequence[Any]], count: int, output: int, sizes: Sequence[int], data: int, digest: bytes
) -> Foreign:
    result = Foreign(function, count, output, sizes, data)
    if result.digest != digest:
        raise ModelError("A value that the model's function reads has changed since it was fitted. Fit it again.")
    return result
