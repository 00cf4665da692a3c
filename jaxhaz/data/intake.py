"""From what a caller gives as data to the lifetimes that are fitted."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxhaz.data import columns
from jaxhaz.data.checked_fields import ROW_FIELDS
from jaxhaz.data.lifetimes import Lifetimes, replaced, require_consistent_units
from jaxhaz.data.traced_columns import INTERVALS, any_traced
from jaxhaz.errors import DataError, warn


def _has_tracers(data: Lifetimes) -> bool:
    """Whether JAX is tracing any of the columns."""
    return data._traits is not None and any_traced(*(getattr(data, name) for name in ROW_FIELDS), data.covariates)


def on_host(data: Lifetimes) -> Lifetimes:
    """Data that have passed through JAX as ordinary, checked data in NumPy.

    Data that are still being traced are refused.
    """
    if data._traits is None:
        return data
    if _has_tracers(data):
        raise DataError(
            "The data are being traced by JAX, and a search cannot be. Under jit, vmap or grad, use jh.solve or jh.loglik."
        )
    own: dict[str, Any] = {
        name: None if (c := getattr(data, name)) is None else np.asarray(c) for name in ROW_FIELDS if name != "id"
    }
    if INTERVALS not in data._traits:
        own["upper"] = np.where(own["upper"] < np.inf, own["lower"], own["upper"])
    checked = Lifetimes.intervals(
        **own, covariates={name: np.asarray(values) for name, values in data.covariates.items()}
    )
    result = replaced(data, **{name: getattr(checked, name) for name in (*own, "covariates")}, _traits=None)
    result = replaced(result, cause=own["cause"]) if data._states else result
    require_consistent_units(result)
    return result


def as_lifetimes(data: Any, event: Any = None, by: Any = None, traced: bool = False) -> Lifetimes:
    """`Lifetimes` from whatever `jh.fit` accepts as data. With `traced` they may hold tracers, as for `jh.solve`.

    `by` is a further column of the caller's, which is only checked for having the same pandas index.
    """
    found = _lifetimes(data, event, by)
    return found if traced and _has_tracers(found) else on_host(found)


def _lifetimes(data: Any, event: Any, by: Any) -> Lifetimes:
    """`Lifetimes` from themselves, from SciPy's `CensoredData`, or from one column of times with its `event`."""
    stats = sys.modules.get("scipy.stats")
    censored = stats is not None and isinstance(data, stats.CensoredData)
    if not (censored or isinstance(data, Lifetimes)):
        if columns.is_table(data) and len(columns.table(data)) > 1:
            raise DataError("Say which columns hold the lifetimes: jh.Lifetimes.from_frame(df, time=..., event=...).")
        columns.require_aligned(time=data, event=event, by=by)
        return Lifetimes(next(iter(columns.table(data).values()), []) if columns.is_table(data) else data, event)
    if event is not None:
        raise DataError(f"A {type(data).__name__} already says which rows failed, so `event` must be left out.")
    if not censored:
        return data
    exact, left, right, between = data._uncensored, data._left, data._right, data._interval
    lower = np.concatenate([exact, np.zeros(len(left)), right, between[:, 0]])
    return Lifetimes.intervals(lower, np.concatenate([exact, left, np.full(len(right), np.inf), between[:, 1]]))


def without_missing(data: Lifetimes, names: Iterable[str]) -> Lifetimes:
    """The data less each row that lacks one of those covariates, and the other rows of its unit. It warns of how many."""
    blank = {name: columns.missing(data.covariates[name]) for name in names if name in data.covariates}
    gone = np.any([np.zeros(len(data), bool), *blank.values()], axis=0)
    gone = gone if data.id is None else np.isin(data.id, data.id[gone])
    if not gone.any():
        return data
    lacking = ", ".join(f"`{name}` in {rows.sum()}" for name, rows in blank.items() if rows.any())
    note = f"{gone.sum()} of {len(data)} rows were dropped for a missing value ({lacking})"
    if gone.all():
        raise DataError(f"No row is left: {note}.")
    warn(f"{note}. They held {data.weights()[gone & data.event].sum():g} failures.")
    return replaced(
        data.take(~gone), dropped=data.dropped + int(gone.sum()), source="; ".join(filter(None, [data.source, note]))
    )
