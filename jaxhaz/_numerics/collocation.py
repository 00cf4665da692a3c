"""Radau collocation for a row vector that moves as x' = x G(u) over a step of length 1. It damps stiff parts, as it should."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from jaxhaz._numerics.arrays import Array, Namespace, fresh

# The order is 13. A step across which a rate adds up to 2 is good to 1e-10.
STAGES = 7
NODES = np.append(np.sort(legendre.legroots([0] * (STAGES - 1) + [1, -1]).real)[:-1] + 1, 2) / 2
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
# From values at the nodes to the integrals from 0 to each. The last node is the step's end.
INTEGRALS = legendre.legvander(2 * NODES - 1, STAGES) @ legendre.legint(_TO_SERIES, lbnd=-1) / 2
# A step may end at a jump. Its times are multiplied by this, so that the last falls on its own side.
JUST_BEFORE = 1 - 1e-12


def system(generators: Array, xp: Namespace) -> Array:
    """From G at the nodes (..., stages, n, n): the matrix that takes x at the nodes, flat, to x at the start, repeated."""
    size = STAGES * generators.shape[-1]
    blocks = fresh(INTEGRALS)[:, None, :, None] * xp.moveaxis(generators, -1, -3)[..., None, :, :, :]
    return np.eye(size) - blocks.reshape(*generators.shape[:-3], size, size)


def propagators(generators: Array, xp: Namespace) -> Array:
    """(..., stages, n, n): what x at the start is multiplied by to give x at each node."""
    size = generators.shape[-1]
    starts = xp.broadcast_to(np.tile(np.eye(size), (STAGES, 1)), (*generators.shape[:-3], STAGES * size, size))
    return xp.linalg.solve(system(generators, xp), starts).reshape(generators.shape).swapaxes(-1, -2)
