"""How often each 95% interval covers the truth, and how often each 5% test rejects a true model.

python benchmarks/error_rates.py [--studies 2000] [--part intervals | few | forecasts | processes]
"""

import argparse
import contextlib
import multiprocessing
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxhaz as jh

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oracles.simulated_processes import PROCESSES, fit_rows

# One chunk each. With 255 replicates a test at 12/256 is exact, and its size should be 4.7%.
REPLICATES = 255
SHARES = np.linspace(0.05, 0.75, 8)


@jh.hazard(early=jh.nonnegative, wear=jh.nonnegative)
def bathtub(t, early, wear):
    return early / jnp.sqrt(t) + wear * t


# The truth is simulated from the closed form, and fitted as a bare hazard.
TRUE_BATHTUB = jh.expression("2 * early * sqrt(t) + wear * t^2 / 2", form="cumulative_hazard")(early=0.3, wear=1)
# A quarter of the Weibull units, and a tenth of the bathtub's, outlive the test.
SCENARIOS = {
    "Weibull": (jh.models.weibull, jh.models.weibull(shape=1.5, scale=10), 0.75),
    "bathtub": (bathtub, TRUE_BATHTUB, 0.9),
}


def b10(life):
    return life.quantile(0.1)


def one_study(model, truth, share, n, number):
    life, stop, t = truth.sample(n, seed=number), truth.quantile(share), truth.quantile(SHARES)
    fit = jh.fit(model, np.minimum(life, stop), life <= stop)
    replicates, result = fit.bootstrap(2 * REPLICATES + 1, seed=number), {}
    intervals = {method: fit.ci(method=method) for method in ("wald", "profile")}
    intervals |= {method: replicates.ci(method=method) for method in ("percentile", "basic", "bca", "studentized")}
    for method, limits in intervals.items():
        for position, (name, (low, high)) in zip(("shape or early", "scale or wear"), limits.items(), strict=True):
            result[f"{position}: {method}"] = low <= truth.params[name] <= high
    derived = fit.derive(b10, scale="log", method="wald")
    result["B10 life: delta method, log scale"] = derived.lower <= b10(truth) <= derived.upper
    for curve in ("survival", "hazard"):
        true = getattr(truth, curve)(t)
        narrow, wide = (fit.band(t, curve, simultaneous=whole, method="wald") for whole in (False, True))
        result[f"{curve}: pointwise band"] = narrow.lower[3] <= true[3] <= narrow.upper[3]
        result[f"{curve}: simultaneous band"] = np.all((wide.lower <= true) & (true <= wide.upper))

    tests = vars(fit.goodness_of_fit(REPLICATES, seed=number))
    null = jh.fit(model, fit.data, fixed=dict([next(iter(truth.params.items()))]))
    tests["likelihood ratio, chi-square"] = fit.likelihood_ratio(null)
    tests["likelihood ratio, bootstrap"] = fit.likelihood_ratio(null, bootstrap=REPLICATES, seed=number)
    edges = np.array([0, *truth.quantile(np.linspace(0, 1, 5 if n < 50 else 11)[1:-1]), np.inf])
    # Too few cells may expect five units; the table shows how many studies that leaves.
    with contextlib.suppress(jh.DataError):
        tests["pearson_chi_square"] = jh.fit(
            model, jh.Lifetimes.grouped(edges, np.histogram(life, edges)[0])
        ).chi_square()
    return result | {f"test: {name}": test.pvalue <= 0.05 for name, test in tests.items()}


def one_forecast(design, n, number):
    """A Weibull fleet of one age, or of many, of which a tenth have failed. Its future is simulated with it."""
    rng, result = np.random.default_rng(number), {}
    life, age = 10 * rng.weibull(2, n), np.full(n, 3.25) if design == "one age" else rng.uniform(0.5, 5.5, n)
    if np.sum(life <= age) < 2:
        return result
    found = jh.fit("weibull", np.minimum(life, age), life <= age).forecast([0.5, 3], replicates=REPLICATES, seed=number)
    for horizon, low, high in zip(found.horizon, found.lower, found.upper, strict=True):
        result[f"horizon {horizon:g}"] = low <= np.sum((life > age) & (life <= age + horizon)) <= high
    return result


def few_failures(design, n, number):
    """Weibull tests that end at the failure of a third of the units. For the posterior, the truth is drawn from the prior."""
    rng, prior = np.random.default_rng(number), {"shape": "gamma(6, 4)", "scale": "gamma(10, 1)"}
    truth = jh.models.weibull(shape=rng.gamma(6, 1 / 4), scale=rng.gamma(10))
    life, (new, other) = truth.sample(n, seed=number), (truth.sample(k, seed=number + 10**6 * k) for k in (1, n))
    stop = np.sort(life)[n // 3 - 1]
    data = jh.Lifetimes(np.minimum(life, stop), life <= stop).planned(censor_count=n // 3)
    fit, posterior, t = jh.fit("weibull", data), jh.posterior("weibull", data, prior), truth.quantile(0.2)
    found = {f"B10: {method}": (fit.b_lives(10, method=method), b10(truth)) for method in ("delta", "profile")}
    found["survival: profile band"] = fit.band(t, method="profile"), 0.8
    found["ratio of two fits' B10: delta"] = (
        jh.derive(lambda a, b: b10(a) / b10(b), fit, jh.fit("weibull", other), scale="log", method="wald"),
        1.0,
    )
    found["a new life: calibrated"] = fit.next_failure(replicates=REPLICATES, seed=number), new
    found["a new life: posterior"] = posterior.next_failure(), new
    result = {name: bool(np.all((own.lower <= true) & (true <= own.upper))) for name, (own, true) in found.items()}
    for method in ("hpd", "equal"):
        low, high = posterior.ci(method=method)["shape"]
        result[f"shape: posterior, {method}"] = low <= truth.params["shape"] <= high
    return result


def one_process(name, n, number):
    rows, options, truth = PROCESSES[name](np.random.default_rng(number), n)
    fit = fit_rows(rows, options)
    intervals = {"Wald": fit.ci(method="wald"), "bootstrap": fit.bootstrap(199, seed=number).ci(method="percentile")}
    return {
        f"{name}, {key}": {method: limits[key][0] <= value <= limits[key][1] for method, limits in intervals.items()}
        for key, value in truth.items()
    }


# For each part: its study, the scenarios and sizes, and how many studies it has by default.
PARTS = {
    "intervals": (lambda name, *rest: one_study(*SCENARIOS[name], *rest), SCENARIOS, (30, 200), 2000),
    "few": (few_failures, ("a third fail",), (12, 60), 400),
    "forecasts": (one_forecast, ("one age", "many ages"), (100, 1000), 500),
    "processes": (one_process, PROCESSES, (200,), 200),
}


def batch(task):
    part, scenario, n, numbers = task
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    return [PARTS[part][0](scenario, n, number) for number in numbers]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, default="intervals")
    parser.add_argument("--studies", type=int)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    _, scenarios, sizes, studies = PARTS[options.part]
    options.studies, outcomes = options.studies or studies, defaultdict(lambda: defaultdict(list))
    tasks = [
        (options.part, scenario, n, range(first, min(first + 200, options.studies)))
        for scenario in scenarios
        for n in sizes
        for first in range(0, options.studies, 200)
    ]
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for task, studies in zip(tasks, pool.map(batch, tasks), strict=True):
            for name, outcome in (item for study in studies for item in study.items()):
                by_column = outcome if isinstance(outcome, dict) else {"{}, n = {}".format(*task[1:3]): outcome}
                for column, value in by_column.items():
                    outcomes[name][column].append(value)
    columns = list(dict.fromkeys(column for by_column in outcomes.values() for column in by_column))

    def cell(values):
        rate = np.mean(values)
        return (
            f"{100 * rate:.1f} ± {100 * np.sqrt(rate * (1 - rate) / len(values)):.1f}"
            + f" ({len(values)} studies)" * (len(values) < options.studies)
        )

    print("| per cent | " + " | ".join(columns) + " |\n|" + "---|" * (len(columns) + 1))
    for name, by_column in outcomes.items():
        print(f"| {name} | " + " | ".join(cell(by_column[column]) for column in columns) + " |")


if __name__ == "__main__":
    main()
