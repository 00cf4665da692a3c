"""One Newton run on each of a chunk of data sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace, to_numpy
from jaxhaz._numerics.batching import in_lanes
from jaxhaz._numerics.kernels import kernel
from jaxhaz.objectives.constraints import is_constrained
from jaxhaz.objectives.panel_rules import rule_on
from jaxhaz.objectives.rows import Rows, columns_of
from jaxhaz.objectives.spec import TOP, Inputs, Spec, marks_of
from jaxhaz.optimize import solver
from jaxhaz.optimize.objective import through_barrier
from jaxhaz.optimize.solver import TOLERANCE, Settings, Solution
from jaxhaz.optimize.stepping import Room, Stepper
from jaxhaz.simulation.samplers import Sampler


def _inputs_of(spec: Spec, common: Inputs, rows: Rows, xp: Namespace) -> Inputs:
    """Each lane's own inputs. Of its rule, `common` holds only the edges."""
    columns, marks = {**common.rows, **columns_of(rows)}, {**common.marks, **marks_of(rows, xp)}
    top = marks[TOP.detail]
    rule = common.rule and rule_on(common.rule.edges, columns, spec.shared, xp)
    if rule is not None and not spec.targets:
        # A data set that outruns the rule gets an error that sends it to a fit of its own.
        risk = xp.where(xp.log(top) > rule.edges[-1] + 1e-9, 1e300, rule.panels["risk"])
        rule = rule._replace(panels={**rule.panels, "risk": risk})
    guard = None if common.guard is None else common.guard * (top / common.guard[0, -1])
    return common._replace(rows=columns, marks=marks, rule=rule, guard=guard)


def _refit(
    spec: Spec,
    common: Inputs,
    rows: Rows,
    starts: Array,
    free: Array,
    settings: Settings,
    xp: Namespace,
    room: Room | None = None,
) -> tuple[Solution, Array]:
    """The solutions, and whether each data set has a failure."""
    inputs = _inputs_of(spec, common, rows, xp)
    free = xp.broadcast_to(free, starts.shape)
    if room is None or spec.creased:
        solution = solver.solve(spec, inputs, starts, free, settings, xp, batched=True)
    else:
        solution = Stepper(spec, inputs, room).solve(starts, free, settings)
    failures = rows.weight if rows.target is not None else rows.failed
    if rows.upper is not None:
        failures = xp.where(rows.upper < np.inf, rows.weight, failures)
    return solution, xp.broadcast_to(failures.sum(-1) > 0, len(starts))


@kernel(0)
def compiled_refit(spec: Spec, *args: Any) -> tuple[Solution, Array]:
    """`_refit` under jit."""
    return _refit(spec, *args, jnp)  # type: ignore[call-arg]


@dataclass(frozen=True)
class BatchSolver:
    """Runs Newton on numbered data sets. It holds no data of the fit, so it is cheap to send to a worker."""

    spec: Spec
    common: Inputs
    free: np.ndarray
    sampler: Sampler
    lanes: int
    compiled: bool
    tolerance: float
    stragglers: int = 0
    room: Room | None = None  # If it is not `compiled`: that of a `Stepper`, or None for NumPy alone.

    def __call__(self, task: tuple[np.ndarray, np.ndarray, int]) -> tuple[Solution, np.ndarray]:
        numbers, starts, iterations = task
        constrained, redrawn = is_constrained(self.spec), self.spec.term.redrawn

        def chunk(numbers: np.ndarray, starts: np.ndarray) -> tuple[Solution, Any]:
            rows = self.sampler.draw(numbers)
            rows = rows if redrawn is None else redrawn(to_numpy(rows))
            rows = rows._replace(rank=None, since=None) if self.spec.depth is None else rows
            spec, any_failed = self.spec.changed(columns=rows.present), None

            def solve(points: np.ndarray, weight: float) -> Solution:
                nonlocal any_failed
                settings = Settings(weight, TOLERANCE if constrained else self.tolerance, iterations, self.stragglers)
                if self.compiled:
                    solution, any_failed = compiled_refit(spec, self.common, rows, points, self.free, settings)
                    return solution
                with np.errstate(all="ignore"):
                    solution, any_failed = _refit(
                        spec, self.common, to_numpy(rows), points, self.free, settings, np, self.room
                    )
                return solution

            return through_barrier(solve, starts, constrained), any_failed

        return in_lanes(chunk, self.lanes if self.compiled else min(self.lanes, len(numbers)), numbers, starts)
