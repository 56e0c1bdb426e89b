"""What a meter receives. Stamps are whole seconds since 1970, UTC, and mark the start of an interval."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec


class Variable(NamedTuple):
    """A kind of weather. A value outside `low` to `high`, such as a logger's −999, counts as missing."""

    low: float
    high: float
    resolution: float
    """A meter keeps it as 16-bit multiples of this."""
    spread: float = math.inf
    """How far it usually is from the day before: the yardstick of wrong values. Infinite if none can be told."""
    persists: bool = True
    """Whether a departure from the daily profile lasts for hours and days."""
    period: float = 0.0
    """Of a variable that goes round, which cannot be averaged."""
    stepwise: bool = False
    """Whether a value holds until the next, as a plan does."""


WEATHER_VARIABLES = {
    "temperature": Variable(-90.0, 65.0, 0.01, spread=3.0),
    "humidity": Variable(0.0, 105.0, 0.01, spread=15.0),
    "wind_speed": Variable(0.0, 300.0, 0.01, spread=8.0),
    "wind_direction": Variable(0.0, 360.0, 0.1, persists=False, period=360.0),
    "irradiance": Variable(-10.0, 2000.0, 0.1, spread=250.0, persists=False),
}

Weather = Mapping[str, float]
"""The weather variables and inputs that are known at one time, by name."""

MAX_LOAD = 1e15
"""Loads are kept in single precision, whose squares must stay finite."""

INPUT = Variable(-MAX_LOAD, MAX_LOAD, 2.0**-30, persists=False, stepwise=True)
"""Any of the operator's `inputs`. A meter makes the resolution coarser to suit the values that it meets."""

MAX_WEATHER_POINTS = 4096
"""In one weather forecast: as a message, in a file, and as a meter keeps it."""

MAX_OUTSIDE_POINTS, MAX_SOURCES = 4096, 8
"""In one outside forecast; and the sources that one meter can have."""

MIN_STAMP, MAX_STAMP = 0, 7_258_118_400
"""Stamps run from 1970 up to 2200."""


class Reading(msgspec.Struct, frozen=True, gc=False):
    """A meter's load over one interval, with the weather observed then. The load is finite."""

    meter: str
    stamp: int
    load: float
    weather: Weather = {}
    share: float | None = None
    """Of a portfolio's total, how much was really read."""


class WeatherForecast(msgspec.Struct, frozen=True, gc=False):
    """Weather expected at a meter: for each variable, a value at each of `stamps`, NaN where it has none."""

    meter: str
    stamps: tuple[int, ...]
    weather: Mapping[str, tuple[float, ...]]


EffectKind = Literal["set", "add", "scale"]
EFFECT_KINDS: tuple[EffectKind, ...] = ("set", "add", "scale")


class Effect(msgspec.Struct, frozen=True, gc=False):
    """What is known to happen to a meter's load from `start` to before `end`. Without a `kind`, it is withdrawn."""

    meter: str
    name: str
    start: int
    end: int = MAX_STAMP
    kind: EffectKind | None = None
    value: float = 0.0


class OutsideForecast(msgspec.Struct, frozen=True, gc=False):
    """Somebody else's forecast of a meter: a load at each of the rising `stamps`."""

    meter: str
    source: str
    issued: int
    stamps: tuple[int, ...]
    loads: tuple[float, ...]


Message = Reading | WeatherForecast | Effect | OutsideForecast
"""What is sent to one meter."""


class SiteWeather(msgspec.Struct, frozen=True, gc=False):
    """The weather of all a site's meters, laid out like a `WeatherForecast`. Points up to `issued` are observations."""

    site: str
    issued: int
    stamps: tuple[int, ...]
    weather: Mapping[str, tuple[float, ...]]


class Arrival(NamedTuple):
    """One item of a stream: a message, and the `time` from which it is known."""

    time: float
    message: Message | SiteWeather
    is_real: bool = False
    """Whether it really arrived then. A file's times only say what would have been."""


def addressee(message: Message | SiteWeather) -> str:
    """The meter or the site, which is the key of the message's Kafka record."""
    return message.site if isinstance(message, SiteWeather) else message.meter


def variable_named(name: str) -> Variable:
    """What is not weather is an input."""
    return WEATHER_VARIABLES.get(name, INPUT)


def weather_forecast(meter: str, points: Iterable[tuple[int, Weather]]) -> WeatherForecast:
    """A forecast from its points, each a stamp and the variables known then."""
    stamps, values = zip(*points, strict=True)
    names = dict.fromkeys(name for each in values for name in each)
    return WeatherForecast(meter, stamps, {name: tuple(each.get(name, math.nan) for each in values) for name in names})


def rows_of(columns: Mapping[str, Sequence[float]], count: int) -> list[Weather]:
    """The weather at each of `count` times, from a column for each variable, which has NaN where it is not known."""
    rows: list[dict[str, float]] = [{} for _ in range(count)]
    for name, column in columns.items():
        for row, value in zip(rows, column, strict=True):
            if not math.isnan(value):
                row[name] = value
    return list(rows)


def format_stamp(stamp: int) -> str:
    """A stamp in ISO 8601.

    >>> format_stamp(1388917800)
    '2014-01-05T10:30:00Z'
    """
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(stamp))
