"""A fit's frailties: each group's predicted value, and new ones for the bootstrap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics.arrays import to_numpy
from jaxhaz.data import columns
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.data.units import last_rows, ranks
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.distributions import transforms
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.family import VARIANCE
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.record import Record
from jaxhaz.objectives.marginal import posterior
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.rows import Rows
from jaxhaz.regression.effects import GROUP
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.random_streams import generator

# A lognormal frailty given survival to entry is drawn from these values of its standard normal.
_GRID = np.linspace(-12, 7, 1901)


@dataclass(frozen=True, repr=False)
class Frailties(Tabular):
    """Arrays by group: its label `group`, its `failures`, and the `mean` and `sd` of its frailty given its data."""

    group: np.ndarray
    failures: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    def _table(self) -> Table:
        columns = ("group", "failures", "mean", "sd")
        return Table(
            "Predicted frailties", columns, list(zip(*(getattr(self, name).tolist() for name in columns), strict=True))
        )


def variance_of(record: Record) -> float:
    if not record.family.frailty:
        raise JaxhazError("This fit has no frailty. Fit it with frailty=.")
    return float(record.theta[record.names.index(VARIANCE)])


def predicted(record: Record) -> Frailties:
    """The posterior of each group's frailty at the estimates."""
    variance, objective, design = variance_of(record), record.objective, record.design
    assert design is not None and objective.data.id is not None
    terms, last = sums_of(objective.spec), last_rows(ranks(objective.data))
    failures, spent = (
        terms.by_row(each, 0, record.theta[None], objective.inputs)[0, 0, last] for each in terms.by_group
    )
    _, mean, square = posterior(record.family, variance, failures, spent)
    labels = np.asarray(record.data.covariates.get(record.setup.frailty, record.data.id))
    labels = labels[np.unique(design.column(GROUP), return_index=True)[1]][objective.data.id[last].astype(int)]
    return Frailties(labels, failures.astype(int), mean, np.sqrt(np.maximum(square - mean**2, 0.0)))


def given(record: Record, lives: list[Distribution], frailty: Any) -> list[Distribution]:
    """The distributions conditional on frailties."""
    variance_of(record)
    values = columns.numeric("frailty", np.atleast_1d(frailty))
    if record.marginal or not np.all((values > 0) & (values < np.inf)) or len({len(values), len(lives)} - {1}) > 1:
        raise JaxhazError(
            "`frailty` must be one positive number, or one for each row, and the fit must not be marginal."
        )
    count = max(len(values), len(lives))
    return [
        lives[i % len(lives)]._with(transforms.multiplied, "frailty", float(values[i % len(values)]))
        for i in range(count)
    ]


class Draws:
    """New frailties for groups whose units bore so much H before they were seen, and lived."""

    def __init__(self, record: Record, unseen: np.ndarray) -> None:
        self.gamma, self.variance, self.unseen = (
            record.family.frailty == "gamma",
            max(variance_of(record), 1e-20),
            unseen,
        )
        self.late = np.flatnonzero(unseen * (not self.gamma))
        log = -(_GRID**2) / 2 - unseen[self.late, None] * np.exp(self.variance**0.5 * _GRID)
        reached = np.cumsum(np.exp(log - log.max(axis=1, keepdims=True)), axis=1)
        self.reached = reached / reached[:, -1:]

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        if self.gamma:
            return np.maximum(rng.gamma(1 / self.variance, 1 / (1 / self.variance + self.unseen)), 1e-200)
        z = rng.standard_normal(len(self.unseen))
        cells = np.sum(self.reached < rng.random((len(self.late), 1)), axis=1)
        z[self.late] = _GRID[cells] + (rng.random(len(self.late)) - 0.5) * (_GRID[1] - _GRID[0])
        return np.exp(self.variance**0.5 * z)


class Shared(Parametric):
    """As `Parametric`, with a new frailty for each group in each data set. Its rows come group by group."""

    crowded = False

    def __init__(self, record: Record, *args: Any) -> None:
        super().__init__(*args)
        assert record.design is not None
        self.plain, present = False, np.arange(self.size) < self.used
        self.group = np.unique(record.design.column(GROUP)[self.source], return_inverse=True)[1]
        self.frailties = Draws(record, np.bincount(self.group, self.law.spent * self.law.ratio * present))
        self.order = np.lexsort([self.group, ~present])
        labels = np.where(present, self.group[self.order], -1 - np.arange(self.size))
        self.source, self.rank = self.source[self.order], ranks(replaced(Lifetimes(np.ones(self.size)), id=labels))
        self.closes = last_rows(self.rank) * present * 1.0
        # The rule must reach as far as the least frail groups may live.
        weakest = min(self.frailties(np.random.default_rng([0, i])).min() for i in range(200))
        with np.errstate(all="ignore"):
            lives = self._lives(np.full((1, self.size), 1 - 1e-3), self.study, self.law.ratio * max(weakest, 1e-12))
        self.top = max(self.top, float(np.max(lives, where=lives < np.inf, initial=0.0)))

    def draw(self, numbers: np.ndarray) -> Rows:
        factors = np.array([self.frailties(generator(self.seed, number)) for number in numbers])[:, self.group]
        rows = to_numpy(self._drawn(numbers, self.law._replace(ratio=self.law.ratio * factors)))
        return jax.tree.map(lambda column: column[..., self.order], rows)._replace(rank=self.rank, closes=self.closes)
