"""Many values of a fit's parameters: drawing them from its normal approximation, and taking them from the user."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxhaz._numerics.seeds import Seed, checked_seed
from jaxhaz.domains import magnitudes
from jaxhaz.errors import JaxhazError, ModelError, listing, require_numbers, require_replicates, unknown
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.estimation.record import Record
from jaxhaz.parameter_trees import Shaped, arguments_of, names_in


def normal_draws(record: Record, n: int, seed: Seed) -> dict[str, Any]:
    """Draw n values of the reported parameters from the fit's normal approximation, by name.

    The draws are normal on the links of the likelihood's own parameters, whose baseline is at the centre of the
    covariates. So they do not depend on the covariates' origin.
    """
    n, rng = require_replicates("n", n), np.random.default_rng(checked_seed(seed))
    variance, domains = np.diagonal(record.covariance), list(record.domains.values())
    if np.isnan(variance).any():
        raise JaxhazError(
            f"The fit is {record.status}, and {listing(np.array(record.names)[np.isnan(variance)])} has no standard error to draw with. "
            "Use fit.bootstrap(n).params, which `predict` takes too, or fix that parameter."
        )
    free, error = variance > 0, np.sqrt(variance[variance > 0])
    sizes, directions = np.linalg.eigh(record.covariance[np.ix_(free, free)] / np.outer(error, error))
    # The symmetric root is unique, so rounding cannot change the draws.
    steps = rng.standard_normal((n, len(error))) @ (directions * np.sqrt(np.maximum(sizes, 0.0))) @ directions.T * error
    thetas = np.tile(record.theta, (n, 1))
    for i, step in zip(np.flatnonzero(free), steps.T, strict=True):
        value = record.theta[i]
        with np.errstate(over="ignore"):
            thetas[:, i] = domains[i].shift(value, step * (magnitudes(value) / domains[i].slope(value)))
    columns = dict(zip(record.names, record.reporting(thetas).T, strict=True))
    if lost := [name for name, column in columns.items() if not np.isfinite(column).all()]:
        raise JaxhazError(
            f"Some draws of {listing(lost)} are too far out for a float. Centre the covariates, or use the bootstrap."
        )
    return record.packed(columns | {name: np.full(n, value) for name, value in record.fixed.items()})


def as_reported(record: LifetimeRecord) -> LifetimeRecord:
    """A copy of the fit whose own parameters are those that it reports. The copy is valid only for predictions."""
    if record.design is None:
        return record
    design, own = record.design.uncentred() if record.reporting.moves else record.design, len(record.model.domains)
    theta = record.reported * np.append(np.ones(own), design.scale)
    result = dataclasses.replace(record, design=design, theta=theta)
    vars(result)["row_family"] = record.row_family
    return result


def points_of(record: GraphRecord, params: Any) -> np.ndarray:
    """(draws, p) from a dict with an axis for the draws, given a record `as_reported`. A parameter that it lacks stays as fitted."""
    if not isinstance(params, Mapping) or not params:
        raise JaxhazError("`params` is a dict with an array of values for each parameter, as from fit.draws(n).")
    arguments, columns = arguments_of(record.domains), dict[str, np.ndarray]()
    for name, values in params.items():
        if name not in arguments or name not in record.packed(record.params):
            raise ModelError(unknown("parameter of this fit", name, record.packed(record.params)))
        if isinstance(shaped := arguments[name], Shaped):
            whole = (
                values
                if jax.tree_util.treedef_is_leaf(shaped.structure)
                else jax.tree.leaves(shaped.numbers(values))[0]
            )
            columns |= dict(zip(names_in(name, shaped), shaped.flat(name, values, np.shape(whole)[:1]).T, strict=True))
        else:
            columns[name] = np.atleast_1d(require_numbers(f"`{name}`", values))
    count = max(map(len, columns.values()))
    if not count or any(each.shape not in ((1,), (count,)) for each in columns.values()):
        raise JaxhazError("Each of `params` must be one number, or have one value for each of the same draws.")
    thetas, own = np.tile(record.theta, (count, 1)), len(record.model.domains)
    for i, (name, domain) in enumerate(record.domains.items()):
        if name in columns:
            values = columns[name]
            for draw in (np.argmin(values), np.argmax(values)):
                if not domain.contains(values[draw]):
                    raise ModelError(
                        f"`{name}` is {values[draw]:g} in draw {draw}, which is outside its domain, {domain}."
                        + " Of a bootstrap, take the replicates that are `ok`." * bool(np.isnan(values[draw]))
                    )
            thetas[:, i] = values * (record.design.scale[i - own] if record.design and i >= own else 1.0)
    return thetas
