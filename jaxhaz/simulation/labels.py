"""Giving simulated failures their causes."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics.arrays import to_numpy
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.rows import Rows
from jaxhaz.simulation.random_streams import generator
from jaxhaz.simulation.samplers import Sampler


class Labelled:
    """A sampler whose failures fall to each cause in proportion to its hazard then. As many lose their label as did in the data."""

    def __init__(self, record: Record, sampler: Sampler, seed: int) -> None:
        self.sampler, self.seed, self.causes = sampler, seed, len(record.family.causes)
        self.size, self.top, self.zeros, self.source, self.rank = (
            sampler.size,
            sampler.top,
            sampler.zeros,
            sampler.source,
            sampler.rank,
        )
        data, x = record.data, record.design.x[self.source] if record.design else np.empty((self.size, 0))
        self.rows = record.population(record.theta, x)
        self.masked = data.weights()[data.event & (data.cause == record.family.unknown)].sum() / data.events

    def draw(self, numbers: np.ndarray) -> Rows:
        rows = to_numpy(self.sampler.draw(numbers))
        times = np.where(rows.failed > 0, rows.time, rows.time.max()).T
        logs = np.array([self.rows.log_hazard(times, cause).T for cause in range(self.causes)])
        u = np.array([generator(self.seed, number, 1).random((2, self.size)) for number in numbers])
        with np.errstate(all="ignore"):
            reached = np.cumsum(np.exp(logs - logs.max(axis=0)), axis=0)
        cause = np.sum(reached < u[:, 0] * reached[-1], axis=0)
        return rows._replace(cause=np.where((rows.failed > 0) & (u[:, 1] >= self.masked), cause, -1.0))
