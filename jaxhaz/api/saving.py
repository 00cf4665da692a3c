"""Saving a fit as versioned JSON."""

from __future__ import annotations

import datetime
import decimal
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz import __version__
from jaxhaz.data.columns import missing
from jaxhaz.data.lifetimes import is_recurrent
from jaxhaz.data.plans import Plan
from jaxhaz.domains import in_plain_units, magnitudes
from jaxhaz.estimation.record import Record
from jaxhaz.io.writing import write_whole
from jaxhaz.objectives.methods import METHODS
from jaxhaz.regression.categories import typed
from jaxhaz.regression.formula_parser import terms_of
from jaxhaz.regression.random_effects import is_notation
from jaxhaz.search.verdicts import STOPPED

FORMAT, VERSIONS = "jaxhaz-fit", (1, 2, 3, 4, 5, 6)
_NEW_IN_PLANS = frozenset(["adapt_time", "group_size", "records"])


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are written as the strings that float() reads."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, decimal.Decimal):
        return _plain(float(value))
    return value if isinstance(value, str | int | float | None) else str(value)


def _covariate(values: np.ndarray) -> dict[str, Any]:
    if values.dtype.kind in "mM":
        return {"type": str(values.dtype), "values": values.astype(np.int64)}
    if values.dtype.kind in "biuf":
        return {"type": str(values.dtype), "values": values}
    blank = missing(values)
    if not blank.any() and len(values) and isinstance(values[0], datetime.timedelta):
        return _covariate(typed("", values))
    return {
        "type": "object",
        "values": [None if gone else value for value, gone in zip(values.tolist(), blank, strict=True)],
    }


def _of_version_4(record: Record) -> dict[str, Any]:
    """Its further keys, or none if an earlier version can hold the fit."""
    model, penalty = record.given_model, None
    if record.weights:
        value = record.loglik - record.optima[0][1] if record.usable and record.method == "mle" else None
        penalty = {"weights": record.weights, "df": record.effective_df, "value": value}
    own_method = record.lacking == "method" or not (
        record.term.is_likelihood or record.term.unpenalised is METHODS.get(record.method)
    )
    new = (
        penalty
        or own_method
        or record.history is not None
        or record.status == STOPPED
        or not record.family.of_lifetimes
    )
    new = (
        new or any(domain.entry for domain in model.domains.values()) or '"tied": ' in json.dumps(_plain(model.recipe))
    )
    return {"penalty": penalty, "own_method": own_method, "history": record.history} if new else {}


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write the fit with its data, so that a loaded fit can do all that this one can.

    The oldest format that can hold the fit is used, so that earlier releases can read it.
    """
    data, design, model, setup = record.recorded, record.design, record.given_model, record.setup
    newer = any(part is not None for part in (data.id, data.plan, data.cause)) or not (
        design is None or design.as_version_1
    )
    extras = {name: value for name, value in setup._asdict().items() if value and name not in ("formulas", "penalties")}
    extras |= {"structures": len(setup.structures)} if setup.structures else {}
    notation = not isinstance(setup.frailty, str) or is_notation(setup.frailty, data.covariates)
    factors = (factor for text in setup.formulas.values() for term in terms_of(text) for factor in term)
    newest = notation or setup.structures or any(each.calls("offset") or each.calls("strata") for each in factors)
    latest = _of_version_4(record)
    plan = None if data.plan is None else data.plan._asdict()
    plan = plan and {
        name: value for name, value in plan.items() if name not in _NEW_IN_PLANS or value != Plan._field_defaults[name]
    }
    fifth = model.discrete or data._states or not _NEW_IN_PLANS.isdisjoint(plan or ())
    fifth = fifth or '"spline_scale": ' in json.dumps(_plain(model.recipe))
    sixth = record.given_data is not None or '"bend": ' in json.dumps(_plain(model.recipe))
    newer |= bool(extras or newest or latest or fifth or sixth)
    document = {
        "format": FORMAT,
        "version": 6 if sixth else 5 if fifth else 4 if latest else 3 if newest else 2 if newer else 1,
        "written_by": f"jaxhaz {__version__}",
        "model": {"name": model.name, "parameters": list(model.domains), "recipe": model.recipe},
        "params": record.params,
        "se": record.se,
        "loglik": record.loglik * record.weight_unit,
        **({} if record.given_data is None else {"effective_loglik": record.loglik}),
        **{name: getattr(record, name) for name in ("status", "message", "method", "fixed", "errors", "cluster")},
        "regression": design
        and {"formulas": setup.formulas, "terms": design.names, "centre": design.centre, "scale": design.scale},
        **({"setup": extras} if extras else {}),
        **latest,
        "theta": record.theta,
        "covariance": in_plain_units(record.covariance, record.theta),
        **({"scaled_covariance": record.covariance} if np.any(magnitudes(record.theta) != 1) else {}),
        "optima": [{"theta": theta, "value": value} for theta, value in record.optima],
        "data": {
            **{
                name: getattr(data, name)
                for name in ("lower", "upper", "entry", "weight", "limit", "levels", "source", "time_name", "dropped")
            },
            "covariates": {name: _covariate(values) for name, values in data.covariates.items()},
            **({"id": data.id, "cause": data.cause, "recurrent": is_recurrent(data)} if newer else {}),
            **({} if data.weight_kind is None else {"weight_kind": data.weight_kind}),
            **({} if plan is None else {"plan": plan}),
            **({"states": {"layout": data._states.layout, "exact": data._states.exact}} if data._states else {}),
        },
    }
    write_whole(path, json.dumps(_plain(document), allow_nan=False) + "\n")
