"""Mending the sheets of an ods file before calamine reads them. Its rows and cells have no addresses, but repeat."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator

from jaxhaz.io.sheets import NEVER_CALCULATED, Sheet, kept_columns, letters
from jaxhaz.io.text_files import LARGEST_FILE, too_large


def _element(name: bytes) -> re.Pattern[bytes]:
    """Its groups are the name, the attributes and the content."""
    return re.compile(rb"<table:(%s)(\s[^>]*?)?(?:/>|(?<!/)>(.*?)</table:\1>)" % name, re.DOTALL)


_TABLE, _ROW, _CELL = _element(b"table"), _element(b"table-row"), _element(b"(?:covered-)?table-cell")
_ATTRIBUTE = re.compile(rb"""([\w:-]+)=(["'])(.*?)\2""", re.DOTALL)
_GAP = b'<table:table-cell table:number-columns-repeated="%d"/>'


def _attributes(element: re.Match[bytes]) -> dict[bytes, bytes]:
    return {name: value for name, _, value in _ATTRIBUTE.findall(element[2] or b"")}


def _count(attributes: dict[bytes, bytes], what: bytes) -> int:
    text = attributes.get(b"table:number-" + what, b"")
    return max(int(text[:12]), 1) if text.isdigit() else 1


def _filled(row: bytes, line: int, merged: list) -> Iterator[tuple[int, int, bytes]]:
    """The first column, the repeats and the XML of each cell that holds anything. Its merged ranges are added to a list."""
    column = 1
    for cell in _CELL.finditer(row):
        given = _attributes(cell)
        first, column = column, column + _count(given, b"columns-repeated")
        valued = b"office:value-type" in given
        if cell[1] != b"table-cell" or not (valued or b"table:formula" in given):
            continue
        down, across = _count(given, b"rows-spanned"), _count(given, b"columns-spanned")
        if down * across > 1:
            merged.append(((line - 1, first - 1), (line + down - 2, first + across - 2)))
        xml = cell[0]
        if not valued or given.get(b"calcext:value-type") == b"error":
            fault = re.sub(rb"<[^>]*>", b"", cell[3] or b"") or b"#ERROR" if valued else NEVER_CALCULATED
            xml = (
                b'<table:table-cell table:number-columns-repeated="%d" office:value-type="string">'
                b"<text:p>%s (cell %s%d)</text:p></table:table-cell>"
            ) % (column - first, fault, letters(first).encode(), line)
        yield first, column - first, xml


def mended_document(name: str, xml: bytes) -> tuple[bytes, dict[str, Sheet]]:
    """The content with its faults as text and its empty rows and columns closed up, and where each sheet's cells were."""
    sheets = {}

    def mended(table: re.Match[bytes]) -> bytes:
        found, merged, line = [], list[tuple](), 1
        for row in _ROW.finditer(table[3] or b""):
            first, line = line, line + _count(_attributes(row), b"rows-repeated")
            if cells := list(_filled(row[3] or b"", first, merged)):
                found.append((range(first, line), cells))
        filled = sum(len(lines) * repeats for lines, cells in found for _, repeats, _ in cells)
        if filled > LARGEST_FILE // 16:
            raise too_large(f"{name}, with its repeated cells,")
        rows = [line for lines, _ in found for line in lines]
        used = sorted({first + i for _, cells in found for first, repeats, _ in cells for i in range(repeats)})
        columns = kept_columns(name, rows, used, filled)
        places, parts = {column: i for i, column in enumerate(columns)}, []
        for lines, cells in found:
            parts.append(b'<table:table-row table:number-rows-repeated="%d">' % len(lines))
            reached = 0
            for first, repeats, cell in cells:
                parts += [_GAP % (places[first] - reached)] * (places[first] > reached) + [cell]
                reached = places[first] + repeats
            parts.append(b"</table:table-row>")
        title = html.unescape(_attributes(table).get(b"table:name", b"").decode(errors="replace"))
        sheets[title] = Sheet(rows, columns, merged)
        return b"<table:table%s>%s</table:table>" % (table[2] or b"", b"".join(parts))

    return _TABLE.sub(mended, xml), sheets
