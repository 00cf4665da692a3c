"""Lifetimes' columns where some are tracers. Their shapes are checked now, and their values by the likelihood, as NaN."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import is_traced, namespace_of
from jaxhaz.data import columns
from jaxhaz.data.coded import Coded, StaticArray, coded
from jaxhaz.data.column_checks import checked_causes, checked_column, require_length
from jaxhaz.errors import DataError

NUMBERS = ("lower", "upper", "entry", "weight", "limit")
# The traits of the data that decide the likelihood's form. They are stored, since a tracer's values cannot be read.
INTERVALS, ZERO_FAILURES = "intervals", "zero failures"


def any_traced(*given: Any) -> bool:
    """Whether a column, or one of a dict of them, is a tracer."""
    flat = (each for value in given for each in (value.values() if isinstance(value, Mapping) else [value]))
    found = (each.codes if isinstance(each, Coded) else each for each in flat)
    return is_traced([each for each in found if hasattr(each, "aval")])


def number_column(name: str, values: Any, rows: int | None = None) -> Any:
    """One column of floats, or a number for every row."""
    if values is None or not is_traced(values):
        return (
            None
            if values is None
            else columns.numeric(name, values)
            if rows is None
            else checked_column(name, values, rows)
        )
    xp = namespace_of(values)
    array = xp.asarray(values, float)
    array = xp.full(rows, array) if rows is not None and not array.ndim else array
    if array.ndim != 1:
        raise DataError(
            f"`{name}` must be one column of numbers, but it has shape {array.shape}. For many data sets use jax.vmap."
        )
    require_length(name, array, rows or len(array))
    return array


def upper_bounds(lower: Any, event: Any) -> Any:
    """Each row's upper bound: its time for a failure, infinity for a suspension, and NaN if `event` is neither 0 nor 1."""
    if (codes := number_column("event", event, len(lower))) is None:
        return lower
    xp = namespace_of(lower, codes)
    return xp.where(codes == 1, lower, xp.where(codes == 0, np.inf, np.nan))


def previous_times(id: np.ndarray, lower: Any, upper: Any) -> Any:
    """For each row, the time of its system's row before it, or 0."""
    xp, system = namespace_of(lower, upper), np.unique(id, return_inverse=True)[1]
    order = xp.lexsort([upper == np.inf, lower, system])
    return xp.where(np.diff(np.sort(system), prepend=-1) > 0, 0.0, xp.roll(xp.asarray(lower)[order], 1))[
        xp.argsort(order)
    ]


def traced_fields(lower: Any, upper: Any, given: Mapping[str, Any], traits: frozenset[str]) -> dict[str, Any]:
    """The fields of a `Lifetimes`, from bounds and other columns that may be traced. Only shapes are checked."""
    rows, covariates, id = len(lower), given["covariates"], given["id"]
    for name in ("id", "cause"):
        if is_traced(given[name]):
            raise DataError(
                f"`{name}` holds labels, which cannot be traced. To resample the units, trace their `weight`."
            )
    found = {} if covariates is None else columns.table(covariates)
    labels = {} if id is None else {"id": columns.labels("id", id)}
    for name, values in (found | labels).items():
        require_length(name, values, rows)
    entry, weight, limit = (number_column(name, given[name], rows) for name in NUMBERS[2:])
    if entry is not None and INTERVALS in traits:  # Left-censored since entry.
        xp = namespace_of(lower, upper, entry)
        lower = xp.where((lower == 0) & (upper > entry) & (upper < np.inf), entry, lower)
    return dict(zip(NUMBERS, (lower, upper, entry, weight, limit), strict=True)) | {
        "covariates": found,
        "id": labels.get("id"),
        "cause": checked_causes(given["cause"], rows),
        "levels": {} if covariates is None else columns.category_levels(covariates),
        "weight_kind": given["weight_kind"],
        "_traits": traits,
    }


def traits_of(fields: Mapping[str, Any]) -> frozenset[str]:
    """Which of INTERVALS and ZERO_FAILURES the fields of a `Lifetimes` have: as stored, or else as their values show."""
    if fields.get("_traits") is not None:
        return fields["_traits"]
    lower, upper = fields["lower"], fields["upper"]
    return frozenset(
        [INTERVALS] * bool(np.any((upper > lower) & (upper < np.inf))) + [ZERO_FAILURES] * (not upper.all())
    )


@dataclass(frozen=True)
class _Structure:
    """The static part of a `Lifetimes` as a pytree. `notes` is left out of comparisons, so it causes no new trace."""

    labels: tuple[tuple[str | None, StaticArray | None], ...]  # Of each covariate, and under None of the causes.
    id: StaticArray | None
    levels: tuple
    traits: frozenset[str]
    plain: tuple[tuple[str, Any], ...]
    notes: Mapping[str, Any] = field(compare=False)


def flattened(fields: Mapping[str, Any]) -> tuple[list[tuple[Any, Any]], _Structure]:
    """The leaves of a `Lifetimes`, with their names, and the rest. Every column but `id` is a leaf, of floats."""
    found: dict[Any, Any] = {**fields["covariates"], **({} if fields["cause"] is None else {None: fields["cause"]})}
    found = {k: coded(v) if isinstance(v, np.ndarray) and v.dtype.kind != "f" else v for k, v in found.items()}
    leaves = {name: each.codes if isinstance(each, Coded) else each for name, each in found.items()}
    children = {name: fields[name] for name in NUMBERS} | {"cause": leaves.pop(None, None), "covariates": leaves}
    return list(children.items()), _Structure(
        tuple((name, getattr(each, "labels", None)) for name, each in found.items()),
        None if fields["id"] is None else StaticArray.of(fields["id"]),
        tuple(fields["levels"].items()),
        traits_of(fields),
        tuple((name, fields[name]) for name in ("_recurrent", "weight_kind") + ("_states",) * ("_states" in fields)),
        {name: fields[name] for name in ("source", "time_name", "dropped", "plan")},
    )


def unflattened(structure: _Structure, children: Any) -> dict[str, Any]:
    """The fields again, with no check, since JAX may put anything in place of a leaf."""
    *numbers, cause, covariates = children
    leaves = {**(covariates if isinstance(covariates, Mapping) else {}), None: cause}
    found = {
        name: leaves.get(name) if labels is None else Coded(leaves.get(name), labels)
        for name, labels in structure.labels
    }
    return dict(zip(NUMBERS, numbers, strict=True)) | {
        "cause": found.pop(None, None),
        "covariates": found,
        "id": structure.id and structure.id.values,
        "levels": dict(structure.levels),
        "_traits": structure.traits,
        **dict(structure.plain),
        **structure.notes,
    }
