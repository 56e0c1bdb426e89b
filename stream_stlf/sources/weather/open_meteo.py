"""Open-Meteo's API: what to ask for, in which batches, and how to read the answers."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.calendar import date_of
from stream_stlf.core.messages import MAX_STAMP, MIN_STAMP, SiteWeather
from stream_stlf.settings.values import HOUR
from stream_stlf.sources.weather.transport import Transport

LICENCE = "Weather data by Open-Meteo.com, under CC BY 4.0. Its free service is for non-commercial use only."

VARIABLES = {
    "temperature": "temperature_2m",
    "humidity": "relative_humidity_2m",
    "wind_speed": "wind_speed_100m",
    "wind_direction": "wind_direction_10m",
    "irradiance": "shortwave_radiation",
}
"""Our names and theirs. All are instants but the last, which is the mean of the hour before its stamp.
Wind is taken at about the height of a turbine's hub."""
TEMPERATURE, WIND_DIRECTION, IRRADIANCE = 0, 3, 4

PREVIOUS_DAYS = 7
"""Forecasts are kept as they stood one to so many days before their hour."""
FREE_CALLS_A_DAY = 10_000

_FORECAST_DAYS = 9
"""From the start of today: a week from any hour, and a day for an outage."""
_MOST_PLACES, _MOST_CALLS = 50, 300

Place = tuple[float, ...]
"""Latitude and longitude."""


class Query(NamedTuple):
    """A request but for its places. `host` is the first word of the public server's name."""

    host: str
    path: str
    columns: tuple[str, ...]
    period: dict[str, object]
    days: int

    @property
    def calls(self) -> float:
        """What one place counts against the limits: a call is up to ten variables for two weeks."""
        return max(1, len(self.columns) / 10) * max(1, self.days / 14)


class Hourly(NamedTuple):
    """One place's answer: a row for each stamp and a column for each that was asked for. A null is NaN."""

    stamps: Integers
    values: Doubles


def latest(past_days: int) -> Query:
    """The newest forecast, after so many days of the weather that has been."""
    period: dict[str, object] = {"past_days": past_days, "forecast_days": _FORECAST_DAYS}
    return Query("api", "/v1/forecast", tuple(VARIABLES.values()), period, past_days + _FORECAST_DAYS)


def archive(days: range) -> Query:
    """The weather that came on these days since 1970."""
    return Query("archive-api", "/v1/archive", tuple(VARIABLES.values()), _dates(days), len(days))


def previous_runs(days: range) -> Query:
    """What was forecast for these days: all the variables from one day before, then from two days before, and so on."""
    columns = (f"{name}_previous_day{age}" for age in range(1, PREVIOUS_DAYS + 1) for name in VARIABLES.values())
    return Query("previous-runs-api", "/v1/forecast", tuple(columns), _dates(days), len(days))


def batches(query: Query, sites: Sequence[str]) -> Iterator[Sequence[str]]:
    """Groups of sites that make a short URL, and stay well within a minute's limit."""
    size = min(_MOST_PLACES, math.ceil(_MOST_CALLS / query.calls))
    return (sites[start : start + size] for start in range(0, len(sites), size))


class _Answer(msgspec.Struct):
    hourly: dict[str, list[float | None]]


def fetch(transport: Transport, query: Query, places: Sequence[Place]) -> list[Hourly]:
    """The answer for each of a batch of places. Raises `WeatherError`."""
    # A kilometre is finer than any weather model, and does not tell the provider where a customer lives.
    latitudes, longitudes = (",".join(str(round(each, 2)) for each in axis) for axis in zip(*places, strict=True))
    parameters = {"latitude": latitudes, "longitude": longitudes, "hourly": ",".join(query.columns), **query.period}
    parameters |= {"wind_speed_unit": "ms", "timeformat": "unixtime", "timezone": "GMT"}

    def parse(body: bytes) -> list[Hourly]:
        document = msgspec.json.decode(body, type=list[_Answer] | _Answer)
        answers = document if isinstance(document, list) else [document]
        if len(answers) != len(places):
            raise ValueError(f"{len(answers)} places for {len(places)}")
        return [_hourly(answer.hourly, query.columns) for answer in answers]

    return transport.get(query.host, query.path, parameters, query.calls * len(places), parse)


def at_starts(values: Doubles) -> Doubles:
    """Consecutive hours of `VARIABLES`, in the last axis, with each mean moved to the start of its hour."""
    moved = values.copy()
    moved[:-1, ..., IRRADIANCE], moved[-1:, ..., IRRADIANCE] = values[1:, ..., IRRADIANCE], np.nan
    return moved


def site_message(site: str, issued: int, hours: Hourly) -> SiteWeather:
    """The message for hours of `VARIABLES` whose stamps mark starts, without the hours and variables that are null."""
    rows = np.isfinite(hours.values).any(axis=1)
    columns = zip(VARIABLES, hours.values[rows].T.tolist(), strict=True)
    weather = {name: tuple(column) for name, column in columns if not all(map(math.isnan, column))}
    return SiteWeather(site, issued, tuple(hours.stamps[rows].tolist()), weather)


def _dates(days: range) -> dict[str, object]:
    return {"start_date": date_of(days[0]), "end_date": date_of(days[-1])}


def _hourly(hourly: dict[str, list[float | None]], columns: Sequence[str]) -> Hourly:
    stamps = np.array(hourly.get("time", ()), float)
    if not (len(stamps) and MIN_STAMP <= stamps[0] < MAX_STAMP and (np.diff(stamps) == HOUR).all()):
        raise ValueError("the times are not consecutive hours")
    if any(len(column) != len(stamps) for column in hourly.values()):
        raise ValueError("the variables differ in length")
    values = np.array([hourly.get(name, [None] * len(stamps)) for name in columns], float)
    return Hourly(stamps.astype(np.int64), values.T)
