"""From a table and a likelihood of the user's own to the data, the family and the design that the engine takes."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.data import columns
from jaxhaz.data.coded import is_known
from jaxhaz.data.column_checks import refuse
from jaxhaz.data.intake import as_lifetimes
from jaxhaz.data.lifetimes import TABLE, Lifetimes, replaced
from jaxhaz.distributions.family import Family
from jaxhaz.errors import DataError, unknown
from jaxhaz.models.own_likelihood import Likelihood, read_column
from jaxhaz.models.own_objective import Objective
from jaxhaz.regression.design import Design, with_given


def rows_for(model: Likelihood | Objective, data: Any, event: Any, traced: bool) -> Lifetimes:
    """A table's rows. `Lifetimes` give the columns `time`, `event`, `lower`, `upper` and any `entry`, besides their covariates."""
    if event is not None or not (isinstance(data, Lifetimes) or columns.is_table(data)):
        raise DataError(
            f'{model.name} is a jh.likelihood, so its data are a table or a dict of columns, as in {{"y": y}}, with no `event` beside it.'
        )
    weight, kind = None, None
    if isinstance(data, Lifetimes):
        if (data := as_lifetimes(data, traced=traced)).time_name == TABLE:
            return data
        own = {
            "time": data.lower,
            "event": 1.0 * data.event,
            "lower": data.lower,
            "upper": data.upper,
            "entry": data.entry,
        }
        weight, kind, data = (
            data.weight,
            data.weight_kind,
            {**data.covariates, **{k: v for k, v in own.items() if v is not None}},
        )
    found = columns.table(data)
    if not (count := len(next(iter(found.values()), ()))):
        raise DataError("The table has no rows.")
    for name, column in found.items():
        if len(column) != count:
            raise DataError(
                f"The lengths differ: `{name}` has {len(column)} entries, but `{next(iter(found))}` has {count}."
            )
    if model.weight is not None and weight is None:
        if model.weight not in found:
            raise DataError(unknown("column for `weight`", model.weight, found))
        weight = found[model.weight]
    rows = Lifetimes(
        np.ones(count), weight=weight, covariates={k: _numbers(k, v) for k, v in found.items()}, weight_kind=kind
    )
    return as_lifetimes(replaced(rows, time_name=TABLE), traced=traced)


def with_own_weights(model: Objective, data: Lifetimes) -> Lifetimes:
    """The lifetimes with the weights in the covariate that an objective names, unless they have weights already."""
    if model.weight is None or data.weight is not None:
        return data
    if model.weight not in data.covariates:
        raise DataError(unknown("column for `weight`", model.weight, data.covariates))
    return replaced(data, weight=Lifetimes(np.ones(len(data)), weight=data.covariates[model.weight]).weight)


def _numbers(name: str, column: Any) -> Any:
    """A column of objects as numbers, if that is what it holds."""
    if (
        is_known(column)
        and np.asarray(column).dtype == object
        and not any(isinstance(each, str) for each in np.asarray(column))
    ):
        with contextlib.suppress(DataError):
            return columns.numeric(name, column)
    return column


def family_on(model: Likelihood, table: Mapping[str, np.ndarray]) -> Family:
    return model.family_for({name: column.dtype for name, column in table.items()})


def design_on(family: Family, table: Mapping[str, np.ndarray]) -> Design:
    """The columns that the family reads. They may be infinite, as the end of an interval is, but not missing."""
    read = {name: table[name] for name in family.definition.columns}  # type: ignore[attr-defined]
    for name, column in read.items():
        refuse(column != column, lambda _, name=name: f'`{name}` is missing. Fill it in, or fit with missing="drop".')
    design = with_given(None, {read_column(name): column for name, column in read.items()})
    assert design is not None
    return design
