"""Data with no failure, under a model with one free parameter: Weibayes bounds, and tests that would demonstrate a life.

The chance that no unit fails is exp(-S), where S is the sum of their cumulative hazards. The values that make it less than
1 - level are ruled out.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, is_exact
from jaxhaz.distributions.accuracy import unheld
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.time_units import Typical
from jaxhaz.errors import DataError, ModelError
from jaxhaz.models.model import Model


class Line:
    """The distributions along the one free parameter, by their distance z in its link from a typical value."""

    def __init__(self, model: Model, family: Family, data: Lifetimes, fixed: Mapping[str, float]) -> None:
        self.model, self.family, self.data, self.weight = model, family, data, data.weights()
        if not is_exact(data) or not self.weight @ (data.lower - (0 if data.entry is None else data.entry)) > 0:
            raise DataError(
                "With no failure, a bound needs units that were watched for some time, and no right truncation."
            )
        self.typical = Typical(family, data.lower, data.lower > 0, self.weight, fixed)
        self.index, self.name = next(each for each in enumerate(family.domains) if each[1] not in fixed)

    def theta(self, z: float) -> np.ndarray:
        i, domain, typical = self.index, self.family.domains[self.name], self.typical
        value = domain.shift(typical.centre[i], z * (typical.scale[i] if domain.is_real else 1))
        return np.where(np.arange(len(self.family.domains)) == i, value, typical.centre)

    def life(self, z: float) -> Distribution:
        return Distribution(
            self.model, dict(zip(self.family.parameters, self.theta(z).tolist(), strict=True)), self.family
        )

    @unheld()
    def log_spent(self, z: float) -> float:
        """The log of the sum of the units' cumulative hazards."""
        life, data = self.life(z), self.data
        before = 0.0 if data.entry is None else np.where(data.entry > 0, life.cumulative_hazard(data.entry), 0.0)
        return float(np.log(np.clip(self.weight @ (life.cumulative_hazard(data.lower) - before), 1e-300, 1e300)))

    def bound(self, spent: float) -> tuple[float, float]:
        """Where that sum is `spent`, and the side, 1 or -1, on which it is larger."""
        from scipy.optimize import brentq

        def excess(z: float) -> float:
            return self.log_spent(z) - float(np.log(spent))

        if (reach := _reach(excess)) is not None:
            root, side = brentq(excess, -reach, reach, xtol=1e-14), float(np.sign(excess(reach) - excess(-reach)))
            if not np.any(self.along(excess, root + side * np.array([1.0, 3, 10, 30])) < -1e-9):
                return root, side
        raise ModelError(
            f"No value of `{self.name}` bounds {self.model.name} there: the chance of failing must move one way with it, from 0 up. Free a scale or a rate instead."
        )

    @staticmethod
    def along(function: Callable[[float], float], places: np.ndarray) -> np.ndarray:
        """A function's values; NaN where the model cannot be evaluated."""
        values = np.full(len(places), np.nan)
        for i, z in enumerate(places.tolist()):
            with contextlib.suppress(ModelError), np.errstate(all="ignore"), unheld():
                values[i] = function(z)
        return values


def solved(model: Model, family: Family, data: Lifetimes, fixed: Mapping[str, float], spent: float) -> np.ndarray:
    """The parameters at which the units' cumulative hazards add up to `spent`."""
    line = Line(model, family, data, fixed)
    return line.theta(line.bound(spent)[0])


def _reach(excess: Callable[[float], float]) -> float | None:
    """How far to either side of 0 the root must be sought, if the function moves one way that far."""
    for reach in (1e-3, 0.1, 1, 3, 10, 30, 100, 300):
        values = Line.along(excess, reach * np.linspace(-1, 1, 5))
        if np.isnan(values).any() or (np.diff(values).max() > 1e-9 and np.diff(values).min() < -1e-9):
            return None
        if values[0] * values[-1] <= 0:
            return reach
    return None
