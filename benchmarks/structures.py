"""Covariates inside an integral against SciPy, and frailty and repair fits against SurPyval, in one run.

python benchmarks/structures.py [--turns 3]
"""

import argparse
import json
import sys
import time
import warnings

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
    import processes
    import surpyval
    from surpyval.recurrent import CrowAMSAA, GeneralizedRenewal

    import jaxhaz as jh

    for name, n in [
        *((name, 400) for name in ("gamma", "lognormal", "kijima1", "kijima2")),
        ("minimal", 200),
        ("minimal", 4000),
    ]:
        rows, options, _ = processes.PROCESSES[name](np.random.default_rng(0), n)
        t, c = rows.time.to_numpy(), 1 - rows.event.to_numpy()
        if "frailty" in options:
            rows, fitter = rows.drop(columns="entry"), surpyval.Frailty(surpyval.Weibull, name)

            def theirs(rows=rows, fitter=fitter, t=t, c=c):
                return -fitter.fit(t, rows[["x"]].to_numpy(), c, groups=rows.group.to_numpy()).neg_ll()
        else:

            def theirs(name=name, t=t, i=rows.id.values, c=c):
                kijima = {"kijima": "i" * int(name[-1])} if name != "minimal" else {}
                return (GeneralizedRenewal if kijima else CrowAMSAA).fit(t, i, c, **kijima).log_likelihood

        yield (
            name,
            len(rows),
            lambda rows=rows, options=options: processes.fit_rows(rows, options, model=jh.models.weibull).loglik,
            theirs,
        )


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
    print("\n| model | rows | jaxhaz, ms | SurPyval, ms | ratio | gap in log-likelihood |\n" + "|---" * 6 + "|")
    for name, rows, *runs in peers():
        began = time.perf_counter()
        while time.perf_counter() - began < 15:  # Long enough for whatever repays compiling to be compiled.
            runs[0]()
        (mine, value), (theirs, other) = np.median(
            [[timed(run) for run in runs] for _ in range(3 * options.turns)], axis=0
        )
        print(
            f"| {name} | {rows} | {1e3 * mine:.1f} | {1e3 * theirs:.1f} | {theirs / mine:.1f} | {value - other:.1e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
