"""Fits to observed transitions, against likelihoods written by hand and against flexsurv."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from state_data import MOVES, TRUTH, hazards_at, histories, kolmogorov, model_of, named, stay_terms
from support import REFERENCE, bare_weibull, needs_reference, reference

import jaxhaz as jh

CLOCKS = pytest.mark.parametrize("clock", ["forward", "reset"])
ROWS, stays = histories(), jh.Lifetimes.transitions


@pytest.fixture(scope="module")
def fit():
    return jh.fit(model_of(), stays(ROWS), ph="arm")


def assert_is_the_maximum(fit, loglik):
    assert fit.status == "converged" and fit.loglik == pytest.approx(loglik(fit.params), abs=1e-7)
    for name, value in fit.params.items():
        up, down = (loglik(fit.params | {name: value + sign * 1e-3 * fit.se[name]}) for sign in (1, -1))
        assert abs(up - down) < 1e-6 and up + down < 2 * fit.loglik


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize(
    ("key", "each"), [("exp_forward", "exponential"), ("weibullPH_forward", "weibull"), ("weibullPH_reset", "weibull")]
)
def test_bosms3_is_fitted_as_by_flexsurv(key, each):
    known = reference("states/bosms3.json")[key]
    fit = jh.fit(
        model_of(each, [(1, 2), (1, 3), (2, 3)], clock=key.split("_")[1]),
        jh.read_transitions(REFERENCE / "states" / "bosms3.csv"),
    )
    assert fit.loglik == pytest.approx(known["loglik"], abs=1e-5)
    for t in (5, 10):
        for name, method in (("P", "transition_probabilities"), ("los", "length_of_stay")):
            expected = known["predictions"]["none"][f"t={t}"]
            found = fit.derive(lambda life, method=method, t=t: getattr(life, method)(t), 0.5)
            np.testing.assert_allclose(found.estimate, expected[name], atol=2e-5)
            if f"{name}_se_delta" in expected:
                np.testing.assert_allclose(found.se, expected[f"{name}_se_delta"], atol=2e-5)


@pytest.mark.slow
@CLOCKS
@pytest.mark.parametrize("each", ["weibull", bare_weibull], ids=["named", "typed"])
def test_returns_and_covariates_by_transition(clock, each):
    rows = histories(clock=clock)
    fit = jh.fit(model_of(each, clock=clock), stays(rows), ph="arm")
    assert_is_the_maximum(fit, lambda params: np.subtract(*stay_terms(params, rows, clock)).sum())


@pytest.mark.slow
def test_a_coefficient_that_transitions_share():
    fit = jh.fit(model_of(), stays(ROWS), ph={tuple(MOVES): "arm"})
    (shared,) = (name for name in fit.params if "ph:" in name)
    assert_is_the_maximum(fit, lambda params: np.subtract(*stay_terms(params | {"ph:arm": params[shared]}, ROWS)).sum())
    one = jh.fit(model_of(), stays(ROWS), ph={(2, 3): "arm"})
    assert [name for name in one.params if "ph:" in name] == ["2->3.ph:arm"]
    assert_is_the_maximum(one, lambda params: np.subtract(*stay_terms(params, ROWS)).sum())


@pytest.mark.slow
@CLOCKS
def test_a_patients_frailty(clock):
    rows = histories(250, 1, clock, variance=0.8)

    def loglik(params):
        (logs, spent), k = stay_terms(params, rows, clock), 1 / params["frailty:variance"]
        moves, spent = np.bincount(rows.id, rows.status), np.bincount(rows.id, spent)
        return logs.sum() + np.sum(
            special.gammaln(k + moves) - special.gammaln(k) + k * np.log(k) - (k + moves) * np.log(k + spent)
        )

    fit = jh.fit(model_of(clock=clock), stays(rows), ph="arm", frailty="id")
    assert_is_the_maximum(fit, loglik)
    assert len(fit.frailties().mean) == 250
    if clock == "forward":
        k = 1 / fit.params["frailty:variance"]
        nodes, weights = special.roots_genlaguerre(40, k - 1)
        each = [kolmogorov(hazards_at(fit.params, 1, z / k), 0, 2)[0] for z in nodes[:24]]
        found = fit.marginal().predict({"arm": [1]}).transition_probabilities(2)[0]
        np.testing.assert_allclose(found, np.tensordot(weights[:24] / weights.sum(), each, 1), atol=1e-6)


def test_counts_order_layout_and_the_unit_of_time_do_not_matter(fit):
    counted = ROWS.assign(count=1 + ROWS.id % 2)
    repeated = pd.concat([ROWS, ROWS[ROWS.id % 2 == 1].assign(id=lambda own: own.id + 1000)]).sample(
        frac=1, random_state=0
    )
    first, second = jh.fit(model_of(), stays(counted, weight="count")), jh.fit(model_of(), stays(repeated))
    assert (first.n, first.loglik, *first.se.values()) == pytest.approx(
        (second.n, second.loglik, *second.se.values()), rel=1e-7
    )
    at_risk = pd.concat(
        ROWS[ROWS["from"] == i].assign(status=lambda own, j=j: own.status * (own.to == j), to=j) for i, j in MOVES
    )
    assert jh.fit(model_of(), stays(at_risk), ph="arm").params == pytest.approx(fit.params, rel=1e-7)
    days = jh.fit(model_of(), stays(ROWS.assign(start=ROWS.start * 365, stop=ROWS.stop * 365)), ph="arm")
    assert days.loglik + ROWS.status.sum() * np.log(365) == pytest.approx(fit.loglik, abs=1e-7)


@CLOCKS
def test_a_stay_may_be_cut_in_two(clock):
    middle = (ROWS.start + ROWS.stop) / 2
    halves = pd.concat([ROWS.assign(stop=middle, status=0), ROWS.assign(start=middle)])
    whole, cut = (jh.fit(model_of(clock=clock), stays(rows)) for rows in (ROWS, halves))
    assert cut.params == pytest.approx(whole.params, rel=1e-7)


@pytest.mark.slow
def test_a_contrast_of_lengths_of_stay_has_the_error_of_its_gradient(fit):
    def gained(values):
        params = dict(zip(fit.params, values, strict=True))
        return np.subtract(*(kolmogorov(hazards_at(params, arm), 0, 6)[1, 0, 0] for arm in (1, 0)))

    centre = np.array(list(fit.params.values()))
    slopes = np.array([gained(centre + step) - gained(centre - step) for step in 1e-4 * np.eye(len(centre))]) / 2e-4
    found = fit.contrast(lambda life: life.length_of_stay(6)[0, 0], {"arm": 1}, {"arm": 0})
    assert (found.estimate, found.se) == pytest.approx((gained(centre), np.sqrt(slopes @ fit.cov @ slopes)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clock", "kind"),
    [("forward", "cases"), ("forward", "parametric"), ("reset", "cases"), ("reset", "parametric")],
)
def test_a_bootstrap_spreads_as_the_information_says_and_has_each_replicates_chances(clock, kind):
    model = model_of(clock=clock)
    fit = jh.fit(model, stays(histories(400, 2, clock)), robust=kind == "cases")
    boot = fit.bootstrap(500, seed=0, kind=kind)
    for name, value in fit.params.items():
        spread = stats.iqr(boot.params[name], scale="normal")
        assert (
            spread == pytest.approx(fit.se[name], rel=0.3) and abs(np.median(boot.params[name]) - value) < 0.4 * spread
        )
    some = fit.bootstrap(12, seed=0, kind=kind)
    each = [model(**{name: own[i] for name, own in some.params.items()}).length_of_stay(5)[0, 1] for i in range(12)]
    assert some.derive(lambda life: life.length_of_stay(5)[0, 1]).se == pytest.approx(np.std(each, ddof=1), rel=1e-5)


@pytest.mark.slow
def test_draws_scores_and_folds(fit):
    draws = fit.draws(3, seed=0)
    found = fit.predict({"arm": [0, 1]}, params=draws).transition_probabilities(4)
    np.testing.assert_allclose(
        found[2, 1], kolmogorov(hazards_at({name: own[2] for name, own in draws.items()}, 1), 0, 4)[0], atol=1e-7
    )
    other = histories(40, 5)
    assert fit.score(stays(other)).loglik == pytest.approx(np.subtract(*stay_terms(fit.params, other)).sum())
    halves = jh.fit(model_of(), stays(ROWS)).cross_validate("arm")
    rest = jh.fit(model_of(), stays(ROWS[ROWS.arm == 1])).params
    assert halves.by_fold[0] == pytest.approx(np.subtract(*stay_terms(rest, ROWS[ROWS.arm == 0])).sum(), rel=1e-6)


@pytest.mark.slow
def test_the_clocks_are_compared_and_averaged():
    ranking = jh.compare(stays(histories(600, 3, "reset")), [model_of(), model_of(clock="reset")])
    assert ranking.best.model.name.endswith("reset clock)")
    found = ranking.derive(lambda life: life.length_of_stay(5)[0, 1], scale="log")
    assert found.lower < model_of(clock="reset")(**named(TRUTH)).length_of_stay(5)[0, 1] < found.upper


def test_the_loglik_is_a_jax_function(fit):
    loglik = jh.loglik(model_of(), stays(ROWS), ph="arm")
    moved = fit.params | {"2->1.shape": 1.7}
    with jax.enable_x64():
        assert float(jax.jit(loglik)(moved)) == pytest.approx(np.subtract(*stay_terms(moved, ROWS)).sum())


@pytest.mark.slow
def test_a_posterior_of_constant_rates_is_conjugate():
    rows = ROWS[ROWS["from"] == 1].groupby("id").head(1)
    found = jh.posterior(
        model_of("exponential", MOVES[:2]), stays(rows), {"1->2.rate": stats.gamma(2), "1->3.rate": stats.gamma(2)}
    )
    exact = stats.gamma(2 + rows.status.sum() + 2, 0, 1 / (1 + rows.stop.sum()))
    well = found.derive(lambda life: life.transition_probabilities(3)[0, 0])
    assert well.estimate == pytest.approx(integrate.quad(lambda x: np.exp(-3 * x) * exact.pdf(x), 0, 1)[0], rel=1e-4)


def test_aalen_johansen_without_censoring_counts_the_states():
    found = jh.aalen_johansen(stays(ROWS)).to_frame()
    found = found[found.time <= 4.5].groupby("state").last()
    share = np.bincount(ROWS["from"][(ROWS.start <= 4.5) & (ROWS.stop > 4.5)])[1:] / 150
    np.testing.assert_allclose(found.estimate, [*share, 1 - share.sum()])
    np.testing.assert_allclose(found.se, np.sqrt(found.estimate * (1 - found.estimate) / 150))


def test_the_stacked_plot_is_of_the_units_own_chances(fit):
    import matplotlib.pyplot as plt

    found = fit.prevalence([2, 4])
    each = [kolmogorov(hazards_at(fit.params, arm), 0, 4)[0, 0] for arm in (0, 1)]
    np.testing.assert_allclose(found.expected[1], np.mean(each, axis=0), atol=1e-7)
    ax = fit.plot("states")
    assert len(ax.collections) == 3 and len(ax.lines) == 2
    plt.close(ax.figure)


@pytest.mark.slow
def test_check_passes(fit):
    assert fit.check().ok


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"aft": "arm"},
        {"formula": {"1->2.shape": "arm"}},
        {"fixed": {"2->1.shape": 1}, "cluster": "id"},
        {"ph": {(1, 2): "arm"}, "penalty": lambda p: p["1->2.ph:arm"] ** 2},
        {"varying": {"arm": 1}},
        {"frailty": "id", "frailty_family": "lognormal"},
        {"frailty": {(1, 2): "id"}},
    ],
    ids=lambda options: "+".join(options),
)
@CLOCKS
def test_states_work_with_the_other_structures(options, clock):
    fit = jh.fit(model_of(clock=clock), stays(histories(200, 1, clock, variance=0.8)), **options)
    assert fit.status == "converged" and fit.check().ok
    at = None if "frailty" in options or "fixed" in options else {"arm": 1}
    found = fit.derive(lambda life: life.length_of_stay(5)[0], at=at)
    assert found.estimate.sum() == pytest.approx(5, abs=1e-6) and np.all((found.se > 0.01) & (found.se < 0.5))


@pytest.mark.slow
def test_the_median_life_has_an_interval():
    fit = jh.fit(model_of("exponential"), stays(ROWS))
    found = fit.b_lives(50)
    assert kolmogorov(hazards_at(fit.params), 0, np.ravel(found.estimate)[0])[0, 0, 2] == pytest.approx(0.5, abs=1e-7)
    assert np.all((found.se > 0.05 * found.estimate) & (found.se < 0.15 * found.estimate))
