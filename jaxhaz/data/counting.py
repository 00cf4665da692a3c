"""Estimates that assume no model and rise from 0: each cause's incidence, and the failures of a repairable system."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxhaz.data.groups import Groups, for_groups
from jaxhaz.data.intake import as_lifetimes
from jaxhaz.data.lifetimes import Lifetimes, is_recurrent, replaced
from jaxhaz.data.nonparametric import at_failures, caution_on_empty_risk_set, risk_table, variance_of_rises
from jaxhaz.data.state_shares import state_shares
from jaxhaz.data.units import levels_by
from jaxhaz.data.weights import covariance_by_unit, is_sampled
from jaxhaz.display.axes import draw_steps, finish, text
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.errors import DataError, require_level


@dataclass(frozen=True, eq=False, repr=False)
class RisingEstimate(Tabular):
    """A step function to call with times. The arrays `estimate`, `se`, `lower` and `upper` hold from each of `time` onwards."""

    method: str
    time: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    _data: Lifetimes = field(compare=False)

    @property
    def _first(self) -> float:
        return self.estimate[0] if self._data._states else 0.0

    def __call__(self, t: Any) -> np.ndarray:
        return np.append(self._first, self.estimate)[np.searchsorted(self.time, t, side="right")]

    def _table(self) -> Table:
        columns = ("time", "estimate", "se", "lower", "upper")
        return Table(
            f"{self.method} estimate", columns, np.transpose([getattr(self, name) for name in columns]).tolist()
        )

    def _brief(self) -> Table:
        return self._table().shortened()

    def plot(self, ax: Any = None) -> Any:
        """The curve with its band and numbers at risk."""
        return Groups({self.method: self}, "").plot(ax)

    def _draw(self, ax: Any, colour: str, label: str) -> None:
        data, curves = self._data, (self.estimate, self.lower, self.upper)
        draw_steps(ax, self._first, self.time, curves, data.lower.max(), colour, label)
        name = "mean failures a system" if is_recurrent(data) else "cumulative incidence"
        finish(ax, text(data.time_name), "share in the state" if data._states else name)


def _rising(
    data: Lifetimes, method: str, time: np.ndarray, value: np.ndarray, variance: np.ndarray, level: float
) -> RisingEstimate:
    """An estimate with pointwise limits at that level, from its values and variances at the times.

    Limits are formed on the log of a mean count, or on the log of -log(1 - p) for an incidence or a share p.
    """
    require_level(level)
    error, count = np.sqrt(np.maximum(variance, 0.0)), is_recurrent(data) and not data._states
    with np.errstate(all="ignore"):
        size = value if count else -np.log1p(-value)
        factor = np.exp(NormalDist().inv_cdf((1 + level) / 2) * error / size / (1 if count else 1 - value))
        low, high = (each if count else -np.expm1(-each) for each in (size / factor, size * factor))
    if data._states:
        low, high = (np.where(np.isnan(each), value, each) for each in (low, high))
    return RisingEstimate(method, time, value, error, low, high, data)


def aalen_johansen(data: Any, *, level: float = 0.95, by: Any = None) -> Any:
    """A mapping from each `cause` of the data to its cumulative incidence, or from each state to its share. With `by`, a dict of those by group.

    Examples
    --------
    >>> aalen_johansen(Lifetimes([1, 2, 3, 4], cause=["a", "b", "", "a"]))["a"].estimate
    array([0.25, 0.75])
    """
    data = as_lifetimes(data)
    if data.cause is None:
        raise DataError("This estimate needs the cause of each failure. Give the data `cause=` (--cause).")
    if by is not None:
        return {group: aalen_johansen(data.take(rows), level=level) for group, rows in levels_by(data, by).items()}
    if data._states:
        states, time, *curves = state_shares(data, with_variance=True)
        shares = zip(states, *(each.T for each in curves), strict=True)
        return Groups(
            {state: _rising(data, "Aalen–Johansen", time, share, variance, level) for state, share, variance in shares},
            "state",
            False,
        )
    time, failing, at_risk = risk_table(data)
    caution_on_empty_risk_set(data, time[failing >= at_risk * (1 - 1e-12)])
    before, found = np.append(1.0, np.cumprod(1 - failing / at_risk)[:-1]), {}
    greenwood = failing / (at_risk * np.where(at_risk > failing, at_risk - failing, np.inf))
    for label in np.unique(data.cause[data.event & (data.weights() > 0)]).tolist():
        own = risk_table(replaced(data, upper=np.where(data.cause == label, data.upper, np.inf)), time=time)[1]
        total, cross = np.cumsum(before * own / at_risk), before * own / at_risk**2
        # The delta method's sum of (F(t) - F(s))^2 terms over s, multiplied out so that it needs one pass.
        variance = total**2 * np.cumsum(greenwood) - 2 * total * np.cumsum(total * greenwood + cross)
        variance += np.cumsum(total**2 * greenwood + 2 * total * cross + before * cross * (at_risk - own) / at_risk)
        if is_sampled(data):
            # A unit's influence on the incidence F(t) is its influence on one sum less F(t) times that on another.
            left = np.where(at_risk > failing * (1 + 1e-12), at_risk - failing, np.inf)
            direct, through = (
                at_failures(data, time, before / at_risk) * (data.cause == label),
                (total / left, 1 / left),
            )
            jumps = np.column_stack([direct + at_failures(data, time, through[0]), at_failures(data, time, through[1])])
            drifts = np.column_stack([cross + through[0] * failing / at_risk, through[1] * failing / at_risk])
            both = covariance_by_unit(data, time, jumps, drifts)
            variance = both[:, 0, 0] - 2 * total * both[:, 0, 1] + total**2 * both[:, 1, 1]
        found[label] = _rising(data, "Aalen–Johansen", time[own > 0], total[own > 0], variance[own > 0], level)
    if not found:
        raise DataError("There are no failures, so there is no incidence to estimate.")
    return Groups(found, "cause", False)


def mean_cumulative(data: Any, *, level: float = 0.95, by: Any = None) -> Any:
    """Nelson's estimate of the mean number of failures of a repairable system by each age. `by` is as in `kaplan_meier`.

    Its errors rest on the spread between systems, and so assume nothing about the repairs.

    Examples
    --------
    >>> mean_cumulative(Lifetimes.recurrent([1, 1, 1, 2], [3, 7, 10, 5], [1, 1, 0, 0])).estimate
    array([0.5, 1.5])
    """
    data = as_lifetimes(data)
    if not is_recurrent(data) or data._states:
        raise DataError("This estimate needs recurrent data, from jh.Lifetimes.recurrent.")
    if by is not None:
        return for_groups(lambda own: mean_cumulative(own, level=level), data, by)
    time, failing, at_risk = risk_table(data, "")
    at_risk = np.where(at_risk > 0, at_risk, data.n)  # Failures at age 0.
    rises = failing / at_risk
    return _rising(data, "Nelson", time, np.cumsum(rises), variance_of_rises(data, time, rises, 1 / at_risk), level)
