"""`OwnRows`: the sum of a log-likelihood that the user wrote for one row.

The engine takes a table as lifetimes that all end at 1, with the columns that are read as those of a design.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from jaxhaz._compiler import ops
from jaxhaz._compiler.kinks import rounded_off
from jaxhaz._compiler.nodes import Node, in_order
from jaxhaz.objectives.events import ROUNDING
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.spec import WEIGHT, Part, Spec, Term

_OUTERMOST = frozenset(["add", "sub", "neg", "mul", "where"])


def _size_of_parts(term: Node) -> Node:
    """What the term would be if nothing in its outermost sums cancelled. Its rounding error is in proportion to that."""
    sizes: dict[int, Node] = {}
    for node in in_order([term], lambda node: node.args[node.op == "where" :] if node.op in _OUTERMOST else ()):
        parts = [sizes.get(arg.serial, arg) for arg in node.args]
        if node.op not in _OUTERMOST:
            sizes[node.serial] = ops.abs(node)
        elif node.op in ("add", "sub", "neg"):
            sizes[node.serial] = sum(parts[1:], parts[0])
        else:
            sizes[node.serial] = parts[0] * parts[1] if node.op == "mul" else ops.where(node.args[0], *parts[1:])
    return sizes[term.serial]


@dataclass(frozen=True)
class OwnRows(Term):
    """The term of a `jh.likelihood`: the sum over the rows of a `RowFamily`'s graph."""

    takes_panels = False  # A table has no times along which to lay them.

    def parts(self, spec: Spec) -> list[Part]:
        term = spec.family.principal
        # A search finds any place where rounding raises the likelihood, so what it may have added is taken off.
        doubt = ROUNDING * ops.stop_gradient(_size_of_parts(term))
        term = rounded_off([term])[0] if spec.creased else term
        return [Part(WEIGHT, term - ops.where(doubt < math.inf, doubt, 0.0))]

    def definition(self, given: PlainData) -> Any:
        assert given.design is not None
        xp, definition = given.xp, given.family.definition
        params = {name: xp.array(value)[()] for name, value in zip(given.family.domains, given.theta, strict=True)}
        return definition.terms(xp, params, [xp.array(column) for column in given.design.x.T]) * given.data.weights()  # type: ignore[attr-defined]
