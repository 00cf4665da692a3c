"""Special functions that stay accurate, and twice differentiable, far into their tails.

Each `where` is fed safe arguments on both sides, so that reverse mode finds no NaN in the branch not taken. The
functions take nodes or JAX values alike.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import legendre

from jaxhaz._compiler import ops
from jaxhaz._compiler.ops import Value
from jaxhaz._numerics.arrays import fresh, log_range

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Past this, 1 + exp(-x) is 1 in float64.
NEGLIGIBLE = 37.0
# Past this, exp(-x) is 0, and x may have overflowed along with its derivatives.
VANISHING = 746.0


def horner(coefficients: list[float], x: Value) -> Value:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def safe_log(x: Value) -> Value:
    """log x, with a derivative of 0 instead of NaN where x is 0."""
    return ops.where(x == 0, -math.inf, ops.log(ops.where(x == 0, 1.0, x)))


def _rounded_away(x: Value) -> Value:
    """What log(-expm1(-x)) loses as its argument nears 1. Its derivatives lose nothing."""
    return ops.stop_gradient((1 + ops.expm1(-x)) - ops.exp(-x))


def log1mexp(x: Value) -> Value:
    """log(1 - exp(-x)) for x >= 0."""
    return safe_log(-ops.expm1(-x)) + _rounded_away(x)


def log1mexp_exp(z: Value) -> Value:
    """log(1 - exp(-exp(z)))."""
    low, high = z < -NEGLIGIBLE, z > 7.0
    return ops.where(low, z, ops.where(high, 0.0, _log1mexp_exp(ops.where(low | high, 0.0, z))))


def _log1mexp_exp(z: Value) -> Value:
    return ops.log(-ops.expm1(-ops.exp(z))) + _rounded_away(ops.exp(z))


def complement(z: Value) -> Value:
    """Take log(-log P) to log(-log(1 - P)). It is its own inverse."""
    low, high = z < -NEGLIGIBLE, z > math.log(NEGLIGIBLE)
    return ops.where(high, -ops.exp(z), ops.log(-ops.where(low, z, _log1mexp_exp(ops.where(low | high, 0.0, z)))))


def log_add_exp(x: Value, y: Value) -> Value:
    """log(exp(x) + exp(y))."""
    high, low = ops.where(x < y, y, x), ops.where(x < y, x, y)
    apart = (high == math.inf) | (low == -math.inf)
    return high + ops.where(apart, 0.0, ops.log1p(ops.exp(ops.where(apart, 0.0, low - high))))


def sinc(x: Value) -> Value:
    """sin(x) / x, smooth through 0."""
    small = ops.abs(x) < 1e-3
    return ops.where(small, 1 - x * x / 6 * (1 - x * x / 20), ops.sin(x) / ops.where(small, 1.0, x))


def exprel(x: Value) -> Value:
    """(exp(x) - 1) / x, smooth through 0."""
    near = ops.abs(x) < 0.1
    far = ops.where(near, 1.0, x)
    series = horner([1 / math.factorial(n) for n in range(1, 12)], ops.where(near, x, 0.0))
    return ops.where(near, series, ops.expm1(far) / far)


def exprel2(x: Value) -> Value:
    """(exp(x) - 1 - x) / x^2, smooth through 0."""
    near = ops.abs(x) < 0.2
    far = ops.where(near, 1.0, x)
    series = horner([1 / math.factorial(n) for n in range(2, 13)], ops.where(near, x, 0.0))
    return ops.where(near, series, (ops.exp(far) - 1 - far) / (far * far))


def log_normal_cumulative(z: Value) -> Value:
    """The log of the standard normal's cumulative hazard, also where that underflows."""
    far = z < -25
    large = ops.where(far, -z, 25.0)
    log_failed = -z * z / 2 - LOG_ROOT_TWO_PI - _log_far_hazard(large)
    return ops.where(far, log_failed, ops.log(ops.where(far, 1.0, normal_tail(z)[1])))


def _log_far_hazard(z: Value) -> Value:
    """The log of the standard normal's hazard, by the series of Mills' ratio, which is good to rounding from z = 25."""
    return ops.log(z / horner([1, -1, 3, -15, 105, -945, 10395, -135135], 1 / z**2))


def normal_tail(z: Value) -> tuple[Value, Value]:
    """For the standard normal, log(density / upper tail) and -log(upper tail)."""
    far = z > 25
    near, large = ops.where(far, 0.0, z), ops.where(far, z, 25.0)
    smaller = ops.erfc(ops.where(near < 0, -near, near) / math.sqrt(2)) / 2
    cumulative = ops.where(near < 0, -ops.log1p(-smaller), -ops.log(ops.where(near < 0, 1.0, smaller)))
    asymptote = _log_far_hazard(large)
    log_density = -z * z / 2 - LOG_ROOT_TWO_PI
    return ops.where(far, asymptote, log_density + cumulative), ops.where(far, asymptote - log_density, cumulative)


_GAMMA_NODES, _GAMMA_WEIGHTS = (part / 2 for part in legendre.leggauss(40))
_GAMMA_NODES = _GAMMA_NODES + 0.5


def log_gamma_tail(w: Value, q: Value) -> tuple[Value, Value, Value]:
    """The log hazard, the cumulative hazard H and log H of W = log(q^2 G) / q at w, where G is gamma of shape 1/q^2.

    At q = 0, W is standard normal. log H stays accurate where H underflows.

    JAX's incomplete gamma function has no second derivative in the shape, so the smaller tail is integrated. The
    density is exp(-phi), phi = w^2 exprel2(q w), and moving s away from the mode raises phi by a s + b s^2 exprel2(r
    s).
    """
    side = ops.where(w < 0, -1.0, 1.0)
    # Where exp(q w) overflows, the lower tail is empty, and in the upper one the hazard is exp(q w) / q.
    beyond = q * w > log_range()
    late = beyond & (w > 0)
    far_log_hazard = ops.where(late, q * ops.where(late, w, 0.0) - ops.log(ops.where(late, q, 1.0)), -math.inf)
    far_cumulative = ops.where(late, math.inf, 0.0)
    w = ops.where(beyond, side, w)
    a, b, r = side * w * exprel(q * w), ops.exp(q * w), side * q

    def rise(s: Value) -> Value:
        return s * (a + b * s * exprel2(r * s))

    reach = gamma_reach(*map(ops.stop_gradient, (a, b, r)))
    s, weights = crowded_rule(reach, ops.maximum(-ops.stop_gradient(r), 0.0), _GAMMA_NODES, _GAMMA_WEIGHTS)
    log_ratio = ops.log(ops.total(weights * ops.exp(-rise(s))))
    log_density = -w * w * exprel2(q * w) - LOG_ROOT_TWO_PI - stirling_error(q * q)
    cumulative = ops.where(w < 0, -log1mexp(-log_density - log_ratio), -log_density - log_ratio)
    log_hazard = ops.where(w < 0, log_density + cumulative, -log_ratio)
    cumulative, early = ops.where(beyond, far_cumulative, cumulative), (w < 0) & (log_density + log_ratio < -NEGLIGIBLE)
    log_cumulative = ops.where(
        early & ~beyond, log_density + log_ratio, safe_log(ops.where(early & ~beyond, 1.0, cumulative))
    )
    return ops.where(beyond, far_log_hazard, log_hazard), cumulative, log_cumulative


def crowded_rule(reach: Value, rate: Value, nodes: np.ndarray, weights: np.ndarray) -> tuple[Value, Value]:
    """A rule on (0, 1) moved to (0, reach), for an integrand that bends within 1 / rate of 0 but decays slowly."""
    crowding = ops.log1p(0.5 + rate * reach / 4)
    unit, growth = reach / ops.expm1(crowding), ops.exp(crowding * fresh(nodes))
    return unit * (growth - 1), unit * crowding * fresh(weights) * growth


def gamma_reach(a: Value, b: Value, r: Value) -> Value:
    """A distance s at which a s + b s^2 exprel2(r s) is at least NEGLIGIBLE, and not much more.

    That expression is the fall in a log-gamma variable's log density, so a tail's integral can stop at s.
    """
    size = ops.maximum(ops.abs(r), 1e-30)
    normal = ops.sqrt(2 * NEGLIGIBLE / b)
    linear = NEGLIGIBLE * size / b
    rising = ops.minimum(normal, ops.log1p(size * (normal + linear)) / size)
    falling = ops.minimum(normal + linear, (NEGLIGIBLE + b / size**2) / (a + b / size))
    return ops.minimum(NEGLIGIBLE / a, ops.where(r > 0, rising, falling))


def stirling_error(x: Value) -> Value:
    """log Gamma(1/x) less Stirling's approximation to it."""
    small = x < 0.05
    shape = 1 / ops.where(small, 1.0, x)
    direct = ops.lgamma(shape) - (shape - 0.5) * ops.log(shape) + shape - LOG_ROOT_TWO_PI
    return ops.where(small, x * horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], x * x), direct)


_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(16)


def sine_integral(x: Value) -> Value:
    """Si(x) for x >= 0."""
    from jax.scipy.special import sici

    small = x < 1e-3  # The second derivative of sin(x)/x cancels here.
    return ops.where(small, x * (1 - x * x / 18 * (1 - 0.03 * x * x)), sici(ops.where(small, 1.0, x))[0])


def sine_tail(x: Value) -> Value:
    """The integral of sin(y)/y from x to infinity, for x >= 0."""
    far = x > 40
    # pi/2 - Si(x) loses relative accuracy as x grows. The auxiliary functions f and g of Si do not.
    large = ops.where(far, x, 40.0)
    kernel = fresh(_LAGUERRE_WEIGHTS) / (1 + (fresh(_LAGUERRE_NODES) / large) ** 2)
    asymptote = (
        ops.total(kernel) * ops.cos(large) + ops.total(kernel * fresh(_LAGUERRE_NODES)) * ops.sin(large) / large
    ) / large
    return ops.where(far, asymptote, math.pi / 2 - sine_integral(ops.where(far, 1.0, x)))
