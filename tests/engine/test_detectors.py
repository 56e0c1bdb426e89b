"""Each detector by itself, on a series whose forecast is yesterday's load."""

from pathlib import Path

import numpy as np
import pytest
from msgspec import defstruct

import stream_stlf
from stream_stlf.core.calendar import local_calendar
from stream_stlf.engine.cleaning import cleaner as cleaning
from stream_stlf.engine.cleaning.detector import Detector
from stream_stlf.engine.clock import Clock
from stream_stlf.engine.events import EVENTS, Events
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.series import Series
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.window import Flag
from stream_stlf.settings.meter import CleaningSettings, FleetSettings, MeterSettings
from tests.engine.meters import UNTRAINED, fed, published, with_load
from tests.synthetic import history

OFF = dict.fromkeys(CleaningSettings.__struct_fields__, 0)
DAY = 100 + 20 * np.sin(np.arange(24) * np.pi / 12)  # from 80 to 120: a swing of 40


class Bench:
    """A cleaner after 20 identical days, so that its limits are set by the swing alone."""

    def __init__(self, kind=CleaningSettings, day=DAY, **on):
        self.series, self.events, self._day = Series(Clock(3600, 0, local_calendar()), 0, 98), Events(24), day
        self.cleaner = cleaning.Cleaner(self.series, self.events, kind(**OFF | on))
        self.flags(np.tile(day, 20))

    def flags(self, loads):
        series, cleaner, flags = self.series, self.cleaner, []
        for load in loads:
            case = cleaner.judge(series.step + 1, load)
            list(series.advance(series.step + 1, case.expected if case.flag else case.value, case.flag, case.value))
            if case.flag:
                cleaner.follow(case)
            if series.step % 24 == 23:
                series.close_day()
                cleaner.close_day()
            self.forecast = series.level.load(np.resize(np.roll(self._day, -series.step - 1), 168)).astype(np.float32)
            cleaner.take_forecast(self.forecast)
            flags.append(case.flag.name[:2].lower() if case.flag else "-")
        return " ".join(flags)


@pytest.mark.parametrize(("sensitivity", "limit"), [(1, 12), (2, 6), (0.5, 24)])
def test_a_spike_misses_by_three_tenths_of_the_swing_over_the_sensitivity(sensitivity, limit):
    assert Bench(spike=sensitivity).flags([DAY[0] + limit - 0.1]) == "-"
    assert Bench(spike=sensitivity).flags([DAY[0] - limit - 0.1]) == "sp"


def test_a_run_of_spikes_lasts_until_the_miss_has_halved_and_the_forecast_follows_it():
    bench = Bench(spike=1)
    assert bench.flags(np.add(DAY[:3], [30, 20, 11])) == "sp sp sp"
    assert bench.forecast[0] == pytest.approx(DAY[3] + 11 * np.exp(-((1 / 5) ** 2)))
    assert bench.flags(DAY[3:5] + 5) == "- -"


def test_a_spike_at_one_time_of_day_is_excused_on_the_third_day():
    bench = Bench(spike=1)
    assert [bench.flags(DAY + 50 * (np.arange(24) == 5)).split()[5] for _ in range(3)] == ["sp", "sp", "-"]


@pytest.mark.parametrize(("sensitivity", "near_zero"), [(1, 1.6), (5, 8.0)])
def test_a_dropout_is_within_a_fiftieth_of_the_lowest_load_times_the_sensitivity(sensitivity, near_zero):
    assert Bench(dropout=sensitivity).flags([0.99 * near_zero, -0.99 * near_zero, 1.01 * near_zero]) == "dr dr -"


def test_a_meter_that_comes_near_zero_has_no_dropouts():
    assert Bench(dropout=1, day=DAY - 77).flags([0.0]) == "-"


@pytest.mark.parametrize(("sensitivity", "hours"), [(1, 4), (0.5, 7)])
def test_a_frozen_meter_is_stuck_after_three_hours_over_the_sensitivity_and_all_of_it_is_withdrawn(sensitivity, hours):
    bench = Bench(stuck=sensitivity)
    assert bench.flags([100.0] * hours) == "- " * (hours - 1) + "st"
    window = bench.series.window
    np.testing.assert_allclose(window.loads()[-hours:], DAY[:hours], rtol=1e-6)
    assert bench.events.counts["stuck"] == hours
    assert bench.flags([100.5, 110.0]) == "st -"


def test_a_stuck_meter_is_dead_after_two_days():
    bench = Bench(stuck=1)
    bench.flags([100.0] * 48)
    assert not bench.cleaner.dead
    bench.flags([100.0])
    assert bench.cleaner.dead
    assert set(bench.forecast) == {100.0}


def test_a_meter_that_is_flat_at_these_hours_every_day_is_not_stuck():
    day = np.where(np.arange(24) < 10, 100.0, DAY)
    assert set(Bench(stuck=1, day=day).flags(day).split()) == {"-"}


@pytest.mark.parametrize(("gain", "offset"), [(3, 0), (1, -500)])
def test_a_day_of_spikes_with_the_meters_shape_is_a_new_level(gain, offset):
    bench = Bench(spike=1, level_change=1)
    assert bench.flags(np.tile(gain * DAY + offset, 2)).split() == ["sp"] * 24 + ["-"] * 24
    assert bench.series.level[1:] == pytest.approx((gain, offset))
    np.testing.assert_allclose(bench.series.window.loads()[-48:], np.tile(DAY, 2), rtol=1e-5)


def test_without_the_level_detector_such_a_day_is_accepted_as_it_was_read():
    bench = Bench(spike=1)
    bench.flags(3 * DAY)
    assert bench.series.level[1:] == (1, 0)
    np.testing.assert_allclose(bench.series.window.loads()[-24:], 3 * DAY, rtol=1e-6)


def test_with_every_detector_off_nothing_is_flagged():
    assert set(Bench().flags([0.0, 1e6, *[100.0] * 30]).split()) == {"-"}


def test_a_new_detector_needs_a_class_a_setting_and_one_entry(monkeypatch):
    class Negative(Detector):
        flag = Flag.DROPOUT

        def suspects(self, case):
            return case.value < case.zero

    monkeypatch.setitem(cleaning.DETECTORS, "negative", Negative)
    kind = defstruct("Settings", [("negative", float, 1.0)], bases=(CleaningSettings,), frozen=True)
    bench = Bench(kind)
    bench.cleaner.restore(bench.cleaner.state() | {"detectors": {}})
    assert bench.flags([-1.0, 1.0]) == "dr -"


def test_an_operator_turns_a_detector_off_for_some_meters_even_in_the_middle_of_a_fault():
    source = history(30)
    feed = list(with_load(source, np.where(np.arange(720) < 600, source.load, 0.0)).readings())
    fleet = FleetSettings(MeterSettings(models=UNTRAINED), {"m": {"cleaning": dict.fromkeys(OFF, False)}})
    meter = fed(feed[:700], Meter("m", fleet.of("other")))
    assert published(meter)["status"] == "fallback"
    meter = Meter.restore(meter.snapshot(), fleet.of("m"))
    assert {meter.receive(reading) for reading in feed[700:]} == {"accepted"}
    with pytest.raises(SettingsError, match=r"\[cleaning\] spike"):
        MeterSettings.parse({"cleaning": {"spike": -1}})


def test_every_flag_has_an_event_and_is_in_the_apis_description():
    described = (Path(stream_stlf.__file__).parent / "service/web/openapi.json").read_text()
    for name in (flag.name.lower() for flag in Flag if flag):
        assert name in EVENTS
        assert f'"{name}"' in described
