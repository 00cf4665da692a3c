"""The logarithms of a kernel, against mpmath and NumPy."""

import jax
import mpmath
import numpy as np
import pytest

from jaxhaz._numerics import vector_logs
from jaxhaz._numerics.kernels import kernel

RNG = np.random.default_rng(0)
SMALL = RNG.choice([-1, 1], 600) * np.geomspace(1e-300, 0.99, 600) ** RNG.random(600) ** 4
POSITIVE = np.concatenate([np.exp(RNG.uniform(-700, 700, 300)), RNG.uniform(0.4, 3, 600), [2**0.5, 0.5**0.5, 1.7e308]])


@pytest.fixture(autouse=True)
def on_any_compiler(monkeypatch):
    monkeypatch.setattr(vector_logs, "has_scalar_logs", lambda: True)


@pytest.mark.parametrize(
    ("name", "x"), [("log", np.append(POSITIVE, 1 + SMALL)), ("log1p", np.append(POSITIVE, SMALL))]
)
def test_they_are_right_to_two_units_in_the_last_place(name, x):
    found = np.asarray(kernel()(lambda x: getattr(vector_logs, name)(x))(x))
    with mpmath.workdps(40):
        errors = [abs(getattr(mpmath, name)(mpmath.mpf(each)) - own) for each, own in zip(x, found, strict=True)]
    assert np.all(np.array(errors, float) <= 2 * np.spacing(np.abs(found)))


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_their_edges_and_slopes_are_numpys(name):
    x, function = np.array([0.0, -0.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 1.0]), getattr(vector_logs, name)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(kernel()(lambda x: function(x))(x), getattr(np, name)(x), rtol=3e-16)
    slopes = kernel()(lambda x: jax.grad(lambda x: function(x).sum())(x))(POSITIVE[:-1])
    np.testing.assert_allclose(slopes, 1 / (POSITIVE[:-1] + (name == "log1p")), rtol=3e-16)
