"""Fixed quadrature rules that are written into a family's graphs, so that the engine sees a closed form.

Where the hazard differs from row to row, a few nodes scaled to each row's own time cost far less than the panels that all
rows share. A fit climbs through these levels until the next ones agree with it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import AGE, Node, in_order, rebuilt, rewrite
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import with_logs_split

# The nodes for the hazard, and for a lognormal frailty. The last level only checks the others.
_LEVELS = ((12, 24), (16, 32), (24, 40), (32, 64), (64, 96), (128, 160), (256, 250))


def _from_zero(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1) that crowd towards 0, where a hazard may be any power of t."""
    if points <= 32:
        x, weights = np.polynomial.legendre.leggauss(points)
        power = max(points // 4, 4)
        return ((x + 1) / 2) ** power, weights / 2 * power * ((x + 1) / 2) ** (power - 1)
    u, step = np.linspace(-5.0, 3.1, points, retstep=True)  # The tanh-sinh rule, from 1e-101.
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    return nodes, step * np.pi * np.cosh(u) * nodes / (1 + np.exp(np.pi * np.sinh(u)))


@functools.lru_cache(maxsize=64)
def on_fixed_rule(family: Family, points: int) -> Family:
    """The family with each integral as a sum. After a kink, a stretch has Gauss–Legendre nodes in log t."""
    (shares, weights), (x, even) = _from_zero(points), np.polynomial.legendre.leggauss(points // 2)

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op != "integral":
            return rebuilt(node, args)
        upper, rate, *kinks = args
        ends = [
            *(ops.minimum(upper, kink) for kink in sorted({k.number for k in kinks if k.number and k.number > 0})),
            upper,
        ]
        total = ends[0] * ops.total(weights * with_logs_split([rate], {AGE.detail: ends[0] * shares})[0])
        for low, high in itertools.pairwise(ends):
            half = (ops.log(high) - ops.log(low)) / 2
            ages = low * ops.exp(half * (x + 1))
            total += half * ops.total(even * ages * with_logs_split([rate], {AGE.detail: ages})[0])
        return total

    return family.mapped(lambda nodes: rewrite(nodes, rule)).changed(
        plain=False, claims=family.claims, points=(points, family.points[1])
    )


def _suits(family: Family, design: Design) -> bool:
    moved = {key_of(target) for target, _ in design.targets}
    rates: Sequence[Node] = [integral.args[1] for integral in family.integrals]
    return (
        any(rate.leaves & moved for rate in rates)
        and not (family.waves or family.support)
        and all(kink.number is not None for integral in family.integrals for kink in integral.args[2:])
        and not any(node.wide or node.op == "call" for node in in_order(rates))
    )


def levels_of(family: Family, design: Design | None) -> list[Family]:
    """Ever more accurate stand-ins for the family; none if it needs none."""
    by_row, by_group = design is not None and _suits(family, design), family.frailty == "lognormal"
    found = []
    for points, nodes in _LEVELS * (by_row or by_group):
        own = on_fixed_rule(family, points) if by_row else family
        unhashed = {name: getattr(family, name) for name in ("name", "start", "definition")}
        found.append(own.changed(points=(points * by_row, nodes * by_group), **unhashed))
    return found
