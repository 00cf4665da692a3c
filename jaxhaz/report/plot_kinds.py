"""The kinds of plot that a fit has, for all its data or for each group."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhaz.data.groups import group_label, number_at_risk
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.data.units import levels_by
from jaxhaz.display.axes import counts_below, grid, one
from jaxhaz.errors import JaxhazError, require_choice
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.lifetime_record import LifetimeRecord
from jaxhaz.report import event_plots, fit_diagnostics
from jaxhaz.report.plots import Level, Plotter
from jaxhaz.report.probability_paper import straightest
from jaxhaz.report.stress_plots import life_against_stress

KINDS = ("survival", "hazard", "density", "probability", "ttt", "residuals", "profile", "life", "incidence", "failures")
DIAGNOSTICS = ("influence", "history")


def _draw(record: LifetimeRecord, kind: str, ax: Any, by: Any, options: Mapping[str, Any]) -> Any:
    """Draw one kind of plot, for all the data or for each level of `by` on the same axes.

    Under the survival or the failures of several levels go their numbers at risk, if the times are exact.
    """
    if kind == "life":
        return life_against_stress(ax, record, by, **options)
    if by is not None and kind == "profile":
        raise JaxhazError("A profile is of the whole fit, so it takes no `by`.")
    levels = {} if by is None else levels_by(record.data, by)
    groups = [Level(k, group_label(by, level), rows) for k, (level, rows) in enumerate(levels.items())]
    plotters, limits = [Plotter(record, group=group, **options) for group in groups or [None]], []  # type: ignore[list-item]
    paper = plotters[0].paper or (straightest(plotters[0].life) if kind == "probability" else None)
    for plotter in plotters:
        plotter.paper = paper
        getattr(event_plots if kind in KINDS[-2:] else Plotter, kind)(plotter, ax)
        limits.append(ax.get_ylim())
        ax.set_autoscaley_on(len(plotters) > 1)
    ax.set_ylim(np.min(limits), np.max(limits))
    if levels and kind in ("survival", "failures") and is_exact(record.data):
        ax.set_xlim(left=None if ax.get_xscale() == "log" else 0)
        counts = {
            group_label("", level): functools.partial(number_at_risk, each.data)
            for level, each in zip(levels, plotters, strict=True)
        }
        counts_below(ax, counts)
    return ax


def diagnostic(record: GraphRecord, kind: str, ax: Any, by: Any = None, **options: Any) -> Any:
    """One of the `DIAGNOSTICS`, which any fit has."""
    for name in [*options, *["by"] * (by is not None)]:
        require_choice(f"option of a plot of the {kind}", name, ["parameter"] * (kind == "influence"))
    return getattr(fit_diagnostics, kind)(one(ax), record, **options)


def plot(
    record: LifetimeRecord, overview: Sequence[str], kind: str | None, ax: Any, by: Any = None, **options: Any
) -> Any:
    """One kind of plot on `ax`, or those of an `overview` on several axes."""
    if kind is not None:
        require_choice("kind of plot", kind, (*KINDS, *DIAGNOSTICS))
    if kind in DIAGNOSTICS:
        return diagnostic(record, kind, ax, by, **options)
    if kind is None and "rivals" in options:
        kinds = list(KINDS[:4])
    elif record.family.repair and kind is None:
        kinds = ["failures", "hazard"]
    else:
        kinds = [kind] if kind and np.ndim(ax) == 0 else list(overview)
    if ax is None or hasattr(ax, "set_size_inches"):
        ax = grid(ax, min(len(kinds) // 2, 2), 2, (5, 3.5)) if kind is None else one(ax)
    with np.errstate(all="ignore"):
        for name, each in zip(kinds, np.ravel(ax), strict=False):
            _draw(record, name, each, by, options)
    return ax
