"""From rows to units: a count is that many rows, and the rows of one `id` are one unit."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz.data.column_checks import require_length
from jaxhaz.data.columns import labels, missing
from jaxhaz.data.lifetimes import Lifetimes, counts_units, in_unit_order, is_right_truncated, replaced
from jaxhaz.errors import DataError, unknown

# Counts are expanded to one row per unit where order or simulation needs it. This many take 80 MB an array.
MOST_UNITS = 10_000_000
_MOST_GROUPS = 100


def require_counts(data: Lifetimes, purpose: str) -> None:
    """Refuse weights that do not count units."""
    if not counts_units(data):
        raise DataError(f"{purpose} needs weights that are whole numbers of units, not sampling weights or fractions.")


def require_room(count: float, purpose: str) -> None:
    """Refuse to lay out more rows than memory can be expected to hold."""
    if count > MOST_UNITS:
        raise DataError(f"{purpose} needs a row for each of {count:,.0f} units, and the limit is {MOST_UNITS:,}.")


def unit_index(data: Lifetimes, purpose: str) -> np.ndarray:
    """Each row's number, as often as its weight says."""
    require_counts(data, purpose)
    require_room(data.weights().sum(), purpose)
    return np.repeat(np.arange(len(data)), data.weights().astype(int))


def unit_of_rows(data: Lifetimes) -> np.ndarray:
    """The number of each row's unit, counted from 0, with the rows in the data's own order."""
    order, units = in_unit_order(data)
    return units[np.argsort(order)]


def ranks(data: Lifetimes) -> np.ndarray:
    """How many rows of the same unit come before each, in data that are in unit order."""
    places = np.arange(len(data))
    if data.id is None:
        return 0 * places
    return places - np.maximum.accumulate(np.where(np.append(True, data.id[1:] != data.id[:-1]), places, 0))


def last_rows(rank: np.ndarray) -> np.ndarray:
    """Whether each row ends its unit."""
    return np.append(rank[1:] == 0, True)


def count_of_lives(data: Lifetimes) -> float:
    """The failures, and the units whose observation does not end in one."""
    order, codes = in_unit_order(data)
    last = order[np.diff(codes, append=-1) != 0]
    return data.events + float(data.weights()[last] @ ~data.event[last])


def runs_of(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts rows by their keys, first key first, and where each run of equal rows starts in it."""
    order = np.lexsort(keys[::-1])
    table = np.array([key[order] for key in keys])
    return order, np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))


def group_codes(data: Lifetimes, column: str, role: str, several: bool = True) -> np.ndarray:
    """Each row's cluster or frailty group, numbered from 0. Data that are only scored need not have `several`."""
    if not isinstance(column, str) or (column not in data.covariates and (column != "id" or data.id is None)):
        raise DataError(unknown(f"column for `{role}`", column, data.covariates))
    values = np.asarray(data.covariates.get(column, data.id))
    if (blank := missing(values)).any():
        raise DataError(f"the {role} `{column}` is missing.", int(np.argmax(blank)))
    codes = np.unique(labels(column, values), return_inverse=True)[1]
    if several and codes.max() < 1:
        raise DataError(
            f"`{column}` has one value only, and a `{role}` needs several {'clusters' if role == 'cluster' else 'groups'}."
        )
    order, units = in_unit_order(data)
    if (parted := (np.diff(units) == 0) & (np.diff(codes[order]) != 0)).any():
        raise DataError(f"`{column}` changes within a unit, but a unit lies in one cluster.", int(order[1:][parted][0]))
    return codes


def levels_by(data: Lifetimes, by: Any) -> dict[Any, np.ndarray]:
    """For each value of a covariate, or of a column of labels, which rows have it. One that only weightless rows have is left out."""
    if isinstance(by, str) and by not in data.covariates:
        raise DataError(unknown("column for `by`", by, data.covariates))
    values = labels(by, data.covariates[by]) if isinstance(by, str) else labels("by", by)
    require_length("by", values, len(data))
    found = np.unique(values[data.weights() > 0]).tolist()
    if len(found) > _MOST_GROUPS:
        raise DataError(
            f"`by` has {len(found)} values, and the limit is {_MOST_GROUPS}. Cut it into a few groups first."
        )
    declared = [str(level) for level in data.levels.get(by, ())] if isinstance(by, str) else []
    found.sort(key=lambda level: declared.index(str(level)) if str(level) in declared else 0)
    return {level: values == level for level in found}


def has_coded_causes(data: Lifetimes) -> bool:
    """Whether a fit has replaced the labels by the numbers of its causes. Only then do they tell rows apart."""
    return data.cause is not None and data.cause.dtype.kind == "f"


def _joined(data: Lifetimes, keys: np.ndarray) -> tuple[Lifetimes, np.ndarray]:
    """The rows in unit order, with each that only continues the one before merged into it, and a source row for each."""
    order, codes = in_unit_order(data)
    data, keys = replaced(data.take(order), id=codes), keys[order]
    if data.entry is None:
        return replaced(data, id=None), order
    goes_on = (codes[1:] == codes[:-1]) & (data.entry[1:] == data.lower[:-1]) & (keys[1:] == keys[:-1]).all(axis=1)
    goes_on &= ~data.event[:-1]
    first, last = np.append(True, ~goes_on), np.append(~goes_on, True)
    data = replaced(data.take(last), entry=data.entry[first])
    return replaced(data, id=data.id if ranks(data).any() else None), order[last]


def tidied(data: Lifetimes, keys: np.ndarray | None = None, sort: bool = True) -> tuple[Lifetimes, np.ndarray]:
    """The data in a form that does not depend on how they were written down, and a source row for each of its rows.

    Rows of no weight are dropped, split rows are joined, and equal rows become counts, in sorted order. Rows are
    equal only if their `keys` (rows, k) are too. `id` is left only if some unit still has several rows.
    """
    data, index = replaced(data, covariates={}), np.arange(len(data))
    keys = np.empty((len(data), 0)) if keys is None else keys
    if data.weight is not None and not data.weight.all():
        index = np.flatnonzero(data.weight)
        data = data.take(index)
    if data.id is not None:
        data, picked = _joined(data, keys[index])
        index = index[picked]
    if data.entry is not None and not data.entry.any():
        data = replaced(data, entry=None)
    if data.limit is not None and not is_right_truncated(data):
        data = replaced(data, limit=None)
    if data.id is not None or not sort:
        return data, index
    columns = [column for column in (data.lower, data.upper, data.entry, data.limit) if column is not None]
    columns += [np.asarray(data.cause)] if has_coded_causes(data) else []
    if not counts_units(data):
        order = np.lexsort([data.weights(), *keys[index].T, *columns[::-1]])
        return data.take(order), index[order]
    order, starts = runs_of([*columns, *keys[index].T])
    weight = np.add.reduceat(data.weights()[order], starts)
    return replaced(data.take(order[starts]), weight=weight), index[order[starts]]


def looks_chained(data: Lifetimes, keys: np.ndarray) -> bool:
    """Whether most late entries begin just where a suspension with other `keys` ends, as a unit's rows would."""
    if data.id is not None or data.entry is None or not data.entry.any() or data.event.all():
        return False
    late, stopped = data.entry > 0, ~data.event
    ends, number = np.unique(data.lower[stopped], return_inverse=True)
    place = np.minimum(np.searchsorted(ends, data.entry[late]), len(ends) - 1)
    meets = ends[place] == data.entry[late]
    weight = data.weights()
    leaving, entering = np.bincount(number, weight[stopped]), np.bincount(place, weight[late] * meets, len(ends))
    if np.minimum(leaving, entering).sum() < 0.8 * weight[late].sum():
        return False
    known = {(time, *key) for time, key in zip(data.lower[stopped].tolist(), keys[stopped].tolist(), strict=True)}
    return any(
        (time, *key) not in known for time, key in zip(data.entry[late].tolist(), keys[late].tolist(), strict=True)
    )


def previous_ends(end: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """For each row, the time at which its unit's row before it ends, or 0 for a unit's first row."""
    return np.where(rank > 0, np.roll(end, 1), 0.0)
