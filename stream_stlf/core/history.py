"""Readings in bulk, as files hold them and simulators make them."""

import heapq
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_stlf.core.messages import Message, Reading, SiteWeather, WeatherForecast, rows_of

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

    def __len__(self) -> int:
        """The number of messages."""
        return int(np.isfinite(self.load).sum()) + len(self.weather_forecasts)

    def readings(self) -> Iterator[Reading]:
        for start in range(0, len(self.stamps), _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(np.isfinite(self.load[start : start + _ROWS_AT_ONCE]))
            weather = rows_of({name: values[rows].tolist() for name, values in self.weather.items()}, len(rows))
            for stamp, load, observed in zip(
                self.stamps[rows].tolist(), self.load[rows].tolist(), weather, strict=True
            ):
                yield Reading(self.meter, stamp, load, observed)

    def timeline(self) -> Iterator[tuple[int, Message]]:
        """The meter's own messages, each with the time at which it is sent. Of one time, a reading comes last."""
        readings = ((reading.stamp, reading) for reading in self.readings())
        return iter(heapq.merge(self.weather_forecasts, readings, key=_TIME))


def timeline(histories: Iterable[History]) -> Iterator[tuple[int, Message | SiteWeather]]:
    """The messages of many meters and of their sites, in time order. A site's comes before a meter's of its time."""
    histories = list(histories)
    feeds: list[Iterable[tuple[int, Message | SiteWeather]]] = [
        *(((message.issued, message) for message in messages) for messages in _of_sites(histories)),
        *(history.timeline() for history in histories),
    ]
    return iter(heapq.merge(*feeds, key=_TIME))


def message_count(histories: Sequence[History]) -> int:
    """The length of their `timeline`."""
    return sum(map(len, histories)) + sum(map(len, _of_sites(histories)))


def _of_sites(histories: Sequence[History]) -> Iterable[Sequence[SiteWeather]]:
    return {each.site_weather[0].site: each.site_weather for each in histories if each.site_weather}.values()
