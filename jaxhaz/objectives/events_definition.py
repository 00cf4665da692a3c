"""The log-likelihood of a row as a textbook writes it, from a family's definition. The graph's is held to this one."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, Params, cases, spread, take
from jaxhaz._interpreter.integration import between, cut_at
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.units import previous_ends, ranks
from jaxhaz.distributions.family import Family, values_of
from jaxhaz.processes.exposure import of_units
from jaxhaz.processes.intensity import Intensity, Rate, Row
from jaxhaz.regression.design import Design
from jaxhaz.regression.effects import BEGAN

# Where H is this many times its rise over a stretch, the hazard is integrated over that stretch instead.
_CANCELLING = 1e4
# The tanh-sinh rule on (0, 1), which is good to 1e-10 for any power of t above -0.8.
_STEPS = np.arange(-4.5, 3.01, 1 / 8)
_SHARES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 8 * np.cosh(_STEPS) * _SHARES / (1 + np.exp(np.pi * np.sinh(_STEPS)))
# Which rows, and for each the times from and to.
_Stretch = tuple[np.ndarray, Any, Any]


class PlainData(NamedTuple):
    """Data in an objective's form, and parameters. Each entry of `theta` is a number, or has one for each row."""

    xp: Arithmetic
    family: Family
    data: Lifetimes
    design: Design | None
    theta: Any

    def row(self) -> Row:
        """All the rows as the `Row` that a structure reads, in the plain arithmetic."""
        xp, data, design = self.xp, self.data, self.design
        theta, own = [xp.array(value)[()] for value in self.theta], len(self.family.domains)
        predictors: dict[str, Any] = {}
        for j, target in enumerate(design.owners if design else ()):
            predictors[target] = xp.array(design.x[:, j]) * theta[own + j] + predictors.get(target, 0.0)  # type: ignore[union-attr]
        columns = {name: xp.array(design.column(name)) for name in design.given} if design else {}
        rank, rows = ranks(data), np.arange(len(data))

        def earlier(values: Any, decay: Any = 1.0) -> Any:
            total, decay = (spread(xp, each, len(rows))[rows - 1] * (1.0 * (rank > 0)) for each in (values, decay))
            for step in 2 ** np.arange(int(rank.max()).bit_length()):
                total, decay = total + decay * total[rows - step], decay * decay[rows - step]
            return total

        times = 0 * data.lower if data.entry is None else data.entry, data.lower, previous_ends(data.lower, rank)
        params = dict(zip(self.family.domains, theta, strict=False))
        entry, exit_, since = map(xp.array, times)
        state = None if data.cause is None else self.family.ending.state_of(data.cause, np)
        return Row(xp, params, predictors, columns, entry, exit_, since, xp.array(1.0 * data.event), earlier, state)


class PlainRate:
    """One rate of each row, at a frailty of 1 and without its known part."""

    def __init__(self, given: PlainData, row: Row, rate: Rate) -> None:
        self.xp, self.rate, self.family = given.xp, rate, given.family.part(rate.cause)
        self.params = {**row.params, **rate.params}
        self.ratio, self.pace = (None if each is None else self.xp.exp(each) for each in rate[2:4])

    def ages(self, rows: np.ndarray, t: Any) -> Any:
        """The baseline's age at a time of each of some rows."""
        ages, rate = self.xp.array(t), self.rate
        ages = ages if rate.start is None else (ages - of_units(rate.start, rows)) + of_units(rate.age, rows)
        ages = ages if rate.open is None else ages * (1.0 * rate.open[rows])
        return ages if self.pace is None else ages * of_units(self.pace, rows)

    def _times_ratio(self, values: Any, rows: np.ndarray) -> Any:
        return values if self.ratio is None else values * of_units(self.ratio, rows)

    def hazard(self, rows: np.ndarray, t: Any) -> Any:
        rate = self.family.definition.hazard(self.xp, take(self.params, rows), self.ages(rows, t))
        return self._times_ratio(rate if self.pace is None else rate * of_units(self.pace, rows), rows)

    def mass(self, rows: np.ndarray) -> Any:
        return self._times_ratio(
            self.family.definition.cumulative(self.xp, take(self.params, rows), self.xp.array(0.0 * rows)), rows
        )

    def kinks(self, rows: np.ndarray) -> list[Any]:
        nodes, rate = (*self.family.kinks, *self.family.support), self.rate
        ages = self.xp.hints(lambda params, xp: values_of(nodes, params, xp), take(self.params, rows))
        ages = [age if self.pace is None else age / of_units(self.pace, rows) for age in ages]
        return [
            age if rate.start is None else age - of_units(rate.age, rows) + of_units(rate.start, rows) for age in ages
        ]

    def rises(self, stretches: Sequence[_Stretch]) -> list[Any]:
        """The rise of H over each. It leaves out any mass at 0 until time has passed."""
        xp, definition = self.xp, self.family.definition
        rows = np.concatenate([own for own, _, _ in stretches])
        first = np.concatenate([each[1] for each in stretches])
        last = xp.join([xp.array(each[2]) for each in stretches])
        count, late = len(rows), first.any() or self.rate.start is not None
        both = np.tile(rows, 1 + late)
        ages = self.ages(both, xp.join([last, xp.array(first)][: 1 + late]))
        rise = spent = cases(
            xp, lambda: ages > 0, lambda p, t: definition.cumulative(xp, p, t), 0.0, take(self.params, both), ages
        )
        if late:
            rise, before = xp.subtract(spent[:count], spent[count:]), spent[count:]
            params = {**take(self.params, rows), "(rise)": rise, "(from)": ages[count:]}

            def cancels() -> Any:
                # A rise that is added to another, or is an exponent, need only be right to the rounding of 1.
                small = (xp.rounded(before) > _CANCELLING * np.abs(xp.rounded(rise))) & (first < xp.rounded(last))
                return small & (
                    (np.arange(count) < sum(len(each[0]) for each in stretches[:4]))
                    | (xp.rounded(before) > _CANCELLING)
                )

            def directly(params: Params, age: Any) -> Any:
                return between(xp, lambda p, t: definition.hazard(xp, p, t), params, params["(from)"], age)

            rise = cases(xp, cancels, directly, lambda p, _: p["(rise)"], params, ages[:count])
        rise, ends = self._times_ratio(rise, rows), np.cumsum([0, *(len(own) for own, _, _ in stretches)])
        return [rise[low:high] for low, high in itertools.pairwise(ends)] if len(stretches) > 1 else [rise]


class _Sum(NamedTuple):
    """For some rows: the values of some rates, which their frailties multiply, and a known part, which they do not."""

    rows: np.ndarray
    values: dict[int, Any]
    known: Any = None

    def __call__(self, frailties: Sequence[Any] | None) -> Any:
        parts = [
            v[:, None] if frailties is None else v[:, None] * frailties[k][self.rows] for k, v in self.values.items()
        ]
        total = sum(parts[1:], parts[0])
        return total if self.known is None else total + self.known[:, None]


class PlainEvents:
    """What each row's likelihood needs of its rates. Its methods take frailties (rows, nodes) by rate, or None."""

    def __init__(self, given: PlainData, intensity: Intensity) -> None:
        """Evaluate each rate over every stretch, and at every failure, that the rows' likelihoods need.

        `sums` holds them by name.
        """
        xp, data, row = given.xp, given.data, given.row()
        self.count, self.params = len(data), row.params
        self.rates = rates = [PlainRate(given, row, rate) for rate in intensity.rates(row)]
        known, every = rates[0].rate.known, np.arange(len(data))
        entry, limit = (
            np.full(len(data), blank) if c is None else c for c, blank in ((data.entry, 0.0), (data.limit, np.inf))
        )
        upper, numbers = np.minimum(data.upper, limit), given.family.ending.column(data.cause)
        labelled = numbers is not None
        began = given.design.column(BEGAN) if given.design and BEGAN in given.design.given else -1.0
        stretches = {
            name: (rows, first[rows], last[rows])
            for name, mask, first, last in (
                ("lived", every >= 0, entry, data.lower),
                ("within", (data.upper > data.lower) & (upper < np.inf), data.lower, upper),
                ("window", limit < np.inf, entry, limit),
                ("unseen", (began == entry) & (entry > 0), 0 * entry, entry),
            )
            if len(rows := np.flatnonzero(mask))
        }
        rises = [rate.rises(list(stretches.values())) for rate in rates]
        self.sums: dict[Any, _Sum] = {
            name: _Sum(rows, {k: own[i] for k, own in enumerate(rises)})
            for i, (name, (rows, _, _)) in enumerate(stretches.items())
        }
        if known is not None and "within" in stretches:
            rows, first, last = stretches["within"]
            self.sums["within"] = self.sums["within"]._replace(known=known[rows] * (last - first))
        exact, at_once = data.upper == data.lower, every < 0
        if given.family.birth.atom:
            at_once = xp.choose(lambda: xp.rounded(rates[0].ages(every, data.lower)) <= 0)
        kinds = {rate.rate.cause: [k] for k, rate in enumerate(rates)} if labelled else {}
        for cause, own in (kinds | {-1: list(range(len(rates)))}).items():
            failed = exact & (numbers == cause) if labelled else exact
            if len(rows := np.flatnonzero(failed & ~at_once)):
                values = {k: rates[k].hazard(rows, data.lower[rows]) for k in own}
                self.sums["rate", cause] = _Sum(rows, values, None if known is None else known[rows])
            if len(rows := np.flatnonzero(failed & at_once)):
                self.sums["mass", cause] = _Sum(rows, {k: rates[k].mass(rows) for k in own})
        if labelled and len(rows := np.flatnonzero(~exact & data.event & (numbers >= 0))):
            self._add_intervals(given, rows, upper, numbers)

    def _add_intervals(self, given: PlainData, rows: np.ndarray, upper: np.ndarray, cause: np.ndarray) -> None:
        """The nodes of the integral of its cause's hazard times S, for each failure within an interval."""
        xp, data, known = given.xp, given.data, self.rates[0].rate.known
        low, kinks = data.lower[rows], [kink for rate in self.rates for kink in rate.kinks(rows)]
        pair, start, end = cut_at(xp, xp.array(low), xp.array(upper[rows]), kinks)
        stretch = np.arange(len(pair)).repeat(len(_SHARES))
        own, width = pair[stretch], (end - start)[stretch]
        t, weight = start[stretch] + width * np.resize(_SHARES, len(own)), width * np.resize(_WEIGHTS, len(own))
        nodes = rows[own]
        values = {
            k: rate.hazard(nodes, t) * weight * (1.0 * (cause[nodes] == rate.rate.cause))
            for k, rate in enumerate(self.rates)
        }
        empty = [(nodes[:0], low[:0], low[:0])] * 4
        rises = {k: rate.rises([*empty, (nodes, low[own], t)])[-1] for k, rate in enumerate(self.rates)}
        self.sums["density"] = _Sum(nodes, values, None if known is None else known[nodes] * weight)
        self.sums["decay"] = _Sum(nodes, rises, None if known is None else known[nodes] * (t - low[own]))
        if given.family.birth.atom:
            mine = [1.0 * ((low == 0) & (cause[rows] == rate.rate.cause)) for rate in self.rates]
            self.sums["at once"] = _Sum(rows, {k: rate.mass(rows) * mine[k] for k, rate in enumerate(self.rates)})

    def rounded(self, xp: Arithmetic) -> PlainEvents:
        """A copy whose values are rounded to floats."""
        result = copy.copy(self)
        result.sums = {
            name: _Sum(
                rows, {k: xp.rounded(v) for k, v in values.items()}, None if known is None else xp.rounded(known)
            )
            for name, (rows, values, known) in self.sums.items()
        }
        return result

    def _by_row(self, xp: Arithmetic, parts: Sequence[tuple[np.ndarray, Any]]) -> Any:
        rows, values = zip(*parts, strict=True)
        return sums_by(xp, xp.join(values), np.concatenate(rows), self.count)

    def _selection(self, xp: Arithmetic, frailties: Sequence[Any] | None) -> list[tuple[np.ndarray, Any]]:
        forms = {"unseen": lambda rise: -rise, "window": lambda rise: xp.log(-xp.expm1(-rise))}
        return [
            (self.sums[name].rows, form(self.sums[name](frailties)))
            for name, form in forms.items()
            if name in self.sums
        ]

    @property
    def is_selected(self) -> bool:
        """Whether some unit might have been missing from the data."""
        return "unseen" in self.sums or "window" in self.sums

    def log_selection(self, xp: Arithmetic, frailties: Sequence[Any] | None) -> Any:
        """The log of the chance that the unit is in the data."""
        return self._by_row(xp, self._selection(xp, frailties))

    def log_chances(self, xp: Arithmetic, frailties: Sequence[Any] | None, from_birth: bool = False) -> Any:
        """The log-likelihood of each row (rows, nodes): given that the unit is in the data, or `from_birth`."""
        parts, sums = [], self.sums
        for name, each in sums.items():
            if name == "lived" or (name == "unseen" and from_birth):
                parts.append((each.rows, -each(frailties)))
            elif name[0] == "rate":
                parts.append((each.rows, xp.log(each(frailties))))
            elif name[0] == "mass" or (name == "window" and not from_birth):
                parts.append((each.rows, xp.log(-xp.expm1(-each(frailties))) * (-1 if name == "window" else 1)))
            elif name == "within":
                unlabelled = ~np.isin(each.rows, sums["density"].rows) if "density" in sums else slice(None)
                parts.append((each.rows[unlabelled], xp.log(-xp.expm1(-each(frailties)[unlabelled]))))
            elif name == "density":
                rows, own = np.unique(each.rows, return_inverse=True)
                chance = sums_by(xp, each(frailties) * xp.exp(-sums["decay"](frailties)), own, len(rows))
                parts.append(
                    (rows, xp.log(chance - xp.expm1(-sums["at once"](frailties)) if "at once" in sums else chance))
                )
        return self._by_row(xp, parts)


def sums_by(xp: Arithmetic, values: Any, owners: np.ndarray, count: int) -> Any:
    """For each of `count` owners, the sum of its rows of values (rows, nodes)."""
    width = values.shape[1]
    places = owners if width == 1 else (owners[:, None] * width + np.arange(width)).ravel()
    return xp.sums(values.reshape(-1), places, count * width).reshape(count, width)
