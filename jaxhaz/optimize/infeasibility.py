"""Explaining why a model gives the data no likelihood at all."""

from __future__ import annotations

import numpy as np

from jaxhaz.distributions.evaluation import apply, margins_of
from jaxhaz.distributions.family import values_of
from jaxhaz.distributions.validation import broken_claim
from jaxhaz.errors import DataError, JaxhazError, ModelError
from jaxhaz.optimize.graph_problem import GraphProblem


def row_at(problem: GraphProblem, time: float, failed: bool) -> int | None:
    """The first row of the data as given that ends at the time: an exact failure, if `failed`."""
    data = problem.given
    found = (data.lower == time) & (data.weights() > 0) & ((data.upper == time) | (not failed))
    return int(np.argmax(found)) if found.any() else None


def why_infeasible(problem: GraphProblem, points: np.ndarray) -> JaxhazError:
    """The error to raise when none of the points has a finite likelihood."""
    model = problem.family
    tried = "at the starting point" if len(points) == 1 else "for every parameter value tried"
    if problem.spec.zero_failures and not model.birth.allows_failure_at_zero(problem.hazards(points, np.zeros(1))):
        return DataError(
            f"a unit failed at exactly 0, where the density of {model.name} is 0 or infinite. Give the interval in "
            "which it failed (jh.Lifetimes.intervals), or use jh.instantaneous(model) or jh.early_failures(model).",
            row_at(problem, 0.0, failed=True),
        )

    if model.support and not problem.spec.targets:
        ends = values_of(model.support, dict(zip(model.parameters, points.T, strict=False)), np)
        low, high = np.min(ends[0]), np.max(ends[1])
        if len(outside := problem.exact_times[(problem.exact_times < low) | (problem.exact_times >= high)]):
            return DataError(
                f"a unit failed at t = {outside[0]:.6g}, but {tried} {model.name} lets units fail only from t = {low:.6g} "
                f"until just before t = {high:.6g}. Widen that with a fixed value, or give the model a scale with jh.scaled.",
                row_at(problem, outside[0], failed=True),
            )

    times = np.concatenate(
        [
            problem.times,
            np.geomspace(problem.low * 1e-7, problem.top, 256),
            np.linspace(0, problem.top, 257)[1:],
        ]
    )
    hazard = problem.hazards(points, times)
    failure = np.isin(times, problem.exact_times)
    faults = {
        "is NaN": (np.isnan(hazard), "Look for a log, root or power of a negative number, or 0/0."),
        "is negative": (hazard < 0, "A hazard is never negative: check the formula and the parameters' domains."),
        "is 0": ((hazard == 0) & failure, "The model gives that failure no chance."),
        "is infinite": (
            np.isinf(hazard),
            "The model lets no unit live that long, or the formula overflows: try a larger unit of time.",
        ),
    }
    fault, (where, advice) = max(faults.items(), key=lambda item: item[1][0].any(axis=1).mean())
    if where.any(axis=1).mean() > 0.5:
        i = int(np.argmax(where.sum(axis=0)))
        row = row_at(problem, times[i], failed=fault == "is 0")
        place = f"t = {times[i]:.6g}" + ("" if row is None else f" (row {row}, counting from 0)")
        example = ", ".join(
            f"{name}={value:.4g}" for name, value in zip(model.parameters, points[np.argmax(where[:, i])], strict=False)
        )
        return ModelError(
            f"The hazard of {model.name} {fault} at {place} with {example}, and the likelihood fails {tried}. {advice}"
        )
    return ModelError(
        f"The likelihood of {model.name} is not finite {tried}. Check that the hazard has a finite integral from 0 and "
        "that the fixed values and the validity condition can be met. A model with no time scale may need jh.scaled."
    )


def claim_at(problem: GraphProblem, theta: np.ndarray) -> str | None:
    """What is wrong with a cdf, survival function or density at the parameters of the most extreme rows."""
    family = problem.family
    if not family.claims:
        return None
    points = (dict(zip(family.domains, params, strict=False)) for params, _, _ in problem.ranges(theta))
    return next(filter(None, (broken_claim(family, params) for params in points)), None)


def require_claims(problem: GraphProblem) -> None:
    """Refuse a formula that is not what it is said to be at any of some ordinary points."""
    family, faults = problem.family, []
    if not family.claims:
        return
    # None is round, since a slip in a constant often does no harm at 1.
    links = 0.4 + 0.5 * np.cos(np.outer(np.arange(1, 9), np.arange(1, problem.own + 1)) * 2.4)
    links[4:] = 4 * (links[4:] - 0.5)
    for theta in problem.typical.place(links, problem.typical.log_time):
        params = dict(zip(family.domains, theta.tolist(), strict=True))
        # Outside its own validity condition a formula claims nothing.
        outside = family.valid and np.any(apply(family, params, margins_of) < 0)
        if outside or (fault := broken_claim(family, params)) is None:
            return
        faults.append((", ".join(f"{name}={value:.4g}" for name, value in params.items()), fault))
    raise ModelError(f"{family.name} is not a distribution, at {faults[0][0]} or elsewhere. {faults[0][1]}")
