"""Lifetimes from a table of one baseline's quantiles, for rows that differ only in a hazard ratio, a pace or an entry.

A look-up takes the place of the event loop's search for a root, so a whole data set can be drawn inside a compiled kernel.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, Scalar
from jaxhaz._numerics.kernels import kernel
from jaxhaz.objectives.rows import Rows
from jaxhaz.simulation.censoring import Study, observe, record_levels
from jaxhaz.simulation.grouped_units import Slots
from jaxhaz.simulation.quantile_table import RAREST, look_up
from jaxhaz.simulation.random_streams import uniforms


class FromBaseline(NamedTuple):
    """How each row's lifetime follows from the baseline's. At time t, the row has the baseline's age (t - birth) / time_ratio."""

    hazard_ratio: Any
    time_ratio: Any
    birth: Any
    level_at_entry: Any  # The baseline's H when the row enters.
    chance_by_limit: Any  # Of failing before the row's right truncation, or 1.
    level_at_stop: Any  # The baseline's H when observation ends.

    def levels(self, u: Array, xp: Namespace) -> Array:
        """The baseline's H at each failure, from uniforms, given the row's truncation on both sides."""
        chance = u * self.chance_by_limit
        return self.level_at_entry - (np.log1p(-chance) if xp is np else xp.log(1 - chance)) / self.hazard_ratio

    def lives(self, ages: Array, levels: Array, entry: Any, xp: Namespace) -> Array:
        """The times of failure, from the baseline's ages at those levels. One that would not be seen is infinite."""
        return xp.where(levels <= self.level_at_stop, xp.maximum(self.birth + ages * self.time_ratio, entry), np.inf)


class Drawn(NamedTuple):
    """Some data sets, with a lane for each."""

    rows: Rows
    is_too_rare: Any  # Which have a lifetime so far in a tail that the table does not hold it.
    lives: Any  # Before censoring.


def slot_uniforms(size: int, slots: Slots | None, seed: Scalar, numbers: Array, xp: Namespace) -> tuple[Array, Array]:
    """Uniforms (lanes, size) for the lifetimes and for the censoring. A slot that is known to fail gets one under its chance of that."""
    u, censoring = uniforms(size, seed, numbers, xp)
    return u if slots is None else u * xp.where(slots.within > 0, slots.within, 1.0), censoring


def observed(study: Study, slots: Slots | None, lives: Array, censoring: Array, xp: Namespace) -> Rows:
    """What the study sees of some lifetimes. A slot of survivors never fails, and one that is known to fail does so by its stop."""
    if slots is not None:
        study = study._replace(weight=slots.weight, stop=slots.stop)
        lives = xp.where(slots.within == 0, np.inf, xp.where(slots.within < 1, xp.minimum(lives, slots.stop), lives))
    return observe(study, lives, censoring, xp)


def draw_by_table(
    xp: Namespace,
    only_rescaled: bool,
    study: Study,
    law: FromBaseline,
    slots: Slots | None,
    table: Array,
    seed: Scalar,
    numbers: Array,
) -> Drawn:
    """The data sets with those numbers.

    If the rows are `only_rescaled` in time, a uniform is looked up as it is, with no log or exp. No lifetime is then too
    rare, and only the rows are returned.
    """
    u, censoring = slot_uniforms(len(study.weight), slots, seed, numbers, xp)
    if only_rescaled:
        return Drawn(observed(study, slots, look_up(table, u, 1 - u, xp) * law.time_ratio, censoring, xp), None, None)
    levels = record_levels(study, law.levels(u, xp), xp) if study.has_records else law.levels(u, xp)
    survival = xp.exp(-levels)
    is_tabled = xp.minimum(survival, 1 - survival) > RAREST
    survival = xp.where(is_tabled, survival, 0.5)
    ages = look_up(table, 1 - survival, survival, xp)
    lives = law.lives(ages, levels, 0.0 if study.entry is None else study.entry, xp)
    is_too_rare = (~is_tabled & (levels <= law.level_at_stop)).any(-1)
    return Drawn(observed(study, slots, lives, censoring, xp), is_too_rare, lives)


compiled_draw_by_table = kernel(0, 1)(draw_by_table)


def _traced_draw(only_rescaled: bool, arrays: tuple, numbers: Array) -> tuple[Rows, Any]:
    study, law, table, seed = arrays
    drawn = draw_by_table(jnp, only_rescaled, study, law, None, table, seed, numbers)
    return drawn.rows, drawn.is_too_rare


# The function of a `TracedDraw`, by `only_rescaled`. Each is made once, since a kernel is compiled anew for another object.
TRACED_DRAWS = {each: functools.partial(_traced_draw, each) for each in (False, True)}
