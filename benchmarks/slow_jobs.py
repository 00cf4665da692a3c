"""Ordinary jobs that have been slow. Each function does its reading, and returns the job, which gives a log-likelihood or a value."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxhaz as jh

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
BETA_PRIME = "gamma(a+b)/(gamma(a)*gamma(b))*(t/s)^(a-1)*(1+t/s)^(-a-b)/s"
BETA_EXPONENTIAL = "l/beta(a,b)*exp(-b*l*t)*(1-exp(-l*t))^(a-1)"
GENERALIZED_BETA = "a*t^(a*p-1)/(b^(a*p)*beta(p, q)*(1+(t/b)^a)^(p+q))"


def table(name, **roles):
    return jh.Lifetimes.from_frame(pd.read_csv(REFERENCE / name), **roles)


def censored(life, share=0.8):
    return jh.Lifetimes(np.minimum(life, np.quantile(life, share)), life <= np.quantile(life, share))


def compare():
    data = jh.datasets.floyd()
    return lambda: jh.compare(data).best.loglik


def compare_aarset():
    data = table("aarset.csv", time="time")
    return lambda: jh.compare(data).best.loglik


def small_fits():
    """Two hundred warm fits of 100 rows."""
    data = censored(10 * np.random.default_rng(0).weibull(1.5, 100))
    jh.fit("weibull", data)
    return lambda: [jh.fit("weibull", data).loglik for _ in range(200)][-1]


def trial_of_five_parameters():
    import first_jobs

    data = first_jobs.bathtub_data()
    first_jobs.one_trial(first_jobs.bare(lambda t, a, b: a * t**b), data)
    return lambda: first_jobs.one_trial(first_jobs.bare(first_jobs.HAZARDS[-1]), data)[1]


def beta_exponential():
    data = table("aircondit.csv", time="time", event="status")
    return lambda: jh.fit(jh.expression(BETA_EXPONENTIAL, form="density"), data).loglik


def levels(term, count):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=20 * count), np.arange(20 * count) // 20
    life = rng.weibull(1.5, 20 * count) * np.exp(0.3 * x + 0.3 * rng.normal(size=count)[g])
    data = jh.Lifetimes(np.minimum(life, 2), life < 2, covariates={"x": x, "g": g})
    return lambda: jh.fit("weibull", data, ph=f"x + {term}(g)").loglik


def strata_150():
    return levels("strata", 150)


def strata_300():
    return levels("strata", 300)


def strata_600():
    return levels("strata", 600)


def factor_220():
    return levels("C", 220)


def factor_300():
    return levels("C", 300)


def factor_600():
    return levels("C", 600)


def contrast_of_stays():
    rng, n = np.random.default_rng(0), 1000
    treated, age, end = np.arange(n) % 2, rng.normal(size=n), rng.uniform(4, 10, n)
    ill, dead = (4 + 2 * treated) * np.exp(-0.2 * age) * rng.weibull(1.4, n), rng.exponential(15, n)
    units = pd.DataFrame({"id": range(n), "treated": treated, "age": age})
    well = units.assign(to=np.where(ill < dead, "ill", "dead"), start=0.0, stop=np.minimum(ill, dead))
    sick = units.assign(to="dead", start=ill, stop=ill + 3 * rng.weibull(0.8, n))[ill < np.minimum(dead, end)]
    stays = pd.concat([well.assign(**{"from": "well"}), sick.assign(**{"from": "ill"})])
    stays = stays.assign(status=1 * (stays.stop < end[stays.id]), stop=np.minimum(stays.stop, end[stays.id]))
    with tempfile.TemporaryDirectory() as folder:
        stays.to_csv(path := Path(folder) / "stays.csv", index=False)
        data = jh.read_transitions(path)
    moves = {("well", "ill"): "weibull", ("well", "dead"): "exponential", ("ill", "dead"): "weibull"}
    fit = jh.fit(jh.multistate(moves, "reset"), data, ph="treated + age")
    return lambda: fit.contrast(lambda life: life.length_of_stay(8)[0], {"treated": 1}, {"treated": 0}).upper[0]


def influence_with_a_random_slope():
    rng = np.random.default_rng(0)
    x, centre = rng.normal(size=500), np.arange(500) // 20
    level, slope = 0.5 * rng.normal(size=(2, 25))
    life = rng.weibull(1.5, 500) * np.exp(-(level[centre] + (0.5 + slope[centre]) * x) / 1.5)
    data = jh.Lifetimes(np.minimum(life, 2), life < 2, covariates={"x": x, "centre": centre})
    fit = jh.fit("weibull", data, ph="x", frailty="(1 + x | centre)")
    return lambda: np.abs(fit.influence()).max()


def gradient_of_a_density():
    """A hundred warm gradients of `vmap` over a bare hazard's density at 128 times."""
    jax.config.update("jax_enable_x64", True)
    model, times = jh.expression("a / (t + b) + c * t"), np.linspace(0.1, 3, 128)
    gradient = jax.jit(jax.grad(lambda a: jax.numpy.log(jax.vmap(model(a=a, b=0.5, c=0.3).pdf)(times)).sum()))
    gradient(0.2)
    return lambda: [float(gradient(0.2)) for _ in range(100)][-1]


def extrapolation():
    data = table("bc.csv", time="recyrs", event="censrec")
    models = ["exponential", "weibull", "gompertz", "lognormal", "loglogistic", "gamma", "generalized_gamma"]
    ranking = jh.compare(data, [*models, jh.models.royston_parmar(data=data, df=3)], ph="group")
    return lambda: len(str(ranking.extrapolation([5, 20], at={"group": "Good"}, versus={"group": "Poor"})))


def whole_study():
    model = jh.expression("(1 - exp(lam * (1 - exp(t^beta))))^alpha", form="cdf")

    def job():
        with tempfile.TemporaryDirectory() as folder:
            jh.study(model, jh.datasets.floyd(), folder, fixed={"lam": 1}, seed=0)
            return len(list(Path(folder).rglob("*")))

    return job


def spline_varying():
    data = table("slow/colon.csv", time="years", event="status")
    return lambda: jh.fit(jh.models.royston_parmar(data=data, df=3), data, varying={"arm": 1}).loglik


def generalized_gamma_by_age():
    data = table("slow/ages.csv", time="time", event="status", entry="entry")
    return lambda: jh.fit("generalized_gamma", data, aft="sex").loglik


def density_near_a_limit():
    data = table("slow/light_tail.csv", time="time")
    return lambda: jh.fit(jh.expression(BETA_PRIME, form="density"), data).loglik


def covariate_inside_with_late_entry():
    data = table("late_entry.csv", time="t", event="d", entry="e", weight="w")
    model = jh.expression("k/s*(t/s)^(k-1)*exp(b*x/(1+t))", {"b": jh.real, "x": jh.covariate})
    return lambda: jh.fit(model, data, ph="z").loglik


def excess_spline():
    data = table("slow/excess.csv", time="t", event="e")
    options = {"ph": "x", "formula": {"gamma1": "x"}, "background": "rate"}
    return lambda: jh.fit(jh.models.royston_parmar(data=data, df=3), data, **options).loglik


def moment_of_a_density():
    return lambda: jh.expression(BETA_PRIME, form="density")(a=3, b=6, s=50).std()


def beta_weibull():
    data = censored(100 * np.sqrt(-np.log1p(-np.random.default_rng(0).beta(0.5, 2, 100))))
    return lambda: jh.fit(jh.expression("betainc(a, b, 1-exp(-(t/s)^k))", form="cdf"), data).loglik


def generalized_beta():
    share = np.random.default_rng(0).beta(0.7, 0.8, 100)
    data = censored(60 * (share / (1 - share)) ** (1 / 3))
    return lambda: jh.fit(jh.expression(GENERALIZED_BETA, form="density"), data).loglik


def profiles_of_a_density():
    share = np.random.default_rng(0).beta(3, 2, 100)
    data, model = censored(50 * share / (1 - share)), jh.expression(BETA_PRIME, form="density")
    return lambda: jh.fit(model, data).ci(method="profile")["b"][1]


def profiles_of_a_ridge():
    model = jh.expression("1 - (1 - (1 - exp(-(t/s)^k))^a)^b", form="cdf")
    return lambda: jh.fit(model, jh.datasets.floyd()).ci(method="profile")["k"][0]


def lognormal_varying():
    rng = np.random.default_rng(0)
    life, arm = rng.lognormal(size=686), np.arange(686) % 2
    data = jh.Lifetimes(np.minimum(life * (1 + arm / 2), 2), life * (1 + arm / 2) < 2, covariates={"arm": arm})
    return lambda: jh.fit("lognormal", data, varying={"arm": 1}).loglik


def wave_and_data():
    model = jh.expression(
        "a * (1 + c * sin(w * t)) * exp(b * x / (1 + t))", {"c": jh.unit, "b": jh.real, "x": jh.covariate}
    )
    rng, grid = np.random.default_rng(0), np.linspace(0, 8, 4001)
    x = rng.normal(size=(300, 1))
    spent = np.cumsum(0.3 * (1 + 0.8 * np.sin(3 * grid)) * np.exp(0.5 * x / (1 + grid)), axis=1) * grid[1]
    life = grid[1] * ((spent < rng.exponential(size=(300, 1))).sum(axis=1) + rng.random(300))
    return model, jh.Lifetimes(np.minimum(life, 8), life < 8, covariates={"x": x[:, 0]})


def covariate_inside_a_wave():
    model, data = wave_and_data()
    return lambda: jh.fit(model, data).loglik


JOBS = [
    compare_aarset,
    small_fits,
    trial_of_five_parameters,
    beta_exponential,
    strata_150,
    strata_300,
    strata_600,
    factor_220,
    factor_300,
    factor_600,
    contrast_of_stays,
    influence_with_a_random_slope,
    gradient_of_a_density,
    extrapolation,
    whole_study,
    spline_varying,
    generalized_gamma_by_age,
    density_near_a_limit,
    covariate_inside_with_late_entry,
    excess_spline,
    moment_of_a_density,
    beta_weibull,
    generalized_beta,
    profiles_of_a_density,
    profiles_of_a_ridge,
    lognormal_varying,
    covariate_inside_a_wave,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", jh.JaxhazWarning)
    job, _ = globals()[sys.argv[1]](), (jh.fit, jh.compare)
    began, used = time.perf_counter(), time.process_time()
    print(job(), time.perf_counter() - began, time.process_time() - used)
