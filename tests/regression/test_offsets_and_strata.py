"""`offset()` and `strata()`, against closed forms and separate fits."""

import numpy as np
import pandas as pd
import pytest

import jaxhaz as jh

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"site": np.arange(150) % 3, "x": RNG.permutation(np.linspace(-2, 2, 150)), "size": RNG.uniform(1, 9, 150)}
)
LIFE = (5 + 20 * ROWS.site) * (RNG.exponential(size=150) / np.exp(0.5 * ROWS.x)) ** (1 / (0.8 + ROWS.site))
ROWS = ROWS.assign(time=LIFE.clip(upper=50), event=LIFE < 50)
DATA = jh.Lifetimes.from_frame(ROWS)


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
