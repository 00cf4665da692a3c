"""Wald intervals for a fit's parameters."""

from __future__ import annotations

import numpy as np

from jaxhaz.domains import Domain
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.record import Record
from jaxhaz.estimation.weibayes import solved
from jaxhaz.inference.percentiles import two_sided


def wald_limits(domain: Domain, value: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """Limits that are symmetric on the domain's link, and so stay inside it."""
    with np.errstate(all="ignore"):
        reach = np.multiply.outer([-1, 1], two_sided(level) * error / domain.slope(value))
        return np.where(error == 0, value, domain.unlink(domain.link(value) + reach))


def one_sided(record: GraphRecord, level: float) -> dict[str, tuple[float, float]]:
    """With no failure: from the confidence bound to the end of the domain at which no unit ever fails."""
    bound, safer = (
        solved(record.model, record.family, record.data, record.fixed, -np.log1p(-level) * k) for k in (1, 0.5)
    )
    return {
        name: (value, d.high) if other > value else (d.low, value) if other < value else (value, value)
        for (name, d), value, other in zip(record.domains.items(), bound.tolist(), safer, strict=True)
    }


def wald(record: Record, level: float) -> dict[str, tuple[float, float]]:
    """Every parameter's Wald interval."""
    each = zip(record.domains.items(), record.reported, np.array(list(record.se.values())), strict=True)
    return {name: tuple(wald_limits(domain, value, error, level).tolist()) for (name, domain), value, error in each}
