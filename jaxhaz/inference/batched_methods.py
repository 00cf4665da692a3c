"""A distribution's commonest quantities at many parameter values at once, with no `Distribution` built for each.

Limits need a quantity at hundreds of points near the estimate. Whatever cannot be had here to full accuracy comes out NaN, and
the caller asks that point's own distribution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.roots import bracketed_newton
from jaxhaz.distributions.fixed_quadrature import from_zero, on_fixed_rule
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.populations import CovariateMix, Population, mixed
from jaxhaz.regression.design import row_of

# From log h and H.
CURVES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "survival": lambda _, spent: np.exp(-spent),
    "cdf": lambda _, spent: -np.expm1(-spent),
    "cumulative_hazard": lambda _, spent: spent,
    "hazard": lambda log_rate, _: np.exp(log_rate),
    "pdf": lambda log_rate, spent: np.exp(log_rate - spent),
}
# The first edges of a restricted mean's panels, in log time before its horizon.
_DEPTHS = np.array([40, 24, 16, 10, 6, 3, 1.5, 0])
# The relative size of a panel's last coefficients. The error of its integral is far smaller.
_TOLERANCE, _MOST_SPLITS = 1e-7, 8
# A quantile is sought within this much log time of the estimate's.
_REACH = 30.0
_BLOCK = 2**18
# The number of quadrature nodes from 0 to each time, where H has no closed form.
_NODES = 128

# From times (points, count) to log h and H there.
_Curves = Callable[[Any], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class MethodCall:
    """A call of the distribution's method of this `name`. It is no number, so a function that computes with it raises."""

    name: str
    argument: np.ndarray

    def __bool__(self) -> bool:
        raise TypeError("A recorded call has no value.")

    def __eq__(self, other: object) -> bool:
        return bool(self)


class _Recorder:
    """Stands in for a distribution, and answers a call of one of its methods with the `MethodCall` itself."""

    def __getattr__(self, name: str) -> Callable[[Any], MethodCall]:
        return lambda argument: MethodCall(name, np.array(argument, float))


def method_in(function: Callable[..., Any], *args: Any) -> MethodCall | None:
    """The `MethodCall` that a function amounts to, as `lambda life: life.b_life(10)` does, if `at_points` can compute it."""
    try:
        found = function(_Recorder(), *args)
    except Exception:  # It does more with the distribution, or with the answer.
        return None
    if not isinstance(found, MethodCall):
        return None
    if found.name == "quantile":
        return MethodCall("b_life", 100 * found.argument)
    return found if found.name in (*CURVES, "b_life", "restricted_mean") else None


def curves_of(record: LifetimeRecord, thetas: np.ndarray, xs: np.ndarray, marginal: bool, nodes: int = 0) -> _Curves:
    """The curves of members that each have a point and a row of covariates. Any integral may be given a fixed rule of `nodes`."""
    family = record.row_family if record.row_family.closed or not nodes else on_fixed_rule(record.row_family, nodes)
    return Population(
        family, record.term.intensity, row_of(family, record.design, thetas, xs), len(xs), marginal
    ).curves


def _averaged(
    record: LifetimeRecord, thetas: np.ndarray, x: np.ndarray | CovariateMix | None, nodes: int = _NODES
) -> _Curves:
    """The curves at each point, of one row or of the mean over a mix."""
    if not isinstance(x, CovariateMix):
        row = record.mix_at(None).x if x is None else x[None]
        return curves_of(record, thetas, row.repeat(len(thetas), axis=0), record.marginal, nodes)
    count = len(x.share)
    members = curves_of(record, np.tile(thetas, (count, 1)), x.x.repeat(len(thetas), axis=0), True, nodes)

    def curves(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate, spent = mixed(x.share, *(each.reshape(count, -1) for each in members(np.tile(t, (count, 1)))))
        return np.log(rate).reshape(t.shape), spent.reshape(t.shape)

    return curves


def _b_lives(curves: _Curves, percent: np.ndarray, near: np.ndarray) -> np.ndarray:
    level = np.log(-np.log1p(-percent / 100))

    def probe(log_t: Any) -> tuple[np.ndarray, np.ndarray]:
        log_rate, spent = curves(np.exp(log_t))
        return ~(np.log(spent) < level), (level - np.log(spent)) * spent * np.exp(-log_rate - log_t)

    guess = np.nan_to_num(np.log(near), posinf=0, neginf=0)
    found = bracketed_newton(probe, guess - _REACH, guess + _REACH, guess, np)
    return np.where(np.abs(probe(found)[1]) < 1e-12, np.exp(found), np.nan)


def _areas(curves: _Curves, t: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, Any]:
    """The areas under S up to the times t (points, count), and for each panel its error as a share of that."""
    nodes, half = quadrature.nodes(np.log(t)[..., None] - depths)
    values = half * nodes * np.exp(-curves(nodes.reshape(len(t), -1))[1]).reshape(nodes.shape)
    area = (values @ quadrature.WEIGHTS).sum(-1)
    errors, is_head_negligible = quadrature.panel_errors(values), t * np.exp(-depths[0]) < 1e-12 * area
    return np.where(is_head_negligible, area, np.nan), errors / area[..., None]


def _depths_for(curves: _Curves, t: np.ndarray) -> np.ndarray:
    """The edges of panels that suit one point with room to spare, and so its neighbours."""
    depths = _DEPTHS
    for _ in range(_MOST_SPLITS):
        is_rough = (_areas(curves, t[None], depths)[1] > _TOLERANCE / 30).any(axis=(0, 1))
        if not is_rough.any():
            break
        depths = np.union1d(depths, (depths[1:] + depths[:-1])[is_rough] / 2)[::-1]
    return depths


def _is_resolved(curves: _Curves, finer: _Curves, t: np.ndarray) -> np.ndarray:
    """Whether the fixed rule holds up to each time: a finer one agrees, and no hazard to speak of lies before its first node."""
    t, first = np.nan_to_num(t, nan=1.0), from_zero(_NODES)[0][0]
    spent, missed = curves(t)[1], first * t * np.exp(curves(first * t)[0])
    return np.abs(finer(t)[1] - spent) + missed < 1e-11 * spent


def at_points(
    record: LifetimeRecord, name: str, argument: Any, thetas: np.ndarray, x: Any, near: np.ndarray
) -> np.ndarray:
    """A method's values (points, entries) for the row or mix x. `near` holds its values at the estimate."""
    argument = np.ravel(argument).astype(float)
    is_closed = record.row_family.closed
    width = len(argument) * (1 if is_closed else _NODES) * (len(x.share) if isinstance(x, CovariateMix) else 1)
    is_inner = (argument > 0) & (argument < (100 if name == "b_life" else np.inf))
    inner = np.where(is_inner, argument, 1.0)
    with np.errstate(all="ignore"):
        if name == "restricted_mean":
            depths = _depths_for(_averaged(record, thetas[:1], x), inner)
            width *= len(depths) * quadrature.ORDER

        def block(some: np.ndarray) -> np.ndarray:
            curves, t = _averaged(record, some, x), np.tile(inner, (len(some), 1))
            if name == "restricted_mean":
                area, errors = _areas(curves, t, depths)
                found = np.where(errors.max(-1) < _TOLERANCE, area, np.nan)
            elif name == "b_life":
                found = t = _b_lives(curves, t, 0 * t + near.ravel())
            else:
                found = CURVES[name](*curves(t))
            if is_closed:
                return found
            return np.where(_is_resolved(curves, _averaged(record, some, x, 2 * _NODES), t), found, np.nan)

        size = max(_BLOCK // width, 1)
        found = np.vstack([block(thetas[i : i + size]) for i in range(0, len(thetas), size)])
    found = np.where(is_inner & np.isfinite(found), found, np.nan)
    if name in ("survival", "cdf", "cumulative_hazard"):
        found[:, record.family.birth.all_alive(argument)] = name == "survival"
    return found
