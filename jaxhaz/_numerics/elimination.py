"""Solving many small systems that ought to be positive definite, and may not be. The first axis is the lanes."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, repeat

# Past this size LAPACK is far quicker than a step of NumPy for each row.
_MANY_ROWS = 64
# The shares of itself by which a large matrix's diagonal is raised, in turn, until it is positive definite.
_RAISED = (0.0, 1e-12, 1e-8, 1e-5, 1e-3, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e4, 1e8)


def diagonal(matrices: Array) -> Array:
    """The diagonal of each matrix."""
    return matrices.diagonal(0, -2, -1)


def solve_positive(matrix: Array, right: Array, xp: Namespace) -> tuple[Array, Array]:
    """Solve matrix @ x = right by elimination, raising pivots where the matrix is not positive definite.

    A positive definite matrix is left as it is. Otherwise the bound of Gill and Murray keeps x an ascent direction
    of moderate length. `right` has shape (lanes, p, m). Also returns whether each matrix was positive definite.
    """
    size = matrix.shape[-1]
    if xp is np and size > _MANY_ROWS:
        solutions, flags = zip(*map(_by_cholesky, matrix, right), strict=True)
        return np.stack(solutions), np.array(flags)
    index = np.arange(size)
    sizes = xp.abs(diagonal(matrix)) + 1e-150
    least = 1e-15 * sizes

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        system, definite = carry
        row, column = system[:, k], system[:, :, k]
        bound = xp.where(index > k, column * (column / sizes), least[:, k, None]).max(-1)
        pivot = xp.maximum(xp.abs(row[:, k]), bound)
        unit = (row / pivot[:, None])[:, None]
        reduced = xp.where((index == k)[:, None], unit, system - column[:, :, None] * unit)
        return reduced, definite & (pivot <= row[:, k])

    system, definite = repeat(size, eliminate, (xp.concatenate([matrix, right], axis=-1), sizes[:, 0] >= 0), xp)
    return system[:, :, size:], definite


def _by_cholesky(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, bool]:
    """`solve_positive` for one large matrix, whose diagonal is raised in proportion to itself until LAPACK can factor it."""
    from scipy.linalg import lapack

    if np.isfinite(matrix).all():
        sizes = np.abs(np.diagonal(matrix)) + 1e-150
        for share in _RAISED:
            raised = np.array(matrix, order="F")
            np.fill_diagonal(raised, sizes * (1 + share) if share else np.diagonal(matrix))
            factor, failed_at = lapack.dpotrf(raised, overwrite_a=True, clean=False)
            if not failed_at:
                return lapack.dpotrs(factor, right)[0], not share
        return right / sizes[:, None], False
    return np.full(right.shape, np.nan), False


def information(hessian: Array, free: Array, xp: Namespace) -> Array:
    """Minus the Hessian, with the rows and columns of held coordinates replaced by those of the identity."""
    return xp.where(free[:, :, None] & free[:, None], -hessian, np.eye(free.shape[1]))
