"""Covariates that act inside the baseline's formula."""

from __future__ import annotations

from dataclasses import dataclass

from jaxhaz.domains import Domain
from jaxhaz.processes.intensity import Rate, Row, Structure


@dataclass(frozen=True)
class OnParameter(Structure):
    """One parameter is moved along its link by a predictor. A model's own covariate takes its column's values."""

    name: str
    domain: Domain

    def changed(self, rate: Rate, row: Row) -> Rate:
        if self.domain.role == "covariate":
            value = row.columns[self.name]
        else:
            value = self.domain.shift(row.params[self.name], row.predictors[self.name], row.xp)
        return rate._replace(params={**rate.params, self.name: value})
