"""Starting points for a model of lifetimes that nobody gave any for, in whatever unit of time."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz.core.clouds import chances
from jaxhaz.optimize.graph_problem import NEAR_ZERO, GraphProblem
from jaxhaz.optimize.graph_search import GraphStarts

# The scan of a wave's frequency, in radians over the data: to 70 periods of a cosine or 140 of a squared sine, in
# steps that put several points on each peak of the likelihood.
_MOST_RADIANS, _RADIAN_STEP = 450, 0.7


class TimeStarts(GraphStarts):
    """Each parameter is drawn as a pure number, and converted to a unit of time that is one of the data's own times."""

    def __init__(self, problem: GraphProblem) -> None:
        super().__init__(problem)
        self.waves, self.typical = problem.waves, problem.typical

    @property
    def width(self) -> int:
        """A frailty's variance seldom makes maxima of its own. If it does, the runs disagree and more follow."""
        return super().width - len(self.problem.frailty_names - set(self.problem.fixed))

    @property
    def unscaled(self) -> np.ndarray:
        return super().unscaled & (not self.typical.units.exact)

    @property
    def log_span(self) -> float:
        return self.typical.log_time

    def cloud(self, count: int, batch: int = 0) -> np.ndarray:
        """Random points, each scaled to a time that is drawn from the data.

        If the parameters' units are not known, their powers of time are drawn too.
        """
        typical, drawn = self.typical, chances(count, self.problem.own, batch)
        ages, others = (times[(drawn.place * len(times)).astype(int)] for times in (typical.ages, typical.others))
        log_time = np.where(drawn.among_failures, ages, others)
        with np.errstate(all="ignore"):
            if typical.units.exact:
                # A steep component fits only if its scale is right among the data.
                links = np.where((typical.units.constant == 1) & drawn.steep, drawn.links / 20, drawn.links)
                return self.problem.completed(typical.started(typical.place(links, log_time)))
            thetas, shifts = typical.place(drawn.links, 0.0), drawn.powers * log_time
            for i, domain in enumerate(self.problem.family.domains.values()):
                if domain.is_real:
                    scaled, shifted = thetas[:, i] * np.exp(shifts[:, i]), thetas[:, i] + shifts[:, i]
                    thetas[:, i] = np.where(drawn.scaling[:, i], scaled, shifted)
                elif not domain.is_bounded:
                    thetas[:, i] = domain.shift(thetas[:, i], shifts[:, i])
            return self.problem.completed(typical.started(thetas))

    def adapted(self, points: np.ndarray) -> GraphProblem:
        """The problem with a guard if its hazard can go negative, and an offset from t = 0 if it has no slope there."""
        problem = self.problem
        if problem.family.signed and not problem.spec.guarded:
            times = np.append(np.geomspace(problem.low / 100, problem.top, 24), np.linspace(0, problem.top, 41)[1:])
            hazard = np.nan_to_num(problem.hazards(points, times))
            if np.any(hazard < -1e-6 * np.abs(hazard).max(axis=1, keepdims=True)):
                problem = problem.with_guard()
        if problem.spec.zero_failures:
            near = problem.with_origin(NEAR_ZERO)
            usable = points[np.isfinite(near.values(points)[0])][:4]
            if len(usable) and np.any(problem.solve(usable, iterations=0, path=[0.0]).outcome == newton.INFEASIBLE):
                return near
        return problem

    def frequencies(self, base: np.ndarray, i: int) -> np.ndarray:
        """Values of a wave's parameter that put from a tenth of a period to about a hundred across the data."""
        problem, units = self.problem, self.problem.typical.units
        domain = problem.domains[i]
        power = units.constant[i] + units.power[i]
        if units.exact and power == 0:  # A phase.
            return np.sort(domain.shift(base[i], np.linspace(-3.2, 3.2, 64)))
        # With few failures, ever higher frequencies find ever better coincidences, so the scan ends sooner.
        fastest = min(_MOST_RADIANS, 60 + 2 * problem.events)
        radians = np.concatenate([np.geomspace(0.3, 16, 80, endpoint=False), np.arange(16, fastest, _RADIAN_STEP)])
        rates = radians / problem.top
        if problem.is_exact:  # No rule limits it, so a long tail need not hide waves in the bulk.
            bulk = radians / np.quantile(problem.times, 0.9)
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
        points[:, i] = np.array([30, 120]) / self.problem.top
        with np.errstate(invalid="ignore"):
            bends = np.diff(self.problem.hazards(points, np.linspace(0, self.problem.top, 1025)[1:]), 4) > 0
        slow, fast = np.count_nonzero(np.diff(bends), axis=1)
        return bool(3 < slow < 100 and fast > 2 * slow)
