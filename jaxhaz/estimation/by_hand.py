"""Checking a user's hand-derived score or Hessian against autodiff."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxhaz.errors import JaxhazError, ModelError, listing, unknown
from jaxhaz.estimation.findings import Check, Finding
from jaxhaz.optimize.graph_problem import GraphProblem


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


def check_by_hand(objective: GraphProblem, theta: np.ndarray, score: Any, hessian: Any, tolerance: float) -> Check:
    """Compare hand-derived derivatives of the log-likelihood at `theta` with autodiff, entry by entry."""
    jet = objective.natural_jet(theta)
    if not np.isfinite(jet.value):
        raise ModelError("The log-likelihood is not finite at these parameters, so it has no derivatives to compare.")
    params, findings = dict(zip(objective.names, theta.tolist(), strict=True)), []
    curvature = np.sqrt(np.abs(np.diagonal(jet.hessian)))
    for label, given, exact, order in (("score", score, jet.gradient, 1), ("hessian", hessian, jet.hessian, 2)):
        if given is None:
            continue
        with jax.enable_x64(True):
            entries = _entries(
                given(dict(params)) if callable(given) else given,
                [n for n in objective.names if n not in objective.fixed],
                order,
            )
        for key, value in entries.items():
            index = tuple(objective.names.index(name) for name in key)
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
