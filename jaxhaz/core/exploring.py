"""The global search: screen a cloud, polish the best, and keep exploring while the runs disagree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz._numerics.deadlines import is_late
from jaxhaz.core.candidates import FEW_RUNS, SAME_VALUE, Candidate, distinct, run_by_way_of, run_from
from jaxhaz.core.limits import beyond
from jaxhaz.core.ridge_walks import errors_of
from jaxhaz.core.starts import cloud
from jaxhaz.optimize.diagnostics import suggested_starts
from jaxhaz.optimize.objective import NEAR_ZERO, Objective
from jaxhaz.optimize.solver import UNRESOLVED
from jaxhaz.parameter_trees import initial_values

# The points of a cloud, by the number of parameters.
_SIZES = (128, 128, 128, 512, 1024, 2048)
_MOST_ROUNDS = 6
# Where each point may take long, the clock is looked at after so many.
_SCREENED_AT_ONCE = 16
_WIDE_BASIN, _ALONG_RIDGE = 0.4, 0.02
# A run this far behind the best is not worth a finer rule.
_HOPELESS = 100.0
# The scan of a wave's frequency, in radians over the data: to 70 periods of a cosine or 140 of a squared sine, in
# steps that put several points on each peak of the likelihood.
_MOST_RADIANS, _RADIAN_STEP = 450, 0.7
# Beyond this many parameters a Hessian costs more than the L-BFGS steps that spare most of them.
_MANY_PARAMETERS = 40


class Search:
    """One deterministic search of one objective.

    Attributes
    ----------
    objective : Objective
        With the settings that the search found it to need.
    found : list of Candidate
    infinite : bool
        Whether the likelihood was infinite anywhere.
    """

    def __init__(self, objective: Objective, from_starts: bool = False) -> None:
        self.objective = objective
        self.found: list[Candidate] = []
        self.infinite = False
        self.own = np.flatnonzero(objective.free[: objective.own])
        self.rng = np.random.default_rng(0)
        # A frailty's variance seldom makes maxima of its own, and if it does, the runs disagree and more follow.
        self.width = sum(objective.names[i] not in objective.frailty_names for i in self.own)
        self.size = (
            16
            if objective.family.is_large
            else 128
            if objective.is_local
            else _SIZES[min(self.width + 1 - objective.family.of_lifetimes, 5)]
        )
        self.points = cloud(objective, 16 if from_starts and objective.is_costly else self.size)
        self.initial = initial_values(objective.family.domains)
        if objective.is_local:
            self.points[0] = objective.centre
        # A flexible model's own start follows the unit of time, where its cloud need not.
        self._started = list(suggested_starts(objective)[:1]) if objective.is_local else []
        for start in self._started:
            self.points[0] = [
                start.get(name, x) if free else x
                for name, x, free in zip(objective.names, objective.centre, objective.free, strict=True)
            ]
        self._screened: np.ndarray | None = None
        self._rough: Objective | None = None
        self._adapt()

    def _adapt(self) -> None:
        """Switch on what this model turns out to need: a guard, an offset from t = 0, or other step sizes."""
        objective, some = self.objective, self.points[:96]
        if objective.family.signed and not objective.spec.guarded:
            times = np.concatenate(
                [np.geomspace(objective.low / 100, objective.top, 24), np.linspace(0, objective.top, 41)[1:]]
            )
            hazard = np.nan_to_num(objective.hazards(some, times))
            if np.any(hazard < -1e-6 * np.abs(hazard).max(axis=1, keepdims=True)):
                self.objective = objective = objective.with_guard()
        if objective.spec.zero_failures:
            near = objective.with_origin(NEAR_ZERO)
            usable = some[np.isfinite(near.values(some)[0])][:4]
            if len(usable) and np.any(objective.solve(usable, iterations=0, path=[0.0]).outcome == newton.INFEASIBLE):
                self.objective = objective = near
        self._rough = objective.rough()
        real = objective.free & [domain.is_real for domain in objective.spec.domains]
        real[objective.own :] = False
        real &= ~np.isin(objective.names, list(self.initial))  # A tree is taken to be on a scale of 1.
        if real.any() and not objective.typical.units.exact and not objective.family.is_large:
            self._screened = self.screen(self.points)
            best = self.points[0 if self._started and np.isfinite(self._screened[0]) else np.argmax(self._screened)]
            hessian = objective.jet(best).hessian
            if objective.term.penalty:  # It may tie parameters together that the data let move far as one.
                hessian = hessian + objective.penalty_jet(best).hessian * np.outer(*[objective.slopes(best)] * 2)
            curvature = np.abs(np.diagonal(hessian))
            if np.all(np.isfinite(curvature[real]) & (curvature[real] > 0)):
                widest = np.exp(3 * abs(objective.typical.log_time))
                steps = np.clip(np.sqrt((objective.events or 1) / (curvature + 1e-300)), 1e-2 / widest, widest)
                self.objective = objective.with_scale(np.where(real, steps, 1.0) * objective.scale)
                self._rough = self._rough and self._rough.with_scale(self.objective.scale)

    def screen(self, points: np.ndarray, objective: Objective | None = None) -> np.ndarray:
        """The objective, or its rough form, at each point; -inf where it is not to be trusted, or there was no time."""
        objective, (value, error) = objective or self._rough or self.objective, np.full((2, len(points)), np.nan)
        step = _SCREENED_AT_ONCE if objective.family.is_run_by_jax else max(len(points), 1)
        for first in range(0, len(points), step):
            if not (is_late() and np.isfinite(value).any()):
                value[first : first + step], error[first : first + step] = objective.values(
                    points[first : first + step]
                )
        self.infinite |= bool(self.objective.spec.zero_failures and np.any(value == np.inf))
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(value) & (error < UNRESOLVED), value - error, -np.inf)

    def polish(self, starts: Sequence[np.ndarray] | np.ndarray, objective: Objective | None = None) -> list[Candidate]:
        if not len(starts):
            return []
        if self._rough and objective is None and len(starts) > FEW_RUNS:
            runs = run_by_way_of(self._rough, self.objective, np.array(starts))
        else:
            runs = run_from(objective or self.objective, np.array(starts))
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
            named = np.array([name in start for name in self.objective.names]) & self.objective.free
            points[:, named] = [start[name] for name, used in zip(self.objective.names, named, strict=True) if used]
            starts.append(points[0] if named[self.own].all() else points[np.argmax(self.screen(points))])
        return starts

    def run(self, given: Sequence[Mapping[str, float]] = ()) -> None:
        """Search from the given starts, the model's own and the cloud."""
        objective = self.objective
        starts = self.completed([*given, *suggested_starts(objective)])
        if objective.is_local:
            drawn = () if starts else self._pick(self.points, 1 if self.initial else 4, 0)
            if self.polish([*starts, *drawn]) or self.polish(self._pick(self.points, 4, 0)):
                return
        if objective.free.sum() > _MANY_PARAMETERS:
            first = starts[0] if starts else self.points[np.argmax(self.screen(self.points))]
            runs = self.polish([objective.quasi_newton(first, objective.free), *starts[1:]])
            if len(self.own) <= 2 and runs and runs[0].regular:
                return
        count = 4 if self.width <= 2 else 12
        picked = self._pick(self.points, count, count)
        for batch in range(1, 9):  # Feasible points may be rare.
            if len(picked) + len(starts):
                break
            picked = self._pick(cloud(objective, 2048, -batch % 1000), count, count)
        runs = self.polish([*starts, *picked])
        if not self.found or not len(self.own) or objective.is_local or is_late():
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
        if objective.waves or not agreed:
            self._keep_exploring()
        if objective.spec.creased:
            self._between_creases()
        best = self.found[0]
        if best.converged and self.width > 2 and not (objective.waves or objective.constrained or is_late()):
            self.polish(beyond(best), best.objective)

    def _between_creases(self) -> None:
        """Each failure that a corner passes may start a small maximum of its own, so those nearby are tried too."""
        for _ in range(_MOST_ROUNDS):
            if not (best := self.found[0]).regular:
                return
            spread = np.linalg.cholesky(best.solution.covariance) @ self.rng.standard_normal((len(best.theta), 256))
            points = best.objective.moved(best.theta, spread.T * best.free * np.geomspace(0.1, 1.2, 256)[:, None])
            self.polish(points[np.argsort(-self.screen(points, best.objective))[:96:3]], best.objective)
            if self.found[0].value < best.value + SAME_VALUE:
                return

    def _keep_exploring(self) -> None:
        patience = idle = 1 if len(self.own) <= 3 and not self.objective.waves else 2
        for round_ in range(1, _MOST_ROUNDS + 1):
            before = self._leaders()[0].value
            runs = self._explore(round_)
            # A run that gets a little further along a ridge has found nothing new.
            gain = 1e-4 if (leader := self._leaders()[0]).converged else _ALONG_RIDGE
            idle = patience if leader.value > before + gain else idle - 1
            # A maximum that draws many of the fresh runs has a wide basin, which leaves little room for a better one.
            drawn = np.mean([abs(run.value - before) < gain for run in runs] or [False])
            if not idle or is_late() or (idle < patience and drawn > _WIDE_BASIN and not self.objective.waves):
                break

    def _leaders(self) -> list[Candidate]:
        """The best runs that came to rest. One that is still rising may be heading for a singularity."""
        return [candidate for candidate in self.found if candidate.converged][:3] or self.found[:1]

    def _explore(self, round_: int) -> list[Candidate]:
        drawn = cloud(self.objective, self.size, round_)
        fresh = self._pick(drawn, 4, 4 if len(self.own) <= 3 else 8)
        leaders = self._leaders()
        starts = [*fresh, *self._crossings(leaders, drawn)]
        for i in self.own.tolist():
            if self.objective.names[i] in self.objective.waves:
                for base in (leaders[0].theta, *fresh[:2]):
                    starts += self._peaks(base, i, self._frequencies(base, i), 4)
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

    def _frequencies(self, base: np.ndarray, i: int) -> np.ndarray:
        """Values of a wave's parameter that put from a tenth of a period to about a hundred across the data."""
        objective, units = self.objective, self.objective.typical.units
        domain = objective.spec.domains[i]
        power = units.constant[i] + units.power[i]
        if units.exact and power == 0:  # A phase.
            return np.sort(domain.shift(base[i], np.linspace(-3.2, 3.2, 64)))
        # With few failures, ever higher frequencies find ever better coincidences, so the scan ends sooner.
        fastest = min(_MOST_RADIANS, 60 + 2 * objective.events)
        radians = np.concatenate([np.geomspace(0.3, 16, 80, endpoint=False), np.arange(16, fastest, _RADIAN_STEP)])
        rates = radians / objective.top
        if objective.family.closed:  # No rule limits it, so a long tail need not hide waves in the bulk.
            bulk = radians / np.quantile(objective.times, 0.9)
            rates = np.append(rates, bulk[bulk > rates[-1]])
        if units.exact:
            guesses = [(rates if power < 0 else 2 * np.pi / rates) ** abs(power)]
        else:
            guesses = [rates] if self._is_frequency(base, i) else [rates, 2 * np.pi / rates]
        values = np.sort(np.concatenate(guesses))
        return values[(values > domain.low) & (values < domain.high)]

    def _is_frequency(self, base: np.ndarray, i: int) -> bool:
        """Whether the hazard wiggles faster as the parameter grows, as it would not if that were a period."""
        points = np.tile(base, (2, 1))
        points[:, i] = np.array([30, 120]) / self.objective.top
        with np.errstate(invalid="ignore"):
            bends = np.diff(self.objective.hazards(points, np.linspace(0, self.objective.top, 1025)[1:]), 4) > 0
        slow, fast = np.count_nonzero(np.diff(bends), axis=1)
        return bool(3 < slow < 100 and fast > 2 * slow)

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
