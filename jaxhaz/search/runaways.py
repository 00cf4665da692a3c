"""Following parameters that run away, to see whether the likelihood rises without bound."""

from __future__ import annotations

import numpy as np

from jaxhaz.likelihood.objective import Objective
from jaxhaz.search.candidates import Candidate

# A parameter this many e-folds from a typical value, with no curvature to hold it, has run away.
FAR = 4.0
# A likelihood that gains this much at every further e-fold has no maximum. A spike on one failure gains 1.
_STEADY_GAIN = 0.1
# A density this many times its mean between the neighbouring failures is a spike.
_SPIKE = 30.0


def displacement(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """How many e-folds each parameter lies above a typical value."""
    result = []
    with np.errstate(all="ignore"):
        for value, centre, step, domain in zip(
            theta, objective.centre, objective.scale, objective.spec.domains, strict=True
        ):
            result.append(
                np.arcsinh((value - centre) / step) if domain.is_real else domain.link(value) - domain.link(centre)
            )
    return np.clip(np.nan_to_num(result), -750, 750)


def displaced(objective: Objective, i: int, amount: float) -> float:
    domain, centre = objective.spec.domains[i], objective.centre[i]
    with np.errstate(over="ignore"):
        return domain.shift(centre, np.sinh(amount) * objective.scale[i] if domain.is_real else amount)


def heading(objective: Objective, theta: np.ndarray, mask: np.ndarray) -> str:
    phrases = []
    for name, domain, away, chosen in zip(
        objective.names, objective.spec.domains, displacement(objective, theta), mask, strict=True
    ):
        end = domain.high if away > 0 else domain.low
        if chosen:
            phrases.append(
                f"`{name}` "
                + ("grows" if end == np.inf else "falls without limit" if end == -np.inf else f"tends to {end:g}")
            )
    return " and ".join(phrases)


def profile(candidate: Candidate, i: int, values: list[float]) -> list[Candidate]:
    """Refit with parameter i held at each value in turn, each from the last."""
    free = candidate.free.copy()
    free[i] = False
    results = []
    for value in values:
        start = candidate.theta.copy()
        start[i] = value
        results.append(candidate.again(start, free, 150))
        candidate = results[-1] if np.isfinite(results[-1].value) else candidate
    return results


def _pole(candidate: Candidate) -> str | None:
    """Whether the run stalled against a singularity, where each decade closer gains as much as the last."""
    objective, gradient = candidate.objective, np.nan_to_num(candidate.solution.gradient)
    i = int(np.argmax(np.abs(gradient)))
    if abs(gradient[i]) < 1e7:
        return None
    steps = np.zeros((3, len(gradient)))
    steps[:, i] = -np.sign(gradient[i]) * np.array([1e2, 1e3, 1e4]) / abs(gradient[i])
    with np.errstate(invalid="ignore"):
        near, far = -np.diff(objective.values(objective.moved(candidate.theta, steps))[0])
    if near > 0.01 and 0.8 < far / near < 1.25:
        return f"it keeps rising as `{objective.names[i]}` nears {candidate.theta[i]:.6g}, where the density at a failure becomes infinite"
    return None


def _steadily_gaining(candidate: Candidate, away: np.ndarray) -> np.ndarray | None:
    """A mask of the far parameter, if any, whose profile gains as much in one stretch as in the stretch before."""
    objective = candidate.objective
    for i in np.argsort(-np.abs(away))[:3]:
        if abs(away[i]) < FAR:
            break
        # Step back from the very end, where the run met rounding error or overflow.
        gap = min(1.0, abs(away[i]) / 8)
        places = away[i] * 0.85 - np.sign(away[i]) * gap * np.arange(3)
        outer, middle, inner = (
            c.value for c in profile(candidate, i, [displaced(objective, i, place) for place in places])
        )
        steady = outer - middle > _STEADY_GAIN * gap and 0.8 * (middle - inner) < outer - middle < 3 * (middle - inner)
        if steady and candidate.value > outer + 0.4 * (outer - middle) * 0.15 * abs(away[i]) / gap:
            return np.arange(len(away)) == i
    return None


def _overflowed(candidate: Candidate, away: np.ndarray) -> np.ndarray | None:
    """A mask of the far parameters, if they had narrowed the density to a spike when the arithmetic gave out."""
    objective = candidate.objective
    running = np.abs(away) > FAR
    if objective.spec.terms or not objective.small or not running.any():
        return None
    times = objective.exact_times[objective.exact_times > 0]
    if not len(times):
        return None
    gaps = np.diff(times, prepend=0.0)
    reach = 0.99 * np.minimum(gaps, np.append(gaps[1:], np.inf))
    points = np.array([candidate.theta, np.where(running, objective.centre, candidate.theta)])
    hazard, cumulative = objective.curves(points, np.concatenate([times - reach, times, times + reach]))
    with np.errstate(all="ignore"):
        before, at, after = np.split(np.exp(-np.where(np.isnan(cumulative), np.inf, cumulative)), 3, axis=1)
        # The density at each failure over its mean nearby: as found, and with the runaways at typical values.
        found, typical = np.split(hazard, 3, axis=1)[1] * at * 2 * reach / (before - after)
        spiked = np.isfinite(found) & (found > _SPIKE) & ~(typical > found / 10)
    return running if spiked.any() else None


def _spike(objective: Objective) -> str:
    if objective.fails_last:
        return (
            "because the only failure is also the longest time"
            if objective.events == 1
            else "because every failure is at the longest time"
        )
    return "which narrows part of the density to a spike on a failure"


def why_unbounded(candidate: Candidate) -> str | None:
    """Why the likelihood has no maximum, if a run that did not converge shows that it has none."""
    objective = candidate.objective
    if reason := _pole(candidate):
        return reason
    if not len(objective.exact_times):
        return None  # A product of probabilities is bounded.
    away = displacement(objective, candidate.theta) * candidate.free
    for find in (_steadily_gaining, _overflowed):
        if (running := find(candidate, away)) is not None:
            return f"it keeps rising as {heading(objective, candidate.theta, running)}, {_spike(objective)}"
    return None
