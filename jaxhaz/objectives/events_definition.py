"""The log-likelihood as a textbook writes it, from a family's definition. The graph's is held to this one."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, Params, cases, spread, take
from jaxhaz._interpreter.integration import between
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.units import last_rows, previous_ends, ranks
from jaxhaz.distributions.family import RESTORED, VARIANCE, Family
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import BACKGROUND, BEGAN

# Where H is this many times its rise over a stretch, the hazard is integrated over that stretch instead.
_CANCELLING = 1e4
# The trapezoid rule for a normal effect is good to 1e-10 at this step, out to this many standard deviations.
_STEP, _REACH = 0.4, 7.5


class PlainLikelihood:
    """For data in an objective's form: causes numbered, and linked rows together and in order.

    Each entry of `theta` is a number, or has one for each row.
    """

    def __init__(self, xp: Arithmetic, family: Family, data: Lifetimes, design: Design | None, theta: Any) -> None:
        self.xp, self.family, self.data, self.design, self.rank = xp, family, data, design, ranks(data)
        self.entry = np.zeros(len(data)) if data.entry is None else data.entry
        theta = [xp.array(value)[()] for value in theta]
        params = {name: theta[i] for i, name in enumerate(family.domains)}
        shifts: dict[str, Any] = {}
        for j, target in enumerate(design.owners if design else ()):
            shifts[target] = xp.array(design.x[:, j]) * theta[len(family.domains) + j] + shifts.get(target, 0.0)  # type: ignore[union-attr]
        params |= {name: family.domains[name].shift(params[name], shifts[name], xp) for name in shifts.keys() & params}  # type: ignore[arg-type]
        params |= {name: xp.array(design.column(name)) for name in design.inside} if design else {}
        self.params: Params = params
        self.ratio = xp.exp(shifts["ph"]) if "ph" in shifts else None
        self.pace = xp.exp(-shifts["aft"]) if "aft" in shifts else None
        self.origin = self._origin()

    def _earlier(self, values: Any, decay: Any = 1.0) -> Any:
        """The sum over a unit's earlier rows, each multiplied by `decay` once for every row since."""
        rows = np.arange(len(self.rank))
        total, step = values[rows - 1] * decay * (1.0 * (self.rank > 0)), 1
        while step < self.rank.max():
            total = total + total[rows - step] * decay * (1.0 * (self.rank > step))
            step, decay = 2 * step, decay * decay
        return total

    def _origin(self) -> tuple[np.ndarray, Any] | None:
        """For each row, a time and the baseline's age at that time, unless both are 0."""
        xp, data, repair = self.xp, self.data, self.family.repair
        pace = 1.0 if self.pace is None else self.pace
        if repair == "renewal":
            return self.entry, xp.array(0 * self.entry)
        if repair == "kijima1":
            return self.entry, xp.array(self.entry) * self.params[RESTORED] * pace
        if repair == "kijima2":
            return self.entry, self._earlier(xp.array(data.lower - self.entry), self.params[RESTORED]) * pace
        if self.pace is None or data.id is None or self.family.frailty:
            return None
        since = previous_ends(data.lower, self.rank)
        return since, self._earlier(xp.array(data.lower - since) * pace)

    def ages(self, rows: np.ndarray, t: np.ndarray) -> Any:
        """The baseline's age at a time of each of some rows."""
        ages = self.xp.array(t if self.origin is None else t - self.origin[0][rows])
        ages = ages if self.pace is None else ages * self.pace[rows]
        return ages if self.origin is None else ages + self.origin[1][rows]

    def _rises(self, *stretches: tuple[np.ndarray, np.ndarray, np.ndarray]) -> list[Any]:
        """For each (which rows, from, to): the rise of H in those rows. It leaves out any mass at 0 until time has passed."""
        xp, definition = self.xp, self.family.definition
        rows = np.concatenate([own for own, _, _ in stretches])
        first, last = (np.concatenate([each[side][each[0]] for each in stretches]) for side in (1, 2))
        count, late = len(rows), first.any() or self.origin is not None
        both = np.tile(rows, 1 + late)
        ages = self.ages(both, np.concatenate([last, first][: 1 + late]))
        spent = cases(
            xp, lambda: ages > 0, lambda p, t: definition.cumulative(xp, p, t), 0.0, take(self.params, both), ages
        )
        rise = spent
        if late:
            rise, before = xp.subtract(spent[:count], spent[count:]), spent[count:]
            params = {**take(self.params, rows), "(rise)": rise, "(from)": ages[count:]}

            def cancels() -> Any:
                return (xp.rounded(before) > _CANCELLING * np.abs(xp.rounded(rise))) & (first < last)

            def directly(params: Params, age: Any) -> Any:
                return between(xp, lambda p, t: definition.hazard(xp, p, t), params, params["(from)"], age)

            rise = cases(xp, cancels, directly, lambda p, _: p["(rise)"], params, ages[:count])
        rise = rise if self.ratio is None else rise * self.ratio[rows]
        ends = np.cumsum([0, *(len(own) for own, _, _ in stretches)])
        return [rise[low:high] for low, high in itertools.pairwise(ends)] if len(stretches) > 1 else [rise]

    def _log_rates(self, rows: np.ndarray, cause: int | None) -> Any:
        xp, definition = self.xp, self.family.definition
        args = xp, take(self.params, rows), self.ages(rows, self.data.lower[rows])
        rate = definition.hazard(*args) if cause is None else definition.cause(*args, cause)
        for factor in (self.ratio, self.pace):
            rate = rate if factor is None else rate * factor[rows]
        if self.design is not None and BACKGROUND in self.design.given:
            rate = rate + self.design.column(BACKGROUND)[rows]
        return xp.log(rate)

    def _failures(self) -> list[tuple[np.ndarray, Any]]:
        """The terms of the exact failures, each with its rows."""
        xp, data, family = self.xp, self.data, self.family
        exact, found = data.upper == data.lower, []
        if family.atom and len(rows := np.flatnonzero(exact & (data.lower == 0))):
            mass = family.definition.cumulative(xp, take(self.params, rows), xp.array(data.lower[rows]))
            found.append((rows, xp.log(-xp.expm1(-(mass if self.ratio is None else mass * self.ratio[rows])))))
            exact &= data.lower > 0
        for cause in range(-1, len(family.causes)):
            if len(rows := np.flatnonzero(exact & (data.cause == cause) if family.causes else exact)):
                found.append((rows, self._log_rates(rows, None if cause < 0 else cause)))
        return found

    def terms(self) -> Any:
        """Each row's weighted term. What a frailty's group shares is in its last row."""
        xp, data, count = self.xp, self.data, len(self.data)
        every, parts = np.arange(count), self._failures()
        if self.family.frailty:
            parts.append((np.flatnonzero(last_rows(self.rank)), self._groups()))
        else:
            limit = np.full(count, np.inf) if data.limit is None else data.limit
            upper = np.minimum(data.upper, limit)
            within, cut = np.flatnonzero((data.upper > data.lower) & (upper < np.inf)), np.flatnonzero(limit < np.inf)
            stretches = [(every, self.entry, data.lower), (within, data.lower, upper), (cut, self.entry, limit)]
            lived, *chances = self._rises(*stretches[: 3 if len(within) + len(cut) else 1])
            parts.append((every, -lived))
            for rows, sign, rise in zip((within, cut), (1, -1), chances, strict=False):
                parts.append((rows, xp.log(-xp.expm1(-rise)) * sign))
        rows, values = zip(*parts, strict=True)
        return xp.sums(xp.join(values), np.concatenate(rows), count) * data.weights()

    def _groups(self) -> Any:
        """log E[u^failures exp(-u H)] over each group's frailty u, given that its units lived to be seen."""
        xp, data, every = self.xp, self.data, np.arange(len(self.data))
        assert self.design is not None
        group = np.cumsum(self.rank == 0) - 1
        failures, count = np.bincount(group, data.event), group[-1] + 1
        unseen = np.flatnonzero((self.design.column(BEGAN) == self.entry) & (self.entry > 0))
        lived, before = self._rises((every, self.entry, data.lower), (unseen, 0 * self.entry, self.entry))
        before = xp.sums(before, group[unseen], count)
        whole = self._log_mean(failures, xp.sums(lived, group, count) + before)
        return whole - self._log_mean(0 * failures, before) if len(unseen) else whole

    def _log_mean(self, failures: np.ndarray, spent: Any) -> Any:
        xp, variance = self.xp, self.params[VARIANCE]
        if xp.choose(lambda: float(variance) == 0):
            return -spent
        if self.family.frailty == "gamma":
            owner = np.repeat(np.arange(len(failures)), failures.astype(int))
            earlier = np.arange(len(owner)) - (np.cumsum(failures) - failures)[owner]
            rising = xp.sums(xp.log1p(xp.array(earlier) * variance), owner, len(failures))
            return rising - xp.log1p(spent * variance) * (spread(xp, 1 / variance, len(failures)) + failures)
        effects, step, peak = xp.choose(lambda: _grid(failures, xp.rounded(spent), float(variance)))
        logs = -xp.array(effects**2) / (2 * variance) - spent[:, None] * np.exp(effects) + failures[:, None] * effects
        return xp.log(xp.exp(logs - peak[:, None]).sum(1) * step) + peak - xp.log(variance * (2 * math.pi)) / 2


def _grid(failures: np.ndarray, spent: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Even nodes (groups, count) in the log of a lognormal frailty, their step, and the integrand's greatest log."""
    mode = np.minimum(variance * failures, np.log((failures + 1) / spent).clip(0))
    for _ in range(200):
        curvature = spent * np.exp(mode) + 1 / variance
        mode += (move := (failures - spent * np.exp(mode) - mode / variance) / curvature)
        if not np.any(np.abs(move) * np.sqrt(curvature) > 0.01):
            break
    width = curvature**-0.5
    # Below its mode the integrand falls no slower than the normal does, nor than exp(pull * effect) in the end.
    pull = np.maximum(spent * np.exp(mode), 1e-300)
    low, high = (
        mode - np.minimum(_REACH * math.sqrt(variance), _REACH * width + _REACH**2 / pull),
        mode + _REACH * width,
    )
    count = int(np.nan_to_num(np.max((high - low) / np.minimum(_STEP, 1.5 * _STEP * width))).clip(8, 2000)) + 2
    peak = failures * mode - spent * np.exp(mode) - mode**2 / (2 * variance)
    return np.linspace(low, high, count, axis=1), (high - low) / (count - 1), peak
