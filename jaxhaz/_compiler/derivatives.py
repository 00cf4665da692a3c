"""Forward-mode derivatives of a graph. Each operation's rule is traced from JAX once, and the chain rule joins them.

A tangent that is known to be 0 is None and costs nothing. A NaN in the branch that a `where` does not take stays out
of the result.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxhaz._compiler.nodes import AGE, Node, apply, at, constant, in_order, leaf, substitute
from jaxhaz._compiler.operations import LOGIC, OPERATIONS, TESTS
from jaxhaz._compiler.tracing import trace

_FLAT = frozenset([*TESTS, *LOGIC, "is_finite", "number", "stop_gradient", "sign", "floor", "ceil", "corner"])
# The two sides of a jump are read this far from it, relative to its place.
_BESIDE = 1e-12


@functools.cache
def _rule(op: str, count: int, position: int) -> Node:
    """JAX's tangent of an operation in one argument, over the leaves "0", "1", ... and "tangent"."""

    def tangent(*values: Any) -> list[Any]:
        *args, direction = values

        def along(x: Any) -> Any:
            return OPERATIONS[op][1](*args[:position], x, *args[position + 1 :])

        return [jax.jvp(along, (args[position],), (direction,))[1]]

    return trace(tangent, [*(leaf(str(i)) for i in range(count)), leaf("tangent")])[0]


def _sum(terms: Sequence[Node | None]) -> Node | None:
    present = [term for term in terms if term is not None]
    return functools.reduce(Node.__add__, present) if present else None


class Derivative:
    """Differentiation along one direction, given as the tangent of each leaf that moves. Call it with any node."""

    def __init__(self, tangents: Mapping[str, Any]) -> None:
        self._moving = frozenset(tangents)
        self._seeds = {name: constant(value) for name, value in tangents.items()}
        self._known: dict[int, Node | None] = {}

    def __call__(self, root: Node | None) -> Node | None:
        if root is None:
            return None
        for node in in_order([root], self._needed):
            if node.serial not in self._known:
                self._known[node.serial] = self._tangent(node) if self._needed(node) else self._seed(node)
        return self._known[root.serial]

    def _needed(self, node: Node) -> Sequence[Node]:
        """The arguments whose tangents give the node's own. There are none if that is known already, or is 0."""
        is_settled = node.serial in self._known or node.op in _FLAT or self._moving.isdisjoint(node.leaves)
        return () if is_settled else node.args[0].args if node.op == "pick" else node.args[node.op == "through" :]

    def _seed(self, node: Node) -> Node | None:
        return self._seeds.get(node.detail) if node.op == "leaf" else None

    def _tangent(self, node: Node) -> Node | None:
        """A node's tangent by the chain rule, from the known tangents of its arguments; None if it is 0.

        The graph's own operations have their rules here, as do those for which JAX's rule is missing or loses digits.
        The rest use JAX's, from `_rule`.
        """
        op, args = node.op, self._needed(node)
        tangents = [self._known[arg.serial] for arg in args]
        moving = [(i, tangent) for i, tangent in enumerate(tangents) if tangent is not None]
        if not moving:
            return None
        if op in ("add", "sub", "neg"):
            return _sum([-d if op == "neg" or (op == "sub" and i) else d for i, d in moving])
        if op == "carried" and len(args) > 1 and tangents[1] is not None:
            return apply(op, _sum([d if i == 0 else d * node for i, d in moving]), args[1])
        if op == "carried":
            return apply(op, tangents[0], *args[1:], detail=node.detail)
        if op == "total":
            return apply(op, tangents[0], detail=node.detail)
        if op == "where":
            return apply(op, args[0], *(0.0 if d is None else d for d in tangents[1:]))
        if op == "mul":
            return _sum([d * args[1 - i] for i, d in moving])
        if op == "div":  # JAX's rule squares the divisor, which overflows long before the quotient does.
            return _sum([-node * (d / args[1]) if i else d / args[1] for i, d in moving])
        if op == "integral":
            return _sum([_leibniz(node, i, d) for i, d in moving])
        if op == "pick":
            function = node.args[0].detail[0]
            return _sum([d * function.partial(args, (*node.detail, i)) for i, d in moving])
        if op == "through":
            function, among = node.detail
            return _sum([d * function.partial(args, (*among, i)) for i, d in moving])
        if op == "expn":  # Its order is a constant, in which JAX has no derivative.
            return -moving[0][1] * (apply("exp1", args[1]) if args[0].number == 2 else apply(op, args[0] - 1, args[1]))
        if op == "expm1":  # JAX's rule adds 1 to the result, which has no digits left where that is near -1.
            return moving[0][1] * apply("exp", *args)
        values = {str(i): arg for i, arg in enumerate(args)}
        return _sum([substitute([_rule(op, len(args), i)], {**values, "tangent": d})[0] for i, d in moving])


def _leibniz(integral: Node, position: int, tangent: Node) -> Node:
    """The change in an integral from that in its upper limit, in its integrand, or in the place of one of its jumps."""
    upper, integrand, *breaks = integral.args
    if position == 0:
        return at(integrand, AGE, upper) * tangent
    if position == 1:
        return apply("integral", upper, tangent, *breaks, detail=integral.detail)
    place = integral.args[position]
    before, after = (at(integrand, AGE, place * (1 + side * _BESIDE)) for side in (-1, 1))
    return apply("where", (place > 0) & (place < upper), (before - after) * tangent, 0.0)


def slope(node: Node, variable: Node, tangent: Any = 1.0) -> Node:
    """The derivative in one leaf, times `tangent`."""
    result = Derivative({variable.detail: tangent})(node)
    return constant(0.0) if result is None else result
