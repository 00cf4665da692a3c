"""The cheap test of whether Wald's limits are as good as those of r*, which they are in a large sample.

To first order, the profile of a function runs straight from the estimate in the parameters' links. Three things move the
true limit from where that line reaches z standard errors: the likelihood's departure from a parabola along it, the function's
curvature across it, and the bias that comes of estimating the other parameters. The first two are measured by a few
values, with no refit, and the last is bounded by the number of parameters against the number of failures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.core.local_quadratics import Function, shifted
from jaxhaz.core.problem import Problem
from jaxhaz.estimation.record import Record

# In standard errors, for the three parts added up. At worst, a tail of 2.5% is then between 2.1% and 3.0%.
TOLERANCE = 0.08
# The correction of r* for skewness adds about a third to that of the profile.
_SKEW_ALLOWANCE = 4 / 3
# A stand-in for many rows speaks for them along a line if its curvature there is within this factor of theirs.
_LIKE = 2.0


class Lines(NamedTuple):
    """For each entry of a function: the step (entries, p) in the links that raises it by one of its `errors`."""

    steps: np.ndarray
    errors: np.ndarray


def lines_of(gradients: np.ndarray, covariance: np.ndarray) -> Lines:
    """The lines of a function with those gradients (entries, p), under a covariance in the links."""
    with np.errstate(all="ignore"):
        size = np.abs(gradients).max(axis=1, keepdims=True)
        steps = (gradients / size) @ covariance
        spread = np.sqrt(np.vecdot(steps, gradients / size))[:, None]
        return Lines(np.where(size == 0, 0.0, steps / spread), np.where(size == 0, 0.0, size * spread)[:, 0])


def line_ends(record: Record, function: Function, steps: np.ndarray) -> np.ndarray:
    """Each entry of a function (2, entries) at its own step before and after the estimate."""
    entries = np.arange(len(steps))
    values = function(shifted(record.problem, record.theta, np.vstack([-steps, steps])))
    return values.reshape(2, len(steps), -1)[:, entries, entries]


def _bias(record: Record, z: float, coefficients: np.ndarray) -> np.ndarray:
    """A bound on what the other parameters do to each entry, by analogy with a normal regression.

    Its variance is biased by p / sqrt(2 n) standard errors. Its coefficients are only stretched, by a share p / (2 n), and
    `coefficients` says how many errors from 0 each is. It is NaN for an entry that is no coefficient.
    """
    size, count = record.problem.free.sum(), record.independent_events
    stretch = (size + z * z / 2) * (z + np.abs(coefficients)) / (2 * count)
    return np.fmin(size / np.sqrt(2 * count), stretch)


def _distortion(problem: Problem, theta: np.ndarray, steps: np.ndarray, share: float) -> np.ndarray:
    """By what share the root of the likelihood ratio departs from a straight line at the end of each step.

    The problem may be a sample of the rows, whose maximum is not at theta. `share` is the curvature that it should have along
    each step. If it has far more or less, it does not speak for the other rows, and the result is NaN.
    """
    reaches = np.array([-1.0, -0.5, 0.5, 1.0])[:, None, None]
    values = problem.values(np.vstack([theta, *shifted(problem, theta, reaches * steps)]))[0]
    far_back, back, ahead, far_ahead = (values[1:] - values[0]).reshape(4, -1)
    # The coefficients of the quartic in the share of the step that passes through those five values.
    quadratic = (16 * (ahead + back) - (far_ahead + far_back)) / 6
    cubic, quartic = 2 * (far_ahead - far_back - 2 * (ahead - back)) / 3, (far_ahead + far_back) / 2 - quadratic
    is_like = np.abs(np.log(-2 * quadratic / share)) < np.log(_LIKE)
    return np.where(is_like, (_SKEW_ALLOWANCE * np.abs(cubic) + np.abs(quartic)) / (-2 * quadratic), np.nan)


def misfit(record: Record, steps: np.ndarray, z: float) -> np.ndarray:
    """How far, in standard errors, the likelihood's shape along each line moves a limit. Many rows are judged by a few."""
    problem, found = record.problem, _SKEW_ALLOWANCE * record.skew_bounds(z * steps) / 6
    found[~(z * found < TOLERANCE * 3 / 4)] = np.nan
    if not problem.small:
        sample = problem.sample.like(problem)
        found = _distortion(sample, record.theta, z * steps, z * z * sample.events / problem.events)
    if (unknown := np.isnan(found)).any():
        found[unknown] = _distortion(problem, record.theta, z * steps[unknown], z * z)
    return z * found


def has_rival(record: Record, z: float) -> bool:
    """Whether another local maximum is high enough to bear on limits at z standard errors."""
    return len(record.optima) > 1 and record.optima[0][1] - record.optima[1][1] < z * z


def is_close(
    record: Record,
    function: Function,
    lines: Lines,
    covariance: np.ndarray,
    z: float,
    coefficients: np.ndarray,
) -> np.ndarray:
    """Whether the ends of each entry's line, at z errors, are within the `TOLERANCE` of its limits by the likelihood.

    The lines and their `covariance` are the model's own, whatever the fit's errors. For `coefficients` see `_bias`.
    """
    if has_rival(record, z := max(z, 1.0)):
        return np.zeros(len(lines.errors), bool)
    with np.errstate(all="ignore"):
        moved = np.where(lines.errors > 0, _bias(record, z, coefficients), 0 * lines.errors)
        if len(some := np.flatnonzero((moved < TOLERANCE) & (lines.errors > 0))):
            moved[some] += misfit(record, lines.steps[some], z)
        if len(some := np.flatnonzero((moved < TOLERANCE) & (lines.errors > 0))):
            sizes, axes = np.linalg.eigh(covariance)
            axes = (axes * np.sqrt(np.abs(sizes))).T[-record.problem.free.sum() :] * record.problem.free
            half = np.vstack([axes, lines.steps[some]])
            values = function(shifted(record.problem, record.theta, np.vstack([0 * half[:1], half, -half])))[:, some]
            bends = values[1 : 1 + len(half)] + values[1 + len(half) :] - 2 * values[0]
            moved[some] += np.abs(bends[: len(axes)].sum(0) - np.diagonal(bends[len(axes) :])) / 2 / lines.errors[some]
    return moved < TOLERANCE
