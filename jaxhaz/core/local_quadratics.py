"""Quadratic stand-ins for a function of the parameters that is costly to evaluate, such as a quantile of a bare hazard."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics.differences import jet_by_differences
from jaxhaz._numerics.newton import Jet
from jaxhaz.core.charts import charted
from jaxhaz.core.problem import Surface
from jaxhaz.core.runs import NewtonResult

# Differences are taken over this share of a parameter's standard error given the others, and over no more than this in its link.
_STEP, _LONGEST_STEP = 0.01, 0.004
# In standard errors: how far a quadratic may move a limit before it is fitted again. The coarse tolerance is for a function
# that needs a simulation or a differential equation at each point. A 2.5% tail then stays between 2.1% and 3.0%.
FINE, ROUGH, COARSE = 1e-3, 0.02, 0.08
# With more free parameters than this, fitting is costly, and the tolerance is never the fine one.
_FEW = 4
# The error that `sighted_at` estimates is some three or four times a limit's real error. Only the coarse tolerance allows for that.
_OVERSTATED = 3.0

# From points (points, p) to each entry of a function there (points, entries).
Function = Callable[[np.ndarray], np.ndarray]


class Pursuits(NamedTuple):
    """What each lane follows: one `entry` of a function under the fit numbered `fit`, upwards (`side` 1) or downwards (-1)."""

    fit: np.ndarray
    entry: np.ndarray
    side: np.ndarray

    def only(self, kept: np.ndarray) -> Pursuits:
        return Pursuits(*(field[kept] for field in self))


def shifted(surface: Surface, thetas: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The points (..., p) that lie some steps from `thetas` in the links. A real parameter's step is in its own `scale`."""
    thetas, steps = np.broadcast_arrays(thetas, steps)
    with np.errstate(all="ignore"):
        columns = [
            domain.shift(thetas[..., i], steps[..., i] * (surface.scale[i] if domain.is_real else 1.0))
            for i, domain in enumerate(surface.domains)
        ]
    return np.where(steps == 0, thetas, np.stack(columns, axis=-1))


class _Quadratics(NamedTuple):
    """For each lane, m = gradient . x + x . hessian . x / 2 at the offset x from its `centre`, in the free parameters' links.

    m is in standard errors, and has no curvature along the way that the profile sets out. That curvature is the `bend`
    of a monotone map, y = value + error * expm1(bend * m) / bend. So m is nearly the same for y, log y and logit y.
    """

    centre: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    value: np.ndarray
    error: np.ndarray
    bend: np.ndarray


class Sighting(NamedTuple):
    """At some points: the function's own value `y`, the `jet` of its stand-in m, and the `slope` of y in m."""

    y: np.ndarray
    jet: Jet
    slope: np.ndarray


class LocalQuadratics:
    """For each lane, a quadratic m in the links whose level sets are, to second order, those of y = side * function[entry].

    They begin at the `fits`, where one set of differences serves every entry. One is fitted afresh only where it has
    missed its function, and m then starts again from 0.
    """

    def __init__(
        self,
        surface: Surface,
        fits: NewtonResult,
        free: np.ndarray,
        function: Function,
        lanes: Pursuits,
        tolerance: float,
    ) -> None:
        self.surface, self.own, self.function, self.lanes = surface, np.flatnonzero(free), function, lanes
        errors = 1 / np.sqrt(np.abs(np.diagonal(fits.hessian, 0, 1, 2)[:, self.own]))
        self._steps = np.fmin(_STEP * errors, _LONGEST_STEP)
        self._covariances = fits.covariance[:, self.own[:, None], self.own]
        self._information = -fits.hessian
        self._tolerance = tolerance if len(self.own) <= _FEW else max(tolerance, ROUGH)
        self._tolerance *= _OVERSTATED if tolerance >= COARSE else 1.0
        self.current = self._fitted(fits.theta, np.arange(len(fits.theta)), lanes.fit, lanes)

    def _fitted(self, centres: np.ndarray, fit: np.ndarray, place: np.ndarray, lanes: Pursuits) -> _Quadratics:
        """The quadratics of some lanes. Each is about the centre numbered `place`, and each centre belongs to a `fit`."""

        def at(offsets: np.ndarray) -> np.ndarray:
            moves = np.zeros((len(centres), offsets.shape[1], centres.shape[1]))
            moves[..., self.own] = offsets[:1] / self._steps[lanes.fit[0]] * self._steps[fit, None]
            values = self.function(shifted(self.surface, centres[:, None], moves).reshape(-1, centres.shape[1]))
            return lanes.side[:, None] * values.reshape(*moves.shape[:2], -1)[place, :, lanes.entry]

        value, gradient, hessian = jet_by_differences(at, self._steps[lanes.fit])
        size = np.abs(gradient).max(axis=1, keepdims=True)  # Dividing by it keeps the squares in range.
        way = (self._covariances[lanes.fit] @ (gradient / size)[:, :, None])[:, :, 0]
        spread = np.sqrt(np.vecdot(way, gradient / size))[:, None]
        error, way = size * spread, way / spread
        gradient, hessian = gradient / error, hessian / error[:, :, None]
        bend = np.einsum("li,lij,lj->l", way, hessian, way)
        hessian = hessian - bend[:, None, None] * gradient[:, :, None] * gradient[:, None]
        return _Quadratics(centres[place], gradient, hessian, value, np.where(size == 0, 0.0, error)[:, 0], bend)

    def jet(self, starts: np.ndarray, u: np.ndarray, lanes: np.ndarray) -> Jet:
        """The jets of m for some lanes, at the coordinates u (lanes, p) of the charts that are centred on `starts`."""
        surface, own = self.surface, self.own
        centre, gradient, hessian = (field[lanes] for field in self.current[:3])
        offsets, slopes, bends = u[:, own].copy(), np.ones((len(u), len(own))), np.zeros((len(u), len(own)))
        for k, i in enumerate(own):
            domain, start = surface.domains[i], starts[:, i]
            if domain.reaches_zero:  # Only this kind of chart is not a shift of the link.
                (theta,) = charted([domain], start[:, None], u[:, [i]], surface.scale[[i]], np.ones((1, 1), bool), np)
                start, offsets[:, k], slopes[:, k] = theta.value[:, 0], 0.0, (theta.slope / theta.value)[:, 0]
                bends[:, k] = (theta.bend / theta.value)[:, 0] - slopes[:, k] ** 2
            way = domain.link(start) - domain.link(centre[:, i])
            offsets[:, k] += way / surface.scale[i] if domain.is_real else way
        turned = (hessian @ offsets[:, :, None])[:, :, 0]
        result = Jet(np.vecdot(gradient + turned / 2, offsets), np.zeros(u.shape), np.zeros((*u.shape, u.shape[1])))
        result.gradient[:, own] = (gradient + turned) * slopes
        result.hessian[:, own[:, None], own] = hessian * slopes[:, :, None] * slopes[:, None]
        result.hessian[:, own, own] += (gradient + turned) * bends
        return result

    def _predicted(self, thetas: np.ndarray, lanes: np.ndarray) -> Sighting:
        jet = self.jet(thetas, np.zeros(thetas.shape), lanes)
        value, error, bend = (field[lanes] for field in self.current[3:])
        rise = np.where(bend == 0, jet.value, np.expm1(bend * jet.value) / bend)
        return Sighting(value + error * rise, jet, error * np.exp(bend * jet.value))

    def _staleness(self, thetas: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """About how much each quadratic's curvature has changed on the way to its point, in standard errors.

        A function's third derivatives are taken to be of the size of the square of its second.
        """
        surface, fit = self.surface, self.lanes.fit[lanes]
        ways = np.zeros(thetas.shape)
        for i in self.own:
            way = surface.domains[i].link(thetas[:, i]) - surface.domains[i].link(self.current.centre[lanes, i])
            ways[:, i] = way / surface.scale[i] if surface.domains[i].is_real else way
        curvature = self.current.hessian[lanes] @ self._covariances[fit]
        distance = np.sqrt(np.abs(np.einsum("li,lij,lj->l", ways, np.nan_to_num(self._information[fit]), ways)))
        return np.einsum("lij,lji->l", curvature, curvature) * distance

    def sighted_at(self, thetas: np.ndarray, lanes: np.ndarray) -> Sighting:
        """The sighting at some lanes' points. A quadratic that misses its function, or is stale, is fitted again there."""
        own, expected = self.lanes.only(lanes), self._predicted(thetas, lanes)
        y = own.side * self.function(thetas)[np.arange(len(lanes)), own.entry]
        error = np.abs(y - expected.y) / expected.slope + self._staleness(thetas, lanes)
        if len(missed := np.flatnonzero(~(error <= self._tolerance) & np.isfinite(y))):
            fresh = self._fitted(thetas[missed], own.fit[missed], np.arange(len(missed)), own.only(missed))
            for field, part in zip(self.current, fresh, strict=True):
                field[lanes[missed]] = part
            expected = self._predicted(thetas, lanes)
        return expected._replace(y=y)
