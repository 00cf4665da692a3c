"""`jh.likelihood`, against closed forms, SciPy and the same models as hazards."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special
from jax.scipy import stats as jstats
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from support import bare_weibull, censored_weibull, quiet_fit, slow

import jaxhaz as jh
from jaxhaz._compiler.foreign import Foreign

RNG = np.random.default_rng(0)
Y, X = RNG.normal(3, 2, 50), RNG.normal(size=(50, 2))


@jh.likelihood(
    mu=jh.real, sigma=jh.positive, simulate=lambda key, row, mu, sigma: {"y": mu + sigma * jax.random.normal(key)}
)
def normal(row, mu, sigma):
    return jstats.norm.logpdf(row["y"], mu, sigma)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e6, 1), (0, 1e-7), (-3e9, 1e8)])
def test_a_normal_has_its_closed_forms_in_any_units(origin, unit):
    y = origin + unit * Y
    fit = jh.fit(normal, {"y": y, "note": ["a"] * 50})
    assert (fit.params["mu"] - y.mean(), fit.params["sigma"]) == pytest.approx((0, y.std()), abs=1e-7 * unit)
    assert tuple(fit.se.values()) == pytest.approx((y.std() / 50**0.5, y.std() / 10), rel=1e-5)
    assert (fit.n, fit.df, fit.loglik) == (50, 2, pytest.approx(stats.norm.logpdf(y, y.mean(), y.std()).sum()))
    reach = y.std() * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 50))
    assert np.array(fit.ci(method="profile")["mu"]) - y.mean() == pytest.approx([-reach, reach], rel=1e-5)
    assert fit.influence()[:, 0] == pytest.approx((y - y.mean()) / 50, rel=1e-4, abs=1e-6 * unit)


@pytest.mark.slow
def test_it_is_checked_derived_from_ranked_tested_plotted_and_saved(tmp_path):
    fit, null = jh.fit(normal, pd.DataFrame({"y": Y})), jh.fit(normal, {"y": Y}, fixed={"mu": 3})
    assert fit.check().ok and {"function", "jax.hessian"} <= {each.name for each in fit.check().findings}
    assert fit.derive(lambda p: p["sigma"] ** 2).se == pytest.approx(Y.var() / 5, rel=1e-5)
    assert fit.likelihood_ratio(null).statistic == pytest.approx(50 * np.log(np.mean((Y - 3) ** 2) / Y.var()))
    assert jh.compare({"y": Y}, [normal, (normal, {"mu": 0})]).best.loglik == pytest.approx(fit.loglik)
    assert fit.plot().shape == (1, 2) and "50 rows" in repr(fit)
    fit.save(tmp_path / "fit.json")
    again = jh.load(tmp_path / "fit.json", normal)
    assert again.params == fit.params and again.ci(method="profile")["mu"] == pytest.approx(
        fit.ci(method="profile")["mu"]
    )
    assert jh.check_derivatives(
        normal, {"y": Y}, {"mu": 1, "sigma": 2}, score={"mu": np.sum(Y - 1) / 4, "sigma": 0}
    ).failed == ("score[sigma]",)


@pytest.mark.slow
def test_both_bootstraps_have_the_spread_that_theory_gives():
    fit = jh.fit(normal, {"y": Y})
    for kind in ("parametric", "cases"):
        replicates = fit.bootstrap(2000, seed=0, kind=kind)
        assert replicates.ok.all() and replicates.se["mu"] == pytest.approx(Y.std() / 50**0.5, rel=0.06)
    drawn = fit.bootstrap(2000, seed=0)
    assert stats.kstest(50 * drawn.params["sigma"] ** 2 / Y.var(), stats.chi2(49).cdf).pvalue > 0.01
    assert fit.bootstrap(10, seed=0).params["mu"] == pytest.approx(drawn.params["mu"][:10], rel=1e-7)
    assert drawn.derive(lambda p: p["mu"]).se == pytest.approx(drawn.se["mu"])


@pytest.mark.slow
def test_studies_find_the_known_bias_and_coverage(tmp_path):
    truth, right = normal(mu=1, sigma=2), 2 * stats.t(9).cdf(stats.norm.ppf(0.975) * 0.9**0.5) - 1
    table = (
        jh.simulation_study(truth, 10, 4000, seed=0, checkpoint=tmp_path / "study").to_frame().set_index("parameter")
    )
    assert table.bias["sigma"] == pytest.approx(2 * stats.chi(9).mean() / 10**0.5 - 2, abs=3 * table.bias_se["sigma"])
    assert table.coverage["mu"] == pytest.approx(right, abs=3 * table.coverage_se["mu"])
    assert jh.simulate(truth, 10, 4000, seed=0).bias["sigma"] == pytest.approx(table.bias["sigma"], abs=1e-6)
    assert truth.sample(5000, seed=1)["y"].std() == pytest.approx(2, rel=0.04)
    full, null = (jh.fit(normal, {"y": Y}, fixed=fixed) for fixed in (None, {"mu": 2.8}))
    assert full.likelihood_ratio(null, bootstrap=1999, seed=0).pvalue == pytest.approx(
        stats.ttest_1samp(Y, 2.8).pvalue, abs=0.03
    )


def test_a_regression_takes_a_matrix_an_index_and_a_truth_value_and_has_whites_errors():
    @jh.likelihood(b=jh.array(2), level=jh.array(3), sigma=jh.positive)
    def linear(row, b, level, sigma):
        return jnp.where(~row["skip"], jstats.norm.logpdf(row["y"], row["x"] @ b + level[row["g"]], sigma), 0.0)

    g, x = np.arange(50) % 3, X * [1e4, 1e-3]
    fit = jh.fit(linear, {"y": Y, "x": x, "g": g, "skip": np.zeros(50, bool)}, robust=True)
    design = np.column_stack([x, np.eye(3)[g]])
    inverse = np.linalg.pinv(design)
    assert np.append(fit.params["b"], fit.params["level"]) == pytest.approx(inverse @ Y, rel=1e-6)
    assert np.append(fit.se["b"], fit.se["level"]) == pytest.approx(
        np.sqrt(inverse**2 @ (Y - design @ inverse @ Y) ** 2), rel=1e-5
    )


def test_counts_are_repeated_rows_and_a_missing_value_is_named_or_dropped():
    counted = jh.likelihood(mu=jh.real, sigma=jh.positive, weight="n")(normal.function)
    counts = np.arange(50) % 3
    fit, right = jh.fit(counted, {"y": Y, "n": counts}), jh.fit(normal, {"y": np.repeat(Y, counts)[::-1]})
    assert (fit.params, fit.se, fit.bic) == (
        pytest.approx(right.params),
        pytest.approx(right.se),
        pytest.approx(right.bic),
    )
    holed = {"y": [*Y, None], "other": [np.nan] * 51}
    with pytest.raises(jh.DataError, match="row 50.*`y` is missing"):
        jh.fit(normal, holed)
    assert quiet_fit(normal, holed, missing="drop").params["mu"] == pytest.approx(Y.mean())


@pytest.mark.parametrize("unit", [1, 1e5])
def test_a_mixture_is_found_with_no_start(unit):
    @jh.likelihood(p=jh.unit, a=jh.real, b=jh.real, s=jh.positive)
    def mixed(row, p, a, b, s):
        return jnp.log(p * jstats.norm.pdf(row["y"], a, s) + (1 - p) * jstats.norm.pdf(row["y"], b, s))

    y = np.append(Y + 100, Y[:20] + 112)
    best = minimize(
        lambda z: -np.log(z[0] * stats.norm.pdf(y, z[1], z[3]) + (1 - z[0]) * stats.norm.pdf(y, z[2], z[3])).sum(),
        [0.7, 103, 115, 2],
        method="Nelder-Mead",
        tol=1e-10,
    )
    assert jh.fit(mixed, {"y": y * unit}).loglik == pytest.approx(-best.fun - 70 * np.log(unit), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "table", "status"),
    [
        (normal, {"y": [2.0, 2.0, 2.0]}, "unbounded"),
        (jh.likelihood(a=jh.real, b=jh.real)(lambda row, a, b: -((row["y"] - a - b) ** 2)), {"y": Y}, "unidentified"),
        (jh.likelihood(b=jh.real)(lambda row, b: -jnp.logaddexp(0, -b * row["x"])), {"x": [1.0, 2.0, 0.5]}, "boundary"),
        (
            jh.likelihood(v=jh.nonnegative)(lambda row, v: jstats.norm.logpdf(row["y"], 3, jnp.sqrt(9 + v))),
            {"y": Y},
            "boundary",
        ),
    ],
)
def test_it_has_the_verdicts(model, table, status):
    with pytest.warns(jh.JaxhazWarning):
        assert jh.fit(model, table).status == status


@pytest.mark.parametrize(
    "model",
    [
        jh.models.weibull,
        bare_weibull,
        slow(jh.models.gamma),
        slow(jh.expression("t^(k-1)*exp(-t/s)/(gamma(k)*s^k)", form="density")),
    ],
    ids=lambda m: m.name[:12],
)
def test_our_distributions_inside_it_give_the_fit_of_their_model(model):
    lives = censored_weibull(40)
    inexact = (np.arange(40) % 4 == 0) & lives.event
    data = jh.Lifetimes.intervals(
        np.where(inexact, lives.lower // 4 * 4, lives.lower), np.where(inexact, lives.lower // 4 * 4 + 4, lives.upper)
    )

    @jh.likelihood(**model.domains)
    def by_hand(row, **params):
        life, exact = model(**params), row["lower"] == row["upper"]
        return jnp.log(
            jnp.where(exact, life.pdf(row["lower"]), life.survival(row["lower"]) - life.survival(row["upper"]))
        )

    fit, right = jh.fit(by_hand, data), jh.fit(model, data)
    assert (fit.loglik, fit.params) == (pytest.approx(right.loglik, abs=1e-7), pytest.approx(right.params, rel=1e-6))
    assert fit.se == pytest.approx(right.se, rel=1e-5) and fit.check().ok


@pytest.mark.slow
def test_jax_may_differentiate_a_distribution_inside_it_and_a_moment_may_be_used():
    @jh.likelihood(shape=jh.positive, mean=jh.positive)
    def by_slope(row, shape, mean):
        life = bare_weibull(shape=shape, scale=mean / jnp.exp(jax.scipy.special.gammaln(1 + 1 / shape)))
        return jnp.log(jax.grad(life.cdf)(row["t"]))

    time = np.abs(Y)
    fit, right = jh.fit(by_slope, {"t": time}), jh.fit("weibull", time)
    assert (fit.loglik, fit.params["mean"]) == pytest.approx((right.loglik, right.distribution.mean()), abs=1e-6)
    median = jh.likelihood(rate=jh.positive)(
        lambda row, rate: -((row["t"] - jh.models.exponential(rate=rate).quantile(0.5)) ** 2)
    )
    assert jh.fit(median, {"t": time}).params["rate"] == pytest.approx(np.log(2) / time.mean())


@pytest.mark.slow
def test_it_takes_a_penalty_an_optimizer_and_solve(x64):
    import optax

    ridge = jh.fit(normal, {"y": Y}, fixed={"sigma": 1}, penalty=lambda p: 25 * p["mu"] ** 2, optimizer=optax.adam(0.1))
    assert (ridge.params["mu"], ridge.df) == pytest.approx((Y.mean() / 2, 0.5))
    slopes = jax.jit(jax.grad(lambda y: jh.solve(normal, {"y": y}, {"mu": 0.0, "sigma": 1.0}).params["sigma"]))(Y)
    assert slopes == pytest.approx((Y - Y.mean()) / (50 * Y.std()), rel=1e-8)
    assert jh.loglik(normal, {"y": Y}, by_row=True)({"mu": 1, "sigma": 2}) == pytest.approx(stats.norm.logpdf(Y, 1, 2))


def truncated_normal(window):
    return jh.likelihood(mu=jh.real, sigma=jh.positive)(
        lambda row, mu, sigma: jstats.norm.logpdf(row["y"], mu, sigma) - jnp.log(window(mu, sigma))
    )


WINDOWS = {
    "cdf": lambda mu, sigma: jstats.norm.cdf(100, mu, sigma) - jstats.norm.cdf(0, mu, sigma),
    "sf": lambda mu, sigma: jstats.norm.sf(0, mu, sigma) - jstats.norm.sf(100, mu, sigma),
    "erf": lambda mu, sigma: (special.erf((100 - mu) / sigma / 2**0.5) - special.erf(-mu / sigma / 2**0.5)) / 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_truncated_normal_rises_to_its_exponential_limit_and_no_further(window, is_mirrored):
    y = stats.truncexpon(2.5, scale=40).rvs(60, random_state=1)
    best = minimize_scalar(lambda s: -stats.truncexpon(100 / s, scale=s).logpdf(y).sum(), bounds=(5, 500))
    fit = quiet_fit(truncated_normal(WINDOWS[window]), {"y": 100 - y if is_mirrored else y})
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(-best.fun, abs=1e-5))


@pytest.mark.parametrize("seed", [1, slow(2)])
def test_rounding_in_a_huge_term_that_cancels_gains_nothing(seed):
    y = stats.lomax(3, scale=40).rvs(60, random_state=seed)
    fit = quiet_fit(truncated_normal(lambda mu, sigma: 1 - jstats.norm.cdf(0, mu, sigma)), {"y": y})
    assert (fit.status, fit.loglik) == ("boundary", pytest.approx(stats.expon(0, y.mean()).logpdf(y).sum(), abs=1e-5))


@pytest.mark.slow
def test_held_out_rows_of_a_truncated_normal_score_less_than_in_sample():
    fit = jh.fit(truncated_normal(WINDOWS["cdf"]), {"y": stats.truncexpon(2.5, scale=40).rvs(60, random_state=0)})
    assert fit.loglik - 10 < fit.cross_validate(10, seed=0).loglik < fit.loglik


def test_digits_that_no_rewriting_keeps_never_pass_for_a_maximum():
    """Cauchy's sf is a difference that rounds to 0, and floats read the function just as the graph does."""
    model = jh.likelihood(mu=jh.real, s=jh.positive)(
        lambda row, mu, s: jstats.cauchy.logpdf(row["y"], mu, s) - jnp.log(0.5 + jnp.arctan(mu / s) / jnp.pi)
    )
    y, fixed = np.abs(Y), {"mu": -30.0, "s": 1e-12}
    right = np.sum(stats.cauchy.logpdf(y, -30, 1e-12) - np.log(1e-12 / 30 / np.pi))
    fit = quiet_fit(model, {"y": y}, fixed=fixed)
    assert fit.status == "failed" or fit.loglik == pytest.approx(right, abs=1e-4)


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(61)


def with_random_level(row, mu, sd, noise):
    given = jstats.norm.logpdf(row["y"], mu + sd * NODES[:, None], noise).sum(1)
    return special.logsumexp(given + np.log(WEIGHTS / WEIGHTS.sum()))


@pytest.mark.slow
def test_a_quadrature_inside_it_is_differentiated_in_the_parameters_alone(monkeypatch):
    """With equal groups, a normal random level has closed-form estimates."""
    y = Y.reshape(10, 5) + np.random.default_rng(1).normal(0, 1.5, (10, 1))
    sizes, run = [], Foreign.run
    monkeypatch.setattr(
        Foreign, "run", lambda f, order, *rest: sizes.append(len(f.entries(order))) or run(f, order, *rest)
    )
    model = jh.likelihood(mu=jh.real, sd=jh.positive, noise=jh.positive)(with_random_level)
    fit, within = jh.fit(model, {"y": y}, start={"mu": 3, "sd": 1, "noise": 1}, search=False), y.var(1, ddof=1).mean()
    right = {"mu": y.mean(), "sd": np.sqrt(y.mean(1).var() - within / 5), "noise": np.sqrt(within)}
    assert fit.params == pytest.approx(right, rel=1e-6)
    assert max(sizes) == 1 + 3 + 6
    assert pickle.loads(pickle.dumps(fit)).influence() == pytest.approx(fit.influence())


@pytest.mark.slow
def test_a_costly_likelihood_stops_screening_points_when_its_time_is_up(monkeypatch):
    points, run = [], Foreign.run
    monkeypatch.setattr(
        Foreign, "run", lambda f, order, args, xp: points.append(np.size(args[-1])) or run(f, order, args, xp)
    )
    model = jh.likelihood(mu=jh.real, sd=jh.positive, noise=jh.positive)(with_random_level)
    assert quiet_fit(model, {"y": Y.reshape(10, 5)}, time_limit=1e-9).status == "stopped"
    assert sum(points) < 128  # The cloud alone has 1,024.


@pytest.mark.slow
def test_a_fit_is_pickled_and_given_an_executor():
    fit = jh.fit(normal, {"y": Y})
    again = pickle.loads(pickle.dumps(fit))
    assert again.params == fit.params and again.check().ok
    with ThreadPoolExecutor(1) as executor:
        shipped = fit.bootstrap(20, seed=0, executor=executor)
    assert shipped.params["mu"] == pytest.approx(fit.bootstrap(20, seed=0).params["mu"])


def one(function):
    return jh.likelihood(mu=jh.real)(function)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jh.fit(normal, Y), "a table or a dict of columns"),
        (lambda: jh.fit(normal, {"yy": Y}), "Unknown column `y`. Did you mean `yy`"),
        (lambda: jh.fit(normal, {"y": ["a", "b"]}), "`y`, which is not of numbers"),
        (lambda: jh.fit(normal, {"y": Y, "x": Y[:3]}), "`x` has 3 entries"),
        (lambda: jh.fit(normal, {"y": Y, "x": Y}, ph="x"), "`ph` acts on a hazard"),
        (lambda: jh.fit(normal, {"y": Y}, method="spacing"), 'method="spacing"'),
        (
            lambda: jh.fit(one(lambda row, mu: mu if row["y"] > 0 else -mu), {"y": Y}),
            r'branches on `row\["y"\]`.*jnp.where',
        ),
        (lambda: jh.fit(one(lambda row, mu: row["x"] * mu), {"x": X}), r"one real number for one row.*shape \(2,\)"),
        (lambda: jh.fit(one(lambda row, mu: -(mu**2)), {"y": Y}), "reads no column"),
        (lambda: jh.fit(one(lambda row, mu: jnp.log(row["y"]) - mu**2), {"y": [1, -1, 2]}), "nan at row 1"),
        (
            lambda: jh.fit(one(lambda row, mu: -((row["y"] - mu) ** 2)), {"y": Y}).bootstrap(5, kind="parametric"),
            "simulate=lambda key, row",
        ),
        (lambda: jh.fit(normal, {"y": Y}).distribution, "`distribution` does not provide for a jh.likelihood"),
        (lambda: jh.fit(normal, {"y": Y}).plot("hazard"), "is for a model of lifetimes"),
        (lambda: jh.simulate(normal(mu=0, sigma=1), 10, censor_time=2), "`censor_time` has no meaning"),
        (lambda: jh.likelihood(mu=jh.real)(lambda mu: mu), "first argument of a likelihood is the row"),
        (lambda: jh.likelihood(mu=jh.real, x=jh.covariate), r'Write row\["x"\]'),
        (lambda: jh.cure(normal), "takes models"),
    ],
)
def test_a_fault_is_named(call, words):
    with pytest.raises(jh.JaxhazError, match=words):
        call()
