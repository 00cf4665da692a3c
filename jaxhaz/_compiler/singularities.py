"""Parameter values at which a formula is 0 / 0 but has a limit, where the algebra has not cancelled the two.

Near such a value a curve is interpolated from its values a little way off on both sides, which have their digits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.monomials import Bounds
from jaxhaz._compiler.nodes import Node, at, constant, in_order
from jaxhaz._compiler.samples import Samples

# The nodes lie at these multiples of a step, which is this share of the value. The interpolant is good to about 1e-11.
_NODES, _STEP = (-3, -2, -1, 1, 2, 3), 0.004
# Their fifth difference, which must be small for the curve to be so smooth.
_DIFFERENCE, _SMOOTH = (-1, 4, -5, 5, -4, 1), 1e-5
_TIMES = np.array([0.3, 0.9, 2.1])


def zeros_of_divisors(roots: Sequence[Node], variable: str, bounds: Mapping[str, Bounds]) -> list[tuple[Node, Node]]:
    """Each parameter with a value inside its domain, a number or another parameter, at which some divisor is 0."""
    divisors = [node.args[1] for node in in_order(roots) if node.op == "div" and variable not in node.args[1].leaves]
    found = {}
    for divisor in (each for each in divisors if each.leaves and each.sign < 2 and not each.wide):
        for parameter, centre in _candidates(divisor, bounds):
            if np.all(Samples(bounds, {}).of_step(at(divisor, parameter, centre)) == 0):
                found[parameter.serial, centre.serial] = parameter, centre
    return list(found.values())


def _candidates(divisor: Node, bounds: Mapping[str, Bounds]) -> Iterator[tuple[Node, Node]]:
    """The pairs (parameter, value) at which a divisor may be 0: a few round numbers, and its other parameters."""
    leaves = sorted(
        (node for node in in_order([divisor]) if node.op == "leaf" and node.detail in bounds), key=lambda n: n.detail
    )
    for parameter, number in itertools.product(leaves, (0.0, 1.0, -1.0, 2.0, 0.5)):
        if bounds[parameter.detail][0] < number < bounds[parameter.detail][1]:
            yield parameter, constant(number)
    yield from itertools.combinations(leaves, 2)


def continued(curve: Node, zeros: Sequence[tuple[Node, Node]], variable: str, bounds: Mapping[str, Bounds]) -> Node:
    """The curve, interpolated across each of the `zeros` at which it has a limit but no value."""
    samples = Samples(bounds, {variable: _TIMES})
    for parameter, centre in zeros:
        there = samples(centre)[:, :1]
        if np.isfinite(Samples(bounds, {variable: _TIMES, parameter.detail: there})(curve)).any(axis=1).all():
            continue
        step = _STEP * (constant(1.0) if centre.number == 0 else centre)
        x, values = (parameter - centre) / step, [at(curve, parameter, centre + step * k) for k in _NODES]
        bend = sum(weight * value for weight, value in zip(_DIFFERENCE, values, strict=True))
        smooth = ops.abs(bend) <= _SMOOTH * (ops.abs(values[2]) + ops.abs(values[2] - values[3]) + 1e-3)
        if not samples(smooth).any():  # It is a pole.
            continue
        weights = (math.prod((x - j) / (k - j) for j in _NODES if j != k) for k in _NODES)
        near = (ops.abs(x) < 1) & (smooth | (ops.abs(x) < 1e-6))
        direct = at(curve, parameter, ops.where(near, centre + step, parameter))
        curve = ops.where(near, sum(weight * value for weight, value in zip(weights, values, strict=True)), direct)
    return curve
