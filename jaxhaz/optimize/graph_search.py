"""What a search asks of any problem that is written as a graph, whether of lifetimes or of a table's rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhaz.core.clouds import measurable_steps
from jaxhaz.core.problem import Diagnosis, Starts
from jaxhaz.core.runs import UNRESOLVED
from jaxhaz.data.lifetimes import counts_units, typical_times
from jaxhaz.distributions.effort import FEW_POINTS
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.spec import Rule
from jaxhaz.optimize.confirmation import AGREEMENT, confirm
from jaxhaz.optimize.graph_problem import GraphProblem, require_failures


class GraphStarts(Starts):
    """The model's own starting points, and a search as long as the problem's `effort` allows."""

    problem: GraphProblem

    def __init__(self, problem: GraphProblem) -> None:
        super().__init__(problem)
        self.further_steps = problem.family.effort.further_steps(self.further_steps)
        self.screened_at_once = FEW_POINTS if problem.family.is_run_by_jax else None

    def cloud_size(self, dimensions: int | None = None) -> int:
        return self.problem.family.effort.cloud_size(super().cloud_size(dimensions))

    def suggested(self) -> Sequence[Mapping[str, float]]:
        """The model's rule sees one time for each unit, or a fair sample of very many."""
        if not self.problem.family.has_starts:
            return ()
        data = self.problem.data
        reached = np.cumsum(data.weights())
        count = int(reached[-1]) if counts_units(data) and reached[-1] <= 8 * SMALL else 8 * SMALL
        units = np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])
        units = units if data.event[units].any() else np.append(units, np.argmax(data.event))
        return self.problem.family.start(*typical_times(data.take(units)))

    @property
    def unscaled(self) -> np.ndarray:
        return measurable_steps(self.problem, self.problem.family.effort.measured(self.problem.family.domains))

    def curvature(self, theta: np.ndarray) -> np.ndarray:
        """Any penalty is left out, since it may tie parameters together that the data let move far as one."""
        problem, hessian = self.problem, self.problem.jet(theta).hessian
        if problem.term.penalty:
            hessian = hessian + problem.penalty_jet(theta).hessian * np.outer(*[problem.slopes(theta)] * 2)
        return np.abs(np.diagonal(hessian))


class GraphDiagnosis(Diagnosis):
    """A graph has been rewritten, so it is confirmed by the user's own function."""

    problem: GraphProblem

    @property
    def is_bounded(self) -> bool:  # type: ignore[override]
        return not len(self.problem.exact_times)

    def refuse_if_hopeless(self, starts: Sequence[Mapping[str, float]] | None) -> None:
        require_failures(self.problem.data)

    def disagreement(self, theta: np.ndarray, value: float, error: float) -> str:
        """A fixed rule's own error is judged later, once the rule is chosen."""
        allowed = UNRESOLVED if self.problem.family.level is not None else AGREEMENT + 2 * error
        return confirm(self.problem, theta, value, min(allowed, UNRESOLVED)).fault

    def generic_points(self) -> np.ndarray:
        problem = self.problem
        if problem.term.is_compiled:
            return super().generic_points()
        # A solver is at its slowest at wild points.
        return problem.moved(problem.centre, np.random.default_rng(0).normal(0, 0.5, (12, len(problem.names))))

    def row_gains(self, thetas: np.ndarray) -> np.ndarray:
        """What each row's term gains from the first of two points to the second."""
        problem = self.problem
        sums, inputs = (
            sums_of(problem.spec.changed(shared=False)),
            problem.inputs._replace(rule=Rule(problem.edges, {})),
        )
        with np.errstate(all="ignore"):
            return np.diff(sums.by_row(sums.rows, 0, thetas, inputs)[0], axis=0)[0]
