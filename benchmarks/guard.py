"""What it costs to hold a fit to the model's own function, as a share of the rest of the same fit.

Each job runs in a fresh process. The first fit is timed, and then the median of some more.
"""

import json
import subprocess
import sys
import time
import warnings

import numpy as np

BARE, CHEN = "k/s*(t/s)^(k-1)", "(1 - exp(l * (1 - exp(t^b))))^a"
# The model, its form if it is typed, the rows, and the keywords of the fit.
JOBS = {
    "Weibull, 100 rows": ("weibull", None, 100, {}),
    "Weibull, 2,000 rows": ("weibull", None, 2000, {}),
    "Weibull, a million rows": ("weibull", None, 10**6, {}),
    "a bare hazard, 100 rows": (BARE, "hazard", 100, {}),
    "a bare hazard, 2,000 rows": (BARE, "hazard", 2000, {}),
    "a printed cdf, 100 rows": (CHEN, "cdf", 100, {}),
    "a density, 100 rows": (f"{BARE}*exp(-(t/s)^k)", "density", 100, {}),
    "generalized gamma, 100 rows": ("generalized_gamma", None, 100, {}),
    "a regression, 700 rows": ("weibull", None, 700, {"ph": "x"}),
    "`varying`, 700 rows": ("weibull", None, 700, {"varying": {"x": 1}}),
    "a lognormal frailty, 700 rows": ("weibull", None, 700, {"frailty": "group", "frailty_family": "lognormal"}),
}


def shares(job):
    import jaxhaz as jh
    from jaxhaz.estimation import rule_choice
    from jaxhaz.optimize import graph_search

    name, form, rows, options = JOBS[job]
    rng, spent, confirm = np.random.default_rng(0), [0.0], graph_search.confirm

    def timed(*args):
        start = time.perf_counter()
        result = confirm(*args)
        spent[0] += time.perf_counter() - start
        return result

    graph_search.confirm = rule_choice.confirm = timed
    x, group = rng.normal(size=rows), np.arange(rows) % 50
    life = rng.weibull(1.5, rows) * np.exp((0.3 * x + 0.4 * rng.normal(size=50)[group]) * bool(options))
    data = jh.Lifetimes(life.clip(max=2), life < 2, covariates={"x": x, "group": group} if options else None)
    model, fit, found = name if form is None else jh.expression(name, form=form), jh.fit, []
    for _ in range(12):
        spent[0], start = 0.0, time.perf_counter()
        fit(model, data, **options)
        found.append((time.perf_counter() - start - spent[0], spent[0]))
    return [found[0], np.median(found[1:], axis=0).tolist()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) > 1:
        print(json.dumps(shares(sys.argv[1])))
        sys.exit()
    print("| job | first fit, ms | its guard | a later fit, ms | its guard |\n|---|---|---|---|---|")
    for job in JOBS:
        times = json.loads(subprocess.run([sys.executable, __file__, job], capture_output=True, check=True).stdout)
        print(f"| {job} |", *(f"{1e3 * rest:.3g} | {guard / rest:.1%} |" for rest, guard in times))
