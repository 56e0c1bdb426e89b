"""Meters run offline, where training happens in line."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import Message, SiteWeather, rows_of
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.engine.pipeline import Listener
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import run_job

_PROGRESS_EVERY = 512


def feed(meter: Meter, message: Message, site: Site = NO_SITE) -> Outcome:
    """`meter.receive`, running the pending training job first if the message needs its result."""
    if meter.awaits_training(message):
        meter.deliver(run_job(meter.training_job()))
    return meter.receive(message, site)


def run_history(
    history: History,
    settings: MeterSettings,
    extra: Mapping[str, MemberFactory] | None = None,
    listener: Listener | None = None,
    progress: Callable[[int], None] | None = None,
    on_issue: Callable[[Timeline], None] | None = None,
) -> Meter:
    """The meter after all of `history`. `progress` is told how many more messages are done."""
    meter = Meter(history.meter, settings, extra or {})
    meter.timeline.listener, meter.timeline.on_issue = listener, on_issue
    if settings.weather == "perfect":
        meter.timeline.weather.foresee(*_observations(history.site_weather))
        meter.timeline.weather.foresee(history.stamps, history.weather)
    count, site = 0, NO_SITE
    for _, message in timeline([history]):
        if isinstance(message, SiteWeather):
            site = site.after(message)
            continue
        feed(meter, message, site)
        count += 1
        if progress and count % _PROGRESS_EVERY == 0:
            progress(_PROGRESS_EVERY)
    if progress:
        progress(count % _PROGRESS_EVERY)
    meter.take_up(site)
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
