"""From a spreadsheet to rows of text cells.

calamine reads the values. It gives an error, or a formula that was never calculated, as an empty cell, and lays a sheet out
up to its last cell. So the file is first mended: such cells become text, and empty rows and columns are closed up.
"""

from __future__ import annotations

import bisect
import datetime
import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jaxhaz.errors import DataError, unknown
from jaxhaz.io import ods, xlsx
from jaxhaz.io.sheets import Sheet
from jaxhaz.io.text_files import LARGEST_FILE, SAMPLE_LINES, Grid, option, too_large

# A cell formatted as a time of day comes back as a date in the first years if it holds more than 24 hours.
_EPOCH, _FIRST_DATE = datetime.datetime(1899, 12, 30), datetime.datetime(1902, 1, 1)


def _mended(name: str, raw: bytes) -> tuple[io.BytesIO, dict[str, Sheet]]:
    archive, result, sheets = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO(), dict[str, Sheet]()
    if sum(part.file_size for part in archive.infolist()) > 2 * LARGEST_FILE:
        raise too_large(f"{name}, unpacked,")
    titles = xlsx.sheet_parts(archive)
    recalculates = bool(titles) and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with zipfile.ZipFile(result, "w") as copy:
        for part in dict.fromkeys(archive.namelist()):
            content = archive.read(part)
            if part in titles:
                content, sheets[titles[part]] = xlsx.mended_sheet(name, content, recalculates)
            elif part == "content.xml":
                content, sheets = ods.mended_document(name, content)
            elif re.fullmatch(r"xl/worksheets/sheet[^/]*\.bin", part):
                xlsx.require_plain_binary(name, content)
            copy.writestr(part, content)
    result.seek(0)
    return result, sheets


def _zipped_sheets(name: str, raw: bytes, title: str | None) -> tuple[dict[str, Sheet], int]:
    """The named sheet or the visible ones, and how many there are in all."""
    import python_calamine as calamine

    def read(title: str) -> Sheet:
        opened, known = book.get_sheet_by_name(title), places.get(title, Sheet())
        cells = opened.to_python(skip_empty_area=False)
        return known._replace(merged=known.merged or opened.merged_cell_ranges or (), cells=cells)

    try:
        file, places = _mended(name, raw)
        book = calamine.CalamineWorkbook.from_filelike(file)
        if title is not None and title not in book.sheet_names:
            raise DataError(unknown("sheet", title, book.sheet_names))
        visible = [info.name for info in book.sheets_metadata if info.visible == calamine.SheetVisibleEnum.Visible]
        return {each: read(each) for each in ([title] if title else visible)}, len(book.sheet_names)
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}.") from None


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
        if _EPOCH <= moment < _FIRST_DATE:  # Spreadsheets count a 29 February 1900.
            return f"0:00:{(moment - _EPOCH).total_seconds() - 86400 * (moment < datetime.datetime(1900, 3, 1)):.3f}"
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days 0:00:{value.seconds}.{value.microseconds:06}"
    # A duration of a day or more in an ods file. LibreOffice may write its minutes as "0-1".
    if isinstance(value, str) and (parts := re.fullmatch(r"PT(\d+)H0?(-?\d+)M(\d+\.?\d*)S", value)):
        hours, minutes, seconds = map(float, parts.groups())
        return f"0:00:{(hours * 60 + minutes) * 60 + seconds:.3f}"
    if isinstance(value, float):
        # The exponent tells later steps that this number was stored as one, so its point is a decimal point.
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return str(value).strip()


def _unmerge(cells: Sequence[list[Any]], ranges: Sequence[Any], rows: Sequence[int], columns: Sequence[int]) -> bool:
    """Repeat a merged value in each of its rows that has anything else, and a number in each of its columns too."""
    used, changed = [any(cell != "" for cell in row) for row in cells], False
    for (top, left), (bottom, right) in ranges:
        down = range(bisect.bisect(rows, top), bisect.bisect(rows, bottom + 1))
        across = range(bisect.bisect(columns, left), bisect.bisect(columns, right + 1))
        if down and across and (value := cells[down[0]][across[0]]) != "":
            for i in filter(used.__getitem__, down):
                for j in across[:1] if isinstance(value, str) else across:
                    changed, cells[i][j] = changed or cells[i][j] == "", value
    return changed


def workbook_grid(name: str, raw: bytes, sheet: str | None) -> Grid:
    """The cells of the named sheet, or of the only one with data."""
    if raw.startswith(b"PK"):
        sheets, count = _zipped_sheets(name, raw, sheet)
    else:
        from jaxhaz.io.xls import old_sheets

        sheets, count = old_sheets(name, raw, sheet)
    filled = [
        title
        for title, own in sheets.items()
        if sum(any(re.match(r"[\d<>]|#[A-Z]{3}", _cell_text(cell)) for cell in row) for row in own.cells[:SAMPLE_LINES])
        > (len(sheets) > 1)
    ]
    if len(filled) > 1:
        raise DataError(
            f"{name} has data on several sheets: {', '.join(filled)}. Choose one, as in {option('sheet', filled[0])}."
        )
    if not filled:
        raise DataError(f"There are no rows of numbers in {name}.")
    (rows, columns, merged, cells), notes = sheets[filled[0]], [f"sheet {filled[0]}"] * (count > 1)
    lines = rows or range(1, len(cells) + 1)
    if _unmerge(cells, merged, lines, columns or range(1, len(cells[0]) + 1)):
        notes.append("a merged cell counts in each row that it spans")

    def texts() -> Iterator[tuple[int, list[str]]]:
        for line, row in zip(lines, cells, strict=False):
            if any(found := [_cell_text(cell) for cell in row]):
                yield line, found

    return Grid(texts(), "", tuple(notes))
