"""Likelihood-ratio intervals for any function of the fitted distribution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhaz._numerics.progress_bars import shown_if_slow
from jaxhaz.core.divergence import is_high_by_rounding
from jaxhaz.core.frontier import frontier_limits
from jaxhaz.core.level_sets import Region, greatest
from jaxhaz.core.local_quadratics import Pursuits
from jaxhaz.core.problem import Problem, Surface
from jaxhaz.core.runs import NewtonResult
from jaxhaz.domains import Domain, magnitudes, positive, real
from jaxhaz.errors import require_level, warn
from jaxhaz.estimation.record import Record
from jaxhaz.inference.delta_method import SCALES, by_delta
from jaxhaz.inference.derived import Derived
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.profiles import kept, profile_of, require_likelihood, walked_limits
from jaxhaz.inference.quantities import Quantity
from jaxhaz.simulation.replicating import require_maximum

# A limit that is this far from the estimate is taken to be open: in a log or a logit, and in standard errors.
_FAR, _FAR_IN_ERRORS = 39.0, 1e9
# About how many times a function is differentiated on the way to one limit, and so what decides whether it is compiled.
_JETS = 6
# The shares of the cut, longest first, at which points are tried around the estimate.
_REACHES = np.array([2.0, 1.3, 0.95, 0.7, 0.45, 0.2])
# A function is flat if no parameter's link changes it by this share of itself.
_FLAT = 1e-11
# In the signed root: a walk that ends this far inside the cut has stalled, unless the function goes no further.
_STALLED = 0.01
# A closed form is evaluated at so many points in the time that it takes to compile.
_WORTH_COMPILING = 2000


def usable_spread(hessians: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse of each curvature in the links, with an error of at most 10 in any direction."""
    both = np.outer(free, free)
    sizes, directions = np.linalg.eigh(np.where(both, -np.nan_to_num(hessians, posinf=0, neginf=0), np.eye(len(free))))
    return (directions / np.maximum(sizes, 1e-2)[..., None, :]) @ np.swapaxes(directions, -1, -2) * both


def _visited(record: Record) -> np.ndarray:
    """The local maxima, and the points on the way along the profiles of the model's own parameters, if those are in doubt."""
    points, objective = [theta for theta, _ in record.optima], record.problem
    own = {name: profile_of(record, name) for name in record.names[: objective.own] if name not in record.fixed}
    asked = [(name, side) for name, each in own.items() if each.wary and each.problem is objective for side in (-1, 1)]
    profiles = [profile for _, profile in walked_limits(record, asked, two_sided(0.95))]
    thetas = objective.inside(np.array(points)) if objective.constrained else np.array(points)
    thetas = np.vstack([thetas, *(each.visited for each in profiles)])
    return np.where(objective.free & (objective.slopes(thetas) == 0), 1e-4 * objective.centre, thetas)


def points_inside(record: Record, cut: float) -> np.ndarray:
    """The estimate and its rivals. With a ridge or an edge about, the region may bend far, so the parameters' own profiles add points."""
    objective, thetas = record.problem, kept(record, "profile paths", lambda: _visited(record))
    within = objective.values(thetas)[0] > record.peak - cut**2 / 2
    return thetas[[not i or (within[i] and not is_high_by_rounding(objective, x)) for i, x in enumerate(thetas)]]


def points_around(record: Record, spread: np.ndarray, cut: float) -> np.ndarray:
    """Points near the edge of the region within the cut, either way along each parameter's line and each axis of its `spread`.

    A function that is flat at the estimate has no slope to follow, so it is tried at these.
    """
    problem = record.problem
    sizes, directions = np.linalg.eigh(spread)
    axes = (directions * np.sqrt(np.abs(sizes))).T[-problem.free.sum() :] * problem.free
    steps = np.vstack([axes, spread[problem.free] / np.sqrt(np.diagonal(spread)[problem.free, None])])
    steps = np.multiply.outer(cut * _REACHES, np.vstack([steps, -steps]))
    points = problem.moved(record.theta, steps.reshape(-1, len(spread))).reshape(steps.shape)
    is_inside = problem.values(points.reshape(-1, len(spread)))[0].reshape(len(_REACHES), -1) > record.peak - cut**2 / 2
    return points[is_inside.argmax(axis=0), np.arange(steps.shape[1])][is_inside.any(axis=0)]


def is_flat(quantity: Quantity) -> np.ndarray:
    """Whether each entry is infinite at the estimate, or moves there by no more than its rounding."""
    with np.errstate(all="ignore"):
        slopes = np.abs(quantity.jacobian * quantity.record.problem.slopes(quantity.record.theta)).max(axis=1)
        return ~(slopes > _FLAT * np.abs(quantity.centre))


def sandwich_effects(quantity: Quantity, spread: np.ndarray) -> np.ndarray:
    """Each entry's variance by the fit's sandwich, over that by its curvature."""
    record = quantity.record
    if not record.has_sandwich:
        return np.ones(len(quantity.centre))
    jacobian = quantity.jacobian
    pairs = (
        (jacobian * magnitudes(record.theta), record.covariance),
        (jacobian * record.problem.slopes(record.theta), spread),
    )
    return np.nan_to_num(
        np.divide(*(np.einsum("ki,ij,kj->k", slopes, each, slopes) for slopes, each in pairs)), nan=1.0
    )


@shown_if_slow("profile")
def ratio_limits(quantity: Quantity, cut: float, domain: Domain = real, entries: Any = slice(None)) -> np.ndarray:
    """The least and the greatest (2, entries) of some entries, where the root of the likelihood ratio is at most `cut`."""
    record, centre = quantity.record, quantity.centre[entries]
    count = len(centre)

    def tried(thetas: np.ndarray) -> np.ndarray:
        return quantity.tried(thetas)[:, entries]

    require_maximum(record, "A likelihood-ratio interval")
    objective, free = record.problem, record.problem.free
    require_likelihood(record)
    if not free.any():
        return np.tile(centre, (2, 1))
    expected = 2 * count * _JETS * (1 + free.sum() * (1 + min(free.sum(), 12)))
    quantity.expected = expected if expected > _WORTH_COMPILING or not objective.is_exact else 0
    with np.errstate(all="ignore"):
        # A walk needs room to measure its slope, so it does not start on the edge of the region.
        spread, points = usable_spread(objective.jet(record.theta).hessian, free), points_inside(record, 0.9 * cut)
        sizes, directions = np.linalg.eigh(spread)
        steps = (directions * np.sqrt(np.abs(sizes))).T[-free.sum() :] * free
        around = tried(objective.moved(points[0], 2 * cut * np.vstack([steps, -steps])))
        if (
            (np.fmax.reduce(around) == np.fmin.reduce(around)).any()
            or (around == centre).any()
            or not np.isfinite(centre).all()
        ):
            points = np.vstack([points, points_around(record, spread, cut)])
        values = tried(points)
        typical = tried(np.where(free, objective.centre, record.theta)[None])
        # The limits do not depend on the scale, but they are reached in fewer steps on one that has no end.
        logged = np.all(~(np.vstack([values, around]) <= 0), axis=0) & domain.is_real
        cuts, entry, side = (
            cut * np.sqrt(sandwich_effects(quantity, spread)[entries]),
            np.tile(np.arange(count), 2),
            np.repeat([-1, 1], count),
        )

        def limits(objective: Problem, logged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The limits (2, entries) under one problem's likelihood, and the points at which they are reached.

            An entry that is `logged` is followed on the log scale, and any other on the link of the `domain`.
            """

            def linked(values: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                return side[lanes, None] * np.where(
                    logged[entry[lanes], None], positive.link(values), domain.link(values)
                )

            def function(thetas: np.ndarray, lanes: np.ndarray) -> np.ndarray:
                found = tried(thetas.reshape(-1, len(free))).reshape(len(lanes), -1, count)
                return linked(found[np.arange(len(lanes)), :, entry[lanes]], lanes)

            heights = np.nan_to_num(linked(values.T[entry], np.arange(2 * count)), nan=-np.inf, posinf=np.inf)
            spreads, peaks = np.broadcast_to(spread, (2 * count, *spread.shape)), np.full(2 * count, record.peak)
            region = Region(objective, free, peaks, cuts[entry], spreads, function)
            sizes = np.nanmax(np.abs(around - centre), axis=0, initial=0.0)[entry]
            endless = np.where(logged[entry] | (not domain.is_real), _FAR, _FAR_IN_ERRORS * sizes)
            # From an estimate that has run off to one end, the way back to usual values is no sign that the other is open.
            usual = linked(typical.T[entry], np.arange(2 * count))[:, 0]
            first = np.where(usual - heights[:, 0] > endless / 2, np.fmin(usual, heights.max(1)), heights[:, 0])
            found, ends = greatest(region, points[heights.argmax(1)], first, endless)
            return np.where(logged[entry], np.exp(side * found), domain.unlink(side * found)).reshape(2, count), ends

        found, ends = limits(objective, logged)
        extreme = ends[np.union1d(ends.argmin(0), ends.argmax(0))]
        finer, crosses = objective.refined_for(extreme), logged & (found[0] == 0)
        found = found if finer is objective else limits(finer, logged)[0]
        if crosses.any():  # It may only have seemed to be positive.
            found[0] = np.where(crosses & ((plain := limits(finer, logged & ~crosses)[0][0]) < 0), plain, found[0])
        # Beside an edge a walk may stall inside the region, and a frontier then goes on from where it stopped.
        is_inside = np.sqrt(2 * np.maximum(record.peak - finer.values(ends)[0], 0.0)) < cuts[entry] - _STALLED
        has_moved = np.fmax.reduce(values) > np.fmin.reduce(values)
        if len(some := np.flatnonzero(is_inside & np.isfinite(found).ravel() & has_moved[entry])):
            lanes, pool = Pursuits(0 * some, entry[some], side[some]), np.vstack([points, ends[some]])
            further = frontier_limits(finer, record.peak, spread, tried, lanes, cuts[lanes.entry], pool)
            found.ravel()[some] = lanes.side * np.fmax(lanes.side * found.ravel()[some], lanes.side * further)
    quantity.expected = 0
    if np.isnan(found).any():
        warn(
            "The profile of this quantity could not be followed to its cut-off, so a limit is NaN. Use the bootstrap's `derive`."
        )
    return found


def by_profile(quantity: Quantity, level: float, scale: str) -> Derived:
    """The interval, with the delta method's error beside it."""
    require_level(level)
    record = quantity.record
    if quantity.smooth is not quantity:
        return quantity.from_smooth(by_profile(quantity.smooth, level, scale))
    if not record.data.events:
        return by_delta(quantity, level, scale)
    limits = ratio_limits(quantity, two_sided(level), SCALES[scale])
    return quantity.result(
        quantity.centre, quantity.errors(record.theta[None], record.covariance[None])[0], limits, level, "profile"
    )


def limits_of_many(
    surface: Surface,
    fits: NewtonResult,
    free: np.ndarray,
    function: Callable[[np.ndarray], np.ndarray],
    domain: Domain,
    cut: float,
) -> np.ndarray:
    """The limits (2, fits) of a function from points to one number each. Each fit is to one lane of the surface."""
    both = np.tile(np.arange(len(fits.theta)), 2)
    side, fits = np.repeat([-1, 1], len(fits.theta)), fits.lane(both)

    def linked(thetas: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        return side[lanes, None] * domain.link(function(thetas.reshape(-1, len(free))).reshape(len(lanes), -1))

    region = Region(
        surface.of_lanes(both), free, fits.value, np.full(len(both), cut), usable_spread(fits.hessian, free), linked
    )
    first, error, _ = region.measured(fits.theta, np.arange(len(both)))
    found = greatest(region, fits.theta, first, _FAR_IN_ERRORS * error if domain.is_real else np.full(len(both), _FAR))[
        0
    ]
    return domain.unlink(side * found).reshape(2, -1)
