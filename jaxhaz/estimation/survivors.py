"""Data with no failure, under a model with one free parameter: Weibayes bounds, and tests that would demonstrate a life.

The chance that no unit fails is exp(-S), where S is the sum of their cumulative hazards. The values that make it less than
1 - level are ruled out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from jaxhaz.core.distribution import Distribution
from jaxhaz.core.family import Family
from jaxhaz.core.holding import unheld
from jaxhaz.core.model import Model
from jaxhaz.core.units import Typical
from jaxhaz.data.lifetimes import Lifetimes, is_exact
from jaxhaz.errors import DataError, ModelError


def solved(model: Model, family: Family, data: Lifetimes, fixed: Mapping[str, float], spent: float) -> np.ndarray:
    """The parameters at which the units' cumulative hazards add up to `spent`."""
    from scipy.optimize import brentq

    weight = data.weights()
    if not is_exact(data) or not weight @ (data.lower - (0 if data.entry is None else data.entry)) > 0:
        raise DataError(
            "With no failure, a bound needs units that were watched for some time, and no right truncation."
        )
    typical = Typical(family, data.lower, data.lower > 0, weight, fixed)
    i, (name, domain) = next(each for each in enumerate(family.domains.items()) if each[1][0] not in fixed)

    def at(z: float) -> np.ndarray:
        value = domain.shift(typical.centre[i], z * (typical.scale[i] if domain.is_real else 1))
        return np.where(np.arange(len(family.domains)) == i, value, typical.centre)

    @unheld()
    def excess(z: float) -> float:
        life = Distribution(model, dict(zip(family.parameters, at(z).tolist(), strict=True)), family)
        before = 0.0 if data.entry is None else np.where(data.entry > 0, life.cumulative_hazard(data.entry), 0.0)
        return float(np.log(np.clip(weight @ (life.cumulative_hazard(data.lower) - before) / spent, 1e-300, 1e300)))

    ends = _bracket(excess)
    if ends is None:
        raise ModelError(
            f"No value of `{name}` bounds {model.name} there: the chance of failing must move one way with it, from 0 up. Free a scale or a rate instead."
        )
    return at(brentq(excess, *ends, xtol=1e-14))


def _bracket(excess: Callable[[float], float]) -> tuple[float, float] | None:
    for reach in (1e-3, 0.1, 1, 3, 10, 30, 100, 300):
        try:
            with np.errstate(all="ignore"):
                values = np.array([excess(z) for z in reach * np.linspace(-1, 1, 5)])
        except ModelError:
            return None
        if np.diff(values).max() > 1e-9 and np.diff(values).min() < -1e-9:
            return None
        if values[0] * values[-1] <= 0:
            return -reach, reach
    return None
