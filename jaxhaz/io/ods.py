"""Reading an ods file with odfdo. Its rows and cells have no addresses, and each may stand for several alike."""

from __future__ import annotations

import datetime
import io
import re
from decimal import Decimal
from typing import Any

import odfdo

from jaxhaz.io.sheets import NEVER_CALCULATED, Workbook, Worksheet, faulty, titles_to_read
from jaxhaz.io.text_files import LARGEST_FILE

# Repeats let a small file describe billions of cells.
_MOST_CELLS = LARGEST_FILE // 16


def _value(cell: odfdo.Cell, row: int, column: int) -> Any:
    """The cell's value, or None if it is empty."""
    if cell.get_attribute_string("calcext:value-type") == "error":
        return faulty(cell.inner_text.strip(), row, column)
    # LibreOffice may write the minutes of a long duration as "0-1", which odfdo would take for 1.
    if parts := re.fullmatch(r"PT(\d+)H0(-\d+)M([\d.]+)S", cell.get_attribute_string("office:time-value") or ""):
        return datetime.timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    value = cell.value
    # A formula that gives an empty text has no type either, but it has an empty paragraph.
    if value is None and cell.formula and not cell.children:
        return faulty(NEVER_CALCULATED, row, column)
    return float(value) if isinstance(value, Decimal) else value


def _worksheet(table: Any) -> Worksheet:
    """The filled cells and merged ranges of an odfdo table, with its repeated rows and cells written out."""
    sheet, row, count = Worksheet({}, []), 1, 0
    for alike in table.get_elements("descendant::table:table-row"):
        rows, filled, column = range(row, row + (alike.repeated or 1)), dict[int, Any](), 1
        for cell in alike.get_elements("table:table-cell | table:covered-table-cell"):
            columns = range(column, column + (cell.repeated or 1))
            if not cell.is_covered() and (value := _value(cell, row, column)) not in (None, ""):
                if (count := count + len(rows) * len(columns)) > _MOST_CELLS:
                    raise ValueError(f"with its repeated cells it has more than {_MOST_CELLS:,}")
                filled |= dict.fromkeys(columns, value)
                across, down = (max(span, 1) for span in cell.span_area())
                if across * down > 1:
                    sheet.merged.append((range(row, row + down), range(column, column + across)))
            column = columns.stop
        if filled:
            sheet.cells.update({each: dict(filled) for each in rows})
        row = rows.stop
    return sheet


def read_ods(raw: bytes, chosen: str | None) -> Workbook:
    """The chosen worksheet, or the visible ones."""
    document = odfdo.Document(io.BytesIO(raw))
    tables = {str(table.name): table for table in document.body.tables}
    is_visible = {title: document.get_table_displayed(title) for title in tables}
    return Workbook({title: _worksheet(tables[title]) for title in titles_to_read(is_visible, chosen)}, len(tables))
