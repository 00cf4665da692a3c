"""Simulating the histories of repairable systems."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxhaz._numerics.batching import bucket, pad
from jaxhaz.data.units import last_rows, previous_ends, ranks, require_room, tidied, unit_index
from jaxhaz.distributions.family import RESTORED
from jaxhaz.distributions.repairs import Clock, runs
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.rows import Rows
from jaxhaz.regression.effects import GROUP
from jaxhaz.simulation.frailties import Draws
from jaxhaz.simulation.random_streams import generator

# A system that is watched until a number of failures is followed for at most this many times the longest history.
_PATIENCE = 1e3
_PILOTS = 128


class Histories:
    """A `Sampler`. Each system keeps its end: a time, or if its last row is a failure, that number of failures.

    Systems with the same covariates share a stretch of rows, which has room for far more than they are likely to need.
    """

    zeros = (False, False)
    rank: np.ndarray | None

    def __init__(self, record: Record, seed: int) -> None:
        x = record.design.x if record.design else np.empty((len(record.data), 0))
        data, source = tidied(record.data, x)
        rank, self.seed = ranks(data), seed
        entry = np.zeros(len(data)) if data.entry is None else data.entry
        moved = np.append(False, np.diff(x[source], axis=0).any(axis=1)) & (rank > 0)
        if moved.any() or np.any(entry != previous_ends(data.lower, rank)):
            raise JaxhazError(
                'Histories with gaps, late entry or changing covariates cannot be simulated. Use kind="cases".'
            )
        last = np.flatnonzero(last_rows(rank))
        last = last[unit_index(data.take(last), "The parametric bootstrap")]
        kinds, first, kind = np.unique(x[source[last]], axis=0, return_index=True, return_inverse=True)
        if record.design is not None and record.family.frailty:  # A group's stretches must follow one another.
            order = np.argsort(record.design.column(GROUP, kinds), kind="stable")
            kinds, first, kind = kinds[order], first[order], np.argsort(order)[kind]
        self.kind, counted = kind.ravel(), data.event[last]
        horizon = data.lower.max() * (_PATIENCE if counted.any() else 1.0)
        self.stop, self.most = np.where(counted, horizon, data.lower[last]), np.where(counted, rank[last] + 1, np.inf)
        population = record.population(record.theta, kinds)
        self.clock = Clock(lambda ages: population.spent(ages[None]), horizon, population.bounds()[2])
        self.repair, self.q, self.frailties = (
            record.family.repair,
            dict(zip(record.names, record.theta, strict=True)).get(RESTORED, 0.0),
            None,
        )
        if record.design is not None and record.family.frailty:
            self.group = np.unique(record.design.column(GROUP, kinds), return_inverse=True)[1]
            self.frailties = Draws(record, np.zeros(self.group.max() + 1))
        lane, system, _, _, end, _ = self._events([np.random.default_rng([0, i, 2]) for i in range(_PILOTS)])
        needs = np.bincount(lane * len(kinds) + self.kind[system], minlength=_PILOTS * len(kinds)).reshape(_PILOTS, -1)
        self.room = (needs.max(axis=0) + (20 if self.frailties else 5) * needs.std(axis=0) + 8).astype(int)
        require_room(self.room.sum(), "The parametric bootstrap")
        self.size, self.top = bucket(int(self.room.sum()), steps=8), min(horizon, 100 * end.max())
        self.source = pad(np.repeat(source[last[first]], self.room), self.size)
        # Places in a frailty's group, or else in a stretch, which no history outgrows. Each data set then has its own.
        labels = np.repeat(self.group if self.frailties else np.arange(len(kinds)), self.room)
        self.rank = np.append(
            np.arange(len(labels)) - np.searchsorted(labels, labels), np.zeros(self.size - len(labels), int)
        )

    def _events(self, generators: Sequence[np.random.Generator]) -> tuple[np.ndarray, ...]:
        """For every row of every data set: which that is, its system, its place in the history, its ends, and whether it failed."""
        lanes, count = len(generators), len(self.kind)
        frailty = (
            np.ravel([self.frailties(rng)[self.group[self.kind]] for rng in generators]) if self.frailties else 1.0
        )
        kind, stop, most = (np.tile(each, lanes) for each in (self.kind, self.stop, self.most))

        def draw(step: int) -> np.ndarray:
            return np.ravel([rng.standard_exponential(count) for rng in generators]) / frailty

        found = [
            (
                *np.divmod(run.going, count),
                0 * run.going + step,
                run.start,
                np.minimum(run.end, stop[run.going]),
                run.end <= stop[run.going],
            )
            for step, run in enumerate(runs(self.clock, self.repair, self.q, kind, stop, most, draw))
        ]
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def draw(self, numbers: np.ndarray) -> Rows:
        events = self._events([generator(self.seed, number) for number in numbers])
        order = np.lexsort([events[2], events[1], self.kind[events[1]], events[0]])
        lane, system, step, start, end, failed = (each[order] for each in events)
        stretch = lane * len(self.room) + self.kind[system]
        place = np.arange(len(stretch)) - np.searchsorted(stretch, stretch)
        if np.any(place >= self.room[self.kind[system]]):
            raise JaxhazError(
                'A replicate has far more failures than can be expected. Use another seed, or kind="cases".'
            )
        place += (np.cumsum(self.room) - self.room)[self.kind[system]]

        def laid(values: np.ndarray | float, blank: float = 0.0) -> np.ndarray:
            table = np.full((len(numbers), self.size), blank)
            table[lane, place] = values
            return table

        rows = Rows(laid(end, self.top / 2), laid(1.0), laid(failed), laid(start))
        if self.frailties and self.rank is not None:
            return rows._replace(
                rank=self.rank, closes=last_rows(self.rank) * (np.arange(self.size) < self.room.sum()) * 1.0
            )
        return rows._replace(rank=laid(step), since=rows.entry)
