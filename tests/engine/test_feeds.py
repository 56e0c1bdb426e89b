"""Feeds as utilities really send them, each beside its well-behaved twin. All loads are synthetic."""

import numpy as np
import pytest
from msgspec.structs import replace

from stream_stlf.core.history import History
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.files.notes import Notes
from stream_stlf.files.registers import differences
from stream_stlf.models.naive import Naive
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, issued, published, readings, wape, with_load
from tests.synthetic import START, history

HOUR, DAY = 3600, 86_400


def days_of(feed):
    return [list(feed[start : start + 24]) for start in range(0, len(feed), 24)]


def week(meter):
    return np.array(published(meter)["forecast"])


def day_ahead_error(meter):
    table = meter.errors()
    return table.values[-1, table.leads.index(1440), table.measures.index("mae")]


def shuffled(day):
    return [day[k] for k in np.random.default_rng(day[0].stamp).permutation(len(day))]


def zeros_first(day):
    return [replace(each, load=0.0) for each in day] + day


def estimates_first(day):
    return [replace(each, load=each.load + 5.0) for each in day] + day


@pytest.mark.parametrize("batch", [lambda day: day[::-1], shuffled, zeros_first, estimates_first])
def test_batches_in_any_order_or_corrected_later_end_as_if_they_had_come_right(batch):
    days = days_of(readings(56))
    meter = fed([each for number, day in enumerate(days) for each in (batch(day) if number >= 14 else day)])
    clean = fed(readings(56))
    assert week(meter) == pytest.approx(week(clean), rel=0.01)
    assert day_ahead_error(meter) == pytest.approx(day_ahead_error(clean), rel=0.05)
    assert {"late", "corrected"} & set(meter.warnings)
    assert "dropout" not in meter.warnings


@pytest.mark.parametrize("batch", [lambda day: day[::-1], shuffled, estimates_first])
def test_a_feed_that_is_always_late_is_learned_less_than_three_times_over(batch, monkeypatch):
    steps, learn = [], Pipeline._learn
    monkeypatch.setattr(Pipeline, "_learn", lambda self, step, *rest: (steps.append(step), learn(self, step, *rest)))
    fed([each for day in days_of(readings(30)) for each in batch(day)], models="naive")
    assert len(steps) < 3 * 30 * 24


def test_a_users_own_member_keeps_its_memory_through_replays():
    class Counter(Naive):
        seen = 0

        def learn(self, window):
            self.seen += 1

    meter = Meter("m", MeterSettings(models=("naive",)), {"counter": Counter})
    fed([each for day in days_of(readings(9)) for each in estimates_first(day)], meter)
    assert meter.pipeline.ensemble.members.models[1].seen == 9 * 24


def test_a_meter_with_a_checkpoint_and_a_training_continues_identically_from_its_snapshot():
    feed = [each for day in days_of(readings(27)) for each in estimates_first(day)]
    meter = fed(feed[:1000], models="naive,arima")
    for start in range(1000, len(feed), 37):
        twin = fed(feed[start : start + 37], Meter.restore(meter.snapshot()))
        assert twin.forecast_json() == fed(feed[start : start + 37], meter).forecast_json()
    assert published(meter)["weights"]["1h"]["arima"] > 0


@pytest.mark.parametrize("order", [list, lambda past: past[::-1]])
def test_history_that_comes_after_the_live_readings_is_learned(order):
    feed = readings(34)
    meter = fed([*feed[30 * 24 : 32 * 24], *order(feed[: 30 * 24]), *feed[32 * 24 :]])
    assert (meter.status, meter.counts["expired"]) == ("ok", 0)
    assert week(meter) == pytest.approx(week(fed(feed)), rel=0.01)


def test_samples_on_change_count_for_the_time_until_the_next():
    """200 W, and 2,600 W from minute 10 to 16 of each hour, when it speaks every ten seconds."""
    hour = [(0, 200.0), *((at, 2600.0) for at in range(600, 960, 10)), *((at, 200.0) for at in range(960, HOUR, 600))]
    feed = [Reading("m", START + k * HOUR + at, load) for k in range(50) for at, load in hour]
    meter = fed(feed, models="naive")
    assert week(meter).mean() == pytest.approx(200 + 2400 / 10, rel=0.001)
    assert "on_change" in meter.warnings


def changing_pace(before, after):
    """Amounts of 6 an hour."""
    stamps = [*range(0, 3 * DAY, before), *range(3 * DAY, 12 * DAY, after)]
    return [Reading("m", START + at, 6.0 * (before if at < 3 * DAY else after) / HOUR) for at in stamps]


@pytest.mark.parametrize(("before", "after"), [(3600, 1800), (1800, 3600), (900, 3600), (3600, 300)])
def test_energy_keeps_its_total_when_the_interval_changes(before, after):
    assert week(fed(changing_pace(before, after), models="naive", values="energy")).sum() == pytest.approx(6 * 168)
    assert "interval_change" in fed(changing_pace(before, after), models="naive").warnings


def test_a_register_gives_its_rises_and_a_reset_leaves_one_gap():
    loads = history(10).load
    totals = np.concatenate([[0.0], np.cumsum(loads)]) + 1e6
    totals[100:] -= totals[100]
    feed = [Reading("m", START + k * HOUR, total) for k, total in enumerate(totals.tolist())]
    meter = fed(feed, models="naive", values="register")
    assert (meter.counts["register_reset"], meter.counts["gap"]) == (1, 1)
    assert [each.load for each in meter.readings()] == pytest.approx(np.delete(loads, 99), rel=1e-5)
    assert "running_total" in fed(feed[:100], models="naive").warnings


def test_a_register_that_drops_out_gives_the_same_loads_in_a_stream_as_in_a_file():
    totals = 1e6 + np.cumsum(history(4).load)
    totals[70] = 0.0
    source = History("m", START + HOUR * np.arange(len(totals)), totals)
    in_file = differences(source, False, Notes()).load
    meter = fed(source.readings(), models="naive", values="register")
    assert [each.load for each in meter.readings()] == pytest.approx(in_file[np.isfinite(in_file)], rel=1e-5)


def home(days):
    return np.random.default_rng(0).gamma(0.6, 300.0, days * 24) * (1.2 + np.sin(np.arange(days * 24) * np.pi / 12))


@pytest.mark.parametrize(("settings", "floor"), [({}, 0.0), ({"floor": 20.0}, 20.0)])
def test_one_negative_reading_leaves_the_floor(settings, floor):
    load = home(30)
    load[500] = -50.0
    assert np.nanmin(issued(with_load(history(30, weather=False), load), **settings).bands[520:, 1]) >= floor


@pytest.mark.parametrize("factor", [0.001, 1000.0])
def test_a_home_in_a_new_unit_is_forecast_as_well_within_days(factor):
    source, load, since = history(50, weather=False), home(50), START + 34 * DAY
    changed = issued(
        with_load(source, np.where(np.arange(len(load)) < 30 * 24 + 7, load, factor * load)), models="shared"
    )
    assert wape(changed, since)[1] < 1.1 * wape(issued(with_load(source, load), models="shared"), since)[1]


@pytest.mark.parametrize(("first_day", "idle", "during"), [(35, 100, 0), (40, 100, 0), (38, 0, 0), (35, 100, 5)])
def test_a_shutdown_is_forecast_within_three_days_and_so_is_the_restart(first_day, idle, during):
    hours = np.arange((first_day + 21) * 24)
    level = idle + 400.0 * ((hours % 24 >= 6) & (hours % 24 < 18) & (hours // 24 % 7 < 5))
    level[first_day * 24 : (first_day + 14) * 24] = during
    load = level * np.random.default_rng(0).normal(1, 0.04, len(hours))
    result = issued(History("m", START + hours * HOUR, load))
    errors = np.abs(result.forecasts[:, 1, -1] - level[-len(result.stamps) :])
    assert errors[-17 * 24 : -7 * 24].max() < 1.0
    assert errors[-5 * 24 :].mean() < 8.0


def test_solar_behind_a_mature_meter_is_learned_as_fast_as_by_a_new_one():
    source, hours = history(298), np.arange(298 * 24)
    sun = np.sin((hours % 24 - 6) * np.pi / 12).clip(0) * np.random.default_rng(0).uniform(0.2, 1, 298)[hours // 24]
    load, weather = source.load - 150 * sun * (hours >= 200 * 24), source.weather | {"irradiance": 900 * sun}
    mature, new = (
        issued(History("m", source.stamps[k:], load[k:], {n: v[k:] for n, v in weather.items()}), weather="perfect")
        for k in (0, 200 * 24)
    )
    assert mature.counts["relearned"] >= 1
    assert wape(mature, START + 228 * DAY)[1] < 1.2 * wape(new, START + 228 * DAY)[1]


def test_zeros_are_bridged_for_three_hours_and_then_taken_for_an_outage():
    feed = readings(30)
    meter, usual = fed(feed[:-3]), feed[-1].load
    assert week(fed([replace(each, load=0.0) for each in feed[-3:-1]], meter))[0] == pytest.approx(usual, rel=0.1)
    ahead = week(fed([replace(feed[-1], load=0.0)], meter))
    assert ahead[0] < 0.15 * usual
    assert ahead[23] == pytest.approx(usual, rel=0.15)
