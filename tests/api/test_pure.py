"""`jh.loglik` and `jh.solve`, against fits, closed forms and differences of refits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from structured_data import CENSORING, STRUCTURES, question
from support import (
    REFERENCE,
    bare_hjorth,
    bare_weibull,
    censored_weibull,
    needs_reference,
    quiet_fit,
    slow,
    weibull200,
    weibull_by_scipy,
)

import jaxhaz as jh

pytestmark = pytest.mark.usefixtures("x64")

DATA = censored_weibull(40)
TIME, EVENT = DATA.lower, DATA.event
START = {"shape": 1.0, "scale": 5.0}
RNG = np.random.default_rng(5)
X, GROUP = RNG.normal(3, 1, 40), RNG.choice(np.array(["a", "b", "c"], object), 40)
REGRESSION = jh.Lifetimes(TIME, EVENT, covariates={"x": X, "g": GROUP, "k": RNG.integers(3, size=40)})


def censoring_for(name):
    return () if "repair" in STRUCTURES[name] else CENSORING[:2] if name == "`background`" else CENSORING


def values(params):
    return np.hstack(list(params.values()))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["weibull", "typed"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_structure_has_its_fits_loglik_and_maximum(name, model):
    model, data, options = question(
        bare_weibull if model == "typed" else jh.models.weibull, [name], censoring_for(name)
    )
    fit = quiet_fit(model, data, **options)
    assert jh.loglik(fit, data)(fit.params) == pytest.approx(fit.loglik, abs=1e-7)
    terms = jh.loglik(model, data, by_row=True, **options)(fit.params)
    assert (terms.shape, terms.sum()) == ((len(data),), pytest.approx(fit.loglik, abs=1e-7))
    options.pop("cluster", None)
    found = jh.solve(model, data, {key: 0.95 * value for key, value in fit.params.items()}, **options)
    assert found.converged == (fit.status == "converged")
    assert (found.names, found.loglik) == (tuple(fit.params), pytest.approx(fit.loglik, abs=1e-6))
    if found.converged and name != "a sandwich":
        assert values(found.params) == pytest.approx(values(fit.params), rel=1e-5, abs=1e-6)
        assert found.cov == pytest.approx(fit.cov, rel=1e-3, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_structure_is_differentiated_in_traced_data(name):
    """The data go in whole, as an argument of jit. The slopes are against differences of the eager function."""
    model, data, options = question(jh.models.weibull, [name], censoring_for(name))
    fit = quiet_fit(model, data, **options)
    params = {key: 0.97 * value for key, value in fit.params.items()}
    given = (fit,) if "varying" in options else (model,)
    options = {} if "varying" in options else options

    value, slopes = jax.jit(jax.value_and_grad(lambda p, d: jh.loglik(*given, d, **options)(p)))(params, data)
    eager = jh.loglik(*given, data, **options)
    assert value == pytest.approx(eager(params), abs=1e-7)
    for key in set(params) - set(fit.fixed):
        step = 1e-5 * (abs(params[key]) + 1e-3)
        ahead, behind = (eager({**params, key: params[key] + side * step}) for side in (1, -1))
        assert slopes[key] == pytest.approx((ahead - behind) / (2 * step), rel=1e-4, abs=1e-3)


def test_terms_by_row_are_in_the_datas_order_and_carry_their_weights():
    weight = np.arange(40) % 3
    terms = jh.loglik("weibull", DATA.weighted(weight), by_row=True)({"shape": 1.3, "scale": 9.0})
    right = stats.weibull_min(1.3, scale=9.0)
    assert terms == pytest.approx(weight * np.where(EVENT, right.logpdf(TIME), right.logsf(TIME)), rel=1e-12)
    model, data, options = question(jh.models.weibull, ["Kijima's repairs"], ())
    params, order = {"shape": 2.0, "scale": 9.0, "repair:q": 0.3, "ph:x": 0.2}, RNG.permutation(len(data))
    shuffled, plain = (jh.loglik(model, each, by_row=True, **options)(params) for each in (data.take(order), data))
    assert shuffled == pytest.approx(plain[order], rel=1e-12)


@pytest.mark.slow
def test_a_loglik_has_the_slopes_of_the_closed_form_in_times_weights_and_covariates():
    def ours(time, weight, x):
        data = jh.Lifetimes(time, EVENT, weight=weight, covariates={"x": x, "g": GROUP})
        return jh.loglik(bare_weibull, data, ph="log(x) + x:g")(params)

    def by_hand(time, weight, x):
        eta = 0.3 * jnp.log(x) + x * np.select([each == GROUP for each in "abc"], [0.1, -0.1, 0.05])
        return weight @ (EVENT * (jnp.log(1.4 / 9 * (time / 9) ** 0.4) + eta) - (time / 9) ** 1.4 * jnp.exp(eta))

    params = {"shape": 1.4, "scale": 9.0, "ph:log(x)": 0.3, "ph:x:g[a]": 0.1, "ph:x:g[b]": -0.1, "ph:x:g[c]": 0.05}
    args = TIME, 1.0 * (np.arange(40) % 3), X
    for got, right in zip(*(jax.jit(jax.grad(f, (0, 1, 2)))(*args) for f in (ours, by_hand)), strict=True):
        assert np.array(got) == pytest.approx(np.array(right), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("model", ["lognormal", "weibull"])
def test_the_baseline_is_where_a_fit_reports_it_though_the_data_are_traced(model):
    """A lognormal's stays at the covariates' mean."""
    fit = jh.fit(model, REGRESSION, ph="x + C(k) + g")
    found = jax.jit(lambda data: jh.loglik(model, data, ph="x + C(k) + g")(fit.params))(REGRESSION)
    assert found == pytest.approx(fit.loglik, abs=1e-9)


def test_the_loglik_of_a_fit_takes_other_data_as_the_fit_coded_its_own():
    fit, few = jh.fit("weibull", REGRESSION, ph="center(x) + g"), np.flatnonzero(GROUP != "a")[:6]
    terms = jh.loglik(fit, REGRESSION, by_row=True)(fit.params)
    assert jh.loglik(fit, REGRESSION.take(few), by_row=True)(fit.params) == pytest.approx(terms[few], rel=1e-12)


@pytest.mark.slow
def test_impossible_parameters_give_minus_infinity_and_impossible_data_nan():
    assert jh.loglik("weibull", DATA)({"shape": -1.0, "scale": 2.0}) == -np.inf
    dips = jh.loglik(jh.expression("a + b * t", {"b": jh.real}), DATA)
    assert dips({"a": 1.0, "b": -0.2}) == jax.jit(dips)({"a": 1.0, "b": -0.2}) == -np.inf
    total = jax.jit(lambda time, event: jh.loglik("weibull", time, event)(START))
    assert np.isfinite(total(TIME, 1.0 * EVENT))
    assert np.isnan([total(-TIME, 1.0 * EVENT), total(TIME, 2.0 * EVENT)]).all()
    assert not jax.jit(lambda time: jh.solve("weibull", time, START).converged)(-TIME)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_a_bootstrap_by_vmap_is_each_resamples_own_maximum(model):
    picks = RNG.integers(40, size=(6, 40))
    counts = np.array([np.bincount(each, minlength=40) for each in picks], float)
    by_rows = jax.jit(jax.vmap(lambda rows: jh.solve(model, DATA.take(rows), START)))(picks)
    by_weights = jax.jit(jax.vmap(lambda weight: jh.solve(model, DATA.weighted(weight), START)))(counts)
    right = np.array([weibull_by_scipy(TIME, EVENT, each) for each in counts])
    for found in (by_rows, by_weights):
        assert found.converged.all() and found.cov.shape == (6, 2, 2)
        assert np.transpose([found.params["shape"], found.params["scale"], found.loglik]) == pytest.approx(
            right, rel=1e-8
        )


@pytest.mark.slow
def test_lifetimes_stack_map_and_come_back():
    others = jh.Lifetimes(TIME * 2, EVENT, covariates={"x": -X, "g": GROUP[::-1], "k": REGRESSION.covariates["k"]})
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), REGRESSION, others)
    found = jax.vmap(lambda data: jh.solve("weibull", data, START, ph="x + g"))(stacked)
    for i, data in enumerate((REGRESSION, others)):
        assert found.loglik[i] == pytest.approx(jh.fit("weibull", data, ph="x + g").loglik, abs=1e-8)
    rows = RNG.permutation(40)
    moved = jax.tree.map(lambda leaf: leaf[rows], jax.jit(lambda data: data)(REGRESSION))
    assert jh.fit("weibull", moved, ph="x + g").params == pytest.approx(
        jh.fit("weibull", REGRESSION, ph="x + g").params
    )


@pytest.mark.slow
@needs_reference
def test_derivatives_in_the_weights_are_survivals_dfbeta():
    data, right = weibull200(), np.loadtxt(REFERENCE / "research" / "weight_derivatives.csv", delimiter=",", skiprows=1)
    found = jax.jit(jax.jacrev(lambda weight: jh.solve("weibull", data.weighted(weight), START).params))(np.ones(200))
    assert np.transpose([found["shape"], found["scale"]]) == pytest.approx(right, abs=1e-10)
    assert jh.fit("weibull", data).influence() == pytest.approx(right, abs=1e-8)


@pytest.mark.slow
def test_second_derivatives_in_the_data_are_those_of_the_exponentials_closed_form():
    def ours(time, weight):
        found = jh.solve("exponential", jh.Lifetimes(time, EVENT[:6], weight=weight), {"rate": 1.0})
        return jnp.stack([found.params["rate"], found.loglik, found.cov[0, 0]])

    def by_hand(time, weight):
        rate = (failures := weight @ EVENT[:6]) / (weight @ time)
        return jnp.stack([rate, failures * (jnp.log(rate) - 1), rate**2 / failures])

    args = TIME[:6], np.array([1.0, 2.0, 0.5, 0.0, 1.0, 3.0])
    got, right = (jax.tree.leaves(jax.jit(jax.hessian(f, (0, 1)))(*args)) for f in (ours, by_hand))
    for mine, theirs in zip(got, right, strict=True):
        assert np.array(mine) == pytest.approx(np.array(theirs), rel=1e-7, abs=1e-12)


def differences(function, at, step):
    low, middle, high = (function(at + side * step) for side in (-1, 0, 1))
    return middle, (high - low) / (2 * step), (high - 2 * middle + low) / step**2


def b10_with_fixed(k, solver):
    return jh.models.weibull(**solver("weibull", DATA, fixed={"shape": k})).b_life(10)


def b10_with_closure(k, solver):
    model = jh.hazard(a=jh.positive, b=jh.positive)(lambda t, a, b: a * t**b / (1 + k * t))
    return model(**solver(model, DATA)).b_life(10)


def with_closed_over_array(k, solver):
    powers = k * jnp.array([1.0, 2.0])
    model = jh.cumulative_hazard(c=jh.array(2, jh.positive))(
        lambda t, c: c @ (t / 10) ** (powers * np.array([0.6, 1.0]))
    )
    return solver(model, DATA)["c"][1]


def with_long_table(k, solver):
    grid = np.linspace(0, 13, 300)
    table = grid**k
    return solver(jh.cumulative_hazard(a=jh.positive)(lambda t, a: a * (t + jnp.interp(t, grid, table))), DATA)["a"]


def with_penalty(k, solver):
    return solver("weibull", REGRESSION, ph="x", penalty=lambda p: k * (p["ph:x"] - 0.5) ** 2)["ph:x"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity", [b10_with_fixed, with_penalty, *map(slow, (b10_with_closure, with_closed_over_array, with_long_table))]
)
def test_two_derivatives_through_a_fit_are_those_of_refits(quantity):
    def by_fit(*args, **options):
        return (fits.append(jh.fit(*args, **options)) or fits[-1]).params

    fits = []
    right = differences(lambda k: float(quantity(k, by_fit)), 1.3, 2e-3)

    def function(k):
        return quantity(
            k,
            lambda *args, **options: jh.solve(*args, jax.tree.map(lambda x: 1.1 * x, fits[1].params), **options).params,
        )

    (value, first), (_, second) = jax.jit(lambda k: jax.jvp(jax.value_and_grad(function), (k,), (1.0,)))(1.3)
    assert (value, first, second) == pytest.approx(right, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "start", "options"),
    [
        ("weibull", jh.Lifetimes([1.0, 2.0, 3.0], [0, 0, 1]), START, {}),
        ("weibull", jh.Lifetimes(TIME, EVENT, covariates={"z": 1e4 * ~EVENT}), START, {"ph": "z"}),
        (jh.expression("a * b * t"), DATA, {"a": 1.0, "b": 1.0}, {}),
        (jh.expression("a + b", {"a": jh.real, "b": jh.real}, form="log_hazard"), DATA, {"a": -1.0, "b": 0.0}, {}),
        (bare_hjorth, jh.Lifetimes(np.linspace(8, 12, 20)), {"beta": 0.1, "delta": 0.1}, {"fixed": {"gamma": 1.0}}),
    ],
)
def test_with_no_regular_maximum_it_has_not_converged_and_has_no_derivative(model, data, start, options):
    def first(weight):
        found = jh.solve(model, data.weighted(weight), start, **options)
        return found.params[next(iter(start))] + found.loglik, found

    slopes, found = jax.jit(jax.grad(first, has_aux=True))(np.ones(len(data)))
    assert not found.converged and np.isnan(slopes).all() and np.isnan(found.cov[0, 0])
    assert not jh.solve(model, data, start, **options).converged


@pytest.mark.slow
def test_one_lane_with_no_maximum_leaves_the_others_alone():
    weights = np.array([np.ones(40), 1.0 * ~EVENT])
    slopes = jax.jit(jax.vmap(jax.grad(lambda w: jh.solve("weibull", DATA.weighted(w), START).params["shape"])))(
        weights
    )
    assert slopes[0] == pytest.approx(jh.fit("weibull", DATA).influence()[:, 0], abs=1e-7)
    assert np.isnan(slopes[1]).all()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("model", ["gompertz", "lognormal", "generalized_gamma", "weibull3", "hjorth"])
def test_the_unit_of_time_does_not_change_whether_it_converges(model, unit):
    fit = quiet_fit(model, jh.Lifetimes(TIME * unit, EVENT))
    found = jh.solve(fit, start={name: 0.98 * value for name, value in fit.params.items()})
    assert found.converged == (fit.status == "converged")
    assert not found.converged or found.loglik == pytest.approx(fit.loglik, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jh.expression("t^(k-1)*exp(-t/s)/(gamma(k)*s^k)", form="density"),
        jh.expression("k/s*(t/s)^(k-1)*exp(b*x/(1+t))", {"b": jh.real, "x": jh.covariate}),
        jh.competing(bare_weibull, jh.expression("0.001 * a * t^2")),
        jh.models.gamma,
    ],
    ids=["density", "covariate inside", "two integrals", "gamma"],
)
def test_the_influence_is_the_derivative_of_solve_for_other_kinds_of_formula(model):
    fit = jh.fit(model, REGRESSION)
    slopes, found = jax.jit(
        jax.jacrev(lambda w: ((s := jh.solve(fit, REGRESSION.weighted(w))).params, s), has_aux=True)
    )(np.ones(40))
    assert found.converged and [found.loglik, jh.solve(fit).loglik] == pytest.approx([fit.loglik] * 2, abs=1e-7)
    assert np.transpose([slopes[name] for name in fit.params]) == pytest.approx(fit.influence(), rel=1e-4, abs=1e-6)


@pytest.mark.slow
def test_in_float32_it_warns_and_is_good_to_four_digits():
    from jaxhaz._numerics import kernels

    kernels._warn_of_float32.cache_clear()
    with jax.enable_x64(False), pytest.warns(jh.JaxhazWarning, match="float32"):
        found = jax.jit(lambda time: jh.solve("weibull", time, START, event=EVENT))(TIME)
    assert found.converged and found.loglik.dtype == np.float32
    assert (found.params["shape"], found.params["scale"]) == pytest.approx(weibull_by_scipy(TIME, EVENT)[:2], rel=1e-4)


def test_a_solution_pickles():
    found = jh.solve("weibull", DATA, START)
    assert pickle.loads(pickle.dumps(found)).params == found.params


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda t: jh.fit("weibull", t), "use jh.solve or jh.loglik"),
        (lambda t: jh.fit("weibull", DATA, fixed={"shape": t[0]}), "`shape` is being traced"),
        (lambda t: jh.fit(jh.hazard(a=jh.positive)(lambda s, a: a * t[0]), DATA), "use jh.solve or jh.loglik"),
        (lambda t: jh.solve("weibull", t, {"shape": 1.0}), "needs a value for `scale`"),
        (
            lambda t: jh.solve("weibull", t, {"shape": t, "scale": 1.0}),
            r"`shape` must be one number, not an array of shape \(40,\)",
        ),
        (lambda t: jh.solve("weibull", t, {"shape": -1.0, "scale": 1.0}), "`shape` is -1"),
        (lambda t: jh.solve("weibull", t, START, robustt=True), "Did you mean `robust`"),
        (lambda t: jh.solve("weibull", jnp.stack([t, t]), START), r"`time` must be one column.*jax.vmap"),
        (lambda t: jh.Lifetimes(t, weight=t[:3]), "`weight` has 3 entries"),
        (lambda t: jh.Lifetimes(t, id=t), "`id` holds labels"),
        (
            lambda t: jh.loglik("weibull", jh.Lifetimes(TIME, covariates={"x": t}), ph="bs(x, df=3)"),
            "has to see the values of `x`",
        ),
        (
            lambda t: jh.loglik("weibull", jh.Lifetimes(t, covariates={"x": X}), varying={"x": 1}),
            "Give a fit in place of the model",
        ),
        (lambda t: jh.solve(jh.models.penalised_spline(until=12), t, {"c": np.zeros(20)}), "does not choose"),
    ],
)
def test_what_cannot_be_traced_is_named(call, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jax.eval_shape(call, TIME)


def test_a_fit_brings_its_data_to_loglik():
    fit = jh.fit("weibull", [1.0, 2.0, 5.0])
    assert jh.loglik(fit)(fit.params) == pytest.approx(fit.loglik)


@pytest.mark.slow
def test_traced_rows_that_are_not_there_and_fractional_periods_give_nan(x64):
    data, start = jh.Lifetimes([1.0, 2.0, 5.0, 3.0]), {"rate": 0.5}
    taken = jax.jit(lambda rows: jh.solve("exponential", data.take(rows), start))
    assert taken(np.array([0, 3, -4])).params["rate"] == pytest.approx(3 / 5)
    periods = jax.jit(lambda time: jh.solve(jh.discrete(jh.models.exponential), jh.Lifetimes(time), start))
    assert periods(data.time).params["rate"] == pytest.approx(np.log(1 + 4 / 11))
    for found in (
        taken(np.array([0, 1, 4])),
        taken(np.array([0, 1, -5])),
        periods(data.time + np.array([0, 0.5, 0, 0])),
    ):
        assert not found.converged and np.isnan(found.params["rate"])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool])
def test_traced_covariates_may_be_whole_numbers(dtype, x64):
    time, x = np.linspace(1, 9, 12), (np.arange(12) % 3).astype(dtype)
    fit = jh.fit("exponential", jh.Lifetimes(time, covariates={"x": 1.0 * x}), ph="x")
    found = jax.jit(lambda x: jh.solve("exponential", jh.Lifetimes(time, covariates={"x": x}), {"rate": 0.2}, ph="x"))(
        x
    )
    assert found.params["ph:x"] == pytest.approx(fit.params["ph:x"], abs=1e-8)
