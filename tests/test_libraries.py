"""jaxhaz beside other libraries, used as their own manuals show. CI also runs these on their newest releases."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats
from structured_data import STRUCTURES, question
from support import censored_weibull, quiet_fit, slow

import jaxhaz as jh

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")
TIMES = 0.01 * np.random.default_rng(0).weibull(2, 100)  # In this unit the loss is negative.
START = {"shape": 1.0, "scale": 0.03}
WARM_UP = optax.linear_schedule(0, 1, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.chain(optax.clip(1.0), optax.lookahead(optax.adam(0.05), 5, 0.5)),
        optax.contrib.sophia(0.05),
        optax.contrib.sam(optax.adam(0.05), optax.sgd(0.01), opaque_mode=True),
        optax.lbfgs(WARM_UP),
        optax.lbfgs(optax.linear_schedule(0, 1, 1, transition_begin=30)),
        optax.chain(optax.lbfgs(), optax.scale_by_schedule(WARM_UP)),
        optax.polyak_sgd(0.2, f_min=-14.0),
    ],
)
def test_an_optimizer_with_needs_of_its_own_reaches_the_maximum(optimizer):
    fit, (shape, _, scale) = (
        jh.fit("weibull", TIMES, start=START, optimizer=optimizer),
        stats.weibull_min.fit(TIMES, floc=0),
    )
    assert fit.status == "converged" and fit.params == pytest.approx({"shape": shape, "scale": scale}, rel=1e-3)
    assert fit.history.max() == pytest.approx(fit.loglik, abs=0.01)


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (optax.polyak_sgd(), "polyak_sgd.*`f_min`"),
        slow(optax.contrib.momo(), "momo.*`lower_bound`"),
        (optax.sm3(0.1), "`scale_by_sm3`"),
        (optax.contrib.dpsgd(0.05, 1.0, 0.1, 0), "`differentially_private_aggregate`"),
    ],
)
def test_an_optimizer_that_cannot_serve_is_refused_by_name(optimizer, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jh.fit("weibull", TIMES, start=START, optimizer=optimizer)


def test_the_python_floats_of_an_equinox_module_are_not_estimated():
    import equinox

    class Line(equinox.Module):
        level: jax.Array
        dropout: equinox.nn.Dropout
        power: float = 2.0

    @jh.log_hazard(net=jh.tree({"line": Line(jnp.zeros(()), equinox.nn.Dropout(0.3, inference=True)), "slope": 0.0}))
    def model(t, net):
        return net["line"].dropout(net["line"].level) + net["slope"] * net["line"].power * t

    data = censored_weibull()
    fit, gompertz = jh.fit(model, data), jh.fit("gompertz", data)
    assert model.parameters == ("net.line.level", "net.slope")
    assert (fit.params["net"]["line"].dropout.p, fit.params["net"]["line"].power) == (0.3, 2.0)
    assert 2 * fit.params["net"]["slope"] == pytest.approx(gompertz.params["growth"], rel=1e-5)


KEY = jax.random.key(3)


@pytest.mark.parametrize(
    "key",
    [
        lambda: KEY,
        slow(lambda: jax.random.split(KEY)[1]),
        slow(lambda: jax.random.PRNGKey(1)),
        slow(lambda: jax.random.key(2, impl="unsafe_rbg")),
    ],
)
def test_a_hazard_may_draw_from_a_fixed_key(key, x64):
    def factor():
        return jnp.mean(jax.random.uniform(key(), (5,)))

    fit = jh.fit(jh.hazard(a=jh.positive)(lambda t, a: a * factor() * t), TIMES)
    assert fit.params["a"] == pytest.approx(2 / np.mean(TIMES**2) / float(factor()), rel=1e-6)
    assert fit.check().ok


@pytest.mark.slow
def test_chains_do_not_depend_on_jaxs_kind_of_key():
    def chains():
        return jh.posterior("exponential", [1.0, 2.0, 4.0], {"rate": "gamma(2, 3)"}, method="nuts").chains["rate"]

    with jax.default_prng_impl("rbg"):
        other = chains()
    assert np.array_equal(other, chains()) and other.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_arviz_gets_the_exact_leave_one_out_score_of_a_conjugate_model():
    import arviz

    time, event, count = np.array([1.0, 2, 4, 3, 0.5, 2.5]), np.array([1, 1, 0, 1, 1, 0]), np.array([3, 1, 2, 4, 2, 3])
    exported = jh.posterior("exponential", jh.Lifetimes(time, event, weight=count), {"rate": "gamma(2, 3)"}).to_arviz()
    time, event = time.repeat(count), event.repeat(count)
    shape, rate = 2 + event.sum() - event, 3 + time.sum() - time
    exact = (
        special.gammaln(shape + event)
        - special.gammaln(shape)
        + shape * np.log(rate)
        - (shape + event) * np.log(rate + time)
    )
    draws, loo = exported.posterior["rate"].values, arviz.loo(exported)
    assert draws.shape == (4, 1000)
    assert exported.log_likelihood["unit"].values == pytest.approx(
        event * np.log(draws[..., None]) - draws[..., None] * time
    )
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact.sum(), abs=0.1)


@pytest.mark.parametrize("method", ["integrate", slow("nuts")])
def test_arviz_keeps_the_entries_of_an_array_apart_and_leaves_out_what_is_fixed(method):
    import arviz

    @jh.cumulative_hazard(c=jh.array(2, jh.positive), power=jh.positive)
    def model(t, c, power):
        return c[0] * t + c[1] * t**power

    posterior = jh.posterior(model, 100 * TIMES, {"c": "gamma(2, 1)"}, fixed={"power": 2}, method=method)
    exported = posterior.to_arviz()
    summary = arviz.summary(exported, round_to="none")
    assert list(summary.index) == ["c[0]", "c[1]"] and exported.posterior["c"].shape == (4, 1000, 2)
    assert np.all(np.abs(summary["mean"].to_numpy(float) - posterior.mean["c"]) < 0.1 * posterior.sd["c"])
    assert method != "nuts" or exported.sample_stats["diverging"].sum() == posterior.divergences


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in STRUCTURES if name != "a sandwich"])
def test_the_units_logliks_add_up_under_every_structure(name):
    from jaxhaz.bayesian.pointwise import unit_logliks

    model, data, options = question(jh.models.weibull, [name], ("late entry",) * ("`" in name))
    fit = quiet_fit(model, data, **options)
    each = unit_logliks(fit._record, fit._record.theta[None])
    assert each.sum() == pytest.approx(fit.loglik, abs=1e-6)
    assert each.shape[1] == {"`frailty`": 18, "nested slopes": 6}.get(name, fit.n)


def test_arviz_gets_no_loglik_under_sampling_weights():
    data = jh.Lifetimes(TIMES, weight=np.linspace(0.5, 2, 100))
    with pytest.warns(jh.JaxhazWarning, match="left out"):
        assert not hasattr(jh.posterior("exponential", data, {"rate": "gamma(2, 0.01)"}).to_arviz(), "log_likelihood")


@pytest.mark.slow
def test_data_that_were_read_before_jax_was_named_are_a_pytree_with_no_import_hook():
    code = (
        "import sys, jaxhaz as jh; data = jh.Lifetimes([1.0, 2.0]); import jax; "
        "print(jax.jit(lambda data: data.lower.sum())(data), 'jaxhaz' in str(sys.meta_path))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "3.0 False\n"


@pytest.mark.slow
def test_every_library_that_the_package_imports_is_declared():
    def plain(name):
        return re.match(r"[\w.-]+", name)[0].lower().replace("_", "-")

    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = set(
        map(plain, [*project["dependencies"], *extras["arviz"], *extras["bayes"], *extras["dask"], "distributed"])
    )
    imported = {
        name.split(".")[0]
        for path in (root / "jaxhaz").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in ([node.module] if isinstance(node, ast.ImportFrom) else [each.name for each in node.names])
    }
    owners = metadata.packages_distributions()
    for name in imported - {"jaxhaz", *sys.stdlib_module_names}:
        assert declared & set(map(plain, owners.get(name, [name]))), name
