"""A log barrier that keeps a model a distribution: its `valid` margins, its support, and a hazard of at least 0."""

from __future__ import annotations

import math

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, at, constant, leaf
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.pruning import pruned
from jaxhaz._numerics import cost_model
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.blocks import Columns
from jaxhaz._numerics.roots import lowest_trough, vertex
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.integrals import tabled, with_heads
from jaxhaz.objectives.coordinates import Coordinates
from jaxhaz.objectives.row_graphs import row_family
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.spec import FIRST_FAILURE, LAST_ALIVE, WEIGHT, Inputs, Part, Spec

_PLACE, _STEP, _FOUND = leaf("trough"), leaf("trough step"), leaf("trough found")


def guard_times(top: float, low: float, waves: bool) -> np.ndarray:
    """Times up to `top` at which a hazard is held nonnegative: even in t, and in log t down to well under `low`."""
    count = 1024 if waves else 160
    early = np.geomspace(min(low, top / count) * 1e-6, top / count, 48, endpoint=False)
    return np.concatenate([early, top * np.arange(1, count + 1) / count])[None]


def _holds_support(spec: Spec) -> bool:
    return bool(spec.family.support) and not spec.term.intensity.has("params", "log_pace", "start")


def is_constrained(spec: Spec) -> bool:
    """Whether the objective has a barrier, or creases that are rounded off as a barrier is lowered."""
    return bool(spec.family.valid or _holds_support(spec) or spec.guarded or spec.creased)


def _log(margin: Node) -> Node:
    return ops.log(ops.where((margin == 0) | (margin == math.inf), 1.0, margin))


class Barrier:
    """The sum of the logs of the constraints' margins: NaN where one is broken."""

    def __init__(self, spec: Spec, coordinates: Coordinates) -> None:
        self.spec, family = spec, row_family(spec)
        total = sum((_log(margin) for margin in family.valid), constant(0.0))
        if _holds_support(spec):
            low, high = family.support
            total += ops.where(FIRST_FAILURE > 0, _log(1 - low / FIRST_FAILURE), 0.0)
            total += ops.where(high < math.inf, _log(1 - LAST_ALIVE / high), 0.0)
        self.along = None
        if spec.guarded:
            hazard = family.curves.hazard
            depth = vertex((at(hazard, TIME, _PLACE + side * _STEP) for side in (-1.0, 0.0, 1.0)), ops)
            total += ops.where(_FOUND > 0, _log(depth), 0.0)
            self.along = Sum(spec, coordinates, [Part(WEIGHT, _log(hazard))])
            (hazard,) = coordinates.spelled([hazard])
            self._names = hazard.leaves
            self._hazard = program(*pruned(with_heads([hazard]) if spec.from_zero else [hazard]))
        self.margins = Sum(spec, coordinates, [Part(WEIGHT, total)])
        self.sums = [self.margins, *([self.along] if self.along else [])]

    def __call__(self, order: int, shared: Columns, inputs: Inputs, lanes: int, xp: Namespace) -> Array:
        edges = None if inputs.rule is None or self.spec.shared else inputs.rule.edges
        count = 1 if inputs.probes is None else inputs.probes.shape[-1]
        probes = {WEIGHT.detail: np.full((1, count), 1 / count)} | (
            {} if inputs.probes is None else {"x": inputs.probes}
        )
        if self.along is None or inputs.guard is None:
            return self.margins(order, shared, probes, lanes, xp, edges)

        def with_trough(own: Columns) -> Columns:
            fixed = {name: xp.asarray(own[name])[..., None] for name in self._names if name in own}

            def hazard(t: Array) -> Array:
                value = tabled(self._hazard, {**fixed, TIME.detail: t}, edges, xp)[0]
                if xp is np:
                    cost_model.spend(self._hazard.length + 15, np.size(value))
                return xp.broadcast_to(value, np.broadcast_shapes(np.shape(value), t.shape))

            place, step, found = lowest_trough(hazard, xp.moveaxis(own["guard"], 0, -1), xp)
            return {**own, _PLACE.detail: place[..., 0], _STEP.detail: step[..., 0], _FOUND.detail: 1.0 * found[..., 0]}

        size = inputs.guard.shape[-1]
        shared = {**shared, "guard": inputs.guard.T[:, :, None]}
        # The ends count for more, since a hazard that sinks towards one of them has no trough to be held at.
        weight = np.full(size, 1 / size) + np.isin(np.arange(size), (0, size - 1)) / 8
        times = {TIME.detail: xp.tile(inputs.guard, count), WEIGHT.detail: np.tile(weight / count, count)[None]}
        times |= {} if inputs.probes is None else {"x": xp.repeat(inputs.probes, size, -1)}
        at_troughs = self.margins(order, shared, probes, lanes, xp, edges, prepare=with_trough, extra=size // 8)
        return at_troughs + self.along(order, shared, times, lanes, xp, edges)
