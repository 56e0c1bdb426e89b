"""Giving histories the weather that their files lack."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from stream_stlf.core.history import History
from stream_stlf.exceptions import WeatherError
from stream_stlf.settings.meter import INTERVALS, FleetSettings, MeterSettings
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.settings.weather import FetchSettings
from stream_stlf.sources.weather.open_meteo import LICENCE
from stream_stlf.sources.weather.past import RECENT_DAYS, Past, Span
from stream_stlf.sources.weather.site_history import SiteHistory

_COVERED = 0.9
"""A file has its own weather if this share of its readings have a temperature in the same three hours."""


def with_weather(
    histories: Sequence[History],
    fleet: FleetSettings,
    settings: FetchSettings,
    report: Callable[[str], None],
    ahead: bool = False,
) -> list[History]:
    """The histories, with fetched messages of their sites where they need them. Only coordinates cause a request.

    `ahead` says that the week after them will be forecast. `report` is told what was used. Raises `WeatherError`.
    """
    meters = {history.meter: fleet.of(history.meter) for history in histories}
    wanting = [each for each in histories if _wants(each, meters[each.meter], settings.fetch_weather, ahead)]
    if not wanting:
        return list(histories)
    places, spans = fleet.sites(), dict[str, Span]()
    for history in wanting:
        meter, (first, last) = meters[history.meter], _extent(history)
        site = meter.site_name or ""
        span = spans.get(site, Span(places.get(site, meter.location), first, last))
        spans[site] = Span(span.place, min(span.first, first), max(span.last, last))
    if is_perfect := all(meters[history.meter].weather == "perfect" for history in wanting):
        settings = msgspec.structs.replace(settings, past_forecasts=False)
    report(LICENCE)
    try:
        past = Past(spans, settings)
    except WeatherError as error:
        raise WeatherError(f"{error}. Give --fetch-weather none to do without, or put the weather in a file") from None

    fetched: dict[str, SiteHistory] = {}
    shared = functools.cache(past.of)
    for history in wanting:
        site = meters[history.meter].site_name or ""
        fetched[history.meter] = shared(site, *_extent(history), _interval(history), ahead)
    report(
        past.summary(set(fetched.values())) + "; observations stand in for forecasts (--weather perfect)" * is_perfect
    )
    return [replace(each, site_weather=fetched.get(each.meter, each.site_weather)) for each in histories]


def _extent(history: History) -> tuple[int, int]:
    stamps = history.stamps[np.isfinite(history.load)]
    return int(stamps[0]), int(stamps[-1])


def _interval(history: History) -> int:
    """The longest of the models' intervals that its readings usually last."""
    spacings = np.diff(history.stamps[np.isfinite(history.load)])
    usual = np.quantile(spacings, 0.1, method="lower") if len(spacings) else 0
    return max((interval for interval in INTERVALS if interval <= usual), default=INTERVALS[0])


def _wants(history: History, meter: MeterSettings, policy: str, ahead: bool) -> bool:
    if policy == "none" or meter.weather == "none" or not meter.location or history.site_weather:
        return False
    is_recent = _extent(history)[1] > time.time() - RECENT_DAYS * DAY
    lacks_forecast = ahead and is_recent and meter.weather == "past" and not _forecasts_temperature(history)
    return policy == "all" or lacks_forecast or not _observes_temperature(history)


def _forecasts_temperature(history: History) -> bool:
    return any("temperature" in forecast.weather for _, forecast in history.weather_forecasts)


def _observes_temperature(history: History) -> bool:
    if (temperature := history.weather.get("temperature")) is None:
        return False
    parts = history.stamps // (3 * HOUR)
    return bool(np.isin(parts[np.isfinite(history.load)], parts[np.isfinite(temperature)]).mean() >= _COVERED)
