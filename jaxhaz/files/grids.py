"""From the bytes of a CSV, TSV or spreadsheet to rows of text cells, however it was saved."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import os
import re
import sys
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from jaxhaz.errors import DataError, unknown

# About 40 million rows of a time and a status. Reading takes some 15 times a file's size in memory.
LARGEST_FILE = 512 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 300


@dataclass(frozen=True)
class Grid:
    """A file's rows that are not blank, each with its line number."""

    rows: Iterator[tuple[int, list[str]]]
    delimiter: str
    notes: tuple[str, ...] = ()


def option(name: str, value: str) -> str:
    """How to set an option, in Python and on the command line."""
    return f'{name}="{value}" (--{name.replace("_", "-")} {value if value.isalnum() else repr(value)})'


def _too_large(name: str) -> DataError:
    return DataError(
        f"{name} is larger than the limit of {LARGEST_FILE // 2**20} MB. Load it with pandas or polars and use jh.Lifetimes.from_frame."
    )


def contents(source: Any) -> tuple[str, bytes]:
    """The name and bytes of a path, an open file, or "-" for standard input."""
    source = getattr(sys.stdin, "buffer", sys.stdin) if isinstance(source, str) and source == "-" else source
    if hasattr(source, "read"):
        name, raw = "the input", source.read(LARGEST_FILE + 1)
    else:
        name = os.fspath(source)
        try:
            if os.path.getsize(name) > LARGEST_FILE:
                raise _too_large(name)
            with open(name, "rb") as file:
                raw = file.read() if os.path.isfile(name) else file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    if len(raw) > LARGEST_FILE:
        raise _too_large(name)
    return name, raw.encode() if isinstance(raw, str) else raw


def _decode(name: str, raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    start = raw[:4096]
    encoding = encoding or next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(encoding or "utf-8"), ()
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"{name} is not valid {encoding} at byte {error.start}. Name its encoding, as in {option('encoding', 'cp1252')}."
            ) from None
        # Every legacy code page agrees on digits and separators, so a wrong guess can only garble a label.
        text = raw.decode("latin-1").translate(
            {i: bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(128, 160)}
        )
        notes = (f"read as Windows-1252; if labels look wrong, set {option('encoding', 'cp1250')} or another",)  # type: ignore[assignment]
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError(f"{name} is not a text file or a spreadsheet. Save it as CSV or xlsx.")
    return text.replace("\ufeff", "").replace("\u200b", ""), notes


def _split(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(name: str, lines: list[str], decimal: str | None) -> str:
    def widths(delimiter: str) -> list[int]:
        return [len(row) for row in _split((line.strip(" ") for line in lines), delimiter)]

    for delimiter in "\t;|,":
        counts = widths(delimiter)
        if sum(count > 1 for count in counts) >= max(len(counts) / 2, 1) or (
            delimiter != "," and counts[-1] > 1 and counts.count(counts[-1]) > 1
        ):
            break
    else:
        counts = widths(" ")
        common = Counter(counts).most_common(1)[0][0]
        grouped_digits = all(
            re.fullmatch(r"\d{1,3}( \d{3})*([.,]\d+)?\+?", line.strip()) for line in lines[len(lines) // 2 :]
        )
        return " " if common > 1 and not grouped_digits else "\x1f"
    body = [line.strip() for line in lines if re.match(r"\s*[-\d]", line)]
    headed = any(count > 1 and not re.match(r"\s*[-\d]", line) for count, line in zip(counts, lines, strict=False))
    if (
        delimiter != ","
        or headed
        or not all(re.fullmatch(r"-?[\d.]+(,\d+)*(\.\d+)?([eE][-+]?\d+)?\+?", line) for line in body)
    ):
        return delimiter
    # Lines such as 12,5 are one column with decimal commas, or two columns.
    if (
        decimal is None
        and any(line.count(",") != 1 for line in body)
        and all(line.count(",") > 1 for line in body)
        and len(set(counts[-len(body) :])) == 1
    ):
        return ","
    if decimal is None and all(re.search(r",[01]$", line) for line in body):
        return ","
    if decimal is not None or len(body) < len(lines) or len({line.count(",") for line in body}) > 1:
        return "\x1f"
    if any("." in line for line in body) or all(re.search(r",[012]$", line) for line in body):
        return ","
    raise DataError(
        f"In {name}, {body[0]!r} could be one number with a decimal comma or two columns. Set {option('decimal', ',')} or {option('delimiter', ',')}."
    )


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether the later lines of a quoted cell look like rows of the table rather than like text."""
    later = cell.strip().split("\n")[1:]
    return bool(later) and all(line.count(delimiter) >= width - 1 and re.search(r"\d", line) for line in later if line)


def _text_grid(name: str, raw: bytes, encoding: str | None, delimiter: str | None, decimal: str | None) -> Grid:
    text, notes = _decode(name, raw, encoding)
    sample = [line for line in text[: 2**17].splitlines()[:_SAMPLE_LINES] if line.strip()]
    if not sample:
        raise DataError(f"There are no rows: {name} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" "), re.IGNORECASE)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or (declared and declared[1])
    delimiter = delimiter or _find_delimiter(
        name, [line for line in sample if not line.startswith("#")] or sample, decimal
    )
    if len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")

    def rows() -> Iterator[tuple[int, list[str]]]:
        lines: Any = io.StringIO(text, newline=None)
        reader = _split((re.sub("^# +", "#", line.strip()) for line in lines) if delimiter == " " else lines, delimiter)
        last = 0
        try:
            for row in reader:
                if reader.line_num > last + 1 and any(_holds_rows(cell, delimiter, len(row)) for cell in row):
                    raise DataError(
                        f"Line {last + 1} of {name} opens a quote that swallows the lines after it. Close or remove the quote."
                    )
                cells, last = [cell.strip() for cell in row], reader.line_num
                if any(cells) and not (declared and cells[0].lower().startswith("sep=")):
                    yield last, cells
        except csv.Error as error:
            raise DataError(f"Line {last + 1} of {name} cannot be read: {error}. Look for an unclosed quote.") from None

    return Grid(rows(), delimiter, notes)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value / datetime.timedelta(days=1))
    if isinstance(value, float):
        # The exponent tells later steps that this number was stored as one, so its point is a decimal point.
        return str(int(value)) if value.is_integer() else repr(value) + "e0" * ("e" not in repr(value))
    return str(value).strip()


def _sheet_grid(name: str, raw: bytes, sheet: str | None) -> Grid:
    import python_calamine as calamine

    try:
        if (
            raw.startswith(b"PK")
            and sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > 2 * LARGEST_FILE
        ):
            raise _too_large(f"{name}, unpacked,")
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(unknown("sheet", sheet, book.sheet_names))
        visible = [info.name for info in book.sheets_metadata if info.visible == calamine.SheetVisibleEnum.Visible]
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in ([sheet] if sheet else visible)
        }
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise DataError(f"{name} cannot be read as a spreadsheet: {error}.") from None
    filled = [
        title
        for title, rows in sheets.items()
        if sum(any(re.match(r"[\d<>]", _cell_text(cell)) for cell in row) for row in rows[:_SAMPLE_LINES])
        > (len(sheets) > 1)
    ]
    if len(filled) > 1:
        raise DataError(
            f"{name} has data on several sheets: {', '.join(filled)}. Choose one, as in {option('sheet', filled[0])}."
        )
    if not filled:
        raise DataError(f"There are no rows of numbers in {name}.")
    rows = ((number, [_cell_text(cell) for cell in row]) for number, row in enumerate(sheets[filled[0]], start=1))
    return Grid(
        ((number, cells) for number, cells in rows if any(cells)),
        "",
        (f"sheet {filled[0]}",) * (len(book.sheet_names) > 1),
    )


def grid_of(
    name: str, raw: bytes, encoding: str | None, delimiter: str | None, decimal: str | None, sheet: str | None
) -> Grid:
    """The cells of a file, whose kind is told from its first bytes."""
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _sheet_grid(name, raw, sheet)
    return _text_grid(name, raw, encoding, delimiter, decimal)
