"""The weather that is fetched for files, from the stand-in."""

import json
import time
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import stream_stlf
from stream_stlf.cli.main import app
from stream_stlf.core.codec import encode
from stream_stlf.core.history import History
from stream_stlf.core.messages import rows_of
from stream_stlf.files import read_histories, write_tidy
from stream_stlf.files.fleet import read_fleet
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.settings.weather import FetchSettings
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.sources.weather import transport
from stream_stlf.sources.weather.completion import with_weather
from tests.sources.open_meteo import DAY, HOUR, OpenMeteo, complaint, synthetic

NEW_YEAR = 19_723 * DAY
PLACE = "45.76,4.84"


@pytest.fixture
def service(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(transport, "_BACKOFF", ())
    with OpenMeteo() as server:
        yield server


def loads(first, days, step=HOUR, meter="a", **weather):
    stamps = np.arange(first, first + days * DAY, step)
    return History(meter, stamps, np.ones(len(stamps)), {name: np.full(len(stamps), v) for name, v in weather.items()})


def completed(service, *histories, ahead=False, **values):
    values, lines = {"location": PLACE, "weather_url": service.url} | values, []
    return *with_weather(histories, read_fleet(values), FetchSettings.among(values), lines.append, ahead), lines


@pytest.mark.parametrize("step", [HOUR, 900])
def test_no_message_holds_what_was_not_known_when_it_was_issued(service, step):
    def telling(name, stamp, _, days_before):
        return days_before if name == "temperature_2m" else synthetic(name, stamp, 0, 0)

    service.weather = telling
    short, _, lines = completed(service, loads(NEW_YEAR - DAY, 2, step), loads(NEW_YEAR - DAY, 4, step, "b"))
    assert {each.issued for each in short.site_weather} >= set(range(NEW_YEAR - DAY, NEW_YEAR + DAY, HOUR))
    assert short.site_weather[-1].issued == short.stamps[-1]
    for message in short.site_weather:
        for stamp, point in zip(message.stamps, rows_of(message.weather, len(message.stamps)), strict=True):
            if stamp > message.issued:
                made = stamp - point["temperature"] * DAY
                assert message.issued - 30 * HOUR <= made <= message.issued - 6 * HOUR
            elif "irradiance" in point:
                assert stamp + HOUR <= message.issued + step
                assert point["irradiance"] == synthetic("shortwave_radiation", stamp + HOUR, 0, 0)
    assert short.site_weather[0].stamps[-1] > NEW_YEAR + 5 * DAY
    assert "CC BY 4.0" in lines[0]
    assert "past forecasts on 100% of the days" in lines[1]


def test_between_the_hours_the_next_hour_shows_only_in_the_reading_that_ends_then(service):
    service.weather = lambda name, stamp, *_: stamp % DAY / 900 if name == "temperature_2m" else None
    history, _ = completed(service, loads(NEW_YEAR, 1, 900), past_forecasts=False)
    told = [(message.stamps, message.weather["temperature"]) for message in history.site_weather[4:9]]
    assert told == [((NEW_YEAR + 900 * k,), (value,)) for k, value in enumerate([4, 4, 4, 7, 8], 4)]


@pytest.mark.parametrize(
    ("history", "settings"),
    [
        (loads(NEW_YEAR, 2), {"location": ""}),
        (loads(NEW_YEAR, 2), {"fetch_weather": "none"}),
        (loads(NEW_YEAR, 2), {"weather": "none"}),
        (loads(NEW_YEAR, 2, temperature=4.0), {}),
    ],
)
def test_nothing_is_fetched_unless_it_is_asked_for_and_lacking(service, history, settings):
    assert completed(service, history, ahead=True, **settings) == (history, [])
    assert not service.requests


def test_only_the_days_that_the_cache_lacks_are_fetched(service, tmp_path):
    first, _ = completed(service, loads(NEW_YEAR, 3))
    service.requests.clear()
    again, _ = completed(service, loads(NEW_YEAR, 3))
    assert not service.requests
    assert repr(list(again.site_weather)) == repr(list(first.site_weather))
    completed(service, loads(NEW_YEAR, 5), past_forecasts=False)
    assert [(query["start_date"], query["end_date"]) for _, query in service.requests] == [("2024-01-05", "2024-01-06")]
    for file in (tmp_path / "stream-stlf").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert repr(list(completed(service, loads(NEW_YEAR, 3))[0].site_weather)) == repr(list(first.site_weather))


def test_a_recent_file_gets_the_days_that_the_archive_lacks_and_todays_forecast(service):
    hour = int(time.time()) // HOUR * HOUR
    history, lines = completed(service, loads(hour - 12 * DAY, 12, temperature=4.0), ahead=True, past_forecasts=False)
    *past, latest = history.site_weather
    assert [message.issued for message in past] == history.stamps.tolist()
    assert latest.stamps[-1] >= hour + 7 * DAY
    assert "today's forecast, and no past forecasts" in lines[1]


def test_a_run_does_without_past_forecasts_but_not_without_observations(service):
    service.faults = [None, complaint(400, "start_date is out of allowed range")]
    history, lines = completed(service, loads(NEW_YEAR, 2))
    assert all(message.stamps[-1] == message.issued for message in history.site_weather)
    assert "no past forecasts" in lines[1]
    assert "out of allowed range" in lines[1]
    service.weather = lambda *_: None
    with pytest.raises(stream_stlf.WeatherError, match="has nothing for site"):
        completed(service, loads(NEW_YEAR + 100 * DAY, 2))
    with OpenMeteo() as gone:
        pass
    with pytest.raises(stream_stlf.WeatherError, match=r"cannot be reached.*--fetch-weather none"):
        completed(gone, loads(NEW_YEAR, 2))


@pytest.mark.parametrize("name", ["weather.csv", "weather.jsonl.gz"])
def test_a_written_history_reads_back_as_the_messages_that_would_be_fetched(service, tmp_path, name):
    history, _ = completed(service, loads(NEW_YEAR, 2, 900))
    flags = ["--location", PLACE, "--weather-url", service.url, "--start", "2024-01-01", "--end", "2024-01-02"]
    assert CliRunner().invoke(app, ["weather", *flags, "--out", str(tmp_path / name)]).exit_code == 0
    with (tmp_path / "load.csv").open("w") as out:
        write_tidy([history], out)
    settings = FileSettings(weather_forecasts=str(tmp_path / name))
    (read,) = read_histories([tmp_path / "load.csv"], settings, fleet=read_fleet({"location": PLACE}))
    written, fetched = ([json.loads(encode(message)) for message in each.site_weather] for each in (read, history))
    assert written == fetched


@pytest.mark.parametrize(("weather", "interval"), [("past", "30m"), ("perfect", "1h")])
def test_a_file_without_temperature_is_forecast_as_well_as_the_file_with_it(service, tmp_path, weather, interval):
    (history,) = synthetic_grid(GridSettings(meters=1, days=50, interval=interval))
    known = dict(zip(history.stamps.tolist(), history.weather["temperature"].tolist(), strict=True))
    service.weather = lambda name, stamp, _, age: known.get(stamp) if name == "temperature_2m" and not age else None

    def error(history, **settings):
        with (tmp_path / "load.csv").open("w") as out:
            write_tidy([history], out)
        settings |= {"models": "regression", "leads": "24h", "weather": weather, "weather_url": service.url}
        return stream_stlf.backtest(tmp_path / "load.csv", location=PLACE, **settings).errors()[-1]["mae"]

    bare = replace(history, weather={})
    assert error(bare) == pytest.approx(error(history), rel=0.01)
    assert error(bare) < 0.97 * error(bare, fetch_weather="none")


def test_a_plan_without_the_archive_still_has_three_months(service):
    service.has_history, today = False, int(time.time()) // DAY * DAY
    history, said = completed(service, loads(today - 200 * DAY, 190))
    assert min(each.stamps[0] for each in history.site_weather) == pytest.approx(today - 92 * DAY, abs=HOUR)
    assert "last 92 days only" in said[-1]


def test_past_forecasts_are_fetched_newest_first_and_not_before_a_year_without_any(service):
    year = (int(time.time()) // DAY - 400) * DAY
    service.weather = lambda name, stamp, place, age: (
        None if age and stamp < year else synthetic(name, stamp, place, age)
    )
    completed(service, loads(year - 1300 * DAY, 1400))
    starts = [query["start_date"] for _, query in service.requests if "previous_day" in query["hourly"]]
    assert starts == sorted(starts, reverse=True)
    assert len(starts) <= 3
