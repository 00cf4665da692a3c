"""A sheet whose empty rows and columns may have been closed up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxhaz.errors import DataError

# A sheet may have this many empty cells for each filled one, or this many in all.
_SPARSEST, _FEW_CELLS = 20, 200_000
NEVER_CALCULATED = b"#FORMULA never calculated"


class Sheet(NamedTuple):
    """`rows` and `columns` hold the number in the file of each, from 1; none if they are as they were.

    A merged range is ((top, left), (bottom, right)), by the file's own places, from 0.
    """

    rows: Sequence[int] = ()
    columns: Sequence[int] = ()
    merged: Sequence[Any] = ()
    cells: Sequence[list[Any]] = ()


def letters(number: int) -> str:
    """The name of a column."""
    return letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def is_sparse(name: str, rows: Sequence[int], columns: Sequence[int], filled: int) -> bool:
    """Whether a sheet with so many cells in those rows and columns should be closed up. It is refused if that would not do."""
    room = _SPARSEST * filled + _FEW_CELLS
    if len(rows) * len(columns) > 10 * room:
        raise DataError(
            f"The cells of {name} are scattered over {len(rows)} rows and {len(columns)} columns, and form no table."
        )
    return bool(filled) and rows[-1] * columns[-1] > room


def kept_columns(name: str, rows: Sequence[int], columns: Sequence[int], filled: int) -> Sequence[int]:
    """The columns of a sheet whose rows are closed up. Empty ones stay if there is room, since one may be chosen by number."""
    if not filled or is_sparse(name, range(1, len(rows) + 1), columns, filled):
        return columns
    return range(1, columns[-1] + 1)
