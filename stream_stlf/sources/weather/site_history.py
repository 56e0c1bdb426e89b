"""A site's past as the messages that it would have been sent, none of which knows what came later."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import overload

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.messages import SiteWeather
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.sources.weather.open_meteo import (
    IRRADIANCE,
    PREVIOUS_DAYS,
    TEMPERATURE,
    VARIABLES,
    WIND_DIRECTION,
    Hourly,
    site_message,
)

_FORECAST_EVERY = 6 * HOUR
_PUBLISHED_AFTER = 6
"""A model's run is dated by its start, and is taken to be out so many hours later."""

_LEADS = np.arange(1, 24 * PREVIOUS_DAYS - _PUBLISHED_AFTER)
_AGES = (_LEADS + _PUBLISHED_AFTER) // 24
"""For each lead in hours, the newest previous run that was out in time, counted from 0 for that of one day before."""


@dataclass(frozen=True, eq=False)
class SiteHistory(Sequence[SiteWeather]):
    """Messages from `first` to `last`: each hour's observations and, every sixth hour, a forecast.

    `observed[hour, variable]` and `foreseen[hour, age, variable]` begin at the stamp `start`, which is a midnight.
    Messages are made when they are asked for, so that years of many sites fit in memory.

    A reading is complete one `interval` after its stamp, and the message with that stamp may know what had happened by
    then. So an hour's mean irradiance, and the way to the next hour's values, are told at the hour's last interval.
    """

    site: str
    start: int
    observed: Doubles
    foreseen: Doubles
    first: int
    last: int
    interval: int
    latest: tuple[SiteWeather, ...] = ()
    """The forecast of today, if it follows."""

    @cached_property
    def forecast_days(self) -> int:
        """On how many of its days a forecast was issued."""
        return len({issued // DAY for issued in self._issues.tolist() if np.isfinite(self._forecast(issued)).any()})

    def __len__(self) -> int:
        return len(self._issues) + len(self.latest)

    @overload
    def __getitem__(self, index: int) -> SiteWeather: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[SiteWeather]: ...
    def __getitem__(self, index: int | slice) -> SiteWeather | Sequence[SiteWeather]:
        if isinstance(at := range(len(self))[index], range):
            return [self[each] for each in at]
        if at >= len(self._issues):
            return self.latest[at - len(self._issues)]
        return self._message(self._issues.item(at))

    @cached_property
    def _issues(self) -> Integers:
        """The times at which there is something to say."""
        times = np.arange(self.start, self.start + HOUR * len(self.observed), self.interval)
        times = times[(times > self.first - self.interval) & (times <= self.last)]
        return times[np.array([bool(self._message(issued).stamps) for issued in times.tolist()], np.bool_)]

    def _message(self, issued: int) -> SiteWeather:
        hour, into = divmod(issued - self.start, HOUR)
        on_the_hour, between = np.full((2, len(VARIABLES)), np.nan)
        if into == 0:
            on_the_hour[:IRRADIANCE] = self.observed[hour, :IRRADIANCE]
        if is_last := into + self.interval == HOUR:
            on_the_hour[IRRADIANCE] = self.observed[hour, IRRADIANCE]
        # Between the hours a meter has the forecast. Where there is none, it does best with the newest observation.
        if into and not np.isfinite(self.foreseen[hour : hour + 1, :, TEMPERATURE]).any():
            between[:IRRADIANCE] = self.observed[hour, :IRRADIANCE]
            if is_last and hour + 1 < len(self.observed):
                rise = (self.observed[hour + 1] - between) * into / HOUR
                between[:WIND_DIRECTION] += np.nan_to_num(rise[:WIND_DIRECTION]).round(2)
        ahead = self._forecast(issued)
        stamps = np.concatenate([[issued - into, issued], issued + HOUR * _LEADS[: len(ahead)]])
        return site_message(self.site, issued, Hourly(stamps, np.vstack([on_the_hour, between, ahead])))

    def _forecast(self, issued: int) -> Doubles:
        hour = (issued - self.start) // HOUR
        count = 0 if issued % _FORECAST_EVERY else max(0, len(self.foreseen) - hour - 1)
        return self.foreseen[hour + _LEADS[:count], _AGES[:count]]
