"""The plain record of a finished fit, from which all inference starts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.core.exploring import Search
from jaxhaz.data import columns
from jaxhaz.data.columns import rows_of_covariates
from jaxhaz.data.lifetimes import Lifetimes, first_rows
from jaxhaz.data.units import count_of_lives
from jaxhaz.distributions import transforms
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.family import Family
from jaxhaz.domains import Domain, magnitudes
from jaxhaz.errors import DataError, listing, unknown, warn
from jaxhaz.estimation.pieces import Pieces, in_order_of_rows, pieces_of
from jaxhaz.estimation.populations import CovariateMix, Population, averaged, mix_of
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.rule_choice import last_resort, sufficient
from jaxhaz.estimation.setups import Setup, domains_of
from jaxhaz.estimation.training import Training
from jaxhaz.models.model import Model
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.fixed_rules import levels_of
from jaxhaz.objectives.rows import rows_of
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.by_row import row_terms, score_slopes, scores
from jaxhaz.optimize.confirmation import penalty_at
from jaxhaz.optimize.graph_problem import GraphProblem, require_failures
from jaxhaz.optimize.problems import problem_of
from jaxhaz.regression.baseline import Reporting, propagated, reporting_for
from jaxhaz.regression.design import Design, row_of
from jaxhaz.regression.effects import is_observational


class Request(NamedTuple):
    """How the maximum was to be sought: the keywords of `fit` that a refit to other rows must repeat."""

    start: Mapping[str, float] | None = None
    search: bool = True
    training: Training | None = None
    time_limit: float | None = None


@dataclass(frozen=True, eq=False)
class GraphRecord(Record):
    """The fit of a model of lifetimes. Make one with `record_kinds.record_of`, which knows the kinds that differ from it."""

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

    def name_of(self, curve: str) -> str:
        """What a curve or a mean is called. Over a known hazard it is of the excess alone, and its name says so."""
        if not self.setup.background:
            return curve
        return f"{'relative' if curve == 'survival' else 'excess' if 'hazard' in curve else 'net'} {curve}"

    @property
    def scope(self) -> str:
        """The note for any table of the distribution, if that is not of all causes."""
        return (
            f"These are of the hazard in excess of {self.setup.background} alone: survival is relative survival, and times and "
            "means are net of that hazard, not for all causes."
        ) * bool(self.setup.background)

    def require_lifetimes(self, purpose: str) -> None:
        """Refuse a fit that has no distribution of lifetimes, for the `purpose` that begins the message. This kind has one."""

    @property
    def has_frailty(self) -> bool:
        return bool(self.term.intensity.all_latents)

    @property
    def needs_population(self) -> bool:
        """Whether one row's distribution is more than its model at other parameters."""
        return self.marginal or bool(self.setup.structures)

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
    def rule_points(self) -> int:
        """The nodes of the fit's rule for each row, or 0 if it has none that holds past the data, as a density's does not."""
        return 0 if self.family.closed or self.family.has_upper_tail else self.problem.family.points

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
            family = sufficient(coarse, levels, theta)[0] or last_resort(self.family, self.term, levels)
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

    def rows_at(self, at: Any) -> np.ndarray | None:
        """The scaled covariates of new rows, or of the baseline if `at` is None. None if there are no covariates."""
        if self.design is None or not self.has_covariates:
            if at is not None:
                raise DataError("This fit has no covariates, so it cannot be evaluated at any.")
            return None
        if at is None:
            if self.design.inside:
                raise DataError(
                    f"{self.model.name} needs a value for {listing(self.design.inside)}. Give it with `at=`, or use `predict`."
                )
            return np.append(
                -self.design.centre / self.design.scale * self.reporting.moves, np.zeros(len(self.design.given))
            )[None]
        return self.design.encode(rows_of_covariates(at))

    def design_for(self, data: Lifetimes, other: Design | None) -> Design | None:
        """The design of other rows. What only says how they were observed is taken from another design of them."""
        if self.design is None:
            return None
        columns = {name: data.covariates[name] for name in self.variables}
        x = self.design.encode(columns) if columns else np.zeros((len(data), len(self.design.given)))
        for name in filter(is_observational, set(self.design.given) & set(other.given if other else ())):
            self.design.column(name, x)[:] = other.column(name)  # type: ignore[union-attr]
        return dataclasses.replace(self.design, x=x)

    def mix_at(self, at: Any, rows: np.ndarray | None = None) -> CovariateMix:
        """The data's units as first seen, or some rows, with the covariates that `at` names set to its values."""
        if self.design is None or not self.has_covariates:
            self.rows_at(at or None)
            return CovariateMix(np.zeros((1, len(self.design.given) if self.design else 0)), np.ones(1))
        values = {} if at is None else rows_of_covariates(at)
        for name, column in values.items():
            if name not in self.design.variables:
                raise DataError(unknown("covariate of this fit", name, self.design.variables))
            if len(column) != 1:
                raise DataError(
                    f"A setting has one value for each covariate that it names, and `{name}` has {len(column)}."
                )
        rows = first_rows(self.data) if rows is None else rows
        rows = rows[self.data.weights()[rows] > 0]
        own = {name: self.data.covariates[name][rows] for name in self.design.variables}
        return mix_of(
            self.design.encode(own | {name: column.repeat(len(rows)) for name, column in values.items()}),
            self.data.weights()[rows],
        )

    @functools.cached_property
    def row_family(self) -> Family:
        """The family in which to evaluate many rows.

        A fixed rule twice as fine as the fit's spares each row a rule of its own.
        """
        if not (points := self.rule_points):
            return self.family
        return next(level for level in levels_of(self.family, self.term) if level.points >= max(2 * points, 32))

    def population(self, theta: np.ndarray, x: np.ndarray, marginal: bool = True) -> Population:
        """New units with rows (rows, k) of scaled covariates, averaged over any frailty or else at one of 1."""
        family = self.row_family if np.any(x != x[0]) else self.family
        return Population(family, self.term.intensity, row_of(family, self.design, theta, x), len(x), marginal)

    def asked_rows(self, at: Any, purpose: str) -> list[Any]:
        """The rows of `at`, with a warning if a regression is given none."""
        if isinstance(at, CovariateMix):
            return [at]
        if self.design is not None and self.design.names and not self.design.inside and at is None:
            where = "covariates of 0" if self.reporting.moves or not self.design.centre.any() else "`baseline_at`"
            warn(
                f"{purpose} was given no `at=`, so it describes the baseline, at {where}, which may be far from any "
                f"unit. Name the covariates, as in at={self.typical_covariates!r}."
            )
        rows = self.rows_at(at)
        if rows is not None and not len(rows):
            raise DataError("`at` has no rows.")
        return [None] if rows is None else list(rows)

    @functools.cached_property
    def typical_covariates(self) -> dict[str, Any] | None:
        """The covariates of the observed row that is nearest the middle of them all."""
        if self.design is None or not self.has_covariates:
            return None
        x, weight = self.design.x[:, self.design.described], self.data.weights()
        x[:, len(self.design.names) :] /= np.ptp(x[:, len(self.design.names) :], axis=0) + 1e-300
        distance = np.where(weight > 0, np.sum((x - np.average(x, axis=0, weights=weight)) ** 2, axis=1), np.inf)
        nearest = np.flatnonzero(distance <= distance.min() + 1e-9)
        row = nearest[np.lexsort(x[nearest].T)[0]]
        return {name: columns.plain(self.data.covariates[name][row]) for name in self.design.variables}

    @functools.cached_property
    def _row_model(self) -> tuple[Model, Family]:
        """The model with a further parameter for a row's time ratio and for its hazard ratio, as the fit has them."""
        model, family = self.model, self.family
        for target, transform, label in (
            ("aft", transforms.stretched, "time_ratio"),
            ("ph", transforms.multiplied, "hazard_ratio"),
        ):
            if self.design and target in self.design.formulas:
                model = model._extended(transform, transforms.spare_name(model.domains, label), family)
                family = model._now()
        return model, family

    def row_params(
        self, thetas: np.ndarray, x: np.ndarray | None
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The parameters (points,) of a row's distribution, and their derivatives (points, p) in the likelihood's."""
        size, slopes = len(self.model.domains), np.tile(np.eye(thetas.shape[1]), (len(thetas), 1, 1))
        if self.design is None or x is None:
            return dict(zip(self.names, thetas.T, strict=True)), dict(
                zip(self.names, slopes.transpose(1, 0, 2), strict=True)
            )
        own, ph, aft = self.design.effects(self.family, thetas, x)
        owners = np.array(self.design.owners, str)
        ratios = [(target, np.exp(shift)) for target, shift in (("aft", aft), ("ph", ph)) if target in owners]

        def through(target: str, slope: np.ndarray) -> np.ndarray:
            return slope[:, None] * np.append(np.zeros(size), x[: len(owners)] * (owners == target))

        columns, tangents = [*own.T, *(ratio for _, ratio in ratios)], []
        for i, (name, domain) in enumerate(self.model.domains.items()):
            direct = domain.slope(own[:, i]) / domain.slope(thetas[:, i]) if name in owners else np.ones(len(thetas))
            tangents.append(slopes[:, i] * direct[:, None] + through(name, domain.slope(own[:, i])))
        tangents += [through(target, ratio) for target, ratio in ratios]
        names = self._row_model[0].domains
        return dict(zip(names, columns, strict=True)), dict(zip(names, tangents, strict=True))

    def subject(self, theta: np.ndarray, x: Any = None) -> Any:
        """What a derived quantity is a function of: the distribution of what is observed of a unit."""
        return self.family.seen(self.distribution(theta, x))

    @property
    def can_trace_subjects(self) -> bool:
        return not self.needs_population

    @property
    def has_plain_curves(self) -> bool:
        """Whether what is observed of a unit is one continuous life, whose curves a `Population` gives for many units at once."""
        return not (self.has_whole_steps or self.family.ending.space)

    @property
    def has_whole_steps(self) -> bool:
        return self.family.recording.discrete

    def _averaged(self, theta: np.ndarray, mix: CovariateMix, marginal: bool) -> Distribution:
        baseline = Distribution(self.model, dict(zip(self.model.domains, theta.tolist(), strict=False)), self.family)
        return averaged(baseline, self.population(theta, mix.x, marginal), mix.share)

    def distribution(self, theta: np.ndarray, x: np.ndarray | CovariateMix | None = None) -> Distribution:
        """The distribution at the likelihood's parameters, for one row of scaled covariates or averaged over a mix."""
        self.require_lifetimes("A distribution")
        if isinstance(x, CovariateMix):
            return self._averaged(theta, x, marginal=True)
        if self.needs_population:
            mix = self.mix_at(None) if x is None else CovariateMix(x[None], np.ones(1))
            return self._averaged(theta, mix, self.marginal)
        model, family = (self.model, self.family) if x is None else self._row_model
        with np.errstate(all="ignore"):
            params = self.row_params(theta[None], x)[0]
        return Distribution(model, {name: float(params[name][0]) for name in model.domains}, family)


def anchored(record: GraphRecord, theta: np.ndarray, objective: GraphProblem) -> GraphRecord:
    """The record at a plausible point, whose parameters are reported as the likelihood has them."""
    size = len(theta)
    result = dataclasses.replace(record, theta=theta, covariance=np.zeros((size, size)), optima=((theta, 0.0),))
    vars(result).update(problem=objective, reporting=Reporting(record.family, record.design))
    return result
