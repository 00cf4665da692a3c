"""Parameters that no data could tell apart, from the rank of the distribution's derivatives in them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.programs import Program, program
from jaxhaz._compiler.pruning import pruned
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.batch_curves import kinks_at, parameter_inputs
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import Family, parameter
from jaxhaz.distributions.integrals import tabled, with_heads
from jaxhaz.errors import ModelError
from jaxhaz.models.parameter_grid import are_valid, at_links

_POINTS = 9
# An exact trade-off leaves a singular value at rounding, near 1e-15. Five parameters that merely overlap leave 1e-6.
_NULL = 1e-10
_LEVELS = np.linspace(np.log(1e-4), np.log(20), 60)


def _slopes(family: Family, steps: Program, theta: np.ndarray) -> np.ndarray | None:
    """The derivatives of log h and of H, at times throughout the life, with a column for each parameter."""
    params, kinks = dict(zip(family.parameters, theta.tolist(), strict=True)), kinks_at(family, theta)
    try:
        t = evaluation.apply(family, params, evaluation.ages_at, _LEVELS)
    except ModelError:
        return None
    t = np.concatenate([t, np.outer(kinks, [0.9, 1.1]).ravel()])
    if not len(t := np.unique(t[(t > 0) & (t < np.inf)])):
        return None
    x = np.log(t)
    edges = np.unique(np.concatenate([x[0] - np.geomspace(0.5, 30, 12), x, x[-1] + np.geomspace(0.1, 20, 16)]))
    values = tabled(steps, {**parameter_inputs(family, theta[None]), TIME.detail: t[None]}, edges)
    table = np.array([np.broadcast_to(each, (1, len(t)))[0] for each in values]).reshape(-1, 2 * len(t)).T
    table = table[np.isfinite(table).all(axis=1)]
    return table / (1 + np.abs(table).max(axis=1, keepdims=True)) if len(table) > table.shape[1] else None


def redundant_groups(family: Family, fixed: Mapping[str, float]) -> list[list[str]]:
    """Each set of parameters that can change together, or alone, and leave the distribution as it is."""
    names = [name for name in family.domains if name not in fixed]
    if not names:
        return []
    curves = pruned(with_heads([family.curves.log_hazard, family.curves.cumulative]))
    steps = program(*(slope(curve, parameter(name, family.domains[name])) for name in names for curve in curves))
    links = np.random.default_rng(0).uniform(-1, 1, (50 * _POINTS, len(family.domains)))
    projections = []
    with np.errstate(all="ignore"):
        thetas = at_links(family, links, fixed)
        for theta in thetas[are_valid(family, thetas)][: 5 * _POINTS]:
            if (table := _slopes(family, steps, theta)) is not None:
                lengths = np.linalg.norm(table, axis=0)
                scaled = table / np.where(lengths > 1e-13 * np.abs(table).max(), lengths, np.inf)
                _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
                projections.append(directions[sizes < _NULL].T @ directions[sizes < _NULL])
            if len(projections) == _POINTS:
                break
    if not projections:
        raise ModelError(f"{family.name} could not be evaluated at any of the points tried. Check its domains.")
    # A true trade-off holds everywhere, and one that is only seen at some points comes from their poor conditioning.
    linked = np.mean(np.abs(projections) > 1e-5, axis=0) > 0.8
    reach = np.linalg.matrix_power(linked, len(names))
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in reach if row.any())
    return [[names[i] for i in group] for group in groups]
