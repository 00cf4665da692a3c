"""All the sums of one objective, built once for each `Spec`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import AGE, Node, constant
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.pruning import pruned
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.blocks import Columns, of_lanes, summed
from jaxhaz.distributions.integrands import UPPER
from jaxhaz.objectives.constraints import Barrier, is_constrained
from jaxhaz.objectives.coordinates import Coordinates, Point, coordinates_for
from jaxhaz.objectives.distances import TARGET
from jaxhaz.objectives.grouping import over_units, shared_out
from jaxhaz.objectives.reverse_mode import (
    all_chunks,
    by_row_in_reverse,
    chunks_of,
    penalty_derivatives,
    row_derivatives,
    with_edges_alone,
)
from jaxhaz.objectives.row_graphs import latest_age, parts_of
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.rows import SMALL
from jaxhaz.objectives.shared_quadrature import node_sum
from jaxhaz.objectives.spec import WEIGHT, Inputs, Part, Spec, for_one_unit
from jaxhaz.regression.effects import shift_of

# The time and memory to compile a sum grow far faster than its number of derivatives: 2,000 take minutes and gigabytes.
_MOST_OUTPUTS = 1000


def _weighed(risk: Array, misfit: Array, xp: Namespace) -> Array:
    return xp.where((risk > 0) & xp.isfinite(misfit), risk * misfit, 0.0).sum(-1)


def _of_lane(arrays: Any, lane: int) -> Any:
    return jax.tree.map(lambda array: of_lanes(array, slice(lane, lane + 1)), arrays)


class Sums:
    """The objective is the sum over the rows, plus, on shared nodes, those over the nodes and the stretch before."""

    def __init__(self, spec: Spec) -> None:
        self.spec, family, parts = spec, spec.family, parts_of(spec)
        self.coordinates = coordinates_for(spec, parts)
        self._latest = latest_age(spec) if spec.term.intensity.has("log_pace") else None
        self._parts, self.rows = parts, self._sum(*parts)
        self._others: dict[tuple[int, ...], Sum] = {}
        self.nodes = None
        if spec.shared:
            hazard = sum((integral.args[1] for integral in family.integrals), constant(0.0))
            self.nodes = self._sum(Part(WEIGHT, -hazard))
        self.barrier = Barrier(spec, self.coordinates) if is_constrained(spec) else None
        self._integrands = program(
            *pruned([integral.args[1] for integral in family.integrals if integral.detail != UPPER])
        )
        self._moving_kinks = program(
            *(kink for each in family.integrals if each.detail != UPPER for kink in each.args[2:] if kink.leaves)
        )

    @functools.cached_property
    def _penalty(self) -> Sum:
        alone = self.spec.changed(groups=(), depth=None)
        coordinates = Coordinates(alone, {shift_of(target).detail for target, _ in alone.targets})
        return Sum(alone, coordinates, [Part(WEIGHT, -self.spec.term.penalty.total)])

    def penalty(self, order: int, point: Point, marks: Columns, xp: Namespace) -> Array:
        """The flat derivatives of minus the penalty."""
        shared = {**self.coordinates.with_coefficients(point), **marks}
        return self._penalty(order, shared, {WEIGHT.detail: np.ones((1, 1))}, len(point.theta), xp)

    def _sum(self, *parts: Part) -> Sum:
        return Sum(self.spec, self.coordinates, parts, self._latest)

    def of_nodes(self, *nodes: Node) -> Sum:
        """The sum of other graphs in the same leaves, each with a weight of 1."""
        if (key := tuple(node.serial for node in nodes)) not in self._others:
            self._others[key] = self._sum(*(Part(constant(1.0), node) for node in nodes))
        return self._others[key]

    @functools.cached_property
    def ages(self) -> Sum:
        """The `latest_age` of each row."""
        return self._sum(Part(constant(1.0), latest_age(self.spec)))

    @functools.cached_property
    def pulls(self) -> Sum:
        """The derivative of a distance's terms in their targets."""
        return self._sum(*(Part(part.weight, slope(part.term, TARGET)) for part in self._parts))

    @functools.cached_property
    def _squared_scores(self) -> Sum:
        """A sum that is 0, and whose Hessian is minus the outer product of each row's score, or each group's."""
        term = for_one_unit(self._parts)
        term = over_units(self.spec, term, 0) if self.spec.groups else term
        square = -((term - ops.stop_gradient(term)) ** 2) / 2
        return self._sum(shared_out(self.spec, square, 0) if self.spec.groups else Part(WEIGHT, square))

    def outer_product(self, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """The flat derivatives of `_squared_scores`."""
        edges = None if inputs.rule is None else inputs.rule.edges
        total = self._squared_scores(
            2, {**point.leaves, **inputs.marks}, inputs.rows, len(point.theta), xp, edges, inputs.filled
        )
        return total + self.penalty(2, point, inputs.marks, xp) if self.spec.term.penalty else total

    def length(self, order: int) -> float:
        """How many steps one evaluation takes. One that mixes rows ends a fused loop, and compiles as slowly as dozens."""
        # Its work is in kernels of its own, so compiling the rest would gain nothing.
        if self.spec.family.is_run_by_jax:
            return math.inf
        if not self.spec.term.is_compiled or len(self.rows.plan(order)[1]) > _MOST_OUTPUTS:
            return math.inf
        sums = [
            self.rows,
            self.spec.term.penalty and self._penalty,
            self.nodes,
            *[self.nodes] * self.spec.from_zero,
            *(self.barrier.sums if self.barrier else ()),
        ]
        plans = [each.plan(order)[0] for each in sums if each is not None]
        lengths = (steps.length + 150 * len(steps.integrals) + 30 * len(steps.carried) for steps in plans)
        return sum(lengths) + 300 * self.spec.guarded

    def total(self, order: int, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """The objective's flat derivatives, without the barrier. It leaves the hazard at the nodes with the point."""
        total = self._unpenalised(order, point, inputs, xp)
        return total + self.penalty(order, point, inputs.marks, xp) if self.spec.term.penalty else total

    def _unpenalised(self, order: int, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        shared, lanes, rule = {**point.leaves, **inputs.marks}, len(point.theta), inputs.rule
        edges = None if rule is None or self.spec.shared else rule.edges
        total = self.rows(order, shared, inputs.rows, lanes, xp, edges, inputs.filled)
        if rule is not None and self.nodes is not None and rule.nodes is not None:
            total = total + node_sum(self.nodes, order, shared, rule, point, xp)
        return total

    def scores(self, theta: np.ndarray, inputs: Inputs) -> np.ndarray:
        """The gradient of each row's term in the parameters themselves, shape (rows, p)."""
        return self.by_row(self.rows, 1, theta[None], inputs)[1:, 0].T

    def by_row(self, which: Sum, order: int, thetas: np.ndarray, inputs: Inputs) -> np.ndarray:
        """One of the sums left unsummed, shape (entries, lanes, rows), with derivatives in the parameters themselves."""
        with np.errstate(all="ignore"):
            shared = {**self.coordinates.at(thetas).leaves, **inputs.marks}
            return which.by_row(order, shared, inputs.rows, None if inputs.rule is None else inputs.rule.edges)

    def values(self, nodes: Sequence[Node], thetas: np.ndarray, inputs: Inputs) -> list[np.ndarray]:
        """Other graphs' values, each on its own axes, the lanes and the rows."""
        with np.errstate(all="ignore"):
            shared = {**self.coordinates.at(thetas).leaves, **inputs.marks}
            return self.of_nodes(*nodes).values(shared, inputs.rows, None if inputs.rule is None else inputs.rule.edges)

    def push(self, order: int, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """The barrier's flat derivatives."""
        assert self.barrier is not None
        return self.barrier(order, {**point.leaves, **inputs.marks}, inputs, len(point.theta), xp)

    def error(self, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """Each lane's quadrature error, in units of log-likelihood."""
        rule, steps = inputs.rule, self._integrands
        if rule is None or self.spec.targets:  # A regression's rule is verified at its extreme rows instead.
            return xp.zeros(len(point.theta))

        ages, lanes = rule.panels[AGE.detail], len(point.theta)
        if point.hazards and all(np.shape(each)[1:] == (ages.size,) for each in point.hazards):
            hazards = np.concatenate(point.hazards).reshape(-1, ages.shape[-1], quadrature.ORDER)
            if len(hazards) == lanes:
                return _weighed(rule.panels["risk"], quadrature.panel_errors(hazards * ages[:, 0].T), np)

        def block(own: Columns, lanes: int, panels: int) -> Array:
            values = [xp.moveaxis(own[AGE.detail] * hazard, 0, -1) for hazard in steps(own, xp)]
            misfit = functools.reduce(xp.add, map(quadrature.panel_errors, values))
            if not self.spec.shared:
                # A combinator may discount a part that has died out, so there the error counts relative to the part.
                misfit = misfit / xp.maximum(1.0, sum(each.mean(-1) for each in values) / 100)
            for kink in self._moving_kinks(own, xp):  # The table has an edge of its own there.
                misfit = xp.where((own[AGE.detail][0] < kink) & (kink < own[AGE.detail][-1]), 0.0, misfit)
            if xp is np:
                cost_model.spend(steps.length + 15, lanes * panels * quadrature.ORDER / 2)
            return xp.zeros((1, lanes)) + _weighed(own["risk"], misfit, xp)

        width = quadrature.ORDER * steps.width
        return summed(
            block,
            {**point.leaves, **inputs.marks},
            rule.panels,
            len(point.theta),
            xp,
            width=width,
            filled=rule.filled[0],
        )[0]


class ReverseModeSums(Sums):
    """The sums of a large model. JAX differentiates them in reverse mode, a lane at a time, in kernels of their own."""

    def _by_lane(self, point: Point, xp: Namespace, derivatives: Callable[[int, Array], Sequence[Array]]) -> Array:
        """The flat derivatives in the run's coordinates, from derivatives(lane, theta) in the parameters themselves."""
        lanes = [self.coordinates.chained(point, i, derivatives(i, theta), xp) for i, theta in enumerate(point.theta)]
        return xp.stack(lanes, axis=1)

    def penalty(self, order: int, point: Point, marks: Columns, xp: Namespace) -> Array:
        if not order:
            return super().penalty(order, point, marks, xp)
        return self._by_lane(
            point, xp, lambda i, theta: penalty_derivatives(self.spec, order, theta, _of_lane(marks, i))
        )

    def _unpenalised(self, order: int, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        count = inputs.rows[WEIGHT.detail].shape[-1]
        if not order and count <= SMALL:
            return super()._unpenalised(order, point, inputs, xp)
        inputs = with_edges_alone(inputs)
        chunks = all_chunks(self.spec, inputs) if xp is np else chunks_of([np.arange(count)], count)
        return self._by_lane(
            point, xp, lambda i, theta: row_derivatives(self.spec, order, theta, _of_lane(inputs, i), chunks)
        )

    def scores(self, theta: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.asarray(by_row_in_reverse(self.spec, theta, with_edges_alone(inputs)))

    def length(self, order: int) -> float:
        """Infinite, so that nothing more is compiled: the work is in kernels already."""
        return math.inf


@functools.lru_cache(maxsize=48)
def sums_of(spec: Spec) -> Sums:
    """The sums of a spec, kept for the next objective like it."""
    return ReverseModeSums(spec) if spec.family.is_large else Sums(spec)
