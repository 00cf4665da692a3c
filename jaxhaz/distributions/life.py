"""`Life`: one distribution's curves as plain functions of time, from which its quantiles, moments and shapes are computed.

A `Distribution` is what users hold. It asks a `LifeBuilder` for a `Life` that is accurate over the range in question, since
a hazard with no closed integral has H only as far as its quadrature panels reach. Everything here runs in NumPy or under `jit`.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from jaxhaz._numerics.adaptive import Resolution
from jaxhaz._numerics.arrays import Array, Function, Namespace, Scalar, epsilon, frozen, log_range
from jaxhaz._numerics.roots import bracketed_newton, implicit

# Below this H, F and H are the same float.
_F_IS_H = 1e-17
# The log H at which survival is 3e-7. A grid that is even in t is of use only up to there.
_END_OF_BULK = 2.7
# The step of a central difference in log t, which leaves an error near 1e-10.
_STEP = 1e-5


class Life(NamedTuple):
    """The curves of one distribution. Each takes an array of times t > 0.

    Attributes
    ----------
    hazard, log_hazard, cumulative, log_cumulative, log_density
        h, log h, H, log H and log f.
    hazard_slope, density_slope
        The derivatives of log h and of log f in log t.
    support : (low, high)
        The times between which a unit can fail.
    kinks : array
        The times at which h jumps or has a corner.
    valid_until : float
        The end of the last quadrature panel, past which H is unknown. It is infinite for a closed form.
    may_be_negative : bool
        Whether the formula for h can go below 0, where it stops being a distribution.
    resolution : Resolution
        The accuracy and the array namespace of any further quadrature.
    """

    hazard: Function
    log_hazard: Function
    cumulative: Function
    log_cumulative: Function
    log_density: Function
    hazard_slope: Function
    density_slope: Function
    support: tuple[Array, Array]
    kinks: Array
    valid_until: Scalar
    may_be_negative: bool
    resolution: Resolution

    @property
    def xp(self) -> Namespace:
        return self.resolution.xp

    def survival(self, t: Array) -> Array:
        return self.xp.exp(-self.cumulative(t))

    def cumulative_past_overflow(self, t: Array, certain_failure: Scalar) -> Array:
        """H(t), or NaN where it is unknown.

        A formula may overflow long after every unit has failed. In NumPy, such a NaN becomes infinity if H had reached
        `certain_failure` at some earlier time.
        """
        value = self.xp.where(t > self.valid_until, np.nan, self.cumulative(t))
        if self.xp is np and (unknown := np.isnan(value)).any():
            earlier = np.minimum(t[unknown].min(), self.valid_until) / np.exp(np.geomspace(1e-3, 1400, 200))
            value = np.where(unknown & np.any(self.cumulative(earlier) >= certain_failure), np.inf, value)
        return value

    def cumulative_past_panels(self, t: Array, certain_failure: Scalar) -> Array:
        """H(t), taken as infinite past the last quadrature panel if it has reached `certain_failure` by then.

        Survival is negligible there, so callers get S = 0 in place of an extrapolation, under `jit` too.
        """
        xp = self.xp
        all_have_failed = self.cumulative(xp.minimum(self.valid_until, np.exp(log_range(xp)))) >= certain_failure
        within = self.cumulative_past_overflow(t, certain_failure)
        return xp.where((t > self.valid_until) & all_have_failed, np.inf, within)

    def log_cdf(self, t: Array, certain_failure: Scalar) -> Array:
        """log F(t) = log(1 - exp(-H)), with its digits both where F underflows and where it is nearly 1."""
        xp, cumulative = self.xp, self.cumulative_past_panels(t, certain_failure)
        is_early, is_late = cumulative < _F_IS_H, cumulative > 1
        # Each branch gets a harmless 1 where it is not used, so that its derivative is not NaN there.
        middle = xp.log(-xp.expm1(-xp.where(is_early, 1.0, cumulative)))
        late = xp.log1p(-xp.exp(-xp.where(is_late, cumulative, 1.0)))
        return xp.where(is_early, self.log_cumulative(t), xp.where(is_late, late, middle))

    def _log_age_at(self, level: Array) -> Array:
        """The first log t at which log H reaches each level or the formula breaks down, sought over the whole range of floats."""
        xp, limit = self.xp, log_range(self.xp)

        def probe(log_t: Array) -> tuple[Array, Array]:
            t = xp.exp(log_t)
            log_cumulative, hazard = self.log_cumulative(t), self.hazard(t)
            has_broken = (xp.isnan(log_cumulative) & (log_t > 0)) | (self.may_be_negative & (hazard < 0))
            # Newton's step, where the slope of log H in log t is t h / H.
            step = (level - log_cumulative) * xp.exp(log_cumulative - log_t) / hazard
            # Where h has overflowed or is negative, or past the last panel, a short step is no sign of a root.
            has_slope = (hazard > 0) & (hazard < np.inf) & (xp.abs(log_cumulative) < limit)
            is_credible = (xp.abs(step) > np.sqrt(epsilon(xp))) | (xp.abs(level - log_cumulative) < 1e-2)
            return (log_cumulative >= level) | has_broken, xp.where(has_slope & is_credible, step, np.nan)

        widest = xp.full(xp.shape(level), limit)
        return bracketed_newton(probe, -widest, widest, 0.0, xp)

    def age_at(self, level: Array) -> Array:
        """The first time at which log H reaches each level. The p-quantile has the level log(-log(1 - p)).

        It is 0 if a mass at 0 covers the level, infinite if H never gets there, as with a cured fraction, and NaN if the
        formula stops being a distribution first. Its derivatives are those of the implicit function theorem.
        """
        xp, limit = self.xp, log_range(self.xp)
        log_t = self._log_age_at(level)
        never, at_birth = log_t >= limit - 1e-3, log_t <= 1e-3 - limit

        # Where H is steep, the root is within rounding of log_t but H need not be within rounding of the level.
        just_after = xp.exp(log_t + 8 * epsilon(xp) * (1 + xp.abs(log_t)))
        is_reached = self.log_cumulative(just_after) >= level - np.sqrt(epsilon(xp))
        is_reached &= ~xp.isnan(self.log_cumulative(xp.exp(log_t - 1e-6))) | at_birth
        is_root = is_reached & ~at_birth
        # A hazard that has underflowed to 0 never gets there, even if its formula overflows further out.
        never |= ~is_root & ~at_birth & (self.hazard(xp.exp(log_t - 1)) == 0) & ~(self.hazard(xp.exp(log_t)) < 0)

        def residual(log_t: Array) -> Array:
            return self.log_cumulative(xp.exp(log_t)) - xp.where(is_root, level, 0.0)

        root = xp.exp(implicit(residual, xp.where(is_root, log_t, 0.0), xp))
        age = xp.where(is_root, root, xp.where(never, np.inf, xp.where(is_reached, 0.0, np.nan)))
        return xp.where(age > self.valid_until, np.nan, age)

    def time_grid(self, low: Scalar, high: Scalar, count: int) -> Array:
        """An increasing grid of 3 * count times between the log H levels `low` and `high`, or as far as they exist.

        A third is even in log H, a third in log t, and a third in t over the bulk of the distribution. So neither a steep
        nor a flat stretch of H goes unsampled.
        """
        xp = self.xp
        levels = low + (high - low) * xp.linspace(0, 1, count)
        ages = frozen(self.age_at(levels), xp)
        exists = (ages > 0) & (ages < np.inf)
        first, last = xp.where(exists, ages, np.inf).min(), xp.where(exists, ages, 0.0).max()
        end_of_bulk = xp.where(exists & (levels < _END_OF_BULK), ages, first).max()
        shares = (xp.arange(count) + 0.5) / count
        by_level = xp.where(exists, ages, xp.where(ages == 0, first, last))
        by_log_time = first * xp.exp(shares * (xp.log(last) - xp.log(first)))
        return xp.sort(xp.concatenate([by_level, by_log_time, first + shares * (end_of_bulk - first)]))


def slope_by_differences(log_curve: Function) -> Function:
    """The derivative of a curve in log t, for a mixture or a system, which has no graph to differentiate."""
    return lambda t: (log_curve(t * np.exp(_STEP)) - log_curve(t / np.exp(_STEP))) / (2 * _STEP)


class LifeBuilder(Protocol):
    """Builds a `Life` that is accurate over a stated range. For a closed form the range makes no difference."""

    @property
    def xp(self) -> Namespace:
        """The array namespace that it computes in."""

    def over(self, t: Array, enough: Scalar = ...) -> Life:
        """A life that is accurate at the times t, or at least until H has reached `enough`."""

    def until(self, low: Scalar, high: Scalar, tilt: Scalar = ...) -> Life:
        """A life that is accurate from log H = `low` until H = `high` + `tilt` * log(t / typical life).

        The k-th moment needs a `tilt` of k, since its integrand has the factor t^k.
        """
