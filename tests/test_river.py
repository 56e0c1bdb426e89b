import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from river import checks, metrics, time_series

import stream_stlf
from stream_stlf.files import write_tidy
from stream_stlf.models.registry import MODELS
from stream_stlf.river import LoadForecaster, member
from tests.synthetic import START, history, load_and_temperature

SMALL = {"hybrid": {"neurons": 3}, "bsm": {"bands": 1, "starts": 1}, "pnarima": {"epochs": 10}}


def stamp(hour):
    return datetime.fromtimestamp(START, UTC) + timedelta(hours=hour)


def rows(days):
    load, temperature = load_and_temperature(days)
    return [({"timestamp": stamp(k), "temperature": temperature[k], "other": "x"}, y) for k, y in enumerate(load)]


def learned(model, pairs):
    for x, y in pairs:
        model.learn_one(y, x)
    return model


class LastDay(time_series.base.Forecaster):
    """Repeats its last day, and goes wrong as `fault` says after ten days."""

    def __init__(self, fault=None):
        self.fault, self.loads = fault, []

    def learn_one(self, y, x=None):
        self.loads.append(y)
        if self.fault == "learning" and len(self.loads) > 240:
            raise ArithmeticError

    def forecast(self, horizon, xs=None):
        values = np.resize(self.loads[-24:], horizon).tolist()
        faults = {"nan": [np.nan] * horizon, "huge": [1e300] * horizon, "far": [1e6] * horizon, "short": values[:1]}
        if self.fault == "forecasting" and len(self.loads) > 240:
            raise ArithmeticError
        return faults.get(self.fault, values) if len(self.loads) > 240 else values


def test_passes_rivers_own_checks():
    checks.check_estimator(LoadForecaster("burg", timezone="Europe/Paris"))


@pytest.mark.parametrize("name", [*MODELS, "blend"])
def test_every_model_forecasts_through_river_as_it_does_through_the_engine(name):
    pairs = rows(25)
    engine = stream_stlf.Forecaster(**SMALL, **({} if name == "blend" else {"models": name}))
    for x, y in pairs:
        engine.learn("river", x["timestamp"], y, temperature=x["temperature"])
    assert learned(LoadForecaster(name, **SMALL), pairs).forecast(168) == engine.forecast("river").values.tolist()


def test_rivers_evaluation_finds_burg_better_than_holt_winters():
    from river.evaluate import forecasting

    def error(model):
        return np.mean(
            forecasting.evaluate(rows(30)[-18 * 24 :], learned(model, rows(30)[: -18 * 24]), metrics.MAE(), 3).get()
        )

    assert error(LoadForecaster("burg")) < error(time_series.HoltWinters(0.3, 0.01, 0.3, seasonality=24))


def test_weather_in_xs_moves_the_forecast_and_changes_nothing():
    model = learned(LoadForecaster("arima"), rows(25))
    before = model.forecast(24)
    cold, mild = (np.mean(model.forecast(24, [{"temperature": degrees}] * 24)) for degrees in (-5.0, 15.0))
    assert cold > mild + 10
    assert model.forecast(24) == before


def test_a_pickled_model_continues_identically_through_a_training():
    pairs = rows(24)
    model = learned(LoadForecaster("arima"), pairs[: 22 * 24])
    twin = pickle.loads(pickle.dumps(model))
    assert learned(twin, pairs[22 * 24 :]).forecast(48) == learned(model, pairs[22 * 24 :]).forecast(48)


def test_missing_loads_keep_the_clock_and_the_week_repeats():
    model = LoadForecaster("naive", "30m")
    assert model.forecast(2) == [0.0, 0.0]
    for step in range(8 * 48):
        model.learn_one(float("nan") if step == 60 else None if step > 8 * 48 - 4 else 100.0 + step % 48)
    found = model.forecast(400)
    assert found[:2] == found[336:338] == [100.0, 101.0]
    assert model.forecast(1, [{"timestamp": "2024-01-10T06:00"}]) == [112.0]


def test_bad_input_names_its_cause():
    model = learned(LoadForecaster("naive"), rows(1))
    for call, complaint in (
        (lambda: LoadForecaster("brug"), "did you mean 'burg'"),
        (lambda: LoadForecaster("burg", "5m"), "15m, 30m or 60m"),
        (lambda: LoadForecaster("burg", models="naive"), "only with model='blend'"),
        (lambda: model.learn_one("many"), "wrong_type"),
        (lambda: model.learn_one(1.0, {"timestamp": "noon"}), "bad_stamp"),
        (lambda: model.forecast(2, [{}]), "xs must be as long"),
        (lambda: model.forecast(1, [{"timestamp": stamp(3)}]), "not after"),
        (lambda: member(time_series.HoltWinters), "needs a River forecaster"),
    ):
        with pytest.raises(ValueError, match=complaint):
            call()


def test_a_river_member_issues_what_it_would_alone_and_each_meter_has_its_own(tmp_path):
    histories = [history(12, seed=seed, meter=f"m{seed}") for seed in (0, 1)]
    with (tmp_path / "load.csv").open("w") as out:
        write_tidy(histories, out)
    prototype = time_series.HoltWinters(0.3, 0.01, 0.3, seasonality=24)
    result = stream_stlf.backtest(tmp_path / "load.csv", models="naive", members={"hw": member(prototype)})
    for each, issued in zip(histories, result.meters, strict=True):
        alone = learned(prototype.clone(), ((None, load) for load in each.load[:-24]))
        assert issued.models == ("naive", "hw", "blend")
        assert issued.forecasts[-1, issued.leads.index(1440), 1] == pytest.approx(alone.forecast(24)[-1], rel=1e-4)


def test_features_see_the_local_clock_and_the_weather():
    seen = []

    def features(time, weather):
        seen.append((time, weather))
        return weather

    joined = member(lambda per_day: time_series.SNARIMAX(1, 0, 0, m=per_day), features=features, warm_days=0)
    forecaster = stream_stlf.Forecaster(models="naive", interval="60m", timezone="+10:00", members={"r": joined})
    for hour in range(3):
        forecaster.learn("m", stamp(hour), 5.0 + hour, temperature=1.5)
    assert seen[0] == (datetime(2024, 1, 1, 10), {"temperature": 1.5})
    assert [time for time, _ in seen[-170:]] == [datetime(2024, 1, 1, 12) + timedelta(hours=k) for k in range(170)]


@pytest.mark.parametrize("fault", [None, "learning", "forecasting", "nan", "huge", "far", "short"])
def test_a_faulty_member_is_dropped_and_a_sound_one_has_weight(fault):
    forecaster = stream_stlf.Forecaster(models="naive", members={"day": member(LastDay(fault))})
    loads = np.resize(load_and_temperature(1)[0], 12 * 24) + np.arange(12 * 24) / 24
    for hour, load in enumerate(loads):
        forecaster.learn("m", stamp(hour), load)
    week = forecaster.forecast("m")
    weights = [shares.get("day", 0.0) for shares in week.weights.values()]
    if fault is None:
        assert max(weights) > 0.5
    else:
        assert max(weights) == 0.0
        np.testing.assert_allclose(week.values, loads[-168:], rtol=1e-4)
