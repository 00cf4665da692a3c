"""From an intensity to graphs: the hazards of one row, in the leaves of its columns."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply, at, constant, leaf
from jaxhaz._compiler.powers import with_logs_split
from jaxhaz.distributions.competing_hazards import summed
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.distributions.family import Family, key_of, parameter
from jaxhaz.objectives.spec import CAUSE, ENTRY, FAILED, TOP, WEIGHT, Part, Spec
from jaxhaz.processes.intensity import Intensity, Rate, Row
from jaxhaz.regression.effects import EXIT, SINCE, given, shift_of


class Hazard(NamedTuple):
    """A rate's curves in the row's own time, at a frailty of 1 and without its known part."""

    rate: Rate
    curves: Curves
    age: Node  # The time on its clock, before any acceleration.
    mass: Node  # H at an age of 0.
    kinks: tuple[Node, ...]

    def multiplied(self, log_ratio: Node) -> Hazard:
        """The hazard times exp(log_ratio), as under a frailty.

        The curves keep their own nodes, which do not depend on the ratio.
        """
        ratio, (hazard, log_hazard, cumulative, log_cumulative, _) = ops.exp(log_ratio), self.curves
        curves = Curves(hazard * ratio, log_hazard + log_ratio, cumulative * ratio, log_cumulative + log_ratio)
        return self._replace(curves=curves, mass=self.mass * ratio)


def graph_row(spec: Spec) -> Row:
    """The row whose values are leaves."""

    def earlier(values: Any, decay: Any = 1.0) -> Node:
        if spec.depth is None:
            return constant(0.0)
        return apply("carried", values, *[decay] * (constant(decay).number != 1))

    return Row(
        ops,
        {name: parameter(name, domain) for name, domain in spec.family.domains.items()},
        {target: shift_of(target) for target, width in spec.targets if width},
        {name: given(name) for name, width in spec.targets if not width},
        ENTRY if "entry" in spec.columns else constant(0.0),
        EXIT,
        constant(0.0) if spec.depth is None else SINCE,
        apply("number", FAILED > 0),
        earlier,
        spec.family.ending.state_of(CAUSE, ops) if "cause" in spec.columns else None,
    )


def _with_parameters(family: Family, params: dict[str, Any]) -> Family:
    leaves = {key_of(name): constant(value) for name, value in params.items()}
    return family.mapped(lambda nodes: with_logs_split(nodes, leaves)) if leaves else family


def row_family(spec: Spec) -> Family:
    """The family with the parameters of a row."""
    rates = spec.term.intensity.rates(graph_row(spec))
    return _with_parameters(spec.family, {name: value for rate in rates for name, value in rate.params.items()})


def _hazard(family: Family, rate: Rate) -> Hazard:
    """The family's curves under one rate: with its parameters, acceleration, hazard ratio and clock, and 0 where it is not at risk."""
    family = _with_parameters(family.part(rate.cause), dict(rate.params))
    curves, age, kinks = family.curves, TIME, (*family.kinks, *family.support)
    if rate.log_pace is not None:
        pace = ops.exp(rate.log_pace)
        curves, kinks = Curves(*with_logs_split(curves[:4], {TIME.detail: TIME * pace})), tuple(k / pace for k in kinks)
        curves = curves._replace(hazard=curves.hazard * pace, log_hazard=curves.log_hazard + rate.log_pace)
    if rate.log_ratio is not None:
        curves = curves.multiplied(rate.log_ratio)
    mass = family.birth.mass(curves)
    if rate.start is not None:
        age, kinks = rate.age + (TIME - rate.start), tuple(kink - rate.age + rate.start for kink in kinks)
        spent = ops.where(age > 0, at(curves.cumulative, TIME, ops.where(age > 0, age, TOP)), 0.0)
        curves = curves.at(age)._replace(cumulative=spent)
    if rate.open is not None:
        curves = Curves(
            *(ops.where(rate.open, each, blank) for each, blank in zip(curves, (0.0, -math.inf) * 2, strict=False))
        )
    return Hazard(rate, curves, age, mass, kinks)


@functools.lru_cache(maxsize=64)
def hazards_of(spec: Spec, intensity: Intensity) -> tuple[Hazard, ...]:
    """One for each of its rates."""
    return tuple(_hazard(spec.family, rate) for rate in intensity.rates(graph_row(spec)))


def added(nodes: Sequence[Node]) -> Node:
    return functools.reduce(operator.add, nodes)


def total_curves(hazards: Sequence[Hazard]) -> Curves:
    """The curves of a failure of any of the kinds."""
    return hazards[0].curves if len(hazards) == 1 else summed([each.curves for each in hazards])


def latest_age(spec: Spec) -> Node:
    """The oldest age at which a row needs a baseline."""
    bounds = [leaf(name) for name in ("upper", "limit") if name in spec.columns]
    latest = ops.greatest([TIME, *(ops.where(bound < math.inf, bound, 0.0) for bound in bounds)])
    return ops.greatest(
        at(each.age, TIME, latest) * (1.0 if each.rate.log_pace is None else ops.exp(each.rate.log_pace))
        for each in hazards_of(spec, spec.term.intensity)
    )


def parts_of(spec: Spec) -> list[Part]:
    """The term's, and one that rules out a row whose own parameters are not valid."""
    parts = list(spec.term.parts(spec))
    if spec.varies and spec.family.valid:
        parts.append(Part(WEIGHT, ops.where(ops.least(row_family(spec).valid) >= 0, 0.0, -math.inf)))
    return parts
