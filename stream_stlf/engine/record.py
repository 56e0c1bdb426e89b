"""What a meter really read, beside the cleaned window that its models see."""

import numpy as np

from stream_stlf.arrays import Doubles
from stream_stlf.engine.clock import Clock
from stream_stlf.models.window import WEATHER_UNITS, Flag, Window
from stream_stlf.state import State, Stateful, expect


class Record(Stateful):
    """Maps between loads and the window's values, and keeps the readings that the window has no place for.

    A lasting change of level is absorbed here, as a new `load = gain · value + offset` from its step on. The window
    runs on without a break, and the models never see the change.
    """

    _fixed = ("first_step", "provisional")
    _varying = ("levels", "aside_steps", "aside_values")

    def __init__(self, window: Window, clock: Clock, first_step: int) -> None:
        self._window, self._clock, self.first_step = window, clock, first_step
        self.levels: list[tuple[int, float, float]] = [(first_step, 1.0, 0.0)]
        self.provisional = False
        """Whether the newest change of level may still be undone."""
        # Flagged readings and those of the repeated hour, as window values, by rising step.
        self.aside_steps, self.aside_values = np.empty(0, np.int64), np.empty(0, np.float32)

    def level_at(self, step: int) -> tuple[float, float]:
        return next(((gain, offset) for since, gain, offset in reversed(self.levels) if since <= step), (1.0, 0.0))

    def change_level(self, since: int, gain: float, offset: float) -> None:
        """From the step `since` on, what was a window value v now reads as `gain` · v + `offset`."""
        _, old_gain, old_offset = self.levels[-1]
        self.levels.append((since, old_gain * gain, old_gain * offset + old_offset))
        moved = self.aside_steps >= since
        self.aside_values[moved] = (self.aside_values[moved].astype(np.float64) - offset) / gain

    def position(self, step: int) -> int:
        """Where the window has this step's local time. It is outside the window if below `window.first`."""
        return self._clock.index(step) - self._window.index + self._window.now

    def value(self, step: int) -> np.float32 | None:
        """The reading at a step inside the window, as a window value; None if there was none."""
        at = int(np.searchsorted(self.aside_steps, step))
        if at < len(self.aside_steps) and self.aside_steps[at] == step:
            return np.float32(self.aside_values[at])
        position = self.position(step)
        if self._window.flags[position] or self._clock.is_repeat(step):
            return None
        return np.float32(self._window.load[position])

    def set_aside(self, step: int, value: float | None) -> None:
        """Keep `value` for `step`, or with None, stop keeping one."""
        start, stop = np.searchsorted(self.aside_steps, [step, step + 1])
        steps, values = ([], []) if value is None else ([step], [value])
        self.aside_steps = np.concatenate(
            [self.aside_steps[:start], np.array(steps, np.int64), self.aside_steps[stop:]]
        )
        self.aside_values = np.concatenate(
            [self.aside_values[:start], np.array(values, np.float32), self.aside_values[stop:]]
        )

    def forget_old(self, step: int) -> None:
        oldest = step - len(self._window.load) - self._window.per_day
        if len(self.aside_steps) and self.aside_steps[0] < oldest:
            kept = self.aside_steps >= oldest
            self.aside_steps, self.aside_values = self.aside_steps[kept], self.aside_values[kept]
        while len(self.levels) > 1 and self.levels[1][0] < oldest:
            del self.levels[0]

    def readings(self, start: int, stop: int) -> tuple[int, Doubles, list[Flag], dict[str, Doubles]]:
        """The first of these steps that is kept; and from it on the loads (NaN in gaps), flags and weather."""
        window = self._window
        steps = [step for step in range(max(start, self.first_step), stop) if self.position(step) >= window.first]
        positions = np.array([self.position(step) for step in steps], np.int64)
        loads, flags = np.full(len(steps), np.nan), []
        for row, step in enumerate(steps):
            if (value := self.value(step)) is not None:
                gain, offset = self.level_at(step)
                # The shortest decimal that gives this single-precision value is the one that the meter sent.
                loads[row] = float(str(np.float32(gain * float(value) + offset)))
            repeated = self._clock.is_repeat(step)
            flags.append(
                Flag.GAP if value is None else Flag.OBSERVED if repeated else Flag(window.flags[positions[row]])
            )
        weather = {
            name: np.round(values[positions] * WEATHER_UNITS[name], 2) for name, values in window.weather.items()
        }
        return stop - len(steps), loads, flags, weather

    def restore(self, state: State) -> None:
        super().restore(state)
        self.levels = [(int(since), float(gain), float(offset)) for since, gain, offset in self.levels]
        expect(self.levels and all(gain > 0 for _, gain, _ in self.levels), "levels")
        expect(self.aside_steps.shape == self.aside_values.shape == (len(self.aside_steps),), "record")
