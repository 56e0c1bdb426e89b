"""A synthetic grid: feeders with daily, weekly and annual cycles, holidays, and a response to the weather.

Everything follows from the seed. A meter's readings do not depend on how many meters or days are asked for.
"""

import functools
import zlib
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Mask
from stream_stlf.core.calendar import holiday_dates
from stream_stlf.core.history import History
from stream_stlf.core.messages import SiteWeather
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.settings.values import DAY, HOUR, WEEK, seconds, zone
from stream_stlf.simulators.climate import YEAR, Climate, correlated

_METERS_A_REGION = 50
_HEATING_BELOW, _COOLING_ABOVE = 14.0, 21.0
_RATED_IRRADIANCE = 1000.0
"""At which a panel gives its capacity, in W/m²."""


class _Customers(NamedTuple):
    """A class of load: peaks as (local hour, width in hours, height) over a base of 1, and its rise per degree."""

    working_day: tuple[tuple[float, float, float], ...]
    day_off: tuple[tuple[float, float, float], ...]
    heating: float
    cooling: float


_HOMES = _Customers(((7.5, 1.3, 0.55), (13, 3, 0.25), (19, 2.2, 1.0)), ((11, 2.8, 0.65), (19, 2.4, 0.9)), 0.03, 0.035)
_OFFICES = _Customers(((10, 2.2, 1.05), (15, 2.4, 1.05)), ((13, 3.5, 0.3),), 0.012, 0.045)
_FACTORIES = _Customers(((8.5, 2.2, 0.5), (14, 3, 0.55), (20, 2, 0.2)), ((10, 4, 0.1),), 0.005, 0.008)


def meter_ids(count: int) -> list[str]:
    """The ids of a grid's first meters."""
    return [f"feeder-{number:03d}" for number in range(1, count + 1)]


def synthetic_grid(
    settings: GridSettings, site_of: Callable[[str], str | None] = lambda _: None, own_weather: bool = False
) -> Iterator[History]:
    """Each feeder's history: a random mix of homes, offices and factories, with its region's weather.

    Each site is a region of its own, and sends the weather for all its meters, unless they send their `own_weather`.
    """
    step = int(seconds(settings.interval))
    stamps = settings.first_stamp + step * np.arange(max(1, round(settings.days * DAY / step)), dtype=np.int64)
    hour, day_off = _local_calendar(stamps, settings)
    hours = np.arange(stamps[0], stamps[-1] + WEEK + 2 * HOUR, HOUR)
    local_hour = (hours + _utc_offsets(hours, settings)) % DAY / HOUR

    @functools.lru_cache(maxsize=64)
    def weather_of(region: int) -> tuple[Climate, dict[str, Doubles], Doubles]:
        climate = Climate(hours, local_hour, settings, region)
        observed = {name: np.interp(stamps, hours, hourly).round(1) for name, hourly in climate.hourly.items()}
        return climate, observed, np.interp(stamps, hours, climate.felt_temperature())

    sites: dict[str, tuple[SiteWeather, ...]] = {}
    for index, meter in enumerate(meter_ids(settings.meters)):
        site = site_of(meter)
        climate, observed, felt = weather_of(zlib.crc32(site.encode()) if site else index // _METERS_A_REGION)
        solar = settings.solar * (stamps - stamps[0]) / YEAR * observed.get("irradiance", 0.0) / _RATED_IRRADIANCE
        load = _load(stamps, hour, day_off, felt, solar, settings.seed, index)
        if site and not own_weather:
            sites[site] = sites.get(site) or climate.site_messages(site, stamps[-1])
            yield History(meter, stamps, load, site_weather=sites[site])
        else:
            forecasts = climate.forecasts(meter, stamps[-1]) if settings.weather_forecasts else ()
            yield History(meter, stamps, load, dict(observed), forecasts)


def _load(
    stamps: Integers, hour: Doubles, day_off: Mask, felt: Doubles, solar: Doubles, seed: int, index: int
) -> Doubles:
    """Demand less the output of `solar`, which is in multiples of the base load."""
    traits, slow, fast = (np.random.default_rng([seed, 0, index, stream]) for stream in range(3))
    size, shift, noisiness = np.exp(traits.normal(6, 0.7)), traits.normal(0, 0.4), traits.uniform(0.6, 1.6)
    load = np.zeros(len(stamps))
    for share, customers in zip(traits.dirichlet([1.2, 0.7, 0.5]), (_HOMES, _OFFICES, _FACTORIES), strict=True):
        shape = np.where(day_off, _shape(hour - shift, customers.day_off), _shape(hour - shift, customers.working_day))
        heating = customers.heating * np.maximum(_HEATING_BELOW - felt, 0)
        cooling = customers.cooling * np.maximum(felt - _COOLING_ABOVE, 0)
        load += share * shape * (1 + heating + cooling)
    dark_evenings = 1 + 0.05 * np.cos(2 * np.pi * stamps / YEAR)
    hours = np.arange(stamps[0], stamps[-1] + 2 * HOUR, HOUR)
    wander = np.interp(stamps, hours, correlated(slow, len(hours), 18))
    noise = np.exp(noisiness * (0.018 * wander + 0.008 * fast.standard_normal(len(stamps))))
    return np.asarray(size * load * dark_evenings * noise - size * solar).round(2)


def _shape(hour: Doubles, peaks: tuple[tuple[float, float, float], ...]) -> Doubles:
    shape = np.ones(len(hour))
    for centre, width, height in peaks:
        shape += height * np.exp(-0.5 * (((hour - centre + 12) % 24 - 12) / width) ** 2)
    return shape


def _local_calendar(stamps: Integers, settings: GridSettings) -> tuple[Doubles, Mask]:
    local = stamps + _utc_offsets(stamps, settings)
    day = local // DAY
    day_off = (day + 3) % 7 >= 5  # 1970 began on a Thursday
    if settings.holidays:
        years = range(1969 + int(local[0] // YEAR), 1972 + int(local[-1] // YEAR))
        holidays = [each for year in years for each in holiday_dates(settings.holidays, year)]
        day_off |= np.isin(day, [(each - date(1970, 1, 1)).days for each in holidays])
    return local % DAY / HOUR, day_off


def _utc_offsets(stamps: Integers, settings: GridSettings) -> Integers:
    if settings.timezone is None:
        return np.zeros_like(stamps)
    clock = zone(settings.timezone)
    halves, position = np.unique(stamps // 1800, return_inverse=True)
    moments = (datetime.fromtimestamp(1800 * half, UTC).astimezone(clock) for half in halves.tolist())
    return np.array([offset.total_seconds() if (offset := each.utcoffset()) else 0 for each in moments], int)[position]
