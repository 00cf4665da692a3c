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
    initial: int = 0  # The state from which survival is reckoned.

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

    @property
    def reachable(self) -> np.ndarray:
        """(from, to): whether some moves, or none, lead from one state to the other."""
        size = len(self.states)
        return np.linalg.matrix_power((self.flows.sum(0) > 0) | np.eye(size, dtype=bool), size)

    @property
    def has_cycle(self) -> bool:
        """Whether a unit can return to a state that it has left."""
        return bool(np.triu(self.reachable & self.reachable.T, 1).any())

    def started(self, counts: np.ndarray) -> StateSpace:
        """With the initial state of units that are first seen in each state in these numbers.

        It is the commonest of those of their states that come first: no other leads to it, unless it also leads back.
        """
        seen = (counts > 0) & ~self.absorbing
        follows = (seen[:, None] & self.reachable & ~self.reachable.T).any(axis=0)
        return self._replace(initial=int(np.argmax(counts * (seen & ~follows)))) if seen.any() else self

    def state_of(self, code: Any, xp: Any) -> Any:
        """The number of the state in which the stay with each code is spent."""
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
