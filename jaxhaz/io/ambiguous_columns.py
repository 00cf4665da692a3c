"""A last look at the columns that were left over. One that may be a status, a bound, an entry age or a count is asked about."""

from __future__ import annotations

import numpy as np

from jaxhaz.errors import DataError, listing
from jaxhaz.io import cells
from jaxhaz.io.column_contents import Survey
from jaxhaz.io.count_columns import ask_about_counts
from jaxhaz.io.headings import COVARIATE, EARLIER, IDENTIFIER, MEASUREMENT, SETTING, belong_together, normal, sureness
from jaxhaz.io.questions import Question
from jaxhaz.io.text_files import option

_ALL_FAIL = ("if every row is a failure", {"event": "none"})


def bounds_or_ages(first: str, second: str) -> Question:
    return Question(
        f"`{first}` and `{second}` could be bounds on a failure or ages at entry and exit.",
        ("if they are bounds", {"lower": first, "upper": second}),
        ("if they are ages", {"entry": first, "time": second}),
    )


def _unexplained(survey: Survey) -> list[str]:
    """The unused columns whose headings do not mark them as a covariate, a test's setting or an identifier."""
    patterns = (COVARIATE, SETTING, IDENTIFIER)
    return [name for name in survey.unused() if not any(pattern.fullmatch(normal(name)) for pattern in patterns)]


def _duration_beside_ages(survey: Survey) -> bool:
    """Whether the file has an entry, an exit and their difference, which is a stretch of follow-up and not an age.

    If the column taken as the time is that difference, the exit takes its role, or the user is asked.
    """
    roles = survey.roles
    starts = [roles["entry"]] if "entry" in roles else survey.named("start") * survey.is_open("entry")
    if not starts or not np.any(survey.values(starts[0]) > 0):
        return False
    entry, time = survey.values(starts[0]), survey.values(roles["time"])
    slack = np.minimum(0.02 * (entry + time), entry / 2)
    for name in survey.unused(survey.valued):
        if np.mean(np.abs(time - entry - survey.values(name)) <= slack) >= 0.9:
            return True
        if np.mean(np.abs(survey.values(name) - entry - time) <= slack) >= 0.9:
            if "entry" in roles and "time" not in survey.chosen:
                survey.sheet.notes.append(f"`{roles['time']}` is the time since entry, and was not used")
                roles["time"] = name
            elif not survey.looks_like_days(starts[0], name):
                raise Question(
                    f"`{roles['time']}` is `{name}` less `{starts[0]}`.",
                    ("if those are ages at entry and exit", {"entry": starts[0], "time": name}),
                    ("if each life begins at the first", {"entry": "none", "time": roles["time"]}),
                )
            return True
    if "entry" not in roles and np.all(entry < time) and not survey.looks_like_days(starts[0]):
        raise Question(
            f"`{starts[0]}` always lies before `{roles['time']}`.",
            ("if it is the age when observation began", {"entry": starts[0]}),
            ("if it is a lower bound on the failure", {"lower": starts[0], "upper": roles["time"]}),
            ("if it is neither", {"entry": "none"}),
        )
    return False


def _ask_about_endpoint(survey: Survey) -> None:
    """Ask which time goes with which status, if the file has several times and the pair that was taken may not match."""
    time, event = survey.roles["time"], survey.roles["event"]
    others = [
        name
        for name in survey.unused(survey.valued)
        if sureness("time", name) in (0, 1) and not survey.kinds[name] and not normal(name).startswith("age")
    ]
    if not others or {"time", "event"} <= survey.chosen or belong_together(time, event):
        return
    flags = [name for name in survey.flags() if not any(belong_together(other, name) for other in others)]
    own, theirs = [n for n in flags if belong_together(time, n)], [n for n in others if belong_together(n, event)]
    if own or theirs or (flags and sureness("time", time) != 0 and sureness("event", event) != 0):
        pairs = [(time, name) for name in own or flags[:3]] + [(name, event) for name in theirs or [time]]
        raise Question(
            f"The file has several times, {listing([time, *others])}, and `{event}` may not be the status of `{time}`.",
            *((f"for `{a}` with `{b}`", {"time": a, "event": b}) for a, b in pairs),
        )


def _find_leftover_status(survey: Survey, coded: bool) -> None:
    """Look for the status among the unused columns, by their values, when no heading named it.

    A likely column is taken if the user named the failure codes (`coded`), or if it holds flags or status words in a
    file with no header. Otherwise it is asked about, since leaving it out would make every row a failure.
    """
    flags = [name for name in survey.flags() if survey.kinds[name] == "flags" or not survey.sheet.headed]
    # Bounds that leave some end open already say which units failed.
    if "upper" in survey.roles and (not survey.sheet.headed or np.isnan(survey.values(survey.roles["upper"])).any()):
        return None
    if (coded or not survey.sheet.headed) and flags:
        return survey.take("event", flags)
    if any(cell.endswith("+") for cell in survey.sheet.columns.get(survey.roles.get("time", ""), ())):
        return None
    for name in _unexplained(survey):
        distinct = {cell.casefold() for cell in survey.sheet.columns[name]}
        few, present = 1 < len(distinct) <= 4, distinct - cells.MISSING
        worded = [c for c in present if len(c) > 2 and (cells.is_failure_word(c) or cells.is_suspension_word(c))]
        ticked = len(present) == 1 and few and len(min(present)) == 1
        coding = few and (survey.kinds[name] or sureness("event", name) is not None or present <= {"-1", "0", "1", "2"})
        flags += [name] * bool(name not in flags and present and (worded or ticked or coding))
    if coded and flags:
        return survey.take("event", flags)
    if flags:
        named = [
            name
            for name in flags[:4]
            if not survey.kinds[name] and any(map(cells.is_suspension_word, survey.filled[name]))
        ]
        raise Question(
            f"{listing(flags[:4])} may be the status.",
            *((f"if the other values of `{n}` are all modes of failure", {"cause": n}) for n in named),
            *((f"if `{n}` is", {"event": n}) for n in flags[:4]),
            _ALL_FAIL,
        )
    return None


def _ask_about_bound(survey: Survey) -> None:
    """Ask about an unused column that always lies on one side of the times, and so may be a failure's other bound.

    That takes a heading that suggests a bound, or, in a file with no status, an upper column with blanks or many ties
    to the time.
    """
    time, has_no_status = (
        survey.roles["time"],
        not {"event", "cause"} & set(survey.roles) and "event" not in survey.absent,
    )
    ages = survey.values(time)
    for name in (name for name in _unexplained(survey) if name in survey.valued and not survey.kinds[name]):
        values = survey.values(name)
        for role, other, inside in (("upper", "lower", values >= ages), ("lower", "upper", values <= ages)):
            if survey.is_open(role) and inside.any() and np.all(inside | np.isnan(values)) and np.any(values != ages):
                gaps = role == "upper" and (np.isnan(values).any() or np.mean(values == ages) > 0.1)
                if sureness(role, name) in (0, 1) or (has_no_status and gaps):
                    raise Question(
                        f"`{name}` looks like the {role} bound of a failure.",
                        ("if it is", {role: name, other: time}),
                        ("if not", {role: "none"}),
                    )


def _ask_about_entry(survey: Survey) -> None:
    """Ask about an unused column that never exceeds the times, unless its heading or its few values show what it is."""
    time = survey.roles.get("time") or survey.roles["lower"]
    ages, unexplained = survey.values(time), _unexplained(survey)
    if "upper" in survey.roles:  # A failure before the first inspection has no lower bound.
        ages = np.where(ages > 0, ages, survey.values(survey.roles["upper"]))
    for name in survey.unused(survey.valued):
        values = survey.values(name)
        if not (np.all((values >= 0) & (values <= ages)) and np.any((values > 0) & (values < ages))):
            continue
        if name in survey.covariates or survey.kinds[name] or survey.is_serial(name):
            continue
        if normal(name) == "age":  # A patient's age in years lies below most times in days.
            may_be_entry = values.max() >= ages.min() or "age" in normal(time).split()
        elif any(sureness(role, name) is not None for role in ("time", "start")) or EARLIER.search(normal(name)):
            may_be_entry = not any(belong_together(name, flag) for flag in survey.flags())
        else:
            is_code = values.max() < 10 and np.all(values % 1 == 0)
            may_be_entry = name in unexplained and not is_code and not MEASUREMENT.search(normal(name))
        if may_be_entry:
            raise Question(
                f"`{name}` never exceeds `{time}`.",
                ("if it is the age when observation began", {"entry": name}),
                ("if not", {"entry": "none"}),
            )


def _ask_about_repeated_inspections(survey: Survey) -> None:
    """Ask whether each row is a separate lot, if the counts would also fit one set of units that is inspected again."""
    inspected, failed = (survey.values(survey.roles[role]) for role in ("inspected", "failures"))
    dwindling = np.all(inspected[1:] <= (inspected - failed)[:-1])
    if len(failed) > 2 and (dwindling or (np.all(inspected == inspected[0]) and np.all(np.diff(failed) >= 0))):
        options = {role: survey.roles[role] for role in ("failures", "inspected")}
        raise Question(
            f"`{options['inspected']}` may count the same units at each inspection. If so, give each interval's bounds and failures instead.",
            ("if each row is a separate lot", options),
        )


def settle(survey: Survey, coded: bool) -> None:
    """Use or ask about each column that the roles so far would wrongly leave out.

    `coded` says that the user named the failure codes.
    """
    roles = survey.roles
    if {"failures", "inspected"} <= set(roles) and "inspected" not in survey.chosen:
        _ask_about_repeated_inspections(survey)
    is_duration = False
    if "time" in roles and not {"failures", "survivors"} & set(roles):
        if not (is_duration := _duration_beside_ages(survey)) and "event" in roles:
            _ask_about_endpoint(survey)
        _ask_about_bound(survey)
    if survey.is_open("event") and not {"cause", "failures", "survivors"} & set(roles):
        _find_leftover_status(survey, coded)
    if not survey.sheet.headed:
        if not {"time", "lower"} & survey.chosen and not all(map(survey.is_serial, survey.unused(survey.valued))):
            raise DataError(
                f"The file has no header, so say what its {len(survey.sheet.columns)} columns hold by position, as in {option('time', 'N')} and {option('event', 'N')}."
            )
    elif not {"failures", "survivors"} & set(roles):
        if survey.is_open("weight"):
            ask_about_counts(survey)
        if survey.is_open("entry") and "start" not in roles and not is_duration:
            _ask_about_entry(survey)
