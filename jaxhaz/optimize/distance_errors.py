"""The large-sample covariance of a distance's gradient, which is the middle of its sandwich.

That gradient is a weighted sum of the gaps between F and its targets, and F at the sorted failures is a sample of uniform order statistics.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import HOST_BLOCK, has_accelerator, in_lanes, pad
from jaxhaz._numerics.blocks import Columns, of_lanes
from jaxhaz._numerics.kernels import kernel
from jaxhaz.objectives.distances import order_moments
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows, columns_of
from jaxhaz.objectives.spec import Spec
from jaxhaz.optimize.objective import Objective
from jaxhaz.optimize.padding import lengthened


def _covariances(spec: Spec, inputs: Columns, thetas: Array, units: Any, edges: Array, xp: Namespace) -> Array:
    terms, weight = sums_of(spec), inputs["weight"]
    places = np.arange(weight.shape[-1])
    mean, spread = order_moments(weight > 0, xp.maximum(units - places, 1.0), xp)
    pulls = [xp.zeros((len(thetas), len(places)))] * (1 + thetas.shape[1])
    for place, values in terms.pulls.unsummed(1, {**terms.coordinates.at(thetas).leaves, **inputs}, edges, xp):
        pulls[place.start] = pulls[place.start] + values
    later = xp.cumsum((xp.stack(pulls[1:], axis=1) * mean[:, None])[..., ::-1], axis=-1)
    return (later * xp.diff(spread, prepend=0.0)[:, None, ::-1]) @ later.transpose(0, 2, 1)


@kernel(0)
def _compiled_covariances(spec: Spec, inputs: Columns, thetas: Array, units: Any, edges: Array) -> Array:
    return _covariances(spec, inputs, thetas, units, edges, jnp)


def score_covariances(
    objective: Objective, rows: Rows, units: int, thetas: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Shape (lanes, p, p), for sorted rows of so many units."""
    spec, marks, room = objective.spec.changed(columns=rows.present), objective.inputs.marks, objective.room
    columns = {name: column[..., :units] for name, column in columns_of(rows).items()}
    if room is not None and has_accelerator() and len(thetas) > 1:

        def chunk(thetas: np.ndarray, *own: np.ndarray) -> Array:
            return _compiled_covariances(spec, {**marks, **dict(zip(columns, own, strict=True))}, thetas, units, edges)

        # As many lanes and rows as the steps have, so that all of a study's sizes share the code.
        longer = lengthened(columns, 1, room.rows)[0].values()
        return in_lanes(chunk, room.lanes, thetas, *(pad(column, len(thetas)) for column in longer))
    parts, step = [], max(2 * HOST_BLOCK // units, 1)
    for lanes in (slice(first, first + step) for first in range(0, len(thetas), step)):
        own = {name: of_lanes(column, lanes) for name, column in columns.items()}
        with np.errstate(all="ignore"):
            parts.append(_covariances(spec, {**marks, **own}, thetas[lanes], units, edges, np))
    return np.concatenate(parts)
