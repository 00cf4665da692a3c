"""A graph's integrals on a rule that is already laid, for many parameter values at once."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import AGE, Node, at, leaf, rebuilt, rewrite
from jaxhaz._compiler.programs import Program, Resolver, program
from jaxhaz._numerics import quadrature
from jaxhaz._numerics.arrays import Array, Namespace, frozen
from jaxhaz.distributions.integrands import UPPER

# The rule's first two edges, from which the stretch before it is extrapolated.
FIRST, SECOND = leaf("first edge"), leaf("second edge")
# An upper tail is integrated on the mirror image of the rule, which starts here.
LAST = leaf("last edge")


def with_heads(roots: Sequence[Node]) -> list[Node]:
    """The graphs for a rule, on which an integral starts at the first edge: each gets what lies before that."""

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op != "integral":
            return rebuilt(node, args)
        first, second = (-LAST, 0.1 - LAST) if node.detail == UPPER else (FIRST, SECOND)
        head = quadrature.head(lambda age: at(args[1], AGE, age), first, second, ops)
        return quadrature.with_head(rebuilt(node, args), args[0], first, *head, ops)

    return rewrite(roots, rule)


def edge_inputs(edges: Array | None) -> dict[str, Any]:
    """The values of the leaves that `with_heads` adds."""
    return {} if edges is None else {FIRST.detail: edges[0], SECOND.detail: edges[1], LAST.detail: edges[-1]}


@functools.lru_cache(maxsize=512)
def _groups(steps: Program) -> dict[int, tuple[Program, Program, tuple[Node, ...]]]:
    """For each integrand: the programs of the kinks and of all the integrands that share them, and those integrands."""
    sharing: dict[tuple[Any, ...], dict[int, Node]] = defaultdict(dict)
    for integral in steps.integrals:
        sharing[integral.detail == UPPER, *integral.args[2:]][integral.args[1].serial] = integral.args[1]
    groups = [(program(*kinks), program(*each.values()), tuple(each.values())) for (_, *kinks), each in sharing.items()]
    return {integrand.serial: group for group in groups for integrand in group[2]}


def nodes_per_row(steps: Program, edges: Array | None, varying: bool) -> int:
    """How many numbers each row needs at once."""
    if edges is None or not steps.integrals:
        return steps.width
    if varying:
        return steps.width * quadrature.ORDER * len(edges)
    return max(steps.width, quadrature.ORDER * max(1, *(integral.wide for integral in steps.integrals)))


def on_rule(steps: Program, inputs: Mapping[str, Any], edges: Array, xp: Namespace, end: Any = None) -> Resolver:
    """Resolves the program's integrals, with an extra edge at each kink that follows it as the parameters move.

    `end` is a log time, by lane, at which to cut the rule short.
    """
    known: dict[Any, Any] = {}

    def lay(mirrored: bool, kinks: Program, integrands: Program, nodes: Sequence[Node]) -> None:
        own = edges if end is None else xp.minimum(edges, xp.maximum(frozen(end, xp)[..., None], edges[1]))
        own = -edges[::-1] if mirrored else own
        if times := kinks(inputs, xp):
            extra = xp.log(xp.stack(xp.broadcast_arrays(*times), axis=-1))
            extra = xp.where((extra > own[..., :1]) & (extra < own[..., -1:]), extra, own[..., -1:])
            own = xp.sort(xp.concatenate([xp.broadcast_to(own, extra.shape[:-1] + own.shape[-1:]), extra], axis=-1))
        table = quadrature.IntegralTable(own, xp)
        inner = {name: xp.asarray(inputs[name])[..., None, None] for name in integrands.names - {AGE.detail}}
        for node, values in zip(nodes, integrands({**inner, AGE.detail: table.nodes}, xp), strict=True):
            known[node.serial] = table, table.integrals(xp.asarray(values))

    def resolve(integral: Node, upper: Array) -> Array:
        if integral.args[1].serial not in known:
            lay(integral.detail == UPPER, *_groups(steps)[integral.args[1].serial])
        table, up_to = known[integral.args[1].serial]
        if (key := (id(table), integral.args[0].serial)) not in known:
            known[key] = table.place(upper)
        return up_to(known[key])

    return resolve


def tabled(steps: Program, inputs: Mapping[str, Any], edges: Array | None, xp: Namespace = np) -> list[Array]:
    """Run a program, on the given rule if it has integrals."""
    inputs = {**inputs, **edge_inputs(edges)}
    return steps(inputs, xp, None if edges is None else on_rule(steps, inputs, edges, xp))
