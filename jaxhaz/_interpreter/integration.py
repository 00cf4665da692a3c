"""A definition's integrals, by adaptive Clenshaw–Curtis panels in log t. The engine's own rules have no part in it.

A stretch is one interval to integrate over. Its `ends` are a pair of arrays (stretches,): the log time at which it
starts, and its signed length in log time. A stretch that reaches down to 0 starts at its upper end, and runs backwards.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxhaz._interpreter.arithmetic import Arithmetic, Curve, Params, spread, take

# Of the last two coefficients of a panel's polynomial. The error of its integral is far smaller.
_TOLERANCE = 1e-9
# These stand for 0 and infinity.
EARLIEST, LATEST = 1e-300, 1e300
# A long stretch is first cut this far from its finite end, in log t.
_CUTS = np.array([0, 1, 3, 9, 27, 81, 243, 1500])
# This far from that end, a formula that has overflowed is taken for 0.
_REMOTE = 27
_ROUNDS, _PARTS = 20, 4


class _Rule(NamedTuple):
    """A quadrature rule for many stretches at once.

    Each node has the number of its `stretch`, its `share` of the way along that, and a `weight`. Each stretch has its
    `area`, and a term `beyond` to add: 0, or else infinity or NaN where the rule could not settle it.
    """

    stretch: np.ndarray
    share: np.ndarray
    weight: np.ndarray
    area: np.ndarray | None
    beyond: np.ndarray


@functools.cache
def _panel(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On (0, 1): the nodes, with the ends just inside, their weights, and what gives the last two coefficients."""
    x = -np.cos(np.pi * np.arange(order + 1) / order) * (1 - 1e-9)
    series = np.linalg.inv(chebyshev.chebvander(x, order))
    return (x + 1) / 2, np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(order + 1)]) @ series, series[-2:].T


def _integrand(xp: Arithmetic, f: Curve, params: Params, ends: tuple[Any, Any], stretch: Any, share: Any) -> Any:
    """The integrand in log time, t f(t), at each `share` of the way along its `stretch`."""
    start, length = ends[0][stretch], ends[1][stretch]
    t = xp.exp(start + share * length)
    return t * f(take(params, stretch), t)


def _adaptive_rule(xp: Arithmetic, f: Curve, params: Params, ends: tuple[Any, Any], running: bool) -> _Rule:
    """The rule for f on each stretch, found by splitting panels until each passes its error test.

    If `running`, the stretches will be added up in order, so each one's error is judged against the sum so far.
    """
    length, count = np.abs(xp.rounded(ends[1])), len(ends[1])
    edges = np.minimum(_CUTS / np.maximum(length, 1e-300)[:, None], 1.0)
    stretch, cut = np.nonzero(np.diff(edges) > 0)
    left, width = edges[stretch, cut], np.diff(edges)[stretch, cut]
    total, kept, scale = np.zeros(count), [], None
    for round_ in range(_ROUNDS):
        # Most of the gaps between many times are narrow.
        nodes, weights, last = _panel(6 if count > 64 and running and not round_ else 16)
        share, owner = left[:, None] + width[:, None] * nodes, stretch.repeat(len(nodes))
        values = _integrand(xp, f, params, ends, owner, share.ravel())
        if values.dtype == object:  # Its numbers may be out of a float's range.
            if scale is None:
                usable = xp.numbers.operations["is_finite"](values) & (values != 0)
                scale = np.array([max(abs(values[usable & (owner == i)]), default=1) for i in range(count)])
            values, running = xp.rounded(values / scale[owner]), False
        values = values.reshape(share.shape)
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values) | (share * length[stretch, None] < _REMOTE), values, 0.0)
        size = width * length[stretch]
        area, error = values @ weights * size, np.abs(values @ last).sum(1) * size
        whole = np.abs(total + np.bincount(stretch, area, count))
        done = ~(error > _TOLERANCE * (np.cumsum(whole) if running else whole)[stretch])
        total += np.bincount(stretch[done], area[done], count)
        used = done[:, None] & (np.abs(values) * size[:, None] > 1e-20 * whole[stretch, None])
        kept.append((owner[used.ravel()], share[used], (width[:, None] * weights)[used]))
        stretch, left, width = stretch[~done], left[~done], width[~done] / _PARTS
        if not len(stretch) or len(stretch) * _PARTS > xp.panels:
            break
        stretch, left, width = (
            stretch.repeat(_PARTS),
            (left[:, None] + width[:, None] * np.arange(_PARTS)).ravel(),
            width.repeat(_PARTS),
        )
    else:
        xp.met_pole = True
    beyond = np.where(np.isfinite(total), 0.0, total)
    if len(stretch):
        beyond[stretch], xp.numbers.unsure = np.nan, True
    stretches, shares, weight = map(np.concatenate, zip(*kept, strict=True))
    return _Rule(stretches, shares, weight, total if scale is None else scale * total, beyond)


def _power_tails(
    xp: Arithmetic, f: Curve, params: Params, ends: tuple[Any, Any], unbounded: np.ndarray, area: Any
) -> Any:
    """The integrals past `EARLIEST` or `LATEST` for the stretches numbered in `unbounded`.

    An integrand that is not negligible there, beside the stretch's `area`, is continued as a power of t.
    """

    def heights(rows: np.ndarray) -> tuple[Any, Any]:
        both = _integrand(xp, f, params, ends, np.tile(rows, 2), np.repeat([1.0, 0.99], len(rows)))
        return both[: len(rows)], both[len(rows) :]

    def significant() -> np.ndarray:
        last, before = heights(unbounded)
        return unbounded[(xp.rounded(xp.divide(last, area[unbounded])) > 1e-16) & np.isfinite(xp.rounded(before))]

    if not len(unbounded) or not len(rows := xp.choose(significant)):
        return 0.0
    last, before = heights(rows)
    fall = xp.maximum(xp.log(xp.divide(before, last)), xp.array(0.0)) / (0.01 * abs(ends[1][rows]))
    return xp.sums(xp.divide(last, fall), rows, len(area))


def _areas(xp: Arithmetic, f: Curve, params: Params, low: Any, high: Any, running: bool) -> Any:
    """The integral of f from each of `low` to each of `high`, with no regard to kinks."""
    early, late = xp.choose(lambda: (xp.rounded(low) <= EARLIEST, xp.rounded(high) >= LATEST))
    logs, way = (xp.log(low), xp.log(high)), 1.0 - 2 * early
    ends = logs[0] * (1.0 - early) + logs[1] * (1.0 * early), (logs[1] - logs[0]) * way
    rule = xp.choose(lambda: _adaptive_rule(xp, f, params, ends, running))
    area = rule.area
    if xp.replayed:  # Under JAX the sum must be made anew, to be differentiated.
        values = _integrand(xp, f, params, ends, rule.stretch, rule.share)
        area = xp.sums(values * rule.weight, rule.stretch, len(low)) * ends[1] * way
    return area + rule.beyond + _power_tails(xp, f, params, ends, np.flatnonzero(early | late), area)


def cut_at(xp: Arithmetic, low: Any, high: Any, kinks: Sequence[Any]) -> tuple[np.ndarray, Any, Any]:
    """The stretches into which the kinks cut each pair of times: the number of its pair, its start and its end."""
    count = len(low)
    cuts = xp.join([low, high, *(spread(xp, kink, count) for kink in kinks)])

    def stretches() -> tuple[np.ndarray, ...]:
        times = xp.rounded(cuts).reshape(-1, count).T
        inside = (times > times[:, :1]) & (times < times[:, 1:2]) | (np.arange(times.shape[1]) < 2)
        order = np.argsort(np.where(inside, times, np.inf), axis=1, kind="stable")
        row, place = np.nonzero(np.take_along_axis(inside, order, 1)[:, 1:])
        return row, order[row, place] * count + row, order[row, place + 1] * count + row

    row, first, second = xp.choose(stretches)
    return row, cuts[first], cuts[second]


def between(
    xp: Arithmetic, f: Curve, params: Params, low: Any, high: Any, kinks: Sequence[Any] = (), running: bool = False
) -> Any:
    """The integral of f between each pair of positive times, with a panel's edge at each kink."""
    if not len(kinks):
        return _areas(xp, f, params, low, high, running)
    row, start, end = cut_at(xp, low, high, kinks)
    return xp.sums(_areas(xp, f, take(params, row), start, end, running), row, len(low))


def from_end(xp: Arithmetic, f: Curve, params: Params, t: Any, kinks: Sequence[Any] = (), upper: bool = False) -> Any:
    """The integral of f from 0 to each time, or if `upper` from each time on."""
    end = xp.array([LATEST if upper else EARLIEST])
    shared = not any(np.size(value) > 1 for value in (*params.values(), *kinks))
    order = xp.choose(lambda: np.argsort(xp.rounded(t) * (1 - 2 * upper))) if shared else None
    near, far = (spread(xp, end, len(t)), t) if order is None else (xp.join([end, t[order[:-1]]]), t[order])
    low, high = (far, near) if upper else (near, far)
    areas = between(xp, f, params, low, high, kinks, running=shared)
    return areas if order is None else xp.cumsum(areas)[np.argsort(order)]
