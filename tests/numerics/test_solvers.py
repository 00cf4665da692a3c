import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxhaz._numerics import cost_model, kernels, newton
from jaxhaz._numerics.batching import bucket, run_tasks
from jaxhaz._numerics.devices import chunk_size
from jaxhaz._numerics.differences import richardson_jet
from jaxhaz._numerics.newton import Jet

START = np.array([-1.2, 1.0])


def valley(u):
    x, y = u + START
    return -100 * (y - x**2) ** 2 - (1 - x) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("xp", [np, jnp])
def test_newton_follows_rosenbrocks_valley(xp):
    def evaluate(u, lanes):
        parts = (jax.vmap(f)(u) for f in (valley, jax.grad(valley), jax.hessian(valley)))
        return Jet(*map(xp.asarray, parts)), ()

    with jax.enable_x64(True), np.errstate(all="ignore"):
        state = newton.maximize(evaluate, (), np.array([[True, True], [False, True]]), 1e-14, 100, xp)
        np.testing.assert_allclose(state.point + state.step, [[2.2, 0], [0, 0.44]], atol=1e-9)
    assert state.outcome.tolist() == [newton.CONVERGED] * 2


def test_lbfgs_follows_it_too():
    end = newton.lbfgs(lambda u: (-optimize.rosen(u + START), -optimize.rosen_der(u + START)), 2)
    np.testing.assert_allclose(end, [2.2, 0], atol=1e-5)


def test_a_stiff_coordinate_cannot_hide_a_slope_in_another():
    # As at a spike on a failure: the second slope is rounding beside its curvature, and the first is real.
    jet = Jet(np.zeros(2), np.array([[1.0, 1e54], [0.0, 1e54]]), np.tile(np.diag([-1.0, -1e140]), (2, 1, 1)))
    with np.errstate(all="ignore"):
        state = newton.maximize(lambda u, lanes: (jet, ()), (), np.ones((2, 2), bool), 1e-11, 0, np)
    assert state.outcome.tolist() == [newton.RUNNING, newton.CONVERGED]


@pytest.mark.parametrize("size", [2, 5, 9])
def test_differences_match_scipys_rosenbrock(size):
    point = np.linspace(-1, 2, size)
    jet = richardson_jet(lambda steps: optimize.rosen((point + steps).T), np.full(size, 0.1))
    np.testing.assert_allclose(jet.gradient, optimize.rosen_der(point), rtol=1e-9)
    np.testing.assert_allclose(jet.hessian, optimize.rosen_hess(point), rtol=1e-7, atol=1e-6)


def test_only_the_option_that_xla_refuses_is_dropped(monkeypatch):
    before = kernels.accepted_options()
    monkeypatch.setattr(kernels, "CPU_OPTIONS", {**kernels.CPU_OPTIONS, "xla_no_such_option": True})
    assert kernels.kernel()(lambda x: 2 * x)(np.ones(1)).tolist() == [2.0]
    after = kernels.accepted_options()
    assert "xla_no_such_option" not in after
    assert len(after) >= len(before) - 1 >= 3


def test_only_so_many_kernels_are_kept(monkeypatch):
    monkeypatch.setattr(kernels, "MOST_KEPT", 3)
    monkeypatch.setattr(kernels, "_kept", type(kernels._kept)())
    times = kernels.kernel(0)(lambda k, x: k * x)
    assert [float(times(k, 2.0)) for k in range(6)] == [0, 2, 4, 6, 8, 10]
    assert len(kernels._kept) == 3


def test_a_job_is_compiled_once_it_has_cost_more_than_that_would():
    def on_host():
        cost_model.spend(cost_model.compile_seconds(10) / cost_model.host_seconds(1, 0) / 1.9)
        return "host"

    job = object()
    assert [cost_model.cheaper(job, 10, on_host, lambda: "compiled") for _ in range(4)] == ["host"] * 3 + ["compiled"]


def test_chunks_shrink_with_the_rows_and_with_the_memory_budget(monkeypatch):
    assert chunk_size(104) > chunk_size(10_000) > chunk_size(10**6) == 1
    roomy = chunk_size(104)
    monkeypatch.setenv("JAXHAZ_MEMORY_MB", "2")
    assert chunk_size(104) < roomy
    assert {bucket(n, steps=8) for n in range(97, 105)} == {104}


def test_tasks_may_start_tasks_and_a_failure_leaves_the_next_job_its_threads():
    def products(i):
        return run_tasks(lambda j: i * j, range(3), most_threads=2)

    for _ in range(2):
        assert run_tasks(products, range(4), most_threads=2) == np.outer(range(4), range(3)).tolist()
        with pytest.raises(ZeroDivisionError):
            run_tasks(lambda i: 1 / i, range(4), most_threads=2)
