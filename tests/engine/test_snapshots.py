"""Snapshots, and settings that change between runs."""

import functools
import struct
import zlib

import numpy as np
import pytest

from stream_stlf.core.messages import WeatherForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.storage import snapshot
from stream_stlf.exceptions import NewerSnapshotError, SnapshotError
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import UNTRAINED, fed, published, readings, with_load
from tests.synthetic import START, history, state_size

DEFAULT = MeterSettings().models


@functools.cache
def blob(days=30, per_day=24, models=DEFAULT):
    return fed(readings(days, per_day), models=models).snapshot()


def test_a_meter_restored_at_any_point_of_a_faulty_feed_continues_identically():
    source = history(42, start=START + 60 * 86_400)
    load = source.load.copy()
    load[600], load[640:650], load[700:740] = 1e4, np.nan, 0.0
    load[850:] *= 2
    feed = list(with_load(source, load).readings())
    feed.insert(560, WeatherForecast("m", (feed[580].stamp, feed[583].stamp), {"temperature": (3.0, 3.0)}))
    feed.insert(530, feed.pop(490))
    steady = restored = None
    for start in range(0, len(feed), 7):
        steady = fed(feed[start : start + 7], steady, models=DEFAULT, timezone="Europe/Paris")
        restored = fed(feed[start : start + 7], restored, models=DEFAULT, timezone="Europe/Paris")
        restored = Meter.restore(restored.snapshot())
        assert (restored.forecast_json(), restored.errors_json()) == (steady.forecast_json(), steady.errors_json())
    assert restored.snapshot() == steady.snapshot()


def test_a_snapshot_is_due_once_a_day_and_its_size_stays_flat():
    meter, sizes = Meter("m", MeterSettings(models=UNTRAINED)), []
    for reading in readings(300):
        meter.receive(reading)
        if meter.snapshot_due:
            sizes.append(state_size(snapshot.unpack(meter.snapshot())))
    assert len(sizes) == 300
    assert max(sizes[100:]) < 1.005 * min(sizes[100:])


def test_a_half_hourly_meter_is_saved_twice_a_day():
    meter, saved = Meter("m", MeterSettings(models=("naive",))), []
    for reading in readings(10, 48):
        meter.receive(reading)
        if meter.snapshot_due:
            meter.snapshot()
            saved.append(reading.stamp)
    assert set(np.diff(saved)) == {43_200}


def test_a_newer_format_is_told_from_a_corrupt_one():
    with pytest.raises(NewerSnapshotError, match="format 9"):
        Meter.restore(b"STLF\x09\x00" + blob()[6:])
    with pytest.raises(SnapshotError, match="checksum"):
        Meter.restore(blob()[:-1] + bytes([blob()[-1] ^ 1]))


def test_damaged_bytes_are_always_refused():
    rng, good = np.random.default_rng(0), blob()
    for _ in range(300):
        at = int(rng.integers(len(good) if rng.random() < 0.5 else 12))
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ rng.integers(1, 256)]) + good[at + 1 :]):
            with pytest.raises(SnapshotError):
                Meter.restore(damaged)


def test_fuzzed_contents_under_a_valid_checksum_never_crash_the_decoder():
    rng, good = np.random.default_rng(0), blob()
    odd = [None, -1, 2**62, 0.5, np.nan, "x", b"", [], [[]], {}, {"a": 1}, np.zeros(3), np.zeros((2, 2), np.int16)]
    refused = 0
    for round in range(1200):
        if round % 3:
            state = place = snapshot.unpack(good)
            while True:
                keys = list(place) if isinstance(place, dict) else range(len(place))
                key = keys[rng.integers(len(keys))] if place is not state or round % 3 == 1 else "timeline"
                if not (isinstance(place[key], dict | list) and place[key]) or rng.random() < 0.1:
                    break
                place = place[key]
            place[key] = odd[rng.integers(len(odd))]
            fuzzed = snapshot.pack(state)
        else:
            body = bytearray(good[10:])
            body[rng.integers(2500)] = rng.integers(256)
            fuzzed = good[:6] + struct.pack("<I", zlib.crc32(body)) + body
        try:
            Meter.restore(fuzzed)
        except SnapshotError:
            refused += 1
    assert refused > 600


def test_a_new_member_is_built_from_the_window_and_the_others_are_untouched():
    meter = Meter.restore(blob(models=("naive", "regression")))
    before = snapshot.pack(meter.pipeline.ensemble.members.models[1].state()), meter.errors().values[1]
    assert meter.reconfigure(MeterSettings(models=("burg", "regression", "arima")))
    assert snapshot.pack(meter.pipeline.ensemble.members.models[1].state()) == before[0]
    np.testing.assert_array_equal(meter.errors().values[1], before[1])
    always = fed(readings(30), models="burg").pipeline.ensemble.members.models[0]
    np.testing.assert_array_equal(meter.pipeline.ensemble.members.models[0].ahead, always.ahead)
    assert meter.snapshot_due
    assert meter.training_due == meter.origin


def test_changed_orders_are_trained_at_once():
    meter = Meter.restore(blob(), MeterSettings.parse({"arima": {"order": (1, 1, 0)}}))
    fed(readings(32, start=START)[30 * 24 :], meter)
    assert len(meter.pipeline.ensemble.members.trained()["arima"].parameters["coefficients"]) == 4


@pytest.mark.parametrize(
    "change", [{"timezone": "Asia/Tokyo"}, {"holidays": "FR"}, {"weather": "none"}, {"interval": "1h"}]
)
def test_after_a_change_of_inputs_the_meter_is_as_if_it_had_always_had_them(change):
    settings = MeterSettings.parse({"models": UNTRAINED} | change)
    meter, always = Meter.restore(blob(20, 48, UNTRAINED), settings), fed(readings(20, 48), **change)
    assert meter.origin == always.origin
    np.testing.assert_allclose(published(meter)["forecast"], published(always)["forecast"], rtol=1e-4)


def test_an_event_that_is_added_shows_at_once_whether_or_not_the_meter_was_stored():
    source, day = history(30), 86_400
    closed = [(START + first * day, START + (first + 1) * day, "shutdown") for first in (16, 22, 24, 30)]
    share = np.where(np.isin((source.stamps - START) // day, (16, 22, 24)), 0.5, 1.0)
    live = fed(with_load(source, share * source.load).readings(), models=("regression",), spans=closed[:-1])
    before, settings = published(live)["forecast"], MeterSettings(models=("regression",), spans=tuple(closed))
    restored = Meter.restore(live.snapshot(), settings)
    live.reconfigure(settings)
    assert np.mean(published(live)["forecast"][:24]) < 0.7 * np.mean(before[:24])
    assert live.forecast_json() == restored.forecast_json()


def test_a_shorter_interval_keeps_the_history():
    meter = Meter.restore(blob(20, 24, UNTRAINED), MeterSettings(models=UNTRAINED, interval="30m"))
    assert [each.load for each in meter.readings()] == [each.load for each in readings(20) for _ in range(2)]
    assert published(meter)["status"] == "ok"


def test_other_quantiles_and_leads_leave_the_forecast_as_it_was():
    meter = Meter.restore(blob())
    before = published(meter)
    meter.reconfigure(MeterSettings(quantiles=(0.9, 0.5), leads=("2h", "24h")))
    after = published(Meter.restore(meter.snapshot()))
    assert (after["forecast"], after["quantiles"]["0.9"]) == (before["forecast"], before["quantiles"]["0.9"])
    assert not meter.reconfigure(MeterSettings(quantiles=(0.9, 0.5), leads=("2h", "24h")))


def test_an_ordinary_reading_changes_only_numbers_and_arrays_of_a_fixed_shape():
    def layout(state):
        if isinstance(state, dict):
            return {name: layout(value) for name, value in state.items()}
        if isinstance(state, np.ndarray):
            return state.dtype, state.shape
        return type(state) if isinstance(state, int | float) else repr(state)

    meter, changes = Meter.restore(blob(30, 48)), 0
    for reading in readings(31, 48)[30 * 48 :]:
        before = layout(meter.pipeline.state())
        meter.receive(reading)
        changes += layout(meter.pipeline.state()) != before
    assert changes == 1  # when the day is closed
