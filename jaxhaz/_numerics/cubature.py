"""A few weighted points that stand for many, in the mean of any smooth function."""

from __future__ import annotations

import numpy as np

# The most and the least degree of the polynomials whose means are kept, and the most points.
_HIGHEST, _LOWEST, _MOST_POINTS = 20, 7, 160
# A product adds nothing to the polynomials before it if less than this share of it is new.
_NEW = 1e-8


def _polynomials(points: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray | None:
    """Orthonormal polynomials (count, points) times the roots of the weights, to as high a degree as `most` allows.

    A coordinate with few values has few polynomials, so it costs little. The result is None if the degree is too low.
    """
    coordinates = (points - weights @ points).T[np.ptp(points, axis=0) > 0]
    basis = latest = np.sqrt(weights)[None]
    for degree in range(1, _HIGHEST + 1):
        count = len(basis)
        for product in (polynomial * coordinate for polynomial in latest for coordinate in coordinates):
            rest = product - basis @ product @ basis
            rest -= basis @ rest @ basis  # Once more, for what rounding left.
            if np.linalg.norm(rest) > _NEW * np.linalg.norm(product):
                basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            if len(basis) > most:
                return basis[:count] if degree > _LOWEST else None
        latest = basis[count:]
    return basis


def condensed(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """At most a quarter of the points (count, coordinates), with positive weights that keep the mean of each polynomial.

    The `weights` add up to 1. By Carathéodory's theorem no more points are needed than there are polynomials, and
    nonnegative least squares finds them. The result is None if the points have too many coordinates for that to help.
    """
    basis = _polynomials(points, weights, min(len(points) // 4, _MOST_POINTS))
    if basis is None:
        return None
    from scipy.optimize import nnls

    roots = np.sqrt(weights)
    try:
        found = nnls(basis, basis @ roots)[0] * roots
    except RuntimeError:  # It ran out of iterations.
        return None
    return points[found > 0], found[found > 0] / found.sum()
