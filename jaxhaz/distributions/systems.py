"""The curves of the r-th failure among independent lives, and the chance that one life is shorter than another."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics.adaptive import integral
from jaxhaz._numerics.arrays import Array, Function, Namespace, Scalar, frozen, log_range
from jaxhaz.distributions.evaluation import NO_SURVIVORS, Evaluator, cumulative_at
from jaxhaz.distributions.life import Life, slope_by_differences
from jaxhaz.distributions.moments import log_landmarks

# A tail of the incomplete beta function under this is taken from the leading terms of its binomial sum.
_UNDERFLOWING = 1e-30
# A part's log S, log F and hazard; or the system's log S, log F and hazard.
_State = tuple[Array, Array, Array]


def _of_parts(states: Sequence[_State], failures: int, xp: Namespace) -> _State:
    """Part by part: the log chance that exactly j have failed, and given that, the mean sum of the survivors' hazards."""
    never = 0 * states[0][0] - np.exp(log_range(xp))
    chances, rates, failed = [0 * never, *[never] * (failures - 1)], [0 * never] * failures, never
    for alive, dead, hazard in states:
        failed = xp.logaddexp(failed, chances[-1] + dead)
        for j in reversed(range(failures)):
            stays, arrives = chances[j] + alive, chances[j - 1] + dead if j else never
            share = 1 / (1 + xp.exp(xp.minimum(arrives - stays, log_range(xp) + 60))) if j else 1 + 0 * never
            rates[j] = xp.where(share > 0, share * (rates[j] + hazard), 0.0) + xp.where(
                share < 1, (1 - share) * rates[j - 1], 0.0
            )
            chances[j] = xp.logaddexp(stays, arrives) if j else stays
    logs = xp.stack(chances)
    weights = xp.exp(logs - logs.max(0))
    return (
        logs.max(0) + xp.log(weights.sum(0)),
        failed,
        xp.where(weights[-1] > 0, rates[-1] * weights[-1] / weights.sum(0), 0.0),
    )


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _of_copies(state: _State, r: int, n: int, xp: Namespace) -> _State:
    """log S, log F and h of the r-th failure among n like units, from those of one unit, by the incomplete beta function."""
    betainc = importlib.import_module("scipy.special" if xp is np else "jax.scipy.special").betainc
    (alive, dead, hazard), left, least = state, n - r + 1, 1e-280 if xp is np else _UNDERFLOWING
    surviving, failing = betainc(1.0 * left, 1.0 * r, xp.exp(alive)), betainc(1.0 * r, 1.0 * left, xp.exp(dead))
    on_the_brink = _log_choose(n, r - 1) + (r - 1) * dead + left * alive
    # Far out in either tail, the terms of the binomial sum fall as a geometric series does.
    late, early = surviving < least, failing < least
    fewer = -xp.log1p(-xp.where(late, (r - 1) / (left + 1) * xp.exp(alive - dead), 0.0))
    more = -xp.log1p(-xp.where(early, (n - r) / (r + 1) * xp.exp(dead - alive), 0.0))
    log_surviving = xp.where(late, on_the_brink + fewer, xp.log(xp.where(late, 1.0, surviving)))
    log_failing = xp.where(
        early, _log_choose(n, r) + r * dead + (n - r) * alive + more, xp.log(xp.where(early, 1.0, failing))
    )
    share = xp.exp(xp.where(late, -fewer, on_the_brink - log_surviving))
    return log_surviving, log_failing, xp.where(share > 0, left * hazard * share, 0.0)


@dataclass(frozen=True)
class SystemSource(Evaluator):
    """Builds the `Life` that ends at so many `failures`: among the parts, or among the `copies` of the only one."""

    parts: tuple[Evaluator, ...]
    failures: int
    copies: int

    @property
    def _margin(self) -> float:
        """The most by which a part's H may exceed the system's while that part still matters."""
        if self.copies == 1:
            return len(self.parts)
        return _log_choose(self.copies, self.failures - 1) / (self.copies - self.failures + 1)

    def _joined(self, lives: Sequence[Life], enough: Scalar) -> Life:
        """The life of the system, from its parts' lives.

        A part counts as failed past its last panel if its H has reached `enough`.
        """
        xp, floor = self.xp, -np.exp(0.9 * log_range(self.xp))

        def curves(t: Array) -> tuple[Array, Array, Array]:
            """The system's h, H and log H at the times t."""
            states = []
            for life in lives:
                spent = life.cumulative_past_panels(t, enough)
                hazard = xp.where(spent == np.inf, np.inf, life.hazard(t))
                states.append((xp.maximum(-spent, floor), xp.maximum(life.log_cdf(t, enough), floor), hazard))
            if self.copies > 1:
                alive, dead, hazard = _of_copies(states[0], self.failures, self.copies, xp)
            else:
                alive, dead, hazard = _of_parts(states, self.failures, xp)
            early = dead < -1
            spent = xp.where(
                early, -xp.log1p(-xp.exp(xp.where(early, dead, -1.0))), xp.where(alive <= floor, np.inf, -alive)
            )
            return hazard, spent, xp.where(dead < -40, xp.where(dead <= floor, -np.inf, dead), xp.log(spent))

        def log_hazard(t: Array) -> Array:
            return xp.log(curves(t)[0])

        def log_density(t: Array) -> Array:
            hazard, spent, _ = curves(t)
            return xp.where(spent == np.inf, -np.inf, xp.log(hazard) - spent)

        ends = [xp.sort(xp.stack([life.support[side] for life in lives])) for side in (0, 1)]
        low, high = (each[min(self.failures, len(lives)) - 1] for each in ends)
        return Life(
            hazard=lambda t: curves(t)[0],
            log_hazard=log_hazard,
            cumulative=lambda t: curves(t)[1],
            log_cumulative=lambda t: curves(t)[2],
            log_density=log_density,
            hazard_slope=slope_by_differences(log_hazard),
            density_slope=slope_by_differences(log_density),
            support=(low, high),
            kinks=xp.concatenate([life.kinks for life in lives]),
            valid_until=np.inf,
            may_be_negative=any(life.may_be_negative for life in lives),
            resolution=self.resolution,
        )

    def over(self, t: Array, enough: Scalar = np.inf) -> Life:
        enough = enough + self._margin
        return self._joined([part.over(t, enough) for part in self.parts], self.xp.minimum(enough, NO_SURVIVORS))

    def until(self, low: Scalar, high: Scalar, tilt: Scalar = 0.0) -> Life:
        low, high = low - math.log(self.copies * len(self.parts)), high + self._margin + 40
        return self._joined([part.until(low, high, tilt) for part in self.parts], high)

    def hazard_over(self, t: Array) -> Function:
        return self.over(self.xp.where(t > 0, t, self.xp.maximum(t.max(), 1e-30))).hazard


def first_is_shorter(source: SystemSource) -> Scalar:
    """P(X < Y) for the two parts: the integral of X's cdf against Y's density, and its share of Y's survivors."""
    (first, second), xp = source.parts, source.xp
    longer = second.until(-42.0, 200.0)
    marks = log_landmarks(longer, 200.0)
    shorter = first.until(-42.0, 42.0)
    # Where Y has a cured share, its last failures come after its last landmark.
    top = xp.minimum(marks.max() + 40, xp.log(xp.minimum(longer.valid_until, longer.support[1])))
    top = xp.where(longer.cumulative(xp.exp(marks.max())) > 100, marks.max(), top)

    def density(t: Array) -> Array:
        return xp.exp(longer.log_density(t) + shorter.log_cdf(t, 42.0))

    breaks = xp.concatenate([marks, log_landmarks(shorter, 42.0), xp.log(longer.kinks), xp.log(shorter.kinks)])
    end = frozen(xp.exp(top), xp)
    area = integral(density, xp.exp(marks.min()), end, source.resolution, breaks)(end)
    in_the_end = (
        cumulative_at(first, xp.full(1, np.inf), NO_SURVIVORS)[0]
        if xp is np
        else shorter.cumulative_past_panels(end, 42.0)
    )
    return xp.minimum(area - longer.survival(end) * xp.expm1(-in_the_end), 1.0)
