"""What the functions of this package need to know about a distribution."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz.numerics.adaptive import Resolution
from jaxhaz.numerics.kernels import Array, Function, Scalar, epsilon, log_range
from jaxhaz.numerics.roots import bisect, implicit


class Life(NamedTuple):
    """Scalar functions of t > 0 that can be trusted up to the time `last`, with the support and the kinks."""

    hazard: Function
    log_hazard: Function
    cumulative: Function
    log_cumulative: Function
    log_density: Function
    support: tuple[Scalar, Scalar]
    kinks: Array
    last: Scalar
    signed: bool
    resolution: Resolution

    def survival(self, t: Scalar) -> Scalar:
        return jnp.exp(-self.cumulative(t))

    def age_at(self, level: Scalar) -> Scalar:
        """The first time at which log H reaches `level`: infinite if it never does, NaN if the hazard breaks first."""
        limit = log_range()

        def reached(x: Scalar) -> Scalar:
            return self.log_cumulative(jnp.exp(x)) >= level

        def past(x: Scalar) -> Scalar:
            broken = jnp.isnan(self.cumulative(jnp.exp(x))) & (x > 0)
            return reached(x) | broken | (self.signed and self.hazard(jnp.exp(x)) < 0)

        x = bisect(past, -limit, limit)
        never, at_once = x >= limit - 1e-3, x <= 1e-3 - limit
        # The compiler may round this evaluation differently from the one inside the loop.
        arrived = self.log_cumulative(jnp.exp(x)) >= level - np.sqrt(epsilon())
        found = arrived & ~at_once
        moving = implicit(
            lambda y: self.log_cumulative(jnp.exp(y)) - jnp.where(found, level, 0.0), jnp.where(found, x, 0.0)
        )
        # A hazard that has underflowed to 0 never gets there, even if its formula overflows further out.
        never |= ~found & ~at_once & (self.hazard(jnp.exp(x - 1)) == 0) & ~(self.hazard(jnp.exp(x)) < 0)
        age = jnp.where(found, jnp.exp(moving), jnp.where(never, jnp.inf, jnp.where(arrived, 0.0, jnp.nan)))
        return jnp.where(age > self.last, jnp.nan, age)

    def ages(self, low: Scalar, high: Scalar, count: int) -> Array:
        """An increasing grid of 3 * count times between the log H levels `low` and `high`, or as far as they exist.

        It is even in log H, in log t and, over the bulk of the distribution, in t, so that neither a steep nor a
        flat stretch of H goes unsampled.
        """
        levels = low + (high - low) * jnp.linspace(0, 1, count)
        ages = lax.stop_gradient(jax.vmap(self.age_at)(levels))
        usable = (ages > 0) & (ages < jnp.inf)
        first, last = jnp.min(jnp.where(usable, ages, jnp.inf)), jnp.max(jnp.where(usable, ages, 0.0))
        bulk = jnp.max(jnp.where(usable & (levels < 2.7), ages, first))
        steps = (jnp.arange(count) + 0.5) / count
        even = [first * jnp.exp(steps * (jnp.log(last) - jnp.log(first))), first + steps * (bulk - first)]
        return jnp.sort(jnp.concatenate([jnp.where(usable, ages, jnp.where(ages == 0, first, last)), *even]))


class Source(Protocol):
    """Builds a `Life` that is accurate over a stated range. For a closed form the range makes no difference."""

    def over(self, t: Array, enough: Scalar = ...) -> Life:
        """At the times t, or until H is `enough`."""

    def until(self, low: Scalar, high: Scalar, tilt: Scalar = ...) -> Life:
        """From log H = `low` until H = `high` + `tilt` * log(t / typical life)."""
