"""Residuals, tests of fit and forecasts after a frailty, repairs and a known hazard, against their closed forms."""

import numpy as np
import pytest
from oracles.simulated_processes import example, fit_rows
from scipy import stats
from support import quiet_fit

import jaxhaz as jh


def spent(fit, t, x=0.0):
    return (t / fit.params["scale"]) ** fit.params["shape"] * np.exp(fit.params.get("ph:x", 0.0) * x)


def gamma_posterior(rows, fit):
    """The shape and rate of each row's frailty."""
    size, groups = 1 / fit.params["frailty:variance"], rows.assign(spent=spent(fit, rows.time, rows.x)).groupby("group")
    return size + groups.event.transform("sum"), size + groups.spent.transform("sum")


def test_residuals_under_a_frailty_have_its_posterior_mean():
    rows, _, fit = example("gamma")
    shape, rate = gamma_posterior(rows, fit)
    rise = spent(fit, rows.time, rows.x) - spent(fit, rows.entry, rows.x)
    assert fit.residuals() == pytest.approx((rise * shape / rate).values, rel=1e-6)


def test_residuals_after_repairs_are_on_the_virtual_age():
    rows, options, fit = example("kijima1")
    age = fit.params["repair:q"] * rows.entry
    exact = spent(fit, age + rows.time - rows.entry) - spent(fit, age)
    assert fit.residuals() == pytest.approx(exact.values)
    shuffled = rows.sample(frac=1, random_state=0)
    assert fit_rows(shuffled, options).residuals() == pytest.approx(exact[shuffled.index].values, rel=1e-5)


def test_residuals_after_renewals_are_those_of_the_gaps_even_with_a_mass_at_0():
    gaps, model = np.array([2.0, 0, 3, 1, 0, 4, 2.5, 6]), jh.instantaneous(jh.models.weibull)
    renewed = jh.fit(model, jh.Lifetimes.recurrent(np.zeros(8), gaps.cumsum()), repair="renewal")
    assert sorted(renewed.residuals()) == pytest.approx(sorted(jh.fit(model, gaps).residuals()), rel=1e-5)


def test_residuals_of_an_excess_hazard_are_its_own():
    rows, _, fit = example("background")
    assert fit.residuals() == pytest.approx(spent(fit, rows.time).values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal", "renewal", "kijima2", "background"])
def test_a_test_of_fit_passes_the_true_model_and_rejects_a_constant_hazard(name):
    _, options, fit = example(name)
    assert fit.goodness_of_fit(59, seed=0).anderson_darling.pvalue > 0.05
    wrong = quiet_fit("exponential", fit.data, **options, fixed={"repair:q": 0.5} if "kijima" in name else None)
    assert wrong.goodness_of_fit(59, seed=0).anderson_darling.pvalue < 0.04


@pytest.mark.slow
def test_a_forecast_under_a_frailty_is_given_each_groups_data():
    rows, _, fit = example("gamma")
    (shape, rate), found = gamma_posterior(rows, fit), fit.forecast(5, replicates=60)
    risk = 1 - (1 + (spent(fit, rows.time + 5, rows.x) - spent(fit, rows.time, rows.x)) / rate) ** -shape
    assert found.risk == pytest.approx((risk * (1 - rows.event)).values, rel=1e-5)
    assert found.lower < found.expected < found.upper
    assert found.expected == pytest.approx(found.risk.sum())


@pytest.mark.slow
def test_a_forecast_with_a_known_hazard_counts_its_failures_too():
    rows, _, fit = example("background")
    risk = -np.expm1(spent(fit, rows.time) - spent(fit, rows.time + 3) - 3 * rows.rate)
    assert fit.forecast(3, replicates=60).expected == pytest.approx(risk @ (1 - rows.event))


@pytest.mark.slow
def test_a_forecast_under_minimal_repair_is_a_poisson_count():
    rows, _, fit = example("minimal")
    ends, found = rows.groupby("id").time.max(), fit.forecast([1, 4], replicates=100)
    means = np.array([np.sum(spent(fit, ends + h) - spent(fit, ends)) for h in (1, 4)])
    assert found.expected == pytest.approx(means, rel=1e-6)
    low, high = stats.poisson.interval(0.95, means)
    assert np.all((found.lower <= low + 1) & (found.upper >= high - 1) & (found.upper - found.lower < 2 * (high - low)))


@pytest.mark.slow
def test_a_forecast_after_imperfect_repairs_goes_on_from_each_virtual_age():
    rows, _, fit = example("kijima1")
    p, last, rng = fit.params, rows.groupby("id").last(), np.random.default_rng(0)
    now, repaired = (np.tile(each.values, (4000, 1)) for each in (last.time, last.entry))
    counts = np.zeros(now.shape)
    while np.any(now < last.time.values + 6):
        age = p["repair:q"] * repaired + now - repaired
        now = repaired = (
            now + p["scale"] * (spent(fit, age) + rng.exponential(size=now.shape)) ** (1 / p["shape"]) - age
        )
        counts += now <= last.time.values + 6
    totals = counts.sum(axis=1)
    assert fit.forecast(6, replicates=50).expected == pytest.approx(totals.mean(), abs=4 * stats.sem(totals))
