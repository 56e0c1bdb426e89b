"""`stlf replay` and `stlf simulate`."""

import sys
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.reading import Files, read
from stream_stlf.exceptions import SettingsError
from stream_stlf.files.fleet import read_fleet
from stream_stlf.settings.config import Config
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.simulation import (
    FEED_FAULTS,
    FaultSettings,
    ForeignSettings,
    GridSettings,
    PaceSettings,
    ScenarioSettings,
    SiteSettings,
)
from stream_stlf.settings.values import DAY

if TYPE_CHECKING:
    from collections.abc import Iterable

    from stream_stlf.core.history import History


@command("replay")
def replay(
    files: Files,
    kafka: KafkaSettings,
    pace: PaceSettings,
    faults: FaultSettings,
    reading: FileSettings,
    fleet: FleetSettings,
) -> None:
    """Send the history in FILE to Kafka, in time order over all its meters."""
    _send(read(files, reading, fleet, all_sites=True), kafka, pace, faults)


@command("simulate")
def simulate(
    _: ScenarioSettings,
    settings: Config,
    grid: GridSettings,
    sites: SiteSettings,
    faults: FaultSettings,
    foreign: ForeignSettings,
    kafka: KafkaSettings,
    pace: PaceSettings,
    out: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write here, not to standard output; .gz compresses.")
    ] = None,
) -> None:
    """Make a synthetic grid: a tidy file or, with --kafka, a feed.

    A tidy file cannot show --delivery or --message. With those, the feed's messages are written, one a line.
    """
    from stream_stlf.cli.offline import output
    from stream_stlf.files import write_tidy
    from stream_stlf.simulators.faults import with_meter_faults
    from stream_stlf.simulators.foreign import feed_of
    from stream_stlf.simulators.grid import synthetic_grid

    fleet = read_fleet({**msgspec.structs.asdict(sites), "location": grid.location}, settings.overrides)
    to_kafka = kafka.kafka is not None and out is None
    is_tidy = not (to_kafka or faults.delivery or foreign.message)
    histories = synthetic_grid(grid, lambda meter: fleet.of(meter).site_name, is_tidy or bool(foreign.message))
    if to_kafka:
        topic = foreign.source_topic if foreign.message else kafka.topic
        _send(histories, msgspec.structs.replace(kafka, topic=topic), pace, faults, foreign.message)
        return
    if of_the_feed := [kind for kind in faults.faults if kind in FEED_FAULTS]:
        raise SettingsError(f"a file cannot hold the fault {of_the_feed[0]!r}; send a feed with --kafka")
    if grid.weather_forecasts and is_tidy:
        raise SettingsError("a tidy file cannot hold weather forecasts; send a feed with --kafka")
    histories = (with_meter_faults(history, faults) for history in histories)
    with output(out) as file:
        if is_tidy:
            write_tidy(histories, file, variables=("temperature", "irradiance") if grid.solar else ("temperature",))
        else:
            values = (record.value for record in feed_of(list(histories), faults, foreign.message))
            file.writelines(f"{value.decode(errors='replace')}\n" for value in values if value)


def _send(
    histories: "Iterable[History]",
    kafka: KafkaSettings,
    pace: PaceSettings,
    faults: FaultSettings,
    message: str | None = None,
) -> None:
    from rich.console import Console
    from rich.progress import track

    from stream_stlf.core.history import message_count
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.service.broker.producer import Producer
    from stream_stlf.simulators.faults import with_meter_faults
    from stream_stlf.simulators.foreign import feed_of
    from stream_stlf.simulators.replay import in_real_time, paced

    meters = [with_meter_faults(history, faults) for history in histories]
    if str(pace.speed).lower() == "max" and any(
        len(each.stamps) and each.stamps[-1] > time.time() + DAY for each in meters
    ):
        print("some stamps lie in the future; a worker refuses those, unless --max-ahead allows", file=sys.stderr)
    injected: Counter[str] = Counter()
    feed = paced(feed_of(meters, faults, message, injected), pace.factor)
    if str(pace.speed).lower() == "live":
        feed = in_real_time(feed)
    elif sys.stderr.isatty():
        feed = iter(track(feed, "Sending", message_count(meters), console=Console(stderr=True), transient=True))
    with reaching(kafka) as clients, Producer(clients) as producer:
        for record in feed:
            (producer.broadcast if record.is_site else producer.send)(record.key, record.value)
    count = sum(bool(each.meter) for each in meters)
    summary = f"sent {producer.sent:,} messages for {count:,} meter{'s' * (count != 1)} to {kafka.topic}"
    if sites := len({each.site_weather[0].site for each in meters if each.site_weather}):
        summary += f", with the weather of {sites:,} site{'s' * (sites != 1)} in every partition"
    if injected:
        summary += "; faults of the feed: " + ", ".join(f"{kind} {count}" for kind, count in sorted(injected.items()))
    print(summary, file=sys.stderr)
