"""Refitting a graph to the data sets of a sampler: its kernel, and one quadrature rule for them all."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import to_numpy
from jaxhaz._numerics.batching import bucket, in_lanes, pad, run_tasks
from jaxhaz._numerics.devices import accelerated, chunk_size, cores, has_accelerator, lanes_within, on_cpu
from jaxhaz.core.batch_verdicts import yardstick_of
from jaxhaz.core.refitting import PART, QUICK, Refitter
from jaxhaz.core.runs import BARRIER
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.arrangement import links
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Rule, Term
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.problems import problem_of
from jaxhaz.regression.design import Design
from jaxhaz.rules.panels import PanelRule
from jaxhaz.simulation.batches import GraphBatchSolver
from jaxhaz.simulation.own_draws import design_of_lane
from jaxhaz.simulation.samplers import Sampler, lifetimes_of

# XLA's time grows faster than a graph does. At 50,000 steps it is over eight minutes, in which NumPy makes thousands of refits.
_LONGEST_COMPILED = 20_000
# About how many evaluations a refit takes.
TURNS = 7


@dataclass(frozen=True)
class _NumberedProblems:
    """Gives the problem of one numbered data set. The sampler draws it `lanes` times over, in the shape that is compiled."""

    family: Family
    fixed: Mapping[str, float]
    design: Design | None
    term: Term
    sampler: Sampler
    lanes: int

    def __call__(self, number: int) -> GraphProblem:
        rows = self.sampler.draw(np.full(self.lanes, number))
        data = lifetimes_of(rows, 0, self.family.has_histories)
        return problem_of(self.family, data, self.fixed, design_of_lane(self.design, rows, 0), self.term)


class GraphRefitter(Refitter):
    """Refits an objective's model to the data sets of a sampler, whose rows have the covariates of `design`.

    The quadrature rule is laid for the points `around`. Given the `count` of runs to come, it compiles only if they
    would repay that, or if it `is_compiled` in any case, as for a bootstrap that is likely to be run again. With `together`, all the runs are made at once: the host steps them, through the objective's `room` if it
    has any, unless an accelerator can draw their data sets.
    """

    problem: GraphProblem
    solver: GraphBatchSolver

    def __init__(
        self,
        objective: GraphProblem,
        sampler: Sampler,
        around: np.ndarray,
        design: Design | None = None,
        *,
        executor: Any = None,
        label: str | None = None,
        tolerance: float = QUICK,
        count: float = np.inf,
        is_compiled: bool = False,
        together: bool = False,
    ) -> None:
        """Lay one rule for the points `around`, and choose how many lanes to run at once and whether `count` refits repay compiling.

        With `together`, the data sets are solved in the `room` of a study's kernel, if the problem has one.
        """
        super().__init__(objective, executor, label, tolerance)
        self.sampler, self.design = sampler, design
        spec = objective.spec.changed(
            zero_times=sampler.zeros[0] or objective.spec.zero_times,
            zero_failures=sampler.zeros[1] and objective.term.is_likelihood,
            **links(objective.term, sampler.rank, design),
        )
        common = objective.inputs._replace(rows={} if design is None else {"x": design.x.T[:, None]}, rule=None)
        self.panels = objective.panels if objective.is_exact else self._panels(around)
        self.edges = self.panels.edges
        nodes = len(self.edges) * quadrature.ORDER
        own = sums_of(objective.spec).rows.plan(0)[0].width * (objective.family.level is not None)
        size = sampler.size * (1 + nodes * spec.varies + own) + nodes * (not spec.shared)
        with on_cpu():
            lanes = chunk_size(size * (1 if objective.own <= 3 and len(objective.names) <= 8 else len(objective.names)))
        steps, turns = sums_of(objective.spec).length(2), TURNS * (len(BARRIER) if objective.constrained else 1)
        seconds = turns * cost_model.host_seconds(steps, count * (size + nodes) / 3)
        is_wanted = is_compiled or (has_accelerator() and count > 0)
        compiled = steps < _LONGEST_COMPILED and cost_model.repays(np.inf if is_wanted else seconds, steps)
        self.is_long = compiled and count < np.inf and cost_model.repays_accelerator(seconds, steps, cores())
        self.solver = GraphBatchSolver(
            spec, common, yardstick_of(objective, around[0]), objective.free, sampler, lanes, compiled
        )
        if together:
            lanes = objective.room.lanes if objective.room else PART
            inside = has_accelerator() and bool(objective.room) and sampler.traced is not None
            self.solver = dataclasses.replace(self.solver, lanes=lanes, compiled=inside, room=objective.room)
        if len(self.edges):
            self.solver = self._on(self.panels)
        with accelerated(self.is_long):
            if has_accelerator() and self.solver.compiled:
                most = self.solver.lanes if together else bucket(int(min(count, 2**30)), steps=1)
                lanes = lanes_within(self.solver.bytes_a_lane(around[0]), is_shared=executor is not None)
                self.solver = dataclasses.replace(self.solver, lanes=min(lanes, most))

    def _panels(self, around: np.ndarray) -> PanelRule:
        """Panels that serve every point `around`, up to the longest time that is drawn."""
        problem = self.problem
        ranges = [problem.ranges(theta) for theta in around]
        oldest = None if problem.design is None else max(each.top for each in ranges[0])
        log_stretch = np.log(self.sampler.top) + 1e-6 - np.log(problem.top)
        return problem.panels.for_batch([each for own in ranges for each in own], log_stretch, oldest)

    def _on(self, panels: PanelRule) -> GraphBatchSolver:
        rule = Rule(pad(panels.edges, bucket(len(panels) - 1, steps=2, least=4) + 1), {})
        return dataclasses.replace(self.solver, common=self.solver.common._replace(rule=rule))

    def finer_solver(self) -> GraphBatchSolver | None:
        return None if self.problem.is_exact else self._on(self.panels.halved())

    @property
    def problem_of(self) -> _NumberedProblems:
        problem, lanes = self.problem, self.solver.lanes if self.solver.compiled else 1
        return _NumberedProblems(problem.family, problem.fixed, self.design, problem.term, self.sampler, lanes)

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
