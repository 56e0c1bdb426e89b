"""One variable's coming week: a source's forecast as far as it deserves trust, and else the recent climate.

Without a forecast, a variable returns from its last known value to its recent daily profile: part of the departure
passes within hours, and the rest over days. So weather that is missing or stale fades out smoothly.

A climate is an array: the daily profile, then the lasting departure from it, then the count of its values.
"""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Shorts, Singles
from stream_stlf.core.messages import Variable
from stream_stlf.engine.weather.points import Points, first_from, value_at
from stream_stlf.engine.weather.trust import ANCHOR_HOURS, WILD_MEAN_MISS, Record, between_anchors, remember
from stream_stlf.numeric.kernels import entry, inlined
from stream_stlf.numeric.scratch import scratch

PROFILE_DAYS = 14.0
_PASSING_HOURS, _LASTING_HOURS, _SETTLING_HOURS = 8.0, 60.0, 12.0

# A forecast is wild by any of these, each in multiples of the variable's `spread`.
_WILD_MISS = 4.0
"""How far it is from what is observed at the origin."""
_WILD_START, _WILD_POINT = 7.0, 13.0
"""How far its first value is from the fallback; and any value."""
_WILD_ROUGHNESS = 2.0
"""The mean size of the second differences of its next points."""
_ROUGHNESS_POINTS = 48
_PROBATION, _FORGIVEN_DAYS = 1.5, 2.0
"""A wild forecast leaves the mean miss at so many times its limit. Without observations, that fades over these days."""
WILD = -1


class Moment(NamedTuple):
    """The origin: its position and stamp, and in how many steps the clock next changes, and by how many intervals.

    `moved` says that the origin is new, and `observed` that the window has an observation there.
    """

    now: int
    stamp: int
    change: int
    jump: int
    moved: bool
    observed: bool


class Track(NamedTuple):
    """One variable: its `row` in the window, in multiples of `unit`, and what its future is made from."""

    row: Shorts
    unit: float
    variable: Variable
    climate: Singles
    points: Points
    record: Record


@entry
def expect(track: Track, moment: Moment, leads: int) -> int:
    """Fill so many `leads` after the origin. Returns how many of them follow a forecast, or `WILD`."""
    row, unit, variable, climate, points, record = track
    per_day, stamp = len(climate) - 2, moment.stamp
    interval, future = 86_400 // per_day, row[moment.now + 1 : moment.now + 1 + leads]
    after = first_from(points, stamp)
    at_origin = value_at(stamp, after, points, interval, variable.period, variable.stepwise)
    present = row[moment.now] * unit
    if moment.moved:
        _learn_climate(climate, moment.now % per_day, present, moment.observed or not np.isnan(at_origin), variable)
    fallback, forecast = scratch(leads, np.float64), scratch(leads, np.float64)
    forecast[:] = np.nan
    _continue(climate, moment.now, present, variable, forecast, fallback)
    reach = 0
    if after < len(points.stamps):
        reach = _read(points, after, moment, interval, variable, forecast)
    if reach and np.isfinite(variable.spread):
        miss, limit = present - at_origin + record.bias[0, stamp // 3600 % 24], WILD_MEAN_MISS * variable.spread
        if _is_wild(points.values[after:], forecast, fallback, miss if moment.observed else 0.0, variable.spread):
            reach, record.miss[0] = WILD, max(record.miss[0], _PROBATION * limit * moment.moved)
        else:
            reach = _calibrate(forecast[:reach], fallback, miss if variable.persists else np.nan, moment, track)
            reach = WILD if record.miss[0] > limit else reach
            record.miss[0] *= 1.0 - moment.moved / per_day / _FORGIVEN_DAYS
    if reach != WILD and after < len(points.stamps):
        _continue(climate, moment.now, present, variable, forecast, fallback)
    for t in range(len(future)):
        future[t] = np.int16(np.rint(min(max(fallback[t] / unit, -32000.0), 32000.0)))
    return reach


@inlined
def _learn_climate(climate: Singles, slot: int, value: float, known: bool, variable: Variable) -> None:
    per_day = len(climate) - 2
    if known:
        climate[per_day + 1] = min(climate[per_day + 1] + 1, PROFILE_DAYS * per_day)
        rate = 1.0 if variable.period else 1.0 / np.ceil(climate[per_day + 1] / per_day)
        climate[slot] += rate * (value - climate[slot])
        settling = 1.0 - np.exp(-24.0 / per_day / _SETTLING_HOURS)
        climate[per_day] += settling * (value - climate[slot] - climate[per_day])
    else:
        climate[per_day] *= np.exp(-24.0 / per_day / _LASTING_HOURS)


@inlined
def _continue(climate: Singles, now: int, present: float, variable: Variable, known: Doubles, out: Doubles) -> None:
    """Fill `out` with the `known` values, and where they are NaN with the return to the daily profile."""
    per_day = len(climate) - 2
    slot, hours = now % per_day, 24.0 / per_day
    passing, fading = np.exp(-hours / _PASSING_HOURS), np.exp(-hours / _LASTING_HOURS)
    settling = 1.0 - np.exp(-hours / _SETTLING_HOURS)
    lasting = np.float64(climate[per_day]) if variable.persists else 0.0
    brief = present - climate[slot] - lasting if variable.persists else 0.0
    for t in range(len(out)):
        slot, value = slot + 1 if slot + 1 < per_day else 0, known[t]
        if np.isnan(value):
            brief, lasting = brief * passing, lasting * fading
            value = climate[slot] + lasting + brief
        elif variable.persists:
            lasting += settling * (value - climate[slot] - lasting)
            brief = value - climate[slot] - lasting
        out[t] = value


@inlined
def _stamp_at(t: int, moment: Moment, interval: int) -> int:
    """Of the position t + 1 after the origin, across a change of the clock."""
    return moment.stamp + interval * (t + 1 - (moment.jump if t + 1 >= moment.change + max(moment.jump, 0) else 0))


@inlined
def _read(points: Points, after: int, moment: Moment, interval: int, variable: Variable, forecast: Doubles) -> int:
    """Fill in the forecast where the points have one. Returns the last lead that has."""
    reach = 0
    for t in range(len(forecast)):
        target = _stamp_at(t, moment, interval)
        while after < len(points.stamps) and points.stamps[after] < target:
            after += 1
        forecast[t] = value_at(target, after, points, interval, variable.period, variable.stepwise)
        if not np.isnan(forecast[t]):
            reach = t + 1
    return reach


@inlined
def _is_wild(coming: Doubles, forecast: Doubles, fallback: Doubles, miss: float, spread: float) -> bool:
    roughness, count = 0.0, min(len(coming), _ROUGHNESS_POINTS) - 2
    for k in range(count):
        roughness += abs(coming[k] - 2.0 * coming[k + 1] + coming[k + 2])
    limit, far = _WILD_START * spread, False
    for t in range(len(forecast)):
        if not np.isnan(forecast[t]):
            far, limit = far or abs(forecast[t] - fallback[t]) > limit, _WILD_POINT * spread
    return far or abs(miss) > _WILD_MISS * spread or roughness > _WILD_ROUGHNESS * spread * max(count, 12)


@inlined
def _calibrate(forecast: Doubles, fallback: Doubles, miss: float, moment: Moment, track: Track) -> int:
    """Correct a weather forecast in place: fallback + trust · (forecast − bias + miss − fallback).

    `miss` is its error at the present observation, which fades over `_PASSING_HOURS`.
    Returns the last lead at which the outlook is nearer to the forecast than to the fallback.
    """
    record, unit, per_hour = track.record, track.unit, (len(track.climate) - 2) // 24
    passing, reach = np.exp(-1.0 / per_hour / _PASSING_HOURS), 0
    miss = 0.0 if np.isnan(miss) else miss
    is_sampled = moment.moved and moment.stamp % 3600 < 3600 // per_hour
    for t in range(len(forecast)):
        miss *= passing
        if np.isnan(forecast[t]):
            continue
        hour = _stamp_at(t, moment, 3600 // per_hour) // 3600
        near, far, share = between_anchors((t + 1) / per_hour)
        bias = (1.0 - share) * record.bias[near, hour % 24] + share * record.bias[far, hour % 24]
        trust = (1.0 - share) * record.trust[near] + share * record.trust[far]
        departure = forecast[t] - bias + miss - fallback[t]
        if is_sampled and t + 1 in (ANCHOR_HOURS[near] * per_hour, ANCHOR_HOURS[far] * per_hour):
            anchor = near if t + 1 == ANCHOR_HOURS[near] * per_hour else far
            remember(record, anchor, hour, forecast[t] / unit, fallback[t] / unit, departure / unit)
        forecast[t] = fallback[t] + trust * departure
        if trust > 0.5:
            reach = t + 1
    return reach
