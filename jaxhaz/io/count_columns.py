"""Columns that count units under any heading: a frequency that was left over, or the survivors at each inspection."""

from __future__ import annotations

import itertools
import re

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import DataError
from jaxhaz.io.column_contents import Survey
from jaxhaz.io.headings import COVARIATE, SETTING, SIZE, SUBJECT, UNITS, normal, sureness
from jaxhaz.io.questions import Question
from jaxhaz.io.text_files import option

# Counts in a table of frequencies are mostly under this, and a setting of a test has at most so many levels.
_SMALL, _FEW_LEVELS = 20, 8


def may_count(name: str) -> Question:
    return Question(
        f"`{name}` may count the units in each row.", ("if it does", {"weight": name}), ("if not", {"weight": "none"})
    )


def _is_explained(name: str) -> bool:
    """Whether a heading names a covariate, a setting, a subject or a time, and has no word such as "size" or "count"."""
    text = normal(name)
    known = (
        any(pattern.fullmatch(text) for pattern in (COVARIATE, SETTING, SUBJECT)) or sureness("time", name) is not None
    )
    return known and not SIZE.search(text)


def _whole_numbers(survey: Survey) -> list[str]:
    """The unused columns of whole numbers, other than flags and row numbers."""
    some = (name for name in survey.unused(survey.valued) if survey.holds_counts(name) and not survey.is_serial(name))
    return [name for name in some if np.nanmax(survey.values(name), initial=0) > 1]


def _levels(survey: Survey, name: str) -> int:
    return len(set(survey.filled[name]))


def ask_about_counts(survey: Survey) -> None:
    """Ask about an unused column that may be a count. In a file of measurements on each unit, only note it."""
    whole = [
        name
        for name in _whole_numbers(survey)
        if not re.search(rf"\b({UNITS})\b", normal(name)) and name not in survey.covariates
    ]
    left = [name for name in whole if not _is_explained(name)]
    if headed := [name for name in left if sureness("number", name) == 0]:
        raise may_count(headed[0])
    small = [
        name for name in whole if np.nanmedian(survey.values(name)) <= _SMALL or np.nanmin(survey.values(name)) <= 3
    ]
    for name in small:
        others = (other for other in survey.unused(survey.valued) if other != name and not survey.is_serial(other))
        if name in left and not any(_levels(survey, other) > _FEW_LEVELS and other not in small for other in others):
            raise may_count(name)
    for name in (name for name in small if not SUBJECT.fullmatch(normal(name))):
        survey.sheet.notes.append(f"`{name}` is kept as a covariate, not as a count (see --weight)")


def ask_about_survivors(survey: Survey, failures: str) -> None:
    """Ask about a count beside the failures that may be of the units which an inspection found still working.

    Either its heading says that they survived, or another column is the sum of the two, as a lot's size is.
    """
    for name in filter(survey.holds_counts, survey.named("suspensions") or survey.named("survivors")):
        total = survey.values(failures) + survey.values(name)
        if not np.nanmax(total, initial=0) > 1:  # Two flags of one unit's status.
            continue
        others = (
            survey.values(other)[total >= 0] for other in survey.unused(survey.valued) if other not in (name, failures)
        )
        if sureness("survivors", name) is not None or any(np.array_equal(each, total[total >= 0]) for each in others):
            raise Question(
                f"`{failures}` and `{name}` may be what an inspection found.",
                ("if the failures came at some time before it", {"failures": failures, "survivors": name}),
                (
                    "if they came at exactly that time, and the others were withdrawn then",
                    {"failures": failures, "suspensions": name},
                ),
            )


def ask_about_lots(survey: Survey) -> None:
    """Ask about survivors beside a number of units, unless that is plainly the size of one cohort that only dwindles."""
    totals = survey.named("inspected") or survey.named("total")
    for name, total in itertools.product(filter(survey.holds_counts, survey.named("survivors")), totals):
        alive, units = survey.values(name), survey.values(total)
        if np.any(alive > units) or not np.nanmax(alive, initial=0) > 1:
            continue
        times = survey.named("time")
        later = np.diff(survey.values(times[0])) > 0 if times else np.ones(len(alive) - 1, bool)
        is_cohort = np.all((np.diff(units) == 0)[later] & (np.diff(alive) <= 0)[later])
        if not (is_cohort and normal(total) == "total"):
            raise Question(
                f"`{name}` looks like a count out of `{total}`.",
                ("if each row is what an inspection found of its own units", {"inspected": total, "survivors": name}),
                *[("if all the rows are of one lot, inspected again and again", {"survivors": name})] * bool(is_cohort),
            )


def numbers_left(at_risk: np.ndarray, leaving: np.ndarray) -> float | None:
    """How many units outlast a life table, if `at_risk` is each row's number at its start; or else None."""
    left = at_risk - leaving
    return float(left[-1]) if len(left) > 1 and left[-1] >= 0 and np.array_equal(left[:-1], at_risk[1:]) else None


def refuse_numbers_at_risk(survey: Survey, failures: str) -> None:
    """Refuse a life table that gives the number at risk and the failures, since a row's time may begin or end its interval."""
    for name in (*survey.named("survivors"), *survey.named("total")):
        if (
            len(counts := survey.values(failures)) > 2
            and counts[:-1].any()
            and numbers_left(survey.values(name), counts) is not None
        ):
            raise DataError(
                f"`{name}` falls by `{failures}` from each row to the next, so it is the number at risk in a life table. "
                "Give each interval's bounds as `lower` and `upper`, and add a column `suspensions`, with 0 where none was "
                f"withdrawn. For separate lots, set {option('failures', failures)} and {option('inspected', name)}."
            )


def inspected_before(time: np.ndarray, failures: np.ndarray, survivors: np.ndarray) -> np.ndarray:
    """Whether each row's units are the survivors of the row before. They are not if every row is a separate lot."""
    later, units = np.append(False, np.diff(time) > 0), failures + survivors
    follows = later & (units == np.roll(survivors, 1))
    if np.array_equal(follows, later):
        return follows
    if later.sum() > 1 and np.all((units <= np.roll(survivors, 1))[later]):
        raise DataError(
            "`failures` and `survivors` add up to fewer than the survivors of the row before, as if the same units were "
            "inspected again and some were lost. Give each interval's bounds, failures and suspensions instead, or for "
            "separate lots their sizes as `inspected`.",
            int(np.argmax(later & ~follows)),
        )
    return np.zeros(len(time), bool)


def find_survivors(survey: Survey) -> None:
    """Take, or ask about, a column that only falls as the time goes on, in a file with no status."""
    roles = survey.roles
    if (
        not survey.is_open("survivors")
        or "time" not in roles
        or {"event", "cause", "weight", "failures", "entry"} & set(roles)
    ):
        return
    later = np.diff(survey.values(roles["time"])) > 0
    if later.sum() < 2 or later.mean() < 0.6:
        return
    for name in survey.unused(survey.valued):
        steps, said = np.diff(survey.values(name))[later], sureness("survivors", name) is not None
        falls = survey.holds_counts(name) and np.any(steps < 0) and not _is_explained(name)
        if falls and said and np.mean(steps > 0) < 0.3 and np.nanmax(survey.values(name)) > 1:
            roles["survivors"] = name
            return
        if falls and np.all(steps <= 0) and survey.is_open("weight") and survey.values(name)[0] > 1:
            raise Question(
                f"`{name}` only falls as `{roles['time']}` goes on.",
                ("if it counts the units still working at each time", {"survivors": name}),
                ("if it counts the failures at exactly each time", {"weight": name}),
                ("if it counts nothing", {"weight": "none"}),
            )


def from_survivors(rows: Lifetimes, alive: np.ndarray, total: np.ndarray | None) -> Lifetimes:
    """The failures between inspections, and the last survivors. A time that does not go on starts another lot.

    With no `total`, a lot is watched from its first inspection.
    """
    time, bad = rows.lower, ~((alive >= 0) & (alive % 1 == 0))
    if bad.any():
        raise DataError("`survivors` is missing, or is no whole number.", int(np.argmax(bad)))
    first = np.append(True, np.diff(time) <= 0)
    last, lot = np.roll(first, -1), np.cumsum(first) - 1
    before = np.where(first, alive if total is None else total, np.roll(alive, 1))
    if (bad := ~(alive <= before)).any():
        row = int(np.argmax(bad))
        raise DataError(
            f"`survivors` rises from {before[row]:g} to {alive[row]:g}, so these are not the same units.", row
        )
    source = np.append(np.arange(len(time)), np.flatnonzero(last))
    lower = np.append(np.where(first, 0.0, np.roll(time, 1)), time[last])
    upper, weight = np.append(time, np.full(last.sum(), np.inf)), np.append(before - alive, alive[last])
    entry, kept = time[first][lot[source]] * (total is None), weight > 0
    covariates = {name: values[source[kept]] for name, values in rows.covariates.items()}
    return Lifetimes.intervals(
        lower[kept],
        upper[kept],
        entry[kept] if entry.any() else None,
        weight[kept],
        covariates=covariates,
        weight_kind="count",
    )
