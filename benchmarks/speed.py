"""jaxhaz beside lifelines, SurPyval, SciPy and R's survival, on the same data in one run.

python benchmarks/speed.py [SECTION ...]

Each library runs in its own process, and its answer must agree with ours before it is timed.
"""

import argparse
import compileall
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from race import Contestant, finish, launch, race

HERE = Path(__file__).parent
REPLICATES = 10_000
OURS, PEERS = ("jaxhaz", "bare", "closed"), ("lifelines", "surpyval", "scipy", "R survreg")
LIFELINES_SCRIPT = "import sys, pandas, lifelines; d = pandas.read_csv(sys.argv[1]); lifelines.WeibullFitter().fit(d.time, d.event).print_summary()"


def write_data(path, family, n):
    """n units, of which a quarter (Weibull) or an eighth (Hjorth) outlive the test."""
    rng = np.random.default_rng(1)
    if family == "weibull":
        life, stop = 10 * rng.weibull(1.5, n), 12
    else:  # Hjorth's hazard is that of a Lomax competing with a Rayleigh.
        life, stop = np.minimum(0.05 * rng.pareto(0.3, n), 2 * rng.weibull(2, n)), 2
    columns = np.stack([np.minimum(life, stop), life <= stop])
    if path.suffix == ".npy":
        np.save(path, columns)
    else:
        np.savetxt(path, columns.T, ["%.12g", "%d"], ",", header="time,event", comments="")


def data_file(folder, family, n, suffix="csv"):
    path = Path(folder) / f"{family}{n}.{suffix}"
    if not path.exists():
        # A child's peak memory starts from its parent's, so this process must never hold a large array.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_data, path, family, n).result()
    return path


def present(library):
    if library == "R survreg":
        loads = ["Rscript", "-e", "library(survival)"]
        found = shutil.which("Rscript") and not subprocess.run(loads, capture_output=True).returncode
    elif library == "C":
        found = shutil.which("cc")
    else:
        found = library in (*OURS, "quad") or importlib.util.find_spec(library)
    if not found:
        print(f"(skipped: {library} is not installed)")
    return bool(found)


def enter(library, job, path, count=1):
    if library == "R survreg":
        command = ["Rscript", HERE / "survreg.R"]
    else:
        command = [sys.executable, HERE / "contestants.py", library]
    # A peer's bootstrap has a process on every core, where BLAS threads would only compete.
    threads = {"OPENBLAS_NUM_THREADS": "1"} if job == "bootstrap" and library not in OURS else {}
    return Contestant(library, [*command, job, path, count], count, **threads)


def figure(value):
    return value if isinstance(value, str) else f"{float(f'{value:.3g}'):,g}"


def table(title, columns, rows):
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(
            "| " + " | ".join(map(figure, row)) + " |",
            flush=True,
        )


def results(title, contestants, unit, factor, repeats=1):
    """Print a race. A contestant that ran fewer than `repeats` has the rest added to its cold time at its warm rate."""
    ours, rows = contestants[0], []
    for each in contestants:
        ratios, cold = each.ratios(ours), each.cold + (repeats - each.count) * each.warm
        span = "" if each is ours else f"{figure(ratios.min())}–{figure(ratios.max())}"
        whole = (cold, cold / ours.cold, each.megabytes) if each.count <= repeats else ("", "", "")
        rows.append((each.name, factor * each.warm, np.median(ratios), span, *whole))
    table(title, ("library", f"warm {unit}", "warm ratio", "its range", "cold s", "cold ratio", "peak MB"), rows)


def loops_in_c(folder, path, shape):
    t, failed = np.loadtxt(path, delimiter=",", skiprows=1).T
    scale, count = (np.sum(t**shape) / failed.sum()) ** (1 / shape), 5 * REPLICATES
    for i, (label, flags) in enumerate([("-O3", []), ("vector maths", ["-march=native", "-ffast-math"])]):
        program = Path(folder) / f"loop{i}"
        finish(launch(["cc", "-O3", *flags, HERE / "weibull_loop.c", "-o", program, "-lm"]))
        yield Contestant(f"C, one core, {label}", [program, shape, scale, t.max(), len(t), count], count)


def bootstrap(folder):
    path = data_file(folder, "weibull", 100)
    counts = {"jaxhaz": REPLICATES, "R survreg": 2000, "lifelines": 60, "surpyval": 100, "scipy": 60}
    field = [enter(library, "bootstrap", path, count) for library, count in counts.items() if present(library)]
    field += loops_in_c(folder, path, field[0].answer["first"]) if present("C") else []
    results("Parametric bootstrap, censored Weibull, n = 100", race(field, 11), "µs each", 1e6, REPLICATES)


def bathtub(folder):
    path, counts = data_file(folder, "hjorth", 100), {"bare": REPLICATES, "closed": REPLICATES, "quad": 60}
    field = race([enter(library, "bootstrap", path, count) for library, count in counts.items()], 5)
    results("Parametric bootstrap, Hjorth's bathtub as a bare hazard, n = 100", field, "µs each", 1e6, REPLICATES)


def fits(title, path, libraries, turns):
    results(title, race([enter(library, "fit", path) for library in libraries if present(library)], turns), "ms", 1e3)


def small(folder):
    fits("One Weibull fit, 100 rows", data_file(folder, "weibull", 100), ("jaxhaz", *PEERS), 31)


def large(folder):
    fits("One Weibull fit, a million rows", data_file(folder, "weibull", 10**6), ("jaxhaz", *PEERS), 5)
    path = data_file(folder, "hjorth", 10**6, "npy")
    fits("One fit of the bare Hjorth hazard, a million rows", path, ("bare", "closed"), 5)


def scaling(folder):
    jobs = [
        *(("fit, rows", n, "fit", data_file(folder, "weibull", n, "npy"), 1) for n in (10**6, 10**7)),
        *(("read a CSV and fit, rows", n, "read", data_file(folder, "weibull", n), 1) for n in (10**5, 10**6)),
        *(("bootstrap, replicates", n, "bootstrap", data_file(folder, "weibull", 100), n) for n in (10**5, 10**6)),
    ]
    rows = []
    for label, size, job, path, count in jobs:
        (ours,) = race([enter("jaxhaz", job, path, count)], 3 if count == 1 else 1)
        rows.append((label, f"{size:,}", ours.warm * count, ours.megabytes))
    table("Growth with size", ("job", "size", "warm s", "peak MB"), rows)


def regression_file(folder):
    """The German Breast Cancer Study Group's data, which come with lifelines."""
    path = Path(folder) / "gbsg.csv"
    script = "import sys, lifelines.datasets as d; f = d.load_gbsg2(); f.assign(event=f.cens, hormon=1 * (f.horTh == 'yes'), nodes=f.pnodes)['time event hormon age nodes'.split()].to_csv(sys.argv[1], index=False)"
    if not path.exists():
        finish(launch([sys.executable, "-c", script, path]))
    return path


def regression(folder):
    for kind in ("parametric", "cases"):
        counts = {"jaxhaz": 4000, "R survreg": 300}
        field = [enter(name, kind, regression_file(folder), count) for name, count in counts.items() if present(name)]
        results(f"{kind.capitalize()} bootstrap, Weibull regression, 686 rows", race(field, 7), "µs each", 1e6, 4000)


def newest(folder):
    """This JAX in turns with that of NEWER_PYTHON, an interpreter in which jaxhaz is installed too."""
    if not (python := os.environ.get("NEWER_PYTHON")):
        return print("(skipped: NEWER_PYTHON is not set)")
    rows = []
    for label, library, job, family, count in (
        ("Weibull bootstrap", "jaxhaz", "bootstrap", "weibull", 3 * REPLICATES),
        ("bare Hjorth bootstrap", "bare", "bootstrap", "hjorth", REPLICATES),
        ("one small fit", "jaxhaz", "fit", "weibull", 1),
    ):
        words = [HERE / "contestants.py", library, job, data_file(folder, family, 100), count]
        here, there = race([Contestant(library, [each, *words], count) for each in (sys.executable, python)], 31)
        rows.append((label, np.median(there.ratios(here)), there.cold / here.cold))
    return table("The newest JAX", ("job", "warm ratio", "cold ratio"), rows)


def run_sections(description, functions):
    """Run the sections that the command line names, or all."""
    sections = {section.__name__: section for section in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    names = parser.parse_args().sections or sections
    if unknown := set(names) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    # pip compiled the peers to bytecode as it installed them, and a checkout may not have been.
    compileall.compile_dir(Path(importlib.util.find_spec("jaxhaz").origin).parent, quiet=1)
    where = launch([sys.executable, "-c", "import jax; print('JAX', jax.__version__, 'on', *jax.local_devices())"])
    print(where.communicate()[0].strip())
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            sections[name](scratch)


if __name__ == "__main__":
    run_sections(__doc__, (bootstrap, bathtub, regression, small, large, scaling, newest))
