"""Confirming an objective's log-likelihood at a point, unit by unit, by the plain reading of the user's functions."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic
from jaxhaz._interpreter.floats import Jittered
from jaxhaz.distributions.accuracy import arbitrate, inexactness
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.graph_problem import GraphProblem

# In log-likelihood, over all the rows: a few times the rounding noise that a maximum may have. To that is added
# what the two readings may differ by for the size of each term, since one takes its slopes by differences.
AGREEMENT, _RELATIVE = 3e-5, 1e-8
# mpmath is asked about the units that differ most, up to so many rows: if they need integrals, and if not.
_MOST_ASKED = (8, 32)
# The fewest rows that are integrated, each on its own.
_FEWEST = 16


class Reading(NamedTuple):
    """How far the graph is from the function, how far it may be, and in words where it is too far."""

    error: float
    allowed: float
    fault: str = ""
    by_mpmath: int = 0  # The units on which the function had lost its digits and mpmath decided.
    undecided: int = 0  # Those on which mpmath had too few.


def as_likelihood(objective: GraphProblem, theta: np.ndarray) -> GraphProblem:
    """The likelihood of an objective's data, whatever its own criterion."""
    if objective.term.is_likelihood:
        return objective
    return type(objective)(objective.family, objective.data, objective.fixed).like(objective, theta)


def penalty_at(term: Term, theta: np.ndarray) -> float:
    """The term's penalty by the user's own functions, or 0."""
    with np.errstate(all="ignore"):
        return float(term.penalty.definition(Arithmetic(), theta)) if term.penalty else 0.0


def plain_data(xp: Arithmetic, objective: GraphProblem, theta: Any, rows: np.ndarray | None = None) -> PlainData:
    """An objective's data, or some whole units' rows. Here a unit is a whole group if there are any."""
    data, design = objective.data, objective.design
    if rows is not None:
        data, design = data.take(rows), design and design.take(rows)
    return PlainData(xp, objective.family, data, design, theta)


def graph_terms(objective: GraphProblem, theta: np.ndarray) -> np.ndarray:
    """Each unit's term by the graph."""
    terms = sums_of(objective.spec.changed(shared=False) if objective.spec.shared else objective.spec)
    return np.bincount(objective.clusters, terms.by_row(terms.rows, 0, theta[None], objective.inputs)[0, 0])


def plain_terms(objective: GraphProblem, theta: np.ndarray, read: np.ndarray | None = None) -> np.ndarray:
    """Each unit's term by the definition. It is 0 for a unit that is not `read`."""
    unit = objective.clusters
    rows = None if read is None else np.flatnonzero(read[unit])
    terms = objective.term.definition(plain_data(Arithmetic(Jittered()), objective, theta, rows))
    return np.bincount(unit if rows is None else unit[rows], terms, unit[-1] + 1)


def _gaps(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    gaps = np.maximum(np.abs(ours - theirs) - _RELATIVE * np.abs(theirs), 0.0)
    return np.where(np.isnan(gaps), np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0.0, np.inf), gaps)


def _is_cheap(objective: GraphProblem) -> bool:
    """Whether its definition has no integral."""
    family = objective.family
    return objective.is_exact and family.level is None and not objective.spec.groups


def _affordable(objective: GraphProblem, terms: np.ndarray) -> np.ndarray | None:
    """Which units to read, where integrating them all would cost more than a tenth of a fit. Else None.

    They are spread evenly through the data, and if each row has its own hazard, of those with the most extreme terms.
    """
    rows = len(objective.data)
    count = (_FEWEST + rows // 32 if objective.spec.varies else 2 * _FEWEST) * len(terms) // rows + 2
    if (_is_cheap(objective)) or len(terms) <= count:
        return None
    read = np.zeros(len(terms), bool)
    read[np.arange(count) * (len(terms) - 1) // (count - 1)] = True
    if objective.term.unpenalised != EVENTS:
        read[np.argsort(terms)[[0, -1] if objective.spec.groups else np.arange(-4, 2) % len(terms)]] = True
    return read


def confirm(
    objective: GraphProblem,
    theta: np.ndarray,
    value: float | None = None,
    allowed: float = AGREEMENT,
    quick: bool = True,
) -> Reading:
    """Compare the two readings, and if it is given, the `value` that the solver found.

    Large data are sampled, as for a search. If `quick`, so are smaller data that need integrals.
    """
    with np.errstate(all="ignore"):
        if not objective.term.is_likelihood or not objective.small:
            whole, value = objective, None
            objective = as_likelihood(whole.sample, theta).like(whole, theta)
        allowed = max(allowed, objective.family.effort.least_tolerance)
        ours = graph_terms(objective, theta)
        read, total = (
            _affordable(objective, ours) if quick or len(objective.term.intensity.all_latents) > 1 else None,
            ours.sum(),
        )
        ours = ours if read is None else np.where(read, ours, 0.0)
        reading = _reading(objective, theta, ours, plain_terms(objective, theta, read), allowed)
        if reading.fault or value is None:
            return reading
        total -= penalty_at(objective.term, theta)
        if (gap := float(_gaps(np.asarray(value), total))) <= allowed:
            return reading
    fault = f"The log-likelihood came out as {value:.9g}, but its terms add up to {total:.9g}."
    return reading._replace(error=gap, fault=fault)


def _reading(
    objective: GraphProblem, theta: np.ndarray, ours: np.ndarray, theirs: np.ndarray, allowed: float
) -> Reading:
    """Compare each unit's term by the graph, `ours`, with that by the plain reading, `theirs`.

    If the gaps add up to more than is `allowed`, the plain reading may be the one that lost its digits, so mpmath
    decides for the units that differ most.
    """
    slack = inexactness(objective.family) * np.bincount(objective.clusters, objective.data.weights())
    gaps = np.maximum(_gaps(ours, theirs) - slack, 0.0)
    if gaps.sum() <= allowed:
        return Reading(float(gaps.sum()), allowed)
    unit, order = objective.clusters, np.argsort(gaps)
    differing = order[np.cumsum(gaps[order]) > allowed / 2]
    # Where floats give no number at all, the highest terms are the likeliest to have made a false maximum.
    doubt = np.where(gaps < np.inf, gaps, np.logaddexp(0.0, ours) + allowed)
    differing, most = (
        differing[np.argsort(-doubt[differing])],
        _MOST_ASKED[_is_cheap(objective)],
    )
    asked = differing[: max(np.sum(np.cumsum(np.bincount(unit)[differing]) <= most), 1)]
    # Those that are asked stand for all that differ, so together they get their share of what is allowed.
    share = max(allowed / 2 / len(differing), allowed / 100)

    def read(xp: Arithmetic, units: np.ndarray) -> Any:
        rows = np.flatnonzero(np.isin(unit, units))
        return xp.sums(objective.term.definition(plain_data(xp, objective, theta, rows)), unit[rows], len(ours))[units]

    error, undecided, worst = gaps[np.setdiff1d(order, differing)].sum(), 0, (0.0, 0, 0.0)
    for number, right in arbitrate(
        asked, theirs[asked], read, lambda values, units: _gaps(ours[units], values) <= share + slack[units]
    ):
        if right is None:
            undecided += 1
            continue
        gap = float(_gaps(ours[number], np.asarray(right)))
        error, worst = error + gap, max(worst, (gap, number, right))
        if error > allowed:
            return Reading(
                error, allowed, _fault(objective, theta, np.flatnonzero(unit == worst[1]), ours[worst[1]], worst[2])
            )
    return Reading(float(error), allowed, "", len(asked) - undecided, undecided)


def _fault(objective: GraphProblem, theta: np.ndarray, rows: np.ndarray, ours: float, right: float) -> str:
    place, step = objective.misreading(theta, rows)
    return (
        f"For {place}, the log-likelihood came out as {ours:.9g}, but the model's own function gives {right:.9g}.{step}"
    )
