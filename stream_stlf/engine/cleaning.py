"""Telling readings from faults: spikes, dropouts and stuck meters. All in the window's units."""

import numpy as np

from stream_stlf.models.window import Flag, Window
from stream_stlf.state import Stateful

_YOUNG_DAYS, _LEARNING_DAYS = 3, 15
_GROSS = 20.0
_SENTINEL = 10_000.0
_HABIT = 2.5
_DEAD_AFTER_DAYS = 2


class Flatness(Stateful):
    """How many readings in a row lie within a band, whose width is the share `band` of a day's range."""

    _fixed = ("length", "low", "high")

    def __init__(self, band: float, suspect_after: int) -> None:
        self.band, self.suspect_after = band, suspect_after
        self.length, self.low, self.high = 0, 0.0, 0.0

    def add(self, value: float, swing: float) -> None:
        low = value if value < self.low else self.low
        high = value if value > self.high else self.high
        if self.length and high - low <= self.band * swing:
            self.length, self.low, self.high = self.length + 1, low, high
        else:
            self.length, self.low, self.high = 1, value, value


class Cleaner(Stateful):
    """Judges each reading against what was expected of it, by limits that come from the meter's own past.

    A spike misses its forecast by far more than this meter ever does, and starts a run that lasts until the readings
    come back. A dropout is a zero from a meter that never comes near zero. A meter is stuck when it stays flat through
    hours in which it moved on earlier days, unless it often does so. The more noise, the more hours it takes.

    What is flagged is not learned, so real behaviour that was once refused would be refused for ever. `_is_usual` and
    `leniency` let in what keeps happening.
    """

    _fixed = (
        *("low", "high", "swing", "usual", "extreme", "leniency", "blind"),
        *("run", "run_miss", "last_miss", "stuck", "habit", "surges", "idles", "frozen", "still", "flat"),
    )

    def __init__(self, window: Window) -> None:
        self._window, self._per_day = window, window.per_day
        self.low, self.high = np.inf, -np.inf
        self.swing = 0.0
        """A typical day's range."""
        self.usual = self.extreme = 0.0
        """The mean, and a fading maximum, of the accepted readings' one-step errors."""
        self.leniency = 1.0
        """Widens the limit with every run of spikes, and narrows again over months."""
        self.blind = 0
        """Steps since the last accepted reading."""
        self.run, self.run_miss, self.last_miss = 0, 0.0, 0.0
        """The count of flagged readings in a row, the sum of their errors, and the last one's."""
        self.stuck, self.habit = False, 0.0
        self.surges = 0.0
        """Like `habit` for stuck spells, a fading count: of gross spikes that lasted."""
        self.idles = False
        """Whether the meter has been stuck or at zero for so much of its window that it must really stand idle."""
        self.frozen = Flatness(0.002, window.per_day // 8)
        self.still = Flatness(0.015, window.per_day // 3)
        self.flat = Flatness(0.08, window.per_day * 2 // 3)

    def judge(self, value: float, expected: float, zero: float) -> Flag:
        """`zero` is the value that a load of zero has. When `stuck` turns on, the last `run` readings were stuck."""
        miss, dropout = value - expected, self._is_dropout(value, zero)
        self._watch_flatness(value, dropout)
        if not self.stuck and self.run and not self._run_goes_on(miss):
            self.run = 0
        suspect = self.stuck or self.run or dropout or self._is_spike(value, miss)
        if suspect and (self.stuck or not self._is_usual(value, dropout)):
            if not (self.stuck or dropout):
                self._count_spike(value)
            self.run_miss = miss + (self.run_miss if self.run else 0.0)
            self.run, self.blind, self.last_miss = self.run + 1, self.blind + 1, miss
            return Flag.DROPOUT if dropout else Flag.STUCK if self.stuck else Flag.SPIKE
        if suspect or not self.blind:
            self.usual += (abs(miss) - self.usual) / (3 * self._per_day)
            self.extreme = max(self.extreme, abs(miss))
        self.blind = self.run = 0
        self.include(value)
        return Flag.OBSERVED

    def judge_late(self, value: float, bridged: float | None, zero: float) -> Flag:
        """A late reading is held against the value that `bridged` it, and a correction only against the range."""
        if self._is_dropout(value, zero):
            return Flag.DROPOUT
        reach = _GROSS * self._size() if self._is_young() else self.high - self.low
        outside = reach and not self.low - reach <= value <= self.high + reach
        missed = bridged is not None and not self._is_young() and abs(value - bridged) > self._limit() + self.swing
        return Flag.SPIKE if outside or missed else Flag.OBSERVED

    def include(self, value: float) -> None:
        if value < self.low:
            self.low = value
        if value > self.high:
            self.high = value

    def accept_run(self) -> None:
        self.run = self.blind = self.flat.length = self.still.length = self.frozen.length = 0
        self.stuck = False

    def dead_value(self) -> float | None:
        """The value of a meter that has been stuck for so long that it is the best forecast."""
        dead = self.stuck and self.flat.length > _DEAD_AFTER_DAYS * self._per_day
        return 0.5 * (self.flat.low + self.flat.high) if dead else None

    def persisting_miss(self) -> float:
        """The error of a run that looks like a real event, such as a switched feeder, and else 0."""
        modest = abs(self.last_miss) < 3.0 * (self.high - self.low) or self.run > self._per_day // 8
        return self.last_miss if self.run > 1 and modest and not self.stuck else 0.0

    def close_day(self) -> None:
        window, day = self._window, self._per_day
        loads = window.load[window.span]
        self.low, self.high = float(loads.min()), float(loads.max())
        if days := min(len(loads) // day, 14):
            self.swing = sorted(np.ptp(loads[-days * day :].reshape(days, day), axis=1).tolist())[days // 2]
        self.extreme *= 0.98
        self.habit *= 0.98
        self.surges *= 0.99
        self.idles = int((window.flags[window.span] >= Flag.DROPOUT).sum()) > max(6 * day, len(loads) // 10)
        self.leniency **= 0.98

    def first_day_spikes(self) -> list[int]:
        """The positions of gross spikes, which a meter's first readings had nothing to be held against."""
        sizes = np.abs(self._window.loads())
        typical = np.sort(sizes)[len(sizes) * 2 // 3]
        return (self._window.first + np.flatnonzero(sizes > _GROSS * typical)).tolist() if typical else []

    def _is_dropout(self, value: float, zero: float) -> bool:
        clearance = self.low - zero
        near_zero = abs(value - zero) < 0.02 * clearance
        return near_zero and clearance > 0.1 * (self.high - zero) and self._window.age >= self._per_day

    def _is_young(self) -> bool:
        return self.swing == 0.0 or self._window.age < _YOUNG_DAYS * self._per_day

    def _size(self) -> float:
        return max(abs(self.low), abs(self.high))

    def _limit(self) -> float:
        return self.leniency * max(10.0 * self.usual, 1.5 * self.extreme, 0.3 * self.swing)

    def _is_spike(self, value: float, miss: float) -> bool:
        if abs(miss) <= self._limit() + self.swing * min(2.0 * self.blind / self._per_day, 1.0):
            return False
        if self._is_young():
            # With so little to go by, only gross spikes are refused.
            return self._window.age >= self._per_day and abs(miss) > _GROSS * self._size() > 0.0
        # Until the models have seen two weekends, a large miss may be theirs.
        margin = 0.5 * (self.high - self.low)
        learning = self._window.age < _LEARNING_DAYS * self._per_day
        return not (learning and self.low - margin <= value <= self.high + margin)

    def _count_spike(self, value: float) -> None:
        if abs(value) > _GROSS * self._size():
            self.surges += self.run == 2
        elif self.run in (0, 2):
            self.leniency = min(self.leniency * (1.25 if self.run else 1.07), _GROSS)

    def _is_usual(self, value: float, dropout: bool) -> bool:
        """Whether this meter has done the like so often that it must be real. No load is a counter's overflow."""
        if abs(value) > _SENTINEL * self._size():
            return False
        often = self.surges > _HABIT or (self.idles and (dropout or value < self.low))
        return (often and self.run >= 2) or self._recurs()

    def _recurs(self) -> bool:
        """Whether this time was flagged on each of the last two days, or weeks, and not by one long fault."""
        flags, at = self._window.flags, self._window.now + 1
        return any(
            all(flags[end - season] > Flag.GAP and not flags[end - season : end].all() for end in (at, at - season))
            for season in (self._per_day, 7 * self._per_day)
        )

    def _run_goes_on(self, miss: float) -> bool:
        onward = miss if self.last_miss > 0.0 else -miss
        return onward > max(0.5 * abs(self.last_miss), 0.4 * abs(self.run_miss) / self.run)

    def _watch_flatness(self, value: float, dropout: bool) -> None:
        flat = self.flat
        stretches = (self.frozen, self.still, flat)
        for stretch in stretches:
            stretch.add(value, self.swing)
        if self.stuck:
            if flat.length == 1:
                self.stuck, self.run = False, 0
            return
        for stretch in stretches:
            if stretch.suspect_after < stretch.length <= self._per_day and self._should_have_moved(stretch):
                flat.length, flat.low, flat.high = stretch.length, stretch.low, stretch.high
                self.stuck, self.habit = True, self.habit + (not dropout)
                self.run = self.blind = flat.length - 1
                return

    def _should_have_moved(self, stretch: Flatness) -> bool:
        window, day = self._window, self._per_day
        if self.habit > _HABIT or self.idles or self._is_young() or self._recurs():
            return False
        # A meter that is usually rough has quiet spells too, so it must be flatter to count as stuck.
        factor = 8.0 if self.usual < 0.06 * self.swing else 100.0
        needed = max(0.2 * self.swing, factor * (stretch.high - stretch.low))
        for back in (day, 7 * day if window.age > 8 * day else 2 * day):
            earlier = sorted(window.load[window.now + 2 - back - stretch.length : window.now + 2 - back].tolist())
            # A switch that merely came later today moved at one end only, so the middle half must have moved too.
            quarter = len(earlier) // 4
            if earlier[-1] - earlier[0] <= needed or earlier[-1 - quarter] - earlier[quarter] <= 0.1 * needed:
                return False
        return True
