"""An objective's terms for each of some rows, which need not be its own."""

from __future__ import annotations

import numpy as np

from jaxhaz.covariates.design import Design
from jaxhaz.likelihood.lifetimes import LIKELIHOOD
from jaxhaz.likelihood.objective import Objective, carried_depth
from jaxhaz.likelihood.rows import Rows, columns_of
from jaxhaz.likelihood.spec import Inputs, Rule
from jaxhaz.likelihood.terms import Terms, terms_of


def _laid_out(objective: Objective, rows: Rows, design: Design | None, edges: np.ndarray) -> tuple[Terms, Inputs]:
    depth = carried_depth(rows.rank, design)
    spec = objective.spec.changed(criterion=LIKELIHOOD, columns=rows.present, shared=False, guarded=False, depth=depth)
    return terms_of(spec), objective.inputs._replace(rows=columns_of(rows, design and design.x), rule=Rule(edges, {}))


def scores(objective: Objective, rows: Rows, design: Design | None, theta: np.ndarray) -> np.ndarray:
    """Each row's gradient of the log-likelihood, shape (rows, p)."""
    terms, inputs = _laid_out(objective, rows, design, objective.edges)
    return terms.by_row(terms.rows, 1, theta[None], inputs)[1:, 0].T


def exposures(
    objective: Objective, rows: Rows, design: Design | None, thetas: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """H(time) - H(entry), shape (lanes, rows), under each lane's parameters."""
    terms, inputs = _laid_out(objective, rows, design, edges)
    return np.maximum(terms.by_row(terms.exposure, 0, thetas, inputs)[0], 0.0)
