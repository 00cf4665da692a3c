"""Sums over many rows for many lanes, taken in pieces that stay in the cache.

Every array here has its rows on the last axis and its lanes on the one before. Either may have length 1.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import HOST_BLOCK
from jaxhaz._numerics.kernels import has_scalar_reductions

Columns = Mapping[str, Any]
# A program of fewer steps than the first is repeated for each sum. More sums than the second are stacked into one array.
_SHORT, _MOST_OPERANDS = 120, 400
# Rows are added in at most so many slices, each of whole vectors.
_MOST_FOLDS, _VECTOR = 13, 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Filled:
    """Says that only the first `count` blocks of `size` rows are in use, so that one compiled shape serves many.

    With a `count` of None they all are, and the loop has a known length. An accelerator would otherwise wait for the host
    at each turn.
    """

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
    host_block: int = HOST_BLOCK,
    filled: Filled | None = None,
    starts: Callable[[], np.ndarray | None] = lambda: None,
) -> Array:
    """Add up function(inputs, lanes, rows), of shape (entries, lanes), over blocks of the columns' rows.

    A row needs `width` numbers at once, and a lane `setup` more. If there are `starts`, a block begins at one of them.
    On the host a block has about `host_block` numbers in each array.
    """
    count = max([column.shape[-1] for column in columns.values()])
    if xp is not np:
        if filled is None or filled.size == count:
            return function({**shared, **columns}, lanes, count)

        def block(i: Any, total: Array) -> Array:
            first = i * filled.size
            part = {k: window(v, first, filled.size, -1) for k, v in columns.items()}
            return total + function({**shared, **part}, lanes, filled.size)

        return lax.fori_loop(
            0, count // filled.size if filled.count is None else filled.count, block, xp.zeros((entries, lanes))
        )
    if lanes * (count * width + setup) <= 2 * host_block:
        return function({**shared, **columns}, lanes, count)
    # Several vectors' worth is allowed, since a step of a short piece costs more to start than to run. Most steps of a
    # graph over groups are that short.
    block_numbers = host_block * min(width, 8 if (firsts := starts()) is None else 32)
    pieces = row_blocks(count, max(block_numbers // width, 16), firsts)
    rows = max(piece.stop - piece.start for piece in pieces)
    # The lanes are split into equal groups, as few as keep a group within `block_numbers`.
    step = -(-lanes // -(-lanes // max(block_numbers // (rows * width + setup), 1)))
    results = []
    for first in range(0, lanes, step):
        own, cut = ({k: of_lanes(v, slice(first, first + step)) for k, v in each.items()} for each in (shared, columns))
        lane_count = min(step, lanes - first)
        results.append(
            sum(function(own | {k: v[..., p] for k, v in cut.items()}, lane_count, p.stop - p.start) for p in pieces)
        )
    return np.concatenate(results, axis=-1)


def row_totals(terms: Sequence[Array], steps: int) -> Sequence[Array]:
    """Inside a trace, the sums over the last axis of arrays (lanes, rows) that come from one program of so many steps.

    One reduction of them all is one loop, in which each exp is computed once. Where XLA would run that loop on scalars,
    the terms are written out by vector code first. A short program is repeated for each, which saves writing most of them.
    """
    if len(terms) > _MOST_OPERANDS:
        return list(jnp.stack(terms).sum(-1))
    if terms and has_scalar_reductions():
        folds = [count for count in range(1, _MOST_FOLDS + 1) if terms[0].shape[-1] % (count * _VECTOR) == 0]
        if steps < _SHORT and folds:
            folded = [functools.reduce(lax.add, jnp.split(each, folds[-1], -1)) for each in terms]
            return [each @ np.ones(each.shape[-1]) for each in folded]
        terms = lax.optimization_barrier(terms)
    return lax.reduce(tuple(terms), (0.0,) * len(terms), lambda a, b: tuple(map(lax.add, a, b)), (1,)) if terms else ()


def row_blocks(count: int, size: int, starts: np.ndarray | None) -> list[slice]:
    """Blocks of about so many rows, each beginning at one of the `starts` if there are any."""
    firsts = np.arange(0, count, size)
    firsts = firsts if starts is None else np.unique(starts[np.searchsorted(starts, firsts, side="right") - 1])
    return [slice(*pair) for pair in itertools.pairwise([*firsts.tolist(), count])]


def earlier_sums(values: Array, rank: Array, depth: int, xp: Namespace, decay: Any = None) -> Array:
    """For each row, the sum over the `rank` rows before it, of which there are at most 2^depth.

    Each is multiplied by the `decay` of every row between.
    """
    values = xp.broadcast_to(values, np.broadcast_shapes(np.shape(values), rank.shape))
    total, by_row = xp.where(rank >= 1, xp.roll(values, 1, -1), 0.0), np.shape(decay)[-1:] not in ((), (1,))
    decay = xp.roll(decay, 1, -1) if by_row else decay
    for step in (2 ** np.arange(depth)).tolist():
        earlier = xp.roll(total, step, -1)
        total = total + xp.where(rank >= step, earlier if decay is None else decay * earlier, 0.0)
        decay = None if decay is None else decay * (xp.roll(decay, step, -1) if by_row else decay)
    return total
