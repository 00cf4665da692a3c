"""The incomplete gamma and beta functions and the exponential integral, in logs, with derivatives in every argument.

JAX's have none, or only one, in their shapes. In y = log x for the gamma, and y = log(x / (1 - x)) for the beta, the
density is log-concave. The tail away from its mode is the density times a `ratio`, which a short rule integrates.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from jaxhaz._compiler import ops, special
from jaxhaz._compiler.nodes import Node, constant
from jaxhaz._compiler.ops import stop_gradient
from jaxhaz._compiler.smooth import Smooth, softplus
from jaxhaz._compiler.special import LOG_ROOT_TWO_PI, crowded_rule, gamma_reach, stirling_error
from jaxhaz._numerics.arrays import LOG_HUGE


def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


_GAMMA_RULE = _unit_rule(48)
# Two panels of one vector, and which entries are the first's.
_BETA_RULE, _FIRST = np.tile(_unit_rule(32), 2), np.arange(64) < 32


def _sign(test: Node) -> Node:
    return ops.where(test, 1.0, -1.0)


def _side(a: Node, y: Node) -> Node:
    """1 past the mode, and -1 before it. An exponential integral's shape is 0 or less, and has no mode."""
    return _sign(~(y <= ops.log(a)))


def _gamma_ratio(a: Node, y: Node) -> Node:
    """log(tail / density) for y = log x, where x is gamma of shape a and the tail is the one away from the mode."""
    side, x = _side(a, y), ops.exp(ops.minimum(y, LOG_HUGE))
    reach = gamma_reach(stop_gradient(ops.abs(x - a)), stop_gradient(x), side)
    s, weights = crowded_rule(reach, ops.where(side < 0, 1.0, 0.0), *_GAMMA_RULE)
    return ops.log(ops.total(weights * ops.exp(a * (side * s) - x * ops.expm1(side * s))))


def _gamma_ratio_slope(a: Node, y: Node) -> Node:
    return ops.exp(ops.minimum(y, LOG_HUGE)) - a - _side(a, y) * ops.exp(-gamma_ratio(a, y))


gamma_ratio = Smooth("gamma_ratio", 2, _gamma_ratio, {1: _gamma_ratio_slope})
_stirling = Smooth("stirling_error", 1, lambda shape: stirling_error(1 / shape))
_excess = Smooth("excess", 1, lambda d: ops.where(ops.abs(d) < 0.1, d * d * special.exprel2(d), ops.expm1(d) - d))
_log1mexp = Smooth("log1mexp", 1, special.log1mexp)


def _both_tails(smaller: Node, is_upper: Node) -> tuple[Node, Node]:
    """The logs of the lower and upper tails, from the log of one of them and whether that is the upper."""
    other = _log1mexp(-smaller)
    return ops.where(is_upper, other, smaller), ops.where(is_upper, smaller, other)


def _log_gamma_tail(a: Node, y: Node) -> Node:
    return ops.log(a) / 2 - LOG_ROOT_TWO_PI - _stirling(a) - a * _excess(y - ops.log(a)) + gamma_ratio(a, y)


_gamma_tail = Smooth("gamma_tail", 2, _log_gamma_tail)


def log_gamma_tails(a: Node, y: Node) -> tuple[Node, Node]:
    """The logs of the regularised lower and upper incomplete gamma functions of shape a at x = exp(y)."""
    return _both_tails(_gamma_tail(a, y), y > ops.log(a))


def _log_exp1(y: Node) -> Node:
    near = y < 0
    x = ops.exp(ops.where(near, y, 0.0))
    series = x * special.horner([(-1) ** (n + 1) / (n * math.factorial(n)) for n in range(1, 19)], x)
    far = ops.where(near, 0.0, y)
    return ops.where(
        near, ops.log(series - np.euler_gamma - ops.where(near, y, 0.0)), gamma_ratio(0.0, far) - ops.exp(far)
    )


def _log_beta(a: Node, b: Node) -> Node:
    """log B(a, b), by Stirling's formula with its error.

    A difference of log gammas loses every digit as one shape grows.
    """
    powers = (a - 0.5) * ops.log1p(b / a) + (b - 0.5) * ops.log1p(a / b) + ops.log(a + b) / 2
    return LOG_ROOT_TWO_PI - powers + (_stirling(a) + _stirling(b) - _stirling(a + b))


log_exp1 = Smooth("log_exp1", 1, _log_exp1)
log_beta = Smooth("log_beta", 2, _log_beta)


def _logistic(y: Node) -> Node:
    return ops.exp(-softplus(-y))


def _beta_reach(a: Node, b: Node, y: Node) -> Node:
    """A distance below y, the log odds of a beta(a, b) variable, over which its density becomes negligible.

    At a distance s the log density's curvature grows about as exp(s) until s = y, and then falls as exp(-s).
    `gamma_reach` bounds each of those stretches.
    """
    slope, bend = ops.abs(a * _logistic(-y) - b * _logistic(y)), (a + b) * _logistic(y) * _logistic(-y)
    rising, falling = gamma_reach(slope, bend / 4, 1.0), gamma_reach(slope, bend, -1.0)
    past = y + gamma_reach(ops.abs(a - b) / 2, (a + b) / 4, -1.0)
    return ops.where(y > 0, ops.minimum(falling, ops.where(rising < y, rising, past)), falling)


def _beta_ratio(a: Node, b: Node, y: Node) -> Node:
    """log(tail / density) for y, the log odds of a beta(a, b) variable, where the tail is the one away from the mode.

    An upper tail is turned into a lower one by swapping a and b. The integral over the distance s below y has two
    panels, which meet near s = y, where the curvature peaks.
    """
    upper = y > ops.log(a / b)
    a, b, y = ops.where(upper, b, a), ops.where(upper, a, b), ops.where(upper, -y, y)
    # Of a huge b only b exp(y) matters, and exp(y) alone may underflow.
    shrunk = ops.minimum(b, 1e100 * (1 + a))
    b, y = shrunk, ops.maximum(y + ops.log(b / shrunk), -LOG_HUGE)
    reach, turn = stop_gradient(_beta_reach(a, b, y)), stop_gradient(y)
    middle = ops.where(turn > reach, 0.6 * reach, ops.maximum(turn, ops.minimum(reach / 3, 2.0)))
    later, spread = crowded_rule(reach - middle, 1.0, *_BETA_RULE)
    first = constant(_FIRST)
    s = ops.where(first, middle * _BETA_RULE[0], middle + later)
    weights = ops.where(first, middle * _BETA_RULE[1], spread)
    # How far log x falls, and log(1 - x) rises, over s. They add up to s, and the smaller is found first.
    side, capped = _sign(y > 0), ops.minimum(s, LOG_HUGE)
    smaller = ops.log1p(_logistic(-side * y) * ops.expm1(side * capped))
    fall = ops.where(y > 0, smaller + (s - capped), s + smaller)
    rise = ops.where(y > 0, capped - smaller, -smaller)
    return ops.log(ops.total(weights * ops.exp(b * rise - a * fall)))


def _beta_ratio_slope(a: Node, b: Node, y: Node) -> Node:
    return b * _logistic(y) - a * _logistic(-y) - _sign(y > ops.log(a / b)) * ops.exp(-beta_ratio(a, b, y))


beta_ratio = Smooth("beta_ratio", 3, _beta_ratio, {2: _beta_ratio_slope})
_beta_tail = Smooth(
    "beta_tail", 3, lambda a, b, y: beta_ratio(a, b, y) - a * softplus(-y) - b * softplus(y) - log_beta(a, b)
)


def log_beta_tails(a: Node, b: Node, y: Node) -> tuple[Node, Node]:
    """The logs of the regularised incomplete beta function and of 1 less it, where the log odds of x are y."""
    return _both_tails(_beta_tail(a, b, y), y > ops.log(a / b))
