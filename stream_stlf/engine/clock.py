"""Between UTC, in which readings and forecasts are stamped, and the local clock, on which the models run."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Integers
from stream_stlf.core.calendar import LocalCalendar
from stream_stlf.settings.values import DAY


class Grid(NamedTuple):
    """Where a meter's intervals lie: step s starts at the stamp s · `interval` + `phase`."""

    interval: int
    phase: int
    first_step: int


class Clock:
    """A meter's intervals. A step counts them in UTC; an index counts them on the local clock.

    The hour that summer time skips has indices without steps, and the repeated hour has two steps for each index.
    """

    def __init__(self, interval: int, phase: int, calendar: LocalCalendar) -> None:
        self.interval, self.phase, self.calendar = interval, phase, calendar
        self.per_day = DAY // interval
        self.horizon = 7 * self.per_day
        self._since = self._until = self._shift = self._jump = 0

    def stamp(self, step: int) -> int:
        return step * self.interval + self.phase

    def index(self, step: int) -> int:
        if not self._since <= step < self._until:
            self._since, self._until = step, self._change_after(step)
            self._shift = self._shift_at(step)
            self._jump = self._shift_at(self._until) - self._shift
        return step + self._shift

    def next_change(self, step: int) -> tuple[int, int]:
        """In how many steps the clock next changes, and by how many intervals."""
        self.index(step)
        return self._until - step, self._jump

    def index_if_steady(self, step: int) -> int | None:
        """None if the clock changes within the horizon."""
        index = self.index(step)
        return None if self._jump and self._until - step <= self.horizon else index

    def indices_ahead(self, step: int) -> Integers:
        """The index of each step in the horizon."""
        distance, jump = self.next_change(step)
        leads = np.arange(1, self.horizon + 1)
        return self.index(step) + leads + jump * (leads >= distance)

    def has_just_changed(self, step: int) -> bool:
        """Whether the clock has changed within two days. Timers that ignore it are then an hour off."""
        self.index(step)
        return step - self._since < 2 * self.per_day and self._shift_at(step - 2 * self.per_day) != self._shift_at(step)

    def is_repeat(self, step: int) -> bool:
        """Whether an earlier step has the same index."""
        change = self._change_after(step - self.per_day)
        return change <= step < change + self._shift_at(change - 1) - self._shift_at(change)

    def _shift_at(self, step: int) -> int:
        return (self.phase + self.calendar.offset(self.stamp(step))) // self.interval

    def _change_after(self, step: int) -> int:
        return -((self.phase - self.calendar.next_change(self.stamp(step))) // self.interval)
