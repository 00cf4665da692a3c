"""From the labels of rows of states to numbers, with an error for any that the model could not have given."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz.data.lifetimes import Lifetimes, in_source, in_unit_order, is_panel
from jaxhaz.data.states import ARROW, AT_VISIT, EITHER, EXACT_MOVE, obstype_of
from jaxhaz.errors import DataError, listing, unknown
from jaxhaz.processes.state_space import StateSpace

# The code of a row of visits has a bit for each state at either end, and its obstype takes two bits of the fraction.
_MOST_STATES_WITH_OBSTYPE = 25


def exact_states(space: StateSpace, data: Lifetimes) -> tuple[int, ...]:
    """The numbers of those whose entry is timed exactly."""
    names = data._states.exact if data._states else ()
    for name in set(names) - set(space.names):
        raise DataError(unknown("state in `exact`", name, space.names))
    return tuple(sorted(map(space.names.index, names)))


def _reachable(space: StateSpace, exact: tuple[int, ...]) -> np.ndarray:
    """(obstype - 1, from, to): whether one row's state can follow another's. An exact state is entered only at the very end."""
    direct = space.flows.sum(0) > 0
    unseen, unit = direct & ~np.isin(np.arange(len(direct)), exact), np.eye(len(direct), dtype=bool)
    at_visit = np.linalg.matrix_power(unseen | unit, len(direct)) @ (direct | unit)
    return np.array([at_visit, direct | unit, space.reachable @ direct])


def obstypes(code: Any) -> Any:
    """For visits: how the state at each row's end was observed."""
    return AT_VISIT + (4 * (code % 1)).astype(int)


def members(code: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For visits: which states (rows, states) the unit may have been in at a row's start, and at its end."""
    bits = (np.asarray(code).astype(np.int64)[..., None] >> np.arange(2 * size)) & 1 == 1
    return bits[..., size:], bits[..., :size]


def unsure_start(size: int) -> int:
    """What is added to the code of a row whose first state is one of several."""
    return 1 << 2 * size


def code_of(space: StateSpace, label: str, panel: bool) -> float:
    """The code of one label. If the model cannot have it, the error's text is a phrase that says what the unit does."""
    names, sides = space.names, [side.split(EITHER) for side in label.split(ARROW)[:2]]
    if stray := [state for side in sides for state in side if state and state not in names]:
        raise DataError(f"is in state {stray[0]}, and the model has only {listing(names)}.")
    if panel:
        before, after = (sum(1 << names.index(state) for state in side) for side in sides)
        fraction = (obstype_of(label) - AT_VISIT) / 4
        if fraction and len(names) > _MOST_STATES_WITH_OBSTYPE:
            raise DataError(f"has an `obstype`, and with that a model may have {_MOST_STATES_WITH_OBSTYPE} states.")
        return (before << len(names)) + after + unsure_start(len(names)) * (len(sides[0]) > 1) + fraction
    origin, target = names.index(sides[0][0]), sides[1][0]
    if space.absorbing[origin]:
        raise DataError(
            f"has a stay in state {names[origin]}, which the model never leaves. Leave that row out, or give the model a way out."
        )
    if target and (origin, names.index(target)) not in space.moves:
        raise DataError(f"moves from state {names[origin]} to {target}, and the model lacks the transition `{label}`.")
    return float(space.moves.index((origin, names.index(target))) if target else -2 - origin)


def _require_possible(space: StateSpace, data: Lifetimes, codes: np.ndarray) -> None:
    """Refuse visits that no path of the model's transitions could have given, naming the unit and the row."""
    assert data.id is not None and data.cause is not None
    exact, (before, after), (order, unit) = (
        exact_states(space, data),
        members(codes, len(space.states)),
        in_unit_order(data),
    )
    obstype = obstypes(codes)
    reachable = _reachable(space, exact)[obstype - AT_VISIT]
    timed = np.isin(np.arange(len(space.states)), exact) & (obstype == AT_VISIT)[:, None]
    after = after & ~(timed & ~before & (after.sum(1, keepdims=True) > 1))
    possible = before.copy()
    while True:  # What a visit rules out narrows the start of the next row.
        reached = (possible[:, None] @ reachable)[:, 0] & after
        narrower = possible.copy()
        narrower[order[1:]] &= (
            reached[order[:-1]] | (np.diff(unit) != 0)[:, None] | ~reached[order[:-1]].any(1, keepdims=True)
        )
        if np.array_equal(narrower, possible):
            break
        possible = narrower
    for bad, problem in (
        (
            data.event & ~(possible & ~space.absorbing).any(1),
            "has a visit at {time:g} after it was in state {start}, which is never left. Remove the visit.",
        ),
        (
            ~reached.any(1) & (obstype == EXACT_MOVE),
            "moves straight from state {start} to {end} at {time:g}, by its `obstype`, and the model lacks that transition.",
        ),
        (
            ~reached.any(1),
            "goes from state {start} to {end} by {time:g}, and no transitions of the model lead that way.",
        ),
    ):
        if bad.any():
            row = int(np.argmax(bad))
            start, end = data.cause[row].split(ARROW)[:2]
            raise DataError(f"unit {data.id[row]} {problem.format(time=data.lower[row], start=start, end=end)}", row)


def state_codes(space: StateSpace, data: Lifetimes) -> np.ndarray:
    """The code of each row.

    A stay's is as in `StateSpace`, and that of the time between two visits holds their sets of states as bits.
    """
    assert data.cause is not None and data.entry is not None
    labels, first, kind = np.unique(data.cause, return_index=True, return_inverse=True)
    codes, units = np.empty(len(labels)), np.arange(len(data)) if data.id is None else data.id
    try:
        for i in np.argsort(first):
            try:
                codes[i] = code_of(space, str(labels[i]), is_panel(data))
            except DataError as error:
                raise DataError(f"unit {units[first[i]]} {error}", int(first[i])) from None
        if is_panel(data) and data.id is not None:
            _require_possible(space, data, codes[kind])
        elif space.clock == "reset" and (tied := data.event & (data.entry == data.lower)).any():
            row = int(np.argmax(tied))
            raise DataError(
                f"unit {units[row]} leaves a state at the time that it enters, which on a reset clock is a life of 0. Merge the two moves.",
                row,
            )
    except DataError as error:
        raise in_source(data, error) from None
    return codes[kind]
