"""What every spreadsheet format is read into: the filled cells of a worksheet, and its merged ranges."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxhaz.errors import DataError, unknown

NEVER_CALCULATED = "#FORMULA never calculated"


class Worksheet(NamedTuple):
    """Rows and columns are numbered from 1, as the spreadsheet shows them.

    Attributes
    ----------
    cells : dict of dict
        The value of each filled cell, by row and then by column.
    merged : list
        The rows and the columns of each merged range.
    """

    cells: dict[int, dict[int, Any]]
    merged: list[tuple[range, range]]


class Workbook(NamedTuple):
    """The worksheets that were read, by title, and how many the file has."""

    sheets: dict[str, Worksheet]
    total: int


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def faulty(fault: str, row: int, column: int) -> str:
    """The text that stands for an error or an uncalculated formula, so that a later refusal can give its address."""
    return f"#{fault.removeprefix('#') or 'ERROR'} (cell {_letters(column)}{row})"


def titles_to_read(is_visible: Mapping[str, bool], chosen: str | None) -> list[str]:
    """The title of the sheet that the user chose, or else those of the visible sheets."""
    if chosen is None:
        return [title for title, visible in is_visible.items() if visible]
    if chosen not in is_visible:
        raise DataError(unknown("sheet", chosen, is_visible))
    return [chosen]
