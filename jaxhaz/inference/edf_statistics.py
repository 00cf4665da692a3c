"""Kolmogorov's, Cramér and von Mises's, and Anderson and Darling's distances between residuals and the unit exponential."""

from __future__ import annotations

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def edf_statistics(residuals: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The three statistics, shape (lanes, 3), from residuals (lanes, n) and their counts.

    They compare the Kaplan–Meier estimate of u = 1 - exp(-residual) with the uniform, up to the last unit observed.
    With no censoring they are the usual D, W^2 and A^2.
    """
    order = np.lexsort((-1.0 * failed, residuals, weight > 0), axis=-1)
    residuals, failed, weight = (np.take_along_axis(column, order, -1) for column in (residuals, failed, weight))
    at_risk, zero = np.cumsum(weight[:, ::-1], axis=1)[:, ::-1], np.zeros((len(residuals), 1))
    count, level = at_risk[:, 0], np.hstack([zero, 1 - np.cumprod(1 - failed * weight / at_risk, axis=1)])
    spent = np.hstack([zero, residuals, np.where(failed[:, -1:] == 1, np.inf, residuals[:, -1:])])
    u = -np.expm1(-spent)
    before, after = u[:, :-1] - level, u[:, 1:] - level
    with np.errstate(all="ignore"):
        # On each step, (level - u)^2 / (u (1 - u)) = level^2 / u + (1 - level)^2 / (1 - u) - 1.
        wide = np.diff(spent) > 0
        weighted = np.where(wide & (level > 0), level**2 * np.diff(np.log(u)), 0) + np.where(
            wide & (level < 1), (1 - level) ** 2 * np.diff(spent), 0
        )
    largest = np.maximum(np.abs(before), np.abs(after)).max(axis=1)
    return np.stack(
        [largest, count * np.sum(after**3 - before**3, axis=1) / 3, count * (weighted.sum(axis=1) - u[:, -1])], axis=1
    )


def grouped_statistics(low: np.ndarray, high: np.ndarray, failed: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The statistics D, W^2 and A^2 (lanes, 3), where each failure's residual is known only to lie between `low` and `high`.

    Each failure is spread evenly over its interval in u = 1 - exp(-residual). If all units are alike, D is the greatest
    gap between the model's cdf and Kaplan and Meier's at any whole number.
    """
    starts, ends = (np.round(-np.expm1(-each), 12) for each in (low, high))
    ends = np.where(failed, np.maximum(ends, starts + 1e-9), starts)
    rate = np.where(failed, weight / np.where(failed, ends - starts, 1.0), 0.0)
    u, zero = np.hstack([0 * starts[:, :1], starts, ends]), np.zeros((len(low), 1))
    order = np.argsort(u, axis=1, kind="stable")
    u, slopes, leaving = (
        np.take_along_axis(each, order, 1)
        for each in (u, np.hstack([zero, rate, -rate]), np.hstack([zero, weight * ~failed, 0 * rate]))
    )
    count, width = weight.sum(1, keepdims=True), np.diff(u)
    failing = np.maximum(np.cumsum(slopes, 1)[:, :-1], 0.0) * width
    at_risk = count - np.cumsum(leaving, 1)[:, :-1] - (np.cumsum(failing, 1) - failing)
    seen = at_risk > 1e-6
    left = np.cumprod(1 - np.where(seen, np.minimum(failing / np.where(seen, at_risk, 1.0), 1.0), 0.0), axis=1)
    gaps = np.hstack([zero, 1 - left]) - u
    shares = (1 + _NODES[:, None, None]) / 2
    squares, inner = (gaps[:, :-1] + shares * np.diff(gaps)) ** 2, u[:, :-1] + shares * width
    weights = count * width * seen * _WEIGHTS[:, None, None] / 2
    tails = np.maximum(inner * (1 - inner), 1e-12)
    largest = np.where(seen, np.abs(gaps[:, 1:]), 0.0).max(1)
    return np.stack([largest, np.sum(weights * squares, (0, 2)), np.sum(weights * squares / tails, (0, 2))], axis=1)
