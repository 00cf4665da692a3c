"""When to stop burning in, when to maintain and when to replace."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics.adaptive import integral
from jaxhaz._numerics.arrays import Array, Function, Namespace, Scalar
from jaxhaz._numerics.roots import grid_minimum
from jaxhaz.distributions.life import LifeBuilder
from jaxhaz.distributions.moments import moment

_EARLIEST = -20.0
_GRID = 200
# An optimum must beat doing nothing by more than the error of the quadrature.
_WORTHWHILE = 1e-9
# Burn-in that fewer than one unit in a million survives is not considered.
_LONGEST_BURN_IN = math.log(1e6)


@dataclass(frozen=True)
class BurnIn:
    """The burn-in time that makes a unit most likely to last its guarantee.

    Attributes
    ----------
    time : float
        0 means do not burn in. Infinity means that every further hour helps; `reliability` and `survivors` are then
        for the burn-in that one unit in a million survives.
    reliability, reliability_without : float
        The chance of lasting the guarantee time, after that burn-in and with none.
    survivors : float
        The share of units that come through the burn-in.
    """

    time: float
    reliability: float
    reliability_without: float
    survivors: float

    def __str__(self) -> str:
        if self.time == 0:
            return f"Do not burn in: a new unit is the likeliest to last the guarantee ({self.reliability:.4g})."
        change = (
            f"the chance of lasting the guarantee rises from {self.reliability_without:.4g} to {self.reliability:.4g}"
        )
        if self.time == math.inf:
            return f"There is no best burn-in, since every further hour helps: {change} and on. Let cost decide."
        return f"Burn in for {self.time:.6g}: {change}, and {self.survivors:.1%} of units come through."


@dataclass(frozen=True)
class Replacement:
    """The age or interval at which to renew a unit so that the long-run cost per unit time is least.

    Attributes
    ----------
    time : float
        Infinity means never.
    cost_rate, cost_rate_without : float
        Cost per unit time under this policy, and if units are never renewed early.
    """

    time: float
    cost_rate: float
    cost_rate_without: float

    def __str__(self) -> str:
        if self.time == math.inf:
            return f"Never replace early: no schedule costs less than {self.cost_rate:.6g} per unit time."
        without = (
            "a cost that grows without limit" if self.cost_rate_without == math.inf else f"{self.cost_rate_without:.6g}"
        )
        return f"Replace at {self.time:.6g}: {self.cost_rate:.6g} per unit time, against {without} if left alone."


def _least(cost: Function, rising: Function, grid: Array, xp: Namespace) -> tuple[Array, Array, Array]:
    """The time of least cost, that cost, and whether it beats the end of the grid. `rising` has the slope's sign."""
    x, _ = grid_minimum(lambda x: cost(xp.exp(x)), lambda x: rising(xp.exp(x)), xp.log(grid), xp)
    time = xp.exp(x)
    return time, cost(time), cost(time) < cost(grid[-1]) * (1 - _WORTHWHILE)


def burn_in(source: LifeBuilder, guarantee: Scalar) -> tuple[Scalar, ...]:
    """Maximise S(b + guarantee) / S(b) over b >= 0."""
    xp = source.xp
    grid = source.until(_EARLIEST, _LONGEST_BURN_IN).time_grid(_EARLIEST, math.log(_LONGEST_BURN_IN), _GRID)
    life = source.over(xp.stack([grid[0], grid[-1] + guarantee]))
    time, risk, finite = _least(
        lambda b: life.cumulative(b + guarantee) - life.cumulative(b),
        lambda b: life.hazard(b + guarantee) - life.hazard(b),
        grid,
        xp,
    )
    new = life.cumulative(guarantee)
    helps = risk < new * (1 - 1e-6)
    time = xp.where(finite, time, grid[-1])
    survivors = xp.where(helps, life.survival(time), 1.0)
    time = xp.where(
        life.valid_until < grid[-1] + guarantee, np.nan, xp.where(helps, xp.where(finite, time, np.inf), 0.0)
    )
    return time, xp.exp(-xp.where(helps, risk, new)), xp.exp(-new), survivors


def preventive_maintenance(source: LifeBuilder, planned: Scalar, failure: Scalar) -> tuple[Scalar, ...]:
    """Minimise (planned + failure * H(T)) / T: renewal every T, with failures between them repaired minimally."""
    xp = source.xp
    furthest = 1e6 * (1 + planned / failure)
    life = source.until(_EARLIEST, furthest)
    grid = life.time_grid(_EARLIEST + xp.minimum(xp.log(planned / failure), 0.0), xp.log(furthest), _GRID)
    time, rate, finite = _least(
        lambda t: (planned + failure * life.cumulative(t)) / t,
        lambda t: failure * (t * life.hazard(t) - life.cumulative(t)) - planned,
        grid,
        xp,
    )
    # Left alone, a unit costs `failure` times the limit of its hazard.
    far, farther = life.hazard(grid[-1]), life.hazard(2 * grid[-1])
    alone = failure * xp.where(farther > far * 1.001, np.inf, xp.where(farther < far / 1.001, 0.0, far))
    finite &= rate < alone
    return xp.where(finite, time, np.inf), xp.where(finite, rate, alone), alone


def age_replacement(source: LifeBuilder, planned: Scalar, failure: Scalar) -> tuple[Scalar, ...]:
    """Minimise (planned * S(T) + failure * F(T)) / E[min(life, T)]: renewal at failure or at age T."""
    xp = source.xp
    life = source.until(_EARLIEST, 30.0)
    grid = life.time_grid(_EARLIEST + xp.minimum(xp.log(planned / failure), 0.0), math.log(30.0), _GRID)
    uptime = integral(life.survival, grid[0], grid[-1], life.resolution, xp.log(life.kinks))

    def spent(t: Array) -> Array:
        return planned - (failure - planned) * xp.expm1(-life.cumulative(t))

    time, rate, _ = _least(
        lambda t: spent(t) / uptime(t), lambda t: (failure - planned) * life.hazard(t) * uptime(t) - spent(t), grid, xp
    )
    alone = failure / moment(source, xp.ones(()))
    pays = rate < alone * (1 - _WORTHWHILE)
    return xp.where(pays, time, np.inf), xp.where(pays, rate, alone), alone
