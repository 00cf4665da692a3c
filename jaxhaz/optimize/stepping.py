"""Newton's method by one kernel that serves any number of lanes and rows up to a limit.

The kernel runs a round of steps. Between rounds the host sets aside the lanes that are done or hopeless, as it would alone.
It always runs on the CPU, since an accelerator would wait for the host after each round.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics import newton
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.batching import pad
from jaxhaz._numerics.blocks import Filled, window
from jaxhaz._numerics.devices import on_cpu
from jaxhaz._numerics.kernels import kernel
from jaxhaz._numerics.newton import Evaluated, State
from jaxhaz.core.runs import NewtonResult, Settings
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.objective_sums import sums_of
from jaxhaz.objectives.spec import Inputs, Spec
from jaxhaz.optimize import solver
from jaxhaz.optimize.padding import fill, on_device

# The kernel works through blocks of this many rows, and of this many lanes.
_LANES, _ROWS = 8, 16
_MANY_LANES = 128
# XLA uses an array where it lies if it starts at a multiple of this many bytes.
_ALIGNMENT = 64


class Room(NamedTuple):
    """The most lanes and rows that a `Stepper` takes. Those with the same room and spec share their code.

    So do all the `specs` that it lists, which may differ only in their criterion and columns. Newton's step, which is
    more than half of a short formula's kernel, is then compiled once.
    """

    lanes: int
    rows: int
    specs: tuple[Spec, ...] = ()


def _whole_blocks(count: int, block: int) -> int:
    return -(-count // block) * block


def _last_turn(first: int, lanes: int, watched: bool) -> float:
    """Where a round ends. Lanes that have finished are carried until then."""
    if lanes > _MANY_LANES and first < newton.ROUND and not watched:
        return 4 if first == 0 else min(first + 2, newton.ROUND)
    return -(-max(first, not watched) // newton.ROUND) * newton.ROUND


def _aligned(size: int) -> np.ndarray:
    """Not cleared, since the kernel computes only with what is filled in."""
    spare = np.empty(size + _ALIGNMENT // 8)
    first = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[first : first + size]


def _packed(lines: Any, xp: Namespace) -> Any:
    return xp.concatenate([part.reshape(len(part), -1) for part in jax.tree.leaves(lines)], axis=1)


def _unpacked(table: Array, like: Any) -> Any:
    parts, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(part[0].size for part in parts)
    return jax.tree.unflatten(
        structure,
        (
            table[:, end - part[0].size : end].reshape(-1, *part.shape[1:]).astype(part.dtype)
            for part, end in zip(parts, ends, strict=True)
        ),
    )


@kernel(0)
def _run_steps(room: Room, inputs: Inputs, settings: Array, table: Array) -> Array:
    """The table has a line for each lane: its state, data set, start and free mask. The state is moved on.

    A column of the rows is flat, with one data set's filled blocks after another's.
    """
    assert inputs.filled is not None
    (which, blocks, first, last, barrier, tolerance), stride, spec = (
        settings,
        inputs.filled.count * _ROWS,
        room.specs[0],
    )
    mask = np.zeros((1, len(spec.domains)), bool)
    like = newton.origin((np.zeros(1), *[mask] * is_constrained(spec)), *mask.shape), np.zeros(1, int), 1.0 * mask, mask
    cut = jax.vmap(lambda column, place: window(column, place, room.rows), (None, 0))

    def block(i: Array, table: Array) -> Array:
        """Take Newton's steps for the i-th block of lanes, and write their new states into the table."""
        state, index, starts, free = _unpacked(window(table, i * _LANES, _LANES), like)
        own = solver.own_inputs(inputs, index)
        own = own._replace(rows={name: cut(column, index * stride) for name, column in inputs.rows.items()})

        def evaluate(u: Array) -> Evaluated:
            point = sums_of(spec).coordinates.moved(starts, u, inputs.scale, free, jnp)
            totals = [functools.partial(sums_of(each).total, 2, point, own, jnp) for each in room.specs]
            return solver.measure(spec, own, u, point, lax.switch(which.astype(int), totals), free, barrier, jnp, False)

        state = newton.turns(evaluate, state, free, (first, last), tolerance, jnp)
        return lax.dynamic_update_slice_in_dim(table, _packed(state, jnp), i * _LANES, 0, allow_negative_indices=False)

    return lax.fori_loop(0, blocks.astype(int), block, table)


class Stepper:
    """Holds the kernel's data: a set for each lane, or one for all."""

    def __init__(self, spec: Spec, inputs: Inputs, room: Room) -> None:
        """Pad the inputs to the `room`, so that one kernel serves them whatever their size."""
        self.spec, self.given = spec, inputs
        specs = room.specs if spec in room.specs else (spec,)
        self.room = Room(_whole_blocks(room.lanes, _LANES), _whole_blocks(room.rows, _ROWS), specs)
        self.sets, count = np.broadcast_shapes(*(column.shape for column in inputs.rows.values()))
        width = _whole_blocks(count, _ROWS)

        def flat(name: str, column: np.ndarray) -> np.ndarray:
            result = _aligned(self.room.lanes * self.room.rows)
            fill(result[: self.sets * width].reshape(self.sets, width), name, column, count)
            return result

        def longer(array: Any) -> Any:
            own = np.ndim(array) > 1 and array.shape[-2] == self.sets
            return np.moveaxis(pad(np.moveaxis(array, -2, 0), self.room.lanes), 0, -2) if own else array

        marks = {name: np.broadcast_to(mark, (self.sets, 1)) for name, mark in inputs.marks.items()}
        rest = jax.tree.map(longer, inputs._replace(rows={}, marks=marks))
        rows = {name: flat(name, column) for name, column in inputs.rows.items()}
        with on_cpu():
            self.inputs = on_device(rest._replace(rows=rows, filled=Filled(width // _ROWS, _ROWS)))
        unread = dict.fromkeys(
            set[str]().union(*(each.columns for each in specs)) - spec.columns, self.inputs.rows["weight"]
        )
        self.inputs = self.inputs._replace(rows={**unread, **self.inputs.rows})

    def solve(
        self, starts: Array, free: Array, settings: Settings, give_up: newton.GiveUp | None = None
    ) -> NewtonResult:
        """What `solver.solve` gives on the host."""
        known = np.column_stack([np.arange(len(starts)) % self.sets, starts, free])

        def run_steps(state: State, lanes: Any, first: int) -> tuple[State, int]:
            """Run the kernel on some lanes from the step `first`.

            Return their new state, and the step at which they stopped.
            """
            span = first, int(min(_last_turn(first, len(state.outcome), give_up is not None), settings.iterations))
            lines = _packed((state, known[lanes]), np)
            used = _whole_blocks(len(lines), _LANES)
            table = _aligned(max(self.room.lanes, used) * lines.shape[1]).reshape(-1, lines.shape[1])
            table[:used] = pad(lines, used)
            numbers = np.array(
                [self.room.specs.index(self.spec), used // _LANES, *span, settings.barrier, settings.tolerance],
                float,
            )
            found = np.asarray(_run_steps(self.room, self.inputs, numbers, table))
            return _unpacked(found[: len(lines)], state), span[1]

        with np.errstate(all="ignore"), on_cpu():
            return solver.solve(self.spec, self.given, starts, free, settings, np, give_up=give_up, shortcut=run_steps)
