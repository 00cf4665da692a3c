"""Mending the sheets of an xlsx file before calamine reads them, and refusing those of an xlsb file that would need it."""

from __future__ import annotations

import bisect
import re
import zipfile

from jaxhaz.errors import DataError
from jaxhaz.io.sheets import NEVER_CALCULATED, Sheet, is_sparse, kept_columns, letters

_CELL = re.compile(rb"<((?:\w+:)?)c(\s[^>]*?)?(?:/>|(?<!/)>(.*?)</\1c>)", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]+)(\d+)["']""")
_STORED = re.compile(rb"<(?:\w+:)?v(?:\s[^>]*)?>([^<]+)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
# The kinds of record in an xlsb file.
_ROW_RECORD, _VALUE_RECORDS, _ERROR_RECORDS, _MERGE_RECORD = 0, range(2, 12), (3, 11), 176


def _column_number(name: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(name)))


def _fault(attributes: bytes, content: bytes, placeholders: bool) -> bytes | None:
    """What is wrong with a cell that would be read as empty, or as a 0 that its formula never gave."""
    stored = _STORED.search(content)
    if re.search(rb"""\bt=["']e["']""", attributes):
        return stored[1] if stored else b"#ERROR"
    never = placeholders or not (stored or re.search(rb"""\bt=["'](str|inlineStr)["']""", attributes))
    return NEVER_CALCULATED if never and _FORMULA.search(content) else None


def mended_sheet(name: str, xml: bytes, recalculates: bool) -> tuple[bytes, Sheet]:
    """A sheet's XML, with where its cells were."""
    filled = [cell for cell in _CELL.finditer(xml) if cell[3]] if _FORMULA.search(xml) else []
    values = [_STORED.search(cell[3]) for cell in filled if _FORMULA.search(cell[3])]
    placeholders = recalculates and all(value is None or value[1] == b"0" for value in values)
    places = re.findall(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>""", xml)
    rows = sorted(set(map(int, {row for _, row in places})))
    used = sorted(map(_column_number, {column for column, _ in places}))
    sparse, columns = is_sparse(name, rows, used, len(places)), kept_columns(name, rows, used, len(places))
    if not (sparse or values or re.search(rb"""\bt=["']e["']""", xml)):
        return xml, Sheet()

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
            attributes = _PLACE.sub(f'r="{letters(column)}{row}"'.encode(), attributes)
        return b"<%sc%s>%s</%sc>" % (prefix, attributes, content, prefix)

    return _CELL.sub(mended, xml), Sheet(rows, columns) if sparse else Sheet()


def sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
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


def _varying_number(data: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits a byte, and where it ends."""
    number = 0
    for i, byte in enumerate(data[at : at + 4]):
        number |= (byte & 127) << 7 * i
        if byte < 128:
            return number, at + i + 1
    return number, len(data)


def require_plain_binary(name: str, data: bytes) -> None:
    """Refuse a sheet of an xlsb file that has an error, a merged cell or a stray one."""
    at = row = filled = 0
    last = [0, 0]
    while at < len(data):
        kind, at = _varying_number(data, at)
        size, at = _varying_number(data, at)
        first, at = int.from_bytes(data[at : at + 4], "little") + 1, at + size
        if kind == _ROW_RECORD:
            row = first
        elif kind == _MERGE_RECORD:
            raise DataError(f"{name} has merged cells, which cannot be read from an xlsb file. Save it as xlsx.")
        elif kind in _ERROR_RECORDS:
            raise DataError(f"{name} has an error in cell {letters(first)}{row}. Correct it, or save the file as xlsx.")
        elif kind in _VALUE_RECORDS:
            last, filled = [row, max(last[1], first)], filled + 1
    if is_sparse(name, last[:1], last[1:], filled):
        raise DataError(
            f"{name} has stray cells as far as {letters(last[1])}{last[0]}. Clear them, or save it as xlsx."
        )
