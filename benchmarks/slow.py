"""The slow tail, each job in a fresh process and as a ratio to the default `jh.compare`.

python benchmarks/slow.py [--against CHECKOUT] [--limit 120] [JOB ...]
python benchmarks/slow.py --grid

With --against, another checkout runs each job too. --grid crosses models, forms and structures, and prints the ten slowest cells.
"""

import argparse
import itertools
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import slow_jobs

import jaxhaz as jh

FORMULAS = {
    "Weibull": {
        "hazard": "k/s*(t/s)^(k-1)",
        "cdf": "1-exp(-(t/s)^k)",
        "density": "k/s*(t/s)^(k-1)*exp(-(t/s)^k)",
    },
    "gamma": {"cdf": "gammainc(k, t/s)", "density": "t^(k-1)*exp(-t/s)/(gamma(k)*s^k)"},
    "Burr": {"hazard": "c*k/s*(t/s)^(k-1)/(1+(t/s)^k)", "survival": "(1+(t/s)^k)^(-c)"},
}
STRUCTURES = {
    "plain": {},
    "aft": {"aft": "x"},
    "formula": {"formula": {"k": "x"}},
    "varying": {"varying": {"x": 1}},
    "frailty": {"frailty": "ward"},
    "background": {"background": "rate"},
}


def timed(job, limit, checkout=None):
    """The job's value and seconds; NaN and infinity if it passes the limit, and None if its data are absent."""
    environment = {**os.environ, **({"PYTHONPATH": str(Path(checkout).resolve())} if checkout else {})}
    command = [sys.executable, slow_jobs.__file__, job]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, env=environment)
    except subprocess.TimeoutExpired:
        return np.nan, np.inf
    if "FileNotFoundError" in done.stderr:
        return None
    return tuple(map(float, done.stdout.split()[:2])) if done.stdout else sys.exit(done.stderr)


def tail(jobs, limit, against):
    unit = np.median([timed("compare", limit, against)[1] for _ in range(3)])
    print(
        f"`jh.compare` takes {unit:.2f} s.\n\n| job | seconds | ratio | value |"
        + " other's s | its value |" * bool(against)
    )
    print("|---" * (4 + 2 * bool(against)) + "|")
    for job in jobs:
        if (found := timed(job, limit)) is None:
            print(f"| {job.replace('_', ' ')} | its data are absent |")
            continue
        other = " {1:.3g} | {0:.9g} |".format(*timed(job, limit, against)) if against else ""
        print(
            f"| {job.replace('_', ' ')} | {found[1]:.2g} | {found[1] / unit:.2g} | {found[0]:.9g} |{other}", flush=True
        )


def grid(limit):
    rng, cells = np.random.default_rng(0), []
    x, ward = rng.normal(size=200), np.arange(200) // 10
    life = rng.gamma(2, size=200) * np.exp(0.3 * x + 0.3 * rng.normal(size=20)[ward])
    data = jh.Lifetimes(np.minimum(life, 4), life < 4, covariates={"x": x, "ward": ward, "rate": np.full(200, 0.01)})
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    forms = [(name, form, text) for name, texts in FORMULAS.items() for form, text in texts.items()]
    for (name, form, text), (structure, options) in itertools.product(forms, STRUCTURES.items()):
        began = time.perf_counter()
        status = jh.fit(jh.expression(text, form=form), data, time_limit=limit, **options).status
        cells.append((time.perf_counter() - began, name, form, structure, status))
    print(f"The median of {len(cells)} cells takes {np.median([cell[0] for cell in cells]):.2g} s.\n")
    print("| seconds | model | form | structure | verdict |\n|---|---|---|---|---|")
    for seconds, *words in sorted(cells, reverse=True)[:10]:
        print(f"| {seconds:.2g} | {' | '.join(words)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[job.__name__ for job in slow_jobs.JOBS])
    parser.add_argument("--against")
    parser.add_argument("--limit", type=float, default=120)
    parser.add_argument("--grid", action="store_true")
    given = parser.parse_args()
    grid(given.limit) if given.grid else tail(given.jobs, given.limit, given.against)
