"""Readings in bulk, as files hold them and simulators make them."""

import heapq
import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_stlf.core.messages import Arrival, Reading, SiteWeather, WeatherForecast, rows_of

_ROWS_AT_ONCE = 1024
_TIME = operator.itemgetter(0)


@dataclass(frozen=True)
class History:
    """One meter's readings, in time order and without repeated stamps.

    `load` is NaN in a row that holds only weather. `weather` has an array, as long as `stamps`, for each of
    the weather variables and inputs that are present. `weather_forecasts` pairs each forecast with its issue time.
    `site_weather` has the messages of the meter's site, in the order of `issued`; its meters share them.
    """

    meter: str
    stamps: NDArray[np.int64]
    load: NDArray[np.float64]
    weather: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    weather_forecasts: tuple[tuple[int, WeatherForecast], ...] = ()
    site_weather: Sequence[SiteWeather] = ()
    others: Sequence[Arrival] = ()
    """The meter's other messages, in time order: effects, outside forecasts, and whatever a topic has had."""
    shares: NDArray[np.float64] | None = None
    """For a portfolio: how much of each load was really read."""

    def __len__(self) -> int:
        """The number of messages."""
        return int(np.isfinite(self.load).sum()) + len(self.weather_forecasts) + len(self.others)

    def readings(self) -> Iterator[Reading]:
        for start in range(0, len(self.stamps), _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(np.isfinite(self.load[start : start + _ROWS_AT_ONCE]))
            weather = rows_of({name: values[rows].tolist() for name, values in self.weather.items()}, len(rows))
            shares = [None] * len(rows) if self.shares is None else self.shares[rows].tolist()
            for fields in zip(self.stamps[rows].tolist(), self.load[rows].tolist(), weather, shares, strict=True):
                yield Reading(self.meter, *fields)


def timeline(histories: Iterable[History], delay: float | None = None) -> Iterator[Arrival]:
    """The stream of many meters and their sites. Of one time, a site's message comes first and a reading last.

    A reading is known from its stamp on; or, given a `delay`, from so long after its interval has ended.
    """
    histories = list(histories)
    streams = [(Arrival(each.issued, each) for each in messages) for messages in _of_sites(histories)]
    for history in histories:
        streams.append(Arrival(*each) for each in history.weather_forecasts)
        streams += (each for each in history.others), _arriving(history, delay)
    return iter(heapq.merge(*streams, key=_TIME))


def _arriving(history: History, delay: float | None) -> Generator[Arrival, None, None]:
    wait = 0.0 if delay is None or len(history.stamps) < 2 else delay + float(np.median(np.diff(history.stamps)))
    return (Arrival(each.stamp + wait, each) for each in history.readings())


def message_count(histories: Sequence[History]) -> int:
    """The length of their `timeline`."""
    return sum(map(len, histories)) + sum(map(len, _of_sites(histories)))


def _of_sites(histories: Sequence[History]) -> Iterable[Sequence[SiteWeather]]:
    return {each.site_weather[0].site: each.site_weather for each in histories if each.site_weather}.values()
