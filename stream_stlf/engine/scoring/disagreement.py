"""Noticing that the engine has long disagreed with its feed."""

import math
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles
from stream_stlf.core.state import Stateful, stored

TIMES_WORSE, _TIMES_WORSE_AT_REST, _NO_REST = 3.0, 20.0, 1000.0
"""An engine disagrees with a day whose loads it misses by so many times what they themselves suggest.
It takes more if the load is at rest, as an empty home's or a closed office's is; but no rest explains the last."""
_MOST_A_DAY, _MOST_AT_REST, _ENOUGH = 1.6, 0.65, 3.0
"""The evidence that one day can give, and what it takes to believe the feed."""
_NOISE = 0.01
"""No load is taken to be more regular than this share of its size."""
_ORDINARY_STEP = 5.0
"""In mean distances of a day's loads from their median."""
_LONGEST_DAYS, _FADING = 7, 0.97


class Day(NamedTuple):
    """The last day's `steps` and `loads` as they were read, and by how much the feed alone would have `missed` them."""

    steps: range
    loads: Doubles
    missed: float
    has_profile: bool = False
    """Whether it rose and fell as the day before did, which the noise of a stuck meter does not."""

    @classmethod
    def of(cls, last: int, two_days: Doubles) -> "Day | None":
        """The feed's own forecast is the day before, or the day's median if that is better. NaN is a gap.

        The median is hindsight, so an ordinary step in level since the day before is added to its miss.
        """
        before, loads = two_days.reshape(2, -1)
        if 3 * len(read := loads[np.isfinite(loads)]) < len(loads):
            return None
        flat, like_before = float(np.abs(read - np.median(read)).mean()), mean_miss(loads, before)
        step = abs(float(np.nanmean(loads - before))) if like_before < math.inf else 0.0
        missed = min(flat + step * (step < _ORDINARY_STEP * flat), like_before)
        missed = max(missed, _NOISE * float(np.abs(read).mean()))
        has_profile = like_before < math.inf and bool(np.nanstd(loads - before) < read.std())
        return cls(range(last + 1 - len(loads), last + 1), loads, missed, has_profile)

    def is_flat(self, share: float) -> bool:
        """Whether its range is within this share of its size."""
        return bool(np.nanmax(self.loads) - np.nanmin(self.loads) <= share * np.nanmax(np.abs(self.loads)))

    def can_be_rest(self, miss: float) -> bool:
        """Whether a meter that the engine misses by so much can still be the same one, standing idle."""
        return miss < _NO_REST * max(self.missed, float(np.nanmean(np.abs(self.loads))) / 10)

    def is_rest_after(self, earlier: Doubles) -> bool:
        """Whether its loads are like the lowest of those earlier days, which had them for hours."""
        low, high = np.nanmin(self.loads), np.nanmax(self.loads)
        lower, like = (np.count_nonzero(earlier < bound) for bound in (low - (high - low) / 2, high + (high - low) / 2))
        return bool(like > len(self.loads) / 2 and lower < len(self.loads) / 8)


def mean_miss(loads: Doubles, forecast: Array) -> float:
    """Infinite if too few of them can be compared."""
    misses = np.abs(loads - forecast)
    misses = misses[np.isfinite(misses)]
    return float(misses.mean()) if 3 * len(misses) >= len(loads) else math.inf


class Disagreement(Stateful):
    """Σ ln(the engine's miss / the feed's own miss / `TIMES_WORSE`) over the days since the two last agreed.

    The engine's miss is its error a day ahead, or the error that it expects if that is larger. So it does not matter
    whether it refuses sound readings, has learned false ones, or has a band that is far too wide. The sum began to
    rise with the step `since`.
    """

    _fixed = stored(evidence="evidence", since="since", rests="_rests", is_rest="_is_rest")

    def __init__(self) -> None:
        self.evidence, self.since = 0.0, 0
        self._rests, self._is_rest = 0.0, False
        """The most evidence that has lately come to nothing. A load that is at rest needs so much more."""

    @property
    def is_grave(self) -> bool:
        return self.evidence >= _MOST_A_DAY + self._is_rest * self._rests

    @property
    def has_lasted(self) -> bool:
        return self.evidence >= _ENOUGH + self._is_rest * self._rests

    def add(self, day: Day, miss: float, is_rest: bool, is_cheap: bool = True) -> None:
        """Take the engine's miss on that day. Unless starting again `is_cheap`, a load at rest is no reason for it."""
        self._is_rest, self._rests = is_rest and day.can_be_rest(miss), _FADING * self._rests
        times, most = (_TIMES_WORSE_AT_REST, _MOST_AT_REST) if self._is_rest else (TIMES_WORSE, _MOST_A_DAY)
        ratio, oldest = max(miss, 1e-30) / max(day.missed, 1e-30), day.steps.stop - _LONGEST_DAYS * len(day.steps)
        self.since = max(self.since if self.evidence else day.steps.start, oldest)
        if ratio < TIMES_WORSE / 2 or (self._is_rest and not is_cheap):
            self.dismiss()
        else:
            self.evidence = max(self.evidence + min(math.log(ratio / times), most), 0.0)

    def dismiss(self) -> None:
        """The engine was right after all."""
        self.evidence, self._rests = 0.0, max(self._rests, self.evidence)
