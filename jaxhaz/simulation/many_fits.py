"""Fitting one model to many data sets: in batches where the answer is plain, by a full search where it is not."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic
from jaxhaz._numerics.batching import bucket, run_tasks
from jaxhaz.core.candidates import SAME_VALUE
from jaxhaz.core.refitting import Policy
from jaxhaz.core.runs import TOLERANCE
from jaxhaz.data.lifetimes import Lifetimes, replaced, typical_times
from jaxhaz.distributions.family import Family
from jaxhaz.errors import JaxhazError
from jaxhaz.estimation.estimating import fitted
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.record_kinds import record_of
from jaxhaz.models.model import Model
from jaxhaz.objectives.arrangement import coded
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.rows import SMALL, rows_of
from jaxhaz.optimize.confirmation import AGREEMENT
from jaxhaz.simulation.graph_refits import GraphRefitter
from jaxhaz.simulation.samplers import Given, stacked

# Below this many data sets of a kind, laying out a batch takes longer than searching each.
_WORTH_A_BATCH = 8
# One in so many is confirmed, if not all can be.
_SAMPLED = 64
# A data set whose answer is not plain gets a fit of its own, so the batch need not persist with it.
_POLICY = Policy(steps=(12, 40, 100), margin=SAME_VALUE, retries=0)


def in_data_set(number: int, error: JaxhazError) -> JaxhazError:
    """The error, with the number of the data set that it is about put before its message."""
    error.args = (f"Data set {number} (counting from 0): {error}",)
    return error


def _alone(model: Model, family: Family, fixed: Mapping[str, float], task: tuple[int, Lifetimes]) -> tuple:
    try:
        record = fitted(model, family, task[1], fixed)
    except JaxhazError as error:
        raise in_data_set(task[0], error) from None
    return record.theta, record.covariance, record.loglik, record.status, record.message, record.optima, record.errors


def _log_time(data: Lifetimes) -> float:
    time, failed = typical_times(data)
    return float(np.log(np.average(time[failed], weights=data.weights()[failed]) or 1.0))


def fit_many(
    model: Model, datasets: Sequence[Lifetimes], fixed: Mapping[str, float], executor: Any
) -> list[GraphRecord]:
    """A record for each data set, as `fit` would give."""
    family, rows = model._now(), []
    for number, data in enumerate(datasets):
        try:
            rows.append(rows_of(coded(family, replaced(data, id=None))))
        except JaxhazError as error:
            raise in_data_set(number, error) from None
    kinds = defaultdict(list)
    for i, own in enumerate(rows):
        if len(own.time) <= 8 * SMALL and not own.failed[own.time == 0].any():
            kinds[tuple(column is None for column in own)].append(i)

    answers: dict[int, tuple] = {}
    for members in kinds.values():
        if len(members) >= _WORTH_A_BATCH:
            answers |= _batched(model, family, fixed, {i: datasets[i] for i in members}, rows, executor)
    left = [(i, data) for i, data in enumerate(datasets) if i not in answers]
    searched = run_tasks(functools.partial(_alone, model, family, fixed), left, executor, "fit_many")
    answers |= {i: answer for (i, _), answer in zip(left, searched, strict=True)}
    return [
        record_of(model, family, data, fixed, None, "mle", *answers[i]).changed(term=composed(family, data))
        for i, data in enumerate(datasets)
    ]


def _batched(
    model: Model,
    family: Family,
    fixed: Mapping[str, float],
    datasets: Mapping[int, Lifetimes],
    rows: Sequence,
    executor: Any,
) -> dict[int, tuple]:
    """The answers for those data sets on which runs from several dispersed starts agree."""
    first = max(datasets, key=lambda i: min(datasets[i].events, 200))
    try:
        pilot = fitted(model, family, datasets[first], fixed)
    except JaxhazError as error:
        raise in_data_set(first, error) from None
    objective = pilot.problem
    if objective.waves or objective.spec.creased or len(pilot.optima) != 1 or pilot.status == "unbounded":
        return {}  # Several maxima are in play, and only a full search can be trusted.
    sizes = defaultdict(list)
    for i in datasets:
        sizes[max(bucket(len(rows[i].time), steps=1), 128)].append(i)

    answers = {}
    for size, members in sizes.items():
        shift = np.array([_log_time(datasets[i]) for i in members])[:, None] - _log_time(pilot.data)

        def moved(theta: np.ndarray, shift: np.ndarray = shift) -> np.ndarray:
            return objective.typical.pinned(
                objective.typical.units.convert(family, np.tile(theta, (len(shift), 1)), shift)
            )

        sampler = Given(stacked([rows[i] for i in members], size))
        refitter = GraphRefitter(
            objective.widened(sampler.rows),
            sampler,
            moved(pilot.theta)[[shift.argmax(), shift.argmin()]],
            executor=executor,
            label="fit_many",
            tolerance=TOLERANCE,
            count=5 * len(members),
        )
        starts = [
            *[pilot.theta] * (pilot.status == "converged"),
            *refitter.fresh_starts(2 if objective.free.sum() <= 2 else 6),
        ]
        run, _, is_plain = refitter.refit(np.arange(len(members)), [moved(start) for start in starts], _POLICY)
        for k in np.flatnonzero(is_plain):
            answers[members[k]] = (
                run.theta[k],
                run.covariance[k],
                float(run.value[k]),
                "converged",
                "",
                ((run.theta[k], float(run.value[k])),),
            )
    return _confirmed(family, datasets, answers)


def _confirmed(family: Family, datasets: Mapping[int, Lifetimes], answers: dict[int, tuple]) -> dict[int, tuple]:
    """The answers whose log-likelihood the model's own function bears out, from one reading of all their rows.

    Where that needs integrals it would cost more than the fits, so the most extreme estimates and a sample stand for all.
    """
    if not answers:
        return answers
    numbers, thetas = np.array(list(answers)), np.array([answer[0] for answer in answers.values()])
    places = np.arange(len(numbers))
    places = places if family.closed else np.unique([*thetas.argmin(0), *thetas.argmax(0), *places[::_SAMPLED]])
    parts = [coded(family, datasets[i]) for i in numbers[places]]
    parts = [replaced(part, cause=family.ending.column(part.cause)) for part in parts]

    def column(name: str, absent: float) -> np.ndarray:
        return np.concatenate(
            [np.full(len(part), absent) if (own := getattr(part, name)) is None else own for part in parts]
        )

    blanks = {"lower": 0.0, "upper": 0.0, "entry": 0.0, "weight": 1.0, "limit": np.inf, "cause": -1.0}
    data = replaced(
        parts[0],
        **{name: column(name, absent) for name, absent in blanks.items()},
        id=None,
        covariates={},
    )
    owner, used = np.repeat(places, [len(part) for part in parts]), data.weights() > 0
    with np.errstate(all="ignore"):
        terms = composed(family, data).definition(
            PlainData(Arithmetic(), family, data.take(used), None, thetas[owner[used]].T)
        )
    values = np.array([answers[i][2] for i in numbers[places]])
    apart = ~(np.abs(np.bincount(owner[used], terms)[places] - values) <= AGREEMENT + 1e-9 * np.abs(values))
    doubted = numbers[places[apart]] if family.closed or not apart.any() else numbers
    return {i: answers[i] for i in np.setdiff1d(numbers, doubted).tolist()}
