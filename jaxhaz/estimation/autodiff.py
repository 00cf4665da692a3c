"""Comparing the graph's score and Hessian with jax.grad and jax.hessian of the likelihood as the user typed it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz.estimation.findings import Finding
from jaxhaz.likelihood.confirmation import as_likelihood, both_readings, plain_likelihood, unit_numbers
from jaxhaz.likelihood.objective import Objective
from jaxhaz.likelihood.rows import thinned
from jaxhaz.numerics.kernels import own_settings
from jaxhaz.plain.arithmetic import Arithmetic, Traced
from jaxhaz.plain.floats import Floats
from jaxhaz.plain.formulas import NO_DERIVATIVE
from jaxhaz.plain.reader import read

# More rows would only repeat the same rules.
_MOST_ROWS = 200
# A unit whose term JAX gets wrong by this share has lost its digits, and is left out.
_LOST = 1e-7
# JAX's derivatives are read again this far aside, in the links, where only their rounding can have changed.
_ASIDE = 1e-11 * np.array([0.0, 1.0, -0.7])
_SUBJECTS = {"jax.grad": "score", "jax.hessian": "Hessian"}


class _NotComparableError(Exception):
    """Says why."""


def _comparable(objective: Objective, theta: np.ndarray) -> Objective:
    """The likelihood of some units on which the typed function keeps its digits."""
    whole, objective = objective, as_likelihood(objective.sample, theta)
    data, index = thinned(objective.data, _MOST_ROWS) if len(objective.data) > _MOST_ROWS else (objective.data, None)

    def on(data: Any, rows: np.ndarray) -> Objective:
        design = objective.design and objective.design.take(rows)
        return Objective(objective.family, data, objective.fixed, design, thin=False).like(whole, theta)

    objective = objective.like(whole, theta) if index is None else on(data, index)
    ours, theirs = both_readings(objective, theta)
    rows = np.flatnonzero((np.abs(ours - theirs) <= _LOST * (1 + np.abs(ours)))[unit_numbers(objective)])
    if not objective.data.event[rows].any():
        raise _NotComparableError("run as it is typed, the function has lost its digits at every failure")
    return objective if len(rows) == len(objective.data) else on(objective.data.take(rows), rows)


def _by_jax(objective: Objective, theta: np.ndarray, free: np.ndarray) -> list[np.ndarray | str]:
    """Each derivative in the solver's chart, with a last axis for `_ASIDE`; or why JAX has none.

    JAX differentiates, and NumPy runs the result, which spares compiling it.
    """
    noted = Arithmetic(replayed=True)
    plain_likelihood(noted, objective, theta).terms()

    def loglik(u: Any) -> Any:
        values = list(theta)
        for step, i in zip(u, free.tolist(), strict=True):
            values[i] = objective.spec.domains[i].move(theta[i], step, objective.scale[i], jnp)
        return plain_likelihood(Traced(noted.choices), objective, values).terms().sum()

    def both(u: Any) -> Sequence[Any]:
        # This is jax.hessian, with the gradient that it differentiates kept.
        return jax.jacfwd(lambda u: (jax.grad(loglik)(u),) * 2, has_aux=True)(u)[::-1]

    reasons, start = [], np.zeros(len(free))
    # Reverse mode alone has a rule for jax.custom_vjp, and forward mode alone for a while loop.
    for function in (
        both,
        lambda u: [jax.jacfwd(loglik)(u), jax.jacfwd(jax.jacfwd(loglik))(u)],
        lambda u: [jax.grad(loglik)(u)],
    ):
        try:
            with own_settings():
                traced = jax.make_jaxpr(function)(start)
        except NO_DERIVATIVE as error:
            reasons.append(f"JAX has no such derivative ({str(error).splitlines()[0][:100].rstrip('.')})")
            continue
        return [*read(traced, [np.outer(np.cos(np.arange(len(free))), _ASIDE)], Floats()), *reasons[:1]][:2]
    return [reasons[-1], reasons[0]]


def against_jax(
    objective: Objective, theta: np.ndarray, free: np.ndarray, tolerances: Sequence[float]
) -> list[Finding]:
    """A finding for each order, in units of the curvature."""
    try:
        objective = _comparable(objective, theta)
    except _NotComparableError as reason:
        return [Finding.not_comparable(name, str(reason)) for name in _SUBJECTS]
    jet, findings = objective.jet(theta), []
    widths = 1 / np.sqrt(np.maximum(np.nan_to_num(np.abs(np.diagonal(jet.hessian))), 1.0))[free]
    graph = (jet.gradient[free], widths), (jet.hessian[np.ix_(free, free)], np.outer(widths, widths))
    for (name, subject), theirs, (ours, units), tolerance in zip(
        _SUBJECTS.items(), _by_jax(objective, theta, free), graph, tolerances, strict=True
    ):
        if isinstance(theirs, str) or not np.isfinite(theirs).all():
            reason = (
                theirs
                if isinstance(theirs, str)
                else "JAX's is not finite, as where a `where` hides a NaN or a step overflows"
            )
            findings.append(Finding.not_comparable(name, reason))
            continue
        gaps = np.nan_to_num(np.abs(ours - theirs[..., 0]) * units, nan=np.inf)
        if tolerance < gaps.max() < 30 * np.max(np.ptp(theirs, axis=-1) * units):
            findings.append(
                Finding.not_comparable(
                    name, "JAX's is rounding noise, because the function loses digits as it is typed"
                )
            )
            continue
        worst = ", ".join(objective.names[free[i]] for i in np.unravel_index(np.argmax(gaps), gaps.shape))
        detail = (
            f"our {subject} against {name} of the typed likelihood, on {len(objective.data)} rows; worst in {worst}"
        )
        findings.append(Finding(name, float(gaps.max()), tolerance, detail))
    return findings
