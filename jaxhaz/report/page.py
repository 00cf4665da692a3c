"""The report on one data set."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxhaz.core.distribution import Distribution
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.display.tables import Table
from jaxhaz.estimation.checks import check_fit
from jaxhaz.estimation.record import Record
from jaxhaz.inference.derived import delta
from jaxhaz.report.document import Document
from jaxhaz.report.plots import plot, setting_of

B_LIVES = (1, 5, 10, 50)
_CAPTIONS = {
    "survival": "Survival, over the estimate that assumes no model.",
    "hazard": "The hazard: the rate of failure among units still working.",
    "density": "The density of failure times.",
    "probability": "Weibull paper, on which a Weibull is a straight line.",
    "ttt": "Total time on test: concave where the hazard rises, convex where it falls.",
    "residuals": "Cox–Snell residuals, which follow the line if the model is right.",
}


def _b_lives(life: Distribution) -> np.ndarray:
    return life.b_life(np.array(B_LIVES))


def _lives(record: Record) -> Table:
    at = record.typical_covariates
    lives, life = (
        delta(record, _b_lives, 0.95, "log", at),
        record.distribution(record.theta, record.asked_rows(at, "")[0]),
    )
    rows = [
        (f"B{percent}", *values)
        for percent, *values in zip(B_LIVES, lives.estimate, lives.lower, lives.upper, strict=True)
    ]
    beyond = [
        f"B{percent}" for percent, value in zip(B_LIVES, lives.estimate, strict=True) if value > record.objective.top
    ]
    notes = [
        f"Mean life: {life.mean():.6g}. Hazard over the range of the data: {life.hazard_shape(until=record.objective.top)}."
    ]
    notes.append(f"Past the last time observed, and so extrapolated: {', '.join(beyond)}." * bool(beyond))
    title = "The time by which 1, 5, 10 and 50 per cent of units have failed" + (
        f", at {setting_of(at)}, the row nearest the middle of the data." if at else "."
    )
    return Table(title, ("life", "estimate", "lower 95%", "upper 95%"), rows, notes)


def describe_data(page: Document, record: Record) -> None:
    """Add the section that says what was read."""
    data = record.data
    page.section(
        "Data",
        data.source,
        f"{len(data)} rows: {data.describe()}.",
        f"Times run from {record.objective.low:.6g} to {record.objective.top:.6g}.",
        f"Other columns: {', '.join(data.covariates)}." * bool(data.covariates),
    )


def checked(page: Document, record: Record) -> Table:
    """The fit's checks. Any that fails is put among the page's warnings."""
    report = check_fit(record)
    page.cautions.extend(f"The {name} check failed." for name in report.failed)
    return report._table()


def render(title: str, record: Record, tables: Sequence[tuple[str, Table]], cautions: Sequence[str] = ()) -> str:
    """The page for a chosen fit, with headed tables before its own sections."""
    page = Document(title, [*cautions, record.message])
    describe_data(page, record)
    for heading, table in tables:
        page.section(heading)
        page.table(table)
    page.section("B-lives")
    with page.attempt("the B-lives"):
        page.table(_lives(record))
    page.section("Plots")
    for kind, caption in _CAPTIONS.items():
        if is_exact(record.data) or kind != "residuals":
            with page.attempt(f"the {kind} plot"):
                page.figure(caption, functools.partial(plot, record, kind))
    page.section("Checks")
    with page.attempt("the checks"):
        page.table(checked(page, record))
    return page.html()
