"""Skovgaard's r*: the signed root of the likelihood ratio, corrected so that it is nearly normal even in a small sample.

Let r be the signed root at a point of the profile of a function y. Then r* = r + log(u / r) / r, with

    u = [S^-1 q]_y |S| / |i| (|j| / |j_held|)^(1/2).

Here i, S and q are the covariances of the score at the estimate with itself, with the score at that point, and with the fall in
log-likelihood between the two. j is the observed information at the estimate, and j_held that of the other parameters at
the point. With y as a constraint, j_held is the curvature of the Lagrangian along it, so no parameter need be y itself.

The covariances are taken over a `ScoreSample`. Simulated data sets give Skovgaard's version, and the observed pieces Severini's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics.newton import Jet
from jaxhaz.core.charts import slopes_at
from jaxhaz.core.problem import Surface
from jaxhaz.core.runs import NewtonResult

# Nearer to the estimate than this root, r* is 0 / 0, and its correction is carried over from further out.
NEAREST = 0.05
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
        # Regressing on the scores at the estimate gives i^-1 S and i^-1 q. S^-1 q is about the way back to the estimate, hence the minus.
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
    # With a curvature of 1 put along the normal, the determinant is that of the directions across it.
    held = across.swapaxes(1, 2) @ lagrangian @ across + along
    curvatures, axes = np.linalg.eigh(np.nan_to_num(held, posinf=0, neginf=0))
    is_regular = curvatures[:, 0] > _FADED
    left = np.einsum("li,lij->lj", slope + (multiplier * error)[:, None] * normal, axes)
    astray = np.sqrt(np.sum(left**2 / np.maximum(curvatures, _FADED), axis=1))
    root = sign * np.sqrt(2 * np.maximum(fits.value - here.value, 0.0))
    rate = np.where(np.abs(root) > NEAREST, multiplier / root, 1 / error)
    return ProfilePoints(root, rate, astray, np.where(is_regular, 1 / error / np.sqrt(curvatures.prod(1)), np.nan))
