"""The hazard that simulated units bear, and the time at which its integral reaches a level.

A lifetime is drawn by inversion: the unit fails when its cumulative hazard reaches a unit exponential. Everything here runs
in NumPy. `units` is always an array of numbers that picks some units out of all, and may repeat.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._numerics.arrays import LOG_HUGE
from jaxhaz.errors import SimulationError
from jaxhaz.processes.intensity import Rate

# curves(units, ages) gives a baseline's log h and H, at an age or a row of ages for each unit. At age 0, H is its mass there.
Curves = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# baselines(cause, params) gives that cause's curves. Each parameter is a number, or has a value for each unit.
Baselines = Callable[[int | None, Mapping[str, Any]], Curves]
# From the baseline's log H to its log age.
Inverse = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 120
# Newton's method stops at this step in log time, which leaves an error of its square.
_SETTLED = 1e-5
# After this many steps every other one is a bisection, so that Newton's method cannot creep.
_NEWTON_ALONE = 12
# A bracket this narrow, in log time, holds a jump of H.
_NARROWEST = 1e-13


def of_units(value: Any, units: np.ndarray) -> Any:
    """The entries of some units, unless the value is one number for all."""
    return value[units] if np.ndim(value) else value


def _or_zero(value: Any, units: np.ndarray) -> Any:
    """A field of a `Rate` for some units, where None stands for 0."""
    return 0.0 if value is None else of_units(value, units)


def log_frailty(rate: Rate, latents: Mapping[str, Any], units: Any = slice(None)) -> Any:
    """The log of the factor that latent variables put on a rate. A variable that `latents` lacks is at 0."""
    return sum(of_units(loading, units) * latents[name] for name, loading in rate.loadings.items() if name in latents)


class Hazards:
    """The rates of some units as functions of time, at a frailty of 1. There is one rate for each cause.

    `known` is the background hazard, which is constant in time, or None.
    """

    def __init__(self, baselines: Baselines, rates: Sequence[Rate], params: Mapping[str, Any]) -> None:
        self.rates, self.known = rates, rates[0].known
        self._params = [{**params, **rate.params} for rate in rates]
        self._curves = [baselines(rate.cause, own) for rate, own in zip(rates, self._params, strict=True)]

    @staticmethod
    def _baseline_ages(rate: Rate, units: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The age at which the baseline is read: the virtual age after any repair, times the pace. A closed rate has 0."""
        ages = t if rate.start is None else of_units(rate.age, units) + (t - of_units(rate.start, units))
        if rate.log_pace is not None:
            ages = ages * np.exp(of_units(rate.log_pace, units))
        if t.shape != units.shape:
            ages = np.broadcast_to(ages, np.broadcast_shapes(units.shape, t.shape))
        return ages if rate.open is None else ages * of_units(rate.open, units)

    def __call__(self, units: np.ndarray, t: np.ndarray, with_mass: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """log h and H at the times t, each with a first axis for the rates.

        At an age of 0, H is 0, as for a unit that is about to start. With `with_mass` it is the baseline's mass there.
        """
        log_hazards, cumulatives = [], []
        with np.errstate(all="ignore"):
            for rate, curves in zip(self.rates, self._curves, strict=True):
                ages, log_ratio = self._baseline_ages(rate, units, t), _or_zero(rate.log_ratio, units)
                log_hazard, cumulative = curves(units.reshape(len(units)), ages)
                if rate.open is not None:
                    log_hazard = np.where(of_units(rate.open, units), log_hazard, -np.inf)
                log_hazards.append(log_hazard + (log_ratio + _or_zero(rate.log_pace, units)))
                cumulatives.append(
                    (cumulative if with_mass else np.where(ages > 0, cumulative, 0.0)) * np.exp(log_ratio)
                )
        return np.array(log_hazards), np.array(cumulatives)

    def rough_inverse(self, typical: float) -> Inverse | None:
        """An interpolated inverse of H up to about the `typical` age, as a start for Newton's method.

        There is one only if all the units have a single rate with the same baseline.
        """
        if len(self.rates) > 1 or self.known is not None or any(map(np.ndim, self._params[0].values())):
            return None
        log_ages = np.log(typical) + np.linspace(-12, 0.5, 401)
        with np.errstate(all="ignore"):
            levels = np.log(self._curves[0](np.zeros(1, int), np.exp(log_ages)[None])[1][0])
        rising = np.isfinite(levels) & (levels > np.fmax.accumulate(np.append(-np.inf, levels[:-1])))
        if not rising.any():
            return None
        return lambda asked: np.interp(asked, levels[rising], log_ages[rising], right=np.nan)

    def frailties(self, latents: Mapping[str, Any], units: np.ndarray) -> np.ndarray:
        """The factor on each rate, shape (rates, units), from a value of each latent variable for each of the units."""
        return np.exp([log_frailty(rate, latents, units) + np.zeros(len(units)) for rate in self.rates])


class _Bracket(NamedTuple):
    """The search for the log of each remaining unit's wait until its failure."""

    searching: np.ndarray  # Which of the exposure's units.
    trial: np.ndarray
    low: np.ndarray
    high: np.ndarray
    longest: np.ndarray  # The wait until the unit's stop.
    is_undefined: np.ndarray  # Whether the formula has no value at `high`.


class Exposure:
    """The hazard that some units bear from their times `start` on, given their `frailties` (rates, units)."""

    def __init__(self, hazards: Hazards, units: np.ndarray, start: np.ndarray, frailties: np.ndarray) -> None:
        self.hazards, self.units, self.start, self.frailties = hazards, units, start, frailties
        self._at_start = hazards(units, start)[1]

    def __call__(self, t: np.ndarray, index: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Each rate at t, shape (rates, units), and the integral of their sum from `start` to t. `index` picks some units."""
        units, known, frailties = self.units[index], self.hazards.known, self.frailties[:, index]
        log_hazards, cumulatives = self.hazards(units, t, with_mass=True)
        with np.errstate(all="ignore"):
            rates = frailties * np.exp(log_hazards)
            integral = np.sum(frailties * (cumulatives - self._at_start[:, index]), axis=0)
        if known is None:
            return rates, integral
        known = of_units(known, units)
        return rates + known / len(rates), integral + known * (t - self.start[index])

    def _guessed_log_wait(self, level: np.ndarray, inverse: Inverse) -> np.ndarray:
        """About how long each unit takes to reach its level, from the inverse of the one baseline."""
        rate, units = self.hazards.rates[0], self.units
        baseline_level = np.log(self._at_start[0] + level / self.frailties[0]) - _or_zero(rate.log_ratio, units)
        ages = np.exp(inverse(baseline_level) - _or_zero(rate.log_pace, units))
        return np.log(ages - _or_zero(rate.age, units) + (_or_zero(rate.start, units) - self.start))

    def _narrowed(self, bracket: _Bracket, level: np.ndarray, count: int) -> tuple[_Bracket, np.ndarray, np.ndarray]:
        """Step number `count` of Newton's method on log H in the log wait, kept inside the bracket.

        Returns the new bracket, which units have settled on their failure, and which outlive their stop.
        """
        index, trial = bracket.searching, bracket.trial
        rates, integral = self(self.start[index] + np.exp(trial), index)
        excess = np.log(np.maximum(integral, 0.0) / level[index])
        is_short = excess < 0
        low, high = np.where(is_short, trial, bracket.low), np.where(is_short, bracket.high, trial)
        is_undefined = np.where(is_short, bracket.is_undefined, np.isnan(integral))

        newton, farthest = -excess * integral / (rates.sum(0) * np.exp(trial)), 2.0 ** (count + 1)
        is_settled = (np.abs(newton) < _SETTLED) & (np.abs(excess) < 100 * _SETTLED) & (newton * excess <= 0)
        is_usable = (trial + newton > low) & (trial + newton < high) & (count < _NEWTON_ALONE or count % 2 == 0)
        # Bisect, or while the bracket is open on one side, take a stride that doubles each time.
        fallback = np.where(high - low < np.inf, (low + high) / 2 - trial, np.where(is_short, farthest, -farthest))
        step = np.clip(np.where(is_usable | is_settled, newton, fallback), -farthest, farthest)
        moved = _Bracket(index, np.minimum(trial + step, bracket.longest), low, high, bracket.longest, is_undefined)
        return moved, is_settled, is_short & (trial >= bracket.longest)

    def failure_times(
        self, level: np.ndarray, stop: np.ndarray, typical: float, inverse: Inverse | None = None
    ) -> np.ndarray:
        """When each unit's integral reaches its level, or infinity if that is after its stop.

        The search starts from `inverse` if there is one, and else at the stop, or with none at the `typical` wait.
        """
        meets_mass = not self._at_start.all()  # Only a unit of age 0 can meet a mass at 0.
        times = np.where((self(self.start)[1] if meets_mass else 0.0) >= level, self.start, np.inf)
        index = np.flatnonzero((times == np.inf) & (stop > self.start))
        with np.errstate(all="ignore"):
            longest = np.minimum(np.log(stop - self.start), LOG_HUGE)[index]
            trial = np.where(longest < LOG_HUGE, longest, np.log(typical))
            if inverse is not None:
                trial = np.fmin(self._guessed_log_wait(level, inverse)[index], trial)
            bracket = _Bracket(index, trial, longest - np.inf, longest + np.inf, longest, np.zeros(len(index), bool))
            for count in range(_MOST_STEPS):
                if not len(bracket.searching):
                    return times
                bracket, is_settled, survives = self._narrowed(bracket, level, count)
                is_done = is_settled | (bracket.high - bracket.low < _NARROWEST) | (bracket.trial < -LOG_HUGE)
                if np.any(is_done & bracket.is_undefined & ~is_settled):
                    break
                fails = is_done & ~survives
                times[bracket.searching[fails]] = self.start[bracket.searching[fails]] + np.exp(bracket.trial[fails])
                bracket = _Bracket(*(field[~(is_done | survives)] for field in bracket))
        raise SimulationError("The model is not a distribution at every age that a simulated unit reaches.")

    def causes(self, times: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """The number of each failure's cause, drawn in proportion to the rates at its time. At time 0 the masses decide."""
        failed, found = np.flatnonzero(times < np.inf), np.zeros(len(times), int)
        rates, at_birth = self(times[failed], failed)[0], times[failed] == 0
        if at_birth.any():
            rates = np.where(at_birth, self.hazards(self.units[failed], times[failed], with_mass=True)[1], rates)
        totals = np.cumsum(np.nan_to_num(rates), axis=0)
        found[failed] = np.sum(totals[:-1] < uniforms[failed] * totals[-1], axis=0)
        return found
