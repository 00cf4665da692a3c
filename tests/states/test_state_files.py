"""Files of states: reading, errors, the command line, the report and saving."""

import json

import numpy as np
import pandas as pd
import pytest
from state_data import histories, model_of, panel, visits

import jaxhaz as jh
from jaxhaz.cli.main import main

STAYS = histories(80)
VISITS = visits(STAYS)
MOVES = ["--transitions", "1:2", "1:3", "2:1", "2:3", "--model", "exponential"]


@pytest.fixture
def files(tmp_path):
    STAYS.to_csv(tmp_path / "stays.csv", index=False)
    VISITS.to_csv(tmp_path / "visits.csv", index=False)
    return {"stays": [str(tmp_path / "stays.csv")], "visits": [str(tmp_path / "visits.csv"), "--exact", "3"]}


def data_of(layout):
    return jh.Lifetimes.transitions(STAYS) if layout == "stays" else panel(VISITS)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("7,1,2,0,1,1\n8,1,2,0,1,1\n8,2,4,1,2,1", "line 4.*unit 8 is in state 4"),
        ("7,1,3,0,1,1\n8,1,2,0,1,1\n8,2,1,1,2,1", "line 4.*unit 8 moves from state 2 to 1.*lacks"),
        ("8,2,3,1,3,1\n7,1,2,0,1,1\n8,1,2,0,2,1", "line 2.*stays of unit 8 overlap"),
        ("8,1,3,0,1,1\n8,3,2,1,2,0", "line 3.*unit 8 has a stay in state 3"),
        ("8,1,2,0,1,1\n8,1,3,1,2,1", "line 3.*unit 8 is in state 1 at 1"),
        ("7,1,2,0,1,1\n8,1,2,3,1,1", "line 3.*unit 8 stops at 1"),
        ("7,1,2,0,1,1\n8,1,2,0,soon,1", "line 3.*soon"),
    ],
)
def test_a_bad_stay_is_named_with_its_line(lines, words, tmp_path):
    (path := tmp_path / "bad.csv").write_text(f"id,from,to,start,stop,status\n{lines}\n")
    with pytest.raises(jh.DataError, match=words):
        jh.fit(model_of("exponential", [(1, 2), (1, 3), (2, 3)]), jh.read_transitions(path))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("b,2,3\na,0,1\na,1,2\nb,3,3\nb,0,1", "line 5.*unit b has a visit at 3 after it was in state 3"),
        ("a,0,1\na,1,2\na,2,1", "line 4.*unit a goes from state 2 to 1"),
        ("a,0,2\na,1,1|2\na,2,1", "line 4.*unit a goes"),
        ("a,0,1\na,1,2\na,1,3", "line 4.*unit a has two visits"),
        ("a,0,1|2\na,1,2", "line 2.*first state of unit a"),
        ("a,0,1\na,1,\n", "line 3.*missing"),
    ],
)
def test_a_bad_visit_is_named_with_its_line(lines, words, tmp_path):
    (path := tmp_path / "bad.csv").write_text(f"id,time,state\n{lines}\n")
    with pytest.raises(jh.DataError, match=words):
        jh.fit(model_of("exponential", [(1, 2), (1, 3), (2, 3)]), jh.read_panel(path, exact=3))


def test_dates_named_states_and_a_european_file(tmp_path):
    rows = VISITS.assign(time=(VISITS.time * 3650).round())
    dates = pd.Timestamp("1950-01-01") + pd.to_timedelta(rows.time + rows.id, "D")
    names = {1: "well", 2: "ill", 3: "dead"}
    pd.DataFrame({"Patient": rows.id, "Date": dates, "State": rows.state.map(names)}).to_csv(
        tmp_path / "v.csv", sep=";", index=False
    )
    model = model_of("exponential", [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")])
    fit = jh.fit(model, jh.read_panel(tmp_path / "v.csv", exact="dead"))
    assert model.states == ("well", "ill", "dead")
    assert fit.loglik == pytest.approx(jh.fit(model_of("exponential"), panel(rows)).loglik)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["stays", "visits"])
def test_the_command_line_fits_and_saves_what_python_does(layout, files, tmp_path, capsys):
    saved, fit = tmp_path / "fit.json", jh.fit(model_of("exponential"), data_of(layout), ph="arm")
    main(["fit", *files[layout], *MOVES, "--ph", "arm", "--times", "5", "--at", "arm=1", "--save", str(saved)])
    stay = fit.predict({"arm": [1]}).length_of_stay(5)[0]
    assert f"{stay[0, 1]:.4g}" in capsys.readouterr().out
    loaded = jh.load(saved)
    assert loaded.params == pytest.approx(fit.params, rel=1e-7) and loaded.score(loaded.data).loglik == pytest.approx(
        fit.loglik
    )
    np.testing.assert_allclose(loaded.predict({"arm": [1]}).length_of_stay(5)[0], stay, atol=1e-7)
    np.testing.assert_allclose(loaded.prevalence().observed, fit.prevalence().observed)
    main(["fit", *files[layout], *MOVES, "--times", "5", "--bootstrap", "10", "--json"])
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(
        jh.fit(model_of("exponential"), fit.data).loglik
    )


@pytest.mark.slow
def test_a_typed_hazard_and_a_model_for_one_move(files, capsys):
    main(
        [
            "fit",
            *files["stays"],
            "--hazard",
            "k/s*(t/s)**(k-1)",
            "--transitions",
            "1:2",
            "1:3",
            "2:1=exponential",
            "2:3",
            "--clock",
            "reset",
            "--json",
        ]
    )
    model = jh.multistate({(1, 2): "weibull", (1, 3): "weibull", (2, 1): "exponential", (2, 3): "weibull"}, "reset")
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(jh.fit(model, data_of("stays")).loglik)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["stays", "visits"])
def test_the_report_has_the_states(layout, files, tmp_path):
    main(["report", *files[layout], *MOVES, "-o", str(tmp_path / "page.html")])
    page = (tmp_path / "page.html").read_text()
    assert all(words in page for words in ("Prevalence", "length of stay", "2-&gt;3.rate"))


def test_a_frame_of_states_goes_back_in():
    pd.testing.assert_frame_equal(panel(VISITS).to_frame(), VISITS.astype({"state": str}), check_dtype=False)
    again = jh.Lifetimes.transitions(data_of("stays").to_frame())
    assert jh.fit(model_of(), again, ph="arm").params == jh.fit(model_of(), data_of("stays"), ph="arm").params


def test_a_missing_covariate_is_named_with_its_line(tmp_path):
    rows = STAYS[::-1].reset_index(drop=True)
    rows.assign(arm=rows.arm.where(rows.index != 5)).to_csv(tmp_path / "stays.csv", index=False)
    with pytest.raises(jh.DataError, match="line 7 .*`arm` is missing"):
        jh.fit(model_of(), jh.read_transitions(tmp_path / "stays.csv"), ph="arm")


ETM = "id,from,to,entry,exit\n1,0,1,0,2.5\n1,1,2,2.5,4\n2,0,{0},0,6\n3,0,2,0,1.5\n4,0,1,0,3\n4,1,{0},3,7\n"
# Moves over the time spent in their origin.
ETM_RATES = {"0->1.rate": 2 / 13, "0->2.rate": 1 / 13, "1->2.rate": 1 / 5.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "flags"),
    [("cens", []), ("Censored", []), ("", []), ("lost", ["--censored", "lost"]), ("99", ["--censored", "99"])],
)
def test_a_destination_that_stands_for_censoring_is_no_state(code, flags, tmp_path, capsys):
    (path := tmp_path / "etm.csv").write_text(ETM.format(code))
    command = ["fit", str(path), "--transitions", "--model", "exponential", "--save", str(tmp_path / "fit.json")]
    if flags:
        assert main(command) == 2 and "(--censored none)" in capsys.readouterr().err
        assert jh.read_transitions(path, censored=[]).events == 6
    assert main(command + flags) == 0
    assert jh.load(tmp_path / "fit.json").params == pytest.approx(ETM_RATES)


@pytest.mark.slow
def test_the_command_line_asks_about_deaths_and_takes_each_answer(tmp_path, capsys):
    VISITS.to_csv(path := tmp_path / "v.csv", index=False)
    VISITS.assign(how=np.where(VISITS.state == 3, 3, 1)).to_csv(marked := tmp_path / "m.csv", index=False)
    assert main(["fit", str(path), *MOVES]) == 2 and "--exact none" in capsys.readouterr().err
    for file, flags, exact in [(path, ["--exact", "none"], []), (marked, ["--obstype", "how"], [3])]:
        assert main(["fit", str(file), *flags, *MOVES, "--save", str(tmp_path / "fit.json")]) == 0
        expected = jh.fit(model_of("exponential"), panel(VISITS, exact=exact))
        assert jh.load(tmp_path / "fit.json").loglik == pytest.approx(expected.loglik)


def test_a_plus_is_an_ordinary_letter_in_the_name_of_a_state(tmp_path):
    names = {1: "AA+", 2: "AA", 3: "HIV+"}
    STAYS.replace({"from": names, "to": names}).to_csv(tmp_path / "s.csv", index=False)
    moves = [(names[i], names[j]) for i, j in [(1, 2), (1, 3), (2, 1), (2, 3)]]
    fit = jh.fit(
        model_of("exponential", moves),
        jh.read_transitions(tmp_path / "s.csv"),
        ph={(moves[1], moves[3], moves[2]): "arm"},
    )
    expected = jh.fit(model_of("exponential"), data_of("stays"), ph={((1, 3), (2, 3), (2, 1)): "arm"})
    assert list(fit.params.values()) == pytest.approx(list(expected.params.values()))
    fit.save(tmp_path / "fit.json")
    assert jh.load(tmp_path / "fit.json").params == pytest.approx(fit.params)


def test_stays_with_one_time_start_where_the_last_stopped(tmp_path):
    (path := tmp_path / "etm.csv").write_text(
        "id,from,to,time\n1,1,2,4\n1,0,1,2.5\n2,0,cens,6\n3,0,2,1.5\n4,0,1,3\n4,1,cens,7\n"
    )
    fit = jh.fit(model_of("exponential", [(0, 1), (0, 2), (1, 2)]), jh.read_transitions(path))
    assert fit.params == pytest.approx(ETM_RATES)
