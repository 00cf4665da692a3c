"""A posterior as a source of uncertainty."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.bayesian.estimates import Estimand, Loss, loss_of
from jaxhaz.bayesian.expectations import Draws, Measure
from jaxhaz.bayesian.finding import Found
from jaxhaz.errors import ModelError, warn
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.inference.bands import pointwise_level
from jaxhaz.inference.derived import Derived, in_shape
from jaxhaz.inference.quantities import Quantity
from jaxhaz.inference.uncertainty import CurveLimits, ParameterLimits

MEAN, MEDIAN = Loss("squared"), Loss("absolute")
# A function is evaluated at the nodes of a lattice if that makes at most so many numbers, or else at so many draws.
# Each pair is for one that JAX cannot trace, and one that it can.
_MOST_VALUES, _DRAWS = (4_000, 2**23), (2_000, 40_000)
# So many curves are drawn to find the pointwise level of a simultaneous band.
_CURVES_DRAWN = 2_000


@dataclass(frozen=True, repr=False)
class Credible(Derived):
    """A `Derived` whose `estimate` and `se` are the posterior's `mean` and `sd`. It has a `median` too."""

    _estimands: tuple[Estimand, ...] = field(default=(), compare=False)

    def _under(self, loss: Loss) -> Any:
        return in_shape([each.estimate(loss)[0] for each in self._estimands], np.shape(self.estimate))

    @property
    def mean(self) -> Any:
        return self.estimate

    @property
    def sd(self) -> Any:
        return self.se

    @property
    def median(self) -> Any:
        return self._under(MEDIAN)

    def linex(self, c: float) -> Any:
        """The quantity's estimate under LINEX loss: -log E[exp(-c x)] / c."""
        return self._under(loss_of(("linex", c)))

    def entropy_loss(self, q: float = 1.0) -> Any:
        """The quantity's estimate under general entropy loss: E[x^-q]^(-1/q)."""
        return self._under(loss_of(("entropy", q)))


def posterior_draws(found: Found, n: int, seed: Seed) -> np.ndarray:
    """n draws (n, free parameters) from a posterior, in the coordinates of its chart."""
    with np.errstate(all="ignore"):
        return found.measure.points.draws(n, np.random.default_rng(checked_seed(seed)))


def measure_for(found: Found, quantity: Quantity) -> Measure:
    """The points at which to evaluate a quantity: the posterior's own, or draws from it if those would cost too much."""
    measure, quantity.expected = found.measure, 10**4
    quantity.values(found.chart.record.theta[None])  # This finds out whether JAX can trace it.
    traced, points = quantity.traceable, measure.points
    if len(points.z) * (len(quantity.centre) if traced else 1) <= _MOST_VALUES[traced]:
        return measure
    count = min(_DRAWS[traced], len(points.z)) if isinstance(points, Draws) else _DRAWS[traced]
    effective = min(count, getattr(points, "effective", count))
    return dataclasses.replace(measure, points=Draws(posterior_draws(found, count, 0), effective))


def estimands_of(found: Found, quantity: Quantity) -> list[Estimand]:
    """The posterior of each entry of a quantity."""
    measure, chart = measure_for(found, quantity), found.chart
    with np.errstate(all="ignore"):
        values = chart.quantity_at(quantity, measure.points)
    if (lost := measure.points.weight @ np.isnan(values).any(axis=1)) > 1e-6:
        raise ModelError(
            f"The quantity has no value on {100 * lost:.2g}% of the posterior. Ask for one that exists throughout, such as a quantile."
        )
    return [Estimand("the quantity", measure, chart.entry(quantity, j), own) for j, own in enumerate(values.T)]


@dataclass(frozen=True)
class CredibleIntervals:
    """The `Uncertainty` of a posterior, by the `method` "hpd" (the shortest interval) or "equal" (equal tails).

    `parameters` holds the posterior of each free parameter. Bands always have equal tails, about the median.
    """

    found: Found
    parameters: Mapping[str, Estimand]
    method: str

    @property
    def record(self) -> GraphRecord:
        return self.found.chart.record

    def parameter_limits(self, level: float) -> ParameterLimits:
        record = self.record
        free = {name: tuple(each.interval(level, self.method)[:, 0].tolist()) for name, each in self.parameters.items()}
        pairs = {name: free.get(name) or (record.fixed[name],) * 2 for name in record.names}
        return ParameterLimits.by(f"{self.method} credible", record, pairs)

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> Credible:
        """A quantity's posterior mean, standard deviation and credible limits. The `scale` is not used.

        Only the first caution about its entries is given as a warning.
        """
        cautions: list[str] = []
        estimands = [each.telling(cautions.append) for each in estimands_of(self.found, quantity)]
        columns = np.array(
            [(*each.estimate(MEAN), *each.sd(), *each.interval(level, self.method)[:, 0]) for each in estimands]
        )
        for caution in cautions[:1]:
            warn(caution)
        points = estimands[0].measure.points
        words = f"{self.method} credible" + f" ({len(points.z)} draws)" * isinstance(points, Draws)
        mean, sd, lower, upper = (in_shape(column, quantity.shape) for column in columns.T)
        entries = tuple(each.telling(warn) for each in estimands)
        return Credible(mean, sd, lower, upper, level, words, _estimands=entries, _note=self.record.scope)

    def curve_limits(
        self, curves: Sequence[Quantity], t: np.ndarray, level: float, simultaneous: bool
    ) -> list[CurveLimits]:
        return [self._band(curve, level, simultaneous) for curve in curves]

    def _band(self, curve: Quantity, level: float, simultaneous: bool) -> CurveLimits:
        """One curve's posterior median, and its quantiles with equal tails."""
        estimands = estimands_of(self.found, curve)
        if simultaneous:
            thetas = self.found.chart.thetas(posterior_draws(self.found, _CURVES_DRAWN, 0))
            level = pointwise_level(curve.values(thetas), level)

        def quantile(share: float) -> np.ndarray:
            return np.array([each.marginal.quantile(share)[0] for each in estimands])

        return CurveLimits(quantile((1 - level) / 2), quantile(0.5), quantile((1 + level) / 2), "equal credible")
