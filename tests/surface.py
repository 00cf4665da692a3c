"""Describes the public interface of whichever jaxhaz is imported.

To pin a release: `python tests/surface.py > tests/api/saved/interface.json`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import jaxhaz as jh
from jaxhaz.cli.arguments import parser
from jaxhaz.cli.main import main

# Their docstrings say that these are the engine's and may change.
ENGINE = {"Model": "build trace closed plain signed atom kinks support valid quantile shares start fixed recipe token"}


def arguments(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(value):
    kind = value if inspect.isclass(value) else type(value)
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = {}
    for name in {*dir(kind), *fields} - {*dir(Exception), *ENGINE.get(kind.__name__, "").split()}:
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            found[name] = arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
    return found


def keys(document):
    if isinstance(document, list):
        return keys(document[0]) if document else None
    return {key: keys(value) for key, value in document.items()} if isinstance(document, dict) else None


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        main([*map(str, words), "--json"])
    return keys(json.loads(out.getvalue()))


def surface():
    """Nested dicts, whose leaves are None, argument lists, or values that must stay the same."""
    time = np.random.default_rng(0).weibull(2, 60)
    data = jh.Lifetimes(time, covariates={"x": np.arange(60) % 2})
    fit = jh.fit("weibull", data)
    life, replicates, ranking = fit.distribution, fit.bootstrap(20, seed=0), jh.compare(data, ["weibull"])
    results = {
        "check": fit.check(),
        "finding": fit.check().findings[0],
        "optimum": fit.optima[0],
        "derive": fit.derive(lambda life: life.mean()),
        "band": fit.band([1.0]),
        "goodness_of_fit": fit.goodness_of_fit(19, seed=0),
        "chi_square": fit.chi_square([0, 0.4, 0.7, 1, 1.3, np.inf]),
        "bootstrap": replicates,
        "compare": ranking,
        "ranked": ranking[0],
        "simulate": jh.simulate(life, 60, 20, seed=0),
        "kaplan_meier": jh.kaplan_meier(data),
        "hazard_shape": life.hazard_shape(),
        "tails": life.tails(),
        "burn_in": life.burn_in(1),
        "replacement": life.age_replacement(1, 5),
    }
    found = {"results": {name: members(value) for name, value in results.items()}, "flags": {}}
    for owner in (jh, jh.models, jh.datasets):
        own = found[owner.__name__] = {}
        for name in getattr(owner, "__all__", None) or dir(owner):
            value = getattr(owner, name)
            if isinstance(value, jh.Model):
                own[name] = repr(value)
            elif not name.startswith("_") and getattr(value, "__module__", "").startswith("jaxhaz"):
                own[name] = arguments(value) if inspect.isfunction(value) else inspect.isclass(value) and members(value)
    found["Lifetimes"] = arguments(jh.Lifetimes)
    for verb, own in next(action for action in parser()._actions if action.dest == "verb").choices.items():
        found["flags"][verb] = {
            flag: {"default": repr(action.default), "choices": dict.fromkeys(action.choices or ())}
            for action in own._actions
            for flag in action.option_strings
        }
    with tempfile.TemporaryDirectory() as folder:
        path, saved = Path(folder) / "data.csv", Path(folder) / "fit.json"
        path.write_text("time,x\n" + "".join(f"{t},{i % 2}\n" for i, t in enumerate(time)))
        more = ("--ph", "x", "--check", "--bootstrap", 20, "--save", saved)
        found["json"] = {
            "fit": printed("fit", path, "--model", "weibull", *more),
            "compare": printed("compare", path, "--models", "weibull"),
            "models": printed("models"),
            "saved": keys(json.loads(saved.read_text())),
        }
    return found


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
