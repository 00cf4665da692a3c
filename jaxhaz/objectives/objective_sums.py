"""All the sums of one objective, built once for each `Spec`."""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.derivatives import slope
from jaxhaz._compiler.nodes import AGE, Node, at, constant, leaf
from jaxhaz._compiler.programs import program
from jaxhaz._compiler.pruning import pruned
from jaxhaz._numerics import cost_model, quadrature
from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz._numerics.blocks import Columns, summed
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.integrands import UPPER
from jaxhaz.objectives import marginal
from jaxhaz.objectives.constraints import Barrier, is_constrained
from jaxhaz.objectives.coordinates import Coordinates, Point
from jaxhaz.objectives.distances import TARGET
from jaxhaz.objectives.events import ENTRY, spent_by
from jaxhaz.objectives.observed import observed_curves
from jaxhaz.objectives.row_sums import Sum
from jaxhaz.objectives.shared_quadrature import node_sum
from jaxhaz.objectives.spec import WEIGHT, Inputs, Part, Spec
from jaxhaz.regression.effects import baseline_age, with_row_parameters


def latest_age(spec: Spec) -> Node:
    """The oldest age at which a row needs the baseline."""
    bounds = [leaf(name) for name in ("upper", "limit") if name in spec.columns]
    latest = ops.greatest([TIME, *(ops.where(bound < math.inf, bound, 0.0) for bound in bounds)])
    return at(baseline_age(spec.targets, spec.carries_exposure), TIME, latest)


def _weighed(risk: Array, misfit: Array, xp: Namespace) -> Array:
    return xp.where((risk > 0) & xp.isfinite(misfit), risk * misfit, 0.0).sum(-1)


class Sums:
    """The objective is the sum over the rows, plus, on shared nodes, those over the nodes and the stretch before."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.coordinates, family = spec, Coordinates(spec), spec.family
        self._curves = observed_curves(spec)
        self._latest = latest_age(spec) if "aft" in dict(spec.targets) else None
        parts = list((marginal.parts if family.frailty else spec.term.parts)(spec, self._curves))
        if spec.varies and family.valid:
            least = ops.least(with_row_parameters(family, spec.targets).valid)
            parts.append(Part(WEIGHT, ops.where(least >= 0, 0.0, -math.inf)))
        self._parts, self.rows = parts, self._sum(*parts)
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

    def _sum(self, *parts: Part) -> Sum:
        return Sum(self.spec, self.coordinates, parts, self._latest)

    @functools.cached_property
    def exposure(self) -> Sum:
        """H(time) - H(entry), with any mass at 0."""
        spent = spent_by(self._curves, TIME, not self.spec.family.atom)
        before = spent_by(self._curves, ENTRY, True) if "entry" in self.spec.columns else 0.0
        return self._sum(Part(constant(1.0), spent - before))

    @functools.cached_property
    def by_group(self) -> list[Sum]:
        """The failures and the H of a frailty's group, in each of its rows."""
        return [
            self._sum(Part(constant(1.0), marginal.by_row(node)))
            for node in marginal.group_sums(self.spec, self._curves)[:2]
        ]

    @functools.cached_property
    def ages(self) -> Sum:
        """The `latest_age` of each row."""
        return self._sum(Part(constant(1.0), latest_age(self.spec)))

    @functools.cached_property
    def pulls(self) -> Sum:
        """The derivative of a distance's terms in their targets."""
        parts = self.spec.term.parts(self.spec, self._curves)
        return self._sum(*(Part(part.weight, slope(part.term, TARGET)) for part in parts))

    @functools.cached_property
    def _squared_scores(self) -> Sum:
        """A sum that is 0, and whose Hessian is minus the outer product of each row's score, or each group's."""
        shares = (ops.where(part.weight != 0, part.weight / WEIGHT * part.term, 0.0) for part in self._parts)
        term = functools.reduce(operator.add, shares)
        weight, term = (marginal.CLOSES, marginal.of_group(term)) if self.spec.family.frailty else (WEIGHT, term)
        return self._sum(Part(weight, -((term - ops.stop_gradient(term)) ** 2) / 2))

    def outer_product(self, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """The flat derivatives of `_squared_scores`."""
        edges = None if inputs.rule is None else inputs.rule.edges
        return self._squared_scores(
            2, {**point.leaves, **inputs.marks}, inputs.rows, len(point.theta), xp, edges, inputs.filled
        )

    def length(self, order: int) -> int:
        """How many steps one evaluation takes."""
        sums = [
            self.rows,
            self.nodes,
            *[self.nodes] * self.spec.from_zero,
            *(self.barrier.sums if self.barrier else ()),
        ]
        plans = [each.plan(order)[0] for each in sums if each is not None]
        return sum(steps.length + 150 * len(steps.integrals) for steps in plans) + 300 * self.spec.guarded

    def total(self, order: int, point: Point, inputs: Inputs, xp: Namespace) -> Array:
        """The objective's flat derivatives, without the barrier. It leaves the hazard at the nodes with the point."""
        shared, lanes, rule = {**point.leaves, **inputs.marks}, len(point.theta), inputs.rule
        edges = None if rule is None or self.spec.shared else rule.edges
        total = self.rows(order, shared, inputs.rows, lanes, xp, edges, inputs.filled)
        if rule is not None and self.nodes is not None and rule.nodes is not None:
            total = total + node_sum(self.nodes, order, shared, rule, point, xp)
        return total

    def by_row(self, which: Sum, order: int, thetas: np.ndarray, inputs: Inputs) -> np.ndarray:
        """One of the sums left unsummed, shape (entries, lanes, rows), with derivatives in the parameters themselves."""
        with np.errstate(all="ignore"):
            shared = {**self.coordinates.at(thetas).leaves, **inputs.marks}
            return which.by_row(order, shared, inputs.rows, None if inputs.rule is None else inputs.rule.edges)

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
        return summed(block, point.leaves, rule.panels, len(point.theta), xp, width=width, filled=rule.filled[0])[0]


@functools.lru_cache(maxsize=48)
def sums_of(spec: Spec) -> Sums:
    """The sums of a spec, kept for the next objective like it."""
    return Sums(spec)
