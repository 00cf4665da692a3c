"""Evaluating h and H for many parameter values at once, for the questions a search asks about a model."""

from __future__ import annotations

import functools

import numpy as np

from jaxhaz._compiler.programs import Program, program
from jaxhaz._compiler.pruning import pruned
from jaxhaz._numerics.batching import HOST_BLOCK
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.family import Family, key_of
from jaxhaz.distributions.integrals import nodes_per_row, tabled, with_heads


def parameter_inputs(family: Family, thetas: np.ndarray) -> dict[str, np.ndarray]:
    """The leaves of the parameters (points, p), each as a column."""
    return {key_of(name): thetas[:, i, None] for i, name in enumerate(family.domains)}


@functools.lru_cache(maxsize=64)
def _programs(family: Family, cumulative: bool) -> Program:
    return program(*pruned(with_heads([family.curves.hazard, *[family.curves.cumulative] * cumulative])))


def _each(family: Family, steps: Program, thetas: np.ndarray, t: np.ndarray, edges: np.ndarray | None) -> np.ndarray:
    """The outputs (outputs, points, times) of a program.

    Integrals use the panels' `edges`, or else a rough rule that is scaled to t.
    """
    if not steps.integrals:
        edges = None
    elif edges is None:
        edges = np.linspace(-12, 0, 65)
        edges = np.append(edges, np.geomspace(0.2, 20, 24) if family.has_upper_tail else []) + np.log(np.max(t) or 1.0)
    result = np.empty((len(steps.outputs), len(thetas), len(t)))
    lanes = max(HOST_BLOCK // (max(len(t), 0 if edges is None else len(edges)) * nodes_per_row(steps, edges, False)), 1)
    with np.errstate(all="ignore"):
        for i in range(0, len(thetas), lanes):
            inputs = {**parameter_inputs(family, thetas[i : i + lanes]), TIME.detail: t[None]}
            for k, values in enumerate(tabled(steps, inputs, edges)):
                result[k, i : i + lanes] = values
    return result


def hazards_at(family: Family, thetas: np.ndarray, t: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
    """h, of shape (points, times). Where that needs an integral, as in a mixture of bare hazards, it uses `edges`."""
    return _each(family, _programs(family, False), thetas, t, edges)[0]


def curves_at(family: Family, thetas: np.ndarray, t: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
    """h and H, of shape (2, points, times)."""
    return _each(family, _programs(family, True), thetas, t, edges)


def kinks_at(family: Family, theta: np.ndarray) -> np.ndarray:
    """The times of the family's jumps and kinks, and the ends of its support."""
    with np.errstate(all="ignore"):
        times = program(*family.kinks, *family.support)(parameter_inputs(family, theta[None]), np)
    return np.array([np.ravel(time)[0] for time in times])
