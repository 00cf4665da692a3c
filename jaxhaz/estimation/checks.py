"""Independent checks of a fit's derivatives and integrals, and of a user's hand-derived ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.core.evaluation import Evaluator, apply
from jaxhaz.errors import JaxhazError, ModelError, listing, unknown
from jaxhaz.estimation import likelihood, rules
from jaxhaz.estimation.candidates import Candidate, inspect_hazard
from jaxhaz.estimation.problem import Problem, lane
from jaxhaz.estimation.record import Record
from jaxhaz.numerics import quadrature
from jaxhaz.numerics.adaptive import integral
from jaxhaz.numerics.derivatives import richardson_jet
from jaxhaz.numerics.kernels import Array, to_numpy

# In units of the curvature. Richardson differences of a float64 sum reach about 1e-9 and 1e-7.
_GRADIENT, _HESSIAN = 1e-6, 1e-4
# Relative. Both rules are laid for 1e-11 or better.
_INTEGRAL = 1e-8


@dataclass(frozen=True)
class Finding:
    """One comparison: what was checked, the discrepancy, the most allowed, and where the worst was."""

    name: str
    error: float
    tolerance: float
    detail: str = ""

    @property
    def ok(self) -> bool:
        return bool(self.error <= self.tolerance)


@dataclass(frozen=True, repr=False)
class Check:
    """The outcome of `fit.check()` or `jh.check_derivatives`.

    Attributes
    ----------
    findings : tuple
        Each has `name`, `ok`, `error`, `tolerance` and `detail`.
    """

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether everything passed."""
        return all(finding.ok for finding in self.findings)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the findings that did not pass."""
        return tuple(finding.name for finding in self.findings if not finding.ok)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        width = max(len(finding.name) for finding in self.findings)
        return "\n".join(
            f"{'ok' if f.ok else 'WRONG':5}  {f.name:{width}}  error {f.error:.1e} (allowed {f.tolerance:.0e})  {f.detail}".rstrip()
            for f in self.findings
        )


def _derivatives(problem: Problem, theta: np.ndarray) -> list[Finding]:
    free = np.flatnonzero(problem.free)
    if not len(free):
        return []
    if problem.constrained:  # Differences need room on both sides.
        theta = problem.solve(theta[None], barrier=0.1).theta[0]
    theta = np.where(problem.free & (problem.slopes(theta) == 0), 1e-2 * problem.centre, theta)

    def jet(point: np.ndarray) -> likelihood.Solution:
        return lane(problem.solve(point[None], iterations=0, barrier=0.0), 0)

    widths = 1 / np.sqrt(np.maximum(np.nan_to_num(np.abs(np.diagonal(jet(theta).hessian))), 1.0))
    # At the maximum a gradient that is wrong by a factor is still 0, so the comparison is made a little way off.
    aside = problem.moved(
        theta, np.outer([0.3, -0.3, 0.03, -0.03, 0.0], widths * problem.free * np.cos(np.arange(len(theta))))
    )
    point = aside[np.argmax(np.isfinite(problem.values(aside)[0]))]
    exact = jet(point)

    def values(offsets: np.ndarray) -> np.ndarray:
        steps = np.zeros((len(offsets), len(theta)))
        steps[:, free] = offsets
        return problem.values(problem.moved(point, steps))[0]

    widths, names = widths[free], [problem.names[i] for i in free]
    numeric = richardson_jet(values, widths / 2)
    first = np.nan_to_num(np.abs(exact.gradient[free] - numeric.gradient) * widths, nan=np.inf)
    second = np.nan_to_num(
        np.abs(exact.hessian[np.ix_(free, free)] - numeric.hessian) * np.outer(widths, widths), nan=np.inf
    )
    i, j = np.unravel_index(np.argmax(second), second.shape)
    # Rounding in a sum grows with its size, and differences inherit it.
    slack = max(1.0, abs(exact.value) / 1e6)
    return [
        Finding(
            "gradient",
            float(first.max()),
            _GRADIENT * slack,
            f"against finite differences; worst in {names[np.argmax(first)]}",
        ),
        Finding(
            "hessian",
            float(second.max()),
            _HESSIAN * slack,
            f"against finite differences; worst in {names[i]}, {names[j]}",
        ),
    ]


def _quadrature(problem: Problem, theta: np.ndarray) -> Finding:
    edges = problem.edges
    if 2 * len(edges) < rules.MOST_PANELS:
        edges = quadrature.halved(edges)
    else:  # No room for twice the panels: use as many, with every edge moved.
        edges = np.concatenate([edges[:1], quadrature.halved(edges)[3:-1:2], edges[-1:]])
    if problem.from_zero and len(edges) + 2 <= rules.MOST_PANELS:
        deeper = problem.with_edges(np.concatenate([edges[0] - [2.0, 1.0], edges]))
    else:
        deeper = problem.with_edges(edges)
    used, finer = (float(p.values(theta[None])[0][0]) for p in (problem, deeper))
    error = abs(used - finer) / max(problem.data.events, 1)
    return Finding(
        "quadrature", error, _INTEGRAL, f"per failure, {len(problem.edges) - 1} panels against {len(deeper.edges) - 1}"
    )


def _closed_form_errors(source: Evaluator, t: Array) -> tuple[Array, Array]:
    life = source.over(t)
    low, high = life.support
    t = jnp.clip(t, low + 1e-3 * (jnp.max(t) - low), high * (1 - 1e-6))

    def hazard(age: Array) -> Array:
        return jnp.maximum(life.hazard(low + age), 0.0)

    # Differences from the first time, so that a mass at 0 or a singularity at a threshold does not enter.
    area = jax.vmap(
        integral(hazard, t[0] - low, t[-1] - low, life.resolution, jnp.log(jnp.maximum(life.kinks - low, 0.0)))
    )(t - low)
    closed = jax.vmap(life.cumulative)(t)
    plain = (low == 0) & (not source.model.atom)
    gap = jnp.where(plain, closed - area, (closed - closed[0]) - (area - area[0]))
    quantile = jnp.zeros(1)
    if source.model.quantile is not None:
        p = jnp.array([1e-3, 0.1, 0.5, 0.9, 0.999])
        ages = jax.vmap(lambda q: source.model.quantile(q, source.params))(p)  # type: ignore[misc]
        quantile = jnp.where(
            ages == jnp.inf,
            0.0,
            jnp.abs(-jnp.expm1(-jax.vmap(source.over(jnp.where(ages < jnp.inf, ages, t[0])).cumulative)(ages)) / p - 1),
        )
    return jnp.abs(gap) / jnp.max(jnp.abs(area)), jnp.nan_to_num(quantile, nan=jnp.inf)


def _closed_forms(problem: Problem, theta: np.ndarray) -> list[Finding]:
    model = problem.model
    params, low, top = problem.ranges(theta)[0]
    t = np.unique(np.concatenate([np.geomspace(low, top, 32), np.linspace(low, top, 34)[1:-1]]))
    t = np.append(t, np.full(64 - len(t), t[-1]))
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


def check_fit(record: Record) -> Check:
    """Run every check that applies to the fit."""
    problem, theta = record.problem, record.theta
    findings = _derivatives(problem, theta)
    if not record.model.closed:
        findings.append(_quadrature(problem, theta))
    if record.model.closed or record.model.quantile:
        findings += _closed_forms(problem, theta)
    here = Candidate(
        problem, lane(problem.solve(theta[None], iterations=0, barrier=0.0), 0)._replace(theta=theta), problem.free
    )
    negative = inspect_hazard(here)[0]
    detail = f"from 0 to {problem.top:.6g}" if negative is None else f"h < 0 near t = {negative:.6g}"
    return Check((*findings, Finding("hazard nonnegative", float(negative is not None), 0.0, detail)))


def _entries(given: Any, names: Sequence[str], order: int) -> dict[tuple[str, ...], float]:
    """A score (order 1) or Hessian (order 2) as {names: value}, from an array or a possibly partial or nested dict."""
    if not isinstance(given, Mapping):
        array = np.asarray(given, float)
        if array.shape != (len(names),) * order:
            raise JaxhazError(
                f"Expected shape {(len(names),) * order} for the parameters {listing(names)}, not {array.shape}."
            )
        return {tuple(names[i] for i in index): float(value) for index, value in np.ndenumerate(array)}
    entries = {}
    for key, value in given.items():
        for inner, number in value.items() if isinstance(value, Mapping) else [(None, value)]:
            entries[(key, inner) if inner else key if isinstance(key, tuple) else (key,)] = float(number)
    for key in entries:
        if len(key) != order or not set(key) <= set(names):
            raise JaxhazError(unknown("parameter" if order == 1 else "pair of parameters", ", ".join(key), names))
    return entries


def check_by_hand(problem: Problem, theta: np.ndarray, score: Any, hessian: Any, tolerance: float) -> Check:
    """Compare hand-derived derivatives of the log-likelihood at `theta` with autodiff, entry by entry."""
    jet = to_numpy(likelihood.natural_jet(problem.spec, problem.inputs, theta))
    if not np.isfinite(jet.value):
        raise ModelError("The log-likelihood is not finite at these parameters, so it has no derivatives to compare.")
    params, findings = dict(zip(problem.names, theta.tolist(), strict=True)), []
    curvature = np.sqrt(np.abs(np.diagonal(jet.hessian)))
    for label, given, exact, order in (("score", score, jet.gradient, 1), ("hessian", hessian, jet.hessian, 2)):
        if given is None:
            continue
        with jax.enable_x64(True):
            entries = _entries(
                given(dict(params)) if callable(given) else given,
                [n for n in problem.names if n not in problem.fixed],
                order,
            )
        for key, value in entries.items():
            index = tuple(problem.names.index(name) for name in key)
            size = max(abs(exact[index]), 1e-3 * np.prod(curvature[list(index)]), 1e-300)
            error = abs(value - exact[index]) / size if np.isfinite(value) else np.inf
            findings.append(
                Finding(
                    f"{label}[{', '.join(key)}]",
                    float(error),
                    tolerance,
                    f"given {value:.8g}, autodiff {exact[index]:.8g}",
                )
            )
    if not findings:
        raise JaxhazError("Give a `score`, a `hessian` or both to check.")
    return Check(tuple(findings))
