"""Comparing the graph's score and Hessian with jax.grad and jax.hessian of the likelihood as the user typed it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._interpreter.arithmetic import Arithmetic, TracedArithmetic
from jaxhaz._interpreter.digits import Digits
from jaxhaz._interpreter.floats import Floats
from jaxhaz._interpreter.jaxprs import NO_DERIVATIVE, constants_of
from jaxhaz._interpreter.reader import read
from jaxhaz._numerics.kernels import own_settings
from jaxhaz.distributions.accuracy import DIGITS, inexactness
from jaxhaz.estimation.findings import Finding
from jaxhaz.optimize.confirmation import as_likelihood, graph_terms, plain_data, plain_terms
from jaxhaz.optimize.graph_problem import GraphProblem

# More rows would only repeat the same rules. With many nodes for each row, fewer are taken.
_MOST_ROWS = 200
# A unit whose term JAX gets wrong by this share has lost its digits, and is left out.
_LOST = 1e-7
# JAX's derivatives are read again this far aside, in the links, where only their rounding can have changed.
_ASIDE = 1e-11 * np.array([0.0, 1.0, -0.7])
# Where the two differ, mpmath reads JAX's derivatives again if they take fewer steps than this: a few seconds.
_MOST_PRECISE = 10**6
_SUBJECTS = {"jax.grad": "score", "jax.hessian": "Hessian"}


class _NotComparableError(Exception):
    """Says why."""


def on_few_rows(whole: GraphProblem, theta: np.ndarray) -> GraphProblem:
    """The likelihood of enough units to try every rule."""
    objective = as_likelihood(whole.sample, theta)
    integrals = max(len(term.intensity.all_latents) for term in whole.term.terms) - 1 + (whole.family.level is not None)
    if len(objective.data) <= (most := _MOST_ROWS // 4 ** max(integrals, 0)):
        return objective.like(whole, theta)
    return objective.on_rows(*objective.thinned(most, 2 if objective.spec.groups else 16)).like(whole, theta)


def _comparable(whole: GraphProblem, theta: np.ndarray) -> GraphProblem:
    """The likelihood of some units on which the typed function keeps its digits."""
    objective = on_few_rows(whole, theta)
    ours, theirs = graph_terms(objective, theta), plain_terms(objective, theta)
    rows = np.flatnonzero(
        (np.abs(ours - theirs) <= _LOST * (1 + np.abs(ours)) + inexactness(objective.family))[objective.clusters]
    )
    if not objective.data.event[rows].any():
        raise _NotComparableError("run as it is typed, the function has lost its digits at every failure")
    return (
        objective
        if len(rows) == len(objective.data)
        else objective.on_rows(objective.data.take(rows), rows).like(whole, theta)
    )


def _by_jax(objective: GraphProblem, theta: np.ndarray, free: np.ndarray) -> tuple[Any, list[str]]:
    """The jaxpr of as many of the two derivatives, in the solver's chart, as JAX has, and why it has not the others."""
    noted = Arithmetic(replayed=True)
    objective.term.definition(plain_data(noted, objective, theta))

    def loglik(u: Any) -> Any:
        values = list(theta)
        for step, i in zip(u, free.tolist(), strict=True):
            values[i] = objective.spec.domains[i].move(theta[i], step, objective.scale[i], jnp)
        xp, penalty = TracedArithmetic(noted.choices), objective.term.penalty
        total = objective.term.definition(plain_data(xp, objective, values)).sum()
        return total - penalty.definition(xp, values) if penalty else total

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
            if any(isinstance(value, jax.core.Tracer) for value in constants_of(traced)):
                jax.clear_caches()  # JAX 0.10's rule for `expn` leaves the tracer there too.
                raise NotImplementedError("one of its rules leaks a tracer")
        except NO_DERIVATIVE as error:
            reasons.append(f"JAX has no such derivative ({str(error).splitlines()[0][:100].rstrip('.')})")
            continue
        return traced, reasons[: 2 - len(traced.out_avals)]
    return None, [reasons[-1], reasons[0]]


def _read(traced: Any, numbers: Floats, aside: np.ndarray) -> list[np.ndarray]:
    """NumPy runs what JAX has differentiated, which spares compiling it."""
    offsets = np.outer(np.cos(np.arange(traced.in_avals[0].size)), aside)
    return [numbers.rounded(each) for each in read(traced, [numbers.exact(offsets)], numbers)]


def _work(closed: Any) -> int:
    """How many numbers a jaxpr computes."""
    return sum(
        _work(each.params["jaxpr"]) if "jaxpr" in each.params else sum(variable.aval.size for variable in each.outvars)
        for each in getattr(closed, "jaxpr", closed).eqns
    )


def against_jax(
    objective: GraphProblem, theta: np.ndarray, free: np.ndarray, tolerances: Sequence[float]
) -> list[Finding]:
    """A finding for each order, in units of the curvature."""
    try:
        objective = _comparable(objective, theta)
    except _NotComparableError as reason:
        return [Finding.not_comparable(name, str(reason)) for name in _SUBJECTS]
    jet, (traced, lacking), strained = objective.jet(theta), _by_jax(objective, theta, free), list[Any]()
    tolerances = [tolerance + inexactness(objective.family) for tolerance in tolerances]
    widths = 1 / np.sqrt(np.maximum(np.nan_to_num(np.abs(np.diagonal(jet.hessian))), 1.0))[free]
    graph = (jet.gradient[free], widths), (jet.hessian[np.ix_(free, free)], np.outer(widths, widths))
    with np.errstate(over="call", under="call", call=lambda *event: strained.append(event)):
        floats = [] if traced is None else _read(traced, Floats(), _ASIDE)
    precisely = functools.cache(lambda: _read(traced, Digits(DIGITS[0]), _ASIDE[:1]))

    def compared(order: int, name: str) -> Finding:
        """The finding on one order of derivative.

        Where JAX's floats disagree with the graph, mpmath decides if that is affordable.
        """
        (ours, units), theirs, how = graph[order], floats[order], ""
        if not np.isfinite(theirs).all():
            return Finding.not_comparable(
                name, "JAX's is not finite, as where a `where` hides a NaN or a step overflows"
            )
        gaps = np.nan_to_num(np.abs(ours - theirs[..., 0]) * units, nan=np.inf)
        if gaps.max() > tolerances[order] and _work(traced) < _MOST_PRECISE:
            gaps, how = np.nan_to_num(np.abs(ours - precisely()[order][..., 0]) * units, nan=np.inf), " in mpmath"
        elif gaps.max() > tolerances[order] and (strained or gaps.max() < 30 * np.max(np.ptp(theirs, axis=-1) * units)):
            return Finding.not_comparable(name, "JAX's has lost its digits, as the function is typed")
        worst = ", ".join(objective.names[free[i]] for i in np.unravel_index(np.argmax(gaps), gaps.shape))
        detail = f"our {_SUBJECTS[name]} against {name} of the typed likelihood{how}, on {len(objective.data)} rows"
        return Finding(name, float(gaps.max()), tolerances[order], f"{detail}; worst in {worst}")

    names = list(_SUBJECTS)
    return [*map(compared, range(len(floats)), names), *map(Finding.not_comparable, names[len(floats) :], lacking)]
