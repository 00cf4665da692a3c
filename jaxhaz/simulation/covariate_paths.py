"""The covariates that a failed unit would have had, had it lived.

A simulated unit may outlive the real one. Left with its last covariates, a unit that failed at the first step of a
stress test would never see the second, and the design would depend on the outcome. So it follows a unit that had the
same covariates at that age and lived on.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.units import last_rows, ranks

# Its multiples are spread evenly between whole numbers.
GOLDEN = (1 + 5**0.5) / 2


class CovariatePaths(NamedTuple):
    """For each row of the continued units: the data row whose covariates and exit it has, and the one that it extends."""

    rows: np.ndarray
    owner: np.ndarray
    entry: np.ndarray
    # The share of the failures that had no unit to follow, though others' covariates changed after they failed.
    stranded: float


def _lenders(data: Lifetimes, alike: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows among `alike` that end in no failure, and their weights, by which each stands also for those that failed before it."""
    weight, entry, exit_, failed = data.weights()[alike], np.asarray(data.entry)[alike], data.lower[alike], data.event
    times, index = np.unique(exit_[failed[alike]], return_inverse=True)

    def begun(ages: np.ndarray) -> np.ndarray:
        order = np.argsort(ages)
        return np.append(0.0, np.cumsum(weight[order]))[np.searchsorted(ages[order], times)]

    deaths = np.bincount(index, weight[failed[alike]], len(times))
    spent = np.append(0.0, np.cumsum(deaths / np.maximum(begun(entry) - begun(exit_), deaths)))
    return alike[~failed[alike]], (weight * np.exp(spent[np.searchsorted(times, exit_)]))[~failed[alike]]


def continued(data: Lifetimes, keys: np.ndarray) -> CovariatePaths:
    """The histories of tidied units, whose rows have the covariates `keys` (rows, k)."""
    last, entry = last_rows(ranks(data)), np.asarray(data.entry)
    ends, kinds = np.flatnonzero(last), np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    lenders = {kind: _lenders(data, groups[kind]) for kind in set(kinds[data.event]) if len(groups[kind]) > 1}
    latest_change, failed = data.lower[~last].max(initial=0.0), data.event
    found: list[tuple[int, int, float]] = []
    stranded = 0.0
    for own in range(len(data)):
        path = [own]
        while failed[row := path[-1]] and (data.limit is None or data.limit[own] == np.inf):
            rows, weight = lenders.get(kinds[row], (np.empty(0, int), np.empty(0)))
            reached = np.cumsum(weight * ((entry[rows] <= data.lower[row]) & (data.lower[rows] > data.lower[row])))
            if not reached.any():
                stranded += (row == own and data.lower[own] < latest_change) * data.weights()[own]
                break
            lender = int(rows[np.argmax(reached > (len(found) + len(path)) * GOLDEN % 1 * reached[-1])])
            found += [(each, own, entry[each]) for each in path[:-1]]
            found.append((lender, own, entry[row]))
            path = list(range(lender + 1, ends[np.searchsorted(ends, lender)] + 1))
            if not path:
                break
        found += [(each, own, entry[each]) for each in path]
    index, owner, entries = map(np.array, zip(*found, strict=True))
    return CovariatePaths(index, owner, entries, stranded / data.events)
