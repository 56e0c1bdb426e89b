"""Keeping a wrong stamp from moving a meter's origin, which would make all its good readings late."""

from collections.abc import Iterator

from stream_stlf.core.messages import Reading
from stream_stlf.engine.intake.pace import JITTER, Pace
from stream_stlf.settings.values import DAY, HOUR

_MAX_HELD = 16
_WITNESSES_TO_RESTART = 8
"""A jump past the whole window costs the meter its history, so two readings are too few to vouch for it."""


class Ordering:
    """Holds a reading that jumps ahead, until the next one confirms the jump or its own time comes.

    `candidate` is the held stamp that the next reading can confirm, if it is not negative.
    """

    def __init__(self, pace: Pace, window_days: int) -> None:
        self._pace, self._window_days = pace, window_days
        self.held: dict[int, Reading] = {}
        self.candidate = -1

    def jumps(self, stamp: int) -> bool:
        """One missing interval is let through, so that a meter that drops a reading now and then stays up to date."""
        pace = self._pace
        return stamp - pace.newest > 2 * max(pace.interval, pace.cadence) + JITTER

    def admit(self, reading: Reading) -> Iterator[Reading]:
        """The readings to use now, oldest first. Each must be used before the next is asked for."""
        stamp, other = reading.stamp, self.candidate
        if not self.jumps(stamp):
            yield from self._reach(reading)
        elif other in self.held and 0 < abs(stamp - other) <= DAY + HOUR and self._may_jump_to(stamp):
            # Two readings in a row agree that time has moved on at least to the earlier of them.
            self.held[stamp] = reading
            yield from self._reach(self.held[min(stamp, other)])
            yield from self.admit(self.held.pop(max(stamp, other)))
        else:
            self.held[stamp], self.candidate = reading, stamp
            if len(self.held) > _MAX_HELD:
                del self.held[next(iter(self.held))]

    def release(self) -> Iterator[Reading]:
        """For a feed that comes in any order: the held readings that are no longer a jump ahead."""
        while self.held and not self.jumps(stamp := min(self.held)):
            yield from self._reach(self.held.pop(stamp))

    def _may_jump_to(self, stamp: int) -> bool:
        witnesses = 1 + sum(abs(stamp - each) <= DAY for each in self.held)
        return stamp - self._pace.newest < self._window_days * DAY or witnesses >= _WITNESSES_TO_RESTART

    def _reach(self, reading: Reading) -> Iterator[Reading]:
        """Time has reached this reading, which replaces a held one. Earlier held readings were only early."""
        if reading.stamp > self._pace.newest:
            self.candidate = -1
            self.held.pop(reading.stamp, None)
            yield from map(self.held.pop, sorted(stamp for stamp in self.held if stamp < reading.stamp))
        yield reading
