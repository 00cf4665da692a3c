"""The four hazards of Guo, Thiart, Cui and Guo, "Lifetime distributions with wave-like bathtub hazard"."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.special import sinc, sine_integral, sine_tail
from jaxhaz._numerics.arrays import Scalar
from jaxhaz._numerics.roots import vertex
from jaxhaz.domains import nonnegative, positive, unit
from jaxhaz.models.bathtubs import power_hazard
from jaxhaz.models.model import hazard

# The first root of Si(x) = pi/2.
POLE = 1.92644766031737


def _minus_log_tail(head: Scalar, tail: Scalar) -> Scalar:
    """-log(tail / (pi/2)), where head + tail = pi/2, from whichever is the smaller."""
    early = head < tail
    return -jnp.where(early, jnp.log1p(-jnp.where(early, head, 0.0) / (math.pi / 2)), jnp.log(tail / (math.pi / 2)))


def _squared_tail(x: Scalar) -> Scalar:
    """The integral of (sin y / y)^2 from x to infinity, by parts."""
    return jnp.sin(x) * sinc(x) + sine_tail(2 * x)


def _wave1_cumulative(t: Scalar, alpha: Scalar, gamma: Scalar) -> Scalar:
    x = alpha * t
    return gamma * t + _minus_log_tail(sine_integral(2 * x) - x * sinc(x) ** 2, _squared_tail(x))


@hazard(alpha=positive, gamma=nonnegative, cumulative_hazard=_wave1_cumulative)
def wave1(t: Scalar, alpha: Scalar, gamma: Scalar) -> Scalar:
    """h = gamma + sin^2(alpha t) / (t^2 integral from t to infinity of sin^2(alpha y) / y^2)

    Type I of Guo et al.
    """
    return gamma + alpha * sinc(alpha * t) ** 2 / _squared_tail(alpha * t)


@hazard(
    alpha=positive,
    gamma=nonnegative,
    cumulative_hazard=lambda t, alpha, gamma: (
        gamma * t + _minus_log_tail(sine_integral(alpha * t), sine_tail(alpha * t))
    ),
    support=lambda alpha: (0.0, POLE / alpha),
    start=lambda time, event: [{"alpha": share * POLE / np.max(time)} for share in (0.5, 0.99)],
)
def wave2(t: Scalar, alpha: Scalar, gamma: Scalar) -> Scalar:
    """h = gamma + sin(alpha t) / (t integral from t to infinity of sin(alpha y) / y)

    Type II of Guo et al. The support ends at a pole, alpha t = 1.926448.
    """
    return gamma + alpha * sinc(alpha * t) / sine_tail(alpha * t)


def _ripple(t: Scalar, alpha: Scalar) -> Scalar:
    return jnp.cos(alpha * t) / (math.sqrt(2) * (1 + t * t))


def _wave3_margin(alpha: Scalar, beta: Scalar, gamma: Scalar) -> Scalar:
    """The least of h / (beta t^gamma). The ripple fades while the power grows, so it lies in the first trough."""

    # At the bottom, with phase x = alpha t: tan x = -(gamma / x + 2 x / (alpha^2 + x^2)), solved by Newton.
    phase: Scalar = 2.5
    for _ in range(4):
        pull = gamma / phase + 2 * phase / (alpha**2 + phase**2)
        fall = gamma / phase**2 + 2 * (phase**2 - alpha**2) / (alpha**2 + phase**2) ** 2
        phase -= (phase - math.pi + jnp.arctan(pull)) / (1 - fall / (1 + pull**2))
    t = jax.lax.stop_gradient(phase) / alpha
    sides = (_ripple(t * step, alpha) / (t * step) ** gamma for step in (1 - 1e-3, 1.0, 1 + 1e-3))
    return 1 + (1 - beta) / beta * vertex(sides, jnp)


@hazard(alpha=positive, beta=unit, gamma=nonnegative, valid=_wave3_margin)
def wave3(t: Scalar, alpha: Scalar, beta: Scalar, gamma: Scalar) -> Scalar:
    """h = beta t^gamma + (1 - beta) cos(alpha t) / (sqrt(2) (1 + t^2))

    Type III of Guo et al. Valid only while the first trough of h stays at or above 0.
    """
    return beta * t**gamma + (1 - beta) * _ripple(t, alpha)


@hazard(alpha=positive, gamma=unit)
def wave4(t: Scalar, alpha: Scalar, gamma: Scalar) -> Scalar:
    """h = gamma (1 + t^gamma) + (1 - gamma) (cos(alpha t) / (sqrt(2) (1 + t^2)) + (t + gamma)^(gamma - 1))

    Type IV of Guo et al., for any alpha > 0 and 0 < gamma < 1.
    """
    return power_hazard(t, gamma) + (1 - gamma) * _ripple(t, alpha)
