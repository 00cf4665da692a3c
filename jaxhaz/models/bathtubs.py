"""Families whose hazard can fall and then rise."""

from __future__ import annotations

import jax.numpy as jnp

from jaxhaz._numerics.arrays import Scalar
from jaxhaz.domains import nonnegative, positive, real, unit
from jaxhaz.models.model import cumulative_hazard, hazard, log_hazard


@cumulative_hazard(
    shape=positive,
    scale=positive,
    hazard=lambda t, shape, scale: shape / scale * (t / scale) ** (shape - 1) * jnp.exp((t / scale) ** shape),
)
def smith_bain(t: Scalar, shape: Scalar, scale: Scalar) -> Scalar:
    """H = exp((t / scale)^shape) - 1

    Kosznik-Biernacka's "modified Makeham" and no. 2 of Guo et al. A bathtub for shape < 1.
    """
    return jnp.exp((t / scale) ** shape) - 1


def _makeham_hazard(t: Scalar, a: Scalar, b0: Scalar, b1: Scalar) -> Scalar:
    power = (t / a) ** (b0 + b1 * t)
    return power * jnp.exp(power) * (b0 + b1 * t * (1 + jnp.log(t / a))) / t


@cumulative_hazard(
    a=positive,
    b0=positive,
    b1=nonnegative,
    hazard=_makeham_hazard,
    valid=lambda a, b0, b1: 1 - b1 * a / b0 * jnp.exp(-2.0),
)
def generalized_makeham(t: Scalar, a: Scalar, b0: Scalar, b1: Scalar) -> Scalar:
    """H = exp((t / a)^(b0 + b1 t)) - 1

    Kosznik-Biernacka, "Makeham's generalised distribution". Valid only if b0 / (b1 a) >= exp(-2).
    """
    return jnp.exp((t / a) ** (b0 + b1 * t)) - 1


@cumulative_hazard(
    lam=positive, beta=positive, hazard=lambda t, lam, beta: lam * beta * t ** (beta - 1) * jnp.exp(t**beta)
)
def chen(t: Scalar, lam: Scalar, beta: Scalar) -> Scalar:
    """H = lam (exp(t^beta) - 1)

    Chaubey and Zhang, equation 1.2. A bathtub for beta < 1. It has no time scale: see jh.scaled.
    """
    return lam * (jnp.exp(t**beta) - 1)


@cumulative_hazard(
    lam=positive,
    beta=positive,
    sigma=positive,
    hazard=lambda t, lam, beta, sigma: lam * beta * (t / sigma) ** (beta - 1) * jnp.exp((t / sigma) ** beta),
)
def xie_tang_goh(t: Scalar, lam: Scalar, beta: Scalar, sigma: Scalar) -> Scalar:
    """H = lam sigma (exp((t / sigma)^beta) - 1)

    Chaubey and Zhang, equation 1.3. It tends to the Weibull as sigma grows.
    """
    return lam * sigma * (jnp.exp((t / sigma) ** beta) - 1)


@cumulative_hazard(
    gamma=nonnegative,
    alpha=positive,
    beta=positive,
    hazard=lambda t, gamma, alpha, beta: gamma * t + alpha / beta * (t / beta) ** (alpha - 1),
)
def gurvich(t: Scalar, gamma: Scalar, alpha: Scalar, beta: Scalar) -> Scalar:
    """H = gamma t^2 / 2 + (t / beta)^alpha

    Knopik, "Mixture of distributions as a lifetime distribution of a bus engine".
    """
    return gamma * t**2 / 2 + (t / beta) ** alpha


@cumulative_hazard(
    beta=nonnegative,
    gamma=positive,
    delta=nonnegative,
    hazard=lambda t, beta, gamma, delta: beta / (t + gamma) + delta * t,
)
def hjorth(t: Scalar, beta: Scalar, gamma: Scalar, delta: Scalar) -> Scalar:
    """h = beta / (t + gamma) + delta t

    No. 1 of Guo et al.
    """
    return beta * jnp.log(1 + t / gamma) + delta * t**2 / 2


def _quadratic_margin(alpha: Scalar, beta: Scalar, gamma: Scalar) -> Scalar:
    dips = beta < 0
    return 1 - jnp.where(dips, beta / jnp.where(dips, 2 * alpha, 1.0) * (beta / jnp.where(dips, 2 * gamma, 1.0)), 0.0)


@cumulative_hazard(
    alpha=nonnegative,
    beta=real,
    gamma=nonnegative,
    hazard=lambda t, alpha, beta, gamma: alpha + t * (beta + t * gamma),
    valid=_quadratic_margin,
)
def quadratic(t: Scalar, alpha: Scalar, beta: Scalar, gamma: Scalar) -> Scalar:
    """h = alpha + beta t + gamma t^2

    No. 3 of Guo et al. Valid only if beta >= -2 sqrt(alpha gamma).
    """
    return t * (alpha + t * (beta / 2 + t * gamma / 3))


@log_hazard(alpha=real, beta=real, gamma=real)
def log_quadratic(t: Scalar, alpha: Scalar, beta: Scalar, gamma: Scalar) -> Scalar:
    """h = exp(alpha + beta t + gamma t^2)

    No. 4 of Guo et al. With gamma below 0 some units never fail.
    """
    return alpha + t * (beta + t * gamma)


@cumulative_hazard(
    beta=nonnegative,
    gamma=positive,
    theta=positive,
    hazard=lambda t, beta, gamma, theta: beta / (t + gamma) + theta * t ** (theta - 1),
)
def lomax_weibull(t: Scalar, beta: Scalar, gamma: Scalar, theta: Scalar) -> Scalar:
    """h = beta / (t + gamma) + theta t^(theta - 1)

    No. 5 of Guo et al. It has no time scale: see jh.scaled.
    """
    return beta * jnp.log(1 + t / gamma) + t**theta


def power_hazard(t: Scalar, theta: Scalar) -> Scalar:
    """The hazard of `power_bathtub`."""
    return theta + (1 - theta) * (t + theta) ** (theta - 1) + theta * t**theta


def _power_cumulative(t: Scalar, theta: Scalar) -> Scalar:
    return theta * t * (1 + t**theta / (1 + theta)) + (1 - theta) / theta * theta**theta * (
        (1 + t / theta) ** theta - 1
    )


@hazard(theta=unit, cumulative_hazard=_power_cumulative)
def power_bathtub(t: Scalar, theta: Scalar) -> Scalar:
    """h = theta + (1 - theta) (t + theta)^(theta - 1) + theta t^theta

    No. 6 of Guo et al., for 0 < theta < 1. It has no time scale: see jh.scaled.
    """
    return power_hazard(t, theta)


@hazard(theta=unit, cumulative_hazard=lambda t, theta: _power_cumulative(jnp.pi * t, theta) / jnp.pi)
def power_bathtub_pi(t: Scalar, theta: Scalar) -> Scalar:
    """h = theta + (1 - theta) (pi t + theta)^(theta - 1) + theta (pi t)^theta

    No. 7 of Guo et al., for 0 < theta < 1. It has no time scale: see jh.scaled.
    """
    return power_hazard(jnp.pi * t, theta)
