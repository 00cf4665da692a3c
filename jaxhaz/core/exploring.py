"""The global search: screen a cloud, polish the best, and keep exploring while the runs disagree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Generic, cast

import numpy as np

from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.candidates import FEW_RUNS, SAME_VALUE, Candidate, distinct, run_by_way_of, run_from
from jaxhaz.core.limits import beyond
from jaxhaz.core.problem import Kind, Problem
from jaxhaz.core.ridge_walks import errors_of
from jaxhaz.core.runs import UNRESOLVED
from jaxhaz.parameter_trees import has_tree

_MOST_ROUNDS = 6
_WIDE_BASIN, _ALONG_RIDGE = 0.4, 0.02
# A run this far behind the best is not worth a finer rule.
_HOPELESS = 100.0
# Beyond this many parameters one run goes first. If so many are the model's own, L-BFGS spares it most of its Hessians.
_MANY_PARAMETERS = 40
# On the log scale, a parameter that has run away has a standard error far above this.
_DETERMINED = 10.0


class Search(Generic[Kind]):
    """One deterministic search of one problem.

    Attributes
    ----------
    problem : Problem
        With the settings that the search found it to need.
    found : list of Candidate
    infinite : bool
        Whether the likelihood was infinite anywhere.
    """

    def __init__(self, problem: Kind, from_starts: bool = False) -> None:
        """Draw the cloud, and adapt the problem to it. If all runs will be `from_starts`, a costly problem needs few points."""
        self.problem = problem
        self.found: list[Candidate] = []
        self.infinite = False
        self.own = np.flatnonzero(problem.free[: problem.own])
        self.rng = np.random.default_rng(0)
        starts = problem.starts
        self.width, self.size, self.waves = starts.width, starts.cloud_size(), starts.waves
        self.points = starts.cloud(16 if from_starts and problem.is_costly else self.size)
        if problem.is_local:
            self.points[0] = problem.centre
        # A flexible model's own start follows the unit of time, where its cloud need not.
        self._started = list(starts.suggested()[:1]) if problem.is_local else []
        for start in self._started:
            self.points[0] = [
                start.get(name, x) if free else x
                for name, x, free in zip(problem.names, problem.centre, problem.free, strict=True)
            ]
        self._screened: np.ndarray | None = None
        self.problem = cast(Kind, starts.adapted(self.points[:96]))
        self._rough = self.problem.rough()
        if (unscaled := starts.unscaled).any():
            self._measure_steps(unscaled)

    def _measure_steps(self, unscaled: np.ndarray) -> None:
        """Give some real parameters a unit step that changes each observation's term by about 1, at the cloud's best point."""
        problem = self.problem
        self._screened = self.screen(self.points)
        best = self.points[0 if self._started and np.isfinite(self._screened[0]) else np.argmax(self._screened)]
        curvature = problem.starts.curvature(best)
        if np.all(np.isfinite(curvature[unscaled]) & (curvature[unscaled] > 0)):
            widest = np.exp(3 * abs(problem.starts.log_span))
            steps = np.clip(np.sqrt((problem.events or 1) / (curvature + 1e-300)), 1e-2 / widest, widest)
            self.problem = problem.with_scale(np.where(unscaled, steps, 1.0) * problem.scale)
            self._rough = self._rough and self._rough.with_scale(self.problem.scale)

    def screen(self, points: np.ndarray, problem: Problem | None = None) -> np.ndarray:
        """The value, or that of the rough form, at each point; -inf where it is not to be trusted, or there was no time."""
        problem, (value, error) = problem or self._rough or self.problem, np.full((2, len(points)), np.nan)
        step = problem.starts.screened_at_once or max(len(points), 1)
        for first in range(0, len(points), step):
            if not (is_late() and np.isfinite(value).any()):
                value[first : first + step], error[first : first + step] = problem.values(points[first : first + step])
        self.infinite |= bool(np.any(value == np.inf) and self.problem.diagnosis.why_infinite)
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(value) & (error < UNRESOLVED), value - error, -np.inf)

    def polish(self, starts: Sequence[np.ndarray] | np.ndarray, problem: Problem | None = None) -> list[Candidate]:
        """Run Newton's method from each start, add the ends to those `found`, and return them."""
        if not len(starts):
            return []
        if self._rough and problem is None and len(starts) > FEW_RUNS:
            runs = run_by_way_of(self._rough, self.problem, np.array(starts))
        else:
            runs = run_from(problem or self.problem, np.array(starts))
        self.found = distinct(self.found + [run for run in runs if np.isfinite(run.value)])
        # The leaders may be held back by the rule. Each gets a finer one of its own.
        rough = [
            c for c in self.found[:3] if not c.verified and c.solution.error > 1e-3 and any(c is run for run in runs)
        ]
        rough = [c for c in rough if c.value > self.found[0].value - _HOPELESS]
        self.found = distinct([c.resolved() if any(c is other for other in rough) else c for c in self.found])
        return runs

    def _pick(self, points: np.ndarray, best: int, others: int) -> np.ndarray:
        """The best points, and others from further down, which more often lie in another basin."""
        values = self._screened if points is self.points and self._screened is not None else self.screen(points)
        order = np.argsort(-values)[: np.isfinite(values).sum()]
        lower = np.geomspace(best + 1, max(0.4 * len(order), best + others + 1), others).astype(int)
        ranks = np.union1d(np.arange(best), np.maximum(lower, best + np.arange(others)))
        return points[order[ranks[ranks < len(order)]]]

    def completed(self, given: Sequence[Mapping[str, float]]) -> list[np.ndarray]:
        """Each partial start filled in with the best of the cloud."""
        starts = []
        for start in given:
            points = self.points[:256].copy()
            named = np.array([name in start for name in self.problem.names]) & self.problem.free
            points[:, named] = [start[name] for name, used in zip(self.problem.names, named, strict=True) if used]
            starts.append(points[0] if named[self.own].all() else points[np.argmax(self.screen(points))])
        return starts

    def run(self, given: Sequence[Mapping[str, float]] = ()) -> None:
        """Search from the given starts, the model's own and the cloud."""
        problem = self.problem
        starts = self.completed([*given, *problem.starts.suggested()])
        if problem.is_local:
            drawn = () if starts else self._pick(self.points, 1 if has_tree(problem.domains) else 4, 0)
            if self.polish([*starts, *drawn]) or self.polish(self._pick(self.points, 4, 0)):
                return
        if problem.free.sum() > _MANY_PARAMETERS:
            first = starts[0] if starts else self.points[np.argmax(self.screen(self.points))]
            first = problem.quasi_newton(first, problem.free) if len(self.own) > _MANY_PARAMETERS else first
            runs = self.polish([first, *starts[1:]])
            if len(self.own) <= 2 and runs and (runs[0].regular or self._is_separated(runs[0])):
                return
        count = 4 if self.width <= 2 else 12
        picked = self._pick(self.points, count, count)
        for batch in range(1, 9):  # Feasible points may be rare.
            if len(picked) + len(starts):
                break
            picked = self._pick(problem.starts.cloud(2048, -batch % 1000), count, count)
        runs = self.polish([*starts, *picked])
        if not self.found or not len(self.own) or problem.is_local or is_late():
            return
        best = self.found[0]
        # An ill-conditioned maximum is still far more curved than where a run to a limit ends.
        curved = (
            best.converged
            and best.solution.definite
            and not best.solution.pressed.any()
            and errors_of(best).max() < 1e3
        )
        agreed = (best.regular or curved) and all(
            best.value - run.value < SAME_VALUE + 2 * run.solution.error + 1e-12 * abs(best.value) for run in runs
        )
        if self.waves or not agreed:
            self._keep_exploring()
        if problem.creased:
            self._between_creases()
        best = self.found[0]
        if best.converged and self.width > 2 and not (self.waves or problem.constrained or is_late()):
            self.polish(beyond(best), best.problem)

    def _is_separated(self, run: Candidate) -> bool:
        """Whether all that keeps a run from a regular maximum is coefficients that run away, as from any other start they would."""
        errors = errors_of(run)
        return bool(np.all(errors[self.own] < _DETERMINED) and np.any(errors[self.problem.own :] > _DETERMINED))

    def _between_creases(self) -> None:
        """Each failure that a corner passes may start a small maximum of its own, so those nearby are tried too."""
        for _ in range(_MOST_ROUNDS):
            if not (best := self.found[0]).regular:
                return
            spread = np.linalg.cholesky(best.solution.covariance) @ self.rng.standard_normal((len(best.theta), 256))
            points = best.problem.moved(best.theta, spread.T * best.free * np.geomspace(0.1, 1.2, 256)[:, None])
            self.polish(points[np.argsort(-self.screen(points, best.problem))[:96:3]], best.problem)
            if self.found[0].value < best.value + SAME_VALUE:
                return

    def _keep_exploring(self) -> None:
        """Make further rounds of runs, until one or two in a row have found nothing better."""
        patience = idle = 1 if len(self.own) <= 3 and not self.waves else 2
        for round_ in range(1, _MOST_ROUNDS + 1):
            before = self._leaders()[0].value
            runs = self._explore(round_)
            # A run that gets a little further along a ridge has found nothing new.
            gain = 1e-4 if (leader := self._leaders()[0]).converged else _ALONG_RIDGE
            idle = patience if leader.value > before + gain else idle - 1
            # A maximum that draws many of the fresh runs has a wide basin, which leaves little room for a better one.
            drawn = np.mean([abs(run.value - before) < gain for run in runs] or [False])
            if not idle or is_late() or (idle < patience and drawn > _WIDE_BASIN and not self.waves):
                break

    def _leaders(self) -> list[Candidate]:
        """The best runs that came to rest. One that is still rising may be heading for a singularity."""
        return [candidate for candidate in self.found if candidate.converged][:3] or self.found[:1]

    def _explore(self, round_: int) -> list[Candidate]:
        """One round of runs: from a new cloud, from crossings of the leaders, and from the peaks along each parameter."""
        drawn = self.problem.starts.cloud(self.size, round_)
        fresh = self._pick(drawn, 4, 4 if len(self.own) <= 3 else 8)
        leaders = self._leaders()
        starts = [*fresh, *self._crossings(leaders, drawn)]
        for i in self.own.tolist():
            if self.problem.names[i] in self.waves:
                for base in (leaders[0].theta, *fresh[:2]):
                    starts += self._peaks(base, i, self.problem.starts.frequencies(base, i), 4)
            else:
                starts += self._peaks(leaders[0].theta, i, np.sort(drawn[:128, i]), 1)
        return self.polish(starts)

    def _crossings(self, leaders: list[Candidate], drawn: np.ndarray) -> list[np.ndarray]:
        """Leaders with a few parameters drawn anew: this revives a term that has vanished, or moves one component."""
        if len(self.own) < 2:
            return []
        starts = []
        for k in range(4 if len(self.own) <= 3 else 12):
            leader = leaders[0] if k % 3 < 2 else leaders[self.rng.integers(len(leaders))]
            silent = ~(np.abs(np.diagonal(leader.solution.hessian))[self.own] > 1e-2) | (
                np.abs(np.diagonal(leader.solution.covariance))[self.own] > 1e4
            )
            chosen = self.own[self.rng.random(len(self.own)) < np.where(silent, 0.95, 0.3 if silent.any() else 0.45)]
            chosen = chosen if len(chosen) else self.own[[k % len(self.own)]]
            points = np.tile(leader.theta, (64, 1))
            points[:, chosen] = drawn[self.rng.integers(len(drawn), size=64)][:, chosen]
            values, own = self.screen(points), self.screen(leader.theta[None])[0] if self._rough else leader.value
            # A point that scores what the leader does has changed nothing that matters.
            with np.errstate(invalid="ignore"):
                values[np.abs(values - own) < 1e-3] = -np.inf
            if np.isfinite(values.max()):
                starts.append(points[np.argmax(values)])
        return starts

    def _peaks(self, base: np.ndarray, i: int, line: np.ndarray, count: int) -> list[np.ndarray]:
        """The highest local maxima along one parameter, other than the one that `base` stands on."""
        if len(line) < 3:
            return []
        points = np.tile(base, (len(line), 1))
        points[:, i] = line
        values = np.concatenate([[-np.inf], self.screen(points), [-np.inf]])
        peak = (values[1:-1] > values[:-2] + 1e-9) & (values[1:-1] > values[2:] + 1e-9)
        here = np.searchsorted(line, base[i])
        peak[max(here - 1, 0) : here + 1] = False
        peaks = np.flatnonzero(peak)
        return list(points[peaks[np.argsort(-values[1:-1][peaks])][:count]])
