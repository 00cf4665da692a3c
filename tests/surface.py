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
ENGINE = {"Model": "trace atom birth start fixed recipe parts token"}
# Ten lots of six, which differ enough to show a frailty.
LOT = np.arange(60) // 6
TIME = np.random.default_rng(0).weibull(2, 60) * np.exp((LOT - 5) / 6)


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


def documents():
    """The keys of each verb's JSON, and of a saved fit."""
    with tempfile.TemporaryDirectory() as folder:
        path, saved, fleet, history = (Path(folder) / name for name in ("data.csv", "fit.json", "a.csv", "b.csv"))
        path.write_text("time,x\n" + "".join(f"{t},{i % 2}\n" for i, t in enumerate(TIME)))
        rows = (f"{t},{int(i % 5 > 0)},{i % 2},{'ab'[i % 3 > 0] * (i % 5 > 0)},{LOT[i]}\n" for i, t in enumerate(TIME))
        fleet.write_text("time,event,x,why,lot\n" + "".join(rows))
        ages = TIME.reshape(10, 6).cumsum(axis=1)
        history.write_text("time,event,id\n" + "".join(f"{t},{int(j < 5)},{i}\n" for (i, j), t in np.ndenumerate(ages)))
        plain, running = (("fit", each, "--model", "weibull") for each in (path, fleet))
        return {
            "fit": printed(*plain, "--ph", "x", "--check", "--bootstrap", 20, "--bias-corrected", "--save", saved),
            "saved": keys(json.loads(saved.read_text())),
            "fit --at": printed(*plain, "--aft", "x", "--at", "x=0.5"),
            "fit --varying": printed(*plain, "--varying", "x=1"),
            "fit --contrast": printed(*plain, "--ph", "x", "--contrast", "cdf=1", "--at", "x=1", "--versus", "x=0"),
            "fit --frailty": printed(*running, "--frailty", "lot"),
            "fit --causes": printed(*running, "--cause", "why", "--causes"),
            "fit --repair": printed("fit", history, "--model", "weibull", "--id", "id", "--repair", "minimal"),
            "forecast": printed("forecast", fleet, "--horizon", 1, "--bootstrap", 39),
            "groups": printed("groups", path, "--by", "x"),
            "demonstration": printed(
                "demonstration", "--model", "exponential", "--reliability", 0.9, "--life", 1, "--units", 5
            ),
            "compare": printed("compare", path, "--models", "weibull", "--statistics"),
            "models": printed("models"),
        }


def surface():
    """Nested dicts, whose leaves are None, argument lists, or values that must stay the same."""
    data = jh.Lifetimes(TIME, covariates={"x": np.arange(60) % 2, "lot": LOT})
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
        "bias_corrected": replicates.bias_corrected(),
        "simulation_study": jh.simulation_study(life, [60], 20, search="none", seed=0),
        "shapes": jh.models.weibull.shapes(),
        "forecast": jh.fit("weibull", TIME, event=TIME < 1).forecast(1, replicates=39, seed=0),
        "demonstration": jh.demonstration("exponential", reliability=0.9, life=1, units=5),
        "log_rank": jh.log_rank(data, "x"),
        "predict": jh.fit("weibull", data, ph="x").predict({"x": [0, 1]}),
        "frailties": jh.fit("weibull", data, frailty="lot").frailties(),
        "aalen_johansen": jh.aalen_johansen(jh.Lifetimes(TIME, cause=["wear", "shock"] * 30)),
        "mean_cumulative": jh.mean_cumulative(jh.Lifetimes.recurrent(LOT, TIME)),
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
    return found | {"json": documents()}


if __name__ == "__main__":
    print(json.dumps(surface(), sort_keys=True))
