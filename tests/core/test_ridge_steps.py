"""The turns that Newton's method takes on functions whose maxima are known. Compiled runs, which are not amended, are the yardstick."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh
from jaxhaz._numerics import newton
from jaxhaz._numerics.newton import Jet
from jaxhaz.optimize import solver

# The function, its supremum, and by how much the amendments must cut the turns.
SHAPES = {
    "a ridge that bends": (lambda u: -1e4 * (u[1] - (u[0] - 3) ** 2 + 9) ** 2 - (u[0] - 6) ** 2, 0.0, 2),
    "a limit": (lambda u: -1e-2 * jnp.exp(-u[0]) - (u[1] - u[0]) ** 2, 0.0, 1.5),
    "a cliff": (lambda u: -jnp.exp(80 - u[0]) - u[0] - u[1] ** 2, -81.0, 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_amended_steps_reach_the_top_where_plain_ones_are_still_running(name):
    function, top, saving = SHAPES[name]
    parts, calls = jax.jit(jax.vmap(lambda u: Jet(function(u), jax.grad(function)(u), jax.hessian(function)(u)))), []

    def on_host(u, lanes):
        calls.append(u)
        return Jet(*map(np.asarray, parts(u))), ()

    with jax.enable_x64(True), np.errstate(all="ignore"):
        state = newton.maximize(on_host, (), np.ones((1, 2), bool), 1e-11, 300, np)
        turns = int(saving * len(calls))
        plain = newton.maximize(lambda u, lanes: (parts(u), ()), (), np.ones((1, 2), bool), 1e-11, turns, jnp)
    assert state.outcome[0] == newton.CONVERGED and state.jet.value[0] == pytest.approx(top, abs=1e-9)
    assert np.asarray(plain.outcome)[0] == newton.RUNNING


def test_a_lowered_barrier_takes_few_turns_to_a_maximum_on_the_edge(monkeypatch):
    model = jh.hazard(rate=jh.positive, valid=lambda rate: 0.5 - rate)(lambda t, rate: rate)
    with pytest.warns(jh.JaxhazWarning):
        objective = jh.fit(model, np.linspace(0.1, 2, 30))._record.problem
    measure, turns = solver.measure, []
    monkeypatch.setattr(solver, "measure", lambda *args: turns.append(solver.BARRIER_FALL) or measure(*args))
    for fall in (solver.BARRIER_FALL, 1):  # With 1, each weight's first step has only its own curvature.
        monkeypatch.setattr(solver, "BARRIER_FALL", fall)
        assert objective.solve(np.array([[0.2]])).theta[0, 0] == pytest.approx(0.5, rel=1e-8)
    assert turns.count(1) > 2 / 3 * len(turns)
