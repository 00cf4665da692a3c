"""Refitting one model to many data sets at once: the kernel under the bootstrap, `fit_many` and `simulate`."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import to_numpy
from jaxhaz._numerics.batching import bucket, chunk_size, has_accelerator, in_lanes, pad, run_tasks, threads
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.core.batch_verdicts import (
    BOUNDARY,
    CONVERGED,
    FAILED,
    FLAT,
    RESUMABLE,
    ROUGH,
    UNBOUNDED,
    UNTRIED,
    Refits,
    Runs,
    status_number,
    yardstick_of,
)
from jaxhaz.core.choosing import estimate
from jaxhaz.core.starts import best_of, cloud
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives import panel_rules
from jaxhaz.objectives.arrangement import links
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Rule, Term
from jaxhaz.optimize.objective import BARRIER, Objective
from jaxhaz.optimize.solver import TOLERANCE, Settings
from jaxhaz.regression.design import Design
from jaxhaz.simulation.batches import BatchSolver, Stage, advance, joined
from jaxhaz.simulation.own_draws import design_of_lane
from jaxhaz.simulation.samplers import Sampler, lifetimes_of

# A chunk runs until its slowest lane is done, so the slow ones are regrouped after each of these many steps.
_STAGES = (9, 30, 100, 300)
# A long run goes in parts of this many data sets, so that only its results grow with its length.
_PART = 2**17
# With the last step applied unevaluated, a decrement of 1e-7 leaves a replicate about 1e-7 standard errors off.
QUICK = 1e-7
# XLA's time grows faster than a graph does. At 50,000 steps it is over eight minutes, in which NumPy makes thousands of refits.
_LONGEST_COMPILED = 20_000
# About how many evaluations a refit takes.
TURNS = 7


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
        data, design = (
            lifetimes_of(rows, 0, bool(self.family.repair or self.family.space)),
            design_of_lane(self.design, rows, 0),
        )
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
    would repay that. With `together`, all the runs are made at once: the host steps them, through the objective's `room` if it
    has any, unless an accelerator can draw their data sets.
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
        compiled = steps < _LONGEST_COMPILED and cost_model.repays(
            turns * cost_model.host_seconds(steps, count * (size + nodes) / 3), steps
        )
        self.solver = BatchSolver(
            spec, common, yardstick_of(objective, around[0]), objective.free, sampler, lanes, compiled
        )
        self.tolerance = TOLERANCE if objective.constrained else tolerance
        if together:
            lanes = objective.room.lanes if objective.room else _PART
            inside = has_accelerator() and bool(objective.room) and sampler.traced is not None
            self.solver = dataclasses.replace(self.solver, lanes=lanes, compiled=inside, room=objective.room)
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

    def _spread(
        self, solver: BatchSolver, label: str | None, numbers: np.ndarray, starts: np.ndarray, *stages: Stage
    ) -> Runs:
        """The runs, in tasks for all the cores, devices or workers."""
        # Tasks are short, so that Ctrl-C is heard, yet long enough to be worth sending to a worker.
        most = solver.capacity if solver.draws_inside else 16 * solver.lanes
        # A kernel that draws its own data sets leaves next to nothing to Python, so a second thread would only contend.
        workers = threads() // 2 if solver.draws_inside and not has_accelerator() else threads()
        if len(stages) > 1 or (self.executor and stages[0].settings.iterations <= _STAGES[0]):
            step = most
        elif stages[0].settings.iterations > _STAGES[0]:
            step = solver.lanes
        else:
            count = workers * -(-len(numbers) // (workers * most))
            step = -(-len(numbers) // (count * solver.lanes)) * solver.lanes
        tasks = [(numbers[i : i + step], starts[i : i + step], stages) for i in range(0, len(numbers), step)]
        return joined(run_tasks(solver, tasks, self.executor, label, most_threads=workers))

    def _schedule(self, steps: Sequence[int]) -> list[Stage]:
        """A first stage for every data set, and then one for each later number of `steps`, for those that are still running."""
        tolerance = self.tolerance
        steps = steps[-1:] if self.objective.constrained else steps  # A barrier's path cannot be paused.
        stages = [Stage(UNTRIED, False, Settings(0.0, tolerance, steps[0]))]
        stages += [Stage(RESUMABLE, True, Settings(0.0, tolerance, each)) for each in steps[1:]]
        # Where the likelihood is flat, the quick tolerance can stop a parameter just short of its edge.
        return stages + [Stage(FLAT, True, Settings(0.0, TOLERANCE, _STAGES[1]))] * (tolerance > TOLERANCE)

    def solve(self, numbers: np.ndarray, starts: np.ndarray, steps: Sequence[int] = _STAGES) -> Refits:
        """Newton from one start for each data set."""
        solver, objective = self.solver, self.objective
        starts, stages = np.broadcast_to(starts, (len(numbers), len(objective.names))), self._schedule(steps)
        # An accelerator regroups its own lanes. A CPU's tasks are too short for that to pay, so their slow lanes are pooled.
        inside = len(stages) if solver.draws_inside and has_accelerator() else 1
        runs, label = (
            self._spread(solver, self.label, numbers, starts, *stages[:inside]),
            self.label and f"{self.label}, slow ones",
        )
        for stage in stages[inside:]:
            advance(runs, numbers, starts, stage, functools.partial(self._spread, solver, label))
        if len(self.edges) and np.count_nonzero(runs.needs & ROUGH) > 8:
            finer = functools.partial(self._spread, self._on(quadrature.halved(self.edges)), label)
            advance(runs, numbers, starts, Stage(ROUGH, True, Settings(0.0, self.tolerance, steps[-1])), finer)
        odd = np.flatnonzero(runs.status == BOUNDARY)
        faded = np.isnan(diagonal(runs.covariance[odd])) & (runs.theta[odd] < 1e-7 * objective.centre)
        runs.theta[odd] = np.where(
            faded & [domain.reaches_zero for domain in objective.spec.domains], 0.0, runs.theta[odd]
        )
        return Refits(*runs[:4])

    def fresh_starts(self, count: int) -> np.ndarray:
        """Good points of the cloud, for data sets on which the estimate is a bad start."""
        return best_of(self.objective, cloud(self.objective, 64 if self.objective.is_costly else 512))[: 3 * count : 3]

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
        lacking = np.flatnonzero(~best.ok)
        best.theta[lacking], best.covariance[lacking] = np.nan, np.nan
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
