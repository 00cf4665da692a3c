"""Files as their owners lay them out. Rows are (lower, upper, entry, count)."""

import datetime
import io
import re
import shlex
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
import xlwt
from support import REFERENCE, needs_reference, reference, rows_of

import jaxhaz as jh

INF = np.inf
MIXED = [(0, 10, 0, 1), (20, 35, 0, 1), (30, INF, 0, 1)]
PLAIN = [(10, 10, 0, 1), (20, INF, 0, 1), (35, 35, 0, 1)]
LATE = [(10, 10, 4, 1), (20, INF, 5, 1), (35, 35, 30, 1)]


def read(text, **options):
    return jh.read_lifetimes(io.BytesIO(text.replace("|", "\n").encode()), **options)


def workbook(rows, change=None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    if change:
        change(book.active)
    book.save(file)
    return io.BytesIO(file.getvalue())


@needs_reference
@pytest.mark.parametrize(("name", "expected"), reference("files/expected.json").items())
def test_each_reference_layout(name, expected):
    if expected["rows"] is None:
        with pytest.raises(jh.DataError, match=expected["may_ask_about"]):
            jh.read_lifetimes(REFERENCE / "files" / name)
    else:
        rows = sorted((a, INF if b is None else b, c, d) for a, b, c, d in expected["rows"])
        assert rows_of(jh.read_lifetimes(REFERENCE / "files" / name)) == rows


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        *(
            (f"{heading}|0,10|20,35|30,{end}", MIXED)
            for heading, end in [
                ("L,R", "Inf"),
                ("lb,ub", "NA"),
                ("Lower Limit (h),Upper Limit (h)", ""),
                ("hours_min,hours_max", "-"),
                ("Begin Hours,End Hours", "*"),
                ("time1,time2", ""),
                ("LeftEndpoint,RightEndpoint", "infinity"),
                ("Interval start (days),Interval end (days)", ""),
                ("last good,first bad", ""),
            ]
        ),
        ("from,to,type|,10,left-censored|20,35,interval|30,30,right-censored", MIXED),
        ("Start,End,Censoring|10,10,L|20,35,I|30,,R", MIXED),
        ("Last Inspection,Hours,F/S|0,10,F|20,35,F|25,30,S", MIXED),
        ("time,censoring|10,Left|20,Right|35,Exact", [(0, 10, 0, 1), *PLAIN[1:]]),
        ("time,status,eye|10,1,Left|20,0,Right|35,1,Left", PLAIN),
        ("ageentry,age,time,death|4,10,6,1|5,20,15,0|30,35,5,1", LATE),
        ("Entry Age,Exit Age,Duration,Failed|4,10,6,1|5,20,15,0|30,35,5,1", LATE),
        ("hours,status,left_truncation|10,1,4|20,0,5|35,1,30", LATE),
        ("Hours,Failure Mode|10,Seal|20,Censored|35,Bearing", PLAIN),
        ("Hours,Cause|10,A|20,|35,C", PLAIN),
        ("Hours,Mode|10,1|20,0|35,2", PLAIN),
        ("Failure times,Suspension times|10,20|35,", PLAIN),
        ("age,Number tested,Number cracked|10,5,0|20,7,2", [(0, 20, 0, 2), (10, INF, 0, 5), (20, INF, 0, 5)]),
        ("hours,failures,suspensions|10,2,0|20,1,4", [(10, 10, 0, 2), (20, 20, 0, 1), (20, INF, 0, 4)]),
        ("hours,status,# of units|10,F,2|20,S,3", [(10, 10, 0, 2), (20, INF, 0, 3)]),
        ("from,to,failures|0,10,3|10,20,5", [(0, 10, 0, 3), (10, 20, 0, 5)]),
        ("Site name   Lower   Upper|North yard          10|South       20      35|Far east    30", MIXED),
        ("time\tstatus\tsite|10\t\t1\ta|20\t0\t\tb|35\t1\tc", PLAIN),
        ('time;note;status|10;"worn,|see p. 3, line 4";1|20;;0|35;"a|b|c|d|e";1', PLAIN),
        ("id\ttime\tstatus    dose|1\t10\t1\t4.5|2\t20\t0\t26|3\t35\t1\t6", PLAIN),
        ("id\ttime\tstatus|1\t10 1|2   20\t0|3\t35\t1", PLAIN),
        ("id\ttime status|1 10 1|2 20 0|3 35 1", PLAIN),
        ("id   time   status|1\t10\t1|2\t20\t0|3\t35\t1", PLAIN),
        ("time\tstatus|1\t10\t1|2\t20\t0|3\t35\t1", PLAIN),
        ('"id" "run time" "status"|"1" 17 10 1|"2" 12 20 0|"3" 19 35 1', PLAIN),
        ("time,status|-,-|10,1|20,0|35,1", PLAIN),
        ("time,status|h,-|10,1|20,0|35,1", PLAIN),
        ("```csv|time,status|10,1|20,0|35,1|```", PLAIN),
        ('"time" "status"|"1" 10 1|"5" 20 0|"A7" 35 1', PLAIN),
        *(
            (text, [(time, time, 0, 1) for time in (125, 156, 187, 218.5)])
            for text in (
                '"x"|"1" 125|"2" 156|"3" 187|"4" 218.5',
                "hours|1 125|2 156|3 187|4 218.5",
                "x|1 125|2 156|3 187|4 218.5",
                "1,125|2,156|3,187|4,218.5",
                "125, 156, 187, 218,5",
                "125 156 187 218,5",
            )
        ),
        ("10, 20+, 35, 35", [*PLAIN, PLAIN[2]]),
        ("minutes,status|10:00,1|20:00,0|0:35:00,1", PLAIN),
        ("Run time,status|10:00,1|20:00,0|35:00,1", PLAIN),
    ],
)
def test_a_layout_is_read_with_no_option(text, rows):
    assert rows_of(read(text)) == sorted(rows)


@pytest.mark.parametrize(
    ("text", "options", "rows"),
    [
        ("rtime,recur,dtime,death|10,1,12,0|20,0,20,1|35,1,50,1", {"time": "rtime"}, PLAIN),
        ("os_days,os_event,pfs_days,pfs_event|10,1,2,0|20,0,20,1|35,1,5,1", {"time": "os_days"}, PLAIN),
        ("start,stop,time,status|4,10,6,1|5,20,15,0|30,35,5,1", {}, LATE),
        ("Cycles,Type|10,Wear|20,Suspension|35,Surge", {}, PLAIN),
        ("hours,status,cases|10,F,2|20,S,3", {}, [(10, 10, 0, 2), (20, INF, 0, 3)]),
        ("time,later|0,10|20,35|30,", {}, MIXED),
        ("time,k|10,1|20,4|35,3", {}, [(10, 10, 0, 1), (20, 20, 0, 4), (35, 35, 0, 3)]),
        ("hours,n,failed|10,5,0|20,7,2", {}, [(0, 20, 0, 2), (10, INF, 0, 5), (20, INF, 0, 5)]),
    ],
)
def test_the_first_flags_offered_give_the_right_rows(text, options, rows):
    with pytest.raises(jh.DataError) as error:
        read(text, **options)
    first = str(error.value).split(", set ")[1].split("; ")[0]
    flags = {name: shlex.split(value)[0] for name, value in re.findall(r"\(--(\w+) (.*?)\)", first)}
    assert rows_of(read(text, **options | flags)) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,result|10,Seal|20,Suspended|35,Wear", "`result` may be the status"),
        ("time,mark|10,|20,x|35,", "`mark` may be the status"),
        ("time,code|10,2|20,1|15,2", "`code` may be the status"),
        ("time,status|10,dead|20,alive|35,transplant", "--failure 'A,B'"),
        ("time,status,number of nodes|10,1,3|20,0,1|35,1,7", "may count the units"),
        ("id,number,time,status|1,3,10,1|2,1,20,0|3,4,35,1", "may count the units"),
        ("days,fail|10,5|20,16|30,12|40,18|50,2", "--weight fail"),
        ("hours,inspected,failed|10,50,2|20,48,3|30,45,1", "the same units"),
        ("Years Lower,Years Upper,Censoring|10,10,Left|20,35,Interval|30,30,Rihgt", "line 4 .*'Rihgt'"),
        ("id\ttime\tdose temp|1\t140\t4.5\t21|2\t260\t2.6\t30", "header in line 1 .* 3 cells, and the rows have 4"),
        ("850, 920, 1,050, 1,200", "'1,050'.*--decimal"),
        ("time status\tdose|120\t1\t3.5|150\t0\t4.5", "header in line 1"),
        ("unit,time,dose|1,140,4.5,21|2,260,2.6,30", "header in line 1"),
        ("lower,upper|1,2|3,#N/A", "line 3 .*#N/A"),
    ],
)
def test_a_column_that_could_change_the_answer_is_asked_about(text, message):
    with pytest.raises(jh.DataError, match=message):
        read(text)


def test_a_flag_that_would_give_impossible_rows_is_not_offered():
    with pytest.raises(jh.DataError, match="--lower start") as error:
        read("start,end|0,10|20,35|30,")
    assert "--entry" not in str(error.value)


def test_several_codes_may_mean_a_failure_and_truncation_may_be_on_either_side():
    assert rows_of(read("t,status|10,seal|20,moved|35,wear", failure="seal,wear")) == PLAIN
    data = read("Time,TruncTime,TruncType|10,4,Left|20,25,Right|35,,")
    assert (data.entry.tolist(), data.limit.tolist()) == ([4, 0, 0], [INF, 25, INF])


@pytest.mark.parametrize("value", ["#DIV/0!", "#N/A", "=A3*2"])
@pytest.mark.parametrize(("heading", "options"), [(["lower", "upper"], {}), (["time", "status"], {"failure": 1})])
def test_a_cell_with_no_value_is_refused_by_its_address(value, heading, options):
    with pytest.raises(jh.DataError, match="cell B3"):
        jh.read_lifetimes(workbook([heading, [0.5, 1], [3, value]]), **options)


def test_an_old_workbooks_error_is_refused_too():
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    for i, j, value in [(0, 0, "lower"), (0, 1, "upper"), (1, 0, 1), (1, 1, 2), (2, 0, 3)]:
        sheet.write(i, j, value)
    sheet.row(2).set_cell_error(1, "#REF!")
    book.save(file)
    with pytest.raises(jh.DataError, match="cell B3"):
        jh.read_lifetimes(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("style", ["h:mm", "[h]:mm:ss"])
def test_durations_are_read_in_their_headings_unit(style):
    def styled(sheet):
        for cell in sheet["A"][1:]:
            cell.number_format = style

    rows = [["Hours", "status"], [10 / 24, 1], [20 / 24, 0], [datetime.timedelta(hours=35), 1], [2, 1], [100.5, 1]]
    assert rows_of(jh.read_lifetimes(workbook(rows, styled))) == [*PLAIN, (48, 48, 0, 1), (2412, 2412, 0, 1)]


@pytest.mark.slow
def test_a_stray_cell_costs_no_memory_and_merged_cells_count_in_each_row(tmp_path):
    def change(sheet):
        sheet["Z1048576"] = "x"
        sheet.merge_cells("C4:C5")

    path = tmp_path / "a.xlsx"
    path.write_bytes(workbook([[], [], ["time", "status", "lot"], [10, 1, "a"], [20, 0], [35, 1, "b"]], change).read())
    data = jh.read_lifetimes(path)
    assert (rows_of(data), data.covariates["lot"].tolist()) == (PLAIN, ["a", "a", "b"])
    assert "line 1048576" in data.source
    if sys.platform == "linux":
        (plain := tmp_path / "plain.xlsx").write_bytes(workbook([["time"], [10], [20]]).read())
        read = "jaxhaz.read_lifetimes({!r}); print(open('/proc/self/status').read())"
        code = "; ".join(["import jaxhaz", read.format(str(plain)), read.format(str(path))])
        status = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        before, after = map(int, re.findall(r"VmHWM:\s*(\d+)", status))
        assert after - before < 20_000  # In kB. Laid out in full, the sheet would take 870 MB.


def test_a_merged_count_is_refused():
    file = workbook(
        [["hours", "failures", "suspensions"], [10, 2, 3], [20, 4]], lambda sheet: sheet.merge_cells("C2:C3")
    )
    with pytest.raises(jh.DataError, match="`suspensions` has a merged cell"):
        jh.read_lifetimes(file)
