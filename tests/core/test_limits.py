"""Verdicts where a family runs to a limit, to a spike, or out of floating point."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles.published import PUBLISHED
from scipy import stats
from support import REFERENCE, needs_reference, quiet_fit, slow, weibull_by_scipy

import jaxhaz as jh

RATE_FORM = jh.expression("1 - exp(-a * t^k)", form="cdf")
POWER_LIMITS = {
    "dagum": jh.expression("(1+(t/b)^(-a))^(-p)", form="cdf"),
    "topp_leone": jh.expression("(1-exp(-2*(t/s)^k))^a", form="cdf"),
    "generalized_gamma": "generalized_gamma",
}


# With seeds 3 and 6 there is also a regular maximum, below the limit.
@pytest.mark.parametrize("seed", [3, *map(slow, (0, 1, 2, 6))])
def test_the_generalized_gamma_on_a_plateau_reaches_its_pareto_limit(seed):
    rng = np.random.default_rng(seed)
    life, stop = np.where(rng.random(100) < 0.5, np.inf, 1 + rng.exponential(1.5, 100)), rng.uniform(8, 20, 100)
    time, failed = np.minimum(life, stop), life <= stop
    index = failed.sum() / np.log(time / time.min()).sum()
    fit = quiet_fit("generalized_gamma", jh.Lifetimes(time, failed))
    assert fit.loglik == pytest.approx(failed.sum() * (np.log(index) - 1) - np.log(time[failed]).sum(), abs=1e-4)
    assert fit.status == "boundary"
    assert "`q` falls without limit" in fit.message


@pytest.mark.slow
@pytest.mark.parametrize("name", POWER_LIMITS)
@pytest.mark.parametrize("seed", [2, 0])
def test_a_power_function_limit_is_reached_and_named(name, seed):
    time = 10 * np.random.default_rng(seed).random(50) ** (1 / 1.5)
    limit = stats.powerlaw(50 / np.log(time.max() / time).sum(), scale=time.max())
    fit = quiet_fit(POWER_LIMITS[name], time)
    assert fit.loglik == pytest.approx(limit.logpdf(time).sum(), abs=1e-4)
    assert fit.status == "boundary"
    assert "limit of the family" in fit.message


def test_a_parameter_of_1e_minus_200_has_its_error_and_keeps_it(tmp_path):
    time = 1000 * np.random.default_rng(0).weibull(65, 100)
    fit, weibull = jh.fit(RATE_FORM, time), jh.fit("weibull", time)
    assert (fit.status, fit.params["a"] < 1e-170) == ("converged", True)
    (shape, scale), fit_path = weibull.params.values(), tmp_path / "fit.json"
    slopes = np.array([np.log(scale), shape / scale])  # Of -log a.
    fit.save(fit_path)
    for each in (fit, jh.load(fit_path)):
        assert each.se["a"] / each.params["a"] == pytest.approx(np.sqrt(slopes @ weibull.cov @ slopes), rel=1e-4)
        errors = [f.derive(lambda life: life.b_life(10)).se for f in (each, weibull)]
        assert errors[0] == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("model", [RATE_FORM, jh.expression("a * k * t^(k-1)")], ids=["cdf", "hazard"])
def test_a_maximum_beyond_the_range_of_a_float_is_no_limit_and_no_spike(model):
    time = 1000 * np.random.default_rng(0).weibull(200, 100)
    fit = quiet_fit(model, time)
    assert (fit.status, "edge of floating point" in fit.message) == ("failed", True)
    exact = weibull_by_scipy(time, np.ones(100, bool))[2]
    assert jh.fit(model, time / 1000).loglik - 100 * np.log(1000) == pytest.approx(exact, abs=1e-6)


@needs_reference
@pytest.mark.slow
def test_an_ill_conditioned_maximum_has_converged():
    data = jh.read_lifetimes(REFERENCE / "bc.csv", time="recyrs", event="censrec")
    fit = jh.fit(jh.models.royston_parmar(data=data, df=10), data)
    assert fit.status == "converged"
    assert np.isfinite(list(fit.se.values())).all()
    assert fit.check().ok


@pytest.mark.parametrize("shape", [0.7, 1.2])
def test_a_pole_under_thousands_of_tied_failures_is_unbounded(shape):
    time = 5 + np.ceil(10 * np.random.default_rng(0).weibull(shape, 20_000))
    assert quiet_fit("weibull3", time).status == "unbounded"


@pytest.mark.parametrize(("rows", "options"), [(100, {"ph": "x"}), slow(5000, {})])
def test_a_spike_is_seen_with_covariates_and_in_large_data(rows, options):
    rng = np.random.default_rng(0)
    time = np.where(np.arange(rows) % 5, rng.weibull(2, rows), 1.5)
    data = jh.Lifetimes(time, covariates={"x": rng.normal(size=rows)})
    fit = quiet_fit(jh.mixture(jh.models.weibull, jh.models.weibull), data, **options)
    assert (fit.status, "spike" in fit.message) == ("unbounded", True)


@pytest.mark.slow
def test_identical_failures_are_unbounded_under_a_log_quadratic():
    assert quiet_fit("log_quadratic", [5.0] * 10).status == "unbounded"


def test_a_failure_at_0_leaves_lomax_weibull_its_regular_maximum():
    truth = jh.models.lomax_weibull(beta=0.5, gamma=0.1, theta=3)
    data = jh.Lifetimes(np.append(0, truth.sample(300, seed=0)))
    fit = quiet_fit("lomax_weibull", data)
    assert (fit.status, bool(fit.optima)) == ("unbounded", True)
    assert 0 < fit.loglik - jh.loglik(truth.model, data)(dict(truth.params)) < 8


@pytest.mark.parametrize("t", [1e10, 1e30, 1e300])
def test_long_after_every_unit_has_failed_the_cdf_is_1(t):
    for life in (jh.models.log_quadratic(alpha=0, beta=-1, gamma=1), jh.models.wave1(alpha=1, gamma=0.1)):
        assert (life.cdf(t), life.pdf(t)) == (1, 0)


def test_a_limit_that_is_neared_only_as_a_log_grows_is_followed_to_the_edge_of_floating_point():
    time = np.random.default_rng(4).weibull(3, 40)
    time = time[time < 1.2]
    fit = quiet_fit(jh.expression("1 - (1 - exp(-(s/t)^k))^b", form="cdf"), time)
    assert (fit.status, "edge of floating point" in fit.message) == ("boundary", True)
    # The limit is the Weibull.
    short = float(fit.message.partition("about ")[2].split()[0])
    assert weibull_by_scipy(time, time > 0)[2] - fit.loglik == pytest.approx(short, rel=0.3)


@pytest.mark.slow
def test_reeds_lognormal_power_reaches_its_power_function_limit():
    time = 10 * np.random.default_rng(0).random(50) ** (1 / 1.5)
    fit = quiet_fit(PUBLISHED["lognormal_power"].model, time)
    limit = stats.powerlaw(50 / np.log(time.max() / time).sum(), scale=time.max())
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(limit.logpdf(time).sum(), abs=1e-4))


def test_a_mass_at_0_that_the_data_lack_is_a_boundary():
    fit = quiet_fit(jh.instantaneous(jh.models.weibull), [1.0, 2, 3, 5])
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(jh.fit("weibull", fit.data).loglik, abs=1e-6))


def tilted_gompertz(order):
    """It tends to an exponential life with a threshold, and also to Lomax's and to Gompertz's."""
    return jh.survival(**dict.fromkeys(order, jh.positive))(lambda t, a, b, c: b**a / (b - 1 + jnp.exp(c * t)) ** a)


@needs_reference
@pytest.mark.parametrize("order", ["bac", *map(slow, ("abc", "acb", "bca", "cab", "cba"))])
def test_the_higher_of_two_limits_is_found_on_proschans_intervals(order):
    """The reference's README gives the limit as about -122.72. The other is 1.1 lower."""
    fit = quiet_fit(tilted_gompertz(order), np.loadtxt(REFERENCE / "aircondit.csv", delimiter=",", skiprows=1)[:, 0])
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(-122.72, abs=0.005))


@pytest.mark.parametrize(("seed", "order"), [(5, "cba"), slow(19, "cba"), slow(24, "abc"), slow(55, "acb")])
def test_a_higher_limit_is_sought_from_one_that_drew_every_run(seed, order):
    time = np.round(np.random.default_rng(seed).exponential(64, 24) + 2.5)
    threshold = stats.expon(time.min(), time.mean() - time.min()).logpdf(time).sum()
    # The rest of the way lies beyond the largest float.
    assert threshold - 0.05 < quiet_fit(tilted_gompertz(order), time).loglik < threshold


@pytest.mark.slow
@pytest.mark.parametrize("seed", [25, 35, 47])
def test_a_limit_is_kept_though_a_run_went_on_into_rounding_noise(seed):
    """The exponentiated Weibull tends to the power function on (0, the longest time), whose maximum has a closed form."""
    rng = np.random.default_rng(seed)
    t = np.minimum(rng.weibull(0.5, 80) * 20, rng.weibull(5, 80) * 9)
    with pytest.warns(jh.JaxhazWarning, match="limit of the family"):
        fit = jh.fit("exponentiated_weibull", t)
    assert fit.loglik == pytest.approx(-80 * np.log(np.mean(np.log(t.max() / t))) - np.log(t).sum() - 80, abs=1e-3)
