"""Functions that a name or a shape could make the graph misread, against the same functions run by JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special as sp
from jax.scipy import stats as st
from scipy import special, stats
from support import slow

import jaxhaz as jh

K, V = np.array([1.0, 2, 3]), np.array([0.1, 0.5, 0.9])
TIMES = np.array([0.3, 1.0, 2.6])


def from_a_package_named_like_jax(x):
    return jnp.exp(-x)


from_a_package_named_like_jax.__name__ = from_a_package_named_like_jax.__qualname__ = "logit"
from_a_package_named_like_jax.__module__ = "jaxtra.special"

FUNCTIONS = {
    "beta.sf": lambda t: st.beta.sf(t / (1 + t), 2, 1.7),
    "grad of ndtr": lambda t: jax.jit(jax.grad(sp.ndtr))(jnp.log(t)),
    "grad of log_ndtr": lambda t: jax.jit(jax.grad(sp.log_ndtr))(jnp.log(t)),
    "grad of norm.cdf": lambda t: jax.grad(st.norm.cdf)(t),
    "grad of softplus": lambda t: jax.jit(jax.grad(jax.nn.softplus))(t),
    "grad of logit": lambda t: jax.jit(jax.grad(sp.logit))(t / (1 + t)),
    "second derivative": lambda t: -jax.jit(jax.grad(jax.grad(sp.log_ndtr)))(t),
    "jvp of xlogy": lambda t: jax.jit(lambda x: jax.jvp(lambda y: sp.xlogy(2.0, y), (x,), (1.0,))[1])(t),
    "grad of sinc": lambda t: 2 + jax.grad(jnp.sinc)(t),
    "a borrowed name": lambda t: jax.jit(from_a_package_named_like_jax)(t / 3),
    "vmap across": lambda t: V @ jax.vmap(lambda k: jnp.logaddexp(k, V * t))(K) @ K,
    "vmap on the last axis": lambda t: V @ jax.vmap(sp.xlogy, (None, 1), 1)(K * t, 1 + jnp.outer(K, V)) @ K,
    "expn": lambda t: sp.expn(2, t),
    "integer and": lambda t: 1.0 + (jnp.floor(3 * t + 0.5).astype(int) & 5),
    "integer or": lambda t: 1.0 * (jnp.floor(3 * t + 0.5).astype(int) | 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_hazard_is_what_jax_says(name):
    with jax.enable_x64(True):
        right = [1.5 * float(FUNCTIONS[name](jnp.asarray(t))) for t in TIMES]
    life = jh.hazard(a=jh.positive)(lambda t, a: a * FUNCTIONS[name](t))(a=1.5)
    assert life.hazard(TIMES) == pytest.approx(right, rel=1e-10)


@pytest.mark.parametrize(("first", "second"), [("2", "b"), ("b", "2"), ("1", "b"), ("b", "1")])
def test_an_incomplete_beta_with_a_constant_shape(first, second):
    life = jh.expression(f"betainc({first},{second},t/(1+t))")(b=1.7)
    shapes = [1.7 if shape == "b" else float(shape) for shape in (first, second)]
    assert life.hazard(TIMES) == pytest.approx(special.betainc(*shapes, TIMES / (1 + TIMES)), rel=1e-10)


@jax.custom_jvp
def cube(x):
    return x**3


cube.defjvp(lambda primals, tangents: (cube(*primals), 3 * primals[0] ** 2 * tangents[0]))
LEFT_TO_JAX = {
    "interp": lambda t: jnp.interp(t, np.array([0.0, 1, 9]), np.array([0.5, 1, 3])),
    "searchsorted": lambda t: jnp.array([0.5, 2.0])[jnp.searchsorted(np.array([1.0]), t)],
    "scan": lambda t: lax.scan(lambda total, c: (total * t + c, None), jnp.zeros_like(t), V)[0],
    "custom_jvp": lambda t: 1 + cube(t),
    "i0": sp.i0,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interp", *map(slow, list(LEFT_TO_JAX)[1:])])
def test_a_hazard_with_steps_that_jax_runs_has_a_parametric_bootstrap(name):
    """With only a multiplier free, n a / a* is gamma distributed, whatever the hazard's shape."""
    model = jh.hazard(a=jh.positive, breaks=lambda: [1.0])(lambda t, a: a * LEFT_TO_JAX[name](t))
    fit = jh.fit(model, model(a=0.8).sample(30, seed=0))
    replicates = fit.bootstrap(400, seed=0).params["a"]
    assert stats.kstest(30 * fit.params["a"] / replicates, stats.gamma(30).cdf).pvalue > 0.01
