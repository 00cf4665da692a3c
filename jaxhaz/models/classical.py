"""The textbook families."""

from __future__ import annotations

import jax.numpy as jnp
from jax.scipy.special import betainc, gammainc

from jaxhaz._compiler.special import log_gamma_tail, log_normal_cumulative, normal_tail
from jaxhaz._numerics.arrays import Scalar
from jaxhaz.domains import nonnegative, positive, real
from jaxhaz.models.model import cumulative_hazard, hazard, log_hazard


@cumulative_hazard(rate=positive, quantile=lambda p, rate: -jnp.log(1 - p) / rate)
def exponential(t: Scalar, rate: Scalar) -> Scalar:
    """h = rate"""
    return rate * t


@cumulative_hazard(
    shape=positive,
    scale=positive,
    hazard=lambda t, shape, scale: shape / scale * (t / scale) ** (shape - 1),
    quantile=lambda p, shape, scale: scale * (-jnp.log(1 - p)) ** (1 / shape),
)
def weibull(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """H = (t / scale)^shape"""
    return (t / scale) ** shape


@cumulative_hazard(
    shape=positive,
    scale=positive,
    hazard=lambda t, shape, scale: shape / scale * (t / scale) ** (shape - 1) / (1 + (t / scale) ** shape),
    quantile=lambda p, shape, scale: scale * (p / (1 - p)) ** (1 / shape),
)
def loglogistic(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """S = 1 / (1 + (t / scale)^shape)"""
    return jnp.log(1 + (t / scale) ** shape)


@log_hazard(
    mu=real,
    sigma=positive,
    cumulative_hazard=lambda t, mu, sigma: normal_tail((jnp.log(t) - mu) / sigma)[1],
    log_cumulative_hazard=lambda t, mu, sigma: log_normal_cumulative((jnp.log(t) - mu) / sigma),
)
def lognormal(t: Scalar, mu: Scalar, sigma: Scalar) -> Scalar:
    """log T is normal with mean mu and standard deviation sigma"""
    # At t = 0 the first term is -inf, and must not meet another infinity.
    return normal_tail((jnp.log(t) - mu) / sigma)[0] - jnp.log(sigma) - jnp.where(t == 0, 0.0, jnp.log(t))


@cumulative_hazard(shape=positive, scale=positive)
def gamma(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """f = t^(shape - 1) exp(-t / scale) / (Gamma(shape) scale^shape)"""
    return -jnp.log(1 - gammainc(shape, t / scale))


@log_hazard(
    mu=real,
    sigma=positive,
    q=real,
    cumulative_hazard=lambda t, mu, sigma, q: log_gamma_tail((jnp.log(t) - mu) / sigma, q)[1],
    log_cumulative_hazard=lambda t, mu, sigma, q: log_gamma_tail((jnp.log(t) - mu) / sigma, q)[2],
)
def generalized_gamma(t: Scalar, mu: Scalar, sigma: Scalar, q: Scalar) -> Scalar:
    """log T = mu + sigma log(q^2 G) / q, with G gamma of shape 1 / q^2

    Prentice's form: lognormal at q = 0, Weibull at q = 1, gamma at q = sigma.
    """
    return log_gamma_tail((jnp.log(t) - mu) / sigma, q)[0] - jnp.log(sigma) - jnp.log(t)


@cumulative_hazard(mu=real, sigma=positive, q=real, p=positive)
def generalized_f(t: Scalar, mu: Scalar, sigma: Scalar, q: Scalar, p: Scalar) -> Scalar:
    """log T = mu + sigma log(F) / d, with d^2 = q^2 + 2 p and F on 4 / (d (d + q)) and 4 / (d (d - q)) degrees of freedom

    Prentice's form: log-logistic at q = 0 and p = 1, and the generalized gamma in the limit p = 0.
    """
    d = jnp.sqrt(q**2 + 2 * p)
    plus = jnp.where(q > 0, d + q, 2 * p / (d - jnp.where(q > 0, 0.0, q)))  # d + q, which may cancel.
    first, second = 2 / (d * plus), plus / (d * p)
    odds = jnp.exp((jnp.log(t) - mu) * d / sigma + jnp.log(first / second))
    return -jnp.log(betainc(second, first, 1 / (1 + odds)))


@hazard(rate=positive, growth=real, cumulative_hazard=lambda t, rate, growth: rate / growth * (jnp.exp(growth * t) - 1))
def gompertz(t: Scalar, rate: Scalar, growth: Scalar) -> Scalar:
    """h = rate exp(growth t)

    With growth below 0 a share exp(rate / growth) never fails.
    """
    return rate * jnp.exp(growth * t)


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
    return background * t + rate / growth * (jnp.exp(growth * t) - 1)
