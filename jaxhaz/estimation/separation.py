"""Maximising a term. Causes that share nothing are fitted apart, and other causes and strata start from fits of their own."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.progress_bars import shown_if_slow
from jaxhaz.core.choosing import estimate
from jaxhaz.core.verdicts import STOPPED
from jaxhaz.data.lifetimes import Lifetimes, is_panel, is_recurrent, replaced
from jaxhaz.distributions.family import Family
from jaxhaz.errors import DataError, JaxhazError
from jaxhaz.estimation.rule_choice import estimate_on_levels, sufficient
from jaxhaz.objectives.arrangement import coded
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.fixed_rules import levels_of
from jaxhaz.objectives.panel import as_if_timed, varies_in_time
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.objective import Objective
from jaxhaz.parameter_trees import is_local
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import kind_of
from jaxhaz.regression.strata import STRATA

Starts = Sequence[Mapping[str, float]]
_WORST_FIRST = ("failed", STOPPED, "unbounded", "unidentified", "boundary", "converged")
_MOST_OPTIMA, _MOST_STRATA = 10, 24
# In log-likelihood: a maximum this far behind at a typical row is not followed.
_BEHIND = 5.0
# A Newton decrement that the coarsest rule over latent variables can reach.
_ROUGHLY = 1e-4


class Problem(NamedTuple):
    """The arguments of an `Objective`."""

    family: Family
    data: Lifetimes
    fixed: Mapping[str, float]
    design: Design | None
    term: Term

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.family.domains, *(self.design.names if self.design else ()))


class Maximum(NamedTuple):
    """As an `Estimate`, with where its errors come from. One that was put together from parts has no objective."""

    objective: Objective | None
    theta: np.ndarray
    covariance: np.ndarray
    value: float
    status: str
    message: str
    optima: tuple[tuple[np.ndarray, float], ...]
    misread: str
    errors: str
    history: Any = None  # Of an optimizer's steps.


def _at_risk(problem: Problem, cause: int) -> Any:
    """The rows that a cause could end."""
    space = problem.family.space
    return (
        slice(None)
        if space is None
        else space.state_of(coded(problem.family, problem.data).cause, np) == space.origins[cause]
    )


def _cause_alone(problem: Problem, cause: int) -> Lifetimes:
    """The rows at risk of it, with the other causes' failures as suspensions."""
    data, own = problem.data, coded(problem.family, problem.data).cause == cause
    if not data.weights()[own & data.event].any():
        label = problem.family.causes[cause][0]
        fault = f"No unit makes the transition `{label}`" if data._states else f"No failure has the cause `{label}`"
        raise DataError(f"{fault}, so its model cannot be fitted. Leave it out.")
    alone = replaced(data, upper=np.where(own, data.upper, np.inf), cause=None, limit=None)
    return replaced(alone.take(_at_risk(problem, cause)), id=None, _states=None) if data._states else alone


def _independent_parts(problem: Problem) -> list[Problem]:
    """A problem for each cause, if no parameter and no repair ties them together."""
    intensity, terms = problem.term.intensity, problem.term.terms
    added = [term.intensity.added_domains for term in terms]
    domains = (each for _, part in problem.family.causes for each in part.domains.items())
    owned = [name for name, domain in domains if not domain.role or kind_of(name)]
    tied = problem.term.penalty or sum(map(len, added)) > len(intensity.added_domains) or len(set(owned)) < len(owned)
    restarts = intensity.has("start") and not problem.family.space  # A stay's own row says when its clock began.
    if len(terms) < 2 or tied or (is_recurrent(problem.data) and (intensity.has_memory or restarts)):
        return []
    parts = []
    for cause, (term, own) in enumerate(zip(terms, added, strict=True)):
        family = problem.family.part(cause)
        family = family.changed(domains={**family.domains, **own}, structural=tuple(own))
        design = problem.design and problem.design.only(family.domains).take(_at_risk(problem, cause))
        parts.append(
            Problem(
                family, _cause_alone(problem, cause), problem.fixed, design if design and design.targets else None, term
            )
        )
    return parts


def _joined(problem: Problem, parts: Sequence[Problem], found: Sequence[Maximum]) -> Maximum:
    places = [[problem.names.index(name) for name in part.names] for part in parts]
    theta, covariance = np.zeros(len(problem.names)), np.zeros((len(problem.names),) * 2)
    for own, each in zip(places, found, strict=True):
        theta[own], covariance[np.ix_(own, own)] = each.theta, each.covariance
    silent, free = np.isnan(np.diagonal(covariance)), np.array([name not in problem.fixed for name in problem.names])
    covariance[np.outer(silent, free) | np.outer(free, silent)] = np.nan
    value = sum(each.value for each in found)
    optima = [(theta, value)]
    for own, each in zip(places, found, strict=True):
        for point, height in each.optima[1:]:
            optima.append((theta.copy(), value - each.value + height))
            optima[-1][0][own] = point
    labels = (label for label, _ in problem.family.causes)
    return Maximum(
        None,
        theta,
        covariance,
        value,
        min((each.status for each in found), key=_WORST_FIRST.index),
        " ".join(
            f"For the {'transition' if problem.family.space else 'cause'} `{label}`: {each.message}"
            for label, each in zip(labels, found, strict=True)
            if each.message
        ),
        tuple(sorted(optima, key=lambda pair: -pair[1])[:_MOST_OPTIMA]) * all(each.optima for each in found),
        next((each.misread for each in found if each.misread), ""),
        max((each.errors for each in found), key=len),
    )


def _start_from_causes(problem: Problem, level: bool = False) -> Starts:
    """From each cause's own fit. For visits that is to rough data, or to those with a `level` hazard."""
    start, space = dict[str, float](), problem.family.space
    for cause, (_, part) in enumerate(problem.family.causes):
        if space and is_panel(problem.data):
            data = as_if_timed(space, coded(problem.family, problem.data), cause, level)
        else:
            data = _cause_alone(problem, cause)
        if space and space.clock == "reset":
            data = Lifetimes(data.lower - data.entry, data.event, weight=data.weight)
        found = estimate(Objective(part, data, problem.fixed, None, EVENTS))
        start |= dict(zip(part.domains, found.theta.tolist(), strict=True))
    return [start] * bool(start)


def _start_from_strata(problem: Problem) -> Starts:
    """From each stratum's own search, without the other covariates."""
    family, data, fixed, design, _ = problem
    if design is None or family.causes:
        return []
    columns: dict[str, list[int]] = {}
    for j, (name, owner) in enumerate(zip(design.names, design.owners, strict=True)):
        if owner in family.domains and name.startswith(f"{owner}:{STRATA}") and name.endswith("]") and "]:" not in name:
            columns.setdefault(owner, []).append(j)
    if (
        not columns
        or len(first := next(iter(columns.values()))) >= _MOST_STRATA
        or len({len(c) for c in columns.values()}) > 1
    ):
        return []
    stratum, held = (
        design.x[:, first] @ np.arange(1, len(first) + 1),
        {**dict.fromkeys(family.structural, 0.5), **fixed},
    )
    with contextlib.suppress(JaxhazError):
        fits = [estimate(Objective(family, data.take(stratum == k), held, None, EVENTS)) for k in range(len(first) + 1)]
        start = dict[str, float]()
        for name, own in columns.items():
            i, domain = family.parameters.index(name), family.domains[name]
            values = np.array([each.theta[i] or 1e-6 * each.objective.centre[i] * domain.reaches_zero for each in fits])
            shifts = domain.link(values[1:]) - domain.link(values[0])
            start |= {name: values[0], **{design.names[j]: shift for j, shift in zip(own, shifts, strict=True)}}
        return [start] * bool(np.isfinite(list(start.values())).all())
    return []


def _is_regular(problem: Problem, found: Maximum) -> bool:
    """Whether it is an ordinary maximum, but perhaps for a structure's parameter on its edge."""
    silent = np.array(problem.names)[np.isnan(np.diagonal(found.covariance))]
    return found.status in ("converged", "boundary") and set(silent) <= set(problem.family.structural)


def _from_conditional(problem: Problem, starts: Starts) -> Maximum | None:
    """Where latent variables would make a search cost dozens of times more, it is run with them at 0.

    Each of its maxima is then followed on the coarsest rule, from small variances and from large ones. There is no answer
    if either stage ends in a limit of the model's own family.
    """
    family, data, fixed, design, term = problem
    levels = levels_of(family, term)
    rough = Objective(levels[0], *problem[1:]).sample
    typical = dict.fromkeys(rough.frailty_names, 0.0) | {
        each.variance: each.typical for each in term.intensity.all_latents
    }
    added = {name: value for name, value in typical.items() if name not in fixed}
    found = maximum(Problem(family, data, {**fixed, **added}, design, term.conditional), starts, True)
    if not _is_regular(problem, found):
        return None
    named = [dict(zip(problem.names, theta.tolist(), strict=True)) for theta, _ in found.optima[:3]]
    points = [each | {name: size * value for name, value in added.items()} for each in named for size in (0.1, 1.0)]
    points += [
        points[0] | {name: each[name] for name in set(each) & set(added)} for each in starts if set(each) & set(added)
    ]
    runs = rough.solve(np.array([list(each.values()) for each in points]), iterations=30, tolerance=_ROUGHLY)
    order = np.argsort(-runs.value)[: np.isfinite(runs.value).sum()]
    thetas = runs.theta[order[np.diff(runs.value[order], prepend=np.inf) < -100 * _ROUGHLY]]
    if not len(thetas):
        return None
    level = levels.index(sufficient(rough, levels, thetas[0])[0] or levels[-2])
    result = maximum(problem, [dict(zip(problem.names, each, strict=True)) for each in thetas.tolist()], False, level)
    return result if _is_regular(problem, result) else None


def _from_typical_row(problem: Problem, starts: Starts) -> Maximum | None:
    """Where each row would need panels of its own, the search is run with the model's covariates at their medians.

    Its best maxima are then followed with each row's own. There is no answer unless that ends at a regular maximum.
    """
    family, data, fixed, design, term = problem
    if design is None or not design.inside or family.closed or term.intensity.has("start") or design.levels:
        return None
    if levels_of(family, term) or family.causes or family.structural or is_local(family.domains.values()):
        return None
    found = estimate(Objective(family, data, fixed, None, EVENTS), starts)
    points = [theta for theta, value in found.optima[:3] if value > found.value - _BEHIND] or [found.theta]
    # A parameter that acts only through a covariate may have drifted, having no effect at the median.
    idle = np.isnan(np.diagonal(found.covariance)) & [domain.is_real for domain in family.domains.values()]
    named = [dict(zip(family.parameters, np.where(idle, 0.0, each).tolist(), strict=True)) for each in points]
    result = maximum(problem, [*named, *starts], False)
    return result if result.status == "converged" else None


@shown_if_slow("fit")
def maximum(problem: Problem, starts: Starts, search: bool, level: int = 0) -> Maximum:
    """The global maximum, or without a `search` that which the starts lead to. Any fixed rule is at least at that level."""
    if problem.data.events and (parts := _independent_parts(problem)):
        return _joined(problem, parts, [maximum(part, starts, search) for part in parts])
    family, rest = problem.family, problem[1:]
    if search and problem.term.is_costly and problem.data.events and (near := _from_conditional(problem, starts)):
        return near
    if search and problem.data.events and (near := _from_typical_row(problem, starts)):
        return near
    if search and is_panel(problem.data):
        # A step costs a hundred times an ordinary one, so it is run from a few good guesses.
        guesses = [*_start_from_causes(problem), *(_start_from_causes(problem, True) if varies_in_time(family) else ())]
        near = maximum(problem, [*starts, *guesses], False, level)
        if near.status in ("converged", "boundary", STOPPED):
            return near
    if search and problem.data.events and not is_local(family.domains.values()):
        starts = [*starts, *_start_from_causes(problem), *_start_from_strata(problem)]
    if levels := levels_of(family, problem.term):
        found = estimate_on_levels(lambda each: Objective(each, *rest), family, levels, starts, search, level)
    else:
        found = estimate(Objective(*problem), starts, search)
    errors = (
        "outer product of the scores, since a parameter moves a kink"
        if found.objective.spec.creased
        else "observed information"
    )
    return Maximum(**vars(found), errors=errors)
