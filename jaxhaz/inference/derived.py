"""Any function of the fitted distribution, with its uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.core import domains
from jaxhaz.core.distribution import Distribution
from jaxhaz.core.evaluation import tracing_with
from jaxhaz.errors import JaxhazError, require_choice, require_level, warn
from jaxhaz.estimation.baseline import propagated
from jaxhaz.estimation.record import Record
from jaxhaz.inference.intervals import wald_limits
from jaxhaz.inference.percentiles import percentile, two_sided
from jaxhaz.inference.tables import Table, Tabular
from jaxhaz.numerics.batching import in_lanes
from jaxhaz.numerics.kernels import Array, kernel

SCALES = {"identity": domains.real, "log": domains.positive, "logit": domains.unit}
CURVES = ("survival", "cdf", "cumulative_hazard", "hazard", "pdf")
# Draws for the critical value of a simultaneous band, which they fix to about 0.01.
_BAND_DRAWS = 20_000
# Enough panels for any smooth hazard. One with many waves gives NaN, and is then evaluated eagerly.
_LANES, _PANELS = 32, 96


@dataclass(frozen=True, repr=False)
class Derived(Tabular):
    """A derived quantity. `estimate`, `se`, `lower` and `upper` have the shape that the function returned."""

    estimate: Any
    se: Any
    lower: Any
    upper: Any
    level: float
    method: str

    def _table(self) -> Table:
        rows = list(
            zip(
                range(np.size(self.estimate)),
                *map(np.ravel, (self.estimate, self.se, self.lower, self.upper)),
                strict=True,
            )
        )
        return Table(
            f"Derived quantity, {self.level:.4g} {self.method} interval",
            ("entry", "estimate", "se", "lower", "upper"),
            rows,
        )


@dataclass(frozen=True, repr=False)
class Band(Tabular):
    """A curve with its confidence band: arrays `t`, `estimate`, `lower` and `upper`."""

    curve: str
    t: np.ndarray
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    simultaneous: bool

    def _table(self) -> Table:
        title = f"{self.curve}, {self.level:.4g} {'simultaneous' if self.simultaneous else 'pointwise'} band"
        return Table(
            title,
            ("t", "estimate", "lower", "upper"),
            list(zip(self.t, self.estimate, self.lower, self.upper, strict=True)),
        )


@kernel(0, 1)
def _mapped(function: Callable, differentiate: bool, lives: Distribution, tangents: Distribution, args: tuple) -> Array:
    """function(life, *args) for each lane of `lives`, or its derivative along each lane's tangents."""

    def flat(life: Distribution) -> Array:
        with tracing_with(_PANELS):
            return jnp.ravel(jnp.asarray(function(life, *args), float))

    def slopes(life: Distribution, directions: Distribution) -> Array:
        return jax.vmap(lambda direction: jax.jvp(flat, (life,), (direction,))[1], out_axes=1)(directions)

    return jax.vmap(slopes)(lives, tangents) if differentiate else jax.vmap(flat)(lives)


class Quantity:
    """A user's function as a function of the likelihood's parameters: under vmap if JAX can trace it, else one by one."""

    def __init__(self, record: Record, function: Callable[..., Any], at: Any, *args: Any) -> None:
        self.record, self.function, self.args, self.x = record, function, args, record.row_at(at)
        self.traceable = True
        try:
            self.shape = self._eager(record.theta).shape
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next and error.__traceback__.tb_next.tb_next:
                raise
            raise JaxhazError(
                "`derive` needs a function from a distribution to numbers, as in lambda d: d.burn_in(100).time."
            ) from error

    def _eager(self, theta: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self.function(self.record.distribution(theta, self.x), *self.args), float)

    def _traced(self, thetas: np.ndarray, differentiate: bool) -> np.ndarray:
        """The values or Jacobians; NaN throughout if the function cannot be traced."""
        record = self.record
        model = record.distribution(record.theta, self.x).model

        def lanes(points: np.ndarray) -> Array:
            params, tangents = record.row_params(points, self.x)
            return _mapped(
                self.function, differentiate, Distribution(model, params), Distribution(model, tangents), self.args
            )

        if self.traceable:
            try:
                return in_lanes(lanes, 1 if len(thetas) == 1 else _LANES, thetas)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, AttributeError):
                self.traceable = False
        return np.full((len(thetas), int(np.prod(self.shape)), *thetas.shape[1:] * differentiate), np.nan)

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Shape (points, entries)."""
        result = self._traced(thetas, False) if len(thetas) > 1 else np.full((1, int(np.prod(self.shape))), np.nan)
        for i in np.flatnonzero(np.isnan(result).any(axis=1)):  # An eager call refines its quadrature, or says why not.
            result[i] = self._eager(thetas[i]).ravel()
        return result

    def jacobians(self, thetas: np.ndarray) -> np.ndarray:
        """Shape (points, entries, p): by autodiff, or by central differences where that gives no number."""
        problem = self.record.problem
        result = np.where(problem.free, self._traced(thetas, True), 0.0)
        for i in np.flatnonzero(np.isnan(result).any(axis=(1, 2))):
            slopes = problem.slopes(thetas[i])
            for j in np.flatnonzero(np.isnan(result[i]).any(axis=0)):
                step = 1e-5 * slopes[j] * (np.arange(len(slopes)) == j)
                with np.errstate(invalid="ignore"):
                    difference = (self._eager(thetas[i] + step) - self._eager(thetas[i] - step)).ravel() / (2 * step[j])
                result[i, :, j] = np.where(np.isnan(result[i, :, j]), difference, result[i, :, j])
        return result

    def errors(self, thetas: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """The delta method's standard errors, shape (points, entries)."""
        return np.sqrt(np.abs(np.diagonal(propagated(self.jacobians(thetas), covariances), axis1=1, axis2=2)))

    def result(self, centre: np.ndarray, error: np.ndarray, limits: np.ndarray, level: float, method: str) -> Derived:
        parts = [float(part[0]) if self.shape == () else part.reshape(self.shape) for part in (centre, error, *limits)]
        return Derived(parts[0], parts[1], parts[2], parts[3], level, method)


def _explain_nan(record: Record) -> None:
    reason = (
        f"the fit is {record.status}, and some parameters have no error"
        if np.isnan(record.covariance).any()
        else "the quantity is infinite or not smooth at the estimate"
    )
    warn(f"The delta method gives NaN here, because {reason}. Use the bootstrap's `derive` or `band`.")


def delta(record: Record, function: Callable[[Distribution], Any], level: float, scale: str, at: Any) -> Derived:
    """The delta-method interval, symmetric on the given scale."""
    require_level(level)
    require_choice("scale", scale, SCALES)
    quantity, domain = Quantity(record, function, at), SCALES[scale]
    centre = quantity.values(record.theta[None])[0]
    if np.any((centre < domain.low) | (centre > domain.high)):
        raise JaxhazError(
            f'scale="{scale}" is for quantities in ({domain.low:g}, {domain.high:g}), and this one is not.'
        )
    error = np.where(np.isfinite(centre), quantity.errors(record.theta[None], record.covariance[None])[0], np.nan)
    if np.isnan(error).any():
        _explain_nan(record)
    return quantity.result(centre, error, wald_limits(domain, centre, error, level), level, "delta")


def _hazard(life: Distribution, t: Array) -> Array:
    return life.hazard(t)


def _cumulative(life: Distribution, t: Array) -> Array:
    return life.cumulative_hazard(t)


def _density(life: Distribution, t: Array) -> Array:
    return life.pdf(t)


def band(
    record: Record, t: Any, curve: str, level: float, simultaneous: bool, at: Any, replicates: np.ndarray | None = None
) -> Band:
    """A band formed on log h, log f or log H, by the delta method or from replicates of the parameters.

    A simultaneous band widens the pointwise one until the whole curve, at these times, lies inside with the stated chance.
    """
    require_level(level)
    require_choice("curve", curve, CURVES)
    t = np.atleast_1d(np.asarray(t, float)).ravel()
    quantity = Quantity(record, {"hazard": _hazard, "pdf": _density}.get(curve, _cumulative), at, t)
    centre = quantity.values(record.theta[None])[0]
    moving = (centre > 0) & (centre < np.inf)
    with np.errstate(all="ignore"):
        if replicates is not None:
            values = quantity.values(replicates)
            chance = level
            if simultaneous:
                ranks = np.argsort(np.argsort(values[:, np.ptp(values, axis=0) > 0], axis=0), axis=0) / max(
                    len(values) - 1, 1
                )
                chance = np.quantile(np.max(np.abs(2 * ranks - 1), axis=1, initial=level), level)
            limits = percentile(values, chance)
        else:
            slopes = np.where(moving[:, None], quantity.jacobians(record.theta[None])[0] / centre[:, None], 0.0)
            covariance = propagated(slopes, record.covariance)
            error, critical = np.sqrt(np.abs(np.diagonal(covariance))), two_sided(level)
            error = error if record.usable else error * np.nan
            if np.isnan(error).any():
                _explain_nan(record)
            elif simultaneous and error.any():
                sizes, directions = np.linalg.eigh((covariance / np.outer(error, error))[np.ix_(error > 0, error > 0)])
                factor = (directions * np.sqrt(np.abs(sizes)))[:, -len(record.theta) :]
                draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, factor.shape[1])) @ factor.T
                critical = max(critical, np.quantile(np.abs(draws).max(axis=1), level))
            limits = centre * np.exp(np.outer([-1, 1], critical * error))
    curves = np.vstack([limits[0], centre, limits[1]])
    low, middle, high = (
        np.exp(-curves[::-1]) if curve == "survival" else -np.expm1(-curves) if curve == "cdf" else curves
    )
    return Band(curve, t, middle, low, high, level, simultaneous)
