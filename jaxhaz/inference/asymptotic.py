"""The sources of uncertainty that a fit has by itself: the delta method, the profile likelihood, and the default."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxhaz.choices import LIMITS
from jaxhaz.domains import positive
from jaxhaz.errors import require_choice
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.traits import of_formula
from jaxhaz.inference import intervals, profiles
from jaxhaz.inference.automatic import Automatic
from jaxhaz.inference.delta_method import by_delta, explain_nan
from jaxhaz.inference.derived import Derived
from jaxhaz.inference.likelihood_ratios import by_profile, ratio_limits
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.quantities import Quantity
from jaxhaz.inference.sides import on_side
from jaxhaz.inference.uncertainty import CurveLimits, ParameterLimits, Uncertainty
from jaxhaz.inference.wald_bands import critical_value, wald_band
from jaxhaz.simulation.replicating import require_maximum


@dataclass(frozen=True)
class DeltaMethod:
    """The `Uncertainty` of the estimates' normal approximation, under one of its two names.

    With no failure, its limits are one-sided bounds.
    """

    record: Record
    name: str = "wald"

    def parameter_limits(self, level: float) -> ParameterLimits:
        record = self.record
        if not record.data.events:
            return ParameterLimits.by(
                "one-sided", record, intervals.one_sided(of_formula(record, "A bound with no failure"), level)
            )
        return ParameterLimits.by("wald", record, intervals.wald(record, level))

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> Derived:
        return by_delta(quantity, level, scale, self.name)

    def curve_limits(
        self, curves: Sequence[Quantity], t: np.ndarray, level: float, simultaneous: bool
    ) -> list[CurveLimits]:
        found = [self._band(curve, level, simultaneous) for curve in curves]
        if np.isnan([each[:3] for each in found]).any():
            explain_nan(self.record)
        return found

    def _band(self, curve: Quantity, level: float, simultaneous: bool) -> CurveLimits:
        """One curve's band, or with no failure its bound."""
        if not self.record.data.events:
            lower, upper = curve.bounds(level)
            return CurveLimits(lower, curve.centre, upper, "one-sided")
        return wald_band(curve, level, simultaneous, self.name)


@dataclass(frozen=True)
class ProfileLikelihood:
    """The `Uncertainty` of the likelihood ratio: limits are the extremes over the parameters that it does not reject."""

    record: Record

    def parameter_limits(self, level: float) -> ParameterLimits:
        require_maximum(self.record, "A profile interval")
        return ParameterLimits.by("profile", self.record, profiles.intervals(self.record, level))

    def quantity_interval(self, quantity: Quantity, level: float, scale: str) -> Derived:
        return by_profile(quantity, level, scale)

    def curve_limits(
        self, curves: Sequence[Quantity], t: np.ndarray, level: float, simultaneous: bool
    ) -> list[CurveLimits]:
        found = []
        for curve in curves:
            critical = critical_value(curve, level) if simultaneous else two_sided(level)
            lower, upper = ratio_limits(curve, critical, positive)
            found.append(CurveLimits(lower, curve.centre, upper, "profile"))
        return found


def uncertainty_of(record: Record, method: str = "auto", side: str = "both") -> Uncertainty[Derived]:
    """A fit's source of uncertainty by name. A fit with no failure has no maximum to profile, so it has only its bounds."""
    require_choice("method", method, (*LIMITS, "delta"))
    if not record.data.events:
        return on_side(DeltaMethod(record), side, are_bounds=True)
    if method in ("auto", "rstar"):
        return on_side(Automatic(record, insists=method == "rstar"), side)
    return on_side(ProfileLikelihood(record) if method == "profile" else DeltaMethod(record, method), side)
