"""Newton runs on chunks of data sets. Where it can, one kernel draws them, refits them, regroups the slow ones and judges all."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxhaz._numerics.arrays import Array, Namespace, places_in, to_numpy
from jaxhaz._numerics.batching import in_lanes, pad
from jaxhaz._numerics.blocks import window
from jaxhaz._numerics.devices import bytes_needed, has_accelerator, on_cpu
from jaxhaz._numerics.kernels import kernel, own_settings
from jaxhaz.core.batch_verdicts import UNDRAWN, UNTRIED, Runs, Yardstick, judged, untried
from jaxhaz.core.refitting import Stage, advance, joined
from jaxhaz.core.runs import BARRIER, NewtonResult, Settings, through_barrier
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.rows import Rows, columns_of, failures_of
from jaxhaz.objectives.spec import TOP, Inputs, Spec, marks_of
from jaxhaz.optimize import solver
from jaxhaz.optimize.stepping import Room, Stepper
from jaxhaz.rules.panel_layout import rule_on
from jaxhaz.simulation.samplers import Sampler, TracedDraw, traced_for

# The chunks that one call works through, if it draws them itself: an accelerator's, and a CPU's, which are far smaller.
_BLOCKS, _CPU_BLOCKS = 8, 64
# Enough that the arrays which all lanes share hardly count.
_TRIAL_LANES = 256


def by_lane(spec: Spec, common: Inputs, rows: Rows, xp: Namespace) -> tuple[Spec, Inputs]:
    """The spec for some rows, and each lane's own inputs. Of its rule, `common` holds only the edges."""
    rows = rows._replace(rank=None, since=None) if spec.depth is None else rows
    columns, marks = {**common.rows, **columns_of(rows)}, {**common.marks, **marks_of(rows, xp)}
    top = marks[TOP.detail]
    rule = common.rule and rule_on(common.rule.edges, columns, spec.shared, xp)
    if rule is not None and not spec.targets:
        # A data set that outruns the rule gets an error that sends it to a fit of its own.
        risk = xp.where(xp.log(top) > rule.edges[-1] + 1e-9, 1e300, rule.panels["risk"])
        rule = rule._replace(panels={**rule.panels, "risk": risk})
    guard = None if common.guard is None else common.guard * (top / common.guard[0, -1])
    return spec.changed(columns=rows.present), common._replace(rows=columns, marks=marks, rule=rule, guard=guard)


def _refit(
    spec: Spec,
    common: Inputs,
    rows: Rows,
    starts: Array,
    yardstick: Yardstick,
    free: Array,
    settings: Settings,
    xp: Namespace,
    room: Room | None = None,
) -> Runs:
    """Run Newton's method on a data set in each lane, through any barrier, and judge where each run ended."""
    (spec, inputs), free = by_lane(spec, common, rows, xp), xp.broadcast_to(free, starts.shape)

    def solve(points: Array, weight: Any) -> NewtonResult:
        own = settings._replace(barrier=weight)
        if room is None or spec.creased:
            return solver.solve(spec, inputs, points, free, own, xp, batched=True)
        return Stepper(spec, inputs, room).solve(points, free, own)

    if xp is np or not is_constrained(spec):
        ends = through_barrier(solve, starts, is_constrained(spec))
    else:
        path = lax.scan(lambda points, weight: ((end := solve(points, weight)).theta, end), starts, np.array(BARRIER))
        ends = path[1].lane(-1)
    failures = rows.weight if rows.target is not None else failures_of(rows)
    return judged(spec.domains, yardstick, free, ends, xp.broadcast_to(failures.sum(-1) > 0, len(starts)), xp)


def _regrouped(
    run: Callable[[Array, Array, Settings], Runs], width: int, count: Any, starts: Array, stages: Stage
) -> Runs:
    """Each stage gathers the data sets that need it into whole blocks. It takes no scatter and no sort."""

    def stage(runs: Runs, own: Stage) -> tuple[Runs, None]:
        wanted = (runs.needs & own.need != 0) & (jnp.arange(len(starts)) < count)
        reached, points = jnp.cumsum(wanted), jnp.where(own.resumes, runs.theta, starts)

        def block(first: Any) -> Runs:
            lanes = places_in(reached, jnp.minimum(first + 1 + jnp.arange(width), reached[-1]), jnp)
            return run(lanes, points[lanes], own.settings)

        found = _in_blocks(block, width, reached[-1], runs)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new[reached - 1].T, old.T).T, found, runs), None

    return lax.scan(stage, untried(starts, jnp), stages)[0]


def _in_blocks(block: Callable[[Any], Runs], width: int, count: Any, runs: Runs) -> Runs:
    def body(i: Any, runs: Runs) -> Runs:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * width, axis=0)
        return jax.tree.map(put, runs, block(i * width))

    return block(0) if len(runs.value) == width else lax.fori_loop(0, -(-count // width), body, runs)


@kernel(0, 1, 2)
def compiled_refit(
    spec: Spec,
    draw: Callable[..., tuple[Rows, Any]],
    width: int,
    source: Any,
    common: Inputs,
    yardstick: Yardstick,
    free: Array,
    numbers: Array,
    starts: Array,
    count: Any,
    stages: Stage,
) -> Runs:
    """Draws, refits and judges the first `count` data sets, `width` at a time. The stages lie along a first axis."""

    def run(numbers: Array, points: Array, settings: Settings) -> Runs:
        rows, lost = draw(source, numbers)
        runs = _refit(spec, common, rows, points, yardstick, free, settings, jnp)
        return runs if lost is None else runs._replace(needs=jnp.where(lost, UNDRAWN, runs.needs))

    if len(stages.need) > 1:
        return _regrouped(lambda lanes, *rest: run(numbers[lanes], *rest), width, count, starts, stages)
    settings = jax.tree.map(lambda each: each[0], stages.settings)
    return _in_blocks(
        lambda first: run(window(numbers, first, width), window(starts, first, width), settings),
        width,
        count,
        untried(starts, jnp),
    )


def _as_given(rows: Rows, numbers: Array) -> tuple[Rows, None]:
    return rows, None


@dataclass(frozen=True)
class GraphBatchSolver:
    """The `BatchSolver` of a graph. It holds no data of the fit, so it is cheap to send to a worker."""

    spec: Spec
    common: Inputs
    yardstick: Yardstick
    free: np.ndarray
    sampler: Sampler
    lanes: int
    compiled: bool
    room: Room | None = None  # If it is not `compiled`: that of a `Stepper`, or None for NumPy alone.

    @property
    def draws_inside(self) -> bool:
        return self.compiled and traced_for(self.spec.term, self.sampler) is not None

    @property
    def capacity(self) -> int:
        """Tasks are short, so that Ctrl-C is heard, yet long enough to be worth sending to a worker."""
        return self.lanes * ((_BLOCKS if has_accelerator() else _CPU_BLOCKS) if self.draws_inside else 16)

    def bytes_a_lane(self, start: np.ndarray) -> float:
        """About the most memory that its kernel needs for each lane, from a trace with a few."""
        numbers, stage = np.zeros(_TRIAL_LANES, int), Stage(UNTRIED, False, Settings())
        few = dataclasses.replace(self, lanes=_TRIAL_LANES)
        if (draw := traced_for(self.spec.term, self.sampler)) is None:
            with on_cpu():
                draw = TracedDraw(_as_given, to_numpy(self._drawn(numbers)))

        def run(starts: Any) -> Runs:
            return few._kernel(draw, numbers, starts, _TRIAL_LANES, [stage])

        with own_settings():
            return bytes_needed(run, np.tile(start, (_TRIAL_LANES, 1))) / _TRIAL_LANES

    def _drawn(self, numbers: np.ndarray) -> Rows:
        rows, redrawn = self.sampler.draw(numbers), self.spec.term.redrawn
        return rows if redrawn is None else redrawn(to_numpy(rows))

    def _given(self, numbers: np.ndarray, starts: np.ndarray, stage: Stage) -> Runs:
        """Refit data sets that are drawn outside the kernel, a chunk of lanes at a time."""

        def chunk(numbers: np.ndarray, starts: np.ndarray) -> Runs:
            """Draw and refit one chunk of data sets."""
            rows = self._drawn(numbers)
            if self.compiled:
                return self._kernel(TracedDraw(_as_given, rows), numbers, starts, len(numbers), [stage])
            with np.errstate(all="ignore"):
                return _refit(
                    self.spec,
                    self.common,
                    to_numpy(rows),
                    starts,
                    self.yardstick,
                    self.free,
                    stage.settings,
                    np,
                    self.room,
                )

        return in_lanes(chunk, self.lanes if self.compiled else min(self.lanes, len(numbers)), numbers, starts)

    def _kernel(
        self, draw: TracedDraw, numbers: np.ndarray, starts: np.ndarray, count: int, stages: Sequence[Stage]
    ) -> Runs:
        """Draw and refit the first `count` data sets in one compiled call, which goes through the `stages` in turn."""
        stacked = jax.tree.map(lambda *values: np.array(values), *stages)
        return compiled_refit(
            self.spec,
            draw.function,
            self.lanes,
            draw.arrays,
            self.common,
            self.yardstick,
            self.free,
            numbers,
            starts,
            count,
            stacked,
        )

    def __call__(self, task: tuple[np.ndarray, np.ndarray, Sequence[Stage]]) -> Runs:
        """The first stage is run on all. There may be more only if it `draws_inside`, and then the task is within its capacity."""
        numbers, starts, stages = task
        if not self.draws_inside or (draw := traced_for(self.spec.term, self.sampler)) is None:
            return self._given(numbers, starts, *stages)
        count, size = len(numbers), self.capacity
        found = self._kernel(draw, pad(numbers, size), pad(starts, size), count, stages)
        runs = Runs(*(np.asarray(field)[:count] for field in found))
        if len(lost := np.flatnonzero(runs.needs == UNDRAWN)):
            runs, again = joined([runs]), self._given(numbers[lost], starts[lost], stages[0])
            for stage in stages[1:]:
                advance(again, numbers[lost], starts[lost], stage, self._given)
            for field, values in zip(runs, again, strict=True):
                field[lost] = values
        return runs
