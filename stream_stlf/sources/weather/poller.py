"""The loop of `stlf weather`: each site's newest weather, again and again, with any hours that were missed."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from prometheus_client.core import Metric

from stream_stlf.core.messages import SiteWeather
from stream_stlf.exceptions import StlfError
from stream_stlf.service.monitoring.metrics import counter, gauge
from stream_stlf.settings.values import DAY, HOUR, MINUTE, seconds
from stream_stlf.settings.weather import MAX_PAST_DAYS, PollSettings, ProviderSettings
from stream_stlf.sources.weather import open_meteo
from stream_stlf.sources.weather.open_meteo import TEMPERATURE, Hourly, Place
from stream_stlf.sources.weather.transport import OUTCOMES, LimitedError, RefusedError, Transport

log = logging.getLogger(__name__)

_FIRST_RETRY = MINUTE
_LONGEST_BLOCK = 5 * MINUTE
"""What the broker may take over a batch. With the time-out of a request, it is the sign of a stuck loop."""


class Poller:
    """`deliver` stores a batch of messages for good, or raises `StlfError`. Only then do their hours count as sent."""

    def __init__(
        self,
        sites: Mapping[str, Place],
        provider: ProviderSettings,
        settings: PollSettings,
        deliver: Callable[[Sequence[SiteWeather]], None],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._sites, self._edited, self._deliver, self._clock = sites, sites, deliver, clock
        self._every, self._patience = (
            seconds(settings.poll_every),
            _LONGEST_BLOCK + 2 * seconds(provider.weather_timeout),
        )
        self.stopping = threading.Event()
        self._transport = Transport(provider, self._pause)
        self._began = self._busy_since = clock()
        self._catch_up = seconds(settings.catch_up)
        self._sent_until = dict.fromkeys(sites, self._began - self._catch_up)
        """Each site's newest observation that has been delivered."""
        self._sent_at: dict[str, float] = {}
        self._values = {"known": 0, "null": 0}
        self._problem: str | None = "starting"
        if self._transport.is_free and (calls := len(sites) * DAY / self._every) > open_meteo.FREE_CALLS_A_DAY:
            log.warning("%d calls a day are past the free service's limit; raise --poll-every, or use a key", calls)

    def run(self) -> None:
        """Poll until `stopping` is set. After a failure the wait doubles, up to the time between polls."""
        retry = float(_FIRST_RETRY)
        while not self.stopping.is_set():
            try:
                self.poll()
            except StlfError as error:
                wait = max(min(retry, self._every), error.wait if isinstance(error, LimitedError) else 0.0)
                retry = min(2 * retry, self._every)
                if not self.stopping.is_set():
                    log.warning("%s; next attempt in %.0f s", error, wait)
            else:
                retry, wait = _FIRST_RETRY, min(self._sent_at.values()) + self._every - self._clock()
            for _ in range(math.ceil(wait)):  # by the second, to notice an edit
                if self._edited is not self._sites or self._pause(wait / math.ceil(wait)):
                    break

    def follow(self, sites: Mapping[str, Place]) -> None:
        """From any thread: poll these sites from now on, and the new or moved ones at once."""
        self._edited = sites

    def _take_edit(self) -> None:
        if (sites := self._edited) is not self._sites:
            kept = {site for site, place in sites.items() if self._sites.get(site) == place}
            self._sent_at = {site: at for site, at in self._sent_at.items() if site in kept}
            self._sent_until = {
                site: self._sent_until[site] if site in kept else self._clock() - self._catch_up for site in sites
            }
            self._sites = sites

    def poll(self) -> None:
        """Send the sites that are due, the longest waiting first. Raises `StlfError` if any was not sent."""
        self._take_edit()
        try:
            self._send_due()
        except StlfError as error:
            self._problem = str(error)
            raise
        self._problem = None

    def readiness(self) -> str | None:
        """Why the last poll did not serve every site, or None."""
        return self.health() or self._problem

    def health(self) -> str | None:
        """Why the process should be restarted, or None. An outage is no such reason."""
        return "the loop is stuck" if self._clock() - self._busy_since > self._patience else None

    def collect(self) -> Iterator[Metric]:
        """Its metrics."""
        oldest = min(self._sent_at.get(site, self._began) for site in self._sites)
        yield gauge("weather_sites", "The sites that are polled.", [], [([], len(self._sites))])
        yield gauge("weather_poll_seconds", "The time between polls.", [], [([], self._every)])
        yield gauge(
            "weather_unsent_seconds",
            "The longest that a site has gone without a message.",
            [],
            [([], self._clock() - oldest)],
        )
        yield counter(
            "weather_requests", "Requests to the weather service.", "outcome", OUTCOMES, self._transport.counts
        )
        yield counter("weather_values", "Values that it gave.", "kind", self._values, self._values)

    def _send_due(self) -> None:
        now = self._clock()
        # A site that is due soon comes along, so that a poll stays a few large requests.
        due = [site for site in self._sites if now - self._sent_at.get(site, -math.inf) >= self._every / 2]
        by_days: dict[int, list[str]] = {}
        for site in sorted(due, key=lambda site: self._sent_at.get(site, 0.0)):
            by_days.setdefault(min(int(now // DAY - self._sent_until[site] // DAY), MAX_PAST_DAYS), []).append(site)
        refusal = None
        for past_days, waiting in by_days.items():
            query = open_meteo.latest(max(past_days, 0))
            for sites in open_meteo.batches(query, waiting):
                try:
                    self._send(sites, open_meteo.fetch(self._transport, query, [self._sites[site] for site in sites]))
                except RefusedError as error:
                    refusal = error
        if refusal:
            raise refusal
        log.info("sent the weather of %d site%s", len(due), "s" * (len(due) != 1))

    def _send(self, sites: Sequence[str], answers: Sequence[Hourly]) -> None:
        now = self._clock()
        messages, newest = [], {}
        for site, (stamps, values) in zip(sites, answers, strict=True):
            self._values["null"] += (nulls := int(np.isnan(values).sum()))
            self._values["known"] += values.size - nulls
            if np.isfinite(values[:, TEMPERATURE]).any():
                messages.append(open_meteo.site_message(site, int(now), Hourly(stamps, open_meteo.at_starts(values))))
                # The hour before, since the last one's irradiance was not complete.
                observed = stamps[np.isfinite(values[:, TEMPERATURE]) & (stamps <= now)] - HOUR
                newest[site] = float(observed.max(initial=int(self._sent_until[site])))
        if messages:
            self._deliver(messages)
        self._sent_until |= newest
        self._sent_at |= dict.fromkeys(newest, now)
        if empty := [site for site in sites if site not in newest]:
            raise RefusedError(f"the weather service has no temperatures for site {empty[0]!r}")

    def _pause(self, wait: float) -> bool:
        self._busy_since = self._clock() + wait
        return self.stopping.wait(wait)
