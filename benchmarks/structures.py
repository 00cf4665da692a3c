"""Covariates inside an integral against SciPy, and frailty and repair fits against SurPyval, in one run.

python benchmarks/structures.py [--turns 3]
"""

import argparse
import functools
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from race import finish, launch

# SciPy's rule is Gauss–Legendre in the square root of time.
NODES = 32
TRUTH = {"shape": 1.5, "scale": 10.0, "b": 0.8}


def fading(t, shape, scale, b, dose, exp=np.exp):
    return shape / scale * (t / scale) ** (shape - 1) * exp(b * dose / (1 + t / 5))


def doses(n):
    """Lives by thinning a Weibull hazard that is as high as any dose can make it."""
    rng, ceiling = np.random.default_rng(0), np.exp(1.5 * TRUTH["b"])
    dose, spent, life = rng.uniform(-1.5, 1.5, n), np.zeros(n), np.full(n, np.inf)
    while len(going := np.flatnonzero(life == np.inf)):
        spent[going] += rng.exponential(1 / ceiling, len(going))
        t = TRUTH["scale"] * spent[going] ** (1 / TRUTH["shape"])
        kept = rng.random(len(going)) * ceiling < np.exp(TRUTH["b"] * dose[going] / (1 + t / 5))
        life[going[kept]] = t[kept]
    return life.clip(max=15), life < 15, dose


def ours(n):
    import jax.numpy as jnp

    import jaxhaz as jh

    domains = {"shape": jh.positive, "scale": jh.positive, "b": jh.real, "dose": jh.covariate}
    model = jh.hazard(**domains)(lambda t, shape, scale, b, dose: fading(t, shape, scale, b, dose, jnp.exp))
    t, failed, dose = doses(n)
    return lambda: jh.fit(model, jh.Lifetimes(t, failed, covariates={"dose": dose})).loglik


def scipy_fit(n):
    """BFGS from the exponential's estimate, and a Hessian by differences for the errors."""
    from scipy.optimize import approx_fprime, minimize

    (t, failed, dose), (x, w) = doses(n), np.polynomial.legendre.leggauss(NODES)
    ages, weights = t[:, None] * ((x + 1) / 2) ** 2, t[:, None] * w * (x + 1) / 2

    def loss(z):
        values = np.exp(z[0]), np.exp(z[1]), z[2]
        return (
            (weights * fading(ages, *values, dose[:, None])).sum()
            - np.log(fading(t[failed], *values, dose[failed])).sum()
        ) / n

    def run():
        found = minimize(loss, [0, np.log(t.sum() / failed.sum()), 0], method="BFGS")
        approx_fprime(found.x, lambda z: approx_fprime(z, loss, 1e-5), 1e-4)
        return -found.fun * n

    return run


def timed(run):
    began = time.perf_counter()
    value = run()
    return time.perf_counter() - began, float(value)


def in_a_process(who, n, turns):
    """The seconds of its first fit and of later ones, its log-likelihood, and its peak megabytes."""
    process = launch([sys.executable, __file__, "--one", who, str(n), "--turns", str(turns)])
    times, values = np.transpose(json.loads(process.stdout.readline()))
    return times[0], np.median(times[-turns:]), values[0], finish(process)


def peers():
    """Each job's name and rows, our fit, and SurPyval's."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from oracles import simulated_processes as processes
    from surpyval import Frailty, Weibull
    from surpyval.recurrent import CoxLewis, CrowAMSAA, GeneralizedRenewal, ProportionalIntensityNHPP

    import jaxhaz as jh

    def job(name, process, n, theirs, **more):
        rows, options, _ = processes.PROCESSES[process](np.random.default_rng(0), n)
        rows = rows.drop(columns="entry") if "frailty" in options else rows.assign(x=rows.id % 2 * 1.0)
        columns = rows.time.to_numpy(), rows[["x"]].to_numpy(), rows.get("id", rows.get("group")).to_numpy()
        c = 1 - rows.event.to_numpy()
        return name, len(rows), lambda: processes.fit_rows(rows, options, **more).loglik, lambda: theirs(*columns, c)

    for name in ("gamma", "lognormal"):
        fitter = Frailty(Weibull, name)
        yield job(f"{name} frailty", name, 400, lambda t, x, i, c, fitter=fitter: fitter.fit(t, x, c, groups=i))
    for kind in (1, 2):
        yield job(
            f"Kijima {kind}",
            f"kijima{kind}",
            400,
            lambda t, x, i, c, kind=kind: GeneralizedRenewal.fit(t, i, c, kijima="i" * kind),
        )
    yield job("minimal, Gompertz", "minimal", 200, lambda t, x, i, c: CoxLewis.fit(t, i, c), model=jh.models.gompertz)
    yield job(
        "minimal, with `ph`", "minimal", 200, lambda t, x, i, c: ProportionalIntensityNHPP.fit(t, x, i, c), ph="x"
    )
    for n in (200, 4000):
        yield job("minimal", "minimal", n, lambda t, x, i, c: CrowAMSAA.fit(t, i, c))


def many_causes(turns):
    """Causes that share nothing, against each one fitted alone."""
    import jaxhaz as jh

    print("\n| causes | together, ms | one by one, ms | ratio |\n" + "|---" * 4 + "|")
    for count in (3, 6, 12):
        lives = np.random.default_rng(0).weibull(2, (count, 2000))
        first, cause, labels = lives.min(axis=0), lives.argmin(axis=0) + 1, range(1, count + 1)
        model, data = jh.causes(dict.fromkeys(labels, "weibull")), jh.Lifetimes(first, np.ones(2000), cause=cause)
        runs = [
            lambda model=model, data=data: jh.fit(model, data).loglik,
            lambda first=first, cause=cause, labels=labels: sum(
                jh.fit("weibull", first, cause == k).loglik for k in labels
            ),
        ]
        (together, apart), values = np.median([[timed(run) for run in runs] for _ in range(5 * turns)], axis=0).T
        if abs(values[0] - values[1]) > 1e-6:
            sys.exit(f"The log-likelihoods differ: {values}.")
        print(f"| {count} | {1e3 * together:.0f} | {1e3 * apart:.0f} | {together / apart:.2f} |", flush=True)


def their_loglik(fit, errors):
    """SurPyval leaves the errors until they are asked for, where jaxhaz always finds them."""
    result = fit()
    if errors:
        result.standard_errors()
    return result.log_likelihood if hasattr(result, "log_likelihood") else -result.neg_ll()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.one:
        run = (ours if options.one[0] == "jaxhaz" else scipy_fit)(int(options.one[1]))
        return print(
            json.dumps([timed(run) for _ in range(options.turns + 20 * (options.one[0] == "jaxhaz"))]), flush=True
        )
    print("| who | rows | first fit, s | later fits, s | log-likelihood | peak MB |\n" + "|---" * 6 + "|")
    for who, n in (("jaxhaz", 25_000), ("jaxhaz", 100_000), ("jaxhaz", 400_000), ("SciPy", 100_000)):
        print(
            "| {} | {:,} | {:.2f} | {:.2f} | {:.4f} | {:.0f} |".format(who, n, *in_a_process(who, n, options.turns)),
            flush=True,
        )
    heading = (
        "model | rows | jaxhaz, ms | SurPyval, ms | ratio | without its errors, ms | ratio | gap in log-likelihood"
    )
    print(f"\n| {heading} |\n" + "|---" * 8 + "|")
    for name, rows, mine, theirs in peers():
        began, runs = time.perf_counter(), [mine, *(functools.partial(their_loglik, theirs, each) for each in (1, 0))]
        while time.perf_counter() - began < 15:  # Long enough for whatever repays compiling to be compiled.
            mine()
        times, values = np.median([[timed(run) for run in runs] for _ in range(5 * options.turns)], axis=0).T
        cells = " | ".join(f"{1e3 * each:.1f} | {each / times[0]:.1f}" for each in times[1:])
        print(f"| {name} | {rows:,} | {1e3 * times[0]:.1f} | {cells} | {values[0] - values[1]:.0e} |", flush=True)
    many_causes(options.turns)


if __name__ == "__main__":
    main()
