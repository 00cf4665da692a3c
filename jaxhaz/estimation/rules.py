"""The quadrature rule of a fit: a first guess from the data, and its refinement at given parameters."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz.core.curves import integrands
from jaxhaz.core.model import Model
from jaxhaz.estimation.likelihood import Rule
from jaxhaz.estimation.probing import curves_at
from jaxhaz.estimation.rows import SMALL, Rows
from jaxhaz.numerics import quadrature
from jaxhaz.numerics.adaptive import TOLERANCES, Resolution, march
from jaxhaz.numerics.batching import pad
from jaxhaz.numerics.kernels import Array, Scalar, kernel

MOST_PANELS = 1024
_GROUP, _FEW_PANELS = 8, 48
# A table is rebuilt at every step for all its panels, used or not, so it comes in sizes.
_TABLE_SIZES = (96, 384, MOST_PANELS)
# Panels spread evenly in t for a hazard with waves. Each resolves three periods well enough to search with.
_WAVE_PANELS = 64


def first_edges(times: np.ndarray, kinks: np.ndarray, waves: bool, from_zero: bool, reach: float = 0.0) -> np.ndarray:
    """Edges that suit most hazards over the given positive times, with `reach` more log time past the last.

    They follow the data, and crowd towards both ends, where a steep wear-out puts its mass.
    """
    x = np.log(times)
    low, high = x.min(), x.max()
    spread = max(high - low, 1e-3)
    bulk = np.sort(x)[(np.arange(1, 5) * len(x)) // 5]
    with np.errstate(divide="ignore"):
        parts = [
            np.linspace(low, high, int(np.clip(spread, 4, 10)) + 1),
            bulk,
            np.log(np.linspace(0, 1, (_WAVE_PANELS if waves else 4) + 1)) + high,
            high - min(spread, 2.0) * np.array([0.06, 0.02, 0.005]),
            high + np.linspace(0, reach, int(reach) + 1),
        ]
    floor = low - 16 if from_zero else low
    if from_zero:
        parts.append(low - np.geomspace(min(spread / 8, 0.7), 16, 6))
    edges = np.unique(np.concatenate(parts))
    edges = edges[(edges >= floor - 1e-9) & (np.diff(edges, append=np.inf) > 1e-4 * min(spread, 1.0))]
    kinks = np.log(kinks[(kinks > 0) & (kinks < np.inf)])
    edges = np.union1d(edges, kinks[(kinks > edges[0]) & (kinks < edges[-1])])
    return edges if len(edges) > 1 else np.array([low - 1e-3, high])


@kernel(0)
def _march(model: Model, theta: Array, ends: Array, stops: Array, from_zero: Scalar, tolerance: Scalar) -> tuple:
    low, high, floor = ends
    resolution = Resolution(MOST_PANELS, tolerance)
    hazards = integrands(model.build, dict(zip(model.parameters, theta, strict=True)))
    # A part of a combination that has long died out need not be followed further.
    target = jnp.inf if model.plain else 1e4
    return tuple(
        march(
            f,
            low,
            high,
            resolution,
            breaks=jnp.concatenate([kinks, stops]),
            floor=floor,
            keep=stops[4] < jnp.inf,
            from_zero=from_zero,
            target=target,
        )
        for f, kinks in hazards
    )


def refined(
    model: Model,
    theta: np.ndarray,
    edges: np.ndarray,
    ends: tuple[float, float, float],
    from_zero: bool,
    tolerance: float = 1e-11,
) -> np.ndarray | None:
    """The edges with whatever more the hazard at `theta` needs, or None if no rule resolves it.

    `ends` holds the log times between which H is needed, and the size of H below which its error is immaterial.
    """
    stops = pad(np.append(edges, np.inf), MOST_PANELS + 1)
    for allowed in (tolerance, *(looser for looser in TOLERANCES if looser > tolerance)):
        rules = jax.device_get(_march(model, theta, np.array(ends), stops, from_zero, allowed))
        if all(rule.done for rule in rules):
            merged = np.unique(np.concatenate([edges, *(rule.edges[: rule.count + 1] for rule in rules)]))
            # A march always starts a step before the first break. It matters only if it had to go deeper than that.
            if len(edges) and all(rule.edges[0] >= edges[0] - 0.5 for rule in rules):
                merged = merged[merged >= edges[0]]
            if len(merged) <= MOST_PANELS + 1:
                return merged
    return None


def negligible_start(model: Model, theta: np.ndarray, low: float) -> np.ndarray:
    """The beginning of a rule that starts so early that no simulated time will matter if it falls before."""
    x = np.log(low) - np.append(0.0, np.geomspace(0.5, 500, 63))
    with np.errstate(all="ignore"):
        rate = curves_at(model, theta[None], np.exp(x))[0][0] * np.exp(x)
    deepest = x[max(np.argmax(~(rate > 1e-9)) - np.any(~np.isfinite(rate[: np.argmax(~(rate > 1e-9)) + 1])), 1)]
    return np.array([deepest - 1, deepest])


def weights_of_block(edges: Array, time: Array, weight: Array, entry: Array) -> tuple[Array, Array, Array]:
    """The node weights of sum(weight * (H(time) - H(entry))), the weight at risk in each panel, and that at risk since 0."""
    leaving = jnp.where(time > 0, weight, 0.0)
    nodes, reaching = quadrature.shared_weights(edges, time, leaving)
    if entry is None:
        return nodes, reaching, jnp.sum(leaving)
    unseen, entering = quadrature.shared_weights(edges, entry, jnp.where(entry > 0, weight, 0.0))
    return nodes - unseen, reaching - jnp.append(entering[1:], 0.0), jnp.sum(jnp.where(entry > 0, 0.0, leaving))


@kernel(tuned=False)
def _weights(edges: Array, blocks: Scalar, time: Array, weight: Array, entry: Array) -> tuple[Array, Array, Array]:
    def add(i: Scalar, total: tuple) -> tuple:
        block = jax.tree.map(lambda column: column[i], (time, weight, entry))
        return jax.tree.map(jnp.add, total, weights_of_block(edges, *block))

    zero = (jnp.zeros((len(edges) - 1, quadrature.ORDER)), jnp.zeros(len(edges) - 1), jnp.zeros(()))
    return lax.fori_loop(0, blocks, add, zero)


def table_size(panels: int) -> int:
    """The padded number of panels."""
    return next(size for size in _TABLE_SIZES if size >= panels)


def rule_on(edges: np.ndarray, rows: Rows, blocks: int, from_zero: bool, shared: bool) -> Rule:
    """The rule with these edges for rows in blocks."""
    used = len(edges) - 1
    # Placing many rows is quicker among fewer edges. For few rows it is better never to compile again.
    brief = shared and rows.time.size > SMALL and used <= _FEW_PANELS
    edges = pad(edges, (_FEW_PANELS if brief else table_size(used)) + 1)
    weights, risk, since_zero = jax.device_get(_weights(edges, blocks, rows.time, rows.weight, rows.entry))
    nodes, half = quadrature.nodes(edges)
    size = MOST_PANELS if shared else len(nodes)

    def grouped(array: np.ndarray) -> np.ndarray:
        return pad(array, size).reshape(-1, _GROUP, *array.shape[1:])

    # In a table, the panels past the last survivor still matter to intervals that end there.
    risk = risk if shared else np.maximum(risk, risk[0] * 1e-3)
    rule = Rule(edges, from_zero, -(-used // _GROUP), grouped(nodes), grouped(np.append(risk * half[:, 0], 0.0)[:size]))
    if not shared:
        return rule
    weights = np.concatenate([weights * half * nodes, np.zeros((1, quadrature.ORDER))])[:size]
    return rule._replace(edges=edges[:2], weights=grouped(weights), head_weight=since_zero)
