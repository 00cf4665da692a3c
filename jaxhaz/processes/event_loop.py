"""The one simulator of histories: find each unit's next failure from its rates, update its memory, and go on.

A *segment* is a stretch of observation over which a unit's covariates stay the same. A *path* is one simulated unit, which
goes through one or more consecutive segments. All paths advance together, a row at a time, and a row ends at a failure or at
the end of its segment. A unit's *memory* is whatever its structures carry from row to row, such as a virtual age.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.blocks import earlier_sums
from jaxhaz.errors import JaxhazError
from jaxhaz.processes.exposure import Baselines, Exposure, Hazards, of_units
from jaxhaz.processes.intensity import Intensity, Rate, Row

_MOST_FAILURES = 20_000
# A mean number of failures rests on this many paths, whose first so many draws are from a Sobol sequence.
_MEAN_PATHS, _SOBOL_DIMENSIONS = 2**13, 64


class Paths(NamedTuple):
    """Where the units to be simulated start. Each array has an entry for each path.

    Attributes
    ----------
    first_segment, last_segment
        The numbers of the segments that it goes through.
    most_failures
        It ends at this failure, which may be infinite, if its last segment has not ended before.
    now
        The time from which it is followed.
    entry, since
        When the row that it is then in began, and when its row before that ended.
    latents : dict
        The value of each latent variable.
    memory : sequence
        What its earlier rows have left, or nothing for a new unit.
    state
        Its state in a multi-state model. The caller of `follow` updates this array after each row.
    """

    first_segment: np.ndarray
    last_segment: np.ndarray
    most_failures: np.ndarray
    now: np.ndarray
    entry: np.ndarray
    since: np.ndarray
    latents: Mapping[str, np.ndarray] = {}
    memory: Sequence[np.ndarray] = ()
    state: np.ndarray | None = None

    def repeated(self, times: int, latents: Mapping[str, np.ndarray]) -> Paths:
        """So many copies of some new units, one whole set after another, with these latent variables."""
        columns = (self.first_segment, self.last_segment, self.most_failures, self.now, self.entry, self.since)
        return Paths._make([*(np.tile(column, times) for column in columns), latents, (), None])


class SimulatedRow(NamedTuple):
    """One more row of each path that has not ended. It runs from `exposure.start` to `end`."""

    going: np.ndarray  # The numbers of those paths.
    segment: np.ndarray
    since: np.ndarray  # When the path's row before ended.
    end: np.ndarray
    failed: np.ndarray
    exposure: Exposure


def rates_with(intensity: Intensity, row: Row, memory: Sequence[Any]) -> tuple[Sequence[Rate], list[Any]]:
    """A row's rates given its unit's memory, and the memory that the row leaves for the next.

    The memory has an entry for each call of `Row.earlier`, in the order in which the structures make them.
    """
    left: list[Any] = []

    def earlier(values: Any, decay: Any = 1.0) -> Any:
        before = memory[len(left)] if memory else 0.0
        left.append(values + decay * before)
        return before

    return intensity.rates(row._replace(earlier=earlier)), left


def along_rows(rank: np.ndarray, memories: list[tuple[Any, Any]] | None = None) -> Callable[..., Any]:
    """`Row.earlier` for rows that are already known, where each unit's lie together and `rank` numbers them from 0.

    Each call appends to `memories`, if given, the memory before every row and after it.
    """

    def earlier(values: Any, decay: Any = 1.0) -> Any:
        before = earlier_sums(values, rank, int(rank.max()).bit_length(), np, decay)
        if memories is not None:
            memories.append((before, values + decay * before))
        return before

    return earlier


def follow(
    intensity: Intensity,
    baselines: Baselines,
    segments: Row,
    paths: Paths,
    draw: Callable[[int], np.ndarray],
    typical: float,
) -> Iterator[SimulatedRow]:
    """Yield the first row of every path, then the second of those that have one, and so on.

    Parameters
    ----------
    segments : Row
        The covariates, `entry` and `exit` of each segment.
    draw : function
        draw(k) gives a unit exponential for the k-th row of every path, whether it has ended or not.
    typical : float
        The order of size of a wait, from which the search for each failure starts.
    """
    going: Any = np.arange(len(paths.first_segment))
    segment, failures_left, memory = paths.first_segment, paths.most_failures, paths.memory
    now, entry, since, inverse = paths.now, paths.entry, paths.since, None
    for count in range(_MOST_FAILURES):
        stop, state = segments.exit[segment], None if paths.state is None else paths.state[going]
        row = segments._mapped(functools.partial(of_units, units=segment))
        row = row._replace(entry=entry, since=since, exit=stop, state=state)
        hazards, units = Hazards(baselines, rates_with(intensity, row, memory)[0], row.params), np.arange(len(going))
        latents = {name: values[going] for name, values in paths.latents.items()}
        exposure = Exposure(hazards, units, now, hazards.frailties(latents, units))
        if count == 0:
            inverse = hazards.rough_inverse(typical)
        failure = exposure.failure_times(draw(count)[going], stop, typical, inverse)
        failed, end = failure < np.inf, np.minimum(failure, stop)
        yield SimulatedRow(going, segment, since, end, failed, exposure)

        goes_on = np.where(failed, failures_left > 1, segment < paths.last_segment[going])
        if not goes_on.any():
            return
        left = rates_with(intensity, row._replace(exit=end, failed=1.0 * failed), memory)[1]
        memory = [of_units(each, goes_on) for each in left]
        # After a failure a path stays in its segment. Otherwise it moves to the next, which may begin after a gap.
        segment, failures_left = (segment + ~failed)[goes_on], (failures_left - failed)[goes_on]
        going, since = going[goes_on], end[goes_on]
        now = entry = np.where(failed[goes_on], since, segments.entry[segment])
    raise JaxhazError(f"A simulated system fails more than {_MOST_FAILURES:,} times, which is too often to follow.")


def even_draws(count: int) -> Callable[[int], np.ndarray]:
    """A `draw` for `follow` that gives so many paths quasi-random exponentials, the same on every call."""
    from scipy.stats import qmc

    sobol = qmc.Sobol(_SOBOL_DIMENSIONS, seed=0).random_base2((count - 1).bit_length())[:count]
    rng = np.random.default_rng(0)
    return lambda k: -np.log1p(-(sobol[:, k] if k < _SOBOL_DIMENSIONS else rng.random(count)))


def compensators(rows: Iterator[SimulatedRow], times: np.ndarray) -> np.ndarray:
    """The intensity's integral along each path up to some times, shape (times, paths).

    Its mean is the mean number of failures, and unlike a count it moves smoothly with the parameters.
    """
    totals = np.zeros(times.shape)
    for row in rows:
        whole = row.exposure(row.end)[1]
        for total, t in zip(totals, times[:, row.going], strict=True):
            integral = np.where(t >= row.end, whole, 0.0)
            if len(within := np.flatnonzero((t > row.exposure.start) & (t < row.end))):
                integral[within] = row.exposure(t[within], within)[1]
            total[row.going] += integral
    return totals


def mean_counts(intensity: Intensity, baselines: Baselines, kinds: Row, share: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The mean number of failures of a new system by the times t, over some `kinds` of system in those shares."""
    per_kind = max(_MEAN_PATHS >> (len(share) - 1).bit_length(), 16)
    kind, end = np.arange(len(share)).repeat(per_kind), float(t.max(initial=0.0))
    zero, segments = np.zeros(len(kind)), kinds._replace(entry=0 * share, exit=0 * share + end)
    paths = Paths(kind, kind, most_failures=zero + np.inf, now=zero, entry=zero, since=zero)
    rows = follow(intensity, baselines, segments, paths, even_draws(len(kind)), end)
    return (compensators(rows, t.reshape(-1, 1) + zero) @ share[kind] / per_kind).reshape(t.shape)[()]
