"""Wald and profile-likelihood intervals for a fit's parameters."""

from __future__ import annotations

import numpy as np

from jaxhaz.core.domains import Domain
from jaxhaz.errors import JaxhazError, warn
from jaxhaz.estimation.candidates import Candidate
from jaxhaz.estimation.problem import Problem, lane
from jaxhaz.estimation.record import Record
from jaxhaz.inference.percentiles import two_sided

# A profile that is still above the cut-off this many e-folds from the estimate is taken to stay above it.
_OPEN = 40.0


def wald_limits(domain: Domain, value: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """Limits that are symmetric on the domain's link, and so stay inside it."""
    with np.errstate(all="ignore"):
        reach = np.multiply.outer([-1, 1], two_sided(level) * error / domain.slope(value))
        return np.where(error == 0, value, domain.unlink(domain.link(value) + reach))


def wald(record: Record, level: float) -> dict[str, tuple[float, float]]:
    """Every parameter's Wald interval."""
    errors = np.sqrt(np.diagonal(record.reported_covariance))
    each = zip(record.domains.items(), record.reported, errors, strict=True)
    return {name: tuple(wald_limits(domain, value, error, level).tolist()) for (name, domain), value, error in each}


class Profile:
    """The log-likelihood maximised over the other parameters, as a function of one reported parameter."""

    def __init__(self, record: Record, name: str) -> None:
        if record.method != "mle":
            raise JaxhazError(
                f'A profile is of the likelihood, and this fit used method="{record.method}". Use its bootstrap.'
            )
        self.record, self.index = record, record.names.index(name)
        self.problem, self.theta, self.unit = record.problem, record.theta, 1.0
        size = len(record.model.domains)
        if record.design is not None and self.index >= size:
            self.unit = record.design.scale[self.index - size]
        elif record.design is not None and record.reported[self.index] != record.theta[self.index]:
            # This parameter belongs to the baseline at 0, so it is held in the uncentred problem.
            self.theta = np.concatenate([record.reported[:size], record.theta[size:]])
            self.problem = Problem(record.model, record.data, record.fixed, record.design.uncentred()).like(
                record.problem, self.theta
            )
        self.free = self.problem.free & (np.arange(len(self.theta)) != self.index)
        self.domain = self.problem.spec.domains[self.index]
        self.visited = [self.theta]
        # With a ridge or an edge about, the nearest point may be in the wrong basin, so fresh starts compete with it.
        self.wary = record.status != "converged" or self.free[:size].sum() > 1

    def __call__(self, value: float) -> float:
        problem, i, value = self.problem, self.index, value * self.unit
        with np.errstate(all="ignore"):
            links = np.array(
                [[d.link(x) for d, x in zip(problem.spec.domains, point, strict=True)] for point in self.visited]
            )
            nearest = np.argsort(np.abs(links[:, i] - self.domain.link(value)))
            starts = [self.visited[nearest[0]]]
            if len(nearest) > 1:
                a, b = links[nearest[:2]]
                ahead = np.nan_to_num((a - b) * (self.domain.link(value) - a[i]) / (a[i] - b[i]), posinf=0, neginf=0)
                starts.append(
                    np.array([d.shift(x, z) for d, x, z in zip(problem.spec.domains, starts[0], ahead, strict=True)])
                )
            best = self._best(np.array(starts), value)
            if self.wary or not (best and best.converged):
                cloud = problem.completed(problem.cloud.draw(128))
                cloud[:, len(problem.model.domains) :] = starts[0][len(problem.model.domains) :]
                cloud[:, i] = value
                scores = problem.sample.like(problem).values(cloud)[0]
                rival = self._best(cloud[np.argsort(-np.where(np.isfinite(scores), scores, -np.inf))[:4]], value)
                if rival and (not best or (rival.converged and rival.value > best.value + 1e-7)):
                    best = rival
        if best is None:
            return -np.inf
        best = (
            best if problem.model.closed or (best.solution.error < 1e-7 and problem.design is None) else best.resolved()
        )
        self.visited.append(best.theta)
        return float(best.solution.value)

    def _best(self, starts: np.ndarray, value: float) -> Candidate | None:
        starts = np.where(self.free, starts, self.theta)
        starts[:, self.index] = value
        solutions = self.problem.solve(starts, self.free, 200)
        runs = [Candidate(self.problem, lane(solutions, k), self.free) for k in range(len(starts))]
        return max(
            (run for run in runs if np.isfinite(run.value)),
            key=lambda run: (run.converged or self.record.status != "unbounded", run.value),
            default=None,
        )

    def limit(self, level: float, side: int) -> float:
        """Where the profile first falls to the cut-off on one side, or the end of the domain if it never does."""
        from scipy.optimize import brentq

        record, domain, z = self.record, self.domain, two_sided(level)
        estimate, end = record.reported[self.index], (domain.low, domain.high)[side > 0]
        if estimate == end:
            return end
        typical = self.problem.centre[self.index] / self.unit
        step = self.problem.inputs.scale[self.index] / self.unit if domain.is_real else 1.0
        with np.errstate(all="ignore"):
            error = np.sqrt(record.reported_covariance[self.index, self.index]) / domain.slope(estimate)
            # From 0, or from far along a plateau, the walk starts near the typical value.
            away = 0.0 if domain.is_real else domain.link(estimate) - domain.link(typical)
        origin = domain.shift(typical, -side * 25.0) if np.isnan(error) and side * away < -25 else estimate
        highest = record.loglik

        def excess(distance: float) -> float:
            nonlocal highest
            value = self(domain.shift(origin, side * distance))
            highest = max(highest, value)
            return min(np.sqrt(2 * max(record.loglik - value, 0.0)), 10 * z) - z

        self.visited = [self.theta]
        inside, distance = 0.0, min(z * error, 2 * step + z * error * domain.is_real) if error > 0 else step / 2
        furthest = np.exp(_OPEN / 4) * max(step, distance) if domain.is_real else _OPEN + abs(np.clip(away, -25, 25))
        known = {0.0: -z}
        while known.setdefault(distance, excess(distance)) < 0:
            if distance >= furthest:
                return end
            inside, distance = (
                distance,
                min(
                    distance * np.clip(1.05 * z / (known[distance] + z + 1e-12), 1.05, 2.0 + 2 * domain.is_real),
                    furthest,
                ),
            )
        root = brentq(
            lambda d: known[d] if d in known else excess(d), inside, distance, xtol=1e-7 * (distance - inside)
        )
        if highest > record.loglik + 1e-3 and record.status != "unbounded":
            warn(
                f"The profile of `{record.names[self.index]}` rose {highest - record.loglik:.3g} above the fit, which is therefore not the global maximum."
            )
        return float(domain.shift(origin, side * root))


def profile(record: Record, level: float) -> dict[str, tuple[float, float]]:
    """Likelihood-ratio intervals, open-ended where the data leave them so."""
    result = {}
    for name, value in zip(record.names, record.reported.tolist(), strict=True):
        curve = None if name in record.fixed else Profile(record, name)
        result[name] = (value, value) if curve is None else (curve.limit(level, -1), curve.limit(level, 1))
    return result
