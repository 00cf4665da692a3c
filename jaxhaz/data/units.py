"""From rows to units: a count is that many rows, and the rows of one `id` are one unit."""

from __future__ import annotations

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_unit_order, replaced
from jaxhaz.errors import DataError

# Counts are expanded to one row per unit where order or simulation needs it. This many take 80 MB an array.
MOST_UNITS = 10_000_000


def counts_units(data: Lifetimes) -> bool:
    """Whether every weight is a whole number of units."""
    return data.weight is None or bool(np.all(data.weight == np.round(data.weight)))


def require_counts(data: Lifetimes, purpose: str) -> None:
    """Refuse weights that do not count units."""
    if not counts_units(data):
        raise DataError(f"{purpose} needs weights that are whole numbers of units.")


def require_room(count: float, purpose: str) -> None:
    """Refuse to lay out more rows than memory can be expected to hold."""
    if count > MOST_UNITS:
        raise DataError(f"{purpose} needs a row for each of {count:,.0f} units, and the limit is {MOST_UNITS:,}.")


def unit_index(data: Lifetimes, purpose: str) -> np.ndarray:
    """Each row's number, as often as its weight says."""
    require_counts(data, purpose)
    require_room(data.weights().sum(), purpose)
    return np.repeat(np.arange(len(data)), data.weights().astype(int))


def ranks(data: Lifetimes) -> np.ndarray:
    """How many rows of the same unit come before each, in data that are in unit order."""
    places = np.arange(len(data))
    if data.id is None:
        return 0 * places
    return places - np.maximum.accumulate(np.where(np.append(True, data.id[1:] != data.id[:-1]), places, 0))


def last_rows(rank: np.ndarray) -> np.ndarray:
    """Whether each row ends its unit."""
    return np.append(rank[1:] == 0, True)


def runs_of(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts rows by their keys, first key first, and where each run of equal rows starts in it."""
    order = np.lexsort(keys[::-1])
    table = np.array([key[order] for key in keys])
    return order, np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))


def _joined(data: Lifetimes, keys: np.ndarray) -> tuple[Lifetimes, np.ndarray]:
    """Rows in unit order, with each that only carries on from the last merged into it."""
    order, codes = in_unit_order(data)
    data, keys = replaced(data.take(order), id=codes), keys[order]
    if data.entry is None:
        return replaced(data, id=None), order
    goes_on = (codes[1:] == codes[:-1]) & (data.entry[1:] == data.lower[:-1]) & (keys[1:] == keys[:-1]).all(axis=1)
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
    if data.limit is not None and not np.isfinite(data.limit).any():
        data = replaced(data, limit=None)
    if data.id is not None or not sort:
        return data, index
    columns = [column for column in (data.lower, data.upper, data.entry, data.limit) if column is not None]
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
