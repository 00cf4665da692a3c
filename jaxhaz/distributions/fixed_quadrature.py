"""A fixed quadrature rule that is written into a family's graphs, so that the engine sees a closed form."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import AGE, Node, along, constant, rebuilt, rewrite
from jaxhaz._compiler.powers import with_logs_split
from jaxhaz.distributions.family import Family

# Each rule takes an eigenvalue problem, and every level of every graph asks for two.
_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def from_zero(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1) that crowd towards 0, where a hazard may be any power of t."""
    if points <= 32:
        x, weights = _gauss_legendre(points)
        power = max(points // 4, 4)
        return ((x + 1) / 2) ** power, weights / 2 * power * ((x + 1) / 2) ** (power - 1)
    u, step = np.linspace(-5.0, 3.1, points, retstep=True)  # The tanh-sinh rule, from 1e-101.
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    return nodes, step * np.pi * np.cosh(u) * nodes / (1 + np.exp(np.pi * np.sinh(u)))


def in_order_of_time(times: Sequence[Node]) -> list[Node]:
    """The least of some graphs, the next, and so on."""
    result = list(times)
    for i, j in itertools.combinations(range(len(result)), 2):
        result[i], result[j] = ops.minimum(result[i], result[j]), ops.maximum(result[i], result[j])
    return result


def with_fixed_rule(nodes: Sequence[Node], points: int) -> list[Node]:
    """The graphs with each integral as a sum. After a kink, a stretch has Gauss–Legendre nodes in log t."""
    vectors = (*from_zero(points), *_gauss_legendre(points // 2))

    def rule(node: Node, args: list[Node]) -> Node:
        """Rewrite an integral as a weighted sum: on one rule from 0 to the first kink, and on a rule in log t after each kink."""
        if node.op != "integral":
            return rebuilt(node, args)
        (upper, rate, *kinks), axis = args, max(len(arg.shape) for arg in args) + 1
        shares, weights, x, even = (along(each, axis) for each in vectors)
        times = [constant(time) for time in sorted({k.number for k in kinks if k.number and k.number > 0})]
        if moving := [ops.where(kink > 0, kink, upper) for kink in kinks if kink.number is None]:
            times = in_order_of_time([*times, *moving])
        ends = [*(ops.minimum(upper, time) for time in times), upper]
        total = ends[0] * ops.total(weights * with_logs_split([rate], {AGE.detail: ends[0] * shares})[0], axis)
        for low, high in itertools.pairwise(ends):
            half = (ops.log(high) - ops.log(low)) / 2
            ages = low * ops.exp(half * (x + 1))
            total += half * ops.total(even * ages * with_logs_split([rate], {AGE.detail: ages})[0], axis)
        return total

    return rewrite(nodes, rule)


@functools.lru_cache(maxsize=64)
def on_fixed_rule(family: Family, points: int) -> Family:
    """The family with all its graphs on that rule."""
    return family.mapped(lambda nodes: with_fixed_rule(nodes, points)).changed(
        plain=False, claims=family.claims, points=points
    )
