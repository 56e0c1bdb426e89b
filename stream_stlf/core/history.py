"""Readings in bulk, as files hold them and simulators make them."""

import heapq
import itertools
import math
import operator
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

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
    """The meter's other messages, in time order: effects and outside forecasts."""
    shares: NDArray[np.float64] | None = None
    """For a portfolio: how much of each load was really read."""

    recorded: Sequence[Arrival] = ()
    """After all that: what a topic has had for the meter and its site, in the order in which a worker met it."""
    as_of: float = math.inf
    """Nothing counts that was known only later."""

    def __len__(self) -> int:
        """The number of messages."""
        return int(np.isfinite(self.load).sum()) + len(self.weather_forecasts) + len(self.others) + len(self.recorded)

    def known_by(self, time: float) -> "History":
        """A reading is known when its interval has ended, and so is the weather beside it."""
        if time == math.inf:
            return self
        kept = self.stamps + _spacing(self) <= time
        return replace(
            self, stamps=self.stamps[kept], load=self.load[kept], as_of=time,
            weather={name: values[kept] for name, values in self.weather.items()},
            site_weather=[each for each in self.site_weather if each.issued <= time],
            shares=None if self.shares is None else self.shares[kept],
        )  # fmt: skip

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
    merged = itertools.chain(heapq.merge(*streams, key=_TIME), *(each.recorded for each in histories))
    as_of = min((each.as_of for each in histories), default=math.inf)
    return merged if as_of == math.inf else (each for each in merged if each.time <= as_of)


def _arriving(history: History, delay: float | None) -> Generator[Arrival, None, None]:
    wait = 0.0 if delay is None else delay + _spacing(history)
    return (Arrival(each.stamp + wait, each) for each in history.readings())


def _spacing(history: History) -> float:
    return float(np.median(np.diff(history.stamps))) if len(history.stamps) > 1 else 0.0


def message_count(histories: Sequence[History]) -> int:
    """The length of their `timeline`."""
    return sum(map(len, histories)) + sum(map(len, _of_sites(histories)))


def _of_sites(histories: Sequence[History]) -> Iterable[Sequence[SiteWeather]]:
    return {each.site_weather[0].site: each.site_weather for each in histories if each.site_weather}.values()
