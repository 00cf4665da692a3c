"""The `Intensity`, and what a structure reads and returns.

A structure is written once, against `Row.xp`. The same lines then build the graph, give the plain reading that the graph is
held to, and drive the simulator.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxhaz.domains import Domain
from jaxhaz.processes.frailty_laws import Latent


def _added(first: Any, second: Any) -> Any:
    return second if first is None else first + second


class Rate(NamedTuple):
    """One hazard of a row: known + frailty * ratio * pace * h(pace * (age + t - start)). What does not apply is None."""

    cause: int | None = None  # Whose baseline h is.
    params: Mapping[str, Any] = {}  # Values that stand in for the baseline's own.
    log_ratio: Any = None
    log_pace: Any = None
    start: Any = None
    age: Any = None
    loadings: Mapping[str, Any] = {}  # The log frailty is the sum of these times their latent variables.
    known: Any = None
    open: Any = None  # Whether the row is at risk of it at all.

    def multiplied(self, log_ratio: Any) -> Rate:
        """The hazard times exp(log_ratio)."""
        return self._replace(log_ratio=_added(self.log_ratio, log_ratio))

    def accelerated(self, log_pace: Any) -> Rate:
        """The unit ages exp(log_pace) times as fast."""
        return self._replace(log_pace=_added(self.log_pace, log_pace))

    def restarted(self, start: Any, age: Any) -> Rate:
        """At the time `start` the unit is as it would have been at the time `age`."""
        return self._replace(start=start, age=age if self.start is None else self.age + (age - self.start))


def no_memory(values: Any, decay: Any = 1.0) -> Any:
    return 0.0


class Row(NamedTuple):
    """A stretch of one unit's life over which its covariates stay the same.

    Attributes
    ----------
    xp
        Has `exp`, `expm1`, `log`, `log1p`, `minimum` and `maximum`.
    params, predictors, columns : dict
        The parameters, each target's linear predictor, and the columns that have no coefficient.
    entry, exit, since
        When the row begins and ends, and when the unit's row before it ended. Only `earlier` may be given the exit.
    failed
        1 if it ends in a failure, and else 0. Only `earlier` may be given this.
    earlier : function
        earlier(values, decay=1) is the unit's memory: 0 in its first row, and values + decay * memory in the next.
    state
        Under `jh.multistate` with known times, the number of the state in which it is spent.
    """

    xp: Any
    params: Mapping[str, Any]
    predictors: Mapping[str, Any]
    columns: Mapping[str, Any]
    entry: Any = 0.0
    exit: Any = 0.0
    since: Any = 0.0
    failed: Any = 0.0
    earlier: Callable[..., Any] = no_memory
    state: Any = None

    def column(self, name: str) -> Any:
        """One of the `columns` that a structure asked for."""
        return self.columns[term_column(name)]

    def _mapped(self, function: Callable[[Any], Any]) -> Row:
        """With that function of each parameter, predictor and column, and no times."""
        params, predictors, columns = ({key: function(value) for key, value in each.items()} for each in self[1:4])
        return Row(np, params, predictors, columns)


def term_column(name: str) -> str:
    """The key of a term that a structure reads, which no argument of a model can have."""
    return f"[{name}]"


@dataclass(frozen=True)
class Intensity:
    """The rates of the failures that are open to one unit."""

    def rates(self, row: Row) -> tuple[Rate, ...]:
        raise NotImplementedError

    def walk(self) -> Iterator[Intensity]:
        """The parts that it is made of, innermost first."""
        yield self

    @functools.cached_property
    def _probed(self) -> tuple[tuple[Rate, ...], bool]:
        calls, one, anything = [], np.float64(1), defaultdict[str, Any](lambda: np.float64(0.5))

        def earlier(values: Any, decay: Any = 1.0) -> Any:
            calls.append(values)
            return one

        row = Row(np, anything, anything, anything, one, one, one, one, earlier, one)
        with np.errstate(all="ignore"):
            return self.rates(row), bool(calls)

    @property
    def outline(self) -> tuple[Rate, ...]:
        """The rates at arbitrary values, which show what applies to each."""
        return self._probed[0]

    @property
    def has_memory(self) -> bool:
        """Whether a row's rates depend on the unit's rows before it."""
        return self._probed[1]

    def has(self, *fields: str) -> bool:
        """Whether any of those fields of a `Rate` applies."""
        values = (getattr(rate, name) for rate in self.outline for name in fields)
        return any(len(value) if isinstance(value, Mapping) else value is not None for value in values)

    @property
    def moved(self) -> set[str]:
        """The baseline's parameters that differ from row to row."""
        return {name for rate in self.outline for name in rate.params}

    @property
    def structures(self) -> list[Structure]:
        return [part for part in self.walk() if isinstance(part, Structure)]

    @property
    def added_domains(self) -> dict[str, Domain]:
        """The parameters that its structures add to the model's."""
        return {name: domain for part in self.structures for name, domain in part.domains().items()}

    @property
    def all_latents(self) -> tuple[Latent, ...]:
        """The latent variables of all its structures, with those of the widest groups first."""
        found = dict.fromkeys(latent for part in self.structures for latent in part.latents())
        return tuple(sorted(found, key=lambda latent: latent.level))


@dataclass(frozen=True)
class Baseline(Intensity):
    """The model's own hazard, or that of one of its causes."""

    cause: int | None = None

    def rates(self, row: Row) -> tuple[Rate, ...]:
        return (Rate(self.cause),)


@dataclass(frozen=True)
class Structure(Intensity):
    """Turns an intensity into another. Write `changed` in a subclass, and give that to `jh.fit` as `structure`.

    A subclass that has settings of its own must be a frozen dataclass.

    Examples
    --------
    >>> import jaxhaz as jh
    >>> class Doubled(jh.Structure):
    ...     def changed(self, rate, row):
    ...         return rate.multiplied(row.xp.log(2.0))
    >>> round(jh.fit("exponential", [1.0, 3.0], structure=Doubled).params["rate"], 6)
    0.25
    """

    inner: Intensity

    def changed(self, rate: Rate, row: Row) -> Rate:
        """What becomes of each of the inner rates: see `Rate.multiplied`, `accelerated` and `restarted`."""
        raise NotImplementedError

    def domains(self) -> Mapping[str, Domain]:
        """The parameters that it adds, which it finds in `row.params`."""
        return {}

    def columns(self) -> tuple[str, ...]:
        """The numeric columns of the data that it reads by `row.column`."""
        return ()

    def latents(self) -> tuple[Latent, ...]:
        return ()

    def rates(self, row: Row) -> tuple[Rate, ...]:
        return tuple(self.changed(rate, row) for rate in self.inner.rates(row))

    def walk(self) -> Iterator[Intensity]:
        yield from self.inner.walk()
        yield self
