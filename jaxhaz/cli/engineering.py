"""The verbs that answer one question: a forecast, a comparison of groups, a test plan."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

import jaxhaz as jh
from jaxhaz.api.result import Fit
from jaxhaz.cli.options import (
    fitted,
    model_and_data,
    model_of,
    pairs,
    print_json,
    read,
    records,
    require_writable,
    summary,
)
from jaxhaz.data.columns import plain
from jaxhaz.display.tables import Table
from jaxhaz.errors import warn
from jaxhaz.inference.forecasts import Forecast
from jaxhaz.io.writing import write_whole
from jaxhaz.models.catalogue import find
from jaxhaz.report.answers import group_table


def _risks(result: Fit, found: Forecast) -> Table:
    data = result.data
    rows = np.flatnonzero(found.risk.any(axis=0))
    columns = [
        rows + 1,
        data.lower[rows],
        data.weights()[rows],
        *(column[rows] for column in data.covariates.values()),
        *found.risk[:, rows],
    ]
    names = [
        "row",
        data.time_name,
        "units",
        *data.covariates,
        *(f"risk within {horizon:g}" for horizon in found.horizon),
    ]
    return Table("", names, [list(map(plain, row)) for row in zip(*columns, strict=True)])


def forecast(options: Namespace) -> int:
    """Predict the failures to come."""
    if options.risks:
        require_writable(options.risks, options.file)
    model, data = model_and_data(options)
    result = fitted(model or find("weibull"), data, options)
    if result.message:
        warn(result.message)
    found = result.forecast(options.horizon, options.level, replicates=options.bootstrap, seed=options.seed)
    if options.risks:
        write_whole(options.risks, _risks(result, found).csv())
    if options.json:
        arrays = {name: getattr(found, name).tolist() for name in ("horizon", "expected", "lower", "upper")}
        print_json(
            {**summary(result), "source": data.source, "level": options.level, "running": found.running, **arrays}
        )
    else:
        print(f"Read {data.source}\n\n{result}\n\n{found}")
    return 0


def groups(options: Namespace) -> int:
    """Compare groups."""
    data = read(options)
    table, test = group_table(data, options.by), jh.log_rank(data, options.by)
    if options.json:
        print_json(
            {
                "source": data.source,
                "groups": records(table),
                "statistic": test.statistic,
                "df": test.df,
                "pvalue": test.pvalue,
            }
        )
    else:
        print(f"Read {data.source}\n\n{table.text()}\n\n{test}")
    return 0


def demonstration(options: Namespace) -> int:
    """Plan a demonstration test."""
    given = {
        name: getattr(options, name) for name in ("reliability", "life", "confidence", "units", "time", "failures")
    }
    plan = jh.demonstration(model_of(options) or "weibull", pairs("fixed", options.fixed), **given)
    if options.json:
        print_json(vars(plan))
    else:
        print(plan)
    return 0


VERBS = {verb.__name__: verb for verb in (forecast, groups, demonstration)}
