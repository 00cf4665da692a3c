"""Seeded calls whose results under each release are kept in api/saved/.

To record a release: PYTHONPATH=its/checkout python tests/recorded_calls.py > tests/api/saved/results_VERSION.json
A call that a release refused, or did not have, is recorded as null.
"""

import functools
import itertools
import json
import warnings

import numpy as np

import jaxhaz as jh

CALLS = {}
TIMES, AT = np.array([2.0, 6.0, 11.0]), {"x": 0.5, "arm": 1}
CATALOGUE = """exponential weibull weibull3 gamma lognormal loglogistic generalized_gamma generalized_f gompertz makeham smith_bain
generalized_makeham chen xie_tang_goh gurvich hjorth quadratic log_quadratic lomax_weibull power_bathtub extended_chen
exponentiated_weibull generalized_exponential""".split()  # noqa: SIM905
FORMULAS = {
    "hazard": ["a/(t+b)+c*t", "k/s*(t/s)^(k-1)*exp(-b*t)"],
    "cdf": [
        "1-(1+(t/s)^c)^(-k)",
        "1/2+atan(t/s-s/t)/pi",
        "(1-exp(-(t/s)^2))^a",
        "sin(pi/2*(1-exp(-(t/s)^k)))",
        "exp(-(s/t)^k)",
    ],
    "survival": ["b^a/(b-1+exp(c*t))^a", "(1+a*t/(1+a))*exp(-a*t)", "2/(1+exp(t/s))"],
    "density": ["a^2*t*exp(-a*t)", "sqrt(l/(2*pi*t^3))*exp(-l*(t-m)^2/(2*m^2*t))"],
    "cumulative_hazard": ["(1+(t/s)^k)^a-1", "a*t^b*exp(l*t)"],
}


@functools.cache
def data(kind, n=80):
    rng = np.random.default_rng(n)
    x, arm, site = rng.normal(size=n), np.arange(n) % 2, np.arange(n) // 5
    ratio = np.exp(0.4 * x + 0.5 * arm) * rng.gamma(3, 1 / 3, n)[site]
    life, shock = 10 * (rng.exponential(size=n) / ratio) ** (1 / 1.6), rng.exponential(25, n)
    end, columns = rng.uniform(5, 20, n), {"x": x, "arm": arm, "site": site, "rate": np.full(n, 0.01)}
    if kind == "complete":
        return jh.Lifetimes(life, covariates=columns)
    if kind == "bathtub":
        return jh.Lifetimes(np.minimum(rng.weibull(0.5, n) * 20, rng.weibull(5, n) * 9))
    if kind == "inspected":
        lower = np.minimum(life // 2 * 2, 14)
        return jh.Lifetimes.intervals(lower, np.where(lower < 14, lower + 2, np.inf), covariates=columns)
    if kind == "truncated":
        return jh.Lifetimes(life + 1, entry=rng.uniform(0, 1, n), limit=life.max() + end, covariates=columns)
    if kind == "causes":
        first = np.minimum(life, shock)
        return jh.Lifetimes(
            np.minimum(first, end), first < end, cause=np.where(life < shock, "wear", "shock"), covariates=columns
        )
    if kind == "repaired":
        return jh.Lifetimes.recurrent(site, np.cumsum(life.reshape(-1, 5), axis=1).ravel(), np.arange(n) % 5 < 4)
    weight = rng.integers(1, 4, n) if kind == "counted" else None
    return jh.Lifetimes(np.minimum(life, end), life < end, weight=weight, covariates=columns)


@functools.cache
def fitted(model, kind, n=80, options="{}"):
    model = jh.causes({"wear": model, "shock": "exponential"}) if kind == "causes" else model
    return jh.fit(model, data(kind, n), **json.loads(options))


def of_fit(*arguments):
    """Only a regular maximum has estimates that must stay the same."""
    fit = fitted(*arguments)
    numbers = [*fit.params.values(), *fit.se.values()] * (fit.status == "converged")
    return {"status": fit.status, "maximum": fit.loglik, "numbers": numbers}


def of_formula(form, text, kind):
    return of_fit(jh.expression(text, form=form), kind)


def limits(found):
    return [found.estimate, found.lower, found.upper]


STATISTICS = {
    "criteria": lambda fit, at: [fit.aic, fit.aicc, fit.bic],
    "wald": lambda fit, at: list(fit.ci(method="wald").values()),
    "profile": lambda fit, at: list(fit.ci(method="profile").values()),
    "b_lives": lambda fit, at: limits(fit.b_lives([10, 50], at=at, method="delta")),
    "mean": lambda fit, at: limits(fit.derive(lambda life: life.mean(), scale="log", at=at, method="delta")),
    "band": lambda fit, at: limits(fit.band(TIMES, "hazard", at=at, method="delta")),
    "residuals": lambda fit, at: fit.residuals()[:9],
    "cases": lambda fit, at: list(fit.bootstrap(30, seed=1, kind="cases").se.values()),
    "parametric": lambda fit, at: list(fit.bootstrap(30, seed=1, kind="parametric").ci(method="percentile").values()),
    "goodness": lambda fit, at: fit.goodness_of_fit(19, seed=1).anderson_darling.statistic,
    "forecast": lambda fit, at: fit.forecast(3, replicates=20).expected,
    "influence": lambda fit, at: fit.influence()[:5],
    "concordance": lambda fit, at: fit.score(fit.data).concordance,
    "folds": lambda fit, at: fit.cross_validate(4).by_fold,
}
STRUCTURES = {
    "plain": {},
    "ph": {"ph": "x + arm"},
    "aft": {"aft": "x + C(arm)"},
    "shape": {"aft": "x", "formula": {"shape": "arm"}},
    "varying": {"ph": "x", "varying": {"arm": 1}},
    "cluster": {"ph": "x + arm", "cluster": "site"},
    "frailty": {"ph": "x + arm", "frailty": "site"},
    "background": {"ph": "x + arm", "background": "rate"},
}
OTHERS = {
    "kaplan_meier": lambda: jh.kaplan_meier(data("counted")).lower,
    "nelson_aalen": lambda: jh.nelson_aalen(data("censored")).upper,
    "turnbull": lambda: jh.turnbull(data("inspected")).survival,
    "aalen_johansen": lambda: jh.aalen_johansen(data("causes"))["wear"].se,
    "mean_cumulative": lambda: jh.mean_cumulative(data("repaired")).se,
    "log_rank": lambda: jh.log_rank(data("censored"), "arm").statistic,
    "brier": lambda: fitted("weibull", "counted", 80, '{"ph": "x"}').score(data("censored")).brier(TIMES),
    "compare": lambda: [each.delta for each in jh.compare(data("censored"), ["weibull", "gamma", "lognormal"])],
    "chi_square": lambda: fitted("weibull", "inspected").chi_square().statistic,
    "simulate": lambda: list(
        jh.simulate(jh.models.weibull(shape=2, scale=3), 25, 100, censor_time=4, seed=0).rmse.values()
    ),
    "fit_many": lambda: [
        each.loglik for each in jh.fit_many("gamma", [data("censored", 20 + 5 * k) for k in range(10)])
    ],
    "information": lambda: jh.information(jh.models.weibull(shape=2, scale=3), 20, censor_count=8),
    "posterior": lambda: list(
        jh.posterior("weibull", data("censored"), {"shape": "gamma(2, 1)", "scale": "log_flat"}).sd.values()
    ),
    "regression posterior": lambda: list(
        jh.posterior(
            "exponential", data("censored"), {"rate": "log_flat", "ph:x": "normal(0, 2)"}, ph="x"
        ).median.values()
    ),
    "spline": lambda: jh.fit("penalised_spline", data("complete")).band(TIMES, "hazard").upper,
    "royston_parmar": lambda: jh.fit("royston_parmar", data("counted")).loglik,
}


def of_statistic(name, kind, options):
    at = AT if options != "{}" else None
    return {"numbers": np.ravel(STATISTICS[name](fitted("weibull", kind, 80, options), at)).tolist()}


for model, kind in itertools.product(CATALOGUE, ("complete", "censored", "bathtub", "inspected")):
    CALLS[f"{model} on {kind}"] = functools.partial(of_fit, model, kind)
for (form, texts), kind in itertools.product(FORMULAS.items(), ("complete", "counted", "bathtub")):
    CALLS |= {f"{text} on {kind}": functools.partial(of_formula, form, text, kind) for text in texts}
for method, n in itertools.product(
    ("least_squares", "weighted_least_squares", "cramer_von_mises", "anderson_darling", "spacing"), (40, 2050)
):
    CALLS[f"{method} on {n}"] = functools.partial(of_fit, "weibull", "censored", n, json.dumps({"method": method}))
for repair in ("minimal", "renewal", "kijima1", "kijima2"):
    CALLS[f"{repair} repair"] = functools.partial(of_fit, "weibull", "repaired", 80, json.dumps({"repair": repair}))
for (name, options), kind in itertools.product(
    STRUCTURES.items(), ("censored", "counted", "inspected", "truncated", "causes")
):
    CALLS[f"{name} on {kind}"] = functools.partial(of_fit, "weibull", kind, 80, json.dumps(options))
    if (kind == "censored" and name not in ("shape", "varying")) or name == "plain":
        CALLS |= {
            f"{each} of {name} on {kind}": functools.partial(of_statistic, each, kind, json.dumps(options))
            for each in STATISTICS
        }
CALLS |= {name: lambda call=call: {"numbers": np.ravel(call()).tolist()} for name, call in OTHERS.items()}


def result_of(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        return CALLS[name]()


if __name__ == "__main__":
    results = {}
    for name in CALLS:
        try:
            results[name] = json.loads(
                json.dumps(result_of(name)), parse_float=lambda text: float(f"{float(text):.11g}")
            )
        except (jh.JaxhazError, AttributeError):
            results[name] = None
    print(json.dumps(results, separators=(",", ":")))
