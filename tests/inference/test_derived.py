"""Likelihood-ratio intervals of derived quantities, functions of several fits, and future failures."""

import numpy as np
import pytest
from scipy import optimize, stats
from structured_data import fitted
from support import bare_weibull, censored_weibull, quiet_fit, slow

import jaxhaz as jh

FEW = jh.Lifetimes([410, 520, 815, 900, 1000], [1, 1, 1, 0, 0], weight=[1, 1, 1, 4, 30])


def weibull_limits(data, scale_of, low, high, level=0.95):
    """By SciPy. scale_of(shape, value) is the scale at which the quantity has that value."""

    def loglik(shape, scale):
        law = stats.weibull_min(shape, scale=scale)
        return data.weights() @ np.where(data.event, law.logpdf(data.time), law.logsf(data.time))

    def profile(x):
        return -optimize.minimize_scalar(
            lambda z: -loglik(np.exp(z), scale_of(np.exp(z), np.exp(x))), bounds=(-2.5, 3), options={"xatol": 1e-9}
        ).fun

    top = optimize.minimize_scalar(lambda x: -profile(x), bounds=np.log([low, high]), options={"xatol": 1e-9})
    cut = -top.fun - stats.chi2.ppf(level, 1) / 2
    return [np.exp(optimize.brentq(lambda x: profile(x) - cut, np.log(end), top.x, xtol=1e-12)) for end in (low, high)]


@pytest.mark.slow
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_b_lives_and_bands_with_three_failures(model):
    fit = jh.fit(model, FEW)
    lives = fit.b_lives([1, 50], method="profile")
    for k, p in enumerate([0.01, 0.5]):
        right = weibull_limits(FEW, lambda shape, life, p=p: life / (-np.log1p(-p)) ** (1 / shape), 0.1, 1e7)
        assert [lives.lower[k], lives.upper[k]] == pytest.approx(right, rel=1e-6)
    assert lives.upper[1] > 5 * fit.b_lives(50, method="wald").upper
    band = fit.band([0, 300, 2000], method="profile")
    for k, t in ((1, 300), (2, 2000)):
        right = weibull_limits(FEW, lambda shape, spent, t=t: t / spent ** (1 / shape), 1e-6, 30)
        assert -np.log([band.upper[k], band.lower[k]]) == pytest.approx(right, rel=1e-6)
    assert band.lower[0] == band.upper[0] == 1


@pytest.mark.slow
def test_any_python_function_and_any_scale_give_the_same_limits():
    fit = jh.fit("weibull", FEW)
    right = weibull_limits(FEW, lambda shape, spent: 800 / spent ** (1 / shape), 1e-6, 30)
    for scale in ("identity", "logit"):
        found = fit.derive(lambda life: float(life.cdf(800)), method="profile", scale=scale)
        assert [found.lower, found.upper] == pytest.approx(-np.expm1(-np.array(right)), rel=1e-6)
    found = fit.derive(lambda life: life.cdf(800) - 0.05, method="profile")
    assert [found.lower, found.upper] == pytest.approx(-np.expm1(-np.array(right)) - 0.05, abs=1e-7)


@pytest.mark.parametrize("name", ["makeham", slow("exponentiated_weibull"), slow("hjorth"), slow("quadratic")])
def test_a_parameter_as_a_quantity_has_its_own_profile_interval_on_an_edge_or_a_ridge_too(name):
    fit = quiet_fit(name, censored_weibull(40, seed=3))
    found = fit.derive(lambda life: list(life.params.values()), method="profile")
    right = np.array(list(fit.ci(method="profile").values()))
    assert np.column_stack([found.lower, found.upper]) == pytest.approx(right, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("names", [[], slow(["`frailty`"]), slow(["a sandwich"]), slow(["Kijima's repairs"])])
def test_a_ratio_of_hazards_has_the_interval_of_its_coefficient(names):
    fit = fitted(jh.models.weibull, names, ())
    found = fit.derive(lambda life: life.params["hazard_ratio"], at={"x": 1}, method="profile")
    shift = 1 - fit.baseline_at["ph:x"] if not fit._record.reporting.moves else 1 - fit._record.design.centre[0]
    assert np.log([found.lower, found.upper]) / shift == pytest.approx(fit.ci(method="profile")["ph:x"], abs=1e-5)


@pytest.mark.slow
def test_stress_and_strength_of_two_exponentials():
    rng = np.random.default_rng(0)
    stress, strength = jh.fit("exponential", rng.exponential(1, 40)), jh.fit("exponential", rng.exponential(3, 60))
    odds = stress.params["rate"] / strength.params["rate"]
    found = jh.derive(jh.stress_strength, stress, strength, scale="logit", method="wald")
    right = odds * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.975) * (1 / 40 + 1 / 60) ** 0.5)
    assert [found.lower, found.upper] == pytest.approx(right / (1 + right), rel=1e-6)
    found = jh.derive(jh.stress_strength, stress, strength, method="bootstrap", replicates=400, seed=0)
    right = odds * stats.f(120, 80).ppf([0.025, 0.975])
    assert [found.lower, found.upper] == pytest.approx(right / (1 + right), abs=0.02)


def test_a_fit_that_is_given_twice_is_one_estimate():
    fit = jh.fit("exponential", np.random.default_rng(0).exponential(2, 25))
    found = jh.derive(lambda a, b: jh.parallel(a, b).mean(), fit, fit, scale="log")
    assert (found.estimate, found.se) == pytest.approx((1.5 / fit.params["rate"], 0.3 / fit.params["rate"]), rel=1e-6)


@pytest.mark.slow
def test_the_calibrated_interval_of_an_exponential_is_the_exact_one():
    t = np.random.default_rng(0).exponential(2, 5)
    found = jh.fit("exponential", t).next_failure(0.8, n=3, age=1.0, replicates=20_000)
    right = 1 + t.mean() * stats.f(2, 10).ppf([0.1, 0.5, 0.9]) / 3
    assert [found.lower, found.median, found.upper] == pytest.approx(right, rel=0.01)
