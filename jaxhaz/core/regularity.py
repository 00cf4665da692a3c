"""The one test of a regular maximum: a run that converged inside its constraints, with curvature that determines every parameter.

A fit, a replicate and `jh.solve` all apply it. They differ only in what they know of the parameters' units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, epsilon
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.core.runs import NewtonResult

# A standard error of 100 on the link scale means the data say nothing about the parameter there. A run that has
# converged towards a limit of the family ends near 1e11.
WEAK_VARIANCE = 1e4


def is_weak(ends: NewtonResult, free: Any, unit: Any = 1.0) -> Array:
    """Whether the data leave each free parameter undetermined: the variance of its link, in that unit, is very large."""
    return free & ~(diagonal(ends.covariance) < WEAK_VARIANCE * unit)


def is_weak_by_probing(end: NewtonResult, free: np.ndarray, values: Callable[[Array], Array], xp: Namespace) -> Array:
    """Whether one run is weak in each direction, where a real parameter has no known unit step to measure its variance in.

    values(steps) evaluates steps from its end, in the links. The function must fall to both sides, along each parameter's ridge, by about what its curvature promises. On the way
    to a limit it does not.
    """
    # In standard errors: short enough for a quadratic to hold, and long enough for the fall to show above rounding.
    size = xp.maximum(0.01 if epsilon(xp) < 1e-10 else 0.3, xp.sqrt(1e3 * epsilon(xp) * xp.abs(end.value)))
    places = np.flatnonzero(free)
    steps = size * end.covariance[places] / xp.sqrt(diagonal(end.covariance)[places, None]) * free
    fall = (end.value - values(xp.concatenate([steps, -steps]))) / (size * size / 2)
    return ~((fall > 0.2) & (fall < 5))


def is_interior(ends: NewtonResult) -> Array:
    """Whether each run converged to a maximum that no constraint holds."""
    return ends.converged & ends.definite & ~ends.pressed.any(-1)


def is_regular(ends: NewtonResult, weak: Array) -> Array:
    """Whether each run ended at an interior maximum in which nothing is `weak`."""
    return is_interior(ends) & ~weak.any(-1)
