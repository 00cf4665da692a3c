"""`fit.influence()` against refits, `derive` by autodiff, and keys as seeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from structured_data import CENSORING, STRUCTURES, question
from support import censored_weibull, quiet_fit, slow

import jaxhaz as jh

DATA = censored_weibull(40)
FIT = jh.fit("weibull", DATA)


@pytest.mark.parametrize("name", [slow(name) if "frailty" in STRUCTURES[name] else name for name in STRUCTURES])
def test_the_influence_of_a_unit_is_the_change_in_a_refit(name):
    model, data, options = question(jh.models.weibull, [name], () if "repair" in STRUCTURES[name] else CENSORING[:2])
    data = data.take(np.random.default_rng(0).permutation(len(data)))
    fit, rows = quiet_fit(model, data, **options), data.id == 4
    # A refit would move the knots of `varying`, which `solve` takes from the fit.
    ahead, behind = (
        np.array(list(jh.solve(fit, data.weighted(data.weight + step * rows)).params.values()))
        for step in (1e-3, -1e-3)
    )
    assert fit.influence()[rows].sum(axis=0) == pytest.approx((ahead - behind) / 2e-3, rel=1e-4, abs=1e-6)


def test_a_row_of_no_weight_has_an_influence_and_the_squares_add_up_to_the_sandwich():
    weight = np.arange(40) % 3
    fit = jh.fit("weibull", jh.Lifetimes(DATA.lower, DATA.event, weight=weight, weight_kind="count"), robust=True)
    assert np.sqrt(weight @ fit.influence() ** 2) == pytest.approx(list(fit.se.values()), rel=1e-6)
    more = jh.fit("weibull", DATA.weighted(weight + 1e-5 * (np.arange(40) == 0)))
    assert fit.influence()[0] == pytest.approx([(more.params[k] - fit.params[k]) / 1e-5 for k in fit.params], rel=1e-4)


def test_a_fixed_parameter_has_none_and_one_on_an_edge_has_nan():
    assert not jh.fit("weibull", DATA, fixed={"shape": 2}).influence()[:, 0].any()
    with pytest.warns(jh.JaxhazWarning, match="influence is NaN for `background`"):
        found = quiet_fit("makeham", np.linspace(8, 12, 20)).influence()
    assert np.isnan(found[:, 0]).all() and np.isfinite(found[:, 1:]).all()


def test_the_plot_names_the_row_that_pulls_most():
    ax = jh.fit("weibull", np.insert(np.linspace(5, 9, 20), 7, 30.0)).plot("influence")
    assert ax.texts[0].get_text() == "row 7" and [line.get_label() for line in ax.lines[:2]] == ["shape", "scale"]


def test_derive_uses_jaxs_derivative_where_it_can_and_differences_where_it_cannot():
    doubled = jax.custom_jvp(lambda x: x)
    doubled.defjvps(lambda tangent, *_: 2 * tangent)
    assert FIT.derive(lambda life: doubled(life.params["shape"])).se == pytest.approx(2 * FIT.se["shape"], rel=1e-13)
    traced, plain = (FIT.derive(lambda life, xp=xp: xp.log(life.mean())) for xp in (jnp, np))
    assert traced.se == pytest.approx(plain.se, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_serves_as_a_seed(key, x64):
    assert FIT.bootstrap(5, seed=key(3)).params["shape"].tolist() == FIT.bootstrap(5, seed=3).params["shape"].tolist()
    first, second = (FIT.bootstrap(5, seed=each) for each in jax.random.split(key(3)))
    assert first.seed != second.seed and FIT.bootstrap(5, seed=first.seed).se == first.se
    assert FIT.forecast(3.0, replicates=20, seed=key(1)).upper == FIT.forecast(3.0, replicates=20, seed=1).upper
    life = FIT.distribution
    assert jax.jit(lambda key: life.sample(4, seed=key))(key(0)) == pytest.approx(
        life.sample(4, seed=key(0)), rel=1e-12
    )
    with pytest.raises(jh.JaxhazError, match="one key"):
        FIT.bootstrap(5, seed=jax.random.split(key(0)))


@pytest.mark.parametrize(
    ("frailty", "variance", "is_late"), [("g", 8.0, True), ("g", 0.4, False), slow("(1 + x | g)", 1.0, False)]
)
def test_the_influence_under_a_frailty_is_the_change_in_a_refit_even_from_no_weight(frailty, variance, is_late):
    rng, g = np.random.default_rng(0), np.arange(300) // 6
    x, z = rng.normal(size=300), rng.gamma(1 / variance, variance, 50)[g]
    life = (rng.exponential(size=300) / z / np.exp((0.5 + rng.normal(size=50)[g] * (frailty != "g")) * x)) ** (1 / 1.5)
    time, weight, row = np.minimum(life, 3), np.ones(300), np.argmin(np.abs(life - 0.5))
    weight[row] = 0

    def fitted(more):
        own = {"entry": time * 0.1 if is_late else None, "weight": weight + more * (np.arange(300) == row)}
        data = jh.Lifetimes(time, life < 3, **own, weight_kind="count", covariates={"x": x, "g": g})
        return jh.fit("weibull", data, ph="x", frailty=frailty)

    here, near, far = (np.array(list(fitted(more).params.values())) for more in (0, 0.01, 0.02))
    assert fitted(0).influence()[row] == pytest.approx((4 * near - 3 * here - far) / 0.02, rel=2e-3, abs=2e-6)
