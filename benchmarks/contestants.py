"""One job by one library, as a contestant of race.py: python contestants.py LIBRARY JOB FILE COUNT.

Each function imports only its own library, so that the cold start can be timed too.
"""

import atexit
import functools
import itertools
import json
import multiprocessing
import os
import sys
import time
import warnings

import numpy as np


def weibull_fitter(library):
    """(time, failed) -> (shape, scale, loglik)."""
    if library == "lifelines":
        from lifelines import WeibullFitter

        def fit(t, failed):
            result = WeibullFitter().fit(t, failed, timeline=[1.0])
            return result.rho_, result.lambda_, result.log_likelihood_

    elif library == "surpyval":
        import surpyval

        def fit(t, failed):
            result = surpyval.Weibull.fit(t, c=1 - failed)
            return result.params[1], result.params[0], -result.neg_ll()

    else:
        from scipy import stats

        def fit(t, failed):
            shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(t, failed == 0), floc=0)
            life = stats.weibull_min(shape, scale=scale)
            return shape, scale, life.logpdf(t[failed == 1]).sum() + life.logsf(t[failed == 0]).sum()

    return fit


def weibull_replicate(task):
    library, number, shape, scale, stop, n = task
    life = scale * np.random.default_rng(number).weibull(shape, n)
    return weibull_fitter(library)(np.minimum(life, stop), (life <= stop) * 1)[0]


def hjorth_by_quad(t, failed, start):
    """What a SciPy user writes for a hazard with no closed integral. Tied times are integrated once."""
    from scipy import integrate, optimize

    times, counts = np.unique(t, return_counts=True)

    def loss(logs):
        beta, gamma, delta = np.exp(logs)

        def hazard(s):
            return beta / (s + gamma) + delta * s

        return counts @ [integrate.quad(hazard, 0, end)[0] for end in times] - np.log(hazard(t[failed == 1])).sum()

    result = optimize.minimize(loss, np.log(start), method="L-BFGS-B")
    return *np.exp(result.x), -result.fun


def hjorth_replicate(task):
    from scipy import optimize

    _, number, beta, gamma, delta, stop, n = task

    def short(t, target):
        return beta * np.log1p(t / gamma) + delta * t * t / 2 - target

    targets = np.random.default_rng(number).exponential(size=n)
    t = np.array(
        [stop if short(stop, target) < 0 else optimize.brentq(short, 0, stop, (target,)) for target in targets]
    )
    return hjorth_by_quad(t, (t < stop) * 1, (beta, gamma, delta))[0]


def surpyval_bootstrap(task):
    import surpyval

    t, failed, count, seed = task
    fit = surpyval.Weibull.fit(t, c=1 - failed)
    low, high = fit.param_cb("beta", 0.3173, method="bootstrap", n_boot=count, random_state=seed)
    return (high - low) / 2


def answer_of(fit):
    return {"first": next(iter(fit.params.values())), "loglik": fit.loglik}


def ours(library, job, t, failed, count):
    """A function that does the job and returns its answer."""
    import jaxhaz as jh

    @jh.hazard(beta=jh.nonnegative, gamma=jh.positive, delta=jh.nonnegative)
    def bare(t, beta, gamma, delta):
        return beta / (t + gamma) + delta * t

    model = {"jaxhaz": jh.models.weibull, "closed": jh.models.hjorth, "bare": bare}[library]
    if job == "fit":
        return lambda: answer_of(jh.fit(model, t, failed))
    fit, seeds = jh.fit(model, t, failed), itertools.count()

    def bootstrap():
        replicates = fit.bootstrap(count, seed=next(seeds))
        assert replicates.ok.all()
        return {**answer_of(fit), "spread": next(iter(replicates.se.values()))}

    return bootstrap


def peer(library, job, t, failed, count):
    """As `ours`. A bootstrap runs on a pool that is started once."""
    fitter = functools.partial(hjorth_by_quad, start=(0.3, 0.05, 0.5)) if library == "quad" else weibull_fitter(library)

    def fit():
        *params, loglik = fitter(t, failed)
        return params, {"first": params[0], "loglik": loglik}

    if job == "fit":
        return lambda: fit()[1]
    (params, answer), cores = fit(), os.cpu_count()
    pool = multiprocessing.get_context("fork").Pool(cores)
    atexit.register(pool.terminate)
    if library == "surpyval":  # Its own bootstrap has no option for more cores, so each core runs a share of it.
        shares = [(t, failed, count // cores, seed) for seed in range(cores)]
        return lambda: {**answer, "spread": np.mean(pool.map(surpyval_bootstrap, shares, 1))}
    replicate = hjorth_replicate if library == "quad" else weibull_replicate
    tasks = [(library, number, *params, t.max(), len(t)) for number in range(count)]
    return lambda: {**answer, "spread": np.std(pool.map(replicate, tasks))}


def prepared(library, job, path, count):
    if job == "read":
        import jaxhaz as jh

        return lambda: answer_of(jh.fit("weibull", jh.read_lifetimes(path)))
    if job in ("parametric", "cases"):
        import jaxhaz as jh

        fit, seeds = jh.fit("weibull", jh.read_lifetimes(path), aft="hormon + age + nodes"), itertools.count()
        return lambda: {**answer_of(fit), "spread": fit.bootstrap(int(count), seed=next(seeds), kind=job).se["shape"]}
    t, failed = np.load(path) if path.endswith(".npy") else np.loadtxt(path, delimiter=",", skiprows=1).T
    return (ours if library in ("jaxhaz", "closed", "bare") else peer)(library, job, t, failed.astype(int), int(count))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = prepared(*sys.argv[1:])
    print(json.dumps(work(), default=float), flush=True)
    for turn, _ in enumerate(sys.stdin):
        # jaxhaz compiles a fit only after it has been repeated for a while.
        until = time.perf_counter() + 12 * (not turn and "jaxhaz" in sys.modules and sys.argv[2] == "fit")
        while time.perf_counter() < until:
            work()
        began = time.perf_counter()
        work()
        print(time.perf_counter() - began, flush=True)
