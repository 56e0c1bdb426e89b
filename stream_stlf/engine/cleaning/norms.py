"""What is normal for a meter, by its own past, and the run of flagged readings that it may be in."""

import numpy as np

from stream_stlf.core.arrays import Mask
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.series import Series
from stream_stlf.models.window import SILENT, Flag

HABIT = 2.5
"""A fading count of spells above which they are the meter's habit, and no fault."""

_GROSS = 20.0
"""In multiples of a meter's largest load: what even a meter with no history cannot have read."""
_SENTINEL = 10_000.0
"""The same, for what no habit excuses, such as a counter's overflow."""
_YOUNG_DAYS = 3
_USUAL_MISS_DAYS, _SWING_DAYS = 3, 14
_LARGEST_MISS_FADING, _SURGE_FADING = 0.98, 0.99
_NO_FAULT = (Flag.OBSERVED, Flag.GAP, Flag.IGNORED)
_IS_FAULT, _MOST_SPELLS = np.array([flag not in _NO_FAULT for flag in Flag]), 4
_IDLE_DAYS, _IDLE_SHARE = 6, 10
"""A meter that was silent for more days than this, and for one part in so many of its window, really stands idle."""
_OF_LAST_MISS, _OF_MEAN_MISS = 0.5, 0.4
"""A run goes on while each reading misses, in the same direction, by these shares of the run's last and mean miss."""


class Run(Stateful):
    """The flagged readings in a row up to the origin. It ends when a reading comes back towards its forecast."""

    _fixed = stored(length="length", total_miss="_total_miss", last_miss="last_miss", blind="blind")

    def __init__(self) -> None:
        self.length, self._total_miss, self.last_miss = 0, 0.0, 0.0
        self.blind = 0
        """Steps since the last accepted reading, gaps included."""
        self.held = False
        """Whether a detector is sure of its fault. Then nothing ends the run, or excuses it, until it lets go."""

    def meet(self, miss: float) -> None:
        onward = miss if self.last_miss > 0.0 else -miss
        needed = max(_OF_LAST_MISS * abs(self.last_miss), _OF_MEAN_MISS * abs(self._total_miss) / self.length)
        if not (self.held or onward > needed):
            self.length = 0

    def extend(self, miss: float) -> None:
        self._total_miss = miss + (self._total_miss if self.length else 0.0)
        self.length, self.blind, self.last_miss = self.length + 1, self.blind + 1, miss

    def skip(self) -> None:
        """An interval has had no reading."""
        self.blind += 1

    def hold(self, length: int) -> None:
        """The last `length` readings belong to a certain fault."""
        self.held, self.length, self.blind = True, length, length

    def let_go(self) -> None:
        self.held, self.length = False, 0

    def end(self) -> None:
        self.held, self.length, self.blind = False, 0, 0


class Norms(Stateful):
    """The yardsticks of a meter's detectors.

    What is flagged is not learned, so real behaviour that was once refused would be refused for ever. `excuses` lets
    in what keeps happening.
    """

    _fixed = stored(
        swing="swing", usual_miss="usual_miss", largest_miss="largest_miss", surges="_surges", idles="idles"
    )

    def __init__(self, series: Series) -> None:
        self._series, self._window = series, series.window
        self.swing = 0.0
        """A typical day's range."""
        self.usual_miss = self.largest_miss = 0.0
        """The mean, and a fading maximum, of the accepted readings' one-step errors."""
        self._surges = 0.0
        self.idles = False
        """Whether the meter has been stuck or at zero for so much of its window that it must really stand idle."""

    @property
    def young(self) -> bool:
        """Whether there is too little history for anything but gross faults to be told."""
        return self.swing == 0.0 or self._window.age < _YOUNG_DAYS * self._window.per_day

    @property
    def gross(self) -> float:
        """A size far beyond any that the meter has read."""
        return _GROSS * max(abs(self._series.low), abs(self._series.high))

    def is_absurd(self, value: float) -> bool:
        """Whether no habit and no event can excuse it."""
        return abs(value) > _SENTINEL / _GROSS * self.gross > 0.0

    def learn(self, miss: float) -> None:
        miss = min(abs(miss), 2 * (self._series.high - self._series.low) if self.swing else np.inf)
        self.usual_miss += (miss - self.usual_miss) / (_USUAL_MISS_DAYS * self._window.per_day)
        self.largest_miss = max(self.largest_miss, miss)

    def count_surge(self) -> None:
        """A gross spike has lasted."""
        self._surges += 1

    def excuses(self, value: float, flag: Flag, run: Run) -> bool:
        """Whether this meter has done the like so often that it must be real."""
        if self.is_absurd(value) or self.is_scattered():
            return False
        often = self._surges > HABIT or (self.idles and (flag == Flag.DROPOUT or value < self._series.low))
        return (often and run.length >= 2) or self.recurs()

    def faults(self, days: int) -> Mask:
        """Which of the last so many days' readings were flagged as faults."""
        window = self._window
        return _IS_FAULT.take(window.flags[max(window.now + 1 - days * window.per_day, window.first) : window.now + 1])

    def is_scattered(self) -> bool:
        """Whether the last two days' faults came too often to be a load's habit, such as a timer's or a car's."""
        faults = self.faults(2)
        return bool(np.count_nonzero(faults[1:] > faults[:-1]) > _MOST_SPELLS)

    def recurs(self) -> bool:
        """Whether the next interval was flagged on each of the last two days, or weeks, and not by one long fault."""
        flags, at = self._window.flags, self._window.now + 1
        return any(
            all(
                flags.item(end - season) not in _NO_FAULT and not flags[end - season : end].all()
                for end in (at, at - season)
            )
            for season in (self._window.per_day, 7 * self._window.per_day)
        )

    def only_rises(self) -> bool:
        """Whether the last day's loads rose and never fell, as a register's totals do."""
        window = self._window
        day = window.load[max(window.now - window.per_day, window.first) : window.now + 1]
        return len(day) >= window.per_day and bool(
            day[-1] > day[0] and (day[1:] >= day[:-1]).all() and len(set(day.tolist())) > len(day) // 2
        )

    def close_day(self) -> None:
        window, day = self._window, self._window.per_day
        values = window.load[window.span]
        if days := min(len(values) // day, _SWING_DAYS):
            self.swing = sorted(np.ptp(values[-days * day :].reshape(days, day), axis=1).tolist())[days // 2]
        self.largest_miss *= _LARGEST_MISS_FADING
        self._surges *= _SURGE_FADING
        silent = sum(np.count_nonzero(window.flags[window.span] == flag.value) for flag in SILENT)
        self.idles = bool(silent > max(_IDLE_DAYS * day, len(values) // _IDLE_SHARE))
