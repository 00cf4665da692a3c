"""What becomes of new units at time 0: all are alive, or a share of them fails at once, which is a mass (an atom) at 0.

The hazard never shows such a mass. It is in H alone, whose value at 0 is minus the log of the share that lives on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxhaz._compiler import ops
from jaxhaz._compiler.nodes import Node, at, constant
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.distributions.curves import TIME, Curves
from jaxhaz.errors import DataError, ModelError


@dataclass(frozen=True)
class Birth:
    """Every unit is alive at time 0. So H(0) = 0, and the model's formula is never evaluated there to find that out."""

    atom: ClassVar[bool] = False

    def mass(self, curves: Curves) -> Node:
        """H(0), as a graph in the parameters."""
        return constant(0.0)

    def at_zero(self, curve: Callable[[float], Any]) -> Any:
        """The value at time 0 of a function that counts failures, such as H or F."""
        return 0.0

    def all_alive(self, t: np.ndarray) -> np.ndarray:
        """Whether no unit can have failed by each time, whatever the parameters are."""
        return t <= 0

    def with_mass(self, later: Curves, original: Curves) -> Curves:
        """Curves that were integrated from a hazard, with the mass of the `original` curves put back."""
        return later

    def possible_zeros(self, times: bool, failures: bool) -> tuple[bool, bool]:
        """Whether data that are not yet seen may have times of 0, and failures at 0, given whether they may for other reasons."""
        return times, failures

    def allows_failure_at_zero(self, hazards: np.ndarray) -> bool:
        """Whether a failure at exactly 0 has a finite log-likelihood, for any of these values of h(0)."""
        return bool(np.any((hazards > 0) & (hazards < np.inf)))

    def kind_of_likelihood(self, data: Lifetimes) -> str:
        """What the likelihood gives the exact failures. Only likelihoods of the same kind can be compared."""
        return "density"

    def require_no_mass(self, model: str, reason: str) -> None:
        """Refuse a mass at 0. The message names the `model`, and ends with the `reason`."""

    def require_suits(self, repair: str) -> None:
        """Refuse a kind of repair under which a mass at 0 would have no meaning."""

    def require_possible_renewals(self, is_tied: np.ndarray, rows: np.ndarray) -> None:
        """Refuse a renewed system's life of 0. `is_tied` marks such lives, and `rows` gives each one's row in the data."""
        if is_tied.any():
            problem = "a system fails twice at one time, which after a renewal is a life of 0. Merge the two, use another `repair`, or use jh.instantaneous."
            raise DataError(problem, int(rows[np.argmax(is_tied)]))


@dataclass(frozen=True)
class MassAtZero(Birth):
    """Some units fail at exactly 0, as under `jh.instantaneous`. The family's H takes t = 0, and includes them."""

    atom: ClassVar[bool] = True

    def mass(self, curves: Curves) -> Node:
        return at(curves.cumulative, TIME, 0.0)

    def at_zero(self, curve: Callable[[float], Any]) -> Any:
        return curve(0.0)

    def all_alive(self, t: np.ndarray) -> np.ndarray:
        return t < 0

    def with_mass(self, later: Curves, original: Curves) -> Curves:
        cumulative = self.mass(original) + later.within(0.0).cumulative
        return later._replace(cumulative=cumulative, log_cumulative=ops.log(cumulative))

    def possible_zeros(self, times: bool, failures: bool) -> tuple[bool, bool]:
        return True, True

    def allows_failure_at_zero(self, hazards: np.ndarray) -> bool:
        return True

    def kind_of_likelihood(self, data: Lifetimes) -> str:
        return "point mass" if np.any(data.upper == 0) else "density"

    def require_no_mass(self, model: str, reason: str) -> None:
        raise ModelError(f"{model} has a mass at 0, {reason}")

    def require_suits(self, repair: str) -> None:
        if repair not in ("", "renewal"):
            raise ModelError(
                f"A mass at 0 has no meaning with repair={repair!r}: only a renewal takes a system back to age 0."
            )

    def require_possible_renewals(self, is_tied: np.ndarray, rows: np.ndarray) -> None:
        """A life of 0 is a failure at once, which the mass provides for."""


ALL_ALIVE, MASS_AT_ZERO = Birth(), MassAtZero()


def birth_of_whole(parts: Iterable[Birth]) -> Birth:
    """The birth of a mixture or a system, which has a mass at 0 if any of its parts has."""
    return MASS_AT_ZERO if MASS_AT_ZERO in parts else ALL_ALIVE
