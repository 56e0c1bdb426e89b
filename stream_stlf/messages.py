"""What a meter receives. Stamps are whole seconds since 1970, UTC, and mark the start of an interval."""

import math
import time

import msgspec

WEATHER_VARIABLES = ("temperature", "humidity", "wind_speed", "wind_direction", "irradiance")

Weather = tuple[float, ...]
"""One value for each of `WEATHER_VARIABLES`, NaN where it is not known."""

NO_WEATHER: Weather = (math.nan,) * len(WEATHER_VARIABLES)

MAX_LOAD = 1e15
"""Loads are kept in single precision, whose squares must stay finite."""

MIN_STAMP, MAX_STAMP = 0, 7_258_118_400
"""Stamps run from 1970 up to 2200."""


class Reading(msgspec.Struct, frozen=True, gc=False):
    """A meter's load over one interval, with the weather observed then. The load is finite."""

    meter: str
    stamp: int
    load: float
    weather: Weather = NO_WEATHER


class WeatherForecast(msgspec.Struct, frozen=True, gc=False):
    """Weather expected at a meter: `points[i]` holds at `stamps[i]`."""

    meter: str
    stamps: tuple[int, ...]
    points: tuple[Weather, ...]


Message = Reading | WeatherForecast


def format_stamp(stamp: int) -> str:
    """
    >>> format_stamp(1388917800)
    '2014-01-05T10:30:00Z'
    """
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(stamp))
