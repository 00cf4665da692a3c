"""A model means what its function computes now, and a fit what it computed then."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhaz as jh

TIME = np.random.default_rng(0).weibull(2, 40)
POWER = 1.0


@jax.custom_jvp
def same(x):
    return x


same.defjvp(lambda x, dx: (x[0], dx[0]))
TABLE = np.zeros(1000)
WAYS = {
    "a global": lambda t, a: a * t**POWER,
    "an array": lambda t, a: a * t ** jnp.asarray(TABLE)[jnp.minimum(t, 999).astype(int)],
    "a loop": lambda t, a: jax.lax.fori_loop(0, 1, lambda _, x: x * t**POWER, a),
    "a rule of its own": lambda t, a: same(a * t**POWER),
}


def set_power(monkeypatch, power):
    monkeypatch.setitem(globals(), "POWER", power)
    TABLE[:] = power


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: model.renamed(a="b"), jh.instantaneous])
@pytest.mark.parametrize("way", WAYS)
def test_a_refit_sees_a_change_and_an_earlier_fit_does_not(way, wrap, monkeypatch):
    model = wrap(jh.hazard(a=jh.positive)(WAYS[way]))
    fits, held = {}, {name: 1e-300 for name in model.parameters if name not in "ab"}
    for power in (1.0, 2.0):
        set_power(monkeypatch, power)
        fits[power] = jh.fit(model, TIME, fixed=held)
    for power, fit in fits.items():
        rate = len(TIME) * (power + 1) / np.sum(TIME ** (power + 1))
        assert fit.distribution.hazard(3.0) == pytest.approx(rate * 3**power)
        assert fit.derive(lambda life: life.hazard(3.0)).se == pytest.approx(rate * 3**power / np.sqrt(40), rel=1e-5)
        assert fit.check().ok


@pytest.mark.slow
def test_replicates_and_pickles_of_an_earlier_fit_do_not_move(monkeypatch):
    set_power(monkeypatch, 1.0)
    fit = jh.fit(jh.hazard(a=jh.positive)(WAYS["a global"]), TIME)
    expected = jh.fit(jh.expression("a * t"), TIME).bootstrap(50, seed=0).params["a"]
    set_power(monkeypatch, 3.0)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert each.bootstrap(50, seed=0).params["a"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_derived_quantity_sees_a_change_too():
    replicates, age = jh.fit("weibull", TIME).bootstrap(400, seed=0), 1.0

    def surviving(life):
        return life.survival(age)

    first = replicates.derive(surviving)
    age = 2.0
    assert replicates.derive(surviving).upper == pytest.approx(replicates.derive(lambda d: d.survival(2.0)).upper)
    assert first.lower > replicates.derive(surviving).upper


def test_a_step_that_is_left_to_jax_pickles_and_traces():
    life = jh.cumulative_hazard(a=jh.positive)(lambda t, a: same(a * t) ** 2)(a=0.5)
    assert pickle.loads(pickle.dumps(life)).hazard(3.0) == pytest.approx(1.5)
    with jax.enable_x64(True):
        assert jax.grad(life.cumulative_hazard)(3.0) == pytest.approx(1.5)
