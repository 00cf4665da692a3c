"""Whole numbers as the periods in which continuous lives ended: Y = y is a failure in (y, y + 1]."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import is_traced, namespace_of
from jaxhaz.data.column_checks import refuse
from jaxhaz.data.lifetimes import Lifetimes, first_rows, is_recurrent, replaced
from jaxhaz.data.traced_columns import INTERVALS
from jaxhaz.errors import DataError


def _later(data: Lifetimes) -> np.ndarray:
    """Whether each row is not its unit's first. It then begins where an earlier one was suspended."""
    return ~np.isin(np.arange(len(data)), first_rows(data))


def in_periods(data: Lifetimes) -> Lifetimes:
    """Data in whole numbers as those of the continuous lives behind them.

    Data that are so already are returned unchanged.
    """
    if data._in_periods:
        return data
    if is_recurrent(data):
        raise DataError(
            "A discrete model has no meaning for recurrent data, in which each failure needs its exact time."
        )
    if data._traits is not None:
        if data.id is not None or INTERVALS in data._traits:
            raise DataError(
                "A discrete model's traced data are whole numbers and suspensions, with one row for each unit."
            )
        failed, limit = data.upper < np.inf, None if data.limit is None else data.limit + 1
        columns = [each for each in (data.lower, data.entry, data.limit) if each is not None]
        xp = namespace_of(*columns) if is_traced(columns) else np
        whole = xp.stack([each == xp.floor(each) for each in columns]).all(axis=0)
        changes: dict[str, Any] = {
            "lower": xp.where(whole, data.lower + 1 - failed, np.nan),
            "upper": data.upper + 1,
            "limit": limit,
        }
        return replaced(data, **changes, _traits=frozenset([INTERVALS]), _in_periods=True)
    for name, column in (("time", data.lower), ("upper", data.upper), ("entry", data.entry), ("limit", data.limit)):
        if column is not None:
            refuse(
                column != np.floor(column),
                lambda i, name=name, column=column: (
                    f"`{name}` is {column[i]:g}, and a discrete model takes whole numbers."
                ),  # type: ignore[misc]
            )
    from_its_start = (data.upper == data.lower) | (data.event & (data.lower == 0))
    return replaced(
        data,
        lower=data.lower + ~from_its_start,
        upper=data.upper + 1,
        entry=None if data.entry is None else data.entry + _later(data),
        limit=None if data.limit is None else data.limit + 1,
        plan=None,
        _in_periods=True,
    )


def as_recorded(data: Lifetimes) -> Lifetimes:
    """The inverse of `in_periods`."""
    if not data._in_periods:
        return data
    return replaced(
        data,
        lower=np.maximum(data.lower - (data.upper > data.lower + 1), 0.0),
        upper=data.upper - 1,
        entry=None if data.entry is None else data.entry - _later(data),
        limit=None if data.limit is None else data.limit - 1,
        _in_periods=False,
    )
