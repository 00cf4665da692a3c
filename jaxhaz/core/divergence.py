"""Following parameters that run away, to see whether the likelihood rises without bound."""

from __future__ import annotations

import math

import numpy as np

from jaxhaz._numerics import newton
from jaxhaz._numerics.arrays import HUGE
from jaxhaz.core.candidates import NOISY, Candidate, crawls
from jaxhaz.core.problem import Problem

# A parameter this far, on the log scale, from a typical value, with no curvature to hold it, has run away.
FAR = 4.0
# A likelihood that gains this much at every further unit of a log has no maximum. A spike on one failure gains 1.
_STEADY_GAIN = 0.1
# A parameter within this factor of the largest or least float has no room for a walk, or for a difference.
_ROOM = 1e36


def displacement(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """How far each parameter lies above a typical value, on the log scale."""
    result = []
    with np.errstate(all="ignore"):
        for value, centre, step, domain in zip(theta, problem.centre, problem.scale, problem.domains, strict=True):
            result.append(
                np.arcsinh((value - centre) / step) if domain.is_real else domain.link(value) - domain.link(centre)
            )
    return np.array([0.0 if math.isnan(x) else min(max(x, -750.0), 750.0) for x in result])


def displaced(problem: Problem, i: int, amount: float) -> float:
    domain, centre = problem.domains[i], problem.centre[i]
    with np.errstate(over="ignore"):
        return domain.shift(centre, np.sinh(amount) * problem.scale[i] if domain.is_real else amount)


def heading(problem: Problem, ways: np.ndarray, mask: np.ndarray) -> str:
    """In words, where the chosen parameters go, each upwards if its entry in `ways` is positive."""
    phrases = []
    for name, domain, away, chosen in zip(problem.names, problem.domains, ways, mask, strict=True):
        end = domain.high if away > 0 else domain.low
        if chosen:
            phrases.append(
                f"`{name}` "
                + ("grows" if end == np.inf else "falls without limit" if end == -np.inf else f"tends to {end:g}")
            )
    return " and ".join(phrases)


def profile(candidate: Candidate, i: int, values: list[float], hurried: bool = False) -> list[Candidate]:
    """Refit with parameter i held at each value in turn, each from the last."""
    free = candidate.free.copy()
    free[i] = False
    results = []
    for value in values:
        start = candidate.theta.copy()
        start[i] = value
        results.append(candidate.again(start, free, 150, crawls if hurried else None))
        candidate = results[-1] if np.isfinite(results[-1].value) else candidate
    return results


def _pole(candidate: Candidate) -> str | None:
    """Whether the run stalled against a singularity, where each decade closer gains as much as the last."""
    problem, gradient = candidate.problem, np.nan_to_num(candidate.solution.gradient)
    i = int(np.argmax(np.abs(gradient)))
    if abs(gradient[i]) < 1e7:
        return None
    steps = np.zeros((3, len(gradient)))
    # With c failures on a pole at a distance d, the slope is c / d and the curvature c / d^2.
    distance = np.fmax(1 / abs(gradient[i]), abs(gradient[i] / candidate.solution.hessian[i, i]))
    steps[:, i] = -np.sign(gradient[i]) * np.array([1e2, 1e3, 1e4]) * distance
    with np.errstate(invalid="ignore"):
        near, far = -np.diff(problem.values(problem.moved(candidate.theta, steps))[0])
    if near > 0.01 and 0.8 < far / near < 1.25:
        return f"it keeps rising as `{problem.names[i]}` nears {candidate.theta[i]:.6g}, where the density at a failure becomes infinite"
    return None


def _steadily_gaining(candidate: Candidate, away: np.ndarray) -> np.ndarray | None:
    """A mask of the far parameter, if any, whose profile gains as much in one stretch as in the stretch before."""
    problem = candidate.problem
    for i in np.argsort(-np.abs(away))[:3]:
        if abs(away[i]) < FAR:
            break
        # Step back from the very end, where the run met rounding error or overflow.
        gap = min(1.0, abs(away[i]) / 8)
        places = away[i] * 0.85 - np.sign(away[i]) * gap * np.arange(3)
        runs = profile(candidate, i, [displaced(problem, i, place) for place in places], hurried=True)
        outer, middle, inner = (run.value for run in runs)
        steady = outer - middle > _STEADY_GAIN * gap and 0.8 * (middle - inner) < outer - middle < 3 * (middle - inner)
        kept_on = candidate.value > outer + 0.4 * (outer - middle) * 0.15 * abs(away[i]) / gap
        at_rest = all(run.solution.outcome != newton.RUNNING for run in runs)
        if steady and kept_on and at_rest and problem.rounding(runs[0].theta) < outer - middle:
            return np.arange(len(away)) == i
    return None


def _overflowed(candidate: Candidate, away: np.ndarray) -> np.ndarray | None:
    """A mask of the far parameters, if they had narrowed the density to a spike when the arithmetic gave out."""
    problem, running = candidate.problem, np.abs(away) > FAR
    typical = np.where(running, problem.centre, candidate.theta)
    return running if running.any() and problem.diagnosis.has_spike(candidate.theta, typical) else None


def at_edge(candidate: Candidate) -> np.ndarray:
    """The free parameters that are about to leave the range of a float."""
    size = np.abs(candidate.theta)
    return candidate.problem.free & (((size > 0) & (size < _ROOM / HUGE)) | (size > HUGE / _ROOM))


def why_unbounded(candidate: Candidate) -> str | None:
    """Why the likelihood has no maximum, if a run that did not converge shows that it has none."""
    problem, diagnosis = candidate.problem, candidate.problem.diagnosis
    if reason := _pole(candidate) or diagnosis.singularity(candidate.theta):
        return reason
    if diagnosis.is_bounded:
        return None
    away = displacement(problem, candidate.theta) * candidate.free
    # A maximum that lies beyond the range of a float is approached as steadily as a spike is.
    cut_short = at_edge(candidate).any() and not diagnosis.is_spike_certain
    for find in (_overflowed,) if cut_short else (_steadily_gaining, _overflowed):
        if (running := find(candidate, away)) is not None:
            return f"it keeps rising as {heading(problem, away, running)}, {diagnosis.spike_words}"
    return None


def is_high_by_rounding(problem: Problem, theta: np.ndarray) -> bool:
    """Whether a point is so far along a ridge that it may be above the cut-off by rounding alone."""
    return (
        np.abs(displacement(problem, theta) * problem.free).max() > FAR / 2
        and not problem.rounding(theta, 1) < NOISY / 100
    )
