"""The distribution of each group's latent variables given its data, on the nodes of the likelihood's own rule."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxhaz._compiler.nodes import Node
from jaxhaz.objectives.adaptive_quadrature import axis_of
from jaxhaz.objectives.marginal import Marginal
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import Spec
from jaxhaz.optimize.by_row import laid_out
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.processes.frailty_laws import Latent
from jaxhaz.regression.design import Design


class LatentPosterior(NamedTuple):
    """For variables that are integrated together. Arrays are (last variable, ..., first variable, lanes, rows).

    A variable's weights are given those before it.
    """

    latents: Sequence[Latent]
    nodes: Mapping[str, np.ndarray]
    weights: Sequence[np.ndarray]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean of a quantity, from its values at the nodes."""
        joint = functools.reduce(np.multiply, self.weights)
        return np.sum(joint * np.where(joint > 0, values, 0.0), axis=tuple(range(len(self.latents))))

    def draw(self, uniforms: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From a uniform (draws, rows) for each variable, which is the same in all the rows of a group."""
        lanes, rows = self.weights[0].shape[-2:]
        picked, found = [np.arange(lanes)[:, None], np.arange(rows)], {}
        for k, (latent, weights) in enumerate(zip(self.latents, self.weights, strict=True)):
            later = (0,) * (len(self.latents) - 1 - k)
            reached = np.cumsum(weights[later][:, *picked], axis=0)
            picked.insert(0, np.sum(reached[:-1] < uniforms[latent.variance] * reached[-1], axis=0))
            found[latent.variance] = self.nodes[latent.variance][later][*picked]
        return found


@functools.lru_cache(maxsize=16)
def _graphs(term: Marginal, spec: Spec, selection_only: bool) -> list[Node]:
    integral = term.integral(spec, selection_only)
    return [*integral.nodes, *integral.weights]


def posteriors(
    objective: GraphProblem,
    rows: Rows,
    design: Design | None,
    thetas: np.ndarray,
    wanted: np.ndarray,
    selection_only: bool = False,
) -> list[LatentPosterior]:
    """In the `wanted` ones of some arranged rows: given all the data, or given only that the units are in them."""
    sums, inputs = laid_out(objective, rows, design, objective.edges)
    found = []
    for term in (term for term in objective.term.terms if isinstance(term, Marginal)):
        latents, graphs = term.intensity.all_latents, _graphs(term, sums.spec, selection_only)
        own = tuple(graphs[k].shape[-axis_of(k)] for k in reversed(range(len(latents))))
        arrays = [
            np.broadcast_to(each, (*own, 1, 1, *each.shape[-2:]))[..., 0, 0, :, :].take(wanted, -1, mode="clip")
            for each in sums.values(graphs, thetas, inputs)
        ]
        arrays = [np.broadcast_to(each, (*own, len(thetas), len(wanted))) for each in arrays]
        nodes = {latent.variance: each for latent, each in zip(latents, arrays, strict=False)}
        found.append(LatentPosterior(latents, nodes, arrays[len(latents) :]))
    return found
