"""Global search and verdicts on models that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import bare_hjorth, bare_weibull, censored_weibull, quiet_fit, slow, weibull_by_scipy

import jaxhaz as jh
from jaxhaz.simulation.replicating import parametric_of

WAVE = jh.expression("a + b * sin(w * t)^2")
WAVE_BY_H = jh.expression("a * t + b * (t / 2 - sin(2 * w * t) / (4 * w))", form="cumulative_hazard")


@pytest.mark.slow
@pytest.mark.xdist_group("waves")
@pytest.mark.parametrize("model", [WAVE, WAVE_BY_H], ids=["h", "H"])
@pytest.mark.parametrize("periods", [3, 11, 50])
def test_the_frequency_of_a_wave_is_found(model, periods):
    truth = {"a": 0.002, "b": 0.016, "w": periods * np.pi / 610}  # The longest of 250 lives is about 610.
    time = WAVE_BY_H(**truth).sample(250, seed=periods)
    fit = jh.fit(model, time)
    assert fit.params["w"] == pytest.approx(truth["w"], rel=0.1 / periods**0.5)
    assert fit.loglik == pytest.approx(jh.fit(model, time, start=truth, search=False).loglik, abs=1e-6)
    values = [optimum.loglik for optimum in fit.optima]
    assert len(values) > 1
    assert values == sorted(set(values), reverse=True)
    assert (values[0], fit.optima[0].params) == (fit.loglik, fit.params)


@pytest.mark.xdist_group("waves")
@pytest.mark.slow
def test_a_sharp_wear_out_is_found_beside_early_failures():
    model = jh.expression("k1 / s1 * (t / s1)^(k1 - 1) + k2 / s2 * (t / s2)^(k2 - 1)")
    for seed in range(2):
        rng = np.random.default_rng(seed)
        fit = jh.fit(model, np.minimum(150 * rng.weibull(0.6, 250), 85 * rng.weibull(80, 250)))
        assert sorted([fit.params["k1"], fit.params["k2"]]) == pytest.approx([0.6, 80], rel=0.25)


@pytest.mark.xdist_group("weibull")
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_change_of_unit_changes_only_the_units(factor):
    time = jh.models.hjorth(beta=0.3, gamma=0.05, delta=0.5).sample(100, seed=1)
    for model, powers in (
        (jh.models.weibull, [0, 1]),
        (bare_weibull, [0, 1]),
        (jh.models.hjorth, [0, 1, -2]),
        (bare_hjorth, [0, 1, -2]),
    ):
        plain, scaled = (jh.fit(model, np.minimum(time, 2) * c, time < 2) for c in (1, factor))
        assert scaled.loglik == pytest.approx(plain.loglik - plain.events * np.log(factor), abs=1e-7)
        for values, tolerance in (("params", 1e-7), ("se", 1e-4)):
            expected = np.array(list(getattr(plain, values).values())) * factor ** np.array(powers, float)
            np.testing.assert_allclose(list(getattr(scaled, values).values()), expected, rtol=tolerance)


@pytest.mark.slow
def test_a_power_law_is_found_in_any_unit():
    data = censored_weibull(shape=4, scale=3e9, stop=4e9)
    assert jh.fit(jh.expression("lam * k * t^(k - 1)"), data).loglik == pytest.approx(
        weibull_by_scipy(data.time, data.event)[2], abs=1e-7
    )


@pytest.mark.slow
def test_a_vanishing_term_is_exactly_zero():
    time = stats.lomax(5).ppf((np.arange(60) + 0.5) / 60) * np.append(np.ones(59), 2)
    with pytest.warns(jh.JaxhazWarning, match="`delta` at 0") as caught:
        fit = jh.fit("hjorth", time)
    assert (len(caught), fit.status, fit.params["delta"]) == (1, "boundary", 0)
    shape, _, scale = stats.lomax.fit(time, floc=0)
    assert fit.loglik == pytest.approx(stats.lomax.logpdf(time, shape, scale=scale).sum(), abs=1e-6)
    assert np.isnan(fit.se["delta"])
    assert fit.se["beta"] > 0
    assert fit.ci(method="profile")["delta"][0] == 0
    replicates = fit.bootstrap(200, seed=0)
    assert replicates.ok.all()
    # No replicate is worse than its own Lomax fit, and one that is no better has delta at exactly 0.
    times = np.asarray(parametric_of(fit._record, 0)[0].draw(np.arange(256)).time)[:60, :60]
    for t, beta, gamma, delta in zip(times, *replicates.params.values(), strict=False):
        ours = np.sum(np.log(beta / (t + gamma) + delta * t) - beta * np.log1p(t / gamma) - delta * t * t / 2)
        gain = ours - stats.lomax.logpdf(t, *stats.lomax.fit(t, 3, floc=0, scale=0.6)).sum()
        assert gain > -1e-6
        assert (delta == 0) == (gain < 1e-6)
    assert np.any(replicates.params["delta"][:60] == 0)


def test_a_parameter_running_to_infinity_is_a_limit_of_the_family():
    time = np.linspace(1, 3, 30)  # Lighter-tailed than any Lomax, whose limit is the exponential.
    fit = quiet_fit(jh.expression("a / (t + b)"), time)
    assert fit.status == "boundary"
    assert "`a` grows and `b` grows" in fit.message
    assert fit.loglik == pytest.approx(-30 * np.log(2) - 30, abs=1e-6)
    assert fit.ci(method="profile")["b"][1] == np.inf


@pytest.mark.parametrize(
    ("text", "names"), [("a + b + c * t", "`a` and `b` trade off"), slow("a * b * t^c", "`a` and `b` trade off")]
)
def test_redundant_parameters_are_named(text, names):
    fit = quiet_fit(jh.expression(text), censored_weibull(shape=1.3))
    assert fit.status == "unidentified"
    assert names in fit.message
    assert np.isnan([fit.se["a"], fit.se["b"]]).all()
    assert fit.se["c"] > 0


@pytest.mark.xdist_group("weibull")
@pytest.mark.parametrize(
    "model", ["weibull", "lognormal", "gompertz", slow("generalized_exponential"), slow("xie_tang_goh")]
)
def test_identical_failures_have_no_maximum(model):
    fit = quiet_fit(model, [5.0] * 4)
    assert (fit.status, fit.optima) == ("unbounded", [])
    assert np.isnan(list(fit.se.values())).all()
    with pytest.raises(ValueError, match="needs a fit with a maximum"):
        fit.bootstrap(10)


@pytest.mark.slow
def test_a_spike_that_ends_in_overflow_is_not_a_limit_of_the_family():
    time = np.array([1.0, 2, 4])
    fit = quiet_fit("makeham", time)
    assert (fit.status, fit.params["background"]) == ("unbounded", 0)
    shape, _, scale = stats.gompertz.fit(time, floc=0)
    assert fit.loglik == pytest.approx(stats.gompertz.logpdf(time, shape, 0, scale).sum(), abs=1e-6)


@pytest.mark.slow
def test_a_spike_on_a_failure_at_zero_is_not_a_regular_maximum():
    time = np.append(np.random.default_rng(0).weibull(1.5, 30), 0)
    fit = quiet_fit("lomax_weibull", time)
    assert fit.status == "unbounded"
    assert not fit.optima or fit.params["gamma"] > 1e-20


@pytest.mark.xdist_group("weibull")
def test_one_inspection_cannot_fix_two_parameters():
    assert quiet_fit("weibull", jh.Lifetimes.grouped([0, 5, np.inf], [30, 70])).status == "unidentified"


@pytest.mark.slow
def test_a_threshold_with_a_steep_start_is_unbounded_and_spacings_still_work():
    time = 10 + 5 * np.random.default_rng(3).weibull(0.6, 60)
    assert quiet_fit("weibull3", time).status == "unbounded"
    fit = jh.fit("weibull3", time, method="spacing")

    def loss(x):
        return -np.log(np.diff([0, *stats.weibull_min.cdf(np.sort(time), x[0], x[2], x[1]), 1]) + 1e-300).sum()

    best = optimize.minimize(
        loss, [0.6, 5, 9.99], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12, "maxiter": 5000}
    ).x
    assert list(fit.params.values()) == pytest.approx(best, rel=1e-6)
    assert 0.03 < fit.se["shape"] < 0.15


@pytest.mark.slow
def test_a_collapsing_mixture_component_is_reported_with_the_best_regular_maximum():
    time = np.append(np.random.default_rng(0).weibull(2, 25), [1.3] * 5)
    fit = quiet_fit(jh.mixture(jh.models.weibull, jh.models.weibull), time)
    assert fit.status == "unbounded"
    assert "spike" in fit.message
    assert max(fit.params["shape_1"], fit.params["shape_2"]) < 1e4
    assert fit.loglik >= jh.fit("weibull", time).loglik - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "n"),
    [
        (jh.models.exponential_gurvich(p=0.4, lam=0.8, gamma=1.1, alpha=5, beta=1.6), 80),
        (jh.competing(jh.models.weibull, jh.models.weibull)(shape_1=0.7, scale_1=3, shape_2=3, scale_2=4), 20),
    ],
)
def test_a_spike_that_lands_exactly_on_a_failure_is_never_called_a_maximum(truth, n):
    times = [truth.sample(n, seed=seed) for seed in range(10)]
    fits = [quiet_fit(truth.model, time) for time in times]
    assert any(fit.status == "unbounded" for fit in fits)
    # Twice the gain of an honest maximum over the truth is about chi-square.
    gains = [fit.loglik - np.log(truth.pdf(time)).sum() for fit, time in zip(fits, times, strict=True) if fit.optima]
    assert 0 < min(gains) <= max(gains) < 15


@pytest.mark.slow
def test_a_hazard_that_would_dip_below_zero_between_observations_is_held_at_zero():
    time = np.concatenate([np.linspace(0.01, 0.3, 20), np.linspace(4, 4.5, 20)])
    fit = quiet_fit(jh.expression("a + b * t + c * t^2", {"b": jh.real}), time)
    assert fit.status == "boundary"
    assert fit.params["b"] ** 2 == pytest.approx(4 * fit.params["a"] * fit.params["c"], rel=1e-6)
    assert fit.loglik == pytest.approx(quiet_fit("quadratic", time).loglik, abs=1e-6)


def test_lbfgs_finds_the_maximum_when_there_is_no_hessian():
    @jax.custom_jvp
    def rough(x):
        return x

    rough.defjvp(lambda x, dx: (x[0], dx[0] * (1 + jnp.sqrt(x[0] - x[0]))))
    fit = quiet_fit(jh.cumulative_hazard(a=jh.positive)(lambda t, a: rough(a) * t), [1.0, 2.0, 4.0])
    assert fit.params["a"] == pytest.approx(3 / 7, rel=1e-6)
    assert (fit.status, np.isnan(fit.se["a"])) == ("failed", True)


@pytest.mark.xdist_group("weibull")
def test_many_rows_are_searched_on_a_sample_and_fitted_in_full():
    data = censored_weibull(50_000, stop=1.0)
    shape, scale, loglik = weibull_by_scipy(data.time, data.event)
    for fit in (jh.fit(model, data) for model in ("weibull", bare_weibull)):
        assert fit.params == pytest.approx({"shape": shape, "scale": scale}, rel=1e-8)
        assert fit.loglik == pytest.approx(loglik, abs=1e-6)


@pytest.mark.parametrize(
    ("breaks", "empty"), [([1.0, 3.0], [0]), ([0.5, 1.0, 3.0], [0, 1]), ([2.5, 2.5001], [1])], ids=str
)
def test_a_stretch_of_ages_with_exposure_and_no_failure_has_a_rate_of_0_that_is_determined(breaks, empty):
    time = 2 + np.random.default_rng(0).exponential(size=30)
    fit = quiet_fit(jh.models.piecewise_constant(breaks), time)
    edges = np.array([0, *breaks, np.inf])
    exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges)).sum(axis=0)
    assert fit.status == "boundary" and "no effect" not in fit.message
    assert list(fit.params.values()) == pytest.approx(np.histogram(time, edges)[0] / exposure, rel=1e-5)
    for i in empty:  # The log-likelihood is minus the rate times the exposure.
        assert fit.ci(method="profile")[f"rate{i}"] == pytest.approx((0, 3.841459 / 2 / exposure[i]), rel=1e-4)


def test_rates_at_ages_where_no_unit_was_watched_are_said_to_have_no_effect():
    time = 2 + np.random.default_rng(0).exponential(size=30)
    fit = quiet_fit(jh.models.piecewise_constant([0.5, 100.0]), jh.Lifetimes(time, entry=np.ones(30)))
    assert fit.status == "unidentified" and "`rate0` and `rate2` have no effect" in fit.message
