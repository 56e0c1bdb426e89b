"""Ways to drive a meter in tests."""

import functools

import numpy as np
import orjson

from stream_stlf.analysis.backtest import backtest_history
from stream_stlf.core.history import History
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.settings.meter import MeterSettings
from tests.synthetic import history

UNTRAINED = ("naive", "burg", "regression")


@functools.cache
def readings(days, per_day=24, **options):
    return tuple(history(days, per_day, **options).readings())


def fed(messages, meter=None, **settings):
    meter = meter or Meter("m", MeterSettings.parse({"models": UNTRAINED} | settings))
    for message in messages:
        feed(meter, message)
    return meter


def published(meter):
    return orjson.loads(meter.forecast_json())


def with_load(source, load):
    return History(source.meter, source.stamps, load, source.weather, source.weather_forecasts)


def issued(source, **settings):
    return backtest_history(source, MeterSettings.parse({"models": UNTRAINED} | settings))


def wape(result, since, until=np.inf, model="blend"):
    """In %, for each lead, over the targets between two stamps."""
    rows = (result.stamps >= since) & (result.stamps < until)
    errors = np.abs(result.forecasts[rows, :, result.models.index(model)] - result.actual[rows, None])
    return 100 * np.nanmean(errors, axis=0) / np.abs(result.actual[rows]).mean()
