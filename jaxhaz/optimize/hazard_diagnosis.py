"""What a hazard and its lifetimes show about the point at which a search has ended."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhaz._numerics import quadrature
from jaxhaz.core.problem import Flaw
from jaxhaz.distributions.batch_curves import kinks_at
from jaxhaz.distributions.curves import TIME
from jaxhaz.distributions.time_units import end_slopes, sensitivities
from jaxhaz.errors import JaxhazError
from jaxhaz.objectives.events import Events
from jaxhaz.objectives.rows import Rows
from jaxhaz.objectives.spec import FIRST_FAILURE, TOP
from jaxhaz.optimize.by_row import laid_out
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.graph_search import GraphDiagnosis
from jaxhaz.optimize.infeasibility import claim_at, require_claims, why_infeasible
from jaxhaz.processes.virtual_age import RESTORED

# A density this many times its mean between the neighbouring failures is a spike.
_SPIKE = 30.0


class HazardDiagnosis(GraphDiagnosis):
    """The diagnosis of a model of lifetimes."""

    @property
    def is_spike_certain(self) -> bool:  # type: ignore[override]
        """Whether no unit is known to have outlived the first failure."""
        return bool(self.problem.inputs.marks[FIRST_FAILURE.detail] >= self.problem.data.lower.max())

    @property
    def why_infinite(self) -> str:  # type: ignore[override]
        return (
            "The likelihood has no maximum: it is infinite wherever the density at 0 is, because some units failed at exactly 0."
        ) * self.problem.spec.zero_failures

    @property
    def spike_words(self) -> str:  # type: ignore[override]
        if not self.is_spike_certain:
            return "which narrows part of the density to a spike on a failure"
        if self.problem.events == 1:
            return "because the only failure is also the longest time"
        return "because every failure is at the longest time"

    def refuse_if_hopeless(self, starts: Sequence[Mapping[str, float]] | None) -> None:
        super().refuse_if_hopeless(starts)
        if starts is not None and not starts:
            require_claims(self.problem)

    def why_infeasible(self, points: np.ndarray) -> JaxhazError:
        return why_infeasible(self.problem, points)

    def flaw(self, theta: np.ndarray) -> Flaw | None:
        negative, mismatch = inspect_hazard(self.problem, theta)
        if negative is not None:
            reason = f"The hazard is negative near t = {negative:.6g}, so these estimates are not a distribution. Restrict the domains, or give the model a `valid` condition."
            return Flaw(reason, curable=True)
        if mismatch is not None:
            return Flaw(
                f"The cumulative hazard is not the integral of the hazard near t = {mismatch:.6g}. Check that H is 0 at t = 0 and, if the model gives both, that the formulas agree."
            )
        return None

    def cured(self) -> GraphProblem | None:
        return None if self.problem.spec.guarded else self.problem.with_guard()

    def invalidity(self, theta: np.ndarray) -> str:
        fault = claim_at(self.problem, theta)
        return f"At the best point found the formula is not a distribution, so errors are NaN. {fault}" if fault else ""

    def singularity(self, theta: np.ndarray) -> str:
        """The known one is where repairs are all but perfect, a system failed twice at one time, and h falls from age 0."""
        problem, data = self.problem, self.problem.data
        if RESTORED not in problem.names or data.entry is None or not theta[problem.names.index(RESTORED)] < 1e-12:
            return ""
        early, later = problem.hazards(theta[None, : problem.own], problem.low * np.array([1e-12, 1e-6]))[0]
        if early > 2 * later and np.any(data.event & (data.entry == data.lower)):
            return "it keeps rising as `repair:q` tends to 0, where a second failure at one time falls at age 0 and meets an infinite hazard"
        return ""

    def has_spike(self, theta: np.ndarray, typical: np.ndarray) -> bool:
        if not self.problem.exact_times.any():
            return False
        found, usual = _peaks(self.problem, np.array([theta, typical]))
        spiked = np.isfinite(found) & (found > _SPIKE) & ~(usual > found / 10)
        # A few parameters can put spikes on a few failures. One on most of them is a log hazard that has lost its digits.
        return bool(spiked.any() and np.sum(found > _SPIKE) <= 4 * self.problem.free.sum())

    def gains_at_one_place(self, thetas: np.ndarray) -> bool:
        gains, times = self.row_gains(thetas), self.problem.inputs.rows[TIME.detail][0]
        there = times == times[np.argmax(gains)]
        return bool(gains[there].sum() > np.abs(gains[~there]).sum())

    def _ages_seen(self) -> np.ndarray:
        """Ages at which the hazard bears on the data: among their times, and between each two kinks however close those are."""
        problem = self.problem
        youngest = 0.0 if _sees_birth(problem) else problem.low
        kinks = np.ravel(kinks_at(problem.family, problem.typical.centre))
        edges = np.unique([youngest, *kinks[(kinks > youngest) & (kinks < problem.top)], problem.top])
        among = np.quantile(np.append(problem.times, problem.top), np.linspace(0, 1, 40))
        return np.unique([*among, *np.geomspace(problem.low, problem.top, 24), *(edges[1:] + edges[:-1]) / 2])

    def sensitivities(self, thetas: np.ndarray) -> np.ndarray:
        """How the parameters move each cause's log h, at several ages and rows of covariates; H at the first time, which alone
        shows a mass at 0; and the ends of the support.
        """
        problem, family, settings = self.problem, self.problem.family, [thetas]
        t = self._ages_seen()
        if problem.design is not None and problem.design.inside:
            settings = [
                problem.design.effects(family, problem.completed(thetas), x)[0] for x in problem.design.probes()[:8]
            ]
        parts = [family.changed(curves=family.part(cause).curves) for cause in family.ending.numbers]
        slopes = [sensitivities(part, points, t, problem.scale) for part in parts for points in settings]
        if _sees_birth(problem):
            first = np.array([problem.low])
            slopes += [
                sensitivities(family, each, first, problem.scale, lambda _, *at: problem.curves(*at)[1])
                for each in settings
            ]
        # These show in how failures follow one another, and not in the hazard.
        apart = np.diag([name in family.structural for name in family.domains]) * 1.0
        return np.concatenate(
            [*slopes, np.tile(apart, (len(thetas), 1, 1)), end_slopes(family, thetas, problem.scale)], axis=1
        )

    @property
    def is_overparameterised(self) -> bool:
        """Whether, with no exact failure, H enters the likelihood at fewer times than there are parameters."""
        data = self.problem.data
        if self.problem.design or np.any(data.upper == data.lower):
            return False
        times = np.unique(
            np.concatenate([c for c in (data.lower, data.upper, data.entry, data.limit) if c is not None])
        )
        return bool(np.sum((times > 0) & (times < np.inf)) < self.problem.free.sum())


def _sees_birth(problem: GraphProblem) -> bool:
    """Whether any unit is watched from age 0."""
    return problem.data.entry is None or not problem.data.entry.all()


def _peaks(problem: GraphProblem, thetas: np.ndarray) -> np.ndarray:
    """The density at each exact failure over its mean up to the nearest other, shape (lanes, failures)."""
    data, times = problem.data, problem.exact_times[problem.exact_times > 0]
    index = np.flatnonzero((data.lower == data.upper) & (data.lower > 0))
    gaps, t, one = np.diff(times, prepend=0.0), data.lower[index], np.ones(len(index))
    reach = 0.99 * np.minimum(gaps, np.append(gaps[1:], np.inf))[np.searchsorted(times, t)]

    def log_chances(rows: Rows) -> np.ndarray:
        design, alone = problem.design and problem.design.take(index), Events(problem.term.intensity)
        terms, inputs = laid_out(problem, rows, design, problem.edges, alone)
        marks = {**inputs.marks, TOP.detail: 2 * inputs.marks[TOP.detail]}
        return terms.by_row(terms.rows, 0, thetas, inputs._replace(marks=marks))[0]

    with np.errstate(all="ignore"):
        # Where H has overflowed at the far end, all that was left has failed.
        around = log_chances(Rows(t - reach, one, 0 * one, upper=t + reach))
        around = np.where(np.isnan(around), log_chances(Rows(t - reach, one, 0 * one)), around)
        return np.exp(log_chances(Rows(t, one, one)) - around) * 2 * reach


def inspect_hazard(problem: GraphProblem, theta: np.ndarray) -> tuple[float | None, float | None]:
    """The first time in the data's range at which h is negative, and at which H is not the integral of h."""
    if not (problem.family.signed or problem.is_exact):
        return None, None
    for params, low, top in problem.ranges(theta):
        count = 384 if problem.waves or problem.spec.guarded else 64
        with np.errstate(all="ignore"):
            edges = np.union1d(
                np.linspace(np.log(low) - 3, np.log(top), 48), np.log(top * np.arange(1, count + 1) / count)
            )
            edges = np.append(max(edges[0] - 200, -690), edges)  # To see whether H starts from 0.
            nodes, half = quadrature.nodes(edges)
            hazard, cumulative = (
                c[0] for c in problem.curves(params[None], np.concatenate([nodes.ravel(), np.exp(edges)]))
            )
            rates, cumulative = hazard[: nodes.size].reshape(nodes.shape) * nodes, cumulative[nodes.size :]
            rates[0] = np.nan  # That first panel is far too wide to integrate.
            negative = rates < -1e-9 * np.nanmax(np.abs(rates), axis=1, keepdims=True, initial=0.0)
            if negative.any():
                return float(nodes[negative][0]), None
            if problem.is_exact and not problem.family.points:
                gap = np.abs(np.diff(cumulative) - half[:, 0] * (rates @ quadrature.WEIGHTS))
                # A jump close to a panel's end shows in no coefficient, but it cannot hide from the ends themselves.
                at_ends = hazard[nodes.size :] * np.exp(edges)
                ends = np.abs(at_ends[:-1] - rates[:, 0]) + np.abs(at_ends[1:] - rates[:, -1])
                allowed = 1e-6 * np.max(cumulative, where=np.isfinite(cumulative), initial=0.0)
                lifted = abs(cumulative[0]) > max(allowed, 1e4 * abs(at_ends[0]))
                if lifted and not problem.family.birth.atom and _sees_birth(problem):
                    return None, 0.0
                allowed += half[:, 0] * (100 * quadrature.panel_errors(rates) + ends / 20)
                if np.sum(gap > allowed) > 2:
                    return None, float(np.exp(edges[1:][gap > allowed][0]))
    return None, None
