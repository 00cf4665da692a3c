"""A cdf or survival function that is printed with no support has the one over which it runs from 0 to 1."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from support import quiet_fit, slow

import jaxhaz as jh

U = np.random.default_rng(0).random(80)
POWER = jh.cdf(a=jh.positive, s=jh.positive)(lambda t, a, s: (t / s) ** a)
PARETO = jh.survival(a=jh.positive, s=jh.positive)(lambda t, a, s: (s / t) ** a)


def cdf(text):
    return jh.expression(text, {"x": jh.real} if "x*" in text else None, form="cdf")


@pytest.mark.parametrize(
    ("text", "params", "exact"),
    [
        ("(t*(2-t))^a", {"a": 1}, stats.beta(1, 2)),
        ("(t/s)^a", {"a": 1.7, "s": 3e4}, stats.powerlaw(1.7, scale=3e4)),
        ("a*t^k", {"a": 0.01, "k": 2}, stats.powerlaw(2, scale=10)),
        ("1-(s/t)^a", {"a": 2.5, "s": 30}, stats.pareto(2.5, scale=30)),
        ("(t-a)/(b-a)", {"a": 2, "b": 5}, stats.uniform(2, 3)),
        ("((t-1000)/s)^a", {"a": 2, "s": 5}, stats.powerlaw(2, 1000, 5)),
        ("1-exp(-((t-m)/s)^k)", {"m": 5, "s": 2, "k": 2}, stats.weibull_min(2, 5, 2)),
        ("1-(1+x*t/s)^(-1/x)", {"x": -0.25, "s": 3}, stats.genpareto(-0.25, scale=3)),
        ("1-(1+x*t/s)^(-1/x)", {"x": 0.25, "s": 3}, stats.genpareto(0.25, scale=3)),
        ("(1-exp(-a*t))/(1-exp(-100*a))", {"a": 0.02}, stats.truncexpon(2, scale=50)),
        ("(1-(l/t)^a)/(1-(l/u)^a)", {"a": 1.2, "l": 2, "u": 20}, stats.truncpareto(1.2, 10, scale=2)),
        ("sin(t/s)^2", {"s": 2}, stats.anglit(np.pi / 2, 2)),
        ("t*(20-t)/100*a^0", {"a": 1}, stats.beta(1, 2, scale=10)),
        (
            "a*t+b*t^2",
            {"a": 0.1, "b": 0.02},
            stats.truncate(stats.make_distribution(stats.powerlaw)(a=2) * 7.5 - 2.5, 0),
        ),
    ],
)
def test_its_ends_quantiles_and_mean_are_scipys(text, params, exact):
    life, shares = cdf(text)(**params), np.array([1e-6, 0.01, 0.5, 0.99, 1 - 1e-6])
    t, (low, high) = (exact.ppf if hasattr(exact, "ppf") else exact.icdf)(shares), exact.support()
    assert life.quantile([0, 1]) == pytest.approx([low, high], rel=1e-12, abs=1e-12)
    assert life.quantile(shares) == pytest.approx(t, rel=1e-8)
    assert life.pdf(t) == pytest.approx(exact.pdf(t), rel=1e-6)
    assert life.mean() == pytest.approx(exact.mean(), rel=1e-7)
    outside = np.array([low / 2, 1.5 * high, 4 * high])
    assert life.cdf(outside).tolist() == [0, 1, 1]
    assert life.pdf(outside[1:]).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("text", "params", "t", "right"),
    [
        ("1-(b/(b-log(1-t/s)))^a", {"a": 2.3, "b": 0.8, "s": 1.7}, 0.85, 1 - (0.8 / (0.8 + np.log(2))) ** 2.3),
        ("1-exp(-(l*t-m)^k)", {"l": 0.7, "m": 2.1, "k": 0.2}, 5.0, -np.expm1(-(1.4**0.2))),
    ],
)
def test_rounding_beside_a_very_steep_end_is_no_fault(text, params, t, right):
    assert cdf(text)(**params).cdf(t) == pytest.approx(right, rel=1e-12)


def test_an_end_that_the_cdf_only_touches_keeps_its_digits_under_a_trace(x64):
    """Topp and Leone's S is 1 - (1 - d^2)^a at a distance d from its end."""
    d = 2.0**-40
    found = jax.jit(lambda a: cdf("(t*(2-t))^a")(a=a).cumulative_hazard(1 - d))(1.7)
    assert float(found) == pytest.approx(-np.log(1.7 * d**2), rel=1e-12)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("model", [POWER, PARETO, cdf("(t/s)^a"), cdf("1-(s/t)^a")])
def test_an_end_that_is_a_parameter_is_fitted_at_the_extreme_time(model, unit):
    is_pareto = model(a=1, s=1).quantile(0) == 1
    t = unit * 5 * U ** (-0.5 if is_pareto else 0.5)
    end = t.min() if is_pareto else t.max()
    shape = 1 / np.abs(np.log(t / end)).mean()
    with pytest.warns(jh.JaxhazWarning, match="edge of the region.*constrains `s`"):
        fit = jh.fit(model, t)
    assert (fit.status, fit.params) == ("boundary", pytest.approx({"s": end, "a": shape}, rel=1e-7))
    exact = (stats.pareto if is_pareto else stats.powerlaw)(shape, scale=end)
    assert fit.loglik == pytest.approx(exact.logpdf(t).sum(), abs=1e-6)
    assert fit.se["a"] == pytest.approx(shape / 80**0.5, rel=1e-5) and np.isnan(fit.se["s"])


def test_topp_and_leone_converge_to_their_closed_form():
    t = 1 - np.sqrt(1 - U**0.4)
    fit = jh.fit(cdf("(t*(2-t))^a"), t)
    assert (fit.status, fit.params["a"]) == ("converged", pytest.approx(-1 / np.log(t * (2 - t)).mean()))
    with pytest.raises(jh.DataError, match="row 80.*failed at t = 1.5.*only from t = 0 until just before t = 1"):
        jh.fit(cdf("(t*(2-t))^a"), np.append(t, 1.5))


def test_an_end_at_which_the_density_is_0_lies_past_the_data():
    t = 3 * (1 - np.sqrt(1 - U**0.4))

    def loss(x):
        return -np.log(2 * x[0] / x[1] * (1 - t / x[1]) * (t / x[1] * (2 - t / x[1])) ** (x[0] - 1)).sum()

    right = optimize.minimize(loss, [2.5, 3.2], method="Nelder-Mead", bounds=[(1, 9), (t.max() * 1.001, 9)], tol=1e-12)
    fit = jh.fit(cdf("(t/s)^a*(2-t/s)^a"), t)
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(-right.fun, abs=1e-7))
    assert fit.check().ok


def test_a_failure_may_lie_at_the_very_start():
    t = 5 / U**0.5
    fit = jh.fit(PARETO, t, fixed={"s": t.min()})
    assert (fit.status, fit.params["a"]) == ("converged", pytest.approx(1 / np.log(t / t.min()).mean()))


@pytest.mark.parametrize("origin", [10, 1000])
def test_a_threshold_that_shows_in_no_hazard_is_not_called_unidentified(origin):
    t = origin - 3 * np.log(U)
    fit = quiet_fit(cdf("1-exp(-(t-m)/s)"), t)
    assert (fit.status, fit.params["m"]) == ("boundary", pytest.approx(t.min()))
    assert (fit.params["s"], fit.se["s"]) == pytest.approx(np.array([1, 80**-0.5]) * (t.mean() - t.min()), rel=1e-5)


def test_both_ends_are_fitted_and_checked():
    fit = quiet_fit(cdf("(t-a)/(b-a)"), 2 + 3 * U)
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(-80 * np.log(3 * np.ptp(U)), abs=1e-6))
    assert fit.check().ok
    with pytest.raises(jh.ModelError, match="from t = 3 back to t = 2"):
        fit.model(a=3, b=2)


@pytest.mark.parametrize("options", [{"aft": "z"}, slow({"formula": {"s": "z"}})])
def test_covariates_may_move_an_end(options):
    z = np.arange(80) % 2
    t = 5 / U**0.5 * np.exp(z / 2)
    ends = np.where(z, t[z == 1].min(), t[z == 0].min())
    fit = quiet_fit(PARETO, jh.Lifetimes(t, covariates={"z": z}), **options)
    right = stats.pareto(1 / np.log(t / ends).mean(), scale=ends).logpdf(t).sum()
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(right, abs=1e-6))


@pytest.mark.parametrize(
    ("text", "params", "complaint"),
    [
        ("2*(1-(1+t/s)^(-k))", {"s": 1, "k": 2}, "passes 1"),
        ("1-1.2*exp(-a*t)", {"a": 1}, "starts at -0.2"),
        ("(1+l)*(1-exp(-a*t))-l*(1-exp(-a*t))^2", {"a": 1, "l": 3}, "passes 1"),
    ],
)
def test_a_slip_is_not_taken_for_a_support(text, params, complaint):
    with pytest.raises(jh.ModelError, match=complaint):
        cdf(text)(**params)
