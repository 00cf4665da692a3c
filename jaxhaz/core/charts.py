"""The coordinates in which Newton's method moves: each run has a chart that is centred on its start, and covers the domains."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import leaf
from jaxhaz._compiler.programs import Program, program
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.domains import Domain


class Charted(NamedTuple):
    """One parameter with its first two derivatives in its coordinate. Each is (lanes, 1), or a number if it is constant."""

    value: Any
    slope: Any
    bend: Any


@functools.cache
def _chart(domain: Domain) -> Program:
    u = leaf("u")
    value = domain.move(leaf("start"), u, leaf("scale"), ops)
    return program(value, slope(value, u), slope(slope(value, u), u))


def charted(
    domains: Sequence[Domain], start: Array, u: Array, scale: Array, free: Array, xp: Namespace
) -> list[Charted]:
    """Each parameter at the coordinates u (lanes, p) of the charts centred on `start`.

    `scale` is a unit step in each real parameter. Those that are not `free` keep their values exactly.
    """
    columns = []
    for i, domain in enumerate(domains):
        own = start[:, i, None]
        value, *rest = _chart(domain)({"start": own, "u": u[:, i, None], "scale": scale[i]}, xp)
        # These two charts do not give their centre back to the last bit.
        inexact = domain.reaches_zero or not (domain.is_real or (domain.low == 0 and domain.high == np.inf))
        columns.append(Charted(xp.where(free[:, i, None], value, own) if inexact else value, *rest))
    return columns


def side_by_side(columns: Sequence[Any], lanes: int, xp: Namespace) -> Array:
    """One field of each `Charted`, as an array (lanes, p)."""
    return xp.concatenate([each if np.ndim(each) else xp.full((lanes, 1), each) for each in columns], axis=1)


def slopes_at(domains: Sequence[Domain], thetas: Array, scale: Array, xp: Namespace) -> Array:
    """Each parameter's change per unit of its link, at points (..., p)."""
    return xp.stack([domain.slope(thetas[..., i], scale[i]) for i, domain in enumerate(domains)], axis=-1)
