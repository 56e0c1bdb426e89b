"""Telling readings from faults: spikes, dropouts and stuck meters. All in the window's units."""

import numpy as np

from stream_stlf.arrays import Doubles
from stream_stlf.models.window import Flag, Window
from stream_stlf.state import Stateful

_YOUNG_DAYS = 3
_GROSS = 20.0
_FLAT_BAND, _FLAT_HOURS, _FLAT_MOVEMENT = 0.08, 3, 0.25
_HABIT = 2.5
_DEAD_AFTER_DAYS = 2


class Cleaner(Stateful):
    """Judges each reading against what was expected of it, by limits that come from the meter's own past.

    A spike misses its forecast by far more than this meter ever does, and starts a run that lasts until the readings
    come back. A dropout is a zero from a meter that never comes near zero. A meter is stuck when it stays flat for hours
    in which it moved on earlier days, unless it often does so. A run that lasts a day is a new level.
    """

    _fixed = (
        *("low", "high", "swing", "usual", "extreme", "blind"),
        *("run", "run_miss", "last_miss", "stuck", "habit", "flat", "flat_low", "flat_high"),
    )

    def __init__(self, window: Window) -> None:
        self._window, self._per_day = window, window.per_day
        self.low, self.high = np.inf, -np.inf
        self.swing = 0.0
        """A typical day's range."""
        self.usual = self.extreme = 0.0
        """The mean, and a fading maximum, of the accepted readings' one-step errors."""
        self.blind = 0
        """Steps since the last accepted reading."""
        self.run, self.run_miss, self.last_miss = 0, 0.0, 0.0
        """The count of flagged readings in a row, the sum of their errors, and the last one's."""
        self.stuck, self.habit = False, 0.0
        self.flat, self.flat_low, self.flat_high = 0, 0.0, 0.0
        """How many readings in a row lie within a narrow band, and its edges."""

    def judge(self, value: float, expected: float, zero: float) -> Flag:
        """`zero` is the value that a load of zero has. When `stuck` turns on, the last `flat` readings were stuck."""
        self._track_flat(value)
        miss = value - expected
        if self.stuck and self.flat == 1:
            self.stuck, self.run = False, 0
        elif not self.stuck and self.flat > _FLAT_HOURS * self._per_day // 24 and self._should_have_moved():
            self.habit += 1.0
            self.stuck, self.run = True, self.flat - 1
        dropout = self.is_dropout(value, zero)
        if not self.stuck and self.run and not self._run_goes_on(miss):
            self.run = 0
        if self.stuck or self.run or dropout or abs(miss) > self._limit():
            self.run_miss = miss + (self.run_miss if self.run else 0.0)
            self.run, self.blind, self.last_miss = self.run + 1, self.blind + 1, miss
            return Flag.DROPOUT if dropout else Flag.STUCK if self.stuck else Flag.SPIKE
        if not self.blind:
            self.usual += (abs(miss) - self.usual) / (3 * self._per_day)
            self.extreme = max(self.extreme, abs(miss))
        self.blind = 0
        self.include(value)
        return Flag.OBSERVED

    def judge_late(self, value: float, zero: float) -> Flag:
        """A late reading has no forecast to be held against, only the meter's range."""
        if self.is_dropout(value, zero):
            return Flag.DROPOUT
        reach = _GROSS * self._size() if self._is_young() else self.high - self.low
        return Flag.SPIKE if reach and not self.low - reach <= value <= self.high + reach else Flag.OBSERVED

    def include(self, value: float) -> None:
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    def is_dropout(self, value: float, zero: float) -> bool:
        clearance = self.low - zero
        return (
            abs(value - zero) < 0.02 * clearance
            and clearance > 0.1 * (self.high - zero)
            and self._window.age >= self._per_day
        )

    def is_dead(self) -> bool:
        """Flat for so long that the flat value is the best forecast."""
        return self.stuck and self.flat > _DEAD_AFTER_DAYS * self._per_day

    def persisting_miss(self) -> float:
        """The error of a run that looks like a real event, such as a switched feeder, and else 0."""
        modest = abs(self.last_miss) < 3.0 * (self.high - self.low) or self.run > self._per_day // 8
        return self.last_miss if self.run > 1 and modest and not self.stuck else 0.0

    def new_level(self, read: Doubles, bridged: Doubles) -> tuple[float, float] | None:
        """The gain and offset that turn a day-long run's bridged values into its readings; None if it is a fault."""
        gain = float(read.sum() / bridged.sum()) if abs(bridged.sum()) > 0.5 * np.abs(bridged).sum() else 0.0
        offset = float((read - bridged).mean())
        scaled, shifted = np.abs(read - gain * bridged).mean(), np.abs(read - bridged - offset).mean()
        # A meter that now reports in a larger unit looks flat, but still has its shape.
        if self.stuck and not scaled < 0.5 * np.abs(read - read.mean()).mean():
            return None
        if not 1e-6 < gain < 1e6 and self.stuck:
            return None
        self.run = self.blind = self.flat = 0
        self.stuck = False
        return (gain, 0.0) if 1e-6 < gain < 1e6 and scaled <= 1.2 * shifted else (1.0, offset)

    def close_day(self) -> None:
        window, day = self._window, self._per_day
        loads = window.load[window.span]
        self.low, self.high = float(loads.min()), float(loads.max())
        if days := min(len(loads) // day, 14):
            ranges = sorted(np.ptp(loads[-days * day :].reshape(days, day), axis=1).tolist())
            self.swing = ranges[days // 2]
        self.extreme *= 0.95
        self.habit *= 0.98

    def first_day_spikes(self) -> list[int]:
        """The positions of gross spikes, which a meter's first readings had nothing to be held against."""
        sizes = np.abs(self._window.loads())
        typical = np.sort(sizes)[len(sizes) * 8 // 10]
        return (self._window.first + np.flatnonzero(sizes > _GROSS * typical)).tolist() if typical else []

    def _is_young(self) -> bool:
        return self.swing == 0.0 or self._window.age < _YOUNG_DAYS * self._per_day

    def _size(self) -> float:
        return max(abs(self.low), abs(self.high))

    def _limit(self) -> float:
        if self._is_young():
            # With so little to go by, only a lone gross spike is refused.
            judged = self._window.age >= self._per_day and not self.blind
            return _GROSS * self._size() if judged and self._size() else np.inf
        limit = max(10.0 * self.usual, 1.5 * self.extreme, 0.3 * self.swing)
        return limit + self.swing * min(2.0 * self.blind / self._per_day, 1.0)

    def _run_goes_on(self, miss: float) -> bool:
        side = 1.0 if self.last_miss > 0.0 else -1.0
        return not self._is_young() and side * miss > max(
            0.5 * abs(self.last_miss), 0.4 * abs(self.run_miss) / self.run
        )

    def _track_flat(self, value: float) -> None:
        low, high = min(self.flat_low, value), max(self.flat_high, value)
        if self.flat and high - low <= _FLAT_BAND * self.swing:
            self.flat, self.flat_low, self.flat_high = self.flat + 1, low, high
        else:
            self.flat, self.flat_low, self.flat_high = 1, value, value

    def _should_have_moved(self) -> bool:
        window, day = self._window, self._per_day
        if self.habit > _HABIT or self.flat > day or self._is_young():
            return False
        # A meter that is usually rough is quiet by chance more often, so it has to be flatter to count as stuck.
        factor = 10.0 if self.usual < 0.06 * self.swing else 100.0
        needed = max(_FLAT_MOVEMENT * self.swing, factor * (self.flat_high - self.flat_low))
        for back in (day, 7 * day if window.age > 8 * day else 2 * day):
            earlier = window.load[window.now + 2 - back - self.flat : window.now + 2 - back].tolist()
            if max(earlier) - min(earlier) <= needed:
                return False
        return True
