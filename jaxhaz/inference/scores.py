"""How well a fit predicts: other data, or each fold of its own when it is refitted to the rest."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz._numerics.weighted import quantiles
from jaxhaz.data.lifetimes import kind_of_weights
from jaxhaz.data.units import require_counts, require_room
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.errors import DataError, JaxhazError, ModelError, require_count, require_numbers, warn
from jaxhaz.estimation.clusters import Pieces, pieces_of
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.setups import data_for, prepared
from jaxhaz.inference.concordance import ordered_pairs
from jaxhaz.inference.predictions import curves
from jaxhaz.objectives.rows import Rows
from jaxhaz.optimize.by_row import laid_out
from jaxhaz.optimize.confirmation import confirm, penalty_at
from jaxhaz.simulation.replicate_verdicts import STATUS_NAMES
from jaxhaz.simulation.replicating import refitter_of, require_maximum, starts_of
from jaxhaz.simulation.samplers import Folds

_BLOCK = 2**18


class _Scored(NamedTuple):
    """Rows that were not fitted, each with its scaled covariates and the number of the estimate that predicts it."""

    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    x: np.ndarray
    fold: np.ndarray


def _scored(record: Record, pieces: Pieces, index: np.ndarray, weight: np.ndarray, fold: np.ndarray) -> _Scored:
    rows, design = pieces.rows, record.design
    upper = np.where(rows.failed > 0, rows.time, np.inf if rows.upper is None else rows.upper)
    x = np.empty((len(index), 0)) if design is None else design.x[pieces.source[index]] * design.described
    return _Scored(
        (0 * rows.time if rows.entry is None else rows.entry)[index], rows.time[index], upper[index], weight, x, fold
    )


@dataclass(frozen=True, eq=False, repr=False)
class Score(Tabular):
    """How well a fit predicts some data: their `loglik`, the `concordance`, and `brier(t)`. Any frailty is averaged out.

    Attributes
    ----------
    n, events : float
        The numbers of units and of failures that were scored.
    by_fold : ndarray
        The parts of `loglik`. Only a cross-validation has more than one.
    """

    loglik: float
    n: float
    events: float
    by_fold: np.ndarray
    _record: Record
    _rows: _Scored
    _thetas: np.ndarray
    _has_histories: bool

    def _curves(self, name: str, t: np.ndarray) -> np.ndarray:
        """(rows, times). Equal rows are evaluated once, so that they tie exactly."""
        keys = np.column_stack([self._rows.fold, self._rows.x])
        distinct, place = np.unique(keys, axis=0, return_inverse=True)
        record = self._record.changed(marginal=self._record.has_frailty)
        if np.isnan(self._thetas).any():
            raise JaxhazError(
                f"Fold {np.argmax(np.isnan(self._thetas[:, 0]))} has no estimate. Use more folds, or a simpler model."
            )
        return curves(record, name, self._thetas[distinct[:, 0].astype(int)], distinct[:, 1:], t[None])[place.ravel()]

    def _require_one_kind_of_failure(self, purpose: str) -> None:
        self._record.require_lifetimes(purpose)
        if self._record.family.space:
            raise ModelError(f"{purpose} is for one kind of failure, and these data are of states. Use `loglik`.")

    @functools.cached_property
    def concordance(self) -> float:
        """Harrell's C: of the pairs whose order is known, the share in which the first to fail had the higher risk.

        The risk is H at the median time of the failures, and a tie in it counts a half. Pairs are taken within folds.
        """
        self._require_one_kind_of_failure("The concordance")
        rows, counts = self._rows, np.zeros(2)
        if (failed := (rows.upper < np.inf) & (rows.upper > 0)).any():
            risk = self._curves(
                "cumulative_hazard", quantiles(rows.upper[failed], rows.weight[failed], np.array([0.5]))
            )
            order = np.argsort(rows.fold, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(rows.fold[order])) + 1):
                counts += ordered_pairs(
                    rows.entry[own], rows.lower[own], rows.upper[own], rows.weight[own], risk[own, 0]
                )
        if not counts[1] > 0:
            raise DataError(
                "There is no concordance, since no failure is known to come before another unit's exit, in the same fold if there are folds."
            )
        return float(counts[0] / counts[1])

    def _briers(self, t: np.ndarray) -> Iterator[float]:
        rows, discrete = self._rows, self._record.family.discrete
        t, failed = np.floor(t) + 1 if discrete else t, rows.upper < np.inf
        end = np.where(failed, rows.upper, rows.lower)
        times, place = np.unique(end, return_inverse=True)
        joining = np.bincount(
            np.searchsorted(times, rows.entry, "right") * (rows.entry > 0), rows.weight, len(times) + 1
        )
        leaving = np.bincount(place, rows.weight)
        at_risk = np.cumsum(joining[:-1] - np.append(0.0, leaving[:-1]))
        share = np.bincount(place, rows.weight * failed) / np.where(at_risk > 0, at_risk, np.inf)
        alive = np.append(1.0, np.cumprod(np.maximum(1 - share, 0.0)))
        # A failure's part of Kaplan and Meier's estimate is its weight over its chance of being seen.
        mass = rows.weight * failed * (alive[:-1] / np.where(at_risk > 0, at_risk, np.inf))[place]
        for some in np.array_split(t, min(len(t), 1 + len(t) * len(end) // (16 * _BLOCK))):
            for time, chance in zip(some, self._curves("cdf", some).T, strict=True):
                left = alive[np.searchsorted(times, time, "right")]
                followed = (rows.entry <= time) & (
                    (end > time) | (~failed & (end == time) & (discrete or time == times[-1]))
                )
                if left > 1e-9 and not followed.any():
                    raise DataError(
                        f"No unit is followed at {time - discrete:g}, so nothing shows who survives it. The last leaves at {end.max() - discrete:g}."
                    )
                survivors = (
                    left * np.average(chance[followed] ** 2, weights=rows.weight[followed]) if followed.any() else 0.0
                )
                yield float(mass @ ((1 - chance) ** 2 * (end <= time)) + survivors)

    def brier(self, t: Any) -> Any:
        """The mean squared error of the chance of failing by each time t, with weights that undo independent censoring."""
        self._require_one_kind_of_failure("The Brier score")
        record, rows, t = self._record, self._rows, require_numbers("`t`", t)
        if not np.all((t >= 0) & (t < np.inf)):
            raise JaxhazError("The times of a Brier score must be finite and at least 0.")
        slack = 1.0 * record.family.discrete
        for lacks, words in (
            (self._has_histories, "one row for each unit, with no repairs and no change of covariates"),
            (
                np.any((rows.upper > rows.lower + slack) & (rows.upper < np.inf)),
                "exact times, and some failures lie in intervals",
            ),
            (
                record.data.limit is not None and np.any(record.data.limit < np.inf),
                "the survivors, which right truncation hides",
            ),
            (record.setup.background, "each unit's whole hazard, and the `background` is known only at its exit"),
        ):
            if lacks:
                raise DataError(f"The Brier score needs {words}. Use `loglik` or `concordance`.")
        return np.reshape(list(self._briers(t.ravel())) if t.size else [], t.shape)[()]

    def _table(self) -> Table:
        try:
            concordance, note = self.concordance, ""
        except JaxhazError as error:
            concordance, note = None, str(error)
        title = f"Cross-validation in {len(self.by_fold)} folds" if len(self.by_fold) > 1 else "Score"
        return Table(
            title, ("n", "events", "loglik", "concordance"), [(self.n, self.events, self.loglik, concordance)], [note]
        )


def _has_histories(record: Record, rows: Rows) -> bool:
    return bool(record.family.repair or (rows.rank is not None and rows.rank.any()))


def score(fitted: Record, data: Any, event: Any) -> Score:
    """Of data that the fit need not have seen. Their terms are coded as the fit's were."""
    fitted.require_whole("A score")
    data = data_for(fitted.given_model, data, event)
    _, _, design, term = prepared(fitted.given_model, data, fitted.setup, fitted.fixed, like=fitted.design)
    record = dataclasses.replace(fitted, data=data, design=design, term=term.unpenalised, cluster=None)
    with np.errstate(all="ignore"):
        objective = vars(record)["objective"] = record.objective_at(record.theta)
        loglik = float(objective.values(record.theta[None])[0][0]) + penalty_at(objective.term, record.theta)
    if not loglik > -np.inf:
        loglik = -np.inf
        warn("The fit gives some of these data no chance at all, so their log-likelihood is minus infinity.")
    elif fault := confirm(objective, record.theta, loglik).fault:
        raise ModelError(f"These data have no score. {fault}")
    pieces = pieces_of(record, None)
    index = np.arange(len(pieces.source))
    rows = _scored(record, pieces, index, pieces.rows.weight, 0 * index)
    return Score(
        loglik,
        data.n,
        data.events,
        np.array([loglik]),
        record,
        rows,
        record.theta[None],
        _has_histories(record, pieces.rows),
    )


def _folds(record: Record, folds: int | str, seed: Seed) -> tuple[Pieces, list[np.ndarray]]:
    """The independent pieces, and those in each fold. One that stands for many units is named once for each."""
    if record.data.plan is not None and record.data.plan.records:
        raise JaxhazError("Each record depends on the one before, so leaving some out has no meaning.")
    if isinstance(folds, str):
        pieces = pieces_of(record, folds)
        return pieces, list(np.arange(len(pieces.counts))[:, None])
    pieces = pieces_of(record, record.cluster)
    if kind_of_weights(record.data) == "count":
        require_counts(record.data, "Cross-validation of counted units")
    require_room(pieces.counts.sum(), "Cross-validation")
    units = np.repeat(np.arange(len(pieces.counts)), pieces.counts.astype(int))
    if (count := require_count("folds", folds, 2)) > len(units):
        raise JaxhazError(f"There are {count} folds, and only {len(units)} {pieces.name} to put in them.")
    units = np.random.default_rng(checked_seed(seed)).permutation(units)
    return pieces, [units[k::count] for k in range(count)]


def cross_validation(record: Record, folds: int | str, seed: Seed, executor: Any) -> Score:
    """All the refits are one batch, from the fit's own estimate."""
    require_maximum(record, "Cross-validation")
    pieces, members = _folds(record, folds, seed)
    sampler, numbers = Folds(pieces, members), np.arange(len(members))
    refitter = refitter_of(record, sampler, executor=executor, label="cross-validation", count=len(numbers))
    refits = refitter.run(numbers, starts_of(record, refitter))
    by_fold, held = np.full(len(numbers), np.nan), []
    for some in np.array_split(numbers, min(len(numbers), 1 + len(numbers) * sampler.size // _BLOCK)):
        rows = sampler.held_out(some)
        lane, index = np.nonzero(rows.weight)
        held.append((index, rows.weight[lane, index], some[lane]))
        terms, inputs = laid_out(record.objective, rows, refitter.design, refitter.edges)
        thetas = np.where(refits.ok[some, None], refits.theta[some], record.theta)
        with np.errstate(all="ignore"):
            found = np.where(rows.weight > 0, terms.by_row(terms.rows, 0, thetas, inputs)[0], 0.0).sum(axis=1)
        by_fold[some] = np.where(refits.ok[some], np.where(np.isnan(found), -np.inf, found), np.nan)
    if not refits.ok.all():
        first = int(np.argmin(refits.ok))
        warn(
            f"Without fold {first} the model has no estimate ({STATUS_NAMES[refits.status[first]]}); {np.count_nonzero(~refits.ok)} of "
            f"{len(numbers)} folds are so. They are NaN in `by_fold`, and so is `loglik`. Use more folds, or a simpler model."
        )
    elif np.isinf(by_fold).any():
        warn(
            f"Without fold {np.argmin(by_fold)} the model gives some of its data no chance, so `loglik` is minus infinity."
        )
    scored = _scored(record, pieces, *map(np.concatenate, zip(*held, strict=True)))
    return Score(
        float(by_fold.sum()),
        record.data.n,
        record.data.events,
        by_fold,
        record,
        scored,
        refits.theta,
        _has_histories(record, pieces.rows),
    )
