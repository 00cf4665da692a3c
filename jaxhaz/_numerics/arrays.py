"""The few things that differ between NumPy and JAX, so that a method is written once for both.

Such a method takes `xp`: `numpy` to run at once on the host, or `jax.numpy` inside a trace.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# A tracer is a jax.Array. Shapes are in the docstrings.
Array: TypeAlias = np.ndarray | jax.Array
Scalar: TypeAlias = float | Array
# Applies to a number, or to each entry of an array of any shape.
Function: TypeAlias = Callable[[Any], Array]
Namespace: TypeAlias = ModuleType

_T = TypeVar("_T")
# Sizes that are still safely inside the range of a float.
HUGE, LOG_HUGE = 1e306, 700.0


def is_traced(*values: Any) -> bool:
    """Whether any of the values belongs to a running jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace_of(*values: Any) -> Namespace:
    """`jax.numpy` if any of the values is traced, and else `numpy`."""
    return jnp if is_traced(*values) else np


def to_numpy(values: Any) -> Any:
    """Copy results off the device, where they would turn float32 at their next operation."""
    return jax.tree.map(np.asarray, values)


def fresh(values: _T) -> _T:
    """Copies of NumPy arrays, for use in a trace. JAX remembers the precision at which it first met each array."""
    if isinstance(values, np.ndarray):
        return values.copy()
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, values)


def _is_double(xp: Namespace) -> bool:
    return xp is not jax.numpy or jax.enable_x64.value


def log_range(xp: Namespace = np) -> float:
    """The largest x for which exp(x) and exp(-x) are safely finite."""
    return 690.0 if _is_double(xp) else 85.0


def epsilon(xp: Namespace = np) -> float:
    """The rounding unit."""
    return 2.0 ** (-52 if _is_double(xp) else -23)


def frozen(values: _T, xp: Namespace) -> _T:
    """The values behind a stop-gradient, so that no derivative passes through them. NumPy's are returned as they are."""
    return values if xp is np else getattr(xp, "stop_gradient", lax.stop_gradient)(values)


def sharable(value: Array) -> Array:
    """Inside a trace, the value behind a step that does nothing, and across which XLA may not regroup a sum.

    XLA ends a fused loop at a costly operation that has several users, and then compiles and runs dozens of small
    loops. Here the operation has one user, and the step that has several is free.
    """
    return lax.reduce_precision(value, 11, 52)


def taken(table: Array, index: Array, xp: Namespace) -> Array:
    """table[index], for an index that is known to be in range."""
    return (
        table[index]
        if xp is np
        else xp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def places_in(table: Array, values: Array, xp: Namespace) -> Array:
    """Where the values would go in a sorted table."""
    return np.searchsorted(table, values) if xp is np else xp.searchsorted(table, values, method="scan_unrolled")


def repeat_while(test: Callable[[_T], Any], body: Callable[[_T], _T], state: _T, xp: Namespace) -> _T:
    """Apply `body` for as long as `test` holds."""
    if xp is not np:
        return lax.while_loop(test, body, state)
    while test(state):
        state = body(state)
    return state


def repeat(count: int, body: Callable[[Any, _T], _T], state: _T, xp: Namespace) -> _T:
    """Apply body(i, state) for each i below `count`."""
    if xp is not np:
        return lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state


def for_each(function: Function, values: Array, xp: Namespace) -> Array:
    """A function of one number, applied to each of a flat array in turn."""
    return np.array([function(value) for value in values]) if xp is np else lax.map(function, values)


def _by_product(count: int, values: Array, segments: Array) -> Array:
    inside = jax.nn.one_hot(segments, count, dtype=values.dtype)
    return jax.numpy.einsum("lnk,lnw->lkw", inside, values, precision="highest")


def _by_scan(count: int, values: Array, owner: Array) -> Array:
    """The sums of values within sorted groups, by a segmented scan, which adds in the same order on every device."""

    upright, numbers, places = (-1, *[1] * (values.ndim - 1)), np.arange(count), np.arange(len(owner))

    def doubled(step: Any, running: Array) -> Array:
        earlier = jax.numpy.maximum(places - 2**step, 0)
        is_same = (places >= 2**step) & (taken(owner, earlier, jax.numpy) == owner)
        return running + jax.numpy.where(is_same.reshape(upright), taken(running, earlier, jax.numpy), 0.0)

    # Written out as a tree, the scan is fused with what follows into a kernel that takes a GPU's compiler ten seconds.
    running = lax.fori_loop(0, (len(owner) - 1).bit_length(), doubled, values)
    last = jax.numpy.maximum(jax.numpy.searchsorted(owner, numbers, side="right") - 1, 0)
    return jax.numpy.where((owner[last] == numbers).reshape(upright), running[last], 0.0)


def sorted_sums(values: Array, owner: Array, count: int) -> Array:
    """Inside a trace, the sums over the first axis within the sorted groups. Only a CPU fixes the order of a scatter."""
    scattered = functools.partial(jax.ops.segment_sum, num_segments=count, indices_are_sorted=True)
    return lax.platform_dependent(values, owner, cpu=scattered, default=functools.partial(_by_scan, count))


def segment_sums(values: Array, segments: Array, count: int, xp: Namespace) -> Array:
    """The sums (lanes, count, width) of values (lanes, n, width) within the segments (lanes, n)."""
    if xp is not np:
        scattered = jax.vmap(lambda own, index: jax.ops.segment_sum(own, index, count))
        return lax.platform_dependent(values, segments, cpu=scattered, default=functools.partial(_by_product, count))
    lanes, _, width = values.shape
    index = ((np.arange(lanes)[:, None] * count + segments)[..., None] * width + np.arange(width)).ravel()
    return np.bincount(index, values.ravel(), lanes * count * width).reshape(lanes, count, width)
