"""A verified table of a model's quantile function, so that one compiled simulation serves every model.

Each halving of F, or of S in the upper half, is cut into equal cells that hold a polynomial for t. The cell of a
probability can then be read off its bits, and a draw needs no log or exp.
"""

from __future__ import annotations

import functools

import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace, taken
from jaxhaz._numerics.quadrature import powers
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.family import Family
from jaxhaz.errors import ModelError

# F and S each run from RAREST to 1/2, which spans every value that a draw of 40 bits can give.
_HALVINGS = 41
RAREST = 2.0 ** -(_HALVINGS + 1)
# Cells for each halving: the first serves a smooth hazard, and the second one with waves.
_CELLS = (8, 128)
# A cell is cut in six. Its quintic passes through every point but the middle one, where it is checked.
_POINTS, _MIDDLE = np.linspace(0, 1, 7), 3
_TERMS = len(_POINTS) - 1
# The table is used only if it is this close in probability, far below any bootstrap's Monte Carlo error. Events so
# rare that this says nothing of them must still be close in time.
_PROBABILITY_ERROR, _TIME_ERROR = 1e-8, 1e-4
_COARSE = 129


def look_up(table: Array, cdf: Array, survival: Array, xp: Namespace = np) -> Array:
    """The times at which F is `cdf` and S is `survival`. Both must exceed RAREST."""
    bits = xp.minimum(cdf, survival).view(np.int64) - np.float64(RAREST).view(np.int64)
    place = bits * (len(table) / (2 * _HALVINGS) / 2**52)
    place = xp.where(cdf < survival, place, len(table) - place)
    # In a trace the places are flat, or the next loop would write over the times. XLA runs such a loop on scalars.
    place = place if xp is np else lax.optimization_barrier(place.ravel())
    cell = xp.minimum(place.astype(np.int32), len(table) - 1)
    if xp is np:
        return np.polynomial.polynomial.polyval(place - cell, table.T.take(cell, 1), tensor=False)
    # As a sum this is one fused loop. By Horner's rule XLA would find the cell anew for each coefficient.
    return xp.sum(taken(table, cell, xp) * powers(place - cell, xp, _TERMS - 1), axis=-1).reshape(bits.shape)


def outlived_by(table: np.ndarray, share: float) -> float:
    """A time that at most this share of units outlive, and at least half as many."""
    halvings = max(int(np.log2(share / RAREST)), 0)
    return float(table[-1 - halvings * len(table) // (2 * _HALVINGS)].sum())


def dense_ages(source: evaluation.Evaluator, levels: Array) -> Array:
    """The ages at very many levels of log H.

    A few are bracketed, and the rest are found by Newton's method from between those.
    """
    finite = levels[np.isfinite(levels)]
    if len(finite) < 4 * _COARSE or len(finite) < len(levels):
        return evaluation.ages_at(source, levels)
    few = np.sort(levels)[np.linspace(0, len(levels) - 1, _COARSE).astype(int)]
    life = source.until(few[0], np.exp(few[-1]))
    x = np.atleast_1d(np.interp(levels, few, np.log(life.age_at(few))))
    moving = np.arange(len(x))
    for _ in range(6):
        t = np.exp(x[moving])
        level = life.log_cumulative(t)
        step = (levels[moving] - level) * np.exp(level - life.log_hazard(t)) / t
        x[moving] += step
        moving = moving[~((np.abs(step) < 1e-8) & (np.abs(levels[moving] - level) < 1e-6) & (t <= life.valid_until))]
    ages = np.exp(x)
    ages[moving] = life.age_at(levels[moving])
    return ages


@functools.lru_cache(maxsize=8)
def quantile_table(family: Family, params: tuple[float, ...]) -> np.ndarray | None:
    """Each cell's coefficients, or None if the quantile function is too rough or infinite for them."""
    for cells in _CELLS:
        halving, step = np.divmod(np.arange(_HALVINGS * cells * _TERMS + 1), cells * _TERMS)
        tail = np.ldexp(RAREST * (1 + step / (cells * _TERMS)), halving)
        levels = np.log(np.concatenate([-np.log1p(-tail), -np.log(tail[-2::-1])]))
        try:
            ages = evaluation.apply(family, dict(zip(family.parameters, params, strict=True)), dense_ages, levels)
        except ModelError:
            return None
        if not np.all((ages > 0) & (ages < np.inf)):
            return None
        ages = np.lib.stride_tricks.sliding_window_view(ages, len(_POINTS))[::_TERMS]
        basis = np.vander(_POINTS, _TERMS, increasing=True)
        table = np.linalg.solve(np.delete(basis, _MIDDLE, 0), np.delete(ages - ages[:, :1], _MIDDLE, 1).T).T.copy()
        table[:, 0] = ages[:, 0]
        error, chance = np.abs(table @ basis[_MIDDLE] - ages[:, _MIDDLE]), np.diff(tail[::_TERMS])
        allowed = _PROBABILITY_ERROR * (ages[:, -1] - ages[:, 0]) / np.append(chance, chance[::-1])
        if np.all(error <= np.minimum(allowed, _TIME_ERROR * ages[:, 0])):
            return table
    return None
