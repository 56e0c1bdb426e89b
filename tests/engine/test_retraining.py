"""Training in event time, and the promise that no forecast sees its future."""

import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from stream_stlf.core.history import History
from stream_stlf.engine.meter import Meter
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import TrainingResult, run_job
from tests.engine.meters import fed, issued, published, readings, with_load
from tests.synthetic import START, history

DAY = 86_400
DEFAULT = MeterSettings().models


def due_stamps(feed, meter):
    stamps = []
    for reading in feed:
        if meter.awaits_training(reading):
            stamps.append(meter.training_due)
            meter.deliver(TrainingResult.failed(meter.training_job()))
        meter.receive(reading)
    return stamps


def until_due(feed, **settings):
    meter = Meter("m", MeterSettings.parse(settings))
    for count, reading in enumerate(feed, 1):
        meter.receive(reading)
        if meter.training_due:
            return meter, feed[count:]
    raise AssertionError("no training fell due")


@pytest.mark.parametrize("weather", ["past", "none"])
def test_changing_later_readings_or_temperatures_changes_no_earlier_forecast(weather):
    source, cut = history(45), 37 * 24 + 5
    other = History("m", source.stamps, source.load.copy(), {"temperature": source.weather["temperature"].copy()})
    other.load[cut:] *= 1.1
    other.weather["temperature"][cut:] += 9
    first, second = (issued(each, models=DEFAULT, weather=weather, retrain="5d") for each in (source, other))
    for k, hours in enumerate((1, 24, 168)):
        np.testing.assert_array_equal(first.forecasts[: cut + hours, k], second.forecasts[: cut + hours, k])
        np.testing.assert_array_equal(first.bands[: cut + hours, k], second.bands[: cut + hours, k])
        assert first.forecasts[cut + hours, k, -1] != second.forecasts[cut + hours, k, -1]
    assert np.isfinite(first.forecasts[cut, 0]).all()


def test_when_a_result_is_delivered_does_not_show_and_it_takes_effect_a_day_later():
    (prompt, rest), (tardy, _) = until_due(readings(25)), until_due(readings(25))
    due = prompt.training_due
    prompt.deliver(run_job(prompt.training_job()))
    for reading in rest:
        assert fed([reading], prompt).forecast_json() == fed([reading], tardy).forecast_json()
        assert (prompt.pipeline.ensemble.members.trained()["arima"].parameters is not None) == (
            reading.stamp >= due + DAY
        )


def test_a_job_is_the_same_after_late_readings_and_a_restart():
    meter, rest = until_due(readings(25), models="arima")
    first = meter.training_job()
    fed([*rest[:20], replace(readings(25)[300], load=120.0, weather={"temperature": 1.0, "humidity": 50.0})], meter)
    again = Meter.restore(meter.snapshot()).training_job()
    assert again.origin == first.origin
    np.testing.assert_equal(again.window.state(), first.window.state())


def test_a_reading_that_needs_a_missing_result_is_refused_without_harm():
    meter, rest = until_due(readings(25), models="arima")
    before = meter.snapshot()
    with pytest.raises(RuntimeError, match="pending training job"):
        meter.receive(rest[30])
    assert meter.snapshot() == before


def test_failed_training_leaves_the_old_model_serving():
    feed = readings(60)
    meter = fed(feed[: 24 * 24], models="arima")
    parameters = meter.pipeline.ensemble.members.trained()["arima"].parameters
    assert due_stamps(feed[24 * 24 :], meter)
    assert meter.pipeline.ensemble.members.trained()["arima"].parameters is parameters
    assert published(meter)["status"] == "ok"


def test_the_schedule_is_periodic_and_staggered_by_meter():
    settings = MeterSettings(models=("arima",), retrain="7d")
    schedules = [due_stamps(readings(50, weather=False), Meter(name, settings))[1:] for name in "abcd"]
    assert {gap for stamps in schedules for gap in np.diff(stamps)} == {7 * DAY}
    assert len({stamps[0] for stamps in schedules}) == 4


def test_drift_brings_retraining_forward():
    source, settings = history(100), MeterSettings(models=("regression", "arima"), retrain="1000d", weather="past")
    calm = source.load - 1.5 * np.maximum(15 - source.weather["temperature"], 0)
    # From day 70 the daily pattern slides by ten minutes a day: no single reading is suspect, but errors grow.
    hours = np.arange(len(calm), dtype=float)
    drifting = np.interp(hours - np.maximum(hours - 70 * 24, 0) / 72, hours, calm)
    for load, drifts in ((calm, False), (drifting, True)):
        meter = Meter("m", settings)
        stamps = due_stamps(with_load(source, load).readings(), meter)
        assert bool(meter.counts["drift"]) == drifts
        assert any(START + 70 * DAY < stamp < START + 85 * DAY for stamp in stamps) == drifts


def test_serving_trained_models_does_not_import_torch():
    code = (
        "import sys; from stream_stlf.engine.checks import FleetSettings, warm_up;"
        "warm_up(FleetSettings()); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
