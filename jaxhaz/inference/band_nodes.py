"""The few times at which a band is solved, and the interpolation of its reach between them."""

from __future__ import annotations

import numpy as np

# A band is solved at so many times, and at so many more for each radian through which its gradient turns; but at no more than the last.
_FEWEST_NODES, _NODES_A_RADIAN, _MOST_NODES = 5, 1.5, 25


def nodes_of(
    slopes: np.ndarray, spread: np.ndarray, errors: np.ndarray, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each time's place along a band, and the numbers of the times at which to solve it.

    A limit's reach depends on the direction in which the curve pulls the parameters. So the places advance with the
    angle between successive gradients, and a little with the curve's log.

    `slopes` (times, p) are the gradients of the curve's `logs` in the links, and `errors` theirs under the covariance `spread`.
    """
    with np.errstate(all="ignore"):
        cosines = np.vecdot(slopes[1:] @ spread, slopes[:-1]) / (errors[1:] * errors[:-1])
    angles, rises = np.nan_to_num(np.arccos(np.clip(cosines, -1, 1))), np.abs(np.diff(logs))
    place = np.append(0.0, np.cumsum(angles + rises / max(rises.sum(), 1.0)))
    count = min(_FEWEST_NODES + int(_NODES_A_RADIAN * angles.sum()), _MOST_NODES)
    distinct = np.unique(place, return_index=True)[1]
    if len(distinct) <= count + 2:
        return place, distinct
    nearest = np.abs(place[distinct] - np.linspace(0, place[-1], count)[:, None]).argmin(axis=1)
    return place, distinct[np.unique(nearest)]


def between(place: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values at the nodes, interpolated to every place. Next to a limit that is open, the band stays open."""
    if len(nodes) == len(place):
        return values
    if len(nodes) > 2 and np.isfinite(values).all():
        from scipy.interpolate import Akima1DInterpolator

        return Akima1DInterpolator(place[nodes], values, method="makima")(place)
    is_known = np.isfinite(values)
    result = np.interp(place, place[nodes], np.where(is_known, values, 0.0))
    for k in np.flatnonzero(~is_known):
        result[np.interp(place, place[nodes], np.arange(len(nodes)) == k) > 0] = values[k]
    return result
