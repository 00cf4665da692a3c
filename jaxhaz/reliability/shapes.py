"""The rises and falls of a hazard or a density."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.numerics.kernels import Array, Function, Scalar
from jaxhaz.numerics.roots import bisect, grid_minimum
from jaxhaz.reliability.life import Life, Source

# The scan starts where H is 1e-9, which is about as early as a formula with 1 - exp(-x) in it has any digits.
EARLIEST = math.log(1e-9)
# A turn must change the curve by this fraction to count, so that rounding makes none.
_PROMINENCE = 1e-7
_GRID = 2048

_NAMES = {
    (): "constant",
    ("increasing",): "increasing",
    ("decreasing",): "decreasing",
    ("decreasing", "increasing"): "bathtub",
    ("increasing", "decreasing"): "upside-down bathtub",
}


@dataclass(frozen=True, eq=False)
class HazardShape:
    """How a hazard rises and falls. Compares equal to its `name`.

    Attributes
    ----------
    name : str
        "constant", "increasing", "decreasing", "bathtub", "upside-down bathtub", or the trends joined by hyphens.
    trends : tuple of str
        "increasing" and "decreasing", in order of time.
    turning_points : tuple of float
        The times between the trends.
    """

    trends: tuple[str, ...]
    turning_points: tuple[float, ...]

    @property
    def name(self) -> str:
        return _NAMES.get(self.trends, "-".join(self.trends))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, HazardShape):
            return (self.trends, self.turning_points) == (other.trends, other.turning_points)
        return self.name == other

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        if len(self.trends) > 5:
            return f"{len(self.trends)} rises and falls, first turning at {self.turning_points[0]:.6g}"
        turns = ", ".join(f"{t:.6g}" for t in self.turning_points)
        return f"{self.name}, turning at {turns}" if turns else self.name


def _curve(life: Life, density: Scalar) -> Function:
    return lambda t: jnp.where(density, life.log_density(t), life.log_hazard(t))


def scan(source: Source, furthest: Scalar, density: Scalar) -> tuple[Array, Array]:
    """Times up to H = `furthest`, and log h or log f at them: -inf for 0, and +inf where the formula has no digits."""
    life = source.until(EARLIEST, furthest)
    grid = life.ages(EARLIEST, jnp.log(furthest), _GRID)
    sides = jnp.clip(jnp.outer(life.kinks, jnp.array([1 - 1e-12, 1 + 1e-12])).ravel(), grid[0], grid[-1])
    grid = jnp.sort(jnp.concatenate([grid, sides]))
    around = jax.vmap(jax.vmap(_curve(life, density)))(grid * (1 + 1e-7 * jnp.arange(4.0)[:, None]))
    noise = jnp.abs(around[0] - 3 * around[1] + 3 * around[2] - around[3])
    spent = jnp.cumsum(~(noise < _PROMINENCE / 10) & (jax.vmap(life.cumulative)(grid) > 10)) > 0
    return grid, jnp.where(spent, jnp.inf, around[0])


def refine(source: Source, low: Array, high: Array, sign: Array, density: Scalar) -> Array:
    """The turning point in each bracket: a maximum where sign is 1, a minimum where it is -1."""
    curve = _curve(source.over(jnp.concatenate([low, high])), density)

    def one(low: Scalar, high: Scalar, sign: Scalar) -> Scalar:
        return bisect(lambda t: sign * jax.jvp(curve, (t,), (jnp.ones_like(t),))[1] <= 0, low, high)

    return jax.vmap(one)(low, high, sign)


def turns(times: np.ndarray, values: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The direction (1 or -1) of each run of a scanned curve, and a bracket (low, high) of each turn between runs."""
    keep = (values < np.inf) & (np.diff(times, prepend=0) > 0)
    times, values = times[keep], np.maximum(values[keep], -1e300)
    directions: list[int] = []
    brackets = []
    extreme = 0
    for i in range(1, len(values)):
        change = values[i] - values[extreme]
        if directions and change * directions[-1] > 0:
            extreme = i
        elif abs(change) > _PROMINENCE:
            if directions:
                brackets.append((times[extreme - 1], times[extreme + 1]))
            directions.append(1 if change > 0 else -1)
            extreme = i
    return directions, np.array(brackets).reshape(-1, 2)


def extremum(source: Source, density: Scalar) -> Scalar:
    """The time of the highest density, or of the lowest hazard: 0 or infinity if it lies at an end."""
    life = source.until(EARLIEST, 30.0)
    grid = life.ages(EARLIEST, math.log(30.0), 256)
    curve = _curve(life, density)
    x, interior = grid_minimum(lambda x: jnp.where(density, -1, 1) * curve(jnp.exp(x)), jnp.log(grid))
    return jnp.where(interior, jnp.exp(x), jnp.where(x <= jnp.log(grid[0]), life.support[0], life.support[1]))
