"""Known effects, and gates that close by arrival. All loads are synthetic."""

import numpy as np
import orjson
import pytest

import stream_stlf
from stream_stlf.core.codec import decode, encode
from stream_stlf.core.messages import Effect, Reading, format_stamp
from stream_stlf.engine.decisions.effects import MAX_EFFECTS
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import FileError, MessageError
from stream_stlf.files.fleet import read_fleet
from tests.engine.meters import fed, published, readings
from tests.synthetic import START

HOUR, DAY = 3600, 86_400
MODELS = ("naive", "regression", "shared")
CLEAN = readings(40, weather=False)
CHANGES = {"set": (0.0, 0, 0), "add": (700.0, 1, 700), "scale": (2.0, 2, 0)}
"""The effect's value, and the gain and offset that it stands for."""


def declared(kind, first=30, last=33):
    return Effect("m", "works", START + first * DAY, START + last * DAY, kind, CHANGES[kind][0])


def applied(effect, stamps, loads):
    _, gain, offset = CHANGES[effect.kind]
    return np.where((stamps >= effect.start) & (stamps < effect.end), gain * np.asarray(loads) + offset, loads)


def under(effect):
    return [Reading("m", each.stamp, applied(effect, np.array(each.stamp), each.load).item()) for each in CLEAN]


def events_file(folder, *rows):
    (path := folder / "events.csv").write_text("\n".join(["start,end,name,set,add,scale", *rows]) + "\n")
    return read_fleet({"events": path, "models": MODELS}).of("m")


@pytest.mark.parametrize("kind", CHANGES)
def test_before_during_and_after_it_the_meter_is_forecast_as_its_clean_twin_with_the_effect(kind):
    effect = declared(kind)
    meter, twin, feed = fed([effect], models=MODELS, limit=400), None, under(effect)
    for day in range(36):
        meter = Meter.restore(fed(feed[24 * day : 24 * day + 24], meter).snapshot())
        twin = fed(CLEAN[24 * day : 24 * day + 24], twin, models=MODELS)
        own, clean, stamps = published(meter), published(twin), meter.origin + HOUR * np.arange(1, 169)
        # Under `set` the twin has seen loads that the meter could not.
        close = {"rtol": 1e-3} if kind != "set" or day < 30 else {"atol": 15}
        np.testing.assert_allclose(own["forecast"], applied(effect, stamps, clean["forecast"]), **close)
        np.testing.assert_allclose(own["quantiles"]["0.9"], applied(effect, stamps, clean["quantiles"]["0.9"]), **close)
        if day == 28:
            np.testing.assert_allclose(own["p_over"], applied(effect, stamps, np.zeros(168)) > 400, atol=0.01)
            parts = orjson.loads(meter.explanation_json())["parts"]
            np.testing.assert_allclose(np.sum([*parts.values()], axis=0), own["forecast"], atol=0.01)
    np.testing.assert_allclose(meter.history()["load"], [each.load for each in feed[29 * 24 : 36 * 24]], rtol=1e-6)
    assert meter.counts["spike"] == meter.counts["level_change"] == meter.counts["dropout"] == 0
    assert meter.errors().values[-1, 1, 1] < 1.2 * twin.errors().values[-1, 1, 1]


@pytest.mark.parametrize("kind", ["add", "scale"])
@pytest.mark.parametrize("hours", [5, 60])
def test_one_that_is_declared_afterwards_repairs_the_window_and_is_not_counted_twice(kind, hours):
    effect, until = declared(kind, 30, 1000), 720 + hours
    meter, twin = fed([*under(effect)[:until], effect], models=MODELS), fed(CLEAN[:until], models=MODELS)
    expected = applied(effect, meter.origin + HOUR * np.arange(1, 169), published(twin)["forecast"])
    assert np.mean(np.abs(published(meter)["forecast"] - expected)) < 6 * CHANGES[kind][1]
    np.testing.assert_allclose(
        meter.history()["load"], [each.load for each in under(effect)[until - 168 : until]], 1e-5
    )
    assert {meter.receive(each) for each in (effect, *under(effect)[until - 50 : until])} == {"duplicate"}


def test_the_same_name_and_start_replace_it_or_withdraw_it():
    meter = fed(CLEAN[:696], models=MODELS)
    plain = published(meter)["forecast"]
    meter = fed([declared("add"), declared("scale")], meter)
    assert published(meter)["forecast"][30] == pytest.approx(2 * plain[30])
    meter.receive(decode(encode(Effect("m", "works", declared("add").start))))
    assert published(meter)["forecast"] == plain


def test_deleting_a_row_withdraws_it_unless_it_has_ended(tmp_path):
    past, coming = "2024-01-31,2024-02-02,works,,700,", "2024-02-08 00:30,,transfer,,,0.5"
    meter = fed(under(declared("add"))[: 36 * 24], Meter("m", events_file(tmp_path, past, coming)))
    before, history = published(meter)["forecast"], meter.history()
    meter.reconfigure(events_file(tmp_path, coming))
    assert (published(meter)["forecast"], meter.history()) == (before, history)
    meter.reconfigure(events_file(tmp_path))
    np.testing.assert_allclose(np.divide(before, published(meter)["forecast"])[47:50], [1, 0.75, 0.5], rtol=1e-5)


def test_an_event_in_which_the_meter_was_off_harms_nothing_and_is_forecast_the_next_time(tmp_path):
    settings = events_file(tmp_path, "2024-01-31,2024-02-02,outage,,,", "2024-02-07,2024-02-07,outage,,,")
    meter, twin = fed(under(declared("set"))[: 35 * 24], Meter("m", settings)), fed(CLEAN[: 35 * 24], models=MODELS)
    expected = np.where(np.arange(168) // 24 == 2, 0, published(twin)["forecast"])
    np.testing.assert_allclose(published(meter)["forecast"], expected, atol=10)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"add": 1, "set": 2}, "ambiguous"), ({"scale": -1}, "bad_number"), ({"scal": 2}, "wrong_type"),
        ({"end": "2023-01-01T00:00:00Z"}, "bad_stamp"), ({"name": ""}, "bad_name"), ({"start": None}, "wrong_type"),
    ],
)  # fmt: skip
def test_a_malformed_effect_is_refused_with_its_cause(fields, reason):
    effect = {"name": "works", "start": "2024-01-01T00:00:00Z"} | fields
    with pytest.raises(MessageError) as refusal:
        decode(orjson.dumps({"meter": "m", "effect": effect}))
    assert refusal.value.reason == reason
    reading = {"meter": "m", "effect": effect, "share": "x", "timestamp": "2024-01-01T00:00:00Z", "load": 1}
    assert decode(orjson.dumps(reading)) == Reading("m", START, 1.0)


@pytest.mark.parametrize("row", ["2024-01-31,2024-02-02,works,1,2,", "2024-01-31,,works,,,", "2024-01-31,,works,,,-1"])
def test_so_is_a_row_with_its_line(tmp_path, row):
    with pytest.raises(FileError, match="line 3"):
        events_file(tmp_path, "2024-01-01,2024-01-02,fair,,,", row)


def test_effects_are_bounded():
    meter = Meter("m", read_fleet({}).defaults)
    meter.timeline.effects.put(Effect("m", str(k), START, kind="add", value=1) for k in range(MAX_EFFECTS))
    with pytest.raises(MessageError, match="withdraw some"):
        meter.receive(declared("add"))


def test_by_arrival_tomorrow_is_frozen_at_the_real_gate_even_for_a_silent_meter():
    forecaster = stream_stlf.Forecaster(models=MODELS, schedule="10:00", gate="arrival", unit="kW")
    for each in CLEAN[: 20 * 24]:
        forecaster.at(format_stamp(each.stamp + 27 * HOUR)).learn("m", format_stamp(each.stamp), each.load)
    week = forecaster.at(format_stamp(START + 24 * DAY + 10 * HOUR)).forecast("m")
    assert (week.schedule["date"], week.schedule["frozen_at"]) == ("2024-01-26", "2024-01-25T10:00:00Z")
    assert (week.schedule["forecast"], week.schedule["unit"]) == (week.values[120:144].tolist(), "kW")
    on_time = next(day for day in week.schedule["earlier"] if day["date"] == "2024-01-20")
    assert (on_time["origin"], on_time["late"]) == ("2024-01-18T07:00:00Z", True)


def test_a_backtest_with_a_delay_freezes_from_what_had_arrived(tmp_path):
    (file := tmp_path / "load.csv").write_text("timestamp,load\n" + "".join(f"{x.stamp},{x.load}\n" for x in CLEAN))
    for delay, first_lead in ((None, 15), ("26h", 41)):
        frame = stream_stlf.backtest(file, models="naive", schedule="10:00", gate="arrival", delay=delay).to_frame()
        assert frame.query("model == 'schedule'").lead_minutes.min() == 60 * first_lead
    assert stream_stlf.forecast(file, models="naive", schedule="10:00")["load"].schedule["frozen_at"] is None


def test_an_effect_that_is_declared_late_works_alike_whether_or_not_the_last_forecast_was_asked_for():
    now = 30 * 24 + 5
    asked, unasked = (fed(CLEAN[:now], models=MODELS) for _ in range(2))
    asked.forecast_json()
    for meter in (asked, unasked):
        fed([declared("set"), *CLEAN[now : 34 * 24]], meter)
    assert asked.forecast_json() == unasked.forecast_json()
