"""Integrals over each group's latent variables, on nodes that follow the integrand's mode and curvature.

The latent variables come widest group first. Newton's method eliminates them from the last, which leaves for each a centre
that is linear in those before it. So nested groups cost a product of their rules, and not a power of their number.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import Node, along, at, constant, substitute
from jaxhaz.objectives.grouping import over_units, spread, summed
from jaxhaz.objectives.spec import TIME_AXIS, Spec
from jaxhaz.processes.frailty_laws import Latent

# Steps of Newton's method, none of which changes a typical unit's log frailty by more than this. The mode need not be exact.
_STEPS, _LONGEST = 8, 1.5
# A likelihood that is not concave may cancel the prior's curvature, down to this share of a standard normal's.
_LEAST_CURVATURE = 0.02


class Integral(NamedTuple):
    """An integral over latent variables: its log for each widest group, and in each row each variable's nodes and posterior weights.

    Variable k has its nodes along `axis_of(k)`, and its weights are given the variables before it.
    """

    log_value: Node
    nodes: list[Node]
    weights: list[Node]


def axis_of(number: int) -> int:
    return TIME_AXIS + 1 + number


def _eliminated(
    levels: Sequence[int], gradient: list[Node], curvature: dict[tuple[int, int], Node]
) -> tuple[list[Node], list[Node], dict[tuple[int, int], Node]]:
    """Each variable's step and curvature given those before it, and its regression on them."""
    pulls = {}
    for k in reversed(range(len(levels))):
        curvature[k, k] = ops.maximum(curvature[k, k], _LEAST_CURVATURE)
        for j in range(k):
            pulls[j, k] = curvature[j, k] / curvature[k, k]
            gradient[j] -= summed(pulls[j, k] * gradient[k], levels[j], levels[k])
        for i, j in itertools.combinations_with_replacement(range(k), 2):
            curvature[i, j] -= summed(pulls[i, k] * curvature[j, k], levels[j], levels[k])
    return (
        [each / curvature[k, k] for k, each in enumerate(gradient)],
        [curvature[k, k] for k in range(len(levels))],
        pulls,
    )


def _substituted(levels: Sequence[int], own: Sequence[Node], pulls: dict[tuple[int, int], Node]) -> list[Node]:
    """Each variable's whole move, from its own and from those of the variables before it."""
    moves: list[Node] = []
    for k, move in enumerate(own):
        for j in range(k):
            move -= pulls[j, k] * spread(moves[j], levels[j], levels[k])
        moves.append(move)
    return moves


def integrated(
    spec: Spec,
    log_chance: Node,
    given: int | None,
    latents: Sequence[Latent],
    leaves: Sequence[Node],
    sds: Sequence[Node],
    loadings: Sequence[Node],
    points: int,
) -> Integral:
    """The mean over the latent variables of the product over a group's units of exp(log_chance), a graph in their `leaves`.

    That graph is for one unit of a row, or for a whole group at the level that is `given`.
    """
    levels, count = [latent.level for latent in latents], len(latents)
    priors = [latent.law.log_density(u, sd) for latent, u, sd in zip(latents, leaves, sds, strict=True)]
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    first = [slope(log_chance, u) for u in leaves]
    slopes = [*first, *(slope(first[j], leaves[k]) for j, k in pairs)]

    def in_rows(nodes: Sequence[Node], values: Sequence[Node]) -> list[Node]:
        return substitute(
            nodes, {u.detail: spread(v, level, given) for u, v, level in zip(leaves, values, levels, strict=True)}
        )

    def units(value: Node, k: int) -> Node:
        return over_units(spec, value, levels[k]) if given is None else summed(value, levels[k], given)

    reach = [
        ops.sqrt(units(each * each, k) / ops.maximum(units(constant(1.0), k), 1e-300))
        for k, each in enumerate(loadings)
    ]
    mode = [constant(0.0)] * count
    for _ in range(_STEPS):
        found = in_rows(slopes, mode)
        gradient = [units(found[k], k) + at(slope(priors[k], u), u, mode[k]) for k, u in enumerate(leaves)]
        curvature = {(j, k): -units(each, k) for (j, k), each in zip(pairs, found[count:], strict=True)}
        for k, u in enumerate(leaves):
            curvature[k, k] -= at(slope(slope(priors[k], u), u), u, mode[k])
        own, precisions, pulls = _eliminated(levels, gradient, curvature)
        moves = _substituted(levels, own, pulls)
        lengths = [ops.abs(move) * size for move, size in zip(moves, reach, strict=True)]
        for k in range(count):  # Those of one group are shortened together.
            length = ops.greatest(each for each, level in zip(lengths, levels, strict=True) if level == levels[k])
            mode[k] = ops.stop_gradient(mode[k] + moves[k] / ops.maximum(length / _LONGEST, 1.0))

    widths = [ops.stop_gradient(1 / ops.sqrt(each)) for each in precisions]
    rules = [[along(each, axis_of(k)) for each in latent.law.rule(points)] for k, latent in enumerate(latents)]
    offsets = _substituted(levels, [rule[0] * width for rule, width in zip(rules, widths, strict=True)], pulls)
    nodes = [ops.stop_gradient(centre + offset) for centre, offset in zip(mode, offsets, strict=True)]
    value, level, weights = units(in_rows([log_chance], nodes)[0], count - 1), levels[-1], list[Node]()
    for k in reversed(range(count)):
        logs = summed(value, levels[k], level) + (at(priors[k], leaves[k], nodes[k]) + rules[k][1])
        top = ops.peak(logs, axis_of(k))
        # Far out, a node's term may have underflowed while its derivatives overflow.
        heights = ops.where(logs < top - 60, 0.0, ops.exp(logs - top))
        area, level = ops.total(heights, axis_of(k)), levels[k]
        value = top + ops.log(area * widths[k])
        weights.insert(0, spread(heights / area, level))
    return Integral(value, [spread(each, level) for each, level in zip(nodes, levels, strict=True)], weights)
