"""From hours to a meter's shorter intervals, in a way that keeps each hour's mean.

An interval is its hour, plus the slope between the neighbouring hours, plus what it has usually had beyond those two.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.models.shared.hours import Hours, load_at
from stream_stlf.models.shared.network import MEDIAN
from stream_stlf.numeric.kernels import entry, inlined
from stream_stlf.numeric.scratch import scratch

NOISE, SEEN = range(2)
"""The mean size of what that misses, and how many hours it is a mean of."""
_DAYS, _PRIOR_DAYS, _NOISE_HOURS = 28.0, 2.0, 168.0
_MOST_KEPT = 0.9
"""The largest share of a miss at the origin that is left an hour later."""


@entry
def learn_detail(hours: Hours, first: int, last: int, pattern: Singles, record: Doubles) -> None:
    """The hours from `first` to `last` have been read, and so the one before each has both its neighbours."""
    for hour in range(max(first - 1, hours.first + 1), last):
        start, is_read = hour * hours.per_hour, True
        for part in range(hours.per_hour):
            is_read &= hours.flags[start + part] == 0
        if is_read:
            record[SEEN] += 1
            load, slope = load_at(hours, hour), (load_at(hours, hour + 1) - load_at(hours, hour - 1)) / 2
            for position in range(start, start + hours.per_hour):
                miss = hours.load[position] - _interval(position - start, load, slope, hours.per_hour)
                miss -= pattern[position % len(pattern)]
                pattern[position % len(pattern)] += miss / min(record[SEEN] / 24 + _PRIOR_DAYS, _DAYS)
                record[NOISE] += (abs(miss) - record[NOISE]) / min(record[SEEN], _NOISE_HOURS) / hours.per_hour


@entry
def spread_out(
    hours: Hours, now: int, hourly: Singles, rows: Integers, pattern: Singles, record: Doubles, step: float,
    unit: float, median: Singles, gaps: Singles,
) -> None:  # fmt: skip
    """Fill the `median` and the `gaps` [level, interval] after the position `now`, from the `hourly` quantiles.

    `rows` has the row of each hour after the last whole one. What is read of the next corrects the first intervals: the
    more, the smaller the noise within an hour is beside the usual miss an hour ahead, `step`.
    """
    per_hour, origin = hours.per_hour, (now + 1) // hours.per_hour
    signal = step * step / (step * step + 4 * record[NOISE] ** 2 + 1e-300)
    kept, wider = min(signal, _MOST_KEPT) ** (1 / per_hour), np.sqrt(1.0 + (record[NOISE] / unit) ** 2)
    miss, position = 0.0, origin * per_hour
    slot, of_intervals = position % len(pattern), scratch(len(median), np.int64)
    for ahead in range((now + len(median)) // per_hour + 1 - origin):
        hour = min(ahead, len(rows) - 1)
        row, before = rows[hour], hourly[rows[hour - 1], MEDIAN] if hour else load_at(hours, origin - 1)
        slope = (hourly[rows[min(hour + 1, len(rows) - 1)], MEDIAN] - before) / 2
        for part in range(min(per_hour, now + 1 + len(median) - position)):
            value = _interval(part, hourly[row, MEDIAN], slope, per_hour) + pattern[slot + part]
            if position <= now:
                miss += signal * (hours.load[position] - value - miss)
            else:
                miss = miss * kept if abs(miss) > 1e-30 else 0.0
                median[position - now - 1], of_intervals[position - now - 1] = value + miss, row
            position += 1
        slot = slot + per_hour if slot + per_hour < len(pattern) else 0
    for level in range(len(gaps)):
        of_level, factor = gaps[level], np.float32(wider * (level != MEDIAN))
        for t in range(len(of_level)):
            of_level[t] = factor * hourly[of_intervals[t], level]


@inlined
def _interval(part: int, load: float, slope: float, per_hour: int) -> float:
    return load + slope * ((part + 0.5) / per_hour - 0.5)
