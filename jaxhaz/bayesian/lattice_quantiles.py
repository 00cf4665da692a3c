"""The distribution of a function's values under a density that is known on a lattice.

Along lines of nodes, the function and the log density are interpolated, so that the mass on one side of a level is smooth
from line to line, and the trapezoid rule across the lines keeps its accuracy.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial

from jaxhaz.bayesian.lattices import Lattice

# A cell lies between the middle two of the six nodes that its polynomials go through.
_ORDER, _LEFT, _RIGHT = 6, 2, 3
_NODES, _WEIGHTS = (each / 2 + shift for each, shift in zip(np.polynomial.legendre.leggauss(3), (0.5, 0), strict=True))
# The last difference of a log density may be this large. Far out in a tail, that moves the polynomial by about a tenth.
_ROUGHEST = 10.0
# Where it is larger, or a node is lacking, these runs of the nodes are tried in turn.
_RUNS = [np.arange(first, past) for first, past in ((0, 6), (0, 5), (1, 6), (0, 4), (2, 6), (1, 4), (2, 5), (2, 4))]
_FITS = [np.linalg.inv(np.vander(run - 1.0 * _LEFT, increasing=True)) for run in _RUNS]


def _interpolated(values: np.ndarray, roughest: np.ndarray | float) -> np.ndarray:
    """Coefficients (order, cells), from the longest run of nodes that is smooth enough."""
    found, roughest = _FITS[0] @ values, np.broadcast_to(roughest, values.shape[1])
    rough = np.flatnonzero(~(math.factorial(_ORDER - 1) * np.abs(found[-1]) <= roughest))
    for run, fit in zip(_RUNS[1:], _FITS[1:], strict=True):
        own = fit @ values[run[:, None], rough]
        found[: len(run), rough], found[len(run) :, rough] = own, 0.0
        rough = rough[~(math.factorial(len(run) - 1) * np.abs(own[-1]) <= roughest[rough])]
    return found


def _at(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return polynomial.polyval(x, coefficients, tensor=False)


class LatticeMarginal:
    """The distribution of a function under each density of a lattice.

    Arguments and results have an entry for each owner.
    """

    def __init__(self, lattice: Lattice, values: np.ndarray) -> None:
        """Take the function's `values` (nodes,), and fit the log density in each cell between two nodes on a line.

        Each cell keeps its mass, and the range `low` to `high` of the function in it. The mean `centre` and the
        `spread` serve only to start the search for a quantile.
        """
        self.owners, count = lattice.owners, len(values)
        y, logs = np.append(np.clip(values, -1e300, 1e300), np.nan), np.append(lattice.log_weight, -np.inf)
        # Each mode's lines run the way that the function changes most.
        changes = np.fmin(np.nan_to_num(np.abs(y[lattice.neighbours[1]] - y)[:, :-1]), 1e3) * lattice.weight
        axis = np.argmax([np.bincount(lattice.lane, each, len(lattice.step)) for each in changes], axis=0)
        before, after = lattice.neighbours[:, np.append(axis[lattice.lane], 0), np.arange(count + 1)]
        cells = np.flatnonzero((np.maximum(logs, logs[after]) > -1.2 * lattice.effort.depth) & ~np.isnan(y + y[after]))
        stencil = [cells, after[cells]]
        while len(stencil) < _ORDER:
            stencil = [before[stencil[0]], *stencil, after[stencil[-1]]]
        logs, y, self.owner = logs[np.array(stencil)], y[np.array(stencil)], lattice.owner[cells]
        # A density that ends within a cell leaves it half of its mass.
        ends = logs[_LEFT : _RIGHT + 1]
        ends[:] = np.where(ends > -np.inf, ends, ends.max(0) - 1.6)
        self.logs, self.y = _interpolated(logs, _ROUGHEST), y
        self.low, self.high = np.minimum(y[_LEFT], y[_RIGHT]), np.maximum(y[_LEFT], y[_RIGHT])
        self.mass = _WEIGHTS @ np.exp(np.vander(_NODES, _ORDER, increasing=True) @ self.logs)
        self.whole = self._total(self.mass)
        middles = np.clip(y[_LEFT] / 2 + y[_RIGHT] / 2, -1e100, 1e100)
        self.centre = self._total(self.mass * middles) / self.whole
        self.spread = np.sqrt(self._total(self.mass * (middles - self.centre[self.owner]) ** 2) / self.whole)
        self.ends = np.full((2, self.owners), np.nan)
        np.fmin.at(self.ends[0], self.owner, self.low)
        np.fmax.at(self.ends[1], self.owner, self.high)

    def _total(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self.owner, terms, self.owners)

    def cdf(self, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability that the function is at most `level`, and its density there."""
        below = self.high <= (own := level[self.owner])
        cut = np.flatnonzero((self.low < own) & ~below)
        y, logs, own = self.y[:, cut], self.logs[:, cut], own[cut]
        curve, x = _interpolated(y, np.abs(y[_RIGHT] - y[_LEFT])), (own - y[_LEFT]) / (y[_RIGHT] - y[_LEFT])
        slope = polynomial.polyder(curve)
        for _ in range(3):
            x = np.fmin(np.fmax(x - (_at(curve, x) - own) / _at(slope, x), 0.0), 1.0)
        part = x * (_WEIGHTS @ np.exp(_at(logs[:, None], _NODES[:, None] * x)))
        parts = (
            np.where(y[_RIGHT] > y[_LEFT], part, self.mass[cut] - part),
            np.exp(_at(logs, x)) / np.abs(_at(slope, x)),
        )
        share, density = (np.bincount(self.owner[cut], each, self.owners) for each in parts)
        return (share + self._total(self.mass * below)) / self.whole, density / self.whole

    def quantile(self, share: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Each owner's quantile, and the density there. Newton's method runs on normal scores, inside a bracket.

        SciPy's bracketing solvers take no derivative, and each evaluation here is a pass over the whole lattice.
        """
        from scipy.special import ndtri

        (low, high), aim = self.ends, ndtri(share)
        level = np.clip(self.centre + aim * self.spread, low, high)
        for _ in range(100):
            reached, density = self.cdf(level)
            low, high = np.where(reached < share, level, low), np.where(reached < share, high, level)
            score = ndtri(reached)
            step = (aim - score) * np.exp(-score * score / 2) / np.sqrt(2 * np.pi) / density
            # The last step squares what is left, unless the density is next to nothing, as between two modes.
            close = (np.abs(aim - score) < 3e-4) & ((np.abs(step) < 1e-3 * self.spread) | (np.abs(aim - score) < 1e-9))
            halfway = np.sinh(np.arcsinh(low) / 2 + np.arcsinh(high) / 2)
            level = np.where(
                (level + step >= low) & (level + step <= high), level + step, np.where(close, level, halfway)
            )
            if np.all(close | ~(high - low > 1e-12 * (np.abs(low) + np.abs(high)) + 1e-14)):
                break
        return level, density
