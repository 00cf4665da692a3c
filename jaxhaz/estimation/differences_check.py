"""Checking any problem's gradient and Hessian against Richardson's differences of its values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz._numerics.differences import richardson_jet
from jaxhaz.core.problem import Problem
from jaxhaz.estimation.findings import Finding

# In units of the curvature. Richardson differences of a float64 sum reach about 1e-9 and 1e-7.
GRADIENT, HESSIAN = 1e-6, 1e-4
# Steps that were halved more often than this would show only rounding.
_MOST_SHORTENED = 8


class ComparisonPlan(NamedTuple):
    """Points near the maximum, the best first; the parameters to compare; and each one's standard error and step, in its link."""

    points: np.ndarray
    free: np.ndarray
    widths: np.ndarray
    steps: np.ndarray


def comparison_points(problem: Problem, theta: np.ndarray) -> ComparisonPlan | None:
    """Where to compare derivatives near a maximum, or None if no parameter can be moved."""
    # At the edge of floating point a parameter has no room for a difference.
    moving = problem.free & (np.abs(np.log10(np.abs(np.where(theta == 0, 1.0, theta)))) < 300)
    free = np.flatnonzero(moving)
    if not len(free):
        return None
    if problem.constrained:  # Differences need room on both sides.
        theta = problem.solve(theta[None], path=[0.1]).theta[0]
    theta = np.where(problem.free & (problem.slopes(theta) == 0), 1e-2 * problem.centre, theta)

    widths = 1 / np.sqrt(np.maximum(np.nan_to_num(np.abs(np.diagonal(problem.jet(theta).hessian))), 1.0))
    # At the maximum a gradient that is wrong by a factor is still 0, so the comparison is made a little way off.
    aside = problem.moved(
        theta, np.outer([0.3, -0.3, 0.03, -0.03, 0.0], widths * moving * np.cos(np.arange(len(theta))))
    )
    points = aside[np.argsort(~np.isfinite(problem.values(aside)[0]), kind="stable")]
    # Differences must not cross a crease, so their steps are shorter there, and a point that lies by one is passed over.
    steps = widths[free] / (30 * np.sqrt(problem.events) if problem.creased else 2)
    return ComparisonPlan(points, free, widths[free], steps)


def against_differences(problem: Problem, point: np.ndarray, plan: ComparisonPlan) -> list[Finding]:
    """The findings on the gradient and on the Hessian at one point, in units of the curvature."""
    _, free, widths, steps = plan

    def values(offsets: np.ndarray) -> np.ndarray:
        moves = np.zeros((len(offsets), len(point)))
        moves[:, free] = offsets
        return problem.values(problem.moved(point, moves))[0]

    # No difference may cross the end of a support, and none is accurate close to one.
    for _ in range(_MOST_SHORTENED if problem.constrained else 0):
        if np.isfinite(values(8 * np.vstack([np.diag(steps), -np.diag(steps)]))).all():
            break
        steps = steps / 2
    exact, numeric, names = problem.jet(point), richardson_jet(values, steps), [problem.names[i] for i in free]
    first = np.nan_to_num(np.abs(exact.gradient[free] - numeric.gradient) * widths, nan=np.inf)
    second = np.nan_to_num(
        np.abs(exact.hessian[np.ix_(free, free)] - numeric.hessian) * np.outer(widths, widths), nan=np.inf
    )
    i, j = np.unravel_index(np.argmax(second), second.shape)
    # Rounding in a sum grows with its size, and differences inherit it.
    slack = max(1.0, abs(exact.value) / 1e6)
    return [
        Finding(
            "gradient",
            float(first.max()),
            GRADIENT * slack,
            f"against finite differences; worst in {names[np.argmax(first)]}",
        ),
        Finding(
            "hessian",
            float(second.max()),
            HESSIAN * slack,
            f"against finite differences; worst in {names[i]}, {names[j]}",
        ),
    ]
