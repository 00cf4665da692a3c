"""The one simulator: find each unit's next failure from its rates, update its memory, and go on."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.arrays import LOG_HUGE
from jaxhaz._numerics.blocks import earlier_sums
from jaxhaz.errors import JaxhazError, SimulationError
from jaxhaz.processes.intensity import Intensity, Rate, Row

# From the numbers of some units and an age for each, or a row of ages: the baseline's log h and H. At 0, H is its mass there.
Curves = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# From a rate's cause and its parameters, which are numbers or have a value for each unit.
Baselines = Callable[[int | None, Mapping[str, Any]], Curves]
# From the baseline's log H to its log age.
Inverse = Callable[[np.ndarray], np.ndarray]

_MOST_FAILURES, _MOST_STEPS = 20_000, 120
# Newton's method stops at this step in log time, which leaves an error of its square.
_SETTLED = 1e-5
_EVEN_STEPS, _PATHS = 64, 2**13


def of(value: Any, units: np.ndarray) -> Any:
    """The entries of some units, unless the value is the same for all."""
    return value[units] if np.ndim(value) else value


def log_frailty(rate: Rate, latents: Mapping[str, Any], units: Any = slice(None)) -> Any:
    """Of some units, given values of the latent variables. One that has none is at 0."""
    return sum(of(loading, units) * latents[name] for name, loading in rate.loadings.items() if name in latents)


class Hazards:
    """The rates of some units as functions of time, at a frailty of 1."""

    def __init__(self, baselines: Baselines, rates: Sequence[Rate], params: Mapping[str, Any]) -> None:
        self.rates, self.known = rates, rates[0].known
        self._params = [{**params, **rate.params} for rate in rates]
        self._curves = [baselines(rate.cause, own) for rate, own in zip(rates, self._params, strict=True)]

    def __call__(self, units: np.ndarray, t: np.ndarray, at_once: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """log h and H for each rate. At an age of 0, H has the baseline's mass only if it is to count `at_once`."""
        logs, spent = [], []
        with np.errstate(all="ignore"):
            for rate, curves in zip(self.rates, self._curves, strict=True):
                log_ratio, log_pace = (0.0 if each is None else of(each, units) for each in rate[2:4])
                ages = t if rate.start is None else of(rate.age, units) + (t - of(rate.start, units))
                ages = ages if rate.log_pace is None else ages * np.exp(log_pace)
                ages = (
                    ages if t.shape == units.shape else np.broadcast_to(ages, np.broadcast_shapes(units.shape, t.shape))
                )
                ages = ages if rate.open is None else ages * of(rate.open, units)
                log, total = curves(units.reshape(len(units)), ages)
                log = log if rate.open is None else np.where(of(rate.open, units), log, -np.inf)
                logs.append(log + (log_ratio + log_pace))
                spent.append((total if at_once else np.where(ages > 0, total, 0.0)) * np.exp(log_ratio))
        return np.array(logs), np.array(spent)

    def inverse(self, typical: float) -> Inverse | None:
        """Roughly, up to a few times the typical age, if all the units have one and the same baseline."""
        if len(self.rates) > 1 or self.known is not None or any(map(np.ndim, self._params[0].values())):
            return None
        x = np.log(typical) + np.linspace(-12, 0.5, 401)
        with np.errstate(all="ignore"):
            y = np.log(self._curves[0](np.zeros(1, int), np.exp(x)[None])[1][0])
        rising = np.isfinite(y) & (y > np.fmax.accumulate(np.append(-np.inf, y[:-1])))
        return (lambda levels: np.interp(levels, y[rising], x[rising], right=np.nan)) if rising.any() else None

    def frailties(self, latents: Mapping[str, Any], units: np.ndarray) -> np.ndarray:
        """Shape (rates, units), from a value of each latent variable for each of the units."""
        return np.exp([log_frailty(rate, latents, units) + np.zeros(len(units)) for rate in self.rates])


class Exposure:
    """The cumulative hazard that some units bear from `start` on, with their frailties (rates, units)."""

    def __init__(self, hazards: Hazards, units: np.ndarray, start: np.ndarray, frailties: np.ndarray) -> None:
        self.hazards, self.units, self.start, self.frailties = hazards, units, start, frailties
        self.before = hazards(units, start)[1]

    def __call__(self, t: np.ndarray, some: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The rates (rates, units) at a time for each, and their integral up to it."""
        units, known = self.units[some], self.hazards.known
        (logs, spent), frailties = self.hazards(units, t, at_once=True), self.frailties[:, some]
        with np.errstate(all="ignore"):
            rates, total = frailties * np.exp(logs), np.sum(frailties * (spent - self.before[:, some]), axis=0)
        if known is None:
            return rates, total
        return rates + of(known, units) / len(rates), total + of(known, units) * (t - self.start[some])

    def _log_wait(self, level: np.ndarray, inverse: Inverse) -> np.ndarray:
        """About how long each takes to reach its level."""
        log_ratio, log_pace, start, age = (
            0.0 if each is None else of(each, self.units) for each in self.hazards.rates[0][2:6]
        )
        ages = np.exp(inverse(np.log(self.before[0] + level / self.frailties[0]) - log_ratio) - log_pace)
        return np.log(ages - age + (start - self.start))

    def reaching(
        self, level: np.ndarray, stop: np.ndarray, typical: float, inverse: Inverse | None = None
    ) -> np.ndarray:
        """When each reaches its level, or infinity if that is after its stop. By Newton's method on the logs, in a bracket."""
        newborn = not self.before.all()  # Only such a unit can meet a mass at 0.
        times = np.where((self(self.start)[1] if newborn else 0.0) >= level, self.start, np.inf)
        some = np.flatnonzero((times == np.inf) & (stop > self.start))
        with np.errstate(all="ignore"):
            top = np.minimum(np.log(stop - self.start), LOG_HUGE)[some]
            x, low, high = np.where(top < LOG_HUGE, top, np.log(typical)), top - np.inf, top + np.inf
            x = (
                x
                if inverse is None
                else np.fmin(self._log_wait(level, inverse)[some], np.where(top < LOG_HUGE, top, x))
            )
            blank = np.zeros(len(some), bool)  # Whether the formula has no value at the bracket's upper end.
            for count in range(_MOST_STEPS):
                if not len(some):
                    return times
                rates, spent = self(self.start[some] + np.exp(x), some)
                miss = np.log(np.maximum(spent, 0.0) / level[some])
                short = miss < 0
                low, high, blank = (
                    np.where(short, x, low),
                    np.where(short, high, x),
                    np.where(short, blank, np.isnan(spent)),
                )
                step, most = -miss * spent / (rates.sum(0) * np.exp(x)), 2.0 ** (count + 1)
                settled = (np.abs(step) < _SETTLED) & (np.abs(miss) < 100 * _SETTLED) & (step * miss <= 0)
                usable = (x + step > low) & (x + step < high) & (count < 12 or count % 2 == 0)
                otherwise = np.where(high - low < np.inf, (low + high) / 2 - x, np.where(short, most, -most))
                never = short & (x >= top)
                x = np.minimum(x + np.clip(np.where(usable | settled, step, otherwise), -most, most), top)
                done = settled | (high - low < 1e-13) | (x < -LOG_HUGE)
                if np.any(done & blank & ~settled):
                    break
                times[some[done & ~never]] = (self.start[some] + np.exp(x))[done & ~never]
                some, x, low, high, top, blank = (each[~(done | never)] for each in (some, x, low, high, top, blank))
        raise SimulationError("The model is not a distribution at every age that a simulated unit reaches.")

    def causes(self, times: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The number of the rate that each failure falls to, in proportion to them all at its time."""
        some, found = np.flatnonzero(times < np.inf), np.zeros(len(times), int)
        rates, at_once = self(times[some], some)[0], times[some] == 0
        if at_once.any():
            rates = np.where(at_once, self.hazards(self.units[some], times[some], at_once=True)[1], rates)
        reached = np.cumsum(np.nan_to_num(rates), axis=0)
        found[some] = np.sum(reached[:-1] < u[some] * reached[-1], axis=0)
        return found


class Paths(NamedTuple):
    """Units to follow. Each goes through the segments `first` to `last`, or until it has failed `most` times.

    It is followed from `now`, in a row that began at `entry`, with the `memory` that the rows before left. If units have a
    `state`, whoever takes a step puts their new ones there before asking for the next.
    """

    first: np.ndarray
    last: np.ndarray
    most: np.ndarray
    now: np.ndarray
    entry: np.ndarray
    since: np.ndarray
    latents: Mapping[str, np.ndarray] = {}
    memory: Sequence[np.ndarray] = ()
    state: np.ndarray | None = None


class SimulatedRow(NamedTuple):
    """One more row for each path that is still `going`."""

    going: np.ndarray
    segment: np.ndarray
    since: np.ndarray
    end: np.ndarray
    failed: np.ndarray
    exposure: Exposure


def rates_with(intensity: Intensity, row: Row, memory: Sequence[Any]) -> tuple[Sequence[Rate], list[Any]]:
    """The rates with that memory, and the memory that the row leaves."""
    left: list[Any] = []

    def earlier(values: Any, decay: Any = 1.0) -> Any:
        before = memory[len(left)] if memory else 0.0
        left.append(values + decay * before)
        return before

    return intensity.rates(row._replace(earlier=earlier)), left


def along_rows(rank: np.ndarray, seen: list[tuple[Any, Any]] | None = None) -> Callable[..., Any]:
    """`Row.earlier` for whole units' rows in order. It notes in `seen` each memory before the rows, and after them."""

    def earlier(values: Any, decay: Any = 1.0) -> Any:
        before = earlier_sums(values, rank, int(rank.max()).bit_length(), np, decay)
        if seen is not None:
            seen.append((before, values + decay * before))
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
    """The rows of all the paths, a step at a time. draw(step) is a unit exponential for each path."""
    going: Any = np.arange(len(paths.first))
    (segment, _, most, now, entry, since, _, memory, state), inverse = paths, None
    for count in range(_MOST_FAILURES):
        row, units, stop = (
            segments._mapped(functools.partial(of, units=segment)),
            np.arange(len(going)),
            segments.exit[segment],
        )
        row = row._replace(entry=entry, since=since, exit=stop, state=None if state is None else state[going])
        hazards = Hazards(baselines, rates_with(intensity, row, memory)[0], row.params)
        latents = {name: values[going] for name, values in paths.latents.items()}
        exposure = Exposure(hazards, units, now, hazards.frailties(latents, units))
        inverse = inverse if count else hazards.inverse(typical)
        end = exposure.reaching(draw(count)[going], stop, typical, inverse)
        failed, end = end < np.inf, np.minimum(end, stop)
        yield SimulatedRow(going, segment, since, end, failed, exposure)
        if not (kept := np.where(failed, most > 1, segment < paths.last[going])).any():
            return
        memory = [
            of(each, kept) for each in rates_with(intensity, row._replace(exit=end, failed=1.0 * failed), memory)[1]
        ]
        segment, most = (segment + ~failed)[kept], (most - failed)[kept]
        going, since, failed = going[kept], end[kept], failed[kept]
        now = entry = np.where(failed, since, segments.entry[segment])
    raise JaxhazError(f"A simulated system fails more than {_MOST_FAILURES:,} times, which is too often to follow.")


def even_draws(count: int) -> Callable[[int], np.ndarray]:
    """Quasi-random exponentials for so many paths."""
    from scipy.stats import qmc

    even, rng = qmc.Sobol(_EVEN_STEPS, seed=0).random_base2((count - 1).bit_length())[:count], np.random.default_rng(0)
    return lambda step: -np.log1p(-(even[:, step] if step < _EVEN_STEPS else rng.random(count)))


def compensators(steps: Iterator[SimulatedRow], times: np.ndarray) -> np.ndarray:
    """The intensity's integral along each path up to the times (times, paths).

    Its mean is the mean number of failures, and unlike a count it moves smoothly with the parameters.
    """
    total = np.zeros(times.shape)
    for step in steps:
        whole = step.exposure(step.end)[1]
        for own, t in zip(total, times[:, step.going], strict=True):
            spent, cut = np.where(t >= step.end, whole, 0.0), np.flatnonzero((t > step.exposure.start) & (t < step.end))
            if len(cut):
                spent[cut] = step.exposure(t[cut], cut)[1]
            own[step.going] += spent
    return total


def mean_counts(intensity: Intensity, baselines: Baselines, rows: Row, share: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The mean number of failures by the times t of a new system drawn from some rows, over quasi-random histories."""
    each = max(_PATHS >> (len(share) - 1).bit_length(), 16)
    own, end = np.arange(len(share)).repeat(each), float(t.max(initial=0.0))
    zero, whole = np.zeros(len(own)), rows._replace(entry=0 * share, exit=0 * share + end)
    steps = follow(
        intensity, baselines, whole, Paths(own, own, zero + np.inf, zero, zero, zero), even_draws(len(own)), end
    )
    return (compensators(steps, t.reshape(-1, 1) + zero) @ share[own] / each).reshape(t.shape)[()]
