"""The Brier score under censoring and late entry."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics.weighted import quantiles
from jaxhaz.errors import DataError


@dataclass(frozen=True)
class Outcomes:
    """When each unit entered and left, whether it failed, and its weight.

    `period` is that of the lives' `Recording`. Unless it is 0, each end is the end of a period.
    """

    entry: np.ndarray
    end: np.ndarray
    failed: np.ndarray
    weight: np.ndarray
    period: float

    @functools.cached_property
    def _cohorts(self) -> list[np.ndarray]:
        """The rows of units that entered at about the same age, since how long a unit is followed may depend on that.

        Their number grows as the cube root of the effective number of units, so both they and their spans of ages improve.
        """
        distinct = np.unique(self.entry, return_inverse=True)[1]
        count = round(float(np.cbrt(distinct.max() + 1)) / 2)
        cuts = quantiles(self.entry, self.weight, np.arange(1, count) / max(count, 1))
        cohort = np.searchsorted(cuts, self.entry)
        return [np.flatnonzero(cohort == k) for k in np.unique(cohort)]

    def _weights(self, rows: np.ndarray, time: float) -> np.ndarray:
        """Each unit's weight over its chance of not being suspended before its outcome is known; 0 if it was suspended.

        That chance is Kaplan and Meier's, from the unit's entry. All are 0 if the last units at risk were suspended.
        """
        entry, end, failed, weight = (each[rows] for each in (self.entry, self.end, self.failed, self.weight))
        # A unit that is suspended just at the time is known to have outlived it only if no later one could show that.
        lost = ~failed & ((end < time) | ((end + self.period == time) & (time < end.max())))
        stops, place = np.unique(end[lost], return_inverse=True)

        def from_then(ages: np.ndarray, side: str) -> np.ndarray:
            return np.cumsum(np.bincount(np.searchsorted(stops, ages, side), weight, len(stops) + 1)[::-1])[::-1][1:]  # type: ignore[call-overload]

        # At a tie the failures come first, and the entries last.
        leaving = np.bincount(place, weight[lost], len(stops))
        staying = from_then(end, "left") - from_then(entry, "right") * (entry.max() > 0)
        staying = np.where(
            entry.max() > 0, staying + np.bincount(place, (weight * (entry == end))[lost], len(stops)), staying
        )
        if len(stops) and staying[-1] <= 1e-12 * weight.sum() and not np.any(entry >= stops[-1]):
            return np.zeros(len(rows))
        log_kept = np.append(
            0.0, np.cumsum(-np.log1p(leaving / np.where(staying > 1e-12 * weight.sum(), staying, np.inf)))
        )
        until = np.where(failed & (end <= time), np.searchsorted(stops, end, "left"), len(stops))
        since = np.minimum(np.searchsorted(stops, entry, "right") * (entry > 0), until)
        return np.where(lost, 0.0, weight * np.exp(log_kept[since] - log_kept[until]))

    def squared_error(self, time: float, chance: np.ndarray) -> float:
        """The mean squared error of each unit's chance of failing by that time, among those that have entered before it."""
        weight = np.zeros(len(chance))
        for cohort in self._cohorts:
            if len(rows := cohort[(self.entry[cohort] < time) | (self.entry[cohort] == 0)]):
                weight[rows] = self._weights(rows, time)
        if not weight.any():
            raise DataError(
                f"No unit is followed at {time - self.period:g}, so nothing shows who survives it. The first enters at "
                f"{self.entry.min():g}, and the last leaves at {self.end.max() - self.period:g}."
            )
        return float(np.average(((self.failed & (self.end <= time)) - chance) ** 2, weights=weight))
