"""Every fit is held to the model's own function. Wrong rules are planted to see that it is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special as sp
from oracles.simulated_processes import PROCESSES, fit_rows
from planting import planted
from scipy import integrate, optimize, stats
from support import REFERENCE, censored_weibull, needs_reference, quiet_fit, slow

import jaxhaz as jh
from jaxhaz.optimize.confirmation import confirm, graph_terms, plain_terms

BARE = "k/s*(t/s)^(k-1)"
DATA = censored_weibull()
HELD = ("function", "jax.grad", "jax.hessian")


def saturating(form="cumulative_hazard"):
    """A new model each time, so that it is traced under the rules of the moment."""
    formulas = {
        "cumulative_hazard": lambda t, a, s: a * t * jnp.tanh(t / s),
        "hazard": lambda t, a, s: a * jnp.tanh(t / s),
        "cdf": lambda t, a, s: 1 - jnp.exp(-a * t * jnp.tanh(t / s)),
    }
    return getattr(jh, form)(a=jh.positive, s=jh.positive)(formulas[form])


def findings(fit):
    return {finding.name: finding for finding in fit.check().findings}


def test_a_misread_function_is_fitted_again_as_jax_runs_it():
    def loss(logs):
        (a, s), t = np.exp(logs), DATA.lower
        return np.sum(a * s * np.log(np.cosh(t / s))) - np.log(a * np.tanh(t / s))[DATA.event].sum()

    right = optimize.minimize(loss, [-2, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-11})
    with planted("primitive", "tanh"), pytest.warns(jh.JaxhazWarning, match="as JAX runs it.*the step `tanh` at test_"):
        fit = jh.fit(saturating("hazard"), DATA)
        assert fit.check().ok
        assert fit.distribution.hazard(3.0) == pytest.approx(fit.params["a"] * np.tanh(3 / fit.params["s"]), rel=1e-12)
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(-right.fun, abs=1e-7))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["cumulative_hazard", "hazard", "cdf"])
@pytest.mark.parametrize("options", [{}, {"ph": "x"}, {"frailty": "g"}, {"method": "spacing"}], ids=str)
def test_a_disagreement_that_nothing_mends_is_never_converged(form, options, monkeypatch):
    monkeypatch.setattr("jaxhaz.estimation.estimating.is_left_to_jax", lambda: True)
    data = jh.Lifetimes(
        DATA.lower, DATA.event, covariates={"x": np.arange(100) % 3, "g": np.argsort(np.argsort(DATA.lower)) // 30}
    )
    with planted("primitive", "tanh"):
        fit = quiet_fit(saturating(form), data, **options)
        assert "function" in fit.check().failed
    assert fit.status == "failed"
    assert "own function gives" in fit.message and "the step `tanh`" in fit.message


@pytest.mark.slow
def test_a_misread_function_that_jax_cannot_differentiate_fails_with_the_step():
    with planted("primitive", "tanh"):
        model = jh.cumulative_hazard(a=jh.positive, s=jh.positive)(
            lambda t, a, s: t * jnp.tanh(t / s) * sp.betainc(a, 2.0, t / (1 + t))
        )
        fit = quiet_fit(model, DATA)
    assert fit.status == "failed" and "`tanh`" in fit.message


def test_a_beta_function_of_a_huge_shape_is_not_accused_for_the_rounding_of_its_argument():
    """Towards p = 0 the generalized F is the generalized gamma."""
    t, shared = np.array([0.3, 1.0, 2.5]), {"mu": 0.0, "sigma": 0.5, "q": 0.7}
    shape = shared["q"] ** -2
    right = -stats.gamma.logsf(shape * t ** (shared["q"] / shared["sigma"]), shape)
    assert jh.models.generalized_f(**shared, p=1e-13).cumulative_hazard(t) == pytest.approx(right, rel=1e-8)
    objective = quiet_fit("generalized_f", t, fixed={**shared, "p": 1e-13})._record.problem
    assert not confirm(objective, np.array([*shared.values(), 1e-13])).fault


def test_each_of_many_fits_is_held():
    with planted("primitive", "tanh"), pytest.warns(jh.JaxhazWarning):
        model = saturating()
        many = jh.fit_many(model, [censored_weibull(seed=seed) for seed in range(3)])
    right = jh.fit_many(saturating(), [censored_weibull(seed=seed) for seed in range(3)])
    assert "converged" in [fit.status for fit in right]
    for fit, other in zip(many, right, strict=True):
        assert fit.status != "converged" or fit.loglik == pytest.approx(other.loglik, abs=1e-6)


@pytest.mark.slow
def test_a_misread_distribution_has_the_values_of_its_own_function():
    with planted("primitive", "tanh"):
        life = saturating()(a=1.0, s=2.0)
        assert life.cumulative_hazard(1.0) == pytest.approx(np.tanh(0.5), rel=1e-12)
        assert life.mean() == pytest.approx(integrate.quad(lambda t: np.exp(-t * np.tanh(t / 2)), 0, 60)[0], rel=1e-8)


def test_a_cdf_is_not_accused_of_a_fault_that_is_only_its_graphs():
    with planted("primitive", "tanh"):  # The graph rises to 1.001.
        life = jh.cdf(s=jh.positive)(lambda t, s: jnp.tanh(t / s))(s=2.0)
        assert life.cdf(1.0) == pytest.approx(np.tanh(0.5), rel=1e-12)


def test_a_wrong_derivative_fails_the_comparison_with_jax_by_name():
    with planted("derivative", "atan"):
        model = jh.hazard(a=jh.positive, s=jh.positive)(lambda t, a, s: a * jnp.arctan(t / s))
        assert {"jax.grad", "jax.hessian"} <= set(quiet_fit(model, DATA).check().failed)


def test_a_total_that_its_terms_do_not_make_is_refused():
    record = jh.fit("weibull", DATA)._record
    assert not confirm(record.problem, record.theta, record.loglik).fault
    assert "5.75e+300" in confirm(record.problem, record.theta, 5.75e300).fault


@pytest.mark.slow
def test_the_guard_compiles_nothing():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(listen := lambda name, *_, **__: compiled.append(name))
    try:
        for text, form in (("a*tanh(t/s)^k", "hazard"), ("erf((t/s)^k)^a", "cdf"), ("a/s*(1+t/s)^(-a-1)", "density")):
            assert quiet_fit(jh.expression(text, form=form), DATA).status in ("converged", "boundary")
        assert not [name for name in compiled if "compile_duration" in name]
        jax.jit(lambda x: x * np.random.default_rng().random())(1.0)
        assert [name for name in compiled if "compile_duration" in name]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_mpmath_decides_where_the_typed_formula_has_lost_its_digits():
    fit = jh.fit(jh.expression("(1 - exp(l * (1 - exp(t^b))))^a", form="cdf"), jh.datasets.floyd())
    assert fit.loglik == pytest.approx(-376.3624, abs=1e-4)  # Chaubey and Zhang's maximum.
    t = np.append(np.linspace(0.5, 1.5, 400), 60.0)  # In floats, 1 - F is 0 at the last.
    fit = jh.fit(jh.expression("1 - exp(-r*t)", form="cdf"), t)
    assert (fit.status, fit.params["r"]) == ("converged", pytest.approx(1 / t.mean()))
    assert "mpmath" in findings(fit)["function"].detail and fit.check().ok


def test_the_plain_likelihood_is_scipys_for_every_kind_of_row():
    lower, upper = np.array([2.0, 3, 0, 1, 4, 5]), np.array([2, np.inf, 6, 2.5, 4, np.inf])
    entry, weight = np.array([0, 1, 0, 0.5, 3, 0]), np.array([1, 2, 3, 1, 2, 5])
    life = stats.weibull_min(1.7, scale=4.0)
    chance = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper)) / life.sf(entry)
    forms = {
        "hazard": BARE,
        "cdf": "1-exp(-(t/s)^k)",
        "density": f"{BARE}*exp(-(t/s)^k)",
        "cumulative_hazard": "(t/s)^k",
    }
    for form, text in forms.items():
        fit = quiet_fit(jh.expression(text, form=form), jh.Lifetimes.intervals(lower, upper, entry, weight))
        theta = np.array([{"k": 1.7, "s": 4.0}[name] for name in fit.params])
        with np.errstate(all="ignore"):
            terms = plain_terms(fit._record.problem, theta)
        assert sorted(terms) == pytest.approx(sorted(weight * np.log(chance)), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
def test_every_structure_is_compared_with_jax(name):
    fit = fit_rows(*PROCESSES[name](np.random.default_rng(1), 60)[:2])
    assert [(each.ok, each.comparable) for each in map(findings(fit).get, HELD)] == [(True, True)] * 3
    with np.errstate(all="ignore"):
        assert (
            graph_terms(fit._record.problem, fit._record.theta),
            plain_terms(fit._record.problem, fit._record.theta),
        )[1].sum() == pytest.approx(fit.loglik, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "lacking"),
    [
        (jh.models.gamma, {"jax.hessian"}),  # JAX has no second derivative of `igamma` in its shape.
        (jh.expression("betainc(a,b,t/(10+t))", form="cdf"), {"jax.grad", "jax.hessian"}),
        slow(jh.cumulative_hazard(a=jh.positive, s=jh.positive)(lambda t, a, s: a * sp.exp1(s / t)), None),
    ],
    ids=["gamma", "betainc", "exp1"],
)
def test_a_derivative_that_jax_lacks_is_not_comparable(model, lacking):
    check = jh.fit(model, DATA).check()
    assert check.ok
    if lacking is not None:  # For `exp1` it depends on the release.
        assert {finding.name for finding in check.findings if not finding.comparable} == lacking
        assert "not comparable: JAX has no such derivative" in repr(check)


def test_a_fit_is_still_held_after_a_pickle_and_after_loading(tmp_path):
    fit = jh.fit(jh.expression(BARE), DATA)
    fit.save(tmp_path / "fit.json")
    for other in (jh.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert [(each.ok, each.comparable) for each in map(findings(other).get, HELD)] == [(True, True)] * 3


def fleet(seed):
    """Twenty systems under Kijima's first model, with q = 0.4."""
    rng, rows = np.random.default_rng(seed), []
    for unit in range(20):
        t = age = 0.0
        while t < 10:
            gap = 3 * ((age / 3) ** 2 + rng.exponential() * np.exp(-0.5 * (unit % 2))) ** 0.5 - age
            t, age = t + gap, age + 0.4 * gap
            rows.append((unit, min(t, 10), t < 10, unit % 2))
    return pd.DataFrame(rows, columns=["id", "t", "d", "x"])


def recurrent(rows):
    return jh.Lifetimes.from_frame(rows, "t", "d", id="id", recurrent=True)


@pytest.mark.parametrize("repair", ["kijima1", "kijima2"])
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
def test_a_typed_weibull_under_repair_is_the_named_one(seed, repair):
    typed, named = (jh.fit(m, recurrent(fleet(seed)), repair=repair, ph="x") for m in (jh.expression(BARE), "weibull"))
    assert (typed.status, typed.loglik) == (named.status, pytest.approx(named.loglik, abs=1e-5))


@needs_reference
def test_the_reference_fleet():
    fit = jh.fit(jh.expression(BARE), recurrent(pd.read_csv(REFERENCE / "fleet.csv")), repair="kijima1", ph="x")
    assert (fit.status, fit.loglik) == ("converged", pytest.approx(-153.1123, abs=1e-4))


@needs_reference
@pytest.mark.slow
def test_a_verdict_does_not_depend_on_what_the_process_did_before():
    rows = pd.read_csv(REFERENCE / "late_entry.csv")
    data = jh.Lifetimes(rows.t, rows.d, entry=rows.e, weight=rows.w, covariates=rows[["x", "z"]])
    model = jh.expression(f"{BARE}*exp(b*x/(1+t))", {"x": jh.covariate, "b": jh.real})
    fits = [jh.fit(model, data, ph="z") for _ in range(3)]
    assert [(fit.status, fit.loglik) for fit in fits] == [("converged", pytest.approx(-444.948, abs=1e-3))] * 3
    assert fits[0].params == fits[1].params == fits[2].params


def test_a_late_entry_keeps_its_digits_where_h_is_far_larger_before_it():
    """H(entry) is 1e17, and the hazard since then about 1."""
    model = jh.expression("a + exp(c - 10*t)*10", {"c": jh.real})
    t = 5 + np.random.default_rng(0).exponential(size=40)
    fit = jh.fit(model, jh.Lifetimes(t, entry=np.full(40, 5.0)), fixed={"c": 17 * np.log(10)})

    def hazard(u):
        return fit.params["a"] + 1e18 * np.exp(-10 * u)

    assert fit.loglik == pytest.approx(sum(np.log(hazard(u)) - integrate.quad(hazard, 5, u)[0] for u in t), abs=1e-6)
