"""Finding the table within a file."""

from __future__ import annotations

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from jaxhaz.errors import DataError
from jaxhaz.io.cells import MISSING, OPEN, is_value, status_kind
from jaxhaz.io.headings import IDENTIFIER, UNITS, is_known, normal
from jaxhaz.io.text_files import Grid

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average)\b:?", re.IGNORECASE)
LOOKAHEAD = 200


@dataclass(frozen=True)
class Sheet:
    """Columns of text by name, each row's line number, what was passed over, and which columns have merged numbers."""

    columns: dict[str, list[str]]
    lines: Sequence[int]
    headed: bool
    notes: list[str]
    merged: frozenset[str] = frozenset()


def _is_rule_or_units(row: list[str]) -> bool:
    """Whether a row under the header holds only dashes and units, such as "h" or "[mm]"."""
    return all(re.fullmatch(rf"[-=:]*|[(\[].*[)\]]|{UNITS}|h|s|min|°[cf]|%", cell.lower()) for cell in row)


def _with_row_names(name: str, grid: Grid, header: list[str], line: int, rows: list[list[str]]) -> list[str]:
    """The header, with a heading for the column of row numbers that R leaves without one, if the rows have it.

    Unless R has quoted the numbers, a header may as well be short because two headings have run together, or because
    the last is missing. Taking that for R's layout would move every column, so it is refused.
    """
    if grid.has_row_names:
        return ["row", *header]
    if not all(len(row) == len(header) + 1 and row[-1] for row in rows):
        return header
    is_numbered = all(row[0] == str(i) for i, row in enumerate(rows, start=1))
    names_the_numbers = IDENTIFIER.fullmatch(normal(header[0])) and any(row[0] != row[1] for row in rows)
    if not is_numbered or names_the_numbers or any(len(cell.split()) > 1 for cell in header):
        raise DataError(
            f"The header in line {line} of {name} has {len(header)} cells, and the rows have {len(header) + 1}. Give "
            "each column a heading, also one of row numbers, and part the headings as the rows are parted. Quote any value "
            "that holds the delimiter."
        )
    return ["row", *header]


def _header_at(head: list[list[str]], named: Collection[str]) -> tuple[int | None, int]:
    """The index in `head`, a file's first rows, of the header (None if there is none) and of the first row of data.

    The later rows show which columns hold values, and the data begin where those columns do. Among the rows of text
    above that, the header is the one with the most known headings, counting up to two, or on a tie the lowest.
    """
    body = head[len(head) // 3 :]
    share = Counter(i for row in body for i, cell in enumerate(row) if is_value(cell))
    valued = [i for i, count in share.items() if count >= max(share.values()) / 2]

    def cells(row: list[str]) -> list[str]:
        return [row[i] if i < len(row) else "" for i in valued]

    def is_data(row: list[str]) -> bool:
        return any(map(is_value, cells(row))) and all(
            is_value(cell) or cell.lower() in MISSING | OPEN for cell in cells(row)
        )

    def known(row: list[str]) -> int:
        return sum(normal(cell) in named or is_known(cell) for cell in row)

    first = next(
        (
            i
            for i, row in enumerate(head)
            if is_data(row) and all(is_data(r) or any(map(is_value, cells(r))) for r in head[i + 1 : i + 2])
        ),
        len(head),
    )
    titles = [
        i
        for i, row in enumerate(head[:first])
        if not any(map(is_value, cells(row)))
        and sum(map(bool, cells(row))) >= max(len(valued) - 1, 1)
        and not (i and _is_rule_or_units(row) and not known(row))
    ]
    if not titles:
        # Without a header, only lines with a single cell are titles; a bad first row is data, and is reported.
        return None, next(
            (i for i, row in enumerate(head[:first]) if sum(map(bool, row)) > 1 or len(valued) == 1 == len(head[-1])),
            first,
        )
    header = max(titles, key=lambda i: (min(known(head[i]), 2) if status_kind(head[i][1:]) is None else 0, i))
    if len(head[header]) < len(body[-1]) and sum(map(bool, head[header])) == 1 and not known(head[header]):
        return None, header + 1
    return header, header + 1


def sheet_of(name: str, grid: Grid, named: Collection[str]) -> Sheet:
    """Cut the table out of a file's rows. `named` are column names that the user gave."""
    head = list(itertools.islice(grid.rows, LOOKAHEAD))
    at, first = (0, 1) if grid.has_row_names else _header_at([row for _, row in head], set(map(normal, named)))
    header = None if at is None else head[at][1]
    if first >= len(head) or (len(head) == 1 and not any(map(is_value, head[0][1]))):
        raise DataError(f"There are no rows of data in {name}.")
    if at is not None:
        header = _with_row_names(name, grid, head[at][1], head[at][0], [row for _, row in head[first:]])
    elif len(head) == 1 and len(values := list(filter(None, head[0][1]))) > 3 and all(map(is_value, values)):
        return Sheet({"1": values}, [head[0][0]] * len(values), False, [*grid.notes, "the one line is a list of times"])
    width = len(header) if header else max(len(row) for _, row in head[first:])

    notes, lines, flat = list(grid.notes), array("q"), list[str]()
    for line, row in itertools.chain(head[first:], grid.rows):
        if len(row) != width or row[0][:1] == "#" or row == header or line == head[first][0]:
            rule = header is not None and line == head[first][0] and _is_rule_or_units(row)
            if row == header or rule or (row[0][:1] == "#" and not re.match(r"#[A-Z\d]", row[0])):
                continue
            if any(row[width:]):
                raise DataError(
                    f"Line {line} of {name} has {len(row)} cells, but the table has {width} columns. Quote any value that holds the delimiter."
                )
            row = (row + [""] * width)[:width]
        flat += row
        lines.append(line)
    while len(lines) > 1:
        last = flat[-width:]
        footnote = (
            sum(map(bool, last)) == 1
            and not any(map(is_value, last))
            and " " in "".join(last)
            and (width > 1 or lines[-1] > lines[-2] + 1)
        )
        stray = header is not None and not any(header[i] or any(flat[i:-width:width]) for i in range(width) if last[i])
        if not (footnote or stray or any(_TOTAL.fullmatch(cell) for cell in last)):
            break
        notes.append(f"line {lines.pop()} is a total or a note, and was left out")
        del flat[-width:]
    if not lines:
        raise DataError(f"There are no rows of data in {name}.")

    if width == 1 and (blank := lines[-1] - lines[0] + 1 - len(lines)):
        notes.append(f"blank lines passed over: {blank}")

    columns: dict[str, list[str]] = {}
    merged = set()
    for i in range(width):
        title = " ".join(header[i].lstrip("# ").split()) or f"column {i + 1}" if header else str(i + 1)
        if any(flat[i::width]) or (header and header[i]):
            if title in columns and columns[title] != flat[i::width]:
                raise DataError(f"{name} has two columns called `{title}`. Rename one.")
            columns[title] = flat[i::width]
            merged |= {title} if i in grid.merged else set()
    return Sheet(columns, lines, header is not None, notes, frozenset(merged))
