"""The simulated studies of one truth, size, censoring and method: fitted in a batch, or one by one as a user would."""

from __future__ import annotations

import copy
import dataclasses
import functools
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.batching import bucket, has_accelerator, in_lanes
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.data.lifetimes import replaced
from jaxhaz.data.periods import as_recorded
from jaxhaz.distributions.batch_curves import hazards_at
from jaxhaz.distributions.family import Family
from jaxhaz.domains import magnitudes
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.own_rows import OwnRows
from jaxhaz.objectives.penalties import Penalty, penalised
from jaxhaz.objectives.ranking import Distance, refusal
from jaxhaz.objectives.rows import Rows, failures_of
from jaxhaz.objectives.spec import Spec, Term
from jaxhaz.optimize.confirmation import penalty_at
from jaxhaz.optimize.distance_errors import score_covariances
from jaxhaz.optimize.objective import Objective
from jaxhaz.optimize.stepping import Room
from jaxhaz.regression.design import Design
from jaxhaz.search.choosing import estimate
from jaxhaz.search.exploring import Search
from jaxhaz.search.starts import best_of, cloud
from jaxhaz.simulation.censoring import Study
from jaxhaz.simulation.own_draws import SimulatedRows, design_of_lane
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.refitting import TURNS, Refits, Refitter
from jaxhaz.simulation.replicate_verdicts import EMPTY, FAILED, status_number
from jaxhaz.simulation.replicating import inside
from jaxhaz.simulation.samplers import Given, lifetimes_of
from jaxhaz.simulation.truth import truth_of_model

# Two fits whose objectives are this close have found the same answer.
SAME = 1e-3
# So many studies of each batch are also fitted from dispersed starts, which have these ranks in a cloud of 256.
_PROBED, _RIVALS = 16, [0, 8, 32, 96]
_STEPS = (100,)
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


@dataclass(frozen=True, eq=False)
class Source:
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

    def objective(self, drawn: Rows, lane: int, fixed: Mapping[str, float], criterion: Term) -> Objective:
        data = lifetimes_of(drawn, lane)
        return Objective(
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
        labels = np.array([*(label for label, _ in self.family.causes), ""], object)
        data = replaced(
            data,
            weight=None if np.all(data.weights() == 1) else data.weight,
            cause=None if data.cause is None else labels[np.where(data.event, data.cause, -1).astype(int)],
        )
        return as_recorded(replaced(data, _in_periods=True)) if self.family.discrete else data

    def at(self, truth: np.ndarray, seed: int) -> Source:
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
            truth_of_model(self.family, self.truth), self.study, self.seed, room=room, compiled=has_accelerator()
        )


@dataclass(frozen=True, eq=False)
class RowSource:
    """The same for a likelihood of the user's own. `design` is that of any one data set."""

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

    def objective(self, drawn: Rows, lane: int, fixed: Mapping[str, float], criterion: Term) -> Objective:
        if not criterion.is_likelihood:
            raise refusal(criterion.name)
        design = design_of_lane(self.design, drawn, lane)
        return Objective(self.family, lifetimes_of(drawn, lane), fixed, design, penalised(OwnRows(), self.penalty))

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
        drawn = _draws(self, (0,), 1)
        objective = self.objective(drawn, 0, {}, EVENTS)
        return [
            self.truth,
            *drawn.x,
            objective.values(objective.moved(self.truth, np.outer(np.arange(3.0), 0.01 + 0 * self.truth)))[0],
        ]


def _draws(source: Source | RowSource, numbers: tuple[int, ...], lanes: int) -> Rows:
    def chunk(numbers: np.ndarray) -> Rows:
        rows = source.sampler.draw(numbers)
        return jax.tree.map(lambda column: np.broadcast_to(column, rows.time.shape)[:, : source.sampler.used], rows)

    return in_lanes(chunk, lanes, np.array(numbers))


# Every method is run on the same batches.
_kept_draws = functools.lru_cache(maxsize=8)(_draws)
# For each source, the rooms that serve all the methods of a study.
_shared_rooms: weakref.WeakKeyDictionary[Any, dict[Any, Room]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Trials:
    """`count` is how many fits like these there will be."""

    source: Source | RowSource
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

    def drawn(self, numbers: np.ndarray) -> Rows:
        """The studies' lifetimes, with every column (studies, rows)."""
        draw = _kept_draws if len(numbers) > _DRAWN_TOGETHER and len(numbers) * self.units <= _KEPT_ROWS else _draws
        return draw(
            self.source, tuple(numbers.tolist()), self.batch if has_accelerator() else min(self.batch, _DRAWN_TOGETHER)
        )

    def _plain_objective(self, drawn: Rows, lane: int) -> Objective:
        return self.source.objective(drawn, lane, self.fixed, self.criterion)

    def _objective(self, drawn: Rows, lane: int) -> Objective:
        objective = self._plain_objective(drawn, lane)
        objective.room = self._room
        return objective

    @functools.cached_property
    def _room(self) -> Room | None:
        """That of a kernel, if all the fits like these would repay compiling it."""
        shared, key = _shared_rooms.setdefault(self.source, {}), (self.count, *self.methods)
        room = shared.get(key) or self._planned_room()
        if room and room.specs:
            shared[key] = room
        return room

    def _planned_room(self) -> Room | None:
        drawn = self.drawn(np.arange(min(self.batch, _DRAWN_TOGETHER)))
        if not failures_of(drawn).any() or drawn.x is not None or self.source.family.is_large:
            return None
        objective = self._plain_objective(drawn, _fullest(drawn))
        peers = self._peers(objective)
        steps = [sums_of(spec).length(2) for spec in peers or [objective.spec]]
        size = self.source.room + len(objective.edges) * quadrature.ORDER
        each = TURNS * cost_model.host_seconds(1, self.count * size) + _SEARCH_TURNS * cost_model.host_seconds(
            1, 8 * size
        )
        repays = cost_model.repays(each * np.mean(steps) * (len(self.methods) if peers else 1), sum(steps))
        return Room(self.batch + _PROBED * len(_RIVALS), self.source.room, peers) if repays else None

    def _peers(self, objective: Objective) -> tuple[Spec, ...]:
        """The specs of all the study's methods, if one kernel can serve them."""
        if not self.source.family.closed or self.source.family.atom or self.source.family.causes:
            return ()
        try:
            return tuple(
                dict.fromkeys(objective.spec_for(penalised(method, self.source.penalty)) for method in self.methods)
            )
        except JaxhazError:  # The method that refuses these data says so itself.
            return ()

    def covariances(
        self, objective: Objective, rows: Rows, edges: np.ndarray, theta: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        """From the inverse of the curvature, which is the covariance itself unless the criterion is a distance."""
        size, variance = magnitudes(theta), np.diagonal(inverse, axis1=1, axis2=2)
        if not self.has_errors:
            return np.where(inverse == 0, 0.0, np.nan)
        if rows.target is None:
            return inverse
        middle = score_covariances(objective, rows, self.units, theta, edges) * size[:, :, None] * size[:, None]
        known, middle = (
            np.nan_to_num(inverse),
            np.where((variance > 0)[:, :, None] & (variance > 0)[:, None], middle, 0.0),
        )
        return known @ middle @ known + 0 * inverse

    def _errors(
        self, objective: Objective, rows: Rows, edges: np.ndarray, theta: np.ndarray, inverse: np.ndarray
    ) -> np.ndarray:
        return np.sqrt(np.abs(diagonal(self.covariances(objective, rows, edges, theta, inverse)))) * magnitudes(theta)

    def together(self, drawn: Rows, around: np.ndarray | None = None) -> tuple[Refitter, Rows]:
        """What refits all these studies, on a rule that serves the truth and any points `around`; and the criterion's rows."""
        objective, criterion = self._objective(drawn, _fullest(drawn)), self.criterion
        objective = objective.like(Search(objective.sample).objective)
        rows = drawn if criterion.redrawn is None else criterion.redrawn(drawn)
        if isinstance(criterion, Distance):
            plain = dataclasses.replace(criterion, redrawn=None)
            objective.spec = objective.spec.changed(term=penalised(plain, self.source.penalty))
        points = objective.typical.pinned(self.source.truth[None].copy())
        return Refitter(
            objective, Given(rows), points if around is None else np.vstack([points, around]), together=True
        ), rows

    def unanswered(self, count: int, status: int = FAILED) -> Answers:
        blank = np.full((count, len(self.source.truth)), np.nan)
        return Answers(blank, blank.copy(), np.full(count, np.nan), np.full(count, status), np.zeros(count, bool))

    def solved(self, numbers: np.ndarray, rivals: bool) -> Answers:
        """Newton from the truth. With `rivals`, some studies start elsewhere too, and all do if that helps any."""
        drawn = self.drawn(numbers)
        if not failures_of(drawn).any():
            return self.unanswered(len(numbers), EMPTY)
        with np.errstate(all="ignore"):
            refitter, rows = self.together(drawn)
            objective = refitter.objective
            start = inside(objective, objective.typical.pinned(self.source.truth[None].copy()))
            others = (
                best_of(objective, cloud(objective, 256))[_RIVALS] if rivals and not objective.is_local else start[:0]
            )
            best, contested = _best_runs(refitter, len(numbers), start, others)
            status = np.where(failures_of(drawn).any(-1), best.status, EMPTY)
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
                        own = found.objective
                        rows = jax.tree.map(lambda column: column[None], own.term.rows(own.data))
                        errors = self._errors(own, rows, own.edges, found.theta[None], found.covariance[None])
                        result.theta[i], result.se[i] = found.theta, errors[0]
            except JaxhazError:  # `jh.fit` would refuse these data, and the study stays "failed".
                continue
        return result


def _fullest(drawn: Rows) -> int:
    return int(np.argmax(failures_of(drawn).sum(-1)))


def _best_runs(refitter: Refitter, count: int, start: np.ndarray, others: np.ndarray) -> tuple[Refits, np.ndarray]:
    def from_others(lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(lanes, len(others)), np.repeat(others, len(lanes), axis=0)

    def keep_better(lanes: np.ndarray, runs: Refits) -> bool:
        contested[lanes[best.disputes(lanes, runs, SAME)]] = True
        return best.improve(lanes, runs, SAME)

    lanes, starts = from_others(np.arange(min(count, _PROBED)))
    runs = refitter.solve(np.append(np.arange(count), lanes), np.vstack([start.repeat(count, 0), starts]), _STEPS)
    best, contested = Refits(*(field[:count] for field in runs)), np.zeros(count, bool)
    if keep_better(lanes, Refits(*(field[count:] for field in runs))) and count > _PROBED:
        lanes, starts = from_others(np.arange(_PROBED, count))
        keep_better(lanes, refitter.solve(lanes, starts, _STEPS))
    return best, contested
