"""Explanations, on synthetic load whose parts are known."""

import numpy as np
import orjson
import pytest

from stream_stlf.core.history import History
from stream_stlf.core.messages import Effect
from stream_stlf.engine.offline import run_history
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, published, readings
from tests.synthetic import START, load_and_temperature

DAY, KNOWN = 86_400, 137  # The week that is forecast holds Whit Monday, France's fifth holiday since Easter.


def explained(meter):
    document = orjson.loads(meter.explanation_json())
    parts = {name: np.array(part) for name, part in document["parts"].items()}
    np.testing.assert_allclose(sum(parts.values()), published(meter)["forecast"], rtol=1e-6, atol=1e-4)
    return document["basis"], parts


def test_each_part_is_the_one_that_the_load_was_made_of():
    rng, hours = np.random.default_rng(1), np.arange((KNOWN + 7) * 24)
    day, temperature = hours // 24, load_and_temperature(KNOWN + 7)[1] + 3
    plan, shutdowns = rng.integers(0, 5, len(hours) // 6).repeat(6) * 10.0, [30, 51, 74, 100, 115, 142]
    holidays = [0, 91, 121, 128, 129, 140]
    true = {
        "profile": 200 - 40 * np.cos(2 * np.pi * hours / 24) - 30 * (day % 7 >= 5),
        "holidays": -30.0 * np.isin(day, holidays) - 50 * np.isin(day, shutdowns),
        "weather": 4 * np.maximum(16 - temperature, 0),
        "inputs": 0.8 * plan,
    }
    load = np.where(day < KNOWN, sum(true.values()) + rng.normal(0, 1, len(hours)), np.nan)
    spans = tuple((START + each * DAY, START + (each + 1) * DAY, "shutdown") for each in shutdowns)
    settings = MeterSettings(models=("regression",), holidays="FR", inputs=("plan",), spans=spans, weather="perfect")
    source = History("m", START + 3600 * hours, load, {"temperature": temperature, "plan": plan})
    basis, parts = explained(run_history(source, settings))
    assert basis == "regression"
    for name, part in true.items():
        assert np.abs(parts[name] - part[-168:]).mean() < 0.25 * part[-168:].std(), name
    assert np.abs(parts["recent"]).mean() < 3


def test_a_rise_of_the_last_hours_is_recent_behaviour_and_what_a_meter_lacks_is_zero():
    feed = readings(30, weather=False)
    risen = [type(each)(each.meter, each.stamp, each.load + 6) for each in feed[-4:]]
    meter = fed([*feed[:-4], *risen])
    before = meter.snapshot()
    (_, usual), (_, parts) = explained(fed(feed)), explained(meter)
    assert parts["recent"][0] - usual["recent"][0] == pytest.approx(6, abs=2.5)
    assert parts["profile"][0] == pytest.approx(usual["profile"][0], abs=0.5)
    assert not np.any([parts[name] for name in ("holidays", "weather", "inputs")])
    assert meter.snapshot() == before


def test_in_a_meters_first_days_its_last_loads_are_the_profile():
    basis, parts = explained(fed(feed := readings(2)[:40], models="burg"))
    assert basis == "naive"
    assert parts["profile"][:24] == pytest.approx([each.load for each in feed[-24:]])


@pytest.mark.parametrize("models", [("shared",), ("naive", "regression")])
def test_sun_wind_and_effects_are_given_alone_and_leave_the_load_behind_them(models):
    rng, hours = np.random.default_rng(2), np.arange(67 * 24)
    sun = 800 * np.maximum(-np.cos(2 * np.pi * hours / 24), 0) * rng.uniform(0.2, 1, 67).repeat(24)
    wind = np.interp(hours, hours[::9], rng.uniform(0, 14, len(hours[::9])))
    behind, of_sun, of_wind = (
        500 - 80 * np.cos(2 * np.pi * (hours - 3) / 24),
        -0.9 * sun,
        -200 * np.clip((wind - 3) / 9, 0, 1),
    )
    load = np.where(hours < 60 * 24, behind + of_sun + of_wind + rng.normal(0, 8, len(hours)), np.nan)
    effects = (Effect("", "transfer", START + 62 * DAY, START + 63 * DAY, "add", 700.0),)
    settings = MeterSettings(models=models, weather="perfect", effects=effects)
    meter = run_history(History("m", START + 3600 * hours, load, {"irradiance": sun, "wind_speed": wind}), settings)
    document, (_, parts) = orjson.loads(meter.explanation_json()), explained(meter)
    for found, true in ((document["of_sun"], of_sun), (document["of_wind"], of_wind), (parts["profile"], behind)):
        assert np.abs(found - true[-168:]).mean() < 20
    assert document["of_effects"] == pytest.approx([0] * 48 + [700] * 24 + [0] * 96, abs=1e-3)
    assert parts["holidays"] == pytest.approx(document["of_effects"])
    assert document["weather"]["wind_speed"] == pytest.approx(wind[-168:], abs=0.02)
    assert sum(document["peak"]["parts"].values()) == pytest.approx(max(document["forecast"]))
