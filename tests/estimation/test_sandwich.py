"""What a sandwich changes: the meaning of weights, profile intervals and likelihood ratios."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import bare_weibull, weibull_by_scipy

import jaxhaz as jh
from jaxhaz.cli.main import main

TIME = 10 * np.random.default_rng(4).weibull(1.3, 12)
COUNTS = np.array([30, 5, 80, 12, 44, 7, 100, 23, 9, 61, 15, 38.0])


def repeated(times):
    return jh.Lifetimes(np.tile(TIME, times), covariates={"unit": np.tile(np.arange(12), times)})


def sandwich_by_hand(weight, meat):
    """The error of the Weibull's shape, from differences of SciPy's log density."""
    at, step = np.array(weibull_by_scipy(TIME, np.ones(12), weight)[:2]), 1e-4 * np.eye(2)

    def scores(p):
        logs = [[stats.weibull_min.logpdf(TIME, q[0], scale=q[1]) for q in (p + h, p - h)] for h in step]
        return np.array([(up - down) / 2e-4 for up, down in logs])

    bread = np.linalg.inv([(scores(at + h) - scores(at - h)) @ weight / 2e-4 for h in step])
    return np.sqrt((bread @ (scores(at) * meat) @ scores(at).T @ bread)[0, 0])


@pytest.mark.parametrize("model", ["weibull", bare_weibull])
@pytest.mark.parametrize("nudge", [0, 0.001])
@pytest.mark.parametrize(
    ("kind", "power", "words"), [("count", 1, "counts of units"), ("sampling", 2, "sampling weights")]
)
def test_a_stated_kind_decides_the_errors_whether_or_not_the_weights_are_whole(model, nudge, kind, power, words):
    weight = COUNTS + nudge * (np.arange(12) == 0)
    fit = jh.fit(model, jh.Lifetimes(TIME, weight=weight, weight_kind=kind), robust=True)
    assert fit.se["shape"] == pytest.approx(sandwich_by_hand(weight, weight**power), rel=1e-5)
    assert f"Weights: {words}." in str(fit)


def test_whole_weights_of_no_stated_kind_are_counts_with_a_warning():
    with pytest.warns(jh.JaxhazWarning, match="weights are whole numbers.*weight_kind"):
        fit = jh.fit("weibull", jh.Lifetimes(TIME, weight=COUNTS), robust=True)
    assert fit.se["shape"] == pytest.approx(sandwich_by_hand(COUNTS, COUNTS), rel=1e-5)
    assert "counts of units, guessed" in str(fit)
    with warnings.catch_warnings(action="error"):
        assert "sampling weights, guessed" in str(jh.fit("weibull", jh.Lifetimes(TIME, weight=COUNTS / 7), robust=True))


def test_the_kind_is_kept_by_every_way_in_and_by_saving(tmp_path, capsys):
    frame, path = pd.DataFrame({"time": TIME, "w": COUNTS}), str(tmp_path / "survey.csv")
    frame.to_csv(path, index=False)
    right = pytest.approx(sandwich_by_hand(COUNTS, COUNTS**2), rel=1e-5)
    for data in (
        jh.Lifetimes.intervals(TIME, TIME, weight=COUNTS, weight_kind="sampling").take(np.arange(12)[::-1]),
        jh.Lifetimes.from_frame(frame, "time", weight="w", weight_kind="sampling"),
        jh.read_lifetimes(path, weight="w", weight_kind="sampling"),
    ):
        jh.fit("weibull", data, robust=True).save(tmp_path / "fit.json")
        assert jh.fit("weibull", jh.load(tmp_path / "fit.json").data, robust=True).se["shape"] == right
    assert (
        main(["fit", path, "--model", "weibull", "--weight", "w", "--weight-kind", "sampling", "--robust", "--json"])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["weight_kind"], printed["se"]["shape"]) == ("sampling", right)


@pytest.mark.slow
def test_the_bootstrap_of_sampling_weights_draws_rows_however_they_are_scaled():
    whole, scaled = (jh.Lifetimes(TIME, weight=COUNTS / by, weight_kind="sampling") for by in (1, 7))
    ours, theirs = (jh.fit("weibull", data).bootstrap(50, kind="cases", seed=0) for data in (whole, scaled))
    assert ours.se == pytest.approx(theirs.se, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weight": COUNTS, "weight_kind": "counts"}, "count"), ({"weight_kind": "count"}, "have none")],
)
def test_a_kind_that_means_nothing_is_refused(options, message):
    with pytest.raises(jh.JaxhazError, match=message):
        jh.Lifetimes(TIME, **options)


@pytest.mark.parametrize("null", [("weibull", {"shape": 1}), ("exponential", None)])
def test_repeating_each_clusters_rows_adds_no_evidence(null):
    def tested(times):
        data = repeated(times)
        full = jh.fit("weibull", data, cluster="unit")
        return full, full.likelihood_ratio(jh.fit(null[0], data, fixed=null[1], cluster="unit"))

    (once, first), (often, second) = tested(1), tested(20)
    plain = jh.fit("weibull", TIME)
    ratio = 2 * (plain.loglik - stats.expon.logpdf(TIME, scale=TIME.mean()).sum())
    if null[1]:  # Rao and Scott's correction.
        assert first.pvalue == pytest.approx(
            stats.chi2.sf(ratio * (plain.se["shape"] / once.se["shape"]) ** 2, 1), rel=1e-5
        )
    assert second.pvalue == pytest.approx(first.pvalue, rel=1e-5)
    assert second.pvalue > 1e4 * stats.chi2.sf(20 * ratio, 1)
    assert often.ci(method="profile")["shape"] == pytest.approx(once.ci(method="profile")["shape"], rel=1e-4)
    assert "adjusted for the sandwich" in often._table(method="profile").text()


def test_an_adjusted_profile_interval_ends_where_the_adjusted_test_rejects():
    data = jh.Lifetimes(TIME, weight=COUNTS, weight_kind="sampling")
    fit = jh.fit("weibull", data, robust=True)
    for end in fit.ci(method="profile")["shape"]:
        null = jh.fit("weibull", data, fixed={"shape": end}, robust=True)
        assert fit.likelihood_ratio(null).pvalue == pytest.approx(0.05, rel=1e-3)
