"""What to do before the first message: check the settings, and load the kernels."""

import numpy as np

from stream_stlf.core.calendar import local_calendar
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.base import TrainedModel
from stream_stlf.models.registry import SHARED, model_class, new_model
from stream_stlf.models.shared.network import weights_in
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.values import DAY, HOUR

_HOURS = np.arange(16 * 24)
_LOADS = 10.0 + np.sin(_HOURS / 3.82) + np.sin(_HOURS**2) / 10


def check_settings(fleet: FleetSettings) -> None:
    """Raise `SettingsError` for unknown models, holidays or weights, which settings cannot check by themselves."""
    if not any(settings.models for settings in fleet.variants()):
        raise SettingsError("models must name at least one model, for some meters or portfolios at least")
    for settings in fleet.variants():
        local_calendar(settings.timezone, settings.holidays)
        for name in settings.models:
            model_class(name)
        if SHARED in settings.models:
            weights_in(settings.shared.weights)


def warm_up(fleet: FleetSettings) -> None:
    """Run a made-up meter, so that no real reading waits for a kernel to be compiled or loaded."""
    for settings in {settings.models: settings for settings in fleet.variants() if settings.models}.values():
        meter = Meter("warm-up", settings)
        for hour, load in enumerate(_LOADS.tolist()):
            meter.receive(Reading(meter.id, 20_000 * DAY + hour * HOUR, load, {"temperature": load}))
        meter.forecast_json()
        meter.errors_json()
        assert meter.pipeline
        for model in meter.pipeline.ensemble.members.trained().values():
            _serve_untrained(model, meter.pipeline.series.window)


def warm_up_member(name: str, settings: MeterSettings) -> None:
    """Compile or load one member's kernels, without those of the engine around it."""
    window = Window.of(_LOADS, 24, {"temperature": _LOADS})
    model = new_model(name, window.per_day, settings)
    window.lengthen(model.history_days)  # Its lags may reach before the first load.
    model.catch_up(window)
    model.forecast(window, np.empty(window.horizon, np.float32))
    if isinstance(model, TrainedModel):
        _serve_untrained(model, window)


def _serve_untrained(model: TrainedModel, window: Window) -> None:
    if (parameters := model.blank_parameters()) is not None:
        model.adopt(parameters, window)
        model.learn(window)
        model.forecast(window, np.empty(window.horizon, np.float32))
