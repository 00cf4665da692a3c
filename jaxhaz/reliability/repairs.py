"""Systems that are repaired after each failure, and go on from a virtual age."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxhaz.errors import JaxhazError

REPAIRS = ("minimal", "renewal", "kijima1", "kijima2")
# log H is tabled over so many e-folds of age. Straight lines between the points are exact for a Weibull, and good to
# about 1e-5 otherwise.
_POINTS, _SPAN = 4096, 25.0
_MOST_FAILURES = 20_000
_PATHS, _EVEN_STEPS = 2**13, 64


class Clock:
    """The cumulative hazards (kinds, ages) of some kinds of system at `Clock.ages(top)`, and their inverses."""

    def __init__(self, cumulative: np.ndarray, top: float) -> None:
        self.top, self._table = top, np.maximum.accumulate(np.log(np.clip(cumulative, 1e-300, 1e300)), axis=1)
        self._stacked = (self._table + 2000.0 * np.arange(len(cumulative))[:, None]).ravel()

    @staticmethod
    def ages(top: float) -> np.ndarray:
        return top * np.exp(np.linspace(-_SPAN, 0, _POINTS))

    def spent(self, kind: np.ndarray, age: np.ndarray) -> np.ndarray:
        place = (np.log(np.maximum(age / self.top, 1e-300)) / _SPAN + 1) * (_POINTS - 1)
        cell = np.clip(place, 0, _POINTS - 2).astype(int)
        low, high = self._table[kind, cell], self._table[kind, cell + 1]
        return np.where(age > 0, np.exp(low + (place - cell) * (high - low)), 0.0)

    def age_at(self, kind: np.ndarray, spent: np.ndarray) -> np.ndarray:
        """Infinite past `top`."""
        level = np.log(np.clip(spent, 1e-300, 1e300))
        cell = np.clip(np.searchsorted(self._stacked, level + 2000.0 * kind) - kind * _POINTS - 1, 0, _POINTS - 2)
        low, high = self._table[kind, cell], self._table[kind, cell + 1]
        with np.errstate(all="ignore"):
            age = self.top * np.exp(((cell + (level - low) / (high - low)) / (_POINTS - 1) - 1) * _SPAN)
        return np.where(level > self._table[kind, -1], np.inf, np.maximum(np.nan_to_num(age), self.top * 1e-200))


class Run(NamedTuple):
    """The systems that are `going`, each from its last repair at `start` and the age then, to its next failure at `end`."""

    going: np.ndarray
    start: np.ndarray
    age: np.ndarray
    end: np.ndarray


def runs(
    clock: Clock,
    repair: str,
    q: float,
    kind: np.ndarray,
    stop: np.ndarray,
    most: np.ndarray,
    draw: Callable[[int], np.ndarray],
) -> Iterator[Run]:
    """Follow systems until the time `stop` or failure number `most`. draw(step) is the H that each can bear in that run."""
    going, now, age = np.arange(len(kind)), np.zeros(len(kind)), np.zeros(len(kind))
    for step in range(_MOST_FAILURES):
        reached = np.maximum(clock.age_at(kind[going], clock.spent(kind[going], age) + draw(step)[going]), age)
        end = now + (reached - age)
        yield Run(going, now, age, end)
        if not (kept := (end <= stop[going]) & (step + 1 < most[going])).any():
            return
        going, now, reached = going[kept], end[kept], reached[kept]
        age = {"minimal": reached, "renewal": 0 * now, "kijima1": q * now, "kijima2": q * reached}[repair]
    raise JaxhazError(f"A simulated system fails more than {_MOST_FAILURES:,} times, which is too often to follow.")


def expected_failures(clock: Clock, repair: str, q: float, t: np.ndarray) -> np.ndarray:
    """The mean count is the mean of the intensity's integral, which unlike a count moves smoothly with the parameters."""
    from scipy.stats import qmc

    even, rng = qmc.Sobol(_EVEN_STEPS, seed=0).random(_PATHS), np.random.default_rng(0)

    def draw(step: int) -> np.ndarray:
        return -np.log1p(-(even[:, step] if step < _EVEN_STEPS else rng.random(_PATHS)))

    kind, total = np.zeros(_PATHS, int), np.zeros(len(t))
    for run in runs(clock, repair, q, kind, kind + t.max(), kind + np.inf, draw):
        before = clock.spent(kind[:1], run.age)
        for i, time in enumerate(t):
            lived = np.maximum(np.minimum(run.end, time) - run.start, 0.0)
            total[i] += np.sum(clock.spent(kind[:1], run.age + lived) - before)
    return total / _PATHS
