"""Wald intervals for a fit's parameters."""

from __future__ import annotations

import numpy as np

from jaxhaz.core.domains import Domain
from jaxhaz.estimation.record import Record
from jaxhaz.inference.percentiles import two_sided


def wald_limits(domain: Domain, value: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """Limits that are symmetric on the domain's link, and so stay inside it."""
    with np.errstate(all="ignore"):
        reach = np.multiply.outer([-1, 1], two_sided(level) * error / domain.slope(value))
        return np.where(error == 0, value, domain.unlink(domain.link(value) + reach))


def wald(record: Record, level: float) -> dict[str, tuple[float, float]]:
    """Every parameter's Wald interval."""
    each = zip(record.domains.items(), record.reported, np.array(list(record.se.values())), strict=True)
    return {name: tuple(wald_limits(domain, value, error, level).tolist()) for (name, domain), value, error in each}
