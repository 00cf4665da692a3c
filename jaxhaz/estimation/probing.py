"""Evaluating h and H for many parameter values at once, for the questions a search asks about a model."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.core.curves import on_edges
from jaxhaz.core.model import Model
from jaxhaz.numerics.batching import in_lanes, pad
from jaxhaz.numerics.kernels import Array, kernel, to_numpy

_LANES, _TIMES = 32, 64


@kernel(0)
def _curves(model: Model, edges: Array, thetas: Array, times: Array) -> tuple[Array, Array, Array]:
    def one(theta: Array, t: Array) -> tuple[Array, Array, Array]:
        params = dict(zip(model.parameters, theta, strict=True))
        curves = model.build(params, on_edges(edges))
        cumulative = jnp.zeros_like(t) if model.plain else jax.vmap(curves.cumulative)(t)
        support = list(model.support(params)) if model.support else []
        return jax.vmap(curves.hazard)(t), cumulative, jnp.asarray([*model.kinks(params), *support], float)

    return jax.vmap(one)(thetas, times)


def curves_at(
    model: Model, thetas: np.ndarray, t: np.ndarray, edges: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """h and H (0 for a plain hazard), each of shape (points, times). A combination of bare hazards uses `edges`."""
    pieces = -(-len(t) // _TIMES)
    if edges is None or model.plain or model.closed:
        edges = np.linspace(-12, 0, 65) + (0 if model.plain or model.closed else np.log(np.max(t)))
    times = np.tile(pad(t, pieces * _TIMES).reshape(pieces, _TIMES), (len(thetas), 1))
    points = np.repeat(thetas[:, : len(model.domains)], pieces, axis=0)
    hazard, cumulative, _ = in_lanes(lambda *lanes: _curves(model, edges, *lanes), _LANES, points, times)
    return hazard.reshape(len(thetas), -1)[:, : len(t)], cumulative.reshape(len(thetas), -1)[:, : len(t)]


def kinks_at(model: Model, theta: np.ndarray) -> np.ndarray:
    """The times of the model's jumps and kinks, and the ends of its support."""
    points = np.tile(theta[: len(model.domains)], (_LANES, 1))
    return to_numpy(_curves(model, np.linspace(-12, 0, 65), points, np.ones((_LANES, _TIMES)))[2])[0]
