"""A paper's simulation study, cold, against a SciPy loop: 5 sizes x 6 methods x 1,000 studies of a printed cdf.

python benchmarks/study.py [--loop 20] [--turns 3]

The loop starts at the truth and finds estimates only. It runs `--loop` studies, and its time is extrapolated.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings

import numpy as np
from race import launch

SIZES, STUDIES = (30, 50, 100, 150, 200), 1000
METHODS = ("mle", "spacing", "least_squares", "weighted_least_squares", "cramer_von_mises", "anderson_darling")
SEARCHES = ("checked", "none")
FORMULAS = {
    "modified Weibull": ("1 - exp(-a * t^b * exp(c * t))", {"a": 0.3, "b": 0.6, "c": 0.8}),
    "extended Chen": ("(1 - exp(c * (1 - exp(t^b))))^a", {"a": 0.5, "b": 0.8, "c": 1.0}),
}


def modified_weibull(t, a, b, c, density):
    spent = a * t**b * np.exp(c * t)
    return np.log(spent * (b / t + c)) - spent if density else -np.expm1(-spent)


def extended_chen(t, a, b, c, density):
    power = t**b
    spent = c * np.expm1(power)
    base = -np.expm1(-spent)
    return np.log(a * b * c * power / t) + power - spent + (a - 1) * np.log(base) if density else base**a


def loss_of(method, formula, t):
    """A criterion of sorted times as papers write it, in the logs of the parameters."""
    n, i = len(t), np.arange(1, len(t) + 1)
    of_cdf = {
        "spacing": lambda u: -np.log(np.diff(u, prepend=0, append=1)).sum(),
        "least_squares": lambda u: ((u - i / (n + 1)) ** 2).sum(),
        "weighted_least_squares": lambda u: ((n + 1) ** 2 * (n + 2) / (i * (n - i + 1)) * (u - i / (n + 1)) ** 2).sum(),
        "cramer_von_mises": lambda u: ((u - (2 * i - 1) / (2 * n)) ** 2).sum(),
        "anderson_darling": lambda u: -n - ((2 * i - 1) * (np.log(u) + np.log1p(-u[::-1]))).sum() / n,
    }
    if method == "mle":
        return lambda z: -formula(t, *np.exp(z), True).sum()
    return lambda z: of_cdf[method](formula(t, *np.exp(z), False))


def truth_of(name):
    import jaxhaz as jh

    return jh.expression(FORMULAS[name][0], form="cdf")(**FORMULAS[name][1])


def ours(name, search):
    import jaxhaz as jh

    frame = jh.simulation_study(truth_of(name), SIZES, STUDIES, methods=METHODS, search=search, seed=0)._whole()
    print(json.dumps(len(frame.rows)))


def cold(name, search):
    began = time.perf_counter()
    with launch([sys.executable, __file__, "--ours", name, search]) as process:
        if json.loads(process.stdout.readline()) != 3 * len(SIZES) * len(METHODS):
            raise subprocess.CalledProcessError(1, process.args)
        return time.perf_counter() - began


def loop(name, solver, count):
    """The seconds for all the studies, and the share of its fits that are within 0.001 of jaxhaz's in its criterion."""
    from scipy.optimize import minimize

    import jaxhaz as jh
    from jaxhaz.estimation.estimating import fitted

    truth, formula = truth_of(name), {"modified Weibull": modified_weibull, "extended Chen": extended_chen}[name]
    start, seconds, reached = np.log(list(FORMULAS[name][1].values())), 0.0, []
    for n in SIZES:
        for number in range(count):
            t = np.sort(truth.sample(n, seed=number))
            for method in METHODS:
                loss, began = loss_of(method, formula, t), time.perf_counter()
                found = minimize(loss, start, method=solver)
                seconds += time.perf_counter() - began
                if number < 2:
                    best = fitted(truth.model, truth._family, jh.Lifetimes(t), {}, method=method).params
                    reached.append(found.fun < loss(np.log([best[key] for key in "abc"])) + 1e-3)
    return seconds * STUDIES / count, np.mean(reached)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loop", type=int, default=20)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--ours", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.ours:
        return ours(*options.ours)
    solvers = ("BFGS", "Nelder-Mead", "L-BFGS-B")
    print("| formula | search | seconds | " + " | ".join(f"{each}: s (reached) | ratio" for each in solvers) + " |")
    print("|---" * 9 + "|")
    for name in FORMULAS:
        # The two sides take turns, since a shared machine's speed drifts.
        turns = [
            ([loop(name, solver, options.loop) for solver in solvers], [cold(name, each) for each in SEARCHES])
            for _ in range(options.turns)
        ]
        loops, colds = (np.array(each) for each in zip(*turns, strict=True))
        for search, seconds in zip(SEARCHES, colds.T, strict=True):
            ratios = np.median(loops[:, :, 0] / seconds[:, None], axis=0)
            cells = (
                f"{s:.0f} ({share:.0%}) | {r:.0f}"
                for (s, share), r in zip(np.median(loops, axis=0), ratios, strict=True)
            )
            print(f"| {name} | {search} | {np.median(seconds):.1f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
