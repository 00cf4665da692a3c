"""The designs with the most information: a scheme of withdrawals, and the levels of an accelerated test."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.kernels import kernel
from jaxhaz.data.plans import Plan
from jaxhaz.distributions import transforms
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.planning.information import at_risk_under, binomial, resolved, seen_shares

# All the schemes are tried if their number, times the units and the failures, is at most this.
_MOST_WORK = 2e8
# The fewest units that a level is given, as a share.
_LEAST_SHARE = 1e-3


class _InformationTable(NamedTuple):
    """What gives one unit's information up to any age, about q parameters."""

    edges: Any  # Of a quadrature rule in log time.
    rates: Any  # (q * q, 1, panels, nodes): the rate of information at the rule's nodes, times survival.
    at_once: Any  # (q, q): the information about a mass at 0.


def log_criterion(information: Array, slopes: Array | None, xp: Namespace = np) -> Array:
    """The log of the covariance's determinant, or with `slopes` (quantities, p), of the sum of those quantities' variances."""
    size = xp.sqrt(information.diagonal(0, -2, -1))
    scaled = information / size[..., None] / size[..., None, :]
    if slopes is None:
        return -xp.linalg.slogdet(scaled)[1] - 2 * xp.log(size).sum(-1)
    right = slopes.T / size[..., None]
    return xp.log((right * xp.linalg.solve(scaled + 1e-15 * np.eye(size.shape[-1]), right)).sum((-2, -1)))


def _all_schemes(n: int, m: int) -> np.ndarray:
    """Every scheme (schemes, m) that withdraws n - m units over m failures."""
    bars = np.array(list(itertools.combinations(range(1, n), m - 1)), int).reshape(math.comb(n - 1, m - 1), m - 1)
    return np.diff(bars, prepend=0, append=n) - 1


def _neighbours(scheme: np.ndarray) -> np.ndarray:
    """The scheme itself, and each scheme made by moving one, half or all of a stage's withdrawals to another stage."""
    unit = np.eye(len(scheme), dtype=int)
    moves = [count * (unit - unit[i]) for i in np.flatnonzero(scheme) for count in {1, -(-scheme[i] // 2), scheme[i]}]
    return scheme + np.concatenate([0 * unit[:1], *moves])


def best_removals(
    life: Distribution, held: Mapping[str, float], n: int, m: int, plan: Plan, slopes: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """The scheme for m failures among n units or groups, and whether every one was tried."""
    size = plan.group_size
    with np.errstate(all="ignore"):
        # The density of one order statistic is narrower than the rule would otherwise be.
        rule = resolved(life, held, n, plan, at_risk_under(life, n, plan), plan.time or np.inf, math.ceil(n**0.5 / 2))
    ending = n * size * np.exp(-size * rule.cum_hazard) * binomial(n - 1, size * rule.cum_hazard)
    of_each = np.tensordot(ending * rule.weights, rule.rates, 1)

    def best_of(schemes: np.ndarray) -> np.ndarray:
        parts = (seen_shares(n, each)[0] for each in np.array_split(schemes, 1 + len(schemes) // 4096))
        values = [log_criterion(n * rule.at_once + np.tensordot(seen, of_each, 1), slopes) for seen in parts]
        return schemes[np.argmin(np.round(np.concatenate(values), 11))]

    if math.comb(n - 1, m - 1) * n * m <= _MOST_WORK:
        return best_of(_all_schemes(n, m)), True
    scheme = best_of((n - m) * np.eye(m, dtype=int))
    while not np.array_equal(better := best_of(_neighbours(scheme)), scheme):
        scheme = better
    return scheme, False


def _levels_and_shares(point: Array, between: Array, xp: Namespace) -> tuple[Array, Array]:
    """The levels of an accelerated test, where use is 0 and the highest is 1, and the share of the units at each.

    point[0] is the lowest level, and `between` holds the shares of the inner ones. point[1] is the fraction of the
    remaining units that goes to the lowest.
    """
    levels = point[0] + (1 - point[0]) * np.linspace(0, 1, len(between) + 2)
    return levels, xp.concatenate([point[1:] * (1 - between.sum()), between, (1 - point[1:]) * (1 - between.sum())])


def information_at_levels(
    levels: Array, shares: Array, table: _InformationTable, log_speed: float, log_end: float, xp: Namespace
) -> Array:
    """The information (p + 1, p + 1) of one unit in a test with those `shares` of its units at those `levels`.

    The last parameter is the log of the life at the highest level over that in use. A test that ends at exp(log_end)
    takes a unit at a level to the age exp(log_end + log_speed * level) in use.
    """
    edges, rates, at_once = table
    rule = quadrature.IntegralTable(edges, xp)
    ages = xp.exp(xp.clip(log_end + log_speed * levels, edges[0], edges[-1]))
    each = rule.integrals(rates)(rule.place(ages)).T.reshape(-1, *at_once.shape) + at_once
    factors = xp.where(np.arange(len(at_once)) == len(at_once) - 1, levels[:, None], 1.0)
    return (shares[:, None, None] * factors[:, :, None] * factors[:, None] * each).sum(0)


@kernel()
def _criterion_and_gradient(
    point: Array, between: Array, table: _InformationTable, ends: tuple, slopes: Array | None
) -> Any:
    """The log criterion of the design that `_levels_and_shares` makes of `point`, and its gradient in that point."""
    log_speed, log_end = ends

    def criterion(point: Array) -> Array:
        return log_criterion(
            information_at_levels(*_levels_and_shares(point, between, jnp), table, log_speed, log_end, jnp), slopes, jnp
        )

    return criterion(point), jax.jacfwd(criterion)(point)


def best_levels(
    life: Distribution,
    held: Mapping[str, float],
    log_speed: float,
    time: float,
    between: np.ndarray,
    slopes: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
    """The levels, their shares of the units, and the information of one unit as a function of those two.

    Life runs exp(log_speed) times as fast at the highest level as in use. `between` holds the shares of the inner levels.
    """
    from scipy.optimize import minimize

    stretched, plan = life._with(transforms.stretched, "time_ratio", 1.0), Plan(None, None)
    with np.errstate(all="ignore"):
        rule = resolved(stretched, held, 1, plan, at_risk_under(stretched, 1, plan), time * np.exp(log_speed))
    rates = (rule.rates * np.exp(-rule.cum_hazard)[:, None, None]).reshape(len(rule.t), -1).T
    table = _InformationTable(rule.edges, rates.reshape(len(rates), 1, -1, quadrature.ORDER), rule.at_once)
    ends = log_speed, np.log(time)

    def information(levels: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.asarray(information_at_levels(levels, shares, table, *ends, xp=np))

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _criterion_and_gradient(point, between, table, ends, slopes)
        return float(value), np.asarray(gradient)

    starts = [np.array([level, 0.6]) for level in np.linspace(0, 0.95, 20)]
    start = starts[np.nanargmin([loss(each)[0] for each in starts])]
    bounds = [(0.0, 0.99), (_LEAST_SHARE, 1 - _LEAST_SHARE)]
    found = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-9})
    levels, shares = _levels_and_shares(found.x, between, np)
    return np.asarray(levels), np.asarray(shares), information
