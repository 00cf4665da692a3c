"""`jh.discrete`, against the reference's discrete Weibull and SciPy's geometric and zeta sums."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import REFERENCE, bare_weibull, needs_reference, reference

import jaxhaz as jh

WEIBULL = jh.discrete(jh.models.weibull)


def counts(n=150, seed=0, stop=6):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = np.floor(4 * rng.weibull(1.4, n) * np.exp(-0.3 * x))
    return jh.Lifetimes(np.minimum(y, stop), y <= stop, covariates={"x": x, "ward": np.arange(n) // 10})


@needs_reference
def test_the_discrete_weibull_as_its_paper_prints_it():
    right = reference("research/values.json")["discrete_weibull"]
    data = jh.Lifetimes.from_frame(pd.read_csv(REFERENCE / "research" / "discrete_weibull.csv"), "y", weight="count")
    fit = jh.fit(jh.discrete(jh.expression("q^(t^beta)", {"q": jh.unit}, form="survival")), data)
    life, y = fit.distribution, np.arange(5)
    assert (fit.params["q"], fit.params["beta"], fit.loglik) == pytest.approx(
        (right["q"], right["beta"], right["loglik"]), rel=1e-7
    )
    assert [fit.se["q"], fit.se["beta"]] == pytest.approx(right["se"], rel=1e-5)
    assert (life.mean(), life.std() ** 2) == pytest.approx((right["mean"], right["variance"]), rel=1e-6)
    assert life.pmf(y) == pytest.approx(right["pmf_0_to_4"], rel=1e-6)
    assert life.hazard(y) == pytest.approx(right["hazard_0_to_4"], rel=1e-6)
    assert life.continuous.mean() == pytest.approx(right["mean_of_continuous_parent"], rel=1e-6)


@pytest.mark.parametrize("p", [0.3, 1e-6])
def test_a_discrete_exponential_is_geometric(p):
    life, theirs = jh.discrete(jh.models.exponential)(rate=-np.log1p(-p)), stats.geom(p, loc=-1)
    y, shares = np.array([-1, 0, 0.5, 1, 7]), np.array([0.1, 0.3, 0.99])
    for own, other in ((life.pmf, theirs.pmf), (life.cdf, theirs.cdf), (life.survival, theirs.sf)):
        assert own(y) == pytest.approx(other(y), rel=1e-9)
    assert life.quantile(shares).tolist() == theirs.ppf(shares).tolist()
    mean, variance, skewness, excess = theirs.stats("mvsk")
    assert (life.mean(), life.std() ** 2, life.skewness(), life.kurtosis()) == pytest.approx(
        (mean, variance, skewness, excess + 3), rel=1e-7
    )
    assert life.mean_residual_life([0, 3.5]) == pytest.approx([1 / p, 1 / p - 0.5], rel=1e-8)
    assert life.restricted_mean(2.5) == pytest.approx((1 - p) + (1 - p) ** 2 + (1 - p) ** 3 / 2)
    assert [life.minimum(3).pmf(0), life.order_statistic(1, 3).pmf(0)] == pytest.approx([1 - (1 - p) ** 3] * 2)
    assert life.mode() == 0


def test_sums_over_a_power_tail_and_samples():
    pareto = jh.discrete(jh.expression("(1 + t)^(-a)", form="survival"))
    assert pareto(a=1.3).mean() == pytest.approx(special.zeta(1.3) - 1, rel=1e-9)
    assert pareto(a=1.3).std() == np.inf
    life = WEIBULL(shape=1.4, scale=4)
    assert life.entropy() == pytest.approx(stats.entropy(life.pmf(np.arange(200))))
    seen = np.bincount(np.minimum(life.sample(20_000, seed=0), 9).astype(int))
    assert stats.chisquare(seen, 20_000 * np.append(life.pmf(np.arange(9)), life.survival(8))).pvalue > 0.01
    assert life.to_scipy().mean() == pytest.approx(life.mean())
    assert jh.stress_strength(life, life) == pytest.approx((1 - np.sum(life.pmf(np.arange(200)) ** 2)) / 2)
    with pytest.raises(jh.ModelError, match="Use `pmf`"):
        life.pdf(1)


@pytest.mark.slow
def test_a_censored_regression_is_the_grouped_likelihood_and_survives_saving(tmp_path, x64):
    data = counts()
    y, x = data.time, data.covariates["x"]

    def loss(z):
        def survival(t):
            return np.exp(-((t / np.exp(z[1])) ** np.exp(z[0])) * np.exp(z[2] * x))

        return -np.log(np.where(data.event, survival(y) - survival(y + 1), survival(y + 1))).sum()

    fit = jh.fit(WEIBULL, data, ph="x")
    assert fit.loglik == pytest.approx(-optimize.minimize(loss, [0, 1, 0]).fun, abs=1e-6)
    assert jh.fit(jh.discrete(bare_weibull), data, ph="x").params == pytest.approx(fit.params, rel=1e-6)
    assert np.array_equal(fit.data.lower, data.lower) and np.array_equal(fit.data.upper, data.upper)
    assert fit.check().ok
    fit.save(tmp_path / "fit.json")
    again = jh.load(tmp_path / "fit.json")
    assert again.predict({"x": [0, 1]}).pmf(2) == pytest.approx(fit.predict({"x": [0, 1]}).pmf(2))
    traced = jax.jit(
        lambda t: jh.loglik(WEIBULL, jh.Lifetimes(t, data.event, covariates=data.covariates), ph="x")(fit.params)
    )
    assert [jh.loglik(again, again.data)(fit.params), traced(y)] == pytest.approx([fit.loglik] * 2)
    replicates = fit.bootstrap(400, seed=0)
    assert replicates.se == pytest.approx(fit.se, rel=0.15)
    mean = fit.derive(lambda life: life.mean(), at={"x": 0})
    assert replicates.derive(lambda life: life.mean(), at={"x": 0}).se == pytest.approx(mean.se, rel=0.15)


@pytest.mark.slow
def test_the_kolmogorov_distance_is_the_greatest_gap_at_a_whole_number_and_finds_a_wrong_model():
    y = np.floor(6 * np.random.default_rng(1).weibull(2, 200))
    right, wrong = jh.fit(WEIBULL, y), jh.fit(jh.discrete(jh.models.exponential), y)
    tests, grid = right.goodness_of_fit(199, seed=0), np.arange(40)
    gaps = np.mean(y[:, None] <= grid, axis=0) - right.distribution.cdf(grid)
    assert tests.kolmogorov_smirnov.statistic == pytest.approx(np.abs(gaps).max(), abs=1e-8)
    assert min(tests.anderson_darling.pvalue, right.chi_square().pvalue) > 0.05
    assert max(wrong.goodness_of_fit(199, seed=0).anderson_darling.pvalue, wrong.chi_square().pvalue) < 0.01
    ranking = jh.compare(y + 1, [WEIBULL, "weibull"])
    assert [(each.kind, each.rank) for each in ranking] == [("discrete", 1), ("density", 1)]
    assert len(right.plot().ravel()) == 3 and right.plot("probability").get_xlabel() == "time"


def test_a_study_of_a_discrete_model_covers():
    truth = WEIBULL(shape=1.4, scale=4)
    assert jh.simulate(truth, 100, 600, censor_time=5, seed=0).coverage == pytest.approx(
        {"shape": 0.95, "scale": 0.95}, abs=0.03
    )
    assert jh.simulation_study(truth, 60, 300, censoring=0.2, seed=0).to_frame().coverage.to_numpy() == pytest.approx(
        0.95, abs=0.04
    )


def test_what_has_no_meaning_is_refused():
    with pytest.raises(jh.DataError, match="row 1.*whole numbers"):
        jh.fit(WEIBULL, [1, 2.5, 3])
    with pytest.raises(jh.ModelError, match="apply jh.discrete last"):
        jh.cure(WEIBULL)
    with pytest.raises(jh.JaxhazError, match="failures tie"):
        jh.simulate(WEIBULL(shape=1, scale=3), 10, censor_count=4)


def test_the_information_is_the_sum_over_the_whole_numbers():
    def log_chances(shape, scale, y=np.arange(8.0)):  # noqa: B008
        return np.log(np.exp(-((y / scale) ** shape)) - np.exp(-(((y + 1) / scale) ** shape)))

    scores = np.imag([log_chances(2 + 1e-20j, 1.5), log_chances(2, 1.5 + 1e-20j)]) * 1e20
    life = WEIBULL(shape=2, scale=1.5)
    assert jh.information(life, 100) == pytest.approx(100 * scores * np.exp(log_chances(2, 1.5)) @ scores.T, rel=1e-8)
    assert jh.sample_size(life, 1.2, "B50").n > 10


@pytest.mark.parametrize("method", ["delta", "profile"])
def test_a_quantiles_limits_are_the_floors_of_the_continuous_lifes(method):
    y = np.floor(6 * np.random.default_rng(1).weibull(1.5, 30))
    fit, parent = jh.fit(WEIBULL, y), jh.fit("weibull", jh.Lifetimes.intervals(y, y + 1))
    found, whole = fit.b_lives([5, 10, 50], method=method), parent.b_lives([5, 10, 50], method=method)
    assert np.array([found.estimate, found.lower, found.upper]) == pytest.approx(
        np.floor([whole.estimate, whole.lower, whole.upper])
    )
    asked = fit.derive(lambda life: life.quantile(0.5), scale="log", method=method)
    assert (asked.lower, asked.upper) == (found.lower[2], found.upper[2]) and asked.lower < asked.upper
    gap = jh.derive(lambda a, b: a.quantile(0.5) - b.quantile(0.5), fit, jh.fit(WEIBULL, y + 1))
    assert gap.lower < gap.estimate < gap.upper
