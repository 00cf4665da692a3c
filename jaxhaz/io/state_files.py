"""Reading files of moves between states, and of the states seen at visits."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.data.states import STAYS, VISITS
from jaxhaz.errors import DataError, listing, unknown
from jaxhaz.io import cells
from jaxhaz.io.assembly import covariate_of
from jaxhaz.io.headings import normal
from jaxhaz.io.layout import Sheet
from jaxhaz.io.reading import located, table_in

_File = str | os.PathLike[str] | IO[Any]
_Column = str | int | None
_UNIT = "id, subject, subject id, patient, patient id, ptnum, unit, unit id, serial"
# The usual headings of each role. The first is preferred to all the rest.
_HEADINGS = {
    STAYS: {
        "id": _UNIT,
        "from": "from, from state, state from, origin, istate",
        "to": "to, to state, state to, destination",
        "start": "start, tstart, start time, start date, entry, time1",
        "stop": "stop, tstop, stop time, stop date, end, end time, end date, exit, time2",
        "status": "status, event",
        "weight": "",
    },
    VISITS: {
        "id": _UNIT,
        "time": "time, t, years, year, months, month, weeks, week, days, day, hours, date, visit date, visit time",
        "state": "state, stage, status, grade, condition",
        "obstype": "obstype, obs type, observation type",
        "weight": "",
    },
}
_OPTIONAL, _TIMES = ("status", "weight", "obstype"), ("start", "stop", "time")


def _column(table: Sheet, layout: str, role: str, given: _Column) -> str | None:
    """The name of the column that has a role in a table of stays or visits, or None if the role may have none.

    `given` is the user's choice, by name or by position from 1. Without it, the role's usual headings are sought.
    """
    names, usual = list(table.columns), [normal(each) for each in _HEADINGS[layout][role].split(", ") if each]
    if given is None:
        found = [name for name in names if normal(name) in usual[:1]] or [
            name for name in names if normal(name) in usual
        ]
        if len(found) == 1 or (not found and role in _OPTIONAL):
            return next(iter(found), None)
        keyword, flag = role + "_" * (role == "from"), "event" if role == "status" else role
        raise DataError(
            f"{'Several columns could be' if found else 'No column is known to be'} the `{role}`: there are "
            f"{listing(found or names)}. Name it with {keyword}= (--{flag})."
        )
    for name in (str(given), *(name for name in names if normal(name) == normal(str(given)))):
        if name in names:
            return name
    if str(given).isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    if str(given).lower() == "none" and role in (*_OPTIONAL, "start"):
        return None
    raise DataError(unknown("column", given, names))


def _has_one_time(table: Sheet, options: Mapping[str, Any]) -> bool:
    """Whether a table of stays has a column `time` and no other for the times, as R's etm allows."""
    others = f"{_HEADINGS[STAYS]['start']}, {_HEADINGS[STAYS]['stop']}".split(", ")
    headings = set(map(normal, table.columns))
    return options["start"] is None and options["stop"] is None and "time" in headings and headings.isdisjoint(others)


def _days(table: Sheet, roles: Mapping[str, str], order: str | None) -> dict[str, np.ndarray]:
    """The columns of dates, by name, as days since each unit's first date."""
    names = [roles[role] for role in _TIMES if role in roles]
    days = cells.dates({name: table.columns[name] for name in names}, order)
    units, unit = np.unique(table.columns[roles["id"]], return_inverse=True)
    first = np.full(len(units), np.inf)
    np.fmin.at(first, unit, days[0])
    table.notes.append("times are in days since each unit's first date")
    return {name: own - first[unit] for name, own in zip(names, days, strict=True)}


def read_states(path: _File, options: Mapping[str, Any], layout: str | None = None) -> Lifetimes:
    """Read a file of stays or visits, given the keywords of `read_transitions` or `read_panel` as `options`.

    With no `layout`, a file is taken to be of stays if it has a column for the state that they lead to.
    """
    options = {"status": options.get("event"), "from": options.get("from_"), **options}
    name, table, number_format = table_in(
        path, options, [options.get(role) for own in _HEADINGS.values() for role in own]
    )
    if layout is None:
        leads = any(normal(each) in map(normal, _HEADINGS[STAYS]["to"].split(", ")) for each in table.columns)
        layout = STAYS if options["to"] or (leads and not options["state"]) else VISITS
    if layout == STAYS and any(options.get(keyword) for keyword in ("exact", "sets", "obstype")):
        raise DataError(
            "--exact, --obstype and --sets are for states seen at visits. In a file of stays every move is exact."
        )
    if layout == VISITS and options.get("censored"):
        raise DataError("--censored is for a file of stays. For a visit at which the state is unsure, use --sets.")
    if layout == STAYS and _has_one_time(table, options):
        options |= {"start": "none", "stop": "time"}
        table.notes.append("each stay starts where the unit's last one stopped, and its first at 0")
    roles = {role: each for role in _HEADINGS[layout] if (each := _column(table, layout, role, options[role]))}
    if len(set(roles.values())) < len(roles):
        raise DataError(f"A column has two roles: {', '.join(f'{role} = {each}' for role, each in roles.items())}.")
    clock = roles["stop" if layout == STAYS else "time"]
    try:
        for each in roles.values():
            cells.refuse_errors(each, table.columns[each])
        frame = {each: covariate_of(each, text, number_format) for each, text in table.columns.items()}
        if frame[roles["id"]].dtype != object and len(set(frame[roles["id"]].tolist())) < len(
            set(table.columns[roles["id"]])
        ):
            frame[roles["id"]] = np.array(table.columns[roles["id"]])  # As numbers, 7.1 and 7.10 would be one unit.
        dated = any(map(cells.is_date, table.columns[clock][:100]))
        if dated and layout == STAYS and "start" not in roles:
            raise DataError(f"`{clock}` holds dates, so the stays need a column for their `start` too.")
        numeric = [each for role, each in roles.items() if role == "weight" or (role in _TIMES and not dated)]
        frame |= {each: cells.numbers(each, table.columns[each], *number_format) for each in numeric}
        frame |= _days(table, roles, options["date_order"]) if dated else {}
        if "status" in roles:
            failure = None if options.get("failure") is None else str(options["failure"])
            frame[roles["status"]] = cells.statuses(roles["status"], table.columns[roles["status"]], failure, False)
        given: dict[str, Any] = {"start": None, **roles} if layout == STAYS else dict(roles)
        if layout == STAYS:
            data = Lifetimes.transitions(frame, status=given.pop("status", None), censored=options["censored"], **given)
        else:
            data = Lifetimes.panel(
                frame, obstype=given.pop("obstype", None), exact=options["exact"], sets=options["sets"], **given
            )
    except DataError as error:
        raise located(error, name, table, roles) from None
    assert data._states is not None
    used = ", ".join(f"{role} = {each}" for role, each in roles.items())
    return replaced(
        data,
        source="; ".join([f"{os.path.basename(name)}: {used}", *dict.fromkeys(table.notes)]),
        time_name="days" if dated else data.time_name,
        _lines=np.asarray(table.lines)[data._lines],
        _states=data._states._replace(file=name),
    )


def read_transitions(
    path: _File,
    id: _Column = None,
    from_: _Column = None,
    to: _Column = None,
    start: _Column = None,
    stop: _Column = None,
    status: _Column = None,
    weight: _Column = None,
    *,
    censored: Any = None,
    failure: str | int | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read a table for `Lifetimes.transitions`. Files, columns and the other keywords are as in `read_lifetimes`.

    Dates become the days since each unit's first. Errors name the line.
    """
    return read_states(path, dict(locals()), STAYS)


def read_panel(
    path: _File,
    id: _Column = None,
    time: _Column = None,
    state: _Column = None,
    exact: Any = None,
    *,
    sets: Mapping[Any, Any] | None = None,
    weight: _Column = None,
    obstype: _Column = None,
    decimal: str | None = None,
    date_order: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read a table for `Lifetimes.panel`, as `read_transitions` reads its own."""
    return read_states(path, dict(locals()), VISITS)
