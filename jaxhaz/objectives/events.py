"""The log-likelihood of exact, censored and truncated lifetimes."""

from __future__ import annotations

import math

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, apply, at, constant, leaf
from jaxhaz._compiler.special import log1mexp
from jaxhaz.distributions.curves import TIME, Curves, limit_at_zero
from jaxhaz.objectives.rows import rows_of
from jaxhaz.objectives.spec import ORIGIN, TOP, WEIGHT, Part, Spec, Term

FAILED, ENTRY, UPPER, LIMIT = leaf("failed"), leaf("entry"), leaf("upper"), leaf("limit")
# The relative error of H, and an error in it that no search could feel.
_ROUNDING, _SLIGHT = 2.0**-50, 1e-6


def _positive(t: Node) -> Node:
    """The time, or for 0 one at which any formula can be evaluated."""
    return t + apply("number", t == 0) * TOP


def spent_by(curves: Curves, t: Node, may_be_zero: bool) -> Node:
    """H just before a time, which leaves out any mass at 0."""
    if not may_be_zero:
        return at(curves.cumulative, TIME, t)
    return ops.where(t > 0, at(curves.cumulative, TIME, _positive(t)), 0.0)


def _log_chance(rise: Node, present: Node) -> Node:
    """log(1 - exp(-rise)) in the rows where it is present, and else 0."""
    matters = present & (rise < 700)
    return ops.where(
        matters, log1mexp(ops.where(matters, rise, 1.0)), ops.where(present & ops.isnan(rise), math.nan, 0.0)
    )


def _log_rate_at_zero(spec: Spec, curves: Curves) -> Node:
    if spec.family.atom:
        return log1mexp(at(curves.cumulative, TIME, 0.0))
    near, exact = at(curves.log_hazard, TIME, ORIGIN), limit_at_zero(lambda t: at(curves.log_hazard, TIME, t), ops)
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
        rise += _ROUNDING * ops.stop_gradient(ops.abs(before))
    unscreened = family.points[0] or (not family.closed and (spec.targets or family.repair))
    return rise + ops.where(rise < -_SLIGHT, math.nan, 0.0) if unscreened and not family.signed else rise


def log_chances(spec: Spec, curves: Curves) -> Node:
    """The log of the chance of what was seen of a row, but for the hazard at an exact failure."""
    spent = spent_by(curves, TIME, spec.zero_times)
    before = spent_by(curves, ENTRY, True) if "entry" in spec.columns else constant(0.0)
    total, unbounded = -lived(spec, spent, before), FAILED == 0
    if "upper" in spec.columns:
        total += _log_chance(spent_by(curves, ops.minimum(UPPER, TOP), False) - spent, math.inf > UPPER)
        unbounded &= math.inf == UPPER
    if "limit" in spec.columns:
        limited, reach = math.inf > LIMIT, spent_by(curves, ops.minimum(LIMIT, TOP), False)
        total += _log_chance(reach - spent, limited & unbounded) - _log_chance(reach - before, limited)
    return total


def log_rates(spec: Spec, curves: Curves) -> Part:
    """The log hazard at each exact failure."""
    log_rate = curves.log_hazard
    if spec.zero_failures:
        log_rate = ops.where(TIME > 0, at(log_rate, TIME, _positive(TIME)), _log_rate_at_zero(spec, curves))
    elif spec.zero_times:
        log_rate = at(log_rate, TIME, _positive(TIME))
    return Part(FAILED, log_rate)


def _parts(spec: Spec, curves: Curves) -> list[Part]:
    rates = [log_rates(spec, curves)]
    return rates if spec.shared else [Part(WEIGHT, log_chances(spec, curves)), *rates]


LIKELIHOOD = Term("mle", "maximum likelihood", rows_of, _parts, is_likelihood=True)
