"""`offset()` and `strata()`, against closed forms and separate fits."""

import numpy as np
import pandas as pd
import pytest
from support import quiet_fit

import jaxhaz as jh

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"site": np.arange(150) % 3, "x": RNG.permutation(np.linspace(-2, 2, 150)), "size": RNG.uniform(1, 9, 150)}
)
LIFE = (5 + 20 * ROWS.site) * (RNG.exponential(size=150) / np.exp(0.5 * ROWS.x)) ** (1 / (0.8 + ROWS.site))
ROWS = ROWS.assign(time=LIFE.clip(upper=50), event=LIFE < 50)
DATA = jh.Lifetimes.from_frame(ROWS)


@pytest.mark.slow
def test_an_offset_is_an_exposure():
    fit = jh.fit("exponential", DATA, ph="offset(log(size))")
    rate = ROWS.event.sum() / (ROWS.time @ ROWS["size"])
    assert (fit.params, fit.df) == ({"rate": pytest.approx(rate)}, 1)
    assert fit.se["rate"] == pytest.approx(rate / np.sqrt(ROWS.event.sum()))
    assert fit.predict({"size": [1, 4]}).mean() == pytest.approx([1 / rate, 1 / rate / 4])
    assert fit.bootstrap(200, seed=0).se["rate"] == pytest.approx(fit.se["rate"], rel=0.2)


@pytest.mark.parametrize("model", ["weibull", "lognormal"])
@pytest.mark.parametrize("target", ["ph", "aft"])
def test_an_offset_is_a_coefficient_held_at_one(model, target):
    ours = jh.fit(model, DATA, **{target: "site + offset(x / 2)"})
    held = jh.fit(model, DATA, **{target: "site + x"}, fixed={f"{target}:x": 0.5})
    assert ours.loglik == pytest.approx(held.loglik, abs=1e-7)
    at = {"site": 1, "x": 0.3}
    assert ours.predict(at).survival(9) == pytest.approx(held.predict(at).survival(9), rel=1e-5)


@pytest.mark.parametrize("model", ["weibull", "gompertz", jh.expression("k/s*(t/s)^(k-1)")], ids=str)
def test_strata_alone_are_separate_fits(model):
    fit = jh.fit(model, DATA, ph="strata(site)")
    apart = [jh.fit(model, DATA.take(ROWS.site.values == site)) for site in range(3)]
    assert (fit.loglik, fit.df) == (pytest.approx(sum(each.loglik for each in apart), abs=1e-6), 6)
    ours, theirs = fit.b_lives(10, at={"site": 2}, method="wald"), apart[2].b_lives(10, method="wald")
    assert np.ravel([ours.estimate, ours.lower]) == pytest.approx(np.ravel([theirs.estimate, theirs.lower]), rel=1e-4)


def test_strata_share_the_other_coefficients():
    fit = jh.fit("weibull", DATA, ph="x + strata(site)")
    b = fit.params["ph:x"]
    apart = [jh.fit("weibull", DATA.take(ROWS.site.values == site), ph="x", fixed={"ph:x": b}) for site in range(3)]
    assert (fit.loglik, fit.df) == (pytest.approx(sum(each.loglik for each in apart), abs=1e-6), 7)
    assert list(fit.hazard_ratios()) == ["x"]
    assert jh.fit("weibull", DATA, ph="x + strata(site)", fixed={"shape": 1.5}).df == 4


def many_levels(count, each=20):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=each * count), np.arange(each * count) // each
    life = rng.weibull(1.5, each * count) * np.exp(0.3 * x + 0.3 * rng.normal(size=count)[g])
    return np.minimum(life, 2), life < 2, x, g


@pytest.mark.slow
def test_many_strata_are_each_their_own_fit():
    time, event, _, g = many_levels(120)
    fit = jh.fit("weibull", jh.Lifetimes(time, event, covariates={"g": g}), ph="strata(g)")
    alone = [jh.fit("weibull", time[g == k], event=event[g == k]) for k in range(120)]
    assert fit.status == "converged" and fit.loglik == pytest.approx(sum(each.loglik for each in alone), abs=1e-7)
    errors = [alone[k].se["shape"] / alone[k].params["shape"] for k in (0, 77)]
    assert fit.se["shape:strata(g)[T.77]"] == pytest.approx(np.hypot(*errors), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("barren", [False, True])
def test_a_factor_of_many_levels_has_each_rate_as_failures_over_exposure(barren):
    time, event, _, g = many_levels(150)
    event = event & ~(barren & (g == 9))
    fit = quiet_fit("exponential", jh.Lifetimes(time, event, covariates={"g": g}), ph="C(g)")
    failures, exposure = np.bincount(g, event), np.bincount(g, time)
    assert fit.status == ("boundary" if barren else "converged")
    assert fit.params["ph:C(g)[T.77]"] == pytest.approx(np.log((failures / exposure)[77] / (failures / exposure)[0]))
    assert fit.se["ph:C(g)[T.77]"] == pytest.approx(np.sqrt(1 / failures[0] + 1 / failures[77]), rel=1e-6)


def test_a_stratum_for_each_row_is_refused_but_not_one_for_each_counted_row():
    time, event, _, g = many_levels(50_000, 1)
    with pytest.raises(jh.DataError, match=r"`strata\(g\)` has 50,000 levels with 2 parameters each"):
        jh.fit("weibull", jh.Lifetimes(time, event, covariates={"g": g}), ph="strata(g)")
    counted = jh.Lifetimes([1.0, 2.0, 4.0], weight=[5, 5, 5], covariates={"g": [0, 1, 2]})
    assert jh.fit("exponential", counted, ph="strata(g)").params["rate"] == pytest.approx(1.0)
