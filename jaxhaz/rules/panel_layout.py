"""The quadrature rule of a fit: a first guess from the data, and its refinement at given parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._compiler.nodes import AGE, Node
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.adaptive import TOLERANCES, Resolution, area_just_before, first_edge, refined_panels
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.blocks import Columns
from jaxhaz._numerics.kernels import kernel
from jaxhaz.distributions.batch_curves import hazards_at
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.evaluation import Evaluator
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.integrands import ENOUGH, UPPER
from jaxhaz.objectives.spec import WEIGHT, Rule

MOST_PANELS = 1024
# Rows are placed in a rule this many at a time.
_BLOCK, _COMPILED_BLOCK = 4096, 2**16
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


def refined(
    family: Family,
    theta: np.ndarray,
    edges: np.ndarray,
    ends: tuple[float, float, float],
    from_zero: bool,
    tolerance: float = 1e-11,
) -> np.ndarray | None:
    """The edges with whatever more the hazard at `theta` needs, or None if no rule resolves it.

    `ends` holds the log times between which H is needed, and the size of H below which its error is immaterial.
    """
    for allowed in (tolerance, *(looser for looser in TOLERANCES if looser > tolerance)):
        source = Evaluator(family, dict(zip(family.parameters, theta, strict=False)), Resolution(MOST_PANELS, allowed))
        with np.errstate(all="ignore"):
            rules = [_improved(source, integral, edges, ends, from_zero) for integral in family.integrals]
        if all(rule is not None for rule in rules):
            merged = np.unique(np.concatenate([edges, *rules]))
            if len(merged) <= MOST_PANELS + 1:
                return merged
    return None


def _improved(
    source: Evaluator, integral: Node, edges: np.ndarray, ends: tuple[float, float, float], from_zero: bool
) -> np.ndarray | None:
    """The edges that one integral needs."""
    side, (low, high, floor) = -1 if integral.detail == UPPER else 1, ends
    # A part of a combination that has long died out need not be followed further.
    target, limits = np.inf if source.family.plain else 1e4, (low, high)
    integrand = source.function(integral.args[1], AGE)
    if integral.detail:
        least, most = source.limits(integral, np.exp(np.linspace(low, high, 9)))
        target, limits = ENOUGH[integral.detail], (float(least), float(most))
        # The edges begin far out in the tail, where an error matters only against the least area that is read.
        least = first_edge(integrand, limits[0], source.resolution.tolerance, 0.0, np)[2]
        least += area_just_before(integrand, limits[0])
        floor = max(floor, min(float(least), target) / 10) if from_zero and least < np.inf else floor
    rule = refined_panels(
        integrand,
        *limits,
        source.resolution,
        breaks=np.append(source.log_breaks(integral), side * edges),
        floor=floor,
        from_zero=from_zero,
        keep=len(edges) > 4,
        target=target,
    )
    found = np.asarray(rule.edges)
    # A refined rule always starts a step before the first break. It matters only if it had to go deeper than that.
    if len(edges) and found[0] >= (first := np.min(side * edges)) - 0.5:
        found = found[found >= first]
    return side * found if rule.done else None


def with_upper_tail(edges: np.ndarray) -> np.ndarray:
    """The edges, and more that follow a density far past the last."""
    return np.append(edges, edges[-1] + np.geomspace(min(edges[-1] - edges[-2], 0.5), 16, 12))


def negligible_start(family: Family, theta: np.ndarray, low: float) -> np.ndarray:
    """The beginning of a rule that starts so early that no simulated time will matter if it falls before."""
    x = np.log(low) - np.append(0.0, np.geomspace(0.5, 500, 63))
    with np.errstate(all="ignore"):
        rate = hazards_at(family, theta[None], np.exp(x))[0] * np.exp(x)
    first = np.argmax(~(rate > 1e-9))
    deepest = x[max(first - np.any(~np.isfinite(rate[: first + 1])), 1)]
    return np.array([deepest - 1, deepest])


def _weights(edges: Array, columns: Sequence[Any], shared: bool, xp: Namespace) -> tuple:
    """By lane: the node weights of sum(weight * (H(time) - H(entry))), and the weight at risk in each panel and since 0."""
    time, weight, entry = columns
    leaving = xp.where(time > 0, weight, 0.0)
    nodes, reaching = quadrature.shared_weights(edges, time, leaving, xp, shared)
    if entry is None:
        return nodes, reaching, leaving.sum(-1, keepdims=True)
    unseen, entering = quadrature.shared_weights(edges, entry, xp.where(entry > 0, weight, 0.0), xp, shared)
    later = xp.concatenate([entering[:, 1:], 0 * entering[:, :1]], axis=1)
    return nodes - unseen, reaching - later, xp.where(entry > 0, 0.0, leaving).sum(-1, keepdims=True)


@kernel(2, tuned=False)
def _compiled_weights(edges: Array, columns: Sequence[Any], shared: bool) -> tuple:
    return _weights(edges, columns, shared, jnp)


def _weights_in_blocks(edges: np.ndarray, columns: tuple, shared: bool) -> tuple:
    """The weights that the rows give a rule, summed a block of rows at a time, in NumPy or by a kernel if that is cheaper."""
    count, used = columns[0].shape[-1], len(edges) - 1

    def on_host() -> tuple:
        cost_model.spend(100 if shared else 20, count)
        starts = range(0, count, _BLOCK)
        blocks = ([None if c is None else c[:, i : i + _BLOCK] for c in columns] for i in starts)
        return tuple(map(sum, zip(*(_weights(edges, block, shared, np) for block in blocks), strict=True)))

    def compiled() -> tuple:
        longer, totals = pad(edges, bucket(used, steps=1, least=48) + 1), []
        for i in range(0, count, _COMPILED_BLOCK):
            block = [None if c is None else pad(c[0, i : i + _COMPILED_BLOCK], _COMPILED_BLOCK)[None] for c in columns]
            block[1] = block[1] * (np.arange(_COMPILED_BLOCK) < count - i)
            totals.append(_compiled_weights(longer, block, shared))
        nodes, risk, since_zero = (np.sum(each, axis=0) for each in zip(*jax.device_get(totals), strict=True))
        return nodes[:, :used] if shared else nodes, risk[:, :used], since_zero

    if count < _COMPILED_BLOCK or len(columns[0]) > 1:
        return on_host()
    return cost_model.cheaper(("weights", shared, columns[2] is None), 0, on_host, compiled)


def rule_on(edges: Array, rows: Columns, shared: bool, xp: Namespace = np) -> Rule:
    """The rule with these edges for some rows."""
    columns = (rows[TIME.detail], rows[WEIGHT.detail], rows.get("entry"))
    weights, risk, since_zero = (
        _weights_in_blocks(np.asarray(edges), columns, shared) if xp is np else _weights(edges, columns, shared, xp)
    )
    nodes, half = quadrature.nodes(edges, xp)
    # In a table, the panels past the last survivor still matter to intervals that end there.
    risk = risk if shared else xp.maximum(risk, risk[:, :1] * 1e-3)
    rule = Rule(edges, {AGE.detail: nodes.T[:, None], "risk": risk * half[:, 0]})
    if not shared:
        return rule
    flat = {AGE.detail: nodes.reshape(1, -1), WEIGHT.detail: (weights * half * nodes).reshape(len(weights), -1)}
    return rule._replace(nodes=flat, head={WEIGHT.detail: since_zero})
