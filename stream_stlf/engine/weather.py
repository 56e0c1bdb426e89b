"""The weather that a meter expects: forecasts where they reach, and else its recent climate."""

import math
from collections.abc import Collection

import numpy as np

from stream_stlf.arrays import Doubles, Integers, Shorts, Singles
from stream_stlf.engine.clock import Clock
from stream_stlf.messages import WEATHER_VARIABLES, Weather, WeatherForecast
from stream_stlf.models.kernels import inlined, kernel
from stream_stlf.models.window import WEATHER_UNITS, Window
from stream_stlf.settings.values import HOUR
from stream_stlf.state import State, Stateful, expect

POSSIBLE = {
    "temperature": (-90.0, 65.0),
    "humidity": (0.0, 105.0),
    "wind_speed": (0.0, 300.0),
    "wind_direction": (0.0, 360.0),
    "irradiance": (-10.0, 2000.0),
}
"""A value outside its range, such as a logger's −999, counts as missing."""

MAX_POINTS = 2048
_MAX_SPACING = 6 * HOUR
_PROFILE_DAYS, _PASSING_HOURS, _LASTING_HOURS, _SETTLING_HOURS = 14.0, 8.0, 60.0, 12.0
_NO_POINTS = (np.empty(0, np.int64), np.empty(0))
_TRAITS: dict[str, tuple[float, bool, float]] = {
    # The unit; whether a departure from the daily profile lasts; the period of a circular variable.
    name: (unit, name not in ("wind_direction", "irradiance"), 360.0 * (name == "wind_direction"))
    for name, unit in WEATHER_UNITS.items()
}
_RANGES = tuple((name, *POSSIBLE[name]) for name in WEATHER_VARIABLES)


def possible(weather: Weather) -> dict[str, float]:
    return {name: value for (name, low, high), value in zip(_RANGES, weather, strict=False) if low <= value <= high}


class WeatherForecasts(Stateful):
    """The stamps and values of each variable. A new forecast replaces the older ones over the time that it spans."""

    _varying = ("points",)

    def __init__(self) -> None:
        self.points: dict[str, tuple[Integers, Doubles]] = {}

    def receive(self, forecast: WeatherForecast, origin: int | None) -> None:
        if not forecast.stamps:
            return
        # Reversed, so that of two points with one stamp the later counts.
        stamps, rows = np.unique(np.array(forecast.stamps[::-1], np.int64), return_index=True)
        table = np.array(forecast.points[::-1], np.float64)[rows]
        for name, values in zip(WEATHER_VARIABLES, table.T, strict=False):
            new_stamps, new_values = _possible_points(name, stamps, values)
            if len(new_stamps):
                old_stamps, old_values = self.points.get(name, _NO_POINTS)
                start, stop = np.searchsorted(old_stamps, [new_stamps[0], new_stamps[-1] + 1])
                merged = np.concatenate([old_stamps[:start], new_stamps, old_stamps[stop:]])
                first = max(np.searchsorted(merged, (origin or 0) - _MAX_SPACING), start - MAX_POINTS // 4)
                kept = slice(first, first + MAX_POINTS)
                self.points[name] = (
                    merged[kept],
                    np.concatenate([old_values[:start], new_values, old_values[stop:]])[kept],
                )

    def foresee(self, stamps: Integers, observed: dict[str, Doubles]) -> None:
        """Let a file's observations stand in for forecasts."""
        self.points = {name: _possible_points(name, stamps, values) for name, values in observed.items()}

    def restore(self, state: State) -> None:
        self.points = {name: (stamps, values) for name, (stamps, values) in state["points"].items()}
        for name, (stamps, values) in self.points.items():
            expect(name in POSSIBLE and stamps.shape == values.shape == (len(stamps),), "weather forecast")
            expect(stamps.dtype == np.int64 and values.dtype == np.float64, "weather forecast")


def _possible_points(name: str, stamps: Integers, values: Doubles) -> tuple[Integers, Doubles]:
    kept = (values >= POSSIBLE[name][0]) & (values <= POSSIBLE[name][1])
    return stamps[kept], values[kept]


class Outlook(Stateful):
    """Keeps the window's weather filled, past and future.

    Without a forecast, a variable returns from its last known value to its recent daily profile: part of the
    departure passes within hours, and the rest over days. So weather that is missing or stale fades out smoothly.
    """

    _varying = ("climates",)

    def __init__(self, window: Window, clock: Clock, forecasts: WeatherForecasts) -> None:
        self._window, self._clock, self._forecasts = window, clock, forecasts
        self.climates: dict[str, Singles] = {}
        """For each variable: its daily profile, then its lasting departure, then the count of its values."""

    def advance(self, step: int, weather: Weather) -> None:
        """The window has moved on by one interval, at which `weather` was observed."""
        self._update(step, possible(weather), True)

    def refresh(self, step: int) -> None:
        """A new forecast has come."""
        self._update(step, {}, False)
        self._window.revision += 1

    def fill(self, position: int, observed: Collection[str]) -> None:
        """These variables were observed at an earlier position, where the window had only an estimate."""
        for name in observed:
            climate, slot = self.climates[name], position % self._window.per_day
            value = self._window.weather[name].item(position) * WEATHER_UNITS[name]
            climate[slot] += (value - climate[slot]) / min(1 + self._window.age // self._window.per_day, _PROFILE_DAYS)

    def restore(self, state: State) -> None:
        super().restore(state)
        expect(self.climates.keys() == self._window.weather.keys(), "weather")
        for climate in self.climates.values():
            expect(climate.shape == (self._window.per_day + 2,) and climate.dtype == np.float32, "weather")

    def _update(self, step: int, observed: dict[str, float], moved: bool) -> None:
        window, points = self._window, self._forecasts.points
        if not (observed or points or self.climates):
            return
        stamp = self._clock.stamp(step)
        for name in observed:
            if name not in self.climates:
                self._begin(name, observed[name])
        for name, (stamps, values) in points.items():
            if name not in self.climates and len(stamps) and stamps[0] <= stamp + 24 * HOUR:
                self._begin(name, float(np.interp(stamp, stamps, values)))
        distance, jump = self._clock.next_change(step)
        for name, climate in self.climates.items():
            (stamps, values), (unit, lasts, period) = points.get(name, _NO_POINTS), _TRAITS[name]
            _update(
                window.weather[name], window.now, window.horizon, moved, observed.get(name, math.nan), climate,
                stamp, distance, jump, stamps, values, unit, lasts, period,
            )  # fmt: skip

    def _begin(self, name: str, value: float) -> None:
        self._window.add_variable(name, value)
        self.climates[name] = np.array([*[value] * self._window.per_day, 0.0, 0.0], np.float32)


@inlined
def _forecast_at(stamp: int, after: int, stamps: Integers, values: Doubles, interval: int, period: float) -> float:
    """The forecast at `stamp`, or NaN if there is none. `after` is the first point that is not earlier."""
    if after < len(stamps) and stamps[after] == stamp:
        return values[after]  # type: ignore[no-any-return]
    value = np.nan
    if 0 < after < len(stamps) and stamps[after] - stamps[after - 1] <= _MAX_SPACING:
        rise = values[after] - values[after - 1]
        if period:
            rise = (rise + 1.5 * period) % period - 0.5 * period
        value = values[after - 1] + rise * (stamp - stamps[after - 1]) / (stamps[after] - stamps[after - 1])
    elif after < len(stamps) and stamps[after] - stamp < interval:
        value = values[after]
    return value % period if period else value


@kernel
def _update(
    stored: Shorts, now: int, horizon: int, moved: bool, observed: float, climate: Singles,
    stamp: int, change: int, jump: int, stamps: Integers, values: Doubles, unit: float, lasts: bool, period: float,
) -> None:  # fmt: skip
    per_day = len(climate) - 2
    slot, interval, hours = now % per_day, 86_400 // per_day, 24.0 / per_day
    passing, fading = np.exp(-hours / _PASSING_HOURS), np.exp(-hours / _LASTING_HOURS)
    settling = 1.0 - np.exp(-hours / _SETTLING_HOURS)
    after = int(np.searchsorted(stamps, stamp))
    foreseen = _forecast_at(stamp, after, stamps, values, interval, period)

    if moved:
        if not np.isnan(observed):
            stored[now] = round(observed / unit)
        if np.isnan(observed) and np.isnan(foreseen):
            climate[per_day] *= fading
        else:
            climate[per_day + 1] = min(climate[per_day + 1] + 1, _PROFILE_DAYS * per_day)
            rate = 1.0 if period else 1.0 / np.ceil(climate[per_day + 1] / per_day)
            climate[slot] += rate * (stored[now] * unit - climate[slot])
            climate[per_day] += settling * (stored[now] * unit - climate[slot] - climate[per_day])

    present = stored[now] * unit
    lasting = np.float64(climate[per_day]) if lasts else 0.0
    brief = present - climate[slot] - lasting if lasts else 0.0
    bias = present - foreseen if lasts and not np.isnan(foreseen) else 0.0
    future = stored[now + 1 : now + 1 + horizon]
    for t in range(len(future)):
        slot = slot + 1 if slot + 1 < per_day else 0
        value = np.nan
        if after < len(stamps):
            target = stamp + interval * (t + 1 - (jump if t + 1 >= change + max(jump, 0) else 0))
            while after < len(stamps) and stamps[after] < target:
                after += 1
            bias *= passing
            value = _forecast_at(target, after, stamps, values, interval, period) + bias
        if np.isnan(value):
            brief, lasting = brief * passing, lasting * fading
            value = climate[slot] + lasting + brief
        elif lasts:
            lasting += settling * (value - climate[slot] - lasting)
            brief = value - climate[slot] - lasting
        future[t] = np.int16(np.rint(min(max(value / unit, -32000.0), 32000.0)))
