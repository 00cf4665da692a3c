"""Sums over groups of rows, and over groups of groups, as steps of a graph. The rows come sorted by group."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply
from jaxhaz._numerics.arrays import Array, Namespace, sorted_sums
from jaxhaz._numerics.blocks import Columns
from jaxhaz.objectives.spec import COPIES, WEIGHT, Part, Spec
from jaxhaz.regression.effects import given, group_column


class Between(NamedTuple):
    """The detail of a "carried" node that goes up from a fine level to a coarse one, or down. The finest, None, is the rows."""

    up: bool
    coarse: int
    fine: int | None


def summed(value: Node, coarse: int, fine: int | None) -> Node:
    return value if coarse == fine else apply("carried", value, detail=Between(True, coarse, fine))


def spread(value: Node, coarse: int, fine: int | None = None) -> Node:
    """A group's value in each of its parts."""
    return (
        value
        if coarse == fine or value.op == "constant"
        else apply("carried", value, detail=Between(False, coarse, fine))
    )


def over_units(spec: Spec, value: Node, level: int) -> Node:
    """The sum over each group of a value that every unit of a row has."""
    count = WEIGHT / ops.where(COPIES > 0, COPIES, 1.0) if "copies" in spec.columns else WEIGHT
    return summed(ops.where(WEIGHT > 0, count * value, 0.0), level, None)


def shared_out(spec: Spec, value: Node, level: int) -> Part:
    """The part that adds each group's value once, by sharing it among the group's units."""
    return Part(WEIGHT, spread(value / ops.maximum(over_units(spec, ops.exp(0.0), level), 1e-300), level))


class GroupSums:
    """Runs those steps on one block of rows. Under JAX each level has `sizes` groups, of which the last may be empty."""

    def __init__(self, inputs: Columns, sizes: tuple[int, ...], xp: Namespace) -> None:
        self.sizes, self.xp, self._owners = sizes, xp, dict[tuple[int, int | None], tuple[Array, Array]]()
        codes = [inputs[given(group_column(level)).detail][0] for level in range(len(sizes))]
        self._numbers = [xp.cumsum(xp.concatenate([np.zeros(1, bool), each[1:] != each[:-1]])) for each in codes]

    def _owner(self, coarse: int, fine: int | None) -> tuple[Array, Array]:
        """For each fine group, the number of its coarse one; and on the host, where each coarse one starts."""
        if (coarse, fine) not in self._owners:
            owner = self._numbers[coarse]
            if fine is not None and self.xp is np:
                owner = owner[np.flatnonzero(np.diff(self._numbers[fine], prepend=-1))]
            elif fine is not None:  # An empty group gets a number past the last, and is left out of the sums.
                owner = jax.ops.segment_min(owner, self._numbers[fine], self.sizes[fine], indices_are_sorted=True)
            self._owners[coarse, fine] = owner, np.flatnonzero(np.diff(owner, prepend=-1)) if self.xp is np else owner
        return self._owners[coarse, fine]

    def __call__(self, step: Between, value: Array) -> Array:
        (owner, starts), xp = self._owner(step.coarse, step.fine), self.xp
        value = xp.atleast_2d(value)
        if not step.up:
            return value if value.shape[-1] == 1 else xp.take(value, owner, axis=-1, mode="clip")
        value = xp.broadcast_to(value, (*value.shape[:-1], len(owner)))
        if xp is np:
            return np.add.reduceat(value, starts, axis=-1)
        totals = sorted_sums(xp.moveaxis(value, -1, 0), owner, self.sizes[step.coarse])
        return xp.moveaxis(totals, 0, -1)
