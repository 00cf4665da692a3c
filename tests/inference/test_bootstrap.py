import io
import itertools
import sys

import numpy as np
import pytest
from scipy import stats
from support import bare_hjorth, bare_weibull, censored_weibull, slow, weibull_by_scipy

import jaxhaz as jh
from jaxhaz.simulation.replicating import cases_of, parametric_of
from jaxhaz.simulation.samplers import lifetimes_of

pytestmark = pytest.mark.xdist_group("bootstrap")
TIME = np.random.default_rng(0).exponential(2, 100)


def drawn(fit, count=256, **options):
    sampler, words = parametric_of(fit._record, 0, **options)
    rows = sampler.draw(np.arange(count))
    sets = [lifetimes_of(rows, i) for i in range(count)]
    return [data.take(data.weight > 0) for data in sets], words


@pytest.mark.slow
@pytest.mark.parametrize("model", [jh.models.weibull, bare_weibull])
@pytest.mark.parametrize("kind", ["parametric", "cases"])
def test_each_replicate_is_the_maximum_of_its_own_data(model, kind):
    fit = jh.fit(model, censored_weibull())
    replicates = fit.bootstrap(300, seed=5, kind=kind)
    rows = (parametric_of if kind == "parametric" else cases_of)(fit._record, 5)[0].draw(np.arange(256))
    for i in range(0, 256, 16):
        data = lifetimes_of(rows, i)
        assert data.n == 100
        assert (replicates.params["shape"][i], replicates.params["scale"][i]) == pytest.approx(
            weibull_by_scipy(data.time, data.event, data.weight)[:2], rel=1e-6
        )


@pytest.mark.slow
def test_exponential_replicates_and_intervals_follow_the_exact_gamma_law():
    fit = jh.fit("exponential", TIME)
    replicates, rate = fit.bootstrap(40_000, seed=1), fit.params["rate"]
    pivot = stats.gamma(100, scale=1 / 100)
    assert stats.kstest(rate / replicates.params["rate"], pivot.cdf).pvalue > 0.01
    assert abs(np.corrcoef(replicates.params["rate"][1:], replicates.params["rate"][:-1])[0, 1]) < 0.02
    exact = rate * pivot.ppf([0.025, 0.975])
    assert replicates.ci(method="percentile")["rate"] == pytest.approx(rate**2 / exact[::-1], rel=4e-3)
    for method in ("auto", "basic", "studentized", "bca"):
        assert replicates.ci(method=method)["rate"] == pytest.approx(exact, rel=4e-3)


@pytest.mark.slow
def test_case_intervals_agree_with_scipys():
    replicates = jh.fit("exponential", TIME).bootstrap(40_000, seed=1, kind="cases")
    for method in ("percentile", "bca"):
        theirs = stats.bootstrap(
            (TIME,), lambda x, axis: 1 / x.mean(axis), n_resamples=40_000, method=method, rng=0
        ).confidence_interval
        assert replicates.ci(method=method)["rate"] == pytest.approx(theirs, rel=6e-3)
    median = replicates.derive(lambda d: d.quantile(0.5), method="bca")
    theirs = stats.bootstrap(
        (TIME,), lambda x, axis: np.log(2) * x.mean(axis), n_resamples=40_000, rng=0
    ).confidence_interval
    assert (median.lower, median.upper) == pytest.approx(theirs, rel=6e-3)


@pytest.mark.slow
def test_a_replicate_depends_on_its_seed_and_number_alone(monkeypatch):
    fit = jh.fit("weibull", censored_weibull())
    many = fit.bootstrap(700, seed=3).params["shape"]
    np.testing.assert_array_equal(fit.bootstrap(50, seed=3).params["shape"], many[:50])
    assert not np.isin(fit.bootstrap(50, seed=4).params["shape"], many).any()
    monkeypatch.setenv("JAXHAZ_MEMORY_MB", "2")
    np.testing.assert_allclose(fit.bootstrap(700, seed=3).params["shape"], many, rtol=1e-12)


def test_a_long_run_in_parts_gives_the_replicates_of_a_short_one(monkeypatch):
    fit = jh.fit("weibull", censored_weibull())
    short, long = (fit.bootstrap(count, seed=3) for count in (3000, 6000))
    assert long.ok.all()
    np.testing.assert_array_equal(long.params["shape"][:3000], short.params["shape"])
    monkeypatch.setattr("jaxhaz.core.refitting.PART", 2500)
    np.testing.assert_array_equal(fit.bootstrap(6000, seed=3).params["shape"], long.params["shape"])


@pytest.mark.slow
def test_a_bare_hazard_gives_the_replicates_of_its_closed_form():
    time = jh.models.hjorth(beta=0.3, gamma=0.05, delta=0.5).sample(100, seed=1)
    closed, bare = (
        jh.fit(model, np.minimum(time, 2), time < 2).bootstrap(1000, seed=0) for model in ("hjorth", bare_hjorth)
    )
    assert closed.ok.all()
    for name, values in closed.params.items():
        np.testing.assert_allclose(bare.params[name], values, rtol=1e-4, atol=1e-8)


def test_censoring_at_a_time_or_a_count_is_kept():
    sets, words = drawn(jh.fit("weibull", censored_weibull()))
    assert "fixed time 12" in words
    assert all((data.time[~data.event] == 12).all() and data.time.max() <= 12 for data in sets)
    assert len({data.events for data in sets}) > 5
    last = np.sort(TIME)[39]
    sets, words = drawn(jh.fit("weibull", np.minimum(TIME, last), last >= TIME))
    assert "failure number 40" in words
    assert all(data.events == 40 and (data.time[~data.event] == data.time[data.event].max()).all() for data in sets)


@pytest.mark.slow
def test_random_censoring_and_entry_ages_are_kept():
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 3, 100)
    life, stop = np.sqrt(entry**2 + 9 * rng.exponential(size=100)), entry + rng.uniform(0, 4, 100)
    fit = jh.fit("weibull", jh.Lifetimes(np.minimum(life, stop), life < stop, entry))
    sets, _ = drawn(fit)
    assert all(np.array_equal(np.sort(data.entry), np.sort(entry)) for data in sets)
    assert np.mean([data.events for data in sets]) == pytest.approx(fit.events, rel=0.06)
    replicates = fit.bootstrap(1000, seed=0)
    assert np.median(replicates.params["shape"]) == pytest.approx(fit.params["shape"], abs=0.15 * fit.se["shape"])


def test_inspection_times_are_kept():
    edges = np.array([0, 1, 2, 4, np.inf])
    fit = jh.fit("weibull", jh.Lifetimes.grouped(edges, np.histogram(TIME, edges)[0]))
    sets, _ = drawn(fit)
    assert {pair for data in sets for pair in zip(data.lower, data.upper, strict=True)} == set(
        itertools.pairwise(edges)
    )
    counts = np.mean([np.histogram(data.lower, edges)[0] for data in sets], axis=0)
    np.testing.assert_allclose(counts, 100 * np.diff(fit.distribution.cdf(edges)), atol=1)


@pytest.mark.parametrize("design", ["own inspections", "current status", "detection limit", "right truncation"])
@pytest.mark.slow
def test_other_designs_give_replicates_as_spread_as_the_errors_say(design):
    rng = np.random.default_rng(2)
    life, look = 2 * rng.weibull(1.5, 400), rng.uniform(0.3, 3, 400)
    data = {
        "own inspections": lambda: jh.Lifetimes.intervals(life // look * look, (life // look + 1) * look),
        "current status": lambda: jh.Lifetimes.intervals(
            np.where(life < look, 0, look), np.where(life < look, look, np.inf)
        ),
        "detection limit": lambda: jh.Lifetimes.intervals(np.where(life < 1, 0, life), np.maximum(life, 1)),
        "right truncation": lambda: jh.Lifetimes(life[life < 2 + look], limit=(2 + look)[life < 2 + look]),
    }[design]()
    fit = jh.fit("weibull", data)
    replicates = fit.bootstrap(600, seed=0)
    assert replicates.se == pytest.approx(fit.se, rel=0.15)
    assert np.median(replicates.params["shape"]) == pytest.approx(fit.params["shape"], abs=0.25 * fit.se["shape"])


@pytest.mark.slow
def test_replicates_without_an_estimate_are_kept_and_counted():
    fit = jh.fit("exponential", jh.Lifetimes([1, 5], [1, 0], weight=[1, 99]))
    with pytest.warns(jh.JaxhazWarning, match=r"of 2000 replicates have no estimate \(\d+ no failures\)"):
        replicates = fit.bootstrap(2000, seed=0)
    assert np.mean(~replicates.ok) == pytest.approx(np.exp(-500 / 496), abs=0.04)
    assert np.array_equal(np.isnan(replicates.params["rate"]), ~replicates.ok)


def test_progress_shows_on_a_terminal_only(monkeypatch):
    fit = jh.fit("exponential", TIME)
    for terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        fit.bootstrap(1000, seed=0)
        assert ("bootstrap" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    "arguments", [{"n": 0}, {"n": 2.5}, {"kind": "smooth"}, {"seed": -1}, {"executor": 4}, {"censoring": "none"}]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(jh.JaxhazError):
        jh.fit("exponential", TIME).bootstrap(**arguments)


@pytest.mark.slow
def test_simulate_finds_the_exact_bias_and_error_of_the_exponential_rate():
    result = jh.simulate(jh.models.exponential(rate=2), 100, 40_000, censor_count=20, seed=0)
    assert result.bias["rate"] == pytest.approx(2 / 19, abs=0.01)
    assert result.rmse["rate"] == pytest.approx(2 * np.sqrt(22 / (19 * 18)), rel=0.02)
    covered = np.diff(stats.gamma.cdf(20 * np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(20)), 20))[0]
    assert result.coverage["rate"] == pytest.approx(covered, abs=0.004)
    random = jh.simulate(jh.models.exponential(rate=2), 100, 2000, censor_random=jh.models.exponential(rate=2), seed=0)
    assert np.mean((random.params["rate"] / random.se["rate"]) ** 2) == pytest.approx(
        50, rel=0.02
    )  # Half the units fail.


@pytest.mark.parametrize("model", [jh.models.weibull, slow(bare_weibull)])
def test_fit_many_gives_each_data_sets_own_fit(model):
    sets = [censored_weibull(10 + 7 * i, i, 0.7 + i / 10, 10.0 ** (i % 3), 1.5 * 10.0 ** (i % 3)) for i in range(16)]
    with pytest.warns(jh.JaxhazWarning, match=r"1 of 17 fits did not converge \(1 unbounded\)"):
        *fits, odd = jh.fit_many(model, [*sets, [3.0, 3.0]])
    assert odd.status == "unbounded"
    for fit, data in zip(fits, sets, strict=True):
        assert (*fit.params.values(), fit.loglik) == pytest.approx(weibull_by_scipy(data.time, data.event), rel=1e-6)
    assert fits[3].se == pytest.approx(jh.fit(model, sets[3]).se, rel=1e-4)
    assert fits[3].check().ok
    with pytest.raises(jh.DataError, match=r"Data set 1 .*row 2"):
        jh.fit_many(model, [[1, 2], [1, 2, -3]])
