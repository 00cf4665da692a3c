"""Each kind of spreadsheet. The ods and xlsb files are written here record by record."""

import io
import re
import struct
import tracemalloc
import zipfile

import numpy as np
import odfdo
import openpyxl
import pytest
import xlwt

import jaxhaz as jh


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return io.BytesIO(file.getvalue())


def cell(value, more=""):
    kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
    return f'<table:table-cell office:value-type="{kind}" {more}><text:p>{value}</text:p></table:table-cell>'


def gap(count):
    return f'<table:table-cell table:number-columns-repeated="{count}"/>'


def row(*cells, repeats=1):
    return f'<table:table-row table:number-rows-repeated="{repeats}">{"".join(cells)}{gap(16000)}</table:table-row>'


def ods(*rows):
    document, file = odfdo.Document("spreadsheet"), io.BytesIO()
    document.body.clear()
    document.body.append(odfdo.Element.from_tag(f'<table:table table:name="R&amp;D">{"".join(rows)}</table:table>'))
    document.save(file)
    return io.BytesIO(file.getvalue())


def read_in_little_memory(file):
    tracemalloc.start()
    try:
        return jh.read_lifetimes(file)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 40e6  # The empty cells as Python lists would take 130 MB or more.


def test_an_ods_files_repeats_merges_and_stray_cell():
    covered = '<table:covered-table-cell table:number-columns-repeated="2"/>'
    data = read_in_little_memory(
        ods(
            row(repeats=2),
            row(gap(1), cell("lower"), cell("upper"), cell("lot")),
            row(gap(1), cell(1), cell(2), cell("a", 'table:number-rows-spanned="2"')),
            row(gap(1), cell(3, 'table:number-columns-spanned="2"'), covered),
            row(gap(1), cell(4, 'table:number-columns-repeated="2"'), cell("b"), repeats=2),
            row(repeats=1048568),
            row(gap(25), cell("x")),
        )
    )
    assert (data.lower.tolist(), data.upper.tolist()) == ([1, 3, 4, 4], [2, 3, 4, 4])
    assert data.covariates["lot"].tolist() == ["a", "a", "b", "b"]
    assert "line 1048576" in data.source


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (cell("#DIV/0!", 'office:string-value="" calcext:value-type="error"'), r"#DIV/0! \(cell B4\)"),
        ('<table:table-cell table:formula="of:=1+4"/>', r"never calculated \(cell B4\)"),
    ],
)
def test_an_ods_files_faults_are_refused_by_address(faulty, words):
    with pytest.raises(jh.DataError, match=words):
        jh.read_lifetimes(
            ods(row(cell("lower"), cell("upper")), row(cell(1), cell(2), repeats=2), row(cell(3), faulty))
        )


def test_an_ods_files_durations_may_pass_a_day():
    stored = ("PT07H30M00S", "PT142H30M00S", "PT1300H0-1M59.999999999S")
    times = (f'<table:table-cell office:value-type="time" office:time-value="{each}"/>' for each in stored)
    assert jh.read_lifetimes(ods(row(cell("hours")), *map(row, times))).time.tolist() == [7.5, 142.5, 1300]


def test_an_ods_file_cannot_repeat_itself_past_memory():
    with pytest.raises(jh.DataError, match="repeated cells"):
        jh.read_lifetimes(ods(row(cell(1, 'table:number-columns-repeated="16000"'), repeats=10**6)))


@pytest.mark.slow
def test_an_xls_files_merges_durations_and_stray_cell():
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    for j, name in enumerate(["hours", "status", "lot"]):
        sheet.write(0, j, name)
    for i, (hours, style) in enumerate([(6, "h:mm"), (142.5, "[h]:mm")], 1):
        sheet.write(i, 0, hours / 24, xlwt.easyxf(num_format_str=style))
        sheet.write(i, 1, i == 1)
    sheet.write_merge(1, 2, 2, 2, "a")
    sheet.write(65535, 255, "x")
    book.save(file)
    data = read_in_little_memory(io.BytesIO(file.getvalue()))
    assert (data.lower.tolist(), data.upper.tolist()) == ([6, 142.5], [6, np.inf])
    assert data.covariates["lot"].tolist() == ["a", "a"]
    for length in range(8, 2000, 256):
        with pytest.raises(jh.DataError):
            jh.read_lifetimes(io.BytesIO(file.getvalue()[:length]))
    circular = bytearray(file.getvalue())
    table, directory = (struct.unpack_from("<I", circular, at)[0] for at in (76, 48))
    struct.pack_into("<I", circular, 512 * (table + 1) + 4 * directory, directory)
    with pytest.raises(jh.DataError, match="cannot be read"):
        jh.read_lifetimes(io.BytesIO(circular))


@pytest.mark.parametrize("last", [3, 65535])
def test_empty_columns_keep_their_numbers(last):
    lines = {0: (5, 1, 7), 1: (6, 0, 8), last: (9, 1, 10)}
    old, new, files = xlwt.Workbook(), openpyxl.Workbook(), [io.BytesIO(), io.BytesIO()]
    sheet = old.add_sheet("a")
    for i, line in lines.items():
        for j, value in zip((1, 3, 4), line, strict=True):
            sheet.write(i, j, value)
            new.active.cell(i + 1, j + 1, value)
    old.save(files[0])
    new.save(files[1])
    rows = [row(gap(1), cell(a), gap(1), cell(b), cell(c)) for a, b, c in lines.values()]
    files.append(ods(*rows[:2], row(repeats=last - 2), rows[2]))
    for file in files:
        data = jh.read_lifetimes(io.BytesIO(file.getvalue()), time=2, event=4)
        assert (data.time.tolist(), data.event.tolist()) == ([5, 6, 9], [True, False, True])


def record(kind, body=b""):
    return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body


def xlsb(last, after=b""):
    after = after or record(130)

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    rows = b"".join(
        record(0, struct.pack("<I13x", i)) + record(5, struct.pack("<IId", 0, 0, i + 1.5)) for i in range(3)
    )
    link = '<Relationship Id="r1" Type="worksheet" Target="worksheets/sheet1.bin"/>'
    return zipped(
        {
            "xl/workbook.bin": record(156, bytes(8) + text("r1") + text("a")) + record(144) + record(132),
            "xl/_rels/workbook.bin.rels": f"<Relationships>{link}</Relationships>",
            "xl/worksheets/sheet1.bin": record(148, bytes(16)) + record(145) + rows + last + record(146) + after,
        }
    )


def test_an_xlsb_file_shows_its_errors_and_merged_cells():
    assert jh.read_lifetimes(xlsb(b"")).time.tolist() == [1.5, 2.5, 3.5]
    with pytest.raises(jh.DataError, match=r"#DIV/0! \(cell B3\)"):
        jh.read_lifetimes(xlsb(record(3, struct.pack("<IIB", 1, 0, 7))), lower=1, upper=2)
    merge = record(177, struct.pack("<I", 1)) + record(176, struct.pack("<4I", 0, 1, 0, 0)) + record(178)
    assert jh.read_lifetimes(xlsb(b"", merge + record(130))).time.tolist() == [1.5, 1.5, 3.5]


def edited_xlsx(rows, edit):
    """A workbook whose XML has been changed, to be as other programs write it."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    for each in rows:
        book.active.append(each)
    book.save(file)
    archive = zipfile.ZipFile(file)
    return zipped({name: edit(archive.read(name).decode()) for name in archive.namelist()})


def test_a_strict_xlsx_file():
    def strict(xml):
        for part in ("spreadsheetml", "officeDocument"):
            xml = xml.replace(f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}")
        return xml

    assert jh.read_lifetimes(edited_xlsx([["hours"], [2.5], [4]], strict)).time.tolist() == [2.5, 4]


def test_a_formulas_stored_result_is_used_unless_it_is_a_placeholder():
    def stored(result, kind="n", awaits=""):
        def edit(xml):
            xml = re.sub(r'<c r="B2".*?</c>', f'<c r="B2" t="{kind}"><f>A1</f><v>{result}</v></c>', xml)
            return xml.replace('fullCalcOnLoad="1"', awaits)

        return jh.read_lifetimes(edited_xlsx([["lower", "upper"], [0, "=A1"], [1, 2]], edit)).upper.tolist()

    assert [stored(3), stored(0), stored("", "str")] == [[3, 2], [0, 2], [np.inf, 2]]
    assert stored(3, awaits='fullCalcOnLoad="1"') == [3, 2]
    with pytest.raises(jh.DataError, match=r"never calculated \(cell B2\)"):
        stored(0, awaits='fullCalcOnLoad="1"')
