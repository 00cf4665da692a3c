"""Choosing among a family's fixed rules, and fitting on the first that is fine enough."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.choosing import Estimate, estimate, unconfirmed
from jaxhaz.distributions.family import Family
from jaxhaz.objectives.fixed_rules import falls_back_on_panels
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.graph_problem import GraphProblem

# A search on a rule that is further out than this may have been misled, and is run again.
_MISLEADING = 1e-4


def finer_level(levels: Sequence[Family], level: int) -> Family:
    """The finer rule against which the rule of that `level` is judged."""
    return levels[min(level + 2, len(levels) - 1)]


def sufficient(
    objective: GraphProblem, levels: Sequence[Family], theta: np.ndarray, allowed: float | None = None
) -> tuple[Family | None, float]:
    """The first level that is fine enough at theta, if any is, and the error of the objective's own, for each failure."""
    sample = objective.sample.like(objective, theta)
    allowed = allowed or objective.effort.rule_error

    @functools.cache
    def terms(level: Family) -> np.ndarray:
        sums = sums_of(sample.spec.changed(family=level))
        return sums.by_row(sums.rows, 0, theta[None], sample.inputs)[0, 0]

    def error(level: int) -> float:
        with np.errstate(invalid="ignore"):
            gap = np.abs(terms(levels[level]) - terms(finer_level(levels, level))).sum()
        return float(np.nan_to_num(gap, nan=np.inf)) / (sample.data.events or 1)

    chosen = next((level for i, level in enumerate(levels[:-1]) if error(i) < allowed), None)
    return chosen, error(objective.family.level or 0)


def last_resort(family: Family, term: Term, levels: Sequence[Family]) -> Family:
    """Where no level is fine enough: the family's own adaptive rule, and the finest rules of the likelihood."""
    if not falls_back_on_panels(family, term):
        return levels[-2]
    return family.changed(level=len(levels) - 2) if term.is_approximate else family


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
        chosen, error = sufficient(found.problem, levels, found.theta)
        if (chosen is not None and levels.index(chosen) <= level) or (chosen is None and is_late()):
            return _confirmed(found)
        points = [theta for theta, _ in found.optima] or [found.theta]
        known = [dict(zip(found.problem.names, theta.tolist(), strict=True)) for theta in points]
        again = search and (error > _MISLEADING or found.status != "converged")
        if again and (enough := sufficient(found.problem, levels, found.theta, _MISLEADING / 3)[0]):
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
