"""The verdict on each Newton run of a batch, and what it still needs. It is reached where the run was: on the host or the device."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.domains import magnitudes
from jaxhaz.objectives.spec import Spec
from jaxhaz.optimize.solver import UNRESOLVED, WEAK_VARIANCE, Solution
from jaxhaz.search.candidates import is_regular
from jaxhaz.search.verdicts import STATUSES

CONVERGED, BOUNDARY, UNBOUNDED, UNIDENTIFIED, FAILED, EMPTY = range(6)
STATUS_NAMES = np.array([*STATUSES, "no failures"], dtype=object)
# The bits of what a data set needs: a first run, more steps, more steps on a rule that still holds, a finer tolerance,
# a finer rule, or a lifetime so rare that only the host can draw it.
UNTRIED, UNFINISHED, RESUMABLE, FLAT, ROUGH, UNDRAWN = 1, 2, 4, 8, 16, 32
# The most quadrature error, in log-likelihood, that a replicate may carry.
_MOST_ERROR = 1e-5
# A run that is out of steps with less than this left to gain is at a limit of the family.
_NOTHING_LEFT = 1e-2
# The errors are those before the last step. Their relative error is up to about its length times the variance inflation.
_STALE = 1e-3


def status_number(status: str) -> int:
    """A fit's verdict as a replicate's. One that was stopped has no estimate."""
    return STATUSES.index(status) if status in STATUSES else FAILED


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


def judged(spec: Spec, scale: Array, free: Any, ends: Solution, any_failed: Array, xp: Namespace) -> Runs:
    """`scale` is a unit step in each real parameter, and `any_failed` says which data sets have a failure."""
    theta, regular, running = ends.theta, is_regular(ends, free), ends.outcome == newton.RUNNING
    slopes = xp.stack([domain.slope(theta[:, i], scale[i]) for i, domain in enumerate(spec.domains)], axis=1)
    slopes = slopes / magnitudes(theta, xp) * free
    step, variance = (ends.covariance * ends.gradient[:, None]).sum(-1), diagonal(ends.covariance)
    left = xp.abs((step * ends.gradient).sum(-1))
    stale = xp.abs(step).max(-1) * xp.abs(variance * diagonal(ends.hessian)).max(-1) > _STALE
    at_rest = ends.converged | ((ends.outcome != newton.INFEASIBLE) & (left < _NOTHING_LEFT))
    silent = ~regular[:, None] & free & (ends.pressed | ~(xp.abs(variance) < WEAK_VARIANCE))
    slopes = xp.where(silent, np.nan, slopes)
    sound = at_rest & (ends.error <= _MOST_ERROR) & xp.isfinite(ends.value)
    status = xp.where(any_failed, xp.where(sound, xp.where(regular, CONVERGED, BOUNDARY), FAILED), EMPTY)
    needs = (
        UNFINISHED * running
        + RESUMABLE * (running & ~(ends.error > UNRESOLVED))
        + FLAT * (ends.converged & (~regular | stale))
        + ROUGH * ((ends.error > _MOST_ERROR) & (ends.error < 1e100))
    )
    covariance = ends.covariance * slopes[:, :, None] * slopes[:, None]
    return Runs(theta, ends.value, covariance, status.astype(np.int8), (needs * any_failed).astype(np.int8))
