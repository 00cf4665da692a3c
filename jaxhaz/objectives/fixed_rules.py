"""The levels of the fixed rules of a likelihood.

Where the hazard differs from row to row, a few nodes scaled to each row's own time cost far less than the panels that all
rows share. A fit goes up through these levels until a finer one agrees with it.
"""

from __future__ import annotations

from collections.abc import Sequence

from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.fixed_quadrature import on_fixed_rule
from jaxhaz.objectives.spec import Term

# The nodes at each level for an integral over time, and for each of one, two or three latent variables.
_OVER_TIME = (12, 16, 24, 32, 64, 128, 256)
_OVER_LATENTS = {1: (24, 32, 40, 64, 96, 160, 250), 2: (7, 13, 19, 25, 37, 61, 85), 3: (5, 7, 10, 13, 17, 21, 27)}
# The level of a likelihood that is evaluated outside a fit.
_DEFAULT = 4


def time_nodes(family: Family) -> int:
    return _OVER_TIME[_DEFAULT if family.level is None else family.level]


def latent_nodes(family: Family, count: int) -> int:
    return _OVER_LATENTS[count][_DEFAULT - 1 if family.level is None else family.level]


def falls_back_on_panels(family: Family, term: Term) -> bool:
    """Whether adaptive panels can stand in for a fixed rule. For a large model they would take too long."""
    return term.takes_panels and not family.is_large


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
        and not any(node.wide or (node.op == "call" and not family.is_large) for node in in_order(rates))
    )


def levels_of(family: Family, term: Term) -> list[Family]:
    """Ever more accurate stand-ins for the family; none if it needs none. The last only checks the others."""
    by_row, unhashed = _suits(family, term), {name: getattr(family, name) for name in ("name", "start", "definition")}
    return [
        (on_fixed_rule(family, points) if by_row else family).changed(level=level, **unhashed)
        for level, points in enumerate(_OVER_TIME * (by_row or term.is_approximate))
    ]


def on_usual_rule(family: Family, term: Term) -> Family:
    """The family on a fixed rule that is ample for most, if it needs one."""
    return (levels_of(family, term) or [family] * (_DEFAULT + 1))[_DEFAULT]
