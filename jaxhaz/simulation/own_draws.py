"""New tables from the `simulate` of a likelihood of the user's own."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._numerics.batching import bucket, pad
from jaxhaz.data.units import unit_index
from jaxhaz.distributions.family import Family
from jaxhaz.errors import ModelError, listing
from jaxhaz.estimation.record_kinds import RowRecord
from jaxhaz.models.own_likelihood import Likelihood, RowDraws
from jaxhaz.objectives.rows import Rows
from jaxhaz.regression.design import Design


class SimulatedRows:
    """A `Sampler` of `count` rows. Of the columns that are `read`, those that are not drawn keep their values in the table."""

    rank: np.ndarray | None = None
    traced = None
    top, zeros = 1.0, (False, False)

    def __init__(
        self,
        model: Likelihood,
        theta: np.ndarray,
        read: Sequence[str],
        table: Mapping[str, np.ndarray],
        count: int,
        seed: int,
    ) -> None:
        self.theta, self.read, self.seed, self.used, self.size = theta, tuple(read), seed, count, bucket(count, steps=8)
        self.table = {name: pad(column, self.size) for name, column in table.items() if column.dtype.kind in "biuf"}
        self.draws = RowDraws(model, {name: column.dtype for name, column in self.table.items()})
        self.source = self.owner = np.zeros(self.size, int)

    def columns(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """The columns (data sets, size) that the user's `simulate` draws for the data sets with those numbers."""
        lanes = bucket(len(numbers), steps=1)
        found = self.draws(self.table, self.size, self.theta, self.seed, pad(numbers, lanes))
        return {name: column[: len(numbers)] for name, column in found.items()}

    def draw(self, numbers: np.ndarray) -> Rows:
        found, weight = self.columns(numbers), 1.0 * (np.arange(self.size) < self.used)
        if set(found).isdisjoint(self.read):
            raise ModelError(f"`simulate` draws {listing(found)}, but the likelihood reads {listing(self.read)}.")
        shape, found = (len(numbers), self.size), {**self.table, **found}
        return Rows(
            np.ones(shape), weight, weight, x=tuple(np.broadcast_to(1.0 * found[name], shape) for name in self.read)
        )


def _table_of(record: RowRecord, units: np.ndarray) -> dict[str, np.ndarray]:
    return {name: column[units] for name, column in record.data.covariates.items()}


def simulated_like(record: RowRecord, seed: int, also: Family | None = None) -> SimulatedRows:
    """The sampler of a fit's parametric bootstrap, in which a row that is counted several times is drawn that often.

    The columns are those that the fit reads, or else those that the family `also` does.
    """
    units, read = unit_index(record.data, "The parametric bootstrap"), (also or record.family).definition.columns  # type: ignore[attr-defined]
    return SimulatedRows(record.given_model, record.theta, read, _table_of(record, units), len(units), seed)


def new_table(record: RowRecord, seed: int) -> dict[str, np.ndarray]:
    """The fit's table, with the columns that its `simulate` draws made anew. A counted row is drawn that many times."""
    units, sampler = unit_index(record.data, "`simulate`"), simulated_like(record, seed)
    table = _table_of(record, units)
    if (counts := record.given_model.weight) is not None:
        table[counts] = np.ones(len(units), int)
    return table | {name: column[0, : len(units)] for name, column in sampler.columns(np.zeros(1, int)).items()}


def design_of_lane(design: Any, rows: Rows, lane: int) -> Design | None:
    """The design with the columns that were drawn for one data set, if any were."""
    return (
        design
        if rows.x is None
        else dataclasses.replace(design, x=np.column_stack([column[lane] for column in rows.x]))
    )
