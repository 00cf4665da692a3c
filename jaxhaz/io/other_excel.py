"""Reading with calamine the Excel formats that openpyxl cannot: xls, xlsb and Strict Open XML."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import python_calamine as calamine

from jaxhaz.io.sheets import Workbook, Worksheet, faulty, titles_to_read


def _worksheet(sheet: calamine.CalamineSheet) -> Worksheet:
    """The filled cells and merged ranges of a calamine sheet, numbered from 1. An error becomes text with its address."""
    cells = {}
    if sheet.start is not None:
        # Rows are given from the top of the sheet, but columns from the first that is filled.
        rows: Iterable[Any] = sheet.iter_rows(preserve_errors=True)
        for row, values in enumerate(rows, 1):
            if values.count("") < len(values):
                cells[row] = {
                    column: faulty(value.value, row, column) if isinstance(value, calamine.CellError) else value
                    for column, value in enumerate(values, sheet.start[1] + 1)
                    if value != ""
                }
    merged = [
        (range(top + 1, bottom + 2), range(left + 1, right + 2))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges
    ]
    return Worksheet(cells, merged)


def read_other_excel(raw: bytes, chosen: str | None) -> Workbook:
    """The chosen worksheet, or the visible ones."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
    is_visible = {each.name: each.visible == calamine.SheetVisibleEnum.Visible for each in book.sheets_metadata}
    sheets = {
        title: _worksheet(book.get_sheet_by_name(title, load_merged_cells=True))
        for title in titles_to_read(is_visible, chosen)
    }
    return Workbook(sheets, len(is_visible))
