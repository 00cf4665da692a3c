"""A user's own structure, against the same effect written as a covariate."""

import dataclasses
import functools

import numpy as np
import pytest
from oracles.simulated_processes import PROCESSES, fit_rows
from support import bare_weibull

import jaxhaz as jh


@dataclasses.dataclass(frozen=True)
class Hurried(jh.Structure):
    name: str = "x"

    def domains(self):
        return {"hurry": jh.real}

    def columns(self):
        return (self.name,)

    def changed(self, rate, row):
        return rate.accelerated(row.params["hurry"] * row.column(self.name))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inside", "gamma", "background", "kijima2"])
def test_it_composes_with_the_others(name):
    rows, options, _ = PROCESSES[name](np.random.default_rng(1), 120)
    rows = rows.assign(z=rows.get("id", np.arange(len(rows))) % 2)
    ours, theirs = (
        fit_rows(rows, options, structure=functools.partial(Hurried, name="z")),
        fit_rows(rows, options, aft="z"),
    )
    assert (ours.loglik, ours.params["hurry"]) == pytest.approx((theirs.loglik, -theirs.params["aft:z"]), abs=1e-5)
    assert (ours.se["hurry"], ours.check().failed) == (pytest.approx(theirs.se["aft:z"], rel=1e-4), ())


def test_it_is_predicted_from_profiled_and_saved(tmp_path):
    rows, at = PROCESSES["inside"](np.random.default_rng(1), 120)[0], {"x": [1, -1]}
    ours, theirs = fit_rows(rows, {"model": bare_weibull}, structure=Hurried), fit_rows(rows, {}, aft="x")
    assert ours.predict(at).quantile(0.3) == pytest.approx(theirs.predict(at).quantile(0.3), rel=1e-5)
    assert ours.ci(method="profile")["hurry"][::-1] == pytest.approx(
        -np.array(theirs.ci(method="profile")["aft:x"]), abs=1e-4
    )
    ours.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json", bare_weibull, structure=Hurried).params == ours.params
    with pytest.raises(jh.ModelError, match="structure="):
        jh.load(tmp_path / "fit.json", bare_weibull)


class LooksAhead(jh.Structure):
    def changed(self, rate, row):
        return rate.multiplied(row.failed)


class Branches(jh.Structure):
    def changed(self, rate, row):
        return rate.multiplied(1.0 if row.entry > 2 else 0.0)


class ForgetsToReturn(jh.Structure):
    def changed(self, rate, row):
        rate.multiplied(1.0)


class Misspells(jh.Structure):
    def changed(self, rate, row):
        return rate.multiplied(row.params["hurry"])


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (LooksAhead, "LooksAhead.*row.earlier"),
        (Branches, "Branches.*`if`"),
        (ForgetsToReturn, "ForgetsToReturn.*return"),
        (Misspells, "Misspells.*hurry"),
        (jh.Structure, "changed"),
        ("frailty", "subclass of jh.Structure"),
    ],
)
def test_a_mistake_in_one_is_named(structure, message):
    with pytest.raises(jh.ModelError, match=message):
        jh.fit("weibull", jh.Lifetimes([3.0, 4, 6, 9], entry=[0, 1, 3, 0]), structure=structure)
