"""Parzen's tail exponents, and the gaps between the extremes of a sample."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz.numerics.adaptive import integral
from jaxhaz.numerics.kernels import Array, Scalar
from jaxhaz.numerics.special import log1mexp_exp
from jaxhaz.reliability.life import Source

_LEFT_LEVELS = -np.array([2.0, 4, 8, 16, 32, 64, 128])
_RIGHT_LEVELS = np.log(3.0 * 2.0 ** np.arange(22))


@dataclass(frozen=True)
class Tails:
    """Parzen's exponents: f(Q(u)) behaves as u^left near 0 and as (1 - u)^right near 1.

    Attributes
    ----------
    left, right : float
    left_class, right_class : str
        "short", "medium" or "long" for an exponent below, at or above 1.
    spacing_class : str
        Schuster's class of the right tail: "short", "medium" or "long" as the gap between the two largest of n
        lifetimes shrinks, settles or grows with n.
    """

    left: float
    right: float
    left_class: str
    right_class: str
    spacing_class: str


def local_exponents(source: Source) -> tuple[Array, Array, Array]:
    """The slope of log f(Q) ever deeper in the left and right tails, and of log h in log t; inf where out of reach."""
    life = source.until(_LEFT_LEVELS[-1], np.exp(_RIGHT_LEVELS[-1]))

    def at(level: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        t = life.age_at(level)
        log_h, slope = jax.jvp(life.log_hazard, (t,), (t,))
        rate = jnp.exp(log_h + jnp.log(t))
        right = 1 - slope / rate
        left = jnp.expm1(jnp.exp(level)) * (slope / rate - 1)
        exact = jnp.abs(life.log_cumulative(t) - level) < 1e-7
        return jax.tree.map(lambda x: jnp.where(exact & jnp.isfinite(x), x, jnp.inf), (left, right, slope))

    left, right, slope = jax.vmap(at)(jnp.concatenate([_LEFT_LEVELS, _RIGHT_LEVELS]))
    count = len(_LEFT_LEVELS)
    return left[:count], right[count:], slope[count:]


def classify(left: np.ndarray, right: np.ndarray, slope: np.ndarray) -> Tails:
    """Take the limits of `local_exponents`."""

    def limit(values: np.ndarray, neutral: float) -> float:
        excess = values[np.isfinite(values)] - neutral
        if len(excess) < 2:
            return np.nan
        # In a medium tail the excess falls as 1/depth or faster; otherwise it settles.
        return neutral if abs(excess[-1]) < max(0.75 * abs(excess[-2]), 1e-7) else float(neutral + excess[-1])

    def name(exponent: float) -> str:
        return "undefined" if np.isnan(exponent) else "medium" if exponent == 1 else "short" if exponent < 1 else "long"

    low, high = limit(left, 1.0), limit(right, 1.0)
    return Tails(low, high, name(low), name(high), name(1 - limit(slope, 0.0)))


def spacing_survival(source: Source, gaps: Array, n: Scalar, right: Scalar) -> Array:
    """The chance that the two largest (or smallest) of n lifetimes lie more than each gap apart."""
    early, late = -jnp.log(n) - 20, jnp.log(n) + 40
    life = source.until(early, late + 40)
    low, high = lax.stop_gradient(jax.vmap(life.age_at)(jnp.stack([-jnp.log(n), jnp.log(late)])))

    def one(gap: Scalar) -> Scalar:
        def density(t: Scalar) -> Scalar:
            below = jnp.where(n > 2, (n - 2) * log1mexp_exp(life.log_cumulative(t)), 0.0)
            others = jnp.where(
                right, jnp.log(n - 1) + below - life.cumulative(t + gap), -(n - 1) * life.cumulative(t + gap)
            )
            return jnp.where(others > -jnp.inf, n * jnp.exp(life.log_density(t) + others), 0.0)

        breaks = jnp.log(jnp.concatenate([life.kinks, jnp.maximum(life.kinks - gap, 0.0)]))
        return integral(
            density, low, high, life.resolution._replace(tolerance=100 * life.resolution.tolerance), breaks
        )(high)

    return lax.map(one, gaps)
