"""One job by one library, in a process of its own: python contestants.py LIBRARY JOB FILE COUNT.

Prints JSON with the answer, the warm seconds for COUNT repeats, and the peak memory. Each function imports only
its own library, so that the whole process can be timed too.
"""

import json
import multiprocessing
import os
import resource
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


def on_every_core(replicate, library, params, t, count):
    """Seconds for `count` replicates on a pool that is already warm, and their spread."""
    tasks = [(library, number, *params, t.max(), len(t)) for number in range(count)]
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        pool.map(replicate, tasks[:4], 1)
        began = time.perf_counter()
        values = pool.map(replicate, tasks)
        return time.perf_counter() - began, np.std(values)


def median_seconds(job, repeats):
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def ours(library, job, t, failed, count):
    import jaxhaz as jh

    @jh.hazard(beta=jh.nonnegative, gamma=jh.positive, delta=jh.nonnegative)
    def bare(t, beta, gamma, delta):
        return beta / (t + gamma) + delta * t

    model = {"jaxhaz": jh.models.weibull, "closed": jh.models.hjorth, "bare": bare}[library]
    fit = jh.fit(model, t, failed)
    result = {"first": next(iter(fit.params.values())), "loglik": fit.loglik}
    if job == "fit":
        return {**result, "seconds": count and median_seconds(lambda: jh.fit(model, t, failed), count)}
    replicates = fit.bootstrap(count, seed=0)
    assert replicates.ok.all()
    seconds = (
        median_seconds(lambda: fit.bootstrap(count, seed=1), 7 if count < 10**5 else 1) if job == "bootstrap" else 0
    )
    return {**result, "seconds": seconds, "spread": next(iter(replicates.se.values()))}


def peer(library, job, t, failed, count):
    if library == "quad":
        *params, loglik = hjorth_by_quad(t, failed, (0.3, 0.05, 0.5))
        seconds, spread = on_every_core(hjorth_replicate, library, params, t, count)
        return {"first": params[0], "loglik": loglik, "seconds": seconds, "spread": spread}
    fit = weibull_fitter(library)
    shape, scale, loglik = fit(t, failed)
    result = {"first": shape, "loglik": loglik}
    if job == "fit":
        return {**result, "seconds": count and median_seconds(lambda: fit(t, failed), count)}
    if library == "surpyval":  # Its own bootstrap has no option for more cores, so each core runs a share of it.
        with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
            pool.map(surpyval_bootstrap, [(t, failed, 20, seed) for seed in range(os.cpu_count())], 1)
            began = time.perf_counter()
            spreads = pool.map(
                surpyval_bootstrap, [(t, failed, count // os.cpu_count(), seed) for seed in range(os.cpu_count())], 1
            )
            return {**result, "seconds": time.perf_counter() - began, "spread": np.mean(spreads)}
    seconds, spread = on_every_core(weibull_replicate, library, (shape, scale), t, count)
    return {**result, "seconds": seconds, "spread": spread}


def surpyval_bootstrap(task):
    import surpyval

    t, failed, count, seed = task
    low, high = surpyval.Weibull.fit(t, c=1 - failed).param_cb(
        "beta", 0.3173, method="bootstrap", n_boot=count, random_state=seed
    )
    return (high - low) / 2


def main(library, job, path, count):
    warnings.simplefilter("ignore")
    if job == "read":
        import jaxhaz as jh

        result = {"loglik": jh.fit("weibull", jh.read_lifetimes(path)).loglik}
        result["seconds"] = median_seconds(lambda: jh.fit("weibull", jh.read_lifetimes(path)), int(count))
    else:
        t, failed = np.load(path) if path.endswith(".npy") else np.loadtxt(path, delimiter=",", skiprows=1).T
        result = (ours if library in ("jaxhaz", "closed", "bare") else peer)(
            library, job, t, failed.astype(int), int(count)
        )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps({**result, "megabytes": megabytes}, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
