"""An objective's terms for each of some rows, which need not be its own."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, constant
from jaxhaz._numerics.weighted import VANISHING_WEIGHT
from jaxhaz.distributions.curves import TIME
from jaxhaz.objectives.arrangement import links
from jaxhaz.objectives.events import EVENTS, spent_before, spent_by
from jaxhaz.objectives.objective_sums import Sums, sums_of
from jaxhaz.objectives.row_graphs import Hazard, added, total_curves
from jaxhaz.objectives.rows import Rows, columns_of
from jaxhaz.objectives.spec import CAUSE, FAILED, Inputs, Part, Rule, Spec, Term
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.processes.intensity import Intensity
from jaxhaz.regression.design import Design


def laid_out(
    objective: GraphProblem, rows: Rows, design: Design | None, edges: np.ndarray, term: Term | None = None
) -> tuple[Sums, Inputs]:
    """The sums of the objective's likelihood, or of another term, and their inputs for some arranged rows."""
    term = term or (objective.term.unpenalised if objective.term.is_likelihood else EVENTS)
    changes = {
        "term": term,
        "columns": rows.present,
        "shared": False,
        "guarded": False,
        "zero_times": objective.spec.zero_times or bool(np.any(rows.time == 0)),
        "zero_failures": objective.spec.zero_failures or bool(np.any((rows.time == 0) & (rows.failed > 0))),
        **links(term, rows.rank, design),
    }
    inputs = objective.inputs._replace(rows=columns_of(rows, design and design.x), rule=Rule(edges, {}))
    return sums_of(objective.spec.changed(**changes)), inputs


def scores(objective: GraphProblem, rows: Rows, design: Design | None, theta: np.ndarray) -> np.ndarray:
    """Each row's gradient of the log-likelihood, shape (rows, p)."""
    terms, inputs = laid_out(objective, rows, design, objective.edges)
    return terms.scores(theta, inputs)


def row_terms(
    objective: GraphProblem, rows: Rows, design: Design | None, edges: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from one point to each row's log-likelihood and its gradient, shape (1 + p, lanes, rows)."""
    terms, inputs = laid_out(objective, rows, design if rows.x is None else None, edges)
    return lambda theta: terms.by_row(terms.rows, 1, theta[None], inputs)


@dataclass(frozen=True)
class _WeightSlopes(Term):
    """Each row's term is the derivative of a `likelihood` in that row's weight."""

    likelihood: Term

    @property
    def intensity(self) -> Intensity:  # type: ignore[override]
        return self.likelihood.intensity

    def parts(self, spec: Spec) -> list[Part]:
        return [Part(constant(1.0), self.likelihood.weight_slope(spec.changed(term=self.likelihood)))]


def score_slopes(
    objective: GraphProblem, rows: Rows, exact: np.ndarray, design: Design | None, theta: np.ndarray
) -> np.ndarray:
    """The derivative of the gradient in each row's weight, shape (rows, p). `exact` says which rows end in an exact failure."""
    if not objective.spec.groups:
        return scores(objective, rows._replace(weight=1.0 + 0 * rows.weight, failed=1.0 * exact), design, theta)
    weight = np.maximum(rows.weight, VANISHING_WEIGHT)
    terms, inputs = laid_out(objective, rows._replace(weight=weight, failed=weight * exact), design, objective.edges)
    return sums_of(terms.spec.changed(term=_WeightSlopes(terms.spec.term))).scores(theta, inputs)


@functools.lru_cache(maxsize=16)
def _residual_graphs(spec: Spec) -> tuple[Node, Node]:
    """The graphs of a row's rise in H, and of the chance that its failure came from the known hazard, averaged over any frailty."""

    def spent(hazards: Sequence[Hazard]) -> Node:
        curves, first = total_curves(hazards), hazards[0]
        rise = spent_by(curves, TIME, True) - spent_before(spec, curves)
        # A row that ends at age 0 has borne any mass there. After a renewal that is so only if it ends in a failure.
        no_mass = first.age > 0 if first.rate.start is None else (first.age > 0) | (FAILED == 0)
        return rise + ops.where(no_mass, 0.0, added([each.mass for each in hazards]))

    def known_share(hazards: Sequence[Hazard]) -> Node:
        def is_its_cause(hazard: Hazard) -> Any:
            return (hazard.rate.cause == CAUSE) | (CAUSE < 0) if "cause" in spec.columns else True

        own, known = (
            added([ops.where(is_its_cause(each), each.curves.hazard, 0.0) for each in hazards]),
            hazards[0].rate.known,
        )
        return ops.where((own > 0) & (FAILED > 0), known / (own + known), 0.0)

    has_known = spec.term.intensity.has("known")
    return spec.term.expected(spec, spent), spec.term.expected(spec, known_share) if has_known else constant(0.0)


def exposures(
    objective: GraphProblem, rows: Rows, design: Design | None, thetas: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H(time) - H(entry), and the chance that the row ends in a failure that is the model's and not a known hazard's.

    Both are (lanes, rows), under each lane's parameters, and are means over any frailty given the data.
    """
    terms, inputs = laid_out(objective, rows, design, edges)
    spent, known = (terms.by_row(terms.of_nodes(node), 0, thetas, inputs)[0] for node in _residual_graphs(terms.spec))
    return np.maximum(spent, 0.0), (rows.failed > 0) * (1 - known)
