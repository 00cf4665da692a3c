"""First answers: what a new formula costs in a fresh process, with no disk cache.

python benchmarks/first.py [SECTION ...]

The yardstick is the first release, which compiled its solver around every model. It is taken from git.
"""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from race import finish, launch
from speed import LIFELINES_SCRIPT, data_file, present, regression_file, run_sections, table

HERE = Path(__file__).parent
RELEASE = "0407318"
REFERENCE = HERE.parents[1] / "shared" / "reference"
SURPYVAL_SCRIPT = "import sys, numpy, surpyval; t, e = numpy.loadtxt(sys.argv[1], delimiter=',', skiprows=1).T; print(surpyval.Weibull.fit(t, c=1 - e))"
OUR_SCRIPT = """
import sys, jaxhaz as jh
model = jh.hazard(b=jh.positive, g=jh.positive, d=jh.positive)(lambda t, b, g, d: b / (t + g) + d * t)
print(jh.fit(model, jh.read_lifetimes(sys.argv[1])))
"""


@functools.cache
def release(folder):
    target = Path(folder) / "release"
    target.mkdir()
    archive = subprocess.run(["git", "archive", RELEASE, "jaxhaz"], cwd=HERE.parent, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", target], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", target], check=True)
    return target


def job(*words, **environment):
    process = launch([sys.executable, HERE / "first_jobs.py", *words], **environment)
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


def against_release(folder):
    jobs = {
        "an edit, {} parameters": ["editing"],
        "the README's example": ["readme"],
        "`jh.compare`": ["compare"],
        "a first regression": ["regression", regression_file(folder)],
    }
    rows = []
    for label, words in jobs.items():
        turns = [(job(*words, PYTHONPATH=str(release(folder))), job(*words)) for _ in range(3)]
        then, now = np.median(turns, axis=0)
        if np.any(now[:, 1] < then[:, 1] - 1e-4):
            sys.exit(f"{label}: the log-likelihoods {now[:, 1]} are below the release's {then[:, 1]}.")
        pairs = zip((3, 3, 4, 4, 5), now[:, 0], then[:, 0], strict=False)
        rows += [(label.format(size), ours, theirs, theirs / ours) for size, ours, theirs in pairs]
    table("In a running process, against the first release", ("job", "seconds", "the release", "ratio"), rows)


def printed(folder):
    if not (REFERENCE / "printed.json").exists():
        print("Skipping the printed formulas, which are not beside this checkout.")
        return
    bare, typed = np.split(job("printed", REFERENCE)[:, 0], [5])
    rows = [
        (label, np.median(s), np.median(s) / np.median(bare), s.max())
        for label, s in (("5 bare hazards", bare), (f"{len(typed)} printed formulas", typed))
    ]
    table("An edit, on 30 devices", ("models", "median s", "ratio", "slowest s"), rows)


def counted(folder):
    rows = [(f"{units:,.0f}", *(1e6 * each for each in seconds)) for units, *seconds in job("counted")]
    table("Bootstrap of 43 counted rows with 40 failures", ("units", "parametric, µs each", "cases, µs each"), rows)


def dropped(folder):
    table("Models fitted and dropped in one process", ("models", "MB", "memory maps"), job("dropped"))


if __name__ == "__main__":
    run_sections(__doc__, (process, against_release, printed, counted, dropped))
