"""optax optimizers, large models and the limit on time."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from structured_data import question
from support import bare_weibull, censored_weibull, quiet_fit, slow

import jaxhaz as jh
from jaxhaz._numerics import deadlines, progress_bars

DATA = censored_weibull(60)
WEIBULL = jh.fit("weibull", DATA)
START = {"shape": 1.0, "scale": 5.0}


@pytest.mark.slow
def test_a_few_steps_are_those_of_a_plain_loop_on_the_links(x64):
    def loss(z):
        spent = (DATA.lower / jnp.exp(z["scale"])) ** jnp.exp(z["shape"])
        return -(DATA.event @ (z["shape"] + jnp.log(spent / DATA.lower)) - spent.sum()) / 60

    optimizer, z, losses = optax.adam(0.05), {name: np.log(value) for name, value in START.items()}, []
    state = optimizer.init(z)
    for _ in range(4):
        value, gradient = jax.value_and_grad(loss)(z)
        updates, state = optimizer.update(gradient, state)
        z, losses = optax.apply_updates(z, updates), [*losses, value]
    with pytest.warns(jh.JaxhazWarning, match="ended after 4 steps"):
        fit = jh.fit("weibull", DATA, start=START, optimizer=optimizer, steps=4)
    assert fit.params == pytest.approx({name: np.exp(value) for name, value in z.items()}, rel=1e-10)
    assert (fit.status, fit.loglik) == ("stopped", pytest.approx(-60 * loss(z))) and np.isnan(fit.se["shape"])
    assert fit.history == pytest.approx(-60 * np.array(losses), rel=1e-10)
    assert len(fit.plot("history").lines[0].get_ydata()) == 4
    with pytest.raises(jh.JaxhazError, match="needs a fit with a maximum"):
        fit.bootstrap(5)


@pytest.mark.parametrize(
    ("model", "optimizer"),
    [
        ("weibull", optax.adam(0.05)),
        slow(bare_weibull, optax.lbfgs()),
        slow("weibull", optax.chain(optax.clip(1.0), optax.sgd(0.2), optax.contrib.reduce_on_plateau())),
        slow("weibull", optax.partition({"a": optax.adam(0.05), "b": optax.sgd(0.3)}, {"shape": "a", "scale": "b"})),
    ],
)
def test_an_optimizer_that_gets_there_has_the_searchs_answer(model, optimizer):
    fit = jh.fit(model, DATA, optimizer=optimizer)
    assert (fit.params, fit.se) == (pytest.approx(WEIBULL.params, rel=1e-7), pytest.approx(WEIBULL.se, rel=1e-5))


@pytest.mark.parametrize(
    "name", ["a sandwich", slow("`frailty`"), slow("Kijima's repairs"), slow("causes"), slow("`varying`")]
)
def test_minibatches_keep_clusters_whole_and_reach_the_same_maximum(name):
    model, data, options = question(jh.models.weibull, [name], ())
    right, optimizer = jh.fit(model, data, **options), optax.adam(optax.cosine_decay_schedule(0.03, 3000))
    fit = quiet_fit(model, data, **options, optimizer=optimizer, steps=3000, batch_size=24)
    assert right.loglik - 0.05 < fit.loglik < right.loglik + 1e-7
    assert fit.history[-600:].mean() == pytest.approx(right.loglik, rel=0.01) and np.std(fit.history[-600:]) > 1


def test_minibatches_follow_the_seed_which_may_be_a_key(tmp_path):
    options = {"optimizer": optax.sgd(0.01), "steps": 20, "batch_size": 8}
    one, same, other = (quiet_fit("weibull", DATA, **options, seed=seed) for seed in (1, jax.random.key(1), 2))
    assert one.params == same.params != other.params
    one.save(tmp_path / "fit.json")
    again = jh.load(tmp_path / "fit.json")
    assert (again.status, again.params, again.history.tolist()) == ("stopped", one.params, one.history.tolist())


def test_a_step_too_far_is_reported_with_the_best_point_before_it():
    fit = quiet_fit("weibull", DATA, start=START, optimizer=optax.sgd(1e4))
    assert "not finite at step 2" in fit.message and fit.params == pytest.approx(START)


def test_a_terminal_shows_the_steps(monkeypatch, capsys):
    monkeypatch.setattr(progress_bars, "_is_watched", lambda: True)
    quiet_fit("weibull", DATA, optimizer=optax.sgd(0.01), steps=7)
    assert "/7" in capsys.readouterr().err


@pytest.mark.parametrize(("pace", "shown"), [(0.0, False), (0.5, True)])
def test_a_fit_or_profile_shows_its_steps_only_once_it_is_slow(monkeypatch, capsys, pace, shown):
    ticks = itertools.count()
    monkeypatch.setattr(progress_bars, "_is_watched", lambda: True)
    monkeypatch.setattr(progress_bars, "monotonic", lambda: pace * next(ticks))
    jh.fit("weibull", DATA).ci(method="profile")
    text = capsys.readouterr().err
    assert ("fit: " in text, "profile: " in text) == (shown, shown)


@pytest.mark.slow
def test_optax_is_imported_only_when_it_is_used():
    code = "import sys, jaxhaz as jh; jh.fit('penalised_spline', [1, 2, 4, 7, 8]); print('optax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def network(library):
    if library == "equinox":
        import equinox

        return equinox.nn.MLP(3, "scalar", 8, 2, activation=jnp.tanh, key=jax.random.key(0)), lambda net, z: net(z)
    from flax import linen, nnx

    if library == "linen":
        module = linen.Sequential([linen.Dense(16), jnp.tanh, linen.Dense(1)])
        return module.init(jax.random.key(0), np.zeros(3)), lambda net, z: module.apply(net, z)[0]
    rngs = nnx.Rngs(0)
    graph, state = nnx.split(nnx.Sequential(nnx.Linear(3, 16, rngs=rngs), jnp.tanh, nnx.Linear(16, 1, rngs=rngs)))
    return state, lambda net, z: nnx.merge(graph, net)(z)[0]


@pytest.mark.slow
@pytest.mark.parametrize("library", ["equinox", "linen", "nnx"])
def test_a_network_of_either_library_trains_and_its_loglik_is_that_of_plain_jax(library, tmp_path):
    rng, (initial, apply) = np.random.default_rng(0), network(library)
    x, z = rng.normal(size=(3000, 2)), rng.integers(2, size=3000)
    life = rng.weibull(1.5, 3000) * np.exp(x[:, 0] * x[:, 1] / 2 - z / 3)
    time, event = np.minimum(life, 2), life < 2

    @jh.log_hazard(net=jh.tree(initial), x=jh.array(2, jh.covariate))
    def neural(t, net, x):
        return apply(net, jnp.append(x, t))

    data = jh.Lifetimes(time, event, covariates={"x": x, "z": z})
    options = {"steps": 40} if library == "equinox" else {"optimizer": optax.adam(0.02), "batch_size": 128}
    fit = quiet_fit(neural, data, ph="z", **options)
    assert fit.status == "stopped" and fit.loglik > jh.fit("weibull", data, ph="`x[0]` + `x[1]` + z").loglik + 200
    assert fit.params["ph:z"] == pytest.approx(0.5, abs=0.15) and type(fit.params["net"]) is type(initial)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    with jax.enable_x64(True):
        log_rate = jax.vmap(jax.vmap(lambda t, x: apply(fit.params["net"], jnp.append(x, t)), (0, None)))
        logs = np.asarray(log_rate(np.outer(time, np.append((nodes + 1) / 2, 1)), x)) + fit.params["ph:z"] * z[:, None]
    spent = time * (np.exp(logs[:, :-1]) @ weights) / 2
    assert fit.loglik == pytest.approx(event @ logs[:, -1] - spent.sum(), abs=1e-3)
    assert fit.predict({"x": x[:2], "z": z[:2]}).cumulative_hazard(time[1])[1] == pytest.approx(spent[1], rel=1e-7)
    fit.save(tmp_path / "net.json")
    again = jh.load(tmp_path / "net.json", neural)
    assert jh.loglik(again, again.data)(again.params) == pytest.approx(fit.loglik, abs=1e-3)
    assert ("more parameters" in repr(fit)) == (len(fit.to_frame()) > 100)


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves on by a second whenever a deadline is looked at, so that no test depends on the machine."""
    ticks = itertools.count()
    monkeypatch.setattr(deadlines, "monotonic", lambda: float(next(ticks)))


@pytest.mark.parametrize("seconds", [1, 6, 20])
@pytest.mark.parametrize(
    "model",
    [jh.mixture(jh.models.weibull, jh.models.weibull), jh.competing(bare_weibull, bare_weibull)],
    ids=["closed", "bare"],
)
def test_a_fit_that_runs_out_of_time_reports_what_it_had(ticking, model, seconds):
    with pytest.warns(jh.JaxhazWarning, match="time_limit"):
        fit = jh.fit(model, DATA, time_limit=seconds)
    assert (fit.status, fit.optima) == ("stopped", []) and np.isnan(list(fit.se.values())).all()
    assert (
        fit.loglik == pytest.approx(jh.loglik(fit, fit.data)(fit.params), abs=1e-6) and fit.loglik > WEIBULL.loglik - 20
    )


def test_a_limit_stops_an_optimizer_and_an_ample_one_changes_nothing(ticking):
    fit = quiet_fit("weibull", DATA, optimizer=optax.sgd(1e-4), steps=10**9, time_limit=3)
    assert "time_limit" in fit.message and 0 < len(fit.history) < 1000
    assert jh.fit("weibull", DATA, time_limit=1e6).params == WEIBULL.params


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"optimizer": optax.adam}, r"such as optax.adam\(1e-2\)"),
        ({"batch_size": 10}, "`batch_size` needs an `optimizer`"),
        ({"optimizer": optax.adam(0.1), "steps": 2.5}, "`steps` must be a whole number"),
        ({"time_limit": -1}, "`time_limit` must be a number"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jh.fit("weibull", DATA, **options)
