"""An interval for the time of a failure that is yet to come."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.seeds import Seed
from jaxhaz.display.tables import Table, Tabular, limit_headings
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import JaxhazError, briefly, require_count, require_level, warn
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.traits import require_provided
from jaxhaz.inference.bootstrap import bootstrap
from jaxhaz.inference.quantities import Quantity
from jaxhaz.simulation.replicating import shortfall


@dataclass(frozen=True, repr=False)
class FutureFailure(Tabular):
    """The age at a future failure: its `median`, and the `lower` and `upper` limits at that `level`."""

    median: float
    lower: float
    upper: float
    level: float
    _title: str

    def _table(self) -> Table:
        return Table(self._title, ("median", *limit_headings(self.level)), [(self.median, self.lower, self.upper)])


def _parent(life: Distribution) -> Distribution:
    return getattr(life, "continuous", life)


def _rise(life: Distribution, ages: Array) -> Array:
    """The rise in the cumulative hazard from the first of two ages to the second. From age 0 it includes any mass at 0."""
    spent = _parent(life).cumulative_hazard(ages)
    return spent[1] - spent[0] * (ages[0] > 0)


def _age_after(life: Distribution, age_and_rise: Array) -> Array:
    life, (age, rise) = _parent(life), age_and_rise
    level = life.cumulative_hazard(age) * (age > 0) + rise
    return life._each(evaluation.ages_at, life._xp(level).log(level))


class OrderStatistic(NamedTuple):
    """The r-th failure among n units that have reached an age, with a row of covariates."""

    record: LifetimeRecord
    level: float
    r: int
    n: int
    age: float
    row: Any

    def rises(self, thetas: np.ndarray, t: float) -> np.ndarray:
        """The rise in the cumulative hazard from the units' age to t, under each of the parameter vectors `thetas`."""
        return self._values(_rise, thetas, t)

    def _values(self, function: Callable[..., Array], thetas: np.ndarray, value: float) -> np.ndarray:
        quantity = Quantity(self.record, function, [self.row], np.array([self.age, min(value, 1.0)]), pure=True)
        quantity.args, quantity.expected = (np.array([self.age, value]),), 30 * len(thetas) * (len(thetas) > 1)
        return quantity.tried(thetas)[:, 0]

    def chance(self, rise: np.ndarray) -> np.ndarray:
        """The probability that the r-th failure has come by the time that the cumulative hazard has risen by `rise`."""
        from scipy.special import betainc

        return betainc(self.r, self.n - self.r + 1, -np.expm1(-np.maximum(rise, 0.0)))

    def answer(
        self, chance_by: Callable[[float], float], typical: float, age_of: Callable[[float], float], how: str
    ) -> FutureFailure:
        """From the chance that it has come by some positive amount, and the age for that amount."""
        from scipy.optimize import brentq

        def solved(share: float) -> float:
            def excess(x: float) -> float:
                return chance_by(typical * np.exp(x)) - share

            side, near = (1 if excess(0.0) < 0 else -1), 0.0
            for far in side * np.array([1.5, 4, 12, 40, 120]):
                if side * excess(far) >= 0:
                    return age_of(typical * np.exp(brentq(excess, near, far, xtol=1e-8)))
                near = far
            return np.inf if side > 0 else self.age

        ages = [solved(share) for share in ((1 - self.level) / 2, 0.5, (1 + self.level) / 2)]
        low, middle, high = self.record.family.recording.recorded(ages)
        title = f"Failure number {self.r} among {self.n} units" + f" that have reached {self.age:g}" * (self.age > 0)
        return FutureFailure(
            float(middle), float(low), float(high), self.level, f"{title}, {how}. {self.record.scope}".strip(". ")
        )


def asked(record: LifetimeRecord, level: float, r: int, n: int, age: Any, at: Any) -> OrderStatistic:
    """The arguments of `next_failure`, checked. New units have new frailties."""
    require_level(level)
    require_provided(record, "next_failure")
    if require_count("r", r) > require_count("n", n):
        raise JaxhazError(f"`r` must be at most `n`, which is {n}, not {r}.")
    if not (isinstance(age, numbers.Real) and 0 <= float(age) < np.inf):
        raise JaxhazError(f"`age` must be one finite time of at least 0, not {briefly(age)}.")
    record = record.changed(marginal=record.has_frailty)
    if len(rows := record.asked_rows(at, "`next_failure`")) > 1:
        raise JaxhazError(f"`next_failure` is for one row of covariates, and `at` has {len(rows)}.")
    reached = record.family.recording.reached(float(age)) if age else age
    return OrderStatistic(record, level, int(r), int(n), float(reached), rows[0])


def calibrated(question: OrderStatistic, replicates: int, seed: Seed, executor: Any) -> FutureFailure:
    """Each limit is the fit's own at that nominal level whose coverage, over a bootstrap's refits, is the one wanted.

    That is Lawless and Fredette's method, which is exact for a family of locations and scales under Type II censoring.
    """
    record = question.record
    found = bootstrap(record, replicates, seed, None, executor=executor)
    if not found.ok.all():
        warn(shortfall(found.status, found.ok))
    thetas, life = found._refits.theta[found.ok], record.distribution(record.theta, question.row)
    begun = float(life.cumulative_hazard(question.age)) * (question.age > 0)

    def coverage(rise: float) -> float:
        ages = question._values(_age_after, thetas, rise)
        with np.errstate(divide="ignore"):
            return float(question.chance(-np.log(life.survival(np.where(np.isnan(ages), np.inf, ages))) - begun).mean())

    def age_of(rise: float) -> float:
        return float(_age_after(life, np.array([question.age, rise])))

    return question.answer(
        coverage, question.r / question.n, age_of, f"calibrated by {len(thetas)} refits, seed {found.seed}"
    )
