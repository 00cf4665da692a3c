"""A log barrier that keeps a model a distribution: its `valid` margins, its support, and a hazard of at least 0."""

from __future__ import annotations

import math
from collections.abc import Sequence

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
from jaxhaz.objectives.row_graphs import hazards_of, row_family
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.spec import FAILED, FIRST_FAILURE, LAST_ALIVE, UPPER, WEIGHT, Inputs, Part, Spec

_PLACE, _STEP, _FOUND = leaf("trough"), leaf("trough step"), leaf("trough found")


def guard_times(top: float, low: float, waves: bool) -> np.ndarray:
    """Times up to `top` at which a hazard is held nonnegative: even in t, and in log t down to well under `low`."""
    count = 1024 if waves else 160
    early = np.geomspace(min(low, top / count) * 1e-6, top / count, 48, endpoint=False)
    return np.concatenate([early, top * np.arange(1, count + 1) / count])[None]


def _holds_support(spec: Spec) -> bool:
    """Whether the support has an end that the parameters move, and that is the same for every row."""
    is_shared = not spec.term.intensity.has("params", "log_pace", "start")
    return is_shared and any(end.leaves for end in spec.family.support)


def _holds_each_row(spec: Spec) -> bool:
    """Whether covariates may move the support of a typed distribution, whose maximum often lies on an end of it."""
    family, intensity = spec.family, spec.term.intensity
    is_moved = intensity.has("log_pace") or (intensity.has("params") and any(end.leaves for end in family.support))
    return bool(family.claims and family.support and is_moved and family.is_one_hazard and not intensity.has("start"))


def is_constrained(spec: Spec) -> bool:
    """Whether the objective has a barrier, or creases that are rounded off as a barrier is lowered."""
    return bool(spec.family.valid or _holds_support(spec) or _holds_each_row(spec) or spec.guarded or spec.creased)


def _log(margin: Node) -> Node:
    return ops.log(ops.where((margin == 0) | (margin == math.inf), 1.0, margin))


def _inside(support: Sequence[Node], failed_by: Node, alive_at: Node) -> Node:
    """The logs of the margins by which a support holds a time by which a unit had failed, and one at which one worked."""
    low, high = support
    total = ops.where(failed_by > 0, _log(1 - low / failed_by), 0.0)
    return total + (0.0 if high.number == math.inf else ops.where(high < math.inf, _log(1 - alive_at / high), 0.0))


class Barrier:
    """The sum of the logs of the constraints' margins: NaN where one is broken."""

    def __init__(self, spec: Spec, coordinates: Coordinates) -> None:
        """Build the barrier's sums: `margins` in the parameters, `rows` for each row's support, and `along` for the hazard over time."""
        self.spec, family = spec, row_family(spec)
        total = sum((_log(margin) for margin in family.valid), constant(0.0))
        if _holds_support(spec):
            total += _inside(family.support, FIRST_FAILURE, LAST_ALIVE)
        self.rows = None
        if _holds_each_row(spec):
            failed_by = ops.where(FAILED > 0, TIME, UPPER if "upper" in spec.columns else math.inf)
            ends = hazards_of(spec, spec.term.intensity)[0].kinks[-2:]
            self.rows = Sum(spec, coordinates, [Part(ops.minimum(WEIGHT, 1.0), _inside(ends, failed_by, TIME))])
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
        self.sums = [each for each in (self.margins, self.rows, self.along) if each]

    def __call__(self, order: int, shared: Columns, inputs: Inputs, lanes: int, xp: Namespace) -> Array:
        total = self._at_probes(order, shared, inputs, lanes, xp)
        return total + self.rows(order, shared, inputs.rows, lanes, xp, None, inputs.filled) if self.rows else total

    def _at_probes(self, order: int, shared: Columns, inputs: Inputs, lanes: int, xp: Namespace) -> Array:
        """The flat derivatives of the barrier on the margins and on the hazard, averaged over the probe rows of covariates."""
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
