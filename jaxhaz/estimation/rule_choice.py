"""Choosing among a family's fixed rules, and fitting on the first that is fine enough."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxhaz.distributions.family import Family
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.objective import Objective
from jaxhaz.search.choosing import Estimate, estimate, unconfirmed

# In log-likelihood for each failure: so far under what `check` allows that the rule's derivatives pass too.
_FINE_ENOUGH = 3e-10
# A search on a rule that is further out than this may have been misled, and is run again.
_MISLEADING = 1e-4


def rule_errors(objective: Objective, levels: Sequence[Family], theta: np.ndarray) -> list[float]:
    """For each level but the last: how far its rows' terms are from that one's, for each failure."""
    terms = (sums_of(objective.spec.changed(family=level)) for level in levels)
    *coarse, fine = (each.by_row(each.rows, 0, theta[None], objective.inputs)[0, 0] for each in terms)
    with np.errstate(invalid="ignore"):
        return [float(np.nan_to_num(np.abs(each - fine).sum(), nan=np.inf)) / objective.data.events for each in coarse]


def sufficient(objective: Objective, levels: Sequence[Family], theta: np.ndarray) -> tuple[Family | None, float]:
    """The first level that is fine enough at theta, if any is, and the error of the objective's own."""
    sample = objective.sample.like(objective, theta)
    errors = rule_errors(sample, levels, theta)
    chosen = next((level for level, error in zip(levels, errors, strict=False) if error < _FINE_ENOUGH), None)
    return chosen, errors[min(levels.index(objective.family), len(errors) - 1)]


def _confirmed(found: Estimate) -> Estimate:
    if not found.optima or not (fault := confirm(found.objective, found.theta, found.value).fault):
        return found
    silent = np.where(found.objective.free[:, None] | found.objective.free, np.nan, 0.0)
    return Estimate(found.objective, found.theta, silent, found.value, "failed", unconfirmed(fault), misread=fault)


def estimate_on_levels(
    objective_of: Callable[[Family], Objective],
    family: Family,
    levels: Sequence[Family],
    starts: Sequence[Mapping[str, float]],
    search: bool,
) -> Estimate:
    """As `estimate`. If no level is fine enough, the family's own adaptive rule has the last word."""
    level, found = 0, estimate(objective_of(levels[0]), starts, search)
    while True:
        chosen, error = sufficient(found.objective, levels, found.theta)
        if chosen is not None and levels.index(chosen) <= level:
            return _confirmed(found)
        points = [theta for theta, _ in found.optima] or [found.theta]
        known = [dict(zip(found.objective.names, theta.tolist(), strict=True)) for theta in points]
        again = search and (error > _MISLEADING or found.status != "converged")
        found = estimate(objective_of(chosen or family), known + list(starts) * again, again)
        if chosen is None:
            return found
        level = levels.index(chosen)
