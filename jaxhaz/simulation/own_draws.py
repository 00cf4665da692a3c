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
from jaxhaz.estimation.graph_record import GraphRecord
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
        """Those (data sets, size) that are drawn."""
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


def simulated_like(record: GraphRecord, seed: int, also: Family | None = None) -> SimulatedRows:
    """Those of a fit's parametric bootstrap, in which a row that is counted several times is drawn that often.

    The columns are those that the fit reads, or else those that the family `also` does.
    """
    model = record.given_model
    assert isinstance(model, Likelihood)
    units = unit_index(record.data, "The parametric bootstrap")
    table = {name: column[units] for name, column in record.data.covariates.items()}
    return SimulatedRows(model, record.theta, (also or record.family).definition.columns, table, len(units), seed)  # type: ignore[attr-defined]


def design_of_lane(design: Any, rows: Rows, lane: int) -> Design | None:
    """The design with the columns that were drawn for one data set, if any were."""
    return (
        design
        if rows.x is None
        else dataclasses.replace(design, x=np.column_stack([column[lane] for column in rows.x]))
    )
