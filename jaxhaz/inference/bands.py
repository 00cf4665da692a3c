"""Confidence bands for a fitted curve."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.domains import magnitudes, positive
from jaxhaz.errors import JaxhazError, require_choice, require_level, require_numbers
from jaxhaz.estimation.record import Record
from jaxhaz.inference.derived import OfParameters, Quantity, explain_nan
from jaxhaz.inference.likelihood_ratios import ratio_limits
from jaxhaz.inference.percentiles import percentile, two_sided
from jaxhaz.regression.baseline import propagated

CURVES = ("survival", "cdf", "cumulative_hazard", "hazard", "pdf", "incidence")
# Draws for the critical value of a simultaneous band, which they fix to about 0.01.
_BAND_DRAWS = 20_000
# From a quantity, the level and whether it is simultaneous: its lower limit, its estimate and its upper limit.
Limits = Callable[[Quantity, float, bool], np.ndarray]


@dataclass(frozen=True, repr=False)
class Band(Tabular):
    """A curve with its confidence band: arrays `t`, `estimate`, `lower` and `upper`.

    For several rows of covariates, the last three have shape (rows, times).
    """

    curve: str
    t: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    simultaneous: bool
    _note: str = ""

    def _table(self) -> Table:
        title = f"{self.curve}, {self.level:.4g} {'simultaneous' if self.simultaneous else 'pointwise'} band"
        columns: tuple[str, ...] = ("t", "estimate", "lower", "upper")
        values = [column.ravel() for column in np.broadcast_arrays(self.t, self.estimate, self.lower, self.upper)]
        if self.estimate.ndim > 1:
            columns, values = ("row", *columns), [np.repeat(np.arange(len(self.estimate)), len(self.t)), *values]
        return Table(title, columns, list(zip(*values, strict=True)), [self._note])


def _hazard(life: Distribution, t: Array) -> Array:
    return life.hazard(t)


def _cumulative(life: Distribution, t: Array) -> Array:
    return life.cumulative_hazard(t)


def _density(life: Distribution, t: Array) -> Array:
    return getattr(life, "pmf", life.pdf)(t)


def band(
    record: Record,
    t: Any,
    curve: str,
    level: float,
    simultaneous: bool,
    at: Any,
    replicates: np.ndarray | None = None,
    cause: Any = None,
    method: str | Limits = "delta",
    life_at: Callable[[np.ndarray], Any] | None = None,
) -> Band:
    """A band formed on log h, log f or log H: by "delta" or "profile", from replicates of the parameters, or by a function.

    A simultaneous band widens the pointwise one until the whole curve, at these times, lies inside with the stated chance.
    `life_at` gives, from the likelihood's parameters, curves that stand in for the distribution's.
    """
    require_level(level)
    require_choice("curve", curve, CURVES)
    t = np.atleast_1d(require_numbers("`t`", t)).ravel()
    if (curve == "incidence") != (cause is not None):
        raise JaxhazError('curve="incidence" and `cause=` go together.')

    def of_cause(life: Distribution, t: Array) -> Array:
        return -np.log1p(-life.incidence(t, cause))

    function = {"hazard": _hazard, "pdf": _density, "incidence": of_cause}.get(curve, _cumulative)
    quantities = [
        Quantity(record, function, [x], t, pure=cause is None)
        if life_at is None
        else OfParameters(record, lambda theta: function(life_at(theta), t), x)
        for x in record.asked_rows(at, "`band`")
    ]
    if replicates is not None:
        method = functools.partial(_by_percentile, replicates=replicates)
    elif isinstance(method, str):
        require_choice("method", method, ("delta", "wald", "profile"))
        method = _by_profile if method == "profile" and record.data.events else _by_delta
    with np.errstate(all="ignore"):
        curves = np.stack([method(each, level, simultaneous) for each in quantities], axis=1)
    if method is _by_delta and np.isnan(curves).any():
        explain_nan(record)
    curves = (
        np.exp(-curves[::-1])
        if curve == "survival"
        else -np.expm1(-curves)
        if curve in ("cdf", "incidence")
        else curves
    )
    low, middle, high = curves if len(quantities) > 1 else curves[:, 0]
    return Band(curve, t, middle, low, high, level, simultaneous, record.scope)


def pointwise_level(curves: np.ndarray, level: float) -> float:
    """That of the percentile band which holds this share of some curves (curves, times) whole."""
    ranks = np.argsort(np.argsort(curves[:, np.ptp(curves, axis=0) > 0], axis=0), axis=0) / max(len(curves) - 1, 1)
    return float(np.quantile(np.max(np.abs(2 * ranks - 1), axis=1, initial=level), level))


def _by_percentile(quantity: Quantity, level: float, simultaneous: bool, replicates: np.ndarray) -> np.ndarray:
    values = quantity.values(replicates)
    low, high = percentile(values, pointwise_level(values, level) if simultaneous else level)
    return np.array([low, quantity.centre, high])


def _errors_and_critical_value(quantity: Quantity, level: float, simultaneous: bool) -> tuple[np.ndarray, float]:
    """Of the logs."""
    record, centre = quantity.record, quantity.centre
    moving = (centre > 0) & (centre < np.inf)
    slopes = np.where(moving[:, None], quantity.jacobians(record.theta[None])[0] / centre[:, None], 0.0)
    covariance = propagated(slopes * magnitudes(record.theta), record.covariance)
    error, critical = np.sqrt(np.abs(np.diagonal(covariance))) * (1.0 if record.usable else np.nan), two_sided(level)
    if simultaneous and error.any() and not np.isnan(error).any():
        sizes, directions = np.linalg.eigh((covariance / np.outer(error, error))[np.ix_(error > 0, error > 0)])
        # Each direction is given a sign of its own, so that rounding cannot change the draws.
        factor = (directions * np.sqrt(np.abs(sizes)) * np.where(directions[0] < 0, -1, 1))[:, -len(record.theta) :]
        draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, factor.shape[1])) @ factor.T
        critical = max(critical, np.quantile(np.abs(draws).max(axis=1), level))
    return error, critical


def _by_delta(quantity: Quantity, level: float, simultaneous: bool) -> np.ndarray:
    if not quantity.record.data.events:
        return np.insert(quantity.bounds(level), 1, quantity.centre, axis=0)
    error, critical = _errors_and_critical_value(quantity, level, simultaneous)
    return quantity.centre * np.array([np.exp(-critical * error), np.ones(len(error)), np.exp(critical * error)])


def _by_profile(quantity: Quantity, level: float, simultaneous: bool) -> np.ndarray:
    """Where the delta method has no errors, a simultaneous band is Scheffé's."""
    from scipy.special import chdtri

    error, critical = (
        _errors_and_critical_value(quantity, level, True) if simultaneous else (np.zeros(1), two_sided(level))
    )
    critical = chdtri(quantity.record.df, 1 - level) ** 0.5 if np.isnan(error).any() else critical
    return np.insert(ratio_limits(quantity, critical, positive), 1, quantity.centre, axis=0)
