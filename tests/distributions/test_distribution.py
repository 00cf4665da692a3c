import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import bare_weibull, slow

import jaxhaz as jh
from jaxhaz._numerics import kernels

pytestmark = pytest.mark.xdist_group("distribution")


@pytest.mark.parametrize("shape", [0.05, 0.08, 0.3, 1, 2.5, 10, 50])
def test_quadrature_matches_the_weibull_over_twelve_decades(shape):
    t = np.geomspace(1e-6, 1e6, 61)
    exact = t**shape
    np.testing.assert_allclose(bare_weibull(shape=shape, scale=1).cumulative_hazard(t), exact, rtol=1e-10)


def test_quadrature_follows_a_hundred_periods():
    wave = jh.expression("a + b * sin(w * t)^2")(a=0.1, b=2, w=math.pi)
    t = np.linspace(0.01, 100, 200)
    np.testing.assert_allclose(wave.cumulative_hazard(t), 1.1 * t - np.sin(2 * math.pi * t) / (2 * math.pi), rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("a * where(t < 3.3, 1, 4)", lambda t: t + 3 * np.maximum(t - 3.3, 0)),
        ("a * (0.05 * t^-0.95 + 0.1 * t^-0.9)", lambda t: t**0.05 + t**0.1),
        ("a * (exp(-1000 * t) * 1000 + 1)", lambda t: 1 + t),
    ],
)
def test_quadrature_finds_undeclared_jumps_and_early_mass(text, exact):
    t = np.array([1.0, 3.2, 3.4, 50])
    np.testing.assert_allclose(jh.expression(text)(a=1).cumulative_hazard(t), exact(t), rtol=1e-10)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.floats(0.1, 40), st.floats(-12, 12), st.floats(1e-9, 1 - 1e-9))
def test_a_bare_hazard_has_the_weibull_quantiles(shape, log_scale, p):
    scale = math.exp(log_scale)
    assert bare_weibull(shape=shape, scale=scale).quantile(p) == pytest.approx(
        stats.weibull_min.ppf(p, shape, scale=scale), rel=1e-9, abs=0
    )


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_the_ends_and_shapes_of_arguments(model):
    life = model(shape=0.5, scale=2)
    assert life.survival([-1, 0, np.inf]).tolist() == [1, 1, 0]
    assert life.cumulative_hazard([0, np.inf]).tolist() == [0, np.inf]
    assert life.hazard([-1, 0]).tolist() == [0, np.inf]
    assert life.quantile([0, 1]).tolist() == [0, np.inf]
    assert life.pdf(np.ones((2, 3))).shape == (2, 3)
    assert life.cdf([]).shape == (0,)
    assert type(life.cdf(1)) is np.float64
    with pytest.raises(ValueError, match="between 0 and 1"):
        life.quantile(1.5)


@pytest.mark.parametrize("model", [jh.models.weibull, slow(bare_weibull)])
def test_methods_work_under_jit_vmap_and_grad(model):
    def both(shape):
        life = model(shape=shape, scale=2.0)
        return life.quantile(0.1) + life.cumulative_hazard(3.0)

    k, e = np.array([0.7, 3.0]), -np.log(0.9)
    with jax.enable_x64(True):
        slopes = np.asarray(jax.jit(jax.vmap(jax.grad(both)))(k))
    np.testing.assert_allclose(slopes, -2 * e ** (1 / k) * np.log(e) / k**2 + 1.5**k * np.log(1.5), rtol=1e-9)


@pytest.mark.slow
def test_tracing_in_float32_warns_once_and_eager_calls_stay_float64():
    kernels._warn_of_float32.cache_clear()
    life = bare_weibull(shape=2, scale=2)
    with pytest.warns(jh.JaxhazWarning, match="jax_enable_x64"):
        assert jax.jit(life.survival)(jnp.array(1.0)) == pytest.approx(math.exp(-0.25), rel=1e-4)
    assert jax.grad(jh.models.weibull(shape=2, scale=2).cumulative_hazard)(1.0) == pytest.approx(0.5, rel=1e-4)
    assert not jax.config.jax_enable_x64
    assert life.survival(1.0) == pytest.approx(math.exp(-0.25), rel=1e-12)


@pytest.mark.slow
def test_units_that_never_fail_have_infinite_quantiles():
    for model in (jh.models.gompertz, jh.expression("rate * exp(growth * t)", {"growth": jh.real})):
        life = model(rate=1, growth=-1)
        assert life.quantile([0.5, 0.7]) == pytest.approx([-math.log1p(math.log(0.5)), np.inf])
        assert life.survival(np.inf) == pytest.approx(math.exp(-1))
        assert life.mean() == np.inf


@pytest.mark.slow
def test_a_negative_hazard_is_refused_rather_than_integrated():
    life = jh.expression("a - t")(a=2)
    assert life.cumulative_hazard(1.0) == pytest.approx(1.5)
    with pytest.raises(jh.ModelError, match="negative near t = 2"):
        life.survival(3.0)


def test_scipy_takes_the_distribution():
    ours, theirs = jh.models.weibull(shape=2, scale=3).to_scipy(), stats.weibull_min(2, scale=3)
    for method in ("pdf", "cdf", "sf", "logsf", "ppf"):
        np.testing.assert_allclose(getattr(ours, method)([0.2, 0.9]), getattr(theirs, method)([0.2, 0.9]), rtol=1e-12)
    assert ours.stats("mv") == pytest.approx(theirs.stats("mv"))
    assert ours.rvs(3, random_state=0) == pytest.approx(theirs.ppf(np.random.RandomState(0).uniform(size=3)))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["hazard", "density"])
def test_a_vmap_over_times_lays_one_rule_and_gives_each_its_own_value(form, x64):
    def density(k, t):
        return k * t ** (k - 1) * jnp.exp(-(t**k))

    model = jh.expression("k * t^(k - 1)" + " * exp(-t^k)" * (form == "density"), form=form)
    times, shapes = np.geomspace(1e-4, 4, 24).reshape(4, 6), np.array([0.7, 1.0, 1.5, 3.0])

    def total(pdf, k):
        return jnp.log(jax.vmap(jax.vmap(lambda t: pdf(k, t)))(times)).sum()

    def ours(k, t):
        return model(k=k).pdf(t)

    assert np.allclose(*(jax.grad(total, 1)(pdf, 1.5) for pdf in (ours, density)), rtol=1e-8, atol=0)
    assert np.allclose(jax.vmap(ours)(shapes, times), density(shapes[:, None], times), rtol=1e-9, atol=0)
    odd = jax.vmap(model(k=1.5).survival)(np.array([0.0, 0.5, np.nan, np.inf, -1.0]))
    assert np.delete(odd, 2) == pytest.approx([1, np.exp(-(0.5**1.5)), 0, 1], rel=1e-9)
    assert (
        "24,1024" not in (text := str(jax.make_jaxpr(jax.vmap(lambda t: ours(1.5, t)))(times.ravel())))
        and "[1024" in text
    )
