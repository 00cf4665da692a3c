"""How a life is recorded: exactly, or in whole periods, which is `discrete_lives.WholePeriods`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from jaxhaz.data.lifetimes import Lifetimes


@dataclass(frozen=True)
class Recording:
    """Lives that are recorded exactly. A likelihood is always of continuous lives, and these methods lead there and back."""

    discrete: ClassVar[bool] = False
    # The length of the stretch of ages that share one recorded time.
    period: ClassVar[float] = 0.0

    def prepared(self, data: Lifetimes) -> Lifetimes:
        """What a user's data say of the continuous lives."""
        return data

    def given_back(self, data: Lifetimes) -> Lifetimes:
        """Simulated data on the continuous lives, as a user would hold them."""
        return data

    def seen(self, life: Any) -> Any:
        """The distribution of the recorded time, from that of the continuous life."""
        return life

    def recorded(self, age: Any) -> Any:
        """The time that is recorded for a failure at that age."""
        return age

    def reached(self, time: Any) -> Any:
        """The age that a unit has reached if it is known to outlive that recorded time."""
        return time

    def kind_of_likelihood(self, continuous: str) -> str:
        """What a likelihood gives each failure, from what it would if the times were exact."""
        return continuous


CONTINUOUS = Recording()
