"""Intervals from replicates (replicates, quantities). Each returns the limits, shape (2, quantities)."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from jaxhaz.errors import listing, warn

_NORMAL = NormalDist()


def two_sided(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    return -_NORMAL.inv_cdf((1 - level) / 2)


def _quantiles(values: np.ndarray, chances: Sequence[float]) -> np.ndarray:
    # Interpolating between a finite and an infinite replicate would give NaN.
    return np.quantile(values, chances, axis=0, method="linear" if np.isfinite(values).all() else "inverted_cdf")


def percentile(replicates: np.ndarray, level: float) -> np.ndarray:
    """The central quantiles."""
    return _quantiles(replicates, [(1 - level) / 2, (1 + level) / 2])


def bca(
    centre: np.ndarray,
    replicates: np.ndarray,
    jackknifed: np.ndarray,
    counts: np.ndarray,
    level: float,
    names: Sequence[str],
) -> np.ndarray:
    """Efron's bias-corrected and accelerated interval, with the acceleration from the jackknife."""
    limits, undefined = np.full((2, len(centre)), np.nan), []
    for i, column in enumerate(replicates.T):
        below = (np.mean(column < centre[i]) + np.mean(column <= centre[i])) / 2
        with np.errstate(all="ignore"):
            influence = np.average(jackknifed[:, i], weights=counts) - jackknifed[:, i]
            influence = influence / np.abs(influence).max() if influence.any() else influence
            acceleration = (
                np.sum(counts * influence**3) / (6 * np.sum(counts * influence**2) ** 1.5) if influence.any() else 0.0
            )
        if not 0 < below < 1 or np.isnan(acceleration):
            undefined.append(names[i])
            continue
        bias = _NORMAL.inv_cdf(below)
        shifted = bias + two_sided(level) * np.array([-1, 1])
        chances = [
            _NORMAL.cdf(bias + z / (1 - acceleration * z)) if acceleration * z < 1 else float(z > 0) for z in shifted
        ]
        limits[:, i] = _quantiles(column, chances)
    if undefined:
        warn(
            f"The BCa interval is NaN for {listing(dict.fromkeys(undefined))}: every replicate lies on one side of the estimate, or it is infinite. Use the percentile or profile interval."
        )
    return limits


def studentized(
    centre: np.ndarray,
    replicates: np.ndarray,
    error: np.ndarray,
    errors: np.ndarray,
    level: float,
    names: Sequence[str],
) -> np.ndarray:
    """The bootstrap-t interval."""
    limits, lacking = np.full((2, len(centre)), np.nan), {}
    with np.errstate(all="ignore"):
        pivots = np.where(replicates == centre, 0.0, (replicates - centre) / errors)
    for i, column in enumerate(pivots.T):
        usable = ~np.isnan(column) & ~np.isnan(error[i])
        if not usable.all():
            lacking[names[i]] = np.count_nonzero(~usable)
        if usable.any():
            limits[:, i] = centre[i] - error[i] * percentile(column[usable], level)[::-1]
    if lacking:
        warn(
            f"Up to {max(lacking.values())} of {len(replicates)} replicates have no standard error for {listing(lacking)}, because they or the fit lie on a "
            "boundary. The studentized interval leaves those out; the percentile and profile intervals do not."
        )
    return limits
