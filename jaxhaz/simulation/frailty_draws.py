"""New values of a fit's latent variables, for each group in each simulated data set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxhaz.data.lifetimes import is_right_truncated
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.objectives.rows import rows_of
from jaxhaz.optimize.latent_posteriors import LatentPosterior, posteriors
from jaxhaz.regression.effects import BEGAN


def drawn_from(
    found: Sequence[LatentPosterior], groups: np.ndarray, generators: Sequence[np.random.Generator]
) -> dict[str, np.ndarray]:
    """A value (generators, rows) of each variable, from posteriors in rows that have those groups (rows, levels)."""
    values: dict[str, np.ndarray] = {}
    for posterior in found:
        codes = {latent.variance: groups[:, latent.level].astype(int) for latent in posterior.latents}
        values |= posterior.draw(
            {name: np.array([rng.random(c.max() + 1) for rng in generators])[:, c] for name, c in codes.items()}
        )
    return values


class FrailtyDraws:
    """Where units are in the data only because of how long they lived, their frailties are drawn given that."""

    def __init__(self, record: GraphRecord) -> None:
        """Take the fit's variances and groups.

        Under truncation, also find each group's latent law given that it is in the data.
        """
        objective, params = record.problem, dict(zip(record.names, record.theta, strict=True))
        assert objective.design is not None
        self.sds = {latent: latent.sd(params[latent.variance], np) for latent in record.term.intensity.all_latents}
        groups = objective.design.groups.astype(int)
        first = np.unique(groups[:, -1], return_index=True)[1]
        self.groups, self.selected = groups[first], list[LatentPosterior]()
        if np.any(objective.design.column(BEGAN) > 0) or is_right_truncated(objective.data):
            with np.errstate(all="ignore"):
                rows = rows_of(objective.data)
                self.selected = posteriors(
                    objective, rows, objective.design, record.theta[None], first, selection_only=True
                )

    def __call__(self, generators: Sequence[np.random.Generator], finest: np.ndarray) -> dict[str, np.ndarray]:
        """The values (generators, rows) for rows in those of the narrowest groups."""
        if self.selected:
            values = drawn_from(self.selected, self.groups, generators)
        else:
            codes = {latent: self.groups[:, latent.level] for latent in self.sds}
            values = {
                latent.variance: np.array(
                    [latent.law.sample(rng, c.max() + 1, self.sds[latent]) for rng in generators]
                )[:, c]
                for latent, c in codes.items()
            }
        places = np.searchsorted(self.groups[:, -1], finest)
        return {name: each[:, places] for name, each in values.items()}
