"""Sums over many rows for many lanes, taken in pieces that stay in the cache.

Every array here has its rows on the last axis and its lanes on the one before. Either may have length 1.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import HOST_BLOCK

Columns = Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filled:
    """Says that only the first `count` blocks of `size` rows are in use, so that one compiled shape serves many."""

    count: Any
    size: int = field(metadata={"static": True})


def of_lanes(array: Any, lanes: Any) -> Any:
    """The array for some of its lanes, if it has any."""
    return array[..., lanes, :] if getattr(array, "ndim", 0) > 1 and array.shape[-2] > 1 else array


def window(array: Array, first: Any, size: int, axis: int = 0) -> Array:
    """So many entries along an axis, from a traced place that is not negative."""
    return lax.dynamic_slice_in_dim(array, first, size, axis, allow_negative_indices=False)


def summed(
    function: Callable[[Columns, int, int], Array],
    shared: Columns,
    columns: Columns,
    lanes: int,
    xp: Namespace,
    *,
    width: int = 1,
    setup: int = 0,
    entries: int = 1,
    filled: Filled | None = None,
    whole: bool = False,
) -> Array:
    """Add up function(inputs, lanes, rows), of shape (entries, lanes), over blocks of the columns' rows.

    A row needs `width` numbers at once, and a lane `setup` more. With `whole`, the rows are never parted.
    """
    count = max([column.shape[-1] for column in columns.values()])
    if xp is not np:
        if filled is None:
            return function({**shared, **columns}, lanes, count)

        def block(i: Any, total: Array) -> Array:
            first = i * filled.size
            part = {k: window(v, first, filled.size, -1) for k, v in columns.items()}
            return total + function({**shared, **part}, lanes, filled.size)

        return lax.fori_loop(0, filled.count, block, xp.zeros((entries, lanes)))
    if lanes * (count * width + setup) <= 2 * HOST_BLOCK:
        return function({**shared, **columns}, lanes, count)
    # Several vectors' worth is allowed, since a step of a short piece costs more to start than to run.
    room = HOST_BLOCK * min(width, 4)
    rows = count if whole else min(count, max(room // width, 16))
    step = -(-lanes // -(-lanes // max(room // (rows * width + setup), 1)))
    results = []
    for first in range(0, lanes, step):
        own, cut = ({k: of_lanes(v, slice(first, first + step)) for k, v in each.items()} for each in (shared, columns))
        pieces = (
            function(
                own | {k: v[..., i : i + rows] for k, v in cut.items()}, min(step, lanes - first), min(rows, count - i)
            )
            for i in range(0, count, rows)
        )
        results.append(sum(pieces))
    return np.concatenate(results, axis=-1)


def earlier_sums(values: Array, rank: Array, depth: int, xp: Namespace, decay: Array | None = None) -> Array:
    """For each row, the sum over the `rank` rows before it, of which there are at most 2^depth.

    Each is multiplied by `decay` once for every row between.
    """
    values = xp.broadcast_to(values, np.broadcast_shapes(np.shape(values), rank.shape))
    total = xp.where(rank >= 1, xp.roll(values, 1, -1), 0.0)
    for step in 2 ** np.arange(depth):
        earlier = xp.where(rank >= step, xp.roll(total, int(step), -1), 0.0)
        total = total + (earlier if decay is None else decay ** int(step) * earlier)
    return total


def run_sums(values: Array, rank: Array, count: int, xp: Namespace) -> Array:
    """The sum over each of the first `count` runs of rows. All lanes have the same runs, each beginning at a rank of 0."""
    values, starts = (
        xp.atleast_2d(xp.broadcast_to(values, np.broadcast_shapes(np.shape(values), rank.shape))),
        rank[0] == 0,
    )
    if xp is np:
        return np.add.reduceat(values, np.flatnonzero(starts), axis=-1)
    return jax.ops.segment_sum(values.T, xp.cumsum(starts) - 1, count, indices_are_sorted=True).T


def by_run(values: Array, rank: Array, xp: Namespace) -> Array:
    """For each row, its run's value."""
    return values[..., xp.minimum(xp.cumsum(rank[0] == 0), values.shape[-1]) - 1]
