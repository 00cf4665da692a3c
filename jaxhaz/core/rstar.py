"""Skovgaard's r*: the signed root of the likelihood ratio, corrected so that it is nearly normal even in a small sample.

Let r be the signed root at a point of the profile of a function y. Then r* = r + log(u / r) / r, with

    u = [S^-1 q]_y |S| / |i| (|j| / |j_held|)^(1/2).

Here i, S and q are the covariances of the score at the estimate with itself, with the score at that point, and with the fall in
log-likelihood between the two. j is the observed information at the estimate, and j_held that of the other parameters at
the point. With y as a constraint, j_held is the curvature of the Lagrangian along it, so no parameter need be y itself.

The covariances are taken over a `ScoreSample`. Simulated data sets give Skovgaard's version, and the observed pieces Severini's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics import cost_model
from jaxhaz._numerics.newton import Jet
from jaxhaz.core.charts import slopes_at
from jaxhaz.core.level_sets import pulled
from jaxhaz.core.local_quadratics import FINE, Function, LocalQuadratics, Pursuits
from jaxhaz.core.problem import Surface
from jaxhaz.core.runs import NewtonResult, Settings

# In the signed root. A last Newton step takes off nearly all that is left.
_CLOSE = 2e-3
_MOST_ROUNDS = 12
# In standard errors: the longest first step, and how far astray a point may be and still show that r* has no meaning.
_STRIDE, _ON_PROFILE = 2.0, 0.1
# The least and the greatest slope in r that a correction is believed to have.
_TILTS = -0.5, 1.0
# About that slope where the profile is nearly a parabola.
_UNKNOWN_TILT = 0.04
# Nearer to the estimate than this root, r* is 0 / 0, and its correction is carried over from further out.
_NEAREST = 0.05
# The first point is sought at least this far out, and a point's correction is computed only if it lies this near its goal.
_FIRST_ROOT, _NEAR_GOAL = 0.5, 1.0
# With less than this share of its information at the estimate, another parameter has run to an edge or along a ridge.
_FADED = 0.01
# Scores whose correlations have a condition number above the square of this do not span the parameters.
_ILL_CONDITIONED = 1e7


# From a point to the log-likelihood (m,) and the score (m, p), in the parameters themselves, of each member of a sample.
Terms = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class ScoreSample:
    """Data sets, or independent pieces of one, over which covariances with the score at the `estimate` are taken.

    Each member stands for so many `counts`. The sample `is_usable` if its scores are finite and span the free parameters.
    """

    def __init__(
        self, surface: Surface, free: np.ndarray, estimate: np.ndarray, terms: Terms, counts: np.ndarray | None = None
    ) -> None:
        self._domains, self._scale, self._free, self._terms = surface.domains, surface.scale, free, terms
        self._values, scores = self._in_links(estimate)
        counts = np.ones(len(scores)) if counts is None else counts
        roots = np.sqrt(counts)
        centred = roots[:, None] * (scores - counts @ scores / counts.sum())
        sizes = np.linalg.norm(centred, axis=0)
        self.is_usable = bool(np.isfinite(self._values).all() and np.all((sizes > 0) & (sizes < np.inf)))
        self.is_usable = (
            self.is_usable and len(scores) > len(sizes) and np.linalg.cond(centred / sizes) < _ILL_CONDITIONED
        )
        if self.is_usable:
            self._regression = np.linalg.pinv(centred / sizes) / sizes[:, None] * roots

    def _in_links(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = self._terms(theta)
        return values, (scores * slopes_at(self._domains, theta, self._scale, np))[:, self._free]

    def factor(self, theta: np.ndarray, gradient: np.ndarray) -> float:
        """[S^-1 q]_y |S| / |i| at a point where y has that gradient in the links. It is positive where y has risen."""
        if not self.is_usable:
            return np.nan
        values, scores = self._in_links(theta)
        # Regressing on the scores at the estimate gives i^-1 S and i^-1 q.
        slopes, fall = self._regression @ scores, self._regression @ (self._values - values)
        size = np.linalg.det(slopes)
        return -gradient @ np.linalg.solve(slopes, fall) * size if 0 < abs(size) < np.inf else np.nan


class ProfilePoints(NamedTuple):
    """Points that are on, or very near, the profile of y.

    Attributes
    ----------
    root : ndarray
        The signed root r of the likelihood ratio.
    rate : ndarray
        Its derivative in y.
    astray : ndarray
        How many standard errors the other parameters are from their best.
    scale : ndarray
        u over the `ScoreSample.factor`. It is NaN where the other parameters have no regular maximum.
    """

    root: np.ndarray
    rate: np.ndarray
    astray: np.ndarray
    scale: np.ndarray

    def lane(self, i: int) -> ProfilePoints:
        return ProfilePoints(*(field[i] for field in self))

    def correction(self, sample: ScoreSample, theta: np.ndarray, gradient: np.ndarray) -> float:
        """r* - r at one point, where y has that gradient. It is NaN where r* has no meaning."""
        return np.log(sample.factor(theta, gradient) * self.scale / self.root) / self.root


def profile_points(fits: NewtonResult, here: NewtonResult, y: Jet, sign: np.ndarray, free: np.ndarray) -> ProfilePoints:
    """What the likelihood's jets `here` and those of y say of the profile. `sign` is 1 where y is above its estimate."""
    block = np.ix_(np.arange(len(sign)), np.flatnonzero(free), np.flatnonzero(free))
    # In the coordinates that `whitening` gives, the information at the estimate is the identity.
    sizes, directions = np.linalg.eigh(-fits.hessian[block])
    whitening = directions / np.sqrt(sizes)[:, None]
    slope, normal = (np.einsum("li,lij->lj", each.gradient[:, free], whitening) for each in (here, y))
    error = np.linalg.norm(normal, axis=1)
    normal = normal / error[:, None]
    multiplier = -np.vecdot(slope, normal) / error
    lagrangian = -(here.hessian + multiplier[:, None, None] * y.hessian)[block]
    along = normal[:, :, None] * normal[:, None]
    across = whitening @ (np.eye(free.sum()) - along)
    held = across.swapaxes(1, 2) @ lagrangian @ across + along
    curvatures, axes = np.linalg.eigh(np.nan_to_num(held, posinf=0, neginf=0))
    is_regular = curvatures[:, 0] > _FADED
    left = np.einsum("li,lij->lj", slope + (multiplier * error)[:, None] * normal, axes)
    astray = np.sqrt(np.sum(left**2 / np.maximum(curvatures, _FADED), axis=1))
    root = sign * np.sqrt(2 * np.maximum(fits.value - here.value, 0.0))
    rate = np.where(np.abs(root) > _NEAREST, multiplier / root, 1 / error)
    return ProfilePoints(root, rate, astray, np.where(is_regular, 1 / error / np.sqrt(curvatures.prod(1)), np.nan))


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


@np.errstate(all="ignore")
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
    """The value of each lane's function at which r* reaches its cut, by Newton's method along the profile.

    `fits` are regular maxima with their jets, each of one lane of the surface and with one of the `samples`. With no
    samples, r is left uncorrected. A lane begins at its fit, or else at one of some `starts` that are on its profile.
    The `tolerance` is in standard errors. If it is rough, a lane on which r* loses its meaning goes on with r, and else fails.
    At a low level the limit may lie on the other side of the estimate, since r* allows for the estimate's bias.
    """
    models, goals = LocalQuadratics(surface, fits, free, function, lanes, tolerance), _Goals(cuts)
    estimate, error = models.current.value.copy(), models.current.error.copy()
    thetas = fits.theta[lanes.fit] if starts is None else starts.copy()
    ends = Ends(
        np.where(error == 0, estimate, np.nan), thetas, np.zeros(len(cuts)), np.full(len(cuts), samples is not None)
    )

    def move(some: np.ndarray, target: np.ndarray, rate: np.ndarray) -> None:
        """Take some lanes to the profile near the `target` of their quadratics, where r is to have its goal and that rate."""
        if len(some):
            width = np.fmin(1.0, 1 / rate) / 4
            aim, part = target + goals.roots[some] * rate * width**2, surface.of_lanes(lanes.fit[some])
            thetas[some] = pulled(
                part,
                free,
                thetas[some],
                aim,
                width,
                lambda x, u, k: models.jet(x, u, some[k]),
                (5 * tolerance) ** 2 / 10,
            )

    going = np.flatnonzero((error > 0) & np.isfinite(estimate + error))
    fresh = going[(thetas == fits.theta[lanes.fit]).all(axis=1)[going]]
    move(fresh, goals.roots[fresh], np.ones(len(fresh)))
    for turn in range(_MOST_ROUNDS):
        if not len(going):
            break
        fit, seen = lanes.fit[going], models.sighted_at(thetas[going], going)
        with cost_model.counted(apart=True):  # A few jets would never repay a kernel.
            here = surface.of_lanes(fit).newton(thetas[going], np.tile(free, (len(going), 1)), Settings(iterations=0))
        points = profile_points(fits.lane(fit), here, seen.jet, np.sign(seen.y - estimate[going]), free)
        is_sound = np.isfinite(seen.y + points.root) & (points.rate > 0)

        wanted = is_sound & (np.abs(points.root - goals.roots[going]) < _NEAR_GOAL) & (np.abs(points.root) > _NEAREST)
        correction = np.zeros(len(going))
        if samples is not None:
            gradients = np.asarray(seen.jet.gradient)[:, free]
            for k in np.flatnonzero(wanted & ends.is_corrected[going]).tolist():
                correction[k] = points.lane(k).correction(samples[fit[k]], thetas[going[k]], gradients[k])
        is_lost = np.isnan(correction) & (points.astray < _ON_PROFILE)
        ends.is_corrected[going[is_lost]], correction[is_lost] = False, 0.0
        goals.forget(going[is_lost])
        is_sound &= ends.is_corrected[going] | (samples is None or tolerance > FINE)
        wanted &= np.isfinite(correction)
        goals.learn(going[wanted], points.root[wanted], correction[wanted])

        miss = goals.roots[going] - points.root
        step = np.clip(miss / points.rate, -_STRIDE * (turn + 1), _STRIDE * (turn + 1))
        # The last step is not checked. Its error grows with the profile's departure from a parabola, on which the rate is 1.
        is_near = (np.abs(miss) < _CLOSE) | (
            np.abs(miss) * (np.abs(points.rate - 1) + _UNKNOWN_TILT) < tolerance / 2 * (tolerance > FINE)
        )
        is_done = is_sound & goals.are_known[going] & is_near & (points.astray < 2 * tolerance)
        bend = models.current.bend[going]
        rise = seen.slope * np.where(bend == 0, step, np.expm1(bend * step) / bend)
        ends.limit[going[is_done]], ends.root[going] = (seen.y + rise)[is_done], goals.roots[going]
        going = going[goes_on := is_sound & ~is_done]
        move(going, (seen.jet.value + step)[goes_on], points.rate[goes_on])
    return ends._replace(limit=lanes.side * ends.limit)
