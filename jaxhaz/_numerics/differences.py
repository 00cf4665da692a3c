"""Derivatives from function values alone, against which autodiff is checked."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from jaxhaz._numerics.newton import Jet


def richardson_jet(values: Callable[[np.ndarray], np.ndarray], steps: np.ndarray) -> Jet:
    """Derivatives at 0 from function values alone.

    `values` maps offsets (m, p) to values (m,). Central differences at steps that halve are extrapolated twice, and
    each entry takes the step at which successive extrapolations agree best.
    """
    size, levels = len(steps), 9
    pairs = [(i, j) for i in range(size) for j in range(i)]
    axes = np.eye(size)
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)]).reshape(-1, size)
    lengths = 0.5 ** np.arange(levels)[:, None]
    offsets = (lengths[:, :, None] * directions * steps).reshape(-1, size)
    results = values(np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    centre, (ahead, behind) = results[0], results[1:].reshape(2, levels, -1)
    with np.errstate(invalid="ignore"):
        slope = ((ahead - behind) / (2 * lengths))[:, :size] / steps
        bend = (ahead - 2 * centre + behind) / lengths**2
        hessian = np.zeros((levels, size, size))
        hessian[:, range(size), range(size)] = bend[:, :size]
        for k, (i, j) in enumerate(pairs):
            hessian[:, i, j] = hessian[:, j, i] = (bend[:, size + k] - bend[:, i] - bend[:, j]) / 2
        return Jet(centre, _extrapolate(slope), _extrapolate(hessian / np.outer(steps, steps)))


def _extrapolate(estimates: np.ndarray) -> np.ndarray:
    """Richardson's extrapolation of estimates (levels, ...) at steps that halve. Each entry takes its steadiest level."""
    for factor in (4, 16):  # The error of a central difference is a series in step^2.
        estimates = (factor * estimates[1:] - estimates[:-1]) / (factor - 1)
    change = np.nan_to_num(np.abs(np.diff(estimates, axis=0)), nan=np.inf, posinf=np.inf)
    error = np.maximum(change[1:], change[:-1])
    best = np.argmin(error, axis=0)[None]
    return np.take_along_axis(estimates[1:-1], best, 0)[0]


@functools.cache
def _stencil(size: int, mixed: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    unit, (i, j) = np.eye(size), np.triu_indices(size if mixed else 0, 1)
    half = np.vstack([unit, unit[i] + unit[j]])
    return np.vstack([np.zeros(size), half, -half]), i, j


def jet_by_differences(
    f: Callable[[np.ndarray], np.ndarray], steps: np.ndarray, mixed: bool = True
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lane's value, gradient and Hessian at 0, from f at offsets (lanes, points, p), with `steps` (lanes, p).

    Unless it is `mixed`, the Hessian is diagonal.
    """
    stencil, i, j = _stencil(size := steps.shape[1], mixed)
    values = f(stencil * steps[:, None])
    ahead, behind = np.split(values[:, 1:], 2, axis=1)
    bends = ahead + behind - 2 * values[:, :1]
    hessian = bends[:, :size, None] * np.eye(size)
    hessian[:, i, j] = hessian[:, j, i] = (bends[:, size:] - bends[:, i] - bends[:, j]) / 2
    return values[:, 0], (ahead - behind)[:, :size] / (2 * steps), hessian / steps[:, :, None] / steps[:, None]
