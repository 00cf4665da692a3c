"""From checked arguments to the record of a fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.forms import is_left_to_jax, left_to_jax
from jaxhaz.errors import ModelError, listing, warn
from jaxhaz.estimation.record import Record, domains_of
from jaxhaz.estimation.separation import Problem, maximum
from jaxhaz.estimation.setups import Setup
from jaxhaz.estimation.weibayes import solved
from jaxhaz.models.model import Model, checked_values
from jaxhaz.objectives.composition import composed
from jaxhaz.objectives.events import EVENTS
from jaxhaz.objectives.methods import METHODS
from jaxhaz.objectives.ranking import refusal
from jaxhaz.objectives.spec import Term
from jaxhaz.optimize.confirmation import as_likelihood
from jaxhaz.optimize.objective import Objective
from jaxhaz.regression.design import Design


def held_values(model: Model, design: Design | None, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The user's fixed values, checked, with those that the model never estimates."""
    given = {**model.fixed, **checked_values(domains_of(model, design), fixed, model.name)}
    given |= dict.fromkeys(design.offsets if design else (), 1.0)
    if lacking := [name for name in model.covariates if name not in given]:
        raise ModelError(
            f"{model.name} takes {listing(lacking)} from the data, and only jh.fit and jh.compare support covariates."
        )
    if missing := [name for name, value in given.items() if value is None]:
        raise ModelError(
            f'{model.name} cannot estimate {listing(missing)}. Give a value, as in fixed={{"{missing[0]}": 0.01}}.'
        )
    return {name: value for name, value in given.items() if value is not None}


def loglik_at(objective: Objective, theta: np.ndarray) -> float:
    """The log-likelihood of an objective's data, whatever its own criterion."""
    return float(as_likelihood(objective, theta).values(theta[None])[0][0])


def _without_failures(model: Model, family: Family, data: Lifetimes, fixed: Mapping[str, float]) -> Record:
    theta, free = solved(model, family, data, fixed, 1.0), np.array([name not in fixed for name in model.domains])
    message = (
        f"No unit failed, so the data bound {listing(set(model.domains) - set(fixed))} on one side only. The value shown is "
        "the 63% bound, as if a failure were imminent (Weibayes). Intervals are one-sided bounds, and rest on the fixed values."
    )
    return Record(
        model,
        family,
        data,
        dict(fixed),
        None,
        "mle",
        theta,
        np.where(np.outer(free, free), np.nan, 0.0),
        -1.0,
        "boundary",
        message,
        errors="none",
    )


def fitted(
    model: Model,
    family: Family,
    data: Lifetimes,
    fixed: Mapping[str, float],
    design: Design | None = None,
    *,
    method: str = "mle",
    term: Term | None = None,
    start: Mapping[str, float] | None = None,
    search: bool = True,
) -> Record:
    """Fit the family that the model gave. `term` is its likelihood, if that has more than the design says."""
    likelihood = term or composed(family, data, design)
    if method != "mle" and likelihood != EVENTS:
        raise refusal(method)
    term = likelihood if method == "mle" else METHODS[method]
    starts = [dict(start)] if start else []
    if design is not None and start:
        starts[0] |= {
            name: start[name] * size for name, size in zip(design.names, design.scale, strict=True) if name in start
        }
        if not search and design.centre.any():
            design = design.uncentred()  # The start is a baseline at 0.
    if not data.events and design is None and term == EVENTS and len(model.domains) == len(fixed) + 1:
        return _without_failures(model, family, data, fixed)

    with np.errstate(all="ignore"):
        found = maximum(Problem(family, data, fixed, design, term), starts, search)
    if found.misread and not is_left_to_jax():
        with left_to_jax():
            whole = model._now()
            again = (
                None
                if whole == family
                else fitted(
                    model, whole, data, fixed, design, method=method, term=likelihood, start=start, search=search
                )
            )
        if again is not None and again.usable:
            warn(f"{model.name} was misread, so it was fitted again as JAX runs it, which is slower. {found.misread}")
            return again
    objective = found.objective
    loglik = found.value if objective is None or term.is_likelihood else loglik_at(objective, found.theta)
    answer = (found.theta, found.covariance, loglik, found.status, found.message, found.optima, found.errors)
    setup = Setup(design.formulas if design else {})
    result = Record(model, family, data, dict(fixed), design, method, *answer, setup=setup, term=term)
    vars(result).update({} if objective is None else {"objective": objective})
    held = [i for i, name in enumerate(model.domains) if name in fixed and name in model.parameters]
    if (
        design is not None
        and held
        and not np.allclose(result.reporting(found.theta[None])[0, held], found.theta[held], 1e-7, 0)
    ):
        # A fixed value describes the baseline at 0, and centring would have moved it.
        return fitted(
            model, family, data, fixed, design.uncentred(), method=method, term=likelihood, start=start, search=search
        )
    return result
