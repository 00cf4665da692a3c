"""The result of `derive`: a function of the fitted distribution, with its error and its limits."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxhaz.display.tables import Table, Tabular


@dataclass(frozen=True, repr=False)
class Derived(Tabular):
    """A derived quantity. `estimate`, `se`, `lower` and `upper` have the shape that the function returned.

    For several rows of covariates, an axis for the rows comes first. `method` names what gave the limits. If `side` is
    "lower" or "upper", that limit is a one-sided bound and the other is the edge of the quantity's range.
    """

    estimate: Any
    se: Any
    lower: Any
    upper: Any
    level: float
    method: str
    side: str = field(default="both", kw_only=True)
    _shown: Table | None = field(default=None, compare=False)
    _note: str = field(default="", compare=False, kw_only=True)

    def _table(self) -> Table:
        """The table that was supplied with the result, or else one with a row for each entry's estimate, error and limits."""
        if self._shown is not None:
            return self._shown
        rows = list(
            zip(
                range(np.size(self.estimate)),
                *map(np.ravel, (self.estimate, self.se, self.lower, self.upper)),
                strict=True,
            )
        )
        return Table(
            f"Derived quantity, {self.level:.4g} {self.method} {'interval' if self.side == 'both' else f'{self.side} bound'}",
            ("entry", "estimate", "se", "lower", "upper"),
            rows,
            [self._note],
        )


def in_shape(entries: Any, shape: tuple[int, ...]) -> Any:
    """A quantity's flat entries in the shape that its function returned. A scalar is a plain float."""
    return np.reshape(entries, shape) if shape else float(entries[0])
