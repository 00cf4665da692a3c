"""The verdict on each Newton run of a batch, and what it still needs. It is reached where the run was: on the host or the device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.core.charts import slopes_at
from jaxhaz.core.problem import Problem
from jaxhaz.core.regularity import is_interior, is_regular, is_weak
from jaxhaz.core.runs import UNRESOLVED, NewtonResult
from jaxhaz.core.verdicts import STATUSES
from jaxhaz.domains import Domain, magnitudes

CONVERGED, BOUNDARY, UNBOUNDED, UNIDENTIFIED, FAILED, EMPTY = range(6)
STATUS_NAMES = np.array([*STATUSES, "no failures"], dtype=object)
# The bits of what a data set needs: a first run, more steps on a rule that still holds, a finer tolerance,
# a finer rule, or a lifetime so rare that only the host can draw it.
UNTRIED, RESUMABLE, FLAT, ROUGH, UNDRAWN = 1, 2, 4, 8, 16
# The most quadrature error, in log-likelihood, that a replicate may carry.
_MOST_ERROR = 1e-5
# A run that is out of steps with less than this left to gain is at a limit of the family.
_NOTHING_LEFT = 1e-2
# The errors are those before the last step. Their relative error is up to about its length times the variance inflation.
_STALE = 1e-3
# A run that has converged towards a limit or an edge has a variance near 1e11, the inverse of Newton's tolerance. Under
# this it may be at a very flat maximum instead, which only a walk along its ridge can tell.
_LEVEL_VARIANCE = 1e8
# That of a log-likelihood in the log of a rate, with 100 failures.
_USUAL_CURVATURE = 100.0


def status_number(status: str) -> int:
    """A fit's verdict as a replicate's. One that was stopped has no estimate."""
    return STATUSES.index(status) if status in STATUSES else FAILED


class Refits(NamedTuple):
    """Each data set's estimate, its value, the natural covariance, and an index into STATUS_NAMES."""

    theta: np.ndarray
    value: np.ndarray
    covariance: np.ndarray
    status: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        return self.status <= BOUNDARY

    def improve(self, lanes: np.ndarray, runs: Refits, margin: float) -> bool:
        """Take over each of some further runs that is higher by the margin, and say whether any was. Lanes may repeat."""
        better = np.flatnonzero(runs.ok & ~(self.ok[lanes] & (self.value[lanes] > runs.value - margin)))
        order = better[np.argsort(runs.value[better])]  # Of several for one data set, the last is the one that stays.
        for field, values in zip(self, runs, strict=True):
            field[lanes[order]] = values[order]
        return bool(len(better))


class Runs(NamedTuple):
    """The fields of `Refits`, and the bits of what each data set needs."""

    theta: Any
    value: Any
    covariance: Any
    status: Any
    needs: Any


def untried(starts: Array, xp: Namespace) -> Runs:
    """Before any run."""
    count, size = starts.shape
    codes = (xp.full(count, code, np.int8) for code in (FAILED, UNTRIED))
    return Runs(starts, xp.zeros(count), xp.zeros((count, size, size)), *codes)


class Yardstick(NamedTuple):
    """What a run is measured against: each parameter's typical value, its unit step, and the unit of its link's variance."""

    centre: Any
    scale: Any
    variance: Any


def _spread(domains: Sequence[Domain], thetas: Array, centre: Array, scale: Array, xp: Namespace) -> Array:
    """The factor that makes a real parameter's variance a relative one far from its typical value, as a positive one's is."""
    return 1 + xp.where(np.array([domain.is_real for domain in domains]), (thetas - centre) / scale, 0.0) ** 2


def yardstick_of(problem: Problem, theta: np.ndarray) -> Yardstick:
    """The yardstick for runs on data like the problem's that end near theta.

    A log-likelihood has a natural unit. A distance has none, so it is scaled until its
    best determined parameter has the curvature that a log-likelihood would give it.
    """
    with np.errstate(all="ignore"):
        unit = _spread(problem.domains, theta, problem.centre, problem.scale, np)
    if not problem.is_likelihood:
        curvature = np.nan_to_num(np.abs(np.diagonal(problem.jet(theta).hessian))).max()
        unit = unit * (_USUAL_CURVATURE / curvature if 0 < curvature < _USUAL_CURVATURE else 1.0)
    return Yardstick(problem.centre, problem.scale, unit)


def judged(
    domains: Sequence[Domain], yardstick: Yardstick, free: Any, ends: NewtonResult, any_failed: Array, xp: Namespace
) -> Runs:
    """The verdict on each run, where that is plain. Any other run is FAILED, and so is left to the search of a full fit.

    `any_failed` says which data sets have an event, without which there is no maximum.
    """
    theta, running = ends.theta, ends.outcome == newton.RUNNING
    slopes = slopes_at(domains, theta, yardstick.scale, xp) / magnitudes(theta, xp) * free
    step, variance = (ends.covariance * ends.gradient[:, None]).sum(-1), diagonal(ends.covariance)
    left = xp.abs((step * ends.gradient).sum(-1))
    stale = xp.abs(step).max(-1) * xp.abs(variance * diagonal(ends.hessian)).max(-1) > _STALE
    at_rest = ends.converged | ((ends.outcome != newton.INFEASIBLE) & (left < _NOTHING_LEFT))
    silent = (free & ends.pressed) | is_weak(ends, free, yardstick.variance)
    relative = xp.where(free, xp.abs(variance) / _spread(domains, theta, yardstick.centre, yardstick.scale, xp), 0.0)
    regular = is_regular(ends, silent)
    doubtful = is_interior(ends) & ~regular & (relative.max(-1) < _LEVEL_VARIANCE)
    slopes = xp.where(silent, np.nan, slopes)
    sound = at_rest & ~doubtful & (ends.error <= _MOST_ERROR) & xp.isfinite(ends.value)
    status = xp.where(any_failed, xp.where(sound, xp.where(regular, CONVERGED, BOUNDARY), FAILED), EMPTY)
    needs = (
        RESUMABLE * (running & ~(ends.error > UNRESOLVED))
        + FLAT * (ends.converged & (~regular | stale))
        + ROUGH * ((ends.error > _MOST_ERROR) & (ends.error < 1e100))
    )
    covariance = ends.covariance * slopes[:, :, None] * slopes[:, None]
    return Runs(theta, ends.value, covariance, status.astype(np.int8), (needs * any_failed).astype(np.int8))
