"""A family's curves for many units at once, each with parameters of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz._compiler.programs import program
from jaxhaz._numerics.adaptive import TOLERANCES, Resolution
from jaxhaz._numerics.arrays import HUGE
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.evaluation import Evaluator
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.processes.exposure import Curves, of_units

_BLOCK, _MOST_RULES = 2**17, 4096
_RESOLUTION = Resolution(8192, TOLERANCES[0])
# A rule is laid this many times past the ages that are asked for, on both sides, so that it seldom needs laying again.
_SPARE = np.array([1e-3, 1.0])


class FamilyBaselines:
    """The `Baselines` of an event loop. Past an H of `enough` a rule stops, and H is infinite.

    If `continuous`, any mass at 0 is left out.
    """

    def __init__(self, family: Family, enough: float = np.inf, continuous: bool = False) -> None:
        self.family, self.enough, self.continuous = family, enough, continuous
        self._laid: dict[tuple, tuple[float, float, Any, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_laid": {}}

    def _rule(self, cause: int | None, params: Mapping[str, float], ages: np.ndarray) -> tuple[Any, Any]:
        """Units of equal parameters share a rule, which is kept for as long as it reaches far enough."""
        key = (cause, *params.values())
        low, high, resolve, last = self._laid.get(key, (np.inf, 0.0, None, np.inf))
        if ages.min() < low or ages.max() > high:
            low, high = np.array([min(low, ages.min()), max(high, ages.max())]) * _SPARE
            source = Evaluator(self.family.part(cause), params, _RESOLUTION)
            resolve, last = source.integrals_over(np.array([low, high]), self.enough)
            if len(self._laid) < _MOST_RULES:
                self._laid[key] = low, high, resolve, last
        return resolve, last

    def __call__(self, cause: int | None, given: Mapping[str, Any]) -> Curves:
        """The function curves(units, ages) that gives log h and H of one cause, or of the whole family if that is None.

        Each `given` parameter is one number, or has an entry for each unit. If H needs quadrature, the units of equal
        parameters are evaluated together, on one rule.
        """
        family = self.family.part(cause)
        steps = program(family.curves.log_hazard, family.curves.cumulative)
        params = {name: given[name] for name in family.domains}
        columns = [value for value in params.values() if np.ndim(value)]
        kinds = None
        if columns and not family.closed:
            kinds = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()

        def inputs(units: np.ndarray, ages: np.ndarray) -> dict[str, Any]:
            return {
                key_of(name): of_units(value, units.reshape(-1, *[1] * (ages.ndim - 1)))
                for name, value in params.items()
            }

        def alike(units: np.ndarray, ages: np.ndarray) -> Any:
            if family.closed:
                return steps({**inputs(units, ages), TIME.detail: ages}, np)
            own = {name: float(of_units(value, units[0])) for name, value in params.items()}
            resolve, last = self._rule(cause, own, ages)
            log_rate, spent = steps({**{key_of(k): v for k, v in own.items()}, TIME.detail: ages}, np, resolve)
            return log_rate, np.where(ages > last, np.inf if self.enough < np.inf else np.nan, spent)

        is_plain = family.closed and not (family.signed or family.birth.atom)

        def curves(units: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """log h and H at ages (units, ...), in blocks that stay in the cache. At an age of 0, H is any mass there."""
            if is_plain and 0 < ages.size * steps.width <= _BLOCK and ages.min() > 1 / HUGE and ages.max() < HUGE:
                log_rate, spent = alike(units, ages)
                return np.broadcast_to(log_rate, ages.shape), spent
            (log_rate, spent), born = np.zeros((2, *ages.shape)), ages > 0
            rows = np.flatnonzero(born.any(axis=tuple(range(1, ages.ndim))))
            ages = np.clip(np.where(born, ages, ages.max(initial=0.0)), 1 / HUGE, HUGE)
            if kinds is not None:
                rows = rows[np.argsort(kinds[units[rows]], kind="stable")]
            size = max(_BLOCK // (steps.width * ages[:1].size or 1), 1)
            cuts: Any = [] if kinds is None else np.flatnonzero(np.diff(kinds[units[rows]])) + 1
            for some in (
                np.split(rows, np.union1d(cuts, np.arange(size, len(rows), size)).astype(int)) if len(rows) else ()
            ):
                log_rate[some], spent[some] = alike(units[some], ages[some])
            if family.signed:  # A negative hazard leaves no distribution.
                spent[np.isnan(log_rate)] = np.nan
            mass: Any = 0.0
            if family.birth.atom:
                mass = program(family.birth.mass(family.curves))(inputs(units, ages), np, lambda *_: np.zeros(()))[0]
            return log_rate, np.where(born, spent, mass) - mass * self.continuous

        return curves
