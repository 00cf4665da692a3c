"""jaxhaz beside lifelines, SurPyval, SciPy and R's survival, on the same data in one run.

python benchmarks/speed.py [SECTION ...]

Each library runs in its own process, and its answer must agree with ours before its time is reported.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
REPLICATES = 10_000
LIFELINES_SCRIPT = "import sys, pandas, lifelines; d = pandas.read_csv(sys.argv[1]); lifelines.WeibullFitter().fit(d.time, d.event).print_summary()"


def data_file(folder, family, n, suffix="csv"):
    """n units, of which a quarter (Weibull) or an eighth (Hjorth) outlive the test."""
    path = Path(folder) / f"{family}{n}.{suffix}"
    if not path.exists():
        rng = np.random.default_rng(1)
        # Hjorth's hazard is that of a Lomax competing with a Rayleigh.
        life = (
            10 * rng.weibull(1.5, n)
            if family == "weibull"
            else np.minimum(0.05 * rng.pareto(0.3, n), 2 * rng.weibull(2, n))
        )
        stop = 12 if family == "weibull" else 2
        columns = np.stack([np.minimum(life, stop), life <= stop])
        np.save(path, columns) if suffix == "npy" else np.savetxt(
            path, columns.T, ["%.12g", "%d"], ",", header="time,event", comments=""
        )
    return path


def execute(command, **environment):
    """The output of a command, its seconds from start to end, and its peak megabytes."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env={**inherited, **environment}
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    return output, time.perf_counter() - began, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def present(library):
    if library == "R survreg":
        found = (
            shutil.which("Rscript")
            and not subprocess.run(["Rscript", "-e", "library(survival)"], capture_output=True).returncode
        )
    else:
        found = (
            shutil.which("cc") if library == "C" else importlib.util.find_spec({"quad": "scipy"}.get(library, library))
        )
    if not found:
        print(f"(skipped: {library} is not installed)")
    return bool(found)


def measure(library, job, path, count):
    if library == "R survreg":
        output, whole, megabytes = execute(
            ["Rscript", HERE / "survreg.R", path, count if job == "bootstrap" else min(count, 1) - 1]
        )
        result = dict(zip(("first", "loglik", "seconds", "spread"), map(float, output.split()), strict=True))
    else:
        output, whole, megabytes = execute([sys.executable, HERE / "contestants.py", library, job, path, count])
        result = json.loads(output)
    return {**result, "whole": whole, "megabytes": megabytes}


def agreed(library, theirs, ours):
    """Stop unless a peer found our maximum, and a bootstrap spread like ours."""
    same = abs(theirs["loglik"] - ours["loglik"]) < 1e-4 + 1e-8 * abs(ours["loglik"]) and np.isclose(
        theirs["first"], ours["first"], 2e-3
    )
    if not same or ("spread" in ours and not np.isclose(theirs["spread"], ours["spread"], 0.35)):
        sys.exit(f"{library} disagrees: {theirs} against {ours}.")
    return theirs


def table(title, columns, rows):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(
            "| " + " | ".join(cell if isinstance(cell, str) else f"{float(f'{cell:.3g}'):,g}" for cell in row) + " |",
            flush=True,
        )


def _bootstrap_table(title, path, own, peers, extra=lambda ours: []):
    ours = measure(own, "bootstrap", path, REPLICATES)
    cold = measure(own, "once", path, REPLICATES)["whole"]
    rows = [(own, REPLICATES, 1e6 * ours["seconds"] / REPLICATES, 1, cold, 1, ours["megabytes"])]
    for library, count in peers.items():
        if library == "closed" or present(library):
            theirs = agreed(library, measure(library, "bootstrap", path, count), ours)
            scaled = theirs["seconds"] * REPLICATES / count
            whole = (
                measure(library, "once", path, count)["whole"]
                if library == "closed"
                else theirs["whole"] - theirs["seconds"] + scaled
            )
            rows.append(
                (
                    library,
                    count,
                    1e6 * scaled / REPLICATES,
                    scaled / ours["seconds"],
                    whole,
                    whole / cold,
                    theirs["megabytes"],
                )
            )
    table(
        title,
        ("library", "replicates run", "warm µs each", "warm ratio", "cold s for 10,000", "cold ratio", "peak MB"),
        rows + extra(ours),
    )


def bootstrap(folder):
    path = data_file(folder, "weibull", 100)

    def limit(ours):
        if not present("C"):
            return []
        program, (t, failed) = Path(folder) / "loop", np.loadtxt(path, delimiter=",", skiprows=1).T
        fastest, portable = ["-march=native", "-ffast-math"], []
        rows = []
        for label, flags in (("C, one core, -O3", portable), ("C, one core, vector maths", fastest)):
            execute(["cc", "-O3", *flags, HERE / "weibull_loop.c", "-o", program, "-lm"])
            scale = (np.sum(t ** ours["first"]) / failed.sum()) ** (1 / ours["first"])
            seconds, _, spread = map(
                float, execute([program, ours["first"], scale, t.max(), 100, 20 * REPLICATES])[0].split()
            )
            agreed("C", {**ours, "spread": spread}, ours)
            rows.append(
                (label, 20 * REPLICATES, 1e6 * seconds / 20 / REPLICATES, seconds / 20 / ours["seconds"], "", "", "")
            )
        return rows

    peers = {"R survreg": 3000, "lifelines": 150, "surpyval": 300, "scipy": 150}
    _bootstrap_table("Parametric bootstrap, censored Weibull, n = 100", path, "jaxhaz", peers, limit)


def bathtub(folder):
    _bootstrap_table(
        "Parametric bootstrap, Hjorth's bathtub as a bare hazard, n = 100",
        data_file(folder, "hjorth", 100),
        "bare",
        {"closed": REPLICATES, "quad": 60},
    )


def _fit_table(title, path, own, peers, repeats):
    ours, rows = measure(own, "fit", path, repeats), []
    for library in (own, *peers):
        if library in (own, "closed") or present(library):
            count = repeats if library in (own, "closed") or repeats > 9 else 1  # Peers take seconds on large data.
            theirs = ours if library == own else agreed(library, measure(library, "fit", path, count), ours)
            cold = theirs["whole"] - theirs["seconds"] * (1 if library == "R survreg" else count)
            rows.append(
                [
                    library,
                    1e3 * theirs["seconds"],
                    theirs["seconds"] / ours["seconds"],
                    cold,
                    theirs["megabytes"],
                ]
            )
    table(
        title,
        ("library", "warm ms", "warm ratio", "cold s", "cold ratio", "peak MB"),
        [(*row[:4], row[3] / rows[0][3], row[4]) for row in rows],
    )


def small(folder):
    _fit_table(
        "One Weibull fit, 100 rows",
        data_file(folder, "weibull", 100),
        "jaxhaz",
        ("lifelines", "surpyval", "scipy", "R survreg"),
        31,
    )


def large(folder):
    _fit_table(
        "One Weibull fit, a million rows",
        data_file(folder, "weibull", 10**6),
        "jaxhaz",
        ("lifelines", "surpyval", "scipy", "R survreg"),
        3,
    )
    _fit_table(
        "One fit of the bare Hjorth hazard, a million rows",
        data_file(folder, "hjorth", 10**6, "npy"),
        "bare",
        ("closed",),
        5,
    )


def scaling(folder):
    jobs = [("fit, rows", "fit", n, "npy") for n in (10**6, 10**7)] + [
        ("read a CSV and fit, rows", "read", n, "csv") for n in (10**5, 10**6)
    ]
    rows = [
        (label, n, measure("jaxhaz", job, data_file(folder, "weibull", n, suffix), 3)) for label, job, n, suffix in jobs
    ]
    rows += [
        ("bootstrap, replicates", n, measure("jaxhaz", "bootstrap", data_file(folder, "weibull", 100), n))
        for n in (10**5, 10**6)
    ]
    table(
        "Growth with size",
        ("job", "size", "warm s", "peak MB"),
        [(label, f"{n:,}", result["seconds"], result["megabytes"]) for label, n, result in rows],
    )


def command(folder):
    if not present("lifelines"):
        return
    path, runs = data_file(folder, "weibull", 100), {}
    ours = [sys.executable, "-m", "jaxhaz", "fit", path, "--model", "weibull"]
    for turn in range(5):  # In turns, so that a slow spell of the machine falls on all three.
        cache = str(Path(folder) / f"cache{turn}")
        for label, arguments in (
            ("lifelines script", [sys.executable, "-c", LIFELINES_SCRIPT, path]),
            ("jaxhaz fit, cache empty", ours),
            ("jaxhaz fit, cache warm", ours),
        ):
            runs.setdefault(label, []).append(execute(arguments, JAXHAZ_CACHE=cache)[1:])
    medians = {label: np.median(values, axis=0) for label, values in runs.items()}
    rows = [
        (label, seconds, seconds / medians["lifelines script"][0], megabytes)
        for label, (seconds, megabytes) in medians.items()
    ]
    table("A whole process that reads and fits 100 rows", ("command", "seconds", "times lifelines", "peak MB"), rows)


SECTIONS = {section.__name__: section for section in (bootstrap, bathtub, small, large, scaling, command)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    with tempfile.TemporaryDirectory() as scratch:
        for name in parser.parse_args().sections or SECTIONS:
            SECTIONS[name](scratch)
