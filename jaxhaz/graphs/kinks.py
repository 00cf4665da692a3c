"""The times at which a formula's `where`, `maximum`, `clip` or `abs` changes sides, solved for where that can be done."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from jaxhaz.graphs import ops
from jaxhaz.graphs.nodes import Node, apply, constant, in_order
from jaxhaz.graphs.samples import Samples
from jaxhaz.graphs.terms import Bounds

# From the result, and from the argument that does not hold the time, the one that does; for each place of that one.
_INVERSES: dict[str, tuple[Callable[..., Node], ...]] = {
    "add": (lambda y, b: y - b, lambda y, a: y - a),
    "sub": (lambda y, b: y + b, lambda y, a: a - y),
    "mul": (lambda y, b: y / b, lambda y, a: y / a),
    "div": (lambda y, b: y * b, lambda y, a: a / y),
    "pow": (lambda y, b: y ** (1 / b), lambda y, a: ops.log(y) / ops.log(a)),
    "neg": (lambda y: -y,),
    "exp": (ops.log,),
    "log": (ops.exp,),
    "expm1": (ops.log1p,),
    "log1p": (ops.expm1,),
    "sqrt": (lambda y: y * y,),
    "tanh": (lambda y: apply("atanh", y),),
}
_SWITCHES = frozenset(["max", "min", "lt", "le", "gt", "ge"])
# A bend is looked for at these relative distances. It counts if it is a hundred times what a smooth curve could show.
_BESIDE, _BEND = 1e-5 * np.array([-3, -1, 1, 3]), 1e-8


def _solutions(node: Node, value: Node, variable: str) -> list[Node]:
    """The times at which the node has the value, if time enters it by one path."""
    if node.op == "leaf":
        return [value]
    moving = [i for i, arg in enumerate(node.args) if variable in arg.leaves]
    if node.op in ("max", "min") or node.op == "where":
        return [time for i in moving if not node.args[i].is_test for time in _solutions(node.args[i], value, variable)]
    if len(moving) != 1:
        return []
    inner, others = node.args[moving[0]], [arg for i, arg in enumerate(node.args) if i != moving[0]]
    if node.op in ("abs", "square"):
        root = value if node.op == "abs" else ops.sqrt(value)
        return [time for side in (root, -root)[: 1 if inner.sign else 2] for time in _solutions(inner, side, variable)]
    return _solutions(inner, _INVERSES[node.op][moving[0]](value, *others), variable) if node.op in _INVERSES else []


def kinks_of(root: Node, variable: str, bounds: Mapping[str, Bounds]) -> list[Node]:
    """Graphs in the parameters. A switch that only guards a formula, and leaves it smooth, is not among them."""
    times: dict[int, Node] = {}
    for node in in_order([root]):
        if variable in node.leaves and not node.wide and (node.op in _SWITCHES or node.op in ("abs", "sign")):
            moving, still = sorted([*node.args, constant(0.0)][:2], key=lambda side: variable not in side.leaves)
            if variable not in still.leaves:
                times |= {time.serial: time for time in _solutions(moving, still, variable)}
    return [time for time in times.values() if _bends(root, time, variable, bounds)]


def _bends(root: Node, time: Node, variable: str, bounds: Mapping[str, Bounds]) -> bool:
    there = Samples(bounds, {})(time)
    if not (seen := (there[:, 0] > 0) & (there[:, 0] < np.inf)).any():
        # Other parameter values may bring it among the times, unless it is 0 or less for all.
        return bool(time.leaves) and np.all(there != 0).item() and not (time.op == "neg" and time.args[0].sign)
    values = Samples(bounds, {variable: there * (1 + _BESIDE)})(root)[seen]
    # One that is smooth here may be hidden behind another switch, as the ends of a `clip` can hide each other.
    flat = np.ptp(values, axis=1) == 0
    return bool(np.any(flat | ~(np.abs(np.diff(values, 2)).max(axis=1) <= _BEND * np.abs(values).max(axis=1))))
