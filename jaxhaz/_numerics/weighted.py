"""Statistics of values that each stand for several."""

from __future__ import annotations

import numpy as np

# A weight that adds nothing to any sum, and whose cube is still a float.
VANISHING_WEIGHT = 1e-50


def quantiles(values: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """What `numpy.quantile` gives for the values, each repeated `weight` times. Weights need not be whole."""
    order = np.argsort(values)
    values, weight = values[order], weight[order]
    reached = np.cumsum(weight / min(weight.min(), 1.0))
    below, fraction = np.divmod(shares * (reached[-1] - 1), 1)
    low, high = (values[np.minimum(np.searchsorted(reached, below + k), len(values) - 1)] for k in (0.5, 1.5))
    return low + fraction * (high - low)
