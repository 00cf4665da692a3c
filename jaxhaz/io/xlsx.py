"""Reading an xlsx file with openpyxl, which shows formulas as well as errors and merged cells."""

from __future__ import annotations

import io
import re
import zipfile
from typing import Any

import openpyxl

from jaxhaz.io.sheets import NEVER_CALCULATED, Workbook, Worksheet, faulty, titles_to_read


def _worksheet(results: Any, formulas: Any, awaits_calculation: bool) -> Worksheet:
    """Join two views of one sheet: a stream of its stored results, and its formulas and merged ranges."""
    results.reset_dimensions()  # The stored size may be wrong, and would pad every row out to a stray cell.
    cells: dict[int, dict[int, Any]] = {}
    calculated = []
    for row in results.iter_rows():
        for cell in row:
            if not hasattr(cell, "row"):  # Padding for a cell that the file does not have.
                continue
            if cell.value is not None:
                value = faulty(cell.value, cell.row, cell.column) if cell.data_type == "e" else cell.value
                cells.setdefault(cell.row, {})[cell.column] = value
            if formulas.cell(cell.row, cell.column).data_type == "f":
                calculated.append(cell)

    # A program that writes formulas without calculating them stores no result, or a 0 for each.
    placeholders = awaits_calculation and all(cell.value in (None, 0) for cell in calculated)
    for cell in calculated:
        is_empty_text = cell.data_type == "str"
        if placeholders or (cell.value is None and not is_empty_text):
            cells.setdefault(cell.row, {})[cell.column] = faulty(NEVER_CALCULATED, cell.row, cell.column)
    merged = [
        (range(area.min_row, area.max_row + 1), range(area.min_col, area.max_col + 1))
        for area in formulas.merged_cells.ranges
    ]
    return Worksheet(cells, merged)


def read_xlsx(raw: bytes, chosen: str | None) -> Workbook:
    """The chosen worksheet, or the visible ones."""
    results = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    formulas = openpyxl.load_workbook(io.BytesIO(raw), keep_links=False)
    # openpyxl reports this setting as true wherever a file leaves it out, so it is looked up in the file.
    settings = zipfile.ZipFile(io.BytesIO(raw)).read("xl/workbook.xml")
    awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    is_visible = {sheet.title: sheet.sheet_state == "visible" for sheet in formulas.worksheets}
    sheets = {
        title: _worksheet(results[title], formulas[title], awaits_calculation)
        for title in titles_to_read(is_visible, chosen)
    }
    return Workbook(sheets, len(is_visible))
