"""Logarithms inside a trace. XLA's older CPU compiler calls the C library for each number, which takes five times as long as this."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, sharable
from jaxhaz._numerics.kernels import has_scalar_logs

# 2 atanh(s) = 2 s + s^3 (2/3 + 2 s^2 / 5 + ...). For |s| under 0.172, the next term is a fifth of a rounding unit.
_SERIES = [2 / odd for odd in range(19, 1, -2)]


@jax.custom_jvp
def _log(x: Array) -> Array:
    """x = m 2^k with m within a factor of root 2 of 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, np.int64)
    k = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), np.float64)
    s = sharable((m - 1) / (m + 1))
    series: Array | float = _SERIES[0]
    for coefficient in _SERIES[1:]:
        series = series * (s * s) + coefficient
    y = k.astype(np.int32).astype(float) * math.log(2) + (2 * s + s * s * s * series)
    return jnp.where(x > 0, jnp.where(x < np.inf, y, x), jnp.where(x == 0, -np.inf, np.nan))


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    """The log of the rounded sum, and a first-order term for what the rounding took."""
    rounded = sharable(1 + x)
    return _log(rounded) + jnp.where(jnp.abs(x) < 1, sharable((x - (rounded - 1)) / rounded), 0.0)


_log.defjvps(lambda tangent, _, x: tangent / x)
_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))
_traced_log, _traced_log1p = jax.jit(_log), jax.jit(_log1p)


def _repays(x: Array) -> bool:
    """Whether to use the series for x. A value that is the same for all of a lane's rows is not worth the longer code."""
    return has_scalar_logs() and np.ndim(x) > 0 and x.shape[-1] > 1 and x.dtype == np.float64


def log(x: Array) -> Array:
    """log x, by a series that vectorises where that is faster. It is within two units in the last place of `lax.log`."""
    return _traced_log(x) if _repays(x) else lax.log(x)


def log1p(x: Array) -> Array:
    """log(1 + x), by a series that vectorises where that is faster.

    It is within two units in the last place of `lax.log1p`.
    """
    return _traced_log1p(x) if _repays(x) else lax.log1p(x)
