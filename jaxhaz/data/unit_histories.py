"""The rows of one `id` as a history: which row comes before which, and whether they can all be one unit's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhaz.data.column_checks import refuse

_ADVICE = (
    "For separate lifetimes that belong together, leave out `id` and fit with cluster= or frailty=. For one unit's "
    "moves between states, use jh.Lifetimes.transitions. For a system that is repaired, set recurrent=True (--recurrent)."
)


class UnitHistories(NamedTuple):
    """The columns that say how rows make up units. They are those of a `Lifetimes` that has an `id`."""

    id: np.ndarray
    entry: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    is_recurrent: bool

    def order(self) -> tuple[np.ndarray, np.ndarray]:
        """The order that puts each unit's rows together, earliest first, and the number of each one's unit in that order."""
        id, entry, lower = self.id, self.entry, self.lower
        same = id[1:] == id[:-1]
        if np.all(np.where(same, lower[1:] > lower[:-1], id[1:] > id[:-1])) and (
            entry is None or np.all(entry[1:] >= entry[:-1], where=same)
        ):  # They are in order already, which saves sorting.
            return np.arange(len(id)), np.append(0, np.cumsum(~same))[: len(id)]
        codes = np.unique(id, return_inverse=True)[1]
        # Of rows that tie, the last is a failure, or for a repairable system the end of its observation.
        ends_unit = (self.upper < np.inf) ^ self.is_recurrent
        order = np.lexsort([ends_unit, lower, *([] if entry is None else [entry]), codes])
        return order, codes[order]

    def previous_rows(self) -> np.ndarray:
        """For each row, the number of its unit's row before it, or -1 if it is the first."""
        order, codes = self.order()
        previous = np.full(len(order), -1)
        previous[order[1:]] = np.where(codes[1:] == codes[:-1], order[:-1], -1)
        return previous

    def implied_entries(self) -> np.ndarray:
        """Each row's entry, if it begins where its system's last one ended. A row after the end of observation is refused."""
        previous = self.previous_rows()
        entry = np.where(previous >= 0, self.lower[previous], 0.0)
        refuse(
            (previous >= 0) & (self.upper[previous] == np.inf),
            lambda i: (
                f"system {self.id[i]} goes on after its observation ended at {entry[i]:g}. For a gap or a change of covariates, give each row its `entry`."
            ),
        )
        return entry

    def require_consistent(self, weight: np.ndarray, limit: np.ndarray | None) -> None:
        """Refuse a unit whose rows overlap, go on after its failure, differ in `weight`, or are right-truncated."""
        id, lower, previous = self.id, self.lower, self.previous_rows()
        is_later, entry = previous >= 0, np.zeros(len(id)) if self.entry is None else self.entry
        refuse(
            is_later & (entry < lower[previous]),
            lambda i: (
                f"unit {id[i]} enters at {entry[i]:g}, but another of its rows lasts until {lower[previous[i]]:g}. "
                f"Give each row's start as `entry`. {_ADVICE}"
            ),
        )
        if not self.is_recurrent:
            refuse(
                is_later & (self.upper[previous] < np.inf),
                lambda i: f"unit {id[i]} goes on after its failure. {_ADVICE}",
            )
        refuse(
            is_later & (weight != weight[previous]),
            lambda i: f"unit {id[i]} has the weight {weight[i]:g}, but {weight[previous[i]]:g} in another row.",
        )
        if limit is not None:
            refuse(
                is_later & np.isfinite(np.minimum(limit, limit[previous])),
                lambda i: f"unit {id[i]} has several rows, and right truncation (`limit`) is for units of one row.",
            )
