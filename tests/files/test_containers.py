import bz2
import gzip
import io
import json
import lzma
import random
import tarfile
import zipfile
from datetime import UTC, date, datetime, time, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from stream_stlf.files import limits
from tests.files.reading import hourly, series, tidy

TEXT = hourly(1.5, 2.5).encode()
TWO = series("2024-03-05 00:00", [1.5, 2.5])


def zipped(members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(content):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        member = tarfile.TarInfo("a.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def parquet(**columns):
    out = io.BytesIO()
    pa.parquet.write_table(pa.table(columns), out)
    return out.getvalue()


PACKINGS = {
    "gzip": gzip.compress,
    "gzip in two members": lambda data: gzip.compress(data[:20]) + gzip.compress(data[20:]),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "tar": tarred,
    "zip": lambda data: zipped({"in/a.csv": data, "README.txt": "Hello", "notes.txt": "Hi", "__MACOSX/._a": "\0"}),
    "gzip in zip": lambda data: zipped({"a.csv.gz": gzip.compress(data)}),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_packing_is_told_by_content(read, packing):
    assert read(PACKINGS[packing](TEXT)).readings == TWO


@pytest.mark.parametrize("packing", ["gzip", "bzip2", "xz", "zstd", "zip"])
def test_an_archive_that_was_cut_short_is_refused(refusal, packing):
    packed = PACKINGS[packing]("\n".join(tidy(500)).encode())
    assert "cut short" in refusal(packed[:-30])


def test_standard_input_is_read_once(read, refusal, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT))))
    dash = type(tmp_path)("-")
    assert read(dash).meters == {"meter": TWO}
    assert "only once" in refusal(dash, dash)


def test_files_of_different_kinds_join_as_one_history(read):
    later = "Zeit;Last\n05.03.2024 02:00;2,5\n05.03.2024 03:00;3,5\n"
    result = read(later, TEXT, clock="Europe/Berlin")
    assert result.meters == {"load": series("2024-03-05 00:00", [1.5, 2.5, 3.5])}
    assert "1 exact duplicate" in result.summary


def test_files_that_disagree_may_be_different_meters(read, refusal):
    assert "--meter-id '{file}'" in refusal(hourly(1), hourly(2))
    assert set(read(hourly(1), hourly(2), meter_id="home-{file}").meters) == {"home-load", "home-load1"}


def test_weather_may_come_in_a_file_of_its_own(read):
    (history,) = read(hourly(1, 2), hourly(5, 6, 7, header="time,temperature")).histories
    assert (history.weather["temperature"].tolist(), len(history)) == ([5, 6, 7], 2)


def test_a_workbook_keeps_its_numbers_and_times(read):
    start = datetime(2024, 3, 4, 23, 59, 59, 999_000)
    rows = [
        ["Report"],
        [],
        [None, "Meter", "Time", "Load"],
        [None, 17, start, 1.234],
        [None, 17, start + timedelta(hours=1), 2.345],
    ]
    result = read(workbook(Notes=[["Read me"]], Data=rows), clock="UTC")
    assert result.meters == {"17": series("2024-03-05 00:00", [1.234, 2.345])}
    assert "sheet 'Data'" in result.summary


def test_a_workbook_may_hold_dates_and_times_apart(read):
    day = date(2024, 3, 5)
    rows = [["Date", "End time", "kWh"], [day, time(23), 1], [day, time(23, 30), 2], [day, timedelta(days=1), 3]]
    assert read(workbook(Data=rows), clock="UTC").readings == series("2024-03-05 22:30", [1, 2, 3], 30)


def test_sheets_with_different_tables_need_a_choice(read, refusal):
    book = workbook(
        Load=[["time", "load"], ["2024-03-05T00:00Z", 1]], Other=[["time", "demand"], ["2024-03-05T00:00Z", 2]]
    )
    assert "--sheet" in refusal(book)
    assert read(book, sheet="other").loads == read(book, sheet="2").loads == [2]
    assert "'Load', 'Other'" in refusal(book, sheet="Nope")


def test_a_damaged_cell_is_reported_with_its_row_in_the_sheet(refusal):
    rows = [[], ["time", "load"], ["2024-03-05T00:00Z", 1], ["2024-03-05T01:00Z", "two\nlines"]]
    assert "row 4: 'two lines'" in refusal(workbook(Data=rows))


def test_parquet_keeps_types_and_zones(read):
    instants = [datetime(2024, 3, 5, hour, tzinfo=UTC) for hour in range(3)]
    content = parquet(
        meter=pa.array([" =a"] * 3).dictionary_encode(),
        timestamp=pa.array(instants, pa.timestamp("ns", "Asia/Tokyo")),
        load=[0.1 + 0.2, None, 1.234],
        tags=[[1], [], None],
    )
    assert read(content).meters == {" =a": series("2024-03-05 00:00", [0.1 + 0.2, None, 1.234])}


def test_parquet_stamps_without_a_zone_need_a_clock(refusal):
    content = parquet(timestamp=[datetime(2024, 3, 5, 1)], load=[1])
    assert "--clock" in refusal(content)
    assert "Parquet" in refusal(content[:-20])


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_document_may_wrap_one_list_of_records(read, indent):
    records = [{"period": f"2024-03-05T0{hour}", "value": str(hour + 1.5)} for hour in range(2)]
    assert read(json.dumps({"response": {"total": 2, "data": records}}, indent=indent), clock="UTC").readings == TWO


def test_a_damaged_json_line_is_reported(read, refusal):
    line = '{"meter": "A", "timestamp": "2024-03-05T0%d:00:00Z", "load": %s}\n'
    text = line % (0, 1.5) + "\n{cut\n" + line % (1, 2.5) + line % (2, "NaN")
    assert "line 3: not valid JSON" in refusal(text)
    assert read(text, damaged="skip").readings == TWO


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"meter,timestamp,load\n", "no rows"),
        (b"Dear reader,\nthere is nothing here.\n", "no table"),
        (b"%PDF-1.7", "PDF"),
        (b'<?xml version="1.0"?><feed xmlns:espi="http://naesb.org/espi">', "Green Button XML"),
        (b"<html><table><tr><td>1", "HTML"),
        (b"UNA:+.? 'UNB+UNOC", "EDIFACT"),
        (random.Random(1).randbytes(3000), "binary"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "workbook"),
        (zipped({}), "no table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(refusal, content, cause):
    assert cause in refusal(content)


def test_a_missing_file_and_a_folder_are_named(refusal, tmp_path):
    assert "No such file" in refusal(tmp_path / "absent.csv")
    assert "directory" in refusal(tmp_path)


@pytest.mark.parametrize("packing", ["gzip", "zstd", "zip", "gzip in zip"])
def test_a_compression_bomb_is_refused(refusal, monkeypatch, packing):
    monkeypatch.setattr(limits, "SMALL_BYTES", 1_000_000)
    assert "compression bomb" in refusal(PACKINGS[packing](TEXT * 100_000))


def test_archives_nest_only_so_deep(refusal):
    assert "inside each other" in refusal(gzip.compress(gzip.compress(gzip.compress(gzip.compress(TEXT)))))


def test_a_far_cell_cannot_make_a_sheet_huge(refusal):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(out := io.BytesIO())
    assert "cells in a sheet" in refusal(out.getvalue())


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_BYTES", 500, "bytes"), ("MAX_ROWS", 99, "rows"), ("MAX_CELLS", 299, "cells"), ("MAX_COLUMNS", 2, "columns")],
)
def test_a_file_past_a_limit_is_refused(refusal, monkeypatch, limit, value, cause):
    monkeypatch.setattr(limits, limit, value)
    assert f"limit of {value} {cause}" in refusal("\n".join(tidy(100)))


def test_an_endless_line_is_refused(refusal):
    assert "line 4: past the limit" in refusal(TEXT + b"1," * 600_000)


def test_a_shared_text_cannot_be_copied_without_end(refusal):
    cells = '<c r="A1" t="s"><v>0</v></c>' * 3000
    texts = f"<sst><si><t>{'x' * 1_000_000}</t></si></sst>"
    book = zipped({"xl/workbook.xml": "", "xl/sharedStrings.xml": texts, "xl/worksheets/sheet1.xml": cells})
    assert "bytes, unpacked" in refusal(book)


def test_parquet_can_be_a_bomb_too(refusal, monkeypatch):
    monkeypatch.setattr(limits, "SMALL_BYTES", 1_000_000)
    assert "compression bomb" in refusal(parquet(load=pa.repeat(1.0, 1_000_000)))
    assert "compression bomb" in refusal(parquet(meter=pa.repeat("x" * 10_000, 1000)))


def test_a_wide_file_and_a_tidy_one_may_be_read_together(read):
    assert set(read(hourly("1,2", header="time,B,C"), "\n".join(tidy(2)), wide=True).meters) == {"A", "B", "C"}
