"""The one walker of profiles, under likelihood-ratio limits and the search for a limit of the family.

A walk is a generator. It holds one parameter at a value of its choice, yields guesses at the others, and is sent the runs
from the best of those. `together` advances many walks by one point each, so that they all share one batch of Newton runs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from jaxhaz.core.candidates import Candidate
from jaxhaz.core.divergence import FAR, displaced, displacement
from jaxhaz.core.problem import Problem
from jaxhaz.core.runs import UNRESOLVED, is_subnormal

_T = TypeVar("_T")


class Wanted(NamedTuple):
    """So many `runs`, from the best of some points (lanes, p). They matter as they beat `known`, and as they near `cut_off`."""

    problem: Problem
    points: np.ndarray
    free: np.ndarray
    runs: int = 1
    known: float = -np.inf
    cut_off: float = np.nan  # NaN if every digit of the profile is needed.


Walk: TypeAlias = Generator[Wanted, list[Candidate], _T]


class Runner(Protocol):
    """Makes one round's runs, and so decides how long each is given."""

    def __call__(
        self, problem: Problem, starts: np.ndarray, asked: Sequence[Wanted], walks: np.ndarray
    ) -> list[Candidate]:
        """A run from each start, which comes with what was asked and with the number of the walk that asked."""


def together(walks: Sequence[Walk[_T]], runner: Runner) -> list[_T]:
    """The result of each walk."""
    results: dict[int, _T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(walks)))
    with np.errstate(all="ignore"):
        while replies:
            wanted: dict[Problem, dict[int, Wanted]] = defaultdict(dict)
            for i, reply in replies.items():
                try:
                    ask = walks[i].send(reply)
                    wanted[ask.problem][i] = ask
                except StopIteration as finished:
                    results[i] = finished.value
            replies = defaultdict(list)
            for problem, asks in wanted.items():
                groups = zip(asks.items(), _ranked(problem, [ask.points for ask in asks.values()]), strict=True)
                lanes = [(i, start) for (i, ask), points in groups for start in points[: ask.runs]]
                owners, starts = map(np.array, zip(*lanes, strict=True))
                runs = runner(problem, starts, [asks[i] for i in owners], owners)
                for i, run in zip(owners.tolist(), runs, strict=True):
                    replies[i].append(run)
    return [results[i] for i in range(len(walks))]


def _ranked(problem: Problem, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each group of points in order of their values, best first, from one evaluation of them all."""
    value, error = problem.values(points := np.concatenate(groups))
    scores = np.where(np.isfinite(value) & ~(error > UNRESOLVED) & ~is_subnormal(points).any(-1), value, -np.inf)
    parts = np.split(scores, np.cumsum([len(group) for group in groups])[:-1])
    return [group[np.argsort(-part, kind="stable")] for group, part in zip(groups, parts, strict=True)]


def predicted(problem: Problem, points: Sequence[np.ndarray], i: int, value: float, hint: np.ndarray) -> np.ndarray:
    """Guesses at the best point with parameter i at `value`, from those already found, the nearest first.

    With only one of those, `hint` is the direction of the ridge in the links.
    """
    domains, start = problem.domains, points[0]
    links = np.stack([d.link(column) for d, column in zip(domains, np.transpose(points[:3]), strict=True)], axis=1)
    target = np.where(np.arange(len(start)) == i, value, start)
    here, there = displacement(problem, start), displacement(problem, target)
    # The others' links may follow this parameter's link, its log or, as log c follows d in c t^d, its value.
    if len(points) == 1:
        path, slope = hint, problem.slopes(start)[i]
        ratios = [
            (value - start[i]) / domains[i].slope(start[i]),
            (there - here)[i] * slope / domains[i].slope(start[i]),
        ]
        steps = np.outer(ratios, path / path[i])
    else:
        path, before = links[0] - links[1], displacement(problem, points[1])
        ratios = [(value - start[i]) / (start[i] - points[1][i]), (there - here)[i] / (here - before)[i]]
        steps = np.outer(ratios, path)
    sizes = np.nan_to_num(
        np.abs(path) * [d.slope(x) for d, x in zip(domains, start, strict=True)] / problem.slopes(start)
    )
    # One that barely moves may be pressed against a wall, which a guess must not take it through.
    steps = np.vstack([steps, steps * (sizes > 0.1 * sizes.max()), np.zeros(len(start))])
    if len(points) > 2:  # Each may also close in on a limit, or move away, by a steady factor.
        steps = np.vstack([steps, path * np.clip(path / (links[1] - links[2]), 0, 10)])
        # Or it may follow a parabola in the log of this one's link, far out, where the two grow as powers of each other.
        x, *known = np.log(np.abs([there[i], *(displacement(problem, point)[i] for point in points[:3])]))
        weights = np.array([np.prod([(x - b) / (a - b) for b in known if b != a]) for a in known])
        logs = weights @ np.log(links / links[0])
        steps = np.vstack(
            [steps, np.where(np.abs(links[0]) > FAR, links[0] * np.expm1(logs), weights @ links - links[0])]
        )
    steps = np.nan_to_num(steps, posinf=0, neginf=0)
    guesses = np.stack([domain.shift(x, z) for domain, x, z in zip(domains, start, steps.T, strict=True)], axis=1)
    if len(points) == 1 and (far := np.flatnonzero(np.abs(here) > FAR / 2)).size:
        # Off the ridge the hint is poor. Parameters that have run away together may go on together.
        further = (np.abs(there) - np.abs(here))[i]
        for moved in (here + np.sign(here) * further, here * there[i] / here[i]):
            guesses = np.vstack([guesses, start])
            guesses[-1, far] = [displaced(problem, j, moved[j]) for j in far.tolist()]
    guesses[:, i] = value
    return np.where(np.isfinite(guesses), guesses, start)
