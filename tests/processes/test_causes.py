"""Labelled causes in batches, in studies and within intervals."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxhaz as jh
from jaxhaz.optimize.graph_problem import GraphProblem

MODEL = jh.causes({"wear": "weibull", "shock": "exponential"})
TRUTH = MODEL(**{"wear.shape": 2.5, "wear.scale": 10.0, "shock.rate": 0.05})


def sample(seed, n=120):
    rng = np.random.default_rng(seed)
    wear, shock = 10 * rng.weibull(2.5, n), rng.exponential(20, n)
    life = np.minimum(wear, shock)
    return jh.Lifetimes(life.clip(max=12), life < 12, cause=np.where(wear < shock, "wear", "shock"))


def test_fit_many_gives_each_data_sets_own_fit():
    datasets = [sample(seed, 60 + seed) for seed in range(10)]
    for fit, data in zip(jh.fit_many(MODEL, datasets), datasets, strict=True):
        assert fit.params["shock.rate"] == pytest.approx(np.sum(data.cause == "shock") / data.time.sum(), rel=1e-6)
        assert fit.se == pytest.approx(jh.fit(MODEL, data).se, rel=1e-4)
    assert fit.check().ok


def test_a_study_of_causes_has_the_spread_that_their_counts_give():
    found = jh.simulate(TRUTH, 200, 400, censor_time=12, seed=0)
    assert found.rmse["shock.rate"] == pytest.approx(0.05 / np.sqrt(200 * TRUTH.incidence(12, "shock")), rel=0.12)
    assert list(found.coverage.values()) == pytest.approx([0.95] * 3, abs=0.035)


@pytest.mark.slow
def test_a_grid_of_studies_takes_causes():
    table = jh.simulation_study(TRUTH, [200], studies=400, censoring=[{"censor_time": 12}], seed=0).to_frame()
    rate = table[table.parameter == "shock.rate"].iloc[0]
    assert rate.rmse == pytest.approx(0.05 / np.sqrt(200 * TRUTH.incidence(12, "shock")), rel=0.12)


@pytest.mark.slow
def test_a_failure_within_an_interval_adds_its_causes_incidence_there():
    exact = sample(0)
    lower = exact.time // 3 * 3
    data = jh.Lifetimes.intervals(lower, np.where(exact.event, lower + 3, np.inf), cause=exact.cause)
    fit = jh.fit(MODEL, data)
    p = fit.params
    wear, shock = stats.weibull_min(p["wear.shape"], scale=p["wear.scale"]), stats.expon(scale=1 / p["shock.rate"])
    densities = {"wear": lambda t: wear.pdf(t) * shock.sf(t), "shock": lambda t: shock.pdf(t) * wear.sf(t)}
    chances = [
        integrate.quad(densities[cause], low, high)[0] if cause else wear.sf(low) * shock.sf(low)
        for low, high, cause in zip(data.lower, data.upper, data.cause, strict=True)
    ]
    assert fit.loglik == pytest.approx(np.log(chances).sum(), abs=1e-7)
    assert fit.bootstrap(150, seed=0).se["shock.rate"] == pytest.approx(fit.se["shock.rate"], rel=0.25)


def test_causes_that_share_nothing_are_never_solved_together(monkeypatch):
    lives, sizes, solve = np.random.default_rng(0).weibull(2, (12, 600)), set(), GraphProblem.solve
    monkeypatch.setattr(GraphProblem, "solve", lambda self, *a, **k: sizes.add(len(self.names)) or solve(self, *a, **k))
    data = jh.Lifetimes(lives.min(axis=0), np.ones(600), cause=lives.argmin(axis=0) + 1)
    fit = jh.fit(jh.causes(dict.fromkeys(range(1, 13), "weibull")), data)
    assert (fit.status, sizes) == ("converged", {2})
    alone = jh.fit("weibull", data.time, data.cause == "7")
    assert (fit.params["7.shape"], fit.se["7.scale"]) == pytest.approx((alone.params["shape"], alone.se["scale"]))


def test_an_average_without_a_cause_does_not_count_that_causes_failures():
    rows = {"id": np.arange(24) // 6, "time": np.arange(1.0, 25), "cause": np.resize(["a", "b", "c"], 24)}
    data = jh.Lifetimes.from_frame(rows, "time", cause="cause", recurrent=True)
    fit = jh.fit(jh.causes(dict.fromkeys("abc", "exponential")), data)
    assert fit.standardized().expected_failures(5) == pytest.approx(5 * sum(fit.params.values()))
    with pytest.raises(jh.ModelError, match="once a cause is removed"):
        fit.standardized().without("a").expected_failures(5)
