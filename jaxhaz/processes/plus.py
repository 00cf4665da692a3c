"""A known hazard, over which the model's is an excess."""

from __future__ import annotations

from dataclasses import dataclass

from jaxhaz.processes.intensity import Rate, Row, Structure

BACKGROUND = "(background)"


@dataclass(frozen=True)
class Plus(Structure):
    """known + h(t). The known hazard's integral has no parameter in it, and is left out of the likelihood."""

    def changed(self, rate: Rate, row: Row) -> Rate:
        return rate._replace(known=row.columns[BACKGROUND])
