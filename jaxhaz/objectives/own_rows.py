"""`OwnRows`: the sum of a log-likelihood that the user wrote for one row.

The engine takes a table as lifetimes that all end at 1, with the columns that are read as those of a design.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxhaz._compiler.kinks import rounded_off
from jaxhaz.objectives.events_definition import PlainData
from jaxhaz.objectives.spec import WEIGHT, Part, Spec, Term


@dataclass(frozen=True)
class OwnRows(Term):
    """Its family holds the row's log-likelihood in place of a log hazard."""

    def parts(self, spec: Spec) -> list[Part]:
        term = spec.family.curves.log_hazard
        return [Part(WEIGHT, rounded_off([term])[0] if spec.creased else term)]

    def definition(self, given: PlainData) -> Any:
        assert given.design is not None
        xp, definition = given.xp, given.family.definition
        params = {name: xp.array(value)[()] for name, value in zip(given.family.domains, given.theta, strict=True)}
        return definition.terms(xp, params, [xp.array(column) for column in given.design.x.T]) * given.data.weights()  # type: ignore[attr-defined]
