"""Forecasts, accelerated tests, groups, and data with no failure."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import bare_weibull, quiet_fit, weibull_by_scipy

import jaxhaz as jh
from jaxhaz.cli.main import main

pytestmark = pytest.mark.xdist_group("jobs")
RNG = np.random.default_rng(2)
TEMP = np.repeat([80, 110, 140], 25)
LIFE = 300 * np.exp(0.6 * 11604.518 * (1 / (TEMP + 273.15) - 1 / 383.15)) * RNG.weibull(2, 75)
ROWS = pd.DataFrame(
    {"hours $x$": LIFE.clip(max=1500), "status": (LIFE < 1500) * 1, "temp": TEMP, "<b>lot": ["$a", "_b", "<i>c"] * 25}
)
DATA = jh.Lifetimes.from_frame(ROWS, "hours $x$", "status")
SURVIVORS = jh.Lifetimes([500, 800, 1200], [0, 0, 0], weight=[4, 3, 3])


@pytest.fixture(scope="module")
def fit():
    return jh.fit("weibull", DATA, aft="arrhenius(temp)")


@pytest.fixture
def path(tmp_path):
    ROWS.to_csv(tmp_path / "test.csv", index=False)
    return str(tmp_path / "test.csv")


@pytest.mark.slow
def test_a_forecast_adds_up_each_running_units_risk(fit):
    found = fit.forecast([100, 1000], replicates=200)
    risks = np.array(
        [
            [1 - life.conditional_survival(h, t) for h in (100, 1000)]
            for life, t in zip(fit.predict(ROWS), DATA.time, strict=True)
        ]
    )
    assert found.risk == pytest.approx(risks.T * ~DATA.event)
    assert found.expected == pytest.approx(found.risk.sum(axis=1))
    assert np.all((found.lower <= found.expected) & (found.expected <= found.upper))


@pytest.mark.slow
def test_the_interval_is_binomial_for_a_known_life_and_wider_for_a_fitted_one():
    data = jh.Lifetimes([2, 3, 5, 7, 9, 10], [1, 1, 1, 1, 1, 0], weight=[1, 1, 1, 1, 1, 400])
    known = jh.fit("exponential", data, fixed={"rate": 0.01}).forecast(20, 0.9, replicates=20)
    assert (known.lower, known.upper) == stats.binom(400, -np.expm1(-0.2)).interval(0.9)
    counted, repeated = (
        jh.fit("exponential", d).forecast(200)
        for d in (data, jh.Lifetimes(data.time.repeat(data.weight.astype(int)), np.arange(405) < 5))
    )
    assert (counted.expected, counted.lower, counted.upper) == pytest.approx(
        (repeated.expected, repeated.lower, repeated.upper)
    )
    assert counted.upper - counted.lower > 3 * np.ptp(stats.binom(400, counted.expected / 400).interval(0.95))


@pytest.mark.slow
def test_a_forecast_keeps_the_exposure_of_earlier_stresses():
    time = np.append(np.linspace(1, 14, 14), [15, 15])
    rows = [(i, 0, min(t, 8), t <= 8, 0) for i, t in enumerate(time)] + [
        (i, 8, t, t < 15, 1) for i, t in enumerate(time) if t > 8
    ]
    data = jh.Lifetimes.from_frame(pd.DataFrame(rows, columns=["id", "a", "b", "e", "x"]), "b", "e", "a", id="id")
    fit = jh.fit("weibull", data, aft="x", fixed={"shape": 2})
    pace, scale = np.exp(-fit.params["aft:x"]), fit.params["scale"]
    risk = -np.expm1(((8 + 7 * pace) / scale) ** 2 - ((8 + 9 * pace) / scale) ** 2)
    assert fit.forecast(2, replicates=8).expected == pytest.approx(2 * risk)


def test_acceleration_factors_follow_from_the_activation_energy(fit):
    gap, energy = 11604.518 * (1 / 313.15 - 1 / 383.15), fit.params["aft:arrhenius(temp)"]
    found = fit.acceleration_factor({"temp": 110}, {"temp": 40}, method="wald")
    assert np.log([found.estimate, found.lower, found.upper]) / gap == pytest.approx(
        [energy, *fit.ci(method="wald")["aft:arrhenius(temp)"]], rel=1e-5
    )
    found = fit.acceleration_factor({"temp": 110}, {"temp": 40}, method="rstar")
    assert np.log([found.lower, found.upper]) / gap == pytest.approx(
        fit.ci(method="rstar")["aft:arrhenius(temp)"], abs=0.02 * fit.se["aft:arrhenius(temp)"]
    )
    assert energy == pytest.approx(0.6, abs=3 * fit.se["aft:arrhenius(temp)"])
    assert f": {energy:.4g} eV" in str(jh.fit("weibull", DATA, formula={"scale": "arrhenius(temp)"}))


def test_the_common_shape_test_is_the_ratio_of_separate_fits(fit):
    apart = sum(weibull_by_scipy(DATA.time[t == TEMP], DATA.event[t == TEMP])[2] for t in set(TEMP))
    test = fit.common_shape()
    assert (test.statistic, test.df) == pytest.approx((2 * (apart - jh.fit("weibull", DATA, aft="C(temp)").loglik), 2))


def test_the_log_rank_test_matches_lifelines_and_honours_counts_and_split_rows():
    from lifelines.statistics import multivariate_logrank_test

    time, lot = np.ceil(DATA.time / 50), ROWS["<b>lot"].to_numpy()
    ours, theirs = jh.log_rank(time, lot, event=DATA.event), multivariate_logrank_test(time, lot, DATA.event)
    assert (ours.statistic, ours.pvalue, ours.df) == pytest.approx((theirs.test_statistic, theirs.p_value, 2))
    split = jh.Lifetimes([*time / 2, *time], [0] * 75 + [*DATA.event], [*0 * time, *time / 2], 2)
    assert jh.log_rank(split, np.tile(lot, 2)).statistic == pytest.approx(
        jh.log_rank(time.repeat(2), lot.repeat(2), event=DATA.event.repeat(2)).statistic
    )


@pytest.mark.parametrize("estimate", [jh.kaplan_meier, jh.nelson_aalen, jh.turnbull])
def test_an_estimate_by_group_is_that_of_each_groups_rows(estimate):
    groups = estimate(DATA, by="temp")
    assert list(groups) == [80, 110, 140]
    assert groups[110].survival == pytest.approx(estimate(DATA.take(TEMP == 110)).survival)
    assert groups[80].at_risk([0, 1500]).tolist() == [25, np.sum(LIFE[:25] >= 1500)]
    assert "25" in [each.get_text() for each in groups.plot().texts]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["survival", "hazard", "density", "probability", "ttt", "residuals"])
def test_every_plot_takes_groups_and_keeps_text_as_text(fit, kind):
    ax = fit.plot(kind, by="<b>lot")
    ax.figure.canvas.draw()
    assert [each.get_text() for each in ax.get_legend().texts] == ["<b>lot = \\$a", "<b>lot = <i>c", "<b>lot = _b"]
    assert kind in ("ttt", "residuals") or ax.get_xlabel() == r"hours \$x\$"
    plt.close("all")


@pytest.mark.parametrize(
    ("model", "paper"), [("weibull", "Weibull"), ("lognormal", "lognormal"), ("loglogistic", "log-logistic")]
)
def test_a_model_is_straight_on_its_own_paper(model, paper):
    ax = jh.fit(model, DATA).plot("probability")
    t, height = ax.lines[0].get_data()
    assert paper in ax.get_ylabel()
    assert np.corrcoef(np.log(t), height)[0, 1] == pytest.approx(1, abs=1e-9)
    assert "suspensions" in [line.get_label() for line in ax.lines]


@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
def test_no_failure_and_a_fixed_shape_give_the_weibayes_bounds(model, tmp_path):
    with pytest.warns(jh.JaxhazWarning, match="No unit failed"):
        jh.fit(model, SURVIVORS, fixed={"shape": 2}).save(tmp_path / "fit.json")
    fit, total = jh.load(tmp_path / "fit.json", model), SURVIVORS.weight @ SURVIVORS.time**2
    bound = np.sqrt(total / np.log(10))
    assert fit.params["scale"] == pytest.approx(np.sqrt(total))
    assert fit.ci(0.9)["scale"] == pytest.approx((bound, np.inf))
    lives = fit.b_lives(10, 0.9)
    assert (lives.lower, lives.upper) == pytest.approx((bound * np.sqrt(-np.log(0.9)), np.inf))
    assert fit.band([1000], level=0.9).lower == pytest.approx(np.exp(-((1000 / bound) ** 2)))
    with pytest.raises(jh.DataError, match="fix all parameters but one"):
        jh.fit(model, SURVIVORS)


def test_a_demonstration_is_the_binomial_plan():
    claim = {"reliability": 0.9, "life": 1000, "confidence": 0.95}
    assert jh.demonstration("weibull", {"shape": 2}, **claim, units=10).time == pytest.approx(
        1000 * np.sqrt(np.log(0.05) / np.log(0.9) / 10)
    )
    units = jh.demonstration("weibull", {"shape": 2}, **claim, time=1500, failures=2).units
    assert stats.binom.cdf(2, units, 1 - 0.9**2.25) <= 0.05 < stats.binom.cdf(2, units - 1, 1 - 0.9**2.25)


def test_rows_with_a_missing_covariate_are_dropped_only_on_request():
    data = jh.Lifetimes.from_frame(
        ROWS.assign(temp=np.where(np.arange(75) % 10, TEMP, np.nan), other=np.nan), "hours $x$", "status"
    )
    with pytest.raises(jh.DataError, match='missing="drop"'):
        jh.fit("weibull", data, aft="temp")
    with pytest.warns(jh.JaxhazWarning, match="8 of 75 rows were dropped"):
        fit = jh.fit("weibull", data, aft="temp", missing="drop")
    assert (fit.dropped, fit.loglik) == (
        8,
        pytest.approx(quiet_fit("weibull", DATA.take(np.arange(75) % 10 > 0), aft="temp").loglik),
    )


@pytest.mark.slow
def test_the_verbs_give_what_python_does(fit, path, capsys, tmp_path):
    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    model = ["--model", "weibull", "--aft", "arrhenius(temp)"]
    assert run("fit", path, *model, "--at", "temp=40")["lives"][2]["lower"] == pytest.approx(
        fit.b_lives(10, at={"temp": 40}).lower
    )
    found = run(
        "forecast", path, *model, "--horizon", "100", "--bootstrap", "50", "--risks", str(tmp_path / "risks.csv")
    )
    assert found["expected"] == pytest.approx([pd.read_csv(tmp_path / "risks.csv")["risk within 100"].sum()])
    assert run("groups", path, "--by", "temp")["statistic"] == pytest.approx(jh.log_rank(DATA, "temp").statistic)
    assert (
        run("demonstration", "--fixed", "shape=2", "--reliability", "0.9", "--life", "1", "--time", "1")["units"] == 29
    )


@pytest.mark.slow
def test_the_report_has_a_section_for_each_job(path, tmp_path):
    flags = [
        "--models",
        "weibull",
        "--aft",
        "arrhenius(temp)",
        "--at",
        "temp=40",
        "--by",
        "<b>lot",
        "--horizon",
        "100",
        "500",
    ]
    assert main(["report", path, "-o", str(tmp_path / "page.html"), *flags]) == 0
    page = (tmp_path / "page.html").read_text()
    assert [
        word for word in ("<h2>Groups", "<h2>Acceleration", "<h2>Forecast", " eV", "&lt;i&gt;c") if word not in page
    ] == []
    assert [word for word in ("<b>", "<i>", "Left out") if word in page] == []
