"""One family made from several."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, constant
from jaxhaz.distributions.curves import Curves, log_of_small
from jaxhaz.distributions.definitions import Competing, Definition
from jaxhaz.distributions.endings import LabelledCauses
from jaxhaz.distributions.family import Family

# A component this far behind in log survival adds nothing, and its own derivatives may have overflowed.
OUTLIVED = 1500.0


def together(parts: Sequence[Family], curves: Curves, definition: Definition, end: Callable) -> Family:
    """The family of some curves made from all the parts, whose support closes at the `end` of theirs."""
    lows, highs = zip(*(part.ends for part in parts), strict=True)
    bounded = (any if end is ops.least else all)(part.support for part in parts)
    return Family(
        curves,
        definition,
        signed=any(part.signed for part in parts),
        kinks=tuple(time for part in parts for time in (*part.support, *part.kinks)),
        support=(ops.least(lows), end(highs)) if bounded else (),
        claims=tuple(claim for part in parts for claim in part.claims),
        valid=tuple(margin for part in parts for margin in part.valid),
    )


def log_sum(terms: Sequence[Node]) -> Node:
    """log(sum(exp(terms))), in which a term of -inf has no derivative."""
    top = ops.stop_gradient(ops.greatest(terms))
    finite = ops.isfinite(top)
    top_safe = ops.where(finite, top, 0.0)
    counts = [finite & (term > top_safe - OUTLIVED / 2) for term in terms]
    total = sum(
        ops.where(c, ops.exp(ops.where(c, term, top_safe) - top_safe), 0.0)
        for c, term in zip(counts, terms, strict=True)
    )
    return ops.where(finite, top_safe + ops.log(ops.where(finite, total, 1.0)), top)


def summed(parts: Sequence[Curves]) -> Curves:
    """The curves of a failure from any of several hazards."""
    hazards, logs, totals, log_totals, _ = zip(*parts, strict=True)
    total = sum(totals, constant(0.0))
    return Curves(sum(hazards, constant(0.0)), log_sum(logs), total, log_of_small(total, log_sum(log_totals)))


def added(parts: Sequence[Family]) -> Family:
    """The family whose hazard is the sum of theirs."""
    curves = summed([part.curves for part in parts])
    definition = Competing(tuple(part.definition for part in parts))
    return together(parts, curves, definition, ops.least).changed(plain=all(part.plain for part in parts))


def labelled(parts: Sequence[tuple[str, Family]], unknown: str | None = None) -> Family:
    """The family of competing causes that are told apart. Its hazard is their sum, but is negative if any one of theirs is."""
    family = added([part for _, part in parts])
    hazard = family.curves.hazard
    for own in (part.curves.hazard for _, part in parts):
        hazard = hazard if own.sign else ops.where(own < 0, own, hazard)
    return family.changed(curves=family.curves._replace(hazard=hazard), ending=LabelledCauses(tuple(parts), unknown))
