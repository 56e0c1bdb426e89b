"""The sliding window that all of a meter's models read."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Flags, Mask, Shorts, Singles
from stream_stlf.core.calendar import LocalCalendar, local_calendar
from stream_stlf.core.messages import variable_named
from stream_stlf.core.state import State, Stateful, carry, expect, stored

ABSENT: Shorts = np.empty(0, np.int16)
"""What a kernel is given for a weather variable that the meter does not have."""

DERIVED = "@"
"""The start of the name of a variable that is worked out, not sent."""
CLEAR_SKY, EVENT = f"{DERIVED}clear sky", f"{DERIVED}event "
"""The irradiance under a clear sky; and, before an event's name, 1 during that event and else 0."""

_FUTURE_DAYS = 8
_DERIVED_RESOLUTION = 0.125
_LARGEST_MULTIPLE, _USUAL_MULTIPLE = 32_000, 2048


class Flag(IntEnum):
    """Where a value in the window came from. Every value but an `OBSERVED` one was bridged by a forecast."""

    OBSERVED = 0
    GAP = 1
    SPIKE = 2
    DROPOUT = 3
    STUCK = 4
    IGNORED = 5


SILENT = (Flag.DROPOUT, Flag.STUCK)
"""The flags of a meter that has stopped measuring, as against one that measures something odd."""


class Past(NamedTuple):
    """A window as kernels take it. `weather` has a row for each of the window's variables, in their order."""

    load: Singles
    flags: Flags
    weather: Shorts
    first: int
    now: int
    origin_index: int


class Window(Stateful):
    """A meter's recent load and weather on its local clock, where every day has `per_day` slots.

    Position `now` is the origin, and `first` the oldest value; at least `days` days are kept. Position p is slot
    `p % per_day` of the local day `first_day + p // per_day`. Positions slide at midnight, so a model must not keep
    them; `index` does not slide. `load` and `flags` are meaningful from `first` to `now`, and hold no NaN. `variable`
    gives the weather, which is also known, or expected, for the `horizon` positions after `now`.

    >>> window = Window.of(np.array([10.0, np.nan, 30.0]), per_day=24)
    >>> window.age, window.loads().tolist(), window.observed().tolist()
    (3, [10.0, 20.0, 30.0], [True, False, True])
    """

    _fixed = stored(load="load", flags="flags", now="now", first="first", first_day="first_day", foreseen="foreseen")
    _varying = stored(weather="weather", resolutions="_resolutions")
    _weather_rows: Shorts
    _past: Past
    _past_at: int | None

    def __init__(self, per_day: int, days: int, calendar: LocalCalendar, index: int) -> None:
        """An empty window, whose first value will have the local `index`."""
        self.per_day, self.days, self.calendar = per_day, days, calendar
        # A week can hold one more hour of the local clock than of UTC.
        self.horizon = 7 * per_day + per_day // 24
        self.load = np.zeros((days + 1) * per_day, np.float32)
        self.flags = np.full(len(self.load), Flag.GAP, np.uint8)
        self.weather: dict[str, Shorts]
        """Each variable by position, in multiples of its `resolution`."""
        self.layout: tuple[tuple[str, float], ...]
        """The name and resolution of each variable, in the order of their rows."""
        self._resolutions: dict[str, float] = {}
        self._set_weather({})
        self.foreseen = 0
        """For how many of the positions after `now` the weather follows a forecast that is trusted."""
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
            window.add_variable(name, np.nanmax(np.abs(values)))
            row = window.weather[name][window.first :]
            known = np.rint(_interpolated(values[: len(row)]) / window.resolution(name))
            row[:] = np.concatenate([known, np.resize(known[-per_day:], len(row) - len(known))])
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
        """The positions that hold values."""
        return slice(self.first, self.now + 1)

    def past(self) -> Past:
        """Its arrays and positions, for a kernel."""
        if self._past_at != self.now:
            arrays, index = (self.load, self.flags, self._weather_rows), self.first_day * self.per_day + self.now
            self._past, self._past_at = tuple.__new__(Past, (*arrays, self.first, self.now, index)), self.now
        return self._past

    def loads(self) -> Doubles:
        """The loads from the oldest to the origin's."""
        return self.load[self.span].astype(np.float64)

    def observed(self) -> Mask:
        """Which of `loads()` may be learned from."""
        return np.asarray(self.flags[self.span] == 0)

    def variable(self, name: str, ahead: int = 0) -> Doubles:
        """A weather variable beside `loads()`, and for `ahead` intervals more."""
        return np.asarray(self.weather[name][self.first : self.now + 1 + ahead] * self.resolution(name), np.float64)

    def resolution(self, name: str) -> float:
        """The unit in which `weather` has a variable."""
        return self._resolutions[name]

    def until(self, now: int, days: int | None = None) -> Self:
        """A view of the same arrays with an earlier origin, and at most `days` days."""
        view = object.__new__(type(self))
        vars(view).update(vars(self), now=now, _past_at=None)
        if days is not None:
            view.first = max(self.first, now + 1 - days * self.per_day)
        return view

    def append(self, load: float, flag: int) -> None:
        """Move the origin on by one slot."""
        if self.now + 1 == len(self.load):
            self._slide()
        self.now = now = self.now + 1
        self.load[now] = load
        self.flags[now] = flag

    def add_variable(self, name: str, value: float) -> None:
        """Keep this variable from now on, as if it had always had `value`."""
        self._resolutions[name] = _DERIVED_RESOLUTION if name.startswith(DERIVED) else variable_named(name).resolution
        self._set_weather(self.weather | {name: np.zeros(self._weather_rows.shape[1], np.int16)})
        self.make_room(name, abs(value))
        self.weather[name][:] = round(value / self.resolution(name))

    def make_room(self, name: str, size: float) -> None:
        """Make a variable's resolution coarser, if a value of this size would not fit."""
        if size > _LARGEST_MULTIPLE * (was := self._resolutions[name]):
            self._resolutions[name] = coarser = 2.0 ** math.ceil(math.log2(size / _USUAL_MULTIPLE))
            self.weather[name][:] = np.rint(self.weather[name] * (was / coarser))
            self._set_weather(self.weather)

    def drop_variable(self, name: str) -> None:
        """Keep this variable no longer."""
        del self.weather[name], self._resolutions[name]
        self._set_weather(self.weather)

    def lengthen(self, days: int) -> None:
        """Keep at least `days` days from now on. A window never shrinks, so that a change of settings loses nothing."""
        if (more := days - self.days) > 0:
            room = (more * self.per_day, 0)
            self.load = np.pad(self.load, room)
            self.flags = np.pad(self.flags, room, constant_values=Flag.GAP)
            self._set_weather({name: np.pad(values, room, mode="edge") for name, values in self.weather.items()})
            self.days, self.first_day = days, self.first_day - more
            self.now, self.first = self.now + room[0], self.first + room[0]

    def restore(self, state: State) -> None:
        days, self.days = self.days, len(state["load"]) // self.per_day - 1
        self.load, self.flags = (
            np.empty((self.days + 1) * self.per_day, np.float32),
            np.empty(len(state["load"]), np.uint8),
        )
        super().restore(state)
        expect(0 <= self.first <= self.now + 1 and self.days * self.per_day - 1 <= self.now < len(self.load), "window")
        self._resolutions = {name: float(self._resolutions[name]) for name in self.weather}
        expect(all(resolution > 0 for resolution in self._resolutions.values()), "weather")
        self._set_weather(self.weather)
        self.lengthen(days)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._set_weather(self.weather)  # Pickling has made copies of the rows.

    def _set_weather(self, variables: dict[str, Shorts]) -> None:
        self._past_at = None
        self._weather_rows = np.empty((len(variables), len(self.load) + _FUTURE_DAYS * self.per_day), np.int16)
        self.weather = dict(zip(variables, self._weather_rows, strict=True))
        self.layout = tuple((name, self._resolutions[name]) for name in variables)
        for name, row in self.weather.items():
            carry(variables[name], row)

    def _slide(self) -> None:
        day = self.per_day
        arrays: list[Array] = [self.load, self.flags, *self.weather.values()]
        for values in arrays:
            values[:-day] = values[day:]
        self.first_day, self._past_at = self.first_day + 1, None
        self.now -= day
        self.first = max(0, self.first - day)


def _interpolated(values: Array) -> Doubles:
    known = np.flatnonzero(np.isfinite(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))
