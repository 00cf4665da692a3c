"""The levels of a likelihood's fixed rules, and the choice among them.

Where the hazard differs from row to row, a few nodes scaled to each row's own time cost far less than the panels that all
rows share. A fit goes up through these levels until a finer one agrees with it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.fixed_quadrature import on_fixed_rule
from jaxhaz.objectives.fixed_rules import OVER_TIME, USUAL_LEVEL
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.spec import Inputs, Spec, Term


def falls_back_on_panels(family: Family, term: Term) -> bool:
    """Whether adaptive panels can stand in for a fixed rule."""
    return term.takes_panels and family.effort.affords_panels


def _suits(family: Family, term: Term) -> bool:
    """Whether the hazard's integrals get a fixed rule: if panels are of no use, or if rows differ in a smooth integrand."""
    moved = {key_of(name) for name in term.intensity.moved}
    rates: Sequence[Node] = [integral.args[1] for integral in family.integrals]
    if not term.takes_panels:
        return bool(rates)
    return (
        any(rate.leaves & moved for rate in rates)
        and not (family.waves or family.support)
        and all(kink.number is not None for integral in family.integrals for kink in integral.args[2:])
        and not any(node.wide or (node.op == "call" and family.effort.affords_panels) for node in in_order(rates))
    )


def levels_of(family: Family, term: Term) -> list[Family]:
    """Ever more accurate stand-ins for the family; none if it needs none. The last only checks the others."""
    by_row, unhashed = _suits(family, term), {name: getattr(family, name) for name in ("name", "start", "definition")}
    return [
        (on_fixed_rule(family, points) if by_row else family).changed(level=level, **unhashed)
        for level, points in enumerate(OVER_TIME * (by_row or term.is_approximate))
    ]


def on_usual_rule(family: Family, term: Term) -> Family:
    """The family on a fixed rule that is ample for most, if it needs one."""
    return (levels_of(family, term) or [family] * (USUAL_LEVEL + 1))[USUAL_LEVEL]


def finer_level(levels: Sequence[Family], level: int) -> Family:
    """The finer rule against which the rule of that `level` is judged."""
    return levels[min(level + 2, len(levels) - 1)]


def last_resort(family: Family, term: Term, levels: Sequence[Family]) -> Family:
    """Where no level is fine enough: the family's own adaptive rule, and the finest rules of the likelihood."""
    if not falls_back_on_panels(family, term):
        return levels[-2]
    return family.changed(level=len(levels) - 2) if term.is_approximate else family


# The level at which a pure function starts, by the number of latent variables. Each is checked against the next.
_FIRST_LEVELS = (4, 4, 3, 2)


def on_levels(spec: Spec, least: int = 0) -> list[Spec]:
    """The spec on ever finer fixed rules, from the usual one or the `least`. It is alone if it needs none."""
    levels = levels_of(spec.family, spec.term)
    first = min(
        max(least, _FIRST_LEVELS[max(len(term.intensity.all_latents) for term in spec.term.terms)]), len(levels) - 2
    )
    return [spec.changed(family=family) for family in levels[first:]] or [spec]


def level_errors(spec: Spec, inputs: Inputs, levels: Sequence[Family], theta: np.ndarray) -> Callable[[int], float]:
    """The function from a level's number to its error at theta: its distance from a finer rule, summed over the rows."""

    @functools.cache
    def terms(level: Family) -> np.ndarray:
        sums = sums_of(spec.changed(family=level))
        return sums.by_row(sums.rows, 0, theta[None], inputs)[0, 0]

    def error(level: int) -> float:
        with np.errstate(invalid="ignore"):
            gap = np.abs(terms(levels[level]) - terms(finer_level(levels, level))).sum()
        return float(np.nan_to_num(gap, nan=np.inf))

    return error
