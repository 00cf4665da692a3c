"""`Events`: the log-likelihood of exact, censored and truncated failures under an intensity."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jaxhaz._compiler import ops
from jaxhaz._compiler.kinks import rounded_off
from jaxhaz._compiler.nodes import Node, along, apply, at, constant
from jaxhaz._compiler.special import log1mexp
from jaxhaz.distributions.curves import TIME, TINY, Curves, limit_at_zero
from jaxhaz.distributions.fixed_quadrature import from_zero, in_order_of_time
from jaxhaz.objectives.events_definition import PlainData, PlainEvents
from jaxhaz.objectives.fixed_rules import time_nodes
from jaxhaz.objectives.row_graphs import Hazard, added, hazards_of, total_curves
from jaxhaz.objectives.spec import CAUSE, ENTRY, FAILED, LIMIT, ORIGIN, TIME_AXIS, TOP, UPPER, WEIGHT, Part, Spec, Term
from jaxhaz.processes.intensity import Intensity
from jaxhaz.regression.effects import BEGAN, given

# The relative error of H, and an error in it that no search could feel.
ROUNDING, _SLIGHT = 2.0**-50, 1e-6


def _positive(t: Node) -> Node:
    """The time, or for 0 one at which any formula can be evaluated."""
    return t + apply("number", t == 0) * TOP


def spent_by(curves: Curves, t: Node, may_be_zero: bool) -> Node:
    """H just before a time, which leaves out any mass at 0."""
    if not may_be_zero:
        return at(curves.cumulative, TIME, t)
    return ops.where(t > 0, at(curves.cumulative, TIME, _positive(t)), 0.0)


def spent_before(spec: Spec, curves: Curves) -> Node:
    """H at the row's entry."""
    return spent_by(curves, ENTRY, True) if "entry" in spec.columns else constant(0.0)


def _log_chance(spec: Spec, curves: Curves, start: Node | None, end: Node, present: Node, known: Any = 0.0) -> Node:
    """In the rows where it is `present`, the log of the chance that a unit alive at `start` fails by `end`. Else 0.

    A `start` of None is birth. `known` is a further rise of H. Where H is `TINY` the chance is the rise itself, which
    is H(end) (1 - exp(log H(start) - log H(end))).
    """
    last, may_be_zero = spent_by(curves, end, False), start is ENTRY or spec.zero_times
    rise = last - (0.0 if start is None else spent_by(curves, start, may_be_zero)) + known
    is_tiny, log_last = present & (last + known < TINY), at(curves.log_cumulative, TIME, end)
    log_rise = constant(math.inf)
    if start is not None:
        log_first = at(curves.log_cumulative, TIME, _positive(start) if may_be_zero else start)
        log_rise = ops.where((start > 0) & (log_first > -math.inf), log_last - log_first, math.inf)
    rise = ops.where(is_tiny, log_rise, rise)
    matters = present & (rise < 700)
    unlikely = ops.where(is_tiny, log_last, ops.where(present & ops.isnan(rise), math.nan, 0.0))
    return ops.where(matters, log1mexp(ops.where(matters, rise, 1.0)), 0.0) + unlikely


def _log_limit_at_zero(log_rate: Node) -> Node:
    near, exact = at(log_rate, TIME, ORIGIN), limit_at_zero(lambda t: at(log_rate, TIME, t), ops)
    # A spike narrower than the origin has no derivative there, and would pass for a maximum. It counts as a pole.
    exact = ops.where(exact > near + 1, math.inf, exact)
    moving = near + ops.where(ops.isnan(exact), 0.0, exact - ops.stop_gradient(near))
    return ops.where(ops.abs(exact) == math.inf, exact, moving)


def lived(spec: Spec, spent: Node, before: Node) -> Node:
    """The rise of H from `before`, written so that a search gains nothing where that is computed badly.

    What rounding may have taken from the difference is added to it. If a rule that is not being screened makes it negative,
    though the hazard cannot be, it is NaN.
    """
    family, rise = spec.family, spent - before
    if before.number is None:
        rise += ROUNDING * ops.stop_gradient(ops.abs(before))
    unscreened = family.points or (not family.closed and (spec.targets or spec.term.intensity.has("start")))
    return rise + ops.where(rise < -_SLIGHT, math.nan, 0.0) if unscreened and not family.signed else rise


def _log_window(spec: Spec, curves: Curves) -> Node:
    """The log of the chance of failing between the row's entry and its limit, if it has one."""
    return _log_chance(
        spec, curves, ENTRY if "entry" in spec.columns else None, ops.minimum(LIMIT, TOP), math.inf > LIMIT
    )


def log_chances(spec: Spec, curves: Curves, known: Node | None = None) -> Node:
    """The log of the chance of what was seen of a row, but for the hazard at an exact failure and its cause."""
    spent, before = spent_by(curves, TIME, spec.zero_times), spent_before(spec, curves)
    total, unbounded = -lived(spec, spent, before), FAILED == 0
    if "upper" in spec.columns:
        upper = ops.minimum(UPPER, TOP)
        total += _log_chance(
            spec, curves, TIME, upper, math.inf > UPPER, 0.0 if known is None else known * (upper - TIME)
        )
        unbounded &= math.inf == UPPER
    if "limit" in spec.columns:
        limited = (math.inf > LIMIT) & unbounded
        window = _log_window(spec, curves)
        # Far into a lower tail the window's log is huge, and cancels. A search may gain nothing from how it rounds.
        window += ROUNDING * ops.stop_gradient(ops.abs(window))
        total += _log_chance(spec, curves, TIME, ops.minimum(LIMIT, TOP), limited) - window
    return total


def _log_rate(spec: Spec, hazards: Sequence[Hazard]) -> Node:
    """The log hazard of an exact failure from any of the `hazards`.

    At an age of 0 it is the log of the chance of any mass there.
    """
    curves, (rate, _, age, _, _) = total_curves(hazards), hazards[0]
    log_rate = curves.log_hazard
    if rate.known is not None:
        log_rate = ops.where(rate.known > 0, ops.log(curves.hazard + rate.known), log_rate)
    log_rate = rounded_off([log_rate])[0] if spec.creased else log_rate
    later = at(log_rate, TIME, _positive(TIME)) if spec.zero_times or spec.zero_failures else log_rate
    if spec.family.birth.atom and (spec.zero_failures or rate.start is not None):
        return ops.where(age > 0, later, log1mexp(added([each.mass for each in hazards])))
    return ops.where(TIME > 0, later, _log_limit_at_zero(log_rate)) if spec.zero_failures else later


def _cause_in_interval(spec: Spec, hazards: Sequence[Hazard]) -> Part:
    """The share of a failure within its interval that falls to its cause: a ratio of two integrals of a rate times S."""
    labelled, curves, known = (math.inf > UPPER) & (CAUSE >= 0), total_curves(hazards), hazards[0].rate.known
    low, high = ops.where(labelled, TIME, 0.0), ops.where(labelled, UPPER, TOP)
    shares, weights = (along(each, TIME_AXIS) for each in from_zero(time_nodes(spec.family)))

    def own(values: Sequence[Node]) -> Node:
        return added([ops.where(each.rate.cause == CAUSE, v, 0.0) for each, v in zip(hazards, values, strict=True)])

    masses = [ops.where(low > 0, 0.0, -ops.expm1(-each.mass)) for each in hazards]
    part, whole = own(masses), added(masses)
    kinks = in_order_of_time(list({kink.serial: kink for each in hazards for kink in each.kinks}.values()))
    for start, stop in itertools.pairwise([low, *(ops.minimum(ops.maximum(k, low), high) for k in kinks), high]):
        t = ops.where(stop > start, start + (stop - start) * shares, high) if kinks else start + (stop - start) * shares
        rise = (
            at(curves.cumulative, TIME, t) - spent_by(curves, low, True) + (0.0 if known is None else known * (t - low))
        )
        rates, left = [at(each.curves.hazard, TIME, t) for each in hazards], weights * (stop - start) * ops.exp(-rise)
        part, whole = (
            total + ops.total(ops.where(left > 0, left * (rate if known is None else rate + known), 0.0), TIME_AXIS)
            for total, rate in ((part, own(rates)), (whole, added(rates)))
        )
    return Part(WEIGHT * apply("number", labelled), ops.log(ops.where(labelled, part / whole, 1.0)))


@dataclass(frozen=True)
class Events(Term):
    """A failure from a cause that the intensity lacks counts as a suspension."""

    intensity: Intensity = Term.intensity
    is_approximate: bool = False  # Some failures have a cause, and lie within an interval.

    def rate_parts(self, spec: Spec, hazards: Sequence[Hazard]) -> list[Part]:
        """The log hazard at each exact failure."""
        if "cause" not in spec.columns:
            return [Part(FAILED, _log_rate(spec, hazards))]
        kinds = [(each.rate.cause, [each]) for each in hazards] + [(-1, list(hazards))] * (
            spec.family.ending.unknown is not None
        )
        return [Part(FAILED * apply("number", cause == CAUSE), _log_rate(spec, own)) for cause, own in kinds]

    def parts_given(self, spec: Spec, hazards: Sequence[Hazard]) -> list[Part]:
        """The parts of a row that has those hazards."""
        if spec.shared:
            return self.rate_parts(spec, hazards)
        parts = [Part(WEIGHT, log_chances(spec, total_curves(hazards), hazards[0].rate.known))]
        if len(hazards) > 1 and {"cause", "upper"} <= spec.columns:
            parts.append(_cause_in_interval(spec, hazards))
        return parts + self.rate_parts(spec, hazards)

    def parts(self, spec: Spec) -> list[Part]:
        return self.parts_given(spec, hazards_of(spec, self.intensity))

    def expected(self, spec: Spec, function: Callable[[Sequence[Hazard]], Node]) -> Node:
        """In each row, a function of its hazards."""
        return function(hazards_of(spec, self.intensity))

    def unseen(self, spec: Spec, hazards: Sequence[Hazard]) -> Node:
        """In the first row of a unit that is in the data only because it lived to enter, H up to then."""
        if "entry" not in spec.columns:
            return constant(0.0)
        return ops.where(given(BEGAN) == ENTRY, spent_before(spec, total_curves(hazards)), 0.0)

    def log_selection(self, spec: Spec, hazards: Sequence[Hazard]) -> Node:
        """The log of the chance that the unit is in the data at all, in its first row."""
        total, curves = -self.unseen(spec, hazards), total_curves(hazards)
        if "limit" in spec.columns:
            total += _log_window(spec, curves)
        return constant(0.0) if total.number == 0 else total

    def plain(self, given: PlainData) -> Any:
        """What its definition needs of the rows' rates."""
        return PlainEvents(given, self.intensity)

    def definition(self, given: PlainData) -> Any:
        return self.plain(given).log_chances(given.xp, None)[:, 0] * given.data.weights()


EVENTS = Events()
