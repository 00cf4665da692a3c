"""The `Problem` of a `jh.likelihood`: the sum of a graph over the rows of a table."""

from __future__ import annotations

import numpy as np

from jaxhaz.core.clouds import ColumnScales
from jaxhaz.errors import JaxhazError, ModelError
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.graph_search import GraphDiagnosis, GraphStarts


class RowProblem(GraphProblem):
    """The columns that the user's function reads are those of its `design`."""

    typical: ColumnScales

    def _typical(self) -> ColumnScales:
        assert self.design is not None
        return ColumnScales(self.family.domains, self.design.x, self.data.weights(), self.fixed)

    @property
    def starts(self) -> RowStarts:
        return RowStarts(self)

    @property
    def diagnosis(self) -> RowDiagnosis:
        return RowDiagnosis(self)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.family.definition.columns  # type: ignore[attr-defined]

    def misreading(self, theta: np.ndarray, rows: np.ndarray) -> tuple[str, str]:
        assert self.design is not None
        values = zip(self.columns, self.design.x[rows[0]], strict=True)
        return "the row with " + ", ".join(f"{name} = {value:.6g}" for name, value in values), ""


class RowStarts(GraphStarts):
    """Any parameter may have the unit of any column."""

    problem: RowProblem

    def cloud(self, count: int, batch: int = 0) -> np.ndarray:
        return self.problem.typical.cloud(count, batch)

    def cloud_size(self, dimensions: int | None = None) -> int:
        """The choice of a unit is one more dimension."""
        return super().cloud_size(self.width + 1)

    @property
    def log_span(self) -> float:
        return self.problem.typical.log_span


class RowDiagnosis(GraphDiagnosis):
    """All that is known of a row is its term."""

    problem: RowProblem

    def why_infeasible(self, points: np.ndarray) -> JaxhazError:
        """The error names the row, of the table as given, whose term is most often not finite."""
        problem, sums = self.problem, sums_of(self.problem.spec)
        values = sums.by_row(sums.rows, 0, points, problem.inputs)[0]
        worst = int(np.argmax(np.sum(~np.isfinite(values), axis=0)))
        given = np.column_stack([problem.given.covariates[name] for name in problem.columns])
        row = int(np.argmax((given == problem.inputs.rows["x"][:, 0, worst]).all(axis=1)))
        value = float(values[np.argmax(~np.isfinite(values[:, worst])), worst])
        tried = "at the starting point" if len(points) == 1 else "for every parameter value tried"
        return ModelError(
            f"The log-likelihood of {problem.family.name} is not finite {tried}: it is {value} at row {row} (counting from 0). Look for a "
            "log, root or power of a negative number, and check the parameters' domains, or give a `start`."
        )

    def gains_at_one_place(self, thetas: np.ndarray) -> bool:
        gains = self.row_gains(thetas)
        there = np.isclose(gains, gains.max())
        return bool(gains[there].sum() > np.abs(gains[~there]).sum())

    def sensitivities(self, thetas: np.ndarray) -> np.ndarray:
        """Each row's score."""
        problem, sums = self.problem, sums_of(self.problem.spec)
        scores = sums.by_row(sums.rows, 1, thetas, problem.sample.inputs)[1:].transpose(1, 2, 0)
        scores = scores * problem.slopes(thetas)[:, None]
        return np.where(np.isfinite(scores).all(axis=2, keepdims=True), scores, 0.0)
