"""Data frames of lifetimes: which column plays which role, and the frame that holds some rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data import columns, states
from jaxhaz.errors import DataError, unknown


class FrameColumns(NamedTuple):
    """A frame's columns `by_role` (None for a role that has none), and the rest as `covariates` with their `levels`."""

    by_role: dict[str, Any]
    covariates: dict[str, np.ndarray]
    levels: dict[str, tuple]
    time_name: str


def split_frame(frame: Any, named: Mapping[str, str | None], recurrent: bool) -> FrameColumns:
    """Sort a frame's columns, given the column that was `named` for each keyword of `Lifetimes.from_frame`.

    Where no time is named, columns called "time" and "event" serve, and for recurrent data so does one called "id".
    """
    frame = columns.collected(frame)
    found, names = columns.table(frame), dict(named)
    if recurrent and names["id"] is None and "id" in found:
        names["id"] = "id"
    if all(names[role] is None for role in ("time", "lower", "upper")) and "time" in found:
        names["time"] = "time"
        if names["event"] is None and "event" in found:
            names["event"] = "event"
    has_time, has_lower, has_upper = (names[role] is not None for role in ("time", "lower", "upper"))
    if has_time == has_lower or has_lower != has_upper or (names["lower"] and names["event"]):
        raise DataError("Name the `time` column (and `event`, if any), or else both `lower` and `upper`.")
    for name in names.values():
        if name is not None and str(name) not in found:
            raise DataError(unknown("column", name, found))
    # The `id` stays among the covariates, where it may serve as `cluster`.
    used = {str(name) for role, name in names.items() if name is not None and role != "id"}
    return FrameColumns(
        by_role={role: None if name is None else found[str(name)] for role, name in names.items()},
        covariates={name: values for name, values in found.items() if name not in used},
        levels={name: levels for name, levels in columns.category_levels(frame).items() if name not in used},
        time_name=str(names["time"] or "time"),
    )


def frame_of_lives(fields: Mapping[str, np.ndarray], covariates: Mapping[str, np.ndarray]) -> Any:
    """A pandas frame of the rows' own columns and then their covariates. An `id` or a `cause` that is both comes once."""
    import pandas as pd

    own = dict(fields)
    if "id" in own and np.array_equal(covariates.get("id", ()), own["id"]):
        del own["id"]
    if "cause" in covariates:
        own.pop("cause", None)
    return pd.concat([pd.DataFrame(own), pd.DataFrame(dict(covariates))], axis=1)


def frame_of_states(
    observation: states.Observation,
    fields: Mapping[str, np.ndarray],
    covariates: Mapping[str, np.ndarray],
    order: np.ndarray,
) -> Any:
    """A pandas frame of stays or visits in that `order`, laid out as `Lifetimes.transitions` or `panel` takes them."""
    import pandas as pd

    own = {name: values[order] for name, values in fields.items()}
    ordered = {name: values[order] for name, values in covariates.items()}
    return pd.DataFrame(states.as_table(observation, own, ordered))
