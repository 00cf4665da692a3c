"""Where the data sets of a simulation study come from: lifetimes under a design, or the rows of a user's own likelihood."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.devices import has_accelerator
from jaxhaz.data.lifetimes import replaced
from jaxhaz.distributions.batch_curves import hazards_at
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.own_rows import OwnRows
from jaxhaz.objectives.penalties import Penalty, penalised
from jaxhaz.objectives.ranking import refusal
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.confirmation import penalty_at
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.problems import problem_of
from jaxhaz.regression.design import Design
from jaxhaz.simulation.censoring import Study
from jaxhaz.simulation.own_draws import SimulatedRows, design_of_lane
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.samplers import lifetimes_of
from jaxhaz.simulation.truth import truth_of_model


@dataclass(frozen=True, eq=False)
class DataSource:
    """Where all methods' data sets come from. `room` is the rows that a kernel takes, so that sizes share their code."""

    family: Family
    truth: np.ndarray
    study: Study
    seed: int
    room: int
    penalty: Penalty | None = None  # The model's own.

    @property
    def units(self) -> int:
        """Or groups, if they come in those."""
        return int(self.study.weight.sum()) // (1 if self.study.members is None else len(self.study.members))

    def objective(self, drawn: Rows, lane: int, fixed: Mapping[str, float], criterion: Term) -> GraphProblem:
        data = lifetimes_of(drawn, lane)
        return problem_of(
            self.family,
            data,
            fixed,
            None,
            penalised(composed(self.family, data) if criterion.is_likelihood else criterion, self.penalty),
        )

    def data(self, drawn: Rows, lane: int) -> Any:
        """One study as a user would hold it."""
        data = lifetimes_of(drawn, lane)
        data = data.take(data.weights() > 0)
        labels = self.family.ending.labels_of(data.cause, data.event)
        data = replaced(
            data,
            weight=None if np.all(data.weights() == 1) else data.weight,
            cause=None if labels is None else labels.astype(object),
        )
        return self.family.recording.given_back(data)

    def at(self, truth: np.ndarray, seed: int) -> DataSource:
        return dataclasses.replace(self, truth=truth, seed=seed)

    def figures(self, times: np.ndarray) -> list[Any]:
        """Numbers that stand for all that the data sets and their fits depend on. The formula is known by its values, here and a little way off."""
        with np.errstate(all="ignore"):
            pairs = enumerate(zip(self.family.domains.values(), self.truth, strict=True))
            moved = np.stack([d.shift(x, 0.01 * np.arange(3.0) * (i + 1)) for i, (d, x) in pairs], axis=1)
        penalties = [[penalty_at(penalised(EVENTS, self.penalty), each) for each in moved]] * bool(self.penalty)
        return [self.truth, hazards_at(self.family, moved, times), *jax.tree.leaves(self.study), *penalties]

    @functools.cached_property
    def sampler(self) -> Parametric:
        # On a CPU only progressive withdrawals need a kernel, and so a shape that all sizes share.
        room = self.room * (self.study.removals is not None or has_accelerator())
        return Parametric(
            truth_of_model(self.family, self.truth), self.study, self.seed, padded_to=room, compiled=has_accelerator()
        )


@dataclass(frozen=True, eq=False)
class RowSource:
    """The source of a study's data sets when the model is a likelihood of the user's own. `design` is that of any one data set."""

    family: Family
    truth: np.ndarray
    sampler: SimulatedRows
    design: Design
    penalty: Penalty | None
    study: Any = ()

    @property
    def units(self) -> int:
        return self.sampler.used

    @property
    def room(self) -> int:
        return self.sampler.size

    def objective(self, drawn: Rows, lane: int, fixed: Mapping[str, float], criterion: Term) -> GraphProblem:
        if not criterion.is_likelihood:
            raise refusal(criterion.name)
        design = design_of_lane(self.design, drawn, lane)
        return problem_of(self.family, lifetimes_of(drawn, lane), fixed, design, penalised(OwnRows(), self.penalty))

    @property
    def seed(self) -> int:
        return self.sampler.seed

    def data(self, drawn: Rows, lane: int) -> Any:
        return {name: column[lane] for name, column in zip(self.sampler.read, drawn.x, strict=True)}

    def at(self, truth: np.ndarray, seed: int) -> RowSource:
        sampler = copy.copy(self.sampler)
        sampler.theta, sampler.seed = truth, seed
        return dataclasses.replace(self, truth=truth, sampler=sampler)

    def figures(self, times: np.ndarray) -> list[Any]:
        drawn = draws_of(self, (0,), 1)
        objective = self.objective(drawn, 0, {}, EVENTS)
        return [
            self.truth,
            *drawn.x,
            objective.values(objective.moved(self.truth, np.outer(np.arange(3.0), 0.01 + 0 * self.truth)))[0],
        ]


def draws_of(source: DataSource | RowSource, numbers: tuple[int, ...], lanes: int) -> Rows:
    """Draw the data sets with these numbers, `lanes` at a time, as NumPy arrays.

    They have no padding, and every column has the shape (data sets, rows).
    """

    def chunk(numbers: np.ndarray) -> Rows:
        rows = source.sampler.draw(numbers)
        return jax.tree.map(lambda column: np.broadcast_to(column, rows.time.shape)[:, : source.sampler.used], rows)

    return in_lanes(chunk, lanes, np.array(numbers))
