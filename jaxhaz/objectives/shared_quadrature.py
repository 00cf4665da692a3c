"""The sum over a shared rule's nodes, and the integral before its first edge, with their derivatives.

That head is a function of two values of the hazard. Taking the chain rule through them on whole arrays costs a fifth of what
differentiating it as one graph does.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import AGE, leaf, substitute
from jaxhaz._compiler.programs import Program, program
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.blocks import Columns
from jaxhaz.objectives.coordinates import Coordinates, Point
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.spec import WEIGHT, Rule


@functools.cache
def _area(order: int) -> Program:
    """The area, then its derivatives in the two values, where the first of them is 1."""
    near, far, span = leaf("near"), leaf("far"), leaf("span")
    area = near * quadrature.power_area((ops.log(far) - ops.log(near)) / span, span, ops)
    first = slope(area, near), slope(area, far)
    second = slope(first[0], near), slope(first[0], far), slope(first[1], far)
    return program(*substitute([area, *first, *second][: (1, 3, 6)[order]], {"near": 1.0}))


def node_sum(nodes: Sum, order: int, shared: Columns, rule: Rule, point: Point, xp: Namespace) -> Array:
    """The flat derivatives of the sum over a shared rule, and over the stretch before it if the spec is `from_zero`.

    The host leaves the hazard at the nodes with the point.
    """
    assert rule.nodes is not None and rule.head is not None
    (steps, entries), lanes, size = nodes.plan(order), len(point.theta), nodes.coordinates.entries[order]
    span, *times = quadrature.head_times(rule.edges[0], rule.edges[1], xp)
    ages, columns, count = xp.stack(times)[None], rule.nodes, rule.nodes[AGE.detail].shape[-1]
    seen: list[np.ndarray] = []

    def table(values: list[Any], lanes: int) -> np.ndarray:
        result = np.zeros((size, lanes, 2))
        for entry, value in zip(entries, values, strict=True):
            result[entry.place] = value[..., -2:] if value.ndim else value
        return result

    def watch(values: list[Any], lanes: int, rows: int) -> None:
        if rows == count + 2 and values:
            seen.append(table(values, lanes))
            point.hazards.append(values[0][..., :-2] if values[0].ndim else values[0])

    if xp is np:  # The head's two ages ride along with the nodes, which spares a second pass through the graph.
        age, weight = columns[AGE.detail], columns[WEIGHT.detail]
        columns = {AGE.detail: np.hstack([age, ages]), WEIGHT.detail: np.hstack([weight, np.zeros((len(weight), 2))])}
    total = nodes(order, shared, columns, lanes, xp, filled=rule.filled[1], watch=watch)
    if not nodes.spec.from_zero:
        return total
    if seen:
        values: Array = np.concatenate(seen, axis=1)
    else:
        outputs = steps({**shared, AGE.detail: ages, WEIGHT.detail: 1.0}, xp)[1:]
        found = dict(zip((entry.place for entry in entries), outputs, strict=True))
        values = xp.stack([xp.broadcast_to(found.get(i, 0.0), (lanes, 2)) for i in range(size)])
    weight = rule.head[WEIGHT.detail][:, 0]
    return total + xp.where(weight != 0, weight * _head(values * ages, span, order, nodes.coordinates, xp), 0.0)


def _head(values: Array, span: Array, order: int, coordinates: Coordinates, xp: Namespace) -> Array:
    """From the flat derivatives (entries, lanes, 2) of the integrand in log time, those of the area before."""
    if xp is np:
        cost_model.spend(len(values) + 70, values.shape[1])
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
