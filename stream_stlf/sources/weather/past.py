"""Fetching the past of sites: from the cache where it has it, and otherwise from Open-Meteo."""

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import Progress

from stream_stlf.core.arrays import Doubles
from stream_stlf.core.messages import SiteWeather, format_stamp
from stream_stlf.exceptions import WeatherError
from stream_stlf.files.notes import counted
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.settings.weather import PastSettings
from stream_stlf.sources.weather import open_meteo
from stream_stlf.sources.weather.cache import CachedYear, default_folder, lay, years_of
from stream_stlf.sources.weather.open_meteo import PREVIOUS_DAYS, VARIABLES, Hourly, Place, Query, at_starts
from stream_stlf.sources.weather.site_history import SiteHistory
from stream_stlf.sources.weather.transport import NotInPlanError, RefusedError, Transport

MOST_PAST_DAYS = 92
RECENT_DAYS = 7
"""The archive is some days behind. The forecast service has these, and they are not cached."""


class Span(NamedTuple):
    """A site's place, and the first and the last stamp for which its weather is wanted."""

    place: Place
    first: int
    last: int


class Past:
    """The weather of `spans`, fetched at once, with a progress bar on a terminal. Raises `WeatherError`."""

    def __init__(self, spans: Mapping[str, Span], settings: PastSettings) -> None:
        self._spans, self._transport, self._now = spans, Transport(settings), int(time.time())
        self._url = settings.weather_url
        self._folder = Path(settings.weather_cache).expanduser() if settings.weather_cache else default_folder()
        self._settled = self._now // DAY - RECENT_DAYS
        self._failure: str | None = None
        self._cut = ""
        console = Console(stderr=True)
        with Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal) as bar:
            self._bar = bar
            self._observed, self._latest = self._observations()
            self._foreseen = self._forecasts() if settings.past_forecasts else {}

    def of(self, site: str, first: int, last: int, interval: int, ahead: bool = False) -> SiteHistory:
        """A site's messages between two stamps. With `ahead`, today's forecast follows if `last` is recent."""
        foreseen = self._foreseen.get(site, np.empty((0, PREVIOUS_DAYS, len(VARIABLES))))
        start, latest = self._days(site, HOUR).start * DAY, self._latest.get(site)
        follows = (latest,) if latest and latest.stamps and ahead and last >= self._settled * DAY else ()
        last = min(last, self._now)
        if not (history := SiteHistory(site, start, self._observed[site], foreseen, first, last, interval, follows)):
            raise WeatherError(f"the weather service has nothing for site {site!r} from {format_stamp(first)} on")
        return history

    def summary(self, histories: Collection[SiteHistory]) -> str:
        """One line that says which weather these hold."""
        days = sum(each.last // DAY - each.first // DAY + 1 for each in histories)
        foreseen = sum(each.forecast_days for each in histories)
        forecasts = f"past forecasts on {foreseen / days:.0%} of the days" if foreseen else "no past forecasts"
        return (
            f"weather of {counted(len({each.site for each in histories}), 'site')} from Open-Meteo: observations, "
            + "today's forecast, " * any(each.latest for each in histories)
            + f"and {forecasts}"
            + f" ({self._failure})" * bool(self._failure)
            + self._cut
        )

    def _days(self, site: str, beyond: int) -> range:
        span = self._spans[site]
        return range(min(span.first, self._now) // DAY, (min(span.last, self._now) + beyond) // DAY + 1)

    def _observations(self) -> tuple[dict[str, Doubles], dict[str, SiteWeather]]:
        days = {site: self._days(site, HOUR) for site in self._spans}
        observed = {site: np.full((24 * len(each), len(VARIABLES)), np.nan) for site, each in days.items()}
        old = {site: range(each.start, min(each.stop, self._settled)) for site, each in days.items()}
        past_days = RECENT_DAYS
        try:
            self._fill(observed, open_meteo.archive, old, "Fetching the weather")
        except NotInPlanError:
            if (past_days := MOST_PAST_DAYS) <= self._now // DAY - max(each.stop for each in days.values()):
                raise
            self._cut = f"; this plan has no archive, so there is weather for the last {past_days} days only"
        recent, latest = [site for site, each in days.items() if each.stop > self._now // DAY - past_days], {}
        query = open_meteo.latest(past_days)
        for sites in open_meteo.batches(query, recent):
            for site, hours in zip(sites, self._fetch(query, sites), strict=True):
                lay(hours, days[site].start, observed[site])
                latest[site] = open_meteo.site_message(site, self._now, Hourly(hours.stamps, at_starts(hours.values)))
        return {site: at_starts(values) for site, values in observed.items()}, latest

    def _forecasts(self) -> dict[str, Doubles]:
        """A run can do without these, so a failure only leaves them missing."""
        days = {site: self._days(site, PREVIOUS_DAYS * DAY) for site in self._spans}
        shape = (PREVIOUS_DAYS, len(VARIABLES))
        foreseen = {site: np.full((24 * len(each), np.prod(shape)), np.nan) for site, each in days.items()}
        self._fill(foreseen, open_meteo.previous_runs, days, "Fetching past forecasts", optional=True)
        return {site: at_starts(values.reshape(-1, *shape)) for site, values in foreseen.items()}

    def _fill(
        self,
        arrays: Mapping[str, Doubles],
        query_of: Callable[[range], Query],
        days: Mapping[str, range],
        label: str,
        optional: bool = False,
    ) -> None:
        """Fill each site's array, which starts with its `days`. Sites that lack the same days share requests."""
        kind = query_of(range(1))

        def cached(site: str, year: range) -> CachedYear:
            identity = (self._url, kind.path, kind.columns, self._spans[site].place)
            return CachedYear(self._folder, identity, year, len(kind.columns))

        lacking: dict[tuple[range, range], list[str]] = defaultdict(list)
        for site, wanted in days.items():
            for year, part in years_of(wanted):
                lay((kept := cached(site, year)).hours, wanted.start, arrays[site])
                if missing := kept.missing(part):
                    lacking[year, missing].append(site)
        requests = [
            (*key, each) for key, sites in lacking.items() for each in open_meteo.batches(query_of(key[1]), sites)
        ]
        # The newest first, since a limit may be reached. No forecasts were kept before a year that has none.
        requests.sort(key=lambda request: -request[1].start)
        ended = set[str]()
        for year, missing, asked in self._bar.track(requests, description=label):
            for site in ended.intersection(asked):
                cached(site, year).add(Hourly(np.empty(0, np.int64), np.empty((0, len(kind.columns)))), list(missing))
            if not (sites := [site for site in asked if site not in ended]):
                continue
            try:
                answers = self._fetch(query_of(missing), sites)
            except WeatherError as error:
                if not optional:
                    raise
                self._failure = str(error)
                if type(error) is RefusedError:  # as for a year before the first that is kept
                    continue
                return
            for site, hours in zip(sites, answers, strict=True):
                lay(hours, days[site].start, arrays[site])
                # A day that is null in the archive may yet be filled in. One without forecasts stays so.
                known = set((hours.stamps[np.isfinite(hours.values).any(axis=1)] // DAY).tolist())
                final = [day for day in missing if day < self._settled and (optional or day in known)]
                cached(site, year).add(hours, final)
                if optional and len(final) > MOST_PAST_DAYS and not known:
                    ended.add(site)

    def _fetch(self, query: Query, sites: Sequence[str]) -> list[Hourly]:
        return open_meteo.fetch(self._transport, query, [self._spans[site].place for site in sites])
