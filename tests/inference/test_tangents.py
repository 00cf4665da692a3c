"""The delta method at one point, which compiles no distribution, against plain JAX's gradient of a closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import censored_weibull, quiet_fit

import jaxhaz as jh

DATA = censored_weibull(60)
TIMES = np.array([0.0, 0.4, 1.1]) * np.median(DATA.lower)
AGE = TIMES[-1]
TYPED = {
    "named": "weibull",
    "cdf": jh.expression("1 - exp(-(t / scale)^shape)", form="cdf"),
    "hazard": jh.expression("shape / scale * (t / scale)^(shape - 1)"),
}


def survival(t, shape, scale):
    return jnp.exp(-((t / scale) ** shape))


def hazard(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1)


def quantile(p, shape, scale):
    return scale * (-jnp.log1p(-p)) ** (1 / shape)


QUANTITIES = {
    "B10": (lambda life: life.b_life(10), lambda **p: quantile(0.1, **p)),
    "from 0": (lambda life: life.survival(TIMES), lambda **p: jnp.append(1.0, survival(TIMES[1:], **p))),
    "pdf": (lambda life: life.pdf(AGE), lambda **p: hazard(AGE, **p) * survival(AGE, **p)),
    "nested": (lambda life: life.hazard(life.quantile(0.3) / 2), lambda **p: hazard(quantile(0.3, **p) / 2, **p)),
    "moving share": (
        lambda life: life.quantile(life.cdf(AGE) / 2),
        lambda **p: quantile((1 - survival(AGE, **p)) / 2, **p),
    ),
    "item": (
        lambda life: life.survival(AGE).item() * life.hazard(AGE),
        lambda **p: survival(AGE, **p) * hazard(AGE, **p),
    ),
    "grad": (lambda life: jax.grad(life.hazard)(AGE), lambda **p: jax.grad(hazard)(AGE, **p)),
    "vmap": (lambda life: jax.vmap(life.survival)(TIMES[1:]), lambda **p: survival(TIMES[1:], **p)),
    "jit": (lambda life: jax.jit(life.survival)(AGE), lambda **p: survival(AGE, **p)),
}


def delta(function, fit):
    def flat(theta):
        return jnp.atleast_1d(function(**dict(zip(fit.params, theta, strict=True))))

    slopes = np.asarray(jax.jacfwd(flat)(jnp.array(list(fit.params.values()))))
    return np.sqrt(np.einsum("ij,jk,ik->i", slopes, np.asarray(fit.cov), slopes))


@pytest.mark.slow
@pytest.mark.parametrize(("form", "name"), [*itertools.product(["named", "cdf"], QUANTITIES), ("hazard", "nested")])
def test_errors_are_those_of_the_closed_form(form, name, x64):
    fit, (ours, plain) = jh.fit(TYPED[form], DATA), QUANTITIES[name]
    assert np.ravel(fit.derive(ours).se) == pytest.approx(delta(plain, fit), rel=1e-7)


@pytest.mark.slow
def test_with_a_covariate_and_a_fixed_parameter(x64):
    x, rows = np.arange(60) % 3 + 10.0, np.array([10.0, 12.0])
    fit = jh.fit(TYPED["cdf"], jh.Lifetimes(DATA.lower, DATA.event, covariates={"x": x}), ph="x", fixed={"shape": 2})

    def loglik(theta):
        logs = jnp.log(hazard(DATA.lower, 2, theta[0])) + theta[1] * x
        return jnp.sum(DATA.event * logs - (DATA.lower / theta[0]) ** 2 * jnp.exp(theta[1] * x))

    theta = jnp.array([fit.params["scale"], fit.params["ph:x"]])
    slopes = jax.jacfwd(lambda theta: quantile(0.1, 2, theta[0]) * jnp.exp(-theta[1] * rows / 2))(theta)
    variances = np.diagonal(slopes @ np.linalg.solve(-jax.hessian(loglik)(theta), slopes.T))
    assert fit.derive(lambda life: life.b_life(10), at={"x": rows}).se == pytest.approx(np.sqrt(variances), rel=1e-8)


@pytest.mark.slow
def test_a_quantile_inside_a_mass_at_0_has_no_error_and_one_beyond_it_has(x64):
    fit = quiet_fit("instantaneous_weibull", np.append(np.zeros(20), DATA.lower))
    beyond = delta(lambda p, shape, rate: quantile((0.5 - p) / (1 - p), shape, 1 / rate), fit)
    assert fit.derive(lambda life: life.quantile(np.array([0.1, 0.5]))).se == pytest.approx([0, *beyond], rel=1e-7)


def test_a_new_formula_compiles_nothing_for_its_b_life():
    def trial(power):
        jh.fit(jh.expression(f"1 - exp(-a * t - (b * t)^{power})", form="cdf"), DATA).derive(
            lambda life: life.b_life(10)
        )

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(listen := lambda name, *_, **__: compiled.append(name))
    try:
        trial(2.5)
        compiled.clear()
        trial(2.6)
        assert not [name for name in compiled if "backend_compile" in name]
        jax.jit(lambda x: x + 1)(0.0)
        assert [name for name in compiled if "backend_compile" in name]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
