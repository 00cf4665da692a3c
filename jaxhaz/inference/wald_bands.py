"""Wald's band for a curve, and how far any band must reach to hold the whole curve at once."""

from __future__ import annotations

import numpy as np

from jaxhaz.domains import magnitudes
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.quantities import Quantity
from jaxhaz.inference.uncertainty import CurveLimits
from jaxhaz.regression.baseline import propagated

# Draws for the critical value of a simultaneous band, which they fix to about 0.01.
_BAND_DRAWS = 20_000


def _log_errors_and_critical_value(curve: Quantity, level: float, simultaneous: bool) -> tuple[np.ndarray, float]:
    """The standard errors of a curve's log, and how many of them its band reaches to either side.

    For a simultaneous band that is a quantile of the greatest standardized error over the times (the sup-t band).
    """
    record, centre = curve.record, curve.centre
    moving = (centre > 0) & (centre < np.inf)
    # Where the curve is 0 only because a parameter is at its edge, that slope is kept, so that the error is NaN.
    is_silent = (centre == 0)[:, None] & np.isnan(np.diagonal(record.covariance))
    slopes = np.where(moving[:, None], curve.jacobian / centre[:, None], np.where(is_silent, curve.jacobian, 0.0))
    covariance = propagated(slopes * magnitudes(record.theta), record.covariance)
    error, critical = np.sqrt(np.abs(np.diagonal(covariance))) * (1.0 if record.usable else np.nan), two_sided(level)
    if simultaneous and error.any() and not np.isnan(error).any():
        sizes, directions = np.linalg.eigh((covariance / np.outer(error, error))[np.ix_(error > 0, error > 0)])
        # Each direction is given a sign of its own, so that rounding cannot change the draws.
        factor = (directions * np.sqrt(np.abs(sizes)) * np.where(directions[0] < 0, -1, 1))[:, -len(record.theta) :]
        draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, factor.shape[1])) @ factor.T
        critical = max(critical, np.quantile(np.abs(draws).max(axis=1), level))
    return error, critical


def critical_value(curve: Quantity, level: float) -> float:
    """The delta method's critical value for a whole curve, or Scheffé's where the delta method has no errors."""
    from scipy.special import chdtri

    error, critical = _log_errors_and_critical_value(curve, level, simultaneous=True)
    return chdtri(curve.record.df, 1 - level) ** 0.5 if np.isnan(error).any() else critical


def wald_band(curve: Quantity, level: float, simultaneous: bool, name: str = "wald") -> CurveLimits:
    """A curve's band that is symmetric in its log, under the method's `name`."""
    error, critical = _log_errors_and_critical_value(curve, level, simultaneous)
    reach = critical * error
    return CurveLimits(curve.centre * np.exp(-reach), curve.centre, curve.centre * np.exp(reach), name)
