import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import bare_weibull, censored_weibull, quiet_fit, slow, weibull_by_scipy

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("weibull")

EVERY_KIND = jh.Lifetimes.intervals(
    lower=[2, 3, 0, 1, 4, 5, 0, 2, 1.5],
    upper=[2, np.inf, 1, 6, 4, np.inf, np.inf, 2, np.inf],
    entry=[0, 0, 0, 0.5, 1, 2, 0, 0, 0],
    weight=[1, 2, 3, 1.5, 1, 4, 7, 2, 1],
    limit=[*[np.inf] * 7, 5, 9],
)


def by_scipy(shape, scale):
    d = stats.weibull_min(shape, scale=scale)
    terms = [
        d.pdf(2),
        d.sf(3),
        d.cdf(1),
        (d.sf(1) - d.sf(6)) / d.sf(0.5),
        d.pdf(4) / d.sf(1),
        d.sf(5) / d.sf(2),
        1,
        d.pdf(2) / d.cdf(5),
        1 - d.cdf(1.5) / d.cdf(9),
    ]
    return EVERY_KIND.weight @ np.log(terms)


@pytest.mark.parametrize("model", [jh.models.weibull, slow(bare_weibull)])
def test_every_kind_of_row_in_one_likelihood(model):
    loglik = jh.loglik(model, EVERY_KIND)
    assert loglik({"shape": 0.7, "scale": 3}) == pytest.approx(by_scipy(0.7, 3), rel=1e-11)
    assert loglik({"shape": -1, "scale": 3}) == -np.inf
    with jax.enable_x64(True):
        gradient = jax.tree.map(float, jax.jit(jax.grad(loglik))({"shape": 0.7, "scale": 3.0}))
    assert [gradient["shape"], gradient["scale"]] == pytest.approx(
        optimize.approx_fprime([0.7, 3], lambda x: by_scipy(*x), 1e-8), rel=1e-5
    )
    best = optimize.minimize(
        lambda x: -by_scipy(*np.exp(x)), [0, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}
    )
    assert jh.fit(model, EVERY_KIND).loglik == pytest.approx(-best.fun, abs=1e-9)


def test_errors_intervals_and_criteria_of_an_exponential():
    data = censored_weibull()
    fit, rate = jh.fit("exponential", data), data.events / data.time.sum()
    assert (fit.params["rate"], fit.se["rate"]) == pytest.approx((rate, rate / np.sqrt(data.events)), rel=1e-6)
    assert fit.ci(0.9, "wald")["rate"] == pytest.approx(
        rate * np.exp(stats.norm.ppf([0.05, 0.95]) / np.sqrt(data.events)), rel=1e-6
    )
    assert (fit.aic, fit.aicc, fit.bic) == pytest.approx(-2 * fit.loglik + np.array([2, 2 + 4 / 98, np.log(100)]))
    held = jh.fit("weibull", data, fixed={"shape": 1})
    assert (held.loglik, held.aic, held.se["shape"], held.params["shape"]) == pytest.approx((fit.loglik, fit.aic, 0, 1))
    assert jh.fit("weibull", data, fixed={"shape": 1, "scale": 1 / rate}).loglik == pytest.approx(fit.loglik)


def test_profile_limits_are_where_the_likelihood_ratio_says():
    data = censored_weibull(25)
    fit = jh.fit("weibull", data)
    for shape in fit.ci(method="profile")["shape"]:
        scale = (np.sum(data.time**shape) / data.events) ** (1 / shape)
        drop = (
            fit.loglik
            - stats.weibull_min.logpdf(data.time[data.event], shape, scale=scale).sum()
            - stats.weibull_min.logsf(data.time[~data.event], shape, scale=scale).sum()
        )
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_a_failure_at_zero_needs_a_model_that_can_have_one():
    with pytest.raises(jh.DataError, match=r"row 1 .*exactly 0.*jh.instantaneous"):
        jh.fit("weibull", [1, 0, 2, 3])
    assert jh.fit("exponential", [1, 0, 2, 3]).params["rate"] == pytest.approx(4 / 6)
    assert jh.fit("weibull", [1, 0, 2, 3], [1, 0, 1, 1]).loglik == pytest.approx(
        weibull_by_scipy(np.array([1.0, 2, 3]), np.ones(3))[2]
    )
    with pytest.raises(jh.DataError, match="no failures"):
        jh.fit("weibull", [1, 2], [0, 0])


@pytest.mark.slow
def test_a_formula_that_is_nan_at_zero_takes_its_limit_there():
    power = jh.expression("k * t^k / t")  # A Weibull, whose hazard at 0 is 0, 1 or infinite.
    assert [power(k=k).hazard(0.0) for k in (0.999, 1, 1.001)] == pytest.approx([np.inf, 1, 0])
    with pytest.raises(jh.DataError, match="exactly 0"):
        jh.fit(power, [1, 0, 2, 3])
    assert jh.fit(power, [1, 0, 2, 3], fixed={"k": 1}).loglik == pytest.approx(-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal"])
def test_failures_at_zero_are_left_to_the_early_part(name):
    time = np.append(np.random.default_rng(0).gamma(4, 1, 40), np.zeros(10))
    with pytest.raises(jh.DataError, match="exactly 0"):
        jh.fit(name, time)
    fit = quiet_fit(jh.early_failures(getattr(jh.models, name)), time, fixed={"width": 1e-3})
    shape, _, scale = stats.gamma.fit(time[:40], floc=0)
    logs = np.log(time[:40])
    status, *exact = ("unbounded", shape, scale) if name == "gamma" else ("converged", logs.mean(), logs.std())
    assert fit.status == status
    assert list(fit.params.values())[:3] == pytest.approx([0.2, *exact], rel=1e-6)


@pytest.mark.slow
def test_a_density_that_vanishes_faster_than_any_power_cannot_give_a_failure_at_zero():
    with pytest.raises(jh.DataError, match="exactly 0"):
        jh.fit("generalized_gamma", np.append(np.random.default_rng(0).weibull(1.5, 30), 0))


def test_the_hazard_at_zero_has_an_error():
    fit = jh.fit("exponential", [1, 0, 2, 3])
    assert fit.derive(lambda life: life.hazard(0.0)).se == pytest.approx(fit.se["rate"])


def test_a_first_fit_with_its_check_and_intervals_compiles_nothing():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "backend_compile" in event else None
    )
    jax.jit(lambda x: x + 1.25)(1.0)
    assert compiled
    compiled.clear()
    fit = jh.fit(jh.expression("k / s * (t / s)^(k - 1) + 1e-9"), censored_weibull())
    fit.check(), fit.ci(method="profile"), fit.derive(lambda life: life.b_life(10))
    assert compiled == []


class TestChecks:
    def test_a_sound_fit_passes_them_all(self):
        names = [
            [f.name for f in jh.fit(m, censored_weibull()).check().findings if f.ok] for m in ("weibull", bare_weibull)
        ]
        held = ["function", "jax.grad", "jax.hessian"]
        assert names == [
            ["gradient", "hessian", "log-likelihood", "closed form", "quantile", "hazard nonnegative", *held],
            ["gradient", "hessian", "log-likelihood", "quadrature", "hazard nonnegative", *held],
        ]

    @pytest.mark.parametrize(
        ("slope", "wrong"),
        [(lambda x: 2.1 * x, {"gradient", "hessian"}), (lambda x: 2 * jax.lax.stop_gradient(x), {"hessian"})],
    )
    def test_a_wrong_derivative_fails(self, slope, wrong):
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvp(lambda x, dx: (square(x[0]), slope(x[0]) * dx[0]))
        model = jh.cumulative_hazard(a=jh.positive, hazard=lambda t, a: a * a)(lambda t, a: square(a) * t)
        assert set(quiet_fit(model, censored_weibull()).check().failed) == wrong

    def test_a_wrong_closed_form_fails(self):
        model = jh.hazard(a=jh.positive, cumulative_hazard=lambda t, a: a * t**2, quantile=lambda p, a: p / a)(
            lambda t, a: a * t
        )
        fit = quiet_fit(model, censored_weibull())
        assert (fit.status, fit.check().failed) == ("failed", ("closed form", "quantile"))
        assert "not the integral" in fit.message

    def test_a_cumulative_hazard_that_does_not_start_at_zero_fails(self):
        fit = quiet_fit(jh.expression("a * (t + 1)", form="cumulative_hazard"), censored_weibull())
        assert (fit.status, fit.check().failed) == ("failed", ("closed form",))

    def test_a_coarse_rule_fails(self):
        fit = jh.fit(bare_weibull, censored_weibull(shape=6))
        objective = fit._record.problem
        vars(fit._record)["problem"] = objective.with_panels(objective.panels._on(objective.edges[[0, -1]]))
        assert "quadrature" in fit.check().failed

    def test_a_negative_hazard_fails(self):
        fit = jh.fit(jh.expression("a * t + b * t^2 / 2", {"b": jh.real}, form="cumulative_hazard"), censored_weibull())
        assert "hazard nonnegative" in jh.Fit(fit._record.changed(theta=np.array([0.1, -0.0084]))).check().failed

    def test_wrong_hand_derivatives_are_named(self):
        t = np.array([1.0, 2.0, 4.0])

        def score(p):
            z = (t / p["scale"]) ** p["shape"]
            return [
                np.sum(1 / p["shape"] + jnp.log(t / p["scale"]) * (1 - z)),
                np.sum(z - 1) / p["scale"],
            ]  # Lacks a factor of shape.

        right = -np.sum(1 / 1.5**2 + np.log(t / 2) ** 2 * (t / 2) ** 1.5)
        report = jh.check_derivatives(
            bare_weibull, t, {"shape": 1.5, "scale": 2}, score, {("shape", "shape"): right, ("shape", "scale"): 0.0}
        )
        assert (report.failed, len(report.findings)) == (("score[scale]", "hessian[shape, scale]"), 4)
