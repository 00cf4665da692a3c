"""Refusing a column of lifetimes that cannot be right, by its first bad row."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np

from jaxhaz.data import columns
from jaxhaz.errors import DataError


def refuse(bad: np.ndarray, problem: Any) -> None:
    """Raise problem(row) for the first bad row, if there is one."""
    if bad.any():
        row, others = int(np.argmax(bad)), int(np.count_nonzero(bad)) - 1
        raise DataError(problem(row) + (f" Rows with this fault: {others + 1}." if others else ""), row)


def require_length(name: str, values: Sized, rows: int) -> None:
    if len(values) != rows:
        raise DataError(f"The lengths differ: `{name}` has {len(values)} entries, but there are {rows} times.")


def checked_causes(values: Any, rows: int) -> np.ndarray | None:
    if values is None:
        return None
    labels = columns.texts("cause", values)
    require_length("cause", labels, rows)
    return labels


def checked_column(name: str, values: Any, rows: int) -> np.ndarray:
    """Numbers, one for each row, from a column or from one number."""
    if np.isscalar(values) and not isinstance(values, str):
        return np.full(rows, values, float)
    array = columns.numeric(name, values)
    require_length(name, array, rows)
    return array


def checked_times(name: str, values: Any, infinite: bool = False) -> np.ndarray:
    """Numbers that are neither missing nor negative."""
    array = columns.numeric(name, values)
    if not len(array):
        raise DataError(f"There are no rows: `{name}` is empty.")
    if not (array.min() >= 0 and (infinite or array.max() < np.inf)):
        advice = "Use infinity for no bound." if infinite else "Fill it in or remove the row."
        refuse(np.isnan(array), lambda i: f"`{name}` is NaN or missing. {advice}")
        refuse(array < 0, lambda i: f"`{name}` is negative ({array[i]:g}).")
        hint = " For a unit that has not failed, give the time it was last seen and event 0." if name == "time" else ""
        refuse(array == np.inf, lambda i: f"`{name}` is infinite.{hint}")
    return array
