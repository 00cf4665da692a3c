"""Ordinary jobs that have been slow. Each function does its reading, and returns the job, which gives a log-likelihood or a value."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhaz as jh

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"
BETA_PRIME = "gamma(a+b)/(gamma(a)*gamma(b))*(t/s)^(a-1)*(1+t/s)^(-a-b)/s"
GENERALIZED_BETA = "a*t^(a*p-1)/(b^(a*p)*beta(p, q)*(1+(t/b)^a)^(p+q))"


def table(name, **roles):
    return jh.Lifetimes.from_frame(pd.read_csv(REFERENCE / name), **roles)


def censored(life, share=0.8):
    return jh.Lifetimes(np.minimum(life, np.quantile(life, share)), life <= np.quantile(life, share))


def compare():
    data = jh.datasets.floyd()
    return lambda: jh.compare(data).best.loglik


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
