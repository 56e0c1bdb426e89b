"""Meters run offline, where training happens in line."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import Arrival, Message, SiteWeather, rows_of
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.gates import Gates
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.engine.pipeline import Listener
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.engine.router import Router
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.training.jobs import run_job

MESSAGES_AT_ONCE = 512


def feed_run(meter: Meter, run: Sequence[Message], site: Site = NO_SITE, times: Sequence[float] = ()) -> list[Outcome]:
    """Give the meter the whole run, and do at once whatever it stops for."""
    outcomes: list[Outcome] = []
    while len(outcomes) < len(run):
        if meter.awaits_training(run[len(outcomes)]):
            meter.deliver(run_job(meter.training_job()))
        outcomes += meter.take(run[len(outcomes) :], site, times[len(outcomes) :])
        meter.learn_history()
    return outcomes


def feed(meter: Meter, message: Message, site: Site = NO_SITE) -> Outcome:
    """`feed_run` for one message."""
    return feed_run(meter, (message,), site)[0]


class Fleet:
    """The `meters` of a stream, each made when its first message comes."""

    def __init__(
        self, settings: FleetSettings, extra: Mapping[str, MemberFactory] | None = None, site: str | None = None
    ) -> None:
        """With a `site`, that serves every meter."""
        self.settings, self.extra = settings, extra or {}
        self.meters: dict[str, Meter] = {}
        self._site, self.router = site, Router(self._site_name)
        self.gates = Gates(self.meter, self.router)

    def meter(self, id: str) -> Meter:
        if id not in self.meters:
            self.meters[id] = Meter(id, self.settings.of(id), self.extra)
        return self.meters[id]

    def _site_name(self, id: str) -> str | None:
        return self._site or self.meter(id).settings.site_name

    def feed(self, stream: Iterable[Arrival]) -> Iterator[list[Outcome]]:
        """Feed the stream to its meters. Yields the outcomes of each run."""
        for stretch in self.gates.between(stream, MESSAGES_AT_ONCE):
            for run in self.router.route(stretch):
                times = [item.time * item.is_real for item in run.items] if run.items[-1].is_real else ()
                yield feed_run(self.meter(run.meter), run.messages, run.site, times)


def run_history(
    history: History,
    settings: MeterSettings,
    extra: Mapping[str, MemberFactory] | None = None,
    listener: Listener | None = None,
    progress: Callable[[int], None] | None = None,
    on_issue: Callable[[Timeline], None] | None = None,
    delay: float | None = None,
) -> Meter:
    """The meter after all of `history`. `progress` is told how many more messages are done."""
    fleet = Fleet(FleetSettings(settings), extra, history.site_weather[0].site if history.site_weather else None)
    meter = fleet.meter(history.meter)
    meter.timeline.listener, meter.timeline.on_issue = listener, on_issue
    if settings.weather == "perfect":
        meter.timeline.weather.foresee(*_observations(history.site_weather))
        meter.timeline.weather.foresee(history.stamps, history.weather)
    for outcomes in fleet.feed(timeline([history], delay or (0.0 if settings.gate == "arrival" else None))):
        if progress:
            progress(len(outcomes))
    if history.as_of < math.inf:
        fleet.gates.close(history.as_of + 0.5, bool(history.recorded))
    if not history.recorded:  # A worker publishes a site's new weather only with the meter's next message.
        meter.take_up(fleet.router.site_of(meter.id))
    return meter


def _observations(messages: Sequence[SiteWeather]) -> tuple[Integers, dict[str, Doubles]]:
    """All that a site observed: the stamps, and a column for each variable."""
    points: dict[int, dict[str, float]] = {}
    for message in messages:
        for stamp, weather in zip(message.stamps, rows_of(message.weather, len(message.stamps)), strict=True):
            if stamp <= message.issued:
                points.setdefault(stamp, {}).update(weather)
    names = dict.fromkeys(name for weather in points.values() for name in weather)
    columns = {name: np.array([weather.get(name, np.nan) for weather in points.values()]) for name in names}
    return np.array(list(points), np.int64), columns
