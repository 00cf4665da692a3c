"""From the bytes of a text file to rows of text cells, however it was saved."""

from __future__ import annotations

import csv
import io
import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import chardet

from jaxhaz.errors import DataError

# About 40 million rows of a time and a status. Reading takes some 15 times a file's size in memory.
LARGEST_FILE = 512 * 2**20
# Given every encoding to choose from, chardet misreads a lone "°C" or "µm" in a table of numbers.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
SAMPLE_LINES = 300
# Padding, the end-of-file mark of DOS, zero-width spaces and the byte-order marks of files that were joined.
_INVISIBLE = re.compile("[\x00\x1a\u200b\ufeff]")
# The delimiter of a file with one column: ASCII's unit separator, which no line is expected to hold.
_ONE_COLUMN = "\x1f"
_ALIGNED_CELL = re.compile(r"\S+(?: \S+)*")
# What may part two cells in a file with tabs: tabs alone; also runs of spaces; also one space between two numbers.
_GAPS = tuple(re.compile(r" *\t[\t ]*" + more) for more in ("", "| {2,}", r"| {2,}|(?<=\d) (?=-?\d)"))


@dataclass(frozen=True)
class Grid:
    """A file's rows that are not blank, each with its line number.

    `has_row_names` says that R's quoted row names begin them. `merged` numbers from 0 the columns in which a merged
    number has been repeated down the rows.
    """

    rows: Iterator[tuple[int, list[str]]]
    delimiter: str
    notes: tuple[str, ...] = ()
    has_row_names: bool = False
    merged: frozenset[int] = frozenset()


def option(name: str, value: str) -> str:
    """How to set an option, in Python and on the command line."""
    return f'{name}="{value}" (--{name.replace("_", "-")} {value if value.isalnum() else repr(value)})'


def too_large(name: str) -> DataError:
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
                raise too_large(name)
            with open(name, "rb") as file:
                raw = file.read() if os.path.isfile(name) else file.read(LARGEST_FILE + 1)
        except OSError as error:
            raise DataError(f"Cannot read {name}: {error.strerror}.") from None
    if len(raw) > LARGEST_FILE:
        raise too_large(name)
    return name, raw.encode() if isinstance(raw, str) else raw


def _decode(name: str, raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """The text of a file, with a note if its encoding is only a guess."""
    codec = encoding or chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"]
    if codec is None:
        raise DataError(
            f"{name} is not a text file or a spreadsheet. Save it as CSV or xlsx, or if it is text, name its "
            f"encoding, as in {option('encoding', 'utf-8')}."
        )
    try:
        # Legacy code pages agree on digits and separators, so a wrong guess can only garble a label.
        text = raw.decode(codec, "strict" if encoding else "backslashreplace")
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        raise DataError(
            f"{name} is not valid {encoding} at byte {error.start}. Name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    note = f"read as {codec}; if labels look wrong, set {option('encoding', 'cp1250')} or another"
    is_guess = encoding is None and codec == "Windows-1252"
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)), (note,) if is_guess else ()


def _split(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(name: str, lines: list[str], decimal: str | None) -> str:
    """The delimiter that a sample of a file's lines shows, or `_ONE_COLUMN`.

    Tabs, semicolons, bars and commas are tried in turn, and then spaces. With no header, a comma between digits may be
    a decimal mark. The user's `decimal` or the look of the lines then decides, and failing that the file is refused.
    """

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
        numbered = len(lines) > 3 and all(line.split()[0] == str(i) for i, line in enumerate(lines[1:], 1))
        return " " if common > 1 and (numbered or not grouped_digits) else _ONE_COLUMN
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
        return _ONE_COLUMN
    if any("." in line for line in body) or all(re.search(r",[012]$", line) for line in body):
        return ","
    raise DataError(
        f"In {name}, {body[0]!r} could be one number with a decimal comma or two columns. Set {option('decimal', ',')} or {option('delimiter', ',')}."
    )


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether the later lines of a quoted cell look like rows of the table rather than like text."""
    later = cell.strip().split("\n")[1:]
    rows = [line.split(delimiter) for line in later if line]
    return bool(rows) and all(
        len(row) >= width and any(re.fullmatch(r"[-+.,\d/: ]*\d\+?", part.strip()) for part in row) for row in rows
    )


def _aligned(lines: list[str]) -> list[tuple[int, int]] | None:
    """Where the columns lie, if wide gaps line up, or part the cells at least as evenly as single spaces do."""
    wide = [list(_ALIGNED_CELL.finditer(line)) for line in lines]
    (width, agreeing), (_, otherwise) = (
        Counter(map(len, rows)).most_common(1)[0] for rows in (wide, [line.split() for line in lines])
    )
    run_together = any(re.fullmatch(r"[-+.\d]+( [-+.\d]+)+", cell[0]) for row in wide for cell in row)
    width = max(width, len(wide[0]))
    if width < 2 or run_together or any('"' in line for line in lines):
        return None
    full = [row for row in wide if len(row) == width]
    spans = [(min(row[i].start() for row in full), max(row[i].end() for row in full)) for i in range(width)]
    apart = all(
        sum(cell.start() < end and start < cell.end() for start, end in spans) == 1 for row in wide for cell in row
    )
    return spans if agreeing >= otherwise or apart else None


def _placed(line: str, spans: list[tuple[int, int]]) -> list[str]:
    """The cells of an aligned line. If some are empty, the rest go by where they stand."""
    found = list(_ALIGNED_CELL.finditer(line))
    places = [
        max(range(len(spans)), key=lambda i: min(cell.end(), spans[i][1]) - max(cell.start(), spans[i][0]))
        for cell in found * (len(found) < len(spans))
    ]
    if len(set(places)) < len(found):
        return [cell[0] for cell in found]
    cells = dict(zip(places, found, strict=True))
    return [cells[i][0] if i in cells else "" for i in range(len(spans))]


def _with_single_tabs(text: str, sample: list[str]) -> str:
    """A table whose columns were lined up with doubled tabs, or with spaces among the tabs, with one tab between cells.

    Its rows differ in their number of tabs but not of cells. Any other text is returned as it is.
    """

    def is_aligned_by(gap: re.Pattern[str], lines: list[str]) -> bool:
        widths = {line: width for line in lines if (width := len(gap.split(line.strip()))) > 1}
        return len(set(widths.values())) == 1 and len({line.rstrip().count("\t") for line in widths}) > 1

    for gap in _GAPS:
        if is_aligned_by(gap, sample) and is_aligned_by(gap, text.splitlines()):
            return "\n".join(gap.sub("\t", line.strip()) for line in io.StringIO(text, newline=None))
    return text


def text_grid(name: str, raw: bytes, encoding: str | None, delimiter: str | None, decimal: str | None) -> Grid:
    """The cells of a delimited or aligned file."""
    text, notes = _decode(name, raw, encoding)
    start = re.sub(r'(?m)(?:^|(?<=[,;\t|]))"(?:[^"]|"")*"', lambda cell: " ".join(cell[0].splitlines()), text[: 2**17])
    sample = [line for line in start.splitlines()[:SAMPLE_LINES] if line.strip()]
    if not sample:
        raise DataError(f"There are no rows: {name} is empty.")
    if len(sample) == 1 and not delimiter and re.fullmatch(r"\s*\d[\d.,]*\+?(,? +\d[\d.,]*\+?)+,?\s*", sample[0]):
        # In a list that is parted by spaces, a comma between digits belongs to its number.
        return Grid(
            iter([(text[: text.index(sample[0])].count("\n") + 1, re.split(",? +", sample[0].strip(", ")))]), " ", notes
        )
    declared = re.fullmatch(r'"?sep=(.)"?', sample[0].strip(" "), re.IGNORECASE)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or (declared and declared[1])
    delimiter = delimiter or _find_delimiter(
        name, [line for line in sample if not line.startswith(("#", "```"))] or sample, decimal
    )
    if len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, not {delimiter!r}.")

    sample = [line for line in sample if not line.startswith(("#", "```"))] or sample
    if delimiter == " ":
        text, sample = text.expandtabs(), [line.expandtabs() for line in sample]
    if delimiter == " " and (spans := _aligned(sample)):
        numbered = enumerate(io.StringIO(text, newline=None), 1)
        return Grid(
            ((i, _placed(re.sub("^# +", "#", line), spans)) for i, line in numbered if line.strip()), " ", notes
        )
    if delimiter == "\t":
        text = _with_single_tabs(text, sample)

    def rows() -> Iterator[tuple[int, list[str]]]:
        """Yield each row that is not blank, with the number of its last line. An unclosed quote is an error."""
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
                if any(cells) and not (
                    cells[0].startswith("```") or (declared and cells[0].lower().startswith("sep="))
                ):
                    yield last, cells
        except csv.Error as error:
            raise DataError(f"Line {last + 1} of {name} cannot be read: {error}. Look for an unclosed quote.") from None

    widths = [len(row) for row in _split((line.strip() for line in sample[:2]), delimiter)]
    has_row_names = widths[1:] == [widths[0] + 1] and all(line.startswith('"') for line in sample[:-1] or sample)
    return Grid(rows(), delimiter, notes, has_row_names)
