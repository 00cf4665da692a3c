"""The end points of Newton runs, and the tests that one must pass before it is believed."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxhaz._numerics import newton, quadrature
from jaxhaz._numerics.elimination import diagonal
from jaxhaz.optimize.objective import BARRIER, Objective
from jaxhaz.optimize.solver import WEAK_VARIANCE, NewtonResult

# Two runs whose values are this close have found the same maximum, or two that the data cannot choose between.
SAME_VALUE = 1e-6
# Rounding this large, in units of log-likelihood, could have made the maximum.
NOISY = 1e-5
# Refinements of the rule for one candidate. One that still outruns its rule is running away.
_REFINEMENTS = 6
# So many runs are worth making on all the rows. More than that begin with some steps on a rough objective, if there is one.
FEW_RUNS, ROUGH_STEPS = 4, 20


def crawls(rise: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether each run has all but stopped rising. It is on a curved ridge, which a walk follows far more quickly."""
    return rise < 1e-3


def trails(rise: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether each of some rival runs crawls, or at its pace would need a hundred turns to catch the best."""
    return rise < 5e-3 + (heights.max() - heights) / 10


def is_regular(solution: NewtonResult, free: np.ndarray) -> np.ndarray:
    """Whether each run ended at an interior maximum with usable curvature."""
    firm = ((diagonal(solution.covariance) < WEAK_VARIANCE) | ~free).all(axis=-1)
    return solution.converged & solution.definite & firm & ~solution.pressed.any(axis=-1)


@dataclass(frozen=True)
class Candidate:
    """One run's result, with the version of the objective (rule, guard) that it was computed on."""

    objective: Objective
    solution: NewtonResult
    free: np.ndarray
    verified: bool = False  # The quadrature rule has been checked at this point.

    @property
    def theta(self) -> np.ndarray:
        return self.solution.theta

    @property
    def value(self) -> float:
        """The objective, less what may be quadrature error."""
        if self.solution.outcome == newton.INFEASIBLE and not np.isfinite(self.solution.value):
            return -np.inf
        return float(self.solution.value - (0.0 if self.verified else self.solution.error))

    @property
    def converged(self) -> bool:
        return bool(self.solution.converged)

    @functools.cached_property
    def regular(self) -> bool:
        return bool(is_regular(self.solution, self.free))

    def again(
        self,
        theta: np.ndarray | None = None,
        free: np.ndarray | None = None,
        iterations: int = 300,
        give_up: newton.GiveUp | None = None,
    ) -> Candidate:
        """Another run on the same objective, from here unless told otherwise."""
        free = self.free if free is None else free
        start = self.theta if theta is None else theta
        return Candidate(
            self.objective, self.objective.solve(start[None], free, iterations, give_up=give_up).lane(0), free
        )

    def resolved(self) -> Candidate:
        """Refine the rule and refit until the rule holds at the optimum that it gives."""
        current = self
        for _ in range(_REFINEMENTS):
            if current.verified or (finer := current.objective.refined(current.theta)) is None:
                break
            if finer is current.objective:
                return Candidate(finer, current.solution, current.free, verified=True)
            refit = Candidate(finer, current.solution, current.free).again(iterations=100)
            if refit.solution.outcome == newton.INFEASIBLE:
                break
            current = refit
        return current


def run_from(
    objective: Objective, starts: np.ndarray, iterations: int = 100, path: Sequence[float] = BARRIER
) -> list[Candidate]:
    """A candidate for each start that is feasible."""
    if objective.constrained and len(starts) > 1 and len(path) > 1:
        # Runs that meet under the first weight of the barrier stay together, so one of them goes on.
        first = objective.solve(starts, iterations=iterations, path=path[:1], give_up=trails)
        heights = np.nan_to_num(first.value, nan=-np.inf)
        hopeful = first.converged | (heights > heights.max() - 10)
        once = np.unique(np.round(heights, 6), return_index=True)[1]
        starts = first.theta[np.sort(once[hopeful[once]])] if hopeful[once].any() else first.theta[:1]
        path = path[1:]
    solutions = objective.solve(starts, iterations=iterations, path=path, give_up=trails)
    found = [
        Candidate(objective, solutions.lane(i), objective.free, objective.family.closed) for i in range(len(starts))
    ]
    for candidate, regular in zip(found, is_regular(solutions, objective.free).tolist(), strict=True):
        vars(candidate)["regular"] = regular  # All at once is quicker than one by one.
    return [candidate for candidate in found if np.isfinite(candidate.value)]


def run_by_way_of(rough: Objective, objective: Objective, starts: np.ndarray) -> list[Candidate]:
    """As `run_from`, but the runs begin on a rough objective, and only the few best go on. The others get a value of -inf.

    The rough runs are short, since a limit of the family that suits a few rows need not suit them all.
    """
    runs = run_from(rough, starts, ROUGH_STEPS // 3, BARRIER[:1])
    going = sorted((run for run in runs if not run.converged), key=lambda run: -run.value)[: len(starts) // 2]
    runs = [run for run in runs if run.converged]
    runs += run_from(rough, np.array([run.theta for run in going]), ROUGH_STEPS * 2 // 3, BARRIER[:1]) if going else []
    if not (ends := distinct(runs)):
        return run_from(objective, starts)
    values = np.nan_to_num(objective.values(np.array([end.theta for end in ends]))[0], nan=-np.inf, neginf=-np.inf)
    order = [i for i in np.argsort(-values).tolist() if np.isfinite(values[i])]
    regular, odd = ([i for i in order if ends[i].regular == kind] for kind in (True, False))
    order = regular[:FEW_RUNS] + odd[: FEW_RUNS // 2]
    if not order:
        return run_from(objective, starts)
    solutions = objective.solve(np.array([ends[i].theta for i in order]), give_up=trails)
    finished = {
        i: Candidate(objective, solutions.lane(k), objective.free, objective.family.closed) for k, i in enumerate(order)
    }

    def continued(run: Candidate) -> Candidate:
        same = (each for i, each in finished.items() if abs(ends[i].value - run.value) < 1e-4)
        return next(same, Candidate(objective, run.solution._replace(value=-np.inf), run.free))

    # A run that had not come to rest is no sign of another maximum.
    others = [run for run in runs if run.converged and not any(run is ends[i] for i in order)]
    return [*map(continued, others), *finished.values()]


def distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The best first, with one for each value: the most regular of those that share it."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: -c.value):
        if not kept or kept[-1].value - candidate.value > SAME_VALUE + 1e-12 * abs(
            candidate.value
        ) + 2 * candidate.solution.error * (not candidate.verified):
            kept.append(candidate)
        elif (candidate.regular, candidate.converged) > (kept[-1].regular, kept[-1].converged):
            kept[-1] = candidate
    return kept


def noise(candidate: Candidate) -> float:
    """The roughness of the objective at the candidate: fourth differences over steps too short to feel its shape."""
    objective, size = candidate.objective.sample, len(candidate.theta)
    objective = candidate.objective if candidate.objective.small else objective.like(candidate.objective)
    curvature = np.nan_to_num(np.abs(np.diagonal(candidate.solution.hessian)), nan=0.0)
    steps = np.minimum(1e-6, 1e-3 / np.sqrt(curvature + 1e-300)) * candidate.free * np.cos(np.arange(size))
    values = objective.values(objective.moved(candidate.theta, np.arange(-6, 7)[:, None] * steps))[0]
    with np.errstate(invalid="ignore"):
        differences = np.abs(np.diff(values, 4))
    roughness = float(np.max(differences, where=np.isfinite(differences), initial=0.0)) / 16
    # Near a very sharp edge no step is short enough, so rounding must be shown to matter.
    return roughness if roughness < NOISY / 1000 else min(roughness, 3 * objective.rounding(candidate.theta))


def inspect_hazard(objective: Objective, theta: np.ndarray) -> tuple[float | None, float | None]:
    """The first time in the data's range at which h is negative, and at which H is not the integral of h."""
    if not (objective.family.of_lifetimes and (objective.family.signed or objective.family.closed)):
        return None, None
    for params, low, top in objective.ranges(theta):
        count = 384 if objective.waves or objective.spec.guarded else 64
        with np.errstate(all="ignore"):
            edges = np.union1d(
                np.linspace(np.log(low) - 3, np.log(top), 48), np.log(top * np.arange(1, count + 1) / count)
            )
            edges = np.append(max(edges[0] - 200, -690), edges)  # To see whether H starts from 0.
            nodes, half = quadrature.nodes(edges)
            hazard, cumulative = (
                c[0] for c in objective.curves(params[None], np.concatenate([nodes.ravel(), np.exp(edges)]))
            )
            rates, cumulative = hazard[: nodes.size].reshape(nodes.shape) * nodes, cumulative[nodes.size :]
            rates[0] = np.nan  # That first panel is far too wide to integrate.
            negative = rates < -1e-9 * np.nanmax(np.abs(rates), axis=1, keepdims=True, initial=0.0)
            if negative.any():
                return float(nodes[negative][0]), None
            if objective.family.closed and not objective.family.points:
                gap = np.abs(np.diff(cumulative) - half[:, 0] * (rates @ quadrature.WEIGHTS))
                # A jump close to a panel's end shows in no coefficient, but it cannot hide from the ends themselves.
                at_ends = hazard[nodes.size :] * np.exp(edges)
                ends = np.abs(at_ends[:-1] - rates[:, 0]) + np.abs(at_ends[1:] - rates[:, -1])
                allowed = 1e-6 * np.max(cumulative, where=np.isfinite(cumulative), initial=0.0)
                lifted = abs(cumulative[0]) > max(allowed, 1e4 * abs(at_ends[0]))
                if lifted and not objective.family.atom and objective.sees_birth:
                    return None, 0.0
                allowed += half[:, 0] * (100 * quadrature.panel_errors(rates) + ends / 20)
                if np.sum(gap > allowed) > 2:
                    return None, float(np.exp(edges[1:][gap > allowed][0]))
    return None, None
