"""Refitting one model to many data sets at once: the kernel under the bootstrap, `fit_many` and `simulate`."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhaz._numerics import cost_model, newton, quadrature
from jaxhaz._numerics.arrays import to_numpy
from jaxhaz._numerics.batching import bucket, chunk_size, in_lanes, pad, run_tasks
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives import panel_rules
from jaxhaz.objectives.arrangement import links
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Rule, Term
from jaxhaz.optimize.objective import BARRIER, Objective
from jaxhaz.optimize.solver import TOLERANCE, WEAK_VARIANCE, Solution
from jaxhaz.regression.design import Design
from jaxhaz.search.candidates import is_regular
from jaxhaz.search.choosing import estimate
from jaxhaz.search.starts import best_of, cloud
from jaxhaz.search.verdicts import STATUSES
from jaxhaz.simulation.batches import BatchSolver
from jaxhaz.simulation.own_draws import design_of_lane
from jaxhaz.simulation.samplers import Sampler, lifetimes_of

CONVERGED, BOUNDARY, UNBOUNDED, UNIDENTIFIED, FAILED, EMPTY = range(6)
STATUS_NAMES = np.array([*STATUSES, "no failures"], dtype=object)
# A chunk runs until its slowest lane is done, so the slow ones are regrouped after each of these many steps.
_STAGES = (9, 30, 100, 300)
# With this many chunks, it pays to leave one lane in so many to the second stage rather than wait for it.
_MANY_CHUNKS, _STRAGGLER_ODDS = 8, 32
# A long run goes in parts of this many data sets, so that only its results grow with its length.
_PART = 2**17
# With the last step applied unevaluated, a decrement of 1e-7 leaves a replicate about 1e-7 standard errors off.
QUICK = 1e-7
# The most quadrature error, in log-likelihood, that a replicate may carry.
_ROUGH = 1e-5
# A run that is out of steps with less than this left to gain is at a limit of the family.
_NOTHING_LEFT = 1e-2
# About how many evaluations a refit takes.
TURNS = 7


def status_number(status: str) -> int:
    """A fit's verdict as a replicate's. One that was stopped has no estimate."""
    return STATUSES.index(status) if status in STATUSES else FAILED


class Refits(NamedTuple):
    """For each data set: the estimate, the objective, the natural covariance, and an index into STATUS_NAMES."""

    theta: np.ndarray
    value: np.ndarray
    covariance: np.ndarray
    status: np.ndarray

    @property
    def ok(self) -> np.ndarray:
        return self.status <= BOUNDARY

    def improve(self, lanes: np.ndarray, runs: Refits, margin: float = 1e-7) -> bool:
        """Take over each of some further runs that is higher by the margin, and say whether any was. Lanes may repeat."""
        better = np.flatnonzero(runs.ok & ~(self.ok[lanes] & (self.value[lanes] > runs.value - margin)))
        order = better[np.argsort(runs.value[better])]  # Of several for one data set, the last is the one that stays.
        for field, values in zip(self, runs, strict=True):
            field[lanes[order]] = values[order]
        return bool(len(better))

    def disputes(self, lanes: np.ndarray, runs: Refits, margin: float) -> np.ndarray:
        """Which of some runs have converged to another maximum."""
        return (runs.status == CONVERGED) & (np.abs(runs.value - self.value[lanes]) > margin)


@dataclass(frozen=True)
class _FullFit:
    """The whole search on one numbered data set, for those that the batch could not settle."""

    family: Family
    fixed: Mapping[str, float]
    design: Design | None
    term: Term
    sampler: Sampler
    lanes: int

    def __call__(self, task: tuple[int, dict[str, float]]) -> tuple[np.ndarray, float, np.ndarray, int] | None:
        rows = self.sampler.draw(np.full(self.lanes, task[0]))
        data, design = lifetimes_of(rows, 0, bool(self.family.repair)), design_of_lane(self.design, rows, 0)
        try:
            with np.errstate(all="ignore"):
                found = estimate(Objective(self.family, data, self.fixed, design, self.term), [task[1]])
        except JaxhazError:
            return None
        status = status_number(found.status)
        if status == UNBOUNDED and found.optima:  # The regular maximum is the estimate, as in the fit itself.
            status = BOUNDARY if np.isnan(found.covariance).any() else CONVERGED
        return found.theta, found.value, found.covariance, status


class Refitter:
    """Refits an objective's model to the data sets of a sampler, whose rows have the covariates of `design`.

    The quadrature rule is laid for the points `around`. Given the `count` of runs to come, it compiles only if they
    would repay that. With `together`, the host steps all the runs at once, through the objective's `room` if it has any.
    """

    def __init__(
        self,
        objective: Objective,
        sampler: Sampler,
        around: np.ndarray,
        design: Design | None = None,
        *,
        executor: Any = None,
        label: str | None = None,
        tolerance: float = QUICK,
        count: float = np.inf,
        together: bool = False,
    ) -> None:
        self.objective, self.sampler, self.design, self.executor, self.label = (
            objective,
            sampler,
            design,
            executor,
            label,
        )
        spec = objective.spec.changed(
            zero_times=sampler.zeros[0] or objective.spec.zero_times,
            zero_failures=sampler.zeros[1] and objective.term.is_likelihood,
            **links(objective.term, sampler.rank, design),
        )
        common = objective.inputs._replace(rows={} if design is None else {"x": design.x.T[:, None]}, rule=None)
        self.edges = np.empty(0) if objective.family.closed else self._edges(around)
        nodes = len(self.edges) * quadrature.ORDER
        own = sums_of(objective.spec).rows.plan(0)[0].width * (objective.family.level is not None)
        size = sampler.size * (1 + nodes * spec.varies + own) + nodes * (not spec.shared)
        lanes = chunk_size(size * (1 if objective.own <= 3 and len(objective.names) <= 8 else len(objective.names)))
        steps, turns = sums_of(objective.spec).length(2), TURNS * (len(BARRIER) if objective.constrained else 1)
        compiled = cost_model.repays(turns * cost_model.host_seconds(steps, count * (size + nodes) / 3), steps)
        self.solver = BatchSolver(spec, common, objective.free, sampler, lanes, compiled, tolerance)
        if together:
            lanes = objective.room.lanes if objective.room else _PART
            self.solver = dataclasses.replace(self.solver, lanes=lanes, compiled=False, room=objective.room)
        if len(self.edges):
            self.solver = self._on(self.edges)

    def _edges(self, around: np.ndarray) -> np.ndarray:
        """As few panels as serve every point `around`, from where H is negligible to past the longest time drawn."""
        objective, top = self.objective, np.log(self.sampler.top) + 1e-6
        if objective.design is not None:
            # A regression's rule is verified at the estimate only, so it is kept whole and lengthened.
            reach = np.log(max(ages for _, _, ages in objective.ranges(around[0]))) + top - np.log(objective.top) + 1
            edges = np.append(objective.edges, np.arange(objective.edges[-1] + 0.5, reach + 0.5, 0.5))
        else:
            edges = np.empty(0)
        for theta in around:
            for params, low, high in objective.ranges(theta):
                ends = (np.log(low), np.log(high) + top - np.log(objective.top), objective.floor)
                if not len(edges) and objective.spec.from_zero:
                    edges = panel_rules.negligible_start(objective.family, params, low)
                finer = panel_rules.refined(objective.family, params, edges, ends, objective.spec.from_zero, 1e-9)
                edges = edges if finer is None else finer
        return edges if len(edges) > 2 else objective.edges

    def _on(self, edges: np.ndarray) -> BatchSolver:
        rule = Rule(pad(edges, bucket(len(edges) - 1, steps=2, least=4) + 1), {})
        return dataclasses.replace(self.solver, common=self.solver.common._replace(rule=rule))

    def _stage(
        self, solver: BatchSolver, numbers: np.ndarray, starts: np.ndarray, iterations: int, label: str | None
    ) -> tuple[Solution, np.ndarray]:
        # Tasks are short, so that Ctrl-C is heard, yet long enough to be worth sending to a worker.
        step = solver.lanes * (
            1
            if iterations > _STAGES[0]
            else 16
            if self.executor
            else int(np.clip(len(numbers) // (8 * solver.lanes), 1, 16))
        )
        tasks = [(numbers[i : i + step], starts[i : i + step], iterations) for i in range(0, len(numbers), step)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *run_tasks(solver, tasks, self.executor, label))

    def solve(self, numbers: np.ndarray, starts: np.ndarray, stages: Sequence[int] = _STAGES) -> Refits:
        """Newton from one start for each data set."""
        solver, starts = self.solver, np.broadcast_to(starts, (len(numbers), len(self.objective.names)))
        stages = stages[-1:] if self.objective.constrained else stages  # A barrier's path cannot be paused.
        hurried = solver.compiled and len(stages) > 1 and len(numbers) >= _MANY_CHUNKS * solver.lanes
        first = dataclasses.replace(solver, stragglers=hurried * (solver.lanes // _STRAGGLER_ODDS))
        solution, any_failed = self._stage(first, numbers, starts, stages[0], self.label)

        def redo(solver: BatchSolver, lanes: np.ndarray, iterations: int, points: np.ndarray = solution.theta) -> None:
            if lanes.any():
                label = self.label and f"{self.label}, slow ones"
                again = self._stage(solver, numbers[lanes], points[lanes], iterations, label)[0]
                for field, new in zip(solution, again, strict=True):
                    field[lanes] = new

        # Where the first stage left a lane depends on the others in its chunk, so the second starts it over.
        for iterations in stages[1:2]:
            redo(solver, any_failed & (solution.outcome == newton.RUNNING), iterations, starts)
        for iterations in stages[2:]:
            redo(solver, any_failed & (solution.outcome == newton.RUNNING) & ~(solution.error > 1), iterations)
        # Where the likelihood is flat, the quick tolerance can stop a parameter just short of its edge.
        flat = any_failed & solution.converged & ~is_regular(solution, self.objective.free)
        if solver.tolerance > TOLERANCE and not self.objective.constrained:
            redo(dataclasses.replace(solver, tolerance=TOLERANCE), flat, _STAGES[1])
        rough = any_failed & (solution.error > _ROUGH) & (solution.error < 1e100)
        if len(self.edges) and rough.sum() > 8:
            redo(self._on(quadrature.halved(self.edges)), rough, stages[-1])
        return self._judged(solution, any_failed)

    def _judged(self, solution: Solution, any_failed: np.ndarray) -> Refits:
        objective, theta = self.objective, solution.theta
        with np.errstate(all="ignore"):
            regular = is_regular(solution, objective.free)
            slopes = objective.spans(theta) * objective.free
            covariance = solution.covariance * slopes[:, :, None] * slopes[:, None, :]
            status = np.where(regular, CONVERGED, FAILED).astype(np.int8)
            odd = np.flatnonzero(~regular)
            if len(odd):
                some = jax.tree.map(lambda field: field[odd], solution)
                left = np.abs(np.einsum("bi,bij,bj->b", some.gradient, some.covariance, some.gradient))
                status[odd] = np.where(
                    some.converged | ((some.outcome != newton.INFEASIBLE) & (left < _NOTHING_LEFT)), BOUNDARY, FAILED
                )
                silent = objective.free & (
                    some.pressed | ~(np.abs(np.diagonal(some.covariance, axis1=1, axis2=2)) < WEAK_VARIANCE)
                )
                covariance[odd] = np.where(silent[:, :, None] | silent[:, None, :], np.nan, covariance[odd])
                zeroable = [domain.reaches_zero for domain in objective.spec.domains]
                theta[odd] = np.where(silent & zeroable & (some.theta < 1e-7 * objective.centre), 0.0, some.theta)
        status[~(solution.error <= _ROUGH) | ~np.isfinite(solution.value)] = FAILED
        status[~any_failed] = EMPTY
        return Refits(theta, solution.value, covariance, status)

    def fresh_starts(self, count: int) -> np.ndarray:
        """Good points of the cloud, for data sets on which the estimate is a bad start."""
        return best_of(self.objective, cloud(self.objective, 512))[: 3 * count : 3]

    def run(self, numbers: np.ndarray, starts: np.ndarray) -> Refits:
        """The best fit to each data set from all the starts. Failures are retried afresh, and then searched in full."""
        if len(numbers) <= _PART or self.executor is not None:  # A part would leave most of a cluster idle.
            return self._run(numbers, starts)
        parts = []
        for i, first in enumerate(firsts := range(0, len(numbers), _PART), 1):
            part = copy.copy(self)
            part.label = self.label and f"{self.label}, part {i} of {len(firsts)}"
            parts.append(part._run(numbers[first : first + _PART], starts))
        return Refits(*map(np.concatenate, zip(*parts, strict=True)))

    def _run(self, numbers: np.ndarray, starts: np.ndarray) -> Refits:
        best = self.solve(numbers, starts[0])

        for start in starts[1:]:
            best.improve(np.arange(len(numbers)), self.solve(numbers, start))
        for start in self.fresh_starts(2) if np.any(best.status == FAILED) else ():
            if len(lanes := np.flatnonzero(best.status == FAILED)):
                best.improve(lanes, self.solve(numbers[lanes], start, _STAGES[1:3]))

        lanes, objective = np.flatnonzero(best.status == FAILED), self.objective
        lanes_each = self.solver.lanes if self.solver.compiled else 1
        full = _FullFit(objective.family, objective.fixed, self.design, objective.term, self.sampler, lanes_each)
        tasks = [(int(numbers[i]), dict(zip(objective.names, starts[0].tolist(), strict=True))) for i in lanes]
        for i, result in zip(
            lanes, run_tasks(full, tasks, self.executor, self.label and f"{self.label}, hard ones"), strict=True
        ):
            for field, value in zip(best, result or (), strict=False):
                field[i] = value
        best.theta[~best.ok], best.covariance[~best.ok] = np.nan, np.nan
        return best

    def map(
        self, statistic: Callable[[Rows, np.ndarray], np.ndarray], numbers: np.ndarray, thetas: np.ndarray
    ) -> np.ndarray:
        """statistic(rows, thetas) over the data sets, drawn again chunk by chunk."""
        lanes = self.solver.lanes

        def chunk(i: int) -> np.ndarray:
            return in_lanes(
                lambda n, t: statistic(to_numpy(self.sampler.draw(n)), t),
                lanes,
                numbers[i : i + lanes],
                thetas[i : i + lanes],
            )

        return np.concatenate(run_tasks(chunk, range(0, len(numbers), lanes)))
