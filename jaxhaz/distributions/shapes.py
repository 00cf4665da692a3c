"""The rises and falls of a hazard or a density."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics.arrays import Array, Function, Scalar
from jaxhaz._numerics.roots import bisect, grid_minimum
from jaxhaz.distributions.life import Life, LifeBuilder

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
    xp = life.xp
    return lambda t: xp.where(density, life.log_density(t), life.log_hazard(t))


def _slope(life: Life, density: Scalar) -> Function:
    return lambda t: life.xp.where(density, life.density_slope(t), life.hazard_slope(t))


def scan(source: LifeBuilder, furthest: Scalar, density: Scalar) -> tuple[Array, Array]:
    """Times up to H = `furthest`, and log h or log f at them: -inf for 0, and +inf where the formula has no digits."""
    xp = source.xp
    life = source.until(EARLIEST, furthest)
    grid = life.time_grid(EARLIEST, xp.log(furthest), _GRID)
    sides = xp.clip(xp.outer(life.kinks, xp.array([1 - 1e-12, 1 + 1e-12])).ravel(), grid[0], grid[-1])
    grid = xp.sort(xp.concatenate([grid, sides]))
    around = _curve(life, density)(grid * (1 + 1e-7 * xp.arange(4.0)[:, None]))
    noise = xp.abs(around[0] - 3 * around[1] + 3 * around[2] - around[3])
    spent = xp.cumsum(~(noise < _PROMINENCE / 10) & (life.cumulative(grid) > 10)) > 0
    return grid, xp.where(spent, np.inf, around[0])


def refine(source: LifeBuilder, low: Array, high: Array, sign: Array, density: Scalar) -> Array:
    """The turning point in each bracket: a maximum where sign is 1, a minimum where it is -1."""
    xp = source.xp
    slope = _slope(source.over(xp.concatenate([low, high])), density)
    return bisect(lambda t: sign * slope(t) <= 0, low, high, xp)


def turns(times: np.ndarray, values: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The direction (1 or -1) of each run of a scanned curve, and a bracket (low, high) of each turn between runs."""
    keep = (values < np.inf) & (times > np.append(0.0, times[:-1]))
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


def extremum(source: LifeBuilder, density: Scalar) -> Scalar:
    """The time of the highest density, or of the lowest hazard: 0 or infinity if it lies at an end."""
    xp = source.xp
    life = source.until(EARLIEST, 30.0)
    grid = life.time_grid(EARLIEST, math.log(30.0), 256)
    curve, slope, sign = _curve(life, density), _slope(life, density), xp.where(density, -1.0, 1.0)
    x, interior = grid_minimum(lambda x: sign * curve(xp.exp(x)), lambda x: sign * slope(xp.exp(x)), xp.log(grid), xp)
    return xp.where(interior, xp.exp(x), xp.where(x <= xp.log(grid[0]), life.support[0], life.support[1]))
