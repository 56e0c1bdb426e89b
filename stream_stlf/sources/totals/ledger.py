"""The recent readings of many meters, in little memory: a ring for each, which holds each interval once."""

import msgspec
import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.messages import Reading
from stream_stlf.core.state import State
from stream_stlf.engine.intake.averaging import Averaging
from stream_stlf.engine.intake.pace import SLACK, SLOWER_AFTER, SLOWEST, Pace
from stream_stlf.engine.intake.register import Register
from stream_stlf.settings.meter import INTERVALS
from stream_stlf.settings.values import DAY, HOUR

SLOTS = 672
"""The intervals in a ring: 7 days at 15 minutes, 14 at 30, and 28 at 60. Older corrections expire."""
_USUAL_DAYS = 6
_SHORTEST = INTERVALS[0]


class _Member:
    """A meter that reports whole intervals needs only `cadence` and its `last` reading. Others are `shared` out."""

    __slots__ = ("cadence", "is_amount", "last", "register", "repeats", "row", "shared")

    def __init__(self, row: int, values: str) -> None:
        self.row, self.is_amount, self.cadence, self.repeats = row, values == "energy", 0, 0
        self.last: tuple[int, float] | None = None
        self.register = Register(kept=8) if values == "register" else None
        self.shared: tuple[Pace, Averaging] | None = None


class Ledger:
    """Each meter has a row. All loads in it are powers: an amount counts by the hour."""

    def __init__(self) -> None:
        self.members: dict[str, _Member] = {}
        self.cadences, self._newest = np.zeros(0, np.int64), np.zeros(0, np.int64)
        """Each ring's interval, or 0 before its first load; and the number of its newest interval."""
        self._rings = np.empty((0, SLOTS), np.float32)

    def enrol(self, values: dict[str, str]) -> None:
        """Make room for those of these meters that are new. `values` says what each one's loads are."""
        for name, kind in values.items():
            self.members.setdefault(name, _Member(len(self.members), kind))
        if more := len(self.members) - len(self._rings):
            self.cadences, self._newest = np.pad(self.cadences, (0, more)), np.pad(self._newest, (0, more))
            self._rings = np.pad(self._rings, ((0, more), (0, 0)), constant_values=np.nan)

    def add(self, member: _Member, reading: Reading) -> list[tuple[int, int]]:
        """Take a reading. Returns the start and the length of each span whose load it has changed."""
        if member.register is None:
            return self._add_load(member, reading.stamp, reading.load)
        rates = (rate for rate in member.register.rates(reading) if rate.load == rate.load)
        return [span for rate in rates for span in self._add_load(member, rate.stamp, rate.load)]

    def state(self) -> State:
        """A member that is shared out starts again with its next reading."""
        return {
            name: [
                each.cadence,
                self._newest[each.row],
                self._rings[each.row],
                each.last,
                each.register and [*each.register.totals.values()],
            ]
            for name, each in self.members.items()
        }

    def restore(self, state: State) -> None:
        for name in self.members.keys() & state.keys():
            member, row = self.members[name], self.members[name].row
            member.cadence, self._newest[row], self._rings[row], member.last, totals = state[name]
            self.cadences[row] = member.cadence
            if member.register and totals:
                member.register.hold({each.stamp: each for each in msgspec.convert(totals, list[Reading])})

    def loads(self, rows: Integers, start: int, length: int, days_back: Integers | int = 0) -> Doubles:
        """Each row's mean load over a span, or that span so many days earlier. NaN unless all of it was read."""
        cadences, newest, total = np.maximum(self.cadences[rows], 1), self._newest[rows], np.zeros(len(rows))
        parts = range(start, start + length, max(int(cadences.min(initial=length, where=cadences > 1)), _SHORTEST))
        for stamp in parts:
            slots = (stamp - days_back * DAY) // cadences
            total += np.where((slots <= newest) & (slots > newest - SLOTS), self._rings[rows, slots % SLOTS], np.nan)
        return total / len(parts)

    def usual(self, rows: Integers, start: int, length: int) -> Doubles:
        """The mean at that time of day, on the last few days before it that each row has reached. NaN without any."""
        silent_days = np.maximum((start + length - 1 - (self._newest[rows] + 1) * self.cadences[rows]) // DAY, 0)
        days = np.array([self.loads(rows, start, length, silent_days + back) for back in range(1, _USUAL_DAYS + 1)])
        return mean_of_known(days)

    def sizes(self, rows: Integers, before: int) -> Doubles:
        """Each row's mean load over the last week of its readings before that stamp. NaN without half a day of them."""
        sizes = np.full(len(rows), np.nan)
        for start in range(0, len(rows), 4096):  # in parts, to bound the memory
            some = rows[start : start + 4096]
            cadences, newest = np.maximum(self.cadences[some], 1)[:, None], self._newest[some, None]
            slots = newest - (newest - np.arange(SLOTS)) % SLOTS
            last = np.minimum(newest, before // cadences - 1)
            loads = np.where((slots <= last) & (slots > last - 7 * DAY // cadences), self._rings[some], np.nan)
            enough = np.isfinite(loads).sum(axis=1) * cadences[:, 0] >= DAY // 2
            sizes[start : start + 4096] = np.where(enough, mean_of_known(loads.T), np.nan)
        return sizes

    def _add_load(self, member: _Member, stamp: int, load: float) -> list[tuple[int, int]]:
        if member.shared:
            return self._share_out(member, stamp, load)
        last, member.last = member.last, (stamp, load)
        spacing, cadence = abs(stamp - last[0]) if last else 0, member.cadence
        if spacing != cadence and last and 0 < spacing <= SLOWEST:
            usual = next((each for each in INTERVALS if abs(spacing - each) <= each // 10), 0)
            member.repeats += 1
            if (
                not cadence
                or spacing < cadence - 2 * (cadence // SLACK)
                or (member.repeats >= SLOWER_AFTER and usual != cadence)
            ):
                if not usual or min(stamp % usual, -stamp % usual) > usual // SLACK:
                    member.shared = (pace := Pace(_SHORTEST, 0, spacing, last[0])), Averaging(pace, member.is_amount)
                    self._regrid(member, _SHORTEST)
                    return self._share_out(member, *last) + self._share_out(member, stamp, load)
                self._regrid(member, usual)
                return self._put(member, *last) + self._put(member, stamp, load)
        else:
            member.repeats = 0
        return self._put(member, stamp, load) if cadence else []

    def _put(self, member: _Member, stamp: int, load: float) -> list[tuple[int, int]]:
        row, cadence = member.row, member.cadence
        slot, newest, ring = (stamp + cadence // SLACK) // cadence, self._newest.item(row), self._rings[row]
        if slot > newest:
            if slot > newest + 1:
                ring[np.arange(max(newest + 1, slot - SLOTS), slot) % SLOTS] = np.nan
            self._newest[row] = slot
        elif slot <= newest - SLOTS:
            return []
        ring[slot % SLOTS] = load * (HOUR / cadence) if member.is_amount else load
        return [(slot * cadence, cadence)]

    def _share_out(self, member: _Member, stamp: int, load: float) -> list[tuple[int, int]]:
        assert member.shared
        pace, averaging = member.shared
        done = averaging.complete() if averaging.samples else pace.step_of(stamp) - 1
        pace.follow(stamp)
        steps = averaging.steps_of(stamp)
        if steps.start <= done and steps.start not in averaging.samples and pace.cadence < _SHORTEST:
            return []  # The interval's other samples are gone.
        averaging.add(steps.start, Reading("", stamp, load))
        first, last = min(steps.start, done + 1), averaging.complete()
        loads = (
            list(averaging.loads(first, last if stamp == pace.newest else min(last, steps[-1])))
            if first <= last
            else []
        )
        averaging.forget(last)
        return [span for step, each, _ in loads for span in self._put(member, step * _SHORTEST, each)]

    def _regrid(self, member: _Member, cadence: int) -> None:
        """Keep what the ring has, at another interval."""
        row, was = member.row, member.cadence
        if was and was != cadence:
            newest = self._newest.item(row)
            quarters = np.roll(self._rings[row], -newest - 1).repeat(was // _SHORTEST)
            self._newest[row], rest = divmod((newest + 1) * was - cadence, cadence)
            whole = quarters[: len(quarters) - rest // _SHORTEST][::-1]
            loads = (
                whole[: len(whole) // (parts := cadence // _SHORTEST) * parts].reshape(-1, parts).mean(axis=1)[:SLOTS]
            )
            self._rings[row] = np.nan
            self._rings[row, (self._newest[row] - np.arange(len(loads))) % SLOTS] = loads
        member.cadence, member.repeats, self.cadences[row] = cadence, 0, cadence


def mean_of_known(values: Doubles) -> Doubles:
    """Down the first axis. NaN where none is known."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=0, dtype=np.float64) / np.isfinite(values).sum(axis=0))
