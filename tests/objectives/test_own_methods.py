"""`jh.method`, against the built-in methods and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from support import bare_weibull, censored_weibull

import jaxhaz as jh

DATA = censored_weibull(30)


@jh.method
def squares(unit):
    return -6 * unit["failed"] * (unit["cdf"] - unit["position"]) ** 2


@jh.method(name="right-tail Anderson–Darling")
def right_tail(unit):
    return 2 * unit["cdf"] + (2 * (unit["n"] - unit["rank"]) + 1) / unit["n"] * jnp.log(unit["survival"])


@pytest.mark.slow
def test_least_squares_written_out_has_the_built_in_estimates_and_errors(tmp_path):
    fit, right = jh.fit("weibull", DATA, method=squares), jh.fit("weibull", DATA, method="least_squares")
    assert (fit.params, fit.se) == (pytest.approx(right.params, rel=1e-7), pytest.approx(right.se, rel=1e-5))
    assert (fit.method, fit.loglik) == ("squares", pytest.approx(right.loglik)) and fit.check().ok
    fit.save(path := tmp_path / "fit.json")
    assert jh.load(path).params == fit.params and "by squares" in repr(jh.load(path))
    assert jh.load(path, method=squares).bootstrap(5, seed=0).params["shape"] == pytest.approx(
        right.bootstrap(5, seed=0).params["shape"], rel=1e-5
    )
    with pytest.raises(jh.ModelError, match=r"jh.load\(path, method=...\)"):
        jh.load(path).bootstrap(5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_a_method_that_we_lack_is_scipys_minimum(model):
    time, i = np.sort(DATA.lower), np.arange(1, 31)

    def distance(z):
        life = stats.weibull_min(np.exp(z[0]), scale=np.exp(z[1]))
        return -2 * life.cdf(time).sum() - (2 * i - 1) @ life.logsf(time[::-1]) / 30

    best = minimize(distance, [0, 2], method="Nelder-Mead", tol=1e-12)
    assert list(jh.fit(model, time, method=right_tail).params.values()) == pytest.approx(np.exp(best.x), rel=1e-6)


@pytest.mark.slow
def test_a_study_takes_it_beside_the_built_in_methods():
    truth = jh.models.weibull(shape=2, scale=3)
    table = (
        jh.simulation_study(truth, 20, 200, methods=["mle", "least_squares", squares], censoring=0.2, seed=0)
        .to_frame()
        .set_index("method")
    )
    assert list(table.rmse["squares"]) == pytest.approx(list(table.rmse["least_squares"]), rel=1e-5)
    assert table.coverage["squares"].isna().all() and table.coverage["least_squares"].notna().all()
    assert jh.simulate(truth, 20, 50, method=squares, seed=0).bias == pytest.approx(
        jh.simulate(truth, 20, 50, method="least_squares", seed=0).bias, rel=1e-4
    )


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda unit: unit["cdf"], "under the decorator @jh.method"),
        (jh.method(lambda unit: unit["cfd"]), "Did you mean `cdf`"),
        (jh.method(lambda unit: unit["time"]), "does not depend on the model"),
        (jh.method(lambda unit: unit["cdf"] if unit["failed"] else 0.0), r'branches on `unit\["failed"\]`'),
    ],
)
def test_a_bad_method_is_named(method, words):
    with pytest.raises(jh.JaxhazError, match=words):
        jh.fit("weibull", DATA, method=method)
