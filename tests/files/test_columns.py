import pytest

from stream_stlf.core.messages import WEATHER_VARIABLES
from tests.files.reading import hourly, series


@pytest.mark.parametrize(
    "header",
    [
        "time,Day-ahead Forecast [MW],Actual Total Load [MW]",
        "time,RRP,TOTALDEMAND",
        "time,Prévision J-1,Consommation",
        "time,Programada,Real",
        "time,Voltage,Global_active_power",
        "time,datasetId,value",
        "time,Unnamed: 0,PJME_MW",
        "time,Net Generation (MW),Demand (MW)",
        "time,MTLF (MWh),ActualLoad (MWh)",
    ],
)
def test_the_load_is_found_beside_other_numbers(read, header):
    assert read(hourly("7,1.5", "7,2.5", header=header)).loads == [1.5, 2.5]


@pytest.mark.parametrize(
    "header",
    ["time,North,South", "time,Market Demand,Home Demand", "time,ND,WALES_DEMAND", "time,load,load",
     "time,Load forecast,Price"],
)  # fmt: skip
def test_a_load_that_is_not_plain_needs_the_flag(read, refusal, header):
    text = hourly("7,1.5", "8,2.5", header=header)
    assert "--load-column" in refusal(text)
    assert read(text, load_column="3").loads == [1.5, 2.5]


def test_a_forecast_never_stands_in_for_an_empty_actual(refusal):
    assert "no loads" in refusal(hourly("7,", "8,", header="time,Forecast,Actual Load"))


def test_an_unknown_column_is_answered_with_those_there_are(refusal):
    assert "no column 'MW' for --load-column; it has 'time', 'load'" in refusal(hourly(1), load_column="MW")


def test_ids_stay_text(read):
    assert set(read(hourly("007,1", "7,2", "NA,3", "1e3,4", header="time,meter,load")).meters) == {
        "007",
        "7",
        "NA",
        "1e3",
    }


def test_a_row_number_or_a_tariff_is_not_a_meter(read):
    assert read(hourly("1,day,5", "2,night,6", "3,day,7", header="time,id,zone,load")).meters.keys() == {"load"}


def test_rows_that_share_a_stamp_point_to_the_column_that_parts_them(read, refusal):
    text = "time,site,kind,load\n2024-03-05T00:00Z,A,in,1\n2024-03-05T00:00Z,A,out,2\n"
    message = refusal(text)
    assert "line 2 and line 3" in message
    assert "'kind'" in message
    assert set(read(text, meter_column="site,kind").meters) == {"A/in", "A/out"}
    assert read(text, where="kind=OUT").loads == [2]
    kept = {policy: read(text, repeats=policy).loads for policy in ("first", "last", "mean", "sum")}
    assert kept == {"first": [1], "last": [2], "mean": [1.5], "sum": [3]}


def test_a_wide_file_shares_its_weather_and_may_be_narrowed(read):
    text = hourly("1,,9,10", "2,3,9,11", header="time,101,102,103,Temp")
    result = read(text, wide=True, load_column="101,102")
    assert result.meters == {"101": series("2024-03-05 00:00", [1, 2]), "102": series("2024-03-05 01:00", [3])}
    assert [history.weather["temperature"].tolist() for history in result.histories] == [[10, 11], [10, 11]]


def test_numbered_meters_are_not_taken_for_the_hours_of_a_day(read):
    header = "time," + ",".join(f"m{index}" for index in range(1, 25))
    assert len(read(hourly(*[",".join("1" * 24)] * 2, header=header), wide=True).meters) == 24


def test_every_weather_variable_is_read(read):
    header = "time,load,Air Temperature,Relative Humidity (%),WindSpeed,wind_direction,GHI,Wind generation"
    (history,) = read(hourly("1,2,3,4,5,6,7", header=header)).histories
    assert next(history.readings()).weather == dict(zip(WEATHER_VARIABLES, range(2, 7), strict=True))


@pytest.mark.parametrize(
    ("name", "cell", "settings"),
    [("temp_f", 50, {}), ("TempF", 50, {}), ("temp", "50 °F", {}), ("temp", 283.15, {}), ("temp", 10, {}),
     ("temp", 50, {"temperature_unit": "F"}), ("T7", 10, {"temperature_column": "T7"})],
)  # fmt: skip
def test_temperatures_become_celsius(read, name, cell, settings):
    (history,) = read(hourly(f"1,{cell}", header=f"time,load,{name}"), **settings).histories
    assert history.weather["temperature"].tolist() == [10]


def test_air_too_hot_for_celsius_is_fahrenheit(read):
    result = read(hourly("1,59", "1,77", "1,-9999", header="time,load,temperature"))
    assert result.histories[0].weather["temperature"][:2].tolist() == [15, 25]
    assert "Fahrenheit" in result.summary
    assert "1 impossible temperature" in result.summary


def test_two_columns_of_stamps_need_a_choice(read, refusal):
    text = "sent,received,load\n2024-03-05 10:00,2024-03-05 11:00,1\n"
    assert "--time-column" in refusal(text, clock="UTC")
    assert read(text, clock="UTC", time_column="received").readings == series("2024-03-05 11:00", [1])


@pytest.mark.parametrize("stamps", [None, "start", "end"])
def test_a_start_and_an_end_give_the_start(read, stamps):
    text = "End,Start,load\n2024-03-05T11:00Z,2024-03-05T10:00Z,1\n2024-03-05T12:00Z,2024-03-05T11:00Z,2\n"
    assert read(text, stamps=stamps).readings == series("2024-03-05 10:00", [1, 2])


def test_a_column_named_like_the_calendar_is_a_meter_if_its_values_are_loads(read):
    assert set(read(hourly("2,14000.5,9", header="time,Weekday,NO,SE"), wide=True).meters) == {"NO", "SE"}


def test_meters_that_follow_one_another_are_not_merged(read):
    assert set(read(hourly("a,1", "a,2", "b,3", "b,4", header="time,HomeRef_id,load")).meters) == {"a", "b"}


def test_ids_that_look_like_slips_are_pointed_out(read):
    assert "'HAL', 'hal' as different meters" in read(hourly("HAL,1", "hal,2", header="time,meter,load")).summary


@pytest.mark.parametrize("header", ["Start UTC+02:00,Start UTC", "Interval,GMTIntervalStart", "local,time_utc"])
def test_of_two_clocks_utc_is_read(read, header):
    text = f"{header},load\n2024-07-01 15:00,2024-07-01 12:00,1\n"
    assert read(text, clock="Europe/Helsinki").readings == series("2024-07-01 12:00", [1])


def test_a_time_of_day_that_was_not_found_is_asked_for(read, refusal):
    text = "date,n,load\n" + "".join(f"2024-03-05,{number},{number}\n" for number in range(1, 25))
    assert "--time-column DATE,TIME" in refusal(text, clock="UTC")
    assert read(text, clock="UTC", time_column="date,n").readings == series("2024-03-05 00:00", range(1, 25))


def test_a_load_is_not_taken_for_a_time_by_its_name(read):
    text = "date,hour ending,South,Validated\n2024-03-05,1,3,45000\n2024-03-05,2,4,46000\n"
    assert read(text, wide=True, clock="UTC").meters == {
        "South": series("2024-03-05 00:00", [3, 4]),
        "Validated": series("2024-03-05 00:00", [45000, 46000]),
    }
