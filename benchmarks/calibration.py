"""How often each limit of a 95% interval lies on the wrong side of the truth, in per cent. Right is 2.5 for each.

`python benchmarks/calibration.py [--samples N] [--methods ...] [WORD ...]` runs the cells whose names hold all the words. The samples are
drawn in plain NumPy, and each is fitted as a user would fit it. The peer `survreg` needs Rscript with survival.
"""

import argparse
import subprocess
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxhaz as jh

HERE = Path(__file__).parent
USE = {"stress": 0.0}


@jh.hazard(a=jh.positive, b=jh.positive)
def chen(t, a, b):
    """Chen's bathtub, with no integral given."""
    return a * b * t ** (b - 1) * jnp.exp(t**b)


@jh.cumulative_hazard(a=jh.positive, b=jh.positive, c=jh.positive)
def exponentiated(t, a, b, c):
    """The exponentiated Weibull, whose two shapes lie along a ridge."""
    return -jnp.log1p(-((-jnp.expm1(-((t / a) ** b))) ** c))


class Truth(NamedTuple):
    """A model with its parameters, its quantile function at the conditions of use, and the keywords of its fit."""

    model: object
    params: dict
    quantile: Callable
    keywords: dict = {}  # noqa: RUF012
    at: dict | None = None


WEIBULL = Truth("weibull", {"shape": 2.0, "scale": 10.0}, stats.weibull_min(2.0, scale=10.0).ppf)
LOGNORMAL = Truth("lognormal", {"mu": 2.0, "sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(2.0)).ppf)
BATHTUB = Truth(chen, {"a": 0.2, "b": 0.6}, lambda p: np.log1p(-np.log1p(-p) / 0.2) ** (1 / 0.6))
ACCELERATED = WEIBULL._replace(params={**WEIBULL.params, "aft:stress": -0.8}, keywords={"aft": "stress"}, at=USE)
RIDGE = Truth(exponentiated, {"a": 10.0, "b": 1.5, "c": 2.0}, stats.exponweib(2.0, 1.5, scale=10.0).ppf)
FRAILTY = WEIBULL._replace(params={**WEIBULL.params, "frailty:variance": 0.5}, keywords={"frailty": "lot"})


def stopped(lives, stop, **more):
    return jh.Lifetimes(np.minimum(lives, stop), lives <= stop, **more)


def at_count(units, failures):
    return lambda truth, rng: stopped(lives := truth.quantile(rng.random(units)), np.sort(lives)[failures - 1])


def at_time(units, expected):
    return lambda truth, rng: stopped(truth.quantile(rng.random(units)), truth.quantile(expected / units))


def at_random(units):
    """Each unit's censoring time is distributed as a life is, so half fail."""
    return lambda truth, rng: stopped(*truth.quantile(rng.random((2, units))))


def progressive(failures, removed):
    """So many survivors are `removed` at each failure."""

    def draw(truth, rng):
        running = np.arange(failures, 0, -1) * (1 + removed)
        times = truth.quantile(-np.expm1(-np.cumsum(rng.exponential(size=failures) / running)))
        return jh.Lifetimes(times.repeat(1 + removed), np.tile(np.arange(1 + removed) == 0, failures))

    return draw


def inspected(units, expected, looks):
    """Inspections are evenly spaced in time."""

    def draw(truth, rng):
        edges = np.append(np.linspace(0, truth.quantile(expected / units), looks + 1), np.inf)
        cell = np.searchsorted(edges, truth.quantile(rng.random(units)))
        return jh.Lifetimes.intervals(edges[cell - 1], edges[cell])

    return draw


def at_stresses(each, share):
    """Three stresses above that of use, all stopped when this share of the middle one's units are expected to have failed."""

    def draw(truth, rng):
        stress, slope = np.repeat([1.0, 1.5, 2.0], each), truth.params["aft:stress"]
        lives = truth.quantile(rng.random(3 * each)) * np.exp(slope * stress)
        return stopped(lives, truth.quantile(share) * np.exp(1.5 * slope), covariates={"stress": stress})

    return draw


def in_lots(lots, each):
    def draw(truth, rng):
        lot, variance = np.arange(lots).repeat(each), truth.params["frailty:variance"]
        frailty = rng.gamma(1 / variance, variance, lots)[lot]
        lives = truth.params["scale"] * (rng.exponential(size=len(lot)) / frailty) ** (1 / truth.params["shape"])
        return stopped(lives, 20.0, covariates={"lot": lot})

    return draw


CELLS = {
    "Weibull, 4 failures of 12, at a count": (WEIBULL, at_count(12, 4)),
    "Weibull, 10 failures of 30, at a count": (WEIBULL, at_count(30, 10)),
    "Weibull, about 6 failures of 30, at a time": (WEIBULL, at_time(30, 6)),
    "Weibull, about 6 failures of 300, at a time": (WEIBULL, at_time(300, 6)),
    "Weibull, 5 failures of 15, progressive": (WEIBULL, progressive(5, 2)),
    "Weibull, about 8 failures of 16, at random": (WEIBULL, at_random(16)),
    "Weibull, about 12 failures of 30, inspected": (WEIBULL, inspected(30, 12, 6)),
    "Weibull, 60 failures of 200, at a count": (WEIBULL, at_count(200, 60)),
    "lognormal, 4 failures of 12, at a count": (LOGNORMAL, at_count(12, 4)),
    "lognormal, about 8 failures of 30, at a time": (LOGNORMAL, at_time(30, 8)),
    "lognormal, about 8 failures of 16, at random": (LOGNORMAL, at_random(16)),
    "bare bathtub, 4 failures of 12, at a count": (BATHTUB, at_count(12, 4)),
    "bare bathtub, about 10 failures of 20, at a time": (BATHTUB, at_time(20, 10)),
    "accelerated, about 10 failures of 18, at a time": (ACCELERATED, at_stresses(6, 0.5)),
    "ridge, exponentiated Weibull, 30 complete": (RIDGE, at_count(30, 30)),
    "frailty, 6 lots of 5": (FRAILTY, in_lots(6, 5)),
}


def ours(method, truth, fit, quantities):
    """The limits by name, and the methods that gave them."""
    if method.startswith("bootstrap"):
        replicates = fit.bootstrap(1000, seed=0)
        return replicates.ci(method=method.partition(":")[2]) if ":" in method else replicates.ci(), []
    limits = fit.ci(method=method)
    found, used = dict(limits), list(limits.methods.values())
    if quantities:
        life = fit.b_lives(10, at=truth.at, method=method)
        band = fit.band(truth.quantile(0.5), at=truth.at, method=method)
        found |= {"B10": (life.lower, life.upper), "survival": (band.lower[0], band.upper[0])}
        used += [life.method, band.method]
    return found, used


def by_lifelines(truth, data):
    from lifelines import WeibullFitter

    fit = WeibullFitter().fit(data.lower, data.event, timeline=[truth.quantile(0.5)])
    limits = fit.summary[["coef lower 95%", "coef upper 95%"]]
    survival = np.sort(fit.confidence_interval_survival_function_.to_numpy()[0])
    return {"shape": tuple(limits.loc["rho_"]), "scale": tuple(limits.loc["lambda_"]), "survival": tuple(survival)}


def by_surpyval(truth, data):
    import surpyval

    fit = surpyval.Weibull.fit(data.lower, c=1 - data.event)
    survival = np.sort(np.ravel(fit.cb([truth.quantile(0.5)], on="sf")))
    return {"shape": tuple(fit.param_cb("beta")), "scale": tuple(fit.param_cb("alpha")), "survival": tuple(survival)}


def by_survreg(samples):
    with tempfile.TemporaryDirectory() as folder:
        rows = [np.column_stack([np.full(len(data), i), data.lower, data.event]) for i, data in enumerate(samples)]
        np.savetxt(path := Path(folder) / "rows.txt", np.vstack(rows))
        printed = subprocess.run(["Rscript", HERE / "survreg_limits.R", path], capture_output=True, check=True).stdout
    found = np.array(printed.replace(b"NA", b"nan").split(), float).reshape(len(samples), 3, 2)
    return [dict(zip(("shape", "scale", "B10"), each, strict=True)) for each in found]


def samples_of(truth, design, count):
    """So many samples that have a maximum, each with its fit; and how many more had none."""
    rng, found, left_out = np.random.default_rng(0), [], 0
    while len(found) < count:
        data = design(truth, rng)
        fit = jh.fit(truth.model, data, **truth.keywords) if data.events >= 2 else None
        if fit is not None and fit.optima:
            found.append((data, fit))
        else:
            left_out += 1
    return found, left_out


def row(name, method, truth, limits, used):
    """A line of the table: for each quantity, how often the lower limit is too high and the upper too low."""
    true = {**truth.params, "B10": truth.quantile(0.1), "survival": 0.5}
    parts, lacking = [], 0
    for key in limits[0]:
        lower, upper = np.array([each[key] for each in limits], float).T
        lacking = max(lacking, np.count_nonzero(np.isnan(lower) | np.isnan(upper)))
        parts.append(f"{key} {100 * np.mean(lower > true[key]):.1f} / {100 * np.mean(upper < true[key]):.1f}")
    shares = [
        f"{100 * count / len(used):.0f}% {each}" for each, count in Counter(used).most_common() if method == "auto"
    ]
    return f"| {name} | {method} | {'; '.join(parts)} | {', '.join([*shares, *[f'{lacking} NaN'] * bool(lacking)])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--parameters", action="store_true", help="leave out B10 and survival, which take the longest")
    parser.add_argument(
        "--methods",
        default="auto,profile,wald",
        help="also bootstrap, bootstrap:KIND, and for a Weibull of exact times lifelines, surpyval and survreg",
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| cell | method | too high / too low, % | notes |\n|---|---|---|---|")
    for name, (truth, design) in CELLS.items():
        if not all(word in name for word in options.words):
            continue
        fits, left_out = samples_of(truth, design, options.samples)
        name += f" ({left_out} more had no maximum)" * bool(left_out)
        for method in options.methods.split(","):
            used = []
            if method == "survreg":
                limits = by_survreg([data for data, _ in fits])
            elif peer := {"lifelines": by_lifelines, "surpyval": by_surpyval}.get(method):
                limits = [peer(truth, data) for data, _ in fits]
            else:
                limits, used = zip(*(ours(method, truth, fit, not options.parameters) for _, fit in fits), strict=True)
            print(row(name, method, truth, limits, [each for own in used for each in own]), flush=True)


if __name__ == "__main__":
    main()
