"""The expected information of a planned test.

It is the integral of the squared slope of log h, over the expected rate of the failures that are seen (Efron and Johnstone,
"Fisher's information in terms of the hazard rate"). The plan decides only how many units are at risk.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.data.plans import Plan
from jaxhaz.distributions import evaluation
from jaxhaz.distributions.batch_curves import kinks_at
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.errors import ModelError
from jaxhaz.objectives.rows import Rows
from jaxhaz.optimize.by_row import scores
from jaxhaz.optimize.problems import problem_of

# Relative: what a panel may be out by, and what the first may hold before the integral is taken to diverge.
_CLOSE, _DIVERGENT = 1e-9, 1e-4
_MOST_HALVINGS, _MOST_PANELS, _MOST_PERIODS = 30, 4000, 2**20
# From times and the H there, the expected number at risk.
AtRisk = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _at_risk_after(n: int, removals: np.ndarray) -> np.ndarray:
    """The units at risk (schemes, failures + 1) after 0, 1, ... failures, given `removals` (schemes, failures)."""
    return n - np.cumsum(np.column_stack([0 * removals[:, 0], removals + 1]), axis=1)


def seen_shares(n: int, removals: np.ndarray, lives_ended: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays for progressive schemes, whose `removals` are (schemes, failures).

    The first (schemes, n) is the chance that the i-th shortest of all n lives is seen to end. The second (schemes,
    failures + 1) is the chance of each number of failures seen, at a time by which 0, 1, ..., n lives have ended with
    the chances `lives_ended`. A withdrawn unit is as likely as any to be next, which gives a recursion with no
    cancellation.
    """
    at_risk = _at_risk_after(n, removals)
    state, seen, mixed = np.zeros(at_risk.shape), np.zeros((len(removals), n)), np.zeros(at_risk.shape)
    state[:, 0] = 1.0
    for i in range(n):
        mixed += 0.0 if lives_ended is None else lives_ended[i] * state
        moving = state * np.minimum(at_risk / (n - i), 1.0)
        seen[:, i], state = moving.sum(1), state - moving + np.roll(moving, 1, 1)
    return seen, mixed + (0.0 if lives_ended is None else lives_ended[n] * state)


def binomial(n: int, cum_hazard: np.ndarray) -> np.ndarray:
    """The chances (n + 1, times) that 0, 1, ..., n of n lives have ended, given the cumulative hazard at each time."""
    from scipy.special import gammaln, xlogy

    i = np.arange(n + 1.0)[:, None]
    return np.exp(
        gammaln(n + 1) - gammaln(i + 1) - gammaln(n - i + 1) + xlogy(i, -np.expm1(-cum_hazard)) - (n - i) * cum_hazard
    )


def _until_count(n: np.ndarray | int, count: np.ndarray | int, cum_hazard: np.ndarray) -> np.ndarray:
    """The expected number at risk at each cumulative hazard, in a test of n units that ends at failure number `count`."""
    from scipy.special import betainc

    return (
        n
        * np.exp(-cum_hazard)
        * np.where(count >= n, 1.0, betainc(np.maximum(n - count, 1), count, np.exp(-cum_hazard)))
    )


def _under_removals(n: int, removals: np.ndarray, cum_hazard: np.ndarray, adapts_at: float) -> np.ndarray:
    """The expected number at risk at each cumulative hazard, in a test of n units with progressive `removals`.

    Once the cumulative hazard passes `adapts_at`, no unit is withdrawn until the last failure.
    """
    if not removals[:-1].any():
        return _until_count(n, len(removals), cum_hazard)
    seen, state = seen_shares(n, removals[None], binomial(n, np.array([min(adapts_at, 1e3)]))[:, 0])
    blocks = np.array_split(cum_hazard, 1 + len(cum_hazard) * n // 2**22)
    result = n * np.exp(-cum_hazard) * np.concatenate([seen[0] @ binomial(n - 1, each) for each in blocks])
    left, due = _at_risk_after(n, removals[None])[0, :-1, None], np.arange(len(removals), 0, -1)[:, None]
    result[cum_hazard > adapts_at] = state[0, :-1] @ _until_count(
        left, due, cum_hazard[cum_hazard > adapts_at] - adapts_at
    )
    return result


def at_risk_under(life: Distribution, n: int, plan: Plan, random: Distribution | None = None) -> AtRisk:
    """The function that gives the expected number at risk under a plan, for n units, groups or records.

    `random` is the distribution of each unit's own censoring time, if there is one.
    """
    from scipy.special import gammaincc

    size, count = plan.group_size, plan.count or n
    removals = np.array(plan.removals or [*[0] * (count - 1), n - count])
    adapts = size * float(life.cumulative_hazard(plan.adapt_time)) if plan.adapt_time else np.inf

    def at_risk(t: np.ndarray, cum_hazard: np.ndarray) -> np.ndarray:
        if plan.records:
            return gammaincc(n, cum_hazard)
        result, late = _under_removals(n, removals, size * cum_hazard, adapts), t > (plan.time or np.inf)
        if plan.whichever == "last":  # Until that time the test goes on past its last planned failure.
            result[~late] = _under_removals(
                n, np.append(removals[:-1], np.zeros(removals[-1] + 1, int)), size * cum_hazard[~late], adapts
            )
        else:
            result[late] = 0.0
        return size * result * (1.0 if random is None else random.survival(t))

    return at_risk


class Slopes:
    """The scores of a distribution's free parameters, at any times within a range."""

    def __init__(self, life: Distribution, held: Mapping[str, float], times: np.ndarray) -> None:
        family, self.life = life._family, life
        self.theta = np.array([life._values[name] for name in family.domains], float)
        objective = problem_of(family, Lifetimes(times, cause=family.ending.typical_labels(len(times))), held)
        self.problem = objective.like(objective, self.theta)

    def of(self, rows: Rows) -> np.ndarray:
        """The scores (rows, free parameters) of some rows at the distribution's own parameters."""
        return scores(self.problem, rows, None, self.theta)[:, self.problem.free]

    def rates(self, t: np.ndarray, lower_records: bool) -> tuple[np.ndarray, np.ndarray]:
        """The rate of information (times, p, p) and the cumulative hazard H (times,) at the times t.

        The rate is h times the outer product of the slope of log h, added over any causes. Lower records run backwards
        in time, with f / F for h and -log F for H.
        """
        one, ending, cum_hazard = np.ones(len(t)), self.life._family.ending, self.life.cumulative_hazard(t)
        total = np.zeros((len(t), *[self.problem.free.sum()] * 2))
        for k, cause in enumerate(ending.numbers):
            rows = Rows(t, one * lower_records, one, limit=t if lower_records else None, cause=ending.column(k * one))
            rate = ending.life_under(self.life, cause).hazard(t)
            rate = rate / np.expm1(cum_hazard) if lower_records else rate
            slope = np.where(rate[:, None] > 0, self.of(rows), 0.0)
            total += rate[:, None, None] * slope[:, :, None] * slope[:, None]
        return total, -np.log(-np.expm1(-cum_hazard)) if lower_records else cum_hazard


class InformationRule(NamedTuple):
    """A quadrature rule in log time on which the information is resolved.

    Each node has its time `t`, its weight, the cumulative hazard there, and in `rates` (nodes, p, p) the information
    that one unit at risk gives in a unit of time.
    """

    edges: np.ndarray
    t: np.ndarray
    weights: np.ndarray
    cum_hazard: np.ndarray
    rates: np.ndarray
    at_once: np.ndarray  # The information of one group about a mass at 0.


def _first_edges(life: Distribution, n: int, plan: Plan, times: list[float], end: float) -> np.ndarray:
    """The log times of the first panel edges for the information, up to the time `end`.

    They lie where H takes geometrically spaced values, out to where hardly any of the n units is left, and also at the
    hazard's kinks and at the plan's own `times`.
    """
    far, begun = n + 10 * n**0.5 + 45 if plan.records else np.log(n) + 45, float(life.cumulative_hazard(0.0))
    levels = np.append(
        np.geomspace(1e-15 * begun or 1e-40, 0.5, 40), np.geomspace(1, 45 if plan.records == "lower" else far, 14)
    )
    logs = np.log(begun + levels)
    logs = np.append(logs, -np.linspace(90, max(far, 91), 24)) if plan.records == "lower" else logs
    ages, start = life._apply(evaluation.ages_at, np.sort(logs)), float(life.quantile(0.0))
    top = min(end, ages[-1])
    inner = np.concatenate([ages, times, kinks_at(life._family, np.array(list(life._values.values()), float)), [top]])
    inner = inner[(inner >= ages[ages > 0].min()) & (inner > start * (1 + 1e-11)) & (inner <= top) & (inner < np.inf)]
    if len(inner := np.unique(inner)) < 2:
        raise ModelError(f"Under {life!r} no unit fails in such a test, so it gives no information.")
    return np.log(inner)


def resolved(
    life: Distribution, held: Mapping[str, float], n: int, plan: Plan, at_risk: AtRisk, end: float, pieces: int = 1
) -> InformationRule:
    """A quadrature rule up to the time `end` that resolves the information, with `at_risk` as its weight.

    Each of the first panels is cut into so many `pieces`, and then halved for as long as it needs. Information that is
    infinite or cannot be integrated is refused.
    """
    edges = _first_edges(life, n, plan, [each for each in (plan.time, plan.adapt_time) if each], end)
    edges = np.interp(np.arange((len(edges) - 1) * pieces + 1) / pieces, np.arange(len(edges)), edges)
    slopes = Slopes(life, held, np.exp(edges))
    for _ in range(_MOST_HALVINGS):
        t, half = map(np.asarray, quadrature.nodes(edges))
        rates, cum_hazard = slopes.rates(t.ravel(), plan.records == "lower")
        diagonal = np.diagonal(rates, axis1=1, axis2=2) * (at_risk(t.ravel(), cum_hazard) * (half * t).ravel())[:, None]
        diagonal = diagonal.T.reshape(-1, *t.shape)
        shares = diagonal / np.maximum((diagonal @ quadrature.WEIGHTS).sum(1), 1e-300)[:, None, None]
        rough = (quadrature.panel_errors(shares).max(0) > _CLOSE) & (half[:, 0] > 1e-9)
        if not rough.any() or len(edges) > _MOST_PANELS:
            break
        edges = np.union1d(edges, (edges[:-1] + half[:, 0])[rough])
    if (
        not (shares[:, 0] @ quadrature.WEIGHTS < _DIVERGENT).all()
        or quadrature.panel_errors(shares).sum(1).max() > _DIVERGENT
    ):
        raise ModelError(
            f"The information of {life!r} is infinite or cannot be integrated, as where a parameter moves the start of its support. Fix that parameter."
        )
    at_once = np.zeros(rates.shape[1:])
    if mass := plan.group_size * float(life.cumulative_hazard(0.0)):
        slope = plan.group_size * slopes.of(Rows(t[0, :1], np.ones(1), np.zeros(1)))[0]
        at_once = np.outer(slope, slope) / np.expm1(mass)
    return InformationRule(edges, t.ravel(), (half * t * quadrature.WEIGHTS).ravel(), cum_hazard, rates, at_once)


def _in_periods(
    life: Distribution, held: Mapping[str, float], n: int, plan: Plan, random: Distribution | None
) -> np.ndarray:
    """The expected information (p, p) of a discrete life: in each period that a unit begins, it fails or does not."""
    last = min(
        np.floor(plan.time or np.inf),
        life.quantile(1 - 1e-16),
        np.inf if random is None else random.quantile(1 - 1e-16),
    )
    if last > _MOST_PERIODS:
        raise ModelError(f"{life!r} is spread over too many periods to add up. Give a `censor_time`.")
    y, one = np.arange(last // 1 + 1), np.ones(int(last) + 1)
    alive, left = np.where(y > 0, life.survival(y), 1.0), life.survival(y + 1)
    watched, slopes = n * (one if random is None else random.survival(y - 1e-9)), Slopes(life, held, y + 1)
    if not life._family.is_one_hazard:
        raise ModelError("The information of labelled causes is for continuous times. Use jh.simulate.")
    failing, surviving = slopes.of(Rows(y, one, 0 * one, y, y + 1)), slopes.of(Rows(y + 1, one, 0 * one, y))
    pairs = ((failing, watched * (alive - left)), (surviving, watched * left))
    return sum(((each * weight[:, None])[weight > 0].T @ each[weight > 0] for each, weight in pairs), np.zeros(()))


def expected_information(
    life: Distribution, held: Mapping[str, float], n: int, plan: Plan, random: Distribution | None = None
) -> np.ndarray:
    """The expected information (p, p) of n units under a plan, about the parameters that are not held, in order.

    `random` is the distribution of each unit's own censoring time, if there is one.
    """
    with np.errstate(all="ignore"):
        if life._family.recording.discrete:
            return _in_periods(getattr(life, "continuous", life), held, n, plan, random)
        at_risk = at_risk_under(life, n, plan, random)
        end = min(plan.time or np.inf, np.inf if random is None else float(random.quantile(1 - 1e-16)))
        rule = resolved(life, held, n, plan, at_risk, end if plan.whichever == "first" else np.inf)
        return n * rule.at_once + np.tensordot(rule.weights * at_risk(rule.t, rule.cum_hazard), rule.rates, 1)
