"""The simulated studies of one truth, size, censoring and method: fitted in a batch, or one by one as a user would."""

from __future__ import annotations

import dataclasses
import functools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.batching import bucket, in_lanes
from jaxhaz._numerics.devices import has_accelerator
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.core.batch_verdicts import EMPTY, FAILED, status_number
from jaxhaz.core.choosing import estimate
from jaxhaz.core.exploring import Search
from jaxhaz.core.refitting import Policy
from jaxhaz.domains import magnitudes
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.penalties import penalised
from jaxhaz.objectives.ranking import Distance
from jaxhaz.objectives.rows import Rows, failures_of
from jaxhaz.objectives.spec import Spec, Term
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.stepping import Room
from jaxhaz.simulation.graph_refits import TURNS, GraphRefitter
from jaxhaz.simulation.samplers import Given, traced_for
from jaxhaz.studies.data_sources import DataSource, RowSource, draws_of
from jaxhaz.studies.distance_errors import drawn_covariances, score_covariances

# Two fits whose objectives are this close have found the same answer.
SAME = 1e-3
# So many studies of each batch are also fitted from dispersed starts, which have these ranks in a cloud of 256.
_PROBED, _RIVALS = 16, [0, 8, 32, 96]
_POLICY = Policy(steps=(100,), margin=SAME, probed=_PROBED, retries=0)
# About how many turns the full searches of one method take, if none changes an answer.
_SEARCH_TURNS = 400
_BATCH, _BATCH_ROWS = 1024, 2**20
_DRAWN_TOGETHER, _KEPT_ROWS = 64, 2**18


class Answers(NamedTuple):
    """For each study: the estimate and its errors, both NaN if there is none, the objective, and an index into STATUS_NAMES."""

    theta: np.ndarray
    se: np.ndarray
    value: np.ndarray
    status: np.ndarray
    # Whether dispersed starts found different maxima.
    contested: np.ndarray


# Every method is run on the same batches.
_kept_draws = functools.lru_cache(maxsize=16)(draws_of)
# For each source, the rooms that serve all the methods of a study.
_shared_rooms: weakref.WeakKeyDictionary[Any, dict[Any, Room]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Trials:
    """`count` is how many fits like these there will be."""

    source: DataSource | RowSource
    fixed: Mapping[str, float]
    criterion: Term
    count: int
    methods: tuple[Term, ...] = ()  # All those of the study, which share their code too.

    @property
    def method(self) -> str:
        return self.criterion.name

    @property
    def has_errors(self) -> bool:
        return getattr(self.criterion, "has_errors", True)

    @property
    def units(self) -> int:
        return (
            self.source.sampler.used
            if self.source.study and self.source.study.members is not None
            else self.source.units
        )

    @property
    def batch(self) -> int:
        """How many studies are drawn and fitted together."""
        return min(_BATCH, bucket(self.count, steps=1), max(_BATCH_ROWS // self.source.room, 8))

    def drawn(self, numbers: np.ndarray, shared: bool = False) -> Rows:
        """The studies' lifetimes, with every column (studies, rows). Many are kept for the other methods, as are a few that are `shared`."""
        many = len(numbers) > _DRAWN_TOGETHER
        draw = _kept_draws if (many or shared) and len(numbers) * self.units <= _KEPT_ROWS else draws_of
        lanes = self.batch if many and has_accelerator() else min(self.batch, _DRAWN_TOGETHER)
        return draw(self.source, tuple(numbers.tolist()), lanes)

    @property
    def _first_few(self) -> Rows:
        return self.drawn(np.arange(min(self.batch, _DRAWN_TOGETHER)), shared=True)

    def _plain_objective(self, drawn: Rows, lane: int) -> GraphProblem:
        return self.source.objective(drawn, lane, self.fixed, self.criterion)

    def _objective(self, drawn: Rows, lane: int) -> GraphProblem:
        objective = self._plain_objective(drawn, lane)
        objective.room = self._room
        return objective

    @functools.cached_property
    def _room(self) -> Room | None:
        """The lanes and rows of the kernel for these fits, or None if they would not repay compiling one.

        Where several methods can use one kernel, they share the answer.
        """
        shared, key = _shared_rooms.setdefault(self.source, {}), (self.count, *self.methods)
        room = shared.get(key) or self._planned_room()
        if room and room.specs:
            shared[key] = room
        return room

    def _planned_room(self) -> Room | None:
        """The lanes and rows of a kernel for these fits, if the cost model says that they would repay compiling it; or else None.

        It is also None if the first few studies have no failure or have columns of covariates, or if the model is
        large.
        """
        drawn = self._first_few
        if not failures_of(drawn).any() or drawn.x is not None or not self.source.family.effort.is_batched:
            return None
        objective = self._plain_objective(drawn, _fullest(drawn))
        peers = self._peers(objective)
        steps = [sums_of(spec).length(2) for spec in peers or [objective.spec]]
        size = self.source.room + len(objective.edges) * quadrature.ORDER
        each = TURNS * cost_model.host_seconds(1, self.count * size) + _SEARCH_TURNS * cost_model.host_seconds(
            1, 8 * size
        )
        repays = cost_model.repays(each * np.mean(steps) * (len(self.methods) if peers else 1), sum(steps))
        is_on_device = has_accelerator() and max(steps) < np.inf
        return Room(self.batch + _PROBED * len(_RIVALS), self.source.room, peers) if repays or is_on_device else None

    def _peers(self, objective: GraphProblem) -> tuple[Spec, ...]:
        """The specs of all the study's methods, if one kernel can serve them."""
        if not self.source.family.is_one_closed_hazard:
            return ()
        try:
            return tuple(
                dict.fromkeys(objective.spec_for(penalised(method, self.source.penalty)) for method in self.methods)
            )
        except JaxhazError:  # The method that refuses these data says so itself.
            return ()

    def covariances(
        self,
        objective: GraphProblem,
        rows: Rows | np.ndarray,
        edges: np.ndarray,
        theta: np.ndarray,
        inverse: np.ndarray,
    ) -> np.ndarray:
        """From the inverse of the curvature, which is the covariance itself unless the criterion is a distance.

        In place of the criterion's rows may be the numbers of studies that the device can draw.
        """
        size, variance = magnitudes(theta), np.diagonal(inverse, axis1=1, axis2=2)
        if not self.has_errors:
            return np.where(inverse == 0, 0.0, np.nan)
        if "target" not in objective.spec.columns:
            return inverse
        if isinstance(rows, Rows):
            middle = score_covariances(objective, rows, self.units, theta, edges)
        else:
            middle = self._drawn_covariances(objective, rows, edges, theta)
        known, middle = np.nan_to_num(inverse), middle * size[:, :, None] * size[:, None]
        return known @ np.where((variance > 0)[:, :, None] & (variance > 0)[:, None], middle, 0.0) @ known + 0 * inverse

    def _drawn_covariances(
        self, objective: GraphProblem, numbers: np.ndarray, edges: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        """The covariance (studies, p, p) of a distance's gradient, for the studies with these numbers at their estimates `theta`.

        The studies are drawn again inside the kernel. Any that it cannot draw are done on the host.
        """
        draw, redrawn = traced_for(self.criterion, self.source.sampler), self.criterion.redrawn
        assert draw is not None and redrawn is not None

        def chunk(numbers: np.ndarray, theta: np.ndarray) -> Any:
            return drawn_covariances(
                objective.spec, *draw[:2], numbers, objective.inputs.marks, theta, self.units, edges
            )

        middle = in_lanes(chunk, self.batch, numbers, theta)
        if len(lost := np.flatnonzero(np.isnan(middle).all((1, 2)) & np.isfinite(theta).all(1))):
            middle[lost] = score_covariances(
                objective, redrawn(self.drawn(numbers[lost])), self.units, theta[lost], edges
            )
        return middle

    def _errors(
        self,
        objective: GraphProblem,
        rows: Rows | np.ndarray,
        edges: np.ndarray,
        theta: np.ndarray,
        inverse: np.ndarray,
    ) -> np.ndarray:
        return np.sqrt(np.abs(diagonal(self.covariances(objective, rows, edges, theta, inverse)))) * magnitudes(theta)

    def _template(self, drawn: Rows) -> tuple[GraphProblem, np.ndarray]:
        """An objective with the settings that these studies need, and the truth as a start for it."""
        objective = self._objective(drawn, _fullest(drawn))
        objective = objective.like(Search(objective.sample).problem)
        return objective, objective.pinned(self.source.truth[None])

    def together(self, drawn: Rows, around: np.ndarray | None = None) -> tuple[GraphRefitter, Rows]:
        """What refits all these studies, on a rule that serves the truth and any points `around`; and the criterion's rows."""
        (objective, points), criterion = self._template(drawn), self.criterion
        rows = drawn if criterion.redrawn is None else criterion.redrawn(drawn)
        if isinstance(criterion, Distance):
            plain = dataclasses.replace(criterion, redrawn=None)
            objective.spec = objective.spec.changed(term=penalised(plain, self.source.penalty))
        return GraphRefitter(
            objective, Given(rows), points if around is None else np.vstack([points, around]), together=True
        ), rows

    def unanswered(self, count: int, status: int = FAILED) -> Answers:
        blank = np.full((count, len(self.source.truth)), np.nan)
        return Answers(blank, blank.copy(), np.full(count, np.nan), np.full(count, status), np.zeros(count, bool))

    def solved(self, numbers: np.ndarray, rivals: bool) -> Answers:
        """Newton from the truth. With `rivals`, some studies start elsewhere too, and all do if that helps any."""
        on_device = has_accelerator() and self._room is not None and self.source.sampler.traced is not None
        # The host then sees only the first few studies, unless none of them has a failure.
        if not (on_device and failures_of(drawn := self._first_few).any()):
            drawn, on_device = self.drawn(numbers), False
        if not failures_of(drawn).any():
            return self.unanswered(len(numbers), EMPTY)
        rows: Rows | np.ndarray = numbers
        with np.errstate(all="ignore"):
            if on_device:
                objective, truth = self._template(drawn)
                refitter = GraphRefitter(objective, self.source.sampler, truth, together=True)
            else:
                refitter, rows = self.together(drawn)
            objective = refitter.problem
            start = objective.inside(objective.pinned(self.source.truth[None]))
            others = (
                objective.best_of(objective.starts.cloud(256))[_RIVALS]
                if rivals and not objective.is_local
                else start[:0]
            )
            lanes = numbers if on_device else np.arange(len(numbers))
            best, contested, _ = refitter.refit(lanes, [*start, *others], _POLICY)
            status = best.status if on_device else np.where(failures_of(drawn).any(-1), best.status, EMPTY)
            theta = np.where(status[:, None] < FAILED, best.theta, np.nan)
            errors = self._errors(objective, rows, refitter.edges, theta, best.covariance) + 0 * theta
        return Answers(theta, errors, best.value, status, contested)

    def searched(self, numbers: np.ndarray) -> Answers:
        """What `jh.fit` makes of each study."""
        drawn, result = self.drawn(numbers), self.unanswered(len(numbers))
        result.status[~failures_of(drawn).any(-1)] = EMPTY
        for i in np.flatnonzero(failures_of(drawn).any(-1)).tolist():
            try:
                with np.errstate(all="ignore"):
                    found = estimate(self._objective(drawn, i))
                    result.value[i], result.status[i] = found.value, status_number(found.status)
                    if found.optima and found.status != "unidentified":
                        own = found.problem
                        rows = jax.tree.map(lambda column: column[None], own.term.rows(own.data))
                        errors = self._errors(own, rows, own.edges, found.theta[None], found.covariance[None])
                        result.theta[i], result.se[i] = found.theta, errors[0]
            except JaxhazError:  # `jh.fit` would refuse these data, and the study stays "failed".
                continue
        return result


def _fullest(drawn: Rows) -> int:
    return int(np.argmax(failures_of(drawn).sum(-1)))
