"""The record of a fit whose likelihood is a graph: what was asked, the problem that stands for that, and its maximum."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxhaz.core.exploring import Search
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.units import count_of_lives
from jaxhaz.distributions.family import Family
from jaxhaz.domains import Domain, magnitudes
from jaxhaz.estimation.pieces import Pieces, in_order_of_rows, pieces_of
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.setups import Setup, domains_of
from jaxhaz.estimation.training import Training
from jaxhaz.models.model import Model
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.rows import rows_of
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.by_row import row_terms, score_slopes, scores
from jaxhaz.optimize.confirmation import penalty_at
from jaxhaz.optimize.graph_problem import GraphProblem, require_failures
from jaxhaz.optimize.problems import problem_of
from jaxhaz.regression.baseline import Reporting, propagated, reporting_for
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import is_observational
from jaxhaz.rules.levels import last_resort, levels_of


class Request(NamedTuple):
    """How the maximum was to be sought: the keywords of `fit` that a refit to other rows must repeat."""

    start: Mapping[str, float] | None = None
    search: bool = True
    training: Training | None = None
    time_limit: float | None = None


@dataclass(frozen=True, eq=False)
class GraphRecord(Record):
    """The fit of a formula for each row. Make one with `record_kinds.record_of`, which chooses its kind."""

    model: Model
    family: Family  # What the model computed when it was fitted.
    data: Lifetimes
    fixed: Mapping[str, float]
    design: Design | None
    method: str
    theta: np.ndarray
    covariance: np.ndarray
    loglik: float
    status: str
    message: str = ""
    optima: tuple[tuple[np.ndarray, float], ...] = ()
    errors: str = "observed information"
    cluster: str | None = None
    setup: Setup = dataclasses.field(default_factory=Setup)
    base: Model | None = None  # The user's model, which `model` may extend.
    marginal: bool = False  # Whether its distributions are averaged over the frailty.
    term: Term = EVENTS  # What was maximised.
    effective_df: float | None = None  # Under a penalty.
    history: np.ndarray | None = None  # The objective at each of an optimizer's steps.
    weights: tuple[float, ...] = ()  # Those of the penalties.
    lacking: str = ""  # The keyword of a function that a loaded fit was maximised with, and was not given again.
    given_data: Lifetimes | None = (
        None  # With the user's own sampling weights, where `data` has them on the effective scale.
    )
    request: Request = dataclasses.field(default_factory=Request)
    moves_by_rows: bool = True  # A file may hold a baseline that was moved to 0 though that changed some rows' hazards.
    migrated: Mapping[str, bool] = dataclasses.field(default_factory=dict)  # What a loaded file said of its terms.

    @property
    def df(self) -> float:
        return super().df if self.effective_df is None else self.effective_df

    @property
    def sample_size(self) -> float:
        """A unit that can fail again and again counts once for each of its lives."""
        return count_of_lives(self.data) if self.family.repair or self.family.ending.recurs else self.data.n

    @property
    def title(self) -> str:
        plain = self.method if self.lacking == "method" else self.term.unpenalised.title
        return f"penalised {plain}" if self.weights else plain

    @property
    def peak(self) -> float:
        return self.loglik - penalty_at(self.term, self.theta)

    @property
    def has_frailty(self) -> bool:
        return bool(self.term.intensity.all_latents)

    @property
    def given_model(self) -> Model:
        return self.base or self.model

    @property
    def simulates(self) -> bool:
        return not self.setup.background

    @property
    def variables(self) -> list[str]:
        """The columns that its covariates are made from."""
        return list(self.design.variables) if self.design else []

    @property
    def has_covariates(self) -> bool:
        return bool(self.variables)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.model.domains, *(self.design.names if self.design else ()))

    @property
    def coefficients(self) -> list[str]:
        return [name for name in (self.design.names if self.design else ()) if name not in self.fixed]

    @property
    def domains(self) -> dict[str, Domain]:
        return domains_of(self.model, self.design)

    @functools.cached_property
    def problem(self) -> GraphProblem:
        """The objective with its rule verified at `theta`. A fresh fit has it already; a loaded one rebuilds it."""
        require_failures(self.data)
        return self.problem_at(self.theta)

    def problem_at(self, theta: np.ndarray | None) -> GraphProblem:
        """On a rule that is verified at that point, or else on the coarsest."""
        family = self.family
        if levels := levels_of(family, self.term):
            family = levels[0]
        if levels and theta is not None:
            coarse = problem_of(family, self.data, self.fixed, self.design, self.term)
            family = coarse.sufficient(levels, theta)[0] or last_resort(self.family, self.term, levels)
        objective = problem_of(family, self.data, self.fixed, self.design, self.term)
        return objective.like(Search(objective.sample).problem, theta)

    @functools.cached_property
    def reporting(self) -> Reporting:
        if self.design is None:
            return Reporting(self.family)
        data = self.data
        ages = np.where(data.event, data.upper, data.lower)
        ages = ages[(ages > 0) & (data.weights() > 0) & (data.event | (data.id is None))]
        span = (ages.min(), ages.max()) if len(ages) else (1.0, 1.0)
        return reporting_for(self.family, self.design, self.theta, span[0], span[1], self.moves_by_rows)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of the reported parameters in the likelihood's."""
        return self.reporting.jacobian(self.theta, self.problem.slopes(self.theta) if self.design else self.theta)

    @functools.cached_property
    def reported_covariance(self) -> np.ndarray:
        if self.design is None:
            return self.covariance
        return propagated(self.jacobian * magnitudes(self.theta) / magnitudes(self.reported)[:, None], self.covariance)

    def problem_that_holds(self, index: int) -> tuple[GraphProblem, np.ndarray, float]:
        problem, design = self.problem, self.design
        if design is not None and index >= problem.own:
            return problem, self.theta, design.scale[index - problem.own]
        if design is None or self.reported[index] == self.theta[index]:
            return problem, self.theta, 1.0
        # This parameter belongs to the baseline at 0, so it is held in the uncentred problem.
        theta = np.concatenate([self.reported[: problem.own], self.theta[problem.own :]])
        uncentred = problem_of(problem.family, self.data, self.fixed, design.uncentred(), self.term)
        return uncentred.like(problem, theta), theta, 1.0

    def pieces(self, cluster: str | None) -> Pieces:
        return pieces_of(self.family, self.data, self.design, cluster)

    def row_scores(self, pieces: Pieces) -> np.ndarray:
        return scores(self.problem, pieces.rows, self.design and self.design.take(pieces.source), self.theta)

    def row_terms(self, problem: GraphProblem, pieces: Pieces) -> Callable[[np.ndarray], np.ndarray]:
        by_lane = row_terms(problem, pieces.rows, self.design and self.design.take(pieces.source), problem.edges)
        return lambda theta: by_lane(theta)[:, 0]

    @property
    def independent_events(self) -> float:
        """A frailty's variance is known only from its widest groups, however many fail in each."""
        if self.design is None or not self.design.levels:
            return self.problem.events
        return min(self.problem.events, len(np.unique(self.design.groups[:, 0])))

    def in_order_of_rows(self) -> tuple[Lifetimes, Design | None, np.ndarray]:
        """All the rows as they were given, arranged by group and by unit; their design; and their order."""
        return in_order_of_rows(self.family, self.data, self.design)

    def weight_slopes(self) -> np.ndarray:
        data, design, order = self.in_order_of_rows()
        return score_slopes(self.problem, rows_of(data), data.upper == data.lower, design, self.theta)[
            np.argsort(order)
        ]

    def design_for(self, data: Lifetimes, other: Design | None) -> Design | None:
        """The design of other rows. What only says how they were observed is taken from another design of them."""
        if self.design is None:
            return None
        columns = {name: data.covariates[name] for name in self.variables}
        x = self.design.encode(columns) if columns else np.zeros((len(data), len(self.design.given)))
        for name in filter(is_observational, set(self.design.given) & set(other.given if other else ())):
            self.design.column(name, x)[:] = other.column(name)  # type: ignore[union-attr]
        return dataclasses.replace(self.design, x=x)


def anchored(record: GraphRecord, theta: np.ndarray, objective: GraphProblem) -> GraphRecord:
    """The record at a plausible point, whose parameters are reported as the likelihood has them."""
    size = len(theta)
    result = dataclasses.replace(record, theta=theta, covariance=np.zeros((size, size)), optima=((theta, 0.0),))
    vars(result).update(problem=objective, reporting=Reporting(record.family, record.design))
    return result
