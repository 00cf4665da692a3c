"""Rewriting powers and the logs of products, so that their derivatives are cheap and stay in range."""

from __future__ import annotations

import math
from collections.abc import Sequence

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import POSITIVE, Node, rebuilt, rewrite


def log_of(x: Node) -> Node:
    """log x. Taking a product of positive factors apart lets log t be computed once for all lanes."""
    if x.op == "exp":
        return x.args[0]
    if x.op in ("mul", "div") and x.sign == POSITIVE:
        first, second = map(log_of, x.args)
        return first + second if x.op == "mul" else first - second
    return ops.log(x)


def power_of(x: Node, y: Node) -> Node:
    """x^y through exp and log. All its derivatives reuse that one exp, where those of pow each need a new pow."""
    if x.sign == POSITIVE:
        return ops.sqrt(x) if y.number == 0.5 else ops.exp(y * log_of(x))
    if y.number is not None:
        return x**y
    size = ops.exp(y * ops.log(ops.where(x == 0, 1.0, x if x.sign else ops.where(x < 0, -x, x))))
    if not x.sign:
        half = ops.stop_gradient(y) / 2
        parity = 2 * (half - ops.floor(half))
        size *= ops.where(x < 0, ops.where(parity == 0, 1.0, ops.where(parity == 1, -1.0, math.nan)), 1.0)
    return ops.where(x == 0, ops.where(y == 0, 1.0, ops.where(y > 0, 0.0, math.inf)), size)


def with_logs_split(roots: Sequence[Node], leaves: dict[str, Node]) -> list[Node]:
    """The graphs with the named leaves replaced, and with the log of any product that results split into a sum.

    So log(scale * exp(x)) becomes log(scale) + x, which spares each row an exp and a log.
    """

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "log" and args[0] is not node.args[0]:
            return log_of(args[0])
        return leaves.get(node.detail, node) if node.op == "leaf" else rebuilt(node, args)

    return rewrite(roots, rule)
