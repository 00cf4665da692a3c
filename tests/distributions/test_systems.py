"""Order statistics, systems, and the further moments, against SciPy and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats
from support import bare_weibull

import jaxhaz as jh

PAIRS = [
    (jh.models.weibull(shape=1.7, scale=3e4), stats.weibull_min(1.7, scale=3e4)),
    (bare_weibull(shape=0.6, scale=2), stats.weibull_min(0.6, scale=2)),
    (jh.models.lognormal(mu=1, sigma=0.8), stats.lognorm(0.8, scale=np.e)),
    (jh.expression("t^(k-1)*exp(-t)/gamma(k)", form="density")(k=40), stats.gamma(40)),
    (jh.models.weibull3(shape=2.5, scale=2, threshold=5), stats.weibull_min(2.5, 5, 2)),
    (jh.models.loglogistic(shape=9, scale=2), stats.fisk(9, scale=2)),
]


@pytest.mark.parametrize(("life", "theirs"), PAIRS)
def test_entropy_skewness_and_kurtosis_are_scipys(life, theirs):
    skewness, excess = theirs.stats("sk")
    assert (life.entropy(), life.skewness(), life.kurtosis()) == pytest.approx(
        (theirs.entropy(), skewness, excess + 3), rel=1e-7
    )


def test_a_narrow_life_keeps_the_digits_of_its_kurtosis():
    assert jh.models.lognormal(mu=0, sigma=1e-3).kurtosis() == pytest.approx(3 + 16e-6, abs=1e-8)


def test_what_does_not_exist_is_infinite_or_refused():
    assert jh.models.loglogistic(shape=3.5, scale=1).kurtosis() == np.inf
    with pytest.raises(jh.ModelError, match="infinite variance"):
        jh.models.loglogistic(shape=1.5, scale=1).skewness()
    with pytest.raises(jh.ModelError, match="no differential entropy"):
        jh.cure(jh.models.exponential)(cured=0.2, rate=1).entropy()


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_negative_moments_of_a_weibull_exist_up_to_its_shape(model):
    life = model(shape=2.5, scale=7)
    for k in (-0.3, -1, -2.4):
        assert life.moment(k) == pytest.approx(7**k * special.gamma(1 + k / 2.5), rel=1e-8)
    assert life.moment(-2.5) == life.moment(-4) == np.inf


def test_negative_moments_with_a_threshold_a_cure_or_a_mass_at_zero():
    assert PAIRS[2][0].moment(-3) == pytest.approx(np.exp(-3 + 9 * 0.32), rel=1e-8)
    assert PAIRS[4][0].moment(-2) == pytest.approx(PAIRS[4][1].expect(lambda t: t**-2), rel=1e-8)
    assert jh.cure(jh.models.weibull)(cured=0.6, shape=2, scale=1).moment(-1) == pytest.approx(
        0.4 * np.pi**0.5, rel=1e-8
    )
    assert jh.instantaneous(jh.models.weibull)(p=0.01, shape=2, scale=1).moment(-0.5) == np.inf


@pytest.mark.parametrize(("life", "theirs"), PAIRS[:5])
@pytest.mark.parametrize(("r", "n"), [(1, 5), (3, 7), (400, 400), (30, 2000)])
def test_an_order_statistic_is_a_beta_in_the_cdf(life, theirs, r, n):
    own, share, p = life.order_statistic(r, n), stats.beta(r, n - r + 1), np.array([1e-6, 0.2, 0.9, 1 - 1e-6])
    t = theirs.ppf(share.ppf(p))
    assert own.quantile(p) == pytest.approx(t, rel=1e-7)
    assert own.pdf(t) == pytest.approx(share.pdf(theirs.cdf(t)) * theirs.pdf(t), rel=1e-7)
    assert own.mean() == pytest.approx(integrate.quad(lambda u: theirs.ppf(share.ppf(u)), 0, 1, epsabs=0)[0], rel=1e-7)


@pytest.mark.slow
def test_an_order_statistic_can_be_differentiated(x64):
    def mean(rate):
        return jh.models.exponential(rate=rate).order_statistic(2, 3).mean()

    assert jax.jit(jax.jacfwd(mean))(2.0) == pytest.approx(-(1 / 3 + 1 / 2) / 4, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_a_system_adds_up_the_states_in_which_it_works(k):
    lives, laws = zip(*(PAIRS[i] for i in (1, 2, 4, 5)), strict=True)

    def survival(t):
        states = (each for each in itertools.product([0, 1], repeat=4) if sum(each) >= k)
        return sum(
            np.prod([law.sf(t) if up else law.cdf(t) for law, up in zip(laws, state, strict=True)], axis=0)
            for state in states
        )

    system, t = jh.k_out_of_n(k, *lives), np.array([0.3, 2, 6, 9])
    assert system.survival(t) == pytest.approx(survival(t), rel=1e-8)
    assert system.pdf(t) == pytest.approx((survival(t - 1e-5) - survival(t + 1e-5)) / 2e-5, rel=1e-6, abs=1e-10)
    parts = (integrate.quad(survival, *ends, epsabs=1e-11)[0] for ends in ((0, 5), (5, np.inf)))
    assert system.mean() == pytest.approx(sum(parts), rel=1e-7)


def test_systems_nest():
    a, b = jh.models.exponential(rate=1), jh.models.exponential(rate=2)
    assert jh.series(jh.parallel(a, a), b).mean() == pytest.approx(2 / 3 - 1 / 4, rel=1e-9)
    with pytest.raises(jh.JaxhazError, match="only 2 parts"):
        jh.k_out_of_n(3, a, b)
    with pytest.raises(jh.JaxhazError, match="parts or a mix"):
        jh.simulate(jh.series(a, b), 10)


def test_stress_against_strength():
    def lognormal(mu, sigma):
        return jh.models.lognormal(mu=mu, sigma=sigma)

    for gap, spreads in ((1, (0.5, 0.3)), (-9, (1, 0.5)), (0.01, (3, 0.002)), (0.01, (0.002, 3))):
        found = jh.stress_strength(lognormal(2, spreads[0]), lognormal(2 + gap, spreads[1]))
        assert found == pytest.approx(stats.norm.cdf(gap / np.hypot(*spreads)), rel=1e-8, abs=0)
    assert jh.stress_strength(bare_weibull(shape=0.7, scale=1), bare_weibull(shape=0.7, scale=5)) == pytest.approx(
        1 / (1 + 5**-0.7)
    )
    cured = jh.cure(jh.models.exponential)
    assert jh.stress_strength(cured(cured=0.1, rate=1), cured(cured=0.3, rate=1)) == pytest.approx(
        0.9 * (0.3 + 0.7 / 2)
    )
