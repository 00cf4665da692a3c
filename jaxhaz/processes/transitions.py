"""Several ways to fail, each with an intensity of its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from jaxhaz.processes.intensity import Intensity, Rate, Row


@dataclass(frozen=True)
class Transitions(Intensity):
    """The rates of all the branches, which add up."""

    branches: tuple[Intensity, ...]

    def rates(self, row: Row) -> tuple[Rate, ...]:
        return tuple(rate for branch in self.branches for rate in branch.rates(row))

    def walk(self) -> Iterator[Intensity]:
        for branch in self.branches:
            yield from branch.walk()
        yield self
