"""Does the unaided search find the maximum? For each model, compare it with a fit started at the truth.

python benchmarks/recovery.py [--sets 50] [--verbose] [--published] [MODEL ...]

With --published the models are the typed formulas of tests/oracles/published.py, and mpmath must confirm each log-likelihood.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import jaxhaz as jh

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oracles.published import PUBLISHED

# A fit is "no lower" if it is within this much log-likelihood; on a ridge into a limit, both runs stop a little short.
SLACK = 1e-3
# Twice an honest maximum's gain over the truth is about chi-square, so a gain this large is a spike on one failure.
IMPLAUSIBLE = 25
CONFIRMED = 1e-5
MODELS = {name: model for name in jh.models.__all__ if isinstance(model := getattr(jh.models, name), jh.Model)} | {
    "piecewise_constant": jh.models.piecewise_constant([0.2, 0.5, 1]),
    "royston_parmar": jh.models.royston_parmar([0.05, 0.6, 3]),
}


def true_parameters(name, rng):
    """Random parameters. Families with a time scale get one from 1e-3 to 1e6."""

    def log(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    if name in PUBLISHED:
        return {key: value * log(0.6, 1.6) for key, value in PUBLISHED[name].truth.items()}
    even, s = rng.uniform, log(1e-3, 1e6)
    b0, curve, floor = log(0.3, 2), log(0.3, 30), log(0.2, 3)
    return {
        "exponential": {"rate": 1 / s},
        "weibull": {"shape": log(0.3, 10), "scale": s},
        "weibull3": {"shape": log(1.2, 6), "scale": s, "threshold": s * log(0.1, 10)},
        "gamma": {"shape": log(0.3, 20), "scale": s},
        "lognormal": {"mu": np.log(s), "sigma": log(0.1, 3)},
        "loglogistic": {"shape": log(0.5, 10), "scale": s},
        "generalized_gamma": {"mu": np.log(s), "sigma": log(0.2, 2), "q": even(-1.5, 2)},
        "generalized_f": {"mu": np.log(s), "sigma": 0.5 * b0, "q": np.log(floor), "p": curve / 5},
        "gompertz": {"rate": log(0.01, 1) / s, "growth": log(0.2, 5) / s},
        "makeham": {"background": log(0.05, 0.5) / s, "rate": log(0.002, 0.2) / s, "growth": log(0.5, 4) / s},
        "smith_bain": {"shape": log(0.3, 4), "scale": s},
        "generalized_makeham": {"a": s, "b0": b0, "b1": even(0.05, 0.95) * b0 * np.e**2 / s},
        "gurvich": {"gamma": log(0.2, 5) / s**2, "alpha": log(0.4, 6), "beta": s},
        "exponential_gurvich": {
            "p": even(0.2, 0.8),
            "lam": log(0.3, 8) / s,
            "gamma": log(0.2, 3) / s**2,
            "alpha": log(2.5, 6),
            "beta": s,
        },
        "chen": {"lam": log(0.005, 2), "beta": log(0.15, 3)},
        "extended_chen": {"alpha": log(0.3, 20), "lam": log(0.05, 2), "beta": log(0.15, 2)},
        "xie_tang_goh": {"lam": log(0.05, 3) / s, "beta": log(0.3, 3), "sigma": s},
        "exponentiated_weibull": {"alpha": log(0.2, 10), "shape": log(0.4, 5), "scale": s},
        "generalized_exponential": {"alpha": log(0.2, 20), "rate": 1 / s},
        "hjorth": {"beta": log(0.1, 1), "gamma": s * log(0.01, 0.5), "delta": log(0.2, 3) / s**2},
        "quadratic": {"alpha": floor / s, "beta": even(-1.9, 2) * np.sqrt(floor * curve) / s**2, "gamma": curve / s**3},
        "log_quadratic": {"alpha": even(-2, 1) - np.log(s), "beta": even(-3, 1) / s, "gamma": log(0.3, 3) / s**2},
        "lomax_weibull": {"beta": log(0.1, 2), "gamma": log(0.01, 1), "theta": log(0.5, 5)},
        "power_bathtub": {"theta": even(0.05, 0.95)},
        "power_bathtub_pi": {"theta": even(0.05, 0.95)},
        "wave1": {"alpha": 1 / s, "gamma": log(0.02, 1) / s},
        "wave2": {"alpha": 1 / s, "gamma": log(0.1, 5) / s},
        "wave3": {"alpha": log(0.3, 15), "beta": even(0.1, 0.8), "gamma": log(0.05, 1)},
        "wave4": {"alpha": log(0.3, 15), "gamma": even(0.05, 0.7)},
        "early_failure_weibull": {
            "p": even(0.1, 0.6),
            "shape": log(0.8, 5),
            "rate": 1 / s,
            "width": s * log(0.005, 0.1),
        },
        "instantaneous_weibull": {"p": even(0.05, 0.35), "shape": log(0.5, 5), "rate": 1 / s},
        "piecewise_constant": {f"rate{i}": log(0.2, 2) for i in range(4)},
        "royston_parmar": {"gamma0": even(-0.5, 0.5), "gamma1": log(0.8, 3), "gamma2": even(-0.15, 0.05)},
    }[name]


def simulated(name, number):
    """Data set `number` of a model: its true distribution, and 30 to 1,000 units of which 0 to 60% are censored."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    while True:
        try:
            truth = (PUBLISHED[name].model if name in PUBLISHED else MODELS[name])(**true_parameters(name, rng))
            break
        except jh.ModelError:  # Outside the family's validity region.
            continue
    most = 150 if name in PUBLISHED else 1000  # mpmath is slow.
    n, share = int(np.exp(rng.uniform(np.log(30), np.log(most)))), rng.uniform(0, 0.6) * (number % 5 > 0)
    life, others = truth.sample(2 * n, seed=int(rng.integers(2**31))).reshape(2, n)
    if number % 2:
        stop = np.quantile(life, 1 - share)
    else:  # Random censoring, stretched until it takes the chosen share.
        others = np.where(others > 0, others, others.max())
        stop = others * np.quantile(life / others, 1 - share)
    stop = np.where(stop > 0, stop, life.max())
    return truth, jh.Lifetimes(np.minimum(life, stop), life <= stop)


def is_local_maximum(fit):
    """Whether no nearby point is higher, by the free-standing log-likelihood rather than the solver's own."""
    loglik, rng = jh.loglik(fit.model, fit.data), np.random.default_rng(0)
    nearby = [{k: v + 0.01 * fit.se[k] * rng.normal() for k, v in fit.params.items()} for _ in range(40)]
    return max(map(loglik, nearby)) <= fit.loglik + 1e-7


def trial(task):
    name, sets, verbose = task
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    statuses, reached, false_claims, seconds = Counter(), 0, 0, []
    for number in range(sets):
        truth, data = simulated(name, number)
        fixed = {key: value for key, value in truth.params.items() if key == "width"}
        began = time.perf_counter()
        unaided = jh.fit(truth.model, data, fixed=fixed)
        seconds.append(time.perf_counter() - began)
        aided = jh.fit(truth.model, data, fixed=fixed, start=truth.params, search=False)
        statuses[unaided.status] += 1
        # Where the run from the truth finds no maximum either, saying so is the right answer, whatever value it stops at.
        hit = unaided.loglik >= aided.loglik - SLACK or (
            not aided.optima and unaided.status == aided.status == "unbounded"
        )
        reached += hit
        spike = bool(unaided.optima) and unaided.loglik > jh.loglik(truth.model, data)(dict(truth.params)) + IMPLAUSIBLE
        unconfirmed = (
            name in PUBLISHED
            and bool(unaided.optima)
            and not abs(PUBLISHED[name].loglik(unaided.params, data.lower, data.event) - unaided.loglik) < CONFIRMED
        )
        false_claims += (
            spike or unconfirmed or (not hit and unaided.status == "converged" and not is_local_maximum(unaided))
        )
        if verbose and (spike or unconfirmed or not hit or unaided.status == "failed"):
            print(
                f"  {name} {number}: {unaided.status} {unaided.loglik:.5f}; from the truth {aided.status} {aided.loglik:.5f}"
                + f"; not confirmed at {unaided.params}" * unconfirmed,
                flush=True,
            )
    return name, reached, false_claims, float(np.median(seconds)), statuses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    names = options.models or list(PUBLISHED if options.published else MODELS)
    print("| model | reached | false claims | median ms | verdicts |\n|---|---|---|---|---|")
    total = wrong = 0
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        for name, reached, false_claims, seconds, statuses in pool.map(
            trial, [(name, options.sets, options.verbose) for name in names]
        ):
            verdicts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
            print(
                f"| {name} | {reached}/{options.sets} | {false_claims} | {1000 * seconds:,.0f} | {verdicts} |",
                flush=True,
            )
            total, wrong = total + reached, wrong + false_claims
    print(
        f"\nReached in {total} of {len(names) * options.sets} ({total / (len(names) * options.sets):.1%}); {wrong} false claims of a maximum."
    )


if __name__ == "__main__":
    main()
