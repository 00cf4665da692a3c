"""The report on one data set."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhaz.data.columns import rows_of_covariates
from jaxhaz.data.lifetimes import is_recurrent
from jaxhaz.data.nonparametric import best_estimate
from jaxhaz.display.tables import Table
from jaxhaz.estimation.checks import check_fit
from jaxhaz.estimation.graph_record import GraphRecord
from jaxhaz.estimation.traits import provides
from jaxhaz.inference import contrasts, frailties
from jaxhaz.inference.forecasts import Forecast
from jaxhaz.inference.log_rank import log_rank
from jaxhaz.inference.prevalence import prevalence
from jaxhaz.report import answers
from jaxhaz.report.document import Document
from jaxhaz.report.plot_kinds import plot
from jaxhaz.report.summaries import B_LIVES, b_lives

_CAPTIONS = {
    "states": "The share of the units in each state, under the estimate that assumes no model.",
    "prevalence": "Each state's expected share as a curve, and its observed one as steps.",
    "failures": "The expected number of failures of one system.",
    "incidence": "The chance of failing from each cause, while the others act too.",
    "survival": "Survival, over the estimate that assumes no model.",
    "hazard": "The hazard: the rate of failure among units still working.",
    "density": "The density of failure times.",
    "probability": "Probability paper, on which the family named on its axis is a straight line. Ticks mark suspensions.",
    "ttt": "Total time on test: concave where the hazard rises, convex where it falls.",
    "residuals": "Cox–Snell residuals, which follow the line if the model is right.",
}


def _lives(record: GraphRecord, at: Any) -> Table:
    if at is None and 0 < len(levels := answers.stress_levels(record)) <= answers.FEW_LEVELS // 2:
        at = {name: [level[name] for level in levels] for name in levels[0]}
    typical = record.typical_covariates if at is None else None
    table = b_lives(record, np.array(B_LIVES), 0.95, typical or at)._table()
    life = record.subject(record.theta, record.asked_rows(typical or at, "")[0])
    shape = getattr(life, "continuous", life).hazard_shape(until=_range(record)[1])
    notes = [
        "The setting is that of the row nearest the middle of the data." * bool(typical),
        f"Mean life: {life.mean():.6g}. Hazard over the range of the data: {shape}.",
    ]
    return dataclasses.replace(table, notes=[*notes[: 1 + (len(table.rows) == len(B_LIVES))], *table.notes])


def _range(record: GraphRecord) -> tuple[float, float]:
    times = np.append(record.data.lower, record.data.upper)
    times = times[(times > 0) & (times < np.inf)]
    return (times.min(), times.max()) if len(times) else (1.0, 1.0)


def _stresses(page: Document, record: GraphRecord, at: Any) -> None:
    page.section("Acceleration")
    with page.attempt("the acceleration factors"):
        if factors := answers.acceleration_factors(record, at, 0.95):
            page.table(factors)
    if answers.stress_levels(record):
        with page.attempt("the test of a common shape"):
            page.table(
                dataclasses.replace(
                    contrasts.common_shape(record, None)._table(),
                    title="A small p-value says that the levels differ in shape, and not only in scale.",
                )
            )
    for name, column in rows_of_covariates(at).items():
        if column.dtype.kind in "if":
            with page.attempt(f"life against {name}"):
                page.figure(f"Life against {name}.", functools.partial(plot, record, "life", by=name, at=at))


def _groups(page: Document, record: GraphRecord, by: str) -> None:
    page.section("Groups")
    with page.attempt("the groups"):
        page.table(answers.group_table(record.given_data or record.data, by))
        page.figure("Survival in each group, assuming no model.", best_estimate(record.data, by).plot)
        page.table(log_rank(record.data, by)._table())


def _kinds(record: GraphRecord) -> list[str]:
    if record.family.space:
        return ["states", "prevalence", "hazard"]
    if record.family.repair:
        return ["failures", "hazard"]
    if not record.data.events:
        return ["survival", "probability"]
    residuals = provides(record, "residuals")
    return [*["incidence"] * bool(record.family.causes), *list(_CAPTIONS)[4 : None if residuals else -1]]


def describe_data(page: Document, record: GraphRecord) -> None:
    """Add the section that says what was read."""
    data = record.given_data or record.data
    page.section(
        "Data",
        data.source,
        f"{len(data)} rows: {data.describe()}.",
        "Times run from {:.6g} to {:.6g}.".format(*_range(record)),
        f"Other columns: {', '.join(data.covariates)}." * bool(data.covariates),
    )


def checked(page: Document, record: GraphRecord) -> Table:
    """The fit's checks. Any that fails is put among the page's warnings."""
    report = check_fit(record)
    page.cautions.extend(f"The {name} check failed." for name in report.failed)
    return report._table()


def render(
    title: str,
    record: GraphRecord,
    tables: Sequence[tuple[str, Table]],
    cautions: Sequence[str] = (),
    at: Any = None,
    by: str | None = None,
    forecast: Forecast | None = None,
) -> str:
    """The page for a chosen fit, with headed tables before its own sections."""
    page = Document(title, [*cautions, record.message])
    describe_data(page, record)
    if by is not None and not is_recurrent(record.data):
        _groups(page, record, by)
    for heading, table in tables:
        page.section(heading)
        page.table(table)
    if record.family.space:
        page.section("States")
        with page.attempt("the tables of the states"):
            for table in (prevalence(record)._table(), *answers.occupancies(record, at, 0.95).values()):
                page.table(table)
    else:
        page.section("B-lives")
        with page.attempt("the B-lives"):
            page.table(_lives(record, at))
    if at is not None and not record.family.space and answers.is_accelerated(record):
        _stresses(page, record, at)
    for heading, wanted, make in (
        ("Causes", record.family.causes and not record.family.space, answers.incidences),
        ("Repairs", record.family.repair, answers.expected_failures),
    ):
        if wanted:
            page.section(heading)
            with page.attempt(f"the table of {heading.lower()}"):
                page.table(make(record, at, 0.95))
    if forecast is not None:
        page.section("Forecast")
        page.table(forecast._table())
        page.figure("The failures to come.", forecast.plot)
    if record.setup.varying:
        page.section("Proportional hazards")
        with page.attempt("the test of proportional hazards"):
            page.table(contrasts.proportional_hazards(record, None)._table())
    if record.has_frailty:
        page.section("Frailties")
        table = frailties.predicted(record)._table()
        rows = sorted(table.rows, key=lambda row: -row[2])[:10]
        page.table(
            dataclasses.replace(
                table, title=f"The {len(rows)} largest of {len(table.rows)} predicted frailties", rows=rows
            )
        )
    variables = record.variables
    if by is None and len(variables) == 1 and 0 < len(answers.stress_levels(record)) <= answers.FEW_LEVELS:
        by = variables[0]
    page.section("Plots")
    for kind in _kinds(record):
        with page.attempt(f"the {kind} plot"):
            page.figure(_CAPTIONS[kind], functools.partial(plot, record, kind, by=None if record.family.space else by))
    if record.data.events:
        page.section("Checks")
        with page.attempt("the checks"):
            page.table(checked(page, record))
    return page.html()
