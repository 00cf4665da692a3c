"""The `Ending` of a stay in a state: each cause is a move, which is open only to the units in its origin."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.data.coded import coded
from jaxhaz.data.lifetimes import Lifetimes, is_panel, replaced
from jaxhaz.data.state_shares import known_states
from jaxhaz.data.states import ARROW
from jaxhaz.distributions.distribution import Distribution
from jaxhaz.distributions.endings import LabelledCauses
from jaxhaz.distributions.family import Family
from jaxhaz.distributions.recording import Recording
from jaxhaz.distributions.state_lives import MultiState, with_states
from jaxhaz.processes.intensity import Intensity
from jaxhaz.processes.state_codes import code_of, members, state_codes
from jaxhaz.processes.state_space import AtRisk, StateSpace


@dataclass(frozen=True)
class Moves(LabelledCauses[Family]):
    """Moves between states. A row's number is its code, as `processes.state_codes` gives it."""

    space: StateSpace = field(kw_only=True)

    has_histories: ClassVar[bool] = True
    noun: ClassVar[str] = "transition"
    _never: ClassVar[str] = "No unit makes the transition"

    @property
    def resets_clock(self) -> bool:
        return self.space.clock == "reset"

    @property
    def recurs(self) -> bool:
        return self.space.has_cycle

    @property
    def note(self) -> str:
        return (
            f"Each hazard is in the time since {'its state was entered' if self.resets_clock else 'the origin'}. "
            f"Survival is from the state {self.space.names[self.space.initial]}."
        )

    def _checked_numbers(self, data: Lifetimes, model: str) -> np.ndarray:
        return state_codes(self.space, data)

    def traced_numbers(self, data: Lifetimes) -> Array:
        column = coded(data.cause)
        return column.lookup(np.array([code_of(self.space, each, is_panel(data)) for each in column.labels.entries]))

    def labels_of(self, numbers: Any, failed: np.ndarray) -> np.ndarray:
        # A stay that is cut short in state i has the code -2 - i, which counts back from the end.
        cut_short = (name + ARROW for name in reversed(self.space.names))
        return np.array([*self.labels, *cut_short, ""])[numbers.astype(int)]

    def state_of(self, numbers: Any, xp: Namespace) -> Any:
        return self.space.state_of(numbers, xp)

    def known_states(self, data: Lifetimes, rows: np.ndarray) -> np.ndarray:
        return 1.0 * np.vectorize(self.space.names.index)(known_states(data)[0][rows])

    def open_in(self, states: Any) -> np.ndarray:
        return states == np.array(self.space.origins)[:, None]

    def among_those_at_risk(self, intensity: Intensity) -> Intensity:
        return AtRisk(intensity, self.space.origins)

    def rows_at_risk(self, data: Lifetimes, cause: int) -> np.ndarray:
        return self.state_of(data.cause, np) == self.space.origins[cause]

    def alone(self, data: Lifetimes, cause: int) -> Lifetimes:
        stays = super().alone(data, cause).take(self.rows_at_risk(data, cause))
        return replaced(stays, id=None, _states=None)

    def for_a_start(self, data: Lifetimes, cause: int, level: bool) -> Lifetimes:
        """The stays on the hazard's own clock. Visits give rough ones, whose hazard is constant if they are to be `level`."""
        stays = _as_if_timed(self.space, data, cause, level) if is_panel(data) else self.alone(data, cause)
        return Lifetimes(stays.lower - stays.entry, stays.event, weight=stays.weight) if self.resets_clock else stays

    def cured_share(self, life: Distribution) -> float:
        """No unit counts as cured: one that never moves is only staying in its state."""
        return 0.0

    def seen(self, life: Distribution, recording: Recording) -> MultiState:
        return with_states(life, self.space)


def between_states(family: Family, space: StateSpace) -> Family:
    """The family whose labelled causes are the moves between those states.

    A transform may have left it with no causes, as `maximum` does, and it is then a single life.
    """
    causes = family.ending.causes
    return family.changed(ending=Moves(causes, space=space)) if causes else family


def _as_if_timed(space: StateSpace, data: Lifetimes, move: int, level: bool) -> Lifetimes:
    """Rough data on one move, for a start: each change goes the shortest way, with its first move in the middle of its row.

    If they are to be `level`, the moves are shared out over all the time at risk.
    """
    assert data.cause is not None and data.entry is not None
    (before, after), (origin, target) = members(data.cause, len(space.states)), space.moves[move]
    distance = np.where(space.flows.sum(0) > 0, 1.0, np.where(np.eye(len(space.states)), 0.0, np.inf))
    for state in range(len(distance)):
        distance = np.minimum(distance, distance[:, state, None] + distance[state])
    start, end, length = before.argmax(1), after.argmax(1), data.lower - data.entry
    end = np.where((before & after).any(1), start, end)
    moved = distance[start, origin] + 1 + distance[target, end] == distance[start, end]
    rows = ((start == origin) | moved) & (length > 0) & (data.weights() > 0)
    rows = rows if rows.any() else length > 0
    time, entry, weight = (data.lower - length / 2 * (start != end))[rows], data.entry[rows], data.weights()[rows]
    if level:
        moves, middle = (
            (weight @ moved[rows] + 1) * weight * (time - entry) / (weight @ (time - entry)),
            (time + entry) / 2,
        )
        columns = ((time, middle), (time < 0, time > 0), (entry, middle * (1 - 1e-6)), (weight, moves))
        return Lifetimes(*map(np.concatenate, columns))
    # A few moves that are spread over the whole range keep a rare one's hazard moderate.
    spread = np.quantile(time, np.linspace(0.1, 0.9, 5))
    columns = ((time, spread), (moved[rows], np.ones(5, bool)), (entry, 0.99 * spread), (weight, np.full(5, 0.2)))
    return Lifetimes(*map(np.concatenate, columns))
