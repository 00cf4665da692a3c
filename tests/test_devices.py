"""What can be shown of a GPU without one."""

import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from structured_data import question
from support import bare_weibull, censored_weibull, quiet_fit

import jaxhaz as jh
from jaxhaz._numerics import arrays, cost_model, devices, kernels
from jaxhaz.objectives.methods import method_of
from jaxhaz.objectives.rows import Rows
from jaxhaz.simulation.samplers import Given

DATA = censored_weibull(30)
# The transpose of a gather is a scatter, so JAX's reverse mode may hold one.
IN_REVERSE = {"row_derivatives", "penalty_derivatives", "by_row_in_reverse", "_round"}
# The kernels of a `jh.objective` hold its function as it was typed, and Cox's sums over risk sets are scatters.
AS_TYPED = {"compiled_criteria", "compiled_jets", "_weight_slopes"}


def test_the_sums_of_other_devices_are_those_of_a_scatter(x64):
    rng = np.random.default_rng(0)
    values, owner = (
        rng.normal(size=(37, 3)) * np.geomspace(1e9, 1e-9, 37)[:, None],
        np.sort(rng.choice([1, 2, 4, 7], 37)),
    )
    right = np.array([values[owner == k].sum(axis=0) for k in range(6)])
    assert np.array(jax.jit(arrays._by_scan, static_argnums=0)(6, values, owner)) == pytest.approx(right, rel=1e-13)
    order = rng.permutation(37)
    assert np.array(arrays._by_product(6, values[order][None], owner[order][None])[0]) == pytest.approx(
        right, rel=1e-13
    )


def act_as_on_an_accelerator(monkeypatch):
    real = devices.has_accelerator
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxhaz") and vars(module).get("has_accelerator") is real:
            monkeypatch.setattr(module, "has_accelerator", lambda: True)
        if name.startswith("jaxhaz") and "traces_for_accelerator" in vars(module):
            monkeypatch.setattr(module, "traces_for_accelerator", lambda: True)


PLACES = """
import json, os, warnings, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxhaz as jh
from jaxhaz._numerics import cost_model, devices, kernels
devices.accelerators = lambda: jax.devices()[1:]
real, seen = kernels._jitted, set()

def watched(function, *key):
    def call(*args):
        result = real(function, *key)(*args)
        if not isinstance(leaf := jax.tree.leaves(result)[0], jax.core.Tracer):
            seen.add((function.__name__, *(device.id for device in leaf.devices())))
        return result
    return call

def place(name, job):
    seen.clear()
    value = float(job())
    return [sorted(device for kernel, device in seen if kernel == name), value]

kernels._jitted = watched
lives = np.random.default_rng(0).weibull(2, 20_000)
fit = jh.fit("weibull", lives[:50])
jobs = {
    "bootstrap": ("compiled_refit", lambda: fit.bootstrap(30, seed=0).params["shape"].mean()),
    "fit_many": ("compiled_refit", lambda: jh.fit_many("weibull", list(lives[:4000].reshape(200, 20)))[7].loglik),
    "study": ("compiled_refit", lambda: jh.simulate(fit.distribution, 20, 50, seed=0, search="none").params["shape"].mean()),
    "large": ("compiled_solve", lambda: jh.fit("weibull", lives).loglik),
    "small": ("compiled_solve", lambda: jh.fit("weibull", lives[:50]).loglik),
}
found = {"short": {name: place(*job) for name, job in jobs.items()}}
with jax.default_device(jax.devices()[1]):
    found["named"] = {name: place(*job) for name, job in jobs.items()}
cost_model._KERNEL = cost_model._STEP = 1e-12
found["long"] = {name: place(*job) for name, job in jobs.items()}
with jax.default_device(jax.devices()[0]):
    found["kept"] = {name: place(*job) for name, job in jobs.items()}
print(json.dumps(found))
"""


@pytest.mark.slow
def test_a_job_goes_to_an_accelerator_if_it_is_long_or_the_user_names_one():
    """A second CPU device plays the accelerator, and with compiling made free every job is long."""
    found = json.loads(subprocess.check_output([sys.executable, "-c", PLACES]))
    places = {how: {job for job, (used, _) in jobs.items() if 1 in used} for how, jobs in found.items()}
    wide = {"bootstrap", "fit_many", "study", "large"}
    assert places == {"short": set(), "named": wide, "long": wide, "kept": set()}
    for jobs in found.values():
        assert [value for _, value in jobs.values()] == pytest.approx([value for _, value in found["short"].values()])


def test_the_memory_of_a_trace_is_that_of_the_arrays_alive_together(x64):
    def function(x):
        table = jnp.exp(x[:, None] * np.arange(50.0))
        return jax.lax.fori_loop(0, 3, lambda _, y: y + jnp.sin(table * y[:, None]).sum(1), x)

    assert 3 * 8 * 50_000 <= devices.bytes_needed(function, np.ones(1000)) < 4.1 * 8 * 50_000


def test_every_matrix_product_has_full_precision_inside_a_float32_trace():
    kernels._warn_of_float32.cache_clear()
    with pytest.warns(jh.JaxhazWarning, match="float32"):
        text = str(jax.make_jaxpr(lambda shape: bare_weibull(shape=shape, scale=2.0).survival(1.0))(1.5))
    assert text.count("dot_general[") == text.count("precision=(Precision.HIGHEST") > 0


@jh.method
def own_squares(unit):
    return -unit["failed"] * (unit["cdf"] - unit["rank"] / (unit["n"] + 1)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["spacing", "least_squares", "weighted_least_squares", "anderson_darling", own_squares]
)
def test_a_device_ranks_counted_rows_as_the_host_ranks_their_units(method, x64):
    """With ties of failures and suspensions, rows that were not drawn, and room to spare."""
    rng, term = np.random.default_rng(0), method_of(method)
    time, failed, counts = rng.integers(1, 6, (3, 9)) * 1.0, rng.random((3, 9)) < 0.7, rng.integers(0, 4, (3, 9))
    found = jax.jit(term.redrawn, static_argnums=1)(Rows(time, 1.0 * counts, 1.0 * counts * failed), 32)
    for lane in range(3):
        right = term.rows(jh.Lifetimes(*(column[lane].repeat(counts[lane]) for column in (time, failed))))
        for name in right.present:
            column = np.asarray(getattr(found, name))[lane]
            assert column[np.asarray(found.weight)[lane] > 0] == pytest.approx(getattr(right, name)[right.weight > 0])
            assert not np.isnan(column).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "truth",
    [bare_weibull(shape=2, scale=3), jh.models.weibull3(shape=3, scale=3, threshold=1)],
    ids=["integrated", "constrained"],
)
def test_an_accelerator_draws_and_ranks_a_studys_data_where_it_fits_them(monkeypatch, truth):
    def estimates():
        study = jh.simulation_study(truth, 40, 70, methods="least_squares", censoring=0.2, search="none", seed=0)
        return study.to_frame()[["bias", "coverage", "width"]].to_numpy()

    monkeypatch.setattr(cost_model, "repays", lambda _, steps: steps < np.inf)
    table = estimates()
    act_as_on_an_accelerator(monkeypatch)
    monkeypatch.delattr(Given, "draw")
    assert estimates() == pytest.approx(table, rel=1e-5)


@pytest.mark.slow
def test_the_routes_of_an_accelerator_give_the_replicates_of_a_cpu(monkeypatch):
    fit = quiet_fit("makeham", censored_weibull(25))
    late = jh.fit(
        "weibull", jh.Lifetimes(np.array([1, 2, 3, 4, 5, 21.1, 21.3]), entry=[0] * 5 + [21, 21]), fixed={"shape": 3}
    )

    spaced = jh.fit("weibull", censored_weibull(25), method="spacing")

    def jobs():
        replicates = [fit.bootstrap(300, seed=0), fit.bootstrap(300, seed=0, kind="cases")]
        replicates += [late.bootstrap(100, seed=0), spaced.bootstrap(100, seed=0, kind="cases")]
        study = jh.simulation_study(
            jh.models.weibull(shape=2, scale=3),
            [8, 20],
            200,
            methods=["mle", "spacing", "cramer_von_mises"],
            censoring=[None, 0.2],
            seed=0,
        )
        return [each._refits for each in replicates], study.to_frame()[["bias", "coverage", "width"]].to_numpy()

    monkeypatch.setattr(cost_model, "repays", lambda _, steps: steps < np.inf)
    narrow, table = jobs()
    assert len(set(narrow[0].status)) > 1
    act_as_on_an_accelerator(monkeypatch)
    monkeypatch.setenv("JAXHAZ_MEMORY_MB", "2")
    wide, wide_table = jobs()
    assert wide_table == pytest.approx(table, abs=1e-8)
    for one, other in zip(narrow, wide, strict=True):
        assert np.array_equal(one.status, other.status)
        assert other.value == pytest.approx(one.value, abs=1e-6)


def every_kind_of_job():
    fit = jh.fit(bare_weibull, DATA)
    fit.bootstrap(8, seed=0), fit.bootstrap(8, seed=0, kind="cases")
    jh.fit(bare_weibull, np.linspace(1, 2, 2**16) ** 3, start=fit.params, search=False)
    model, data, options = question(jh.models.weibull, ["`frailty`"], ())
    quiet_fit(model, data, **options)
    plain = jh.fit("weibull", DATA)
    plain.bootstrap(400, seed=0).derive(lambda life: life.b_life(10))
    jh.simulation_study(plain.distribution, 10, 20, seed=0)
    jh.fit("weibull", jh.Lifetimes.progressive([1.0, 2.0, 4.0], [2, 0, 3])).bootstrap(8, seed=0)
    jax.jit(jh.loglik("weibull", DATA))(plain.params)
    jax.jit(lambda weight: jh.solve("weibull", DATA.weighted(weight), plain.params))(np.ones(30))
    jax.jit(lambda weight: jh.solve("weibull", DATA.weighted(weight), plain.params, robust=True).cov)(np.ones(30))
    with pytest.raises(jh.JaxhazError, match="lower bound"):
        jh.fit("weibull", DATA.lower / 1000, optimizer=optax.polyak_sgd(), steps=3)
    own = jh.likelihood(m=jh.real, simulate=lambda key, row, m: {"y": m + jax.random.normal(key)})
    own(lambda row, m: -((row["y"] - m) ** 2))(m=0).sample(3, seed=0)
    wide = jh.log_hazard(c=jh.array(70))(lambda t, c: c @ jnp.exp(-t * np.linspace(0, 1, 70)))
    quiet_fit(wide, DATA, penalty=lambda p: p["c"] @ p["c"], optimizer=optax.lbfgs()).influence()
    prior = {"shape": "gamma(2, 1)", "B10": "gamma(2, 1)"}
    jh.simulation_study(plain.distribution, 10, 4, methods=jh.bayes(prior), seed=0)
    jh.posterior("exponential", DATA, {"rate": "flat"}, method="nuts", chains=2)
    jh.fit("cox", jh.Lifetimes(DATA.lower, DATA.event, covariates={"x": np.arange(30) % 2}), ph="x").influence()
    jh.accelerated_test(plain.distribution, 50, aft="x", coefficient=-1, use=0, highest=3, censor_time=1)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_and_adds_floats_in_a_fixed_order(monkeypatch, x64):
    jitted, texts = kernels._jitted, {}

    def lowering(function, *key):
        def call(*args):
            compiled = jitted(function, *key)
            if (name := (function.__name__, compiled)) not in texts:
                shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), args)
                texts[name] = compiled.trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
            return compiled(*args)

        return call

    monkeypatch.setattr(kernels, "_jitted", lowering)
    monkeypatch.setattr(kernels, "CPU_OPTIONS", {})
    monkeypatch.setattr(cost_model, "repays", lambda _, steps: steps < np.inf)
    kernels._kept.clear()
    every_kind_of_job()
    act_as_on_an_accelerator(monkeypatch)
    jh.simulation_study(
        jh.models.weibull(shape=2, scale=3), 10, 20, methods=["cramer_von_mises", "spacing"], search="none", seed=0
    )
    for kind in ("parametric", "cases"):
        jh.fit("weibull", DATA).bootstrap(8, seed=0, kind=kind)
    source = "".join(path.read_text() for path in Path(jh.__file__).parent.rglob("*.py"))
    assert {name for name, _ in texts} >= set(re.findall(r"@kernel.*\ndef (\w+)", source))
    adds = re.compile(r"stablehlo.scatter(?!.*unique_indices = true).*\n.*\n.*stablehlo.add.*<f64>")
    assert {name for (name, _), text in texts.items() if adds.search(text)} <= IN_REVERSE | AS_TYPED
    with jax.enable_x64(True):
        assert adds.search(jax.jit(lambda x, i: jnp.zeros(2).at[i].add(x)).lower(np.ones(3), np.arange(3)).as_text())
