"""`SumOfTerms`: a likelihood that is a product, as that of labelled causes is."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxhaz._compiler.nodes import Node
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.row_graphs import added
from jaxhaz.objectives.spec import Part, Spec, Term
from jaxhaz.processes.intensity import Intensity
from jaxhaz.processes.transitions import Transitions


@dataclass(frozen=True)
class SumOfTerms(Term):
    """Each term is that of one cause, in their order."""

    summands: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.summands

    @functools.cached_property
    def intensity(self) -> Intensity:  # type: ignore[override]
        return Transitions(tuple(term.intensity for term in self.terms))

    @property
    def is_approximate(self) -> bool:  # type: ignore[override]
        return any(term.is_approximate for term in self.terms)

    @property
    def is_costly(self) -> bool:  # type: ignore[override]
        return any(term.is_costly for term in self.terms)

    @property
    def conditional(self) -> Term:
        return SumOfTerms(tuple(term.conditional for term in self.terms))

    def parts(self, spec: Spec) -> list[Part]:
        return [part for term in self.terms for part in term.parts(spec)]

    def expected(self, spec: Spec, function: Callable[[Any], Node]) -> Node:
        """For a function that is a sum over the hazards."""
        return added([term.expected(spec, function) for term in self.terms])

    def weight_slope(self, spec: Spec) -> Node:
        return added([term.weight_slope(spec) for term in self.terms])

    def definition(self, given: PlainData) -> Any:
        return sum(term.definition(given) for term in self.terms)
