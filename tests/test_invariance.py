"""What must not matter, on random data with every kind of censoring and truncation."""

import functools
import warnings
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import bare_weibull

import jaxhaz as jh

MODELS = {"closed": jh.models.weibull, "bare": bare_weibull}
TERMS = {"plain": {}, "ph": {"ph": "scale(x) + group"}, "aft": {"aft": "I(x**2) + group"}}
KINDS = ("suspended", "entering", "inspected", "everything")
AT = {"x": 2, "group": "b"}
ROLES = {"lower": "lower", "upper": "upper", "entry": "entry", "weight": "count", "limit": "limit"}
HOURS = 1024.0 * 3


def study(kind, seed):
    """Columns whose times are sixteenths, which every dtype holds exactly."""
    rng, n = np.random.default_rng(seed), 60
    x, group = rng.integers(0, 5, n), rng.choice(["a", "b", "c"], n)
    late = kind in ("entering", "everything")
    entry = np.floor(rng.uniform(0, 4, n) * (rng.random(n) < 0.6) * 16) / 16 * late
    scale, shape = 10 * np.exp(0.1 * x), rng.uniform(0.8, 2.5)
    life = np.ceil(16 * scale * ((entry / scale) ** shape + rng.exponential(size=n)) ** (1 / shape)) / 16
    stop = entry + np.ceil(rng.uniform(4, 30, n))
    lower, upper, limit = np.minimum(life, stop), np.where(life <= stop, life, np.inf), np.full(n, np.inf)
    if kind in ("inspected", "everything"):
        coarse = (life <= stop) & (rng.random(n) < 0.6)
        upper = np.where(coarse, 4 * np.ceil(life / 4), upper)
        lower = np.where(coarse, np.maximum(upper - 4, entry), lower)
    if kind == "everything":
        limit = np.where((upper < np.inf) & (rng.random(n) < 0.3), upper + np.ceil(rng.uniform(5, 40, n)), np.inf)
    count = rng.integers(1, 4, n)
    return {"lower": lower, "upper": upper, "entry": entry, "limit": limit, "count": count, "x": x, "group": group}


def read(frame, **more):
    return jh.Lifetimes.from_frame(frame, **ROLES, **more)


def counts_become_rows(frame):
    rows = {name: np.repeat(column, frame["count"]) for name, column in frame.items()}
    return jh.Lifetimes.from_frame(rows, **{**ROLES, "weight": None})


def rows_are_shuffled(frame):
    order = np.random.default_rng(1).permutation(len(frame["x"]))
    return read({name: column[order] for name, column in frame.items()})


def rows_are_split(frame):
    whole = pd.DataFrame({**frame, "unit": [f"u{i}" for i in range(len(frame["x"]))]})
    long = (whole.lower > whole.entry) & (whole.limit == np.inf)
    cut = ((whole.entry + whole.lower) / 2).where(long, whole.entry)
    return read(pd.concat([whole.assign(entry=cut), whole.assign(lower=cut, upper=np.inf)[long]]), id="unit")


def time_is_in_other_units(frame):
    return read({**frame, **{name: frame[name] * HOURS for name in ("lower", "upper", "entry", "limit")}})


def dtypes_are_narrow(frame):
    kinds = {"lower": "float32", "upper": "float32", "entry": "Float64", "count": "uint8", "x": "int8"}
    return read(pd.DataFrame(frame).astype({**kinds, "group": "category"}))


def the_frame_is_lazy_polars(frame):
    return read(pl.DataFrame({**frame, "x": [Decimal(int(x)) for x in frame["x"]]}).lazy())


CHANGES = [
    counts_become_rows,
    rows_are_shuffled,
    rows_are_split,
    time_is_in_other_units,
    dtypes_are_narrow,
    the_frame_is_lazy_polars,
]


def curves_drawn(fit, unit):
    """Each line of the survival plot, as a function read at the same few times."""
    ax = fit.plot("survival")
    lines = [line.get_xydata() for line in ax.lines]
    plt.close(ax.figure)
    return np.array([np.interp([2.03, 5.03, 9.03], line[:, 0] / unit, line[:, 1]) for line in lines])


def findings(fit, unit=1.0):
    """All that a user reads off a fit, with times in the given unit."""
    regression = len(fit.params) > 2
    at = {"at": AT} if regression else {}

    def plain(values):
        return np.array([np.divide(value, unit if name == "scale" else 1) for name, value in values.items()])

    b10 = fit.derive(lambda life: life.b_life(10), scale="log", **at)
    null = jh.fit(fit.model, fit.data, **({} if regression else {"fixed": {"shape": 1}}))
    found = {
        "size": [fit.n, fit.events],
        "params": plain(fit.params),
        "se": plain(fit.se),
        "loglik": fit.loglik + np.log(unit) * fit.data.weights()[fit.data.lower == fit.data.upper].sum(),
        "profile": plain(fit.ci(method="profile")),
        "b10": np.divide([b10.estimate, b10.lower, b10.upper], unit),
        "band": fit.band(np.array([3.0, 9.0]) * unit, **at).lower,
        "ratio test": fit.likelihood_ratio(null).statistic,
        "plot": curves_drawn(fit, unit),
    }
    for kind in ("parametric", "cases"):
        replicates = fit.bootstrap(64, seed=0, kind=kind)
        found[kind] = plain(replicates.se)
    found["bca"] = plain(replicates.ci(0.5, "bca"))
    if np.all((fit.data.lower == fit.data.upper) | ~fit.data.event):
        tests = fit.goodness_of_fit(63, seed=0)
        found["goodness"] = tests.to_frame().select_dtypes("number").to_numpy()
    return found


@functools.cache
def fitted(model, terms, kind):
    frame = study(kind, [list(TERMS).index(terms), KINDS.index(kind)])
    return frame, jh.fit(MODELS[model], read(frame), **TERMS[terms])


# A bare hazard costs several times as much, so it meets each kind of data and each kind of term, but not every pair of them.
BARE = [("aft", "suspended"), ("ph", "entering"), ("plain", "inspected"), ("plain", "everything")]
CASES = [("closed", terms, kind) for terms in TERMS for kind in KINDS] + [("bare", *each) for each in BARE]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "terms", "kind"), CASES)
def test_how_the_data_are_written_changes_nothing(model, terms, kind, tmp_path):
    frame, fit = fitted(model, terms, kind)
    fit.save(tmp_path / "fit.json")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = findings(fit)
        others = {change: jh.fit(fit.model, change(frame), **TERMS[terms]) for change in CHANGES}
        for change, other in {**others, "saving": jh.load(tmp_path / "fit.json", fit.model)}.items():
            found = findings(other, HOURS if change is time_is_in_other_units else 1.0)
            assert found.keys() == expected.keys()
            for name, value in found.items():
                np.testing.assert_allclose(value, expected[name], 1e-5, 1e-7, err_msg=f"{name}, {change}")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("terms", ["ph", "aft"])
@pytest.mark.parametrize("model", MODELS)
def test_predictions_at_the_fitted_rows_give_the_log_likelihood(model, terms, kind):
    frame, fit = fitted(model, terms, kind)
    total = 0.0
    for i, life in enumerate(fit.predict({name: frame[name] for name in AT})):
        lower, upper, entry, limit = life.survival([frame[name][i] for name in ("lower", "upper", "entry", "limit")])
        chance = life.pdf(frame["lower"][i]) if frame["lower"][i] == frame["upper"][i] else lower - upper
        total += frame["count"][i] * np.log(chance / (entry - limit))
    assert total == pytest.approx(fit.loglik, abs=1e-7)
