"""The models outside the default blend, on awkward meters and inside the engine."""

import numpy as np
import pytest

from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.exceptions import SettingsError, SnapshotError
from stream_stlf.models.base import TrainedModel
from stream_stlf.models.registry import model_class
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import fit
from tests.synthetic import history, load_and_temperature

NAMES = ("durbin", "window-mlp", "hybrid", "bsm", "bsm-linear", "bsm-mlp")
SMALL = {"hybrid": {"neurons": 3}, "bsm": {"bands": 2, "starts": 1, "weather_hours": 12}}
DAYS = 36


def awkward(kind):
    per_day = 96 if kind == "quarter-hourly" else 24
    (load, temperature), rng = load_and_temperature(DAYS, per_day), np.random.default_rng(0)
    weather = {"temperature": temperature}
    match kind:
        case "constant" | "zero":
            load[:] = 7.0 * (kind == "constant")
        case "periodic":
            load = np.resize(load[:168], len(load))
        case "white":
            load, weather = rng.normal(size=len(load)), {}
        case "mostly zero":
            load = rng.exponential(size=len(load)) * (rng.random(len(load)) < 0.05)
        case "negative":
            load -= 130
        case "huge":
            load *= 1e12
        case "gaps":
            load[rng.random(len(load)) < 0.1] = load[400:520] = load[3::24] = np.nan
        case "flat weather":
            weather = {name: np.full(len(load), 17.0) for name in ("temperature", "wind_direction")}
        case "all weather":
            weather = {name: np.abs(np.roll(temperature, 99 * k)) for k, name in enumerate(WEATHER_VARIABLES)}
    return Window.of(load, per_day, weather, index=7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "kind",
    [
        *("constant", "zero", "periodic", "white", "mostly zero", "negative", "huge", "gaps"),
        *("flat weather", "all weather", "quarter-hourly"),
    ],
)
def test_an_awkward_meter_gets_a_forecast_near_its_range(name, kind):
    window = awkward(kind)
    model = model_class(name)(window.per_day, MeterSettings.parse(SMALL))
    if not isinstance(model, TrainedModel):
        model.catch_up(window)
    elif (parameters := fit(model, window)) is not None:
        model.adopt(parameters, window)
    else:
        assert (name, kind) in (("hybrid", "constant"), ("hybrid", "zero"))
        return
    out, load = np.empty(window.horizon, np.float32), window.loads()
    assert model.forecast(window, out)
    assert np.abs(out - load.mean()).max() <= 1.5 * np.ptp(load) + 1e-5


@pytest.mark.parametrize("name", NAMES[1:])
def test_too_few_days_give_no_parameters(name):
    window = Window.of(load_and_temperature(6)[0], 24)
    assert fit(model_class(name)(24, MeterSettings()), window) is None


@pytest.mark.parametrize("name", NAMES[1:])
def test_parameters_of_another_shape_are_refused(name):
    model = model_class(name)(24, MeterSettings())
    blank = model.blank_parameters()
    with pytest.raises(SnapshotError):
        model.restore(model.state() | {"parameters": blank | {"weights": blank["weights"][..., 1:]}})


def test_all_are_trained_served_and_restored_by_the_engine():
    meter = Meter("m", MeterSettings.parse(SMALL | {"models": NAMES, "retrain": "9d"}))
    readings = list(history(45).readings())
    for reading in readings[:-60]:
        feed(meter, reading)
    twin = Meter.restore(meter.snapshot())
    for reading in readings[-60:]:
        feed(meter, reading)
        feed(twin, reading)
    assert twin.forecast_json() == meter.forecast_json()
    table = meter.errors()
    an_hour_ahead = table.values[:, table.leads.index(60), table.measures.index("wape")]
    assert table.models == (*NAMES, "blend")
    assert (an_hour_ahead < 6).all()


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ({"durbin": {"max_ar": 9, "long_order": 9}}, "long-order must be above"),
        ({"bsm": {"selection": "lasso"}}, "choose from"),
        ({"bsm": {"layers": []}}, "layers"),
        ({"window_mlp": {"window": 192, "neurons": 64}}, "1000 at most"),
        ({"window_mlp": {"neuron": 2}}, "did you mean 'neurons'"),
    ],
)
def test_bad_settings_name_their_cause(table, complaint):
    with pytest.raises(SettingsError, match=complaint):
        MeterSettings.parse(table)
