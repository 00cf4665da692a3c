"""Independent checks of a fit's derivatives and integrals."""

from __future__ import annotations

import numpy as np

from jaxhaz._numerics.adaptive import integral
from jaxhaz._numerics.arrays import Array
from jaxhaz.data.lifetimes import is_panel
from jaxhaz.distributions.evaluation import Evaluator, apply
from jaxhaz.distributions.family import SHARE
from jaxhaz.errors import ModelError
from jaxhaz.estimation.autodiff import against_jax, on_few_rows
from jaxhaz.estimation.differences_check import GRADIENT, HESSIAN, against_differences, comparison_points
from jaxhaz.estimation.findings import Check, Finding
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.traits import provides
from jaxhaz.optimize.confirmation import confirm
from jaxhaz.optimize.graph_problem import GraphProblem
from jaxhaz.optimize.hazard_diagnosis import inspect_hazard
from jaxhaz.optimize.infeasibility import claim_at
from jaxhaz.optimize.problems import problem_of
from jaxhaz.rules.levels import falls_back_on_panels, finer_level, levels_of

# Relative. Both rules are laid for 1e-11 or better.
_INTEGRAL = 1e-8
# In units of log-likelihood. No comparison of models could feel less.
_VALUE = 1e-6


def _derivatives(objective: GraphProblem, theta: np.ndarray) -> list[Finding]:
    """The findings on the gradient and the Hessian: against differences, and then against JAX."""
    if not (plan := comparison_points(objective, theta)):
        return []
    for point in plan.points[: 3 if objective.spec.creased else 1]:
        few = on_few_rows(objective, point) if objective.term.is_approximate else objective
        findings = against_differences(few, point, plan)
        if all(finding.ok for finding in findings):
            break
    return [*findings, *against_jax(objective, point, plan.free, (GRADIENT, HESSIAN))]


def _value(objective: GraphProblem, theta: np.ndarray) -> Finding:
    allowed = _VALUE * max(1.0, float(objective.events) / 1e5)
    name = "log-likelihood" if objective.term.is_likelihood else "objective"
    return Finding(
        name, objective.rounding(theta, 6), allowed, "its largest change when every step is rounded at random"
    )


def _function(objective: GraphProblem, theta: np.ndarray) -> Finding:
    reading = confirm(
        objective, theta, float(objective.values(theta[None])[0][0]) if objective.small else None, quick=False
    )
    detail = "each unit's term against the model's own function, read by NumPy"
    detail += f", and by mpmath for {reading.by_mpmath} at which it loses its digits" * bool(reading.by_mpmath)
    detail += f"; not comparable for {reading.undecided}, which mpmath cannot settle" * bool(reading.undecided)
    return Finding("function", reading.error, reading.allowed, reading.fault or detail)


def _quadrature(objective: GraphProblem, theta: np.ndarray) -> Finding:
    deeper = objective.with_panels(objective.panels.rival())
    used, finer = (float(p.values(theta[None])[0][0]) for p in (objective, deeper))
    error = abs(used - finer) / max(objective.events, 1)
    return Finding(
        "quadrature",
        error,
        _INTEGRAL,
        f"per failure, {len(objective.edges) - 1} panels against {len(deeper.edges) - 1}",
    )


def _fixed_rule(record: GraphRecord) -> Finding:
    """Compare the log-likelihood on the fit's fixed rules with that on finer ones, or on adaptive panels where those can serve."""
    objective, levels = record.problem, levels_of(record.family, record.term)
    family, latents = objective.family, len(record.term.intensity.all_latents) * record.term.is_approximate
    finest = finer_level(levels, family.level or 0)
    if panels := falls_back_on_panels(family, record.term):
        finest = record.family.changed(level=finest.level)
    exact = problem_of(finest, objective.data, objective.fixed, objective.design, record.term).like(
        objective, record.theta
    )
    used, finer = (float(each.values(record.theta[None])[0][0]) for each in (objective, exact))
    details = [f"{family.points} nodes a row against {'adaptive panels' if panels else finest.points}"] * bool(
        family.points
    )
    own = (
        "the forward equation's solver against one with more steps"
        if is_panel(record.data) and not latents
        else "the likelihood's own integrals against those on more nodes"
    )
    details += [own] * record.term.is_approximate
    name = "frailty quadrature" if latents else "quadrature"
    return Finding(name, abs(used - finer) / max(objective.events, 1), _INTEGRAL, f"per failure, {', '.join(details)}")


def _closed_form_errors(source: Evaluator, t: Array) -> tuple[Array, Array]:
    """The relative errors of a closed H against the integral of h at the times t, and of F(Q(p)) against p for a given quantile function."""
    life, family = source.over(t), source.family
    low, high = life.support
    t = np.clip(t, low + 1e-3 * (t.max() - low), high * (1 - 1e-6))
    gaps = quantiles = np.zeros(1)
    if family.closed:
        breaks = np.log(np.maximum(life.kinks - low, 0.0))
        area = integral(
            lambda age: np.maximum(life.hazard(low + age), 0.0), t[0] - low, t[-1] - low, life.resolution, breaks
        )
        gaps = np.asarray(life.cumulative(t) - area(t - low))
        # Differences from the first time leave out a mass at 0, or a singularity at a threshold.
        gaps = np.abs(gaps if low == 0 and not family.birth.atom else gaps - gaps[0]) / np.abs(area(t - low)).max()
    if family.quantile is not None:
        p = np.array([1e-3, 0.1, 0.5, 0.9, 0.999])
        ages = source.function(family.quantile, SHARE)(p)
        shares = -np.expm1(-source.over(np.where(ages < np.inf, ages, t[0])).cumulative(ages))
        quantiles = np.nan_to_num(np.where(ages == np.inf, 0.0, np.abs(shares / p - 1)), nan=np.inf)
    return gaps, quantiles


def _closed_forms(objective: GraphProblem, theta: np.ndarray) -> list[Finding]:
    """The findings on the model's own H and quantile function, if it has them, over the range of the data."""
    model = objective.family
    params, low, top = objective.ranges(theta)[0]
    top = max(top * (1 - 1e-6), low)  # A limit of the family may end in a wall at the last time.
    t = np.unique(np.concatenate([np.geomspace(low, top, 32), np.linspace(low, top, 34)[1:-1]]))
    try:
        gaps, quantiles = apply(
            model, dict(zip(model.parameters, params.tolist(), strict=False)), _closed_form_errors, t
        )
    except ModelError as error:
        return [Finding("closed form", np.inf, _INTEGRAL, str(error))]
    findings = [
        Finding(
            "closed form",
            float(gaps.max()),
            _INTEGRAL,
            f"H against the integral of h; worst at t = {t[np.argmax(gaps)]:.6g}",
        )
    ]
    return findings * model.closed + [Finding("quantile", float(quantiles.max()), _INTEGRAL, "F(Q(p)) against p")] * (
        model.quantile is not None
    )


def _of_hazard(record: GraphRecord) -> list[Finding]:
    """The findings on whether the fitted curves are a distribution, and agree with one another."""
    objective, theta, findings = record.problem, record.theta, []
    if record.family.closed or record.family.quantile is not None:
        with np.errstate(all="ignore"):
            findings += _closed_forms(objective, theta)
    negative = inspect_hazard(objective, theta)[0]
    detail = f"from 0 to {objective.top:.6g}" if negative is None else f"h < 0 near t = {negative:.6g}"
    findings.append(Finding("hazard nonnegative", float(negative is not None), 0.0, detail))
    if record.family.claims:
        fault = claim_at(objective, theta)
        findings.append(
            Finding("distribution", float(fault is not None), 0.0, fault or "the formula is what it claims")
        )
    return findings


def check_fit(record: GraphRecord) -> Check:
    """Run every check that applies to the fit."""
    if not record.data.events:
        raise ModelError("With no failure nothing was maximised, so there is nothing to check.")
    record.require_whole("A check")
    objective, theta = record.problem, record.theta
    with np.errstate(all="ignore"):
        derivatives = _derivatives(objective, theta)
        findings = [*derivatives[:2], _value(objective, theta)]
        if objective.family.level is not None:
            findings.append(_fixed_rule(record))
        if not objective.is_exact:
            findings.append(_quadrature(objective, theta))
    if provides(record, "distribution"):
        findings += _of_hazard(record)
    return Check((*findings, _function(objective, theta), *derivatives[2:]))
