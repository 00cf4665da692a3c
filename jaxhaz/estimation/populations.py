"""The curves of many rows of covariates at once, and the distribution of a unit drawn from among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler.programs import program
from jaxhaz._numerics.adaptive import TOLERANCES, Resolution
from jaxhaz._numerics.arrays import Array, Function, Scalar
from jaxhaz.distributions.batch_curves import parameter_inputs
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.evaluation import NO_SURVIVORS, Evaluator
from jaxhaz.distributions.family import VARIANCE, Family
from jaxhaz.distributions.life import Life
from jaxhaz.errors import ModelError
from jaxhaz.objectives.marginal import posterior

_BLOCK = 2**17
_RESOLUTION = Resolution(8192, TOLERANCES[0])


class CovariateMix(NamedTuple):
    """Rows (rows, k) of scaled covariates, and their shares."""

    x: np.ndarray
    share: np.ndarray


def mix_of(x: np.ndarray, weight: np.ndarray) -> CovariateMix:
    """Equal rows counted together."""
    distinct, index = np.unique(x[weight > 0], axis=0, return_inverse=True)
    return CovariateMix(distinct, np.bincount(index.ravel(), weight[weight > 0]) / weight.sum())


class Population:
    """Rows with their own parameters (rows, p), log hazard ratios and log time ratios. If `marginal`, over a frailty too."""

    def __init__(
        self, family: Family, params: np.ndarray, ph: np.ndarray, aft: np.ndarray, marginal: bool = False
    ) -> None:
        self.family, self.params, self.marginal = family, params, marginal
        self._ph, self._aft = ph[:, None], aft[:, None]
        # Rows of equal parameters share a rule, which is kept for as long as it reaches far enough.
        kinds = (
            np.zeros(len(params), int) if family.closed else np.unique(params, axis=0, return_inverse=True)[1].ravel()
        )
        self._groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        self._laid: dict[int, tuple[float, float, Any, float]] = {}

    def _rule(self, rows: np.ndarray, ages: np.ndarray) -> tuple[Any, float]:
        low, high, resolve, last = self._laid.get(rows[0], (np.inf, 0.0, None, np.inf))
        if not self.family.closed and (ages.min() < low or ages.max() > high):
            low, high = min(low, ages.min()), max(high, ages.max())
            source = Evaluator(
                self.family, dict(zip(self.family.parameters, self.params[rows[0]], strict=True)), _RESOLUTION
            )
            enough = np.inf if self.marginal else NO_SURVIVORS * np.exp(-min(self._ph[rows].min(), 0.0))
            resolve, last = source.integrals_over(np.array([low, high]), enough)  # type: ignore[assignment]
            self._laid[rows[0]] = low, high, resolve, last
        return resolve, last

    def curves(self, t: np.ndarray, cause: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """log h, of one cause if it is given, and H. Both are (rows, times), at positive times that broadcast to that."""
        family = self.family
        steps = program(
            (family if cause is None else family.causes[cause][1]).curves.log_hazard, family.curves.cumulative
        )
        with np.errstate(all="ignore"):
            ages = np.clip(t * np.exp(-self._aft), 1e-305, 1e305)
            log_rate, spent = np.empty((2, *ages.shape))
            for rows in self._groups:
                resolve, last = self._rule(rows, ages[rows])
                for some in np.array_split(rows, min(len(rows), 1 + len(rows) * ages.shape[1] * steps.width // _BLOCK)):
                    inputs = parameter_inputs(family, self.params[some if family.closed else some[:1]])
                    log_rate[some], spent[some] = steps({**inputs, TIME.detail: ages[some]}, np, resolve)
                    spent[some] = np.where(ages[some] > last, np.nan, spent[some])
            log_rate, spent = log_rate + self._ph - self._aft, spent * np.exp(self._ph)
            if not self.marginal:
                return log_rate, spent
            log_alive, mean, _ = posterior(family, self.params[0, family.parameters.index(VARIANCE)], 0.0, spent)
            return log_rate + np.log(mean), -log_alive

    def log_hazard(self, t: np.ndarray, cause: int) -> np.ndarray:
        """Of one cause, for rows with no time ratio of their own, up to a factor that all causes share."""
        steps = program(self.family.causes[cause][1].curves.log_hazard)
        if steps.integrals or steps.width > 1:
            return self.curves(t, cause)[0]
        with np.errstate(all="ignore"):
            return np.broadcast_to(
                steps({**parameter_inputs(self.family, self.params), TIME.detail: t}, np)[0], t.shape
            )

    def spent(self, t: np.ndarray) -> np.ndarray:
        """H, which is 0 at a time of 0."""
        result = np.where(t > 0, self.curves(np.where(t > 0, t, np.max(t) or 1.0))[1], 0.0)
        if np.isnan(result).any():
            raise ModelError(f"{self.family.name} cannot be evaluated up to {np.max(t):.6g} for some rows.")
        return result

    def bounds(self) -> tuple[float, float, np.ndarray]:
        """The ends of the rows' supports together, and some of their kinks."""
        values = program(*self.family.ends, *self.family.kinks)(parameter_inputs(self.family, self.params), np)
        low, high, *kinks = (value * np.exp(self._aft) for value in values)
        times = np.unique([low, high, *kinks])
        return low.min(), high.max(), times[:: len(times) // 256 + 1]


@dataclass(frozen=True)
class _Source(Evaluator):
    """Builds the `Life` whose survival is the mean of the rows'."""

    population: Population
    share: np.ndarray

    def _mixed(self, t: Array, cause: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        flat, parts, share = np.ravel(t), [], self.share[:, None]
        for some in np.array_split(flat, min(len(flat), 1 + len(flat) * len(share) // (8 * _BLOCK))):
            log_rate, spent = self.population.curves(some[None], cause)
            least = spent.min(axis=0)
            alive = share * np.where(spent == least, 1.0, np.exp(least - spent))
            failed, left = np.sum(-share * np.expm1(-spent), axis=0), alive.sum(axis=0)
            rate = np.where(alive > 0, alive * np.exp(log_rate), 0.0).sum(axis=0) / left
            parts.append((rate, np.where(failed < 0.5, -np.log1p(-failed), least - np.log(left))))
        rate, spent = np.concatenate(parts, axis=1).reshape(2, *np.shape(t))
        return rate, spent

    def cause_density(self, t: Array, cause: int | None) -> Function:
        def density(t: Array) -> Array:
            rate, spent = self._mixed(t, cause)
            return np.where(spent > NO_SURVIVORS, 0.0, rate * np.exp(-spent))

        return density

    def hazard_over(self, t: Array) -> Function:
        return lambda t: self._mixed(t)[0]

    def over(self, t: Array, enough: Scalar = np.inf) -> Life:
        hazard, density, (low, high, kinks) = self.hazard_over(t), self.cause_density(t, None), self.population.bounds()

        def cumulative(t: Array) -> Array:
            return self._mixed(t)[1]

        def logged(f: Function) -> Function:
            return lambda t: np.log(f(t))

        def slope(f: Function) -> Function:
            return lambda t: np.log(f(t * np.exp(1e-5)) / f(t / np.exp(1e-5))) / 2e-5

        curves = (
            hazard,
            logged(hazard),
            cumulative,
            logged(cumulative),
            logged(density),
            slope(hazard),
            slope(density),
        )
        return Life(*curves, (np.asarray(low), np.asarray(high)), kinks, np.inf, False, self.resolution)

    def until(self, low: Scalar, high: Scalar, tilt: Scalar = 0.0) -> Life:
        return self.over(np.ones(1))


@dataclass(frozen=True, repr=False)
class Averaged(Distribution):
    """The distribution of a unit drawn from some rows. It cannot be traced, and its `params` are the baseline's."""

    _source: _Source = field(default=None, compare=False)  # type: ignore[assignment]

    def __repr__(self) -> str:
        over = [f"{len(self._source.share)} distinct rows"] + ["its frailty"] * self._source.population.marginal
        return f"<{self.model.name}, averaged over {' and '.join(over)}>"

    def _apply(self, operation: Callable[..., Any], *args: Any) -> Any:
        with np.errstate(all="ignore"):
            result = operation(self._source, *(np.asarray(x, bool if isinstance(x, bool) else float) for x in args))
        if any(np.isnan(each).any() for each in (result if isinstance(result, tuple) else [result])):
            raise ModelError(
                f"{self!r} cannot be evaluated there: its formula has no value that far out for some rows."
            )
        return tuple(map(np.asarray, result)) if isinstance(result, tuple) else np.asarray(result)

    def _hold(self, curve: str, t: Any, values: Any = None) -> Any:
        """Its rows' curves were held to the model's function when it was fitted."""
        return values

    _whole = _apply

    def _with(self, *_: Any) -> Distribution:
        raise ModelError(
            "An averaged distribution has no `minimum` or `maximum`. Raise its `survival` or `cdf` to the power n."
        )

    def without(self, *labels: Any) -> Distribution:
        rows, family = (
            self._source.population,
            Distribution(self.model, self.params, self._source.population.family).without(*labels)._family,
        )
        fewer = Population(family, rows.params, rows._ph[:, 0], rows._aft[:, 0], rows.marginal)
        return averaged(self, fewer, self._source.share)

    def expected_failures(self, t: Any, repair: str | None = None, q: Scalar | None = None) -> np.ndarray:
        raise ModelError(
            "`expected_failures` is not supported for an averaged distribution. Average it over `predict`."
        )


def averaged(baseline: Distribution, population: Population, share: np.ndarray) -> Averaged:
    """The rows' distributions mixed in those shares."""
    family = population.family.changed(quantile=None, shares=())
    source = _Source(family, baseline.params, Resolution(8192, TOLERANCES[1]), population, share)
    return Averaged(baseline.model, baseline.params, family, source)
