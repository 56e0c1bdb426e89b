"""What the past five weeks say of each hour of the day. It is worked out once a day, when that hour has been read.

Most of these statistics are of loads without their weather: less the effect that the filters ascribe to it.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.models.shared.hours import HOLIDAY, OFF, WEEKDAY, Hours, load_at, of_day
from stream_stlf.models.shared.terms import weather_terms
from stream_stlf.numeric.kernels import dot, inlined
from stream_stlf.numeric.scratch import scratch

DAYS = 35

LAST, BEFORE_LAST, USUAL, MEAN, LOW, HIGH, HIGHEST, KNOWN, OF_KIND = range(9)
"""Of the like days, which are the working days or else the days off: the last two; the median of the last 7; a fading
mean; of the last 14 as they were read, the 20% and 80% quantiles and the highest; and how many there are, up to 6."""
WEEKLY, LAST_WEEK = 2 * OF_KIND, 2 * OF_KIND + 7
"""For each weekday, holidays aside: the median, and the last."""
ALL_DAYS, YESTERDAY, YESTERDAY_READ, STATISTICS = range(LAST_WEEK + 7, LAST_WEEK + 11)
"""The median of the last 14 days; and the last day without its weather, and as it was read."""
_FADING = 0.8


@inlined
def recall(hours: Hours, hour: int, slow: Singles, effect: Singles, out: Singles) -> None:
    """Fill in the statistics of this time of day. `slow` is a ring of lagged temperatures, by the hour."""
    count, x = min((hour - hours.first) // 24 + 1, DAYS), scratch(len(effect), np.float64)
    read, neutral, some = scratch(count, np.float64), scratch(count, np.float64), scratch(count, np.float64)
    like = scratch(count, np.int64)
    for back in range(count):
        then = hour - 24 * back
        weather_terms(hours, then, slow[(hours.since_1970 + then) % len(slow)], x)
        read[back] = load_at(hours, then)
        neutral[back], like[back] = read[back] - dot(x, effect), back
    out[ALL_DAYS], out[YESTERDAY], out[YESTERDAY_READ] = _median(neutral, like[:14], some), neutral[0], read[0]

    for off in range(2):
        found, of_kind = 0, out[off * OF_KIND :]
        for back in range(count):
            if of_day(hours, hour - 24 * back, OFF) == off:
                like[found], found = back, found + 1
        of_kind[KNOWN] = min(found, 6) / 6
        if not found:  # Any day is better than none.
            for found in range(1, count + 1):
                like[found - 1] = found - 1
        _of_like_days(read, neutral, like[:found], some, of_kind)

    for weekday in range(7):
        found = 0
        for back in range((of_day(hours, hour, WEEKDAY) - weekday) % 7, count, 7):
            if not of_day(hours, hour - 24 * back, HOLIDAY):
                like[found], found = back, found + 1
        out[WEEKLY + weekday] = _median(neutral, like[:found], some) if found else np.nan
        out[LAST_WEEK + weekday] = neutral[like[0]] if found else np.nan


@inlined
def _of_like_days(read: Doubles, neutral: Doubles, like: Integers, some: Doubles, out: Singles) -> None:
    out[LAST], out[BEFORE_LAST] = neutral[like[0]], neutral[like[min(1, len(like) - 1)]]
    out[USUAL], total, weights, weight = _median(neutral, like[:7], some), 0.0, 0.0, 1.0
    for back in like:
        total, weights, weight = total + weight * neutral[back], weights + weight, weight * _FADING
    count = min(len(like), 14)
    _median(read, like[:count], some)
    out[MEAN], out[HIGHEST] = total / weights, some[count - 1]
    out[LOW], out[HIGH] = some[count // 5], some[count - 1 - count // 5]


@inlined
def _median(values: Doubles, chosen: Integers, ranked: Doubles) -> float:
    for k in range(len(chosen)):
        ranked[k] = values[chosen[k]]
    return sorted_median(ranked[: len(chosen)])


@inlined
def sorted_median(values: Doubles) -> float:
    """Sorts a few values in place, by insertion."""
    for k in range(1, len(values)):
        value, at = values[k], k
        while at and values[at - 1] > value:
            values[at], at = values[at - 1], at - 1
        values[at] = value
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2  # type: ignore[no-any-return]
