"""Tables of states as rows of lifetimes: each is a stay, or the time between two visits.

A row's `cause` is its label: "1->2" for a move, "1->" for a stay that is cut short, and "1->2|3" for a visit at which the
state is known only to be 2 or 3. A row whose `obstype` is not 1 has that after a second arrow, as in "1->4->3".
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data import columns
from jaxhaz.data.column_checks import checked_column, checked_times, refuse
from jaxhaz.data.final_states import ask_about_exact_entry, censoring_codes
from jaxhaz.errors import DataError, listing, unknown

ARROW, EITHER = "->", "|"
STAYS, VISITS = "transitions", "panel"
# The values of `obstype`, as in R's msm: a state found at a visit; one entered at that very time, from the state of the row
# before, which was kept throughout; and one entered at that very time from a state that is unknown.
AT_VISIT, EXACT_MOVE, EXACT_ENTRY = 1, 2, 3


class Observation(NamedTuple):
    """How states were seen: as STAYS or at VISITS, with the states whose entry is timed exactly. `file` is what was read."""

    layout: str
    exact: tuple[str, ...] = ()
    file: str = ""


def label_of(move: Any) -> str:
    """A cause's label, or that of a pair of states, or of several such joined by +."""
    if not isinstance(move, tuple):
        return columns.text_of(move)
    is_pair = len(move) == 2 and not any(isinstance(each, tuple) or ARROW in str(each) for each in move)
    return ARROW.join(map(columns.text_of, move)) if is_pair else "+".join(map(label_of, move))


def ends_of(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states before the arrow, and after it."""
    parts = np.char.partition(np.asarray(labels, str), ARROW)
    return parts[:, 0], np.char.partition(parts[:, 2], ARROW)[:, 0]


def obstype_of(label: str) -> int:
    """How the second state of a row of visits was observed."""
    parts = label.split(ARROW)
    return int(parts[2]) if len(parts) > 2 else AT_VISIT


def _labels(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.char.add(np.char.add(before, ARROW), after)


def in_natural_order(states: Iterable[Any]) -> list[Any]:
    """Sorted if all are numbers, and else as they first come."""
    found = list(dict.fromkeys(states))
    try:
        return sorted(found, key=float)
    except (TypeError, ValueError):
        return found


def _columns(frame: Any, names: Mapping[str, str | None]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """A frame's columns in two dicts: by role for those in `names`, and by name for the covariates and the id."""
    found = columns.table(frame)
    for role, name in names.items():
        if name is not None and str(name) not in found:
            raise DataError(
                f"{unknown('column', name, found)} Name the one that holds `{role.rstrip('_')}` with {role}=."
            )
    if len({len(each) for each in found.values()}) > 1 or not len(next(iter(found.values()))):
        raise DataError("The table has no rows, or its columns differ in length.")
    roles = {role: found[str(name)] for role, name in names.items() if name is not None}
    used = {str(name) for role, name in names.items() if role != "id"}
    return roles, {name: column for name, column in found.items() if name not in used}


def _states(name: str, values: Any, needed: Any = True) -> np.ndarray:
    """A column of states as text. It may be blank only in rows where it is not `needed`."""
    found = columns.texts(name, values)
    refuse((found == "") & needed, lambda _: f"`{name}` is missing. Fill it in or remove the row.")
    refuse(np.char.find(found, ARROW) >= 0, lambda i: f"the state {str(found[i])!r} has {ARROW} in its name.")
    return found


def _refuse_in_order(order: np.ndarray, bad: np.ndarray, problem: Any) -> None:
    """Raise problem(i) for the first bad row i of a sorted table, under its number order[i] in the user's table."""
    if bad.any():
        raise DataError(problem(first := int(np.argmax(bad))), int(order[first]))


def _is_same(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether two columns are equal in each row, where two missing values count as equal."""
    blank = columns.missing(first), columns.missing(second)
    same = blank[0] & blank[1]
    known = ~(blank[0] | blank[1])
    same[known] = first[known] == second[known]
    return same


def _by_stay(
    covariates: Mapping[str, np.ndarray], stay: np.ndarray, first: np.ndarray, moves: np.ndarray
) -> dict[str, np.ndarray]:
    """A column that differs among the rows of a stay becomes one for each transition, as "age[1->2]"."""
    found = {}
    for name, column in covariates.items():
        if _is_same(column, column[first[stay]]).all():
            found[name] = column[first]
            continue
        for move in np.unique(moves).tolist():
            rows = np.full(len(first), np.argmax(moves == move))
            rows[stay[moves == move]] = np.flatnonzero(moves == move)
            found[f"{name}[{move}]"] = column[rows]
    return found


def _named_states(given: Any) -> tuple[str, ...]:
    """One state or several, as texts."""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return tuple(map(columns.text_of, [given] if is_one else given))


def _previous_stops(unit: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """For each row, the latest stop of its unit that is before its own, or else 0."""
    ends, own = np.unique(np.column_stack([np.unique(unit, return_inverse=True)[1], stop]), axis=0, return_inverse=True)
    return np.append(0.0, np.where(ends[1:, 0] == ends[:-1, 0], ends[:-1, 1], 0.0))[own.ravel()]


def stays(frame: Any, names: Mapping[str, str | None], censored: Any) -> dict[str, Any]:
    """The fields of a `Lifetimes`, from rows that are stays, or that are each a transition at risk.

    `censored` holds the destinations that stand for censoring, or is None if the table is to show them.
    """
    roles, covariates = _columns(frame, names)
    unit, stop = columns.labels("id", roles["id"]), checked_times("stop", roles["stop"])
    start = checked_times("start", roles["start"]) if "start" in roles else _previous_stops(unit, stop)
    before = _states("from", roles["from_"])
    if "status" in roles:
        status = checked_column("status", roles["status"], len(unit))
        refuse(
            (status != 0) & (status != 1),
            lambda i: f"`status` is {status[i]:g}. Use 1 where the move was made, and else 0.",
        )
        after = _states("to", roles["to"], status == 1)
    else:
        status = ((after := _states("to", roles["to"], False)) != "") & (after != before)
    if censored is None:
        censored = censoring_codes(before, after, "status" in roles or not status.all())
    elif absent := set(_named_states(censored)) - set(after.tolist()):
        raise DataError(unknown("destination in `censored`", min(absent), np.unique(after).tolist()))
    moved = (status == 1) & ~np.isin(after, _named_states(censored))
    refuse(stop < start, lambda i: f"a stay of unit {unit[i]} stops at {stop[i]:g}, before its start at {start[i]:g}.")
    refuse(
        moved & (before == after),
        lambda i: (
            f"unit {unit[i]} moves from state {before[i]} to itself. For a stay that was cut short, set its status to 0."
        ),
    )
    refuse(
        np.char.find(np.char.add(before, after), EITHER) >= 0,
        lambda i: f"unit {unit[i]} is in one of several states, which is for panel data. Here each must be known.",
    )
    order = np.lexsort([~moved, before, stop, start, unit])
    unit, start, stop, before, after, moved = (each[order] for each in (unit, start, stop, before, after, moved))
    opens = np.append(True, np.any([each[1:] != each[:-1] for each in (unit, start, stop, before)], axis=0))
    stay, first, moves = np.cumsum(opens) - 1, np.flatnonzero(opens), _labels(before, after)
    kinds, kind = np.unique(moves, return_inverse=True)
    twice = ~np.isin(np.arange(len(order)), np.unique(stay * len(kinds) + kind, return_index=True)[1])
    _refuse_in_order(
        order,
        twice | (moved & ~opens),
        lambda i: f"unit {unit[i]} has a second row for its move from state {before[i]} at {stop[i]:g}.",
    )
    if not opens.all():
        origins = ends_of(kinds)[0]
        lacking = np.bincount(stay) < np.sum(before[first, None] == origins, axis=1)

        def lacks(i: int) -> str:
            absent = np.setdiff1d(kinds[origins == before[first[i]]], moves[stay == i]).tolist()
            return (
                f"the stay of unit {unit[first[i]]} in state {before[first[i]]} from {start[first[i]]:g} to {stop[first[i]]:g} has no row for "
                f"{listing(absent)}, as others have. Give each transition at risk a row with the same times, or give each stay one row."
            )

        _refuse_in_order(order[first], lacking, lacks)
    covariates = _by_stay({name: column[order] for name, column in covariates.items()}, stay, first, moves)
    weight = roles["weight"][order][first] if "weight" in roles else None
    order, unit, start, stop, before, after, moved = (
        each[first] for each in (order, unit, start, stop, before, after, moved)
    )
    later, reached, ended = (
        np.append(False, unit[1:] == unit[:-1]),
        np.roll(np.where(moved, after, before), 1),
        np.roll(stop, 1),
    )
    _refuse_in_order(
        order,
        later & (start < ended),
        lambda i: (
            f"the stays of unit {unit[i]} overlap: one starts at {start[i]:g}, and another lasts until {ended[i]:g}."
        ),
    )
    _refuse_in_order(
        order,
        later & (before != reached),
        lambda i: (
            f"unit {unit[i]} is in state {before[i]} at {start[i]:g}, but its row before leaves it in state {reached[i]}."
        ),
    )
    cause = _labels(before, np.where(moved, after, ""))
    return _fields(order, unit, start, stop, moved, cause, weight, covariates, Observation(STAYS))


def _fields(
    order: np.ndarray,
    unit: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    event: np.ndarray,
    cause: np.ndarray,
    weight: Any,
    covariates: Mapping[str, np.ndarray],
    seen: Observation,
) -> dict[str, Any]:
    """The fields of a `Lifetimes` for checked rows of states, each from `start` to `stop`, sorted by unit and time.

    `order` gives each row's number in the user's table, for messages. The weights are checked here, and must be the
    same throughout a unit.
    """
    if weight is not None:
        try:
            weight = checked_times("weight", weight)
        except DataError as error:
            raise DataError(error.problem, None if error.row is None else int(order[error.row])) from None
        changes = np.append(False, (unit[1:] == unit[:-1]) & (weight[1:] != weight[:-1]))
        _refuse_in_order(
            order,
            changes,
            lambda i: f"unit {unit[i]} has the weight {weight[i]:g}, but {weight[i - 1]:g} in another row.",
        )
    rows = {"lower": stop, "upper": np.where(event, stop, np.inf), "entry": start, "weight": weight, "limit": None}
    return rows | {
        "id": unit,
        "cause": cause,
        "covariates": covariates,
        "_recurrent": True,
        "_states": seen,
        "_lines": order,
    }


def _sets(values: np.ndarray, sets: Mapping[Any, Iterable[Any]]) -> np.ndarray:
    """Each cell as its states in order, joined by bars."""

    def joined(states: Iterable[Any]) -> str:
        return EITHER.join(sorted(set(map(columns.text_of, states))))

    if values.dtype == object and any(isinstance(each, set | frozenset | tuple | list) for each in values):
        values = np.array(
            [joined(each) if isinstance(each, set | frozenset | tuple | list) else each for each in values], object
        )
    kinds, kind = np.unique(_states("state", values), return_inverse=True)
    named = {columns.text_of(code): joined(states) for code, states in sets.items()}
    return np.array([named.get(each) or joined(each.split(EITHER)) for each in kinds.tolist()])[kind]


def _obstypes(values: Any, state: np.ndarray, is_first: np.ndarray, exact: tuple[str, ...]) -> np.ndarray:
    """The column `obstype` as checked whole numbers.

    A unit's first is ignored, since the likelihood is conditional on that visit.
    """
    given = columns.texts("obstype", values)
    refuse(
        ~is_first & ~np.isin(given, ("1", "2", "3")),
        lambda i: (
            f"`obstype` is {str(given[i]) or 'missing'}. Use 1 for a state found at a visit, 2 for a move at that "
            "very time from the state of the row before, and 3 for an entry at that very time from an unknown state."
        ),
    )
    obstype = np.where(is_first, str(AT_VISIT), given).astype(int)
    refuse(
        (obstype == EXACT_MOVE) & (np.char.find(state, EITHER) >= 0),
        lambda i: f"`obstype` is 2, so the state must be known, and it is {state[i]}.",
    )
    refuse(
        (obstype == AT_VISIT) & ~is_first & np.isin(state, exact),
        lambda i: f"`obstype` is 1, a visit, but state {state[i]} is named in `exact`. Leave one of the two out.",
    )
    return obstype


def visits(
    frame: Any, names: Mapping[str, str | None], exact: Any, sets: Mapping[Any, Iterable[Any]] | None
) -> dict[str, Any]:
    """The fields of a `Lifetimes`. Each row has the covariates of the visit that begins it, and a lone visit is a row of no length.

    `exact` holds the states whose entry is timed exactly, or is None if the user has not said.
    """
    roles, covariates = _columns(frame, names)
    unit, time, state = (
        columns.labels("id", roles["id"]),
        checked_times("time", roles["time"]),
        _sets(roles["state"], sets or {}),
    )
    seen, order = Observation(VISITS, () if exact is None else _named_states(exact)), np.lexsort([time, unit])
    later = np.append(False, unit[order][1:] == unit[order][:-1])
    obstype = np.full(len(unit), AT_VISIT)
    if "obstype" in roles:
        obstype = _obstypes(roles["obstype"], state, ~later[np.argsort(order)], seen.exact)
    unit, time, state, obstype = unit[order], time[order], state[order], obstype[order]
    _refuse_in_order(
        order, later & (time == np.roll(time, 1)), lambda i: f"unit {unit[i]} has two visits at {time[i]:g}."
    )
    _refuse_in_order(
        order,
        ~later & (np.char.find(state, EITHER) >= 0),
        lambda i: (
            f"the first state of unit {unit[i]} is {state[i]}, and it must be known, since the rest is conditional on it. Leave that visit out."
        ),
    )
    ends = np.flatnonzero(later | ~np.roll(later, -1))
    begins, weight = ends - later[ends], roles["weight"][order][ends] if "weight" in roles else None
    covariates = {name: column[order[begins]] for name, column in covariates.items()}
    cause = _labels(state[begins], state[ends])
    if (obstype != AT_VISIT).any():
        cause = np.where(obstype[ends] == AT_VISIT, cause, _labels(cause, obstype[ends].astype(str)))
    fields = _fields(order[ends], unit[ends], time[begins], time[ends], later[ends], cause, weight, covariates, seen)
    if exact is None and "obstype" not in roles:
        count = np.ones(len(ends)) if weight is None else fields["weight"]
        count = np.sign(count) if np.any(count % 1) else count  # A sampling weight stands for one observed unit.
        pairs = later[ends] & (count > 0)
        first, second = begins[pairs], ends[pairs]
        ask_about_exact_entry(state[first], state[second], time[first], time[second], count[pairs])
    return fields


def as_table(
    seen: Observation, rows: Mapping[str, np.ndarray], covariates: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The columns of a table of stays or visits, which undoes `stays` or `visits`.

    The rows must be in order within units.

    A unit's last visit gets the covariates of the one before.
    """
    (before, after), source = ends_of(rows["cause"]), np.arange(len(rows["id"]))
    if seen.layout == STAYS:
        own = {"from": before, "to": after, "start": rows["entry"], "stop": rows["lower"], "status": 1 * (after != "")}
    else:
        closes = np.append(rows["id"][1:] != rows["id"][:-1], True) & (rows["lower"] > rows["entry"])
        source = source.repeat(1 + closes)
        last = np.diff(source, prepend=-1) == 0
        own = {
            "time": np.where(last, rows["lower"][source], rows["entry"][source]),
            "state": np.where(last, after[source], before[source]),
        }
        obstype = np.array([obstype_of(label) for label in rows["cause"]])
        if (obstype != AT_VISIT).any():
            is_first = np.append(True, rows["id"][source][1:] != rows["id"][source][:-1])
            own["obstype"] = np.where(is_first, AT_VISIT, obstype[np.where(last, source, source - 1)])
    rest = {**covariates, **({"weight": rows["weight"]} if "weight" in rows else {})}
    return {"id": rows["id"][source], **own} | {
        name: each[source] for name, each in rest.items() if name not in (*own, "id")
    }
