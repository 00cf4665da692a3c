"""Plots of a discrete fit: its probabilities, survival and hazard at each whole number, over the life table of the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.data.nonparametric import best_estimate
from jaxhaz.display.axes import DATA, colour, finish, grid, one, text
from jaxhaz.estimation.record import Record
from jaxhaz.inference.bands import band

KINDS = ("density", "survival", "hazard")
_MOST_POINTS = 200


def _draw(
    record: Record, kind: str, ax: Any, level: float, simultaneous: bool, at: Any, rivals: Mapping[str, Record]
) -> Any:
    data, curve = record.data, {"density": "pdf"}.get(kind, kind)
    y = np.unique(np.linspace(0, np.where(data.event, data.upper, data.lower).max() - 1, _MOST_POINTS).round())
    if data.events and not record.has_covariates and not record.setup.background:
        steps = best_estimate(data)
        before, after = np.where(y > 0, steps(y), 1.0), steps(y + 1)
        with np.errstate(invalid="ignore"):
            seen = {"density": before - after, "survival": after, "hazard": 1 - after / before}[kind]
        ax.bar(y, seen, 0.7 * (y[-1] + 1) / len(y), color=DATA, alpha=0.25, label="data")
    for k, (label, each) in enumerate((rivals or {record.model.name: record}).items()):
        found = band(each, y, curve, level, simultaneous, at) if each.family.discrete else None
        if found is not None:
            ax.plot(y, found.estimate, "o-", color=colour(k), ms=3.5, lw=0.8, label=text(label))
        if found is not None and not rivals:
            ax.vlines(
                y, found.lower, np.minimum(found.upper, 1.0), color=colour(k), lw=1, label=f"{level:.0%} interval"
            )
    ax.xaxis.get_major_locator().set_params(integer=True)
    return finish(ax, text(data.time_name), "probability" if kind == "density" else kind)


def plot(
    record: Record,
    kind: str | None,
    ax: Any,
    level: float = 0.95,
    simultaneous: bool = False,
    at: Any = None,
    rivals: Mapping[str, Record] | None = None,
) -> Any:
    """One kind on `ax`, or all three."""
    rest = (level, simultaneous, record.typical_covariates if at is None else at, rivals or {})
    if kind is not None:
        return _draw(record, kind, one(ax), *rest)
    axes = grid(ax, 1, len(KINDS), (3.8, 3.2))
    for name, each in zip(KINDS, axes[0], strict=True):
        _draw(record, name, each, *rest)
    return axes
