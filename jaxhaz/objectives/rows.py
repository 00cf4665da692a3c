"""Lifetimes laid out as the arrays that an objective sums over."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import is_traced
from jaxhaz._numerics.batching import pad
from jaxhaz.data.lifetimes import Lifetimes, is_right_truncated, replaced
from jaxhaz.data.units import has_coded_causes, previous_ends, ranks
from jaxhaz.distributions.curves import TIME
from jaxhaz.regression.effects import EXIT

# A search runs on at most this many rows.
SMALL = 2048


class Rows(NamedTuple):
    """One array per column, flat or (lanes, rows), and None where no row needs it. Padding has weight 0."""

    time: Any  # The last age at which the unit was known to work.
    weight: Any
    failed: Any  # The weight again if the unit failed at exactly `time`, else 0.
    entry: Any = None
    upper: Any = None  # The end of the interval in which it failed; infinite in other rows.
    limit: Any = None
    target: Any = None  # The plotting position, for a distance.
    # Where units have several rows: how many come before this one, and when the last of those ended.
    rank: Any = None
    since: Any = None
    cause: Any = None  # The number of a failure's cause, or -1.
    copies: Any = None  # How many times the row's group has been drawn, which its weight includes.
    # For a method of the user's own: whether the unit failed, its rank, and how many units there are.
    event: Any = None
    place: Any = None
    total: Any = None
    x: Any = None  # A design's columns, where each lane has its own.

    @property
    def present(self) -> frozenset[str]:
        return frozenset(name for name, column in zip(self._fields, self, strict=True) if column is not None)

    @property
    def times(self) -> list[Any]:
        """The columns at which H is needed."""
        return [column for column in (self.time, self.entry, self.upper, self.limit) if column is not None]


def rows_of(data: Lifetimes) -> Rows:
    """The flat rows of data. Any with `id` must be in unit order."""
    weight = data.weights()
    exact = data.upper == data.lower
    between = ~exact & data.event
    rank = None if data.id is None else ranks(data)
    return Rows(
        data.lower,
        weight,
        weight * exact,
        data.entry if data.entry is not None and data.entry.any() else None,
        np.where(between, data.upper, np.inf) if between.any() else None,
        data.limit if is_right_truncated(data) else None,
        rank=rank,
        since=None if rank is None else previous_ends(data.lower, rank),
        cause=data.cause if has_coded_causes(data) else None,
        copies=data._copies,
    )


def failures_of(rows: Rows) -> Any:
    """The weight of each row that is a failure, exact or within an interval."""
    return rows.failed if rows.upper is None else rows.failed + rows.weight * (rows.upper < np.inf)


def columns_of(rows: Rows, x: Any = None) -> dict[str, Any]:
    """The rows and their covariates (rows, k) by the names of their leaves, each with an axis for the lanes."""
    own = zip(rows._fields, rows._replace(x=None), strict=True)
    found = {name: c if c.ndim > 1 else c[None] for name, c in own if c is not None}
    if rows.x is not None:
        found["x"] = (jnp if is_traced(rows.x) else np).stack(rows.x)
    found[TIME.detail] = found.pop("time")
    if rows.since is not None:
        found[EXIT.detail] = found[TIME.detail]
    return found if x is None else {**found, "x": x.T[:, None]}


def padded(rows: Rows, size: int) -> Rows:
    """The flat rows lengthened with copies of the last that weigh nothing."""
    extra = np.zeros((size - len(rows.time), *rows.time.shape[1:]))
    weightless = {name: np.concatenate([getattr(rows, name), extra]) for name in rows.present & {"weight", "failed"}}
    if rows.rank is not None:
        weightless["rank"] = np.append(rows.rank, extra.astype(int))
    return jax.tree.map(lambda column: pad(column, size), rows._replace(**weightless))


def thinned(
    data: Lifetimes, clusters: np.ndarray | None, room: int = SMALL, fewest: int = 16
) -> tuple[Lifetimes, np.ndarray]:
    """About so many weighted rows, in whole clusters, that stand for a large data set while starting points are sought.

    Also their index. `clusters` numbers them in order, unless each is one row.
    """
    copies = None
    if clusters is None:
        index, weight = _evenly(data, room - 8)
    else:
        last, failed = np.append(np.diff(clusters) > 0, True), np.bincount(clusters, data.event) > 0
        own = data.weight if data._copies is None else data._copies
        ends = replaced(
            data.take(last), upper=np.where(failed, data.lower[last], np.inf), weight=None if own is None else own[last]
        )
        picked = np.bincount(*_evenly(ends, max(room * len(ends) // (2 * len(data)), fewest)), len(ends))
        index = np.flatnonzero(picked[clusters])
        weight = picked[clusters[index]]
        copies = None if data._copies is None else weight
    # The sample holds the information of its own size only, and is weighted so.
    few = data.take(index)
    size = np.mean(weight[few.event])
    if copies is None:
        return replaced(few, weight=weight / size), index
    return replaced(few, weight=few.weights() / few._copies * copies / size, _copies=copies / size), index


def in_whole_units(data: Lifetimes) -> Lifetimes:
    """The rows with their weights rounded to counts, for a criterion that ranks units.

    Running totals are rounded, so the numbers of failures and of suspensions by any time change by less than 1.
    """
    order, counts = np.lexsort([data.lower, ~data.event]), np.empty(len(data))
    counts[order] = np.diff(np.round(np.cumsum(data.weights()[order])), prepend=0.0)
    return replaced(data, weight=counts, weight_kind="count")


def _evenly(data: Lifetimes, room: int) -> tuple[np.ndarray, np.ndarray]:
    """Failures and suspensions are sampled apart, evenly through their sorted times, and both keep their extremes."""
    picks, weights = [], []
    failed = data.event
    groups = [group for group in (np.flatnonzero(failed), np.flatnonzero(~failed)) if len(group)]
    for position, group in enumerate(sorted(groups, key=len)):
        count = min(len(group), room // (len(groups) - position))
        room -= count
        weight = np.broadcast_to(1.0, len(group)) if data.weight is None else data.weight[group]
        if count < len(group):
            times, total = data.lower.take(group), weight.sum()
            extremes = np.array([np.argmin(times), np.argmax(times)])
            many = len(group) > 16 * SMALL
            some = np.random.default_rng(0).integers(len(group), size=16 * SMALL) if many else np.arange(len(group))
            some = some[np.argsort(times[some])]
            reached = np.cumsum(weight[some])
            some = some[np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])]
            group = group[np.concatenate([extremes, some])]
            weight = np.concatenate([weight[extremes], np.full(count, (total - weight[extremes].sum()) / count)])
        picks.append(group)
        weights.append(weight)
    return np.concatenate(picks), np.concatenate(weights)


def range_of(rows: Rows) -> tuple[float, float]:
    """The least and greatest of the positive, finite times."""
    low = min(column.min() or np.min(column, where=column > 0, initial=np.inf) for column in rows.times)
    tops = [(column.max(), column) for column in rows.times]
    top = max(most if most < np.inf else np.max(column, where=column < np.inf, initial=0.0) for most, column in tops)
    return (low, top) if top else (1.0, 1.0)
