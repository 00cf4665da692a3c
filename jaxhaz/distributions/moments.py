"""Moments, residual life and restricted means: integrals of the survival function."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics.adaptive import integral
from jaxhaz._numerics.arrays import Array, Scalar, for_each, frozen, log_range
from jaxhaz.distributions.life import Life, Source

# exp(-42) of an integrand's peak is beyond float64's reach.
_DEPTH = 42.0
_EARLY = -12.0


def _tail_index(life: Life, typical: Scalar) -> tuple[Scalar, Scalar]:
    """t h(t) far out, which tends to a where S falls as t^-a, and whether it is still growing there."""
    xp = life.xp
    t = typical * xp.exp(xp.linspace(25.0, 35.0, 64))
    index = t * life.hazard(t)
    near, far = xp.mean(
        xp.where(xp.isnan(index) | (life.cumulative(t) == np.inf), np.inf, index).reshape(2, -1), axis=1
    )
    return far, far > 1.001 * near


def _residual_moment(life: Life, age: Scalar, k: Scalar) -> Array:
    """E[(T - age)^k given T > age] = the integral of k a^(k - 1) S(age + a) / S(age)."""
    xp = life.xp
    spent = xp.where(age > 0, life.cumulative(xp.where(age > 0, age, 1.0)), 0.0)
    # Far from 0 the levels of H may be out of reach of a root search; 1/h is then the scale of what remains.
    begun = xp.maximum(spent, life.cumulative(xp.exp(-log_range(xp))))
    typical = frozen(life.age_at(xp.log(begun + 0.5)) - age, xp)
    never = typical == np.inf
    typical = xp.where(never, 1.0, typical)

    def log_integrand(a: Scalar) -> Scalar:
        return k * xp.log(a / typical) - (life.cumulative(age + a) - spent)

    reach = typical * xp.exp(xp.geomspace(1e-4, 0.4 * log_range(xp), 200) / xp.maximum(k / 2, 1.0))
    matters = frozen(log_integrand(reach), xp) > -_DEPTH - (begun - spent)
    end = reach[xp.minimum(xp.max(xp.where(matters, xp.arange(200), -1)) + 1, 199)]
    index, growing = frozen(_tail_index(life, age + typical), xp)
    infinite = never | ((index <= k * (1 + 1e-9)) & xp.logical_not(growing))
    end = xp.where(infinite, typical, end)
    breaks = xp.log(xp.maximum(life.kinks - age, 0.0))
    area = integral(lambda a: xp.exp(log_integrand(a)) / a, typical, end, life.resolution, breaks)(end)
    # What lies beyond is negligible, or else a power tail, whose integral is known.
    decay = end * life.hazard(age + end) - k
    slow = matters[-1] & (decay > 0)
    beyond = xp.where(slow, xp.exp(log_integrand(end)) / xp.where(slow, decay, 1.0), 0.0)
    unknown = (life.last < age + end) & (log_integrand(xp.minimum(life.last, age + end) - age) > -_DEPTH / 2)
    unknown &= xp.abs(life.last * life.hazard(life.last) - index) > 1e-6 * index
    value = xp.where(unknown, np.nan, k * typical**k * (area + beyond))
    return xp.where(infinite | (matters[-1] & ~slow), np.inf, value)


def moment(source: Source, k: Scalar) -> Scalar:
    """E[T^k] for k > 0."""
    xp = source.xp
    return _residual_moment(source.until(_EARLY, _DEPTH + 8, k), xp.zeros(()), k)


def mean_residual_life(source: Source, ages: Array) -> Array:
    """E[T - age given T > age]."""
    xp = source.xp
    spent = source.over(ages).cumulative(xp.maximum(xp.max(ages), xp.exp(-log_range(xp))))
    life = source.until(_EARLY, frozen(spent, xp) + _DEPTH + 8, 1.0)
    return for_each(lambda age: _residual_moment(life, age, xp.ones(())), ages, xp)


def area_under_survival(life: Life, t: Array) -> Array:
    """The integral of S from 0 to each t > 0."""
    xp = life.xp
    return integral(life.survival, xp.min(t), xp.max(t), life.resolution, xp.log(life.kinks))(t)


def restricted_mean(source: Source, t: Array) -> Array:
    """E[min(T, t)]."""
    xp = source.xp
    safe = xp.where(t > 0, t, xp.maximum(xp.max(t), 1e-30))
    life = source.over(xp.append(safe, xp.min(safe) * 1e-3), 760.0)
    return xp.where(safe > life.last, np.nan, xp.where(t > 0, area_under_survival(life, safe), 0.0))
