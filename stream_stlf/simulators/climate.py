"""A region's synthetic weather, and the forecasts that are made of it."""

from collections.abc import Iterator

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.messages import SiteWeather, WeatherForecast
from stream_stlf.engine.weather.almanac import clear_sky
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.settings.values import DAY

YEAR = 365.2425 * DAY
_USUAL_CLEARNESS = 0.7
"""The share of a clear sky's irradiance that gets through the clouds."""
_CLOUD_SKILL_HOURS = 96
_WEEK_HOURS = 168

_Columns = dict[str, tuple[float, ...]]


class Climate:
    """A northern, temperate climate, with spells of weather that last a few days.

    `hourly` has each variable at `hours`: the temperature, and the irradiance if the grid has solar.
    """

    def __init__(self, hours: Integers, local_hour: Doubles, settings: GridSettings, region: int) -> None:
        self._hours, self._seed, self._region = hours, settings.seed, region
        self._spacing = 1 if settings.solar else 3
        """Hours between a forecast's points. The sun moves too fast for three."""
        season = -10 * np.cos(2 * np.pi * (hours - 20 * DAY) / YEAR)
        spells = 3.5 * correlated(self._random(1), len(hours), 72)
        temperature = 13 + season + 4 * np.cos(2 * np.pi * (local_hour - 15) / 24) + spells
        if settings.heat_wave:
            before, days, degrees = settings.heat_wave
            elapsed = np.clip(((hours - hours[0]) / DAY - before) / days, 0, 1)
            temperature += degrees * np.sin(np.pi * elapsed)
        self.hourly: dict[str, Doubles] = {"temperature": temperature}
        if settings.solar:
            self._clear_sky = clear_sky(hours, *settings.location)
            self._clearness = np.clip(_USUAL_CLEARNESS + 0.25 * correlated(self._random(3), len(hours), 18), 0.1, 1)
            self.hourly["irradiance"] = self._clear_sky * self._clearness

    def felt_temperature(self) -> Doubles:
        """Buildings take hours to follow the air."""
        air = self.hourly["temperature"]
        return np.asarray(air[0] + _smoothed(air - air[0], 4))

    def forecasts(self, meter: str, last: int) -> tuple[tuple[int, WeatherForecast], ...]:
        """A meter's own: one a day, until the stamp `last`."""
        issues = self._issues(last, every=24, observed=0)
        return tuple((issued, WeatherForecast(meter, stamps, columns)) for issued, stamps, columns in issues)

    def site_messages(self, site: str, last: int) -> tuple[SiteWeather, ...]:
        """Four a day, each with the hours that were observed since the one before."""
        return tuple(SiteWeather(site, *issue) for issue in self._issues(last, every=6, observed=6))

    def _issues(self, last: int, every: int, observed: int) -> Iterator[tuple[int, tuple[int, ...], _Columns]]:
        """Each issue has the last `observed` hours, and the coming week with an error that grows with the lead."""
        rng, ahead = self._random(2), np.arange(self._spacing if observed else 0, _WEEK_HOURS + 1, self._spacing)
        for issue in np.flatnonzero(self._hours <= last)[::every].tolist():
            past, future = np.arange(max(0, issue + 1 - observed), issue + 1), issue + ahead
            drift = np.cumsum(rng.normal(0, 0.3 * np.sqrt(self._spacing / 3), len(ahead)))
            expected = {"temperature": self.hourly["temperature"][future] + drift}
            if "irradiance" in self.hourly:
                foreseen = (self._clearness[future] - _USUAL_CLEARNESS) * np.exp(-ahead / _CLOUD_SKILL_HOURS)
                expected["irradiance"] = self._clear_sky[future] * (_USUAL_CLEARNESS + foreseen)
            columns = {
                name: tuple(np.concatenate([self.hourly[name][past], values]).round(1).tolist())
                for name, values in expected.items()
            }
            yield int(self._hours[issue]), tuple(self._hours[np.concatenate([past, future])].tolist()), columns

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream, self._region])


def correlated(rng: np.random.Generator, count: int, memory: int) -> Doubles:
    """Noise of unit variance that remembers about `memory` steps."""
    return np.asarray(_smoothed(rng.standard_normal(count), memory) * np.sqrt(2 * memory))


def _smoothed(values: Doubles, memory: int) -> Doubles:
    weights = np.exp(-np.arange(6 * memory) / memory)
    return np.convolve(values, weights / weights.sum())[: len(values)]
