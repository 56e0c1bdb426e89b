import subprocess
import sys

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_stlf.exceptions import FileError, SettingsError
from stream_stlf.files import read_histories
from stream_stlf.files.fleet import read_fleet
from stream_stlf.files.lists import read_outside
from stream_stlf.settings.files import FileSettings
from tests.files.reading import hourly, utc


@pytest.fixture
def fleet(tmp_path):
    def load(overrides=None, **values):
        for key in values.keys() & {"meter_list", "events"}:
            if isinstance(values[key], str):
                (path := tmp_path / f"{key}.csv").write_text(values[key])
                values[key] = path
        return read_fleet(values, overrides)

    return load


def test_a_row_wins_over_patterns_and_defaults_and_an_empty_cell_keeps_them(fleet):
    text = "meter,address,timezone,holidays,limit,values\n007,2024 Elm St,Europe/Paris,FR,12.5,Energy\nb,,,,,\n"
    loaded = fleet({"*": {"holidays": "DE"}}, meter_list=text, timezone="UTC", limit=9)
    listed, blank = loaded.of("007"), loaded.of("b")
    assert (listed.timezone, listed.holidays, listed.limit, listed.values) == ("Europe/Paris", "FR", 12.5, "energy")
    assert (blank.timezone, blank.holidays, blank.limit, blank.values) == ("UTC", "DE", 9, "power")
    assert blank is loaded.of("unlisted")


def test_meters_share_a_site_by_its_name_or_by_being_near(fleet):
    text = "meter,site,latitude,longitude\na,lyon,,\nb,lyon,45.76,4.84\nc,,48.86,2.31\nd,,48.88,2.33\ne,,,\n"
    loaded = fleet(meter_list=text, location="1,2")
    assert [loaded.of(meter).site_name for meter in "abcde"] == ["lyon", "lyon", "48.9,2.3", "48.9,2.3", "1.0,2.0"]
    assert loaded.of("a").location == (45.76, 4.84)
    assert loaded.sites() == {"lyon": (45.76, 4.84), "48.9,2.3": (48.86, 2.31), "1.0,2.0": (1, 2)}


def test_a_list_may_be_in_any_format(fleet, tmp_path):
    record = {"meter": "a", "latitude": 45.764, "longitude": 4.835}
    book = openpyxl.Workbook()
    for row in (["Our meters"], list(record), list(record.values())):
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    pq.write_table(pa.Table.from_pylist([record]), tmp_path / "list.parquet")
    texts = ["Export\n\nMeter ID;Lat;Lon\na;45,764;4,835\n", '[{"meter": "a", "latitude": 45.764, "longitude": 4.835}]']
    for source in (*texts, tmp_path / "list.xlsx", tmp_path / "list.parquet"):
        assert fleet(meter_list=source).of("a").location == (45.764, 4.835)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (",1,1,,,,", "has no meter"),
        ("b,91,1,,,,", "the latitude '91' is not a number from -90 to 90"),
        ("b,1,east,,,,", "the longitude 'east'"),
        ("b,1,,,,,", "both a latitude and a longitude"),
        ("b,,,Europe/Lyon,,,", "unknown time zone"),
        ("b,,,,XX,,", "no holidays"),
        ("b,,,,,high,", "the limit 'high'"),
        ("b,,,,,,volts", "choose from power, energy, register"),
        ("b,45,7,4,8,,,,x", "more cells"),
        ("a,2,2,,,,", "meter 'a' has other settings in line 2"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(fleet, row, cause):
    with pytest.raises(FileError, match=f"meter_list.csv, line 4: .*{cause}"):
        fleet(meter_list=f"meter,latitude,longitude,timezone,holidays,limit,values\na,1,1,,,,\n\n{row}\n")


def test_a_misspelled_or_missing_column_is_refused(fleet):
    with pytest.raises(FileError, match="'timzone'; did you mean 'timezone'"):
        fleet(meter_list="meter,timzone\na,UTC\n")
    with pytest.raises(FileError, match="needs 'meter'"):
        fleet(meter_list="site,limit\na,1\n")


def test_a_listed_limit_below_the_default_lower_limit_is_refused_at_once(fleet):
    with pytest.raises(SettingsError, match="meter 'a': lower-limit"):
        fleet(meter_list="meter,limit\na,1\n", lower_limit=5)


def test_events_are_on_each_meters_clock_and_two_dates_include_both_days(fleet):
    events = "start,end,name,meter\n2024-07-01,2024-07-01,fair,\n2024-01-05 08:00,2024-01-06T00:00+05:00,Ignore,a\n"
    loaded = fleet(meter_list="meter,timezone\na,Europe/Paris\n", events=events)
    assert loaded.of("a").spans == (
        (utc("2024-06-30 22:00"), utc("2024-07-01 22:00"), "fair"),
        (utc("2024-01-05 07:00"), utc("2024-01-05 19:00"), "ignore"),
    )
    assert loaded.of("b").spans == ((utc("2024-07-01 00:00"), utc("2024-07-02 00:00"), "fair"),)
    assert fleet(events="start,end,name\n").of("a").spans == ()


def test_an_end_at_midnight_is_not_a_whole_day(fleet):
    (span,) = fleet(events="start,end,name\n2024-07-01T00:00:00Z,2024-07-02T00:00:00Z,fair\n").of("a").spans
    assert span[:2] == (utc("2024-07-01 00:00"), utc("2024-07-02 00:00"))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2024-07-02,2024-07-01,a", "line 2: the end is not after the start"),
        ("2024-07-02,soon,a", "line 2: the end 'soon' is not a time"),
        ("2024-07-02,2024-07-03,", "line 2: has no name"),
        ("01/02/2024,03/04/2024,a", "write dates like 2024-02-01"),
        ("\n".join(f"2024-07-02,2024-07-03,e{k}" for k in range(17)), "17 names"),
    ],
)
def test_a_bad_event_is_refused(fleet, rows, cause):
    with pytest.raises(FileError, match=cause):
        fleet(events=f"start,end,name\n{rows}\n")


def test_without_a_list_the_reader_is_not_imported():
    code = "from stream_stlf.files.fleet import read_fleet; import sys; read_fleet({}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "stream_stlf.files.fleet" in loaded
    assert not {"pyarrow", "pandas", "numpy"} & set(loaded)


def outside(folder, *rows):
    (path := folder / "outside.csv").write_text("\n".join(["source,issued,timestamp,load", *rows]))
    found = read_outside(str(path), lambda _: "Europe/Paris")
    return [(each.issued, dict(zip(each.stamps, each.loads, strict=True))) for each in found]


@pytest.mark.parametrize("first", [2, ""])
def test_an_outside_forecast_may_span_the_repeated_hour(first, tmp_path):
    rows = [f"v,2024-10-26 09:00,2024-10-27 0{hour}:00,{load}" for hour, load in ((1, 1), (2, first), (2, 3), (3, 4))]
    loads = {utc("2024-10-26T23:00") + 3600 * step: load for step, load in enumerate((1, first, 3, 4)) if load}
    assert outside(tmp_path, *rows) == [(utc("2024-10-26T07:00"), loads)]
    for again in rows[2:]:
        with pytest.raises(FileError, match=r"line 6: its forecast already has a load for 2024-10-27 0[23]:00"):
            outside(tmp_path, *rows, again)


def test_an_outside_forecast_of_the_repeated_hour_is_never_known_too_early(tmp_path):
    found = outside(tmp_path, *(f"v,2024-10-27 02:00,2024-10-27 12:00,{load}" for load in (1, 2)))
    assert found == [(utc("2024-10-27T01:00"), {utc("2024-10-27T11:00"): 2})]


@pytest.mark.parametrize(("meter", "source", "is_named"), [("A", "vendor", False), ("a", "vendr", True)])
def test_an_event_or_a_blended_source_that_meets_nothing_is_named(meter, source, is_named, fleet, tmp_path):
    (loads := tmp_path / "in.csv").write_text(hourly("A,1", header="time,meter,load"))
    outside(tmp_path, "vendor,2024-03-05 00:00,2024-03-06 00:00,1")
    events = f"meter,name,start,end,set\n{meter},works,2024-03-06,2024-03-07,0\n,fair,2024-03-08,2024-03-09,\n"
    settings, said = FileSettings(outside=str(tmp_path / "outside.csv")), []
    read_histories([loads], settings, report=said.append, fleet=fleet(events=events, blend=source))
    assert ("for meters without loads" in said[0], "not in --outside" in said[0]) == (is_named, is_named)
    assert ("1 event for meters without loads ('a')" in said[0] and "'vendr' not in" in said[0]) == is_named
