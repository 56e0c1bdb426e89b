import json

import numpy as np
import pytest

import stream_stlf
from stream_stlf.core.messages import SiteWeather, format_stamp
from stream_stlf.files import read_histories
from stream_stlf.files.fleet import read_fleet
from stream_stlf.settings.files import FileSettings
from stream_stlf.simulators.replay import records
from tests.files.reading import hourly, utc

START = utc("2024-03-05 00:00")
LOADS = hourly("a,1", "a,2", "b,3", "c,4", header="timestamp,meter,load")
TABLE = "site,issued,timestamp,temperature\nlyon,2024-03-05T01:00Z,2024-03-05T12:00Z,7\n"
MESSAGE = SiteWeather("lyon", START + 3600, (START + 12 * 3600,), {"temperature": (7.0,)})
LINE = (
    '{"site": "lyon", "issued": "2024-03-05T01:00Z", "weather": [{"timestamp": "2024-03-05T12:00Z", "temperature": 7}]}'
)


@pytest.fixture
def save(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return write


@pytest.mark.parametrize("text", [TABLE, LINE])
@pytest.mark.parametrize("as_flag", [True, False])
def test_a_sites_weather_reaches_its_meters_and_no_others(save, text, as_flag):
    fleet = read_fleet({"meter_list": save("list.csv", "meter,site\na,lyon\nb,lyon\nc,nice\n")})
    paths, weather = [save("load.csv", LOADS)], save("weather", text)
    settings = FileSettings(weather_forecasts=weather if as_flag else None)
    a, b, c = read_histories(paths + [weather] * (not as_flag), settings, fleet=fleet)
    assert a.site_weather == (MESSAGE,)
    assert a.site_weather is b.site_weather
    assert (c.site_weather, a.weather_forecasts) == ((), ())


def test_a_site_without_meters_is_reported_and_is_still_replayed(save):
    paths, lines = [save("load.csv", LOADS), save("weather.csv", TABLE)], []
    read_histories(paths, report=lines.append)
    assert "1 site without meters ('lyon'; see --site and --meter-list)" in lines[0]
    feed = [(record.key, record.is_site) for record in records(read_histories(paths, all_sites=True))]
    assert feed == [(b"a", False), (b"lyon", True), (b"a", False), (b"b", False), (b"c", False)]
    assert [record.key for record in records(read_histories(paths[1:], report=print, all_sites=True))] == [b"lyon"]


def test_a_meter_that_the_list_lacks_is_reported(save):
    fleet, lines = read_fleet({"meter_list": save("list.csv", "meter\na\nB\nc\n")}), []
    read_histories([save("load.csv", LOADS)], report=lines.append, fleet=fleet)
    assert "'b' not in --meter-list" in lines[0]


def test_a_site_column_may_still_hold_meter_ids(read, save):
    first = read(LOADS, weather_forecasts=save("weather.csv", TABLE.replace("lyon", "a"))).histories[0]
    assert [forecast.weather for _, forecast in first.weather_forecasts] == [{"temperature": (7.0,)}]


def test_a_sites_message_needs_its_issue_time(refusal):
    assert "needs the time at which it was issued" in refusal(LINE.replace("issued", "made"))


def test_a_file_and_a_forecaster_take_a_sites_messages_alike(save):
    stamps = [format_stamp(START + 3600 * hour) for hour in range(24 * 31)]
    temperature = np.repeat([*np.random.default_rng(0).uniform(-5, 10, 29), 8, -2], 24).round(1).tolist()
    settings = {"site": "lyon", "models": "regression"}
    forecaster, lines = stream_stlf.Forecaster(**settings), []
    for hour in range(24 * 30):
        if hour % 24 in (0, 23):
            points = {stamps[k]: {"temperature": temperature[k]} for k in range(max(0, hour - 24), hour + 25)}
            forecaster.site_weather("lyon", stamps[hour], points)
            weather = [{"timestamp": stamp, **values} for stamp, values in points.items()]
            lines.append({"site": "lyon", "issued": stamps[hour], "weather": weather})
            forecaster.forecast("a")  # Looking changes nothing.
        lines.append({"meter": "a", "timestamp": stamps[hour], "load": 100 - 3 * temperature[hour]})
        forecaster.learn(**lines[-1])
    feed = save("feed.jsonl", "\n".join(map(json.dumps, lines)))
    from_file = stream_stlf.forecast(feed, **settings)["a"].values
    np.testing.assert_array_equal(forecaster.forecast("a").values, from_file)
    blind = stream_stlf.forecast(feed, models="regression")["a"].values
    coming = 100 - 3 * temperature[-1]
    assert np.abs(from_file[:24] - coming).mean() < np.abs(blind[:24] - coming).mean()
