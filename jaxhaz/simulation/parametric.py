"""Rerunning a study of units that fail once.

Each lifetime is one step of the event loop. Where all rows share a baseline, a table of its quantiles gives the same, compiled.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, Scalar, to_numpy
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.kernels import kernel
from jaxhaz.data.units import last_rows, require_room
from jaxhaz.errors import DataError
from jaxhaz.estimation.populations import Population
from jaxhaz.objectives.arrangement import by_group
from jaxhaz.objectives.rows import Rows
from jaxhaz.processes.event_loop import Exposure, along_rows, log_frailty
from jaxhaz.simulation.censoring import Study, latest_stop, observe, record_levels
from jaxhaz.simulation.grouped_units import GroupedUnits, Slots, merged
from jaxhaz.simulation.quantile_table import RAREST, look_up, outlived_by, quantile_table
from jaxhaz.simulation.random_streams import generator, uniforms
from jaxhaz.simulation.samplers import TracedDraw
from jaxhaz.simulation.truth import Truth


class _Law(NamedTuple):
    """By row: how its lifetime follows from the baseline's. Its age there at time t is (t - birth) / stretch."""

    ratio: Any  # Of the hazard.
    stretch: Any
    birth: Any
    spent: Any  # The baseline's H at entry.
    share: Any  # The chance of failing by the limit.
    unseen: Any  # The baseline's H past which no unit is observed.

    def levels(self, u: Array, xp: Namespace) -> Array:
        """The baseline's H at which lives end."""
        return self.spent - (np.log1p(-u * self.share) if xp is np else xp.log(1 - u * self.share)) / self.ratio

    def lives(self, ages: Array, levels: Array, entry: Any, xp: Namespace) -> Array:
        return xp.where(levels <= self.unseen, xp.maximum(self.birth + ages * self.stretch, entry), np.inf)


def _observed(study: Study, slots: Slots | None, lives: Array, censoring: Array, xp: Namespace) -> Rows:
    if slots is not None:
        study = study._replace(weight=slots.weight, stop=slots.stop)
        lives = xp.where(slots.within == 0, np.inf, xp.where(slots.within < 1, xp.minimum(lives, slots.stop), lives))
    return observe(study, lives, censoring, xp)


def _uniforms(size: int, slots: Slots | None, seed: Scalar, numbers: Array, xp: Namespace) -> tuple[Array, Array]:
    u, censoring = uniforms(size, seed, numbers, xp)
    return u if slots is None else u * xp.where(slots.within > 0, slots.within, 1.0), censoring


def _draw_by_table(
    xp: Namespace, plain: bool, study: Study, law: _Law, slots: Slots | None, table: Array, seed: Scalar, numbers: Array
) -> tuple[Rows, Array | None, Any]:
    """The rows, which data sets need a lifetime that is too rare for the table, and the lifetimes. If `plain`, none is wanted."""
    u, censoring = _uniforms(len(study.weight), slots, seed, numbers, xp)
    if plain:
        return _observed(study, slots, look_up(table, u, 1 - u, xp) * law.stretch, censoring, xp), None, None
    levels = record_levels(study, law.levels(u, xp), xp) if study.has_records else law.levels(u, xp)
    survival = xp.exp(-levels)
    tabled = xp.minimum(survival, 1 - survival) > RAREST
    survival = xp.where(tabled, survival, 0.5)
    ages = look_up(table, 1 - survival, survival, xp)
    lives = law.lives(ages, levels, 0.0 if study.entry is None else study.entry, xp)
    return _observed(study, slots, lives, censoring, xp), (~tabled & (levels <= law.unseen)).any(-1), lives


_compiled_draw = kernel(0, 1)(_draw_by_table)


def _traced_draw(plain: bool, arrays: tuple, numbers: Array) -> tuple[Rows, Any]:
    study, law, table, seed = arrays
    return _draw_by_table(jnp, plain, study, law, None, table, seed, numbers)[:2]


_TRACED_DRAWS = {plain: functools.partial(_traced_draw, plain) for plain in (False, True)}


def _copies(study: Study) -> np.ndarray:
    """The rows of each unit of several rows, as often as its weight says."""
    require_room(study.weight.sum(), "The parametric bootstrap")
    counts = study.weight.astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[np.lexsort((rows, copy, np.cumsum(study.rank == 0)[rows]))]


class Layout(NamedTuple):
    """For each row of a study: the rows of the fit's data with its covariates and of its unit, and its groups (rows, levels).

    Rows of equal `keys` are alike.
    """

    source: np.ndarray
    owner: np.ndarray
    keys: np.ndarray
    groups: np.ndarray


class Parametric:
    """A `Sampler`. The first `used` rows of a data set hold its units. It is padded to `room` rows if they are no more.

    Unless `compiled`, NumPy draws them, which is quicker for a few million lifetimes. Unless `counted`, each row is one
    unit with a weight.
    """

    def __init__(
        self,
        truth: Truth,
        study: Study,
        seed: int,
        layout: Layout | None = None,
        room: int = 0,
        compiled: bool = True,
        counted: bool = True,
    ) -> None:
        self.seed, self.compiled, self.frailties, self.masked = seed, compiled, truth.frailties, truth.masked
        rows, self.alike = np.arange(len(study.weight)), None
        layout = layout or Layout(rows, rows, *np.empty((2, len(rows), 0)))  # type: ignore[call-arg]
        units = np.sum(study.weight if counted else 1 + 0 * rows, where=study.rank is None or last_rows(study.rank))
        if counted and study.rank is None:
            study, rows = merged(study, layout.keys)
            order = by_group(layout.groups[rows])
            study, rows = study.take(order, study.weight[order]), rows[order]
        with np.errstate(all="ignore"):
            self._lay_out(truth, study, layout.source[rows], layout.owner[rows])
            picked = np.arange(len(rows))
            if study.members is not None and np.any(study.weight % len(study.members)):
                raise DataError("The units of a group must be alike in their covariates, or the test cannot be rerun.")
            if counted and study.rank is not None:
                picked = _copies(study)
            elif counted and self.frailties:
                require_room(study.weight.sum(), "The parametric bootstrap")
                picked = np.repeat(picked, study.weight.astype(int))
            elif counted:
                self.alike = GroupedUnits(study, self._chance)
                picked = self.alike.source
            self.table, self.law = self._tabulated(truth)
            self.top = self._longest(float(units))
            self.used, self.size = len(picked), room if len(picked) <= room else bucket(len(picked), steps=8)
            present, picked = np.arange(self.size) < len(picked), pad(picked, self.size)
            study = study.take(picked, present * (1.0 if counted else study.weight[picked]))
            study = study if study.rank is None else study._replace(rank=study.rank * present)
            self._lay_out(truth, study, self.source[picked], self.owner[picked], self.population.baselines)
        self.law = self.law and _Law(*(column[picked] for column in self.law))
        family, unchanged = (
            truth.family,
            study.entry is None and study.limit is None and not (self.frailties or study.has_records),
        )
        self.plain = bool(
            unchanged and self.law and np.all(self.law.ratio == 1) and not self.alike and not family.causes
        )
        suspended_at_zero = any(times is not None and np.any(times == 0) for times in (study.stop, study.follow_up))
        inspected = study.schedule is not None or study.anchor is not None
        self.zeros = (family.atom or suspended_at_zero or inspected, family.atom)

    def _lay_out(
        self, truth: Truth, study: Study, source: np.ndarray, owner: np.ndarray, baselines: Any = None
    ) -> None:
        self.study, self.source, self.owner, self.rank, self.groups = (
            study,
            source,
            owner,
            study.rank,
            truth.groups(owner),
        )
        self.entry = np.zeros(len(source)) if study.entry is None else study.entry
        # No unit is seen past its stop, so the hazard need not make sense there.
        self.stop = np.full(len(source), latest_stop(study))
        self.stop = self.stop if study.stop is None else np.where(np.isnan(study.stop), self.stop, study.stop)
        row = truth.row(source)._replace(entry=self.entry)
        if study.rank is not None:
            ends = np.where(last_rows(study.rank), study.since, study.stop)
            row = row._replace(since=study.since, exit=ends, earlier=along_rows(study.rank))
        self.population = Population(truth.family, truth.intensity, row, len(source))
        self.population.baselines = baselines or self.population.baselines

    def _exposure(self, rows: np.ndarray, latents: Mapping[str, np.ndarray] = {}) -> Exposure:
        hazards = self.population.hazards
        return Exposure(hazards, rows, self.entry[rows], hazards.frailties(latents, rows))

    def _failing(self, exposure: Exposure, t: np.ndarray) -> np.ndarray:
        """The chance that a unit has failed by each time."""
        chance, some = np.ones(len(t)), np.flatnonzero(t < np.inf)
        if len(some):
            chance[some] = -np.expm1(-np.maximum(np.nan_to_num(exposure(t[some], some)[1], nan=np.inf), 0.0))
        return chance

    def _share(self, exposure: Exposure) -> Any:
        return 1.0 if self.study.limit is None else self._failing(exposure, self.study.limit[exposure.units])

    def _chance(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        exposure = self._exposure(rows)
        return self._failing(exposure, t) / self._share(exposure)

    def _tabulated(self, truth: Truth) -> tuple[np.ndarray | None, _Law | None]:
        """The table of the baseline that all rows share, if they do, and how each row's lifetime follows from it."""
        (rate, *others), intensity, every = self.population.rates, truth.intensity, np.arange(len(self.source))
        params = {**self.population.row.params, **rate.params}
        apart = intensity.has("params", "log_ratio", "log_pace", "start") or any(
            set(o.loadings) != set(rate.loadings) for o in others
        )
        if (others and apart) or intensity.has("known") or (self.frailties and self.study.limit is not None):
            return None, None
        if any(np.ptp(value) for value in params.values()):
            return None, None
        if (
            table := quantile_table(truth.family, tuple(float(np.ravel(value)[0]) for value in params.values()))
        ) is None:
            return None, None
        ratio, pace = (np.exp(0.0 * every + (0.0 if each is None else each)) for each in rate[2:4])

        def level(t: np.ndarray) -> np.ndarray:
            spent, some = np.where(t > 0, np.inf, 0.0), np.flatnonzero((t > 0) & (t < np.inf))
            if len(some):
                spent[some] = self.population.hazards(some, t[some])[1].sum(axis=0)
            return np.where(np.isnan(spent), np.inf, spent) / ratio

        birth = 0.0 * every + (0.0 if rate.start is None else rate.start - rate.age)
        share = np.ones(len(every)) if self.study.limit is None else self._share(self._exposure(every))
        return table, _Law(ratio, 1 / pace, birth, level(self.entry), share, level(self.stop) * (1 + 1e-9))

    def _longest(self, units: float) -> float:
        # One data set in a million has a unit that lives past this much cumulative hazard.
        rare, study, law, stop = np.log(units) + 14, self.study, self.law, latest_stop(self.study)
        rare += (units + 5 * units**0.5) * (study.upper_records is not None)
        if (
            self.table is not None
            and law
            and rare < 28
            and not (self.frailties or law.spent.any() or law.birth.any() or np.any(law.ratio < 1))
        ):
            longest = outlived_by(self.table, np.exp(-rare)) * law.stretch.max()
        else:
            every, weakest = np.arange(len(self.source)), 1.0
            if self.frailties:  # The rule must reach as far as the least frail groups may live.
                latents = self.frailties([np.random.default_rng([0, i]) for i in range(200)], self.groups)
                weakest = max(np.exp(min(np.min(log_frailty(rate, latents)) for rate in self.population.rates)), 1e-12)
            lives = self._exposure(every).reaching(
                np.full(len(every), (rare if study.has_records else min(rare, 36)) / weakest),
                self.stop,
                study.horizon or 1.0,
            )
            longest = (
                stop if stop < np.inf and np.isinf(lives).any() else np.max(lives, where=lives < np.inf, initial=0.0)
            )
        top = max(min(stop, longest), study.horizon)
        return float(top if study.limit is None else np.max(study.limit, where=study.limit < np.inf, initial=top))

    def _by_lane(self, picked: np.ndarray, latents: Mapping[str, np.ndarray]) -> Exposure:
        """Of the entries that a mask (lanes, rows) picks."""
        return self._exposure(np.nonzero(picked)[1], {name: values[picked] for name, values in latents.items()})

    def _by_roots(
        self, numbers: np.ndarray, slots: Slots | None, lanes: np.ndarray, latents: Mapping
    ) -> tuple[Rows, np.ndarray]:
        u, censoring = _uniforms(self.size, slots, self.seed, numbers, np)
        lives, wanted = np.full(u.shape, np.inf), lanes[:, None] & (np.arange(self.size) < self.used)
        exposure = self._by_lane(wanted, latents)
        levels = -np.log1p(-u[wanted] * self._share(exposure))
        levels = np.asarray(record_levels(self.study, -np.log1p(-u), np))[wanted] if self.study.has_records else levels
        lives[wanted] = exposure.reaching(levels, self.stop[exposure.units] * (1 + 1e-12), self.study.horizon or 1.0)
        lives[:, self.used :] = lives[:, self.used - 1, None] if self.study.has_records else np.inf
        return _observed(self.study, slots, lives, censoring, np), lives

    @property
    def traced(self) -> TracedDraw | None:
        if not self.compiled or self.law is None or self.alike or self.frailties or self.population.family.causes:
            return None
        return TracedDraw(_TRACED_DRAWS[self.plain], (self.study, self.law, self.table, self.seed), self.size)

    def draw(self, numbers: np.ndarray) -> Rows:
        slots = self.alike.draw(self.study, self.seed, numbers) if self.alike else None
        latents = (
            self.frailties([generator(self.seed, number) for number in numbers], self.groups) if self.frailties else {}
        )
        with np.errstate(all="ignore"):
            if self.law is None or self.table is None:
                rows, lives = self._by_roots(numbers, slots, np.ones(len(numbers), bool), latents)
            else:
                law = self.law._replace(ratio=self.law.ratio * np.exp(log_frailty(self.population.rates[0], latents)))
                draw, xp = (_compiled_draw, jnp) if self.compiled else (_draw_by_table, np)
                rows, rare, lives = draw(xp, self.plain, self.study, law, slots, self.table, self.seed, numbers)
                if rare is not None and (lost := np.asarray(rare)).any():
                    pairs = to_numpy(((rows, lives), self._by_roots(numbers, slots, lost, latents)))
                    rows, lives = jax.tree.map(lambda a, b: np.where(lost[:, None], b, a) if a.ndim > 1 else a, *pairs)
            if not self.population.family.causes:
                return rows
            rows, lives = to_numpy((rows, lives))
            failed = (rows.failed > 0) | (False if rows.upper is None else (rows.upper < np.inf) & (rows.weight > 0))
            u = np.array([generator(self.seed, number, 1).random((2, self.size)) for number in numbers])
            cause = np.full(failed.shape, -1.0)
            cause[failed] = self._by_lane(failed, latents).causes(lives[failed], u[:, 0][failed])
        return rows._replace(cause=np.where(u[:, 1] < self.masked, -1.0, cause))
