"""Products with covariates that are nearly all 0, as the columns of a factor with many levels are. On the host."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

# Dense products are the quicker for fewer columns than the first, or if more than the second share of the entries are not 0.
_FEWEST_COLUMNS, _DENSEST = 48, 0.1

# By the identity of the array that owns the memory, and then by the place of a view in it.
_known: dict[int, dict[tuple[Any, ...], Any]] = {}


def compressed(columns: np.ndarray) -> Any:
    """Covariates (columns, rows) as a SciPy sparse array if that is quicker to multiply, and else as they are.

    The answer is remembered for as long as the covariates live, so they must not be changed in place.
    """
    if len(columns) < _FEWEST_COLUMNS:
        return columns
    owner = columns.base if isinstance(columns.base, np.ndarray) else columns
    if (views := _known.get(id(owner))) is None:
        views = _known[id(owner)] = {}
        weakref.finalize(owner, _known.pop, id(owner), None)
    if (place := (columns.ctypes.data, columns.shape, columns.strides)) not in views:
        is_sparse = np.count_nonzero(columns) < _DENSEST * columns.size
        views[place] = _as_sparse(columns) if is_sparse else None
    return columns if views[place] is None else views[place]


def _as_sparse(columns: np.ndarray) -> Any:
    from scipy import sparse

    return sparse.csr_array(columns)


def weighted_products(first: Any, second: Any, weights: Any) -> Any:
    """first @ diag(w) @ second.T for each lane's w in `weights` (lanes, rows). Either factor may be `compressed`."""
    if not (hasattr(first, "toarray") or hasattr(second, "toarray")):
        return (weights[:, None] * first) @ second.T
    products = [first * lane @ second.T if hasattr(first, "toarray") else first @ (second * lane).T for lane in weights]
    return np.stack([each.toarray() if hasattr(each, "toarray") else each for each in products])
