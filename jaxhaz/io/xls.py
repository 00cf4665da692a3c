"""The sheets of an xls file. xlrd shows their errors, and keeps no empty cell past the end of a row."""

from __future__ import annotations

import datetime
import io
import re
from typing import Any

import xlrd

from jaxhaz.errors import DataError, unknown
from jaxhaz.io.sheets import Sheet, kept_columns, letters

_EMPTY = (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK)


class _Metered(bytes):
    """A file that is read only so often, since xlrd would follow a damaged one's circle of sectors for ever."""

    reads = 0

    def __getitem__(self, place: Any) -> Any:
        self.reads += 1
        if self.reads > len(self) // 32 + 64:
            raise ValueError("its sectors form a circle")
        return super().__getitem__(place)


def _value(book: Any, cell: Any, row: int, column: int) -> Any:
    """As calamine would give it."""
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return f"{xlrd.error_text_from_code.get(cell.value, '#ERROR')} (cell {letters(column)}{row})"
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_TEXT or not abs(cell.value) < 2.9e6:  # The calendar ends there.
        return cell.value
    style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    if style and re.search(r"\[(h+|m+|s+)\]", style.format_str or "", re.IGNORECASE):
        return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
    if cell.ctype != xlrd.XL_CELL_DATE or cell.value < 0:
        return cell.value
    moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
    return moment.time() if cell.value < 1 else moment.date() if cell.value % 1 == 0 else moment


def _closed_up(name: str, book: Any, sheet: Any) -> Sheet:
    filled = {
        i + 1: row
        for i in range(sheet.nrows)
        if (
            row := {
                j: _value(book, cell, i + 1, j) for j, cell in enumerate(sheet.row(i), 1) if cell.ctype not in _EMPTY
            }
        )
    }
    rows, used = list(filled), sorted(set[int]().union(*filled.values()))
    columns = kept_columns(name, rows, used, sum(map(len, filled.values())))
    merged = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in sheet.merged_cells]
    return Sheet(rows, columns, merged, [[row.get(j, "") for j in columns] for row in filled.values()])


def old_sheets(name: str, raw: bytes, title: str | None) -> tuple[dict[str, Sheet], int]:
    """The named sheet or the visible ones, and how many there are in all."""
    try:
        container = xlrd.compdoc.CompDoc(_Metered(raw), logfile=io.StringIO())
        container.SSCS = _Metered(container.SSCS or b"")  # Where a short stream lies.
        stream = container.get_named_stream("Workbook") or container.get_named_stream("Book") or raw
        book = xlrd.open_workbook(file_contents=stream, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)
    except Exception as error:  # A damaged file fails in xlrd in many ways.
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}.") from None
    if title is not None and title not in book.sheet_names():
        raise DataError(unknown("sheet", title, book.sheet_names()))
    wanted = [each for each in book.sheets() if (each.name == title if title else not each.visibility)]
    return {each.name: _closed_up(name, book, each) for each in wanted}, book.nsheets
