import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.files.reading import series, utc


def stamped(*stamps, header="time"):
    return f"{header};load\n" + "".join(f"{stamp};{load}\n" for load, stamp in enumerate(stamps, 1))


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-15 14:30", "2024/3/15 14:30:00.000", "15/03/2024 14:30", "3/15/2024 2:30 PM", "3/15/24 2:30:00 p.m.",
        "15.03.2024 14:30 Uhr", "15.3.2024 14.30", "15-MAR-2024 14:30", "15MAR2024:14:30:00", "15 März 2024 14:30",
        "15 mars 2024 14h30", "Fri, 15 Mar 2024 14:30:00 GMT", "March 15th, 2024 at 2:30pm", "2024年3月15日 14:30",
        "202403151430", "20240315T143000Z", "20240315 1430", "14:30 15/03/2024", "2024-03-15T20:00+0530",
        "2024-03-15 09:30:00-05", "2024-03-15T15:30:00+01:00[Europe/Paris]", "2024-03-15 10:30 EDT",
        "2024-03-15 15:30 Europe/Paris", "2024-03-15 16:30 UTC+2", "1710513000", "1710513000000", "1710513000000000000",
        "1710513000.25", "45366.6041666667", "15.03.2024 14:30 - 15.03.2024 15:00", "2024-03-15 14:30 – 15:00",
        "2024-03-15T14:30Z/2024-03-15T15:00Z", "15/03/2024 15:30:00 (CET) - 15/03/2024 15:45:00 (CET)",
        "2024-03-15 14:30:00.123+00:00", "15 Mar 2024 14:30", "Mar 15, 2024 2:30\u202fPM",
    ],
)  # fmt: skip
def test_spellings_of_one_time(read, stamp):
    assert read(stamped(stamp), clock="UTC").readings == [(utc("2024-03-15 14:30"), 1)]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("Date;Time", ["2024-03-15;11:00 PM", "2024-03-16;12:00 AM"]),
        ("Date;Time", ["20240315;2300", "20240316;0"]),
        ("Date;Time", ["2024-03-15;0,958333333", "2024-03-16;0"]),
        ("Date;Hours", ["15-03-2024;23\u00a0-\u00a000", "16-03-2024;00\u00a0-\u00a001"]),
        ("Date;Period", ["2024-03-15;23:00-00:00", "2024-03-16;00:00-01:00"]),
        ("Date;Hour", ["2024-03-15;23", "2024-03-16;0"]),
        ("Date;Hr_End", ["2024-03-15;24", "2024-03-16;1"]),
        ("Date;Hour Ending", ["2024-03-15;24:00", "2024-03-16;01:00"]),
        ("Year;Month;Day;Hour;Minute", ["2024;3;15;23;0", "2024;3;16;0;0"]),
        ("Time", ["2024-03-15 23:00", "2024-03-16"]),
        ("Time", ["2024031523", "2024031600"]),
        ("Interval End", ["2024-03-15 23:59:59", "2024-03-16 00:59:59"]),
    ],
)
def test_spellings_of_two_hours_around_midnight(read, header, rows):
    assert read(stamped(*rows, header=header), clock="UTC").readings == series("2024-03-15 23:00", [1, 2])


def test_a_date_written_once_holds_for_its_day(read):
    text = stamped("2024-03-15;00:00", ";01:00", ";02:00", header="date;time")
    assert read(text, clock="UTC").readings == series("2024-03-15 00:00", [1, 2, 3])


def test_hours_may_be_divided_into_numbered_intervals(read):
    rows = [f"2024-03-15;{hour};{part}" for hour in range(1, 25) for part in range(1, 5)]
    text = stamped(*rows, header="Delivery Date;Delivery Hour;Delivery Interval")
    assert read(text, clock="UTC").readings == series("2024-03-15 00:00", range(1, 97), 15)


def test_day_and_month_are_never_guessed(read, refusal):
    text = stamped("01/02/2024 10:00", "01/02/2024 11:00")
    assert "'01/02/2024' on line 2 may have the day first or the month first; give --date-order" in refusal(
        text, clock="America/New_York"
    )
    assert read(text, clock="UTC", date_order="dmy").readings == series("2024-02-01 10:00", [1, 2])
    assert read(text, clock="UTC", date_order="mdy").readings == series("2024-01-02 10:00", [1, 2])


def test_the_order_may_be_shown_by_a_header_a_file_name_or_another_file(read):
    february = series("2024-02-01 10:00", [1])
    assert read(stamped("01/02/2024 10:00", header="Date (dd/mm/yyyy)"), clock="UTC").readings == february
    assert read(stamped("01/02/2024 10:00"), name="20240201load", clock="UTC").readings == february
    assert read(stamped("01/02/2024 10:00"), stamped("13/02/2024 10:00"), clock="UTC").readings[:1] == february


@pytest.mark.parametrize(
    "stamps",
    [
        ["13/02/2024 10:00", "02/14/2024 10:00"],
        ["24/03/14 10:00", "24/03/15 10:00"],
        ["2024-12-03 10:00", "13/03/2024 10:00"],
    ],
)
def test_dates_that_contradict_each_other_or_may_lead_with_the_year_are_refused(refusal, stamps):
    assert "--date-order" in refusal(stamped(*stamps), clock="UTC")


def test_a_stamp_without_a_zone_needs_a_clock(read, refusal):
    text = stamped("2024-07-01 12:00")
    assert "--clock" in refusal(text)
    assert read(text, timezone="Europe/Paris").readings == series("2024-07-01 10:00", [1])
    assert read(text, timezone="Europe/Paris", clock="+10:00").readings == series("2024-07-01 02:00", [1])


def test_a_zone_in_the_header_comes_before_the_meters_zone(read, refusal):
    assert read(stamped("2024-07-01 12:00", header="time_utc"), timezone="Asia/Tokyo").readings[0][0] == utc(
        "2024-07-01 12:00"
    )
    assert "summer time" in refusal(stamped("2024-07-01 12:00", header="Time (EST)"), timezone="America/Chicago")


def test_an_abbreviation_with_several_meanings_needs_the_clock(read, refusal):
    text = stamped("2024-01-15 12:00 CST")
    assert "--clock" in refusal(text)
    assert read(text, clock="Asia/Shanghai").readings == series("2024-01-15 04:00", [1])
    assert read(text, clock="America/Chicago").readings == series("2024-01-15 18:00", [1])


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_a_day_that_runs_to_midnight_needs_the_flag(read, refusal, midnight):
    text = stamped("2024-03-15 22:00", "2024-03-15 23:00", f"2024-03-15 {midnight}")
    assert "--stamps" in refusal(text, clock="UTC")
    assert read(text, clock="UTC", stamps="end").readings == series("2024-03-15 21:00", [1, 2, 3])


def test_hours_that_show_no_base_and_periods_that_show_no_length_need_flags(read, refusal):
    assert "--stamps" in refusal(stamped("2024-03-15;1", "2024-03-15;2", header="date;hour"), clock="UTC")
    text = stamped("2024-03-15;1", "2024-03-15;2", header="date;period")
    assert "--period-length" in refusal(text, clock="UTC")
    assert read(text, clock="UTC", period_length="15m").readings == series("2024-03-15 00:00", [1, 2], 15)


def test_end_stamps_follow_a_change_of_interval_but_not_a_gap(read):
    starts = [30 * index for index in range(20) if index != 16] + [600 + 5 * index for index in range(20)]
    ends = [datetime(2024, 3, 15) + timedelta(minutes=start + (30 if start < 600 else 5)) for start in starts]
    stamps = [stamp for stamp, _ in read(stamped(*ends), clock="UTC", stamps="end").readings]
    assert stamps == [utc("2024-03-15 00:00") + 60 * start for start in starts]


def test_a_load_in_the_skipped_hour_casts_doubt_on_the_clock(read, refusal):
    text = stamped("2024-03-31 01:00", "2024-03-31 02:00", "2024-03-31 03:00")
    assert "line 3: the clocks skip this time" in refusal(text, timezone="Europe/Paris")
    result = read(text, clock="Europe/Paris")
    assert result.readings == series("2024-03-31 00:00", [1, 3])
    assert "line 3: the clocks skip this time" in result.summary


def test_a_repeated_hour_under_a_fixed_clock_is_refused(refusal):
    assert "--clock" in refusal(stamped("2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00"), clock="+01:00")
    periods = [f"2024-10-27;{period}" for period in range(1, 51)]
    assert "line 50: a period lies past" in refusal(stamped(*periods, header="date;period"), clock="UTC")


@pytest.mark.parametrize("markers", [("02:00 CEST", "02:00 CET"), ("2A:00", "2B:00"), ("02:00", "02:00*")])
def test_markers_outrank_the_order_of_rows(read, markers):
    text = stamped("2024-10-27 01:00", f"2024-10-27 {markers[1]}", f"2024-10-27 {markers[0]}", "2024-10-27 03:00")
    assert read(text, clock="Europe/Berlin").readings == series("2024-10-26 23:00", [1, 3, 2, 4])


@pytest.mark.parametrize(("flags", "loads"), [("NYNN", [1, 3, 2, 4]), ("YNYN", [1, 3, 2, 4]), ("YYNN", [1, 2, 3, 4])])
def test_a_flag_means_summer_time_or_the_repeat_as_its_other_rows_show(read, flags, loads):
    rows = [f"2024-10-27 0{hour}:00;{flag}" for hour, flag in zip("1223", flags, strict=True)]
    assert read(stamped(*rows, header="time;DSTFlag"), clock="Europe/Berlin").readings == series(
        "2024-10-26 23:00", loads
    )


@pytest.mark.parametrize(
    ("day", "start", "hours"),
    [
        ("2024-03-10", "05:00", [*range(1, 24)]),
        ("2024-03-10", "05:00", [1, 2, *range(4, 25)]),
        ("2024-03-10", "05:00", [1, *range(3, 25)]),
        ("2024-11-03", "04:00", [*range(1, 26)]),
        ("2024-11-03", "04:00", [f"{hour:02}:00" for hour in range(1, 26)]),
        ("2024-11-03", "04:00", [1, 2, *range(2, 25)]),
        ("2024-11-03", "04:00", [1, 2, "02X", *range(3, 25)]),
        ("2024-11-03", "04:00", [1, "1A", *range(2, 25)]),
        ("2024-11-03", "04:00", [1, 2, 25, *range(3, 25)]),
    ],
)
def test_every_way_to_number_the_hours_of_a_clock_change(read, day, start, hours):
    text = stamped(*(f"{day};{hour}" for hour in hours), header="Date;Hour Ending")
    assert read(text, clock="America/New_York").readings == series(f"{day} {start}", range(1, len(hours) + 1))


def test_a_day_row_may_leave_the_skipped_hour_empty(read):
    cells = ["1", "2", "", *map(str, range(3, 24))]
    text = "date," + ",".join(f"HE{hour:02}" for hour in range(1, 25)) + "\n2024-03-10," + ",".join(cells)
    assert read(text, clock="America/New_York").readings == series("2024-03-10 05:00", range(1, 24))


CHANGES = [
    ("Europe/London", "2024-03-31 01:00"), ("Europe/London", "2024-10-27 01:00"),
    ("America/New_York", "2024-03-10 07:00"), ("America/New_York", "2024-11-03 06:00"),
    ("Australia/Adelaide", "2024-04-06 16:30"), ("America/Santiago", "2024-04-07 03:00"),
    ("America/Santiago", "2024-09-08 04:00"),
]  # fmt: skip


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize("label", ["start", "end by the old clock", "end by the new clock"])
def test_local_times_read_back_through_clock_changes(read, zone, change, label):
    """The standard library writes the local times. Loads repeat, and rows are reversed, sorted and doubled."""
    draw = random.Random(f"{zone}{change}{label}")
    for arrangement in ("forward", "backward", "sorted", "each twice", "all twice"):
        step = timedelta(minutes=draw.choice([15, 30, 60]))
        starts = [datetime.fromtimestamp(utc(change), UTC) + index * step for index in range(-20, 20)]
        expected = {meter: [(int(start.timestamp()), draw.randint(0, 3)) for start in starts] for meter in "AB"}
        rows = []
        for index, start in enumerate(starts):
            moment = start + step if label == "end by the new clock" else start
            wall = moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) + step * (label == "end by the old clock")
            rows += [f"{wall},{meter},{expected[meter][index][1]}" for meter in "AB"]
        rows = {
            "forward": rows,
            "backward": rows[::-1],
            "sorted": sorted(rows, key=lambda row: row[:19]),
            "each twice": [row for row in rows for _ in range(2)],
            "all twice": rows * 2,
        }[arrangement]
        result = read("\n".join(["time,meter,load", *rows]), clock=zone, stamps=label.split()[0])
        assert result.meters == expected, (arrangement, step)


def test_rows_may_come_in_any_order(read):
    rows = [f"2024-03-15T{hour:02}:00Z,{hour}" for hour in range(24)]
    random.Random(0).shuffle(rows)
    assert read("\n".join(["time,load", *rows])).readings == series("2024-03-15 00:00", range(24))
