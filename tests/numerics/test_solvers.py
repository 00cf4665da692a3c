import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxhaz.numerics.graphs import simplified
from scipy import optimize

from jaxhaz.numerics import newton
from jaxhaz.numerics.batching import bucket, chunk_size
from jaxhaz.numerics.differences import Jet, richardson_jet, summed_jet


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def valley(u):
    x, y = u[0] - 1.2, u[1] + 1
    return -jnp.stack([100 * (y - x**2) ** 2, (1 - x) ** 2])


def test_newton_and_lbfgs_climb_rosenbrocks_valley():
    evaluate = jax.vmap(lambda u: (summed_jet(valley, u), ()))
    state = newton.maximize(evaluate, (), np.array([[True, True], [False, True]]), 1e-14, 100)
    np.testing.assert_allclose(state.point + state.step, [[2.2, 0], [0, 0.44]], atol=1e-9)
    assert state.outcome.tolist() == [newton.CONVERGED] * 2
    np.testing.assert_allclose(newton.lbfgs(lambda u: valley(u).sum(), 2), [2.2, 0], atol=1e-5)


def test_a_stiff_coordinate_cannot_hide_a_slope_in_another():
    # As at a spike on a failure: the second slope is rounding beside its curvature, and the first is real.
    jet = Jet(np.zeros(2), np.array([[1.0, 1e54], [0.0, 1e54]]), np.tile(np.diag([-1.0, -1e140]), (2, 1, 1)))
    state = newton.maximize(lambda u: (jet, ()), (), np.ones((2, 2), bool), 1e-11, 0)
    assert state.outcome.tolist() == [newton.RUNNING, newton.CONVERGED]


@pytest.mark.parametrize("size", [2, 5, 9])
def test_every_mode_of_differentiation_matches_scipys_rosenbrock(size):
    def terms(u):
        u = jnp.stack(list(u))
        return 100 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2

    point = np.linspace(-1, 2, size)
    numeric = richardson_jet(lambda steps: optimize.rosen((point + steps).T), np.full(size, 0.1))
    for jet in (summed_jet(terms, jnp.asarray(point)), numeric):
        np.testing.assert_allclose(jet.gradient, optimize.rosen_der(point), rtol=1e-9)
        np.testing.assert_allclose(jet.hessian, optimize.rosen_hess(point), rtol=1e-7, atol=1e-6)


def test_simplifying_merges_repeats_and_keeps_every_case_of_a_power():
    x, y = np.meshgrid([-2.0, 0, 0.5, 3], [-1.0, 0, 0.5, 2, 3])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(simplified(jnp.power, x, y)[0](x, y), x**y, rtol=1e-14)
    assert simplified(lambda a: jnp.exp(a) * jnp.exp(a), 1.0)[1] == simplified(lambda a: jnp.exp(a) * 2, 1.0)[1]


def test_chunks_shrink_with_the_rows_and_with_the_memory_budget(monkeypatch):
    assert chunk_size(104) > chunk_size(10_000) > chunk_size(10**6) == 1
    roomy = chunk_size(104)
    monkeypatch.setenv("JAXHAZ_MEMORY_MB", "2")
    assert chunk_size(104) < roomy
    assert {bucket(n, steps=8) for n in range(97, 105)} == {104}
