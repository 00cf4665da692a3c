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
from jaxhaz.files.grids import LARGEST_FILE, SAMPLE_LINES, Grid, option, too_large

_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^>]*?)?(?:/>|(?<!/)>(.*?)</\1c>)", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]+)(\d+)["']""")
_STORED = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
# A sheet may have this many empty cells for each filled one, or this many in all.
_SPARSEST, _FEW_CELLS = 20, 200_000
# A cell formatted as a time of day comes back as a date in the first years if it holds more than 24 hours.
_EPOCH, _FIRST_DATE = datetime.datetime(1899, 12, 30), datetime.datetime(1902, 1, 1)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))


def _letters(number: int) -> str:
    return _letters((number - 1) // 26) + chr(65 + (number - 1) % 26) if number else ""


def _fault(attributes: bytes, content: bytes, placeholders: bool) -> bytes | None:
    """What is wrong with a cell that would be read as empty, or as a 0 that its formula never gave."""
    stored = _STORED.search(content)
    if re.search(rb"""\bt=["']e["']""", attributes):
        return stored[1] if stored else b"#ERROR"
    never = placeholders or not (stored or re.search(rb"""\bt=["'](str|inlineStr)["']""", attributes))
    return b"#FORMULA never calculated" if never and _FORMULA.search(content) else None


def _mended_sheet(name: str, xml: bytes, recalculates: bool) -> tuple[bytes, list[int], list[int]]:
    """A sheet's XML, with the number in the file of each of its rows and columns; none if they are as they were."""
    filled = [cell for cell in _CELL.finditer(xml) if cell[3]] if _FORMULA.search(xml) else []
    values = [_STORED.search(cell[3]) for cell in filled if _FORMULA.search(cell[3])]
    placeholders = recalculates and all(value is None or value[1] == b"0" for value in values)
    places = re.findall(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""", xml)
    rows = sorted(set(map(int, {row for _, row in places})))
    columns = sorted(map(_column_number, {column for column, _ in places}))
    room = _SPARSEST * len(places) + _FEW_CELLS
    if len(rows) * len(columns) > 10 * room:
        raise DataError(
            f"The cells of {name} are scattered over {len(rows)} rows and {len(columns)} columns, and form no table."
        )
    sparse = bool(places) and rows[-1] * columns[-1] > room
    if not (sparse or values or re.search(rb"""\bt=["']e["']""", xml)):
        return xml, [], []

    def mended(cell: re.Match[bytes]) -> bytes:
        prefix, attributes, content = cell[1], cell[2] or b"", cell[3]
        if not content:
            return b"" if sparse else cell[0]
        place = _PLACE.search(attributes)
        if fault := _fault(attributes, content, placeholders):
            attributes = b" " + (place[0] if place else b"") + b' t="str"'
            content = b"<%sv>%s (cell %s)</%sv>" % (prefix, fault, place[1] + place[2] if place else b"?", prefix)
        if sparse and place:
            column, row = bisect.bisect(columns, _column_number(place[1])), bisect.bisect(rows, int(place[2]))
            attributes = _PLACE.sub(f'r="{_letters(column)}{row}"'.encode(), attributes)
        return b"<%sc%s>%s</%sc>" % (prefix, attributes, content, prefix)

    return _CELL.sub(mended, xml), rows * sparse, columns * sparse


def _mended_open_document(name: str, xml: bytes) -> bytes:
    if re.search(rb'number-rows-spanned="(?!1")', xml):
        raise DataError(f"{name} has cells merged over several rows. Unmerge and fill them, or save it as xlsx.")
    return re.sub(
        rb'<table:table-cell [^>]*calcext:value-type="error"', b'<table:table-cell office:value-type="string"', xml
    )


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The name of the sheet that each part of an xlsx file holds."""
    from xml.etree import ElementTree

    try:
        book, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}")) for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
    except (KeyError, ElementTree.ParseError):
        return {}
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/").removeprefix("xl/") for link in links}
    return {
        targets.get(value, ""): sheet.get("name", "")
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }


def _mended(name: str, raw: bytes) -> tuple[io.BytesIO, dict[str, tuple[list[int], list[int]]]]:
    archive, result, numbers = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO(), {}
    if sum(part.file_size for part in archive.infolist()) > 2 * LARGEST_FILE:
        raise too_large(f"{name}, unpacked,")
    titles = _sheet_parts(archive)
    recalculates = bool(titles) and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with zipfile.ZipFile(result, "w") as copy:
        for part in dict.fromkeys(archive.namelist()):
            content = archive.read(part)
            if part in titles:
                content, rows, columns = _mended_sheet(name, content, recalculates)
                numbers[titles[part]] = rows, columns
            copy.writestr(part, _mended_open_document(name, content) if part == "content.xml" else content)
    result.seek(0)
    return result, numbers


def _mark_old_errors(raw: bytes, title: str, cells: list[list[Any]]) -> None:
    """Write in the error cells of an xls sheet."""
    import xlrd

    sheet = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True).sheet_by_name(title)
    for i in range(min(sheet.nrows, len(cells))):
        for j, cell in enumerate(sheet.row(i)[: len(cells[i])]):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                cells[i][j] = f"{xlrd.error_text_from_code.get(cell.value, '#ERROR')} (cell {_letters(j + 1)}{i + 1})"


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
        if _EPOCH <= moment < _FIRST_DATE:  # Spreadsheets count a 29 February 1900.
            return f"0:00:{(moment - _EPOCH).total_seconds() - 86400 * (moment < datetime.datetime(1900, 3, 1)):.3f}"
    if isinstance(value, datetime.timedelta):
        return f"{value.days} days 0:00:{value.seconds}.{value.microseconds:06}"
    if isinstance(value, float):
        # The exponent tells later steps that this number was stored as one, so its point is a decimal point.
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return str(value).strip()


def _unmerge(cells: list[list[Any]], ranges: Sequence[Any], rows: Sequence[int], columns: Sequence[int]) -> bool:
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
    import python_calamine as calamine

    try:
        file, numbers = _mended(name, raw) if raw.startswith(b"PK") else (io.BytesIO(raw), {})
        book = calamine.CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(unknown("sheet", sheet, book.sheet_names))
        visible = [info.name for info in book.sheets_metadata if info.visible == calamine.SheetVisibleEnum.Visible]
        opened = {title: book.get_sheet_by_name(title) for title in ([sheet] if sheet else visible)}
        sheets = {title: each.to_python(skip_empty_area=False) for title, each in opened.items()}
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}.") from None
    filled = [
        title
        for title, rows in sheets.items()
        if sum(any(re.match(r"[\d<>]|#[A-Z]{3}", _cell_text(cell)) for cell in row) for row in rows[:SAMPLE_LINES])
        > (len(sheets) > 1)
    ]
    if len(filled) > 1:
        raise DataError(
            f"{name} has data on several sheets: {', '.join(filled)}. Choose one, as in {option('sheet', filled[0])}."
        )
    if not filled:
        raise DataError(f"There are no rows of numbers in {name}.")
    cells, notes = sheets[title := filled[0]], [f"sheet {filled[0]}"] * (len(book.sheet_names) > 1)
    if not raw.startswith(b"PK"):
        _mark_old_errors(raw, title, cells)
    rows, columns = numbers.get(title, ([], []))
    lines = rows or range(1, len(cells) + 1)
    if _unmerge(cells, opened[title].merged_cell_ranges or (), lines, columns or range(1, len(cells[0]) + 1)):
        notes.append("a merged cell counts in each row that it spans")

    def texts() -> Iterator[tuple[int, list[str]]]:
        for line, row in zip(lines, cells, strict=False):
            if any(found := [_cell_text(cell) for cell in row]):
                yield line, found

    return Grid(texts(), "", tuple(notes))
