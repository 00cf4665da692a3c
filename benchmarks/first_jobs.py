"""One job of first.py, in a process of its own: python first_jobs.py JOB [FILE]. It prints its seconds and its answer."""

import gc
import json
import re
import sys
import time
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

HAZARDS = [
    lambda t, a, b, c: a / (t + b) + c * t,
    lambda t, a, b, c: a * t ** (b - 1) + c * t,
    lambda t, a, b, c, d: a / (t + b) + c * t**d,
    lambda t, a, b, c, d: a * jnp.exp(-b * t) + c * jnp.exp(d * t),
    lambda t, a, b, c, d, e: a * jnp.exp(-b * t) + c * t**d + e,
]


def bare(function):
    names = function.__code__.co_varnames[1 : function.__code__.co_argcount]
    return jh.hazard(**dict.fromkeys(names, jh.positive))(function)


def bathtub_data(n=100):
    rng = np.random.default_rng(1)
    life = np.minimum(0.05 * rng.pareto(0.3, n), 2 * rng.weibull(3, n))
    return jh.Lifetimes(np.minimum(life, 2), life <= 2)


def one_trial(model, data):
    """The seconds for all that a researcher wants of a new formula, and its log-likelihood."""
    began = time.perf_counter()
    fit = jh.fit(model, data)
    fit.check()
    fit.derive(lambda life: life.b_life(10), scale="log")
    if fit.optima:
        fit.ci(method="profile")
    return time.perf_counter() - began, fit.loglik


def trials():
    data = bathtub_data()
    one_trial(bare(lambda t, a, b: a * t**b), data)
    return [one_trial(bare(function), data) for function in HAZARDS]


def printed(folder):
    """The trials of the bare hazards, then those of the formulas in the folder's printed.json, all on its devices.csv."""
    data, entries = (
        jh.read_lifetimes(Path(folder) / "devices.csv"),
        json.loads((Path(folder) / "printed.json").read_text()),
    )
    one_trial(bare(lambda t, a, b: a * t**b), data)
    models = [
        jh.expression(e["formula"], {name: jh.interval(*ends) for name, ends in e["domains"].items()}, form=e["form"])
        for e in entries.values()
    ]
    return [one_trial(model, data) for model in (*map(bare, HAZARDS), *models)]


def timed(work):
    began = time.perf_counter()
    answer = work()
    return [(time.perf_counter() - began, answer)]


def readme():
    text, names = (Path(__file__).parents[1] / "README.md").read_text(), {"print": lambda *_: None}
    assert jh.fit  # Importing is the same for both, and is timed with the whole process.
    return timed(lambda: exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names) or names["fit"].loglik)


def compare():
    data, verb = bathtub_data(), jh.compare
    return timed(lambda: verb(data).best.loglik)


def regression(path):
    data, verb = jh.read_lifetimes(path), jh.fit
    return timed(lambda: verb("weibull", data, ph="hormon + age + nodes").loglik)


def dropped():
    """Megabytes and memory maps after each hundred models. Every fifth is bootstrapped, which compiles."""
    data, found = bathtub_data(), []
    for i in range(1, 501):
        fit = jh.fit(jh.expression(f"a / (t + b) + c * t^{1 + i / 1000}"), data)
        fit.distribution.quantile(0.1)
        if i % 5 == 0:
            fit.bootstrap(64, seed=0)
        if i % 100 == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            found.append((i, pages / 256, len(Path("/proc/self/maps").read_text().splitlines())))
    return found


def counted():
    """Seconds a replicate, for 40 failures among more and more units."""
    found = []
    for units in (1_350, 135_000, 13_500_000):
        ages, count = [*np.linspace(200, 990, 40), 400, 700, 1000], [1] * 40 + [units // 3] * 3
        fit = jh.fit("weibull", jh.Lifetimes(ages, np.arange(43) < 40, weight=count))
        seconds = []
        for kind in ("parametric", "cases"):
            fit.bootstrap(2000, seed=0, kind=kind)
            seconds.append(timed(lambda: fit.bootstrap(2000, seed=1, kind=kind))[0][0] / 2000)  # noqa: B023
        found.append((units, *seconds))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])), flush=True)
