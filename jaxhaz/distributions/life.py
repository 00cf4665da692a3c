"""What the functions of this package need to know about a distribution."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from jaxhaz._numerics.adaptive import Resolution
from jaxhaz._numerics.arrays import Array, Function, Namespace, Scalar, epsilon, frozen, log_range
from jaxhaz._numerics.roots import bracketed_newton, implicit


class Life(NamedTuple):
    """Functions of times t > 0 that can be trusted up to the time `last`, with the support and the kinks."""

    hazard: Function
    log_hazard: Function
    cumulative: Function
    log_cumulative: Function
    log_density: Function
    hazard_slope: Function  # Of log h in log t.
    density_slope: Function  # Of log f in log t.
    support: tuple[Array, Array]
    kinks: Array
    last: Scalar
    signed: bool
    resolution: Resolution

    @property
    def xp(self) -> Namespace:
        return self.resolution.xp

    def survival(self, t: Array) -> Array:
        return self.xp.exp(-self.cumulative(t))

    def spent(self, t: Array, enough: Scalar) -> Array:
        """H, which is taken as infinite where its formula fails after it has passed `enough`."""
        value = self.xp.where(t > self.last, np.nan, self.cumulative(t))
        if self.xp is np and (lost := np.isnan(value)).any():
            earlier = np.minimum(t[lost].min(), self.last) / np.exp(np.geomspace(1e-3, 1400, 200))
            value = np.where(lost & np.any(self.cumulative(earlier) >= enough), np.inf, value)
        return value

    def outlived(self, t: Array, enough: Scalar) -> Array:
        """H, which is infinite past the end of a rule that had reached `enough`."""
        xp, end = self.xp, self.xp.minimum(self.last, np.exp(log_range(self.xp)))
        return xp.where((t > self.last) & (self.cumulative(end) >= enough), np.inf, self.spent(t, enough))

    def log_failed(self, t: Array, enough: Scalar) -> Array:
        """log F, also where F underflows."""
        xp, spent = self.xp, self.outlived(t, enough)
        early, late = spent < 1e-17, spent > 1
        middle = xp.log(-xp.expm1(-xp.where(early, 1.0, spent)))
        return xp.where(
            early, self.log_cumulative(t), xp.where(late, xp.log1p(-xp.exp(-xp.where(late, spent, 1.0))), middle)
        )

    def age_at(self, level: Array) -> Array:
        """The first time at which log H reaches each level: infinite if it never does, NaN if the hazard breaks first."""
        xp = self.xp
        limit = log_range(xp)

        def probe(x: Array) -> tuple[Array, Array]:
            t = xp.exp(x)
            height, hazard = self.log_cumulative(t), self.hazard(t)
            past = (height >= level) | (xp.isnan(height) & (x > 0)) | (self.signed & (hazard < 0))
            step = (level - height) * xp.exp(height - x) / hazard
            # Where h has overflowed or is negative, or past the end of a rule, a short step is no sign of a root.
            sound = (hazard > 0) & (hazard < np.inf) & (xp.abs(height) < limit)
            near = (xp.abs(step) > np.sqrt(epsilon(xp))) | (xp.abs(level - height) < 1e-2)
            return past, xp.where(sound & near, step, np.nan)

        whole = xp.full(xp.shape(level), limit)
        x = bracketed_newton(probe, -whole, whole, 0.0, xp)
        never, at_once = x >= limit - 1e-3, x <= 1e-3 - limit
        # Where H is steep, the root is within rounding of x but H need not be within rounding of the level.
        after = xp.exp(x + 8 * epsilon(xp) * (1 + xp.abs(x)))
        arrived = self.log_cumulative(after) >= level - np.sqrt(epsilon(xp))
        arrived &= ~xp.isnan(self.log_cumulative(xp.exp(x - 1e-6))) | at_once
        found = arrived & ~at_once
        moving = implicit(
            lambda y: self.log_cumulative(xp.exp(y)) - xp.where(found, level, 0.0), xp.where(found, x, 0.0), xp
        )
        # A hazard that has underflowed to 0 never gets there, even if its formula overflows further out.
        never |= ~found & ~at_once & (self.hazard(xp.exp(x - 1)) == 0) & ~(self.hazard(xp.exp(x)) < 0)
        age = xp.where(found, xp.exp(moving), xp.where(never, np.inf, xp.where(arrived, 0.0, np.nan)))
        return xp.where(age > self.last, np.nan, age)

    def ages(self, low: Scalar, high: Scalar, count: int) -> Array:
        """An increasing grid of 3 * count times between the log H levels `low` and `high`, or as far as they exist.

        It is even in log H, in log t and, over the bulk of the distribution, in t, so that neither a steep nor a
        flat stretch of H goes unsampled.
        """
        xp = self.xp
        levels = low + (high - low) * xp.linspace(0, 1, count)
        ages = frozen(self.age_at(levels), xp)
        usable = (ages > 0) & (ages < np.inf)
        first, last = xp.where(usable, ages, np.inf).min(), xp.where(usable, ages, 0.0).max()
        bulk = xp.where(usable & (levels < 2.7), ages, first).max()
        steps = (xp.arange(count) + 0.5) / count
        even = [first * xp.exp(steps * (xp.log(last) - xp.log(first))), first + steps * (bulk - first)]
        return xp.sort(xp.concatenate([xp.where(usable, ages, xp.where(ages == 0, first, last)), *even]))


def slope_by_differences(log_curve: Function) -> Function:
    """Its slope in log t, for a life that has no graph."""
    return lambda t: (log_curve(t * np.exp(1e-5)) - log_curve(t / np.exp(1e-5))) / 2e-5


class LifeBuilder(Protocol):
    """Builds a `Life` that is accurate over a stated range. For a closed form the range makes no difference."""

    @property
    def xp(self) -> Namespace:
        """The arrays that it computes with."""

    def over(self, t: Array, enough: Scalar = ...) -> Life:
        """At the times t, or until H is `enough`."""

    def until(self, low: Scalar, high: Scalar, tilt: Scalar = ...) -> Life:
        """From log H = `low` until H = `high` + `tilt` * log(t / typical life)."""
