import datetime

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import jaxhaz as jh
from jaxhaz.data.intake import as_lifetimes

DAYS = [datetime.timedelta(hours=12), datetime.timedelta(days=2)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jh.Lifetimes([1, np.nan]), "row 1 .*`time` is NaN"),
        (lambda: jh.Lifetimes([1, 2, -3]), "row 2 .*negative"),
        (lambda: jh.Lifetimes([np.inf]), "row 0 .*infinite"),
        (lambda: jh.Lifetimes([]), "no rows"),
        (lambda: jh.Lifetimes([1, "x"]), "row 1 .*not a number"),
        (lambda: jh.Lifetimes([[1, 2], [3, 4]]), "one column"),
        (lambda: jh.Lifetimes([1, 2], [1]), "`event` has 1 entries, but there are 2"),
        (lambda: jh.Lifetimes([1, 2], [1, 2]), "row 1 .*`event` is 2"),
        (lambda: jh.Lifetimes([1, 2], entry=[0, 3]), "row 1 .*after the exit"),
        (lambda: jh.Lifetimes([1, 2], weight=[1, -1]), "row 1 .*`weight` is negative"),
        (lambda: jh.Lifetimes([1, 2], limit=[3, 1]), "row 1 .*`limit`"),
        (lambda: jh.Lifetimes(np.ma.array([1, 2], mask=[0, 1])), "row 1 .*missing"),
        (lambda: jh.Lifetimes(pd.Series([1, None], dtype="Int64")), "row 1 .*missing"),
        (lambda: jh.Lifetimes(pl.Series([1, None])), "row 1 .*missing"),
        (lambda: jh.Lifetimes([1, 2], pd.Series([True, None], dtype="boolean")), "row 1 .*`event`"),
        (lambda: jh.Lifetimes(pd.to_datetime(["2020-01-01"])), "dates"),
        (lambda: jh.Lifetimes.intervals([2], [1]), "row 0 .*below"),
        (lambda: jh.Lifetimes.grouped([0, 1], [1, 2]), "3 edges"),
        (lambda: jh.Lifetimes.grouped([0, 2, 1], [1, 2]), "do not increase"),
        (lambda: jh.Lifetimes.from_frame({"hours": [1]}, time="hour"), "Did you mean `hours`"),
    ],
)
def test_bad_data_is_named(make, message):
    with pytest.raises(jh.DataError, match=message):
        make()


@pytest.mark.parametrize(
    "time",
    [
        [0.5, 2],
        (x for x in (0.5, 2)),
        np.ma.array([0.5, 2]),
        pd.Series([0.5, 2], [7, 3]),
        pl.Series([0.5, 2.0]),
        DAYS,
        pd.Series(DAYS),
        pl.Series(DAYS),
        pd.DataFrame({"t": [0.5, 2]}),
    ],
)
def test_containers_of_times(time):
    assert as_lifetimes(time).time.tolist() == [0.5, 2]


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_frames_keep_their_other_columns(frame):
    data = jh.Lifetimes.from_frame(
        frame({"t": [1.0, 2.0], "dead": [True, False], "site": ["a", "b"]}), time="t", event="dead"
    )
    assert data.to_frame().to_dict("list") == {"lower": [1, 2], "upper": [1, np.inf], "site": ["a", "b"]}


def test_later_changes_to_the_input_do_not_reach_the_data():
    time = np.array([1.0, 2.0])
    data = jh.Lifetimes(time)
    time[0] = 9
    assert data.time[0] == 1


def test_scipys_censored_data():
    censored = stats.CensoredData(uncensored=[1, 3, 4], left=[2], right=[5], interval=[[1, 2.5]])
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    assert jh.fit("weibull", censored).params == pytest.approx({"shape": shape, "scale": scale}, rel=1e-4)


def test_kaplan_meier_and_nelson_aalen_agree_with_scipy_and_lifelines():
    rng = np.random.default_rng(0)
    time, event, weight = rng.integers(3, 20, 80), rng.random(80) < 0.7, rng.integers(1, 4, 80)
    ours, theirs = jh.kaplan_meier(time, event), stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
    np.testing.assert_allclose(ours(np.arange(25)), theirs.evaluate(np.arange(25)), rtol=1e-12)
    np.testing.assert_allclose(
        ours.lower[:-1], theirs.confidence_interval(method="log-log").low.evaluate(ours.time[:-1]), rtol=1e-9
    )
    entry = np.where(rng.random(80) < 0.5, time - 2.5, 0)
    data = jh.Lifetimes(time, event, entry, weight)
    options = {"entry": entry, "weights": weight, "timeline": ours.time}
    np.testing.assert_allclose(
        jh.kaplan_meier(data).survival,
        lifelines.KaplanMeierFitter().fit(time, event, **options).survival_function_.iloc[:, 0],
        atol=1e-12,
    )
    np.testing.assert_allclose(jh.turnbull(data)(ours.time), jh.kaplan_meier(data).survival, atol=1e-7)
    aalen = lifelines.NelsonAalenFitter(nelson_aalen_smoothing=False).fit(time, event, timeline=ours.time)
    np.testing.assert_allclose(jh.nelson_aalen(time, event).cumulative_hazard, aalen.cumulative_hazard_.iloc[:, 0])


@pytest.mark.slow
def test_turnbull_on_current_status_data_is_the_isotonic_regression():
    rng = np.random.default_rng(0)
    look = np.sort(rng.uniform(0, 3, 200))
    failed = rng.exponential(size=200) < look
    estimate = jh.turnbull(jh.Lifetimes.intervals(np.where(failed, 0, look), np.where(failed, look, np.inf)))
    np.testing.assert_allclose(1 - estimate(look), optimize.isotonic_regression(failed * 1.0).x, atol=1e-5)


def test_total_time_on_test_is_chaubey_and_zhangs_equation():
    time = np.array([1.0, 2, 4, 9])
    share, lived = jh.ttt(time)
    np.testing.assert_allclose(share, np.arange(5) / 4)
    np.testing.assert_allclose(lived[1:], (np.cumsum(time) + np.arange(3, -1, -1) * time) / time.sum())
