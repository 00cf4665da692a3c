"""Cross-validation: each fold is scored under a fit that was made from the other rows alone."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import numpy as np

from jaxhaz._numerics.batching import run_tasks
from jaxhaz._numerics.deadlines import limited_to
from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.appraisal.scores import Score, score
from jaxhaz.core.verdicts import STOPPED
from jaxhaz.data.lifetimes import Lifetimes, kind_of_weights, replaced
from jaxhaz.data.units import require_counts, require_room, unit_of_rows
from jaxhaz.data.weights import on_effective_scale
from jaxhaz.errors import DataError, JaxhazError, JaxhazWarning, require_count, warn
from jaxhaz.estimation.estimating import fitted, held_values
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.pieces import Pieces
from jaxhaz.estimation.setups import data_for, prepared
from jaxhaz.models.flexible import with_knots_from
from jaxhaz.regression.varying import knots_for


def _folds(record: GraphRecord, folds: int | str, seed: Seed) -> tuple[Pieces, list[np.ndarray]]:
    """The data's independent pieces, and for each fold the numbers of its pieces.

    `folds` is a count, or a column whose groups are left out one at a time. A piece that stands for many units is
    listed once for each.
    """
    if record.data.plan is not None and record.data.plan.records:
        raise JaxhazError("Each record depends on the one before, so leaving some out has no meaning.")
    if isinstance(folds, str):
        pieces = record.pieces(folds)
        return pieces, list(np.arange(len(pieces.counts))[:, None])
    pieces = record.pieces(record.cluster)
    if kind_of_weights(record.data) == "count":
        require_counts(record.data, "Cross-validation of counted units")
    require_room(pieces.counts.sum(), "Cross-validation")
    units = np.repeat(np.arange(len(pieces.counts)), pieces.counts.astype(int))
    if (count := require_count("folds", folds, 2)) > len(units):
        raise JaxhazError(f"There are {count} folds, and only {len(units)} {pieces.name} to put in them.")
    units = np.random.default_rng(checked_seed(seed)).permutation(units)
    return pieces, [units[k::count] for k in range(count)]


def _counted(record: GraphRecord, pieces: Pieces, counts: np.ndarray) -> Lifetimes:
    """The user's rows, weighted to hold `counts` of each piece. One of the units that are alike stands for them all."""
    data, unit = record.recorded, unit_of_rows(record.data)
    weight = np.zeros(len(data))
    weight[unit[pieces.source]] = pieces.rows.weight * (counts / pieces.counts)[pieces.piece] * record.weight_unit
    rows = np.flatnonzero(weight[unit])
    if kind_of_weights(data) == "count" and np.allclose(weight, np.round(weight), 1e-12, 0):
        weight = np.round(weight)
    return replaced(data.take(rows), weight=weight[unit[rows]], weight_kind=kind_of_weights(data), plan=None)


def refitted(record: GraphRecord, rows: Lifetimes) -> GraphRecord:
    """The fit that was asked for, made afresh from other rows. Its knots, levels, centres and smoothing are theirs."""
    given, (start, search, training, time_limit) = (
        with_knots_from(record.given_model, record.recorded, rows),
        record.request,
    )
    data = on_effective_scale(data_for(given, rows))
    setup = record.setup._replace(
        varying={term: knots_for(data, term, len(knots) - 2) for term, knots in record.setup.varying.items()}
    )
    fixed = record.shown(record.fixed)
    model, family, design, term = prepared(given, data, setup, fixed)
    held, method = (
        held_values(model, design, fixed),
        record.term.unpenalised if not record.term.is_likelihood else "mle",
    )
    with limited_to(time_limit):
        found = fitted(
            model, family, data, held, design, method=method, term=term, start=start, search=search, training=training
        )
    return found.changed(setup=setup, base=given)


def _scored(record: GraphRecord, pieces: Pieces, task: tuple[int, np.ndarray]) -> Score | str:
    """The score of one fold, or why the other rows give no estimate."""
    fold, members = task
    held_out = np.bincount(members, minlength=len(pieces.counts))
    try:
        rest = refitted(record, _counted(record, pieces, pieces.counts - held_out))
    except JaxhazError as error:
        return str(error)
    if not (rest.usable or rest.status == record.status == STOPPED):
        return rest.message
    try:
        return score(rest, _counted(record, pieces, held_out), None)
    except DataError as error:
        raise DataError(
            f"The other folds cannot predict fold {fold}: {error.problem} Merge rare levels, or leave out a term that only the fold has."
        ) from None


def cross_validation(record: GraphRecord, folds: int | str, seed: Seed, executor: Any) -> Score:
    """The scores of all the folds together."""
    record.require_whole("Cross-validation")
    pieces, members = _folds(record, folds, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxhazWarning)  # What matters is said once, below.
        tasks = list(enumerate(members))
        found = run_tasks(
            functools.partial(_scored, record, pieces), tasks, executor, "cross-validation", most_threads=1
        )
    by_fold = np.array([np.nan if isinstance(each, str) else each.loglik for each in found])
    if len(lacking := np.flatnonzero(np.isnan(by_fold))):
        warn(
            f"Without fold {lacking[0]} the model has no estimate; {len(lacking)} of {len(found)} folds are so. They are NaN in "
            f"`by_fold`, and so is `loglik`. Use more folds, or a simpler model. The reason is this. {found[lacking[0]]}"
        )
    elif np.isinf(by_fold).any():
        warn(
            f"Without fold {np.argmin(by_fold)} the model gives some of its data no chance, so `loglik` is minus infinity."
        )
    records = tuple(None if isinstance(each, str) else each._records[0] for each in found)
    return Score(float(by_fold.sum()), record.recorded.n, record.recorded.events, by_fold, records)
