"""What the filters explain an hour's load by, and how much each term may matter, drift and fade.

A group's three numbers are its prior variance, its drift in an hour, and the hours in which it fades. Variances are
ratios to the noise of one reading, so the load's unit does not matter. They were found by a coordinate search on the
48-hour absolute error over the corpus that the network is trained on.
"""

import functools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles
from stream_stlf.models.shared.hours import (
    FIRST_GIVEN,
    HOLIDAY,
    OFF,
    SUN,
    TEMPERATURE,
    WEEKDAY,
    WIND,
    Hours,
    of_day,
    variable_at,
)
from stream_stlf.numeric.kernels import inlined

SMOOTH, ROUGH = range(2)
"""The two filters: for a load that wanders, like a grid's, and for one that is noisy, like a home's."""
FADING, DETAIL, CALENDAR_TERMS = 7, slice(13, 29), 50
"""How many terms fade, which come first; the daily harmonics from the fourth on; and where the weather's begin."""
SLOW_RATE = 1.0 - 0.5 ** (1 / 16)
"""Buildings follow the temperature with a half-life of 16 hours."""

_ANGLES = 2 * np.pi * np.arange(24) / 24
WAVES = np.column_stack([wave(k * _ANGLES) for k in range(1, 12) for wave in (np.sin, np.cos)])
"""[hour of the day, sine and cosine of each daily harmonic]"""
_MORNING, _EVENING = np.exp(-np.arange(24) / 5), np.exp((np.arange(24) - 23) / 6)
_FULL_SUN, TURBINE_SPEEDS, _TURBINE_RAMP = 500.0, (5.0, 8.0, 11.0), 2.2
"""W/m²; and in m/s, the speeds at which three power curves are at half their output, and how wide their rise is."""


class Group(NamedTuple):
    """Terms that have their variances in common, each but for its share of them."""

    shares: tuple[float, ...]
    smooth: tuple[float, float, float]
    rough: tuple[float, float, float]


def _waves(first: int, last: int) -> tuple[float, ...]:
    return tuple(1 / k**2 for k in range(first, last + 1) for _ in range(2))


_NEVER = np.inf
_OF_CALENDAR = {
    "level": Group((1,), (1e5, 0.04, _NEVER), (1e5, 3e-3, _NEVER)),
    "fast residual": Group((1,), (5, 4, 1.4), (0.04, 0.02, 3.5)),
    "slow residual": Group((1,), (5, 0.25, 40), (0.15, 7.5e-3, 40)),
    "passing shape": Group(_waves(1, 2), (1.4, 0.1, 28), (0.075, 1e-3, 150)),
    "shape": Group(_waves(1, 3), (50, 0.01, _NEVER), (6, 1.2e-3, _NEVER)),
    "detail": Group(_waves(4, 11), (12, 0.01, _NEVER), (3, 1.6e-3, _NEVER)),
    "day off": Group((1, 0.5), (800, 0.01, _NEVER), (110, 1.6e-3, _NEVER)),
    "day off's shape": Group((1, *_waves(2, 5)), (15, 3e-3, _NEVER), (3.6, 1e-3, _NEVER)),
    "week": Group((3, 2, 3, 0.3, 0.3, 1, *_waves(1, 2)), (2, 7e-4, _NEVER), (0.15, 5e-6, _NEVER)),
}
_OF_WEATHER = (
    (
        Group((0.5, 1, 0.5, 1, 0.3, 0.5), (400, 0.08, _NEVER), (5, 1e-5, _NEVER)),  # degrees of heating and cooling
        Group((*_waves(1, 2), 0.3) * 2, (80, 1e-3, _NEVER), (0.25, 2e-6, _NEVER)),  # the same by time of day
    ),
    (Group((1, 0.5, 0.5, 0.1, 0.15, 0.15), (100, 2.5e-3, _NEVER), (48, 1e-4, _NEVER)),),  # the sun
    (Group((1,) * 6, (25, 2.5e-3, _NEVER), (6, 1e-4, _NEVER)),),  # the wind
)
_OF_GIVEN = Group((1, 0.02), (1e4, 1e-3, _NEVER), (1e4, 1e-4, _NEVER))
"""An event or an input, and its share by day and by night."""


class Variances(NamedTuple):
    """[filter, term]"""

    prior: Doubles
    drift: Doubles
    kept: Doubles  # the share of a term's state that is left after an hour


@functools.cache
def variances_of(has_weather: tuple[bool, ...], given: int) -> Variances:
    """For a meter that has or lacks each of temperature, sun and wind, and has so many events and inputs."""
    of_weather = [group for has, groups in zip(has_weather, _OF_WEATHER, strict=True) if has for group in groups]
    groups = [*_OF_CALENDAR.values(), *of_weather, *[_OF_GIVEN] * given]
    table = [
        [(share * a, share * b, np.exp(-1 / c)) for a, b, c in each[1:]] for each in groups for share in each.shares
    ]
    return Variances(*np.ascontiguousarray(np.transpose(table)))


@inlined
def calendar_terms(hours: Hours, hour: int, x: Doubles) -> None:
    """Fill the first `CALENDAR_TERMS` of x, in the order of `_OF_CALENDAR`."""
    of_hour, off, weekday = hour % 24, of_day(hours, hour, OFF), of_day(hours, hour, WEEKDAY)
    waves = WAVES[of_hour]
    x[0] = x[1] = x[2] = 1.0
    for k in range(4):
        x[3 + k], x[46 + k] = waves[k], (weekday == 5) * waves[k]
    for k in range(22):
        x[7 + k] = waves[k]
    x[29], x[30], x[31] = off, off * waves[1], off * waves[0]
    for k in range(8):
        x[32 + k] = off * waves[2 + k]
    x[40] = (of_day(hours, hour - 24, OFF) - off) * _MORNING[of_hour]
    x[41] = (of_day(hours, hour + 24, OFF) - off) * _EVENING[of_hour]
    x[42], x[43], x[44], x[45] = of_day(hours, hour, HOLIDAY), weekday == 4, weekday == 0, weekday == 5


@inlined
def weather_terms(hours: Hours, hour: int, slow: float, x: Doubles) -> None:
    """Fill x with the terms of the weather that the meter has, and of what is given. `slow` is the lagged °C."""
    waves, at = WAVES[hour % 24], 0
    if hours.rows[TEMPERATURE] >= 0:
        air = 0.0
        for back in range(3):
            air += (0.25 if back else 0.5) * variable_at(hours, TEMPERATURE, hour - back)
        x[0], x[1], x[2], x[3] = _knee(15 - air), _knee(air - 19), _knee(15 - slow), _knee(slow - 19)
        x[4], x[5], at = _knee(5 - air), _knee(air - 27), 6
        for degrees in (_knee(15 - (air + slow) / 2), _knee((air + slow) / 2 - 19)):
            for k in range(4):
                x[at + k] = degrees * waves[k]
            x[at + 4], at = degrees * of_day(hours, hour, OFF), at + 5
    if hours.rows[SUN] >= 0:
        for k, shift in enumerate((0, 1, -1)):  # The neighbouring hours absorb a clock that is a little off.
            x[at + k] = variable_at(hours, SUN, hour + shift) / _FULL_SUN
        x[at + 3], x[at + 4], x[at + 5], at = x[at] ** 2, x[at] * waves[0], x[at] * waves[1], at + 6
    if hours.rows[WIND] >= 0:
        speed, around = variable_at(hours, WIND, hour), 0.0
        for shift in range(-2, 3):
            around += variable_at(hours, WIND, hour + shift) / 5
        for k, middle in enumerate(TURBINE_SPEEDS):
            x[at + k], x[at + 3 + k] = power_curve(speed, middle), power_curve(around, middle)
        at += 6
    for given in range(FIRST_GIVEN, len(hours.rows)):
        x[at] = variable_at(hours, given, hour)
        x[at + 1], at = x[at] * waves[1], at + 2


@inlined
def power_curve(speed: float, middle: float) -> float:
    """A turbine's share of its rated output: none in a calm, a half at the speed `middle`, and all in a gale."""
    z = (speed - middle) / _TURBINE_RAMP
    return 0.5 + 0.5 * z / np.sqrt(1.0 + z * z)  # type: ignore[no-any-return]


@inlined
def _knee(degrees: float) -> float:
    """Tens of degrees beyond a threshold, or none before it, with a rounded corner."""
    return (degrees + np.sqrt(degrees * degrees + 6.0)) / 20  # type: ignore[no-any-return]
