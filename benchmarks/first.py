"""First answers: what a new formula costs in a fresh process, with no disk cache.

python benchmarks/first.py [SECTION ...]
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from race import finish, launch
from speed import LIFELINES_SCRIPT, data_file, present, regression_file, run_sections, table

HERE = Path(__file__).parent
REFERENCE = HERE.parents[1] / "shared" / "reference"
SURPYVAL_SCRIPT = "import sys, numpy, surpyval; t, e = numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1).T; print(surpyval.Weibull.fit(t, c=1 - e))"
OUR_SCRIPT = """
import sys, jaxhaz as jh
model = jh.hazard(b=jh.positive, g=jh.positive, d=jh.positive)(lambda t, b, g, d: b / (t + g) + d * t)
print(jh.fit(model, jh.read_lifetimes(sys.argv[1])))
"""


def job(*words):
    process = launch([sys.executable, HERE / "first_jobs.py", *words])
    line = process.stdout.readline()
    finish(process)
    return np.array(json.loads(line))


def process(folder):
    path = data_file(folder, "hjorth", 100)
    scripts = {"jaxhaz": OUR_SCRIPT, "lifelines": LIFELINES_SCRIPT, "surpyval": SURPYVAL_SCRIPT}
    runs = {library: [] for library in scripts if present(library)}
    for _ in range(9):
        for library, found in runs.items():
            began = time.perf_counter()
            megabytes = finish(launch([sys.executable, "-c", scripts[library], path]))
            found.append((time.perf_counter() - began, megabytes))
    runs = {library: np.transpose(found) for library, found in runs.items()}
    rows = [(k, np.median(s), np.median(s / runs["jaxhaz"][0]), np.median(mb)) for k, (s, mb) in runs.items()]
    table("A whole process that reads, fits and prints 100 rows", ("library", "seconds", "ratio", "peak MB"), rows)


def running(folder):
    jobs = {
        "a trial, {} parameters": ["trials"],
        "the README's example": ["readme"],
        "`jh.compare`": ["compare"],
        "a first regression": ["regression", regression_file(folder)],
    }
    rows = []
    for label, words in jobs.items():
        seconds = np.median([job(*words)[:, 0] for _ in range(3)], axis=0)
        rows += [(label.format(size), each) for size, each in zip((3, 3, 4, 4, 5), seconds, strict=False)]
    table("In a running process", ("job", "seconds"), rows)


def printed(folder):
    if not (REFERENCE / "printed.json").exists():
        print("Skipping the printed formulas, which are not beside this checkout.")
        return
    bare, typed = np.split(job("printed", REFERENCE)[:, 0], [5])
    rows = [
        (label, np.median(s), np.median(s) / np.median(bare), s.max())
        for label, s in (("5 bare hazards", bare), (f"{len(typed)} printed formulas", typed))
    ]
    table("A trial, on 30 devices", ("models", "median s", "ratio", "slowest s"), rows)


def counted(folder):
    rows = [(f"{units:,.0f}", *(1e6 * each for each in seconds)) for units, *seconds in job("counted")]
    table("Bootstrap of 43 counted rows with 40 failures", ("units", "parametric, µs each", "cases, µs each"), rows)


def dropped(folder):
    table("Models fitted and dropped in one process", ("models", "MB", "memory maps"), job("dropped"))


if __name__ == "__main__":
    run_sections(__doc__, (process, running, printed, counted, dropped))
