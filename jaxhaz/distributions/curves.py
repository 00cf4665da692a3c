"""A model's functions of time, as graphs in the leaf `TIME`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import POSITIVE, Node, at, leaf, substitute
from jaxhaz._compiler.ops import Value
from jaxhaz._compiler.powers import log_of
from jaxhaz._compiler.special import NEGLIGIBLE, complement, log1mexp_exp, safe_log
from jaxhaz._numerics.arrays import Namespace, epsilon, frozen, log_range

TIME = leaf("t", POSITIVE)
# A smaller H is about to underflow, and its derivatives may have. Only its log is then of any use.
TINY = 1e-250


def log_of_small(cumulative: Node, log_if_tiny: Node) -> Node:
    """log H, given a graph for it that need hold only where H is `TINY`."""
    return ops.where(cumulative < TINY, log_if_tiny, safe_log(ops.where(cumulative < TINY, 1.0, cumulative)))


class Curves(NamedTuple):
    """Functions of a finite t > 0. With an atom at 0, `cumulative` takes t = 0 too and includes it."""

    hazard: Node
    log_hazard: Node
    cumulative: Node
    log_cumulative: Node
    # Given only where the hazard is infinite though the density is not, as at the end of a uniform.
    log_density: Node | None = None

    @classmethod
    def from_logs(cls, log_hazard: Node, cumulative: Node, log_cumulative: Node | None = None) -> Curves:
        logged = safe_log(cumulative) if log_cumulative is None else log_cumulative
        return cls(ops.exp(log_hazard), log_hazard, cumulative, logged)

    def at(self, t: Value) -> Curves:
        """The values at another time."""
        return Curves(*substitute(self[:4], {TIME.detail: t}))

    def within(self, low: Value, high: Value = math.inf, from_zero: bool = False, closed: bool = False) -> Curves:
        """The curves with no hazard up to `low` and no survivors from `high`.

        With `from_zero`, a `low` of 0 leaves the hazard at t = 0 as it is. If `closed`, so does any `low` at itself.
        """
        inside, late = within_support(low, high), (high < math.inf) & (high <= TIME)

        def masked(curve: Node, before: float, is_rate: bool = False) -> Node:
            early = (low >= TIME) & ((TIME != 0) | (low != 0) | (not (is_rate and from_zero)))
            early = low > TIME if is_rate and closed else early
            value = at(curve, TIME, ops.where(early | late, inside, TIME))
            return ops.where(early, before, ops.where(late, math.inf, value))

        return Curves(
            masked(self.hazard, 0.0, True),
            masked(self.log_hazard, -math.inf, True),
            masked(self.cumulative, 0.0),
            masked(self.log_cumulative, -math.inf),
        )

    def on_clock(self, age: Node, log_rate: Value = 0.0) -> Curves:
        """The curves of a unit that has the given age at `TIME`, and ages exp(log_rate) times as fast as time passes."""
        own = self.at(age)
        return own._replace(hazard=own.hazard * ops.exp(log_rate), log_hazard=own.log_hazard + log_rate)

    def multiplied(self, log_ratio: Value) -> Curves:
        """The curves with the hazard multiplied by exp(log_ratio)."""

        def times(value: Node) -> Node:
            return ops.exp(log_of(value) + log_ratio) if value.op == "exp" else value * ops.exp(log_ratio)

        return Curves(
            times(self.hazard), self.log_hazard + log_ratio, times(self.cumulative), self.log_cumulative + log_ratio
        )

    def exponentiated(self, power: Node) -> Curves:
        """The curves of the distribution function raised to a power."""
        base, log_power = self.log_cumulative, ops.log(power)
        # Far out S is power * S_base, and H may be too large to pass through exp and log twice.
        kept = ~ops.isfinite(base) | (base > 40)
        z = ops.where(kept, 0.0, base)
        raised = complement(log_power + complement(z))
        log_cumulative = ops.where(kept, base, raised)

        same = kept | (base > ops.log(NEGLIGIBLE + ops.abs(log_power)))
        change = log_power + (power - 1) * log1mexp_exp(z) + (ops.exp(raised) - ops.exp(z))
        # Where F is 0, F^(power - 1) is 0, 1 or infinite.
        edge = ops.where(power == 1, 0.0, ops.where(power > 1, -math.inf, math.inf))
        edge = ops.where((TIME == 0) & (base == -math.inf), edge, 0.0)
        return Curves.from_logs(
            self.log_hazard + ops.where(same, edge, change), ops.exp(log_cumulative), log_cumulative
        )


def within_support(low: Value, high: Value) -> Node:
    """Some time between the two, at which masked entries may safely be evaluated."""
    return ops.where(high < math.inf, (low + high) / 2, 2 * low + 1)


def limit_at_zero(log_f: Callable[[Any], Any], xp: Namespace) -> Any:
    """The log of a function at t = 0, with no derivative: from its formula, or as a limit where that gives NaN."""
    times = (0.0, *(math.exp(-log_range(xp) * sixths / 6) for sixths in (1, 2, 3)))
    exact, first, second, last = (frozen(log_f(t), xp) for t in times)
    # A power of t moves as far in each stretch of log t as in the one before. Near a finite limit the moves
    # are small and shrink.
    earlier, later = xp.abs(second - first), xp.abs(last - second)
    endless = (later > math.sqrt(epsilon(xp))) & ((later > earlier / 2) | (earlier > 1))
    return xp.where(xp.isnan(exact), xp.where(endless, xp.where(last > second, math.inf, -math.inf), last), exact)
