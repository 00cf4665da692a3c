"""How each estimate moves with each row's weight."""

from __future__ import annotations

import numpy as np

from jaxhaz.errors import JaxhazError, listing, warn
from jaxhaz.estimation.record import Record
from jaxhaz.simulation.replicating import require_maximum


def influence(record: Record) -> np.ndarray:
    """By the implicit function theorem: the inverse of the information times the score's slope in the weight.

    Shape (rows, parameters shown). Those that have no error are NaN, and the rest are given them.
    """
    require_maximum(record, "`influence`")
    if not record.problem.is_likelihood:
        raise JaxhazError(
            f'method="{record.method}" ranks the units, so it has no derivative in a weight. Use its bootstrap.'
        )
    objective, theta = record.problem, record.theta
    silent = np.isnan(np.diagonal(record.covariance))
    known, slopes = objective.free & ~silent, objective.slopes(theta)
    inverse = objective.solve(theta[None], known, iterations=0, path=[0.0]).covariance[0] * np.outer(known, known)
    pulls = np.where(known, record.weight_slopes() * slopes, 0.0)
    moves = (pulls @ inverse * slopes) @ record.jacobian.T / record.weight_unit
    moves[:, lost := np.isnan(list(record.se.values()))] = np.nan
    moves[:, [name in record.fixed for name in record.names]] = 0.0
    if lost.any():
        warn(
            f"The influence is NaN for {listing(np.array(record.names)[lost])}, since the fit is {record.status} there."
        )
    return moves[:, [not domain.role for domain in record.domains.values()]]
