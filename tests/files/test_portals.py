"""The ways of utilities' portals: gas, tariffs, exports, and stamps that end their intervals. All data is synthetic."""

import json
import re
import shlex
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from typer.testing import CliRunner

from stream_stlf.cli.main import app
from tests.files.reading import hourly, series

PAIRS = [("Import kWh", "Export kWh"), ("Bezug", "Lieferung"), ("A+", "A-"), ("Pobór", "Oddanie"), ("1.8.0", "2.8.0")]
DAY = [3, 1, 4, 1, 5, 9, 2, 6]
PEAK, OFF_PEAK = [0, 0, 4, 1, 5, 9, 0, 0], [3, 1, 0, 0, 0, 0, 2, 6]


def columns(**loads):
    """A file with a column for each keyword."""
    return hourly(
        *(",".join(map(str, row)) for row in zip(*loads.values(), strict=True)), header=f"time,{','.join(loads)}"
    )


def rows(heading="kind", **loads):
    """A file with a block of labelled rows for each keyword."""
    blocks = [hourly(*(f"{label},{load}" for load in each)).partition("\n")[2] for label, each in loads.items()]
    return "".join([f"time,{heading},kWh\n", *blocks])


def local_days(first, minutes, zone):
    """The start and the end of each interval of three local days."""
    start = datetime.fromisoformat(first).replace(tzinfo=ZoneInfo(zone))
    stamps = range(int(start.timestamp()), int((start + timedelta(days=3)).timestamp()), 60 * minutes)
    return [[datetime.fromtimestamp(each, ZoneInfo(zone)) for each in (at, at + 60 * minutes)] for at in stamps]


@pytest.mark.parametrize("layout", [columns, rows])
def test_gas_is_left_out_and_the_summary_says_so(read, layout):
    result = read(layout(**{"Gas usage": PEAK, "Electric usage": DAY}))
    assert result.loads == DAY
    assert "left out 'Gas usage' (not electricity)" in result.summary


@pytest.mark.parametrize("text", [columns(Gas=DAY), rows("unit", therms=DAY)], ids=["column", "rows"])
def test_gas_alone_is_refused_with_the_flag_that_reads_it(read, refusal, text):
    flag, value = shlex.split(re.search("give --(.*) to read it", refusal(text))[1])
    assert read(text, **{flag.replace("-", "_"): value}).loads == DAY


@pytest.mark.parametrize(
    ("heading", "labels"),
    [("heating", ("Gas", "Electric")), ("group", ("Solar", "Usage only")), ("status", ("Received", "No usage"))],
)
def test_what_only_describes_a_row_does_not_leave_it_out(read, heading, labels):
    text = hourly(f"A,{labels[0]},1", f"B,{labels[1]},2", header=f"time,meter,{heading},kWh")
    assert list(read(text).meters) == ["A", "B"]


@pytest.mark.parametrize("layout", [columns, rows])
@pytest.mark.parametrize("labels", PAIRS)
def test_the_load_is_the_import_unless_net_subtracts_the_export(read, layout, labels):
    text = layout(**{labels[1]: [0, 2.5, 1], labels[0]: [1.5, 0.5, 1.25]})
    assert read(text).loads == [1.5, 0.5, 1.25]
    assert "the load is the import" in read(text).summary
    assert read(text, net=True).loads == [1.5, -2, 0.25]


def test_an_export_that_is_written_negative_is_not_added(read):
    assert read(columns(Import=[3, 1], Export=[0, -2]), net=True).loads == [3, -1]


def test_a_rare_gap_in_the_export_is_unknown_and_a_usual_one_is_zero(read):
    assert read(columns(Import=DAY, Export=["", *[1] * 7]), net=True).loads == [0, 3, 0, 4, 8, 1, 5]
    assert read(columns(Import=DAY, Export=["", "", *[1] * 5, ""]), net=True).loads == [3, 1, 3, 0, 4, 8, 1, 6]


def test_net_is_refused_where_no_export_is_found(read, refusal):
    text = columns(Usage=[3, 1], Other=[0, 2])
    assert "give --load-column a difference" in refusal(text, net=True)
    assert read(text, load_column="Usage-Other").loads == [3, -1]


def test_an_export_in_a_file_of_its_own_joins_its_meter(read):
    files = columns(Import=[3, 1]), columns(Export=[0, 2])
    assert (read(*files).loads, read(*files, net=True).loads) == ([3, 1], [3, -1])


@pytest.mark.parametrize("layout", [columns, rows])
@pytest.mark.parametrize("labels", [("Peak", "Off-peak"), ("Import T1", "Import T2"), ("F1", "F2")])
def test_tariffs_are_added_and_their_total_is_not(read, layout, labels):
    tariffs = dict(zip(labels, (PEAK, OFF_PEAK), strict=True))
    assert read(layout(**tariffs)).loads == DAY
    assert read(layout(**tariffs, Total=DAY)).loads == DAY


@pytest.mark.parametrize("layout", [columns, rows])
@pytest.mark.parametrize(
    "loads",
    [
        {"Load 1": DAY, "Load 2": DAY[::-1]},
        {"Load 1": DAY, "Load 2": [0] * 8},
        {"Charger 1": [7, 0, 0, 0, 0, 0, 0, 0], "Charger 2": [0, 0, 0, 7, 7, 0, 0, 0]},
        {"North MW": DAY, "Import MW": PEAK, "Export MW": OFF_PEAK},
    ],
    ids=["together", "one is dead", "seldom used", "a power system"],
)
def test_series_that_may_be_meters_are_not_added(refusal, layout, loads):
    assert re.search("--load-column|--where", refusal(layout(**loads)))


def test_a_tariffs_price_is_not_added_to_its_load(read):
    assert read(columns(Peak=DAY, Tariff=[0.3] * 8)).loads == DAY


def test_a_sum_of_columns_takes_positions_and_names_with_signs_in_them(read, refusal):
    text = columns(**{"a": [1, 2], "off-peak": [10, 20], "c": [100, 200]})
    assert read(text, load_column="4+off-peak-a").loads == [109, 218]
    assert "names a column twice" in refusal(text, load_column="2+a")


def test_every_where_counts_on_the_command_line(tmp_path):
    (tmp_path / "m.csv").write_text(rows(**{"1": [1.5], "2": [2], "3": [40]}))
    result = CliRunner().invoke(app, ["convert", str(tmp_path / "m.csv"), "--where", "kind=1", "--where", "kind=2"])
    assert result.stdout.splitlines()[1:] == ["m,2024-03-05T00:00:00Z,3.5"]


def test_conditions_on_different_columns_must_all_hold(read):
    text = hourly("a,x,1", "a,y,2", "b,x,3", header="time,p,q,load")
    assert read(text, where=("p=a", "q=x")).loads == [1]


@pytest.mark.parametrize("first", ["2024-01-15", "2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("minutes", [15, 30])
@pytest.mark.parametrize("bound", ["starts", "ends"])
def test_whole_days_show_which_end_the_stamps_mark(read, first, minutes, bound):
    intervals = local_days(first, minutes, "Europe/Vienna")
    lines = [f"{each[bound == 'ends']:%d.%m.%Y %H:%M};{row * 7 % 11}" for row, each in enumerate(intervals)]
    result = read("\n".join(["Zeit;kWh", *lines]), clock="Europe/Vienna")
    assert result.readings == [(start.timestamp(), row * 7 % 11) for row, (start, _) in enumerate(intervals)]
    assert f"stamps as interval {bound}" in result.summary


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata", "America/New_York"])
def test_whole_local_days_show_it_on_any_clock(read, zone):
    ends = (datetime(2024, 1, 14, 23, tzinfo=UTC) + timedelta(minutes=30 * k) for k in range(1, 49))
    rows = [f"{end.astimezone(ZoneInfo(zone)).isoformat()},{DAY[k % 8]}" for k, end in enumerate(ends)]
    found = read("\n".join(["Horodate,Valeur", *rows]), timezone="Europe/Paris")
    assert found.readings == series("2024-01-14 23:00", DAY * 6, 30)


@pytest.mark.parametrize("order", [1, -1])
def test_columns_for_the_repeated_hour_count_only_on_its_night(read, order):
    names = [*(f"{hour}:00" for hour in range(1, 25)), '"3:00"""']
    days = {"2014-10-25": [*DAY * 3, 0], "2014-10-26": [*DAY * 3, 7]}
    rows = [",".join(map(str, [first, *cells[::order]])) for first, cells in {"date": names, **days}.items()]
    found = read("\n".join(rows), timezone="Europe/Brussels")
    assert found.readings == series("2014-10-24 22:00", [*DAY * 3, 3, 1, 4, 7, *(DAY * 3)[3:]])


def test_nested_records_and_stamps_with_both_a_zone_and_an_offset(read):
    records = [{"date": f"2024-10-15 0{k}:00:00 CEST+0200", "site": {"use": {"kw": DAY[k]}}} for k in range(8)]
    found = read(json.dumps({"energy": {"values": records}}), load_column="site.use.kw")
    assert found.readings == series("2024-10-14 22:00", DAY)


def test_a_register_may_be_polled_at_two_rates(read):
    seconds = [*range(0, 7200, 307), *range(7200, 14_401, 900)]
    rows = [f"{datetime(2025, 6, 10, tzinfo=UTC) + timedelta(seconds=at)},{500 + at / 1000}" for at in seconds]
    found = read("\n".join(["timestamp,total", *rows]), cumulative=True)
    assert found.loads == pytest.approx([0.9] * 16)


def test_hours_that_may_be_a_day_of_utc_are_asked_about(read, refusal):
    lines = [f"{end.isoformat()},{end.hour % 2}" for _, end in local_days("2024-01-15", 60, "Europe/Paris")]
    text = "\n".join(["time,kWh", *lines])
    assert "give --stamps end or --stamps start" in refusal(text)
    assert read(text, stamps="end").readings[0] == (datetime(2024, 1, 14, 23, tzinfo=UTC).timestamp(), 1)


@pytest.mark.parametrize("first", ["2024-03-09", "2024-11-02"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_the_start_at_a_clock_change_may_keep_the_old_clock(read, first, minutes):
    intervals = local_days(first, minutes, "America/Chicago")
    lines = ["Date,Start,End,kWh"]
    for row, (start, end) in enumerate(intervals):
        old_clock = start.astimezone(UTC) + intervals[max(0, row - 1)][0].utcoffset()
        lines.append(f"{old_clock:%Y-%m-%d,%H:%M},{end:%H:%M},{row * 7 % 11}")
    expected = [(start.timestamp(), row * 7 % 11) for row, (start, _) in enumerate(intervals)]
    assert read("\n".join(lines), timezone="America/Chicago").readings == expected


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?"])
def test_a_spreadsheets_error_is_a_missing_load(read, cell):
    assert read(hourly(1, cell, 3)).readings == series("2024-03-05 00:00", [1, None, 3])


def test_zones_t1_and_t2_that_take_turns_are_one_meters_tariffs(read):
    text = rows("Zone", T1=PEAK, T2=OFF_PEAK)
    assert read(text).loads == DAY
    assert list(read(text, meter_column="Zone").meters) == ["T1", "T2"]
    registers = rows("Zone", T1=[50, 50, 50, 54, 55, 60, 69, 69, 69], T2=[20, 23, 24, 24, 24, 24, 24, 26, 32])
    assert read(registers, cumulative=True).loads == DAY


@pytest.mark.parametrize(
    ("heading", "loads"),
    [
        ("Zone", {"T1": DAY, "T2": DAY[::-1]}),
        ("Zone", {"T1": DAY, "T2": [0] * 8}),
        ("Zone", {"Z1": PEAK, "Z2": OFF_PEAK}),
        ("Transformer", {"T1": PEAK, "T2": OFF_PEAK}),
    ],
    ids=["together", "one is dead", "other names", "a standby"],
)
def test_places_with_names_like_tariffs_stay_meters(read, heading, loads):
    assert read(rows(heading, **loads)).meters == {
        name: series("2024-03-05 00:00", each) for name, each in loads.items()
    }
