"""How often a meter reports, and the grid of intervals that suits it."""

import itertools
import math
from collections.abc import Sequence

from stream_stlf.core.calendar import LocalCalendar
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.clock import Grid
from stream_stlf.settings.meter import INTERVALS
from stream_stlf.settings.values import DAY, HOUR, MINUTE, WEEK

JITTER = 3 * MINUTE
SLACK = 5
"""A stamp or a span may be off by one part in so many, and still be what it was meant to be."""
SLOWEST = HOUR + HOUR // SLACK
"""The longest time that one reading can cover."""
GAP = 1.5
"""A spacing of over so many times the usual one has lost readings in it."""
SLOWER_AFTER = 4
"""So many equal spacings in a row show a slower pace, and not lost readings."""
_SPARSE_SPACINGS = 3
_STEADY = 5 * MINUTE
"""Faster readings are samples, whose pace says nothing of what they mean."""
_UNEVEN, _ON_CHANGE = 3, 5.0
"""Two spacings in a row are uneven if one is over `_UNEVEN` times the other. A sensor that has more than `_ON_CHANGE`
such pairs in a day reports when its load changes, and not by the clock."""


class Pace(Stateful):
    """`cadence` is the time between a meter's readings, which each covers unless the next says otherwise.

    `pause` is the longest that a sensor which reports on change has lately been silent.
    """

    _fixed = stored(
        cadence="cadence", newest="newest", last_spacing="last_spacing", repeats="repeats", earlier="_earlier",
        since="_since", changes="_changes", changed_at="_changed_at", pause="pause", sparse="_sparse",
        sparse_for="_sparse_for",
    )  # fmt: skip

    def __init__(self, interval: int = HOUR, phase: int = 0, cadence: int = HOUR, newest: int = 0) -> None:
        self.interval, self.phase, self.cadence, self.newest = interval, phase, cadence, newest
        self._earlier, self._since = cadence, 0
        """The cadence before that stamp."""
        self.last_spacing = self.repeats = self._changed_at = 0
        self._sparse = self._sparse_for = 0
        """How many spacings in a row were over `SLOWEST`, and their sum."""
        self._changes = self.pause = 0.0

    @property
    def on_change(self) -> bool:
        return self._changes > _ON_CHANGE

    def is_sparse(self, amounts: bool) -> bool:
        """Whether it is now read too seldom. Amounts tell sooner, as each would be taken for an interval's."""
        lasting = self._sparse_for >= DAY or (amounts and self.repeats >= _SPARSE_SPACINGS)
        return self._sparse >= _SPARSE_SPACINGS and lasting and not self.on_change

    def cadence_at(self, stamp: int) -> int:
        return self.cadence if stamp >= self._since else self._earlier

    def start_of(self, stamp: int) -> int:
        """The stamp without its jitter, if readings keep step with the intervals."""
        unit, longer = sorted((self.cadence_at(stamp), self.interval))
        off = (stamp - self.phase + unit // 2) % unit - unit // 2
        return stamp - off if abs(off) <= unit // SLACK and not longer % unit else stamp

    def step_of(self, stamp: int) -> int:
        return (self.start_of(stamp) - self.phase) // self.interval

    def is_whole(self, stamp: int) -> bool:
        """Whether a reading with this stamp covers whole intervals."""
        return not (self.cadence_at(stamp) % self.interval or (self.start_of(stamp) - self.phase) % self.interval)

    def follow(self, stamp: int) -> bool:
        """Follow a meter that changes its pace. True if it has gone from one steady pace to another."""
        spacing, last, before = stamp - self.newest, self.last_spacing, self.cadence
        if spacing <= 0:
            if -self._sparse_for < spacing < 0 and (
                -spacing % last if last else 0
            ):  # The long spacings are filling up.
                self._sparse = self._sparse_for = 0
            return False
        self.newest, self.last_spacing = stamp, spacing
        self.repeats = self.repeats + 1 if abs(spacing - last) <= min(JITTER, spacing // 20) else 1
        self._sparse, self._sparse_for = (self._sparse + 1, self._sparse_for + spacing) if spacing > SLOWEST else (0, 0)
        if spacing == last == before:
            return False
        self._follow_changes(spacing, last)
        is_plain = abs(spacing - before) > before // SLACK and spacing <= max(self.interval, before)
        if self.on_change:
            self.cadence = 1
        elif spacing <= SLOWEST and self.repeats >= (2 if is_plain else SLOWER_AFTER):
            self.cadence = _usual(spacing, before)
        elif before >= self.interval and 0 < last < self.interval // 3 > spacing:
            self.cadence = min(spacing, last)
        if self.cadence == before:
            return False
        self._earlier, self._since = before, stamp - max(self.repeats, 2) * spacing - min(JITTER, spacing // 2)
        return min(before, self.cadence) >= _STEADY

    def _follow_changes(self, spacing: int, last: int) -> None:
        shorter, longer = sorted((spacing, last))
        fading = math.exp(min(self._changed_at - self.newest, 0) / DAY)
        if 0 < shorter < self.interval // 2 and longer > _UNEVEN * shorter:
            self._changes, self._changed_at = fading * self._changes + 1.0, self.newest
            self.pause = float(min(max(last, self.pause * fading ** (1 / 7)), DAY))
        elif self.newest - self._changed_at > DAY:
            self._changes = 0.0

    def restore(self, state: State) -> None:
        super().restore(state)
        expect(0 < self.cadence <= DAY and 0 < self._earlier <= DAY, "cadence")


def are_sparse(stamps: Sequence[int]) -> bool:
    """Whether the last of these rising stamps are too far apart to forecast from."""
    last = stamps[-1 - _SPARSE_SPACINGS :]
    return len(last) > _SPARSE_SPACINGS and all(
        later - earlier > SLOWEST for earlier, later in itertools.pairwise(last)
    )


def find_grid(stamps: list[int], interval: int | None, calendar: LocalCalendar) -> tuple[Grid, Pace] | None:
    """The grid and the pace that a meter's first stamps show, if they are enough. `interval` is the setting."""
    stamps = _first_run(sorted(stamps))
    spacings = sorted(each for earlier, later in itertools.pairwise(stamps) if (each := later - earlier) <= SLOWEST)
    if not spacings:
        return None
    # Gaps lengthen many spacings, so only those near the lower quartile count. Their jitter cancels in the mean.
    quartile = spacings[len(spacings) // 4]
    near = [each for each in spacings if quartile / GAP < each < GAP * quartile]
    cadence = _usual(round(sum(near) / len(near)), quartile)
    interval = interval or next((usual for usual in INTERVALS if usual >= cadence), INTERVALS[-1])
    phases = [_without_jitter(stamp) % interval for stamp in stamps]
    phase = -calendar.offset(stamps[0]) % interval if cadence % interval else max(phases, key=phases.count)
    pace = Pace(interval, phase, cadence, stamps[0])
    return Grid(interval, phase, pace.step_of(stamps[0])), pace


def _usual(spacing: int, likely: int) -> int:
    """The interval, or else the `likely` cadence, that this is within 7% of; or else itself."""
    return next((usual for usual in (*INTERVALS, likely) if abs(spacing - usual) <= 0.07 * usual), spacing)


def _first_run(stamps: list[int]) -> list[int]:
    """The stamps of the largest stretch that has neither a week's silence nor sparse readings in it."""
    runs = [[stamps[0]]]
    for earlier, later in itertools.pairwise(stamps):
        if later - earlier > WEEK or (later - earlier > SLOWEST and are_sparse([*runs[-1], later])):
            del runs[-1][len(runs[-1]) - (_SPARSE_SPACINGS - 1) * (later - earlier <= WEEK) :]
            runs.append([])
        runs[-1].append(later)
    run = max(reversed(runs), key=len)
    while len(runs) > 1 and len(run) > 1 and run[1] - run[0] > SLOWEST:
        del run[0]
    return run


def _without_jitter(stamp: int) -> int:
    """The quarter of an hour that a stamp is near to, or else its nearest minute."""
    quarter, minute = ((stamp + unit // 2) // unit * unit for unit in (INTERVALS[0], MINUTE))
    return quarter if abs(quarter - stamp) <= JITTER else minute
