"""An estimate for each of several groups, side by side."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.units import last_rows, levels_by, ranks, tidied
from jaxhaz.display.axes import colour, counts_below, one, text
from jaxhaz.display.tables import Table, Tabular


def number_at_risk(data: Lifetimes, t: Any) -> np.ndarray:
    """The units known to be running just before each time, or at 0."""
    t, entry = np.asarray(t, float), np.zeros(len(data)) if data.entry is None else data.entry
    return np.reshape([data.weights() @ (((entry < x) | (entry == 0)) & (data.lower >= x)) for x in t.ravel()], t.shape)


def suspension_times(data: Lifetimes) -> np.ndarray:
    """The distinct times at which a unit was last seen working."""
    data = tidied(data)[0]
    return np.unique(data.lower[last_rows(ranks(data)) & ~data.event])


def group_label(by: Any, level: Any) -> str:
    """A group's name in a legend."""
    level = f"{level:g}" if isinstance(level, float) else str(level)
    return text(f"{by} = {level}" if isinstance(by, str) and by else level)


@dataclass(frozen=True, eq=False, repr=False)
class Groups(Tabular, Mapping[Any, Any]):
    """From each group's label to its estimate."""

    _estimates: Mapping[Any, Any]
    _by: str
    _counted: bool = True

    def __getitem__(self, label: Any) -> Any:
        return self._estimates[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def _table(self) -> Table:
        tables = {label: estimate._table() for label, estimate in self.items()}
        first = next(iter(tables.values()))
        rows = [(label, *row) for label, table in tables.items() for row in table.rows]
        return Table(first.title, (self._by or "group", *first.columns), rows)

    def _brief(self) -> Table:
        return self._table().shortened()

    def plot(self, ax: Any = None) -> Any:
        """Each curve with its band, and the numbers at risk below."""
        ax, counts = one(ax), {}
        for k, (level, estimate) in enumerate(self.items()):
            estimate._draw(ax, colour(k), group_label(self._by, level))
            counts[group_label("", level) * (len(self) > 1)] = functools.partial(number_at_risk, estimate._data)
        ax.set_xlim(left=0)
        return counts_below(ax, counts) if self._counted else ax


def for_groups(estimate: Callable[[Lifetimes], Any], data: Lifetimes, by: Any) -> Groups:
    """The estimate from each group's rows."""
    return Groups(
        {level: estimate(data.take(rows)) for level, rows in levels_by(data, by).items()},
        by if isinstance(by, str) else "",
    )
