"""Reading numbers, dates and statuses from columns of text, and refusing where a guess could flip the answer."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxhaz.errors import DataError, warn
from jaxhaz.io.text_files import option

MISSING = frozenset({"", "na", "n/a", "nan", "null", "none", "#n/a", ".", "-", "–", "—", "?", "<na>"})
_FAILED = frozenset("f fail failed fails failure failures dead death died deceased d event observed broken".split())  # noqa: SIM905
_SUSPENDED = frozenset(
    [
        "right censored",
        "unfailed",
        "not failed",
        "no failure",
        "still running",
        "in service",
        "survivor",
        "runout",
        "run out",
        "s",
        "sus",
        "susp",
        "suspended",
        "suspension",
        "a",
        "alive",
        "living",
        "c",
        "cens",
        "censor",
        "censored",
        "right-censored",
        "running",
        "working",
        "survived",
        "ok",
    ]
)
_TRUE = frozenset("1 true t yes y wahr vrai verdadero ja oui".split())  # noqa: SIM905
_FALSE = frozenset("0 false no n falsch faux falso nein non".split())  # noqa: SIM905

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})((?:[ T,]+\d{1,2}:\d{2}.*)?)")
_WORDED_DATE = re.compile(
    r"(?i)(?=.*\d{2})(?=.*\d\D+\d).*(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?![a-z]).*"
)
# A spreadsheet's error. In a text file #N/A also stands for a missing value.
_ERROR = re.compile(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|N/A|.* \(cell [A-Z\d?]+\))")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d+(?:\.\d*)?))?")
_SECONDS = {"s|secs?|seconds?": 1, "mins?|minutes?": 60, "h|hrs?|hours?": 3600, "d|days?": 86400}
_SECONDS |= {"wks?|weeks?": 604800, "months?": 2629800, "yrs?|years?": 31557600}
# What stands for the open end of an interval.
OPEN = frozenset({"*", "+", "open", "inf", "+inf", "-inf", "infinity", "∞"})
_SIDES = {
    "left": "left|l|lc|left censored",
    "right": "right|r|rc|right censored|censored|suspended|suspension|s|c",
    "interval": "interval|i|ic|interval censored",
    "exact": "exact|e|f|fail|failed|failure|event|observed|uncensored|none|not censored|complete",
}
_UNIT = re.compile(r"(?<=\d)\s*(?![eE][-+]?\d)([A-Za-z]+\.?)$")


class NumberFormat(NamedTuple):
    """How a file writes numbers: its decimal mark, if that is known, and whether a point may group thousands."""

    decimal: str | None
    point_may_group: bool


def _bare(cell: str) -> str:
    """A cell without a spreadsheet's text markers, typographic signs, or spaces and apostrophes that group digits."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").removeprefix("=").strip("\"' ")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", cell)


def is_date(cell: str) -> bool:
    match = _NUMERIC_DATE.fullmatch(cell)
    return bool((match and (len(match[4]) != 3) and len(match[1]) != 3) or _WORDED_DATE.fullmatch(cell))


def is_error(cell: str) -> bool:
    """Whether the cell holds a spreadsheet's error in place of a value."""
    return cell[:1] == "#" and bool(_ERROR.fullmatch(cell))


def refuse_errors(name: str, cells: Sequence[str]) -> None:
    """Refuse a column in which a spreadsheet left an error."""
    for cell in filter(is_error, dict.fromkeys(cells)):
        raise DataError(
            f"`{name}` is {cell}. Correct or recalculate it in the spreadsheet, and save again.", cells.index(cell)
        )


def clock_unit(name: str, cells: Iterable[str]) -> str | None:
    """The unit in which a column of h:mm durations is read, if it has any: its heading's, or else days or hours."""
    if not (clocks := [found for cell in cells if ":" in cell and (found := _CLOCK.fullmatch(cell))]):
        return None
    words = re.findall(r"[a-z]+", re.sub(r"(?i)\[?h+\]?:mm(:ss)?", "", name).casefold())
    named = [word for word in words if any(re.fullmatch(unit, word) for unit in _SECONDS)]
    return named[-1] if named else "days" if any(found[1] for found in clocks) else "hours"


def _duration(found: re.Match[str], name: str, unit: str) -> float:
    """A match of `_CLOCK` as a number in that unit.

    Two fields are hours and minutes, unless the unit is minutes or seconds or the heading `name` says mm:ss.
    """
    size = next(seconds for pattern, seconds in _SECONDS.items() if re.fullmatch(pattern, unit))
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    in_minutes = found[4] is None and (size <= 60 or "mm:ss" in name.lower())
    return (((days * 24 + hours) * 60 + minutes) * (1 if in_minutes else 60) + seconds) / size


def is_value(cell: str) -> bool:
    """Whether the cell holds a number, perhaps marked as censored or given a unit, a duration, a date, or an error in the place of one."""
    number = _NUMBER.fullmatch(_UNIT.sub("", _bare(cell).strip("<>+ ")))
    return bool(number or is_date(cell) or _CLOCK.fullmatch(cell) or (is_error(cell) and cell != "#N/A"))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells prove, if they prove one."""
    found = set()
    for cell in set(cells):
        cell = _UNIT.sub("", _bare(cell).strip("<>+ "))
        if not _NUMBER.fullmatch(cell) or is_date(cell):
            continue
        marks = [mark for mark in cell if mark in ".,"]
        if len(marks) > 1:
            found.add(marks[-1] if marks[-1] != marks[0] else ",."[marks[0] == ","])
        elif marks and not _GROUPED[marks[0]].fullmatch(cell):
            found.add(marks[0])
    return found.pop() if len(found) == 1 else None


def numbers(name: str, cells: Sequence[str], decimal: str | None, point_may_group: bool = False) -> np.ndarray:
    """The column as floats, NaN where missing. `decimal` is the file's mark, if it is known."""
    joined = "\n".join(cells)
    plain = "_" not in joined and ("." not in joined or (decimal != "," and (decimal == "." or not point_may_group)))
    if plain:
        try:
            return np.array(cells, dtype=float)
        except ValueError:
            pass
    distinct = list(dict.fromkeys(cells))
    units = {match[1].lower() for cell in distinct if (match := _UNIT.search(cell))}
    uniform = len(units) == 1 and all(_UNIT.search(cell) or cell.lower() in MISSING for cell in distinct)
    decimal = decimal or decimal_mark(distinct)
    values, unit = {}, clock_unit(name, distinct)
    for cell in distinct:
        if unit and (found := _CLOCK.fullmatch(cell)):
            values[cell] = _duration(found, name, unit)
            continue
        try:
            values[cell] = _number(_UNIT.sub("", cell) if uniform else cell, decimal, point_may_group)
        except ValueError as error:
            raise DataError(f"`{name}` is {cell!r}, {error}", cells.index(cell)) from None
    return np.array([values[cell] for cell in cells])


def _number(cell: str, decimal: str | None, point_may_group: bool) -> float:
    """One cell as a float, NaN if it is missing. A cell such as 1,250 is refused while the decimal mark is unknown.

    The message of the ValueError is written to follow the column's name and the cell in a sentence.
    """
    cell = _bare(cell)
    if cell.lower() in MISSING:
        return np.nan
    if cell.lower().lstrip("+") in ("inf", "infinity", "∞"):
        return np.inf
    if not _NUMBER.fullmatch(cell):
        raise ValueError("which is not a number.")
    if decimal is None and ("," in cell or (point_may_group and _GROUPED["."].fullmatch(cell))):
        raise ValueError(
            f"where the mark could be a decimal or a thousands separator. Name the decimal mark: {option('decimal', ',')} or {option('decimal', '.')}."
        )
    point, group = (",", ".") if decimal == "," else (".", ",")
    whole, _, fraction = cell.partition(point)
    if cell.endswith("e0") and "," not in cell:  # Stored as a number in a spreadsheet.
        return float(cell)
    if (group in whole and not _GROUPED[group].fullmatch(whole)) or point in fraction or group in fraction:
        raise ValueError(f"which is not a number with {point!r} as its decimal mark.")
    return float(whole.replace(group, "") + ("." + fraction if fraction else ""))


def dates(columns: dict[str, Sequence[str]], order: str | None) -> list[np.ndarray]:
    """Columns of dates as days, NaN where missing. `order` is "dmy" or "mdy", needed only if the dates do not show it."""
    from dateutil import parser

    short = [
        m
        for cells in columns.values()
        for cell in dict.fromkeys(cells)
        if (m := _NUMERIC_DATE.fullmatch(cell)) and len(m[1]) < 3
    ]
    shown = {
        "dmy" if int(m[1]) > 12 or m[2] == "." else "mdy"
        for m in short
        if max(int(m[1]), int(m[3])) > 12 or m[2] == "."
    }
    unclear = next((m for m in short if int(m[1]) != int(m[3])), None)
    if order is None and unclear and len(shown) != 1:
        name = next(name for name, cells in columns.items() if unclear[0] in cells)
        problem = f"`{name}` is {unclear[0]!r}, and the file does not show whether day or month comes first. Set {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
        raise DataError(problem, columns[name].index(unclear[0]))
    day_first = (order or next(iter(shown), "dmy")) == "dmy"

    def days(cell: str) -> float:
        """One cell as days since 1970, NaN if it is missing. A time with no zone is taken as UTC."""
        if cell.lower() in MISSING:
            return np.nan
        try:
            moment = datetime.datetime.fromisoformat(cell)
        except ValueError:
            match = _NUMERIC_DATE.fullmatch(cell)
            if not is_date(cell):
                raise
            year_first = bool(match and len(match[1]) > 2)
            moment = parser.parse(
                re.sub(r"(?<=\d\.) ", "", cell, count=2),
                dayfirst=day_first and not year_first,
                default=datetime.datetime(2000, 1, 1),
            )
            if match and moment.month != int(match[3 if day_first or year_first else 1]):
                raise  # dateutil swaps day and month rather than fail.
        moment = moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
        return moment.timestamp() / 86400

    result = []
    for name, cells in columns.items():
        known = {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = days(cell)
            except (ValueError, OverflowError):
                raise DataError(f"`{name}` is {cell!r}, which is not a date.", cells.index(cell)) from None
        result.append(np.array([known[cell] for cell in cells]))
    return result


def _code(cell: str) -> str:
    """A status cell in the form in which it is compared: lower case, with 1.0, 01 and +1 all as 1."""
    return re.sub(r"^\+?0*(\d)([.,]0*)?(e[-+]?0+)?$", r"\1", _bare(cell).casefold())


def status_kind(cells: Iterable[str]) -> str | None:
    """The kind of status that the cells could be, or None.

    It is "words" for failed/suspended and the like, "flags" for 0/1 and true/false, and "codes" for 1/2.
    """
    codes = {_code(cell) for cell in set(cells)} - MISSING
    if not codes:
        return None
    if codes <= _TRUE | _FALSE or codes == {"t", "f"}:
        return "flags"
    return "words" if codes <= _FAILED | _SUSPENDED else "codes" if codes <= {"1", "2"} else None


def is_failure_word(cell: str) -> bool:
    return _code(cell) in _FAILED


def is_suspension_word(cell: str) -> bool:
    return re.sub(r"[-_]", " ", _code(cell)) in _SUSPENDED


def sides(cells: Iterable[str]) -> dict[str, str] | None:
    """For each cell "left", "right", "interval" or "exact", if the column is one of such words."""
    found = {}
    for cell in set(cells):
        word = re.sub(r"[-_ ]+", " ", _code(cell)).replace("censoring", "censored")
        if (side := next((side for side, words in _SIDES.items() if word in words.split("|")), None)) is None:
            return None
        found[cell] = side
    return found if found and status_kind(found) is None else None


def statuses(name: str, cells: Sequence[str], failure: str | None, inverted_name: bool) -> np.ndarray:
    """Whether each row is a failure. `failure` lists the codes that mean so, separated by commas."""
    codes = {cell: _code(cell) for cell in dict.fromkeys(cells)}
    for cell, code in codes.items():
        if code in MISSING and not (failure is not None and code == ""):
            raise DataError(
                f"the status `{name}` is missing. Fill it in, or if blank means suspended, name the failure code: {option('failure', 'CODE')}.",
                cells.index(cell),
            )
    kind, present = status_kind(codes), set(codes.values())
    if failure is not None:
        failed = {_code(code) for code in str(failure).split(",")}
        failed |= (
            (_TRUE if failed <= _TRUE else _FALSE | {"f"} if failed <= _FALSE else set()) if kind == "flags" else set()
        )
        if not failed & present:
            raise DataError(f"No row has {failure!r} in `{name}`, whose values are {', '.join(sorted(present)[:8])}.")
        if absent := [code for code in str(failure).split(",") if kind != "flags" and _code(code) not in present]:
            warn(f"No row has {absent[0]!r} in `{name}`, whose values are {', '.join(sorted(present)[:8])}.")
    elif kind == "codes":
        raise DataError(
            f"The status `{name}` is coded 1/2, and either could be the failure. Say which: {option('failure', '2')} or {option('failure', '1')}."
        )
    elif kind == "flags" and inverted_name:
        raise DataError(
            f"In a column named `{name}`, 1 or true could mean a suspension or a failure. Say which value marks a failure: {option('failure', '0')} or {option('failure', '1')}."
        )
    else:
        failed = set(_TRUE if kind == "flags" else _TRUE | _FAILED)
        # Beside words for the side of censoring, the cell to point at is the one that is no such word.
        for cell, code in sorted(codes.items(), key=lambda pair: bool(sides(pair[:1]))):
            if code not in _TRUE | _FALSE | _FAILED | _SUSPENDED:
                raise DataError(
                    f"the status `{name}` is {cell!r}. Its values are {', '.join(map(repr, sorted(present)[:8]))}. "
                    f"Name all those that mean a failure: {option('failure', 'A,B')}.",
                    cells.index(cell),
                )
    meaning = {cell: code in failed for cell, code in codes.items()}
    return np.fromiter(map(meaning.__getitem__, cells), bool, len(cells))
