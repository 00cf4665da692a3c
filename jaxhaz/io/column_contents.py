"""What each column of a table holds, and which have been given a role so far."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping

import numpy as np

from jaxhaz.errors import DataError, listing, unknown
from jaxhaz.io import cells
from jaxhaz.io.headings import COVARIATE, normal, sureness
from jaxhaz.io.layout import LOOKAHEAD, Sheet
from jaxhaz.io.questions import Question

# Columns are compared over this many rows.
_COMPARED = 5000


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


class Survey:
    """The columns of a sheet, with the roles that the user gave them. "none" gives a role no column.

    Attributes
    ----------
    roles : dict
        The column of each role so far. Those in `chosen` are the user's, and those in `absent` must stay empty.
    filled : dict of list
        The first cells of each column that are not missing.
    valued, dated : list
        The columns of numbers, and of dates.
    covariates : set
        The columns that the caller is known to use as such.
    kinds : dict
        Each column's `cells.status_kind`.
    """

    def __init__(
        self, sheet: Sheet, given: Mapping[str, str | int | None], decimal: str | None, in_use: str = ""
    ) -> None:
        """Find the columns that were `given` for each role, and classify every column by its first cells.

        `decimal` is the file's decimal mark, if known. `in_use` is text, such as a formula, that names the covariates.
        """
        self.sheet, self.decimal = sheet, decimal
        self.covariates = {name for name in sheet.columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", in_use)}
        self.absent = {
            role
            for role, name in given.items()
            if name is False or (str(name).lower() == "none" and name not in (None, *sheet.columns))
        }
        self.roles = {
            role: _find(sheet, name) for role, name in given.items() if name is not None and role not in self.absent
        }
        self.chosen, blank = set(self.roles), cells.MISSING | cells.OPEN
        self.filled = {
            name: list(itertools.islice((cell for cell in column if cell.lower() not in blank), LOOKAHEAD))
            for name, column in sheet.columns.items()
        }
        self.dated = [name for name, some in self.filled.items() if sum(map(cells.is_date, some)) > len(some) / 2]
        self.valued = [
            name
            for name, some in self.filled.items()
            if sum(map(cells.is_value, some)) >= len(some) / 2 and name not in self.dated
        ]
        self.kinds = {
            name: cells.status_kind(column) if cells.status_kind(self.filled[name]) else None
            for name, column in sheet.columns.items()
        }

    def is_open(self, role: str) -> bool:
        """Whether a role has no column yet, and the user has not said that it has none."""
        return role not in self.roles and role not in self.absent

    def unused(self, names: Collection[str] | None = None) -> list[str]:
        return [name for name in (self.filled if names is None else names) if name not in self.roles.values()]

    def named(self, role: str, among: Collection[str] | None = None) -> list[str]:
        """The role's column, or else the unused ones whose headings name it most plainly. They are `valued` by default."""
        if not self.is_open(role):
            return [self.roles[role]] if role in self.roles else []
        levels = {name: sureness(role, name) for name in self.unused(self.valued if among is None else among)}
        best = min((level for level in levels.values() if level is not None), default=-1)
        return [name for name, level in levels.items() if level == best]

    def take(self, role: str, names: list[str]) -> None:
        """Give the role to the one column, or ask which of several has it."""
        if len(names) > 1:
            raise Question(
                f"The {role} could be in {listing(names)}.", *((f"if in `{n}`", {role: n}) for n in names[:6])
            )
        self.roles.update(dict.fromkeys([role] * len(names), *names[:1]))

    def values(self, name: str) -> np.ndarray:
        """A column's first numbers, with NaN for a cell that is empty, open or no number."""
        some, known = self.sheet.columns[name][:_COMPARED], {}
        for cell in dict.fromkeys(some):
            try:
                known[cell] = cells.numbers(name, [cell.strip("<>+ ")], self.decimal or ".")[0]
            except DataError:
                known[cell] = np.nan
        return np.nan_to_num([known[cell] for cell in some], nan=np.nan, posinf=np.nan, neginf=np.nan)

    def in_order(self, first: str, second: str) -> bool:
        """Whether one column hardly ever exceeds another. The few rows that do are errors, which reading reports."""
        return bool(np.mean(self.values(first) > self.values(second)) <= 0.1)

    def holds_counts(self, name: str) -> bool:
        values = self.values(name)
        return bool(self.filled[name]) and not np.any((values < 0) | (values % 1 > 0))

    def is_serial(self, name: str) -> bool:
        some = self.filled[name]
        return (
            len(some) > 2
            and all(map(str.isdecimal, some))
            and all(int(b) == int(a) + 1 for a, b in itertools.pairwise(some))
        )

    def looks_like_days(self, *names: str) -> bool:
        """Whether columns of numbers may be dates as a spreadsheet stores them."""
        worded = re.search("date|instal|remov|service|enrol", normal(" ".join(names)))
        return bool(worded) or all(re.fullmatch(r"[345]\d{4}(\D\d*)?", cell) for cell in self.filled[names[0]])

    def flags(self) -> list[str]:
        """The unused columns that could be a status by their values, and are no covariate by their names."""
        return [name for name in self.unused() if self.kinds[name] and not COVARIATE.fullmatch(normal(name))]
