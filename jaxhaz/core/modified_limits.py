"""The limits at which r* reaches a cut-off, by Newton's method along the profile of any function.

Each round takes every lane to a point of its profile, by the pull of `level_sets`. There it measures r, its slope and the
correction r* - r, and from those predicts where r* will reach the cut-off.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics import cost_model
from jaxhaz.core.level_sets import pulled
from jaxhaz.core.local_quadratics import FINE, Function, LocalQuadratics, Pursuits, Sighting
from jaxhaz.core.problem import Surface
from jaxhaz.core.rstar import NEAREST, ProfilePoints, ScoreSample, profile_points
from jaxhaz.core.runs import NewtonResult, Settings

# In the signed root. A last Newton step takes off nearly all that is left.
_CLOSE = 2e-3
_MOST_ROUNDS = 12
# In standard errors: the longest first step, and how far astray a point may be and still show that r* has no meaning.
_STRIDE, _ON_PROFILE = 2.0, 0.1
# The first point is sought at least this far out, and a point's correction is computed only if it lies this near its goal.
_FIRST_ROOT, _NEAR_GOAL = 0.5, 1.0
# The least and the greatest slope in r that a correction is believed to have.
_TILTS = -0.5, 1.0
# About that slope where the profile is nearly a parabola.
_USUAL_TILT = 0.04


class Ends(NamedTuple):
    """Each lane's `limit`, the point of the profile that is nearest to it, r at the limit, and whether that was corrected.

    A lane that failed has a limit of NaN.
    """

    limit: np.ndarray
    theta: np.ndarray
    root: np.ndarray
    is_corrected: np.ndarray


class _Goals:
    """For each lane, the value of r at which r* is expected to reach its cut. The correction r* - r is nearly a line in r."""

    def __init__(self, cuts: np.ndarray) -> None:
        self.cuts, self.roots = cuts, np.maximum(cuts, _FIRST_ROOT)
        self._last_root, self._last_correction = np.full((2, len(cuts)), np.nan)
        self._tilt = np.zeros(len(cuts))

    @property
    def are_known(self) -> np.ndarray:
        return np.isfinite(self._last_root)

    def forget(self, lanes: np.ndarray) -> None:
        self._last_root[lanes], self._tilt[lanes] = np.nan, 0.0

    def learn(self, lanes: np.ndarray, root: np.ndarray, correction: np.ndarray) -> None:
        """Take in some lanes' corrections at these roots."""
        run = root - self._last_root[lanes]
        secant = np.clip((correction - self._last_correction[lanes]) / run, *_TILTS)
        self._tilt[lanes] = np.where(np.abs(run) > 5 * _CLOSE, secant, self._tilt[lanes])
        self._last_root[lanes], self._last_correction[lanes] = root, correction
        self.roots[lanes] = root + (self.cuts[lanes] - root - correction) / (1 + self._tilt[lanes])


class _Walk:
    """The state of all the lanes. Its arguments are those of `modified_limits`, and its methods take the numbers of some lanes."""

    def __init__(
        self,
        fits: NewtonResult,
        free: np.ndarray,
        models: LocalQuadratics,
        cuts: np.ndarray,
        samples: Sequence[ScoreSample] | None,
        tolerance: float,
    ) -> None:
        self.fits, self.free, self.models, self.samples, self.tolerance = fits, free, models, samples, tolerance
        self.surface, self.fit, self.goals = models.surface, models.lanes.fit, _Goals(cuts)
        self.estimate = models.current.value.copy()
        constant = np.where(models.current.error == 0, self.estimate, np.nan)
        self.ends = Ends(constant, fits.theta[self.fit], np.zeros(len(cuts)), np.full(len(cuts), samples is not None))

    def move(self, lanes: np.ndarray, target: np.ndarray, rate: np.ndarray) -> None:
        """Go to the profile near the `target` of each lane's quadratic, where r is to have its goal and that rate.

        The pull balances the profile's slope, which is r times its rate, so it aims past the target by that times width^2.
        """
        if not len(lanes):
            return
        width = np.fmin(1.0, 1 / rate) / 4
        self.ends.theta[lanes] = pulled(
            self.surface.of_lanes(self.fit[lanes]),
            self.free,
            self.ends.theta[lanes],
            target + self.goals.roots[lanes] * rate * width**2,
            width,
            lambda starts, u, some: self.models.jet(starts, u, lanes[some]),
            2.5 * self.tolerance**2,  # A decrement is a squared distance, so a run stops within about the tolerance.
        )

    def measured(self, lanes: np.ndarray) -> tuple[Sighting, ProfilePoints]:
        """The function and the profile at the lanes' points."""
        thetas, fit = self.ends.theta[lanes], self.fit[lanes]
        seen = self.models.sighted_at(thetas, lanes)
        with cost_model.counted(apart=True):  # A few jets would never repay a kernel.
            here = self.surface.of_lanes(fit).newton(
                thetas, np.tile(self.free, (len(lanes), 1)), Settings(iterations=0)
            )
        return seen, profile_points(
            self.fits.lane(fit), here, seen.jet, np.sign(seen.y - self.estimate[lanes]), self.free
        )

    def correct(self, lanes: np.ndarray, seen: Sighting, points: ProfilePoints) -> None:
        """Move the goals of the lanes that are near them, by their corrections. A lane on which r* has no meaning loses it."""
        is_near = (np.abs(points.root - self.goals.roots[lanes]) < _NEAR_GOAL) & (np.abs(points.root) > NEAREST)
        correction, gradients = np.zeros(len(lanes)), np.asarray(seen.jet.gradient)[:, self.free]
        for k in np.flatnonzero(is_near & self.ends.is_corrected[lanes]).tolist():
            assert self.samples is not None
            correction[k] = points.lane(k).correction(
                self.samples[self.fit[lanes[k]]], self.ends.theta[lanes[k]], gradients[k]
            )
        is_lost = ~np.isfinite(correction) & (points.astray < _ON_PROFILE)
        self.ends.is_corrected[lanes[is_lost]], correction[is_lost] = False, 0.0
        self.goals.forget(lanes[is_lost])
        known = is_near & np.isfinite(correction)
        self.goals.learn(lanes[known], points.root[known], correction[known])

    def has_arrived(self, lanes: np.ndarray, points: ProfilePoints) -> np.ndarray:
        """Whether each lane is so near its goal that a last step needs no checking."""
        miss = np.abs(self.goals.roots[lanes] - points.root)
        # That step's error grows with the profile's departure from a parabola, on which the rate is 1.
        is_roughly_there = miss * (np.abs(points.rate - 1) + _USUAL_TILT) < self.tolerance / 2
        is_there = (miss < _CLOSE) | (is_roughly_there & (self.tolerance > FINE))
        return is_there & self.goals.are_known[lanes] & (points.astray < 2 * self.tolerance)

    def advance(self, lanes: np.ndarray, stride: float) -> np.ndarray:
        """Take one round, with steps of at most `stride` standard errors. Returns the lanes that have neither ended nor failed."""
        seen, points = self.measured(lanes)
        self.correct(lanes, seen, points)
        is_sound = np.isfinite(seen.y + points.root) & (points.rate > 0)
        is_sound &= self.ends.is_corrected[lanes] | (self.samples is None or self.tolerance > FINE)
        step = np.clip((self.goals.roots[lanes] - points.root) / points.rate, -stride, stride)
        is_done, bend = is_sound & self.has_arrived(lanes, points), self.models.current.bend[lanes]
        rise = seen.slope * np.where(bend == 0, step, np.expm1(bend * step) / bend)
        self.ends.limit[lanes[is_done]], self.ends.root[lanes] = (seen.y + rise)[is_done], self.goals.roots[lanes]
        goes_on = is_sound & ~is_done
        self.move(lanes[goes_on], (seen.jet.value + step)[goes_on], points.rate[goes_on])
        return lanes[goes_on]


def modified_limits(
    surface: Surface,
    fits: NewtonResult,
    free: np.ndarray,
    function: Function,
    lanes: Pursuits,
    cuts: np.ndarray,
    samples: Sequence[ScoreSample] | None,
    starts: np.ndarray | None = None,
    tolerance: float = FINE,
) -> Ends:
    """The value of each lane's function at which r* reaches its cut. At a low level that may be past the estimate.

    Parameters
    ----------
    fits
        Regular maxima with their jets, each of one lane of the surface.
    samples
        One for each fit. With none, r is left uncorrected.
    starts : (lanes, p), optional
        Points of the lanes' profiles. By default each lane begins at its fit.
    tolerance
        In standard errors. If it is rougher than `FINE`, a lane on which r* loses its meaning goes on with r. Otherwise it fails.
    """
    with np.errstate(all="ignore"):
        models = LocalQuadratics(surface, fits, free, function, lanes, tolerance)
        walk = _Walk(fits, free, models, cuts, samples, tolerance)
        going = np.flatnonzero((models.current.error > 0) & np.isfinite(walk.estimate + models.current.error))
        if starts is not None:
            walk.ends.theta[:] = starts
        fresh = going[(walk.ends.theta == fits.theta[lanes.fit]).all(axis=1)[going]]
        walk.move(fresh, walk.goals.roots[fresh], np.ones(len(fresh)))
        for turn in range(1, _MOST_ROUNDS + 1):
            if len(going):
                going = walk.advance(going, _STRIDE * turn)
    return walk.ends._replace(limit=lanes.side * walk.ends.limit)
