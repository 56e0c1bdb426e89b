"""How often a meter reports, and the grid of intervals that suits it."""

import itertools
import math

from stream_stlf.core.calendar import LocalCalendar
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.clock import Grid
from stream_stlf.settings.meter import INTERVALS
from stream_stlf.settings.values import DAY, HOUR, MINUTE, WEEK

JITTER = 3 * MINUTE
_SLACK = 5
"""A spacing may be off by one part in so many, and a stamp that early counts for the interval it was meant for."""
_NEAR, _FEW = 3 * HOUR, 4
"""Fewer than `_FEW` first stamps are believed only if two are this near; more, if two are within a day."""
_STEADY = 5 * MINUTE
"""Faster readings are samples, whose pace says nothing of what they mean."""
_SLOWER_AFTER = 4
"""So many equal spacings in a row show a meter that reports less often than its interval, and not lost readings."""
_UNEVEN, _ON_CHANGE = 3, 5.0
"""A sensor reports on change if a fast spacing is so many times the last or a fraction of it, so often in a day."""


class Pace(Stateful):
    """`cadence` is the time between a meter's readings, which says when an interval has had its last one.

    From the stamp `span_since` on, one reading covers `span` intervals. `pause` is the longest that a sensor which
    reports on change has lately been silent.
    """

    _fixed = stored(
        cadence="cadence", newest="newest", last_spacing="_last_spacing", repeats="_repeats", span="span",
        span_since="span_since", changes="_changes", changed_at="_changed_at", pause="pause",
    )  # fmt: skip

    def __init__(self, interval: int = HOUR, phase: int = 0, cadence: int = HOUR, newest: int = 0) -> None:
        self.interval, self.phase, self.cadence, self.newest = interval, phase, cadence, newest
        self._last_spacing = self._repeats = self.span_since = self._changed_at = 0
        self.span, self._changes, self.pause = 1, 0.0, 0.0

    @property
    def on_change(self) -> bool:
        return self._changes > _ON_CHANGE

    def step_of(self, stamp: int) -> int:
        return (stamp - self.phase + min(self.cadence, self.interval) // _SLACK) // self.interval

    def follow(self, stamp: int) -> bool:
        """Follow a meter that changes its pace. True if it has gone from one steady pace to another."""
        spacing, last, before = stamp - self.newest, self._last_spacing, self.cadence * self.span
        if spacing <= 0:
            return False
        self.newest, self._last_spacing = stamp, spacing
        if spacing == last == before:
            return False
        self._repeats = self._repeats + 1 if abs(spacing - last) <= JITTER else 1
        self._follow_changes(spacing, last)
        full = self.interval - self.interval // _SLACK
        if self.on_change:
            self.cadence, self.span = 1, 1
            return False
        if spacing == last and spacing <= self.interval:  # Once two spacings agree: a longer one may only be a gap.
            self.cadence = self.interval if spacing >= full else spacing
        elif self.cadence >= self.interval and 0 < last < full // 2 > spacing:
            self.cadence = min(spacing, last)
        intervals = max(round(spacing / self.interval), 1)
        slower = self._repeats >= _SLOWER_AFTER and intervals * self.interval in INTERVALS[1:] and intervals > self.span
        if slower or intervals < self.span:
            self.span, self.span_since, self.cadence = intervals, stamp, self.interval
        return self.cadence * self.span != before and min(before, self.cadence) >= _STEADY

    def _follow_changes(self, spacing: int, last: int) -> None:
        shorter, longer = sorted((spacing, last))
        fading = math.exp((self._changed_at - self.newest) / DAY)
        if 0 < shorter < self.interval // 2 and longer > _UNEVEN * shorter:
            self._changes, self._changed_at = fading * self._changes + 1.0, self.newest
            self.pause = float(min(max(last, self.pause * fading ** (1 / 7)), DAY))
        elif self.newest - self._changed_at > DAY:
            self._changes = 0.0

    def restore(self, state: State) -> None:
        super().restore(state)
        expect(self.cadence > 0 and 1 <= self.span <= 4, "cadence")


def find_grid(stamps: list[int], interval: int | None, calendar: LocalCalendar) -> tuple[Grid, Pace] | None:
    """The grid and the pace that a meter's first stamps show, if they are enough. `interval` is the setting."""
    if not (stamps := _first_run(sorted(stamps))):
        return None
    # Gaps lengthen many spacings, so the cadence is their lower quartile.
    spacings = sorted(later - earlier for earlier, later in itertools.pairwise(stamps))
    cadence = spacings[len(spacings) // 4]
    cadence = next((usual for usual in INTERVALS if abs(cadence - usual) <= usual // _SLACK), cadence)
    interval = interval or next((usual for usual in INTERVALS if usual >= cadence), INTERVALS[-1])
    phases = [_without_jitter(stamp) % interval for stamp in stamps]
    phase = max(phases, key=phases.count) if cadence >= interval else -calendar.offset(stamps[0]) % interval
    pace = Pace(interval, phase, cadence, stamps[0])
    return Grid(interval, phase, pace.step_of(stamps[0])), pace


def _first_run(stamps: list[int]) -> list[int]:
    """The stamps of the largest stretch without a week's silence, if they are close enough to be believed."""
    runs = [[stamps[0]]]
    for earlier, later in itertools.pairwise(stamps):
        if later - earlier > WEEK:
            runs.append([])
        runs[-1].append(later)
    run = max(runs, key=len)
    near = _NEAR if len(run) < _FEW else DAY
    return run if any(later - earlier <= near for earlier, later in itertools.pairwise(run)) else []


def _without_jitter(stamp: int) -> int:
    """The quarter of an hour that a stamp is near to, or else its nearest minute."""
    quarter, minute = ((stamp + unit // 2) // unit * unit for unit in (INTERVALS[0], MINUTE))
    return quarter if abs(quarter - stamp) <= JITTER else minute
