"""What the criteria that rank the units have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace, places_in
from jaxhaz._numerics.batching import bucket
from jaxhaz.data.lifetimes import Lifetimes, is_exact
from jaxhaz.data.units import unit_index
from jaxhaz.distributions.curves import Curves
from jaxhaz.errors import DataError
from jaxhaz.objectives.rows import Rows, padded, rows_of
from jaxhaz.objectives.spec import Part, Spec, Term


@dataclass(frozen=True)
class Distance(Term):
    """How near F lies to the ranks of the units. Two that differ only in their rows are equal."""

    summands: Callable[[Spec, Curves], Sequence[Part]]
    name: str = field(compare=False, default="")
    title: str = field(compare=False, default="")
    ranked: Callable[[Lifetimes], Rows] = field(compare=False, default=rows_of)
    redrawn: Callable[..., Rows] | None = field(compare=False, default=None)
    # Whether it is a function of F less its target, whose large-sample errors are known.
    has_errors: bool = field(compare=False, default=True)

    fingerprint: str = field(compare=False, default="")

    is_likelihood = False

    def rows(self, data: Lifetimes) -> Rows:
        return self.ranked(data)

    def parts(self, spec: Spec) -> Sequence[Part]:
        return self.summands(spec, spec.family.curves)


def refusal(name: str) -> DataError:
    """The error for data that cannot be ranked."""
    return DataError(
        f'method="{name}" sets one F against the ranks of like units, so it takes exact failures and suspensions only: no intervals, '
        'truncation, covariates, causes, frailty or repairs. Use method="mle".'
    )


# From the units' times and whether each failed, sorted along the last axis, and the number at risk at each: the criterion's rows.
# After the last unit there may be padding, at which none is at risk and none fails.
OfSorted = Callable[[Array, Array, Array, Namespace], Rows]


@dataclass(frozen=True)
class _Ranking:
    """Turns drawn rows (lanes, rows) into a criterion's."""

    of_sorted: OfSorted

    def of_units(self, time: np.ndarray, failed: np.ndarray) -> Rows:
        at_risk = np.arange(time.shape[-1], 0.0, -1)
        if failed.all():
            return self.of_sorted(np.sort(time), failed, at_risk, np)
        order = np.lexsort((~failed, time), axis=-1)
        return self.of_sorted(np.take_along_axis(time, order, -1), np.take_along_axis(failed, order, -1), at_risk, np)

    def __call__(self, drawn: Rows, units: int | None = None) -> Rows:
        """The criterion's own padded rows, from simulated lifetimes (lanes, rows).

        Inside a trace, `units` is the most that a data set can have.
        """
        if units is not None:
            return self._in_trace(drawn, units)
        time, failed, weight = np.broadcast_arrays(drawn.time, drawn.failed > 0, drawn.weight)
        if np.ptp(weight.sum(1)):  # As when folds are left out.
            lanes = [
                self.of_units(*(own.repeat(np.rint(w).astype(int)) for own in (t, d)))
                for t, d, w in zip(time, failed, weight, strict=True)
            ]
            size = bucket(int(weight.sum(1).max()) + 1, steps=8)
            return jax.tree.map(lambda *columns: np.stack(columns), *(padded(rows, size) for rows in lanes))
        if np.any(weight != 1):
            counts = np.rint(weight).astype(int).ravel()
            time, failed = (np.repeat(column.ravel(), counts).reshape(len(weight), -1) for column in (time, failed))
        upright = jax.tree.map(np.transpose, self.of_units(time, failed))
        return jax.tree.map(np.transpose, padded(upright, bucket(time.shape[1] + 1, steps=8)))

    def _in_trace(self, drawn: Rows, units: int) -> Rows:
        time, lasted, weight = jnp.broadcast_arrays(drawn.time, drawn.failed <= 0, drawn.weight)
        time, lasted, weight = lax.sort((time, lasted, weight), num_keys=2)
        reached, places = jnp.cumsum(jnp.rint(weight), axis=-1), np.arange(units) + 1.0
        row = jax.vmap(lambda own: places_in(own, jnp.minimum(places, own[-1]), jnp))(reached)
        at_risk = jnp.maximum(reached[:, -1:] + 1 - places, 0.0)
        time, lasted = (jnp.take_along_axis(column, row, -1) for column in (time, lasted))
        return self.of_sorted(time, ~lasted & (at_risk > 0), at_risk, jnp)


def ranking(name: str, title: str, of_sorted: OfSorted, parts: Callable[[Spec, Curves], Sequence[Part]]) -> Distance:
    """A criterion of the sorted units."""
    ranked = _Ranking(of_sorted)

    def rows(data: Lifetimes) -> Rows:
        if not is_exact(data) or (data.entry is not None and data.entry.any()):
            raise refusal(name)
        units = unit_index(data, f'method="{name}"')
        return ranked.of_units(data.lower[units], data.event[units])

    return Distance(parts, name, title, rows, ranked)
