"""The answers that users would get in many simulated studies, for much less than a full search of each.

A batch answers every study. Full searches then go through the least certain answers, in growing rounds, until a whole
round changes nothing, or a limit on their number is reached.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.batching import Cores, run_tasks
from jaxhaz._numerics.devices import cores
from jaxhaz.core.batch_verdicts import BOUNDARY, CONVERGED, FAILED
from jaxhaz.studies.checkpoint import Checkpoint
from jaxhaz.studies.monte_carlo import SAME, Answers, Trials

SEARCHES = ("checked", "full", "none")
# Each round of full searches is this many times as long as the last. A task holds few, so that a kill loses little.
_FIRST_ROUND, _GROWTH, _SEARCHES_A_TASK = 2, 3, 4
# Estimates this many standard errors apart are different maxima, though they may fit equally well.
_APART = 0.05
# A batch may stop this far below a limit of the family that the full search follows to its end.
_SHORT_OF_LIMIT = 0.05
# Studies, each by its cell and number.
_Queue = Iterator[tuple[str, int]]


class Audited(NamedTuple):
    """A cell's answers, with which studies were searched in full, and which of those the batch had answered otherwise."""

    answers: Answers
    searched: np.ndarray
    changed: np.ndarray


class _Task(NamedTuple):
    cell: str
    job: str  # "search", or "local" or "rivals" for a batch.
    numbers: np.ndarray

    @property
    def key(self) -> str:
        return f"{self.cell} {self.job} {','.join(map(str, self.numbers if self.job == 'search' else self.numbers[[0, -1]]))}"


class _Runner:
    def __init__(self, cells: Mapping[str, Trials]) -> None:
        self.cells = cells

    def __call__(self, task: _Task) -> Answers:
        trials = self.cells[task.cell]
        if task.job == "search":
            return trials.searched(task.numbers)
        return trials.solved(task.numbers, task.job == "rivals")


def _queues(cells: Mapping[str, Trials], results: Mapping[str, Audited], keys: Sequence[str]) -> list[_Queue]:
    """The regular answers of some cells that differ only in size, and the others, each with the least certain first."""
    answers = Answers(*map(np.concatenate, zip(*(results[key].answers for key in keys), strict=True)))
    domains, studies = cells[keys[0]].source.family.domains.values(), len(answers.status) // len(keys)
    with np.errstate(all="ignore"):
        linked = answers.se / np.stack([d.slope(x) for d, x in zip(domains, answers.theta.T, strict=True)], axis=1)
    regular = answers.status == CONVERGED
    typical = np.median(linked[regular], axis=0) if regular.any() else np.ones(len(domains))
    doubt = np.nan_to_num(linked / np.where(typical > 0, typical, np.inf)).max(axis=1)
    order = np.lexsort((-doubt, ~answers.contested))
    queues = order[regular[order]], np.flatnonzero(~regular & (answers.status < FAILED))
    return [((keys[int(i // studies)], int(i % studies)) for i in queue) for queue in queues]


def _differ(batch: Answers, full: Answers) -> np.ndarray:
    apart = (np.abs(batch.theta - full.theta) > _APART * full.se).any(axis=1) & (full.status == CONVERGED)
    slack = np.where(full.status == BOUNDARY, _SHORT_OF_LIMIT, SAME)
    return (batch.status != full.status) | (np.abs(batch.value - full.value) > slack) | apart


class _Audit:
    """The answers so far, and the steps that fill them in."""

    def __init__(self, cells: Mapping[str, Trials], studies: int, journal: Checkpoint, executor: Any) -> None:
        self.cells, self.journal, self.executor = cells, journal, executor
        self._cores = Cores()
        self.results = {key: Audited(t.unanswered(studies), *np.zeros((2, studies), bool)) for key, t in cells.items()}

    def tasks(self, key: str, job: str, numbers: np.ndarray) -> list[_Task]:
        size = _SEARCHES_A_TASK if job == "search" else self.cells[key].batch
        return [_Task(key, job, numbers[i : i + size]) for i in range(0, len(numbers), size)]

    def run(
        self, tasks: Sequence[_Task], label: str, threads: int, then: Callable[[_Task], None] | None = None
    ) -> None:
        """Take each task's answers from the journal, or else find them. `then` is called while the rest go on."""
        runner, journal = _Runner(self.cells), self.journal
        known, left = ([task for task in tasks if (task.key in journal.entries) == kept] for kept in (True, False))

        def work(task: _Task) -> None:
            with self._cores.one():
                journal.add(task.key, runner(task))

        def done(task: _Task, answers: Answers | None = None) -> None:
            if answers is not None:
                journal.add(task.key, answers)
            self._take(task, Answers(*map(np.array, journal.entries[task.key])))
            if then is not None:
                then(task)

        for task in known:
            done(task)
        # A local thread keeps its own result, which would otherwise wait for `then` and could be lost.
        each = work if self.executor is None else runner
        run_tasks(each, left, self.executor, label, lambda i, answers: done(left[i], answers), threads)

    def _take(self, task: _Task, new: Answers) -> None:
        answers, searched, changed = self.results[task.cell]
        if task.job == "search":
            batch = Answers(*(field[task.numbers] for field in answers))
            searched[task.numbers] = True
            changed[task.numbers] |= _differ(batch, new) & (batch.status != FAILED)
        for field, values in zip(answers, new, strict=True):
            field[task.numbers] = values

    def unsettled(self, keys: Iterable[str]) -> list[tuple[str, int]]:
        """The studies of some cells that have no answer, and have not been searched."""
        lacking = {key: (self.results[key].answers.status == FAILED) & ~self.results[key].searched for key in keys}
        return [(key, i) for key, mask in lacking.items() for i in np.flatnonzero(mask).tolist()]

    def search(self, unsettled: list[tuple[str, int]], groups: Sequence[Sequence[str]], left: int | None) -> bool:
        """Search some studies, and the groups' least certain ones. Returns whether more than `left` were due."""
        queues, size = [queue for keys in groups for queue in _queues(self.cells, self.results, keys)], _FIRST_ROUND
        while True:
            heads = [list(itertools.islice(queue, size)) for queue in queues]
            if not (due := [*unsettled, *(head[i] for i in range(size) for head in heads if i < len(head))]):
                return False
            by_cell = itertools.groupby(sorted(set(due[:left])), lambda pair: pair[0])
            tasks = [t for key, pairs in by_cell for t in self.tasks(key, "search", np.array([i for _, i in pairs]))]
            self.run(tasks, "simulation study, full searches", 1)
            if left is not None and (left := left - len(due)) < 0:
                return True
            changed = [any(self.results[key].changed[i] for key, i in head) for head in heads]
            unsettled, queues, size = [], list(itertools.compress(queues, changed)), size * _GROWTH


def audited(
    groups: Sequence[Mapping[str, Trials]],
    studies: int,
    search: str,
    journal: Checkpoint,
    executor: Any,
    most: int | None = None,
) -> tuple[dict[str, Audited], bool]:
    """The answers of each cell, by a key that stands for all that they depend on, and whether `most` cut the check short.

    A group's cells differ only in size.
    """
    cells = {key: trials for group in groups for key, trials in group.items()}
    audit = _Audit(cells, studies, journal, executor)
    # The likelihood of a wave has so many maxima that no start stands in for the search.
    waves = {key for key, trials in cells.items() if set(trials.source.family.waves) - set(trials.fixed)}
    batched = [key for key in cells if search == "none" or (search == "checked" and key not in waves)]
    job = "local" if search == "none" else "rivals"
    batches = [task for key in batched for task in audit.tasks(key, job, np.arange(studies))]
    pending = [keys for keys in dict.fromkeys(map(tuple, groups)) if set(keys) <= set(batched)]
    waiting = Counter(task.cell for task in batches)

    def check_early(task: _Task) -> None:
        """The searches are mostly Python and the batches mostly kernels, so the two run well side by side."""
        waiting[task.cell] -= 1
        while pending and not any(waiting[key] for key in pending[0]):
            keys = pending.pop(0)
            audit.search(audit.unsettled(keys), [keys] * (search == "checked"), None)

    # A limit is shared out among all the groups, so it must wait for them.
    early = most is None and executor is None
    audit.run(batches, "simulation study", cores(), check_early if early else None)
    unsettled = sorted(audit.unsettled(cells), key=lambda pair: (pair[0] in batched, pair[1]))
    # Where there is no batch, the search is the only answer, and the limit does not apply.
    left = None if most is None else most + studies * (len(cells) - len(batched))
    return audit.results, audit.search(unsettled, pending * (search == "checked"), left)
