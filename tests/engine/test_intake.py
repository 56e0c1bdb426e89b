"""Messages in any order, at any pace, with wrong stamps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, published, readings
from tests.synthetic import START

HOUR, DAY = 3600, 86_400


def loads(meter):
    return {reading.stamp: reading.load for reading in meter.readings()}


@pytest.mark.parametrize(("spacing", "minutes"), [(1, 15), (5, 15), (10, 15), (15, 15), (20, 30), (30, 30), (60, 60)])
def test_the_interval_comes_from_the_first_readings(spacing, minutes):
    document = published(fed(Reading("m", START + 60 * spacing * k, 1.0 + k % 3) for k in range(1440 // spacing)))
    assert (document["interval_minutes"], document["status"]) == (minutes, "warming")
    assert len(document["forecast"]) == len(document["quantiles"]["0.9"]) == 168 * 60 // minutes
    assert document["start"] == "2024-01-02T00:00:00Z"


def test_gaps_among_the_first_readings_do_not_fix_a_longer_interval():
    meter = fed(reading for k, reading in enumerate(readings(2, 48)) if k not in (1, 3, 5))
    assert meter.interval == 1800
    assert len(loads(meter)) == 93


def test_hourly_readings_on_the_half_hour_keep_their_stamps():
    meter = fed(readings(3, start=START + 1800), timezone="Asia/Kolkata")
    assert published(meter)["origin"] == "2024-01-03T23:30:00Z"


def test_jitter_in_the_stamps_changes_nothing():
    rng = np.random.default_rng(0)
    jittered = [replace(each, stamp=each.stamp + int(rng.integers(-40, 40))) for each in readings(5, 48)]
    assert fed(jittered).forecast_json() == fed(readings(5, 48)).forecast_json()


@pytest.mark.parametrize(("spacing", "interval"), [(300, None), (600, None), (600, "30m"), (900, "1h")])
def test_faster_telemetry_is_averaged(spacing, interval):
    stamps = START + np.arange(0, 2 * DAY, spacing)
    values = np.random.default_rng(0).uniform(90, 110, len(stamps))
    meter = fed(map(Reading, ["m"] * len(stamps), stamps.tolist(), values.tolist()), interval=interval)
    means = np.repeat(values, spacing // 60).reshape(-1, meter.interval // 60).mean(axis=1)
    assert loads(meter) == pytest.approx(dict(zip(range(START, START + 2 * DAY, meter.interval), means, strict=True)))


def test_a_late_or_repeated_sample_of_faster_telemetry_counts_once():
    feed = [Reading("m", START + 300 * k, 100.0 + k % 7) for k in range(288)]
    meter = fed(feed[:200] + feed[201:])
    assert [meter.receive(each) for each in (feed[200], feed[200], feed[150])] == ["late", "duplicate", "duplicate"]
    assert loads(meter) == loads(fed(feed))


def test_a_meter_that_speeds_up_is_averaged_from_then_on():
    faster = [Reading("m", START + 3 * DAY + 900 * k, 100.0 + k % 4) for k in range(24)]
    found = loads(fed([*readings(3), *faster]))
    assert [found[START + 3 * DAY + hour * HOUR] for hour in range(6)] == [101.5] * 6


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 400), st.integers(0, 300)), min_size=1, max_size=30))
def test_exact_duplicates_change_nothing(repeats):
    original = [
        replace(each, load=each.load * 100) if k == 150 else each
        for k, each in enumerate(readings(18))
        if not 200 <= k < 210
    ]
    feed = []
    for k, reading in enumerate(original):
        feed += [reading, *(original[max(k - back, 0)] for at, back in repeats if at == k)]
    assert fed(feed).snapshot() == fed(original).snapshot()


def test_late_and_corrected_readings_repair_the_window_for_later_lags():
    feed = readings(10)
    meter, lost = fed(feed[:200] + feed[201:], models="naive"), feed[200]
    assert lost.stamp not in loads(meter)
    for reading, outcome in ((lost, Outcome.LATE), (replace(lost, load=lost.load + 5), Outcome.CORRECTED)):
        assert meter.receive(reading) == outcome
        assert published(meter)["forecast"][200 + 168 - 240] == pytest.approx(reading.load)
    assert meter.origin == feed[-1].stamp


def test_a_late_spike_is_kept_out_of_the_window():
    feed = readings(10)
    meter = fed([*feed, replace(feed[200], load=1e5)], models="naive")
    assert max(published(meter)["forecast"]) < 200
    assert loads(meter)[feed[200].stamp] == 1e5


def test_a_reading_older_than_the_window_is_counted_as_expired():
    feed = readings(110)
    meter = fed(feed, models="naive")
    before = published(meter)
    assert meter.receive(replace(feed[5], load=1.0)) == Outcome.EXPIRED
    after = published(meter)
    assert (before.pop("warnings"), [each["code"] for each in after.pop("warnings")]) == ([], ["expired"])
    assert after == before


@pytest.mark.parametrize("at", [0, 1, 2, 30, 100])
@pytest.mark.parametrize("shift", [-START, 3 * HOUR, 5 * HOUR, 20 * HOUR, 30 * DAY, 50 * 365 * DAY])
def test_no_lone_wrong_stamp_makes_the_good_ones_late(at, shift):
    feed, meter = list(readings(6)), Meter("m", MeterSettings(models=("naive",)))
    outcomes = [meter.receive(each) for each in [*feed[:at], Reading("m", feed[at].stamp + shift, 77.0), *feed[at:]]]
    assert set(outcomes[at + 1 :]) == {Outcome.ACCEPTED}
    assert meter.forecast_json() == fed(feed, models="naive").forecast_json()


def test_a_few_stamps_in_the_wrong_year_do_not_cost_the_meter_its_history():
    feed = readings(6)
    wrong = [replace(each, stamp=each.stamp + 366 * DAY) for each in feed[100:104]]
    assert fed([*feed[:100], *wrong, *feed[100:]]).forecast_json() == fed(feed).forecast_json()


def test_daily_batches_that_come_newest_first_still_train_every_time_of_day():
    feed = readings(67)
    backwards = [each for day in range(60) for each in reversed(feed[24 * day : 24 * day + 24])]
    truth = [each.load for each in feed[60 * 24 :]]
    ours, last_week = (published(fed(backwards, models=models))["forecast"] for models in ("regression", "naive"))
    assert np.abs(np.subtract(ours, truth)).mean() < np.abs(np.subtract(last_week, truth)).mean()


def test_a_meter_that_turns_to_irregular_fast_samples_is_not_late():
    stamps = START + 3 * DAY + np.random.default_rng(0).integers(200, 400, 288).cumsum()
    meter = fed(readings(3))
    assert [meter.receive(Reading("m", stamp, 100.0)) for stamp in stamps.tolist()].count(Outcome.LATE) < 30


def test_a_reading_that_comes_hours_early_is_used_when_its_time_comes():
    feed = list(readings(6))
    early = [*feed[:100], feed[110], *feed[100:110], *feed[111:]]
    assert fed(early).forecast_json() == fed(feed).forecast_json()


@pytest.mark.parametrize("days", [30, 400])
def test_a_meter_that_is_really_silent_resumes(days):
    before, after = readings(20), readings(3, start=START + (20 + days) * DAY)
    meter = fed(before)
    held = 1 if days == 30 else 7
    assert [meter.receive(each) for each in after[: held + 1]] == [Outcome.HELD] * held + [Outcome.ACCEPTED]
    fed(after[held + 1 :], meter)
    assert meter.origin == after[-1].stamp
    assert {each.stamp for each in after} <= loads(meter).keys()
    assert 50 < min(published(meter)["forecast"]) < max(published(meter)["forecast"]) < 180


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1, 60, 300, 900, 1800, 3600, 3600, -900, -7200, 5 * HOUR, DAY, -DAY, 9 * DAY]),
            st.sampled_from([0.0, 1.0, 1.1, -3.0, 1e-30, 1e15, -1e15]),
            st.integers(1, 40),
        ),
        max_size=12,
    ),
    st.sampled_from(["UTC", "Australia/Lord_Howe", "Europe/London"]),
)
def test_any_feed_gives_a_finite_forecast_and_a_snapshot_that_continues_identically(stretches, timezone):
    stamp, feed = START + 88 * DAY, []
    for spacing, load, count in stretches:
        feed += [Reading("m", stamp := stamp + spacing, load) for _ in range(count)]
    meter = fed(feed[: len(feed) // 2], timezone=timezone)
    twin = fed(feed[len(feed) // 2 :], Meter.restore(meter.snapshot()))
    fed(feed[len(feed) // 2 :], meter)
    assert twin.snapshot() == meter.snapshot()
    if meter.origin is not None and meter.status != "sparse":
        document = published(meter)
        low, high = (np.array(band, float) for band in document["quantiles"].values())
        assert (low <= np.array(document["forecast"], float)).all()
        assert (low <= high).all()
        assert meter.history()["load"][-1] is not None
