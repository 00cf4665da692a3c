"""The delta method's errors and intervals for a function of the fitted distribution."""

from __future__ import annotations

import numpy as np

from jaxhaz import domains
from jaxhaz.errors import JaxhazError, require_level, warn
from jaxhaz.estimation.record import Record
from jaxhaz.inference.derived import Derived
from jaxhaz.inference.intervals import wald_limits
from jaxhaz.inference.percentiles import two_sided
from jaxhaz.inference.quantities import Quantity, standard_errors

SCALES = {"identity": domains.real, "log": domains.positive, "logit": domains.unit}
OUT_OF_RANGE = "holds values that the quantity cannot take"


def explain_nan(record: Record) -> None:
    """Warn that the delta method has no answer."""
    reason = (
        f"the fit is {record.status}, and some parameters have no error"
        if np.isnan(record.covariance).any()
        else "the quantity is infinite or not smooth at the estimate"
    )
    warn(f"The delta method gives NaN here, because {reason}. Use the bootstrap's `derive` or `band`.")


def _advise_on_scale(
    quantity: Quantity, jacobian: np.ndarray, error: np.ndarray, limits: np.ndarray, level: float
) -> None:
    """Warn if an interval passes 0, or 1, though the quantity does not even where the parameters are twice as far out."""
    record, centre = quantity.record, quantity.centre
    below, above = (centre > 0) & (limits[0] < 0), (centre > 0) & (centre < 1) & (limits[1] > 1)
    for i in np.flatnonzero(below | above)[:4]:
        with np.errstate(all="ignore"):
            step = np.nan_to_num(np.nan_to_num(record.covariance) @ jacobian[i] / record.problem.spans(record.theta))
            steps = np.clip(np.outer([-2, 2], two_sided(level) * step / error[i]), -30, 30)
            try:
                low, high = quantity.values(record.problem.moved(record.theta, steps))[:, i]
            except JaxhazError:
                low, high = 0.0, centre[i]
        chance = centre[i] < 1 and 0 <= min(low, high) <= max(low, high) <= 1
        if (below[i] and min(low, high) >= 0) or (above[i] and chance):
            advice = 'scale="logit" if it is a probability, or scale="log" if it is a life' if chance else 'scale="log"'
            warn(f"The interval ({limits[0, i]:.4g}, {limits[1, i]:.4g}) {OUT_OF_RANGE}. Use {advice}.")
            return


def domain_of_scale(scale: str, values: np.ndarray) -> domains.Domain:
    """The domain on whose link an interval is symmetric. Values that lie outside it are refused."""
    domain = SCALES[scale]
    if np.any((values < domain.low) | (values > domain.high)):
        raise JaxhazError(
            f'scale="{scale}" is for quantities in ({domain.low:g}, {domain.high:g}), and this one is not.'
        )
    return domain


def delta_method(quantity: Quantity, level: float, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """A smooth quantity's standard errors, and the limits (2, entries) that are symmetric on the given scale."""
    record, centre, domain = quantity.record, quantity.centre, domain_of_scale(scale, quantity.centre)
    error = standard_errors(quantity.jacobian * domains.magnitudes(record.theta), record.covariance)
    error = np.where(np.isfinite(centre), error, np.nan)
    return error, wald_limits(domain, centre, error, level)


def by_delta(quantity: Quantity, level: float, scale: str, name: str = "delta") -> Derived:
    """The delta-method interval, symmetric on the given scale, under the method's `name`."""
    require_level(level)
    if quantity.smooth is not quantity:
        return quantity.from_smooth(by_delta(quantity.smooth, level, scale, name))
    record, centre = quantity.record, quantity.centre
    if not record.data.events:
        return quantity.result(centre, centre * np.nan, quantity.bounds(level), level, "one-sided")
    error, limits = delta_method(quantity, level, scale)
    if np.isnan(error).any():
        explain_nan(record)
    elif scale == "identity" and quantity.combine is None:
        _advise_on_scale(quantity, quantity.jacobian * domains.magnitudes(record.theta), error, limits, level)
    return quantity.result(centre, error, limits, level, name)
