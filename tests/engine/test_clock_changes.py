"""Days of 23 and 25 hours, anywhere in the horizon."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Outcome
from tests.engine.meters import fed, published

DAY = 86_400
CHANGES = [
    ("Europe/Paris", "2024-03-31"),
    ("Europe/Paris", "2024-10-27"),
    ("Australia/Melbourne", "2024-04-07"),
    ("America/Santiago", "2024-09-08"),
    ("America/Havana", "2024-11-03"),
]


def by_the_local_clock(stamp, zone):
    local = datetime.fromtimestamp(stamp, zone)
    return 100.0 + 10 * local.weekday() - abs(local.hour + local.minute / 60 - 13)


def feed_around(name, date, interval):
    change, zone = int(datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp()), ZoneInfo(name)
    stamps = range(change - 18 * DAY, change + 9 * DAY, interval)
    return [Reading("m", stamp, by_the_local_clock(stamp, zone)) for stamp in stamps], zone


@pytest.mark.parametrize("interval", [3600, 1800])
@pytest.mark.parametrize(("name", "date"), CHANGES)
def test_last_weeks_load_follows_the_local_clock_from_every_origin(name, date, interval):
    feed, zone = feed_around(name, date, interval)
    week = 7 * DAY // interval
    truth = np.array([by_the_local_clock(feed[0].stamp + k * interval, zone) for k in range(len(feed) + week)])
    meter = fed(feed[: week + 2], models="naive", timezone=name)
    for k in range(week + 2, len(feed)):
        assert meter.receive(feed[k]) == Outcome.ACCEPTED
        wrong = np.abs(np.array(published(meter)["forecast"]) - truth[k + 1 : k + 1 + week]) > 1e-3
        # Only the hour that is skipped or repeated has no counterpart a week away.
        assert wrong.sum() <= 3600 // interval


@pytest.mark.parametrize(("name", "date"), CHANGES)
def test_every_reading_is_kept_scored_and_recognised_again(name, date):
    feed, _ = feed_around(name, date, 1800)
    meter = fed(feed, timezone=name)
    assert [(each.stamp, each.load) for each in meter.readings()] == [(each.stamp, each.load) for each in feed]
    assert meter.errors().values[-1, 0, 0] == len(feed) - 2
    assert {meter.receive(each) for each in feed} == {Outcome.DUPLICATE}
    assert meter.counts["gap"] == 0


@pytest.mark.parametrize(("name", "date"), CHANGES)
def test_peaks_are_the_maxima_of_local_days(name, date):
    feed, zone = feed_around(name, date, 1800)
    meter = fed(feed[: 14 * 48], timezone=name)
    for reading in feed[14 * 48 : 19 * 48]:
        meter.receive(reading)
        document, days = published(meter), {}
        for k, value in enumerate(document["forecast"]):
            stamp = reading.stamp + (k + 1) * 1800
            days.setdefault(datetime.fromtimestamp(stamp, zone).date().isoformat(), []).append((value, -stamp))
        found = {
            peak["date"]: (peak["load"], -datetime.fromisoformat(peak["timestamp"]).timestamp())
            for peak in document["peaks"]
        }
        assert found == {day: max(values) for day, values in days.items()}
        assert all(peak["complete"] for peak in document["peaks"][1:-1])
