import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from support import bare_hjorth, bare_weibull

import jaxhaz as jh

pytestmark = pytest.mark.xdist_group("distribution")
BATHTUB = {"beta": 0.3, "gamma": 0.05, "delta": 0.5}


def bathtub_cumulative(t):
    return 0.3 * np.log1p(t / 0.05) + t**2 / 4


@pytest.mark.parametrize(
    ("pairs", "shape"),
    [
        ([(0.5, 0.5), (2, 0.3), (0.3, 2), (0.45, 2)], "bathtub"),
        ([(1, 1), (2, 2), (5, 0.5), (0.6, 2), (1.5, 0.7), (3, 0.4)], "increasing"),
        ([(5, 0.21), (20, 0.2), (300, 0.08)], "increasing-decreasing-increasing"),
    ],
)
def test_the_shapes_of_the_extended_chen(pairs, shape):
    assert [jh.models.extended_chen(alpha=a, lam=1, beta=b).hazard_shape().name for a, b in pairs] == [shape] * len(
        pairs
    )


def test_kosznik_biernackas_turning_point_and_modes():
    life = jh.models.generalized_makeham(a=12.3586, b0=0.5472, b1=0.2736)
    assert life.hazard_shape() == "bathtub"
    assert life.hazard_shape().turning_points == pytest.approx([1.9616838], abs=1e-7)
    assert life.modes() == pytest.approx([0, 11.9073002], abs=1e-7)


def test_knopiks_examples():
    def shape(**params):
        return (
            jh.models.exponential_gurvich(**{"p": 0.8, "lam": 1, "gamma": 1, "beta": 1, **params}).hazard_shape().name
        )

    assert {shape(alpha=alpha) for alpha in (2.5, 3, 4, 5, 6)} == {"upside-down bathtub"}
    assert {shape(alpha=2, gamma=gamma) for gamma in (2, 3, 4, 5, 6)} == {"upside-down bathtub"}
    # Example 3 omits gamma. The hazard's slope at 0 is (1 - p)(gamma - p lam^2), so with gamma = 1 it dips first for p > 1/4.
    assert [shape(alpha=3, lam=2, p=p) for p in (0.4, 0.3, 0.2, 0.15, 0.1)] == [
        "decreasing-increasing-decreasing"
    ] * 2 + ["upside-down bathtub"] * 3


@pytest.mark.slow
def test_simple_shapes_of_bare_hazards():
    assert [bare_weibull(shape=k, scale=1e6).hazard_shape() for k in (0.5, 1, 1.001)] == [
        "decreasing",
        "constant",
        "increasing",
    ]
    life = bare_hjorth(**BATHTUB)
    assert (*life.hazard_shape().turning_points, life.hazard_minimum()) == pytest.approx(
        [np.sqrt(0.6) - 0.05] * 2, rel=1e-10
    )
    assert (*bare_weibull(shape=2, scale=3).modes(), bare_weibull(shape=2, scale=3).mode()) == pytest.approx(
        [3 / np.sqrt(2)] * 2, rel=1e-9
    )
    wave = jh.expression("a + sin(w * t)^2")(a=0.1, w=1).hazard_shape(until=7)
    assert wave.turning_points == pytest.approx(np.pi / 2 * np.arange(1, 5))


@pytest.mark.parametrize("shape", [0.1, 0.7, 3, 200])
def test_moments_of_a_bare_weibull(shape):
    life, theirs = bare_weibull(shape=shape, scale=40), stats.weibull_min(shape, scale=40)
    assert (life.mean(), life.moment(0.5)) == pytest.approx(
        (theirs.mean(), 40**0.5 * special.gamma(1 + 0.5 / shape)), rel=1e-9
    )
    assert life.std() == pytest.approx(theirs.std(), rel=1e-6)


@pytest.mark.slow
def test_heavy_tails_have_infinite_or_exact_moments():
    for model in (jh.models.hjorth, bare_hjorth):  # With delta = 0 it is the Lomax.
        assert [model(beta=b, gamma=2, delta=0).mean() for b in (0.5, 1, 1.01, 3)] == pytest.approx(
            [np.inf, np.inf, 200, 1], rel=1e-8
        )
        assert model(beta=1.5, gamma=2, delta=0).std() == np.inf
    assert jh.models.lognormal(mu=1, sigma=4).moment(2) == pytest.approx(np.exp(34), rel=1e-9)
    assert jh.models.instantaneous_weibull(p=0.6, shape=1, rate=2).mean() == pytest.approx(0.2, rel=1e-9)


@pytest.mark.slow
def test_integrals_of_survival():
    life, t = bare_hjorth(**BATHTUB), np.array([0, 0.4, 9])

    def lived(a, b):
        return integrate.quad(lambda s: np.exp(bathtub_cumulative(a) - bathtub_cumulative(s)), a, b, epsabs=1e-13)[0]

    np.testing.assert_allclose(life.mean_residual_life(t), [lived(a, 40) for a in t], rtol=1e-9)
    np.testing.assert_allclose(life.restricted_mean(t), [lived(0, b) for b in t], rtol=1e-9)
    np.testing.assert_allclose(
        life.conditional_survival(1, t), np.exp(bathtub_cumulative(t) - bathtub_cumulative(t + 1)), rtol=1e-9
    )
    np.testing.assert_allclose(life.hazard_rate_average(t), [6, *bathtub_cumulative(t[1:]) / t[1:]], rtol=1e-10)
    np.testing.assert_allclose(
        bare_weibull(shape=2, scale=5).ttt([0, 0.3, 1]), [0, special.gammainc(0.5, -np.log(0.7)), 1], rtol=1e-9
    )
    assert life.b_life(10) == life.quantile(0.1)


def test_burn_in():
    best = bare_hjorth(**BATHTUB).burn_in(0.5)
    exact = optimize.brentq(lambda b: 0.3 / (b + 0.55) - 0.3 / (b + 0.05) + 0.25, 0, 3, xtol=1e-14)
    assert (best.time, best.reliability) == pytest.approx(
        (exact, np.exp(bathtub_cumulative(exact) - bathtub_cumulative(exact + 0.5))), rel=1e-8
    )
    assert str(bare_hjorth(**BATHTUB).burn_in(50)).startswith("Do not burn in")
    assert [jh.models.weibull(shape=k, scale=1).burn_in(1).time for k in (2, 1, 0.5)] == [0, 0, np.inf]


@pytest.mark.slow
def test_replacement():
    life = jh.models.weibull(shape=2.5, scale=100)
    assert life.preventive_maintenance(1, 4).time == pytest.approx(100 * (1 / 6) ** 0.4, rel=1e-9)
    theirs = stats.weibull_min(2.5, scale=100)
    exact = optimize.brentq(
        lambda t: theirs.pdf(t) / theirs.sf(t) * integrate.quad(theirs.sf, 0, t)[0] - theirs.cdf(t) - 1 / 3, 1, 200
    )
    for each in (life, bare_weibull(shape=2.5, scale=100)):
        best = each.age_replacement(1, 4)
        assert (best.time, best.cost_rate_without) == pytest.approx((exact, 4 / theirs.mean()), rel=1e-7)
    for never in (
        life.age_replacement(4, 4),
        *(
            rule(1, 4)
            for k in (0.7, 1)
            for each in [jh.models.weibull(shape=k, scale=9)]
            for rule in (each.age_replacement, each.preventive_maintenance)
        ),
    ):
        assert (never.time, str(never)[:13]) == (np.inf, "Never replace")


@pytest.mark.parametrize(
    ("life", "left", "right", "classes"),
    [
        (
            jh.models.extended_chen(alpha=2, lam=1, beta=0.7),
            1 - 1 / 1.4,
            1,
            ("short", "medium", "short"),
        ),  # Chaubey and Zhang, 2.1 and 2.2.
        (jh.models.weibull(shape=1, scale=1), 0, 1, ("short", "medium", "medium")),
        (jh.models.weibull(shape=0.5, scale=1), -1, 1, ("short", "medium", "long")),
        (jh.models.loglogistic(shape=4, scale=1), 0.75, 1.25, ("short", "long", "long")),
        (jh.models.lognormal(mu=0, sigma=1), 1, 1, ("medium", "medium", "long")),
    ],
)
def test_parzens_exponents(life, left, right, classes):
    tails = life.tails()
    assert (tails.left, tails.right) == pytest.approx((left, right), abs=1e-6)
    assert (tails.left_class, tails.right_class, tails.spacing_class) == classes


@pytest.mark.slow
def test_extremes_and_spacings_of_an_exponential_sample():
    life, t = bare_weibull(shape=1, scale=2), np.array([0, 0.1, 3])
    np.testing.assert_allclose(life.minimum(10).survival(t), np.exp(-5 * t), rtol=1e-10)
    np.testing.assert_allclose(life.maximum(10).cdf(t), (1 - np.exp(-t / 2)) ** 10, rtol=1e-9)
    np.testing.assert_allclose(life.spacing_survival(t, 10), np.exp(-t / 2), rtol=1e-8)
    np.testing.assert_allclose(life.spacing_survival(t, 10, "left"), np.exp(-9 * t / 2), rtol=1e-8)


@pytest.mark.parametrize("p", [0.1, 0.5, 0.9])
def test_renewals_count_the_failures_at_once(p):
    # Each new unit that lasts is preceded by a geometric number that do not.
    life = jh.instantaneous(jh.models.exponential)(rate=1, p=p)
    assert life.expected_failures(50, "renewal") == pytest.approx((50 + p) / (1 - p), rel=1e-4)


@pytest.mark.parametrize("t", [2.001, 2.02, 2.5, 4.02, 9])
def test_renewals_just_past_a_threshold(t):
    life, k = jh.expression("where(t > g, a, 0)")(a=3, g=2), np.arange(1, 9)
    assert life.expected_failures(t, "renewal") == pytest.approx(
        stats.gamma.cdf(t - 2 * k, k, scale=1 / 3).sum(), rel=1e-3
    )
