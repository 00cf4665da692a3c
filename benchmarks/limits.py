"""What the default limits cost: against the profile's, against the fit on many rows, and in a fresh process."""

import subprocess
import sys
import time
import warnings

import numpy as np
from calibration import CELLS

import jaxhaz as jh

FIRST = """
import time, jax, numpy, jaxhaz as jh
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
lives = numpy.sort(numpy.random.default_rng(0).weibull(2, 12))
fit = jh.fit("weibull", lives.clip(max=lives[3]), event=lives <= lives[3])
began = time.perf_counter()
str(fit), str(fit.b_lives())
print(f"{time.perf_counter() - began:.3f} s, with {sum(compiled)} kernels compiled")
"""


def seconds(work, *arguments, **keywords):
    began = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - began


def regression(rows, width, rng):
    x = rng.normal(size=(rows, width))
    lives = rng.weibull(2, rows) * np.exp(0.1 * x.sum(1))
    data = jh.Lifetimes(np.minimum(lives, 1), lives < 1, covariates={f"x{j}": x[:, j] for j in range(width)})
    return data, {"ph": " + ".join(data.covariates)} if width else {}


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    first = subprocess.run([sys.executable, "-c", FIRST], capture_output=True, text=True, check=True).stdout
    print(f"A Weibull's first summary and B-lives: {first}")
    print("| data | default `ci`, ms | over the profile's |\n|---|---|---|")
    jobs = {
        name: (truth.model, lambda t=truth, d=design: (d(t, rng), t.keywords))
        for name, (truth, design) in CELLS.items()
    }
    jobs |= {f"{n} rows, 5 covariates": ("weibull", lambda n=n: regression(n, 5, rng)) for n in (60, 600)}
    for name, (model, draw) in jobs.items():
        samples = [(data, keywords) for data, keywords in (draw() for _ in range(9)) if data.events > 2]
        # Each method gets a fit of its own, since a fit keeps the profiles that it has walked.
        pairs = [[jh.fit(model, data, **keywords) for _ in range(2)] for data, keywords in samples]
        ours, theirs = np.array(
            [(seconds(one.ci), seconds(two.ci, method="profile")) for one, two in pairs if one.optima]
        ).T
        print(f"| {name} | {1e3 * np.median(ours):.0f} | {np.median(ours / theirs):.1f} |", flush=True)
    print("\n| 100,000 rows | warm fit, ms | default `ci` over the fit |\n|---|---|---|")
    for model, width in (("weibull", 0), ("weibull", 5), ("weibull", 20), ("cox", 5)):
        (data, keywords), times = regression(100_000, width, rng), []
        for _ in range(7):
            began, fit = time.perf_counter(), jh.fit(model, data, **keywords)
            assert fit.se
            times.append((time.perf_counter() - began, seconds(fit.ci)))
        fitting, limits = np.median(times, axis=0)
        print(f"| {model}, {width} covariates | {1e3 * fitting:.0f} | {limits / fitting:.3f} |", flush=True)


if __name__ == "__main__":
    main()
