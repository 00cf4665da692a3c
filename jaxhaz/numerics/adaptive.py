"""Choosing the panels of a quadrature rule so that it meets a tolerance. Traceable, with a fixed capacity."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxhaz.numerics.kernels import Array, Function, Scalar, epsilon, fresh, log_range
from jaxhaz.numerics.quadrature import NODES, ORDER, TO_SERIES, WEIGHTS, antiderivative, in_log_time, panel_errors

# Tried in turn. The looser two are for formulas whose own rounding noise is above the first.
TOLERANCES = (1e-12, 1e-9, 1e-6)
# Just inside both ends of a panel, where a jump could hide from the nodes.
_ENDS = np.array([-1 + 1e-9, 1 - 1e-9])
_TO_ENDS = legendre.legvander(_ENDS, ORDER - 1) @ TO_SERIES
# Depths in log t at which to look for the stretch where the integrand is a plain power.
_DEPTHS = np.concatenate([np.arange(0, 20, 0.5), np.geomspace(20, 1380, 32)])
# The power is measured over this much log time.
_STEP = 0.1


class Resolution(NamedTuple):
    """How many panels a rule may use (static), and the relative accuracy asked of it."""

    capacity: int
    tolerance: Scalar


class Panels(NamedTuple):
    """Edges (capacity + 1,) of which the first count + 1 are distinct, the area under them, and whether they finish."""

    edges: Array
    count: Scalar
    area: Scalar
    done: Scalar


def first_edge(f: Function, x: Scalar, tolerance: Scalar, floor: Scalar = 0.0) -> tuple[Scalar, Scalar, Scalar]:
    """The highest edge under x below which f is a power of t, to the tolerance.

    Also rough integrals from 0 to that edge and from 0 to x.
    """
    ladder = jnp.maximum(x - _STEP - fresh(_DEPTHS), jnp.minimum(-log_range(), x))
    here, above = in_log_time(f, jnp.exp(jnp.stack([ladder, ladder + _STEP])))
    finite = jnp.isfinite(here) & jnp.isfinite(above)
    here = jnp.where(finite, jnp.abs(here), 0.0)
    slope = jnp.where((here > 0) & (above != 0), jnp.log(jnp.abs(above) / here) / _STEP, 1.0)
    gap = jnp.concatenate([jnp.array([0.5]), -jnp.diff(ladder)])
    total = jnp.sum(here * jnp.minimum(gap, 1 / jnp.abs(slope)))
    drop = ladder - ladder[:, None]
    predicted = here[:, None] * jnp.exp(jnp.maximum(slope[:, None], 0.0) * jnp.minimum(drop, 0.0))
    error = jnp.sum(jnp.where((drop < 0) & finite, jnp.abs(here - predicted) * gap, 0.0), axis=1)
    usable = jnp.cumsum(~finite) == 0
    enough = usable & (slope > 0) & (error <= tolerance * jnp.maximum(total, floor))
    choice = jnp.where(jnp.any(enough), jnp.argmax(enough), jnp.argmin(jnp.where(usable & (slope > 0), error, jnp.inf)))
    return ladder[choice], jnp.where(slope[choice] > 0, here[choice] / slope[choice], 0.0), total


def march(
    f: Function,
    low: Scalar,
    high: Scalar,
    resolution: Resolution,
    *,
    breaks: Array = (),
    floor: Scalar = 0.0,
    from_zero: Scalar = True,
    keep: Scalar = False,
    target: Scalar = jnp.inf,
    tilt: tuple[Scalar, Scalar] = (0.0, 0.0),
) -> Panels:
    """Lay panels from 0 up to log time `high`, so that the integral to any log time from `low` up is accurate.

    Each panel is narrowed until its polynomial matches f, at the panel's ends too, to `tolerance` times the area so
    far (or `floor`, if larger). Panels end at every log time in `breaks`, which with `keep` are the edges of a rule
    to improve on. The march finishes early once the area
    passes `target`, plus tilt[0] for each unit of log time past tilt[1].
    It stops, not done, where f is negative or not finite.
    """
    capacity, tolerance = resolution.capacity, jnp.maximum(resolution.tolerance, 100 * epsilon())
    stops = jnp.concatenate([jnp.asarray(breaks, float).ravel(), jnp.reshape(high, 1)])
    start, area, total = first_edge(
        f, jnp.minimum(low, jnp.min(jnp.where(stops > -jnp.inf, stops, low))), tolerance, floor
    )
    start, area = jnp.where(from_zero, start, low), jnp.where(from_zero, area, 0.0)
    floor = jnp.maximum(jnp.maximum(jnp.where(from_zero, total, 0.0), floor), np.exp(-log_range()) / 10)

    def finished(x: Scalar, area: Scalar) -> Scalar:
        return (x >= high) | (area >= target + tilt[0] * jnp.maximum(x - tilt[1], 0.0))

    def unfinished(state: tuple) -> Scalar:
        _, count, x, width, area = state
        return ~finished(x, area) & (count < capacity) & (width > epsilon() * (1 + jnp.abs(x)))

    def advance(state: tuple) -> tuple:
        edges, count, x, width, area = state
        reach = jnp.min(jnp.where(stops > x, stops, jnp.inf))
        end = jnp.minimum(x + width, reach)
        half = (end - x) / 2
        sampled = in_log_time(f, jnp.exp(x + half * (np.concatenate([NODES, _ENDS]) + 1)))
        values, ends = sampled[:ORDER], sampled[ORDER:]
        mismatch = jnp.where(jnp.isfinite(ends), jnp.abs(jnp.sum(fresh(_TO_ENDS) * values, axis=1) - ends), 0.0)
        error = half * (panel_errors(values) + jnp.sum(mismatch) / 4)
        added = half * jnp.sum(fresh(WEIGHTS) * values)
        # No rule can beat the effect of rounding x itself. This is what lets a panel cross a jump.
        rounding = 16 * epsilon() * (1 + jnp.abs(x)) * (jnp.nanmax(sampled) - jnp.nanmin(sampled))
        allowed = tolerance * jnp.maximum(jnp.maximum(jnp.abs(area), floor), jnp.abs(added) / 30)
        sound = jnp.isfinite(added) & (half * jnp.min(values) >= -allowed)
        accept = sound & (error <= allowed + jnp.where(jnp.isfinite(rounding), rounding, 0.0))
        # Where results are wanted, wide panels could step over a narrow bump unseen.
        widest = 2 + jnp.maximum(low - end, 0.0) / 2 + jnp.maximum(end - low - 30, 0.0) / 4
        growth = jnp.where(error < 1e-4 * allowed, 2.0, jnp.where(error < 0.03 * allowed, 1.25, 1.0))
        width = jnp.where(accept, jnp.minimum(jnp.maximum(2 * half * growth, width), widest), 1.2 * half)
        # From one break, try going straight to the next, so that a rule which is good enough is left as it is.
        following = jnp.min(jnp.where(stops > end, stops, jnp.inf))
        width = jnp.where(accept & (end == reach) & keep & (following < jnp.inf), 1.01 * (following - end), width)
        edges = lax.dynamic_update_index_in_dim(edges, end, count + 1, 0)
        return edges, count + accept, jnp.where(accept, end, x), width, jnp.where(accept, area + added, area)

    state = (jnp.full(capacity + 1, start), 0, start, jnp.where(keep, 64.0, 1.0), area)
    edges, count, x, _, area = lax.while_loop(unfinished, advance, state)
    return Panels(jnp.where(jnp.arange(capacity + 1) <= count, edges, x), count, area, finished(x, area))


def integral(f: Function, low: Scalar, high: Scalar, resolution: Resolution, breaks: Array = ()) -> Function:
    """The integral of a nonnegative f from 0, accurate between the times low and high; NaN where it is not."""
    ends = lax.stop_gradient(jnp.log(jnp.stack([low, high])))
    panels = march(
        lambda t: lax.stop_gradient(f(t)), ends[0], ends[1] + 1e-9, resolution, breaks=lax.stop_gradient(breaks)
    )
    area = antiderivative(f, panels.edges)
    return lambda t: jnp.where(panels.done, area(t), jnp.nan)
