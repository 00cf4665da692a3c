"""The textbook families."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxhaz.core.domains import nonnegative, positive, real
from jaxhaz.core.model import cumulative_hazard, log_hazard
from jaxhaz.graphs.special import exprel, log_gamma_tail, normal_tail
from jaxhaz.numerics.arrays import Scalar


def log_power(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """log((t / scale)^shape). Taking the logs apart lets the compiler compute log t once per fit."""
    return shape * (jnp.log(t) - jnp.log(scale))


def log_power_slope(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """The log of the derivative of (t / scale)^shape."""
    return jnp.log(shape / scale) + log_power(t, shape - 1, scale)


@log_hazard(rate=positive, cumulative_hazard=lambda t, rate: rate * t, quantile=lambda p, rate: -jnp.log1p(-p) / rate)
def exponential(t: Scalar, rate: Scalar) -> Scalar:
    """h = rate"""
    return jnp.log(rate)


@log_hazard(
    shape=positive,
    scale=positive,
    log_cumulative_hazard=log_power,
    quantile=lambda p, shape, scale: scale * (-jnp.log1p(-p)) ** (1 / shape),
)
def weibull(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """H = (t / scale)^shape"""
    return log_power_slope(t, shape, scale)


@log_hazard(
    shape=positive,
    scale=positive,
    cumulative_hazard=lambda t, shape, scale: jax.nn.softplus(log_power(t, shape, scale)),
    quantile=lambda p, shape, scale: scale * (p / (1 - p)) ** (1 / shape),
)
def loglogistic(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """S = 1 / (1 + (t / scale)^shape)"""
    return log_power_slope(t, shape, scale) - jax.nn.softplus(log_power(t, shape, scale))


@log_hazard(mu=real, sigma=positive, cumulative_hazard=lambda t, mu, sigma: normal_tail((jnp.log(t) - mu) / sigma)[1])
def lognormal(t: Scalar, mu: Scalar, sigma: Scalar) -> Scalar:
    """log T is normal with mean mu and standard deviation sigma"""
    # At t = 0 the first term is -inf, and must not meet another infinity.
    return normal_tail((jnp.log(t) - mu) / sigma)[0] - jnp.log(sigma) - jnp.where(t == 0, 0.0, jnp.log(t))


def _gamma_tail(t: Scalar, shape: Scalar, scale: Scalar) -> tuple[Scalar, Scalar]:
    return log_gamma_tail(log_power(t, jnp.sqrt(shape), shape * scale), lax.rsqrt(shape))


@log_hazard(shape=positive, scale=positive, cumulative_hazard=lambda t, shape, scale: _gamma_tail(t, shape, scale)[1])
def gamma(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """f = t^(shape - 1) exp(-t / scale) / (Gamma(shape) scale^shape)"""
    return _gamma_tail(t, shape, scale)[0] + jnp.log(shape) / 2 - jnp.log(t)


@log_hazard(
    mu=real,
    sigma=positive,
    q=real,
    cumulative_hazard=lambda t, mu, sigma, q: log_gamma_tail((jnp.log(t) - mu) / sigma, q)[1],
)
def generalized_gamma(t: Scalar, mu: Scalar, sigma: Scalar, q: Scalar) -> Scalar:
    """log T = mu + sigma log(q^2 G) / q, with G gamma of shape 1 / q^2

    Prentice's form: lognormal at q = 0, Weibull at q = 1, gamma at q = sigma.
    """
    return log_gamma_tail((jnp.log(t) - mu) / sigma, q)[0] - jnp.log(sigma) - jnp.log(t)


@log_hazard(rate=positive, growth=real, cumulative_hazard=lambda t, rate, growth: rate * t * exprel(growth * t))
def gompertz(t: Scalar, rate: Scalar, growth: Scalar) -> Scalar:
    """h = rate exp(growth t)

    With growth below 0 a share exp(rate / growth) never fails.
    """
    return jnp.log(rate) + growth * t


@cumulative_hazard(
    background=nonnegative,
    rate=positive,
    growth=real,
    hazard=lambda t, background, rate, growth: background + rate * jnp.exp(growth * t),
)
def makeham(t: Scalar, background: Scalar, rate: Scalar, growth: Scalar) -> Scalar:
    """h = background + rate exp(growth t)

    Kosznik-Biernacka, "Makeham's generalised distribution", equation 2.
    """
    return t * (background + rate * exprel(growth * t))
