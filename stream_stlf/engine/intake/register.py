"""Running totals."""

import bisect
import itertools

import numpy as np

from stream_stlf.core.messages import MAX_LOAD, Reading
from stream_stlf.core.registers import NEIGHBOURS, rises
from stream_stlf.engine.intake.pace import JITTER
from stream_stlf.settings.values import HOUR

_KEPT = 256


class Register:
    """The `totals` that came last, by stamp. The load between two neighbours is their difference, as a rate per hour.

    Totals that are more than an hour apart say nothing of the hours between them, which stay a gap.
    """

    def __init__(self, kept: int = _KEPT) -> None:
        self._kept = kept
        self.totals: dict[int, Reading] = {}
        self.stamps: list[int] = []

    def rates(self, total: Reading) -> list[Reading]:
        """The loads that this total gives or changes, each at the start of its time. A reset gives NaN."""
        if self.totals.get(total.stamp) == total:
            return []
        if total.stamp not in self.totals:
            if len(self.totals) >= self._kept:
                self.stamps.remove(self.totals.pop(next(iter(self.totals))).stamp)
            bisect.insort(self.stamps, total.stamp)
        self.totals[total.stamp] = total
        at = bisect.bisect_left(self.stamps, total.stamp)
        first = max(at - NEIGHBOURS, 0)
        near = [self.totals[stamp] for stamp in self.stamps[first : at + NEIGHBOURS]]
        spans = zip(near, near[1:], rises(np.array([each.load for each in near])).tolist(), strict=False)
        return [
            Reading(start.meter, start.stamp, min(rise * (HOUR / span), MAX_LOAD), start.weather)
            for start, end, rise in itertools.islice(spans, max(at - 1 - first, 0), at + 1 - first)
            if (span := end.stamp - start.stamp) <= HOUR + JITTER
        ]

    def hold(self, totals: dict[int, Reading]) -> None:
        self.totals, self.stamps = totals, sorted(totals)
