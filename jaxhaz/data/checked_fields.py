"""From the columns that a user gives to the checked fields of a `Lifetimes`. `traced_columns` does this for tracers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.data import columns
from jaxhaz.data.column_checks import checked_column, checked_times, refuse, require_length

# The fields that hold an entry for each row, or None.
ROW_FIELDS = ("lower", "upper", "entry", "weight", "limit", "id", "cause")


def checked_upper_bounds(time: np.ndarray, event: Any) -> np.ndarray:
    """Each row's upper bound: its time if it is a failure, and infinity if not. With no `event`, all are failures."""
    if event is None:
        return time
    codes = checked_column("event", event, len(time))
    refuse(
        (codes != 0) & (codes != 1),
        lambda i: f"`event` is {codes[i]:g}. Use 1 or True for a failure and 0 or False for a suspension.",
    )
    return np.where(codes == 1, time, np.inf)


def checked_fields(
    lower: np.ndarray, upper: np.ndarray, cause: np.ndarray | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The `ROW_FIELDS`, read-only, with `covariates` and `levels`.

    The bounds and the causes have been checked. `given` holds the user's "entry", "weight", "limit", "covariates" and "id".
    """
    rows, entry, weight, limit, id = len(lower), given["entry"], given["weight"], given["limit"], given["id"]
    if entry is not None:
        entry = checked_times("entry", checked_column("entry", entry, rows))
        is_left_censored = (lower == 0) & (upper > entry) & (upper < np.inf)
        lower = np.where(is_left_censored, entry, lower)  # The unit was known to work when it entered.
        refuse(entry > lower, lambda i: f"`entry` ({entry[i]:g}) is after the exit time ({lower[i]:g}).")
    if weight is not None:
        weight = checked_times("weight", checked_column("weight", weight, rows))
    if limit is not None:
        limit = checked_times("limit", checked_column("limit", limit, rows), infinite=True)
        early = (limit < np.where(upper < np.inf, upper, lower)) | ((limit == lower) & (upper > lower))
        refuse(
            early | (limit <= (0 if entry is None else entry)),
            lambda i: f"`limit` ({limit[i]:g}) leaves no time for the failure.",
        )
    frame = columns.collected(given["covariates"])
    covariates = {} if frame is None else columns.table(frame)
    for name, values in covariates.items():
        require_length(name, values, rows)
    levels = {} if frame is None else columns.category_levels(frame)
    if id is not None:
        id = columns.labels("id", id)
        require_length("id", id, rows)
    cause = None if cause is None else np.where(upper < np.inf, cause, "")
    arrays = dict(zip(ROW_FIELDS, (lower, upper, entry, weight, limit, id, cause), strict=True))
    for array in arrays.values():
        if array is not None:
            array.flags.writeable = False
    return arrays | {"covariates": {name: values.copy() for name, values in covariates.items()}, "levels": levels}
