"""The large-sample covariance of a distance's gradient, which is the middle of its sandwich.

That gradient is a weighted sum of the gaps between F and its targets, and F at the sorted failures is a sample of uniform order statistics.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import HOST_BLOCK
from jaxhaz._numerics.blocks import Columns, of_lanes
from jaxhaz._numerics.kernels import kernel
from jaxhaz.objectives.distances import order_moments
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows, columns_of
from jaxhaz.objectives.spec import Spec
from jaxhaz.optimize.graph_problem import GraphProblem


def _covariances(spec: Spec, inputs: Columns, thetas: Array, units: Any, edges: Array, xp: Namespace) -> Array:
    terms, weight = sums_of(spec), inputs["weight"]
    places = np.arange(weight.shape[-1])
    mean, spread = order_moments(weight > 0, units - places, xp)
    pulls = [xp.zeros((len(thetas), len(places)))] * (1 + thetas.shape[1])
    for place, values in terms.pulls.unsummed(1, {**terms.coordinates.at(thetas).leaves, **inputs}, edges, xp):
        pulls[place.start] = pulls[place.start] + values
    later = xp.cumsum((xp.stack(pulls[1:], axis=1) * mean[:, None])[..., ::-1], axis=-1)
    return (later * xp.diff(spread, prepend=0.0)[:, None, ::-1]) @ later.transpose(0, 2, 1)


@kernel(0, 1)
def drawn_covariances(
    spec: Spec,
    draw: Callable[..., tuple[Rows, Any]],
    source: Any,
    numbers: Array,
    marks: Columns,
    thetas: Array,
    units: Any,
    edges: Array,
) -> Array:
    """Draw the data sets with these numbers, and return the covariance (lanes, p, p) of the distance's gradient for each.

    The covariance is NaN for a data set that `draw` could not make.
    """
    rows, lost = draw(source, numbers)
    found = _covariances(spec.changed(columns=rows.present), {**marks, **columns_of(rows)}, thetas, units, edges, jnp)
    return found if lost is None else jnp.where(lost[:, None, None], np.nan, found)


def score_covariances(
    objective: GraphProblem, rows: Rows, units: int, thetas: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Shape (lanes, p, p), for sorted rows of so many units."""
    spec, marks = objective.spec.changed(columns=rows.present), objective.inputs.marks
    columns = {name: column[..., :units] for name, column in columns_of(rows).items()}
    parts, step = [], max(2 * HOST_BLOCK // units, 1)
    for lanes in (slice(first, first + step) for first in range(0, len(thetas), step)):
        own = {name: of_lanes(column, lanes) for name, column in columns.items()}
        with np.errstate(all="ignore"):
            parts.append(_covariances(spec, {**marks, **own}, thetas[lanes], units, edges, np))
    return np.concatenate(parts)
