"""The greatest value of any function of the parameters, among those whose log-likelihood is above a cut-off.

The maximum of loglik - (y - aim)^2 / (2 width^2) lies on the profile of y, wherever that maximum falls, and there the profile's
slope is -(aim - y) / width^2. So each run gives a point of the profile and its tangent, and Newton's method moves the aim.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics.differences import jet_by_differences
from jaxhaz._numerics.newton import Jet
from jaxhaz.core.problem import Surface
from jaxhaz.core.runs import NewtonResult, Settings, through_barrier

# In the signed root of the likelihood ratio. A last Newton step squares what is left.
_CLOSE = 2e-5
_MOST_ROUNDS, _MOST_MIXED = 60, 12
_BARRIER = (1e-2, 1e-4, 1e-7)

# The jet of y at coordinates (lanes, p) about some starts. The last argument is the index of those lanes.
_JetOf = Callable[[np.ndarray, np.ndarray, Any], Jet]


@dataclass(frozen=True)
class Region:
    """For each lane: parameters whose log-likelihood is within cut^2 / 2 of `peak`.

    `spread` (lanes, p, p) is about the covariance in the links, and function(thetas (lanes, points, p), lanes) the y.
    """

    surface: Surface
    free: np.ndarray
    peak: np.ndarray
    cut: np.ndarray
    spread: np.ndarray
    function: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def _jet(self, starts: np.ndarray, u: np.ndarray, lanes: np.ndarray, mixed: bool) -> Jet:
        """The jet of y, in the coordinates about `starts`."""
        own, count = np.flatnonzero(self.free), len(lanes)

        def at(offsets: np.ndarray) -> np.ndarray:
            thetas = np.repeat(starts[:, None], offsets.shape[1], 1)
            for k, i in enumerate(own):
                thetas[..., i] = self.surface.domains[i].move(
                    starts[:, i, None], u[:, i, None] + offsets[..., k], self.surface.scale[i]
                )
            return self.function(thetas, lanes)

        widths = 1 / np.sqrt(
            np.diagonal(np.linalg.pinv(self.spread[lanes][:, own[:, None], own], hermitian=True), 0, 1, 2)
        )
        value, slopes, bends = jet_by_differences(at, np.fmin(widths, 0.5) / 100, mixed)
        jet = Jet(value, np.zeros(u.shape), np.zeros((count, *self.spread.shape[1:])))
        jet.gradient[:, own], jet.hessian[:, own[:, None], own] = slopes, bends
        return jet

    def measured(self, thetas: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, its error by the delta method, and the root of the likelihood ratio. That is NaN above the peak, where only rounding leads."""
        y, slopes, _ = self._jet(thetas, 0 * thetas, lanes, False)
        error = np.sqrt(np.abs(np.einsum("li,lij,lj->l", slopes, self.spread[lanes], slopes)))
        drop = self.peak[lanes] - self.surface.of_lanes(lanes).values(thetas)[0]
        return np.asarray(y), error, np.sqrt(2 * np.where(drop > -1e-3, np.maximum(drop, 0.0), np.nan))

    def pulled(self, starts: np.ndarray, lanes: np.ndarray, aim: np.ndarray, width: np.ndarray) -> np.ndarray:
        """Where the runs end that pull y towards each `aim`."""
        mixed = self.free.sum() <= _MOST_MIXED
        surface = self.surface.of_lanes(lanes)
        return pulled(surface, self.free, starts, aim, width, lambda x, u, some: self._jet(x, u, lanes[some], mixed))


def pulled(
    surface: Surface,
    free: np.ndarray,
    starts: np.ndarray,
    aim: np.ndarray,
    width: np.ndarray,
    jet_of: _JetOf,
    tolerance: float = 1e-8,
) -> np.ndarray:
    """Points of the profile of y: the maxima of loglik - (y - aim)^2 / (2 width^2), by a run from each start."""

    def run(points: np.ndarray, weight: float) -> NewtonResult:
        def pull(u: Any, some: Any) -> Jet:
            y, slopes, bends = jet_of(points[some], u, some)
            gap, slopes = (y - aim[some]) / width[some], slopes / width[some, None]
            bends = slopes[:, :, None] * slopes[:, None] + (gap / width[some])[:, None, None] * bends
            return Jet(-gap * gap / 2, -gap[:, None] * slopes, -bends)

        return surface.newton(points, np.broadcast_to(free, starts.shape), Settings(weight, tolerance, 40), added=pull)

    return through_barrier(run, starts, surface.constrained, _BARRIER).theta


def greatest(
    region: Region, starts: np.ndarray, first: np.ndarray, endless: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's greatest y from a start inside the region, and where it is. One that passes `first` by `endless` is infinite.

    It is NaN if the runs do not settle.
    """
    with np.errstate(all="ignore"):
        lanes, cut, theta = np.arange(len(starts)), region.cut, starts.copy()
        y, error, root = region.measured(theta, lanes)
        inside, outside, within = y.copy(), np.full(len(y), np.inf), theta.copy()
        slope, stride, idle, unit = 1 / error, cut * error, np.zeros(len(y), int), error.copy()
        result = np.where((error > 0) & np.isfinite(y), np.nan, y)
        result[y - first > endless] = np.inf
        lanes = lanes[np.isnan(result) & ~np.isnan(y)]
        for _ in range(_MOST_ROUNDS):
            if not len(lanes):
                break
            step = np.fmin((cut - root) / slope, 2 * np.maximum(stride, cut * error))
            is_newtons = (y + step > inside) & (y + step < outside)
            target, width = (
                np.where(is_newtons, y + step, (inside + np.minimum(outside, inside + 2 * stride)) / 2),
                np.fmin(error, 1 / slope) / 4,
            )
            aim = target + np.where(is_newtons, cut, 0.0) * np.fmin(slope, 1 / width) * width**2
            ends = region.pulled(np.where(is_newtons[:, None], theta, within)[lanes], lanes, aim[lanes], width[lanes])
            found = region.measured(ends, lanes)
            sound = np.isfinite(found).all(axis=0) & (found[1] > 0)
            outside[lanes[~sound]] = np.minimum(target, outside)[lanes[~sound]]
            moved, before = lanes[sound], y.copy()
            theta[moved], (y[moved], error[moved], root[moved]) = ends[sound], (each[sound] for each in found)
            slope[moved] = np.fmax((aim - y) / width**2 / np.maximum(root, 1e-3), 1e-6 / error)[moved]
            further, nearer = (root < cut) & (y > inside), (root >= cut) & (y < outside)
            inside, within, outside = (
                np.where(further, y, inside),
                np.where(further[:, None], theta, within),
                np.where(nearer, y, outside),
            )
            stride = np.where(np.abs(y - before) > 0, np.abs(y - before), stride / 2)
            idle = np.where(np.abs(y - before) < 1e-7 * unit, idle + 1, 0)
            reached, runs_on = np.abs(root - cut) < _CLOSE, inside - first > endless
            # It may stop rising inside the region, at the edge of a domain, or where arithmetic gives out.
            stopped = (idle > 3) | (outside - inside < 1e-7 * unit)
            runs_on |= stopped & ~reached & (inside - first > endless / 2)
            done = lanes[(reached | runs_on | stopped)[lanes]]
            result[done] = np.where(reached, y + (cut - root) / slope, np.where(runs_on, np.inf, inside))[done]
            theta[done], lanes = np.where(reached[:, None], theta, within)[done], np.setdiff1d(lanes, done)
    return result, theta
