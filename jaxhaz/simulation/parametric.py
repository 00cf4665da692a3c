"""Rerunning a study on lifetimes drawn from a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.adaptive import TOLERANCES, Resolution
from jaxhaz._numerics.arrays import Array, Namespace, Scalar, to_numpy
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.blocks import earlier_sums
from jaxhaz._numerics.kernels import kernel
from jaxhaz.data.units import last_rows, require_room
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.family import Family
from jaxhaz.errors import ModelError
from jaxhaz.objectives.rows import Rows
from jaxhaz.regression.design import Design
from jaxhaz.simulation.censoring import Study, latest_stop, observe
from jaxhaz.simulation.grouped_units import GroupedUnits, Slots, merged
from jaxhaz.simulation.quantile_table import RAREST, dense_ages, look_up, outlived_by, quantile_table
from jaxhaz.simulation.random_streams import uniforms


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
) -> tuple[Rows, Array | None]:
    """The rows, and which data sets need a lifetime that is too rare for the table. If `plain`, none can."""
    u, censoring = _uniforms(len(study.weight), slots, seed, numbers, xp)
    if plain:
        return _observed(study, slots, look_up(table, u, 1 - u, xp) * law.stretch, censoring, xp), None
    levels = law.levels(u, xp)
    survival = xp.exp(-levels)
    tabled = xp.minimum(survival, 1 - survival) > RAREST
    survival = xp.where(tabled, survival, 0.5)
    ages = look_up(table, 1 - survival, survival, xp)
    lives = law.lives(ages, levels, 0.0 if study.entry is None else study.entry, xp)
    return _observed(study, slots, lives, censoring, xp), (~tabled & (levels <= law.unseen)).any(-1)


_compiled_draw = kernel(0, 1)(_draw_by_table)


@kernel(0, 1)
def _for_each_row(family: Family, operation: Callable, params: Array, values: Array) -> Array:
    def one(row: tuple[Array, Array]) -> Array:
        named = dict(zip(family.parameters, row[0], strict=True))
        return operation(evaluation.Evaluator(family, named, Resolution(256, TOLERANCES[1], jnp)), row[1])

    return lax.map(one, (params, values), batch_size=8)


def _cumulative(source: evaluation.Evaluator, t: Array) -> Array:
    return evaluation.cumulative_at(source, t, np.inf)


def _copies(study: Study) -> np.ndarray:
    """The rows of each unit of several rows, as often as its weight says."""
    require_room(study.weight.sum(), "The parametric bootstrap")
    counts = study.weight.astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rows[np.lexsort((rows, copy, np.cumsum(study.rank == 0)[rows]))]


class Parametric:
    """A `Sampler`. The study, `design` and `keys` have a row for each of `source`; rows of equal keys are alike.

    The first `used` rows of a data set hold its units. It is padded to `room` rows if they are no more than that.
    Unless `compiled`, NumPy draws them, which is quicker for a few million lifetimes. Unless `counted`, each row is one
    unit with a weight.
    """

    law: _Law
    crowded = True  # Whether like units fail independently, so that their survivors need only be counted.

    def __init__(
        self,
        family: Family,
        theta: np.ndarray,
        study: Study,
        seed: int,
        design: Design | None = None,
        source: np.ndarray | None = None,
        keys: np.ndarray | None = None,
        room: int = 0,
        compiled: bool = True,
        counted: bool = True,
    ) -> None:
        self.family, self.seed, self.compiled, self.crowds = family, seed, compiled, None
        rows = np.arange(len(study.weight))
        units = np.sum(study.weight if counted else 1 + 0 * rows, where=study.rank is None or last_rows(study.rank))
        if counted and study.rank is None:
            study, rows = merged(study, np.empty((len(rows), 0)) if keys is None else keys)
        with np.errstate(all="ignore"):
            self._find_law(theta, study, design and design.take(rows))
            picked = np.arange(len(rows))
            if counted and not self.crowded:
                require_room(study.weight.sum(), "The parametric bootstrap")
                picked = np.repeat(picked, study.weight.astype(int))
            elif counted and study.rank is None:
                self.crowds = GroupedUnits(study, self._chance)
                picked = self.crowds.source
            elif counted:
                picked = _copies(study)
            self.top = self._longest(study, float(units))
        self.used, self.size = len(picked), room if len(picked) <= room else bucket(len(picked), steps=8)
        present, picked = np.arange(self.size) < len(picked), pad(picked, self.size)
        self.study = study.take(picked, present * (1.0 if counted else study.weight[picked]))
        if study.rank is not None:
            self.study = self.study._replace(rank=self.study.rank * present)
        self.law, self.params = _Law(*(column[picked] for column in self.law)), self._params_of(picked)
        self.source, self.rank = (rows if source is None else source[rows])[picked], self.study.rank
        unchanged = study.entry is None and study.limit is None and np.all(self.law.ratio == 1)
        self.plain = bool(unchanged and not self.crowds)
        suspended_at_zero = any(times is not None and np.any(times == 0) for times in (study.stop, study.follow_up))
        inspected = study.schedule is not None or study.anchor is not None
        self.zeros = (family.atom or suspended_at_zero or inspected, family.atom)

    def _find_law(self, theta: np.ndarray, study: Study, design: Design | None) -> None:
        rows, zero = np.arange(len(study.weight)), np.zeros(len(study.weight))
        params, ph, aft = design.effects(self.family, theta, design.x) if design else (theta[None], zero, zero)
        self.params = params[:1] if np.all(params == params[0]) else params
        self.table = quantile_table(self.family, tuple(params[0].tolist())) if len(self.params) == 1 else None
        ratio, stretch, birth = np.exp(ph), np.exp(aft), zero
        if study.rank is not None:
            lived = np.where(last_rows(study.rank), 0.0, (study.stop - study.since) / stretch)
            birth = study.since - stretch * earlier_sums(lived, study.rank, int(study.rank.max()).bit_length(), np)
        self.law = _Law(ratio, stretch, birth, zero, zero + 1, zero + np.inf)
        if study.entry is not None:
            self.law = self.law._replace(spent=np.where(study.entry > 0, self._level_at(rows, study.entry), 0.0))
        if study.limit is not None:
            self.law = self.law._replace(share=np.where(study.limit < np.inf, self._chance(rows, study.limit), 1.0))
        # No unit is seen past its stop, so the hazard need not make sense there.
        stop = zero + latest_stop(study)
        stop = stop if study.stop is None else np.where(np.isnan(study.stop), stop, study.stop)
        self.law = self.law._replace(unseen=self._level_at(rows, stop) * (1 + 1e-9))

    def _params_of(self, rows: np.ndarray) -> np.ndarray:
        return self.params if len(self.params) == 1 else self.params[rows]

    def _each(self, operation: Callable, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Apply an operation of the baseline to values (lanes, rows), under each row's own parameters."""
        params = self._params_of(rows)
        if np.all(params == params[0]):
            named = dict(zip(self.family.parameters, params[0].tolist(), strict=True))
            return evaluation.apply(self.family, named, operation, values.ravel()).reshape(values.shape)
        result = np.asarray(_for_each_row(self.family, operation, params, values.T)).T
        if np.isnan(result).any():
            raise ModelError(
                f'{self.family.name} is not a distribution for some rows, so it cannot be simulated. Use kind="cases".'
            )
        return result

    def _level_at(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The baseline's H when a unit of each row has lived to t."""
        finite = t < np.inf
        if not finite.any():
            return t
        ages = np.where(finite, np.maximum(t - self.law.birth[rows], 0.0) / self.law.stretch[rows], 0.0)
        return np.where(finite, self._each(_cumulative, rows, ages[None])[0], np.inf)

    def _chance(self, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        law = self.law
        return -np.expm1(law.ratio[rows] * np.minimum(law.spent[rows] - self._level_at(rows, t), 0.0)) / law.share[rows]

    def _longest(self, study: Study, units: float) -> float:
        # One data set in a million has a unit that lives past this much cumulative hazard.
        rare, stop, law = np.log(units) + 14, latest_stop(study), self.law
        if self.table is not None and rare < 28 and not (law.spent.any() or law.birth.any() or np.any(law.ratio < 1)):
            longest = outlived_by(self.table, np.exp(-rare)) * law.stretch.max()
        else:
            lives = self._lives(np.full((1, len(law.ratio)), -np.expm1(-min(rare, 36))), study)
            longest = (
                stop if stop < np.inf and np.isinf(lives).any() else np.max(lives, where=lives < np.inf, initial=0.0)
            )
        top = max(min(stop, longest), study.horizon)
        return float(top if study.limit is None else np.max(study.limit, where=study.limit < np.inf, initial=top))

    def _lives(self, u: np.ndarray, study: Study, ratio: Any = None) -> np.ndarray:
        levels = (self.law if ratio is None else self.law._replace(ratio=ratio)).levels(u, np)
        seen, ages = levels <= self.law.unseen, np.full(u.shape, np.inf)
        if len(self.params) > 1:
            ages = self._each(evaluation.ages_at, np.arange(u.shape[1]), np.where(seen, np.log(levels), np.inf))
        elif seen.any():
            ages[seen] = self._each(dense_ages, np.zeros(1, int), np.log(levels[seen]))
        return np.asarray(self.law.lives(ages, levels, 0.0 if study.entry is None else study.entry, np))

    def _draw_slowly(self, numbers: np.ndarray, slots: Slots | None, wanted: np.ndarray, ratio: Any) -> Rows:
        u, censoring = _uniforms(self.size, slots, self.seed, numbers, np)
        lives = np.full(u.shape, np.inf)
        wanted = wanted | (len(self.params) > 1)  # That kernel is compiled for whole chunks.
        with np.errstate(all="ignore"):
            lives[wanted] = self._lives(np.asarray(u)[wanted], self.study, np.broadcast_to(ratio, u.shape)[wanted])
            return _observed(self.study, slots, lives, censoring, np)

    def draw(self, numbers: np.ndarray) -> Rows:
        return self._drawn(numbers, self.law)

    def _drawn(self, numbers: np.ndarray, law: _Law) -> Rows:
        slots = self.crowds.draw(self.study, self.seed, numbers) if self.crowds else None
        if self.table is None:
            return self._draw_slowly(numbers, slots, np.ones(len(numbers), bool), law.ratio)
        draw, xp = (_compiled_draw, jnp) if self.compiled else (_draw_by_table, np)
        with np.errstate(all="ignore"):
            rows, lost = draw(xp, self.plain, self.study, law, slots, self.table, self.seed, numbers)
        if lost is None or not (lost := np.asarray(lost)).any():
            return rows
        pairs = to_numpy((rows, self._draw_slowly(numbers, slots, np.asarray(lost), law.ratio)))
        return jax.tree.map(
            lambda quick, slow: np.where(lost[:, None], slow, quick) if quick.ndim > 1 else quick, *pairs
        )
