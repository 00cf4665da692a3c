"""Every catalogue entry against its formula, written again here in mpmath."""

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support import quiet_fit

import jaxhaz as jh
from jaxhaz._compiler.programs import program
from jaxhaz.distributions.family import key_of
from jaxhaz.models.catalogue import CATALOGUE

exp, log, sin, cos, pi = mp.exp, mp.log, mp.sin, mp.cos, mp.pi


def area(hazard):
    return lambda t, **p: mp.quad(lambda s: hazard(s, **p), mp.linspace(0, t, 4))


def powered(cumulative, alpha):
    return -mp.log1p(-((-mp.expm1(-cumulative)) ** alpha))


def upper_gamma(shape, x, lower=False):
    return -log(mp.gammainc(shape, *((0, x) if lower else (x, mp.inf)), regularized=True))


def prentice(t, mu, sigma, q, p):
    delta = mp.sqrt(q**2 + 2 * p)
    m1, m2 = 2 / (delta**2 + q * delta), 2 / (delta**2 - q * delta)
    return -log(mp.betainc(m2, m1, 0, m2 / (m2 + m1 * exp(delta * (log(t) - mu) / sigma)), regularized=True))


def ripple(t, alpha):
    return cos(alpha * t) / (mp.sqrt(2) * (1 + t**2))


def power_bathtub(t, theta):
    return (
        theta * t + (1 - theta) * ((t + theta) ** theta - theta**theta) / theta + theta * t ** (theta + 1) / (theta + 1)
    )


CASES = {
    "exponential": ({"rate": 0.3}, lambda t, rate: rate * t),
    "weibull": ({"shape": 1.7, "scale": 40}, lambda t, shape, scale: (t / scale) ** shape),
    "weibull3": (
        {"shape": 3, "scale": 4, "threshold": 2},
        lambda t, shape, scale, threshold: ((t - threshold) / scale) ** shape,
    ),
    "gamma": ({"shape": 0.6, "scale": 3}, lambda t, shape, scale: upper_gamma(shape, t / scale)),
    "lognormal": ({"mu": 2, "sigma": 0.8}, lambda t, mu, sigma: -log(mp.ncdf((mu - log(t)) / sigma))),
    "loglogistic": ({"shape": 2.5, "scale": 7}, lambda t, shape, scale: mp.log1p((t / scale) ** shape)),
    "generalized_gamma": (
        {"mu": 1, "sigma": 0.7, "q": -0.6},
        lambda t, mu, sigma, q: upper_gamma(q**-2, exp(q * (log(t) - mu) / sigma) / q**2, q < 0),
    ),
    "generalized_f": ({"mu": 1, "sigma": 0.7, "q": -0.6, "p": 0.8}, prentice),
    "gompertz": ({"rate": 0.02, "growth": 0.3}, lambda t, rate, growth: rate * mp.expm1(growth * t) / growth),
    "makeham": (
        {"background": 0.1, "rate": 0.002, "growth": 0.8},
        lambda t, background, rate, growth: background * t + rate * mp.expm1(growth * t) / growth,
    ),
    "smith_bain": ({"shape": 0.6, "scale": 5}, lambda t, shape, scale: mp.expm1((t / scale) ** shape)),
    "generalized_makeham": ({"a": 12, "b0": 0.6, "b1": 0.15}, lambda t, a, b0, b1: mp.expm1((t / a) ** (b0 + b1 * t))),
    "gurvich": (
        {"gamma": 1, "alpha": 0.5, "beta": 2},
        lambda t, gamma, alpha, beta: gamma * t**2 / 2 + (t / beta) ** alpha,
    ),
    "exponential_gurvich": (
        {"p": 0.5, "lam": 9, "gamma": 0.5, "alpha": 5, "beta": 2},
        lambda t, p, lam, gamma, alpha, beta: (
            -log(p * exp(-lam * t) + (1 - p) * exp(-gamma * t**2 / 2 - (t / beta) ** alpha))
        ),
    ),
    "chen": ({"lam": 0.2, "beta": 0.6}, lambda t, lam, beta: lam * mp.expm1(t**beta)),
    "extended_chen": (
        {"alpha": 2, "lam": 0.5, "beta": 0.6},
        lambda t, alpha, lam, beta: powered(lam * mp.expm1(t**beta), alpha),
    ),
    "xie_tang_goh": (
        {"lam": 0.01, "beta": 0.6, "sigma": 3},
        lambda t, lam, beta, sigma: lam * sigma * mp.expm1((t / sigma) ** beta),
    ),
    "exponentiated_weibull": (
        {"alpha": 2, "shape": 1.2, "scale": 3},
        lambda t, alpha, shape, scale: powered((t / scale) ** shape, alpha),
    ),
    "generalized_exponential": ({"alpha": 0.5, "rate": 2}, lambda t, alpha, rate: powered(rate * t, alpha)),
    "hjorth": (
        {"beta": 0.3, "gamma": 0.05, "delta": 0.5},
        lambda t, beta, gamma, delta: beta * mp.log1p(t / gamma) + delta * t**2 / 2,
    ),
    "quadratic": (
        {"alpha": 1, "beta": -1, "gamma": 1},
        lambda t, alpha, beta, gamma: alpha * t + beta * t**2 / 2 + gamma * t**3 / 3,
    ),
    "log_quadratic": (
        {"alpha": 0, "beta": -2, "gamma": 1},
        area(lambda t, alpha, beta, gamma: exp(alpha + beta * t + gamma * t**2)),
    ),
    "lomax_weibull": (
        {"beta": 0.3, "gamma": 0.03, "theta": 3},
        lambda t, beta, gamma, theta: beta * mp.log1p(t / gamma) + t**theta,
    ),
    "power_bathtub": ({"theta": 0.3}, power_bathtub),
    "power_bathtub_pi": ({"theta": 0.3}, lambda t, theta: power_bathtub(pi * t, theta) / pi),
    "wave1": (
        {"alpha": 2, "gamma": 0.3},
        lambda t, alpha, gamma: (
            gamma * t - log(1 - 2 / pi * (mp.si(2 * alpha * t) - sin(alpha * t) ** 2 / (alpha * t)))
        ),
    ),
    "wave2": ({"alpha": 0.5, "gamma": 2}, lambda t, alpha, gamma: gamma * t - log(1 - 2 / pi * mp.si(alpha * t))),
    "wave3": (
        {"alpha": 4, "beta": 0.35, "gamma": 0.5},
        lambda t, alpha, beta, gamma: beta * t ** (gamma + 1) / (gamma + 1) + (1 - beta) * area(ripple)(t, alpha=alpha),
    ),
    "wave4": (
        {"alpha": 1.57, "gamma": 0.25},
        lambda t, alpha, gamma: power_bathtub(t, gamma) + (1 - gamma) * area(ripple)(t, alpha=alpha),
    ),
    "early_failure_weibull": (
        {"p": 0.3, "shape": 2, "rate": 0.5, "width": 0.1},
        lambda t, p, shape, rate, width: -log(p * max(1 - t / width, 0) + (1 - p) * exp(-((rate * t) ** shape))),
    ),
    "instantaneous_weibull": (
        {"p": 0.2, "shape": 2, "rate": 0.5},
        lambda t, p, shape, rate: (rate * t) ** shape - log(1 - p),
    ),
}


def as_bare_hazard(model):
    """The same model with nothing but h, its support and its jumps, so that H must come by quadrature."""
    if model.atom:
        return jh.instantaneous(jh.expression("shape * rate * (rate * t)^(shape - 1)"))
    family = model._now()

    def function_of(*nodes):
        steps = program(*nodes)
        return lambda t=1.0, **p: steps({"t": t, **{key_of(name): value for name, value in p.items()}}, jnp)

    options = {"support": family.support, "valid": family.valid}
    options = {name: function_of(*nodes) for name, nodes in options.items() if nodes}

    @jh.hazard(**model.domains, **options, **({"breaks": [0.1]} if model.fixed else {}))
    def bare(t, **params):
        return function_of(family.curves.hazard)(t, **params)[0]

    return bare


def test_every_entry_has_a_case():
    assert set(CASES) == set(CATALOGUE)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_entry_agrees_with_its_formula_and_refits_as_a_bare_hazard(name):
    model, (params, formula) = CATALOGUE[name], CASES[name]
    closed = model._now().closed
    life = model(**params)
    p = np.array([1e-12, 1e-4, 0.25, 0.6, 0.99, 1 - 1e-6])[2 * model.atom :]
    t = life.quantile(p)
    with mp.workdps(30 if not closed else 60):
        exact = {key: mp.mpf(value) for key, value in params.items()}
        H = np.array([float(formula(mp.mpf(x), **exact)) for x in t])
        h = np.array(
            [float(mp.diff(lambda s: formula(s, **exact), mp.mpf(x), h=mp.mpf(x) * 1e-12 ** (1 + closed))) for x in t]
        )
    # At the pole of wave2 and at weibull3's threshold, rounding t alone moves H by 1e-10.
    np.testing.assert_allclose(life.cumulative_hazard(t), H, rtol=1e-9)
    np.testing.assert_allclose(life.hazard(t), h, rtol=1e-9)
    np.testing.assert_allclose(life.pdf(t), h * np.exp(-H), rtol=1e-9)
    np.testing.assert_allclose(life.cdf(t), p, rtol=1e-9)
    np.testing.assert_allclose(life.survival(t), 1 - p, rtol=1e-8)
    start, near, nearer = life.hazard([0, 1e-100, 1e-200, *t[3:]])[:3]
    assert start == pytest.approx(
        near if np.isclose(near, nearer, 1e-9, 0) else np.inf if nearer > near else 0, 1e-9, 0
    )

    sample = life.sample(1500, seed=1)
    at_zero = life.cdf(0.0)
    assert stats.binomtest(int(np.sum(sample == 0)), 1500, at_zero).pvalue > 1e-3
    assert stats.kstest((life.cdf(sample[sample > 0]) - at_zero) / (1 - at_zero), "uniform").pvalue > 1e-3

    stop = life.quantile(0.95)
    data = jh.Lifetimes(np.minimum(sample[:120], stop), sample[:120] <= stop)
    fixed = {key: life.params[key] for key in model.fixed}
    fit = quiet_fit(model, data, fixed=fixed)
    assert fit.optima, fit.message
    assert fit.check().ok, fit.check()
    if closed:  # The other entries are bare hazards already.
        assert quiet_fit(as_bare_hazard(model), data, fixed=fixed).loglik == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize("shape", [0.01, 0.3, 1, 7, 300, 5000])
def test_gamma_is_accurate_far_into_both_tails(shape):
    t = np.append(
        stats.gamma.ppf([1e-200 if shape > 0.9 else 1e-2, 0.2, 0.5], shape),
        stats.gamma.isf([0.4, 0.1, 1e-3, 1e-30, 1e-250], shape),
    )
    with mp.workdps(40):
        exact = [
            float(upper_gamma(shape, x) if x > shape else -mp.log1p(-exp(-upper_gamma(shape, x, True)))) for x in t
        ]
    np.testing.assert_allclose(jh.models.gamma(shape=shape, scale=1).cumulative_hazard(t), exact, rtol=1e-10)


def test_generalized_gamma_passes_smoothly_through_the_lognormal():
    t = np.exp([-9.0, -1, 0, 2, 20])
    for q in (0.0, 1e-13, -1e-13):
        np.testing.assert_allclose(
            jh.models.generalized_gamma(mu=0, sigma=1, q=q).cumulative_hazard(t),
            -stats.norm.logsf(np.log(t)),
            rtol=1e-10,
        )


def test_lognormal_keeps_its_digits_where_log_ndtr_loses_them():
    z = np.array([-37, -7.9, -6, 0, 24.9, 25.1, 300])
    life = jh.models.lognormal(mu=0, sigma=1)
    with mp.workdps(50):
        H = [float(-mp.log1p(-mp.ncdf(x)) if x < 0 else -log(mp.ncdf(-x))) for x in z]
        h = [float(mp.npdf(x) / mp.ncdf(-x) / exp(x)) for x in z]
    np.testing.assert_allclose(life.cumulative_hazard(np.exp(z)), H, rtol=1e-11)
    np.testing.assert_allclose(life.hazard(np.exp(z)), h, rtol=1e-11)


def test_exponentiated_and_mixed_hazards_reach_their_limits():
    assert jh.models.generalized_exponential(alpha=5, rate=2).hazard([30, 1e3, 1e30]) == pytest.approx(2, rel=1e-13)
    assert jh.models.exponentiated_weibull(alpha=0.01, shape=100, scale=1).cdf(1e-6) == pytest.approx(1e-6, rel=1e-11)
    assert jh.models.exponential_gurvich(p=0.5, lam=3, gamma=1, alpha=4, beta=1).hazard([50, 1e100]) == pytest.approx(
        3, rel=1e-13
    )


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [
        ("generalized_makeham", {"a": 1, "b0": 1, "b1": 7.38}, {"a": 1, "b0": 1, "b1": 7.40}),
        ("quadratic", {"alpha": 1, "beta": -1.99, "gamma": 1}, {"alpha": 1, "beta": -2.01, "gamma": 1}),
        # With gamma = 0 and a fast wave, the first trough is at t near 0, where h >= 0 needs beta >= 0.41421.
        ("wave3", {"alpha": 1e4, "beta": 0.4143, "gamma": 0}, {"alpha": 1e4, "beta": 0.4141, "gamma": 0}),
    ],
)
def test_validity_conditions_are_enforced(name, inside, outside):
    assert CATALOGUE[name](**inside).params == inside
    with pytest.raises(jh.ModelError, match="not a distribution"):
        CATALOGUE[name](**outside)


def test_generalized_gamma_has_both_tails_past_overflow():
    early, late = (jh.models.generalized_gamma(mu=0, sigma=0.5, q=q) for q in (-3, 3))
    assert early.cdf([0, 1e-150]).tolist() == early.hazard([0, 1e-150]).tolist() == [0, 0]
    # Far out, the hazard is that of the Weibull with H = t^(q / sigma) / q^2.
    assert late.hazard(1e55) == pytest.approx(6 / 9 * 1e275, rel=1e-11)
    assert late.survival(1e55) == 0


def test_wave2_runs_from_zero_to_its_pole():
    life = jh.models.wave2(alpha=2, gamma=0.1)
    assert life.hazard(0.0) == pytest.approx(0.1 + 4 / np.pi, rel=1e-13)
    pole = float(mp.findroot(lambda x: mp.si(x) - pi / 2, 1.9)) / 2
    assert life.quantile(1.0) == pytest.approx(pole, rel=1e-13)
    assert life.survival([pole * 1.0001, 50]).tolist() == [0, 0]
