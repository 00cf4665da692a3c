"""The integral before a shared rule's first edge, with its derivatives.

It is a function of two values of the hazard. Taking the chain rule through them on whole arrays costs a fifth of what
differentiating it as one graph does.
"""

from __future__ import annotations

import functools

import numpy as np

from jaxhaz.graphs import ops
from jaxhaz.graphs.derivatives import slope
from jaxhaz.graphs.nodes import AGE, leaf, substitute
from jaxhaz.graphs.programs import Program, program
from jaxhaz.likelihood.sums import Sum
from jaxhaz.numerics import ledger, quadrature
from jaxhaz.numerics.arrays import Array, Namespace
from jaxhaz.numerics.blocks import Columns


@functools.cache
def _area(order: int) -> Program:
    """The area, then its derivatives in the two values, where the first of them is 1."""
    near, far, span = leaf("near"), leaf("far"), leaf("span")
    area = near * quadrature.power_area((ops.log(far) - ops.log(near)) / span, span, ops)
    first = slope(area, near), slope(area, far)
    second = slope(first[0], near), slope(first[0], far), slope(first[1], far)
    return program(*substitute([area, *first, *second][: (1, 3, 6)[order]], {"near": 1.0}))


def head_sum(nodes: Sum, order: int, shared: Columns, edges: Array, lanes: int, xp: Namespace) -> Array:
    """The flat derivatives of the integral of the term of `nodes` from 0 to the first edge."""
    (steps, entries), coordinates = nodes.plan(order), nodes.coordinates
    span, *times = quadrature.head_times(edges[0], edges[1], xp)
    ages = xp.stack(times)[None]
    found = dict(
        zip((e.place for e in entries), steps({**shared, AGE.detail: ages, "weight": 1.0}, xp)[1:], strict=True)
    )
    if xp is np:
        ledger.spend(steps.length + len(entries) + 70, lanes)
        values = np.zeros((coordinates.entries[order], lanes, 2))
        for place, value in found.items():
            values[place] = value
    else:
        values = xp.stack([xp.broadcast_to(found.get(i, 0.0), (lanes, 2)) for i in range(coordinates.entries[order])])
    values = values * ages
    alive = (values[0] != 0).all(-1)
    size = xp.where(alive, values[0, :, 0], 1.0)
    near, far = xp.moveaxis(xp.where(alive[:, None], values / size[:, None], 0.0), -1, 0)
    area, *slopes = _area(order)({"far": xp.where(alive, far[0], 2.0), "span": span}, xp)
    parts = [xp.where(alive, xp.where(far[0] <= 1, np.inf, area), 0.0)[None]]
    if order:
        parts.append(slopes[0] * near[1:] + slopes[1] * far[1:])
    if order > 1:
        i, j = 1 + coordinates.pairs
        bend = near[i] * (slopes[2] * near[j] + slopes[3] * far[j]) + far[i] * (
            slopes[3] * near[j] + slopes[4] * far[j]
        )
        parts[1:] = parts[1][: coordinates.size], parts[1][coordinates.size :] + bend
    return size * xp.concatenate(parts)
