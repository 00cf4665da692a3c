"""A count is that many rows."""

import numpy as np
import pytest
from scipy import stats
from support import weibull_by_scipy

import jaxhaz as jh
from jaxhaz.simulation.replicating import parametric_of

TIME = np.array([230, 334, 423, 990, 1009, 1510, 50, 150, 250, 350, 450, 550, 750, 1050, 1250, 1550, 2050.0])
COUNT = np.array([1] * 6 + [280, 150, 120, 110, 100, 100, 110, 120, 40, 10, 2])
FAILED = np.arange(len(TIME)) < 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*replicates have no estimate")
def test_the_parametric_bootstrap_of_counts_is_that_of_their_rows():
    counted = jh.fit("weibull", jh.Lifetimes(TIME, FAILED, weight=COUNT))
    repeated = jh.fit("weibull", np.repeat(TIME, COUNT), np.repeat(FAILED, COUNT))
    limits = [fit.bootstrap(4000, seed=0).ci()["shape"] for fit in (counted, repeated)]
    assert limits[0] == pytest.approx(limits[1], rel=1e-6)
    # Against simulating each of the 1,148 units, suspended as the Kaplan–Meier estimate of the censoring says.
    rng, shapes, censoring = np.random.default_rng(0), [], jh.kaplan_meier(jh.Lifetimes(TIME, ~FAILED, weight=COUNT))
    while len(shapes) < 2000:
        life = counted.params["scale"] * rng.weibull(counted.params["shape"], COUNT.sum())
        stop = TIME[6:][np.searchsorted(1 - censoring(TIME[6:]), rng.random(len(life)))]
        if np.any(life < stop):
            shapes.append(weibull_by_scipy(np.minimum(life, stop), life < stop)[0])
    replicates = counted.bootstrap(10_000, seed=0)
    assert stats.ks_2samp(replicates.params["shape"][replicates.ok], shapes).pvalue > 0.01


@pytest.mark.slow
def test_a_crowd_is_simulated_by_its_failures_and_spreads_as_the_information_says():
    time, count = [*np.linspace(200, 990, 40), 400, 700, 1000], [1] * 40 + [45_000] * 3
    fit = jh.fit("weibull", jh.Lifetimes(time, np.arange(43) < 40, weight=count))
    assert parametric_of(fit._record, 0)[0].size < 200
    for kind, within in (("parametric", 0.1), ("cases", 0.4)):
        assert fit.bootstrap(1000, seed=0, kind=kind).se["shape"] == pytest.approx(fit.se["shape"], rel=within)


def test_knots_are_placed_by_units_and_ties_are_no_obstacle():
    time, count = np.arange(1.0, 13.0), np.array([30, 1, 1, 9, 1, 1, 12, 1, 1, 1, 1, 2])
    for df in (2, 3, 5):
        counted = jh.models.royston_parmar(data=jh.Lifetimes(time, weight=count), df=df)
        repeated = jh.models.royston_parmar(data=np.repeat(time, count), df=df)
        assert counted.recipe == repeated.recipe
        assert len(counted.parameters) == df + 1
    # Without ties they are the quantiles of the log times.
    knots = jh.models.royston_parmar(data=time, df=2).recipe["royston_parmar"]
    assert knots == pytest.approx([1, np.sqrt(6 * 7), 12])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["least_squares", "spacing"])
def test_criteria_that_rank_units_count_them_too(method):
    time, count = np.array([1.0, 2.5, 3, 4.5, 7, 9]), np.array([1, 3, 2, 1, 2, 4])
    counted = jh.fit("weibull", jh.Lifetimes(time, time < 9, weight=count), method=method)
    repeated = jh.fit("weibull", np.repeat(time, count), np.repeat(time < 9, count), method=method)
    assert (counted.params, counted.se) == (pytest.approx(repeated.params), pytest.approx(repeated.se))
