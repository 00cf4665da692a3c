"""Choosing the panels of a quadrature rule so that it meets a tolerance. Traceable, with a fixed capacity."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxhaz._numerics.arrays import (
    LOG_HUGE,
    Array,
    Function,
    Namespace,
    Scalar,
    epsilon,
    fresh,
    frozen,
    log_range,
    repeat_while,
)
from jaxhaz._numerics.quadrature import NODES, ORDER, TO_SERIES, WEIGHTS, antiderivative, panel_errors

# Tried in turn. The looser two are for formulas whose own rounding noise is above the first.
TOLERANCES = (1e-12, 1e-9, 1e-6)
# Just inside both ends of a panel, where a jump could hide from the nodes.
_ENDS = np.array([-1 + 1e-9, 1 - 1e-9])
_TO_ENDS = (legendre.legvander(_ENDS, ORDER - 1) @ TO_SERIES).T
_SAMPLED = np.concatenate([NODES, _ENDS]) + 1
# Depths in log t at which to look for the stretch where the integrand is a plain power.
_DEPTHS = np.concatenate([np.arange(0, 20, 0.5), np.geomspace(20, 1380, 32)])
# The power is measured over this much log time.
_STEP = 0.1
# On the host a step costs the same for this many panels as for one.
_AHEAD = 32


class Resolution(NamedTuple):
    """How many panels a rule may use (static), the relative accuracy asked of it, and the arrays that it runs on."""

    capacity: int
    tolerance: Scalar
    xp: Namespace = np


class NoPanelsError(Exception):
    """A rule was asked for at a resolution that allows none."""


class Panels(NamedTuple):
    """A rule: its edges in log time, of which the first count + 1 are distinct, and the integral up to the last.

    `done` says whether the rule reached the time or the area that was asked for.
    """

    edges: Array
    count: Any
    area: Array
    done: Array


class _PartialRule(NamedTuple):
    """The state of `refined_panels`: the panels so far, which end at log time x, and how to try the next."""

    edges: Any
    panel_count: Any
    x: Any
    # The width of the next panel, and the factor by which each one after it is wider.
    width: Any
    growth: Any
    area: Any


@jax.custom_batching.custom_vmap
def pooled_range(low: Array, high: Array, params: Any) -> tuple[Array, Array]:
    """The range that a rule must cover. Under a `vmap` that leaves the `params` alone, it is that of the whole batch.

    One rule then serves every lane, where each would otherwise lay its own.
    """
    return low, high


@pooled_range.def_vmap
def _pooled_over_lanes(size: int, is_batched: Any, low: Array, high: Array, params: Any) -> tuple[Any, Any]:
    if any(jax.tree.leaves(is_batched[2])) or not size:
        return (low, high), tuple(is_batched[:2])
    # A time of 0 is taken as the least float, and needs no panels of its own.
    lowest = jnp.nanmin(jnp.where(low > 1 - log_range(jnp), low, jnp.nanmax(low)))
    return pooled_range(lowest, jnp.nanmax(high), params), (False, False)


def first_edge(f: Function, x: Scalar, tolerance: Scalar, floor: Scalar, xp: Namespace) -> tuple[Array, Array, Array]:
    """The highest log time under x below which f is a power of t, to the tolerance.

    Also returns rough integrals of f from 0 to that edge and from 0 to x. Each rung of a ladder of log times is judged
    by how well the power measured there predicts f on the rungs below.
    """
    ladder = xp.maximum(x - _STEP - fresh(_DEPTHS), xp.minimum(-log_range(xp), x))
    t = xp.exp(xp.stack([ladder, ladder + _STEP]))
    here, above = t * f(t)
    finite = xp.isfinite(here) & xp.isfinite(above)
    overflowed = xp.cumsum(above != np.inf) == 0
    here = xp.where(finite, xp.abs(here), 0.0)
    slope = xp.where((here > 0) & (above != 0), xp.log(xp.abs(above) / here) / _STEP, 1.0)
    gap = xp.concatenate([xp.array([0.5]), ladder[:-1] - ladder[1:]])
    total = (here * xp.minimum(gap, 1 / xp.abs(slope))).sum()
    drop = ladder - ladder[:, None]
    # The floor spares exp its slow path into underflow.
    predicted = here[:, None] * xp.exp(xp.maximum(xp.maximum(slope[:, None], 0.0) * xp.minimum(drop, 0.0), -200.0))
    error = xp.where((drop < 0) & finite, xp.abs(here - predicted) * gap, 0.0).sum(1)
    # An integrand that falls far between two rungs may bend unseen, so there the bend is measured in its log.
    onward = xp.log(here[:-1] / here[1:]) / gap[1:]
    bend = xp.minimum(xp.abs(onward - slope[:-1]) / gap[1:] / slope[:-1] ** 2, 1.0)
    error += xp.append(xp.where((slope * gap > 3)[:-1] & (bend > 1e-10), (here / slope)[:-1] * bend, 0.0), 0.0)
    usable = finite & (xp.cumsum(~finite & ~overflowed) == 0) & (slope > 0)
    enough = usable & (error <= tolerance * xp.maximum(total, floor))
    choice = xp.where(enough.any(), enough.argmax(), xp.where(usable, error, np.inf).argmin())
    return ladder[choice], xp.where(slope[choice] > 0, here[choice] / slope[choice], 0.0), total


def area_just_before(f: Function, x: float) -> float:
    """About the least that f adds over the stretch before log time x, which `first_edge` steps over. On the host."""
    depths = np.append(0.0, np.geomspace(1e-9, _STEP, 32))
    t = np.exp(x - depths)
    heights = np.nan_to_num(t * f(t), nan=0.0, posinf=0.0)
    return float(np.minimum(heights[1:], heights[:-1]) @ np.diff(depths))


def refined_panels(
    f: Function,
    low: Scalar,
    high: Scalar,
    resolution: Resolution,
    *,
    breaks: Any = (),
    floor: Scalar = 0.0,
    from_zero: bool = True,
    keep: bool = False,
    target: Scalar = np.inf,
    tilt: tuple[Scalar, Scalar] = (0.0, 0.0),
) -> Panels:
    """Lay panels from 0 up to log time `high`, so that the integral to any log time from `low` up is accurate.

    Each panel is narrowed until its polynomial matches f, at the panel's ends too, to `tolerance` times the area so
    far (or `floor`, if larger). Panels end at every log time in `breaks`, which with `keep` are the edges of a rule
    to improve on. The rule finishes early once the area passes `target`, plus tilt[0] for each unit of log time past
    tilt[1]. It stops, not done, where f is negative or not finite.
    """
    capacity, xp = resolution.capacity, resolution.xp
    if not capacity:
        raise NoPanelsError
    rounding_unit = epsilon(xp)
    tolerance = xp.maximum(resolution.tolerance, 100 * rounding_unit)
    stops = xp.concatenate([xp.asarray(breaks, float).ravel(), xp.reshape(high, 1)])
    start, area, total = low, 0.0 * xp.asarray(low), 0.0 * xp.asarray(low)
    if from_zero:
        earliest = xp.minimum(low, xp.where(stops > -np.inf, stops, low).min())
        start, area, total = first_edge(f, earliest, tolerance, floor, xp)
    floor = xp.maximum(xp.maximum(total, floor), np.exp(-log_range(xp)) / 10)
    ahead = np.arange(_AHEAD if xp is np else 1)

    def finished(x: Scalar, area: Array) -> Array:
        return (x >= high) | (area >= target + tilt[0] * xp.maximum(x - tilt[1], 0.0))

    def widest(x: Scalar) -> Array:
        # Where results are wanted, wide panels could step over a narrow bump unseen.
        return 2 + xp.maximum(low - x, 0.0) / 2 + xp.maximum(x - low - 30, 0.0) / 4

    def unfinished(state: _PartialRule) -> Array:
        may_go_on = ~finished(state.x, state.area) & (state.panel_count < capacity)
        return may_go_on & (state.width > rounding_unit * (1 + xp.abs(state.x)))

    def follows_old_rule(x: Array, width: Array) -> Any:
        return keep and x + width >= stops[stops > x].min()

    def proposed(x: Array, width: Array, growth: Array) -> Array:
        """The ends of the next few panels."""
        later = stops[stops > x] if xp is np else xp.where(stops > x, stops, np.inf)
        if follows_old_rule(x, width):  # A rule that is good enough is left as it is.
            return np.unique(np.minimum(later, high))[:_AHEAD]
        ends = [x + width]
        for _ in ahead[1:]:
            if ends[-1] >= high:
                break
            width = xp.minimum(width * growth, widest(ends[-1]))
            ends.append(ends[-1] + width)
        clipped = xp.minimum(xp.array(ends), later.min())
        return np.unique(clipped) if xp is np else clipped

    def advance(state: _PartialRule) -> _PartialRule:
        """Try the next few panels, and keep those before the first that fails."""
        edges, count, x, width, growth, area = state
        ends = proposed(x, width, growth)
        begins = xp.concatenate([xp.reshape(x, 1), ends[:-1]])
        half = (ends - begins) / 2
        t = xp.exp(begins[:, None] + half[:, None] * fresh(_SAMPLED))
        sampled = t * f(t)
        values, at_ends = sampled[:, :ORDER], sampled[:, ORDER:]
        mismatch = xp.where(xp.isfinite(at_ends), xp.abs(values @ fresh(_TO_ENDS) - at_ends), 0.0)
        error = half * (panel_errors(values) + mismatch.sum(1) / 4)
        added = half * (values @ fresh(WEIGHTS))
        areas = xp.cumsum(xp.concatenate([xp.reshape(area, 1), added]))
        # No rule can beat the effect of rounding x itself. This is what lets a panel cross a jump.
        known = xp.where(xp.isnan(sampled), values[:, :1], sampled)
        rounding = 128 * rounding_unit * (1 + xp.abs(begins)) * (known.max(1) - known.min(1))
        allowed = tolerance * xp.maximum(xp.maximum(xp.abs(areas[:-1]), floor), xp.abs(added) / 30)
        sound = xp.isfinite(added) & (half * values.min(1) >= -allowed)
        allowed += xp.where(xp.isfinite(rounding), rounding, 0.0)
        passed = sound & (error <= allowed)
        taken = (xp.cumsum(~passed | finished(begins, areas[:-1])) == 0).sum()
        # After a panel with much to spare, wider ones are tried.
        is_narrow = (error < 1e-4 * allowed) & (growth < 2) & (not follows_old_rule(x, width))
        wanted = xp.minimum((xp.cumsum(is_narrow) == 0).sum() + 1, len(ends))
        all_passed, taken, last = taken >= wanted, xp.minimum(taken, wanted), xp.minimum(taken, wanted - 1)
        error_share = error[last] / allowed[last]
        growth = xp.where(all_passed & (error_share < 0.03), xp.where(error_share < 1e-4, 2.0, 1.25), 1.0)
        x = xp.where(all_passed, ends[last], begins[last])
        narrower = 1.2 * xp.minimum(half[last], 2 * LOG_HUGE)  # A panel that ends at infinity must shrink too.
        width = xp.where(all_passed, xp.minimum(xp.maximum(2 * half[last] * growth, width), widest(x)), narrower)
        if keep and all_passed and x in stops:
            width = np.inf
        edges = np.append(edges, ends[:taken]) if xp is np else edges.at[count + 1].set(ends[0])
        return _PartialRule(edges, count + taken, x, width, growth, areas[taken])

    state = _PartialRule(xp.full(1 if xp is np else capacity + 1, start), 0, start, np.inf if keep else 1.0, 2.0, area)
    edges, count, x, _, _, area = repeat_while(unfinished, advance, state, xp)
    if xp is np:
        return Panels(edges if count else np.append(edges, x), count, area, finished(x, area))
    return Panels(xp.where(xp.arange(capacity + 1) <= count, edges, x), count, area, finished(x, area))


def integral(f: Function, low: Scalar, high: Scalar, resolution: Resolution, breaks: Any = ()) -> Function:
    """The integral of a nonnegative f from 0, accurate between the times low and high; NaN where it is not."""
    xp = resolution.xp
    ends = frozen(xp.log(xp.stack([low, high])), xp)
    panels = refined_panels(lambda t: frozen(f(t), xp), ends[0], ends[1] + 1e-9, resolution, breaks=frozen(breaks, xp))
    area = antiderivative(f, panels.edges, xp)
    return lambda t: xp.where(panels.done, area(t), np.nan)
