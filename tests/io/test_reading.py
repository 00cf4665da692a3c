import datetime
import io

import numpy as np
import openpyxl
import pytest

import jaxhaz as jh
from jaxhaz.io import text_files as files

PLAIN = "time,event\n1200.5,1\n30,0\n7.25,1\n"


def read(text, **options):
    return jh.read_lifetimes(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        *(PLAIN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.upper(),
        "Pump test, site 4\nExported,2024-05-01\n\n" + PLAIN.replace("\n3", "\n\n,\n3") + "\nSource: the test lab\n",
        "1200.5,1\n30,0\n7.25,1\n",
        "# time event\n1.2005e+03 1.0e+00\n3.0e+01 0.0e+00\n7.25e+00 1.0e+00\n",
        "sep=;\nDurée (h);Status;Société\n1.200,5;Failed;Ü\n30;suspended;é\n7,25;FAILED;ç\n".encode("cp1252"),
        'Hours;F/S\n"1 200,5";F\n30;S\n7,25;F\n',
        'id,Life,State\n1,"1,200.5",dead\n2,30,alive\n3,7.25,dead\nTotal,1237.75,\n',
        "t,failed\n1200.5,TRUE\n30,false\n7.25,True\n",
        "time,censored\n1200.5,failed\n30,censored\n7.25,failed\n",
        "hours\n1200.5\n30+\n7.25\n",
        "hours\n1200,5\n30+\n7,25\n",
        '"time","event"\n"1",1200.5,1\n"2",30,0\n"3",7.25,1\n',
        "lower,upper\n1200.5,1200.5\n30,\n7.25,7.25\n",
    ],
)
def test_the_same_data_however_it_was_saved(text):
    data = read(text)
    assert (data.time.tolist(), data.event.tolist()) == ([1200.5, 30, 7.25], [True, False, True])


@pytest.mark.parametrize(
    ("text", "message", "options", "time", "event"),
    [
        ("time,status\n5,2\n6,1\n", "coded 1/2.*--failure 2", {"failure": 2}, [5, 6], [1, 0]),
        ("time,censored\n5,0\n6,1\n", "named `censored`.*--failure 0", {"failure": 0}, [5, 6], [1, 0]),
        ("time,censored\n5,false\n6,true\n", "named `censored`", {"failure": 1}, [5, 6], [0, 1]),
        ("start,end\n01/02/2024,01/03/2024\n", "line 2 .*--date-order dmy", {"date_order": "dmy"}, [29], [1]),
        ("start,end\n01/02/2024,01/03/2024\n", "day or month", {"date_order": "mdy"}, [1], [1]),
        ('time,event\n"1,234",1\n5,0\n', "line 2 .*'1,234'.*--decimal", {"decimal": "."}, [1234, 5], [1, 0]),
        ("time;event\n1,234;1\n5;0\n", "thousands", {"decimal": ","}, [1.234, 5], [1, 0]),
        ("time;event\n1.234;1\n5;0\n", "thousands", {"decimal": ","}, [1234, 5], [1, 0]),
        ("time\n1,234\n567\n", "thousands", {"decimal": "."}, [1234, 567], [1, 1]),
        ("12,5\n7,25\n", "decimal comma or two columns", {"decimal": ","}, [12.5, 7.25], [1, 1]),
        ("time,flag\n5,0\n6,1\n", "`flag` may be the status", {"event": "flag"}, [5, 6], [0, 1]),
        ("time,flag\n5,0\n6,1\n", "--event none", {"event": "none"}, [5, 6], [1, 1]),
        ("load,wear\n5.5,7.5\n6,9\n", "`load` and `wear`.*--time", {"time": "WEAR"}, [7.5, 9], [1, 1]),
        (
            "installed,removed\n2024-01-01,2024-01-11\n2024-01-01,\n",
            "line 3 .*--until",
            {"until": "2024-02-01"},
            [10, 31],
            [1, 0],
        ),
        ("installed,removed,failed\n45000,45010,1\n", "dates stored as numbers", {"start": 1, "end": 2}, [10], [1]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(text, message, options, time, event):
    with pytest.raises(jh.DataError, match=message):
        read(text)
    data = read(text, **options)
    assert (data.time.tolist(), data.event.tolist()) == (time, event)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,event\n", "no rows"),
        ("Title\n\nhours,event\n1,1\n\n-2,1\n", "line 6 .*`hours` is negative"),
        ("time\nabc\n2\n3\n", "line 2 .*'abc'"),
        ("time,event\n1,1\n,1\n3,1\n", "line 3 .*missing"),
        ("time,event\n1,1\n2,\n", "line 3 .*status `event` is missing"),
        ("time,event\n1,1\n2,7\n", "line 3 .*'7'"),
        ("time,event\n1,1\n2,500,1\n4,1\n", "Line 3 .*3 cells"),
        ('time,note\n1,"open\n2,b\n3,c\n', "Line 2 .*quote"),
        ("time,event\n5+,1\n", "line 2 .*still working"),
        ("time,time\n1,2\n", "two columns"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "spreadsheet"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, message):
    with pytest.raises(jh.DataError, match=message):
        read(text)


@pytest.mark.parametrize("codec", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("label", ["°C", "µm", "Größe", "€", "é", "São Paulo", "Ü"])
def test_a_lone_accent_among_numbers_is_read_as_it_was_written(codec, label):
    for rows in (1, 30_000):
        data = read(("time,site\n" + "12.5,a\n" * rows + f"3,{label}\n").encode(codec))
        assert data.covariates["site"][-1] == label


def test_labels_stay_distinct_in_another_code_page_and_alike_in_either_form_of_an_accent():
    raw = "time,site\n1,ť\n2,Ť\n".encode("cp1250")
    assert len(set(read(raw).covariates["site"])) == 2 and "--encoding" in read(raw).source
    assert read(raw, encoding="cp1250").covariates["site"].tolist() == ["ť", "Ť"]
    assert read("time,site\n1,Zu\u0308rich\n2,Z\u00fcrich\n").covariates["site"].tolist() == ["Zürich"] * 2


def test_dates_bounds_counts_and_entry_ages():
    assert read(
        "Start Date,End Date,Status\n13/02/2024,01/03/2024,F\n1 Jan 2024,2024-01-02 12:00,S\n"
    ).time.tolist() == [17, 1.5]
    assert read("from,to,count\n,5,3\n5,9,2\n9,,10\n").to_frame().values.tolist() == [
        [0, 5, 3],
        [5, 9, 2],
        [9, np.inf, 10],
    ]
    assert read("time\n<3\n>4\n5\n").to_frame().values.tolist() == [[0, 3], [4, np.inf], [5, 5]]
    data = read("id,start,stop,event,age,weight\n7,0,5,0,61.5,80\n7,5,9,1,61.5,82\n")
    assert (data.entry.tolist(), data.weight, list(data.covariates)) == ([0, 5], None, ["id", "age", "weight"])
    assert "time = stop, event = event, entry = start" in data.source


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("pumps")
    for row in (
        ["Field returns"],
        [],
        ["Installed", "Removed", "Failed", "Load"],
        [datetime.date(2024, 1, 2), datetime.datetime(2024, 1, 3, 6), True, 1.234],
        [datetime.date(2024, 1, 2), datetime.date(2024, 2, 2), False, 2],
    ):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    data = jh.read_lifetimes(tmp_path / "a.xlsx", decimal=",")
    assert (data.time.tolist(), data.event.tolist(), data.covariates["Load"].tolist()) == (
        [1.25, 31],
        [True, False],
        [1.234, 2],
    )
    book.copy_worksheet(sheet)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jh.DataError, match="--sheet pumps"):
        jh.read_lifetimes(tmp_path / "a.xlsx")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(files.LARGEST_FILE + 1)
    with pytest.raises(jh.DataError, match="limit of 512 MB"):
        jh.read_lifetimes(tmp_path / "huge.csv")
