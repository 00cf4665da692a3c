"""Sampling weights. They say what share of a population each unit stands for, so their scale carries no information."""

from __future__ import annotations

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, first_rows, in_unit_order, is_recurrent, kind_of_weights, replaced


def is_sampled(data: Lifetimes) -> bool:
    """Whether the data have sampling weights."""
    return kind_of_weights(data) == "sampling"


def on_effective_scale(data: Lifetimes) -> Lifetimes:
    """The data with any sampling weights scaled to add up to Kish's effective number of units, (Σw)² / Σw²."""
    if not is_sampled(data) or not data.weights().any():
        return data
    weight = data.weights() / data.weights().max()
    units = weight[first_rows(data)]
    return replaced(data, weight=weight * (units.sum() / (units @ units)), weight_kind="sampling")


def squared_weights(data: Lifetimes) -> np.ndarray:
    """What a row's squared influence is multiplied by in a variance: w for w units, and w² for one that stands for w."""
    return data.weights() ** (2 if is_sampled(data) else 1)


def covariance_by_unit(data: Lifetimes, time: np.ndarray, jumps: np.ndarray, drifts: np.ndarray) -> np.ndarray:
    """The infinitesimal jackknife's covariance (times, k, k) of k running sums over the failure times `time`.

    A unit's influence on a sum rises by its row's `jumps` (rows, k) where that row ends, and falls by the `drifts`
    (times, k) at each time when it is at risk. The squares are multiplied out, so that one pass serves all the times.
    """
    order, unit = in_unit_order(data)
    squares, data, jumps = squared_weights(data)[order], data.take(order), jumps[order]
    entry, failed = np.zeros(len(data)) if data.entry is None else data.entry, data.event & (squares > 0)
    # A row is at risk at the times numbered from `first` up to, but not including, `after`.
    first, after = np.searchsorted(time, entry, "right") * (entry > 0), np.searchsorted(time, data.lower, "right")
    first = np.where(failed & (not is_recurrent(data)), np.minimum(first, after - 1), first)
    drifted = np.cumsum(np.vstack([np.zeros(drifts.shape[1]), drifts]), axis=0)
    gain = jumps - (drifted[after] - drifted[first])
    before = np.cumsum(gain, axis=0) - gain
    before -= before[np.searchsorted(unit, unit)]
    ends = np.where(failed, after - 1, after)

    def from_then(places: np.ndarray, values: np.ndarray) -> np.ndarray:
        added = np.zeros((len(time) + 1, *values.shape[1:]))
        np.add.at(added, places, (values.T * squares).T)
        return np.cumsum(added, axis=0)[:-1]

    def while_at_risk(values: np.ndarray) -> np.ndarray:
        return from_then(np.minimum(first, ends), values) - from_then(ends, values)

    def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left[:, :, None] * right[:, None]

    # While a row is at risk its unit's influence is `level` less what has drifted, and afterwards it is `before + gain`.
    level, drifted, earlier = before + drifted[first], drifted[1:], outer(before, before)
    cross = outer(while_at_risk(level), drifted)
    return (
        from_then(ends, outer(before + gain, before + gain) - earlier)
        + while_at_risk(outer(level, level) - earlier)
        - (cross + cross.swapaxes(1, 2))
        + while_at_risk(np.ones(len(data)))[:, None, None] * outer(drifted, drifted)
    )
