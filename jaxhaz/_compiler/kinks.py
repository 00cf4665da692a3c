"""The times at which a formula's `where`, `maximum`, `clip` or `abs` changes sides, solved for where that can be done.

A corner is a kink at which the hazard is continuous. A parameter that moves one gives the likelihood a crease at every
failure, on which Newton's method would stall, so the solver rounds them off by less and less.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.monomials import Bounds
from jaxhaz._compiler.nodes import Node, apply, at, constant, in_order, leaf, rebuilt, rewrite
from jaxhaz._compiler.samples import Samples

# Entry i solves an operation for its argument i, given its result y and any other argument.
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
# The half width in log t over which a corner is rounded.
ROUNDING = leaf("rounding")


def solutions(node: Node, value: Node, variable: str) -> list[Node]:
    """The times at which the node has the value, if time enters it by one path."""
    if node.op == "leaf":
        return [value]
    moving = [i for i, arg in enumerate(node.args) if variable in arg.leaves]
    if node.op in ("max", "min") or node.op == "where":
        return [time for i in moving if not node.args[i].is_test for time in solutions(node.args[i], value, variable)]
    if len(moving) != 1:
        return []
    inner, others = node.args[moving[0]], [arg for i, arg in enumerate(node.args) if i != moving[0]]
    if node.op in ("abs", "square"):
        root = value if node.op == "abs" else ops.sqrt(value)
        return [time for side in (root, -root)[: 1 if inner.sign else 2] for time in solutions(inner, side, variable)]
    return solutions(inner, _INVERSES[node.op][moving[0]](value, *others), variable) if node.op in _INVERSES else []


def switches_of(root: Node, variable: str) -> list[Node]:
    """The times at which a comparison, max, min, abs or sign under `root` changes sides, as graphs in the parameters."""
    times: dict[int, Node] = {}
    for node in in_order([root]):
        if variable in node.leaves and not node.wide and (node.op in _SWITCHES or node.op in ("abs", "sign")):
            time_varying, time_free = sorted(
                [*node.args, constant(0.0)][:2], key=lambda side: variable not in side.leaves
            )
            if variable not in time_free.leaves:
                times |= {time.serial: time for time in solutions(time_varying, time_free, variable)}
    return list(times.values())


def bends(root: Node, time: Node, variable: str, bounds: Mapping[str, Bounds]) -> bool:
    """Whether the graph `root` may have a kink at the switch `time`.

    A switch that only guards a smooth formula has none.
    """
    there = Samples(bounds, {})(time)
    if not (seen := (there[:, 0] > 0) & (there[:, 0] < np.inf)).any():
        # Other parameter values may bring it among the times, unless it is 0 or less for all.
        return bool(time.leaves) and np.all(there != 0).item() and not (time.op == "neg" and time.args[0].sign)
    values = Samples(bounds, {variable: there * (1 + _BESIDE)})(root)[seen]
    if not np.isfinite(values).all():
        return True
    # One that is smooth here may be hidden behind another switch, as the ends of a `clip` can hide each other.
    flat = np.ptp(values, axis=1) == 0
    return bool(np.any(flat | ~(np.abs(np.diff(values, 2)).max(axis=1) <= _BEND * np.abs(values).max(axis=1))))


def corners(log: Node, times: Sequence[Node], variable: Node, bounds: Mapping[str, Bounds]) -> Node:
    """The sum of a "corner" for each time at which the log of a hazard or density is continuous but its slope is not."""
    total = constant(0.0)
    if not times:
        return total
    there = np.hstack([Samples(bounds, {})(time) for time in times])
    around = (there[..., None] * (1 + np.append(_BESIDE, _BESIDE / 10))).reshape(len(there), -1)
    values = Samples(bounds, {variable.detail: around})(log).reshape(*there.shape, 2, -1).transpose(2, 0, 1, 3)
    with np.errstate(invalid="ignore"):
        (bend, nearer), step = np.abs(np.diff(values, 2)).max(-1), np.abs(values[0, ..., 2] - values[0, ..., 1])
        # Ten times nearer, a corner bends a tenth as much, and a steep but smooth curve a hundredth.
        bend = bend * ~(nearer < bend / 30)
    for time, bent, jumps in zip(times, ((bend > _BEND) & (bend < np.inf)).any(0), (step > 1e-2).any(0), strict=True):
        if bent and not jumps:
            place = ops.where(time > 0, time, 1e-100)
            before, after = (at(slope(log, variable, variable), variable, place * (1 + side)) for side in (-1e-9, 1e-9))
            gap = ops.log(variable) - ops.log(place)
            left = ROUNDING - ops.where(gap < 0, -gap, gap)
            # Only a slope that falls makes a crease on which a maximum can lie.
            total += apply(
                "corner",
                ops.where((left > 0) & (after < before), (after - before) * left * (left / (4 * ROUNDING)), 0.0),
                gap,
            )
    return total


@functools.lru_cache(maxsize=128)
def corner_leaves(root: Node) -> frozenset[str]:
    """The leaves that determine the distance from a time to any corner under `root`."""
    return frozenset().union(*(node.args[1].leaves for node in in_order([root]) if node.op == "corner"))


def rounded_off(roots: Sequence[Node]) -> list[Node]:
    """The graphs with their corners rounded over `ROUNDING`."""
    return rewrite(roots, lambda node, args: args[0] if node.op == "corner" else rebuilt(node, args))
