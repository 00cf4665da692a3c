"""What a fit expects a nonparametric estimate to show, from data that were observed as these were.

Under truncation, or where covariates change, such an estimate is not of any one distribution of the model. Each
expectation here is a function from the likelihood's parameters to curves, so that it can have a band.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.weighted import quantiles
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.data.periods import as_recorded
from jaxhaz.data.units import previous_ends, ranks
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import DataError
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.populations import Population, mix_of
from jaxhaz.estimation.traits import has
from jaxhaz.objectives.rows import rows_of
from jaxhaz.optimize.by_row import exposures
from jaxhaz.processes.event_loop import along_rows
from jaxhaz.regression.design import row_of

# Hazards are pooled within so many cells of time, over about so many rows at the most.
_CELLS, _MOST_ROWS = 96, 6000


class _Curves:
    """The curves that follow from a hazard and its integral."""

    hazard: Callable[[np.ndarray], np.ndarray]
    cumulative_hazard: Callable[[np.ndarray], np.ndarray]

    def survival(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-self.cumulative_hazard(t))

    def cdf(self, t: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.cumulative_hazard(t))

    def pdf(self, t: np.ndarray) -> np.ndarray:
        return np.where((left := self.survival(t)) > 0, self.hazard(t) * left, 0.0)


@dataclass(frozen=True)
class _Watched(_Curves):
    """A life that is at risk only within some spans (2, spans) of ages, and is known to end by the age `limit`."""

    life: Distribution
    spans: np.ndarray
    limit: float

    def _spent(self, t: np.ndarray) -> np.ndarray:
        before = np.where(self.spans[0] > 0, self.life.cumulative_hazard(self.spans[0]), 0.0)
        whole = np.append(0.0, np.cumsum(self.life.cumulative_hazard(self.spans[1, :-1]) - before[:-1]))
        k = np.maximum(np.searchsorted(self.spans[0], t, "right") - 1, 0)
        return np.maximum(whole[k] + self.life.cumulative_hazard(np.clip(t, *self.spans[:, k])) - before[k], 0.0)

    def _to_come(self, t: np.ndarray) -> np.ndarray:
        """The chance that a unit which is alive at t fails by the limit."""
        return (
            np.maximum(-np.expm1(self._spent(t) - self._spent(np.array(self.limit))), 0.0)
            if self.limit < np.inf
            else 1.0 + 0 * t
        )

    def cumulative_hazard(self, t: np.ndarray) -> np.ndarray:  # type: ignore[override]
        if self.limit == np.inf:
            return self._spent(t)
        failed = np.expm1(-self._spent(t)) / np.expm1(-self._spent(np.array(self.limit)))
        return -np.log1p(-np.minimum(failed, 1.0))

    def hazard(self, t: np.ndarray) -> np.ndarray:  # type: ignore[override]
        within = np.searchsorted(self.spans[0], t, "right") > np.searchsorted(self.spans[1], t, "left")
        return np.where(within, self.life.hazard(t) / self._to_come(t), 0.0)

    def incidence(self, t: np.ndarray, label: Any) -> np.ndarray:
        (starts, ends), late = self.spans, self.spans[0] > 0
        rises = self.life.incidence(np.clip(t[:, None], starts, ends), label) - late * self.life.incidence(
            starts, label
        )
        return np.maximum(rises @ np.exp(late * (self.life.cumulative_hazard(starts) - self._spent(starts))), 0.0)


@dataclass(frozen=True)
class PooledCurves(_Curves):
    """The `rises` (causes, cells) of each cause's cumulative hazard between successive `edges`."""

    edges: np.ndarray
    rises: np.ndarray
    labels: list[str]

    def _added(self, t: np.ndarray, rises: np.ndarray) -> np.ndarray:
        return np.interp(t, self.edges, np.append(0.0, np.cumsum(rises)))

    def cumulative_hazard(self, t: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self._added(t, self.rises.sum(0))

    def hazard(self, t: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return np.interp(t, (self.edges[1:] + self.edges[:-1]) / 2, self.rises.sum(0) / np.diff(self.edges)) * (
            t > self.edges[0]
        )

    def incidence(self, t: np.ndarray, label: str) -> np.ndarray:
        total = self.rises.sum(0)
        share = self.rises[self.labels.index(label)] / np.where(total > 0, total, 1.0)
        return self._added(t, -np.diff(self.survival(self.edges)) * share)


class Pooled:
    """Each cause's hazard, averaged at each time over the rows that are then at risk of it. Nelson and Aalen estimate that.

    Each row has its own covariates and its unit's past. A frailty is at its mean given all the data.
    """

    def __init__(self, record: LifetimeRecord, chosen: np.ndarray | None = None, times: Any = ()) -> None:
        """Only the `chosen` rows of the data are averaged. The curves are exact at any `times` within the data."""
        data, design, order = record.in_order_of_rows()
        weight, ending = data.weights() * (True if chosen is None else chosen[order]), record.family.ending
        frailty = np.ones(len(data))
        if record.has_frailty:
            rows, objective = rows_of(data), record.problem
            frailty = exposures(objective, rows, design, record.theta[None], objective.edges)[0][0]
        rank, entry = ranks(data), np.zeros(len(data)) if data.entry is None else data.entry
        unit, count = np.cumsum(rank == 0), np.count_nonzero(weight)
        kept = np.isin(unit, np.unique(unit[weight > 0])[:: count // _MOST_ROWS + 1])
        since, failed = previous_ends(data.lower, rank), 1.0 * data.event
        past: dict[str, Any] = {"entry": entry, "exit": data.lower, "since": since, "failed": failed}
        self._past = {name: column[kept] for name, column in past.items()}
        self._past["state"] = states = ending.known_states(record.data, order[kept])
        self._record, self._rank, self._x = record, rank[kept], None if design is None else design.x[kept]
        weight, ends = weight[kept], np.array([entry[kept], data.lower[kept]])
        first, last = ends[0, weight > 0].min(), ends[1, weight > 0].max()
        inner = quantiles(ends[1, weight > 0], weight[weight > 0], np.linspace(0, 1, _CELLS // 2) ** 2)
        self.edges = np.unique(
            np.clip(np.concatenate([np.linspace(first, last, _CELLS // 2), inner, times]), first, last)
        )
        self._ages = np.clip(self.edges, ends[0][:, None], ends[1][:, None])
        exposure = (ending.open_in(states) * weight) @ np.diff(self._ages)
        self._per_exposure, self._weight = np.diff(self.edges) / np.where(exposure > 0, exposure, np.inf), weight
        if record.has_frailty:  # From each row's whole H, with and without it.
            own = np.ptp(self._spent(record.theta, ends.T).sum(0), axis=-1)
            self._weight = weight * frailty[kept] / np.where(own > 0, own, np.inf)

    def _spent(self, theta: np.ndarray, ages: np.ndarray) -> np.ndarray:
        record = self._record
        row = row_of(record.row_family, record.design, theta, self._x)._replace(
            **self._past, earlier=along_rows(self._rank)
        )
        with np.errstate(all="ignore"):
            population = Population(record.row_family, record.term.intensity, row, len(ages))
            return population.hazards(np.arange(len(ages))[:, None], ages)[1]

    def __call__(self, theta: np.ndarray) -> PooledCurves:
        rises = np.nan_to_num(np.diff(self._spent(theta, self._ages)), posinf=1e300)
        return PooledCurves(self.edges, self._weight @ rises * self._per_exposure, self._record.family.ending.labels)


class Expectation(NamedTuple):
    """The curves at any parameters, a line for an axis that says what they are conditional on, and the last time that they have."""

    at: Callable[[np.ndarray], Any]
    given: str
    until: float = np.inf


def needs_pooling(record: LifetimeRecord) -> bool:
    """Whether the units at risk at some time are not just the survivors of those that were seen first."""
    return has(record, "changing") or (has(record, "entry") and (record.has_covariates or record.has_frailty))


def _spans(entry: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The stretches of age (2, spans) over which some row is at risk. The last is left open."""
    order = np.argsort(entry)
    entry, reached = entry[order], np.maximum.accumulate(end[order])
    gaps = entry[1:] > reached[:-1]
    return np.array([entry[np.append(True, gaps)], np.append(reached[:-1][gaps], np.inf)])


def _in_population(record: LifetimeRecord, rows: np.ndarray, entry: np.ndarray, limit: np.ndarray) -> Any:
    """The covariates of the population from which these rows were let in: each counts for 1 over its chance of that."""
    if not record.has_covariates:
        return record.mix_at(None) if record.has_frailty else None
    assert record.design is not None
    x = record.design.x[rows] * record.design.described
    ages = np.column_stack([entry, np.where(limit < np.inf, limit, entry)])
    spent = np.where(ages > 0, record.population(record.theta, x).curves(ages)[1], 0.0)
    log_chance = -spent[:, 0] + np.where(limit < np.inf, np.log(-np.expm1(spent[:, 0] - spent[:, 1])), 0.0)
    return mix_of(x, record.data.weights()[rows] * np.exp(log_chance.min() - log_chance))


def expectation(record: LifetimeRecord, chosen: np.ndarray | None = None) -> Expectation | None:
    """The curves that the fit expects a nonparametric estimate from the `chosen` rows, or from all, to show.

    The result is None where those are simply the fitted distribution's.
    """
    rows = np.flatnonzero(record.data.weights() * (True if chosen is None else chosen))
    data = record.data.take(rows)
    entry = np.zeros(len(data)) if data.entry is None else data.entry
    limit = np.full(len(data), np.inf) if data.limit is None else data.limit
    words = [f"survival to {entry.min():.4g}"] * bool(entry.min() > 0)
    words += [f"failure by {np.max(as_recorded(data).limit):.4g}"] if limit.max() < np.inf else []  # type: ignore[arg-type]
    given = (
        f"\ngiven {' and '.join(words)}" * bool(words) if chosen is None else "\nover the ages watched in each group"
    )
    if needs_pooling(record) and is_exact(data):
        return Expectation(Pooled(record, chosen), given, float(data.lower.max()))
    if has(record, "changing"):
        raise DataError(
            "A plot `by` groups does not provide for covariates that change, unless the times are exact. Use `at`."
        )
    spans = _spans(entry, data.lower if is_exact(data) else np.full(len(data), np.inf))
    if not (words or spans.shape[1] > 1 or (record.has_covariates and has(record, "entry", "limit"))):
        return None
    with np.errstate(all="ignore"):
        mix = _in_population(record, rows, entry, limit)
    return Expectation(lambda theta: _Watched(record.distribution(theta, mix), spans, limit.max()), given)
