"""Parzen's tail exponents, and the gaps between the extremes of a sample."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics.adaptive import integral
from jaxhaz._numerics.arrays import Array, Scalar, for_each, frozen
from jaxhaz.distributions.life import LifeBuilder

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


def local_exponents(source: LifeBuilder) -> tuple[Array, Array, Array]:
    """The slope of log f(Q) ever deeper in the left and right tails, and of log h in log t; inf where out of reach."""
    xp = source.xp
    life = source.until(_LEFT_LEVELS[-1], np.exp(_RIGHT_LEVELS[-1]))
    level = xp.concatenate([_LEFT_LEVELS, _RIGHT_LEVELS])
    t = life.age_at(level)
    slope = life.hazard_slope(t)
    share = slope / xp.exp(life.log_hazard(t) + xp.log(t))
    exact = xp.abs(life.log_cumulative(t) - level) < 1e-7
    left, right, slope = (
        xp.where(exact & xp.isfinite(x), x, np.inf) for x in (xp.expm1(xp.exp(level)) * (share - 1), 1 - share, slope)
    )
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


def spacing_survival(source: LifeBuilder, gaps: Array, n: Scalar, right: Scalar) -> Array:
    """The chance that the two largest (or smallest) of n lifetimes lie more than each gap apart."""
    xp = source.xp
    early, late = -xp.log(n) - 20, xp.log(n) + 40
    life = source.until(early, late + 40)
    low, high = frozen(life.age_at(xp.stack([-xp.log(n), xp.log(late)])), xp)

    def one(gap: Array) -> Array:
        """The chance that the spacing exceeds one gap, as an integral over the earlier of its two order statistics."""

        def density(t: Array) -> Array:
            failed = -xp.expm1(-life.cumulative(t))
            below = xp.where(failed > 0, (n - 2) * xp.log(xp.where(failed > 0, failed, 1.0)), -np.inf)
            others = xp.where(
                right, xp.log(n - 1) + below - life.cumulative(t + gap), -(n - 1) * life.cumulative(t + gap)
            )
            return xp.where(others > -np.inf, n * xp.exp(life.log_density(t) + others), 0.0)

        breaks = xp.log(xp.concatenate([life.kinks, xp.maximum(life.kinks - gap, 0.0)]))
        return integral(
            density, low, high, life.resolution._replace(tolerance=100 * life.resolution.tolerance), breaks
        )(high)

    return for_each(one, gaps, xp)
