"""No forecast is absurd, and no fault lasts."""

import numpy as np
import pytest

from stream_stlf import Forecaster
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.models.regression.model import Regression
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from testbed.garbage import DAYS, MOST_ERROR, MOST_WIDTH, Spell, aftermath
from tests.engine.meters import fed, published, readings, with_load
from tests.synthetic import START, history, load_and_temperature

HOUR, DAY = 3600, 86_400
QUICK = ("naive", "regression", "shared")
SOURCE = history(DAYS, weather=False)


def sent(days, start, values):
    load = SOURCE.load.copy()
    load[start : start + len(values)] = values
    return list(with_load(SOURCE, load).readings())[: round(24 * days)]


def next_day_error(meter):
    at = (meter.origin - START) // HOUR + 1
    return np.abs(published(meter)["forecast"][:24] - SOURCE.load[at : at + 24]).mean()


@pytest.mark.parametrize("seed", range(6))
def test_a_week_after_any_garbage_the_meter_is_as_good_as_a_twin(seed):
    rng = np.random.default_rng(seed)
    error, width = aftermath(SOURCE.stamps, SOURCE.load, Spell.random(rng), MeterSettings(models=QUICK), rng)
    assert error <= MOST_ERROR
    assert width <= MOST_WIDTH


def test_sound_loads_that_vary_little_are_not_taken_for_a_dead_meter_after_garbage_a_million_times_their_size():
    load, spell = SOURCE.load + 3 * SOURCE.load.mean(), Spell("another unit", -1e9, 7, 475)
    error, width = aftermath(SOURCE.stamps, load, spell, MeterSettings(models=QUICK), np.random.default_rng(0))
    assert error <= MOST_ERROR
    assert width <= MOST_WIDTH


@pytest.mark.parametrize("base", [0.5, 2])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_daily_profile_is_not_taken_for_a_stuck_meters_noise_after_garbage_has_set_the_range(base, seed):
    load = SOURCE.load + base * SOURCE.load.mean()
    spell, settings = Spell("now and then", 40 * load.mean(), 15, 101), MeterSettings(models=QUICK)
    error, width = aftermath(SOURCE.stamps, load, spell, settings, np.random.default_rng(seed))
    assert error <= MOST_ERROR
    assert width <= MOST_WIDTH


@pytest.mark.parametrize("shift", range(7))
def test_recovery_does_not_depend_on_the_day_of_the_week(shift):
    """A quiet weekend must not pass for a stuck meter, nor one bad day bring back a past that has learned garbage."""
    days, hours = np.divmod(np.arange(len(SOURCE.load)), 24)
    is_open = (hours >= 8) & (hours < 18) & ((days + shift) % 7 < 5)
    office = 2.5 + 2 * is_open + np.random.default_rng(0).uniform(0, 0.4, len(days))
    grid, settings = np.roll(SOURCE.load, -24 * shift), MeterSettings(models=QUICK)
    for load, spell in (office, Spell("jitter", 300, 27, 69)), (grid, Spell("another unit", -3 * grid.mean(), 56, 260)):
        error, width = aftermath(SOURCE.stamps, load, spell, settings, np.random.default_rng(0))
        assert error <= MOST_ERROR
        assert width <= MOST_WIDTH


def test_it_doubts_then_believes_its_feed_and_goes_back_when_the_feed_does():
    feed, meter, seen = sent(42, 30 * 24, np.random.default_rng(0).normal(0, 1e7, 6 * 24)), None, []
    for start in range(0, len(feed), 12):
        meter = Meter.restore(fed(feed[start : start + 12], meter, models=QUICK).snapshot())
        seen.append((meter.status, *{"refusing", "started_again", "resumed"}.intersection(meter.warnings)))
    assert seen[59:61] == [("ok",), ("doubt", "refusing")]
    assert seen[70] == ("warming", "started_again")
    assert ("ok", "resumed") in seen[72:78]
    assert meter.pipeline.grid.first_step == START // HOUR
    assert meter.snapshot() == fed(feed, models=QUICK).snapshot()


def test_a_sentinel_leaves_no_trace_in_the_band_or_the_risk():
    hit, clean = (published(fed(sent(33, 30 * 24, spell), limit=400)) for spell in ([4294967295.0] * 12, []))
    np.testing.assert_allclose(hit["quantiles"]["0.9"], clean["quantiles"]["0.9"], rtol=0.05)
    assert hit["risk"] < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_regression_itself_does_not_explode_after_zeros(seed):
    temperature = load_and_temperature(110, seed=seed)[1]
    heat = (11 - temperature).clip(0) * np.random.default_rng(seed).normal(1, 0.1, len(temperature))
    window = Window.of(np.concatenate([np.zeros(24 * 80), 1e-4 * heat[-720:-672], heat[-672:]]), 24)
    model, out, highest = Regression(24, MeterSettings()), np.empty(window.horizon, np.float32), 0
    window.lengthen(130)
    for now in range(window.first, window.now + 1):
        model.learn(view := window.until(now))
        highest = max(highest, np.abs(out).max() if model.forecast(view, out) else 0)
    assert highest < 3 * heat.max()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cap_that_the_load_keeps_touching_holds_the_forecast_and_its_band(sign):
    sun = np.sin((np.arange(720) % 24 - 6) / 12 * np.pi).clip(0) * np.repeat(
        np.random.default_rng(0).uniform(3, 10, 30), 24
    )
    week = published(fed(with_load(history(30), sign * sun.clip(max=5)).readings(), models=QUICK))
    assert 4.9 < np.abs([week["forecast"], *week["quantiles"].values()]).max() < 5.02
    assert fed(readings(30)).pipeline.series.ceiling == np.inf


@pytest.mark.parametrize(("days_ahead", "hours"), [(20, 8), (400, 8), (400, 240), (4000, 30)])
def test_a_clock_that_was_far_ahead_is_forgotten(days_ahead, hours):
    feed = sent(33 + hours / 24, 0, [])
    feed[720 : 720 + hours] = [
        Reading("m", each.stamp + days_ahead * DAY, each.load) for each in feed[720 : 720 + hours]
    ]
    meter = fed(feed[: 720 + hours], models=QUICK, schedule="10:00")
    assert meter.origin > START + days_ahead * DAY
    meter = fed(feed[720 + hours :], Meter.restore(meter.snapshot()))
    assert (meter.origin, meter.status) == (feed[-1].stamp, "ok")
    assert next_day_error(meter) < 2 * next_day_error(fed(sent(33 + hours / 24, 0, []), models=QUICK))
    assert 0 < meter.origin - meter.last_gate < DAY


def test_the_backlog_of_a_long_outage_is_no_wrong_clock_and_nothing_is_lost():
    feed = sent(45, 0, [])
    meter = fed([*feed[:720], *feed[1000:1050], *feed[720:1000], *feed[1050:]], models=QUICK)
    assert [each.stamp for each in meter.readings()] == [each.stamp for each in feed]


def amounts(*stretches):
    """Of a power that rises by 1 each hour: its exact energy, at so many minutes apart for so many readings."""
    edges = np.append(0, np.cumsum(np.concatenate([[minutes] * count for minutes, count in stretches])))
    energy = np.diff((edges / 60 + 500) ** 2 / 2)
    return [Reading("m", START + 60 * int(edge), amount) for edge, amount in zip(edges, energy.tolist(), strict=False)]


@pytest.mark.parametrize(
    ("stretches", "interval"),
    [
        ([(60, 100)], "15m"), ([(30, 200)], "15m"), ([(25, 200)], None), ([(50, 100)], None), ([(12, 400)], None),
        ([(7, 700)], "1h"), ([(15, 200), (20, 200)], None), ([(15, 200), (60, 50)], None),
        ([(60, 60), (40, 1), (60, 60)], None), ([(60, 60), (30, 100)], None),
    ],
)  # fmt: skip
def test_energy_is_conserved_at_any_pace_and_phase(stretches, interval):
    meter = fed(
        amounts(*stretches),
        models="naive",
        values="energy",
        interval=interval,
        cleaning={"spike": 0, "level_change": 0},
    )
    kept, hours = np.array([each.load for each in meter.readings()]), meter.interval / HOUR
    np.testing.assert_allclose(kept, np.diff((np.arange(len(kept) + 1) * hours + 500) ** 2 / 2), rtol=2e-3)
    assert len(kept) * hours * 60 > sum(minutes * count for minutes, count in stretches) - 120
    assert meter.counts["late"] == 0
    assert ("shifted" in meter.warnings) == (len(stretches) == 3)


@pytest.mark.parametrize("values", ["power", "energy", "register"])
@pytest.mark.parametrize("before", [0, 72])
@pytest.mark.parametrize("hours", [3, 24])
def test_a_meter_that_is_read_too_seldom_has_no_forecast_until_that_changes(values, before, hours):
    feed = amounts((60, before), (60 * hours, 12), (30, 100))
    if values != "energy":
        feed = [Reading("m", each.stamp, 500.0 + (each.stamp - START) / 7 * (values == "register")) for each in feed]
    meter = Meter.restore(fed(feed[:-100], models="naive", values=values).snapshot())
    assert (meter.status, meter.warnings, meter.forecast_json()) == ("sparse", ("sparse",), None)
    meter = fed(feed[-100:], meter)
    assert meter.interval == (HOUR if before else HOUR // 2)
    assert meter.status != "sparse"
    if values == "energy":
        assert max(each.load for each in meter.readings() if each.stamp > feed[-100].stamp) < 1000
        assert np.mean(published(meter)["forecast"][:24]) * HOUR / meter.interval < 2000


def test_in_python_such_a_meter_has_none():
    forecaster = Forecaster(models="naive", values="energy")
    for day in range(1, 20):
        forecaster.learn("m", f"2024-01-{day:02}T00:00:00Z", 24.0)
    assert forecaster.forecast("m") is None
