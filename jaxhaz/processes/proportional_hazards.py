"""Covariates that multiply the hazard."""

from __future__ import annotations

from dataclasses import dataclass

from jaxhaz.processes.intensity import Rate, Row, Structure


@dataclass(frozen=True)
class ProportionalHazards(Structure):
    """exp(predictor) h(t)."""

    target: str

    def changed(self, rate: Rate, row: Row) -> Rate:
        return rate.multiplied(row.predictors[self.target])
