"""From checked arguments to the record of a fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxhaz.core.family import Family
from jaxhaz.core.model import Model, checked_values
from jaxhaz.covariates.design import Design
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import ModelError, listing
from jaxhaz.estimation.record import Record, domains_of
from jaxhaz.likelihood.criteria import METHODS
from jaxhaz.likelihood.objective import Objective
from jaxhaz.search.choosing import estimate


def held_values(model: Model, design: Design | None, fixed: Mapping[str, float] | None) -> dict[str, float]:
    """The user's fixed values, checked, with those that the model never estimates."""
    given = {**model.fixed, **checked_values(domains_of(model, design), fixed, model.name)}
    if missing := [name for name, value in given.items() if value is None]:
        raise ModelError(
            f'{model.name} cannot estimate {listing(missing)}. Give a value, as in fixed={{"{missing[0]}": 0.01}}.'
        )
    return {name: value for name, value in given.items() if value is not None}


def loglik_at(objective: Objective, theta: np.ndarray) -> float:
    """The log-likelihood of an objective's data, whatever its own criterion."""
    if not objective.criterion.is_likelihood:
        objective = Objective(objective.family, objective.data, objective.fixed).like(objective, theta)
    return float(objective.values(theta[None])[0][0])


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
    with np.errstate(all="ignore"):
        found = estimate(Objective(family, data, fixed, design, METHODS[method]), starts, search)
    loglik = found.value if METHODS[method].is_likelihood else loglik_at(found.objective, found.theta)
    answer = (found.theta, found.covariance, loglik, found.status, found.message, found.optima)
    result = Record(model, family, data, dict(fixed), design, method, *answer)
    vars(result)["objective"] = found.objective
    held = [i for i, name in enumerate(model.parameters) if name in fixed]
    if (
        design is not None
        and held
        and not np.allclose(result.reporting(found.theta[None])[0, held], found.theta[held], 1e-7, 0)
    ):
        # A fixed value describes the baseline at 0, and centring would have moved it.
        return fitted(model, family, data, fixed, design.uncentred(), method=method, start=start, search=search)
    return result
