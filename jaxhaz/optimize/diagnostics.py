"""What a search may ask about an objective's data, which it does not read itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhaz.data.lifetimes import counts_units, typical_times
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import SMALL
from jaxhaz.optimize.objective import Objective
from jaxhaz.processes.virtual_age import RESTORED


def has_too_few_times(objective: Objective) -> bool:
    """Whether, with no exact failure, H enters the likelihood at fewer times than there are parameters."""
    data = objective.data
    if objective.design or np.any(data.upper == data.lower):
        return False
    times = np.unique(np.concatenate([c for c in (data.lower, data.upper, data.entry, data.limit) if c is not None]))
    return bool(np.sum((times > 0) & (times < np.inf)) < objective.free.sum())


def renews_a_tie(objective: Objective, theta: np.ndarray) -> bool:
    """Whether repairs are all but perfect, some system failed twice at one time, and the hazard falls from age 0."""
    data = objective.data
    if RESTORED not in objective.names or data.entry is None or not theta[objective.names.index(RESTORED)] < 1e-12:
        return False
    early, later = objective.hazards(theta[None, : objective.own], objective.low * np.array([1e-12, 1e-6]))[0]
    return bool(early > 2 * later and np.any(data.event & (data.entry == data.lower)))


def row_at(objective: Objective, time: float, failed: bool) -> int | None:
    """The first row of the data as given that ends at the time: an exact failure, if `failed`."""
    data = objective.given
    found = (data.lower == time) & (data.weights() > 0) & ((data.upper == time) | (not failed))
    return int(np.argmax(found)) if found.any() else None


def worst_row(objective: Objective, points: np.ndarray) -> tuple[int, float]:
    """The row of a table as given whose term is most often not finite at the points, and one such term."""
    terms = sums_of(objective.spec)
    values = terms.by_row(terms.rows, 0, points, objective.inputs)[0]
    row = int(np.argmax(np.sum(~np.isfinite(values), axis=0)))
    given = np.column_stack([objective.given.covariates[name] for name in objective.family.definition.columns])  # type: ignore[attr-defined]
    alike = (given == objective.inputs.rows["x"][:, 0, row]).all(axis=1)
    return int(np.argmax(alike)), float(values[np.argmax(~np.isfinite(values[:, row])), row])


def suggested_starts(objective: Objective) -> Sequence[Mapping[str, float]]:
    """The model's own starting points. Its rule sees one time for each unit, or a fair sample of very many."""
    if not objective.family.has_starts:
        return ()
    data = objective.data
    reached = np.cumsum(data.weights())
    count = int(reached[-1]) if counts_units(data) and reached[-1] <= 8 * SMALL else 8 * SMALL
    units = np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])
    units = units if data.event[units].any() else np.append(units, np.argmax(data.event))
    return objective.family.start(*typical_times(data.take(units)))
