"""The sliding window that all of a meter's models read."""

import copy
from enum import IntEnum
from typing import Self

import numpy as np

from stream_stlf.arrays import Array, Doubles, Mask, Shorts
from stream_stlf.local_calendar import LocalCalendar, local_calendar
from stream_stlf.state import State, Stateful, expect

WEATHER_UNITS = {"temperature": 0.01, "humidity": 0.01, "wind_speed": 0.01, "wind_direction": 0.1, "irradiance": 0.1}
"""Weather is kept as 16-bit multiples of these."""

ABSENT: Shorts = np.empty(0, np.int16)
"""What a kernel is given for a weather variable that the meter does not have."""

_FUTURE_DAYS = 8


class Flag(IntEnum):
    """Where a value in the window came from. Every value but an `OBSERVED` one was bridged by a forecast."""

    OBSERVED = 0
    GAP = 1
    SPIKE = 2
    DROPOUT = 3
    STUCK = 4


class Window(Stateful):
    """At least `days` days of load and weather on the local clock, where every day has `per_day` slots.

    Position `now` is the origin, and `first` the oldest value. Position p is slot `p % per_day` of the local day
    `first_day + p // per_day`. Positions slide at midnight, so a model must not keep them; `index` does not slide.
    `load` and `flags` are meaningful from `first` to `now`, and hold no NaN. Each array in `weather` also has the
    weather expected for the `horizon` positions after `now`.
    """

    _fixed = ("load", "flags", "now", "first", "first_day")
    _varying = ("weather",)

    def __init__(self, per_day: int, days: int, calendar: LocalCalendar, index: int) -> None:
        """An empty window, whose first value will have the local `index`."""
        self.per_day, self.days, self.calendar = per_day, days, calendar
        # A week can hold one more hour of the local clock than of UTC.
        self.horizon = 7 * per_day + per_day // 24
        self.load = np.zeros((days + 1) * per_day, np.float32)
        self.flags = np.full(len(self.load), Flag.GAP, np.uint8)
        self.weather: dict[str, Shorts] = {}
        self.first_day = index // per_day - days
        self.first = index - self.first_day * per_day
        self.now = self.first - 1
        self.revision = 0
        """Whoever changes a value in place, other than for a new origin, raises this."""

    @classmethod
    def of(
        cls,
        load: Array,
        per_day: int,
        weather: dict[str, Doubles] | None = None,
        calendar: LocalCalendar | None = None,
        index: int = 0,
    ) -> Self:
        """A window that holds all of `load`, with NaN interpolated and flagged. `index` is that of its first value.

        Weather arrays start with the load, and may run on into the future; where they end, their last day repeats.
        """
        window = cls(per_day, len(load) // per_day + 2, calendar or local_calendar(), index)
        window.first_day, window.first = divmod(index, per_day)
        window.now = window.first + len(load) - 1
        window.load[window.span] = _interpolated(load)
        window.flags[window.span] = np.where(np.isfinite(load), Flag.OBSERVED, Flag.GAP)
        for name, values in (weather or {}).items():
            stored = window.add_variable(name, 0.0)[window.first :]
            known = np.rint(_interpolated(values[: len(stored)]) / WEATHER_UNITS[name])
            stored[:] = np.concatenate([known, np.resize(known[-per_day:], len(stored) - len(known))])
        return window

    @property
    def index(self) -> int:
        """The origin, in intervals since 1970 on the local clock."""
        return self.first_day * self.per_day + self.now

    @property
    def age(self) -> int:
        """How many values the window holds."""
        return self.now + 1 - self.first

    @property
    def span(self) -> slice:
        return slice(self.first, self.now + 1)

    def loads(self) -> Doubles:
        return self.load[self.span].astype(np.float64)

    def observed(self) -> Mask:
        """Which of `loads()` may be learned from."""
        return np.asarray(self.flags[self.span] == 0)

    def variable(self, name: str, ahead: int = 0) -> Doubles:
        """A weather variable beside `loads()`, and for `ahead` intervals more."""
        return np.asarray(self.weather[name][self.first : self.now + 1 + ahead] * WEATHER_UNITS[name], np.float64)

    def until(self, now: int, days: int | None = None) -> Self:
        """A view of the same arrays with an earlier origin, and at most `days` days."""
        view = copy.copy(self)
        view.now = now
        if days is not None:
            view.first = max(self.first, now + 1 - days * self.per_day)
        return view

    def append(self, load: float, flag: int) -> None:
        if self.now + 1 == len(self.load):
            self._slide()
        self.now = now = self.now + 1
        self.load[now] = load
        self.flags[now] = flag

    def add_variable(self, name: str, value: float) -> Shorts:
        size = len(self.load) + _FUTURE_DAYS * self.per_day
        self.weather[name] = np.full(size, round(value / WEATHER_UNITS[name]), np.int16)
        return self.weather[name]

    def lengthen(self, days: int) -> None:
        """Keep at least `days` days from now on. A window never shrinks, so that a change of settings loses nothing."""
        if (more := days - self.days) > 0:
            room = (more * self.per_day, 0)
            self.load = np.pad(self.load, room)
            self.flags = np.pad(self.flags, room, constant_values=Flag.GAP)
            self.weather = {name: np.pad(values, room, mode="edge") for name, values in self.weather.items()}
            self.days, self.first_day = days, self.first_day - more
            self.now, self.first = self.now + room[0], self.first + room[0]

    def restore(self, state: State) -> None:
        self.lengthen(len(state["load"]) // self.per_day - 1)
        super().restore(state)
        size = len(self.load) + _FUTURE_DAYS * self.per_day
        expect(0 <= self.first <= self.now + 1 and self.days * self.per_day - 1 <= self.now < len(self.load), "window")
        for name, values in self.weather.items():
            expect(name in WEATHER_UNITS and values.shape == (size,) and values.dtype == np.int16, "weather")

    def _slide(self) -> None:
        day = self.per_day
        arrays: list[Array] = [self.load, self.flags, *self.weather.values()]
        for values in arrays:
            values[:-day] = values[day:]
        self.first_day += 1
        self.now -= day
        self.first = max(0, self.first - day)


def _interpolated(values: Array) -> Doubles:
    known = np.flatnonzero(np.isfinite(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))
