"""Rows of one unit belong together."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE, bare_weibull, needs_reference, reference

import jaxhaz as jh
from jaxhaz.cli.main import main
from jaxhaz.simulation.replicating import cases_of, parametric_of
from jaxhaz.simulation.samplers import lifetimes_of

STEPS = np.array([0, 40, 60, 75, np.inf])


def step_test(n=120, seed=0, effect=-0.5):
    """Units whose stress rises by 1 at each step. Life ends when the exposure reaches a Weibull(3, 90) draw."""
    rows = []
    for unit, budget in enumerate(90 * np.random.default_rng(seed).weibull(3, n)):
        for stress, (start, stop) in enumerate(itertools.pairwise(STEPS)):
            end = start + budget * np.exp(effect * stress)
            rows.append((unit, start, min(end, stop), end <= stop, stress))
            budget -= (stop - start) * np.exp(-effect * stress)
            if end <= stop:
                break
    return pd.DataFrame(rows, columns=["unit", "start", "stop", "event", "stress"])


def by_unit(frame):
    return jh.Lifetimes.from_frame(frame, "stop", "event", "start", id="unit")


@pytest.mark.parametrize("model", ["weibull", bare_weibull])
def test_exposure_accumulates_over_a_units_rows(model):
    frame = step_test()
    fit = jh.fit(model, by_unit(frame.sample(frac=1, random_state=0)), aft="stress")
    shape, scale, effect = fit.params.values()
    pace = np.exp(-effect * frame.stress)
    exposure = ((frame.stop - frame.start) * pace).groupby(frame.unit).sum().to_numpy() / scale
    by_hand = np.log(shape / scale * exposure ** (shape - 1) * pace[frame.event]) - exposure**shape
    assert (fit.n, fit.loglik) == (120, pytest.approx(by_hand.sum(), abs=1e-8))
    assert fit.check().ok
    assert np.bincount(frame.unit.sample(frac=1, random_state=0), fit.residuals()) == pytest.approx(exposure**shape)


@needs_reference
@pytest.mark.parametrize("model", ["weibull", bare_weibull])
def test_the_step_stress_reference(model):
    expected = reference("studies.json")["step_stress"]
    fit = jh.fit(model, jh.read_lifetimes(REFERENCE / "step_stress.csv", id="id"), aft="stress")
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert list(fit.params.values()) == pytest.approx(list(expected["params"].values()), rel=1e-3)
    assert list(fit.se.values()) == pytest.approx(list(expected["se"].values()), rel=1e-3)


def test_without_id_chained_rows_keep_their_meaning_and_are_warned_of():
    frame = step_test()
    with pytest.warns(jh.JaxhazWarning, match="id="):
        fit = jh.fit("weibull", jh.Lifetimes.from_frame(frame, "stop", "event", "start"), aft="stress")
    # Constant since age 0, a Weibull's time ratio is a hazard ratio.
    assert fit.loglik == pytest.approx(jh.fit("weibull", by_unit(frame), ph="stress").loglik)


@pytest.mark.slow
def test_both_bootstraps_and_the_jackknife_go_by_unit():
    fit = jh.fit("weibull", by_unit(step_test()), aft="stress")
    for sampler, _ in (cases_of(fit._record, 0), parametric_of(fit._record, 0)):
        rows = sampler.draw(np.arange(8))
        assert [lifetimes_of(rows, lane).n for lane in range(8)] == [120] * 8
        assert [lifetimes_of(rows, lane).events for lane in range(8)] == [120] * 8
    for kind in ("parametric", "cases"):
        replicates = fit.bootstrap(600, seed=0, kind=kind)
        assert replicates.se == pytest.approx(fit.se, rel=0.25)
    assert replicates._jackknife[1].sum() == 120


def test_a_unit_that_outlives_its_record_goes_on_through_the_planned_steps():
    sampler = parametric_of(jh.fit("weibull", by_unit(step_test()), aft="stress")._record, 0)[0]
    assert sampler.study.entry[sampler.study.weight > 0].tolist() == STEPS[:4].tolist() * 120


@pytest.mark.slow
def test_futures_that_no_like_unit_shows_are_warned_of():
    frame = step_test()
    fit = jh.fit("weibull", by_unit(frame.assign(size=np.sin(frame.unit))), ph="stress + size")
    with pytest.warns(jh.JaxhazWarning, match='kind="cases"'):
        fit.bootstrap(8, seed=0)


@needs_reference
def test_the_transplant_patients_are_counted_once(capsys):
    assert main(["fit", str(REFERENCE / "heart.csv"), "--id", "id", "--model", "weibull", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == 103


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"time": [5, 8], "entry": [0, 4], "event": [0, 1]}, "lasts until 5"),
        ({"time": [5, 8], "entry": [0, 5], "event": [1, 1]}, "fail"),
        ({"time": [5, 8], "entry": [0, 5], "event": [0, 1], "weight": [1, 2]}, "weight"),
        ({"time": [5, 8], "event": [0, 1]}, "entry"),
    ],
)
def test_rows_that_cannot_be_one_life_are_refused(rows, message):
    with pytest.raises(jh.DataError, match=message):
        jh.Lifetimes(**rows, id=["a", "a"])


@pytest.mark.slow
@pytest.mark.parametrize("end", [1e3, 99999, 1e30])
def test_an_open_end_typed_as_a_huge_number_is_simulated_as_one(end):
    life = 10 * np.random.default_rng(0).weibull(2, 150)
    lower, upper = np.minimum(np.floor(life), 6), np.where(life < 6, np.ceil(life), np.inf)
    spreads = [
        jh.fit("weibull", jh.Lifetimes.intervals(lower, np.minimum(upper, top))).bootstrap(200, seed=0).se
        for top in (np.inf, end)
    ]
    assert spreads[1] == pytest.approx(spreads[0], rel=1e-5)
