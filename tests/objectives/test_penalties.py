"""Penalties and the penalised spline, against mgcv's figures, SciPy and differences of the marginal likelihood."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from structured_data import STRUCTURES, question
from support import censored_weibull, needs_reference, quiet_fit, reference, slow, weibull200

import jaxhaz as jh
from jaxhaz.cli.main import main

VALUES = reference("research/values.json").get("penalised", {"fits": []})
KNOTS = 3 / 17 * np.arange(-3, 21)
PLAIN = censored_weibull(80)
X = np.random.default_rng(1).normal(50, 10, 80)
DATA = jh.Lifetimes(PLAIN.lower, PLAIN.event, covariates={"x": X})


@jh.log_hazard(c=jh.array(20))
def by_de_boor(t, c):
    basis = ((t >= KNOTS[:-1]) & (t < KNOTS[1:])).astype(float)
    for k in (1, 2, 3):
        rising, falling = (
            (t - KNOTS[: -k - 1]) / (KNOTS[k:-1] - KNOTS[: -k - 1]),
            (KNOTS[k + 1 :] - t) / (KNOTS[k + 1 :] - KNOTS[1:-k]),
        )
        basis = rising * basis[:-1] + falling * basis[1:]
    return basis @ c


def roughness(params):
    return jnp.sum(jnp.diff(params["c"], 2) ** 2) / 2


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("right", VALUES["fits"], ids=lambda each: str(each["lam"]))
def test_a_spline_has_the_references_estimates_degrees_of_freedom_and_bands(right, typed):
    model = by_de_boor if typed else jh.models.penalised_spline(until=3, smoothing=right["lam"])
    fit = jh.fit(model, weibull200(), penalty=[lambda p: right["lam"] * roughness(p)] * typed)
    assert (fit.loglik, fit.df, fit.aic) == pytest.approx((right["loglik"], right["edf"], right["aic"]), abs=1e-6)
    assert fit.params["c"] == pytest.approx(right["coef"], abs=1e-7)
    assert fit.optima[0].loglik == pytest.approx(right["penalised_loglik"], abs=1e-7)
    band = fit.band(VALUES["at"], "hazard")
    assert np.log(band.upper / band.estimate) / 1.959964 == pytest.approx(right["log_hazard_se_bayesian"], rel=1e-5)


@needs_reference
@pytest.mark.parametrize("typed", [False, True])
def test_the_smoothing_is_the_references_by_the_marginal_likelihood(typed):
    model, right = by_de_boor if typed else jh.models.penalised_spline(until=3), VALUES["laml_best"]
    fit = jh.fit(model, weibull200(), penalty=[jh.tuned(roughness)] * typed)
    assert (*fit.smoothing, fit.df, fit.loglik) == pytest.approx(
        (right["lam"], right["edf"], right["loglik"]), rel=1e-5
    )


@needs_reference
@pytest.mark.slow
def test_solve_differentiates_a_spline_in_its_smoothing(x64):
    def log_hazards(log_weight):
        model = jh.models.penalised_spline(until=3, smoothing=jnp.exp(log_weight))
        return jnp.log(
            model(**jh.solve(model, weibull200(), {"c": np.zeros(20)}).params).hazard(np.array(VALUES["at"]))
        )

    right = VALUES["fits"][1]
    found = jax.jit(lambda x: jax.jvp(log_hazards, (x,), (1.0,)))(np.log(right["lam"]))
    assert np.array(found) == pytest.approx(np.array([right["log_hazard"], right["d_log_hazard_d_log_lam"]]), abs=1e-7)


def test_a_penalty_sees_the_parameters_as_they_are_reported():
    """The scale is that at x = 0, and the coefficient is per unit of x. SciPy maximises the same in plain NumPy."""

    def penalty(p):
        return 200 * (p["ph:x"] - 0.02) ** 2 + (jnp.log(p["scale"]) - 3) ** 2

    def loglik(shape, scale, b):
        spent = (DATA.lower / scale) ** shape * np.exp(b * X)
        return DATA.event @ np.log(shape * spent / DATA.lower) - spent.sum()

    def loss(z):
        return 200 * (z[2] / 50 - 0.02) ** 2 + (z[1] - 3) ** 2 - loglik(*np.exp(z[:2]), z[2] / 50)

    best = minimize(loss, [0, 2, 0], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13, "maxiter": 5000})
    fit = jh.fit("weibull", DATA, ph="x", penalty=penalty)
    assert list(fit.params.values()) == pytest.approx([*np.exp(best.x[:2]), best.x[2] / 50], rel=1e-5)
    assert fit.loglik == pytest.approx(loglik(*fit.params.values()), abs=1e-8) and 1 < fit.df < 3
    assert fit.check().ok and "Effective degrees of freedom" in repr(fit)
    for end in fit.ci(method="profile")["ph:x"]:
        held = jh.fit("weibull", DATA, ph="x", penalty=penalty, fixed={"ph:x": end})
        assert fit.optima[0].loglik - held.optima[0].loglik == pytest.approx(1.920729, abs=1e-5)


@pytest.mark.slow
def test_each_replicate_is_penalised():
    fit = jh.fit("weibull", DATA, penalty=lambda p: 1e4 * (p["shape"] - 2) ** 2)
    for kind in ("parametric", "cases"):
        assert fit.bootstrap(20, seed=0, kind=kind).params["shape"] == pytest.approx(2, abs=0.003)


@pytest.mark.parametrize("name", [slow(name) if "nested" in name else name for name in STRUCTURES])
def test_a_ridge_penalty_works_with_every_structure(name):
    """At the penalised maximum the score is the penalty's slope, and the others are at their best given that coefficient."""
    model, data, options = question(jh.models.weibull, [name], ())
    key = "wear.ph:x" if model.parts else "ph:x"
    fit = quiet_fit(model, data, **options, penalty=lambda p: 10 * p[key] ** 2)
    held = quiet_fit(model, data, **{**options, "fixed": {**options.get("fixed", {}), key: fit.params[key]}})
    assert fit.loglik == pytest.approx(held.loglik, abs=1e-6) and held.df < fit.df < held.df + 1
    ahead, behind = (jh.loglik(fit, fit.data)({**fit.params, key: fit.params[key] + step}) for step in (1e-4, -1e-4))
    assert (ahead - behind) / 2e-4 == pytest.approx(20 * fit.params[key], rel=1e-4)


@pytest.mark.slow
def test_two_weights_maximise_a_marginal_likelihood_that_is_computed_from_plain_fits():
    rng = np.random.default_rng(2)
    shock, wear = rng.weibull(0.6, 400) * 9, rng.weibull(4, 400) * 3
    time = np.minimum(np.minimum(shock, wear), 3.5)
    data = jh.Lifetimes(time, time < 3.5, cause=np.where(shock < wear, "shock", "wear"))

    def spline(weight=None):
        return jh.models.penalised_spline(until=3.5, size=8, smoothing=weight)

    def evidence(weights):
        fit = jh.fit(jh.causes({"shock": spline(weights[0]), "wear": spline(weights[1])}), data)
        return fit.optima[0].loglik + 3 * np.log(weights).sum() + np.linalg.slogdet(fit.cov)[1] / 2

    chosen = np.array(jh.fit(jh.causes({"shock": spline(), "wear": spline()}), data).smoothing)
    slopes = [(evidence(chosen * np.exp(step)) - evidence(chosen / np.exp(step))) / 0.02 for step in 0.01 * np.eye(2)]
    assert slopes == pytest.approx([0, 0], abs=1e-3) and evidence(chosen) > evidence(2 * chosen)


@pytest.mark.slow
def test_a_spline_does_not_depend_on_the_unit_of_time_on_counts_or_on_a_covariates_origin():
    counts = np.arange(80) % 3
    fit = jh.fit("penalised_spline", DATA.weighted(counts), ph="x")
    rows = np.repeat(np.arange(80), counts)[::-1]
    other = jh.Lifetimes(DATA.lower[rows] * 3600, DATA.event[rows], covariates={"x": X[rows] - 50})
    again = jh.fit("penalised_spline", other, ph="x")
    assert (again.df, again.params["ph:x"], again.loglik) == pytest.approx(
        (fit.df, fit.params["ph:x"], fit.loglik - fit.events * np.log(3600)), rel=1e-4
    )
    assert again.params["c"] == pytest.approx(fit.params["c"] + 50 * fit.params["ph:x"] - np.log(3600), abs=1e-3)


@pytest.mark.slow
def test_a_spline_of_a_gompertz_is_all_but_a_gompertz():
    time = jh.models.gompertz(rate=0.1, growth=0.5).quantile((np.arange(200) + 0.5) / 200)
    fit = jh.fit("penalised_spline", time)
    assert (fit.status, fit.df, fit.loglik) == (
        "converged",
        pytest.approx(2, abs=1e-3),
        pytest.approx(jh.fit("gompertz", time).loglik, abs=1e-3),
    )


@pytest.mark.slow
def test_a_spline_too_long_for_the_graph_has_the_derivatives_of_one_that_is_not():
    """The first 64 of its coefficients, on the same knots, are all that reach the data."""
    long, short = (
        jh.models.penalised_spline(until=(size - 3) * 12 / 61, size=size, smoothing=500) for size in (70, 64)
    )
    ours, right = (jh.fit(each, DATA, ph="center(x)") for each in (long, short))
    assert (ours.status, ours.loglik, ours.df) == (
        "converged",
        pytest.approx(right.loglik, abs=1e-6),
        pytest.approx(right.df, abs=1e-5),
    )
    assert ours.se["c"][:64] == pytest.approx(right.se["c"], rel=1e-4)
    assert ours.influence()[:, -1] == pytest.approx(right.influence()[:, -1], abs=1e-7)
    assert ours.ci(method="wald")["ph:center(x)"] == pytest.approx(right.ci()["ph:center(x)"], rel=1e-4)
    assert ours.bootstrap(3, seed=0, kind="cases").params["ph:center(x)"] == pytest.approx(
        right.bootstrap(3, seed=0, kind="cases").params["ph:center(x)"], abs=1e-5
    )


@pytest.mark.slow
def test_a_penalised_fit_is_saved_whole_and_asks_for_its_function_only_to_refit(tmp_path):
    def penalty(p):
        return 300 * p["ph:x"] ** 2

    fit, path = jh.fit("penalised_spline", DATA, ph="x", penalty=penalty), tmp_path / "fit.json"
    fit.save(path)
    bare, whole = jh.load(path), jh.load(path, penalty=penalty)
    for again in (bare, whole):
        assert (again.df, again.aic, again.smoothing) == (fit.df, fit.aic, fit.smoothing)
        assert again.band(5.0, at={"x": 50}).upper == pytest.approx(fit.band(5.0, at={"x": 50}).upper, rel=1e-7)
    assert whole.influence() == pytest.approx(fit.influence(), rel=1e-4, abs=1e-8) and repr(whole) == repr(fit)
    bare.save(tmp_path / "again.json")
    second, first = (json.loads(each.read_text()) for each in (tmp_path / "again.json", path))
    assert second == {**first, "se": pytest.approx(first["se"], rel=1e-5)}  # They are worked out again, by differences.
    with pytest.raises(jh.ModelError, match=r"jh.load\(path, penalty=...\)"):
        bare.bootstrap(5)
    with pytest.raises(jh.ModelError, match="not the one that was used"):
        jh.load(path, penalty=lambda p: p["ph:x"] ** 2 + 1)


@pytest.mark.slow
def test_the_command_line_fits_a_spline(capsys, monkeypatch):
    monkeypatch.setenv("JAXHAZ_CACHE", "")
    assert main(["fit", str(jh.datasets.FOLDER / "floyd.csv"), "--model", "penalised_spline", "--json"]) == 0
    document, fit = json.loads(capsys.readouterr().out), jh.fit("penalised_spline", jh.datasets.floyd())
    assert (document["params"]["c"], document["aic"]) == (pytest.approx(fit.params["c"]), pytest.approx(fit.aic))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": 3.0}, "`penalty` is a function of the dict"),
        ({"penalty": lambda p: p["shap"]}, "Did you mean `shape`"),
        (
            {"penalty": lambda p: jnp.ones(2) * p["shape"]},
            r"The penalty `<lambda>` must return one real number.*shape \(2,\)",
        ),
        ({"penalty": lambda p: max(p["shape"], 1)}, "branches on `shape`"),
        ({"penalty": jh.tuned(lambda p: p["shape"] ** 4)}, "sum of squares"),
        ({"penalty": jh.tuned(lambda p: p["shape"] ** 2), "method": "spacing"}, "Give the penalty its weight"),
    ],
)
def test_a_bad_penalty_is_named(options, words):
    with pytest.raises(jh.ModelError, match=words):
        jh.fit("weibull", DATA, **options)


@pytest.mark.parametrize(
    ("life", "stop"),
    [
        (stats.weibull_min(0.5), np.inf),
        slow(stats.weibull_min(0.8), 0.3),
        slow(stats.gamma(0.4), 1),
        slow(stats.lognorm(2), np.inf),
    ],
)
def test_the_default_spline_follows_a_hazard_that_falls_from_0(life, stop, tmp_path):
    t = life.rvs(2000, random_state=np.random.default_rng(0))
    fit, shares = jh.fit("penalised_spline", np.minimum(t, stop), t < stop), np.array([0.01, 0.1, 0.25])
    band = fit.band(life.ppf(shares), "cdf", 0.999)
    assert np.all((band.lower < shares) & (shares < band.upper) & (band.upper < 2.5 * shares))
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").distribution.cdf(0.01) == fit.distribution.cdf(0.01)


@pytest.mark.slow
def test_a_penalised_fit_is_pickled_whole():
    data = jh.Lifetimes(np.linspace(1, 9, 30), covariates={"x": np.arange(30) % 4})
    for fit in (jh.fit("weibull", data, ph="x", penalty=lambda p: p["ph:x"] ** 2), jh.fit("penalised_spline", data)):
        copy = pickle.loads(pickle.dumps(fit))
        assert str(copy) == str(fit) and copy.influence() == pytest.approx(fit.influence(), rel=1e-6, abs=1e-9)
