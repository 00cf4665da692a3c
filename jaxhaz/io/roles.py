"""Finding what each column of a table is for, from its heading and from what it holds.

`assign` runs one step for each kind of role, in a fixed order. A step sees only the columns that earlier steps left
unused. It records what it finds in `survey.roles`, or raises a `Question` if the file could be read in two ways.
"""

from __future__ import annotations

import re

import numpy as np

from jaxhaz.errors import DataError, listing
from jaxhaz.io import ambiguous_columns, cells
from jaxhaz.io.column_contents import Survey
from jaxhaz.io.count_columns import (
    ask_about_lots,
    ask_about_survivors,
    find_survivors,
    may_count,
    refuse_numbers_at_risk,
)
from jaxhaz.io.headings import IDENTIFIER, normal, sureness
from jaxhaz.io.questions import Question
from jaxhaz.io.text_files import option

_TIMES = {"time", "lower", "upper", "start", "end"}
_COUNTS = {"failures", "suspensions", "inspected"}
_MOST_STATES = 20


def _truncation(survey: Survey) -> None:
    """Give `entry` and `limit` to columns headed as truncation times, and `side` to one that says left or right."""
    named = survey.named("truncation", survey.filled)
    sides = [name for name in named if name not in survey.valued and cells.sides(survey.filled[name])]
    for name in named:
        right = re.search(r"\b(right|rtrun|upper)", normal(name))
        if (
            name in survey.valued
            and survey.kinds[name] != "flags"
            and survey.is_open(role := "limit" if right else "entry")
        ):
            survey.take(role, [name])
    if sides and {"entry", "limit"} & set(survey.roles):
        survey.take("side", sides)


def _as_codes(survey: Survey, name: str) -> list[tuple[str, dict[str, str]]]:
    """A list of the one answer that a column is a status, if its values repeat as codes do; otherwise it is empty."""
    some = survey.filled[name]
    return [("if it is a status code", {"event": name})] * (len(set(some)) <= max(len(some) / 2, 2))


def _refuse_states(survey: Survey, first: str, second: str) -> None:
    """Refuse two columns of a few small whole numbers, in a file that has other times."""
    values = np.concatenate([survey.values(first), survey.values(second)])
    others = [name for role in ("time", "end", "start") for name in survey.named(role) if name not in (first, second)]
    others = [name for name in others if len(set(survey.filled[name])) > len(np.unique(values))]
    if (
        others
        and np.all((values % 1 == 0) & (values < _MOST_STATES))
        and (len(np.unique(values)) < len(values) / 3 or normal(first) == "from")
    ):
        raise DataError(
            f"`{first}` and `{second}` look like the numbers of states, and the times like those in {listing(others)}. Read them "
            "with jh.read_transitions (--transitions). If they are bounds on "
            "a failure after all, name them as the lower and the upper one."
        )


def _counts(survey: Survey) -> None:
    """Find columns of failures and of other units: either two lists of times, or counts at each time.

    A count of failures alone becomes the weight, or is asked about.
    """
    if survey.chosen & {"event", "weight", "cause", "survivors"} or survey.absent & {"event", "failures"}:
        return
    failures, others = survey.named("failures"), survey.named("suspensions")
    if not failures and not survey.chosen & _COUNTS:
        ask_about_lots(survey)
    if len(failures) != 1:
        return
    times = [name for name in survey.unused(survey.valued) if name not in (*failures, *others) and survey.filled[name]]
    timed = survey.chosen & _TIMES or any(
        sureness("time", name) is not None or not survey.is_serial(name) for name in times
    )
    if len(others) == 1 and not timed:
        labels = [name for name in survey.unused() if survey.filled[name] and name not in survey.valued]
        if labels and not survey.chosen & _COUNTS and all(map(survey.holds_counts, (*failures, *others))):
            raise Question(
                f"`{failures[0]}` and `{others[0]}` may be counts for each `{labels[0]}`, which is no column of times. "
                "For that, give each row's bounds in two columns, `lower` and `upper`.",
                ("if they are two lists of times", {"failures": failures[0], "suspensions": others[0]}),
            )
        survey.roles.update(failures=failures[0], suspensions=others[0])
        return
    counted = [name for name in (*others, *survey.named("inspected")) if survey.holds_counts(name)]
    if not survey.holds_counts(failures[0]):
        return
    if not survey.chosen & _COUNTS and (not others or others == survey.named("survivors")):
        refuse_numbers_at_risk(survey, failures[0])
    if not survey.chosen & {"suspensions", "inspected"} and (others or not survey.named("inspected")):
        ask_about_survivors(survey, failures[0])
    if (
        len(counted) == 1
        and counted != others
        and survey.kinds[failures[0]]
        and sureness("event", failures[0]) == 0
        and not survey.chosen & _COUNTS
    ):
        raise Question(
            f"`{failures[0]}` is only ever 0 or 1, beside `{counted[0]}`.",
            (
                f"if it is the status of all `{counted[0]}` units of its row",
                {"event": failures[0], "weight": counted[0]},
            ),
            (
                "if it counts the failures in a lot that was inspected once",
                {"failures": failures[0], "inspected": counted[0]},
            ),
        )
    if len(counted) == 1 and (counted == others or survey.in_order(failures[0], counted[0])):
        survey.roles.update({"failures": failures[0], "suspensions" if counted == others else "inspected": counted[0]})
    elif np.nanmax(survey.values(failures[0])) > 1 and not survey.chosen & _COUNTS:
        if totals := [name for name in survey.named("total") if survey.in_order(failures[0], name)]:
            lots = "if each row is a separate lot, inspected once", {"failures": failures[0], "inspected": totals[0]}
            raise Question(
                f"`{failures[0]}` looks like a count out of `{totals[0]}`.", lots, *_as_codes(survey, failures[0])
            )
        if (
            timed
            and re.search(r"(s|count)$|^(number|num|no|n|qty)\b", normal(failures[0]))
            and not survey.named("weight")
        ):
            survey.take("weight", failures)
        elif timed and len(set(survey.filled[failures[0]])) > 4 and survey.is_open("weight"):
            raise Question(
                f"`{failures[0]}` has too many values for a status.",
                ("if it counts the failures at exactly each row's time", {"weight": failures[0], "event": "none"}),
                *_as_codes(survey, failures[0]),
            )


def _bounds(survey: Survey) -> None:
    """Find the columns of a failure's lower and upper bounds, unless other roles give the times already.

    Vague headings such as min and max count only if the file has no other time. Beside a column of flags they could be
    ages at entry and exit, and are asked about.
    """
    roles = survey.roles
    if {"time", "start", "end"} & set(roles) or ("failures" in roles and "inspected" in roles):
        return
    lower, upper = survey.named("lower"), survey.named("upper")
    times = [name for name in survey.named("time") + survey.named("end") if name not in (*lower, *upper)]
    if lower and not upper and (sureness("lower", lower[0]) == 1 or "lower" in roles):
        upper = [name for name in dict.fromkeys(times) if survey.in_order(lower[0], name)]
    if not {"lower", "upper"} & set(roles):
        if not (lower and upper) or (times and not survey.in_order(lower[0], upper[0])):
            return
        if not survey.sheet.headed and survey.is_serial(lower[0]) and not survey.is_serial(upper[0]):
            return  # Row numbers.
        _refuse_states(survey, lower[0], upper[0])
        if 2 in (sureness("lower", lower[0]), sureness("upper", upper[0])):
            if times or not survey.in_order(lower[0], upper[0]):
                return
            if survey.flags():
                raise ambiguous_columns.bounds_or_ages(lower[0], upper[0])
    survey.take("lower", lower)
    survey.take("upper", upper)


def _status(survey: Survey, coded: bool) -> None:
    """Find the columns of the status and of the cause of failure.

    The status is sought first by its heading among columns of status values, then among columns of sides of censoring,
    then by its heading alone, and last by words such as "failed". If the user named the failure codes (`coded`) and
    there is no status, the column of causes serves as one.
    """
    if survey.chosen & _COUNTS or {"failures", "survivors"} & set(survey.roles):
        return
    texts = [name for name in survey.unused() if name not in survey.valued and name not in survey.dated]
    if survey.is_open("event"):
        sided = [
            name
            for name in texts
            if (sides := cells.sides(cell for cell in survey.filled[name] if cells.sides([cell])))
            and (cells.sides(survey.filled[name]) or sureness("event", name) is not None)
            and (
                re.search("cens|status|indicator|event|state|^type", normal(name))
                or set(sides.values()) - {"left", "right"}
            )
            and (sureness("event", name) is not None or max(map(len, sides)) > 2)
        ]
        named = survey.named("event", [name for name in survey.filled if survey.kinds[name]])
        named = (
            named
            or sided
            or [
                name
                for name in survey.named("event", survey.filled)
                if sureness("event", name) == 0 and name not in survey.dated
            ]
        )
        worded = [
            name
            for name in survey.flags()
            if survey.kinds[name] == "words"
            and not re.search("note|comment|remark", normal(name))
            and ("s" in {cell.lower()[0] for cell in survey.filled[name]} or max(map(len, survey.filled[name])) > 2)
        ]
        if "cause" not in survey.chosen or named:
            survey.take("event", named or worded)
    modes = [name for name in survey.named("cause", survey.filled) if survey.filled[name]]
    if len(modes) == 1 and (modes[0] in survey.unused() or "cause" in survey.chosen):
        survey.take("event" if coded and survey.is_open("event") else "cause", modes)


def _weight(survey: Survey) -> None:
    """Find the column of counts by its heading.

    One with a vague heading, such as "n", is skipped if it numbers the rows.
    """
    named = survey.named("weight")
    vague = [name for name in named if "weight" not in survey.roles and normal(name) in ("n", "number", "units", "num")]
    named = [name for name in named if name not in vague or not survey.is_serial(name)]
    # Where rows name their subject, a bare "number" is more often something measured on it.
    if (
        named
        and named[0] in vague
        and any(re.fullmatch("(.* )?id|subject|patient", normal(name)) for name in survey.unused())
    ):
        raise may_count(named[0])
    survey.take("weight", named)


def _from_start_and_end(survey: Survey, ends: list[str]) -> None:
    """Take the column in `ends` as the time, and decide what a column of starts beside it means.

    The two are bounds if a cell marks an open end or the status names sides of censoring, and otherwise ages at entry
    and exit. The user is asked if they may be dates, or if there is no status.
    """
    survey.take("time", ends)
    if not (starts := survey.named("start")) or not survey.is_open("entry"):
        return
    if survey.looks_like_days(starts[0], ends[0]):
        raise Question(
            f"`{starts[0]}` and `{ends[0]}` could be dates stored as numbers, or ages.",
            ("if they are dates", {"start": starts[0], "end": ends[0]}),
            ("if they are ages at entry and exit", {"entry": starts[0], "time": ends[0]}),
        )
    status = survey.roles.get("event")
    marked = any(
        cell.lower() in cells.OPEN for name in (starts[0], ends[0]) for cell in set(survey.sheet.columns[name])
    )
    if marked or (status and cells.sides(survey.filled[status])):
        survey.roles.update(lower=starts[0], upper=survey.roles.pop("time"))
    elif status is None and "cause" not in survey.roles:
        raise ambiguous_columns.bounds_or_ages(starts[0], ends[0])
    else:
        survey.take("entry", starts)


def _times(survey: Survey) -> None:
    """Find the lifetimes' columns, if earlier steps have not: two dates, an end with perhaps a start, or one time.

    If no heading names a time, a column of numbers that is no status and no identifier is preferred.
    """
    roles, dated = survey.roles, survey.dated
    if {"time", "lower", "upper"} & set(roles):
        if "time" in roles and survey.is_open("entry") and sureness("end", roles["time"]) is not None:
            survey.take("entry", survey.named("start"))
        return
    if {"start", "end"} & set(roles) or (
        len(dated) > 1 and not survey.named("time", [name for name in survey.valued if normal(name) != "age"])
    ):
        for role in ("start", "end"):
            survey.take(role, survey.named(role, dated))
        if len(dated) == 2 and not {"start", "end"} & set(roles):
            roles["start"], roles["end"] = dated
        for role in {"start", "end"} - set(roles):
            survey.take(role, survey.unused(dated))
    elif (ends := survey.named("end")) and not any(sureness("time", name) == 0 for name in survey.named("time")):
        _from_start_and_end(survey, ends)
    else:
        others = [name for name in survey.unused(survey.valued) if survey.filled[name]]
        others = [name for name in others if not survey.kinds[name]] or others
        likely = [name for name in others if not IDENTIFIER.fullmatch(normal(name)) and not survey.is_serial(name)]
        survey.take("time", survey.named("time") or survey.named("time", survey.filled) or likely or others)


def assign(survey: Survey, coded: bool) -> None:
    """Fill in the survey's roles, or ask. `coded` says that the user named the failure codes."""
    roles = survey.roles
    _truncation(survey)
    if not coded:
        _counts(survey)
    timed = set(roles) & _TIMES or survey.named("time") or survey.named("upper")
    if {"failures", "suspensions"} <= set(roles) and not timed:
        others = filter(survey.filled.get, survey.unused(survey.valued))
        if survey.chosen & _COUNTS or all(map(survey.is_serial, others)):
            return  # Two lists of times.
    counts = set(roles) & {*_COUNTS, "survivors"}
    if counts & _COUNTS and (len(counts) != 2 or ("failures" not in counts and "suspensions" in counts)):
        raise DataError(
            "Counts come in pairs: `failures` with `suspensions`, or any two of `failures`, `survivors` and `inspected`. "
            "For a count alone, set `weight`."
        )
    _bounds(survey)
    survey.take("entry", [name for name in survey.named("entry") if "entry" in roles or not survey.is_serial(name)])
    _status(survey, coded)
    if not {"failures", "survivors"} & set(roles):
        _weight(survey)
    _times(survey)
    find_survivors(survey)
    if "survivors" in roles and not counts & _COUNTS and (set(roles) - {"survivors", "time"}):
        raise DataError("`survivors` goes with a column of times, and with no other role but a second count.")
    if sum([("time" in roles), {"lower", "upper"} <= set(roles), {"start", "end"} <= set(roles)]) != 1:
        raise DataError(
            f"Name the lifetimes' columns among {listing(survey.sheet.columns)}: {option('time', 'COLUMN')}, or lower and upper, or start and end."
        )
    ambiguous_columns.settle(survey, coded)
