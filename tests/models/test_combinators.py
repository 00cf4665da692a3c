import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import bare_weibull, quiet_fit

import jaxhaz as jh

T = np.array([0.05, 0.7, 2.0, 5.0])
A, B = stats.weibull_min(1.5, scale=2), stats.expon(scale=4)
OWN = {"shape": 1.5, "scale": 2}


@pytest.mark.parametrize(
    ("build", "params", "survival"),
    [
        (lambda m: jh.mixture(m, jh.models.exponential), {"p": 0.3, "rate": 0.25}, 0.3 * A.sf(T) + 0.7 * B.sf(T)),
        (lambda m: jh.competing(m, jh.models.exponential), {"rate": 0.25}, A.sf(T) * B.sf(T)),
        (jh.exponentiated, {"alpha": 0.4}, 1 - A.cdf(T) ** 0.4),
        (jh.marshall_olkin, {"tilt": 3}, 3 * A.sf(T) / (1 + 2 * A.sf(T))),
        (
            jh.early_failures,
            {"p": 0.2, "width": 0.5, "onset": 0.4},
            0.2 * stats.uniform(0.4, 0.5).sf(T) + 0.8 * A.sf(T),
        ),
        (jh.instantaneous, {"p": 0.2}, 0.8 * A.sf(T)),
        (jh.cure, {"cured": 0.2}, 0.2 + 0.8 * A.sf(T)),
        (jh.shifted, {"threshold": 0.5}, A.sf(T - 0.5)),
        (jh.scaled, {"time_scale": 3}, A.sf(T / 3)),
    ],
)
@pytest.mark.slow
def test_each_combinator_takes_a_bare_hazard(build, params, survival):
    np.testing.assert_allclose(build(bare_weibull)(**OWN, **params).survival(T), survival, rtol=1e-10)


def test_three_components_break_a_stick_and_report_their_shares():
    model = jh.mixture(*[jh.models.exponential] * 3)
    life = model(p1=0.2, p2=0.5, rate_1=1, rate_2=2, rate_3=3)
    alive = np.array([0.2, 0.4, 0.4]) * np.exp(-np.outer(T, [1, 2, 3]))
    np.testing.assert_allclose(life.shares(T), alive / alive.sum(axis=1, keepdims=True), rtol=1e-12)
    np.testing.assert_allclose(life.hazard(T), alive @ [1, 2, 3] / alive.sum(axis=1), rtol=1e-12)


@pytest.mark.slow
def test_a_cure_model_of_a_bare_hazard_fits_as_the_closed_form_does():
    life = jh.cure(jh.models.weibull)(cured=0.3, shape=2, scale=5).sample(150, seed=2)
    assert 0.2 < np.isinf(life).mean() < 0.4
    data = jh.Lifetimes(np.minimum(life, 20), life < 20)
    closed, bare = (jh.fit(jh.cure(model), data) for model in (jh.models.weibull, bare_weibull))
    assert bare.loglik == pytest.approx(closed.loglik, abs=1e-7)
    assert closed.params["cured"] == pytest.approx(np.isinf(life).mean(), abs=1e-4)
    assert closed.distribution.mean() == np.inf
    assert closed.bootstrap(50, seed=0).ok.all()


def test_a_shifted_exponential_ends_on_the_first_failure():
    time = 5 + np.random.default_rng(0).exponential(2, 40)
    fit = quiet_fit(jh.shifted(jh.models.exponential), time)
    assert fit.status == "boundary"
    assert fit.params == pytest.approx({"rate": 1 / (time.mean() - time.min()), "threshold": time.min()}, rel=1e-6)


@pytest.mark.slow
def test_flexible_baselines_have_their_textbook_estimates():
    time = np.random.default_rng(0).weibull(1.5, 200)
    edges = np.array([0, 0.5, 1, np.inf])
    exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges)).sum(axis=0)
    fit = jh.fit(jh.models.piecewise_constant([0.5, 1]), time)
    np.testing.assert_allclose(list(fit.params.values()), np.histogram(time, edges)[0] / exposure, rtol=1e-8)
    assert jh.fit(jh.models.royston_parmar(data=time, df=1), time).loglik == pytest.approx(
        jh.fit("weibull", time).loglik, abs=1e-6
    )


def test_combinators_refuse_what_is_not_a_model():
    with pytest.raises(jh.ModelError, match="takes models"):
        jh.mixture(jh.models.weibull, jnp.exp)


def test_competing_bare_hazards_are_all_integrated():
    time = (
        jh.models.weibull(shape=0.6, scale=30)
        .sample(150, seed=0)
        .clip(max=10 * np.random.default_rng(1).weibull(5, 150))
    )
    bare, closed = (jh.fit(jh.competing(model, model), time) for model in (bare_weibull, jh.models.weibull))
    assert bare.loglik == pytest.approx(closed.loglik, abs=1e-7)
