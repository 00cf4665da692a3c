"""Simulating many like units of which few fail: the survivors are only counted, and each failure gets a row."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data.units import require_room, runs_of
from jaxhaz.errors import JaxhazError
from jaxhaz.simulation.censoring import Study
from jaxhaz.simulation.random_streams import generator

# Up to this many units, simulating each is as quick.
_FEW_UNITS = 1024
# Takes rows and a time for each, and gives the chance that a unit of that row has failed by then.
Chance = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Slots(NamedTuple):
    """For each data set and row: its weight, its stop, and the chance of failure that its lifetime is drawn within."""

    weight: Any
    stop: Any
    within: Any  # 1 for a unit that is simulated on its own, and 0 for survivors.


class _Group(NamedTuple):
    first: int  # Its rows start here: one for the survivors at each stop, then `room` for failures.
    units: int
    stops: np.ndarray
    failing: np.ndarray  # The chance of failing by each stop.
    shares: np.ndarray  # Of the units: those that fail before each stop, then those that survive to it.
    room: int


def _most(mean: float) -> int:
    """A count that one with this mean passes less than once in 1e14 times."""
    return int(mean + 8 * np.sqrt(mean) + 12)


def merged(study: Study, keys: np.ndarray) -> tuple[Study, np.ndarray]:
    """The study with rows that are observed alike and have the same keys (rows, k) counted together, and one of each."""
    columns = [np.nan_to_num(column, nan=-1.0) for column in study.by_row.values()]
    order, starts = runs_of([np.zeros(len(keys)), *columns, *keys.T])
    return study.take(order[starts], np.add.reduceat(study.weight[order], starts)), order[starts]


def _time_for_count(study: Study, chance: Chance) -> float:
    """A time by which the study's count of failures has all but surely been reached."""
    rows, time = np.arange(len(study.weight)), float(study.horizon)
    if not time:
        return np.inf
    for _ in range(200):
        expected = study.weight @ chance(rows, np.full(len(rows), time))
        if expected - 8 * np.sqrt(expected) > study.count:
            return time
        time *= 1.2 if expected > study.count / 4 else 2.0
    return np.inf


def _stops(study: Study, row: int, otherwise: float) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a row's observation may end, and their chances."""
    if study.follow_up is None or (study.stop is not None and not np.isnan(study.stop[row])):
        return np.array([otherwise if study.stop is None else study.stop[row]]), np.ones(1)
    floor = 0.0 if study.floor is None else study.floor[row]
    chances = np.diff(np.maximum(study.reached, floor), prepend=floor)
    start = np.broadcast_to(study.start, len(study.weight))[row]
    return start + study.follow_up[chances > 0], chances[chances > 0] / chances.sum()


class GroupedUnits:
    """Lays out the rows that simulate a study whose weights count units.

    Attributes
    ----------
    source : ndarray
        The study's row for each of those rows.
    """

    def __init__(self, study: Study, chance: Chance) -> None:
        """Find the counted rows in which so few units can fail that grouping the survivors would halve their rows."""
        lengths, found = study.weight.astype(int), {}
        if lengths.sum() > _FEW_UNITS and not study.is_joint:
            otherwise = np.inf if study.count is None else _time_for_count(study, chance)
            for row in np.flatnonzero(lengths > 32).tolist():
                stops, chances = _stops(study, row, otherwise)
                if 2 * len(stops) > lengths[row]:
                    continue
                seen = stops if study.limit is None else np.where(stops < study.limit[row], stops, np.inf)
                failing = np.clip(chance(np.full(len(stops), row), seen), 0.0, 1.0)
                room = _most(lengths[row] * (chances @ failing))
                if 2 * (len(stops) + room) < lengths[row]:
                    shares = np.concatenate([chances * failing, chances * (1 - failing)])
                    found[row] = _Group(0, int(lengths[row]), stops, failing, shares / shares.sum(), room)
                    lengths[row] = len(stops) + room
        require_room(lengths.sum(), "The parametric bootstrap")
        self.source, firsts = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - lengths
        self._groups = [group._replace(first=int(firsts[row])) for row, group in found.items()]

    def __bool__(self) -> bool:
        return bool(self._groups)

    def draw(self, study: Study, seed: int, numbers: np.ndarray) -> Slots:
        """The slots of some data sets, for the study as laid out."""
        stop = study.stop if study.stop is not None else np.inf if study.follow_up is None else np.nan
        shape = (len(numbers), len(study.weight))
        slots = Slots(*(np.full(shape, column, float) for column in (study.weight, stop, 1.0)))
        generators = [generator(seed, number) for number in numbers]
        for group in self._groups:
            counts = np.array([each.multinomial(group.units, group.shares) for each in generators])
            size = len(group.stops)
            reached, middle = np.cumsum(counts[:, :size], axis=1), group.first + size
            if reached.max() > group.room:
                raise JaxhazError("A replicate has far more failures than can be expected. Use another seed.")
            cell = np.array([np.searchsorted(each, np.arange(group.room), side="right") for each in reached])
            used, cell = cell < size, np.minimum(cell, size - 1)
            for field, survivors, failures in zip(
                slots,
                (counts[:, size:], group.stops, 0.0),
                (used, group.stops[cell], group.failing[cell] * used),
                strict=True,
            ):
                field[:, group.first : middle], field[:, middle : middle + group.room] = survivors, failures
        return slots
