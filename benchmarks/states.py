"""Models of several states against flexsurv and msm, and their growth with the number of visits.

It reads bosms3.csv and cav.csv from ../shared/reference/states, or from the folder given. The peers need Rscript with both packages.
"""

import resource
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

HERE = Path(__file__).parent
CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
REPLICATES, PEERS_REPLICATES = 1000, 60


def stays(path, clock):
    """Seconds for the first and a later thousand refits with their probabilities, then one chance and its spread."""
    import jaxhaz as jh

    fit = jh.fit(jh.multistate(dict.fromkeys([(1, 2), (1, 3), (2, 3)], "weibull"), clock), jh.read_transitions(path))
    seconds = []
    for seed in range(4):
        began = time.perf_counter()
        found = fit.bootstrap(REPLICATES, seed=seed).derive(
            lambda life: life.transition_probabilities(5), method="percentile"
        )
        seconds.append(time.perf_counter() - began)
    print(seconds[0], sorted(seconds[1:])[1], found.estimate[0, 1], found.se[0, 1])


def panel(path, copies="1", ill="exponential"):
    """Seconds, the log-likelihood of one copy of the units, and the peak MB. Copies differ slightly in their times."""
    import numpy as np

    import jaxhaz as jh

    model, count = jh.multistate(dict.fromkeys(CAV, "exponential") | {(1, 2): ill}), int(copies)
    began, data = time.perf_counter(), jh.read_panel(path, time="years", exact=4)
    if count > 1:
        rows, copy = np.genfromtxt(path, delimiter=",", names=True), np.arange(count).repeat(len(data) + int(data.n))
        frame = {name: np.tile(rows[name], count) for name in rows.dtype.names}
        frame |= {"id": frame["id"] * count + copy, "years": frame["years"] * (1 + 1e-6 * copy)}
        began, data = time.perf_counter(), jh.Lifetimes.panel(frame, time="years", exact=4)
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    fit = jh.fit(model, data, ph="sex" if ill == "exponential" else None)
    print(time.perf_counter() - began, fit.loglik / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def fresh(*words):
    """The whole process's seconds, and the numbers that it prints."""
    began = time.perf_counter()
    output = subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - began, *map(float, output.split())


def main(folder):
    ours, theirs = (sys.executable, __file__), ("Rscript", HERE / "states.R")
    loads = ["Rscript", "-e", "library(flexsurv); library(msm)"]
    if not (has_r := shutil.which("Rscript") and not subprocess.run(loads, capture_output=True).returncode):
        print("R with flexsurv and msm was not found, so there are no ratios.")
    for clock in ("forward", "reset"):
        _, first, later, chance, spread = fresh(*ours, "stays", folder / "bosms3.csv", clock)
        print(
            f"{REPLICATES} refits, {clock} clock: first {first:.2f} s, later {later:.2f} s; P = {chance:.4f} ± {spread:.4f}"
        )
        if has_r:
            _, seconds, chance, spread = fresh(*theirs, "stays", folder / "bosms3.csv", clock, PEERS_REPLICATES)
            seconds *= REPLICATES / PEERS_REPLICATES
            print(
                f"  flexsurv {seconds:.1f} s, {seconds / first:.0f} and {seconds / later:.0f} times; P = {chance:.4f} ± {spread:.4f}"
            )
    whole, seconds, loglik, _ = sorted(fresh(*ours, "panel", folder / "cav.csv") for _ in range(3))[1]
    print(f"cav with sex: {seconds:.2f} s, or {whole:.2f} s with the imports; log-likelihood {loglik:.4f}")
    if has_r:
        process, own, loglik = fresh(*theirs, "panel", folder / "cav.csv")
        print(
            f"  msm {own:.2f} s and {process:.2f} s, {own / seconds:.1f} and {process / whole:.1f} times; {loglik:.4f}"
        )
    for ill in ("exponential", "weibull"):
        for copies in (1, 9, 36):
            _, seconds, loglik, peak = fresh(*ours, "panel", folder / "cav.csv", copies, ill)
            print(
                f"{2846 * copies:,} visits, 1->2 {ill}: {seconds:.1f} s, {peak:.0f} MB; log-likelihood of a copy {loglik:.3f}"
            )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        {"stays": stays, "panel": panel}[sys.argv[1]](*sys.argv[2:])
    else:
        main(Path(sys.argv[1]) if sys.argv[1:] else HERE.parents[1] / "shared" / "reference" / "states")
