"""What a source's forecasts of one variable are worth: their bias, and how far to follow them.

With f the forecast and c the meter's own fallback, the outlook is c + w · (f − b − c). The bias b is the mean of
f − observed, by lead and hour of the day. The trust w, from 0 to 1, follows the slope of observed − c on f − b − c.
Both are learned at a few anchor leads. Each anchor starts from the one before it, where evidence comes sooner.
"""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Shorts, Singles
from stream_stlf.core.state import Stateful, stored
from stream_stlf.numeric.kernels import entry, inlined

ANCHOR_HOURS = (3, 24, 72, 144)
_BIAS_PRIOR_DAYS = (1.0, 6.0, 40.0, 120.0)
"""The days of evidence that an anchor needs to move halfway from the bias of the anchor before it."""
_TRUST_PRIOR_DAYS = (2.0, 6.0, 20.0, 40.0)
_FULL_TRUST = 0.5
"""The slope from which a forecast is followed in full. Load is convex in temperature and the fallback lags the season,
so a sound forecast that is drawn towards the fallback gives too low a load."""
_MEMORY_DAYS = 30.0
_SHARED_HOURS = 3
"""Neighbouring hours of the day share an error, under a triangle of this half-width."""
_LATE_HOURS = 48
"""How long after its time an observation is still held against the forecasts for it."""
WILD_MEAN_MISS, _MISS_HOURS = 1.6, 10.0
"""A source is wild while its mean miss, over these hours, is so many times the variable's `spread`."""
_DISTRUST_DAYS = 4.0
"""Its record is then replaced by so many days without any skill."""

_STARTS = tuple(np.cumsum([0, *(hours + _LATE_HOURS for hours in ANCHOR_HOURS)]).tolist())
_HOUR, _FORECAST, _FALLBACK, _DEPARTURE = range(4)
_COUNT, _JOINT, _SQUARED = range(3)
_TAGS = 30_000


class Record(NamedTuple):
    """A source's record with one variable, as kernels take it."""

    pending: Shorts  # in the window's units [a ring of hours for each anchor, its hour and f, c and f − b − c]
    errors: Singles  # fading sums of f − observed, and of their weights [2, anchor, hour of the day]
    sums: Doubles  # fading sums for the slope [anchor, count and the two products]
    bias: Singles  # [anchor, hour of the day]
    trust: Doubles  # [anchor]
    miss: Doubles  # the recent mean of |f − b − observed| at the first anchor [1]


class Trust(Stateful):
    """Holds a `Record`. Hours are counted from 1970 in UTC."""

    _fixed = stored(**{name: f"record.{name}" for name in Record._fields})

    def __init__(self) -> None:
        anchors = len(ANCHOR_HOURS)
        self.record = Record(
            np.full((_STARTS[-1], 4), -1, np.int16), np.zeros((2, anchors, 24), np.float32), np.zeros((anchors, 3)),
            np.zeros((anchors, 24), np.float32), np.ones(anchors), np.zeros(1),
        )  # fmt: skip

    def verify(self, hour: int, observed: float, unit: float, spread: float) -> None:
        """Learn from the forecasts that were made for this hour. A source that turns wild starts afresh."""
        was = self.record.miss.item()
        _verify(hour, observed, unit, self.record)
        if was <= WILD_MEAN_MISS * spread < self.record.miss.item():
            self.record.errors[:] = 0.0
            self.record.sums[:] = _DISTRUST_DAYS, 0.0, 24 * _DISTRUST_DAYS * spread**2


NO_RECORD = Trust().record
"""For a variable that has no forecast. Nothing is written to it."""


@inlined
def _place(anchor: int, hour: int) -> int:
    return int(_STARTS[anchor] + hour % (ANCHOR_HOURS[anchor] + _LATE_HOURS))


@inlined
def remember(record: Record, anchor: int, hour: int, forecast: float, fallback: float, departure: float) -> None:
    """Keep what is expected for an hour until it is observed. Values are in the window's units."""
    entry = record.pending[_place(anchor, hour)]
    entry[_HOUR], entry[_FORECAST], entry[_FALLBACK] = hour % _TAGS, round(forecast), round(fallback)
    entry[_DEPARTURE] = round(min(max(departure, -32000.0), 32000.0))


@inlined
def between_anchors(hours: float) -> tuple[int, int, float]:
    """The anchors on either side of a lead, and how far it lies from the first to the second."""
    for anchor in range(1, len(ANCHOR_HOURS)):
        low, high = ANCHOR_HOURS[anchor - 1], ANCHOR_HOURS[anchor]
        if hours <= high:
            return anchor - 1, anchor, max(hours - low, 0.0) / (high - low)
    return len(ANCHOR_HOURS) - 1, len(ANCHOR_HOURS) - 1, 0.0


@entry
def _verify(hour: int, observed: float, unit: float, record: Record) -> None:
    (errors, weights), keep = (record.errors[0], record.errors[1]), 1.0 - 1.0 / (24.0 * _MEMORY_DAYS)
    for a in range(len(ANCHOR_HOURS)):
        entry, sums = record.pending[_place(a, hour)], record.sums[a]
        if entry[_HOUR] == hour % _TAGS:
            entry[_HOUR], departure = -1, entry[_DEPARTURE] * unit
            if a == 0:
                miss = abs(entry[_FORECAST] * unit - record.bias[a, hour % 24] - observed)
                record.miss[0] += (miss - record.miss[0]) / _MISS_HOURS
            sums[_COUNT] = keep * sums[_COUNT] + 1.0 / 24.0
            sums[_JOINT] = keep * sums[_JOINT] + departure * (observed - entry[_FALLBACK] * unit)
            sums[_SQUARED] = keep * sums[_SQUARED] + departure * departure
            for shift in range(1 - _SHARED_HOURS, _SHARED_HOURS):
                near, share = (hour + shift) % 24, (_SHARED_HOURS - abs(shift)) / _SHARED_HOURS**2
                fading = 1.0 - share / _MEMORY_DAYS
                errors[a, near] = fading * errors[a, near] + share * (entry[_FORECAST] * unit - observed)
                weights[a, near] = fading * weights[a, near] + share
        for near in range(24):
            before = record.bias[a - 1, near] if a else 0.0
            prior = _BIAS_PRIOR_DAYS[a]
            record.bias[a, near] = (errors[a, near] + prior * before) / (weights[a, near] + prior)
        before = record.trust[a - 1] if a else 1.0
        slope = min(max(sums[_JOINT] / sums[_SQUARED] / _FULL_TRUST, 0.0), 1.0) if sums[_SQUARED] > 0.0 else before
        record.trust[a] = (sums[_COUNT] * slope + _TRUST_PRIOR_DAYS[a] * before) / (sums[_COUNT] + _TRUST_PRIOR_DAYS[a])
