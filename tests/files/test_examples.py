"""One small made-up file of each kind. The expected readings are worked out from the files."""

import csv
import math
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from stream_stlf.cli.main import app
from tests.files.reading import series, utc

EXAMPLES = Path(__file__).parent / "examples"
TWO = series("2024-03-05 10:00", [1.5, 2.5])
CASES = {
    "tabs_named_xls.xls": ({}, {"A": TWO}),
    "utf16.txt": ({"clock": "Europe/Berlin"}, {"Süd": TWO}),
    "cp1252.csv": ({"clock": "Europe/Berlin"}, {"Süd": series("2024-03-05 10:00", [1001.5, 2.5])}),
    "cp932.csv": ({"clock": "Asia/Tokyo"}, {"cp932": series("2024-03-05 10:00", [3100, 3050])}),
    "titles_and_footer.csv": ({"clock": "UTC"}, {"titles_and_footer": TWO}),
    "missing.csv": ({}, {"missing": TWO}),
    "no_header.csv": ({}, {"A": TWO}),
    "wide.csv": ({"wide": True, "clock": "UTC"}, {"North": TWO, "South": series("2024-03-05 10:00", [10, 20])}),
    "day_rows_numbered.csv": ({"clock": "-05:00"}, {"7": series("2024-03-05 05:00", range(1, 49))}),
    "day_rows_end_times.csv": (
        {"clock": "+10:00", "where": "Category=general"},
        {"7": series("2024-03-14 14:00", range(1, 49), 30)},
    ),
    "day_rows_clock_change.csv": ({"clock": "Europe/London"}, {"7": series("2024-10-25 23:00", range(1, 147), 30)}),
    "date_and_time_apart.csv": ({"timezone": "UTC"}, {"date_and_time_apart": TWO}),
    "settlement_periods.csv": (
        {"clock": "Europe/London"},
        {"settlement_periods": series("2024-03-30 00:00", range(1, 95), 30)},
    ),
    "hours_1_to_24.csv": (
        {"clock": "-05:00", "load_column": "home demand"},
        {"hours_1_to_24": series("2024-03-05 05:00", range(1, 25))},
    ),
    "forecast_beside_actual.csv": ({}, {"forecast_beside_actual": TWO}),
    "utc_beside_local.csv": ({"clock": "America/Chicago"}, {"A": series("2024-03-15 10:00", [1500, 2500])}),
    "ranges.csv": ({}, {"ranges": series("2024-10-26 23:00", [1, 2, 3, 4])}),
    "hour_ending.csv": (
        {"clock": "America/Chicago", "date_order": "mdy"},
        {"hour_ending": series("2024-11-03 04:00", [1, 2, 3, 4, 5])},
    ),
    "zone_column.csv": ({"clock": "America/New_York"}, {"A": series("2024-11-03 05:00", [1, 2, 3])}),
    "skipped_hour.csv": ({"timezone": "Europe/Paris"}, {"skipped_hour": series("2024-03-31 00:00", [1, 2])}),
    "epoch.csv": ({}, {"A": TWO}),
    "register.csv": ({"cumulative": True}, {"sensor.energy": TWO}),
    "fahrenheit.csv": ({}, {"fahrenheit": TWO}),
    "nem12.csv": ({}, {"0000000001": series("2024-03-04 14:00", range(1, 49), 30)}),
    "green_button.xml": ({}, {"green_button": TWO}),
    "gas_beside_electricity.csv": ({}, {"gas_beside_electricity": TWO}),
    "gas_in_rows.csv": ({}, {"A": TWO}),
    "register_shows_ends.csv": ({}, {"register_shows_ends": series("2024-03-05 10:00", [1.5, 2.5, 0.5, 3, 1, 4])}),
    "tariff_columns.csv": ({}, {"tariff_columns": TWO}),
    "tariff_rows.csv": ({"cumulative": True}, {"tariff_rows": TWO}),
    "export_block.csv": ({"clock": "UTC"}, {"export_block": series("2024-03-05 00:00", [1.5, 2.5], 23 * 60)}),
    "from_and_to.csv": ({"clock": "Europe/Budapest"}, {"from_and_to": TWO}),
    "constants_beside_load.csv": ({}, {"0042": series("2024-03-05 10:00", [1.5, 2.5, 0.5, 3])}),
    "start_by_old_clock.csv": (
        {"clock": "Europe/Berlin"},
        {"start_by_old_clock": series("2024-10-27 00:00", [1, 2, 3, 4, 5], 30)},
    ),
    "messages.jsonl": ({}, {"A": TWO}),
}


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_file_gives_its_readings(read, name):
    settings, expected = CASES[name]
    assert read(EXAMPLES / name, **settings).meters == expected


def test_fahrenheit_becomes_celsius(read):
    (history,) = read(EXAMPLES / "fahrenheit.csv").histories
    assert {name: values.tolist() for name, values in history.weather.items()} == {"temperature": [0, 10]}


def test_a_weather_message_is_issued_at_the_newest_reading_unless_it_says_when(read):
    (history,) = read(EXAMPLES / "messages.jsonl").histories
    assert [(issued, each.stamps, each.weather["temperature"][0]) for issued, each in history.weather_forecasts] == [
        (utc("2024-03-05 10:00"), (utc("2024-03-05 12:00"),), 4),
        (utc("2024-03-05 11:30"), (utc("2024-03-05 13:00"),), 5),
    ]


def test_the_summary_says_what_was_inferred_and_skipped(read):
    assert read(EXAMPLES / "titles_and_footer.csv", clock="UTC").summary == (
        "read 2 readings of 1 meter, 2024-03-05T10:00:00Z to 2024-03-05T11:00:00Z, every 60m; "
        "timestamp from 'DATE TIME'; load from 'Demand (kW)'; stamps as interval starts; clock UTC; "
        "meter named 'titles_and_footer' (--meter-id); skipped 3 title lines, 2 footer lines (from line 10)"
    )


@pytest.mark.parametrize("folder", ["exports", "portals"])
def test_publishers_files_give_their_known_totals(data, folder):
    cases = list(csv.DictReader((data / folder / "expected.csv").read_text().splitlines()))
    assert cases
    for case in cases:
        command = ["convert", str(data / folder / case["file"]), *shlex.split(case["flags"])]
        done, answer = CliRunner().invoke(app, command), shlex.split(case.get("or_asks") or "")
        if answer and answer[0] in str(done.exception):
            done = CliRunner().invoke(app, command + answer)
        rows = [row for row in csv.DictReader(done.stdout.splitlines()) if row["load"]]
        meters, stamps = ({row[name] for row in rows} for name in ("meter", "timestamp"))
        assert (len(meters), len(rows)) == (int(case["meters"]), int(case["readings"])), case["file"]
        assert (min(stamps), max(stamps)) == (case["first"], case["last"])
        assert math.fsum(float(row["load"]) for row in rows) == pytest.approx(float(case["load_sum"]), rel=1e-6)
