"""A meter's series: what it really read, beside the cleaned window that its models see."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.core.messages import Weather
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.clock import Clock
from stream_stlf.models.naive import repeat_last_season
from stream_stlf.models.window import DERIVED, Flag, Window

_REAL_EXPORT = 0.5
"""A meter exports if its negative loads add up to this share of its highest load. Less is an error of measurement."""


_PLAUSIBLE_WIDTHS, _RECALLED_WEEKS = 2.0, 4
_PILED_DAYS, _PILE, _TOUCHING_HOURS = 28, 0.01, 12
"""A cap shows in so many days, as loads that pile up in this share of their range, for so many hours at least."""


class Level(NamedTuple):
    """From the step `since` on, load = gain · value + offset, where the value is the window's."""

    since: int
    gain: float = 1.0
    offset: float = 0.0

    def load(self, value: float) -> float:
        return self.gain * value + self.offset

    def value(self, load: float) -> float:
        return (load - self.offset) / self.gain


class Overwritten(NamedTuple):
    """What the window had at a position before it was revised."""

    position: int
    value: float
    flag: int
    weather: dict[str, int]


class Readings(NamedTuple):
    """From the step `first` on: the loads as they were read (NaN in gaps), their flags, and the weather."""

    first: int
    loads: Doubles
    flags: list[Flag]
    weather: dict[str, Doubles]


class Series(Stateful):
    """The loads from `first_step` to the origin, `step`. Nothing else writes loads into the window.

    A lasting change of level is absorbed here, as a new `Level`. The window runs on without a break, and the models
    never see the change. Readings that the window has no place for, because they were flagged or came in the repeated
    hour, are kept aside.
    """

    _fixed = stored(
        window="window", origin="step", low="low", high="high", exported="_exported", bounds="_bounds", usual="_usual"
    )
    _varying = stored(levels="levels", aside_steps="_aside_steps", aside_values="_aside_values")

    def __init__(self, clock: Clock, first_step: int, days: int, floor: float | None = None) -> None:
        self.clock, self.first_step, self.step = clock, first_step, first_step - 1
        self.window = Window(clock.per_day, days, clock.calendar, clock.index(first_step))
        self.low, self.high = math.inf, -math.inf
        """The range of the window's values."""
        self._floor, self._exported = floor, 0.0
        """The operator's floor, and the size of the sum of the window's negative loads."""
        self._usual = np.array([-math.inf, math.inf])
        self._bounds = np.array([-math.inf, math.inf])
        """The values, if any, that the load keeps touching and does not pass."""
        self.levels = [Level(first_step)]
        self.level = self.levels[-1]
        self.overwritten: list[Overwritten] = []
        """By revisions that the other parts have not yet been told of."""
        self._aside_steps, self._aside_values = np.empty(0, np.int64), np.empty(0, np.float32)

    # The present

    def advance(self, step: int, value: float, flag: Flag, read: float | None) -> Iterator[None]:
        """Move to `step`, with `value` in the window and `read` as its reading. Yields after each slot that it fills.

        That is one slot, but none in the repeated hour, and more after the skipped hour, which is interpolated.
        """
        window, self.step = self.window, step
        slots = self.clock.index(step) - window.index
        if not flag:
            self._include(value)
        if read is not None and (flag or slots < 1):
            self._set_aside(step, read)
        for left in range(slots, 1, -1):
            last = window.load.item(window.now)
            window.append(last + (value - last) / left, Flag.GAP)
            yield
        if slots > 0:
            window.append(value, flag)
            yield

    @property
    def floor(self) -> float:
        """The lowest load to forecast: the operator's, or else zero unless the meter really exports."""
        if self._floor is not None:
            return self._floor
        exports = self._exported and self._exported > _REAL_EXPORT * self.level.load(self.high)
        return self.level.load(self._bounds.item(0)) if exports or self.low == self.high else 0.0

    @property
    def ceiling(self) -> float:
        """The highest load to forecast, where output is capped; or else infinity."""
        return self.level.load(self._bounds.item(1))

    @property
    def usual(self) -> tuple[float, float]:
        """The loads between which four fifths of the last four weeks' lie; but none beyond the last week's."""
        return self.level.load(self._usual.item(0)), self.level.load(self._usual.item(1))

    @property
    def width(self) -> float:
        """That of the range of its loads, and never nothing unless they are."""
        return self.level.gain * max(self.high - self.low, 0.1 * max(abs(self.low), abs(self.high)))

    @property
    def plausible(self) -> tuple[float, float]:
        """The loads between which a band must lie."""
        beyond = _PLAUSIBLE_WIDTHS * self.width if self.window.age >= self.window.per_day else math.inf
        low, high = self.level.load(self.low) - beyond, self.level.load(self.high) + beyond
        return max(self.floor, low), max(min(self.ceiling, high), self.floor)

    def as_loads(self, rows: Singles) -> Singles:
        """From rows of window values after the origin, on the local clock, to loads on UTC steps."""
        rows, (_, gain, offset) = self.on_steps(rows), self.level
        if gain != 1.0 or offset or self.floor > min(self.low, 0.0):
            rows = np.maximum(rows * np.float32(gain) + np.float32(offset), self.floor)
        return rows

    def on_steps(self, rows: Singles) -> Singles:
        """From rows after the origin on the local clock, to rows on UTC steps. They may run on past the horizon."""
        if self.nears_clock_change:
            return rows.take(self.clock.indices_ahead(self.step) - self.window.index - 1, axis=1, mode="clip")
        return rows

    @property
    def nears_clock_change(self) -> bool:
        """Whether leads on the local clock differ from those in UTC."""
        return self.clock.index_if_steady(self.step) != self.window.index

    def last_season(self) -> Singles:
        """Last week's loads, as a forecast."""
        window, rows = self.window, np.empty((1, self.window.horizon), np.float32)
        repeat_last_season(window.load, window.first, window.now, window.per_day, rows[0])
        return np.array(self.as_loads(rows)[0, : self.clock.horizon])

    def close_day(self) -> None:
        """Forget what has left the window."""
        values = self.window.load[self.window.span]
        # Bridged values are forecasts. If they widened the range that holds forecasts, those could grow without end.
        read = values[observed] if (observed := self.window.observed()).any() else values
        self.low, self.high = float(read.min()), float(read.max())
        recent = read[-_PILED_DAYS * self.window.per_day :]
        self._bounds[:] = -_cap(-recent, self.window.per_day), _cap(recent, self.window.per_day)
        week, tenth = read[-7 * self.window.per_day :], len(recent) // 10
        self._usual[:] = np.sort(recent)[[tenth, -1 - tenth]].clip(week.min(), week.max())
        self._exported = -float(np.minimum(self.level.gain * values + self.level.offset, 0.0).sum(dtype=np.float64))
        oldest = self.step - len(self.window.load) - self.window.per_day
        if len(self._aside_steps) and self._aside_steps[0] < oldest:
            kept = self._aside_steps >= oldest
            self._aside_steps, self._aside_values = self._aside_steps[kept], self._aside_values[kept]
        while len(self.levels) > 1 and self.levels[1].since < oldest:
            del self.levels[0]

    # The past

    def position(self, step: int) -> int:
        """Where the window has this step's local time. It is outside the window if below `window.first`."""
        return self.clock.index(step) - self.window.index + self.window.now

    def places(self, since: int) -> list[tuple[int, int]]:
        """The steps from `since` to the origin that have a position of their own in the window, with it."""
        return [(step, self.position(step)) for step in range(since, self.step + 1) if not self.clock.is_repeat(step)]

    def holds(self, step: int) -> bool:
        """Whether a step up to the origin is still inside the window."""
        recent = step >= max(self.first_step, self.step - len(self.window.load))
        return recent and self.position(step) >= self.window.first

    def level_at(self, step: int) -> Level:
        return next((level for level in reversed(self.levels) if level.since <= step), Level(step))

    def value(self, step: int) -> np.float32 | None:
        """The reading at a step inside the window, as a window value; None if there was none."""
        at = int(np.searchsorted(self._aside_steps, step))
        if at < len(self._aside_steps) and self._aside_steps[at] == step:
            return np.float32(self._aside_values[at])
        position = self.position(step)
        if self.window.flags[position] or self.clock.is_repeat(step):
            return None
        return np.float32(self.window.load[position])

    def has_read(self, step: int, load: float, slack: float = 0.0) -> bool:
        """Whether that was the step's reading. Once a change of level has converted it, its last bit may differ."""
        level, known = self.level_at(step), self.value(step)
        tolerance = 0.0 if level == Level(level.since) else 1e-6
        return known is not None and math.isclose(
            np.float32(level.value(load)), known, rel_tol=tolerance, abs_tol=slack / level.gain
        )

    def newest_loads(self, count: int) -> Doubles:
        """The last so many loads as they were read, NaN in gaps and ignored spans. A repeated hour counts once."""
        window, loads = self.window, np.full(count, np.nan)
        span = slice(max(window.now + 1 - count, window.first), window.now + 1)
        loads[span.start - span.stop :] = np.where(window.flags[span], np.nan, window.load[span])
        if len(self._aside_steps):
            recent = self._aside_steps > self.step - count
            loads[self._aside_steps[recent] - self.step - 1] = self._aside_values[recent]
        loads[span.start - span.stop :][window.flags[span] == Flag.IGNORED] = np.nan
        return np.asarray(self.level.gain * loads + self.level.offset)

    def last_weeks(self, steps: range) -> Iterator[Singles]:
        """For each of the window's last few weeks, its loads at the times of the week of these later steps."""
        window, week = self.window, self.clock.horizon
        positions = window.now - (self.step - np.array(steps)) % week
        for back in range(0, min(window.age, _RECALLED_WEEKS * week), week):
            yield self.level.gain * window.load[np.maximum(positions - back, window.first)] + self.level.offset

    def newest_aside(self, count: int) -> list[int]:
        """The steps of the last `count` readings that were kept aside, as far as the window still holds them."""
        return [step for step in self._aside_steps[-count:].tolist() if self.holds(step)]

    def changed_weather(self, step: int, weather: Weather) -> dict[str, int]:
        """In the window's units, the variables that differ from the step's by more than rounding."""
        window, position = self.window, self.position(step)
        kept = {name: value for name, value in weather.items() if name in window.weather}
        for name, value in kept.items():
            window.make_room(name, abs(value))
        scaled = {name: value / window.resolution(name) for name, value in kept.items()}
        changed = {
            name: value for name, value in scaled.items() if abs(value - window.weather[name].item(position)) > 0.51
        }
        return {} if self.clock.is_repeat(step) else {name: round(value) for name, value in changed.items()}

    def readings(self, start: int) -> Readings:
        """What is kept of the steps from `start` to the origin."""
        window, stop = self.window, self.step + 1
        steps = [step for step in range(max(start, self.first_step), stop) if self.position(step) >= window.first]
        positions = np.array([self.position(step) for step in steps], np.int64)
        loads, flags = np.full(len(steps), np.nan), [Flag.GAP] * len(steps)
        for row, step in enumerate(steps):
            if (value := self.value(step)) is not None:
                # The shortest decimal that gives this single-precision value is the one that the meter sent.
                loads[row] = float(str(np.float32(self.level_at(step).load(float(value)))))
                flags[row] = Flag.OBSERVED if self.clock.is_repeat(step) else Flag(window.flags[positions[row]])
        weather = {
            name: np.round(window.weather[name][positions] * unit, max(2, -math.floor(math.log10(unit))))
            for name, unit in window.layout
            if not name.startswith(DERIVED)
        }
        return Readings(stop - len(steps), loads, flags, weather)

    # Revising the past

    def revise(self, step: int, read: float, flag: Flag = Flag.OBSERVED, stand_in: float | None = None) -> None:
        """The step's reading is the window value `read`. If flagged, the window has `stand_in`, or keeps its value."""
        position, repeated = self.position(step), self.clock.is_repeat(step)
        self._set_aside(step, read if flag or repeated else None)
        if not repeated:
            kept = self.window.load.item(position) if stand_in is None else stand_in
            self.overwrite(position, kept if flag else read, flag)

    def overwrite(self, position: int, value: float, flag: int | None = None) -> None:
        """Change a value in the window, and its flag if one is given."""
        self._before_revising(position)
        self.window.load[position] = value
        if flag is not None:
            self.window.flags[position] = flag
        if not self.window.flags[position]:
            self._include(value)

    def revise_weather(self, step: int, changed: Mapping[str, int]) -> None:
        position = self.position(step)
        for name, value in changed.items():
            self._before_revising(position)
            self.window.weather[name][position] = value

    def take_overwritten(self) -> list[Overwritten]:
        overwritten, self.overwritten = self.overwritten, []
        return overwritten

    def change_level(self, since: int, gain: float, offset: float) -> None:
        """From the step `since` on, what was a window value v reads as `gain` · v + `offset`."""
        self.level = Level(since, self.level.gain * gain, self.level.load(offset))
        self.levels.append(self.level)
        moved = self._aside_steps >= since
        self._aside_values = np.where(
            moved, (self._aside_values.astype(np.float64) - offset) / gain, self._aside_values
        ).astype(np.float32)
        for _, position in self.places(since):
            if not self.window.flags[position]:
                self.overwrite(position, (self.window.load.item(position) - offset) / gain)

    def drop_levels(self, near: Collection[int]) -> bool:
        """Undo the changes of level within a day of these steps, if there are any. The window is left as it is."""
        kept = [each for each in self.levels[1:] if all(abs(each.since - step) > self.clock.per_day for step in near)]
        was, self.levels = self.levels, [self.levels[0], *kept]
        self.level = self.levels[-1]
        return len(was) > len(self.levels)

    def restore(self, state: State) -> None:
        super().restore(state)
        self.levels = [Level(int(since), float(gain), float(offset)) for since, gain, offset in self.levels]
        self.level = self.levels[-1]
        expect(all(level.gain > 0 for level in self.levels), "levels")
        expect(self._aside_steps.shape == self._aside_values.shape == (len(self._aside_steps),), "readings")
        expect(self.window.age and 0 <= self.window.index - self.clock.index(self.step) <= self.clock.per_day, "origin")

    def _include(self, value: float) -> None:
        if (load := self.level.gain * value + self.level.offset) < 0.0:
            self._exported -= load
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value
        if not self._bounds.item(0) <= value <= self._bounds.item(1):
            self._bounds[:] = -math.inf, math.inf

    def _before_revising(self, position: int) -> None:
        window = self.window
        weather = {name: row.item(position) for name, row in window.weather.items()}
        self.overwritten.append(Overwritten(position, window.load.item(position), window.flags.item(position), weather))
        window.revision += 1

    def _set_aside(self, step: int, value: float | None) -> None:
        """Keep `value` for `step`, or with None, stop keeping one."""
        replaced = slice(*np.searchsorted(self._aside_steps, [step, step + 1]))
        self._aside_steps, self._aside_values = (
            np.delete(self._aside_steps, replaced),
            np.delete(self._aside_values, replaced),
        )
        if value is not None:
            self._aside_steps = np.insert(self._aside_steps, replaced.start, step)
            self._aside_values = np.insert(self._aside_values, replaced.start, value)


def _cap(values: Singles, per_day: int) -> float:
    """Their highest, if they pile up there; or else infinity. Any other load thins out towards its peak."""
    high = float(values.max())
    near = _PILE * (high - float(values.min()))
    if not near:
        return high
    touching, below = (np.count_nonzero(values > high - reach) for reach in (near, 6 * near))
    is_piled = 24 * touching >= _TOUCHING_HOURS * per_day and touching > below - touching
    return high + near / 4 if is_piled and len(set(np.flatnonzero(values > high - near) // per_day)) > 3 else math.inf
