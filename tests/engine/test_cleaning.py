"""Real telemetry: spikes, dropouts, stuck meters, gaps and changes of level."""

import functools

import numpy as np
import pytest

from stream_stlf.core.history import History
from stream_stlf.engine.offline import run_history
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import UNTRAINED, issued, published, wape, with_load
from tests.synthetic import START, history

DAY = 86_400
SOURCE = history(90)
AT = 60 * 24 + 7


@functools.cache
def clean():
    return issued(SOURCE, weather="perfect")


def changed(rows, values):
    load = SOURCE.load.copy()
    load[rows] = values
    return with_load(SOURCE, load)


def meter_after(source, hours):
    load = source.load.copy()
    load[hours:] = np.nan
    return run_history(with_load(source, load), MeterSettings(models=UNTRAINED))


def test_clean_readings_are_not_flagged():
    assert not any(clean().counts[event] for event in ("spike", "dropout", "stuck", "gap", "level_change"))


def noisy(level, share):
    return level * (1 + np.random.default_rng(0).normal(0, share, 48))


@pytest.mark.parametrize(
    ("event", "hours", "values"),
    [
        ("spike", 1, 1e4),
        ("spike", 4, -500.0),
        ("dropout", 1, 0.0),
        ("dropout", 48, 0.0),
        ("stuck", 48, SOURCE.load[AT - 1]),
        ("stuck", 48, noisy(SOURCE.load[AT - 1], 0.001)),
        ("stuck", 48, noisy(110.0, 0.005)),
        ("gap", 72, np.nan),
    ],
)
def test_a_fault_is_flagged_and_leaves_later_forecasts_as_good(event, hours, values):
    result = issued(changed(slice(AT, AT + hours), values), weather="perfect")
    assert abs(result.counts[event] - hours) <= 0.1 * hours
    after = START + (AT + hours + 6) * 3600
    assert (wape(result, after) < 1.1 * wape(clean(), after)).all()


@pytest.mark.parametrize("level", [3.0, 400.0, 1e5])
def test_a_meter_stuck_far_from_its_range_is_not_taken_for_a_new_level(level):
    result = issued(changed(slice(AT, AT + 48), noisy(level, 0.0005 * min(1, 400 / level))), weather="perfect")
    assert result.counts["level_change"] == 0
    after = START + (AT + 48 + 168) * 3600
    assert (wape(result, after) < 1.1 * wape(clean(), after)).all()


def test_flagged_readings_are_scored_as_read_and_gaps_are_not_scored():
    source = changed([AT, AT + 5], [1e4, np.nan])
    result = issued(source)
    assert result.actual.max() == 1e4
    assert source.stamps[AT + 5] not in result.stamps
    meter = meter_after(source, AT + 10)
    assert meter.errors().values[-1, 0, meter.errors().measures.index("rmse")] > 300
    recent = meter.history()
    assert (recent["load"][-10], recent["flags"][-10]) == (1e4, "spike")
    assert (recent["load"][-5], recent["flags"][-5]) == (None, "gap")


@pytest.mark.parametrize("at", [0, 3, 30])
def test_a_spike_in_the_first_days_does_not_come_back_as_a_forecast(at):
    meter = meter_after(changed(at, 1e4), 60)
    assert meter.counts["spike"] == 1
    assert max(published(meter)["quantiles"]["0.9"]) < 300


@pytest.mark.parametrize(("gain", "offset"), [(1.4, 0), (0.5, 0), (1000, 0), (0.001, 0), (1, 80), (1, -300)])
def test_a_lasting_change_of_level_is_accepted_within_two_days(gain, offset):
    source = changed(slice(AT, None), gain * SOURCE.load[AT:] + offset)
    result, change = issued(source, weather="perfect"), int(SOURCE.stamps[AT])
    assert result.counts["level_change"] == 1
    for lead, days in enumerate((0, 1, 7)):
        since = change + (2 + days) * DAY
        error = wape(result, since, since + 5 * DAY)[lead] * abs(source.load[AT:]).mean() / gain
        assert error < 2 * wape(clean(), since, since + 5 * DAY)[lead] * SOURCE.load[AT:].mean()
    meter = meter_after(source, AT + 60)
    np.testing.assert_allclose(meter.history()["load"], source.load[AT + 60 - 168 : AT + 60], rtol=1e-5)
    assert {meter.receive(each) for each in list(source.readings())[AT - 20 : AT + 60]} == {"duplicate"}


def test_weather_does_not_undo_a_real_change_of_level():
    load, temperature = SOURCE.load.copy(), SOURCE.weather["temperature"].copy()
    cold = np.clip(np.arange(len(load)) - AT - 72, 0, 48) / 4
    load = np.where(np.arange(len(load)) >= AT, 0.8, 1) * (load + 1.5 * cold)
    result = issued(History("m", SOURCE.stamps, load, {"temperature": temperature - cold}), weather="perfect")
    assert result.counts["level_change"] == 1


def test_a_change_of_level_that_fades_away_is_undone():
    dip = np.concatenate([np.full(60, 0.6), np.linspace(0.6, 1, 72)])
    result = issued(changed(slice(AT, AT + len(dip)), dip * SOURCE.load[AT : AT + len(dip)]), weather="perfect")
    assert result.counts["level_change"] == 2
    assert wape(result, START + 76 * DAY)[2] < 6


@pytest.mark.parametrize(
    ("since", "days", "hours", "load"),
    [
        (0, (5, 6), range(7, 19), 70.0),
        (30, (6,), range(24), 0.0),
        (30, range(7), range(1, 4), 400.0),
        (30, (0, 3), range(10, 13), 260.0),
    ],
    ids=["sharp weekends", "closed on Sundays", "a nightly charger", "a new shift"],
)
def test_a_real_pattern_that_looks_like_a_fault_is_not_refused_for_ever(since, days, hours, load):
    hour = np.arange(len(SOURCE.load))
    rows = (hour >= since * 24) & np.isin(hour // 24 % 7, days) & np.isin(hour % 24, hours)
    meter = meter_after(changed(rows, load * SOURCE.load[rows] / 110), len(hour))
    assert not any(meter.history()["flags"])


@pytest.mark.parametrize("hours", [3, 16])
@pytest.mark.parametrize("regular", [True, False])
def test_a_load_that_wakes_from_standby_is_accepted(hours, regular):
    hour, rng = np.arange(len(SOURCE.load)), np.random.default_rng(0)
    starts = np.repeat(np.full(90, 2) if regular else np.where(rng.random(90) < 0.3, rng.integers(0, 8, 90), 99), 24)
    on = (hour > 20 * 24) & (starts <= hour % 24) & (hour % 24 < starts + hours)
    window = meter_after(changed(hour, np.where(on, 50, 0.1) * SOURCE.load / 100), len(hour)).pipeline.series.window
    assert np.mean(window.flags[window.span][on & (hour > 60 * 24)] == 0) > 0.9


@pytest.mark.parametrize("idle", [0.0, 3.0])
def test_a_plant_that_often_stands_idle_for_days_is_believed(idle):
    stopped = np.arange(len(SOURCE.load)) // 24 % 21 >= 10
    result = issued(changed(stopped, idle))
    later = result.stamps >= START + 42 * DAY
    assert np.median(np.abs(result.forecasts[later & stopped, 0, -1] - idle)) < 5


def test_lighting_whose_timer_moves_is_not_stuck():
    hour = np.arange(len(SOURCE.load))
    lit = (hour % 24 >= 17 + hour // (24 * 20)) | (hour % 24 < 8 - hour // (24 * 20))
    assert issued(changed(hour, np.where(lit, 40.0, 1.0))).counts["stuck"] == 0


@pytest.mark.parametrize(("rows", "values"), [([30, 31], [np.nan, 4e9]), ([30, 31], 1e4), (range(3, 9), 1e4)])
def test_spikes_in_a_row_or_after_a_gap_do_not_poison_a_young_meter(rows, values):
    since = START + 14 * DAY
    assert (wape(issued(changed(list(rows), values), weather="perfect"), since) < 1.1 * wape(clean(), since)).all()


def test_a_dead_meter_is_forecast_dead_after_two_days_and_comes_back_unharmed():
    source = changed(slice(AT, AT + 240), 0.0)
    dead = published(meter_after(source, AT + 50))
    assert (dead["status"], set(dead["forecast"])) == ("fallback", {0.0})
    alive = published(meter_after(source, AT + 250))
    assert alive["status"] == "ok"
    assert np.abs(alive["forecast"] - SOURCE.load[AT + 250 : AT + 418]).mean() < 10


@pytest.mark.parametrize("constant", [0.0, -7.5])
def test_a_constant_meter_is_ordinary(constant):
    meter = run_history(with_load(history(30), np.full(30 * 24, constant)), MeterSettings())
    document = published(meter)
    assert (document["status"], set(document["forecast"])) == ("ok", {constant})
    assert not any(meter.counts.values())
