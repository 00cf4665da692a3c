"""What can end a row of data: a single failure, or a failure from one of several labelled causes.

The third kind, a move between states, is in `moves`. A likelihood and a simulator know a cause by its number, and a user
by its label. A single failure has neither, so its number is None.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array, Namespace
from jaxhaz.data.coded import coded
from jaxhaz.data.columns import text_of
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.data.units import has_coded_causes
from jaxhaz.distributions.recording import Recording
from jaxhaz.errors import DataError, ModelError, listing, require_choice
from jaxhaz.processes.intensity import Baseline, Intensity
from jaxhaz.processes.state_space import StateSpace
from jaxhaz.processes.transitions import Transitions

# The family of one cause's hazard. It is a variable because a `Family` holds an `Ending`.
_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Ending(Generic[_Part]):
    """A single failure. Each method gives the trivial answer, and the other kinds of ending override those that differ.

    Attributes
    ----------
    causes : tuple
        The label and the family of each cause. Their hazards add up to the whole.
    unknown : str or None
        The label of a failure whose cause is not known.
    space : StateSpace or None
        The states, if the causes are moves between them.
    """

    causes: tuple[tuple[str, _Part], ...] = ()
    unknown: str | None = None
    space: StateSpace | None = None

    # For messages: the word for one cause, and how to say that one never occurs.
    noun: ClassVar[str] = "cause"
    _never: ClassVar[str] = "No failure has the cause"
    # Whether a unit goes on after the event that ends a row.
    has_histories: ClassVar[bool] = False
    # The kind of plot that shows, in an overview, when the failures happen.
    plot_of_failures: ClassVar[str] = "density"

    @property
    def labels(self) -> list[str]:
        return [label for label, _ in self.causes]

    @property
    def parts(self) -> list[_Part]:
        return [part for _, part in self.causes]

    @property
    def numbers(self) -> Sequence[int | None]:
        """The number of each hazard, as `Family.part` takes it."""
        return (None,)

    @property
    def prefixes(self) -> list[str]:
        """What the names of each hazard's parameters begin with."""
        return [""]

    @property
    def intensity(self) -> Intensity:
        """The intensity of a unit that has no covariates and no past."""
        return Baseline()

    @property
    def resets_clock(self) -> bool:
        """Whether the hazards' time starts again after each event."""
        return False

    @property
    def recurs(self) -> bool:
        """Whether a unit can meet the same event again without being repaired."""
        return False

    @property
    def note(self) -> str:
        """What a summary must say for the hazards and the survival to be understood."""
        return ""

    def part(self, cause: int, whole: _Part) -> _Part:
        """The family of one cause. A cause that is fitted apart keeps its number, and is then the `whole`."""
        return whole

    def mapped(self, change: Callable[[_Part], _Part]) -> Self:
        """A copy in which each cause's family has been passed through `change`."""
        return dataclasses.replace(self, causes=tuple((label, change(part)) for label, part in self.causes))

    def without(self, gone: Container[int | None]) -> list[tuple[str, _Part]]:
        """The label and the family of each cause whose number is not `gone`."""
        return [pair for number, pair in enumerate(self.causes) if number not in gone]

    def number_of(self, label: Any, model: str) -> int:
        """The number of the cause that a user asks about. `model` is the name for a message."""
        raise ModelError(f"{model} has no labelled causes. Make a model that has with jh.causes.")

    def column(self, numbers: Any) -> Any:
        """A column of the rows' causes as a likelihood is given it. That of a single failure reads none."""
        return None

    def numbered(self, data: Lifetimes, model: str) -> Lifetimes:
        """The data with each label checked, and replaced by its number. `model` is the name for a message."""
        return data

    def traced_numbers(self, data: Lifetimes) -> Array | None:
        """The numbers of labels that JAX may be tracing. A failure whose label has no model gets NaN."""
        return None

    def labels_of(self, numbers: Any, failed: np.ndarray) -> np.ndarray | None:
        """The label of each simulated row, which is the inverse of `numbered`."""
        return None

    def typical_labels(self, count: int) -> np.ndarray | None:
        """Labels for that many failures of stand-in data, in which each cause occurs."""
        return None

    def masked_share(self, data: Lifetimes) -> float:
        """The share of the failures whose cause is not known."""
        return 0.0

    def state_of(self, numbers: Any, xp: Namespace) -> Any:
        """The state in which each numbered row is spent, or None if there are no states."""
        return None

    def known_states(self, data: Lifetimes, rows: np.ndarray) -> np.ndarray | None:
        """The last state that the unit was known to be in at the start of some labelled rows, or None if there are no states."""
        return None

    def open_in(self, states: Any) -> np.ndarray:
        """Whether each cause could end a row in each of those states. It broadcasts to (causes, rows)."""
        return np.ones((1, 1))

    def among_those_at_risk(self, intensity: Intensity) -> Intensity:
        """The intensity in which a row bears only the hazards that could end it."""
        return intensity

    def rows_at_risk(self, data: Lifetimes, cause: int) -> Any:
        """An index of the numbered rows that one cause could end."""
        return slice(None)

    def alone(self, data: Lifetimes, cause: int) -> Lifetimes:
        """From numbered data, the rows at risk of one cause, with the other causes' failures as suspensions."""
        own = data.cause == cause
        if not data.weights()[own & data.event].any():
            raise DataError(f"{self._never} `{self.labels[cause]}`, so its model cannot be fitted. Leave it out.")
        return replaced(data, upper=np.where(own, data.upper, np.inf), cause=None, limit=None)

    def for_a_start(self, data: Lifetimes, cause: int, level: bool) -> Lifetimes:
        """From numbered data, plain lifetimes whose fit is a start for one cause. See `Moves` for `level`."""
        return self.alone(data, cause)

    def life_under(self, life: Any, cause: int | None) -> Any:
        """From the distribution in which all the causes act, that in which only one does."""
        return life

    def cured_share(self, life: Any) -> float:
        """The share of the units that never fail, under the distribution in which all the causes act."""
        return float(life.survival(math.inf))

    def seen(self, life: Any, recording: Recording) -> Any:
        """The distribution of what is observed of a unit, from that of its continuous life."""
        return recording.seen(life)


SINGLE_FAILURE: Ending[Any] = Ending()


@dataclass(frozen=True)
class LabelledCauses(Ending[_Part]):
    """Competing risks. A row's number is that of its cause, or -1 for a suspension or a cause that is not known."""

    plot_of_failures: ClassVar[str] = "incidence"

    @property
    def numbers(self) -> Sequence[int]:
        return range(len(self.causes))

    @property
    def prefixes(self) -> list[str]:
        return [f"{label}." for label in self.labels]

    @property
    def intensity(self) -> Intensity:
        return Transitions(tuple(map(Baseline, self.numbers)))

    def part(self, cause: int, whole: _Part) -> _Part:
        return self.causes[cause][1]

    def number_of(self, label: Any, model: str) -> int:
        require_choice("cause", text_of(label), self.labels)
        return self.labels.index(text_of(label))

    def column(self, numbers: Any) -> Any:
        return numbers

    def numbered(self, data: Lifetimes, model: str) -> Lifetimes:
        return data if has_coded_causes(data) else replaced(data, cause=self._checked_numbers(data, model))

    def _checked_numbers(self, data: Lifetimes, model: str) -> np.ndarray:
        """The number of each row, with an error for a failure whose label has no model."""
        if data.cause is None:
            raise DataError(f"{model} needs the cause of each failure. Give the data `cause=` (--cause).")
        labels, failed = self.labels, data.event & (data.weights() > 0)
        if (stray := failed & ~np.isin(data.cause, labels if self.unknown is None else [*labels, self.unknown])).any():
            label = str(data.cause[np.argmax(stray)])
            raise DataError(
                f"the cause is {label!r}, which is none of {listing(labels)}. Give it a model, or if it means that the cause "
                f"is not known, set unknown={label!r} (--unknown).",
                int(np.argmax(stray)),
            )
        numbers = np.full(len(data), -1.0)
        for number, label in enumerate(labels):
            numbers[data.cause == label] = number
        return numbers

    def traced_numbers(self, data: Lifetimes) -> Array:
        numbers = {label: float(number) for number, label in enumerate(self.labels)} | {self.unknown: -1.0}
        column = coded(data.cause)
        found = column.lookup(np.array([numbers.get(label, np.nan) for label in column.labels.entries]))
        return jnp.where(data.upper < np.inf, found, -1.0)

    def labels_of(self, numbers: Any, failed: np.ndarray) -> np.ndarray:
        return np.where(failed, np.array([*self.labels, self.unknown or ""])[numbers.astype(int)], "")

    def typical_labels(self, count: int) -> np.ndarray:
        return np.resize(self.labels, count)

    def masked_share(self, data: Lifetimes) -> float:
        return data.weights()[data.event & (data.cause == self.unknown)].sum() / data.events

    def life_under(self, life: Any, cause: int | None) -> Any:
        return life.without(*(label for label, _ in self.without([cause])))
