"""The hazard and the density that the data show in each of some bins of time, with no model."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, is_exact


def _falls(estimate: Any, edges: np.ndarray) -> np.ndarray:
    """The share of the units that fail in each bin. The first bin takes all that fail before it, except at time 0."""
    return -np.diff(estimate(np.append(0.0, edges[1:])))


def binned_density(estimate: Any, edges: np.ndarray) -> np.ndarray:
    """The fall of a nonparametric `estimate` of survival across each bin, over the bin's width."""
    return _falls(estimate, edges) / np.diff(edges)


def binned_hazard(data: Lifetimes, estimate: Any, edges: np.ndarray) -> np.ndarray:
    """The failures in each bin, over the time at risk in it.

    Where failures lie within intervals, or the survivors are not seen, both come from the nonparametric `estimate` of
    survival, which is then taken to fall in a straight line from each of its steps to the next.
    """
    if is_exact(data):
        weight, entry = data.weights(), 0.0 if data.entry is None else data.entry
        bins = itertools.pairwise(edges)
        exposure = [
            weight @ np.maximum(np.minimum(data.lower, high) - np.maximum(entry, low), 0.0) for low, high in bins
        ]
        failures = np.diff([(weight * data.event) @ (data.lower <= edge) for edge in edges])
        return failures / exposure
    times = np.union1d(edges, estimate.time[(estimate.time > edges[0]) & (estimate.time < edges[-1])])
    alive = estimate(np.append(0.0, times[1:]))
    lived = np.append(0.0, np.cumsum(np.diff(times) * (alive[1:] + alive[:-1]) / 2))
    return _falls(estimate, edges) / np.diff(lived[np.searchsorted(times, edges)])
