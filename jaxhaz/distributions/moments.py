"""Moments, residual life and restricted means: integrals of the survival function."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.adaptive import integral, refined_panels
from jaxhaz._numerics.arrays import Array, Function, Scalar, for_each, frozen, log_range
from jaxhaz.distributions.life import Life, LifeBuilder

# exp(-42) of an integrand's peak is beyond float64's reach.
_DEPTH = 42.0
# Nor can a tail that has fallen to exp(-700) of it come to matter again within the range of a float.
_GONE = 700.0
_EARLY, _VERY_EARLY = -12.0, -120.0
# The H up to which the mean of a function that grows as a power is followed.
_DEEP = 100.0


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
    begun = xp.fmax(spent, life.cumulative(xp.exp(-log_range(xp))))
    typical = frozen(life.age_at(xp.log(begun + 0.5)) - age, xp)
    never = typical == np.inf
    typical = xp.where(never, 1.0, typical)

    def log_integrand(a: Scalar) -> Scalar:
        return k * xp.log(a / typical) - (life.cumulative(age + a) - spent)

    reach = typical * xp.exp(xp.geomspace(1e-4, 0.4 * log_range(xp), 200) / xp.maximum(k / 2, 1.0))
    heights = frozen(log_integrand(reach), xp) + (begun - spent)
    # Once no unit is left, a formula that overflows further out cannot bring any back.
    is_gone = xp.cumsum(heights < -_GONE) > 0
    matters = (heights > -_DEPTH) & ~is_gone
    end = reach[xp.minimum(xp.max(xp.where(matters, xp.arange(200), -1)) + 1, 199)]
    index, growing = frozen(_tail_index(life, age + typical), xp)
    infinite = never | ((index <= k * (1 + 1e-9)) & xp.logical_not(growing | is_gone[-1]))
    end = xp.where(infinite, typical, end)
    breaks = xp.log(xp.maximum(life.kinks - age, 0.0))
    area = integral(lambda a: xp.exp(log_integrand(a)) / a, typical, end, life.resolution, breaks)(end)
    # What lies beyond is negligible, or else a power tail, whose integral is known.
    decay = end * life.hazard(age + end) - k
    slow = matters[-1] & (decay > 0)
    beyond = xp.where(slow, xp.exp(log_integrand(end)) / xp.where(slow, decay, 1.0), 0.0)
    unknown = (life.valid_until < age + end) & (
        log_integrand(xp.minimum(life.valid_until, age + end) - age) > -_DEPTH / 2
    )
    unknown &= xp.abs(life.valid_until * life.hazard(life.valid_until) - index) > 1e-6 * index
    value = xp.where(unknown, np.nan, k * typical**k * (area + beyond))
    return xp.where(infinite | (matters[-1] & ~slow), np.inf, value)


def moment(source: LifeBuilder, k: Scalar) -> Scalar:
    """E[T^k] for k > 0."""
    xp = source.xp
    return _residual_moment(source.until(_EARLY, _DEPTH + 8, k), xp.zeros(()), k)


def mean_residual_life(source: LifeBuilder, ages: Array) -> Array:
    """E[T - age given T > age]."""
    xp = source.xp
    spent = source.over(ages).cumulative(xp.maximum(xp.max(ages), xp.exp(-log_range(xp))))
    life = source.until(_EARLY, frozen(spent, xp) + _DEPTH + 8, 1.0)
    return for_each(lambda age: _residual_moment(life, age, xp.ones(())), ages, xp)


def area_under_survival(life: Life, t: Array) -> Array:
    """The integral of S from 0 to each t > 0."""
    xp = life.xp
    return integral(life.survival, xp.min(t), xp.max(t), life.resolution, xp.log(life.kinks))(t)


def restricted_mean(source: LifeBuilder, t: Array) -> Array:
    """E[min(T, t)]."""
    xp = source.xp
    safe = xp.where(t > 0, t, xp.maximum(xp.max(t), 1e-30))
    life = source.over(xp.append(safe, xp.min(safe) * 1e-3), 760.0)
    return xp.where(safe > life.valid_until, np.nan, xp.where(t > 0, area_under_survival(life, safe), 0.0))


def negative_moment(source: LifeBuilder, k: Scalar) -> Scalar:
    """E[T^-k] for k > 0: a moment of 1 / T, whose survival function is F(1 / t)."""
    xp, life = source.xp, source.until(_VERY_EARLY, _DEPTH + 8)

    def cumulative(t: Array) -> Array:
        return -life.log_cdf(1 / t, _DEPTH)

    def hazard(t: Array) -> Array:
        log_density = xp.where(1 / t > life.valid_until, -np.inf, life.log_density(1 / t))
        return xp.exp(log_density + cumulative(t) - 2 * xp.log(t))

    mirrored = life._replace(
        hazard=hazard,
        cumulative=cumulative,
        log_cumulative=lambda t: xp.log(cumulative(t)),
        kinks=1 / life.kinks,
        valid_until=np.inf,
        may_be_negative=False,
    )
    return _residual_moment(mirrored, xp.zeros(()), k)


def residual_moment(source: LifeBuilder, age: Scalar, k: Scalar) -> Scalar:
    """E[(T - age)^k given T > age], for age > 0."""
    spent = source.over(source.xp.reshape(age, 1)).cumulative(age)
    return _residual_moment(source.until(_EARLY, frozen(spent, source.xp) + _DEPTH + 8, k), age, k)


def log_landmarks(life: Life, high: float) -> Array:
    """Log times at which H passes many levels up to `high`. A rule with edges there cannot step over the life."""
    xp = life.xp
    ages = frozen(
        life.age_at(np.log(np.append(np.geomspace(np.exp(-_DEPTH), 0.1, 10), np.geomspace(0.3, high, 10)))), xp
    )
    usable = (ages > 0) & (ages < np.inf)
    return xp.log(xp.where(usable, ages, xp.where(usable, ages, np.inf).min()))


def _expectation(life: Life, g: Function) -> Scalar:
    """The mean of a function of either sign; NaN unless the rule holds all the probability."""
    xp, marks = life.xp, log_landmarks(life, _DEEP)

    def weighted(t: Array, values: Array) -> Array:
        density = xp.exp(life.log_density(t))
        return density * xp.where(density > 0, values, 0.0)

    rule = refined_panels(
        lambda t: frozen(weighted(t, xp.hypot(1.0, g(t))), xp),
        marks.min(),
        marks.max(),
        life.resolution,
        breaks=xp.append(marks, frozen(xp.log(life.kinks), xp)),
        floor=1.0,
        from_zero=False,
    )
    t, half = quadrature.nodes(rule.edges, xp)
    mass, total = ((half * t * weighted(t, values) * quadrature.WEIGHTS).sum() for values in (1 + 0 * t, g(t)))
    return xp.where(xp.abs(mass - 1) < 1e-6, total, np.nan)


def entropy(source: LifeBuilder) -> Scalar:
    """-E[log f(T)]."""
    life = source.until(-_DEPTH, _DEEP)
    return _expectation(life, lambda t: -life.log_density(t))


def standardized_moment(source: LifeBuilder, mean: Scalar, spread: Scalar, k: Scalar) -> Scalar:
    """E[((T - mean) / spread)^k] for a whole k, which raw moments would give with few digits if the spread is small."""
    return _expectation(source.until(-_DEPTH, _DEEP), lambda t: ((t - mean) / spread) ** int(k))
