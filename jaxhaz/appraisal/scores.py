"""How well a fit predicts: data that it need not have seen."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.weighted import quantiles
from jaxhaz.appraisal.brier import Outcomes
from jaxhaz.appraisal.concordance import ordered_pairs
from jaxhaz.data.weights import is_sampled
from jaxhaz.display.tables import Table, Tabular
from jaxhaz.errors import DataError, JaxhazError, ModelError, require_numbers, warn
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.pieces import Pieces
from jaxhaz.estimation.setups import data_for, prepared
from jaxhaz.estimation.traits import of_lifetimes, require_provided
from jaxhaz.inference.predictions import curves
from jaxhaz.objectives.rows import Rows
from jaxhaz.optimize.confirmation import confirm, penalty_at


class _Scored(NamedTuple):
    """Rows that were scored, each with the number of the fit that predicts it."""

    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray
    fold: np.ndarray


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
    # For each fold, its data under the fit that predicts them, if there is one.
    _records: tuple[GraphRecord | None, ...]

    def _require(self, statistic: str) -> None:
        for fold, record in enumerate(self._records):
            if record is None:
                raise JaxhazError(f"Fold {fold} has no estimate. Use more folds, or a simpler model.")
            require_provided(record, statistic)

    @functools.cached_property
    def _folds(self) -> list[tuple[GraphRecord, Pieces]]:
        return [(each.changed(marginal=each.has_frailty), each.pieces(None)) for each in self._records if each]

    @functools.cached_property
    def _rows(self) -> _Scored:
        def columns(fold: int, rows: Rows) -> tuple[np.ndarray, ...]:
            upper = np.where(rows.failed > 0, rows.time, np.inf if rows.upper is None else rows.upper)
            entry = 0 * rows.time if rows.entry is None else rows.entry
            return entry, rows.time, upper, rows.weight, np.full(len(upper), fold)

        each = (columns(fold, pieces.rows) for fold, (_, pieces) in enumerate(self._folds))
        rows = _Scored(*map(np.concatenate, zip(*each, strict=True)))
        return rows._replace(weight=rows.weight / rows.weight.min()) if is_sampled(self._folds[0][0].data) else rows

    def _cumulative_hazard(self, t: np.ndarray) -> np.ndarray:
        """H (rows, times), at times that broadcast to that. Equal rows are evaluated once, so that they tie exactly."""
        t, found = np.broadcast_to(t, (len(self._rows.fold), t.shape[-1])), []
        ends = np.cumsum([len(pieces.source) for _, pieces in self._folds])
        for (record, pieces), own in zip(self._folds, np.split(t, ends[:-1]), strict=True):
            design, size = record.design, t.shape[1]
            x = np.empty((len(own), 0)) if design is None else design.x[pieces.source] * design.described
            distinct, place = np.unique(np.column_stack([own, x]), axis=0, return_inverse=True)
            thetas = np.tile(record.theta, (len(distinct), 1))
            found.append(
                curves(
                    of_lifetimes(record, "A predicted curve"),
                    "cumulative_hazard",
                    thetas,
                    distinct[:, size:],
                    distinct[:, :size],
                )[place.ravel()]
            )
        return np.concatenate(found)

    @functools.cached_property
    def concordance(self) -> float:
        """Harrell's C: of the pairs whose order is known, the share in which the first to fail had the higher risk.

        The risk is H at the median time of the failures, and a tie in it counts a half. Pairs are taken within folds.
        """
        self._require("concordance")
        rows, counts = self._rows, np.zeros(2)
        if (failed := (rows.upper < np.inf) & (rows.upper > 0)).any():
            risk = self._cumulative_hazard(quantiles(rows.upper[failed], rows.weight[failed], np.array([0.5])))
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

    def brier(self, t: Any) -> Any:
        """The mean squared error of the chance of failing by each time t, with weights that undo independent censoring.

        Under late entry it is over the units that have entered by t, and each one's chance is given that it lived to enter.
        """
        self._require("brier")
        rows, t, recording = self._rows, require_numbers("`t`", t), self._folds[0][0].family.recording
        if not np.all((t >= 0) & (t < np.inf)):
            raise JaxhazError("The times of a Brier score must be finite and at least 0.")
        if any(pieces.rows.rank is not None and pieces.rows.rank.any() for _, pieces in self._folds):
            raise DataError("`brier` needs one row for each unit, with no gap in its observation. Use `loglik`.")
        failed = rows.upper < np.inf
        outcomes = Outcomes(rows.entry, np.where(failed, rows.upper, rows.lower), failed, rows.weight, recording.period)
        before = (
            np.where(rows.entry > 0, self._cumulative_hazard(rows.entry[:, None])[:, 0], 0.0)
            if rows.entry.any()
            else 0.0
        )
        found = []
        for time in recording.reached(t.ravel()):
            with np.errstate(invalid="ignore"):
                rise = np.nan_to_num(
                    self._cumulative_hazard(np.array([time]))[:, 0] - before, nan=np.inf, posinf=np.inf
                )
            found.append(outcomes.squared_error(time, -np.expm1(-np.maximum(rise, 0.0))))
        return np.reshape(found, t.shape)[()]

    def _table(self) -> Table:
        try:
            concordance, note = self.concordance, ""
        except JaxhazError as error:
            concordance, note = None, str(error)
        title = f"Cross-validation in {len(self.by_fold)} folds" if len(self.by_fold) > 1 else "Score"
        return Table(
            title, ("n", "events", "loglik", "concordance"), [(self.n, self.events, self.loglik, concordance)], [note]
        )


def score(fitted: GraphRecord, data: Any, event: Any) -> Score:
    """The `Score` of a fit on data that it need not have seen. Their covariates are coded as the fit's own were."""
    fitted.require_whole("A score")
    data = data_for(fitted.given_model, data, event)
    _, _, design, term = prepared(fitted.given_model, data, fitted.setup, fitted.fixed, like=fitted.design)
    record = dataclasses.replace(fitted, data=data, design=design, term=term.unpenalised, cluster=None, given_data=None)
    with np.errstate(all="ignore"):
        objective = vars(record)["problem"] = record.problem_at(record.theta)
        loglik = float(objective.values(record.theta[None])[0][0]) + penalty_at(objective.term, record.theta)
    if not loglik > -np.inf:
        loglik = -np.inf
        warn("The fit gives some of these data no chance at all, so their log-likelihood is minus infinity.")
    elif fault := confirm(objective, record.theta, loglik).fault:
        raise ModelError(f"These data have no score. {fault}")
    return Score(loglik, data.n, data.events, np.array([loglik]), (dataclasses.replace(record),))
