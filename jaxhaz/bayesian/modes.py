"""The shape of log densities on the whole of R^d, from their values alone: modes, walls and far tails.

Several densities are handled at once. Each point has an `owner`, which is the number of its density.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz._numerics.differences import jet_by_differences
from jaxhaz._numerics.elimination import diagonal, information

# From points (points, d) and their owners to values, which are -inf where there is no density.
LogDensity = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A mode with this much less mass than the best, in logs, adds nothing that is reported.
_NEGLIGIBLE = 20.0
# Flatter directions are given this curvature. A lattice grows past the width that it implies.
_LEAST_CURVATURE = 1e-2
_STRIDES = 10


class Modes(NamedTuple):
    """Points, the log density there, a lower triangular root of the covariance about each, and their owners in order."""

    z: np.ndarray
    value: np.ndarray
    factor: np.ndarray
    owner: np.ndarray

    def some(self, which: Any) -> Modes:
        return Modes(*(field[which] for field in self))

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.diagonal(self.factor, 0, 1, 2)).sum(1)


def _at(f: LogDensity, points: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The values (lanes, points) of f at points (lanes, points, d), where each lane has one owner."""
    return f(points.reshape(-1, points.shape[-1]), owner.repeat(points.shape[1])).reshape(points.shape[:2])


def _climbed(
    f: LogDensity, z: np.ndarray, owner: np.ndarray, free: np.ndarray, tolerance: float, turns: int
) -> tuple[np.ndarray, newton.State]:
    """The ends of Newton runs on f from the points z (lanes, d), over the `free` coordinates, and the runs' state.

    Derivatives come from differences, whose steps follow each lane's last curvature.
    """
    steps = np.full(z.shape, 1e-4)

    def evaluate(u: Any, lanes: Any) -> newton.Evaluated:
        here = (z[lanes] + u)[:, None]
        jet = newton.Jet(*jet_by_differences(lambda offsets: _at(f, here + offsets, owner[lanes]), steps[lanes]))
        steps[lanes] = np.fmax(np.fmin(0.02 / np.sqrt(np.abs(diagonal(jet.hessian))), 1e-3), 1e-7)
        return jet, ()

    state = newton.maximize(evaluate, (), free, tolerance, turns, np)
    return z + state.point, state


def _covariance(hessian: Any, least: float) -> np.ndarray:
    """The inverse of minus each Hessian (lanes, d, d), with every curvature raised to at least `least`."""
    sizes, directions = np.linalg.eigh(-np.nan_to_num(hessian, posinf=0, neginf=0))
    sizes = np.maximum(np.maximum(sizes, least), 1e-13 * sizes[:, -1:])
    return (directions / sizes[:, None]) @ directions.swapaxes(1, 2)


def modes_from(f: LogDensity, starts: np.ndarray, owner: np.ndarray) -> Modes:
    """The distinct modes that Newton's method reaches from the `starts` (points, d), each owner's best first.

    Modes of negligible mass are left out. An owner with no start of finite density has none.
    """
    z, state = _climbed(f, starts, owner, np.ones(starts.shape, bool), 1e-4, 60)
    found = Modes(
        z, np.asarray(state.jet.value), np.linalg.cholesky(_covariance(state.jet.hessian, _LEAST_CURVATURE)), owner
    )
    order = np.lexsort((-found.value, owner))
    found = found.some(order[np.isfinite(found.value[order])])
    kept = np.ones(len(found.z), bool)
    settled = (state.outcome == newton.CONVERGED)[order[np.isfinite(state.jet.value[order])]]
    first, mass = np.searchsorted(found.owner, found.owner), found.value + found.log_volume
    kept &= (settled | (first == np.arange(len(kept)))) & (mass > mass[first] - _NEGLIGIBLE)
    for rank in range(int(np.max(np.arange(len(kept)) - first, initial=0))):
        later = np.flatnonzero(np.arange(len(kept)) > first + rank)
        better = first[later] + rank
        apart = np.linalg.solve(found.factor[better], (found.z[later] - found.z[better])[..., None])
        kept[later] &= ~kept[better] | (np.sum(apart**2, axis=(1, 2)) > 1)
    found = found.some(kept)
    if not len(found.z):
        return found
    # Differences over a good part of the width see a long, thin ridge as well as a round top.
    turned = found.factor.swapaxes(1, 2)
    bends = jet_by_differences(lambda u: _at(f, found.z[:, None] + u @ turned, found.owner), 0 * found.z + 0.3)[2]
    bends = np.where(np.abs(bends).max((1, 2), keepdims=True) < 1e4, bends, -np.eye(z.shape[1]))
    return found._replace(factor=found.factor @ np.linalg.cholesky(_covariance(bends, 0.25)))


def walls(f: LogDensity, mode: Modes) -> dict[tuple[int, int], float]:
    """The coordinate at which the first mode's density drops to 0, by (axis, side), with a side of -1 or 1.

    Only a wall whose place does not depend on the other coordinates is listed.
    """
    z, size, found = mode.z[0], mode.z.shape[1], {}
    sides = [(axis, side) for axis in range(size) for side in (-1, 1)]
    rays = np.array([side * np.eye(size)[axis] for axis, side in sides])
    widths = np.sqrt(np.sum(mode.factor[0] ** 2, axis=1))

    def along(points: np.ndarray) -> np.ndarray:
        return f(points, np.full(len(points), mode.owner[0]))

    reach = np.append(0.0, np.geomspace(1e-3, 16, 29))
    values = along((z + rays[:, None] * reach[:, None]).reshape(-1, size)).reshape(len(rays), -1)
    for (axis, side), ray, own in zip(sides, rays, values, strict=True):
        end = int(np.argmin(np.isfinite(own)))
        # Where arithmetic gives out, the density has long been negligible.
        if not end or own[end - 1] < mode.value[0] - 100 or np.isfinite(own[end:]).any():
            continue
        inside, outside = reach[end - 1 : end + 1]
        for _ in range(10):
            grid = np.linspace(inside, outside, 33)
            end = max(int(np.argmin(np.append(np.isfinite(along(z + np.outer(grid[:-1], ray))), False))), 1)
            inside, outside = grid[end - 1 : end + 1]
        others = z + np.vstack([np.diag(np.minimum(widths, 1.0) * k) for k in (-0.5, 0.0, 0.5)]) * (ray == 0)
        before, past = (np.isfinite(along(others + ray * each)) for each in (inside - 1e-7, outside + 1e-7))
        if not past.any() and before.mean() > 0.6:
            found[axis, side] = z[axis] + side * inside
    return found


class CrestPaths(NamedTuple):
    """For each axis and side, points (strides, paths, d) ever further along the density's crest.

    `mass` is the log of what lies within a fixed ratio of each one's distance, against the whole; NaN past the path's end.
    """

    z: np.ndarray
    mass: np.ndarray
    owner: np.ndarray

    def rising(self, tilt: Any = 0.0) -> np.ndarray:
        """The paths along which the integral of the density times exp(tilt) has no end."""
        heights, paths = self.mass + tilt, np.arange(len(self.owner))
        last = np.argmin(np.vstack([np.isfinite(heights), paths < 0]), axis=0) - 1
        # A path that ends inside the bulk shows nothing.
        is_far = (last > 0) & ((last >= _STRIDES // 2) | (self.mass[last, paths] < -15))
        # So near, an infinity is no overflow.
        return (is_far & (heights[last, paths] > heights[last - 1, paths] - 0.05)) | (heights[:2] == np.inf).any(0)


def tails(f: LogDensity, modes: Modes, ratios: np.ndarray, crest: bool = True) -> CrestPaths:
    """Paths from each mode into its tails, on which one coordinate moves by growing powers of its entry in `ratios`.

    With `crest`, the other coordinates are maximised over at each stride.
    """
    count, size = modes.z.shape
    axis, side = np.tile(np.arange(2 * size) // 2, count), np.tile([-1.0, 1.0], count * size)
    own, going = modes.some(np.arange(count).repeat(2 * size)), np.arange(2 * size * count)
    free, column = np.arange(size) != axis[:, None], (own.factor @ own.factor.swapaxes(1, 2))[going, axis]
    z, mass = np.tile(own.z, (_STRIDES, 1, 1)), np.full((_STRIDES, len(going)), np.nan)
    here, move = own.z, column / column[going, axis, None] * side[:, None]
    for k in range(_STRIDES):
        each, distance = np.arange(len(going)), ratios[axis[going]] ** k
        target = own.z[going, axis[going]] + side[going] * distance
        # A crest may go on straight, bend like a logarithm, or level off.
        straight = move * ((target - here[each, axis[going]]) / move[each, axis[going]])[:, None]
        tries = here[:, None] + np.stack([straight, move, 0 * move], axis=1)
        tries[each, :, axis[going]] = target[:, None]
        values = _at(f, tries, own.owner[going])
        ends, value = tries[each, values.argmax(1)], values.max(1)
        if crest and size > 1:
            ends, state = _climbed(f, ends, own.owner[going], free[going], 1e-3, 20)
            bends = np.nan_to_num(information(state.jet.hessian, free[going], np), posinf=0, neginf=0)
            value = state.jet.value - np.log(np.maximum(np.linalg.eigvalsh(bends), _LEAST_CURVATURE)).sum(1) / 2
            value = np.where((state.outcome == newton.CONVERGED) & (np.abs(value) < 1e8), value, np.nan)
        reached, going = np.isfinite(value), going[np.isfinite(value)]
        here, move = ends[reached], (ends - here)[reached]
        z[k, going], mass[k, going] = here, (value + np.log(distance))[reached]
        if not len(going):
            break
    return CrestPaths(z, mass - own.value - own.log_volume, own.owner)
