"""Counts under any heading, survivors, and states. Rows are (lower, upper, entry, count)."""

import io
import re

import numpy as np
import pytest
from support import REFERENCE, needs_reference, reference, rows_of

import jaxhaz as jh
from jaxhaz.cli.main import main

INF = np.inf
ROWS = "132,1,1|147,0,5|283,1,3|317,0,2|421,1,6|455,1,3"
COUNTED = [(132, 132, 0, 1), (147, INF, 0, 5), (283, 283, 0, 3), (317, INF, 0, 2), (421, 421, 0, 6), (455, 455, 0, 3)]


def reader(text):
    return lambda **options: jh.read_lifetimes(io.BytesIO(text.replace("|", "\n").encode()), **options)


def offers(message):
    """The options of each answer that a message offers."""
    answers = (dict(re.findall(r'(\w+)="([^"]*)"', case)) for case in re.split("; if", message))
    return [options for options in answers if options]


def readings(read):
    """The rows that come of no options, or else of each offered answer, and the question that was asked."""
    try:
        return [rows_of(read())], ""
    except jh.DataError as error:
        return [rows_of(read(**options)) for options in offers(str(error))], str(error)


@needs_reference
@pytest.mark.parametrize(("name", "expected"), reference("more_files/expected.json").items())
def test_each_reference_file_is_read_or_asked_about(name, expected):
    found, asked = readings(lambda **options: jh.read_lifetimes(REFERENCE / "more_files" / name, **options))
    if expected["rows"] is None:
        assert (found, expected["may_ask_about"] in asked) == ([], True)
    else:
        assert found[0] == sorted((a, INF if b is None else b, c, d) for a, b, c, d in expected["rows"])
        assert not asked or expected["may_ask_about"] in asked


@pytest.mark.parametrize("heading", ["Anzahl", "effectif", "数量", "k", "lot_size", "n_events", "how many", "f2"])
def test_a_column_that_may_be_counts_is_never_dropped_unasked(heading):
    found, asked = readings(reader(f"time,event,{heading}|{ROWS}"))
    assert found == ([COUNTED, [(*row[:3], 1) for row in COUNTED]] if asked else [COUNTED])


def test_a_column_that_is_headed_as_a_covariate_is_kept_with_a_note():
    assert "`x` is kept as a covariate, not as a count" in reader(f"time,event,x|{ROWS}")().source


def test_a_column_in_use_as_a_covariate_is_not_asked_about(tmp_path, capsys):
    (path := tmp_path / "units.csv").write_text(f"time,event,k|{ROWS}".replace("|", "\n"))
    assert main(["fit", str(path), "--model", "exponential"]) == 2
    assert "--weight k" in capsys.readouterr().err
    assert main(["fit", str(path), "--model", "exponential", "--ph", "k"]) == 0
    assert "4 failures, 2 suspended" in capsys.readouterr().out


@pytest.mark.parametrize("heading", ["alive", "survivors", "number_alive", "überlebend"])
def test_survivors_by_day_are_the_deaths_between_days(heading):
    found, _ = readings(reader(f"day,{heading}|0,20|2,20|4,18|6,15|8,11"))
    assert found[0] == [(2, 4, 0, 2), (4, 6, 0, 3), (6, 8, 0, 4), (8, INF, 0, 11)]


def test_survivors_first_counted_late_enter_late_and_must_not_rise():
    assert rows_of(reader("day,n|2,9|4,7|6,0")(survivors="n")) == [(2, 4, 2, 2), (4, 6, 2, 7)]
    with pytest.raises(jh.DataError, match="line 4.*rises from 7 to 8"):
        reader("day,n|2,9|4,7|6,8")(survivors="n")


def test_numbers_of_states_are_not_times():
    rows = "|".join(f"{i},1,2,0,{90 + 7 * i},1|{i},2,3,{90 + 7 * i},{300 + i},0" for i in range(6))
    with pytest.raises(jh.DataError, match="`from` and `to` look like the numbers of states"):
        reader(f"id,from,to,start,stop,status|{rows}")()


LOTS = [(0, 100, 0, 1), (0, 200, 0, 6), (0, 300, 0, 14), (100, INF, 0, 29), (200, INF, 0, 26), (300, INF, 0, 17)]


@pytest.mark.parametrize(
    "heading", ["total,died,survived", "N,dead,alive", "tested,failed,surviving", "k,failures,censored"]
)
def test_lots_whose_total_is_failures_and_survivors_are_not_exact_failures(heading):
    found, asked = readings(reader(f"hour,{heading}|100,30,1,29|200,32,6,26|300,31,14,17"))
    assert asked and found[0] == LOTS
    assert (100, 100, 0, 1) in found[1]


def test_failures_and_survivors_are_of_separate_lots_or_of_the_same_units():
    assert readings(reader("hour,died,survived|100,1,29|200,6,26|300,14,17"))[0][0] == LOTS
    again = [(0, 100, 0, 1), (100, 200, 0, 6), (200, 300, 0, 14), (300, INF, 0, 9)]
    assert readings(reader("hour,died,survived|100,1,29|200,6,23|300,14,9"))[0][0] == again
    assert readings(reader("from,to,died,survived|0,100,1,29|100,200,6,23|200,300,14,9"))[0][0] == again
    with pytest.raises(jh.DataError, match="line 3 .*some were lost"):
        reader("hour,died,survived|100,1,29|200,6,20|300,14,6")(failures="died", survivors="survived")


@pytest.mark.parametrize("row", ["NA,NA", ",", "-,-", "NA,3", "2,?"])
@pytest.mark.parametrize("other", ["suspensions", "survived", "inspected"])
def test_a_row_that_was_not_counted_is_refused_by_its_line(row, other):
    with pytest.raises(jh.DataError, match="line 3 .* is missing"):
        reader(f"hour,failures,{other}|100,2,29|250,{row}|300,14,37")()


def test_beside_suspensions_a_blank_count_is_0():
    assert rows_of(reader("hour,failures,suspensions|1,2,|3,-,4")()) == [(1, 1, 0, 2), (3, INF, 0, 4)]


@pytest.mark.parametrize(
    "heading", ["t_in", "V3", "enrolled at", "Age at purchase", "prior hours", "Vorlauf", "age", "baseline age"]
)
def test_a_column_that_never_exceeds_the_times_may_be_the_entry(heading):
    rows = [(40, 40, 22.5, 1), (55, INF, 41, 1), (72, 72, 35, 1)]
    found, asked = readings(reader(f"time,status,{heading}|40,1,22.5|55,0,41|72,1,35"))
    assert found == ([rows, [(*row[:2], 0, 1) for row in rows]] if asked else [rows])


@pytest.mark.parametrize("heading", ["age", "load", "Thickness (mm)", "x1", "bmi"])
def test_a_measurement_below_the_times_stays_a_covariate(heading):
    assert list(reader(f"days,status,{heading}|400,1,22.5|550,0,41|720,1,35")().covariates) == [heading]


@needs_reference
def test_the_reference_files_that_were_misread():
    def found(name):
        return readings(lambda **options: jh.read_lifetimes(REFERENCE / "readers" / name, **options))

    assert [row[0] for row in found("short_header.txt")[0][0]] == [85, 140, 260, 390]
    assert found("tabs_and_spaces.txt")[0] == [[(8, 8, 0, 1), (14, 14, 0, 1), (28, INF, 0, 1)]]
    assert found("plain.ods")[0] == [[(3, 3, 0, 1), (5, INF, 0, 1), (8, 8, 0, 1), (9.5, 9.5, 0, 1)]]
    assert found("entry_as_t.csv")[0][0][:2] == [(40, 47, 2, 1), (46, 53, 15, 1)]
    assert "line 4" in found("lot_not_counted.csv")[1]
    listed = jh.read_lifetimes(REFERENCE / "readers" / "one_line.csv", decimal=".")
    assert listed.time.tolist() == [15, 320, 640, 1190, 2530, 8760]


@pytest.mark.parametrize("heading", ["total,survived", "n,alive", "tested,good"])
def test_lots_may_be_given_by_their_size_and_their_survivors(heading):
    assert readings(reader(f"hour,{heading}|100,30,29|200,32,26|300,31,17"))[0] == [LOTS]
    apart, together = readings(reader("hour,tested,survived|1,20,19|2,20,16|3,20,11"))[0]
    assert (sum(row[3] for row in apart), sum(row[3] for row in together)) == (60, 20)


def test_the_units_that_outlast_a_life_table_are_suspended():
    rows = rows_of(reader("from,to,at risk,deaths,withdrawn|0,1,100,5,2|1,2,93,10,3")())
    assert rows == [(0, 1, 0, 5), (1, 2, 0, 10), (1, INF, 0, 2), (2, INF, 0, 83)]
    rows = rows_of(reader("time,n.risk,n.event,n.censor|5,10,2,1|8,7,3,0")())
    assert rows == [(5, 5, 0, 2), (5, INF, 0, 1), (8, 8, 0, 3), (8, INF, 0, 4)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("months,failures,suspensions|0-6,5,2|6-12,10,3|12-18,20,10", "counts for each `months`"),
        ("age,alive,deaths|60,1000,100|61,900,200|62,700,300|63,400,400", "number at risk in a life table"),
        ("year,at risk,deaths|1,100,5|2,95,10|3,85,20|4,65,10", "number at risk in a life table"),
    ],
)
def test_a_life_table_whose_intervals_are_not_plain_is_refused(text, words):
    with pytest.raises(jh.DataError, match=words):
        reader(text)()
