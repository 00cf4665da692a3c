"""From checked arguments to the record of a fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.forms import is_left_to_jax, left_to_jax
from jaxhaz.errors import DataError, ModelError, listing, warn
from jaxhaz.estimation.record import Record, domains_of
from jaxhaz.estimation.rule_choice import estimate_on_levels
from jaxhaz.estimation.setups import Setup
from jaxhaz.estimation.weibayes import solved
from jaxhaz.models.model import Model, checked_values
from jaxhaz.objectives.fixed_rules import levels_of
from jaxhaz.objectives.methods import METHODS
from jaxhaz.objectives.observed import coded
from jaxhaz.optimize.confirmation import as_likelihood
from jaxhaz.optimize.objective import Objective
from jaxhaz.regression.design import Design
from jaxhaz.search.choosing import estimate


def held_values(model: Model, design: Design | None, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The user's fixed values, checked, with those that the model never estimates."""
    given = {**model.fixed, **checked_values(domains_of(model, design), fixed, model.name)}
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


def errors_of(objective: Objective) -> str:
    """In words, where the covariance of an objective's maximum comes from."""
    return (
        "outer product of the scores, since a parameter moves a kink"
        if objective.spec.creased
        else "observed information"
    )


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


def _causes_apart(model: Model, family: Family, data: Lifetimes, fixed: Mapping[str, float]) -> list[dict[str, float]]:
    """A start from each cause's own search, in which the other failures are suspensions."""
    if not model.parts or not data.events:
        return []
    codes, start = np.asarray(coded(family, data).cause), dict[str, float]()
    for number, (label, part) in enumerate(model.parts.items()):
        if not data.weights()[codes == number].any():
            raise DataError(f"No failure has the cause `{label}`, so its model cannot be fitted. Leave it out.")
        names = {name: f"{label}.{name}" if name in part.parameters else name for name in part.domains}
        own = replaced(data, upper=np.where(codes == number, data.upper, np.inf), cause=None, limit=None)
        found = estimate(
            Objective(part._now(), own, {name: fixed[full] for name, full in names.items() if full in fixed})
        )
        start |= dict(zip(names.values(), found.theta.tolist(), strict=True))
    return [start]


def fitted(
    model: Model,
    family: Family,
    data: Lifetimes,
    fixed: Mapping[str, float],
    design: Design | None = None,
    *,
    method: str = "mle",
    start: Mapping[str, float] | None = None,
    search: bool = True,
) -> Record:
    """Fit the family that the model gave."""
    starts = [dict(start)] if start else []
    if design is not None and start:
        starts[0] |= {
            name: start[name] * size for name, size in zip(design.names, design.scale, strict=True) if name in start
        }
        if not search and design.centre.any():
            design = design.uncentred()  # The start is a baseline at 0.
    if not data.events and design is None and method == "mle" and len(model.domains) == len(fixed) + 1:
        return _without_failures(model, family, data, fixed)

    def objective_of(level: Family) -> Objective:
        return Objective(level, data, fixed, design, METHODS[method])

    with np.errstate(all="ignore"):
        starts += _causes_apart(model, family, data, fixed) if search else []
        levels = levels_of(family, design)
        found = (
            estimate_on_levels(objective_of, family, levels, starts, search)
            if levels
            else estimate(objective_of(family), starts, search)
        )
    if found.misread and not is_left_to_jax():
        with left_to_jax():
            whole = model._now()
            again = (
                None
                if whole == family
                else fitted(model, whole, data, fixed, design, method=method, start=start, search=search)
            )
        if again is not None and again.usable:
            warn(f"{model.name} was misread, so it was fitted again as JAX runs it, which is slower. {found.misread}")
            return again
    loglik = found.value if METHODS[method].is_likelihood else loglik_at(found.objective, found.theta)
    answer = (found.theta, found.covariance, loglik, found.status, found.message, found.optima)
    result = Record(
        model, family, data, dict(fixed), design, method, *answer, setup=Setup(design.formulas if design else {})
    )
    result = result.changed(errors=errors_of(found.objective))
    vars(result)["objective"] = found.objective
    held = [i for i, name in enumerate(model.domains) if name in fixed and name in model.parameters]
    if (
        design is not None
        and held
        and not np.allclose(result.reporting(found.theta[None])[0, held], found.theta[held], 1e-7, 0)
    ):
        # A fixed value describes the baseline at 0, and centring would have moved it.
        return fitted(model, family, data, fixed, design.uncentred(), method=method, start=start, search=search)
    return result
