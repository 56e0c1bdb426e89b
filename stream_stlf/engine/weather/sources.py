"""Where a meter's weather forecasts come from: its own messages, or its site."""

from collections.abc import Mapping

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers
from stream_stlf.core.messages import INPUT, MAX_WEATHER_POINTS, WEATHER_VARIABLES, Weather, WeatherForecast
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.weather.points import MAX_SPACING, NO_POINTS, Points, points_of
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.settings.meter import MeterSettings


class Sources(Stateful):
    """The `own` points of each of the meter's `variables`, and its `site` as of the present message.

    The site is not part of the meter's state. Whoever delivers a message delivers the site with it.
    """

    _varying = stored(points="own")

    def __init__(self, settings: MeterSettings) -> None:
        weather = WEATHER_VARIABLES if settings.weather != "none" else {}
        self.variables = weather | dict.fromkeys(settings.inputs, INPUT)
        self.own: dict[str, Points] = {}
        self.site = NO_SITE

    def possible(self, weather: Weather) -> Weather:
        """Without the variables that the meter does not use, and the values that no weather can have."""
        known = self.variables
        return {
            name: value
            for name, value in weather.items()
            if name in known and known[name].low <= value <= known[name].high
        }

    def forecast_of(self, name: str, stamp: int) -> tuple[str, Points]:
        """The source to use from `stamp` on, `own` for as long as that reaches and else `site`, and its points."""
        own = self.own.get(name)
        if own and (name not in self.site.points or own.stamps[-1] > stamp):
            return "own", own
        return "site", self.site.points.get(name, NO_POINTS)

    def receive(self, forecast: WeatherForecast, needed_from: int) -> bool:
        """A new forecast replaces the older ones over the time that it spans. False if it had impossible values."""
        sound = True
        for name, new, had_impossible in points_of(forecast.stamps, self._used(forecast.weather)):
            sound &= not had_impossible
            if len(new.stamps):
                old = self.own.get(name, NO_POINTS)
                start, stop = np.searchsorted(old.stamps, [new.stamps[0], new.stamps[-1] + 1])
                merged: list[Array] = [
                    np.concatenate([was[:start], now, was[stop:]]) for was, now in zip(old, new, strict=True)
                ]
                stale = min(int(np.searchsorted(merged[0], needed_from - MAX_SPACING)), len(merged[0]) - 1)
                first = max(stale, int(start) - MAX_WEATHER_POINTS // 4)
                self.own[name] = Points(*(column[first : first + MAX_WEATHER_POINTS].copy() for column in merged))
        return sound

    def foresee(self, stamps: Integers, observed: Mapping[str, Doubles]) -> None:
        """Let a file's observations stand in for forecasts."""
        self.own |= {name: new for name, new, _ in points_of(stamps, self._used(observed)) if len(new.stamps)}

    def restore(self, state: State) -> None:
        own = {name: Points(*points) for name, points in state["points"].items() if name in self.variables}
        expect(all(points.is_sound() for points in own.values()), "weather forecast")
        self.own = {name: points for name, points in own.items() if len(points.stamps)}

    def _used(self, columns: Mapping[str, tuple[float, ...] | Doubles]) -> dict[str, tuple[float, ...] | Doubles]:
        return {name: column for name, column in columns.items() if name in self.variables}
