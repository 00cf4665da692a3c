"""Ranking several models on one data set."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.api.fitting import quietly
from jaxhaz.api.result import Fit
from jaxhaz.core.model import Model
from jaxhaz.data.lifetimes import Lifetimes, as_lifetimes
from jaxhaz.errors import DataError, JaxhazError, require_choice
from jaxhaz.inference.goodness import has_point_mass
from jaxhaz.inference.tables import Table, Tabular
from jaxhaz.models.catalogue import find
from jaxhaz.numerics.batching import run_tasks

# Between them these take every simple shape of hazard, and none needs a fixed value or a particular unit of time.
DEFAULT_MODELS = (
    "exponential",
    "weibull",
    "lognormal",
    "loglogistic",
    "gamma",
    "gompertz",
    "smith_bain",
    "hjorth",
    "exponentiated_weibull",
)
CRITERIA = ("aic", "aicc", "bic")


@dataclass(frozen=True)
class Ranked:
    """One model's line in a comparison.

    Attributes
    ----------
    name, status, message : str
        The status is the fit's, or "error" if the model could not be fitted.
    fit : Fit or None
    kind : str
        "density", or "point mass" if the likelihood gives failures at 0 a probability. Ranks hold within a kind.
    rank : int or None
        From 1. None if the model has no maximum to rank.
    delta, weight : float
        The criterion less the best of its kind, and the Akaike weight that follows.
    """

    name: str
    status: str
    message: str
    fit: Fit | None = None
    kind: str = ""
    rank: int | None = None
    delta: float = math.nan
    weight: float = math.nan


@dataclass(frozen=True, repr=False)
class Comparison(Tabular, Sequence[Ranked]):
    """Models in order of merit. Index it by position or by a model's name."""

    entries: tuple[Ranked, ...]
    criterion: str

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Ranked]:
        return iter(self.entries)

    def __getitem__(self, key: Any) -> Any:
        return {entry.name: entry for entry in self.entries}[key] if isinstance(key, str) else self.entries[key]

    @property
    def best(self) -> Fit:
        """The first fit in the table."""
        first = self.entries[0]
        if first.fit is None or first.rank is None:
            raise JaxhazError(f"No model has a maximum on these data. For {first.name}: {first.message}")
        return first.fit

    def _table(self) -> Table:
        mixed = len({entry.kind for entry in self.entries if entry.rank}) > 1
        rows = []
        for e in self.entries:
            numbers = (
                [e.fit.loglik, e.fit.aic, e.fit.aicc, e.fit.bic, e.delta, e.weight] if e.fit and e.rank else [None] * 6
            )
            rows.append((e.name, e.rank, e.status, *[e.kind] * mixed, e.fit and e.fit.df, *numbers))
        notes = [
            "A point mass at 0 and a density are different kinds of likelihood, so each kind is ranked on its own."
            * mixed
        ]
        notes += [f"{entry.name}: {entry.message}" for entry in self.entries if entry.message]
        columns = ("model", "rank", "status", *["kind"] * mixed, "df", "loglik", *CRITERIA, "delta", "weight")
        return Table(f"Models ranked by {self.criterion.upper().replace('ICC', 'ICc')}", columns, rows, notes, ".3f")


def default_models(data: Lifetimes) -> list[str]:
    """The usual families, and one with a mass at 0 if any unit failed there."""
    return [*DEFAULT_MODELS, *["instantaneous_weibull"] * bool(np.any(data.upper == 0))]


def compare(
    data: Any,
    models: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    event: Any = None,
    criterion: str = "aic",
    ph: str | None = None,
    aft: str | None = None,
) -> Comparison:
    """Fit several models and rank them by "aic", "aicc" or "bic". A model that fails is listed, not raised.

    Parameters
    ----------
    models : list, or dict by label, optional
        Each is a model, a catalogue name, or a pair of one with its fixed values. By default, nine common families.
    ph, aft : str, optional
        Covariates for every model.
    """
    require_choice("criterion", criterion, CRITERIA)
    lifetimes = as_lifetimes(data, event)
    if not lifetimes.events:
        raise DataError("There are no failures in the data, so no model can be fitted.")
    models = default_models(lifetimes) if models is None else models
    models = [models] if isinstance(models, str | Model) else models
    if not len(models):
        raise JaxhazError("`models` is empty. Leave it out to compare the usual families.")
    tasks = []
    for label, entry in models.items() if isinstance(models, Mapping) else ((None, entry) for entry in models):
        model, fixed = entry if isinstance(entry, tuple) else (entry, {})
        held = ", ".join(f"{name}={value}" for name, value in fixed.items())
        tasks.append((label or find(model).name + f" ({held})" * bool(held), find(model), fixed))

    def one(task: tuple[str, Model, Mapping[str, float]]) -> Ranked:
        try:
            result = quietly(task[1], lifetimes, fixed=task[2], ph=ph, aft=aft)
        except Exception as error:  # A user's model may raise anything, and the others still deserve their ranks.
            return Ranked(
                task[0], "error", str(error) if isinstance(error, JaxhazError) else f"{type(error).__name__}: {error}"
            )
        return Ranked(
            task[0],
            result.status,
            result.message,
            result,
            "point mass" if has_point_mass(result._record) else "density",
        )

    results, entries = run_tasks(one, tasks, label="compare"), []
    # Where some units fail at exactly 0, the models that say so come first.
    for kind in ("point mass", "density"):
        ranked = sorted(
            (r for r in results if r.kind == kind and r.fit and r.fit.optima), key=lambda r: getattr(r.fit, criterion)
        )
        with np.errstate(invalid="ignore"):
            delta = np.array([getattr(r.fit, criterion) - getattr(ranked[0].fit, criterion) for r in ranked])
        weight = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
        entries += [
            Ranked(r.name, r.status, r.message, r.fit, kind, i + 1, float(delta[i]), float(weight[i]))
            for i, r in enumerate(ranked)
        ]
    return Comparison((*entries, *(r for r in results if not (r.fit and r.fit.optima))), criterion)
