"""Plots of how a fit came about: its rows' influence, and its optimizer's steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxhaz.display.axes import DATA, FIT, colour, finish, marker, text
from jaxhaz.errors import JaxhazError, require_choice
from jaxhaz.estimation.record import Record
from jaxhaz.inference.influence import influence as influence_of

# So many parameters are drawn together, so many rows are named, and so many are drawn.
_MOST_SERIES, _NAMED, _MOST_ROWS = 6, 3, 2000


def influence(ax: Any, record: Record, parameter: str | None = None) -> Any:
    """Each row's pull in standard errors, on one parameter or on those that single rows move most."""
    errors = record.shown(record.se)
    if parameter is not None:
        require_choice("parameter", parameter, [name for name in errors if name not in record.fixed])
    columns = zip(errors.items(), influence_of(record).T, strict=True)
    pulls = {name: column / error for (name, error), column in columns if error > 0 and parameter in (None, name)}
    if not pulls:
        raise JaxhazError(f"No parameter here has an error to measure influence in. {record.message}")
    names = sorted(sorted(pulls, key=lambda name: -np.abs(pulls[name]).max())[:_MOST_SERIES], key=list(pulls).index)
    table = np.array([pulls[name] for name in names])
    strongest = np.argsort(-np.abs(table).max(axis=0))
    rows = np.union1d(strongest[: _MOST_ROWS // 2], np.linspace(0, len(strongest) - 1, _MOST_ROWS // 2).astype(int))
    for k, (name, column) in enumerate(zip(names, table, strict=True)):
        ax.plot(rows, column[rows], marker(k), color=colour(k), ms=3.5, alpha=0.75, label=text(name))
    for row in strongest[:_NAMED].tolist():
        height = table[np.argmax(np.abs(table[:, row])), row]
        ax.annotate(f"row {row}", (row, height), (5, 0), textcoords="offset points", fontsize="small", va="center")
    ax.axhline(0, color=DATA, lw=0.8)
    if len(pulls) > len(names):
        title = f"The {len(names)} of {len(pulls)} parameters that single rows move most; parameter= draws any other"
        ax.set_title(title, fontsize="small")
    return finish(ax, "row", "change per unit of weight, in standard errors")


def history(ax: Any, record: Record) -> Any:
    """The objective at each step, and where the fit ended."""
    if record.history is None or not len(record.history):
        raise JaxhazError("This fit has no history: that is kept of an `optimizer`'s steps, and it took none.")
    values = record.history
    ax.plot(np.arange(len(values)), values, color=FIT, lw=1, label="at each step")
    ax.axhline(record.peak, color=DATA, lw=1, ls="--", label="the fit, on all rows")
    late = values[len(values) // 20 :]
    if np.isfinite(late).any() and (spread := np.ptp(both := np.append(late[np.isfinite(late)], record.peak))) > 0:
        ax.set_ylim(both.min() - 0.5 * spread, both.max() + 0.1 * spread)  # The first steps would flatten the rest.
    return finish(ax, "step", "log-likelihood" + " less the penalty" * bool(record.term.penalty))
