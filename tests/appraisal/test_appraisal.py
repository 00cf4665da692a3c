"""Draws, predictions at them, scores, cross-validation and averages over models, each against a calculation by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from structured_data import STRUCTURES, fitted
from support import REFERENCE, bare_weibull, needs_reference, quiet_fit, slow

import jaxhaz as jh
from jaxhaz.appraisal.concordance import ordered_pairs


def frame(n=160, seed=0):
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(0, 2, n), rng.normal(60, 8, n).round()
    life = 10 * (rng.exponential(size=n) / np.exp(-0.6 * arm + 0.04 * (age - 60))) ** (1 / 1.4)
    stop = rng.uniform(4, 25, n)
    time = np.maximum(np.minimum(life, stop).round(1), 0.1)
    return pd.DataFrame({"time": time, "event": life < stop, "arm": arm, "age": age, "site": np.arange(n) % 4})


def data_of(rows, **roles):
    return jh.Lifetimes.from_frame(rows, time="time", event="event", **roles)


ROWS, NEW = frame(), frame(70, 1)


@pytest.fixture(scope="module")
def fit():
    return jh.fit("weibull", data_of(ROWS), ph="arm + age")


def spent(params, rows, t):
    """H (draws, rows, times) of the Weibull regression."""
    p = {name: np.reshape(value, (-1, 1, 1)) for name, value in params.items()}
    predictor = p["ph:arm"] * rows.arm.values[:, None] + p["ph:age"] * rows.age.values[:, None]
    return (t / p["scale"]) ** p["shape"] * np.exp(predictor)


def loglik(params, rows):
    total = spent(params, rows, rows.time.values[:, None]).ravel()
    return np.sum(rows.event * np.log(params["shape"] * total / rows.time) - total)


def test_draws_are_normal_on_the_link_scale_with_the_fits_covariance():
    fit = jh.fit("weibull", data_of(ROWS), aft="arm")
    draws = fit.draws(40_000, seed=1)
    assert list(draws) == list(fit.params)
    linked = np.array([np.log(draws["shape"]), np.log(draws["scale"]), draws["aft:arm"]])
    slopes = np.array([fit.params["shape"], fit.params["scale"], 1])
    error = np.array(list(fit.se.values())) / slopes
    centre = [*np.log(slopes[:2]), fit.params["aft:arm"]]
    np.testing.assert_allclose((linked.mean(axis=1) - centre) / error, 0, atol=0.02)
    np.testing.assert_allclose(np.cov(linked / error[:, None]), fit.cov / np.outer(*[error * slopes] * 2), atol=0.025)
    assert stats.normaltest(linked[0]).pvalue > 1e-3
    assert np.array_equal(fit.draws(5, seed=1)["shape"], draws["shape"][:5])


def test_predictions_at_draws_ignore_the_origin_of_a_covariate_and_the_unit_of_time(fit):
    moved = jh.fit("weibull", data_of(ROWS.assign(age=ROWS.age + 1900, time=ROWS.time * 365)), ph="arm + age")
    first = fit.predict(NEW, params=fit.draws(20, seed=2)).survival(5)
    second = moved.predict(NEW.assign(age=NEW.age + 1900), params=moved.draws(20, seed=2)).survival(5 * 365)
    np.testing.assert_allclose(second, first, rtol=1e-6)


def test_a_fixed_parameter_is_not_drawn_and_one_with_no_error_is_refused():
    assert set(jh.fit("weibull", data_of(ROWS), fixed={"shape": 1.5}).draws(9, seed=0)["shape"]) == {1.5}
    on_edge = quiet_fit("hjorth", 10 * ((np.arange(40) + 0.5) / 40) ** 0.25)
    with pytest.raises(jh.JaxhazError, match="no standard error to draw with.*bootstrap"):
        on_edge.draws(10)


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull], ids=["named", "typed"])
def test_every_curve_at_every_draw_and_row_is_the_formulas(model):
    fit = jh.fit(model, data_of(ROWS), ph="arm + age")
    draws, t = fit.draws(30, seed=0), np.array([0, 0.5, 7, 60])
    lives, total = fit.predict(NEW, params=draws), spent(draws, NEW, t)
    np.testing.assert_allclose(lives.cumulative_hazard(t), total, rtol=1e-9)
    np.testing.assert_allclose(lives.cdf(t=t), -np.expm1(-total), rtol=1e-9)
    rate = draws["shape"][:, None, None] * total[..., 1:] / t[1:]
    np.testing.assert_allclose(lives.hazard(t[1:]), rate, rtol=1e-9)
    np.testing.assert_allclose(lives.pdf(t[1:3]), (rate * np.exp(-total[..., 1:]))[..., :2], rtol=1e-8)
    assert len(lives) == 30 and lives[3][5].survival(7) == pytest.approx(np.exp(-total[3, 5, 2]), rel=1e-9)


def test_other_methods_at_draws_and_at_each_rows_own_argument(fit):
    draws, rows, shares = fit.draws(6, seed=0), NEW[:3], np.array([0.1, 0.5, 0.9])
    unit, power = spent(draws, rows, 1.0)[..., 0], 1 / draws["shape"][:, None]
    lives = fit.predict(rows, params=draws)
    np.testing.assert_allclose(lives.quantile(0.5), (np.log(2) / unit) ** power, rtol=1e-9)
    np.testing.assert_allclose(lives.quantile(shares, paired=True), (-np.log1p(-shares) / unit) ** power, rtol=1e-9)
    assert lives.quantile(shares[:2]).shape == (6, 3, 2) and fit.predict(rows[:1], params=draws).mean().shape == (6, 1)


def test_each_row_at_its_own_time_needs_no_square_array(fit):
    rows = frame(200_000, 2)
    found = fit.predict(rows).survival(rows.time, paired=True)
    np.testing.assert_allclose(found, np.exp(-spent(fit.params, rows, rows.time.values[:, None]).ravel()), rtol=1e-9)
    draws = fit.draws(4, seed=0)
    found = fit.predict(NEW, params=draws).cumulative_hazard(NEW.time, paired=True)
    np.testing.assert_allclose(found, spent(draws, NEW, NEW.time.values[:, None])[..., 0], rtol=1e-9)
    with pytest.raises(jh.JaxhazError, match="each of the 70 rows"):
        fit.predict(NEW).survival([1, 2], paired=True)


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"shap": [1.0]}, "shape"),
        ({"shape": [1.0, -1.0]}, "-1 in draw 1"),
        ({"shape": [1.0, np.nan]}, "`ok`"),
        ({"shape": [1.0, 2.0], "scale": [1.0, 2.0, 3.0]}, "the same draws"),
        ([1.0, 2.0], "a dict"),
    ],
)
def test_bad_draws_are_named(fit, params, words):
    with pytest.raises(jh.JaxhazError, match=words):
        fit.predict(NEW, params=params)


def test_draws_of_an_array_keep_its_shape():
    model = jh.hazard(c=jh.array(2, jh.positive))(lambda t, c: c[0] + c[1] * t)
    fit = jh.fit(model, data_of(ROWS))
    c = fit.draws(12, seed=0)["c"]
    np.testing.assert_allclose(fit.predict(params={"c": c}).cumulative_hazard(4.0)[:, 0], c @ [4, 8], rtol=1e-9)


def pairs_by_hand(entry, lower, upper, weight, risk):
    later = (lower > upper[:, None]) | ((lower == upper[:, None]) & (upper > lower))
    pairs = np.outer(weight, weight) * (later & (entry < upper[:, None]))
    return np.sum(pairs * (1 + np.sign(risk[:, None] - risk))) / 2, pairs.sum()


@pytest.mark.parametrize("seed", range(5))
def test_the_count_of_ordered_pairs_is_that_of_a_double_loop(seed):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, 4, 90) * 1.0
    lower = entry + rng.integers(1, 6, 90)
    columns = entry, lower, lower + rng.choice([0, 0, 2, np.inf], 90), rng.random(90), rng.integers(0, 3 + 9 * seed, 90)
    np.testing.assert_allclose(ordered_pairs(*columns), pairs_by_hand(*columns), rtol=1e-12)


def brier_by_hand(rows, chance, t):
    """Graf's, with the reverse Kaplan–Meier estimate in which failures come before suspensions."""
    time, failed = rows.time.values, rows.event.values

    def uncensored(end, closed):
        stops = np.unique(time[~failed & ((time < end) | (closed & (time == end)))])
        return np.prod(
            [1 - np.sum((time == s) & ~failed) / np.sum((time > s) | ((time == s) & ~failed)) for s in stops]
        )

    weights = np.array(
        [
            1 / uncensored(t, True) if own > t else d / uncensored(own, False)
            for own, d in zip(time, failed, strict=True)
        ]
    )
    return np.mean(weights * (chance - (time <= t)) ** 2)


def test_a_score_on_new_data_is_the_formulas_and_lifelines(fit):
    from lifelines.utils import concordance_index

    score, t = fit.score(data_of(NEW)), np.array([2.0, NEW.time[3], 12.0])
    assert score.loglik == pytest.approx(loglik(fit.params, NEW), rel=1e-11)
    assert fit.score(fit.data).loglik == pytest.approx(fit.loglik, rel=1e-12)
    assert score.concordance == pytest.approx(
        concordance_index(NEW.time, -spent(fit.params, NEW, 1.0).ravel(), NEW.event)
    )
    chances = -np.expm1(-spent(fit.params, NEW, t))[0]
    np.testing.assert_allclose(
        score.brier(t), [brier_by_hand(NEW, *each) for each in zip(chances.T, t, strict=True)], rtol=1e-10
    )
    assert f"{score.concordance:.6g}" in str(score)


def test_a_score_takes_counts_as_repeated_rows_in_any_order(fit):
    counted = NEW.assign(count=1 + np.arange(len(NEW)) % 3)
    repeated = counted.loc[counted.index.repeat(counted["count"])].sample(frac=1, random_state=0)
    first, second = fit.score(data_of(counted, weight="count")), fit.score(data_of(repeated))
    np.testing.assert_allclose(
        *([each.loglik, each.concordance, each.brier(6)] for each in (first, second)), rtol=1e-11
    )


def test_data_with_no_failure_have_a_loglik_and_say_why_they_have_no_more(fit):
    rows = NEW[:2].assign(event=False)
    score = fit.score(data_of(rows))
    assert score.loglik == pytest.approx(loglik(fit.params, rows), rel=1e-11)
    with pytest.raises(jh.DataError, match="no failure is known"):
        score.concordance  # noqa: B018
    with pytest.raises(jh.DataError, match="No unit is followed at 99"):
        score.brier(99)
    with pytest.raises(jh.DataError, match="age"):
        fit.score(data_of(NEW.drop(columns="age")))


def test_data_that_a_fit_cannot_explain_have_a_loglik_of_minus_infinity():
    fit = jh.fit("smith_bain", 10 * ((np.arange(30) + 0.5) / 30))
    bounded = jh.fit(jh.cdf(a=jh.positive, support=(0, 10))(lambda t, a: (t / 10) ** a), fit.data)
    with pytest.warns(jh.JaxhazWarning, match="no chance"):
        assert bounded.score([3.0, 11.0]).loglik == -np.inf


@needs_reference
def test_the_concordance_of_changing_covariates_takes_each_row_while_it_is_at_risk():
    rows = pd.read_csv(REFERENCE / "heart.csv")
    data = jh.Lifetimes.from_frame(rows, time="stop", entry="start", event="event", id="id")
    fit = jh.fit(
        "weibull",
        data,
        ph="age + surgery + transplant",
        fixed={"ph:age": 1 / 30, "ph:surgery": -1, "ph:transplant": 0.1},
    )
    start, stop, risk = rows.start.values, rows.stop.values, rows.age / 30 - rows.surgery + 0.1 * rows.transplant
    ordered, pairs = pairs_by_hand(start, stop, np.where(rows.event, stop, np.inf), np.ones(len(rows)), risk.values)
    assert fit.score(data).concordance == pytest.approx(ordered / pairs, abs=1e-9)
    with pytest.raises(jh.DataError, match="one row for each unit"):
        fit.score(data).brier(100)


def test_a_discrete_fit_is_scored_by_whole_periods():
    periods = np.random.default_rng(0).geometric(0.2, 80) - 1
    fit = jh.fit(jh.discrete(jh.models.exponential), periods)
    chance = 1 - np.exp(-3 * fit.params["rate"])
    assert fit.score(periods).brier(2) == pytest.approx(np.mean((chance - (periods <= 2)) ** 2), rel=1e-10)
    assert fit.score(periods[:9]).loglik == pytest.approx(
        stats.geom.logpmf(periods[:9] + 1, -np.expm1(-fit.params["rate"])).sum()
    )


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull], ids=["named", "typed"])
def test_cross_validation_is_a_loop_of_fits(model):
    found = jh.fit(model, data_of(ROWS), ph="arm + age").cross_validate("site")
    parts, pairs, chance = [], np.zeros(2), np.zeros(len(ROWS))
    for site, own in ROWS.groupby("site"):
        params = jh.fit("weibull", data_of(ROWS[ROWS.site != site]), ph="arm + age").params
        parts.append(loglik(params, own))
        total, time = spent(params, own, 6.0).ravel(), own.time.values
        pairs += pairs_by_hand(0 * time, time, np.where(own.event, time, np.inf), 1 + 0 * time, total)
        chance[own.index] = -np.expm1(-total)
    np.testing.assert_allclose(found.by_fold, parts, rtol=1e-6)
    assert found.concordance == pytest.approx(pairs[0] / pairs[1])
    assert found.brier(6) == pytest.approx(brier_by_hand(ROWS, chance, 6.0), rel=1e-6)


def test_leaving_out_one_unit_at_a_time_has_a_closed_form_for_a_constant_hazard():
    time, count = np.array([1.0, 2, 4, 7, 9]), np.array([3, 1, 2, 5, 1])
    rate = (count.sum() - 1) / (count @ time - time)
    found = jh.fit("exponential", jh.Lifetimes(time, weight=count)).cross_validate(count.sum())
    assert found.loglik == pytest.approx(count @ (np.log(rate) - rate * time), rel=1e-7)


def test_folds_do_not_depend_on_the_order_of_the_rows(fit):
    shuffled = jh.fit("weibull", data_of(ROWS.sample(frac=1, random_state=1)), ph="arm + age")
    np.testing.assert_allclose(shuffled.cross_validate(5).by_fold, fit.cross_validate(5).by_fold, rtol=1e-7)
    assert fit.cross_validate(5, seed=1).loglik != fit.cross_validate(5).loglik < fit.loglik
    with pytest.raises(jh.JaxhazError, match="161 folds, and only 160 units"):
        fit.cross_validate(161)


def test_a_fold_with_no_estimate_is_reported():
    data = jh.Lifetimes([1, 2, 3, 4], [1, 1, 0, 0], covariates={"lot": [0, 0, 1, 1]})
    with pytest.warns(jh.JaxhazWarning, match="Without fold 0"):
        found = jh.fit("exponential", data).cross_validate("lot")
    assert np.isnan(found.loglik) and found.by_fold[1] == pytest.approx(-7 * 2 / 3, rel=1e-6)


@pytest.mark.parametrize("name", [name if name in ("causes", "`frailty`") else slow(name) for name in STRUCTURES])
def test_every_structure_is_drawn_predicted_scored_and_cross_validated(name):
    fit = fitted(jh.models.weibull, [name], ["late entry"] * ("repair" not in STRUCTURES[name]))
    data, centre = fit.data, fit.data.covariates["centre"]
    rows = {key: column[:5] for key, column in data.covariates.items()}
    lives = fit.predict(rows, params=fit.draws(4, seed=0))
    np.testing.assert_allclose(
        lives.survival([2, 9]), [[life.survival([2, 9]) for life in own] for own in lives], rtol=1e-9
    )
    at_estimate = fit.predict(rows, params={key: [value] for key, value in fit.params.items()})
    np.testing.assert_allclose(at_estimate.survival(5)[0], fit.predict(rows).survival(5), rtol=1e-8)
    halves = [fit.score(data.take(side)) for side in (centre < 3, centre >= 3)]
    assert halves[0].loglik + halves[1].loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert 0.4 < fit.score(data).concordance < 0.8
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        assert fit.loglik - 30 < fit.cross_validate("centre").loglik < fit.loglik


def test_a_likelihood_of_rows_is_scored_and_cross_validated():
    model = jh.likelihood(mu=jh.real)(lambda row, mu: -((row["y"] - mu) ** 2) / 2)
    y = np.array([0.3, 1.2, -0.5, 2.0, 0.9])
    fit = jh.fit(model, {"y": y})
    assert fit.score({"y": [1.0, 3.0]}).loglik == pytest.approx(-np.sum((np.array([1, 3]) - y.mean()) ** 2) / 2)
    assert fit.cross_validate(5).loglik == pytest.approx(-np.sum((y - (y.sum() - y) / 4) ** 2) / 2, rel=1e-6)
    assert "jh.likelihood" in str(fit.score({"y": y}))


@pytest.mark.slow
def test_a_distance_is_cross_validated_by_its_own_criterion():
    found = jh.fit("weibull", data_of(ROWS[ROWS.event]), method="least_squares").cross_validate("site")
    rows = ROWS[ROWS.event]
    rest = jh.fit("weibull", data_of(rows[rows.site != 0]), method="least_squares").params
    assert found.by_fold[0] == pytest.approx(
        stats.weibull_min.logpdf(rows.time[rows.site == 0], rest["shape"], 0, rest["scale"]).sum(), rel=1e-6
    )


@pytest.fixture(scope="module")
def fits():
    data = data_of(ROWS)
    return [jh.fit(model, data, aft="arm") for model in ("weibull", "gamma", "loglogistic")]


def test_finished_fits_rank_as_the_same_models_do(fits):
    ranking = jh.compare(fits)
    assert str(ranking) == str(jh.compare(data_of(ROWS), ["weibull", "gamma", "loglogistic"], aft="arm"))
    odds = {fit.model.name: np.exp(-(fit.aic - fits[0].aic) / 2) for fit in fits}
    assert ranking.weights == pytest.approx({name: each / sum(odds.values()) for name, each in odds.items()})
    assert jh.compare({"mine": fits[0], "other": fits[1]}, criterion="bic")["mine"].fit is fits[0]


def test_fits_of_one_model_are_told_apart_and_those_of_other_data_refused(fit, fits):
    assert set(jh.compare([fit, fits[0], fits[0]]).weights) == {
        "weibull [arm + age]",
        "weibull [arm]",
        "weibull [arm] #2",
    }
    with pytest.raises(jh.DataError, match="different data"):
        jh.compare([fit, jh.fit("gamma", data_of(NEW))])
    with pytest.raises(jh.JaxhazError, match="fits alone"):
        jh.compare([fit, "gamma"])


@pytest.mark.slow
def test_an_average_has_the_tail_areas_of_its_models(fits):
    ranking, at = jh.compare(fits), {"arm": 1}
    found = ranking.derive(lambda life: life.mean(), scale="log", at=at, method="wald")
    weights = np.array([ranking.weights[fit.model.name] for fit in fits])
    own = [fit.derive(lambda life: life.mean(), at=at) for fit in fits]
    centre, error = np.array([[each.estimate, each.se] for each in own]).T

    def limit(share):
        return optimize.brentq(lambda x: weights @ stats.norm.cdf(np.log(x / centre) * centre / error) - share, 1, 99)

    assert found.estimate == pytest.approx(weights @ centre)
    assert found.se == pytest.approx(np.sqrt(weights @ (error**2 + (centre - found.estimate) ** 2)), rel=1e-6)
    assert (found.lower, found.upper) == pytest.approx((limit(0.025), limit(0.975)), rel=1e-6)
    alone = jh.compare(fits[:1]).derive(lambda life: life.survival([0, 5]), scale="logit", at={"arm": [0, 1]})
    np.testing.assert_allclose(
        alone.lower,
        fits[0].derive(lambda life: life.survival([0, 5]), scale="logit", at={"arm": [0, 1]}).lower,
        rtol=1e-6,
    )


def test_a_model_without_the_covariate_has_no_effect_of_it(fits):
    ranking = jh.compare({"with": fits[0], "without": jh.fit("weibull", fits[0].data)}, criterion="bic")
    asked = (lambda life: life.restricted_mean(20), {"arm": 1}, {"arm": 0})
    assert ranking.contrast(*asked).estimate == pytest.approx(
        ranking.weights["with"] * fits[0].contrast(*asked).estimate
    )
    assert ranking.derive(lambda life: life.quantile(0.5), at={"arm": [0, 1]}).estimate.shape == (2,)
    with pytest.raises(jh.DataError, match="arm"):
        ranking.contrast(asked[0], {"arms": 1}, {"arm": 0})


def test_the_usual_families_are_averaged_though_some_lie_on_a_boundary():
    ranking = jh.compare(10 * np.sqrt(-np.log((np.arange(40) + 0.5) / 40)), ["weibull", "hjorth"])
    assert ranking["hjorth"].status != "converged"
    found = ranking.derive(lambda life: life.quantile(0.5), scale="log")
    assert 6.5 < found.lower < found.estimate < found.upper < 10.5


def test_an_infinite_quantity_is_not_hidden_in_an_average():
    data = jh.Lifetimes([*np.linspace(0.2, 4, 20), *[9.0] * 12], [1] * 20 + [0] * 12)
    with pytest.warns(jh.JaxhazWarning, match="infinite"):
        found = jh.compare(data, ["lognormal", jh.cure(jh.models.weibull)]).derive(
            lambda life: life.mean(), scale="log"
        )
    assert found.estimate == found.upper == np.inf


@pytest.mark.slow
def test_an_extrapolation_has_each_models_own_integrals(fits):
    import matplotlib.pyplot as plt

    found = jh.compare(fits).extrapolation([20, 60], at={"arm": 1}, versus={"arm": 0})
    p, row = fits[0].params, found.models.index("weibull")
    lives = [stats.weibull_min(p["shape"], 0, p["scale"] * np.exp(arm * p["aft:arm"])) for arm in (1, 0)]
    means = [integrate.quad(life.sf, 0, 60)[0] for life in lives]
    assert found.survival.estimate[row] == pytest.approx(lives[0].sf([20, 60]))
    assert found.restricted_mean.estimate[row, 1] == pytest.approx(means[0])
    assert found.difference.estimate[row, 1] == pytest.approx(means[0] - means[1])
    assert found.difference.estimate[-1] == pytest.approx(found.weights[:-1] @ found.difference.estimate[:-1])
    assert len(found.to_frame()) == 8
    curves, forest = found.plot()
    assert curves.lines[row].get_ydata()[-1] == pytest.approx(lives[0].sf(60))
    assert forest.lines[-1].get_xdata()[0] == found.difference.estimate[-1, 1]
    plt.close(curves.figure)


@pytest.mark.slow
@needs_reference
@pytest.mark.parametrize(
    ("scale", "expected", "poor"), [("odds", -788.252851278, 2.1625216), ("normal", -785.716153038, 1.3095514)]
)
def test_splines_on_other_scales_are_those_of_flexsurv(scale, expected, poor, tmp_path):
    """flexsurv 2.3.2: flexsurvspline(Surv(recyrs, censrec) ~ group, data = bc, k = 2, scale = ...)."""
    data = jh.read_lifetimes(REFERENCE / "bc.csv", time="recyrs", event="censrec")
    fit = jh.fit(jh.models.royston_parmar(data=data, df=3, scale=scale), data, formula={"gamma0": "group"})
    assert fit.loglik == pytest.approx(expected, abs=1e-6)
    assert list(fit.params.values())[-1] == pytest.approx(poor, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").score(data).loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(("scale", "same"), [("odds", "loglogistic"), ("normal", "lognormal")])
def test_a_spline_with_no_inner_knot_is_a_classical_family(scale, same):
    data = data_of(ROWS)
    assert jh.fit(jh.models.royston_parmar(data=data, df=1, scale=scale), data).loglik == pytest.approx(
        jh.fit(same, data).loglik
    )


@needs_reference
@pytest.mark.slow
def test_the_generalized_f_runs_to_the_generalized_gamma_where_flexsurv_stops_short():
    """flexsurv 2.3.2 gives -787.5683633, with P at 1.4e-5."""
    data = jh.read_lifetimes(REFERENCE / "bc.csv", time="recyrs", event="censrec")
    fit = quiet_fit("generalized_f", data, aft="group")
    assert fit.status == "boundary" and "`p`" in fit.message and fit.loglik > -787.5683634
    assert fit.loglik == pytest.approx(jh.fit("generalized_gamma", data, aft="group").loglik, abs=1e-4)
