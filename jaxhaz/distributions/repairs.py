"""Systems that are repaired after each failure, and go on from a virtual age."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxhaz.errors import JaxhazError

REPAIRS = ("minimal", "renewal", "kijima1", "kijima2")
# log H is tabled at so many even steps of log age, over this span. Straight lines between the points are exact for a
# Weibull, and good to about 1e-5 otherwise.
_POINTS, _SPAN = 4096, 25.0
# Beside a threshold or a kink, log H is far from straight, so more points crowd in at these relative distances.
_BESIDE = np.geomspace(1e-12, 0.5, 1200)
_MOST_KINKS = 16
_MOST_FAILURES = 20_000
_PATHS, _EVEN_STEPS = 2**13, 64


class Clock:
    """The cumulative hazards of some kinds of system up to the age `top`, and their inverses.

    `cumulative` gives them at any ages, with shape (kinds, ages).
    """

    def __init__(self, cumulative: Callable[[np.ndarray], np.ndarray], top: float, kinks: np.ndarray) -> None:
        kinks = np.unique(kinks[(kinks > 0) & (kinks < top)])
        crowded = np.outer(kinks, 1 + np.concatenate([-_BESIDE, [0.0], _BESIDE])[:: 1 + len(kinks) // _MOST_KINKS])
        x = np.union1d(np.linspace(-_SPAN, 0, _POINTS), np.log(crowded / top))
        self.top, self._x = top, x[(x >= -_SPAN) & (x <= 0)]
        self._table = np.maximum.accumulate(np.log(np.clip(cumulative(top * np.exp(self._x)), 1e-300, 1e300)), axis=1)
        self._stacked = (self._table + 2000.0 * np.arange(len(self._table))[:, None]).ravel()

    def spent(self, kind: np.ndarray, age: np.ndarray) -> np.ndarray:
        x = np.log(np.maximum(age / self.top, 1e-300))
        cell = np.clip(np.searchsorted(self._x, x) - 1, 0, len(self._x) - 2)
        low, high, share = (
            self._table[kind, cell],
            self._table[kind, cell + 1],
            (x - self._x[cell]) / np.diff(self._x)[cell],
        )
        return np.where(age > 0, np.exp(low + share * (high - low)), 0.0)

    def age_at(self, kind: np.ndarray, spent: np.ndarray) -> np.ndarray:
        """Infinite past `top`."""
        level, count = np.log(np.clip(spent, 1e-300, 1e300)), len(self._x)
        cell = np.clip(np.searchsorted(self._stacked, level + 2000.0 * kind) - kind * count - 1, 0, count - 2)
        low, high = self._table[kind, cell], self._table[kind, cell + 1]
        with np.errstate(all="ignore"):
            age = self.top * np.exp(self._x[cell] + (level - low) / (high - low) * np.diff(self._x)[cell])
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
