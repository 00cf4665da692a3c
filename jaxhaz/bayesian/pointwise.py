"""The log-likelihood of each independent unit of a fit's data, at many values of the parameters."""

from __future__ import annotations

import numpy as np

from jaxhaz.data.lifetimes import replaced
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.objectives.arrangement import cluster_numbers
from jaxhaz.objectives.rows import rows_of
from jaxhaz.optimize.by_row import laid_out

# About this many rows times draws are evaluated at once.
_BLOCK = 2**16


def unit_logliks(record: GraphRecord, thetas: np.ndarray) -> np.ndarray:
    """Shape (draws, units), for the likelihood's own parameters (draws, p). The weights must be counts.

    Units come in the order of the rows, or of `id` if there is one, and a count stands for that many. Under a frailty each
    of its widest groups is one unit.
    """
    data, design, _ = record.in_order_of_rows()
    is_grouped = design is not None and bool(design.levels)
    unit = cluster_numbers(data, design)
    first = np.flatnonzero(np.diff(unit, prepend=-1))
    if is_grouped:
        data, counts = replaced(data, _copies=np.ones(len(data))), np.ones(len(first), int)
    else:
        data, counts = replaced(data, weight=None), data.weights()[first].astype(int)
    objective = record.problem.refined_for(thetas[np.union1d(thetas.argmin(0), thetas.argmax(0))])
    terms, inputs = laid_out(objective, rows_of(data), design, objective.edges)
    blocks = np.array_split(thetas, min(len(thetas), -(-len(thetas) * len(data) // _BLOCK)))
    by_unit = [np.add.reduceat(terms.by_row(terms.rows, 0, block, inputs)[0], first, axis=1) for block in blocks]
    return np.concatenate(by_unit).repeat(counts, axis=1)
