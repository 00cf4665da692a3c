"""The answers that users would get in many simulated studies, for much less than a full search of each.

A batch answers every study. Full searches then go through the least certain answers, in growing rounds, until a whole
round changes nothing, or a limit on their number is reached.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.files.journal import Journal
from jaxhaz.inference.refitting import BOUNDARY, CONVERGED, FAILED
from jaxhaz.inference.trials import SAME, Answers, Trials
from jaxhaz.numerics.batching import cores, run_tasks

SEARCHES = ("checked", "full", "none")
# Each round of full searches is this many times as long as the last. A task holds few, so that a kill loses little.
_FIRST_ROUND, _GROWTH, _SEARCHES_A_TASK = 2, 3, 4
# Estimates this many standard errors apart are different maxima, though they may fit equally well.
_APART = 0.05
# A batch may stop this far below a limit of the family that the full search follows to its end.
_SHORT_OF_LIMIT = 0.05


class Audited(NamedTuple):
    """A cell's answers, with which studies were searched in full, and which of those the batch had answered otherwise."""

    answers: Answers
    searched: np.ndarray
    changed: np.ndarray


class _Task(NamedTuple):
    cell: str
    job: str  # "search", or "climb" or "rivals" for a batch.
    numbers: np.ndarray

    @property
    def key(self) -> str:
        return f"{self.cell} {self.job} {','.join(map(str, self.numbers if self.job == 'search' else self.numbers[[0, -1]]))}"


class _Runner:
    def __init__(self, cells: Mapping[str, Trials]) -> None:
        self.cells = cells

    def __call__(self, task: _Task) -> Answers:
        trials = self.cells[task.cell]
        return (
            trials.searched(task.numbers)
            if task.job == "search"
            else trials.climbed(task.numbers, task.job == "rivals")
        )


def _queues(
    cells: Mapping[str, Trials], results: Mapping[str, Audited], keys: Sequence[str]
) -> list[list[tuple[str, int]]]:
    """The regular answers of some cells that differ only in size, and the others, each with the least certain first."""
    answers = Answers(*map(np.concatenate, zip(*(results[key].answers for key in keys), strict=True)))
    domains, studies = cells[keys[0]].family.domains.values(), len(answers.status) // len(keys)
    with np.errstate(all="ignore"):
        linked = answers.se / np.stack([d.slope(x) for d, x in zip(domains, answers.theta.T, strict=True)], axis=1)
    regular = answers.status == CONVERGED
    typical = np.median(linked[regular], axis=0) if regular.any() else np.ones(len(domains))
    doubt = np.nan_to_num(linked / np.where(typical > 0, typical, np.inf)).max(axis=1)
    order = np.lexsort((-doubt, ~answers.contested))
    queues = order[regular[order]], np.flatnonzero(~regular & (answers.status < FAILED))
    return [[(keys[i // studies], i % studies) for i in queue.tolist()] for queue in queues]


def _differ(batch: Answers, full: Answers) -> np.ndarray:
    apart = (np.abs(batch.theta - full.theta) > _APART * full.se).any(axis=1) & (full.status == CONVERGED)
    slack = np.where(full.status == BOUNDARY, _SHORT_OF_LIMIT, SAME)
    return (batch.status != full.status) | (np.abs(batch.value - full.value) > slack) | apart


def audited(
    groups: Sequence[Mapping[str, Trials]],
    studies: int,
    search: str,
    journal: Journal,
    executor: Any,
    most: int | None = None,
) -> tuple[dict[str, Audited], bool]:
    """The answers of each cell, by a key that stands for all that they depend on, and whether `most` cut the check short.

    A group's cells differ only in size.
    """
    cells = {key: trials for group in groups for key, trials in group.items()}
    runner = _Runner(cells)

    def run(tasks: Sequence[_Task], label: str, threads: int) -> list[tuple[_Task, Answers]]:
        left = [task for task in tasks if task.key not in journal.entries]
        run_tasks(runner, left, executor, label, lambda i, result: journal.add(left[i].key, result), threads)
        return [(task, Answers(*map(np.array, journal.entries[task.key]))) for task in tasks]

    def parts(key: str, job: str, numbers: np.ndarray) -> list[_Task]:
        size = _SEARCHES_A_TASK if job == "search" else cells[key].batch
        return [_Task(key, job, numbers[i : i + size]) for i in range(0, len(numbers), size)]

    # The likelihood of a wave has so many maxima that no start stands in for the search.
    waves = {key for key, trials in cells.items() if set(trials.family.waves) - set(trials.fixed)}
    batched = [key for key in cells if search == "none" or (search == "checked" and key not in waves)]
    results = {key: Audited(trials.unanswered(studies), *np.zeros((2, studies), bool)) for key, trials in cells.items()}
    job = "climb" if search == "none" else "rivals"
    # Groups take turns, so that one thread does not wait while another compiles their code.
    batches = [
        task
        for key in sorted(batched, key=lambda key: cells[key].units)
        for task in parts(key, job, np.arange(studies))
    ]
    for task, answers in run(batches, "simulation study", cores()):
        for field, values in zip(results[task.cell].answers, answers, strict=True):
            field[task.numbers] = values

    checked = [list(group) for group in groups if search == "checked" and waves.isdisjoint(group)]
    queues, size = [queue for keys in checked for queue in _queues(cells, results, keys)], _FIRST_ROUND
    unsettled = [
        (key, i) for key, found in results.items() for i in np.flatnonzero(found.answers.status == FAILED).tolist()
    ]
    # Where there is no batch, the search is the only answer, and the limit does not apply.
    left = None if most is None else most + studies * (len(cells) - len(batched))
    unsettled.sort(key=lambda pair: (pair[0] in batched, pair[1]))
    while due := [*unsettled, *(queue[i] for i in range(size) for queue in queues if i < len(queue))]:
        wanted = sorted(due[:left])
        by_cell = (
            (key, np.array([i for _, i in pairs])) for key, pairs in itertools.groupby(wanted, lambda pair: pair[0])
        )
        tasks = [task for key, numbers in by_cell for task in parts(key, "search", numbers)]
        for task, full in run(tasks, "simulation study, full searches", 1):
            answers, searched, changed = results[task.cell]
            batch = Answers(*(field[task.numbers] for field in answers))
            searched[task.numbers], changed[task.numbers] = True, _differ(batch, full) & (batch.status != FAILED)
            for field, values in zip(answers, full, strict=True):
                field[task.numbers] = values
        if left is not None and (left := left - len(due)) < 0:
            return results, True
        queues = [queue[size:] for queue in queues if any(results[key].changed[i] for key, i in queue[:size])]
        unsettled, size = [], size * _GROWTH
    return results, False
