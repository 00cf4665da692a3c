"""Harrell's count of the pairs of units whose risks are in the order of their failures."""

from __future__ import annotations

import numpy as np


def _weight_above(keys: np.ndarray, weight: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The total weight of the keys strictly between each pair of limits."""
    order = np.argsort(keys)
    keys, totals = keys[order], np.append(0.0, np.cumsum(weight[order]))
    return totals[np.searchsorted(keys, high)] - totals[np.searchsorted(keys, low, "right")]


def ordered_pairs(
    entry: np.ndarray, lower: np.ndarray, upper: np.ndarray, weight: np.ndarray, risk: np.ndarray
) -> np.ndarray:
    """The weight of the concordant pairs, with half that of the tied ones, and that of all pairs whose order is known.

    A failure is paired with each row that was at risk then, and is known to have outlived it. It takes n log^2 n steps.
    """
    places = np.unique(np.concatenate([entry, lower, upper]), return_inverse=True)[1].reshape(3, -1)
    failed, rank = upper < np.inf, np.unique(risk, return_inverse=True)[1]
    # At one time, the failures come first. A row counts until it leaves, less until it enters.
    leaves, moments, size = 2 * places[1] + (lower < upper), 2 * places[2][failed], 2 * places.max() + 3
    keys = np.append(leaves, np.minimum(2 * places[0] + (entry > 0), leaves))
    signed, ranks, own = np.append(weight, -weight), np.tile(rank, 2), rank[failed]

    def outliving(groups: np.ndarray, asked: np.ndarray) -> np.ndarray:
        return _weight_above(groups * size + keys, signed, asked * size + moments, (asked + 1) * size)

    # A lower rank has the same leading bits, and then a 0 for a 1.
    below = sum(
        ((own >> bit) & 1) * outliving(ranks >> bit, (own >> bit) ^ 1) for bit in range(int(rank.max()).bit_length())
    )
    return np.array([below + outliving(ranks, own) / 2, outliving(0 * ranks, 0 * own)]) @ weight[failed]
