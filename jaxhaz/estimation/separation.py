"""Maximising a term. Causes that share nothing are fitted apart, and other causes and strata start from fits of their own."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.progress_bars import shown_if_slow
from jaxhaz.core.choosing import estimate
from jaxhaz.core.verdicts import STOPPED
from jaxhaz.data.lifetimes import Lifetimes, is_panel, is_recurrent
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.rule_choice import estimate_on_levels
from jaxhaz.objectives.arrangement import coded
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.panel_definition import varies_in_time
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.problems import problem_of
from jaxhaz.parameter_trees import is_local
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import kind_of
from jaxhaz.regression.strata import STRATA
from jaxhaz.rules.levels import levels_of

Starts = Sequence[Mapping[str, float]]
_WORST_FIRST = ("failed", STOPPED, "unbounded", "unidentified", "boundary", "converged")
_MOST_OPTIMA, _MOST_STRATA = 10, 24
# In log-likelihood: a maximum this far behind at a typical row is not followed.
_BEHIND = 5.0
# A Newton decrement that the coarsest rule over latent variables can reach.
_ROUGHLY = 1e-4


class Formulation(NamedTuple):
    """What a fit is asked to maximise: the arguments of `problem_of`."""

    family: Family
    data: Lifetimes
    fixed: Mapping[str, float]
    design: Design | None
    term: Term

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.family.domains, *(self.design.names if self.design else ()))


class Maximum(NamedTuple):
    """The fields of an `Estimate`, with where its errors come from.

    A maximum that was put together from parts has no `problem`.
    """

    problem: GraphProblem | None
    theta: np.ndarray
    covariance: np.ndarray
    value: float
    status: str
    message: str
    optima: tuple[tuple[np.ndarray, float], ...]
    misread: str
    errors: str
    history: Any = None  # Of an optimizer's steps.


def _independent_parts(asked: Formulation) -> list[Formulation]:
    """A formulation for each cause, if no parameter and no repair ties them together."""
    intensity, terms = asked.term.intensity, asked.term.terms
    added = [term.intensity.added_domains for term in terms]
    domains = (each for part in asked.family.ending.parts for each in part.domains.items())
    owned = [name for name, domain in domains if not domain.role or kind_of(name)]
    tied = asked.term.penalty or sum(map(len, added)) > len(intensity.added_domains) or len(set(owned)) < len(owned)
    restarts = intensity.has("start") and asked.family.repair  # A stay's own row says when its clock began.
    if len(terms) < 2 or tied or (is_recurrent(asked.data) and (intensity.has_memory or restarts)):
        return []
    parts, ending, data = [], asked.family.ending, coded(asked.family, asked.data)
    for cause, (term, own) in enumerate(zip(terms, added, strict=True)):
        family = asked.family.part(cause)
        family = family.changed(domains={**family.domains, **own}, structural=tuple(own))
        design = asked.design and asked.design.only(family.domains).take(ending.rows_at_risk(data, cause))
        parts.append(
            Formulation(
                family, ending.alone(data, cause), asked.fixed, design if design and design.targets else None, term
            )
        )
    return parts


def _joined(asked: Formulation, parts: Sequence[Formulation], found: Sequence[Maximum]) -> Maximum:
    """The maximum of the whole, from those of causes that share no parameter.

    Its covariance is block diagonal, and its status is the worst of theirs.
    """
    places = [[asked.names.index(name) for name in part.names] for part in parts]
    theta, covariance = np.zeros(len(asked.names)), np.zeros((len(asked.names),) * 2)
    for own, each in zip(places, found, strict=True):
        theta[own], covariance[np.ix_(own, own)] = each.theta, each.covariance
    silent, free = np.isnan(np.diagonal(covariance)), np.array([name not in asked.fixed for name in asked.names])
    covariance[np.outer(silent, free) | np.outer(free, silent)] = np.nan
    value = sum(each.value for each in found)
    optima = [(theta, value)]
    for own, each in zip(places, found, strict=True):
        for point, height in each.optima[1:]:
            optima.append((theta.copy(), value - each.value + height))
            optima[-1][0][own] = point
    ending = asked.family.ending
    return Maximum(
        None,
        theta,
        covariance,
        value,
        min((each.status for each in found), key=_WORST_FIRST.index),
        " ".join(
            f"For the {ending.noun} `{label}`: {each.message}"
            for label, each in zip(ending.labels, found, strict=True)
            if each.message
        ),
        tuple(sorted(optima, key=lambda pair: -pair[1])[:_MOST_OPTIMA]) * all(each.optima for each in found),
        next((each.misread for each in found if each.misread), ""),
        max((each.errors for each in found), key=len),
    )


def _start_from_causes(asked: Formulation, level: bool = False) -> Starts:
    """From each cause's own fit. For visits that is to rough data, or to those with a `level` hazard."""
    start, ending, numbered = dict[str, float](), asked.family.ending, coded(asked.family, asked.data)
    for cause, part in enumerate(ending.parts):
        data = ending.for_a_start(numbered, cause, level)
        found = estimate(problem_of(part, data, asked.fixed, None, EVENTS))
        start |= dict(zip(part.domains, found.theta.tolist(), strict=True))
    return [start] * bool(start)


def _start_from_strata(asked: Formulation) -> Starts:
    """From each stratum's own search, without the other covariates."""
    family, data, fixed, design, _ = asked
    if design is None or not family.is_one_hazard:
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
        fits = [
            estimate(problem_of(family, data.take(stratum == k), held, None, EVENTS)) for k in range(len(first) + 1)
        ]
        start = dict[str, float]()
        for name, own in columns.items():
            i, domain = family.parameters.index(name), family.domains[name]
            values = np.array([each.theta[i] or 1e-6 * each.problem.centre[i] * domain.reaches_zero for each in fits])
            shifts = domain.link(values[1:]) - domain.link(values[0])
            start |= {name: values[0], **{design.names[j]: shift for j, shift in zip(own, shifts, strict=True)}}
        return [start] * bool(np.isfinite(list(start.values())).all())
    return []


def _lies_inside_family(asked: Formulation, found: Maximum) -> bool:
    """Whether it is an ordinary maximum, but perhaps for a structure's parameter on its edge."""
    silent = np.array(asked.names)[np.isnan(np.diagonal(found.covariance))]
    return found.status in ("converged", "boundary") and set(silent) <= set(asked.family.structural)


def _from_conditional(asked: Formulation, starts: Starts) -> Maximum | None:
    """Where latent variables would make a search cost dozens of times more, it is run with them at 0.

    Each of its maxima is then followed on the coarsest rule, from small variances and from large ones. There is no answer
    if either stage ends in a limit of the model's own family.
    """
    family, data, fixed, design, term = asked
    levels = levels_of(family, term)
    rough = problem_of(levels[0], *asked[1:]).sample
    typical = dict.fromkeys(rough.frailty_names, 0.0) | {
        each.variance: each.typical for each in term.intensity.all_latents
    }
    added = {name: value for name, value in typical.items() if name not in fixed}
    found = maximum(Formulation(family, data, {**fixed, **added}, design, term.conditional), starts, True)
    if not _lies_inside_family(asked, found):
        return None
    named = [dict(zip(asked.names, theta.tolist(), strict=True)) for theta, _ in found.optima[:3]]
    points = [each | {name: size * value for name, value in added.items()} for each in named for size in (0.1, 1.0)]
    points += [
        points[0] | {name: each[name] for name in set(each) & set(added)} for each in starts if set(each) & set(added)
    ]
    runs = rough.solve(np.array([list(each.values()) for each in points]), iterations=30, tolerance=_ROUGHLY)
    order = np.argsort(-runs.value)[: np.isfinite(runs.value).sum()]
    thetas = runs.theta[order[np.diff(runs.value[order], prepend=np.inf) < -100 * _ROUGHLY]]
    if not len(thetas):
        return None
    level = levels.index(rough.sufficient(levels, thetas[0])[0] or levels[-2])
    result = maximum(asked, [dict(zip(asked.names, each, strict=True)) for each in thetas.tolist()], False, level)
    return result if _lies_inside_family(asked, result) else None


def _from_typical_row(asked: Formulation, starts: Starts) -> Maximum | None:
    """Where each row would need panels of its own, the search is run with the model's covariates at their medians.

    Its best maxima are then followed with each row's own. There is no answer unless that ends at a regular maximum.
    """
    family, data, fixed, design, term = asked
    if design is None or not design.inside or family.closed or term.intensity.has("start") or design.levels:
        return None
    if levels_of(family, term) or not family.is_one_hazard or family.structural or is_local(family.domains.values()):
        return None
    found = estimate(problem_of(family, data, fixed, None, EVENTS), starts)
    points = [theta for theta, value in found.optima[:3] if value > found.value - _BEHIND] or [found.theta]
    # A parameter that acts only through a covariate may have drifted, having no effect at the median.
    idle = np.isnan(np.diagonal(found.covariance)) & [domain.is_real for domain in family.domains.values()]
    named = [dict(zip(family.parameters, np.where(idle, 0.0, each).tolist(), strict=True)) for each in points]
    result = maximum(asked, [*named, *starts], False)
    return result if result.status == "converged" else None


@shown_if_slow("fit")
def maximum(asked: Formulation, starts: Starts, search: bool, level: int = 0) -> Maximum:
    """The global maximum, or without a `search` that which the starts lead to. Any fixed rule is at least at that level."""
    if asked.data.events and (parts := _independent_parts(asked)):
        return _joined(asked, parts, [maximum(part, starts, search) for part in parts])
    family, rest = asked.family, asked[1:]
    if search and asked.term.is_costly and asked.data.events and (near := _from_conditional(asked, starts)):
        return near
    if search and asked.data.events and (near := _from_typical_row(asked, starts)):
        return near
    if search and is_panel(asked.data):
        # A step costs a hundred times an ordinary one, so it is run from a few good guesses.
        guesses = [*_start_from_causes(asked), *(_start_from_causes(asked, True) if varies_in_time(family) else ())]
        near = maximum(asked, [*starts, *guesses], False, level)
        if near.status in ("converged", "boundary", STOPPED):
            return near
    if search and asked.data.events and not is_local(family.domains.values()):
        starts = [*starts, *_start_from_causes(asked), *_start_from_strata(asked)]
    if levels := levels_of(family, asked.term):
        found = estimate_on_levels(lambda each: problem_of(each, *rest), family, levels, starts, search, level)
    else:
        found = estimate(problem_of(*asked), starts, search)
    errors = (
        "outer product of the scores, since a parameter moves a kink"
        if found.problem.spec.creased
        else "observed information"
    )
    return Maximum(**vars(found), errors=errors)
