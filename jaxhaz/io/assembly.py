"""From the columns of a table, with their roles, to `Lifetimes`."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, as_histories, replaced
from jaxhaz.errors import DataError
from jaxhaz.io import cells
from jaxhaz.io.column_contents import Survey
from jaxhaz.io.count_columns import from_survivors, inspected_before, numbers_left
from jaxhaz.io.headings import inverts, normal, sureness
from jaxhaz.io.text_files import option

_NO_LABEL = ("", "na", "n/a", "#n/a", "nan", "null")
_COUNTS = ("failures", "suspensions", "inspected", "survivors")
_ZERO = ("", "-", "–", "—")


def _refuse(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise DataError(problem, int(np.argmax(bad)))


def covariate_of(name: str, text: list[str], number_format: cells.NumberFormat) -> np.ndarray:
    """A column of text as whole numbers, other numbers or labels, whichever all its cells are."""
    text = ["" if cells.is_error(cell) else cell for cell in text] if "#" in "".join(text) else text
    try:
        values = cells.numbers(name, text, *number_format)
    except DataError:
        return np.array([None if cell.lower() in _NO_LABEL else cell for cell in text], object)
    return values.astype(int) if np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)) else values


class Reader:
    """Turns the columns that a survey gave roles into `Lifetimes`. An error's row is counted within the table.

    `failure`, `until` and `order` are the `failure`, `until` and `date_order` of `read_lifetimes`.
    """

    def __init__(
        self, survey: Survey, point_may_group: bool, failure: str | None, until: str | None, order: str | None
    ) -> None:
        self.table, self.roles, self.chosen = survey.sheet, survey.roles, survey.chosen
        self.number_format = cells.NumberFormat(survey.decimal, point_may_group)
        self.failure, self.until, self.order = failure, until, order
        self.all_fail = "event" in survey.absent

    def text(self, role: str) -> list[str]:
        return self.table.columns[self.roles[role]]

    def numbers(self, role: str, text: list[str] | None = None) -> Any:
        """The numbers in a role's column, or None if the role has none. `text` replaces the column's own cells."""
        if role not in self.roles:
            return None
        if unit := cells.clock_unit(self.roles[role], self.text(role)[:1000]):
            self.table.notes.append(f"the durations in `{self.roles[role]}` are read in {unit}")
        return cells.numbers(self.roles[role], text or self.text(role), *self.number_format)

    def covariates(self) -> dict[str, np.ndarray]:
        """The columns that have no role, with those of `id` and `cause`, as arrays by name.

        A note is left on any whose heading suggests that the user meant it as the id or the weight.
        """
        result = {}
        for name, text in self.table.columns.items():
            if name not in self.roles.values() or name in (self.roles.get("id"), self.roles.get("cause")):
                result[name] = covariate_of(name, text, self.number_format)
                if normal(name) == "id" and "id" not in self.roles and len(set(text)) < len(text):
                    self.table.notes.append(
                        f"`{name}` repeats, but each row is taken as a life of its own (see --id, --recurrent, --frailty)"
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

    def _durations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The time from start to end of each row, which rows are suspended, and which are left-censored (none).

        Dates give days. A row with no end is suspended at `until`.
        """
        running = np.array([cell.lower() in cells.MISSING for cell in self.text("end")])
        ends = [self.until or "" if blank else cell for cell, blank in zip(self.text("end"), running, strict=True)]
        if any(map(cells.is_date, self.text("start")[:100])):
            first, last = cells.dates({self.roles["start"]: self.text("start"), self.roles["end"]: ends}, self.order)
            self.table.notes.append("times are in days")
        else:
            first, last = self.numbers("start"), self.numbers("end", ends)
        _refuse(np.isnan(first), "`start` is missing.")
        _refuse(
            np.isnan(last),
            f"`end` is missing. If the unit is still running, say as of when: {option('until', 'DATE')}.",
        )
        _refuse(last < first, "`end` is before `start`.")
        return last - first, running, np.zeros(len(first), bool)

    def _causes(self, failed: np.ndarray | None) -> np.ndarray:
        """Each row's label, empty where it says that the unit did not fail."""
        text, name = self.text("cause"), self.roles["cause"]
        lettered = all(len(cell) <= 1 for cell in set(text))  # Modes A, B and C are no abbreviations.
        said = {
            cell
            for cell in set(text)
            if cells.is_suspension_word(cell) and (len(cell) > 1 or cell in "Ss" or not lettered)
        }
        said -= {"A", "a"}
        if failed is not None:
            clash = np.isin(text, [cell for cell in said if len(cell) > 1])
            _refuse(failed & clash, f"the status is a failure, but `{name}` says that the unit did not fail.")
            said = set()
        empty = said | {
            cell for cell in set(text) if cell.lower() in cells.MISSING - {"?"} or (cell == "0" and failed is None)
        }
        if failed is None and empty:
            self.table.notes.append(
                f"{' or '.join(sorted(repr(c) if c else 'nothing' for c in empty))} in `{name}` is a suspension"
            )
        return np.array(["" if cell in empty else cell for cell in text])

    def _status(self) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
        """Whether each row failed, on which side it is censored, and its cause, as far as the file says."""
        roles, failed, sides = self.roles, None, None
        if "event" in roles:
            if self.failure is None and (words := cells.sides(self.text("event"))):
                sides = np.array([words[cell] for cell in self.text("event")])
                failed = sides != "right"
            else:
                failed = cells.statuses(
                    roles["event"], self.text("event"), self.failure, inverts(roles["event"], "event" in self.chosen)
                )
        elif self.failure is not None:
            raise DataError(
                f"A failure code was given, but no status column was found. Set {option('event', 'COLUMN')}."
            )
        if "cause" not in roles:
            return failed, sides, None
        failed = np.ones(len(self.table.lines), bool) if self.all_fail else failed
        cause = self._causes(failed)
        return failed if failed is not None or "lower" in roles or np.all(cause != "") else cause != "", sides, cause

    def _bounds(self, failed: np.ndarray | None, sides: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each row's lower and upper bound on its failure time, made to agree with its status.

        `failed` and `sides` are from `_status`, and are None if the file does not say. A suspended row is last seen at
        its later bound, and a failure with no upper bound is exact.
        """
        lower, upper = (
            self.numbers(role, ["" if cell.lower() in cells.OPEN else cell for cell in self.text(role)])
            for role in ("lower", "upper")
        )
        if sides is not None:
            _refuse(
                (sides == "interval") & np.isnan(upper),
                "the failure is said to lie in an interval, but `upper` is missing.",
            )
            _refuse(
                (sides != "interval") & (lower > 0) & (lower < upper) & (upper < np.inf),
                "`lower` and `upper` differ, but the status is not an interval.",
            )
            one = np.where(upper < np.inf, upper, lower)
            lower, upper = np.select([sides == "left", sides == "interval"], [0 * one, lower], one), one
        # An empty lower bound is a failure before the upper one, but a row with neither says nothing.
        lower = np.where(np.isnan(lower) & ~np.isnan(upper), 0.0, lower)
        upper = np.where(np.isnan(upper), np.inf, upper)
        if failed is None:
            return lower, upper
        lower = np.where(~failed & (upper < np.inf), upper, lower)
        return lower, np.where(failed, np.where(upper < np.inf, upper, lower), np.inf)

    def _truncation(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each row's age of left truncation (entry) and of right truncation (limit).

        Either is None if the file has none.

        One column of ages may serve for both, with a `side` column that says which each row has.
        """
        entry, limit = self.numbers("entry"), self.numbers("limit")
        if "side" in self.roles and (entry is None or limit is None):
            ages, words = limit if entry is None else entry, cells.sides(set(self.text("side")) - {""}) or {}
            side = np.array([words.get(cell, "") for cell in self.text("side")])
            _refuse(side == "interval", "`side` gives an interval, which needs both an `entry` and a `limit` column.")
            _refuse(
                (side == "") & (ages > 0), "`side` does not say whether the truncation is on the left or the right."
            )
            entry, limit = (
                np.where(side == "left", ages, 0.0),
                np.where(side == "right", ages, np.inf) if "right" in side else None,
            )
        elif entry is not None and sureness("truncation", self.roles["entry"]) == 0:
            entry = np.where(np.isnan(entry), 0.0, entry)
        return entry, None if limit is None else np.where(np.isnan(limit), np.inf, limit)

    def _two_lists(self) -> Lifetimes:
        """The lifetimes from a column of failure times and one of suspension times, which may differ in length."""
        lists = [self.numbers(role) for role in ("failures", "suspensions")]
        for role, times in zip(("failures", "suspensions"), lists, strict=True):
            _refuse((times < 0) | (times == np.inf), f"`{role}` is negative or infinite.")
        times = np.concatenate(lists)
        return Lifetimes(times[~np.isnan(times)], (np.arange(len(times)) < len(lists[0]))[~np.isnan(times)])

    def _count(self, role: str) -> np.ndarray:
        """A column of counts. Beside suspensions, a table may leave a 0 blank or write a dash, but not for both counts."""
        values = self.numbers(role)
        if "suspensions" in self.roles:
            other = self.numbers("failures" if role == "suspensions" else "suspensions")
            values = np.where(np.isin(self.text(role), _ZERO) & ~np.isnan(other), 0.0, values)
        _refuse(np.isnan(values), f"`{role}` is missing. Fill it in or remove the row.")
        _refuse(values < 0, f"`{role}` is negative.")
        return values

    def _left_at_the_end(self, data: Lifetimes, leaving: np.ndarray) -> float:
        """The units that a life table's column of numbers at risk shows to outlast its last row."""
        for name, values in data.covariates.items():
            is_count = sureness("total", name) == 0 or sureness("survivors", name) == 0
            if is_count and values.dtype != object and (left := numbers_left(values, leaving)):
                self.table.notes.append(f"by `{name}`, {left:g} units outlast the last row, and are suspended there")
                return left
        return 0.0

    def _counted(self, data: Lifetimes) -> Lifetimes:
        """The data with each row split in two by its counts: one row for its failures, and one for its other units."""
        counts = {role: self._count(role) for role in _COUNTS if role in self.roles}
        if "inspected" in counts:
            known = "failures" if "failures" in counts else "survivors"
            _refuse(counts[known] > counts["inspected"], f"`inspected` is less than `{known}`.")
            counts["survivors" if known == "failures" else "failures"] = counts["inspected"] - counts[known]
        failures, last = counts["failures"], np.where(data.event, data.upper, data.lower)
        if "suspensions" in counts:
            first, rest = data.lower, counts["suspensions"]
            rest[-1] += self._left_at_the_end(data, failures + rest)
        else:
            first, rest = (0.0 if data.entry is None else data.entry) + 0 * last, counts["survivors"]
        if "survivors" in self.roles:
            again = inspected_before(last, failures, rest)
            first = data.lower if "lower" in self.roles else np.where(again, np.roll(last, 1), first)
            rest = np.where(np.roll(again, -1), 0.0, rest)
            self.table.notes.append(
                "the same units are inspected again" if again.any() else "each row is a lot, inspected once"
            )
        weight = np.column_stack([failures, rest]).ravel()
        rows = {
            "lower": np.column_stack([first, last]).ravel(),
            "upper": np.column_stack([data.upper, last + np.inf]).ravel(),
        }
        return replaced(data.take(np.arange(len(data)).repeat(2)), **rows, weight=weight, weight_kind="count").take(
            weight > 0
        )

    def _starting_numbers(self, rows: Lifetimes) -> np.ndarray | None:
        """A column that says how many units each lot of survivors began with, if there is one."""
        for name, values in rows.covariates.items():
            said = sureness("total", name) == 0 or sureness("inspected", name) == 0
            if said and values.dtype != object and np.all((np.diff(values) == 0) | (np.diff(rows.lower) <= 0)):
                self.table.notes.append(f"`{name}` is the number of units at the start")
                return values
        return None

    def lifetimes(self, recurrent: bool) -> Lifetimes:
        """The table as `Lifetimes`. With `recurrent`, the rows of each `id` become the history of a repairable system."""
        data = self._rows(recurrent)
        return as_histories(data, np.array(self.text("id")) if "id" in self.roles else None) if recurrent else data

    def _rows(self, recurrent: bool) -> Lifetimes:
        """The table as `Lifetimes`, in whichever layout its roles describe.

        That is two lists of times, survivors at inspections, bounds, or a time or two dates for each row. The last two
        layouts may have counts. With `recurrent`, the `id` is left for `lifetimes` to attach.
        """
        roles = self.roles
        for name in dict.fromkeys(roles.values()):
            cells.refuse_errors(name, self.table.columns[name])
        for name in self.table.merged & {roles.get(role) for role in (*_COUNTS, "weight")}:
            raise DataError(f"`{name}` has a merged cell, whose count may be of each row or of all. Unmerge it.")
        is_counted = "failures" in roles or "inspected" in roles
        if not {"time", "lower", "start"} & set(roles):
            return self._two_lists()
        if "survivors" in roles and not is_counted:
            rows = Lifetimes(self.numbers("time"), covariates=self.covariates())
            return from_survivors(rows, self.numbers("survivors"), self._starting_numbers(rows))
        (failed, sides, cause), (entry, limit), weight = self._status(), self._truncation(), self.numbers("weight")
        rest: dict[str, Any] = {"limit": limit, "covariates": self.covariates(), "cause": cause}
        rest["id"] = np.array(self.text("id")) if "id" in roles and not recurrent else None
        if "lower" in roles:
            data = Lifetimes.intervals(*self._bounds(failed, sides), entry, weight, **rest)
            return self._counted(data) if is_counted else data
        time, running, before = self._marked_times() if "time" in roles else self._durations()
        if sides is not None:
            _refuse(
                sides == "interval",
                f"the failure lies in an interval. Name its bounds: {option('lower', 'COLUMN')} and {option('upper', 'COLUMN')}.",
            )
            before = before | (sides == "left")
        if failed is not None:
            _refuse(failed & running, "the unit is marked as still working, but its status is a failure.")
        elif not running.any() and not is_counted:
            self.table.notes.append("no status column, so every row is a failure")
        data = Lifetimes(time, ~running if failed is None else failed | before, entry, weight, **rest)
        data = (
            Lifetimes.intervals(np.where(before, 0.0, time), data.upper, entry, weight, **rest)
            if before.any()
            else data
        )
        return self._counted(data) if is_counted else data
