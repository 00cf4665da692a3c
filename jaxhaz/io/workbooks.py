"""From a spreadsheet to rows of text cells.

Each format is read by a library that shows its errors, merged cells and uncalculated formulas. A cell with no true value
becomes a text that gives its address, so it is refused if its column is used, and is never taken for an empty cell.
"""

from __future__ import annotations

import bisect
import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jaxhaz.errors import DataError
from jaxhaz.io.sheets import Workbook, Worksheet
from jaxhaz.io.text_files import LARGEST_FILE, SAMPLE_LINES, Grid, option, too_large

# A cell formatted as a time of day comes back as a date in the first years if it holds more than 24 hours.
_EPOCH, _FIRST_DATE = datetime.datetime(1899, 12, 30), datetime.datetime(1902, 1, 1)
# A table may have this many empty cells for each filled one, and this many more.
_EMPTY_PER_FILLED, _SPARE_CELLS = 200, 2_000_000
_STRICT_OPEN_XML = b"purl.oclc.org/ooxml"


def _reader(name: str, raw: bytes) -> Callable[[bytes, str | None], Workbook]:
    """The function that reads the file's format. Only that format's library is imported."""
    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
    sizes = {part.filename: part.file_size for part in archive.infolist()} if archive else {}
    if sum(sizes.values()) > 2 * LARGEST_FILE:
        raise too_large(f"{name}, unpacked,")
    if "content.xml" in sizes:
        from jaxhaz.io.ods import read_ods

        return read_ods
    if archive and "xl/workbook.xml" in sizes and _STRICT_OPEN_XML not in archive.read("xl/workbook.xml"):
        from jaxhaz.io.xlsx import read_xlsx

        return read_xlsx
    from jaxhaz.io.other_excel import read_other_excel

    return read_other_excel


def _workbook(name: str, raw: bytes, chosen: str | None) -> Workbook:
    try:
        # The libraries warn of styles and drawings that they would not save again, which is no matter here.
        with warnings.catch_warnings(action="ignore"):
            return _reader(name, raw)(raw, chosen)
    except (DataError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A damaged file fails in many ways, and a panic in calamine is no Exception.
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}. Save it again as xlsx or CSV.") from None


def _cell_text(value: Any) -> str:
    """A value as a text file would have it."""
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
        if _EPOCH <= moment < _FIRST_DATE:  # Spreadsheets count a 29 February 1900.
            return f"0:00:{(moment - _EPOCH).total_seconds() - 86400 * (moment < datetime.datetime(1900, 3, 1)):.3f}"
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days 0:00:{value.seconds}.{value.microseconds:06}"
    if isinstance(value, float):
        # The exponent tells later steps that this number was stored as one, so its point is a decimal point.
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return unicodedata.normalize("NFC", str(value).strip())


def _unmerge(sheet: Worksheet) -> list[tuple[int, Any]]:
    """Repeat each merged value in those of its rows that have anything else, and a number in each of its columns too.

    Returns the column and the value of each cell that was filled in.
    """
    used, filled = sorted(sheet.cells), []
    for rows, columns in sheet.merged:
        if (value := sheet.cells.get(rows.start, {}).get(columns.start)) is None:
            continue
        for row in used[bisect.bisect_left(used, rows.start) : bisect.bisect_left(used, rows.stop)]:
            for column in columns[:1] if isinstance(value, str) else columns:
                filled += [(column, value)] * (column not in sheet.cells[row])
                sheet.cells[row][column] = value
    return filled


def _columns(name: str, sheet: Worksheet) -> Sequence[int]:
    """The columns to lay out. Empty ones are kept if there is room, since a column may be chosen by its number."""
    filled = sorted(set[int]().union(*sheet.cells.values()))
    most_cells = _EMPTY_PER_FILLED * sum(map(len, sheet.cells.values())) + _SPARE_CELLS
    if len(sheet.cells) * len(filled) > most_cells:
        raise DataError(
            f"The cells of {name} are scattered over {len(sheet.cells)} rows and {len(filled)} columns, and form no table."
        )
    return range(1, filled[-1] + 1) if len(sheet.cells) * filled[-1] <= most_cells / 10 else filled


def _rows_with_numbers(sheet: Worksheet) -> int:
    """How many of the first rows hold a number, or an error in the place of one."""
    first = itertools.islice(sheet.cells.values(), SAMPLE_LINES)
    return sum(any(re.match(r"[\d<>]|#[A-Z]{3}", _cell_text(cell)) for cell in row.values()) for row in first)


def workbook_grid(name: str, raw: bytes, chosen: str | None) -> Grid:
    """The cells of the chosen sheet, or of the only visible one with data."""
    book = _workbook(name, raw, chosen)
    # Among several sheets, one with a single row of numbers is a cover page.
    least = 2 if len(book.sheets) > 1 else 1
    titles = [title for title, sheet in book.sheets.items() if _rows_with_numbers(sheet) >= least]
    if len(titles) > 1:
        raise DataError(
            f"{name} has data on several sheets: {', '.join(titles)}. Choose one, as in {option('sheet', titles[0])}."
        )
    if not titles:
        raise DataError(f"There are no rows of numbers in {name}.")
    sheet, notes = book.sheets[titles[0]], [f"sheet {titles[0]}"] * (book.total > 1)
    if repeated := _unmerge(sheet):
        notes.append("a merged cell counts in each row that it spans")
    columns = _columns(name, sheet)

    def rows() -> Iterator[tuple[int, list[str]]]:
        for line, cells in sorted(sheet.cells.items()):
            if any(texts := [_cell_text(cells[column]) if column in cells else "" for column in columns]):
                yield line, texts

    merged = frozenset(columns.index(column) for column, value in repeated if not isinstance(value, str))
    return Grid(rows(), "", tuple(notes), merged=merged)
