"""Covariates that multiply the lifetime."""

from __future__ import annotations

from dataclasses import dataclass

from jaxhaz.processes.intensity import Rate, Row, Structure


@dataclass(frozen=True)
class Accelerated(Structure):
    """H(t / exp(predictor))."""

    target: str

    def changed(self, rate: Rate, row: Row) -> Rate:
        return rate.accelerated(-row.predictors[self.target])
