"""Bad arguments get an error that names them, and odd but sound ones are read rightly."""

import datetime
import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import censored_weibull

import jaxhaz as jh
from jaxhaz.cli.main import main

LIFE = jh.models.weibull(shape=1.5, scale=10)


@pytest.fixture(scope="module")
def fit():
    return jh.fit("weibull", censored_weibull())


@pytest.mark.parametrize(
    "action",
    [
        lambda fit, n: fit.bootstrap(n),
        lambda fit, n: fit.goodness_of_fit(n),
        lambda fit, n: fit.likelihood_ratio(jh.fit("exponential", fit.data), bootstrap=n),
        lambda fit, n: jh.compare(fit.data, ["weibull"], bootstrap=n),
        lambda fit, n: LIFE.sample(n),
        lambda fit, n: jh.simulate(LIFE, 20, n),
        lambda fit, n: jh.simulate(LIFE, n, 20),
        lambda fit, n: jh.simulation_study(LIFE, 20, n),
    ],
)
@pytest.mark.parametrize("n", [1e12, 10**30])
def test_too_many_replicates_or_draws_are_refused_with_the_limit(fit, action, n):
    with pytest.raises(jh.JaxhazError, match="the limit is 1,?00"):
        action(fit, n)


def test_the_command_refuses_them_too(capsys):
    assert main(["fit", str(jh.datasets.FOLDER / "floyd.csv"), "--model", "weibull", "--bootstrap", str(10**12)]) == 2
    assert "the limit is 100,000,000" in capsys.readouterr().err


@pytest.mark.parametrize("keyword", ["frailty", "cluster", "background"])
@pytest.mark.parametrize("kind", [np.array, list, pd.Series])
def test_an_array_in_place_of_a_columns_name(fit, keyword, kind):
    with pytest.raises(jh.JaxhazError, match=f"`{keyword}` is the name of a column"):
        jh.fit("weibull", fit.data, **{keyword: kind(np.arange(100) % 5)})


@pytest.mark.parametrize(
    "action",
    [
        lambda fit: LIFE.quantile("half"),
        lambda fit: LIFE.survival("ten"),
        lambda fit: fit.ci("95%"),
        lambda fit: fit.b_lives("ten"),
        lambda fit: jh.kaplan_meier(fit.data, level="0.9"),
        lambda fit: jh.demonstration("weibull", {"shape": 2}, reliability="high", life=1, time=1),
    ],
)
def test_a_string_in_place_of_a_number(fit, action):
    with pytest.raises(jh.JaxhazError, match="number"):
        action(fit)


@pytest.mark.parametrize(("value", "message"), [(None, "null"), (-1.0, "negative variance")])
def test_a_saved_covariance_that_is_none(fit, value, message, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    document = json.loads(path.read_text())
    for key in {"covariance", "scaled_covariance"} & set(document):
        document[key][0][0] = value
    path.write_text(json.dumps(document))
    with pytest.raises(jh.JaxhazError, match=message):
        jh.load(path)


def test_a_changed_digit_anywhere_in_a_checkpoint_is_seen(tmp_path):
    def run():
        return jh.simulation_study(LIFE, 20, 10, seed=3, checkpoint=path).to_frame()

    path = tmp_path / "checkpoint"
    right, text = run(), path.read_text()
    places = [i for i, letter in enumerate(text) if letter.isdigit() and text[i - 1] == "."]
    for i in places[:: len(places) // 12]:
        path.write_text(damaged := f"{text[:i]}{(int(text[i]) + 1) % 10}{text[i + 1 :]}")
        with pytest.raises(jh.JaxhazError, match="damaged: line"):
            run()
        assert path.read_text() == damaged
    heading, *lines = map(json.loads, text.split("\n"))
    del heading["check"]
    path.write_text(
        "\n".join(map(json.dumps, [heading | {"format": "jaxhaz-checkpoint-1"}, *(each[:2] for each in lines)]))
    )
    assert run().equals(right)


@pytest.mark.parametrize(
    "one",
    [
        lambda hours: datetime.timedelta(hours=hours),
        lambda hours: pd.Timedelta(hours=hours),
        lambda hours: np.timedelta64(hours * 3600 * 10**9, "ns"),
        lambda hours: np.timedelta64(hours, "h"),
    ],
)
def test_durations_in_an_object_array_are_days(one):
    times = np.empty(2, object)
    times[0], times[1] = one(36), one(60)
    assert jh.Lifetimes(times).time.tolist() == [1.5, 2.5]


def test_polars_widest_integers():
    frame = pl.DataFrame({"t": [3, 5], "e": [1, 0], "x": [7, 8]}).cast(pl.Int128)
    data = jh.Lifetimes.from_frame(frame, "t", "e")
    assert (data.time.tolist(), data.event.tolist(), data.covariates["x"].tolist()) == ([3, 5], [True, False], [7, 8])


@pytest.mark.parametrize(
    "pair",
    [
        jh.Lifetimes,
        jh.kaplan_meier,
        lambda a, b: jh.fit("weibull", a, b),
        lambda a, b: jh.Lifetimes.intervals(a, b + 9),
        lambda a, b: jh.Lifetimes(a, covariates={"x": b}),
        lambda a, b: jh.kaplan_meier(a, by=b),
        lambda a, b: jh.Lifetimes.from_frame({"t": a, "e": b}, "t", "e"),
    ],
)
def test_series_with_different_indexes_are_not_paired(pair):
    with pytest.raises(jh.DataError, match="different pandas indexes"):
        pair(pd.Series([3.0, 5, 8]), pd.Series([1, 1, 0], index=[2, 1, 0]))


def test_a_parameter_at_0_in_a_regression_leaks_no_warning_of_numpys():
    covariates = {"x": np.tile([3, 4.5, 5, 2], 10), "group": np.arange(40) // 4}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", jh.JaxhazWarning)
        fit = jh.fit(
            "weibull", jh.Lifetimes(np.tile([2, 5, 9, 14], 10), covariates=covariates), ph="x", frailty="group"
        )
        assert fit.params["frailty:variance"] == 0
