"""Saving a fit as versioned JSON, and loading it. Nothing in the file is ever executed."""

from __future__ import annotations

import json
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxhaz import __version__
from jaxhaz.api.result import Fit
from jaxhaz.core.domains import Domain
from jaxhaz.core.model import Model
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.errors import JaxhazError, ModelError, listing, require_choice
from jaxhaz.estimation.problem import Problem
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.regression import design_of
from jaxhaz.estimation.rows import METHODS
from jaxhaz.estimation.verdict import STATUSES
from jaxhaz.models import piecewise_constant, royston_parmar
from jaxhaz.models.catalogue import find
from jaxhaz.models.combinators import rebuild
from jaxhaz.models.expression import expression

FORMAT, VERSION = "jaxhaz-fit", 1


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    """Write beside the target and rename, so that a failure leaves the old file as it was."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        if target.exists() and not target.is_file() and not target.is_dir():  # A device or a pipe cannot be replaced.
            target.write_text(text, encoding="utf-8")
            return
        with open(draft, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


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
    return value if isinstance(value, str | int | float | None) else str(value)


def _covariate(values: np.ndarray) -> dict[str, Any]:
    if values.dtype.kind in "mM":
        return {"type": str(values.dtype), "values": values.astype(np.int64)}
    if values.dtype.kind in "biuf":
        return {"type": str(values.dtype), "values": values}
    return {"type": "object", "values": [None if value != value else value for value in values.tolist()]}


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write the fit with its data, so that a loaded fit can do all that this one can."""
    fit, data, design = Fit(record), record.data, record.design
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"jaxhaz {__version__}",
        "model": {"name": record.model.name, "parameters": record.model.parameters, "recipe": record.model.recipe},
        **{name: getattr(fit, name) for name in ("params", "se", "loglik", "status", "message", "method", "fixed")},
        "errors": record.errors,
        "cluster": record.cluster,
        "regression": design
        and {"formulas": design.formulas, "terms": design.names, "centre": design.centre, "scale": design.scale},
        "theta": record.theta,
        "covariance": record.covariance,
        "optima": [{"theta": theta, "value": value} for theta, value in record.optima],
        "data": {
            **{
                name: getattr(data, name) for name in ("lower", "upper", "entry", "weight", "limit", "levels", "source")
            },
            "covariates": {name: _covariate(values) for name, values in data.covariates.items()},
        },
    }
    write_whole(path, json.dumps(_plain(document), allow_nan=False) + "\n")


def _leaf(recipe: Mapping[str, Any]) -> Model:
    if "expression" in recipe:
        domains = {name: Domain(float(low), float(high), zero) for name, (low, high, zero) in recipe["domains"].items()}
        return expression(recipe["expression"], domains, form=recipe["form"])
    if "piecewise_constant" in recipe:
        return piecewise_constant(recipe["piecewise_constant"])
    return royston_parmar(recipe["royston_parmar"]) if "royston_parmar" in recipe else find(recipe["catalogue"])


def _floats(values: Any) -> Any:
    return None if values is None else np.array(values, float)


def _record(document: Mapping[str, Any], model: Model | None) -> Record:
    stored, rows, regression = document["model"], document["data"], document["regression"]
    if model is None and stored["recipe"] is None:
        raise ModelError(
            f"This fit is of `{stored['name']}`, a model written in Python, which is not stored. Pass it in: jh.load(path, model=...)."
        )
    model = rebuild(stored["recipe"], _leaf) if model is None else model
    if list(model.parameters) != stored["parameters"]:
        raise ModelError(
            f"The fit has the parameters {listing(stored['parameters'])}, but {model.name} has {listing(model.parameters)}."
        )
    covariates = {name: np.array(column["values"], column["type"]) for name, column in rows["covariates"].items()}
    data = Lifetimes.intervals(
        *(_floats(rows[name]) for name in ("lower", "upper", "entry", "weight")),
        limit=_floats(rows["limit"]),
        covariates=covariates,
    )
    data = replaced(
        data, levels={name: tuple(levels) for name, levels in rows["levels"].items()}, source=rows["source"]
    )
    design = regression and design_of(data, regression["formulas"])
    if design:
        if list(design.names) != regression["terms"]:
            raise ValueError("its formulas no longer give the stored terms")
        design = design.rescaled(_floats(regression["centre"]), _floats(regression["scale"]))
    require_choice("status", document["status"], STATUSES)
    require_choice("method", document["method"], METHODS)
    size = len(model.parameters) + len(design.names if design else ())
    optima = tuple((_floats(each["theta"]).reshape(size), float(each["value"])) for each in document["optima"])
    return Record(
        model,
        data,
        {name: float(value) for name, value in document["fixed"].items()},
        design,
        document["method"],
        _floats(document["theta"]).reshape(size),
        _floats(document["covariance"]).reshape(size, size),
        float(document["loglik"]),
        document["status"],
        document["message"],
        optima,
        document["errors"],
        document["cluster"],
    )


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Read a fit that `fit.save` wrote.

    Catalogue and expression models, and combinations of them, are rebuilt. A model written in Python is passed as
    `model`, and is checked to give the stored log-likelihood.
    """
    try:
        document = json.loads(Path(path).read_bytes())
        if document["format"] != FORMAT:
            raise ValueError(f"its format is {document['format']!r}")
        if document["version"] != VERSION:
            raise JaxhazError(
                f"{path} has format version {document['version']}, and this jaxhaz reads version {VERSION}. Upgrade jaxhaz."
            )
        record = _record(document, None if model is None else find(model))
    except JaxhazError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise JaxhazError(
            f"{path} is not a saved jaxhaz fit, or it is damaged ({type(error).__name__}: {error})."
        ) from None
    if model is not None and record.usable:
        problem = (
            record.problem
            if record.method == "mle"
            else Problem(record.model, record.data, record.fixed).like(record.problem, record.theta)
        )
        value = problem.values(record.theta[None])[0][0]
        if not abs(value - record.loglik) < 1e-5 + 1e-10 * abs(record.loglik):
            raise ModelError(
                f"{record.model.name} gives a log-likelihood of {value:.8g} at the stored estimates, not the stored {record.loglik:.8g}: it is not the model that was fitted."
            )
    return Fit(record)
