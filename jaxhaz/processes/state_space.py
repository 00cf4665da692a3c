"""States and the moves between them. Each move is a cause that is open only to the units in its own state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.data.columns import text_of
from jaxhaz.processes.intensity import Rate, Row, Structure

CLOCKS = ("forward", "reset")


class StateSpace(NamedTuple):
    """The states as the user named them, each cause's two states by number, and the clock.

    A stay's code is the number of the move that ends it, or -2 less its state if none does.
    """

    states: tuple[Any, ...]
    moves: tuple[tuple[int, int], ...]
    clock: str

    @property
    def names(self) -> list[str]:
        return [text_of(state) for state in self.states]

    @property
    def origins(self) -> tuple[int, ...]:
        return tuple(origin for origin, _ in self.moves)

    @property
    def absorbing(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.states)), self.origins)

    @property
    def flows(self) -> np.ndarray:
        """(moves, states, states): each move's part in the generator, for a rate of 1."""
        unit = np.eye(len(self.states))
        return np.array([np.outer(unit[origin], unit[target] - unit[origin]) for origin, target in self.moves])

    def state_of(self, code: Any, xp: Any) -> Any:
        """That in which a stay is spent."""
        state: Any = -1.0
        for number, origin in (*enumerate(self.origins), *((-2 - each, each) for each in set(self.origins))):
            state = xp.where(code == number, 1.0 * origin, state)
        return state


@dataclass(frozen=True)
class AtRisk(Structure):
    """A row bears a cause's hazard only if it is spent in that cause's origin."""

    origins: tuple[int, ...]

    def changed(self, rate: Rate, row: Row) -> Rate:
        return (
            rate
            if row.state is None or rate.cause is None
            else rate._replace(open=row.state == self.origins[rate.cause])
        )
