"""The day-ahead schedule."""

from datetime import datetime

import numpy as np
import orjson
import pytest
from msgspec.structs import replace

from stream_stlf.analysis.backtest import Backtest
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.meter import Meter
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, issued, published, readings
from tests.synthetic import START, history

HOUR, DAY = 3600, 86_400
GATED = {"models": "naive", "schedule": "10:00"}


def schedule(meter):
    return orjson.loads(meter.schedule_json() or "null")


def days(meter):
    return {day["date"]: (day["origin"], day["forecast"]) for day in [schedule(meter), *schedule(meter)["earlier"]]}


def day_ahead(meter):
    return orjson.loads(meter.errors_json())["errors"]["blend"]["day-ahead"]


def test_tomorrow_is_the_forecast_as_it_stood_at_the_gate():
    feed, gate = readings(10), 8 * 24 + 10
    meter = fed(feed[: gate - 1], schedule="10:00")
    assert schedule(meter)["date"] == "2024-01-09"
    forecast = published(fed(feed[gate - 1 : gate], meter))
    frozen = schedule(fed(feed[gate : gate + 20], meter))
    assert (frozen["date"], frozen["origin"], frozen["late"]) == ("2024-01-10", "2024-01-09T09:00:00Z", False)
    assert frozen["forecast"] == forecast["forecast"][14:38]
    assert frozen["quantiles"]["0.9"] == forecast["quantiles"]["0.9"][14:38]
    assert meter.forecast_json() == fed(feed[: gate + 20]).forecast_json()


@pytest.mark.parametrize(
    ("day", "gate", "origin", "start", "hours"),
    [
        ("2024-03-31", "10:00", "2024-03-30T08:30:00Z", "2024-03-30T23:00:00Z", 23),
        ("2024-10-27", "10:20", "2024-10-26T07:30:00Z", "2024-10-26T22:00:00Z", 25),
        ("2024-04-01", "02:30", "2024-03-31T01:00:00Z", "2024-03-31T22:00:00Z", 24),  # The clock skips the gate.
        ("2024-10-28", "02:30", "2024-10-27T00:00:00Z", "2024-10-27T23:00:00Z", 24),  # It repeats the gate.
        ("2024-10-27", "0:00", "2024-10-25T21:30:00Z", "2024-10-26T22:00:00Z", 25),
    ],
)
def test_the_day_and_the_gate_follow_the_local_clock(day, gate, origin, start, hours):
    first = round(datetime.fromisoformat(f"{day}T00:00Z").timestamp()) - 4 * DAY
    meter = fed(readings(6, 48, start=first), models="naive", schedule=gate, timezone="Europe/Paris")
    (frozen,) = [each for each in schedule(meter)["earlier"] if each["date"] == day]
    assert (frozen["origin"], frozen["start"], len(frozen["forecast"])) == (origin, start, 2 * hours)


def test_without_the_gates_reading_the_next_one_freezes_the_day_and_is_not_seen():
    feed = readings(10)
    meter = fed(feed[: 8 * 24 + 7], schedule="10:00")
    before = published(meter)
    frozen = schedule(fed([*feed[8 * 24 + 12 : 8 * 24 + 14], *feed[8 * 24 + 7 : 8 * 24 + 12]], meter))
    assert (frozen["date"], frozen["origin"], frozen["late"]) == ("2024-01-10", before["origin"], True)
    assert frozen["forecast"] == before["forecast"][17:41]


def test_a_day_that_began_during_a_silence_gets_no_schedule():
    feed = readings(6)
    meter = fed([*feed[: 2 * 24 + 7], *feed[3 * 24 + 2 : 3 * 24 + 12]], **GATED)
    assert list(days(meter)) == ["2024-01-05", "2024-01-03", "2024-01-02"]


def test_corrections_that_replay_the_meter_change_the_score_and_never_the_schedule():
    feed, meter, first_seen, replays = readings(6), None, {}, 0
    for day in range(6):
        true = feed[24 * day : 24 * day + 24]
        meter = fed([replace(each, load=each.load + 9) for each in true], meter, **GATED)
        first_seen, pipeline = days(meter) | first_seen, meter.pipeline
        replays += fed(true, meter).pipeline is not pipeline
    assert replays
    assert days(meter) == first_seen
    promised = np.concatenate([first_seen[f"2024-01-0{day}"][1] for day in range(2, 7)])
    assert day_ahead(meter)["count"] == 120
    assert day_ahead(meter)["mae"] == pytest.approx(np.abs(promised - history(6).load[24:]).mean(), rel=1e-5)


def test_neither_older_history_nor_new_settings_rewrite_a_schedule():
    feed = readings(8)
    meter = fed(feed[5 * 24 :], **GATED)
    frozen = days(meter)
    assert fed(feed[: 5 * 24], meter).pipeline.grid.first_step == START // HOUR
    meter.reconfigure(MeterSettings.parse(GATED | {"holidays": "FR", "quantiles": "0.5"}))
    assert days(meter) == frozen
    meter.reconfigure(MeterSettings(models=("naive",)))
    assert schedule(meter) is None


def test_five_weeks_are_kept_through_snapshots_and_a_backtest_has_them_all():
    feed = readings(40)
    meter = fed(feed[900:], Meter.restore(fed(feed[:900], **GATED).snapshot()))
    assert (meter.schedule_json(), meter.errors_json()) == (
        (whole := fed(feed, **GATED)).schedule_json(),
        whole.errors_json(),
    )
    assert (len(days(meter)), min(days(meter)), max(days(meter))) == (35, "2024-01-07", "2024-02-10")

    result = Backtest([issued(history(40), **GATED)])
    rows = result.to_frame().query("model == 'schedule'")
    assert rows.lead_minutes.tolist() == [60 * hour for hour in range(15, 39)] * 39
    assert rows.timestamp.iloc[-24].timestamp() == START + 39 * DAY
    assert rows.forecast[-24:].tolist() == pytest.approx(days(meter)[format_stamp(START + 39 * DAY)[:10]][1])
    last = result.errors()[-1]
    assert (last["model"], last["lead"], last["count"]) == ("schedule", "day-ahead", 39 * 24)
    assert last["mae"] == pytest.approx((rows.forecast - rows.actual).abs().mean())
    assert last["coverage"] == pytest.approx(rows.actual.between(rows.q10, rows.q90).mean(), abs=0.005)


@pytest.mark.parametrize("factor", [1.0, 2.7, 1e6])
def test_published_schedules_that_are_kept_stay_scored_against_the_loads_that_came(factor):
    """The window gives them back only roughly after a change of level, and not at all after starting again."""
    feed = list(readings(30))
    feed[15 * 24 :] = [replace(each, load=each.load * factor) for each in feed[15 * 24 :]]
    meter = fed(feed, models="shared", schedule="10:00")
    errors, frozen = meter.errors_json(), meter.schedule_json()
    meter.keep_schedules(frozen)
    assert (meter.errors_json(), meter.schedule_json()) == (errors, frozen)

    ungated = fed(feed[: 14 * 24], models="shared")
    ungated.reconfigure(meter.settings)
    ungated.keep_schedules(frozen)
    assert day_ahead(ungated)["count"] == 13 * 24
