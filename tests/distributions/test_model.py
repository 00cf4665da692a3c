import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh

TIMES = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    ("hazard", "advice"),
    [
        (lambda t, a: a * np.exp(t), "jnp.exp for np.exp"),
        (lambda t, a: a * math.exp(t), "jnp.exp for math.exp"),
        (lambda t, a: a if t < 1 else 2 * a, r"jnp.where\(t < c, a, b\)"),
        (lambda t, a: max(a, t), "jnp.maximum"),
        (lambda t, a: jnp.array([a, t]), "one real number"),
        (lambda t, a: -a * t, r"is negative at t = 1 \(row 0"),
        (lambda t, a: a * jnp.sqrt(3 - t), r"is NaN at t = 4 \(row 2"),
        (lambda t, a: a / t**2, "finite integral from 0"),
    ],
)
def test_a_bad_hazard_gets_told_what_to_write(hazard, advice):
    with pytest.raises(jh.ModelError, match=advice):
        jh.fit(jh.hazard(a=jh.positive)(hazard), TIMES)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jh.hazard(a=jh.positive)(lambda t, a, b: a), "`b`, for which no domain"),
        (lambda: jh.hazard(a=jh.positive, b=jh.real)(lambda t, a: a), "Unknown argument of the function `b`"),
        (lambda: jh.hazard(a="positive"), "not a domain"),
        (lambda: jh.hazard(lambda t, a: a), "each parameter's domain"),
        (lambda: jh.interval(2, 1), "empty"),
        (lambda: jh.models.weibull(shape=1, scal=2), "Did you mean `scale`"),
        (lambda: jh.models.weibull(shape=1), "needs a value for `scale`"),
        (lambda: jh.models.weibull(shape=-1, scale=1), "`shape` is -1, which is outside"),
        (lambda: jh.fit("weibul", TIMES), "Did you mean `weibull`"),
        (lambda: jh.fit("weibull", TIMES, fixed={"beta": 2}), "Unknown parameter of weibull `beta`"),
        (lambda: jh.fit("weibull", TIMES, start={"shape": 0}), "`shape` is 0"),
        (lambda: jh.fit("early_failure_weibull", TIMES), "cannot estimate `width`"),
        (lambda: jh.hazard(a=jh.real, valid=lambda a: a > 0)(lambda t, a: a)(a=1), "return a - b"),
    ],
)
def test_a_bad_definition_or_name_is_named(make, message):
    with pytest.raises(jh.ModelError, match=message):
        make()


@pytest.mark.slow
def test_the_three_decorators_describe_the_same_model():
    forms = [
        jh.hazard(a=jh.interval(0, 9))(lambda t, a: a * t),
        jh.log_hazard(a=jh.interval(-np.inf, 5))(lambda t, a: jnp.log(a * t)),
        jh.cumulative_hazard(a=jh.real)(lambda t, a: a * t**2 / 2),
    ]
    rayleigh = 2 * 3 / 21
    for fit in (jh.fit(model, TIMES) for model in forms):
        assert fit.params["a"] == pytest.approx(rayleigh, rel=1e-8)
        assert fit.se["a"] == pytest.approx(rayleigh / math.sqrt(3), rel=1e-5)
