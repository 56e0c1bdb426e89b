"""One pretrained network for all meters, over each meter's own experts."""

import copy
import functools
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.core.state import State, carry, stored
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.base import Model
from stream_stlf.models.shared import detail, experts, inputs, recall, timers
from stream_stlf.models.shared.hours import FIRST_GIVEN, Hours, days_of
from stream_stlf.models.shared.network import LEVELS, Weights, respond, weights_in
from stream_stlf.models.shared.terms import variances_of
from stream_stlf.models.window import CLEAR_SKY, EVENT, Window
from stream_stlf.settings.meter import MeterSettings

_ALL_LEADS = np.arange(1, inputs.LONGEST_LEAD + 1)
_INPUT_UNIT = 1 / 4096
"""The window keeps an input's largest values as some thousands of its resolution, so in this unit they are near 1."""

Layout = tuple[tuple[str, float], ...]


class Described(NamedTuple):
    """The network's inputs at one origin: see `inputs.describe`."""

    common: Singles
    rows: Singles
    bases: Doubles
    unit: float


class Shared(Model):
    """Two Kalman filters and some statistics of the window forecast each hour, and a network weighs them.

    The network sees how each has lately done, the lead and the meter's age. It was trained on other meters, so it is
    good from a meter's second day, and nothing is trained here. It also gives the quantiles: see `gaps`.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="shared")
    >>> for day in range(1, 8):
    ...     for hour in range(24):
    ...         _ = forecaster.learn("m", f"2026-01-{day:02}T{hour:02}:00Z", 200.0 if 8 <= hour < 20 else 100.0)
    >>> week = forecaster.forecast("m")
    >>> week.weights["24h"], week.values[6:10].round(-1).tolist()
    ({'shared': 1}, [100.0, 100.0, 200.0, 200.0])
    """

    history_days = recall.DAYS
    _fixed = stored(pattern="_pattern", record="_record", move="_move")

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self._per_hour, self._path = per_day // 24, settings.shared.weights
        self._move = np.zeros(2, np.int64)
        """See `timers.found_move`."""
        self._lay_out(())
        self.gaps: Singles | None = None
        """How far the quantiles at `LEVELS` are from the last forecast, which is their median: [level, interval]."""

    @functools.cached_property
    def weights(self) -> Weights:
        """Settings are checked where they are given. A snapshot that is opened elsewhere gets the shipped weights."""
        with suppress(SettingsError):
            return weights_in(self._path)
        return weights_in(None)

    @functools.cached_property
    def _digest(self) -> str:
        return self.weights.digest

    def learn(self, window: Window) -> None:
        self.learn_last(window, 1)

    def learn_last(self, window: Window, count: int) -> None:
        move = timers.found_move(window) if (window.now + 1) % self.per_day == 0 else None
        if has_moved := move is not None and move[0] != self._move[0]:
            self._move = np.array(move)
        if has_moved or window.layout != self._layout:  # Other variables make other terms.
            self._lay_out(window.layout)
            count = min(window.age, recall.DAYS * self.per_day) if has_moved else window.age
        first, last = (window.now + 1 - count) // self._per_hour, (window.now + 1) // self._per_hour - 1
        if first <= last:
            hours = self._hours(window)
            experts.learn_hours(hours, max(first, hours.first), last, self._variances, self.memory)
            if self._per_hour > 1:
                detail.learn_detail(hours, first, last, self._pattern, self._record)

    def forecast(self, window: Window, out: Singles, steps: tuple[int, ...] | None = None) -> bool:
        """If `steps` are given, only those leads are right, which takes a tenth of the time."""
        if window.layout != self._layout:  # A forecast of new weather has come. The next reading learns it for good.
            twin = copy.copy(self)
            twin.learn_last(window, 0)
            is_ready, self.gaps = twin.forecast(window, out, steps), twin.gaps
            return is_ready
        if self.memory.numbers[experts.AGE] < 24:
            return False
        hours, step = self._hours(window), self.memory.numbers[experts.STEP]
        leads, nearest = _hours_for(steps, self._per_hour, (window.now + 1) % self._per_hour)
        described, hourly = self.describe(window, leads, hours), np.empty((len(leads), len(LEVELS)), np.float32)
        respond(self.weights, *described, hourly)
        self.gaps = np.empty((len(LEVELS), len(out)), np.float32)
        detail.spread_out(hours, window.now, hourly, nearest, self._pattern, self._record, step, described.unit, out,
                          self.gaps)  # fmt: skip
        return True

    def steady_for(self, window: Window) -> int:
        """The intervals since the load moved by an hour, if it has. The other members do not know of that."""
        return min(window.index - self._move.item(0), window.age) if self._move.item(1) else window.age

    def describe(self, window: Window, leads: Integers, hours: Hours | None = None) -> Described:
        """For these rising leads, which are counted in hours from the last whole one."""
        common, rows = np.empty(inputs.OF_ORIGIN, np.float32), np.empty((len(leads), inputs.OF_LEAD), np.float32)
        origin, bases = (window.now + 1) // self._per_hour - 1, np.empty(len(leads))
        hours = hours or self._hours(window)
        unit = inputs.describe(hours, origin, leads, self._variances, self.memory, common, rows, bases)
        return Described(common, rows, bases, unit)

    def state(self) -> State:
        own = {"layout": self._layout, "weights": self._digest, "experts": self.memory._asdict()}
        return super().state() | own

    def restore(self, state: State) -> None:
        self._lay_out(tuple((str(name), float(resolution)) for name, resolution in state["layout"]))
        super().restore(state)
        for name, values in self.memory._asdict().items():
            carry(state["experts"][name], values)

    def _lay_out(self, layout: Layout) -> None:
        """Start afresh, with terms for these variables."""
        names = [name for name, _ in layout]
        sun = "irradiance" if "irradiance" in names else CLEAR_SKY
        given = [name for name in names if name not in WEATHER_VARIABLES and name != CLEAR_SKY]
        rows = [names.index(name) if name in names else -1 for name in ("temperature", sun, "wind_speed", *given)]
        is_input = [name not in WEATHER_VARIABLES and not name.startswith((EVENT, CLEAR_SKY)) for name in names]
        units = [0.0 if row < 0 else _INPUT_UNIT if is_input[row] else layout[row][1] for row in rows]
        self._layout, self._rows, self._units = layout, np.array(rows, np.int64), np.array(units)
        self._variances = variances_of(tuple(row >= 0 for row in rows[:FIRST_GIVEN]), len(given))
        self.memory = experts.new_memory(self._variances)
        self._pattern, self._record = np.zeros(self.per_day, np.float32), np.zeros(2)

    def _hours(self, window: Window) -> Hours:
        (load, flags, weather, first, now, _), per_hour = window.past(), self._per_hour
        if self._move.item(1) and window.index - self._move.item(0) < min(window.age, recall.DAYS * self.per_day):
            load = timers.as_if_moved(window, *self._move.tolist())
        days = days_of(window.calendar, window.first_day, weather.shape[1] // self.per_day)
        span = -(-first // per_hour), 24 * window.first_day, (now + window.foreseen) // per_hour
        return tuple.__new__(Hours, (load, flags, weather, self._rows, self._units, days, per_hour, *span))


@functools.lru_cache(maxsize=256)
def _hours_for(steps: tuple[int, ...] | None, per_hour: int, read: int) -> tuple[Integers, Integers]:
    """The hours ahead that these need, once so many intervals of an hour are `read`; and each hour's row in them."""
    leads = _ALL_LEADS
    if steps:
        around = (-1, 0, 1) if per_hour > 1 else (0,)
        leads = np.intersect1d(leads, [(read + step - 1) // per_hour + 1 + k for step in (1, *steps) for k in around])
    return leads, np.searchsorted(leads, _ALL_LEADS).clip(max=len(leads) - 1)
