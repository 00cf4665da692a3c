"""Expected information and plans, against the reference, closed forms, and the scores of simulated tests."""

import numpy as np
import pytest
from scipy import optimize, special
from support import bare_weibull, needs_reference, reference

import jaxhaz as jh
from jaxhaz.simulation.parametric import Parametric
from jaxhaz.simulation.truth import truth_of_model
from jaxhaz.studies.designs import designed, theta_of

LIFE = jh.models.weibull(shape=1.5, scale=2)
REMOVALS = [0, 0, 3, 0, 3, 0, 0, 5]


@needs_reference
@pytest.mark.parametrize("life", [LIFE, bare_weibull(shape=1.5, scale=2)])
def test_the_references_information_and_best_schemes(life):
    right = reference("research/values.json")["expected_information"]
    assert jh.information(life, 19, removals=REMOVALS) == pytest.approx(np.array(right["information"]), rel=1e-8)
    assert jh.information(life, 19, censor_count=8) == pytest.approx(np.array(right["type_II_n19_m8"]), rel=1e-8)
    for criterion, best in zip(("determinant", "trace", "B10"), right["best_of_84_plans_n10_m4"].values(), strict=True):
        found = jh.best_scheme(life, 10, 4, criterion)
        assert (list(found.removals), found.value) == (best["removals"], pytest.approx(best["value"], rel=1e-7))


def by_hand(
    rng, n, censor_time=np.inf, censor_count=None, whichever="first", removals=None, adapt_time=np.inf, group_size=1
):
    """One test of LIFE, a failure at a time: each time and the units that leave there, and whether one of them failed."""
    alive, rows = list(2 * rng.weibull(1.5, (n, group_size)).min(axis=1)), []
    count, now = len(removals) if removals else censor_count or n, 0.0
    while alive:
        due, done = min(alive), len(rows) >= count
        if (done or due > censor_time) if whichever == "first" else (done and due > censor_time):
            return [
                *rows,
                (
                    now if (done if whichever == "first" else now > censor_time) else censor_time,
                    len(alive) * group_size,
                    0,
                ),
            ]
        alive.remove(now := due)
        taken = removals[len(rows)] if removals and len(rows) < count - 1 and now <= adapt_time else 0
        alive, rows = list(rng.permutation(alive)[taken:]), [*rows, (now, (1 + taken) * group_size, 1)]
    return rows


def weibull_information(t, units, failed, entry=0.0):
    """Minus the Hessian of each test, as a textbook has it."""

    def bends(t):
        z, logs = (t / 2) ** 1.5, np.log(np.maximum(t, 1e-300) / 2)
        return np.array([z * logs**2, -z * (1 + 1.5 * logs) / 2, z * 1.5 * 2.5 / 4])

    return (
        units * (bends(t) - bends(entry + 0 * t))
        + failed * np.array([1 / 1.5**2, 1 / 2, -1.5 / 4]).reshape(3, *[1] * np.ndim(t))
    ).sum(-1)


def drawn(n, plan, count=20_000, life=LIFE):
    return Parametric(truth_of_model(life._family, theta_of(life)), designed(life, n, **plan), 0, compiled=False).draw(
        np.arange(count)
    )


PLANS = [
    {"censor_time": 1.5},
    {"censor_count": 8, "censor_time": 1.3},
    {"removals": REMOVALS, "censor_time": 1.3, "whichever": "last"},
    {"removals": REMOVALS, "adapt_time": 0.7},
    {"removals": REMOVALS, "group_size": 3},
    {"removals": REMOVALS, "group_size": 2, "adapt_time": 0.5, "censor_time": 1.0},
    {"group_size": 4},
]


@pytest.mark.slow
@pytest.mark.parametrize("plan", PLANS)
def test_the_information_and_the_simulator_agree_with_a_test_run_by_hand(plan):
    rng, expected = np.random.default_rng(0), jh.information(LIFE, 19, **plan)[[0, 0, 1], [0, 1, 1]]
    theirs = np.array([weibull_information(*np.array(by_hand(rng, 19, **plan)).T) for _ in range(2500)])
    rows = drawn(19, plan)
    ours = weibull_information(np.asarray(rows.time), rows.weight, np.asarray(rows.failed)).T
    for each in (theirs, ours):
        assert np.all(np.abs(each.mean(0) - expected) < 4 * each.std(0) / len(each) ** 0.5)


def test_records_have_their_closed_information():
    m = np.arange(1, 41)
    rows, logs = drawn(40, {"records": "upper"}, 3000), special.digamma(m)
    assert np.mean((rows.time[:, :40] / 2) ** 1.5, axis=0) == pytest.approx(m, rel=0.06)
    right = ((1 + logs) ** 2 + special.polygamma(1, m)).sum() / 1.5**2
    assert jh.information(LIFE, 40, records="upper")[0, 0] == pytest.approx(right, rel=1e-8)
    # The lower records of T are the upper ones of 1 / T.
    frechet = jh.expression("exp(-(t * scale)^(-shape))", form="cdf")(shape=1.5, scale=2)
    mirrored = jh.information(frechet, 40, records="lower", fixed={"scale": 2})
    assert mirrored == pytest.approx(right, rel=1e-7)
    assert np.mean((drawn(6, {"records": "lower"}, 3000, frechet).time[:, :6] * 2) ** -1.5, axis=0) == pytest.approx(
        m[:6], rel=0.06
    )


def test_random_censoring_a_mass_at_zero_causes_and_periods():
    exponential = jh.models.exponential
    assert jh.information(exponential(rate=2), 10, censor_random=exponential(rate=3)) == pytest.approx(10 * 0.4 / 4)
    lame = jh.instantaneous(exponential)(p=0.2, rate=2)
    assert jh.information(lame, 10) == pytest.approx(np.diag([10 / 0.16, 8 / 4]), abs=1e-7)
    both = jh.causes({"a": exponential, "b": exponential})(**{"a.rate": 1, "b.rate": 3})
    assert jh.information(both, 8) == pytest.approx(np.diag([2, 6 / 9]))
    p = -np.expm1(-0.5)
    assert jh.information(jh.discrete(exponential)(rate=0.5), 7) == pytest.approx(7 * (1 - p) / p**2)
    with pytest.raises(jh.ModelError, match="infinite"):
        jh.information(jh.models.weibull3(shape=1.5, scale=1, threshold=1), 10)


def test_a_plan_that_does_not_add_up_is_refused():
    for keywords, words in (
        ({"removals": [1, 1]}, "plans 2 failures and 2 withdrawals, but there are 10 units"),
        ({"adapt_time": 1}, "needs those"),
        ({"records": "upper", "censor_time": 3}, "no other censoring"),
        ({"censor": 3}, "Did you mean"),
    ):
        with pytest.raises(jh.JaxhazError, match=words):
            jh.information(LIFE, 10, **keywords)


def test_the_local_search_finds_the_scheme_that_trying_all_does(monkeypatch):
    whole = jh.best_scheme(LIFE, 18, 6, "B10")
    monkeypatch.setattr("jaxhaz.planning.optimal_designs._MOST_WORK", 0)
    local = jh.best_scheme(LIFE, 18, 6, "B10")
    assert local.removals == whole.removals and "local search" in str(local) and "all the schemes" in str(whole)


@pytest.mark.slow
def test_a_scheme_and_a_size_have_the_errors_that_they_promise():
    size = jh.sample_size(LIFE, 1.3, censor_time=1.5)
    smaller = jh.planned_test(LIFE, size.n - 1, censor_time=1.5)
    assert size.se["log B10"] <= np.log(1.3) / 1.959964 < smaller.se["log B10"]
    for plan in (size, jh.best_scheme(LIFE, 200, 120, "B10")):
        checked = plan.simulate(2000, seed=0)
        assert checked.simulated == pytest.approx(checked.expected, rel=0.08)


@pytest.mark.slow
def test_an_accelerated_test_is_the_best_by_a_direct_search_and_by_simulation():
    life, keywords = (
        jh.models.exponential(rate=1e-4),
        {"aft": "log(volts)", "coefficient": -3, "use": 10, "highest": 50},
    )

    def variance(point):
        """That of the log rate in use, extrapolated from two levels."""
        place, share = point
        failing = -np.expm1(-1e-4 * 200 * 125.0 ** np.array([place, 1]))
        return (1 / (share * failing[0]) + place**2 / ((1 - share) * failing[1])) / (1 - place) ** 2 / 1000

    right = optimize.minimize(
        variance,
        [0.5, 0.5],
        method="Nelder-Mead",
        bounds=[(0, 0.9), (0.1, 0.9)],
        options={"xatol": 1e-8, "fatol": 1e-14},
    )
    plan = jh.accelerated_test(life, 1000, censor_time=200, **keywords)
    assert plan.stresses == pytest.approx((10 * 5 ** right.x[0], 50), rel=1e-5)
    assert (plan.units[0], plan.value) == (round(1000 * right.x[1]), pytest.approx(right.fun, rel=1e-5))
    plan = jh.accelerated_test(
        bare_weibull(shape=2, scale=5e4),
        400,
        aft="arrhenius(temp)",
        coefficient=0.7,
        use=40,
        highest=120,
        censor_time=1000,
        levels=3,
    )
    checked = plan.simulate(1000, seed=0)
    assert sum(plan.units) == 400 and plan.units[1] == 80
    assert checked.simulated["log B10"] == pytest.approx(checked.expected["log B10"], rel=0.08)
    assert checked.simulated["aft:arrhenius(temp)"] == pytest.approx(checked.expected["aft:arrhenius(temp)"], rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "units"),
    [
        (jh.Lifetimes.progressive([0.2, 0.5, 0.9, 1.4, 2.0], [2, 0, 3, 1, 1], adapt_time=0.6), [2, 5]),
        (jh.Lifetimes.progressive([0.2, 0.5, 0.9, 1.4], [1, 0, 0, 2], group_size=3), [5, 2, 2, 8]),
        (jh.Lifetimes.records([0.7, 1.1, 2.5, 2.6, 3.4]), []),
        (jh.Lifetimes.records([3.1, 1.2, 0.5, 0.4, 0.1], "lower"), []),
    ],
)
def test_the_bootstrap_of_a_saved_design_reruns_it(data, units, tmp_path):
    assert data.weights()[~data.event].tolist() == units
    jh.fit("weibull", data).save(tmp_path / "fit.json")
    fit = jh.load(tmp_path / "fit.json")
    assert fit.data.plan == data.plan
    replicates = fit.bootstrap(400, seed=1)
    study = jh.simulate(fit.distribution, int(data.n) // data.plan.group_size, 400, seed=1, **data.plan.keywords)
    assert replicates.params["shape"] == pytest.approx(study.params["shape"], rel=1e-5)
    grid = jh.simulation_study(
        fit.distribution, int(data.n) // data.plan.group_size, 400, censoring=data.plan.keywords, seed=1
    )
    assert grid.cells[0].params["shape"] == pytest.approx(study.params["shape"], rel=1e-4)


def test_upper_records_have_their_closed_estimate():
    t = np.array([0.7, 1.1, 2.5, 2.6, 3.4])
    assert jh.fit("weibull", jh.Lifetimes.records(t)).params["shape"] == pytest.approx(5 / np.log(t[-1] / t).sum())
    with pytest.raises(jh.DataError, match="row 2.*no new upper record"):
        jh.Lifetimes.records([1, 2, 2])


def test_a_fixed_value_that_the_distribution_contradicts_is_refused():
    life = jh.models.weibull(shape=2, scale=3)
    assert jh.information(life, 10, fixed={"shape": 2}) == pytest.approx(np.array([[40 / 9]]))
    with pytest.raises(jh.JaxhazError, match="`shape` is fixed at 3, but is 2"):
        jh.sample_size(life, 1.5, fixed={"shape": 3})
