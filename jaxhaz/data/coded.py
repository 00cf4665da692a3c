"""A column of labels as JAX can carry it: an array of their numbers, and the labels apart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz._numerics.arrays import is_traced, namespace_of
from jaxhaz.data.columns import missing


@dataclass(frozen=True)
class StaticArray:
    """An array that is part of a pytree's structure."""

    kind: np.dtype
    entries: tuple[Any, ...]

    @classmethod
    def of(cls, values: np.ndarray) -> StaticArray:
        return cls(
            values.dtype, tuple(values.view(np.int64).tolist() if values.dtype.kind in "mM" else values.tolist())
        )

    @property
    def values(self) -> np.ndarray:
        return np.array(self.entries, self.kind)


@dataclass(frozen=True, eq=False)
class Coded:
    """A column of labels as `codes` (rows,) into `labels`.

    The codes are floats, so that jax.grad takes data that hold them.
    """

    codes: Any
    labels: StaticArray

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Coded:
        return Coded(rows_of(self.codes, rows), self.labels)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.labels.values[np.asarray(self.codes).astype(int)]

    def lookup(self, table: np.ndarray) -> Any:
        """For each row, the entry of a table that has one for each label."""
        return rows_of(table, self.codes.astype(int))


def coded(values: Any) -> Coded:
    """The column with its labels numbered."""
    if isinstance(values, Coded):
        return values
    if values.dtype != object:
        labels, codes = np.unique(values, return_inverse=True)
        return Coded(codes.astype(float), StaticArray.of(labels))
    entries = np.where(missing(values), np.array(None), values).tolist()
    places = {label: float(i) for i, label in enumerate(sorted(set(entries), key=repr))}
    return Coded(np.array([places[each] for each in entries]), StaticArray(values.dtype, tuple(places)))


def rows_of(column: Any, rows: Any) -> Any:
    """column[rows], where either may be traced."""
    if not is_traced(rows) or isinstance(column, Coded):
        return column[rows]
    if isinstance(column, np.ndarray) and column.dtype.kind != "f":
        return coded(column)[rows] if column.ndim == 1 else rows_of(column.astype(float), rows)
    return namespace_of(rows).asarray(column)[rows]


def is_known(column: Any) -> bool:
    """Whether a column's values can be read now, which a tracer's cannot."""
    return not is_traced(column.codes if isinstance(column, Coded) else column)
