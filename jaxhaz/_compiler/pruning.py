"""Dropping the choices that only guard reverse mode.

In `where(c, a, log(where(c, 1, x)))` the inner choice cannot change the value. It keeps NaN out of a reverse-mode
derivative, and a graph that is differentiated forwards can do without it and its derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence

from jaxhaz._compiler.nodes import Node, apply, in_order, rebuilt, rewrite

_Facts = frozenset[tuple[int, bool]]


def _implied(test: Node, truth: bool) -> _Facts:
    """The facts, as pairs of a test's serial and its outcome, that follow from `test` coming out as `truth`."""
    facts = frozenset([(test.serial, truth)])
    if test.op == "not":
        return facts | _implied(test.args[0], not truth)
    if test.op == ("and" if truth else "or"):
        return facts.union(*(_implied(arg, truth) for arg in test.args))
    return facts


def _decided(test: Node, facts: _Facts) -> bool | None:
    """The outcome of a test if the facts settle it, and otherwise None."""
    for truth in (True, False):
        if (test.serial, truth) in facts:
            return truth
    if test.op not in ("and", "or", "not") or not facts:
        return None
    parts = [_decided(arg, facts) for arg in test.args]
    if test.op == "not":
        return None if parts[0] is None else not parts[0]
    decisive = test.op == "or"
    return decisive if decisive in parts else None if None in parts else not decisive


def pruned(roots: Sequence[Node]) -> list[Node]:
    """Equal graphs, without each `where` whose outcome is known at every place where its result is used."""
    facts: dict[int, _Facts] = {root.serial: frozenset() for root in roots}
    chosen: dict[int, int] = {}
    for node in reversed(in_order(roots)):
        if (known := facts.get(node.serial)) is None:
            continue
        # These mix rows or times, so what holds for their result need not hold for what they are made of.
        uses = [(arg, frozenset() if node.op in ("integral", "carried", "peak") else known) for arg in node.args]
        if node.op == "where":
            test, first, second = node.args
            if (truth := _decided(test, known)) is None:
                uses = [uses[0], (first, known | _implied(test, True)), (second, known | _implied(test, False))]
            else:
                chosen[node.serial] = 1 if truth else 2
                uses = [uses[chosen[node.serial]]]
        for arg, holding in uses:
            facts[arg.serial] = facts.get(arg.serial, holding) & holding
    return rewrite(
        roots, lambda node, args: args[chosen[node.serial]] if node.serial in chosen else rebuilt(node, args)
    )


def with_calls_shared(roots: Sequence[Node]) -> list[Node]:
    """The graphs with one call for all the orders of derivative of a function that gives the lower ones too."""
    orders: dict[tuple, int] = {}

    def key(node: Node) -> tuple:
        return node.detail[0], *(arg.serial for arg in node.args)

    for node in in_order(roots):
        if (
            node.op == "call"
            and getattr(node.detail[0], "gives_lower_orders", False)
            and isinstance(node.detail[1], int)
        ):
            orders[key(node)] = max(orders.get(key(node), 0), node.detail[1])

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "call" and key(node) in orders and isinstance(node.detail[1], int):
            return apply("call", *args, detail=(node.detail[0], orders[key(node)]))
        return rebuilt(node, args)

    return rewrite(roots, rule) if orders else list(roots)
