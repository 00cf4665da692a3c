"""`read_lifetimes`: from a file as someone saved it to `Lifetimes`."""

from __future__ import annotations

import os
from typing import IO, Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.errors import DataError, require_choice
from jaxhaz.files import cells
from jaxhaz.files.grids import contents, grid_of, option
from jaxhaz.files.layout import Sheet, inverts, normal, roles_of, sheet_of

_Column = str | int | None


def read_lifetimes(
    path: str | os.PathLike[str] | IO[Any],
    time: _Column = None,
    event: _Column = None,
    entry: _Column = None,
    weight: _Column = None,
    *,
    lower: _Column = None,
    upper: _Column = None,
    start: _Column = None,
    end: _Column = None,
    limit: _Column = None,
    id: _Column = None,
    failure: str | int | None = None,
    until: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read lifetimes from a CSV, TSV or spreadsheet file, an open file, or "-" for standard input.

    Columns are recognised by their names. The result's `source` says which were used; the others are covariates.

    Parameters
    ----------
    time, event, entry, weight, limit : column name or position from 1, optional
        As in `Lifetimes`. "none" says that the file has no such column.
    id : column, optional
        The unit that each row belongs to. It is never guessed, and stays among the covariates.
    lower, upper : columns, optional
        Bounds on the failure time. An empty upper bound is a suspension.
    start, end : columns, optional
        Dates; the time is the days between them.
    failure : optional
        The status value that means a failure; several may be separated by commas.
    until : date, optional
        When units with no end date were last seen working.
    decimal : "." or ","
    date_order : "dmy" or "mdy"
    delimiter, encoding, sheet : str
        These five are detected, and needed only where the file leaves them open.
    """
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    if date_order is not None:
        require_choice("date_order", date_order, ("dmy", "mdy"))
    name, raw = contents(path)
    given = {
        "time": time,
        "event": event,
        "entry": entry,
        "weight": weight,
        "lower": lower,
        "upper": upper,
        "start": start,
        "end": end,
        "limit": limit,
        "id": id,
    }
    grid = grid_of(name, raw, encoding, delimiter, decimal, sheet)
    del raw
    table = sheet_of(name, grid, [column for column in given.values() if isinstance(column, str)])
    roles = roles_of(table, given, failure is not None)
    decimal = decimal or cells.decimal_mark(cell for column in table.columns.values() for cell in column[:1000])
    reader = _Reader(table, roles, decimal, grid.delimiter == ";")
    try:
        data = reader.lifetimes(None if failure is None else str(failure), event is not None, until, date_order)
    except DataError as error:
        problem = error.problem
        for role, column in roles.items():
            problem = (
                problem if role == column or role in table.columns else problem.replace(f"`{role}`", f"`{column}`")
            )
        if error.row is None:
            raise DataError(problem) from None
        located = DataError(f"In line {table.lines[error.row]} of {name}, {problem}")
        located.row = error.row
        raise located from None
    used = ", ".join(f"{role} = {'' if table.headed else 'column '}{roles[role]}" for role in given if role in roles)
    return replaced(data, source="; ".join([f"{os.path.basename(name)}: {used}", *table.notes]))


class _Reader:
    """Turns the chosen columns of a sheet into numbers."""

    def __init__(self, table: Sheet, roles: dict[str, str], decimal: str | None, point_may_group: bool) -> None:
        self.table, self.roles, self.marks = table, roles, (decimal, point_may_group)

    def text(self, role: str) -> list[str]:
        return self.table.columns[self.roles[role]]

    def numbers(self, role: str, text: list[str] | None = None) -> Any:
        return cells.numbers(self.roles[role], text or self.text(role), *self.marks) if role in self.roles else None

    def covariates(self) -> dict[str, np.ndarray]:
        result = {}
        for name, text in self.table.columns.items():
            if name not in self.roles.values() or name == self.roles.get("id"):
                try:
                    values = cells.numbers(name, text, *self.marks)
                    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
                    result[name] = values.astype(int) if whole else values
                except DataError:
                    result[name] = np.array(
                        [None if cell.lower() in ("", "na", "n/a", "#n/a", "nan", "null") else cell for cell in text],
                        object,
                    )
                if normal(name) in ("weight", "weights") and "weight" not in self.roles:
                    self.table.notes.append(
                        f"`{name}` is kept as a covariate; if it counts units, set {option('weight', name)}"
                    )
        return result

    def _marked_times(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, which of them are marked as suspended (120+ or >120), and which as left-censored (<120)."""
        text = self.text("time")
        joined = "\n".join(text) + "\n"
        if "+\n" not in joined and ">" not in joined and "<" not in joined:
            return self.numbers("time"), np.zeros(len(text), bool), np.zeros(len(text), bool)
        after = np.array([cell.endswith("+") or cell.startswith(">") for cell in text])
        before = np.array([cell.startswith("<") for cell in text])
        return self.numbers("time", [cell.lstrip("<>= ").rstrip("+ ") for cell in text]), after, before

    def _durations(self, until: str | None, order: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The days from start to end, and which rows have no end."""
        ends = [until or "" if cell.lower() in cells.MISSING else cell for cell in self.text("end")]
        if any(map(cells.is_date, self.text("start")[:100])):
            first, last = cells.dates({self.roles["start"]: self.text("start"), self.roles["end"]: ends}, order)
            self.table.notes.append("times are in days")
        else:
            first, last = self.numbers("start"), self.numbers("end", ends)
        for bad, problem in (
            (np.isnan(first), "`start` is missing."),
            (
                np.isnan(last),
                f"`end` is missing. If the unit is still running, say as of when: {option('until', 'DATE')}.",
            ),
            (last < first, "`end` is before `start`."),
        ):
            if bad.any():
                raise DataError(problem, int(np.argmax(bad)))
        return last - first, np.array([cell.lower() in cells.MISSING for cell in self.text("end")])

    def lifetimes(self, failure: str | None, event_chosen: bool, until: str | None, order: str | None) -> Lifetimes:
        roles, failed = self.roles, None
        if "event" in roles:
            failed = cells.statuses(roles["event"], self.text("event"), failure, inverts(roles["event"], event_chosen))
        elif failure is not None:
            raise DataError(
                f"A failure code was given, but no status column was found. Set {option('event', 'COLUMN')}."
            )
        entry, weight, limit = (self.numbers(role) for role in ("entry", "weight", "limit"))
        rest = {
            "limit": None if limit is None else np.where(np.isnan(limit), np.inf, limit),
            "covariates": self.covariates(),
            "id": np.array(self.text("id")) if "id" in roles else None,
        }
        if "lower" in roles:
            lower, upper = self.numbers("lower"), self.numbers("upper")
            # An empty lower bound is a failure before the upper one, but a row with neither says nothing.
            lower = np.where(np.isnan(lower) & ~np.isnan(upper), 0.0, lower)
            upper = np.where(np.isnan(upper), np.inf, upper)
            if failed is not None:
                lower = np.where(~failed & (upper < np.inf), upper, lower)
                upper = np.where(failed, np.where(upper < np.inf, upper, lower), np.inf)
            return Lifetimes.intervals(lower, upper, entry, weight, **rest)
        time, running, before = (
            self._marked_times() if "time" in roles else (*self._durations(until, order), np.zeros(1, bool))
        )
        if failed is not None and np.any(failed & running):
            raise DataError(
                "the unit is marked as still working, but its status is a failure.", int(np.argmax(failed & running))
            )
        if failed is None and not running.any():
            self.table.notes.append("no status column, so every row is a failure")
        data = Lifetimes(time, ~running if failed is None else failed | before, entry, weight, **rest)
        return (
            Lifetimes.intervals(np.where(before, 0.0, time), data.upper, entry, weight, **rest)
            if before.any()
            else data
        )
