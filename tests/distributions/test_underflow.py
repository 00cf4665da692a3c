"""The chance of failing early keeps its log where it is too small for a float."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import quiet_fit, slow

import jaxhaz as jh

Z, PARAMS = "((log(t)-mu)/sigma)", {"mu": 1.8, "sigma": 0.02}
EXACT = stats.lognorm(0.02, scale=np.exp(1.8))


def typed(text, form):
    return jh.expression(text, {"mu": jh.real}, form=form)


def log_between(low, high):
    return EXACT.logcdf(high) + np.log(-np.expm1(EXACT.logcdf(low) - EXACT.logcdf(high)))


ROWS = [
    (jh.Lifetimes([2.69], limit=[2.7]), EXACT.logpdf(2.69) - EXACT.logcdf(2.7)),
    (jh.Lifetimes.intervals([0, 2.699], [2.7, 2.7]), EXACT.logcdf(2.7) + log_between(2.699, 2.7)),
    (
        jh.Lifetimes([2.69, 2.695], [1, 0], entry=[2.689, 0], limit=[2.7, 2.7]),
        EXACT.logpdf(2.69) - log_between(2.689, 2.7) + log_between(2.695, 2.7) - EXACT.logcdf(2.7),
    ),
]


@pytest.mark.parametrize(
    ("model", "others"),
    [
        (jh.models.lognormal, {}),
        (jh.models.generalized_gamma, {"q": 0.0}),
        (typed(f"Phi({Z})", "cdf"), {}),
        slow(typed(f"phi({Z})/(sigma*t)", "density"), {}),
        slow(typed(f"phi({Z})/(sigma*t)/(1-Phi({Z}))", "hazard"), {}),
        (jh.competing(jh.models.lognormal, jh.models.weibull), {"shape": 2000.0, "scale": 9.0}),
        (jh.mixture(jh.models.lognormal, jh.models.weibull), {"p": 1 - 1e-15, "shape": 2000.0, "scale": 9.0}),
        slow(jh.exponentiated(jh.models.lognormal), {"alpha": 1.0}),
    ],
    ids=lambda each: getattr(each, "name", "")[:20],
)
def test_a_lognormal_forty_deviations_early_is_scipys_however_it_is_written(model, others):
    for data, right in ROWS:
        assert jh.loglik(model, data)(PARAMS | others) == pytest.approx(right, abs=1e-8)


@pytest.mark.slow
def test_its_gradient_is_there_too(x64):
    def right(mu):
        life = stats.lognorm(0.02, scale=np.exp(mu))
        return life.logpdf(2.69) - life.logcdf(2.7)

    slope = jax.grad(jh.loglik("lognormal", ROWS[0][0]))(PARAMS)["mu"]
    assert slope == pytest.approx((right(1.8001) - right(1.7999)) / 2e-4, rel=1e-7)


@pytest.mark.parametrize("seed", [9, *map(slow, (*range(9), *range(10, 24)))])
def test_a_truncated_lognormal_rises_to_its_power_function_limit_and_no_further(seed):
    time = 10 * np.random.default_rng(seed).random(50) ** 0.4
    limit = stats.powerlaw(-1 / np.log(time / 10).mean(), scale=10).logpdf(time).sum()
    fit = quiet_fit("lognormal", jh.Lifetimes(time, limit=np.full(50, 10.0)))
    if fit.status == "converged":
        life = stats.lognorm(fit.params["sigma"], scale=np.exp(fit.params["mu"]))
        assert limit < fit.loglik == pytest.approx(np.sum(life.logpdf(time) - life.logcdf(10)), abs=1e-8)
    else:
        assert (fit.status, fit.loglik) == ("boundary", pytest.approx(limit, abs=1e-5))
