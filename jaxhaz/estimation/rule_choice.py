"""Fitting again on finer fixed rules, until the problem finds its rule fine enough at the estimate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.choosing import Estimate, estimate, unconfirmed
from jaxhaz.distributions.family import Family
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.rules.levels import last_resort

# A search on a rule that is further out than this may have been misled, and is run again.
_MISLEADING = 1e-4


def _confirmed(found: Estimate) -> Estimate:
    if not found.optima or not (fault := confirm(found.problem, found.theta, found.value).fault):
        return found
    silent = np.where(found.problem.free[:, None] | found.problem.free, np.nan, 0.0)
    return Estimate(found.problem, found.theta, silent, found.value, "failed", unconfirmed(fault), misread=fault)


def estimate_on_levels(
    objective_of: Callable[[Family], GraphProblem],
    family: Family,
    levels: Sequence[Family],
    starts: Sequence[Mapping[str, float]],
    search: bool,
    level: int = 0,
) -> Estimate:
    """Maximise on the fixed rule of that `level`, and again on finer ones until the rule is fine enough at the estimate."""
    found = estimate(objective_of(levels[level]), starts, search)
    while True:
        chosen, error = found.problem.sufficient(levels, found.theta)
        if (chosen is not None and levels.index(chosen) <= level) or (chosen is None and is_late()):
            return _confirmed(found)
        points = [theta for theta, _ in found.optima] or [found.theta]
        known = [dict(zip(found.problem.names, theta.tolist(), strict=True)) for theta in points]
        again = search and (error > _MISLEADING or found.status != "converged")
        if again and (enough := found.problem.sufficient(levels, found.theta, _MISLEADING / 3)[0]):
            if levels.index(enough) > level:  # A search needs a coarser rule than the answer does.
                chosen = enough
            elif chosen is None:
                again = False
        found = estimate(
            objective_of(chosen or last_resort(family, found.problem.term, levels)),
            known + list(starts) * again,
            again,
        )
        if chosen is None:
            return _confirmed(found)
        level = levels.index(chosen)
