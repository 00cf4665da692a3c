"""A likelihood for the posterior of clustered or sampled data, whose own curvature claims more than such data know.

It keeps its maximum, and is stretched about that, in the parameters' links, until its curvature is the sandwich's.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.core.choosing import estimate
from jaxhaz.domains import Domain, magnitudes
from jaxhaz.errors import ModelError
from jaxhaz.estimation.clusters import with_sandwich
from jaxhaz.estimation.graph_record import GraphRecord

# A sandwich whose variance in some direction is a smaller share than this of the model's has too few clusters to span it.
_SPANNED = 1e-8


class Stretch(NamedTuple):
    """The links of the free parameters, at `places`, are taken to centre + matrix @ (links - centre)."""

    domains: tuple[Domain, ...]
    places: list[int]
    centre: np.ndarray
    matrix: np.ndarray

    def __call__(self, thetas: Array, xp: Namespace = np) -> Array:
        """The points (points, p) at which the plain likelihood has the stretched one's values at `thetas`."""
        links = xp.stack([self.domains[i].link(thetas[:, i], xp) for i in self.places], axis=1)
        links = self.centre + (links - self.centre) @ self.matrix.T
        moved = {i: self.domains[i].unlink(links[:, k], xp) for k, i in enumerate(self.places)}
        return xp.stack([moved.get(i, thetas[:, i]) for i in range(len(self.domains))], axis=1)


def stretch_of(record: GraphRecord, known: Sequence[np.ndarray]) -> Stretch:
    """The stretch that gives a record's likelihood the sandwich's curvature. The search starts at the first `known` maximum."""
    starts = [dict(zip(record.names, theta.tolist(), strict=True)) for theta in known[:1]]
    found = estimate(record.problem_at(known[0] if known else None), starts, not starts)
    refusal = "The posterior of data with clusters or sampling weights takes its spread from the sandwich"
    if found.status != "converged":
        raise ModelError(
            f"{refusal}, which needs a regular maximum, and this fit is {found.status}. Fix a parameter, or use a simpler model."
        )
    fit = dataclasses.replace(record, theta=found.theta, covariance=found.covariance)
    vars(fit)["problem"] = found.problem
    domains, places = tuple(record.domains.values()), np.flatnonzero(found.problem.free).tolist()
    slopes = np.array([domains[i].slope(found.theta[i]) for i in places]) / magnitudes(found.theta[places])
    own, sandwich = (
        each[np.ix_(places, places)] / np.outer(slopes, slopes)
        for each in (found.covariance, with_sandwich(fit, record.cluster).covariance)
    )
    # In coordinates in which the model's covariance is 1, the map is the inverse root of the sandwich.
    root = np.linalg.cholesky(own)
    whiten = np.linalg.inv(root)
    effects, directions = np.linalg.eigh(whiten @ sandwich @ whiten.T)
    if effects[0] < _SPANNED * effects[-1]:
        raise ModelError(
            f"{refusal}, which needs more clusters than parameters. Fit the clusters with `frailty` instead."
        )
    centre = np.array([domains[i].link(found.theta[i]) for i in places])
    return Stretch(domains, places, centre, root @ (directions / np.sqrt(effects)) @ directions.T @ whiten)
