"""What is known in advance, and kept in the window beside the weather: the sun, and the operator's events."""

import bisect
import functools
import operator
from collections.abc import Sequence

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Mask
from stream_stlf.core.calendar import LocalCalendar
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.models.window import CLEAR_SKY, DERIVED, EVENT, Window
from stream_stlf.settings.meter import IGNORE, MeterSettings
from stream_stlf.settings.values import DAY, HOUR

_J2000 = 946_728_000
"""The stamp of noon on 1 January 2000."""
_END, _KEPT, _DAYS_AHEAD = operator.itemgetter(1), 0.99, 9
_Span = tuple[int, int, str]


def clear_sky(stamps: Integers, latitude: float, longitude: float) -> Doubles:
    """The irradiance on the ground under a clear sky, in W/m², by Haurwitz's formula: 1098 · s · exp(−0.057 / s).

    s is the sine of the sun's elevation, from the Astronomical Almanac's low-precision formulae.
    """
    days = (stamps - _J2000) / DAY
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt, north = np.radians(23.437), np.radians(latitude)
    declination = np.arcsin(np.sin(tilt) * np.sin(ecliptic))
    ascension = np.arctan2(np.cos(tilt) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = np.radians(280.46062 + 360.98564737 * days + longitude) - ascension
    sine = np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    return np.asarray(1098.0 * np.maximum(sine, 0.0) * np.exp(-0.057 / np.maximum(sine, 1e-9)))


@functools.lru_cache(maxsize=64)
def _by_end(spans: tuple[_Span, ...]) -> Sequence[_Span]:
    return sorted(spans, key=_END)


class Almanac(Stateful):
    """Fills the window's derived variables from the settings, and learns which events are outages.

    The models learn what other events do. An outage would teach them that the load has gone, so it is an effect.
    """

    _varying = stored(outages="_outages")

    def __init__(self, window: Window, settings: MeterSettings, calendar: LocalCalendar) -> None:
        self._window, self._location, self._calendar = window, settings.location, calendar
        self._spans, self._near = _by_end(settings.spans), (-1, list[_Span]())
        self._outages: dict[str, list[float]] = {}
        self._interval = DAY // window.per_day
        events = sorted({EVENT + name for _, _, name in self._spans if name != IGNORE})
        self._names = [CLEAR_SKY] * bool(self._location) + events

    def event_at(self, stamp: int) -> str | None:
        """The name of an event that the stamp lies in. `ignore` comes first."""
        if not self._spans:
            return None
        names = [name for start, end, name in self._around(stamp) if start <= stamp < end]
        return IGNORE if IGNORE in names else next(iter(names), None)

    def follows_event(self, stamp: int) -> bool:
        """Whether one that was learned from has ended within a day. The models may still expect it to go on."""
        return any(stamp - DAY < end <= stamp and name != IGNORE for _, end, name in self._around(stamp))

    def learn_outage(self, name: str, expected: float, is_off: bool) -> None:
        """In an event, the meter read nothing, or something, where so much was `expected`."""
        off, total = self._outages.get(name, (0.0, 0.0))
        self._outages[name] = [_KEPT * off + is_off * abs(expected), _KEPT * total + abs(expected)]

    @property
    def has_outages(self) -> bool:
        return bool(self._outages)

    def outages(self, stamps: Integers) -> Mask | None:
        """Which of these rising stamps lie in events in which the meter has mostly been off. None if none does."""
        names = [name for name, (off, total) in self._outages.items() if 2 * off > total]
        spans = [each for each in self._around(stamps.item(0)) if each[2] in names and each[1] > stamps.item(0)]
        return np.any([(start <= stamps) & (stamps < end) for start, end, _ in spans], axis=0) if spans else None

    def restore(self, state: State) -> None:
        self._outages = {str(name): [float(off), float(total)] for name, (off, total) in state["outages"].items()}

    def _around(self, stamp: int) -> Sequence[_Span]:
        """The events from a day before the stamp to a week after it, and some more. A long list is searched daily."""
        if self._spans and self._near[0] != (day := stamp // DAY):
            self._near = day, self._between((day - 1) * DAY, (day + _DAYS_AHEAD) * DAY)
        return self._near[1]

    def _between(self, first: int, last: int) -> list[_Span]:
        return [span for span in self._spans[bisect.bisect_right(self._spans, first, key=_END) :] if span[0] < last]

    def lay_out(self) -> None:
        """Give the window the variables of the present settings, for all its time."""
        window = self._window
        for name in list(window.weather):
            if name.startswith(DERIVED) and name not in self._names:
                window.drop_variable(name)
        for name in self._names:
            if name not in window.weather:
                window.add_variable(name, 0.0)
        self._fill(0)

    def advance(self) -> None:
        """The window has moved on by one interval. At midnight its future gains a day."""
        window = self._window
        if self._names and window.now % window.per_day == 0:
            self._fill(len(window.weather[self._names[0]]) // window.per_day - 1)

    def _fill(self, first_day: int) -> None:
        window, interval = self._window, self._interval
        for name in self._names:
            row = window.weather[name][first_day * window.per_day :]
            local = (window.first_day + first_day) * DAY + interval * np.arange(len(row))
            if name == CLEAR_SKY:
                offsets = [self._calendar.offset(max(day, 0) + 12 * HOUR) for day in local[:: window.per_day].tolist()]
                middles = local + interval // 2 - np.repeat(offsets, window.per_day)
                row[:] = np.rint(clear_sky(middles, *self._location) / window.resolution(name))
                continue
            row[:] = 0
            for *edges, event in self._between(local.item(0) - DAY, local.item(-1) + DAY):
                if EVENT + event == name:
                    start, end = np.searchsorted(local, [edge + self._calendar.offset(edge) for edge in edges])
                    row[start:end] = round(1 / window.resolution(name))
