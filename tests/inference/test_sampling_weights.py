"""Sampling weights: nothing inferential depends on their scale, and errors are those of the infinitesimal jackknife."""

import json

import jax
import numpy as np
import pytest
from oracles import worlds

import jaxhaz as jh

RNG = np.random.default_rng(0)
N = 120
X, LIFE, END, ENTRY = RNG.normal(size=N), RNG.weibull(1.5, N) * 5, RNG.uniform(1, 9, N), RNG.uniform(-3, 1, N).clip(0)
WEIGHT, CAUSE = RNG.uniform(0.5, 4, N), RNG.choice(["a", "b"], N)
TIME = np.minimum(LIFE, END).round(1) + ENTRY + 0.1


def sampled(weight=WEIGHT, kind="sampling"):
    return jh.Lifetimes(TIME, LIFE < END, ENTRY, weight, covariates={"x": X}, cause=CAUSE, weight_kind=kind)


def inferences(data):
    fit, null, at = jh.fit("weibull", data, ph="x"), jh.fit("weibull", data), {"x": 1}
    spline, ridge = (
        jh.fit("royston_parmar", data),
        jh.fit("weibull", data, ph="x", penalty=lambda p: 20 * p["ph:x"] ** 2),
    )
    prior = {"shape": "gamma(2, 1)", "scale": "log_flat"}
    return [
        *fit.se.values(),
        *fit.ci(method="profile")["ph:x"],
        *(fit.aic, fit.aicc, fit.bic, spline.aic, ridge.df, ridge.params["ph:x"]),
        *(fit.likelihood_ratio(null).pvalue, jh.compare([fit, null]).weights["weibull"]),
        *(fit.b_lives(10, at=at).lower, fit.bootstrap(20, seed=0).se["shape"], fit.score(data).brier(3.0)),
        *(jh.posterior("weibull", data, prior).sd["shape"], jh.solve("weibull", data, null.params).cov[0, 0]),
        *(
            jh.fit_many("weibull", [data] * 8)[0].se["shape"],
            jh.kaplan_meier(data).lower[9],
            jh.nelson_aalen(data).upper[9],
        ),
        jh.aalen_johansen(data)["a"].se[5],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "kind"), [(1000, "sampling"), (1e-7, None)])
def test_the_scale_of_the_weights_changes_no_inference(scale, kind):
    assert inferences(sampled(WEIGHT * scale, kind)) == pytest.approx(inferences(sampled()), rel=1e-5)


def test_the_log_likelihood_and_the_data_keep_the_weights_as_given(tmp_path):
    fit = jh.fit("exponential", sampled(1000 * WEIGHT))
    failures, exposure = 1000 * WEIGHT @ (LIFE < END), 1000 * WEIGHT @ (TIME - ENTRY)
    assert fit.loglik == pytest.approx(failures * (np.log(failures / exposure) - 1))
    assert fit.loglik == pytest.approx(jh.loglik(fit)(fit.params)) == jh.solve(fit).loglik
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik * WEIGHT.sum() / (1000 * WEIGHT @ WEIGHT))
    fit.save(tmp_path / "fit.json")
    loaded = jh.load(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["loglik"] == fit.loglik == loaded.loglik
    assert (str(loaded), loaded.data.weight.tolist()) == (str(fit), (1000 * WEIGHT).tolist())


def jackknifed(estimate, units):
    """The root of the sum over units of the squared slopes in the logs of their weights, by central differences."""
    slopes = [(estimate(1 + step * (units == unit))) for unit in np.unique(units) for step in (1e-5, -1e-5)]
    return np.linalg.norm(np.subtract(slopes[::2], slopes[1::2]) / 2e-5, axis=0)


@pytest.mark.parametrize("estimator", [jh.kaplan_meier, jh.nelson_aalen])
def test_a_band_of_survival_is_the_jackknifes(estimator):
    found = estimator(sampled())
    spent = found.cumulative_hazard[:-1]
    error = spent * np.log(-np.log(found.lower[:-1]) / spent) / 1.959963985
    assert error == pytest.approx(
        jackknifed(lambda w: estimator(sampled(WEIGHT * w)).cumulative_hazard[:-1], np.arange(N)), rel=1e-5
    )


@pytest.mark.slow
def test_so_are_the_errors_of_an_incidence_a_mean_count_and_a_states_share():
    def incidence(w):
        return jh.aalen_johansen(sampled(WEIGHT * w))["a"]

    repairs, states = worlds.sample("repairs", 50, 0), worlds.sample("states", 40, 0).frame

    def count(w):
        rows = repairs.frame.assign(w=WEIGHT[repairs.frame.id] * w, time=repairs.frame.time.round() + 0.5)
        return jh.mean_cumulative(jh.Lifetimes.from_frame(rows, weight="w", **repairs.roles))

    def share(w):
        return jh.aalen_johansen(
            jh.Lifetimes.transitions(states.assign(w=WEIGHT[states.id] * w), from_="origin", weight="w")
        )["2"]

    for estimator, units in ((incidence, np.arange(N)), (count, repairs.frame.id.values), (share, states.id.values)):
        assert estimator(1.0).se == pytest.approx(
            jackknifed(lambda w, f=estimator: f(w).estimate, units), rel=1e-5, abs=1e-9
        )


def test_a_frailty_is_refused_with_advice_that_works():
    data = jh.Lifetimes(TIME, weight=WEIGHT, covariates={"lot": np.arange(N) // 10})
    for verb in (jh.fit, lambda *given, **options: jh.posterior(*given, {}, **options)):
        with pytest.raises(jh.DataError, match="`frailty` does not provide for sampling weights.*`cluster`"):
            verb("weibull", data, frailty="lot")
    assert jh.fit("weibull", data, cluster="lot").status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"cluster": "group"}, {"robust": True}, {"frailty": "fold", "robust": True}], ids=str
)
@pytest.mark.filterwarnings("ignore::jaxhaz.errors.JaxhazWarning")
def test_solve_gives_the_sandwich_of_the_fit(options, x64):
    frame, roles = worlds.sample("frailty", 240, 0)
    frame = frame.assign(fold=frame.group, count=1 + frame.id % 2).sample(frac=1, random_state=0)
    data = jh.Lifetimes.from_frame(frame, weight="count", weight_kind="count", **roles)
    fit = jh.fit("weibull", data, ph="x", **options)
    assert jh.solve(fit).cov == pytest.approx(fit.cov, rel=1e-5)
    traced = jax.jit(lambda data: jh.solve("weibull", data, fit.params, ph="x", **options).cov)(data)
    assert traced == pytest.approx(fit.cov, rel=1e-5)


@pytest.mark.slow
def test_a_sampled_posterior_of_clusters_has_the_fits_spread_and_no_evidence():
    frame, roles = worlds.sample("clusters", 1200, 0)
    fit = jh.fit("weibull", jh.Lifetimes.from_frame(frame, **roles), ph="x", cluster="group")
    found = jh.posterior(fit, None, {"shape": "log_flat", "scale": "lognormal(2, 2)", "ph:x": "flat"}, method="nuts")
    assert found.sd == pytest.approx(fit.se, rel=0.08)
    with pytest.raises(jh.JaxhazError, match="does not provide for clusters"):
        _ = found.log_evidence
