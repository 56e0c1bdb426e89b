"""A forecast as a sum of parts. Nothing is kept for it: it is worked out on request, and alike for any members.

One small ridge regression is fitted to the last weeks' loads and to the forecast itself:

    load = profile(time of day, weekday) + holidays and events + weather + inputs + recent

All times of day share a cause's few coefficients, which may only vary smoothly over the day. So no part can swing from
one hour to the next against another. The profile is all but free, and so keeps whatever a cause cannot prove its own.
"""

from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers
from stream_stlf.core.calendar import Day
from stream_stlf.core.messages import WEATHER_VARIABLES, format_stamp
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.models.shared.terms import TURBINE_SPEEDS, power_curve
from stream_stlf.models.window import CLEAR_SKY, EVENT, Window
from stream_stlf.settings.values import MINUTE

PARTS = ("profile", "holidays", "weather", "inputs", "recent")
DETAILS = ("of_sun", "of_wind", "of_effects")
"""The first two are within the part `weather`, and the last is within `holidays`."""

_FIRST_DAYS, _DAYS, _MEMORY_DAYS, _LEVEL_DAYS = 2, 84, 28.0, 14
_FADING_HOURS = np.array([3.0, 12.0, 72.0])
_MILD, _USUAL = 16.0, (0.05, 0.95)
"""Mild is this many °C, or the nearest within these quantiles: nothing shows what 16 °C would do in the tropics."""
_FREE, _SLIGHT, _FIRM = 1e-5, 0.02, 0.3
"""Ridges, in days of evidence, for a term whose size is about 1."""


class _Terms(NamedTuple):
    cause: str
    columns: Doubles
    ridge: float


def explanation(meter: str, pipeline: Pipeline) -> dict[str, Any]:
    """The document of `/explanation`. In a meter's first days, its last loads are the profile."""
    series, clock, net, forecast = pipeline.series, pipeline.clock, pipeline.ensemble.forecast, pipeline.published()[0]
    window, (_, gain, offset) = series.window.until(series.window.now, _DAYS), series.level
    ahead = window.age + np.clip(clock.indices_ahead(series.step) - window.index - 1, 0, window.horizon - 1)
    found: dict[str, Array] = dict.fromkeys((*PARTS, *DETAILS), np.zeros(len(net)))
    if is_fitted := window.age >= _FIRST_DAYS * window.per_day:
        found |= _fitted(window, ahead, np.concatenate([gain * window.loads() + offset, net]))
    else:
        found["profile"] = series.last_season().astype(np.float64)
    found["of_effects"] = forecast.astype(np.float64) - net
    found["weather"] = found["weather"] + found["of_sun"] + found["of_wind"]
    found["holidays"] = found["holidays"] + found["of_effects"]
    found["recent"] = forecast - sum(found[name] for name in PARTS[:-1])
    parts, details = ({name: found[name].astype(np.float32) for name in names} for names in (PARTS, DETAILS))
    peak, told = int(forecast.argmax()), [name for name in window.weather if not name.startswith((EVENT, CLEAR_SKY))]
    return {
        "meter": meter,
        "origin": format_stamp(clock.stamp(series.step)),
        "start": format_stamp(clock.stamp(series.step + 1)),
        "interval_minutes": clock.interval // MINUTE,
        "timezone": clock.calendar.timezone or "UTC",
        "basis": "regression" if is_fitted else "naive",
        "forecast": forecast,
        "parts": parts,
        **details,
        "weather": {name: window.variable(name, window.horizon)[ahead].astype(np.float32) for name in told},
        "peak": {
            "timestamp": format_stamp(clock.stamp(series.step + 1 + peak)),
            "forecast": forecast[peak],
            "parts": {name: values[peak] for name, values in parts.items()},
            **{name: values[peak] for name, values in details.items()},
        },
    }


def part_columns(parts: Mapping[str, Any]) -> dict[str, Any]:
    """An explanation's parts as the columns `part_*`."""
    return {f"part_{name}": values for name, values in parts.items()}


def detail_columns(document: Mapping[str, Any]) -> dict[str, Any]:
    """Its other columns: `DETAILS`, and the weather and inputs that it assumed, whose names cannot be another's."""
    assumed = {
        name if name in WEATHER_VARIABLES else f"input_{name}": each for name, each in document["weather"].items()
    }
    return {name: document[name] for name in DETAILS} | assumed


def _fitted(window: Window, ahead: Integers, loads: Doubles) -> dict[str, Doubles]:
    """Each cause's part of the forecast, which is the end of `loads`, at the places `ahead` of the window's first."""
    rows = np.concatenate([np.arange(window.age), ahead])
    days_ago = np.maximum(window.age - rows, 0) / window.per_day
    weights = np.exp(-days_ago / _MEMORY_DAYS) * np.concatenate([window.observed(), np.ones(len(ahead))])
    terms = list(_terms(window, rows, days_ago))
    design, centre = np.hstack([each.columns for each in terms]), float(np.average(loads, weights=weights))
    ridge = np.concatenate([np.full(each.columns.shape[1], each.ridge * window.per_day) for each in terms])
    weighted = design.T * weights
    coefficients = np.linalg.solve(weighted @ design + np.diag(ridge), weighted @ (loads - centre))
    parts, start = {"profile": np.full(len(ahead), centre)}, 0
    for cause, columns, _ in terms:
        own, start = coefficients[start : start + columns.shape[1]], start + columns.shape[1]
        parts[cause] = parts.get(cause, 0.0) + columns[window.age :] @ own
    return parts


def _terms(window: Window, rows: Integers, days_ago: Doubles) -> Iterator[_Terms]:
    numbers, slots = np.divmod(window.index + 1 - window.age + rows, window.per_day)
    days = [Day(window.calendar, number) for number in range(numbers.min(), numbers.max() + 1)]
    angles = np.outer(2 * np.pi * slots / window.per_day, np.arange(1, 4))
    waves = np.dstack([np.cos(angles), np.sin(angles)]).reshape(len(rows), -1)

    def on(of_days: list[bool]) -> Doubles:
        return np.array(of_days, np.float64)[numbers - numbers.min(), None]

    def shaped(cause: str, column: Doubles, harmonics: int, ridge: float = _SLIGHT) -> list[_Terms]:
        return [_Terms(cause, column, ridge), _Terms(cause, column * waves[:, : 2 * harmonics], 5 * ridge)]

    times, knots = np.eye(window.per_day)[slots], np.arange(_LEVEL_DAYS, _DAYS, _LEVEL_DAYS)
    yield _Terms("profile", np.hstack([times, times * on([day.weekend for day in days])]), _FREE)
    yield _Terms("profile", np.clip((days_ago[:, None] - knots) / _LEVEL_DAYS + 0.5, 0, 1), _SLIGHT)
    hours_ahead = (rows[:, None] - window.age) * 24 / window.per_day
    yield _Terms("recent", (hours_ahead >= 0) * np.exp(-np.maximum(hours_ahead, 0) / _FADING_HOURS), _SLIGHT / 10)
    for weekday in range(7):
        yield from shaped("profile", on([day.weekday == weekday for day in days]), 3)
    yield from shaped("holidays", on([day.holiday and not day.weekend for day in days]), 3, _SLIGHT / 10)
    yield from shaped("holidays", on([day.bridges for day in days]), 1)
    yield from shaped("holidays", on([day.within((12, 24), (1, 1)) for day in days]), 1, _FIRM)
    for name in window.weather:
        whole = window.variable(name, window.horizon)
        values = whole[rows, None]
        if name == "temperature":
            yield from (each for column in _knees(whole, window) for each in shaped("weather", column[rows, None], 1))
        elif name == "irradiance" or (name == CLEAR_SKY and "irradiance" not in window.weather):
            yield from shaped("of_sun", values / 500, 1)
            yield _Terms("of_sun", values / 500 * days_ago[:, None] / _DAYS, _SLIGHT)  # Panels are added.
        elif name == "wind_speed":
            curve = np.vectorize(power_curve)
            curves = [curve(values, half) - power_curve(0.0, half) for half in TURBINE_SPEEDS]
            yield _Terms("of_wind", np.hstack(curves), _SLIGHT)
        elif name == "humidity":
            yield _Terms("weather", (values - np.median(values)) / 20, _FIRM)
        elif name.startswith(EVENT):
            yield from shaped("holidays", values, 3, _SLIGHT / 10)
        elif name not in WEATHER_VARIABLES and name != CLEAR_SKY:
            yield _Terms("inputs", values / (values.std() or np.inf), _SLIGHT)


def _knees(air: Doubles, window: Window) -> Iterator[Doubles]:
    """Heating and cooling, in tens of degrees from mild weather: by the air, and by its mean over the last day."""
    mild, rate = np.clip(_MILD, *np.quantile(air[: window.age], _USUAL)), 1 - np.exp(-24 / window.per_day / 18)
    for degrees in (air, np.fromiter(accumulate(air, lambda mean, now: mean + rate * (now - mean)), np.float64)):
        for sign, knot in ((-1, 16), (-1, 10), (1, 16), (1, 22), (1, 28)):
            yield (np.maximum(sign * (degrees - knot), 0) - max(sign * (mild - knot), 0)) / 10
