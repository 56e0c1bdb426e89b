"""What outside sources have issued for a meter."""

import bisect
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.codec import Reason
from stream_stlf.core.messages import MAX_SOURCES, OutsideForecast
from stream_stlf.core.state import State, Stateful, expect
from stream_stlf.engine.clock import Clock
from stream_stlf.exceptions import MessageError
from stream_stlf.settings.values import DAY, HOUR

MAX_KEPT_POINTS = 65_536
"""For each source of a meter, in the forecasts that may yet be needed."""


class Issue(NamedTuple):
    issued: int
    stamps: Integers
    loads: Singles

    def spacing(self, default: int) -> int:
        """The time that each point covers: the least between two, if that is no more than a day."""
        least = int(np.diff(self.stamps).min(initial=DAY + 1))
        return least if least <= DAY else default

    def on_steps(self, clock: Clock, first: int, count: int, amounts: bool) -> Doubles:
        """Shared among so many of a meter's intervals by overlap. NaN where it does not cover one."""
        spacing, edges = self.spacing(clock.interval), clock.stamp(first) + clock.interval * np.arange(count + 1)
        times = np.column_stack([self.stamps, self.stamps + spacing]).ravel()
        total, covered = (
            np.diff(np.interp(edges, times, np.append(0.0, np.cumsum(each, dtype=np.float64)).repeat(2)[1:-1]))
            for each in (self.loads, np.ones(len(self.loads)))
        )
        is_covered = covered * spacing > clock.interval - 1
        return np.where(is_covered, total * (1.0 if amounts else spacing / clock.interval), np.nan)


class Issues(Stateful):
    """Each source's forecasts, in the order of `issued`. For each interval, the newest that is known counts."""

    def __init__(self) -> None:
        self.of: dict[str, list[Issue]] = {}
        self.version = 0

    def add(self, forecast: OutsideForecast) -> bool:
        """False if it was known. Raises `MessageError` past a limit."""
        if forecast.source not in self.of and len(self.of) >= MAX_SOURCES:
            raise MessageError(Reason.TOO_MANY_SOURCES, f"the meter has {MAX_SOURCES} sources already")
        new, known = (
            Issue(forecast.issued, np.array(forecast.stamps), np.array(forecast.loads, np.float32)),
            self.of.get(forecast.source, []),
        )
        same = [each for each in known if each.issued == new.issued and np.array_equal(each.stamps, new.stamps)]
        if same and np.array_equal(same[-1].loads, new.loads):
            return False
        if sum(len(each.stamps) for each in (*known, new)) > MAX_KEPT_POINTS:
            detail = f"the source has {MAX_KEPT_POINTS} points that the meter's readings have yet to reach"
            raise MessageError(Reason.TOO_MANY_POINTS, detail)
        bisect.insort(self.of.setdefault(forecast.source, []), new, key=_issued)
        self.version += 1
        return True

    def count_before(self, source: str, time: int) -> int:
        """How many of its forecasts were issued before that time."""
        return bisect.bisect_left(self.of.get(source, ()), time, key=_issued)

    def forget(self, oldest: int, silent_since: int) -> None:
        """Drop what no origin from the stamp `oldest` on can need, and the sources that have long been silent."""
        for source, issues in list(self.of.items()):
            count, reached, kept = self.count_before(source, oldest), oldest - HOUR, []
            for each in reversed(issues[:count]):
                if each.stamps[-1] + (spacing := each.spacing(HOUR)) > reached + HOUR:
                    kept.append(each)
                    if each.stamps[0] <= reached + HOUR + spacing and np.ptp(each.stamps) == spacing * (
                        len(each.stamps) - 1
                    ):
                        reached = each.stamps[-1] + spacing - HOUR
            self.of[source] = [*reversed(kept or issues[:count][-1:]), *issues[count:]]
            if self.of[source][-1].stamps[-1] < silent_since:
                del self.of[source]
        self.version += 1

    def state(self) -> State:
        return {"issues": self.of}

    def restore(self, state: State) -> None:
        self.of = {str(source): [Issue(*each) for each in issues] for source, issues in state["issues"].items()}
        expect(
            all(each.stamps.shape == each.loads.shape for some in self.of.values() for each in some),
            "outside forecasts",
        )
        self.version += 1


def _issued(issue: Issue) -> int:
    return issue.issued
