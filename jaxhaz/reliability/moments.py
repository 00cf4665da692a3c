"""Moments, residual life and restricted means: integrals of the survival function."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxhaz.numerics.adaptive import integral
from jaxhaz.numerics.kernels import Array, Scalar, log_range
from jaxhaz.reliability.life import Life, Source

# exp(-42) of an integrand's peak is beyond float64's reach.
_DEPTH = 42.0
_EARLY = -12.0


def _tail_index(life: Life, typical: Scalar) -> tuple[Scalar, Scalar]:
    """t h(t) far out, which tends to a where S falls as t^-a, and whether it is still growing there."""
    t = typical * jnp.exp(jnp.linspace(25.0, 35.0, 64))
    index = t * jax.vmap(life.hazard)(t)
    near, far = jnp.mean(jnp.where(jnp.isnan(index), jnp.inf, index).reshape(2, -1), axis=1)
    return far, far > 1.001 * near


def _residual_moment(life: Life, age: Scalar, k: Scalar) -> Scalar:
    """E[(T - age)^k given T > age] = the integral of k a^(k - 1) S(age + a) / S(age)."""
    spent = jnp.where(age > 0, life.cumulative(jnp.where(age > 0, age, 1.0)), 0.0)
    # Far from 0 the levels of H may be out of reach of a root search; 1/h is then the scale of what remains.
    begun = jnp.maximum(spent, life.cumulative(jnp.exp(-log_range())))
    typical = lax.stop_gradient(life.age_at(jnp.log(begun + 0.5)) - age)
    never = typical == jnp.inf
    typical = jnp.where(never, 1.0, typical)

    def log_integrand(a: Scalar) -> Scalar:
        return k * jnp.log(a / typical) - (life.cumulative(age + a) - spent)

    reach = typical * jnp.exp(jnp.geomspace(1e-4, 0.4 * log_range(), 200) / jnp.maximum(k / 2, 1.0))
    matters = lax.stop_gradient(jax.vmap(log_integrand)(reach)) > -_DEPTH - (begun - spent)
    end = reach[jnp.minimum(jnp.max(jnp.where(matters, jnp.arange(200), -1)) + 1, 199)]
    index, growing = lax.stop_gradient(_tail_index(life, age + typical))
    infinite = never | ((index <= k * (1 + 1e-9)) & ~growing)
    end = jnp.where(infinite, typical, end)
    breaks = jnp.log(jnp.maximum(life.kinks - age, 0.0))
    area = integral(lambda a: jnp.exp(log_integrand(a)) / a, typical, end, life.resolution, breaks)(end)
    # What lies beyond is negligible, or else a power tail, whose integral is known.
    decay = end * life.hazard(age + end) - k
    slow = matters[-1] & (decay > 0)
    beyond = jnp.where(slow, jnp.exp(log_integrand(end)) / jnp.where(slow, decay, 1.0), 0.0)
    unknown = (life.last < age + end) & (log_integrand(jnp.minimum(life.last, age + end) - age) > -_DEPTH / 2)
    unknown &= jnp.abs(life.last * life.hazard(life.last) - index) > 1e-6 * index
    value = jnp.where(unknown, jnp.nan, k * typical**k * (area + beyond))
    return jnp.where(infinite | (matters[-1] & ~slow), jnp.inf, value)


def moment(source: Source, k: Scalar) -> Scalar:
    """E[T^k] for k > 0."""
    return _residual_moment(source.until(_EARLY, _DEPTH + 8, k), jnp.zeros(()), k)


def mean_residual_life(source: Source, ages: Array) -> Array:
    """E[T - age given T > age]."""
    spent = source.over(ages).cumulative(jnp.maximum(jnp.max(ages), jnp.exp(-log_range())))
    life = source.until(_EARLY, lax.stop_gradient(spent) + _DEPTH + 8, 1.0)
    return lax.map(lambda age: _residual_moment(life, age, jnp.ones(())), ages)


def area_under_survival(life: Life, t: Array) -> Array:
    """The integral of S from 0 to each t > 0."""
    return jax.vmap(integral(life.survival, jnp.min(t), jnp.max(t), life.resolution, jnp.log(life.kinks)))(t)


def restricted_mean(source: Source, t: Array) -> Array:
    """E[min(T, t)]."""
    safe = jnp.where(t > 0, t, jnp.maximum(jnp.max(t), 1e-30))
    life = source.over(jnp.append(safe, jnp.min(safe) * 1e-3), 760.0)
    return jnp.where(safe > life.last, jnp.nan, jnp.where(t > 0, area_under_survival(life, safe), 0.0))
