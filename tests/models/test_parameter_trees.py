"""Array and tree parameters, against the same formulas in separate numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import censored_weibull, quiet_fit

import jaxhaz as jh

DATA = censored_weibull(60)
WEIBULL = jh.fit("weibull", DATA)


@jh.hazard(c=jh.array(2, jh.positive))
def as_array(t, c):
    return c[0] / c[1] * (t / c[1]) ** (c[0] - 1)


@jh.cumulative_hazard(net=jh.tree({"shape": 0.0, "rest": [np.ones((1, 1), np.float32), "a note", jnp.exp]}))
def as_tree(t, net):
    return (t / net["rest"][2](net["rest"][0][0, 0])) ** jnp.exp(net["shape"])


@pytest.mark.slow
def test_an_array_has_the_estimates_errors_profiles_and_replicates_of_its_entries():
    fit, names = jh.fit(as_array, DATA), ("shape", "scale")
    assert fit.params["c"] == pytest.approx(list(WEIBULL.params.values()), rel=1e-7)
    assert fit.se["c"] == pytest.approx(list(WEIBULL.se.values()), rel=1e-5)
    assert list(fit.to_frame().index) == ["c[0]", "c[1]"] and fit.check().ok
    limits, right = fit.ci(method="profile"), WEIBULL.ci(method="profile")
    assert np.transpose(limits["c"]) == pytest.approx(np.array([right[name] for name in names]), rel=1e-5)
    assert limits["c[1]"] == pytest.approx(right["scale"], rel=1e-5)
    ours, theirs = (each.bootstrap(30, seed=1, kind="cases") for each in (fit, WEIBULL))
    assert pytest.approx(np.array([theirs.params[name] for name in names]), rel=1e-5) == ours.params["c"].T
    assert ours.ci()["c"][1] == pytest.approx([theirs.ci()[name][1] for name in names], rel=1e-5)
    assert fit.distribution.mean() == pytest.approx(WEIBULL.distribution.mean(), rel=1e-7)
    assert fit.derive(lambda life: life.params["c"][0] * 2).se == pytest.approx(2 * WEIBULL.se["shape"], rel=1e-5)


@pytest.mark.slow
def test_a_tree_keeps_its_shape_and_what_is_not_a_float(tmp_path):
    fit = jh.fit(as_tree, DATA)
    net = fit.params["net"]
    assert (np.exp(net["shape"]), np.exp(net["rest"][0][0, 0])) == pytest.approx(
        tuple(WEIBULL.params.values()), rel=1e-7
    )
    assert net["rest"][1:] == ["a note", jnp.exp] and fit.se["net"]["rest"][0].shape == (1, 1)
    assert list(fit.to_frame().index) == ["net.rest[0][0,0]", "net.shape"]
    fit.save(tmp_path / "tree.json")
    again = jh.load(tmp_path / "tree.json", as_tree)
    assert again.params["net"]["shape"] == net["shape"] and again.bootstrap(5, seed=0).params["net"]["rest"][
        0
    ].shape == (5, 1, 1)
    assert as_tree(**fit.params).survival(3.0) == pytest.approx(WEIBULL.distribution.survival(3.0), rel=1e-7)


@pytest.mark.slow
def test_a_tree_goes_through_jax(x64):
    fit = jh.fit(as_tree, DATA)
    found = jax.jit(lambda weight: jh.solve(as_tree, DATA.weighted(weight)))(np.ones(60))
    assert found.params["net"]["shape"] == pytest.approx(fit.params["net"]["shape"], rel=1e-7)
    assert jax.jit(lambda life: life.cdf(4.0))(fit.distribution) == pytest.approx(
        WEIBULL.distribution.cdf(4.0), rel=1e-7
    )
    assert jax.grad(jh.loglik(fit, fit.data))(found.params)["net"]["shape"] == pytest.approx(0, abs=1e-6)


def test_an_entry_or_a_whole_array_can_be_fixed_started_or_moved_by_covariates():
    data = jh.Lifetimes(DATA.lower, DATA.event, covariates={"x": np.arange(60) % 4})
    held = jh.fit(as_array, data, fixed={"c[0]": 2}, formula={"c[1]": "x"}, start={"c": [2, 9]})
    right = jh.fit("weibull", data, fixed={"shape": 2}, formula={"scale": "x"})
    assert (held.loglik, held.params["c[1]:x"]) == pytest.approx((right.loglik, right.params["scale:x"]), abs=1e-7)
    assert held.fixed == {"c[0]": 2} and held.se["c"][0] == 0
    assert jh.fit(as_array, data, fixed={"c": [2, 9]}, ph="x").fixed["c"].tolist() == [2, 9]


def test_combinators_and_causes_keep_arrays_whole():
    both = jh.competing(as_array, as_array)
    assert both.parameters == ("c_1[0]", "c_1[1]", "c_2[0]", "c_2[1]")
    assert both(c_1=[1, 2], c_2=[2, 1]).cumulative_hazard(3.0) == pytest.approx(1.5 + 9)
    data = jh.Lifetimes(DATA.lower, DATA.event, cause=np.where(np.arange(60) % 3, "a", "b"))
    ours, right = (jh.fit(jh.causes({"a": each, "b": "exponential"}), data) for each in (as_array, "weibull"))
    assert ours.params["a.c"] == pytest.approx([right.params["a.shape"], right.params["a.scale"]], rel=1e-6)


def test_a_matrix_of_covariates_is_one_argument():
    x = np.random.default_rng(0).normal(size=(60, 3))
    data = jh.Lifetimes(DATA.lower, DATA.event, covariates={"x": x})
    model = jh.cumulative_hazard(k=jh.positive, s=jh.positive, b=jh.array(3), x=jh.array(3, jh.covariate))(
        lambda t, k, s, b, x: (t / s) ** k * jnp.exp(b @ x)
    )
    fit, right = jh.fit(model, data), jh.fit("weibull", data, ph="`x[0]` + `x[1]` + `x[2]`")
    assert fit.params["b"] == pytest.approx(list(right.params.values())[2:], abs=1e-6)
    assert fit.predict({"x": x[:2]}).cdf(5.0) == pytest.approx(right.predict({"x": x[:2]}).cdf(5.0), rel=1e-6)


@pytest.mark.slow
def test_a_study_of_an_array_is_that_of_its_entries():
    ours, right = (
        jh.simulate(each, 30, 40, seed=0) for each in (as_array(c=[2, 3]), jh.models.weibull(shape=2, scale=3))
    )
    assert list(ours.rmse.values()) == pytest.approx(list(right.rmse.values()), rel=1e-4)
    table = jh.simulation_study(as_array(c=[2, 3]), 30, 40, seed=0).to_frame()
    assert list(table.parameter) == ["c[0]", "c[1]"] and list(table.rmse) == pytest.approx(
        list(right.rmse.values()), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tree", "arrays", "numbers"])
def test_a_network_of_13_weights_has_an_answer_however_it_is_typed(kind):
    rng = np.random.default_rng(0)

    def net(t, w, b, v, c):
        return v @ jnp.tanh(w * t / 10 + b) + c

    def by_number(t, **p):
        return net(t, *(jnp.stack([p[f"{name}{i}"] for i in range(4)]) for name in "wbv"), p["c"])

    model = {
        "tree": jh.log_hazard(p=jh.tree({**dict(zip("wbv", rng.normal(size=(3, 4)), strict=True)), "c": -2.0}))(
            lambda t, p: net(t, **p)
        ),
        "arrays": jh.log_hazard(**dict.fromkeys("wbv", jh.array(4)), c=jh.real)(net),
        "numbers": jh.log_hazard(**{f"{name}{i}": jh.real for name in "wbv" for i in range(4)}, c=jh.real)(by_number),
    }[kind]
    fit = quiet_fit(model, DATA)
    assert fit.loglik > jh.fit("gompertz", DATA).loglik and (fit.status == "converged" or fit.message)
    assert jh.loglik(fit, fit.data)(fit.params) == pytest.approx(fit.loglik, abs=1e-4)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda t, c: c[2] * t, r"entry 2 of `c`, whose shape is \(2,\)"),
        (lambda t, c: c * t, r"one real number.*shape \(2,\).*jnp.sum"),
        (lambda t, c: c[:1] * t, r"shape \(1,\).*\[0\]"),
        (lambda t, c: c @ jnp.ones(3), r"wrong shape.*`c` is an array\(\(2,\)"),
        (lambda t, c: t[0] * c[0], "one number for each of `t`"),
        (lambda t, c: t if c[0] > 1 else c[1], "branches on `c`.*jnp.where"),
        (lambda t, c: np.exp(t) * c[0], "numpy or scipy on `t`"),
    ],
)
def test_a_fault_in_the_function_names_its_argument(function, words):
    with pytest.raises(jh.ModelError, match=words):
        jh.fit(jh.hazard(c=jh.array(2))(function), DATA)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: as_array(c=[1, 2, 3]), r"`c` must have shape \(2,\), not \(3,\)"),
        (lambda: as_array(c=[1, -2]), r"`c\[1\]` is -2"),
        (lambda: as_array(), "needs a value for `c`"),
        (lambda: jh.fit(as_array, DATA, start={"c": 1.0}), r"`c` must have shape \(2,\)"),
        (lambda: as_tree(net={"shape": 0.0}), "tree of 2 arrays"),
        (lambda: jh.array(0), "`shape` must be a whole number"),
        (lambda: jh.array(2, "positive"), "such as jh.positive"),
        (lambda: jh.tree({"a": 0}), "as in 0.0"),
        (lambda: jh.tree({"a": np.array([0.0, np.nan])}), r"`initial.a\[1\]`"),
        (lambda: jh.expression("c * t", {"c": jh.array(2)}), "write a function"),
    ],
)
def test_a_bad_value_is_named(call, words):
    with pytest.raises(jh.JaxhazError, match=words):
        call()
