"""What each verb does and prints."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import os
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

import jaxhaz as jh
from jaxhaz.api.fitting import quietly
from jaxhaz.api.replicates import Bootstrap
from jaxhaz.api.result import Fit
from jaxhaz.cli.arguments import COLUMNS, PLANNING, READING
from jaxhaz.core.model import Model
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import JaxhazError, require_count, require_level, warn
from jaxhaz.inference.replicating import shortfall
from jaxhaz.models.catalogue import CATALOGUE, find
from jaxhaz.models.expression import FORMS, expression, parse_domain


def _pairs(flag: str, items: list[str]) -> dict[str, Any]:
    if bad := [item for item in items if "=" not in item]:
        raise JaxhazError(f"--{flag} takes NAME=VALUE, not {bad[0]!r}.")
    return {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items)}


def _model(options: Namespace) -> Model | None:
    domains = {name: parse_domain(text) for name, text in _pairs("domain", options.domain).items()}
    for form in FORMS:
        if getattr(options, form) is not None:
            return expression(getattr(options, form), domains, form=form)
    if domains:
        raise JaxhazError("--domain is for the parameters of a formula; those of a catalogue model have their own.")
    return None if options.model is None else find(options.model)


def _read(options: Namespace) -> Lifetimes:
    data = jh.read_lifetimes(options.file, **{name: getattr(options, name) for name in (*COLUMNS, *READING)})
    plan = {name: getattr(options, name) for name in PLANNING if getattr(options, name) is not None}
    return data.planned(**plan) if plan else data


def _require_writable(path: str, source: str) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace the data."""
    if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise JaxhazError(f"{path} is the data file. Choose another name for the output.")
    if os.path.isdir(path) or not os.path.isdir(os.path.dirname(os.path.abspath(path))):
        raise JaxhazError(f"Cannot write {path}: it is a folder, or its folder does not exist.")


def _print_json(document: Any) -> None:
    def finite(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: finite(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(document), indent=2, allow_nan=False))


def _summary(result: Fit) -> dict[str, Any]:
    names = ("params", "se", "loglik", "status", "message", "n", "events", "aic", "aicc", "bic", "method", "fixed")
    return {"model": result.model.name, **{name: getattr(result, name) for name in names}}


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise JaxhazError(
            '--scheduler needs Dask. Install jaxhaz with its extra, as in pip install ".[dask]".'
        ) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise JaxhazError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _bootstrap(result: Fit, options: Namespace) -> Bootstrap | None:
    if options.bootstrap is None:
        return None
    if not result.optima:
        warn(f"The bootstrap was left out, because the fit is {result.status} and has no maximum to refit.")
        return None
    with _executor(options.scheduler) as executor:
        return result.bootstrap(options.bootstrap, seed=options.seed, kind=options.kind, executor=executor)


def _check_bootstrap(options: Namespace) -> None:
    require_count("--seed", options.seed, 0)
    if options.bootstrap is not None:
        require_count("--bootstrap", options.bootstrap)
    elif options.scheduler or options.kind:
        raise JaxhazError("--scheduler and --kind apply to the bootstrap. Add --bootstrap N.")


def fit(options: Namespace) -> int:
    """Fit one model."""
    require_level(options.level)
    _check_bootstrap(options)
    if options.bias_corrected and options.bootstrap is None:
        raise JaxhazError("--bias-corrected needs replicates. Add --bootstrap N.")
    if options.save:
        _require_writable(options.save, options.file)
    model, data = _model(options), _read(options)
    assert model is not None
    result = quietly(
        model,
        data,
        start=_pairs("guess", options.guess),
        fixed=_pairs("fixed", options.fixed),
        method=options.method,
        formula=_pairs("formula", options.formula),
        ph=options.ph,
        aft=options.aft,
        cluster=options.cluster,
    )
    if options.save:
        result.save(options.save)
    method = options.ci if result.optima else "wald"
    if not options.json:
        print(f"Read {data.source}\n\n{result._table(options.level, method).text()}", flush=True)
    if result.message and (options.json or not sys.stdout.isatty()):
        warn(result.message)
    check = result.check() if options.check else None
    replicates = _bootstrap(result, options)

    if options.json:
        document = {
            **_summary(result),
            "level": options.level,
            "ci": result.ci(options.level, method),
            "source": data.source,
        }
        document["optima"] = [vars(optimum) for optimum in result.optima]
        if result.baseline_at:
            document["baseline_at"] = result.baseline_at
        if check is not None:
            document["check"] = {
                "ok": check.ok,
                "findings": [{**vars(finding), "ok": finding.ok} for finding in check.findings],
            }
        if replicates is not None:
            document["bootstrap"] = {
                "n": len(replicates),
                "ok": int(replicates.ok.sum()),
                "seed": replicates.seed,
                "kind": replicates.kind,
                "design": replicates.design,
                "se": replicates.se,
                **({"bias_corrected": dict(replicates.bias_corrected())} if options.bias_corrected else {}),
                "method": options.interval,
                "ci": replicates.ci(options.level, options.interval),
            }
        _print_json(document)
    else:
        if check is not None:
            print(f"\n{check}")
        if replicates is not None:
            print(f"\n{replicates._table(options.level, options.interval).text()}")
            if options.bias_corrected:
                print(f"\n{replicates.bias_corrected()}")
    return int(check is not None and not check.ok)


def _listed(items: list[str] | None) -> list[str] | None:
    return items and [name for item in items for name in item.split(",") if name]


def _ranking(data: Lifetimes, options: Namespace, extra: Any = None, **tests: Any) -> Any:
    from jaxhaz.api.comparing import with_rivals

    models = with_rivals(data, _listed(options.models), extra)
    ranking = jh.compare(data, models, criterion=options.criterion, ph=options.ph, aft=options.aft, **tests)
    if not any(entry.fit for entry in ranking):
        raise JaxhazError(ranking[0].message)
    return ranking


def compare(options: Namespace) -> int:
    """Rank models."""
    data = _read(options)
    ranking = _ranking(data, options, statistics=options.statistics, bootstrap=options.bootstrap, seed=options.seed)
    if options.json:
        lines = [
            {
                **(_summary(entry.fit) if entry.fit else {}),
                "model": entry.name,
                **{k: v for k, v in vars(entry).items() if k not in ("fit", "name", "statistics")},
                **({"statistics": dataclasses.asdict(entry.statistics)} if entry.statistics else {}),
            }
            for entry in ranking
        ]
        _print_json(
            {
                "criterion": options.criterion,
                "n": data.n,
                "events": data.events,
                "source": data.source,
                "close": ranking.close,
                "models": lines,
            }
        )
    else:
        print(f"Read {data.source}\n{data.describe()}\n\n{ranking}")
    return 0


def report(options: Namespace) -> int:
    """Write the HTML report."""
    from jaxhaz.files.writing import is_standard_output, write_whole
    from jaxhaz.report.page import render

    _check_bootstrap(options)
    _require_writable(options.output, options.file)
    model, fixed, data = _model(options), _pairs("fixed", options.fixed), _read(options)
    if fixed and model is None:
        raise JaxhazError("--fixed applies to the model named by --model or --hazard.")
    chosen = model and quietly(model, data, fixed=fixed, ph=options.ph, aft=options.aft)
    ranking = _ranking(data, options, model and (model, fixed))
    chosen = chosen or next(entry.fit for entry in ranking if entry.fit)
    heading = "The first of several close fits" if ranking.close and model is None else "Chosen fit"
    tables, cautions = [("Ranking", ranking._table()), (heading, chosen._table())], [ranking._verdict()]
    cautions.append(
        f"With {data.events:g} failures, intervals that rest on large samples are rough." * (data.events < 20)
    )
    if (replicates := _bootstrap(chosen, options)) is not None:
        tables.append(("Bootstrap", replicates._table()))
        cautions.append(shortfall(replicates.status, replicates.ok))
    title = f"Lifetimes in {'standard input' if options.file == '-' else os.path.basename(options.file)}"
    write_whole(options.output, render(title, chosen._record, tables, cautions))
    print(
        f"Read {data.source}\n{data.describe()}\nWrote {options.output}: {chosen.model.name}, {chosen.status}"
        + f"\n{ranking._verdict()}" * bool(ranking.close),
        file=sys.stderr if is_standard_output(options.output) else sys.stdout,
    )
    return 0


def study(options: Namespace) -> int:
    """Write a paper's tables and figures."""
    model, data = _model(options), _read(options)
    assert model is not None
    given = {
        name: getattr(options, name) for name in ("sizes", "studies", "most_searches", "bootstrap", "tests", "seed")
    }
    print(f"Read {data.source}\n{data.describe()}", flush=True)
    with _executor(options.scheduler) as executor:
        page = jh.study(
            model,
            data,
            options.output,
            fixed=_pairs("fixed", options.fixed),
            rivals=_listed(options.models),
            methods=options.methods,
            truth=_pairs("truth", options.truth) or None,
            executor=executor,
            **{name: value for name, value in given.items() if value is not None},
        )
    print(f"Wrote {page}, with its tables and figures beside it")
    return 0


def models(options: Namespace) -> int:
    """List the catalogue."""
    entries = []
    for name, model in CATALOGUE.items():
        formula, _, notes = model.description.partition("\n\n")
        entries.append(
            {
                "name": name,
                "parameters": {key: repr(domain) for key, domain in model.domains.items()},
                "formula": formula,
                "notes": " ".join(notes.split()),
            }
        )
    if options.json:
        _print_json(entries)
        return 0
    for entry, model in zip(entries, CATALOGUE.values(), strict=True):
        print(repr(model).removeprefix("<Model ").removesuffix(">"))
        for line in filter(None, (entry["formula"], entry["notes"])):
            print(textwrap.fill(str(line), 110, initial_indent="    ", subsequent_indent="    "))
    return 0
