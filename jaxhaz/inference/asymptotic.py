"""The sources of uncertainty that a fit has by itself: the delta method and the profile likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxhaz.domains import magnitudes, positive
from jaxhaz.errors import require_choice
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.traits import of_formula
from jaxhaz.inference import intervals, profiles
from jaxhaz.inference.derived import Derived, Quantity, by_delta, explain_nan
from jaxhaz.inference.likelihood_ratios import by_profile, ratio_limits
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.uncertainty import CurveLimits, Uncertainty
from jaxhaz.regression.baseline import propagated
from jaxhaz.simulation.replicating import require_maximum

# Draws for the critical value of a simultaneous band, which they fix to about 0.01.
_BAND_DRAWS = 20_000


@dataclass(frozen=True)
class DeltaMethod:
    """The `Uncertainty` of the estimates' normal approximation. With no failure, its limits are one-sided bounds."""

    record: Record

    def parameter_limits(self, level: float) -> dict[str, tuple[float, float]]:
        if not self.record.data.events:
            return intervals.one_sided(of_formula(self.record, "A bound with no failure"), level)
        return self.record.shown(intervals.wald(self.record, level))

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> Derived:
        return by_delta(quantity, level, scale)

    def curve_limits(self, curves: Sequence[Quantity], level: float, simultaneous: bool) -> list[CurveLimits]:
        found = [self._band(curve, level, simultaneous) for curve in curves]
        if np.isnan(found).any():
            explain_nan(self.record)
        return found

    def _band(self, curve: Quantity, level: float, simultaneous: bool) -> CurveLimits:
        """One curve's band, which is symmetric in its log."""
        if not self.record.data.events:
            lower, upper = curve.bounds(level)
            return CurveLimits(lower, curve.centre, upper)
        error, critical = _log_errors_and_critical_value(curve, level, simultaneous)
        reach = critical * error
        return CurveLimits(curve.centre * np.exp(-reach), curve.centre, curve.centre * np.exp(reach))


@dataclass(frozen=True)
class ProfileLikelihood:
    """The `Uncertainty` of the likelihood ratio: limits are the extremes over the parameters that it does not reject."""

    record: Record

    def parameter_limits(self, level: float) -> dict[str, tuple[float, float]]:
        require_maximum(self.record, "A profile interval")
        return self.record.shown(profiles.intervals(self.record, level))

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> Derived:
        return by_profile(quantity, level, scale)

    def curve_limits(self, curves: Sequence[Quantity], level: float, simultaneous: bool) -> list[CurveLimits]:
        found = []
        for curve in curves:
            critical = self._simultaneous_critical_value(curve, level) if simultaneous else two_sided(level)
            lower, upper = ratio_limits(curve, critical, positive)
            found.append(CurveLimits(lower, curve.centre, upper))
        return found

    def _simultaneous_critical_value(self, curve: Quantity, level: float) -> float:
        """The delta method's critical value for a whole curve, or Scheffé's where the delta method has no errors."""
        from scipy.special import chdtri

        error, critical = _log_errors_and_critical_value(curve, level, simultaneous=True)
        return chdtri(self.record.df, 1 - level) ** 0.5 if np.isnan(error).any() else critical


def uncertainty_of(record: Record, method: str) -> Uncertainty[Derived]:
    """A fit's source of uncertainty by name. A fit with no failure has no maximum to profile, so it has only its bounds."""
    require_choice("method", method, ("delta", "wald", "profile"))
    return ProfileLikelihood(record) if method == "profile" and record.data.events else DeltaMethod(record)


def _log_errors_and_critical_value(curve: Quantity, level: float, simultaneous: bool) -> tuple[np.ndarray, float]:
    """The standard errors of a curve's log, and how many of them its band reaches to either side.

    For a simultaneous band that is a quantile of the greatest standardized error over the times (the sup-t band).
    """
    record, centre = curve.record, curve.centre
    moving = (centre > 0) & (centre < np.inf)
    slopes = np.where(moving[:, None], curve.jacobians(record.theta[None])[0] / centre[:, None], 0.0)
    covariance = propagated(slopes * magnitudes(record.theta), record.covariance)
    error, critical = np.sqrt(np.abs(np.diagonal(covariance))) * (1.0 if record.usable else np.nan), two_sided(level)
    if simultaneous and error.any() and not np.isnan(error).any():
        sizes, directions = np.linalg.eigh((covariance / np.outer(error, error))[np.ix_(error > 0, error > 0)])
        # Each direction is given a sign of its own, so that rounding cannot change the draws.
        factor = (directions * np.sqrt(np.abs(sizes)) * np.where(directions[0] < 0, -1, 1))[:, -len(record.theta) :]
        draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, factor.shape[1])) @ factor.T
        critical = max(critical, np.quantile(np.abs(draws).max(axis=1), level))
    return error, critical
