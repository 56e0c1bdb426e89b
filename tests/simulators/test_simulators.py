import io
import math
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from stream_stlf.cli.main import app
from stream_stlf.core.codec import decode
from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.settings.simulation import FEED_FAULTS, METER_FAULTS, FaultSettings, GridSettings, PaceSettings
from stream_stlf.simulators import replay
from stream_stlf.simulators.faults import faulty_records, with_meter_faults
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.simulators.replay import Record, paced, records


def grid(**settings):
    return list(synthetic_grid(GridSettings(**settings)))


@pytest.fixture(scope="module")
def year():
    histories = grid(meters=20, days=366, interval="1h", timezone="Europe/Paris", holidays="FR")
    index = pd.to_datetime(histories[0].stamps, unit="s", utc=True).tz_convert(ZoneInfo("Europe/Paris"))
    load = np.mean([history.load / history.load.mean() for history in histories], axis=0)
    return pd.DataFrame({"load": load, "temperature": histories[0].weather["temperature"]}, index)


def test_a_seed_fixes_each_meter_however_many_meters_and_days_there_are():
    small, large, other = grid(meters=2, days=3), grid(meters=60, days=9), grid(meters=2, days=3, seed=1)
    assert small[1].load.tolist() == large[1].load[:144].tolist()
    assert small[1].load.tolist() != other[1].load.tolist()


def test_the_day_follows_the_local_clock(year):
    def profile(month):
        days = year.load[year.index.month == month]
        return days.groupby(days.index.hour).mean()

    assert profile(1)[3] < 0.75 * profile(1)[11]
    assert profile(1).diff().idxmax() == profile(7).diff().idxmax()


def test_weekends_and_holidays_are_quieter(year):
    mornings = year.load[year.index.hour == 9]
    assert mornings[mornings.index.day_of_week == 6].mean() < 0.9 * mornings[mornings.index.day_of_week == 2].mean()
    assert mornings["2024-05-01"].item() < 0.92 * mornings["2024-04-30"].item()


def test_cold_and_heat_both_raise_the_load(year):
    days = year[year.index.day_of_week < 5].resample("D").mean().dropna()
    cold, hot = days[days.temperature < 12], days[days.temperature > 22]
    assert cold.load.corr(cold.temperature) < -0.7
    assert hot.load.corr(hot.temperature) > 0.5
    assert days.temperature["2024-07"].mean() > days.temperature["2024-01"].mean() + 10


def test_weather_forecasts_get_worse_with_the_lead():
    (history,) = grid(meters=1, days=200, interval="1h", weather_forecasts=True)
    observed = dict(zip(history.stamps.tolist(), history.weather["temperature"], strict=True))

    def error(point):
        forecasts = [forecast for _, forecast in history.weather_forecasts[:190]]
        return np.mean([abs(each.weather["temperature"][point] - observed[each.stamps[point]]) for each in forecasts])

    assert 0 < error(1) < 0.5 < error(-1)


def test_a_replay_is_in_time_order_over_all_meters():
    feed = list(records(grid(meters=2, days=1, interval="1h") + grid(meters=3, days=1, interval="15m")[2:]))
    assert len(feed) == 2 * 24 + 96
    assert [record.time for record in feed] == sorted(decode(record.value, record.key).stamp for record in feed)


@pytest.mark.parametrize(("speed", "expected"), [(3600, [0, 0.5, 0.5, 2]), (math.inf, [0, 0, 0, 0])])
def test_pacing_follows_event_time(monkeypatch, speed, expected):
    class Clock(threading.Event):
        now = 0.0

        def wait(self, timeout):
            self.now += timeout

        def monotonic(self):
            return self.now

    monkeypatch.setattr(replay, "time", clock := Clock())
    feed = [Record(10**9 + offset, None, None) for offset in (0, 1800, 1800, 7200)]
    assert [clock.now for _ in paced(feed, speed, clock)] == expected


@pytest.mark.parametrize("kind", METER_FAULTS)
def test_each_fault_of_a_meter_strikes_about_its_share(kind):
    (clean,) = grid(meters=1, days=400)
    load = with_meter_faults(clean, FaultSettings(faults=(kind,), fault_rate=0.03)).load
    struck = {"spike": load > 50 * clean.load, "dropout": load == 0, "stuck": np.diff(load) == 0, "gap": np.isnan(load)}
    assert struck[kind].mean() == pytest.approx(0.03, rel=0.4)


@pytest.mark.parametrize("kind", FEED_FAULTS)
def test_each_fault_of_the_feed_shows_and_no_true_reading_is_lost(kind):
    histories, injected = grid(meters=2, days=10), Counter()
    settings = FaultSettings(faults=(kind,), fault_rate=0.1)
    feed = list(faulty_records(histories, settings, injected))
    assert feed == list(faulty_records(histories, settings))

    seen, last = Counter(), {}
    for record in feed:
        try:
            reading = decode(record.value, record.key) if record.value else None
        except MessageError as refusal:
            seen["wrong-key" if refusal.reason == "key_mismatch" else "broken"] += 1
            continue
        if reading is None:
            seen["tombstone"] += 1
        elif (year := datetime.fromtimestamp(reading.stamp, UTC).year) != 2024:
            seen["epoch" if year == 1970 else "future"] += 1
        else:
            if (before := last.get((reading.meter, reading.stamp))) is not None:
                seen["duplicate" if before == reading.load else "corrected"] += 1
            elif record.time > reading.stamp:
                seen["late"] += 1
            seen["no-key"] += record.key is None
            last[reading.meter, reading.stamp] = reading.load
    assert +seen == injected
    assert 60 < injected[kind] < 140
    assert last == {(each.meter, each.stamp): each.load for history in histories for each in history.readings()}


def test_simulate_writes_a_tidy_file():
    result = CliRunner().invoke(app, ["simulate", "--meters", "3", "--days", "2", "--interval", "15m", "--seed", "5"])
    table = pd.read_csv(io.StringIO(result.stdout))
    assert list(table) == ["meter", "timestamp", "load", "temperature"]
    assert table.groupby("meter").size().tolist() == [192] * 3
    assert table.timestamp[1] == "2024-01-01T00:15:00Z"


@pytest.mark.parametrize(
    ("group", "values"),
    [
        (GridSettings, {"interval": "7m"}),
        (GridSettings, {"start": "soon"}),
        (GridSettings, {"meters": "0"}),
        (GridSettings, {"days": "nan"}),
        (PaceSettings, {"speed": "0"}),
        (PaceSettings, {"speed": "fast"}),
        (FaultSettings, {"faults": "spikes"}),
    ],
)
def test_bad_settings_are_named(group, values):
    with pytest.raises(SettingsError, match=next(iter(values)).removesuffix("s")):
        group.parse(values)


def test_a_site_sends_the_weather_that_moves_its_meters_who_send_none():
    sites = {"feeder-001": "north", "feeder-002": "north", "feeder-003": "south"}
    first, second, third, alone = synthetic_grid(GridSettings(meters=4, days=60, interval="1h"), sites.get)
    assert first.site_weather is second.site_weather
    assert (first.weather, third.site_weather[0].site, alone.site_weather) == ({}, "south", ())
    observed = {
        stamp: value
        for message in first.site_weather
        for stamp, value in zip(message.stamps, message.weather["temperature"], strict=True)
        if stamp <= message.issued
    }
    days = [np.reshape(each[: 56 * 24], (56, 24)).mean(axis=1) for each in (list(observed.values()), first.load)]
    weekly_changes = [each[7:] - each[:-7] for each in days]
    assert np.corrcoef(*weekly_changes)[0, 1] < -0.8


def test_a_live_feed_sends_its_past_at_once_and_the_rest_when_its_time_comes(monkeypatch):
    now, waits = 1_767_225_600 + 1800, []
    monkeypatch.setattr(time, "time", lambda: now + sum(waits))
    monkeypatch.setattr(time, "sleep", waits.append)
    feed = list(replay.in_real_time(records(synthetic_grid(GridSettings(meters=1, days=3, start="2d", interval="1h")))))
    assert feed[0].time // 86_400 == now // 86_400 - 2
    assert [wait for wait in waits if wait] == [1800] + [3600] * (sum(each.time > now for each in feed) - 1)
