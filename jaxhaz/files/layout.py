"""Finding the table within a file, and what each of its columns is for."""

from __future__ import annotations

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from jaxhaz.errors import DataError, listing, unknown
from jaxhaz.files.cells import MISSING, is_date, is_value, status_kind
from jaxhaz.files.grids import Grid, option

_UNITS = "hours?|hrs?|days?|weeks?|months?|years|yrs|minutes|seconds|cycles|miles|mileage|km"
# For each role, patterns of a column's name from the surest to the least sure.
_PATTERNS = {
    "lower": ("(time )?(lower|left|lo|l)( bound| time| limit)?|interval start|last (good|ok|inspection)|from",),
    "upper": ("(time )?(upper|right|hi|r|u)( bound| time| limit)?|interval end|to",),
    "entry": ("(age at |left )?(entry|enter|truncation)( time| age)?|t0|time0|tstart",),
    "start": (
        "(date )?(start|started|begin|install|installed|installation|enrolled|enrollment|in service)( date| time| on)?",
    ),
    "end": ("(date )?(end|ended|stop|tstop|exit|removed|removal|finish)( date| time| on| age)?|age at exit",),
    "time": (
        "times?|t|durations?|life ?times?|ttf|time to .*|(failure|survival|event) times?",
        f".*(time|duration|life).*|(.* )?({_UNITS})( .*)?",
        "age( at .*)?",
    ),
    "event": (
        "event|status|failed|failure|fail|dead|death|died|observed|delta|f s|f or s",
        "(.* )?(event|status|failed|failure|dead|death|died|outcome|state)( .*)?|f?u?stat|e|d",
        ".*(cens|suspen|alive|surviv).*|c",
    ),
    "weight": ("counts?|freq|frequency|qty|quantity|n|(number|no) (of|in) .*|number|units",),
}
_IDENTIFIER = re.compile(
    r"(.* )?(id|no|nr|number|serial|sn|index|unit|item|row|obs|subject|patient|year|date)|unnamed.*|column \d+"
)
_COVARIATE = re.compile(r".*(sex|male|gender|treat|trt|group|arm|drug|smok|surgery|exposed|batch|supplier).*|[xz]\d*")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average)\b:?", re.IGNORECASE)
_LOOKAHEAD = 200


def normal(name: str) -> str:
    """A column's name in lower case, without punctuation or a unit in brackets."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", re.sub(r"[(\[].*[)\]]", "", name))
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


@dataclass(frozen=True)
class Sheet:
    """Columns of text by name, each row's line number, and what was passed over."""

    columns: dict[str, list[str]]
    lines: Sequence[int]
    headed: bool
    notes: list[str]


def _header_at(head: list[list[str]], named: Collection[str]) -> tuple[int | None, int]:
    """The index of the header row, if there is one, and of the first row of data."""
    body = head[len(head) // 3 :]
    share = Counter(i for row in body for i, cell in enumerate(row) if is_value(cell))
    valued = [i for i, count in share.items() if count >= max(share.values()) / 2]

    def cells(row: list[str]) -> list[str]:
        return [row[i] if i < len(row) else "" for i in valued]

    def is_data(row: list[str]) -> bool:
        return any(map(is_value, cells(row))) and all(is_value(cell) or cell.lower() in MISSING for cell in cells(row))

    def known(row: list[str]) -> int:
        sure = "|".join([*(patterns[0] for patterns in _PATTERNS.values()), _UNITS])
        return sum(normal(cell) in named or bool(re.fullmatch(sure, normal(cell))) for cell in row)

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
        if not any(map(is_value, cells(row))) and sum(map(bool, cells(row))) >= max(len(valued) - 1, 1)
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
    head = list(itertools.islice(grid.rows, _LOOKAHEAD))
    at, first = _header_at([row for _, row in head], {normal(each) for each in named})
    header = None if at is None else head[at][1]
    if first >= len(head) or (len(head) == 1 and not any(map(is_value, head[0][1]))):
        raise DataError(f"There are no rows of data in {name}.")
    width = len(header) if header else max(len(row) for _, row in head[first:])
    if header and all(len(row) == width + 1 and row[0] == str(i) for i, (_, row) in enumerate(head[first:], start=1)):
        header, width = ["row", *header], width + 1  # R leaves the column of row names without a heading.

    notes, lines, flat = list(grid.notes), array("q"), list[str]()
    for line, row in itertools.chain(head[first:], grid.rows):
        if len(row) != width or row[0][:1] == "#" or row == header or line == head[first][0]:
            rule = (
                all(re.fullmatch(r"[-=:]*|[(\[].*[)\]]", cell) for cell in row)
                and line == head[first][0]
                and header is not None
            )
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
        if not (footnote or any(_TOTAL.fullmatch(cell) for cell in last)):
            break
        notes.append(f"line {lines.pop()} is a total or a note, and was left out")
        del flat[-width:]
    if not lines:
        raise DataError(f"There are no rows of data in {name}.")

    if width == 1 and (blank := lines[-1] - lines[0] + 1 - len(lines)):
        notes.append(f"blank lines passed over: {blank}")

    columns: dict[str, list[str]] = {}
    for i in range(width):
        title = " ".join(header[i].lstrip("# ").split()) or f"column {i + 1}" if header else str(i + 1)
        if any(flat[i::width]) or (header and header[i]):
            if title in columns and columns[title] != flat[i::width]:
                raise DataError(f"{name} has two columns called `{title}`. Rename one.")
            columns[title] = flat[i::width]
    return Sheet(columns, lines, header is not None, notes)


def _find(sheet: Sheet, given: str | int) -> str:
    """A column by its name, in any letter case, or by its position from 1."""
    for matches in (
        lambda name: name == str(given),
        lambda name: name.casefold() == str(given).strip().casefold(),
        lambda name: normal(name) == normal(str(given)),
    ):
        if len(found := list(filter(matches, sheet.columns))) == 1:
            return found[0]
    if str(given).isdecimal() and 1 <= int(given) <= len(sheet.columns):
        return list(sheet.columns)[int(given) - 1]
    raise DataError(unknown("column", given, sheet.columns))


def _is_serial(cells: list[str]) -> bool:
    return (
        len(cells) > 2
        and all(cell.isdecimal() for cell in cells)
        and all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))
    )


def roles_of(sheet: Sheet, given: dict[str, str | int | None], coded: bool) -> dict[str, str]:
    """The column for each role: as given, by its name, or as the only one that could be. "none" gives a role no column."""
    absent = {
        role
        for role, name in given.items()
        if name is False or (str(name).lower() == "none" and name not in (None, *sheet.columns))
    }
    roles = {role: _find(sheet, name) for role, name in given.items() if name is not None and role not in absent}
    filled = {
        name: [cell for cell in cells[:_LOOKAHEAD] if cell.lower() not in MISSING]
        for name, cells in sheet.columns.items()
    }
    dated = [name for name, cells in filled.items() if sum(map(is_date, cells)) > len(cells) / 2]
    valued = [
        name for name, cells in filled.items() if sum(map(is_value, cells)) >= len(cells) / 2 and name not in dated
    ]

    def unused(names: Collection[str]) -> list[str]:
        return [name for name in names if name not in roles.values()]

    def named(role: str, among: Collection[str]) -> list[str]:
        levels = (
            [name for name in unused(among) if re.fullmatch(pattern, normal(name))] for pattern in _PATTERNS[role]
        )
        return [roles[role]] if role in roles else [] if role in absent else next(filter(None, levels), [])

    def take(role: str, names: list[str]) -> None:
        if len(names) > 1:
            raise DataError(f"The {role} could be in {listing(names)}. Say which, as in {option(role, names[0])}.")
        roles.update(dict.fromkeys([role] * len(names), *names[:1]))

    if (
        "time" not in roles
        and not {"start", "end"} & set(roles)
        and (({"lower", "upper"} & set(roles)) or (named("lower", valued) and named("upper", valued)))
    ):
        for role in ("lower", "upper"):
            take(role, named(role, valued))
    take("entry", named("entry", valued))
    kinds = {name: status_kind(sheet.columns[name]) if status_kind(filled[name]) else None for name in sheet.columns}
    candidates = named("event", [name for name in sheet.columns if kinds[name]])
    candidates = candidates or [
        name
        for name in named("event", unused(filled))
        if re.fullmatch(_PATTERNS["event"][0], normal(name)) and name not in dated
    ]
    worded = [
        name
        for name in unused(kinds)
        if kinds[name] == "words"
        and not _COVARIATE.fullmatch(normal(name))
        and ("s" in {cell.lower()[0] for cell in filled[name]} or max(map(len, filled[name])) > 2)
    ]
    take("event", [] if "event" in absent else candidates or worded)
    take(
        "weight",
        [
            name
            for name in named("weight", valued)
            if "weight" in roles or normal(name) not in ("n", "number", "units") or not _is_serial(filled[name])
        ],
    )

    if not {"time", "lower", "upper"} & set(roles):
        sure = [name for name in named("time", valued) if re.fullmatch(_PATTERNS["time"][0], normal(name))]
        ends = named("end", valued)
        if {"start", "end"} & set(roles) or (
            len(dated) > 1 and not named("time", [name for name in valued if normal(name) != "age"])
        ):
            for role in ("start", "end"):
                take(role, named(role, dated))
            if len(dated) == 2 and not {"start", "end"} & set(roles):
                roles["start"], roles["end"] = dated
            for role in {"start", "end"} - set(roles):
                take(role, unused(dated))
        elif ends and not sure:
            take("time", ends)
            starts = named("start", valued)
            if starts and "entry" not in absent and "entry" not in roles:
                dateish = re.search("date|instal|remov|service|enrol", normal(f"{starts[0]} {ends[0]}"))
                if dateish or all(re.fullmatch(r"[345]\d{4}(\D\d*)?", cell) for cell in filled[starts[0]]):
                    raise DataError(
                        f"`{starts[0]}` and `{ends[0]}` could be dates stored as numbers, or ages at entry and exit. Set start and end (--start, --end), or entry and time (--entry, --time)."
                    )
                if "event" not in roles:
                    raise DataError(
                        f"`{starts[0]}` and `{ends[0]}` could be bounds on a failure or ages at entry and exit. Set lower and upper (--lower, --upper), or entry and time (--entry, --time)."
                    )
                take("entry", starts)
        else:
            others = [name for name in unused(valued) if filled[name]]
            others = [name for name in others if not kinds[name]] or others
            likely = [
                name for name in others if not _IDENTIFIER.fullmatch(normal(name)) and not _is_serial(filled[name])
            ]
            take("time", named("time", valued) or named("time", unused(filled)) or likely or others)
    elif (
        "time" in roles
        and "entry" not in roles
        and "entry" not in absent
        and re.fullmatch(_PATTERNS["end"][0], normal(roles["time"]))
    ):
        take("entry", named("start", valued))
    if sum([("time" in roles), {"lower", "upper"} <= set(roles), {"start", "end"} <= set(roles)]) != 1:
        raise DataError(
            f"Name the lifetimes' columns among {listing(sheet.columns)}: {option('time', 'COLUMN')}, or lower and upper, or start and end."
        )

    if "event" not in roles and "event" not in absent and "lower" not in roles:
        flags = [
            name
            for name in unused(kinds)
            if (kinds[name] == "flags" or (kinds[name] and not sheet.headed)) and not _COVARIATE.fullmatch(normal(name))
        ]
        if (coded or not sheet.headed) and flags:
            take("event", flags)
        elif flags and not any(cell.endswith("+") for cell in sheet.columns.get(roles.get("time", ""), ())):
            raise DataError(
                f"`{flags[0]}` may be the status. If it is, set {option('event', flags[0])}; if every row is a failure, set {option('event', 'none')}."
            )
    if (
        not sheet.headed
        and unused(valued)
        and given["time"] is None
        and given["lower"] is None
        and not all(_is_serial(filled[name]) for name in unused(valued))
    ):
        raise DataError(
            f"The file has no header, so say what its {len(sheet.columns)} columns hold by position, as in {option('time', '1')} and {option('event', '2')}."
        )
    return roles


def inverts(name: str, chosen: bool) -> bool:
    """Whether the name suggests that 1 marks a suspension. A column that the user `chosen` must say so plainly."""
    plain = re.fullmatch(
        r"(is |right )?(censor|censored|censoring|cens|suspended|suspension|alive|survived)( .*)?", normal(name)
    )
    return bool(plain or (not chosen and re.fullmatch(_PATTERNS["event"][-1], normal(name))))
