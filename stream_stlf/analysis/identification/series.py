"""The series to identify: a meter's last days as its models would see them."""

import numpy as np
from msgspec.structs import replace

from stream_stlf.core.history import History
from stream_stlf.engine.offline import run_history
from stream_stlf.exceptions import FileError
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import BurgSettings
from stream_stlf.settings.values import DAY

MIN_DAYS = 28
"""A weekly difference and a weekly lag take two weeks, and the rest is what a model is judged on."""

_LEAD_IN_DAYS = 21


def cleaned_window(history: History, settings: MeterSettings, days: int) -> Window:
    """On the local clock and at the models' interval, with gaps and faults bridged and flagged by the engine."""
    loaded = history.stamps[np.isfinite(history.load)]
    start = (loaded[-1] if len(loaded) else 0) - (days + _LEAD_IN_DAYS) * DAY
    rows = history.stamps > start
    weather = {name: values[rows] for name, values in history.weather.items()}
    forecasts = tuple(each for each in history.weather_forecasts if each[0] > start)
    recent = History(history.meter, history.stamps[rows], history.load[rows], weather, forecasts, history.site_weather)
    # Burg needs no training, bridges well, and makes the engine keep as many days as it is set to.
    pipeline = run_history(recent, replace(settings, models=("naive", "burg"), burg=BurgSettings(days=days))).pipeline
    if pipeline is None:
        raise FileError(f"it has no readings an hour or less apart; identification needs {MIN_DAYS} days of them")
    window = pipeline.series.window.until(pipeline.series.window.now, days)
    observed = window.loads()[window.observed()]
    if window.age < MIN_DAYS * window.per_day or len(observed) < 0.75 * MIN_DAYS * window.per_day:
        raise FileError(
            f"it has {len(observed) / window.per_day:.1f} days of usable readings in its last {days}; "
            f"identification needs {MIN_DAYS}"
        )
    if not np.ptp(observed):
        raise FileError("its load never changes, so there is nothing to identify")
    _, gain, offset = pipeline.series.level
    window.load[:] = window.load * np.float32(gain) + np.float32(offset)
    return window
