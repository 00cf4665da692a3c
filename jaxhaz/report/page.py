"""The self-contained HTML report."""

from __future__ import annotations

import base64
import functools
import html
import io
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxhaz import __version__
from jaxhaz.core.distribution import Distribution
from jaxhaz.data.lifetimes import is_exact
from jaxhaz.errors import JaxhazError, JaxhazWarning
from jaxhaz.estimation.checks import check_fit
from jaxhaz.estimation.record import Record
from jaxhaz.inference.derived import delta
from jaxhaz.inference.tables import Table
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
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
h1, p, li { overflow-wrap: anywhere; } p { margin: .4rem 0; } section > div { overflow-x: auto; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #e6e6e6; white-space: nowrap; } th { border-color: #888; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)); gap: 1rem; }
figure { margin: 0; } img { width: 100%; } figcaption, footer { color: #555; font-size: .85rem; } footer { margin-top: 2rem; }
.warnings { background: #fff6e0; border-left: 4px solid #d99100; padding: .6rem 1rem .6rem 2rem; }
"""


def _figure(record: Record, kind: str) -> str:
    figure = Figure(figsize=(5.4, 3.7), layout="constrained")
    plot(record, kind, figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    return f'<figure><img alt="{_CAPTIONS[kind]}" src="data:image/png;base64,{source}"><figcaption>{_CAPTIONS[kind]}</figcaption></figure>'


def _b_lives(life: Distribution) -> np.ndarray:
    return life.b_life(np.array(B_LIVES))


def _lives(record: Record) -> str:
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
    return Table(title, ("life", "estimate", "lower 95%", "upper 95%"), rows, notes).html()


def render(title: str, record: Record, tables: Sequence[tuple[str, Table]], cautions: Sequence[str] = ()) -> str:
    """The page for a chosen fit, with headed tables before its own sections. All text from the user is escaped."""
    data, cautions = record.data, [*cautions, record.message]

    def attempt(what: str, build: Callable[[], str]) -> str:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxhazWarning)
            try:
                result = build()
            except JaxhazError as error:
                result = ""
                cautions.append(f"Left out: {what}. {error}")
        cautions.extend(str(each.message) for each in caught if each.category is JaxhazWarning)
        return result

    def checks() -> str:
        report = check_fit(record)
        cautions.extend(f"The {name} check failed." for name in report.failed)
        rows = [(f.name, "ok" if f.ok else "WRONG", f"{f.error:.1e}", f.detail) for f in report.findings]
        return Table("", ("check", "result", "error", "detail"), rows).html()

    read = [
        data.source,
        f"{len(data)} rows: {data.describe()}.",
        f"Times run from {record.objective.low:.6g} to {record.objective.top:.6g}.",
    ]
    read += [f"Other columns: {', '.join(data.covariates)}."] * bool(data.covariates)
    figures = "".join(
        attempt(f"the {kind} plot", functools.partial(_figure, record, kind))
        for kind in _CAPTIONS
        if is_exact(data) or kind != "residuals"
    )
    sections = [
        ("Data", "".join(f"<p>{html.escape(line)}</p>" for line in read if line)),
        *((heading, table.html()) for heading, table in tables),
        ("B-lives", attempt("the B-lives", lambda: _lives(record))),
        ("Plots", f'<div class="plots">{figures}</div>'),
        ("Checks", attempt("the checks", checks)),
    ]
    items = "".join(f"<li>{html.escape(caution)}</li>" for caution in dict.fromkeys(cautions) if caution)
    sections.insert(1, ("Warnings", f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>"))
    body = "\n".join(
        f"<section><h2>{html.escape(heading)}</h2>{content}</section>" for heading, content in sections if content
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1>\n{body}\n<footer>Made by jaxhaz {__version__}.</footer></body></html>\n"
    )
