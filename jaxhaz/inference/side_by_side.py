"""A distribution's commonest quantities at many parameter values at once, with no `Distribution` built for each.

Limits need a quantity at hundreds of points near the estimate. Whatever cannot be had here to full accuracy comes out NaN, and
the caller asks that point's own distribution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz._numerics.roots import bracketed_newton
from jaxhaz.estimation.graph_record import GraphRecord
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

# From times (points, count) to log h and H there.
_Curves = Callable[[Any], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Method:
    """The function that calls a distribution's method of this `name`, on what it is given or else on the `argument`."""

    name: str
    argument: Any = field(default=None, compare=False)

    def __call__(self, life: Any, *given: Any) -> Any:
        return getattr(life, self.name)(*(given or [self.argument]))


def curves_of(record: GraphRecord, thetas: np.ndarray, xs: np.ndarray, marginal: bool) -> _Curves:
    """The curves of members that each have a point and a row of covariates."""
    row = row_of(record.row_family, record.design, thetas, xs)
    return Population(record.row_family, record.term.intensity, row, len(xs), marginal).curves


def _averaged(record: GraphRecord, thetas: np.ndarray, x: np.ndarray | CovariateMix | None) -> _Curves:
    """The curves at each point, of one row or of the mean over a mix."""
    if not isinstance(x, CovariateMix):
        row = record.mix_at(None).x if x is None else x[None]
        return curves_of(record, thetas, row.repeat(len(thetas), axis=0), record.marginal)
    count = len(x.share)
    members = curves_of(record, np.tile(thetas, (count, 1)), x.x.repeat(len(thetas), axis=0), True)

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


def _areas(curves: _Curves, t: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The areas under S up to the times t (points, count), and for each panel its error as a share of that."""
    nodes, half = quadrature.nodes(np.log(t)[..., None] - depths)
    values = half * nodes * np.exp(-curves(nodes.reshape(len(t), -1))[1]).reshape(nodes.shape)
    area = (values @ quadrature.WEIGHTS).sum(-1)
    return np.where(t * np.exp(-depths[0]) < 1e-12 * area, area, np.nan), quadrature.panel_errors(values) / area[
        ..., None
    ]


def _depths_for(curves: _Curves, t: np.ndarray) -> np.ndarray:
    """The edges of panels that suit one point with room to spare, and so its neighbours."""
    depths = _DEPTHS
    for _ in range(_MOST_SPLITS):
        is_rough = (_areas(curves, t[None], depths)[1] > _TOLERANCE / 30).any(axis=(0, 1))
        if not is_rough.any():
            break
        depths = np.union1d(depths, (depths[1:] + depths[:-1])[is_rough] / 2)[::-1]
    return depths


def at_points(
    record: GraphRecord, name: str, argument: Any, thetas: np.ndarray, x: Any, near: np.ndarray
) -> np.ndarray:
    """A method's values (points, entries) for the row or mix x. `near` holds its values at the estimate."""
    argument = np.ravel(argument).astype(float)
    width = len(argument) * (len(x.share) if isinstance(x, CovariateMix) else 1)
    is_inner = (argument > 0) & (argument < (100 if name == "b_life" else np.inf))
    inner = np.where(is_inner, argument, 1.0)
    with np.errstate(all="ignore"):
        if name == "restricted_mean":
            depths = _depths_for(_averaged(record, thetas[:1], x), inner)
            width *= len(depths) * quadrature.ORDER

        def block(some: np.ndarray) -> np.ndarray:
            curves, asked = _averaged(record, some, x), np.tile(inner, (len(some), 1))
            if name == "restricted_mean":
                area, errors = _areas(curves, asked, depths)
                return np.where(errors.max(-1) < _TOLERANCE, area, np.nan)
            return (
                _b_lives(curves, asked, 0 * asked + near.ravel()) if name == "b_life" else CURVES[name](*curves(asked))
            )

        size = max(_BLOCK // width, 1)
        found = np.vstack([block(thetas[i : i + size]) for i in range(0, len(thetas), size)])
    found = np.where(is_inner & np.isfinite(found), found, np.nan)
    if name in ("survival", "cdf", "cumulative_hazard"):
        found[:, record.family.birth.all_alive(argument)] = name == "survival"
    return found
