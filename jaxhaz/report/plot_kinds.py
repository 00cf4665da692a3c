"""The kinds of plot that a fit has, for all its data or for each group."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhaz.data.groups import group_label, number_at_risk
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.data.units import levels_by
from jaxhaz.display.axes import counts_below, grid, one
from jaxhaz.errors import JaxhazError, require_choice
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.report import discrete_plots, event_plots, fit_diagnostics, state_plots
from jaxhaz.report.plots import Level, Plotter
from jaxhaz.report.probability_paper import straightest
from jaxhaz.report.stress_plots import life_against_stress

KINDS = ("survival", "hazard", "density", "probability", "ttt", "residuals", "profile", "life", "incidence", "failures")
_DIAGNOSTICS = ("influence", "history")


def _draw(record: GraphRecord, kind: str, ax: Any, by: Any, options: Mapping[str, Any]) -> Any:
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


def plot(record: GraphRecord, kind: str | None, ax: Any, by: Any = None, **options: Any) -> Any:
    """One kind of plot on `ax`, or an overview on several axes."""
    if record.family.space and kind not in (*_DIAGNOSTICS, "profile"):
        return state_plots.plot(record, kind, ax, by=by, **options)
    if kind is not None:
        require_choice("kind of plot", kind, (*KINDS, *_DIAGNOSTICS))
    if record.family.discrete and kind not in (*_DIAGNOSTICS, "profile"):
        if kind in (None, *discrete_plots.KINDS) and by is None:
            return discrete_plots.plot(record, kind, ax, **options)
        # The rest show the continuous parent, against the periods in which the units failed.
        record = record.changed(family=record.family.changed(discrete=False))
    if kind is None and not record.family.of_lifetimes:
        axes = grid(ax, 1, 2, (5, 3.5))
        for name, each in zip(("profile", "influence"), axes[0], strict=True):
            plot(record, name, each, by, **options)
        return axes
    if kind in _DIAGNOSTICS:
        for name in [*options, *["by"] * (by is not None)]:
            require_choice(f"option of a plot of the {kind}", name, ["parameter"] * (kind == "influence"))
        return getattr(fit_diagnostics, kind)(one(ax), record, **options)
    if kind != "profile":
        record.require_lifetimes(f"A plot of the {kind}")
    if kind is None and "rivals" in options:
        kinds = list(KINDS[:4])
    elif record.family.repair and kind is None:
        kinds = ["failures", "hazard"]
    else:
        kinds = (
            [kind]
            if kind and np.ndim(ax) == 0
            else [*KINDS[:2], "incidence" if record.family.causes else "density", *KINDS[3:7]]
        )
    if ax is None or hasattr(ax, "set_size_inches"):
        ax = grid(ax, min(len(kinds) // 2, 2), 2, (5, 3.5)) if kind is None else one(ax)
    with np.errstate(all="ignore"):
        for name, each in zip(kinds, np.ravel(ax), strict=False):
            _draw(record, name, each, by, options)
    return ax


def overlay(records: Mapping[str, GraphRecord], kind: str | None, ax: Any) -> Any:
    """Several fits of the same data, by label, over those data."""
    if next(iter(records.values())).family.space:
        raise JaxhazError("Fits of several states cannot share one plot. Plot each, or their `extrapolation`.")
    if kind is not None:
        require_choice("kind of plot", kind, KINDS[:4])
    return plot(next(iter(records.values())), kind, ax, rivals=records)
