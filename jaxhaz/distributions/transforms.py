"""Families made from another by one further parameter: a time scale, a hazard multiple or a power of F."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import AGE, Node, apply, at, rebuilt, rewrite
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.definitions import Definition, Exponentiated, Multiplied, Stretched
from jaxhaz.distributions.endings import SINGLE_FAILURE
from jaxhaz.distributions.family import Family, name_of
from jaxhaz.distributions.integrands import UPPER
from jaxhaz.parameter_trees import arguments_of

# From a family and the leaf of a positive parameter.
Transform = Callable[[Family, Node], Family]


def spare_name(taken: Mapping[str, Any], *names: str) -> str:
    """The first of the names that is not taken, or the last with a number."""
    taken = arguments_of(taken)
    name, number = next((name for name in names if name not in taken), names[-1]), 2
    while name in taken:
        name, number = f"{names[-1]}_{number}", number + 1
    return name


def _with_integrals(curves: Curves, change: Callable[..., Node]) -> Curves:
    def rule(node: Node, args: list[Node]) -> Node:
        return change(node.detail, *args) if node.op == "integral" else rebuilt(node, args)

    return Curves(*rewrite(curves[:4], rule))


def stretched(family: Family, scale: Node) -> Family:
    """Lifetimes multiplied by `scale`."""

    def in_outer_time(tail: str | None, upper: Node, hazard: Node, *breaks: Node) -> Node:
        by = 1 / scale if tail == UPPER else scale
        return apply("integral", upper * by, at(hazard, AGE, AGE / by) / by, *(by * b for b in breaks), detail=tail)

    support = family.support
    if support:
        finite = support[1] < math.inf
        support = (support[0] * scale, ops.where(finite, ops.where(finite, support[1], 1.0) * scale, math.inf))
    return family.changed(
        curves=_with_integrals(family.curves, in_outer_time).on_clock(TIME / scale, -ops.log(scale)),
        definition=Stretched(family.definition, name_of(scale)),
        plain=False,
        kinks=tuple(scale * time for time in family.kinks),
        support=support,
        quantile=None if family.quantile is None else scale * family.quantile,
        shares=tuple((weight, stretched(part, scale)) for weight, part in family.shares),
        ending=family.ending.mapped(lambda part: stretched(part, scale)),
    )


def multiplied(family: Family, ratio: Node) -> Family:
    """The hazard multiplied by `ratio`."""
    # Quadrature is told how far to go in units of the result, so it must see the multiplied hazard.
    factor = ops.stop_gradient(ops.minimum(ratio, 1.0))

    def weakened(tail: str | None, upper: Node, hazard: Node, *breaks: Node) -> Node:
        by = 1.0 if tail else factor
        return apply("integral", upper, by * hazard, *breaks, detail=tail) / by

    curves = _with_integrals(family.curves, weakened).multiplied(ops.log(ratio))
    ending = family.ending.mapped(lambda part: multiplied(part, ratio))
    definition = Multiplied(family.definition, name_of(ratio))
    return with_curves(family, curves, definition).changed(weakened=True, ending=ending)


def powered(family: Family, power: Node) -> Family:
    """The distribution function raised to `power`."""
    return with_curves(family, family.curves.exponentiated(power), Exponentiated(family.definition, name_of(power)))


def with_curves(family: Family, curves: Curves, definition: Definition) -> Family:
    """The family with other curves on the same support, and without what only held for the old ones."""
    return family.changed(
        curves=curves, definition=definition, plain=False, quantile=None, shares=(), ending=SINGLE_FAILURE
    )
