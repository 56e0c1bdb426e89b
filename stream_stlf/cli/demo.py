"""`stlf demo`."""

import math
import sys
from collections import Counter
from contextlib import ExitStack
from itertools import dropwhile, takewhile
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.reading import read
from stream_stlf.core.processes import cores
from stream_stlf.exceptions import FileError, SettingsError
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.ingest import IngestSettings
from stream_stlf.settings.lists import MeterList
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import TopicSettings
from stream_stlf.settings.service import ConsumerSettings, HttpSettings
from stream_stlf.settings.simulation import (
    Conditions,
    DemoSettings,
    FaultSettings,
    ForeignSettings,
    GridSettings,
    PaceSettings,
    ScenarioSettings,
)
from stream_stlf.settings.values import seconds
from stream_stlf.settings.web import WebSettings

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from stream_stlf.cli.demo_view import View
    from stream_stlf.core.history import History
    from stream_stlf.service.demo import Demo
    from stream_stlf.simulators.replay import Record

_SITES = ("north", "south")
_WATCHABLE_SPEED = 1800


@command("demo")
def demo(
    _: ScenarioSettings,
    settings: DemoSettings,
    conditions: Conditions,
    faults: FaultSettings,
    foreign: ForeignSettings,
    http: HttpSettings,
    web: WebSettings,
    fleet: FleetSettings,
    reading: FileSettings,
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE...]", help="Load files. Without any, a synthetic grid.")
    ] = None,
    exit_when_done: Annotated[
        bool, typer.Option("--exit", help="Stop when the feed is drained, and print the errors by model and lead.")
    ] = False,
) -> None:
    """Run the whole system on embedded servers: a broker, Valkey, a worker and a feed."""
    from stream_stlf.service.web.page import mount_page
    from stream_stlf.service.web.server import HttpServer

    default_speed = "max" if exit_when_done else _WATCHABLE_SPEED
    speed = PaceSettings(speed=default_speed if settings.speed is None else settings.speed).factor
    if foreign.message and not foreign.ingest:
        raise SettingsError("--message needs a table [ingest] that maps it, in the scenario or in --config")

    def starting(step: str) -> None:
        server.progress = step
        print(step[0].upper() + step[1:], file=sys.stderr)

    with HttpServer(http.http, readiness=lambda: "starting") as server, ExitStack() as stack:
        server.progress = "loading the libraries"
        mount_page(server)
        print(f"Page     {server.url}/\nMetrics  {server.url}/metrics", file=sys.stderr)
        # All that takes time comes after the page.
        from stream_stlf.service import demo as system
        from stream_stlf.service.monitoring.logs import start_log
        from stream_stlf.service.shell import on_stop_signal
        from stream_stlf.simulators.faults import with_meter_faults
        from stream_stlf.simulators.foreign import feed_of
        from stream_stlf.sources.totals.totals import with_portfolios

        starting("reading the files" if files else "making a synthetic grid")
        if files:
            histories = read(files, reading, fleet)
        else:
            histories = _synthetic(settings, conditions, fleet, exit_when_done, bool(foreign.message))
        histories = [with_meter_faults(history, faults) for history in histories if len(history.stamps)]
        histories = with_portfolios(histories, fleet, keep_counted=True)
        if not histories:
            raise FileError("there are no readings to send")
        first, last = min(each.stamps[0] for each in histories), max(each.stamps[-1] for each in histories)
        warm = first + min(seconds(settings.warm_after), 0.75 * (last - first))

        start_log("warning")
        view = _view(histories, not files)
        trainers = settings.trainers or min(4, cores(), len(histories))
        running = stack.enter_context(system.demo(fleet, server, web, trainers, starting))
        if foreign.message:
            _start_ingester(running, foreign, fleet)
        server.progress = None
        with view.watching(running):
            on_stop_signal(running.stop.set)
            finished = _play(running, view, lambda: feed_of(histories, faults, foreign.message), warm, speed)
            if finished and not exit_when_done:
                view.say(f"The feed has ended. {server.url} stays up until Ctrl-C.")
                running.wait(lambda: False, view.update)
    if exit_when_done and not finished:
        raise typer.Exit(130)


def _play(running: "Demo", view: "View", feed: "Callable[[], Iterator[Record]]", warm: float, speed: float) -> bool:
    """Race through the feed until the time `warm`, and go on at `speed`. False if it was stopped before its end."""
    from stream_stlf.simulators.replay import paced

    racing = takewhile(lambda record: record.time < warm or speed == math.inf, feed())
    finished = running.feed((record[1:] for record in racing), view.update)
    if not finished or speed == math.inf:
        return finished
    view.say(f"The meters are warm. The feed goes on at {speed:g} times real time; Ctrl-C stops it.")
    rest = paced(dropwhile(lambda record: record.time < warm, feed()), speed, running.stop)
    return running.feed((record[1:] for record in rest), view.update)


def _view(histories: "list[History]", synthetic: bool) -> "View":
    from stream_stlf.cli.demo_view import View
    from stream_stlf.core.history import message_count

    sites = Counter(each.site_weather[0].site for each in histories if each.site_weather)
    of_meters = sum(map(len, histories))
    return View(of_meters + TopicSettings().partitions * (message_count(histories) - of_meters), synthetic, sites)


def _start_ingester(running: "Demo", foreign: ForeignSettings, fleet: FleetSettings) -> None:
    """Put what `stlf ingest` runs between the feed and the worker."""
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.service.broker.producer import Producer
    from stream_stlf.service.demo import SESSION_TIMEOUT
    from stream_stlf.sources.ingest.loop import Ingester
    from stream_stlf.sources.ingest.mapping import Mapper

    mapper = Mapper(MappingSettings.of_table(foreign.ingest, fleet.inputs), fleet)
    source = IngestSettings(source_topic=foreign.source_topic).source(running.kafka)
    own = msgspec.structs.replace(running.kafka, topic=source.topic)
    with reaching(own) as clients, Producer(clients):  # An ingester does not create another system's topic.
        pass
    consumer = ConsumerSettings(session_timeout=SESSION_TIMEOUT)
    running.feed_through(Ingester(source, running.kafka, f"{consumer.group}.ingest", consumer, mapper), own)


def _list_sites(fleet: FleetSettings, count: int) -> None:
    """Share the synthetic meters out over sites, unless the user has."""
    from stream_stlf.simulators.grid import meter_ids

    meters = meter_ids(count)
    if not fleet.listed.rows and not any(fleet.of(meter).site_name for meter in meters):
        sites = [_SITES[row % len(_SITES)] for row in range(count)]
        fleet.listed = MeterList({meter: row for row, meter in enumerate(meters)}, {"site": sites})


def _synthetic(
    settings: DemoSettings, conditions: Conditions, fleet: FleetSettings, short: bool, is_foreign: bool
) -> "list[History]":
    """A foreign feed has only readings, with the weather in them."""
    from stream_stlf.simulators.grid import synthetic_grid

    if not is_foreign:
        _list_sites(fleet, settings.meters)
    grid = GridSettings(
        **msgspec.structs.asdict(conditions),
        meters=settings.meters,
        days=settings.days or (90 if short else 730),
        interval=fleet.defaults.interval or "30m",
        seed=settings.seed,
        timezone=fleet.defaults.timezone,
        holidays=fleet.defaults.holidays,
        weather_forecasts=not is_foreign,
    )
    return list(synthetic_grid(grid, lambda meter: fleet.of(meter).site_name, is_foreign))
