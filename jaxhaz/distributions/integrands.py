"""Curves that need quadrature: the integral of a hazard, and the two tails of a density.

An integral's `detail` is None for a hazard, `LOWER` for a density's lower tail, and `UPPER` for its upper tail. That is
an integral from 0 like the others, in the reciprocal of the age, so it keeps its digits however small it is.
"""

from __future__ import annotations

import math

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import AGE, Node, apply, at, in_order
from jaxhaz._compiler.powers import log_of
from jaxhaz._compiler.special import VANISHING, safe_log
from jaxhaz.distributions.curves import TIME, TINY, Curves, within_support

LOWER, UPPER = "lower tail", "upper tail"
# With fewer survivors than this, S is the upper tail. With more, 1 - F has lost at most two digits.
FEW_SURVIVORS = 0.02
# How much of each tail is ever read.
ENOUGH = {LOWER: 1 - FEW_SURVIVORS / 4, UPPER: 2.5 * FEW_SURVIVORS}
# Where log(t f) is under minus this, the upper tail is about to underflow. It falls so steeply there that four
# Gauss–Laguerre nodes give it to ten digits.
DEEPEST = 500.0
# Within this share of a finite support's end, a formula's `end - t` has lost its digits and is continued as a power.
_NEAREST = 1e-7


def integral_to(rate: Node, kinks: tuple[Node, ...], support: tuple[Node, ...]) -> Node:
    """The integral of a graph in `TIME`, over the age since the support began, which puts any singularity at 0."""
    if not support:
        return apply("integral", TIME, at(rate, TIME, AGE), *kinks)
    low, high = support
    inside = (low + AGE > low) & (low + AGE < high)
    by_age = ops.where(inside, at(rate, TIME, ops.where(inside, low + AGE, within_support(low, high))), 0.0)
    return apply("integral", TIME - low, by_age, *(kink - low for kink in kinks))


def log_integral(area: Node, log_rate: Node, support: tuple[Node, ...]) -> Node:
    """The log of `area`, which is the integral of exp(log_rate) up to `TIME`, also where that underflows.

    There the rate rises so steeply that four Gauss–Laguerre nodes in the log of the age give its integral.
    """
    if any(node.wide or node.op == "call" for node in in_order([log_rate])):  # Its own nodes have the only axis.
        return safe_log(area)
    low = support[0] if support else 0.0
    height, age = at(log_rate, TIME, low + TIME) + ops.log(TIME), TIME - low
    top, pace = at(height, TIME, age), ops.stop_gradient(at(slope(height, TIME, TIME), TIME, age))
    is_steep = (area < TINY) & (top > -math.inf) & (pace > 0)
    pace, (nodes, weights) = ops.where(is_steep, pace, 1.0), np.polynomial.laguerre.laggauss(4)
    falls = ops.where(is_steep, at(height, TIME, age * ops.exp(-nodes / pace)) - top, 0.0)
    log = top - ops.log(pace) + ops.log(ops.total(weights * ops.exp(nodes + falls)))
    return ops.where(is_steep, log, safe_log(ops.where(is_steep, 1.0, area)))


def tails_of(log_density: Node, kinks: tuple[Node, ...], support: tuple[Node, ...]) -> tuple[Node, Node]:
    """The integrals of a density up to `TIME` and from it. A finite support is first stretched to infinity."""
    low, inverse = (support[0], 1 / (support[1] - support[0])) if support else (0.0, 0.0)
    log = at(log_density, TIME, low + AGE)
    if isinstance(inverse, Node) and inverse.number != 0:
        log = at(log_density, TIME, low + AGE / (1 + AGE * inverse)) - 2 * ops.log1p(AGE * inverse)
        last = ops.where(AGE * inverse * _NEAREST > 1, 1 / (inverse * _NEAREST), AGE)
        log = at(log, AGE, last) + at(slope(log, AGE, AGE), AGE, last) * ops.log(AGE / last)

    def age(t: Node) -> Node:
        return (t - low) / (1 - (t - low) * inverse) if support else t

    def integrand(log: Node) -> Node:
        # A formula is NaN outside its support, and where its parts overflow. If it is not 0 there, its total is not 1.
        return ops.where(~(log > -VANISHING), 0.0, ops.exp(log))

    ages = [age(t) for t in (TIME, *kinks)]
    mirrored = at(log, AGE, 1 / AGE) - 2 * ops.log(AGE)
    return (
        apply("integral", ages[0], integrand(log), *ages[1:], detail=LOWER),
        apply("integral", 1 / ages[0], integrand(mirrored), *(1 / each for each in ages[1:]), detail=UPPER),
    )


def log_integrand(node: Node) -> Node:
    """The log of a tail's integrand, also where that has underflowed."""
    if node.op == "div":
        return log_integrand(node.args[0]) - ops.log(node.args[1])
    return log_of(node.args[2] if node.op == "where" else node)


def from_density(log_density: Node, kinks: tuple[Node, ...], support: tuple[Node, ...]) -> Curves:
    """The curves of a density."""
    failed, upper = tails_of(log_density, kinks, support)
    late, by_log_time = failed > 1 - FEW_SURVIVORS, log_density + ops.log(TIME)
    deep = late & ~(by_log_time > -DEEPEST) & ~(upper > math.exp(40 - DEEPEST))
    fall = ops.where(deep, ops.stop_gradient(-slope(by_log_time, TIME, TIME)), 1.0)
    nodes, weights = np.polynomial.laguerre.laggauss(4)
    further = at(by_log_time, TIME, TIME * ops.exp(nodes / fall))
    # Past 1e7 the differences of log f are rounding, and its slope alone is right to a part in 1e7.
    spread = ops.total(weights * ops.exp(nodes + ops.where(deep, further - by_log_time, 0.0)))
    log_pace = ops.log(fall) - ops.log(ops.where(by_log_time > -1e7, spread, 1.0))
    # A rule that does not reach far enough must not pass for a heavy tail.
    surviving = ops.where(late & ~deep, ops.minimum(upper, 1.01 * FEW_SURVIVORS), 1.0)
    cumulative = ops.where(late, -ops.log(surviving), -ops.log1p(-ops.where(late, 0.0, failed)))
    cumulative = ops.where(deep, ops.where(by_log_time > -math.inf, log_pace - by_log_time, math.inf), cumulative)
    log_hazard = ops.where(cumulative == math.inf, math.inf, log_pace - ops.log(TIME))
    log_hazard = ops.where(deep, log_hazard, log_density + cumulative)
    return Curves(ops.exp(log_hazard), log_hazard, cumulative, log_integral(cumulative, log_density, support))
