"""Noticing that the engine has long disagreed with its feed."""

import math
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles
from stream_stlf.core.state import Stateful, stored

TIMES_WORSE, _TIMES_WORSE_AT_REST = 3.0, 20.0
"""An engine disagrees with a day whose loads it misses by so many times what they themselves suggest.
It takes more if such loads were common before, as an empty home's or a closed office's were each night."""
_MOST_A_DAY, _MOST_AT_REST, _ENOUGH = 1.6, 0.65, 3.0
"""The evidence that one day can give, and what it takes to believe the feed."""
_NOISE = 0.01
"""No load is taken to be more regular than this share of its size."""
_LONGEST_DAYS, _FADING = 7, 0.97


class Day(NamedTuple):
    """The last day's `steps` and `loads` as they were read, and by how much the feed alone would have `missed` them."""

    steps: range
    loads: Doubles
    missed: float

    @classmethod
    def of(cls, last: int, two_days: Doubles) -> "Day | None":
        """The feed's own forecast is the day before, or the day's median if that is better. NaN is a gap."""
        before, loads = two_days.reshape(2, -1)
        if 3 * len(read := loads[np.isfinite(loads)]) < len(loads):
            return None
        missed = min(float(np.abs(read - np.median(read)).mean()), mean_miss(loads, before))
        return cls(range(last + 1 - len(loads), last + 1), loads, max(missed, _NOISE * float(np.abs(read).mean())))


def mean_miss(loads: Doubles, forecast: Array) -> float:
    """Infinite if too few of them can be compared."""
    misses = np.abs(loads - forecast)
    misses = misses[np.isfinite(misses)]
    return float(misses.mean()) if 3 * len(misses) >= len(loads) else math.inf


class Disagreement(Stateful):
    """Σ ln(the engine's miss / the feed's own miss / `TIMES_WORSE`) over the last days, while each is positive.

    The engine's miss is its error a day ahead, or the error that it expects if that is larger. So it does not matter
    whether it refuses sound readings, has learned false ones, or has a band that is far too wide. The sum began to
    rise with the step `since`.
    """

    _fixed = stored(evidence="evidence", since="since", doubted="_doubted")

    def __init__(self) -> None:
        self.evidence, self.since = 0.0, 0
        self._doubted = 0.0
        """The most evidence that has lately come to nothing, as when a load rests for days. So much more is needed."""

    @property
    def is_grave(self) -> bool:
        return self.evidence >= _MOST_A_DAY + self._doubted

    @property
    def has_lasted(self) -> bool:
        return self.evidence >= _ENOUGH + self._doubted

    def add(self, day: Day, miss: float, is_familiar: bool) -> None:
        """Take the engine's miss on that day."""
        times, most = (_TIMES_WORSE_AT_REST, _MOST_AT_REST) if is_familiar else (TIMES_WORSE, _MOST_A_DAY)
        excess, oldest = (
            math.log(max(miss, 1e-30) / max(day.missed, 1e-30) / times),
            _LONGEST_DAYS * len(day.steps),
        )
        self.since = max(self.since if self.evidence else day.steps.start, day.steps.stop - oldest)
        self.evidence, self._doubted = self.evidence + min(max(excess, 0.0), most), _FADING * self._doubted
        if excess <= 0.0:
            self.dismiss()

    def dismiss(self) -> None:
        """The engine was right after all."""
        self.evidence, self._doubted = 0.0, max(self._doubted, self.evidence)
