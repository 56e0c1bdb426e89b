"""`stlf weather`."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, output
from stream_stlf.cli.reading import say
from stream_stlf.core.messages import SiteWeather
from stream_stlf.exceptions import SettingsError
from stream_stlf.service import shell
from stream_stlf.service.edits import Edits
from stream_stlf.settings.config import Config
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import HttpSettings
from stream_stlf.settings.values import DAY, seconds
from stream_stlf.settings.weather import PastSettings, PollSettings

_Sites = Mapping[str, tuple[float, ...]]


@command("weather")
def weather(
    fleet: FleetSettings,
    provider: PastSettings,
    polling: PollSettings,
    kafka: KafkaSettings,
    http: HttpSettings,
    resolved: Config,
    once: Annotated[bool, typer.Option("--once", help="Poll once, and stop.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write CSV here, or JSON Lines to a .jsonl, and not to Kafka.")
    ] = None,
    start: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="With --out: history from this day.")
    ] = None,
    end: Annotated[
        datetime | None, typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help="Its last day. [default: today]")
    ] = None,
) -> None:
    """Poll Open-Meteo for the sites of --meter-list or --location, and send their weather to Kafka.

    The data is Open-Meteo.com's, under CC BY 4.0. Its free service is for non-commercial use only.
    """
    from stream_stlf.sources.weather.open_meteo import LICENCE
    from stream_stlf.sources.weather.poller import Poller

    if (end and not start) or (start and not out):
        raise SettingsError("history needs --start and --out; `stlf replay` sends that file to Kafka")
    sites = _sites_of(fleet)
    check_writable(out)
    say(LICENCE)
    if unplaced := sorted(set(fleet.listed.columns.get("site", ())) - {None, *sites}):
        say(f"sites without coordinates get no weather from here: {len(unplaced)}, such as {unplaced[0]!r}")
    if out and start:
        _write(_history(sites, provider, start, end, int(seconds(fleet.defaults.interval or "15m"))), out)
    elif out:
        Poller(sites, provider, polling, (messages := list[SiteWeather]()).extend).poll()
        _write(messages, out)
    else:
        _poll(Edits(fleet, resolved), provider, polling, kafka, http, once)


def _sites_of(fleet: FleetSettings) -> _Sites:
    if not (sites := fleet.sites()):
        raise SettingsError("no site has coordinates: give --location, or a --meter-list with latitude and longitude")
    return sites


def _poll(
    edits: Edits, provider: PastSettings, polling: PollSettings, kafka: KafkaSettings, http: HttpSettings, once: bool
) -> None:
    from stream_stlf.core.codec import encode
    from stream_stlf.service.broker.clients import Clients, reaching
    from stream_stlf.service.broker.producer import Producer
    from stream_stlf.service.monitoring.logs import start_log
    from stream_stlf.sources.weather.poller import Poller

    def deliver(messages: Sequence[SiteWeather]) -> None:
        # A new producer each time finds partitions that were added, and carries nothing over from an outage.
        with reaching(kafka) as clients, Producer(clients) as producer:
            for message in messages:
                producer.broadcast(message.site.encode(), encode(message))

    Clients(kafka)  # A wrong certificate or a missing password shows now.
    poller = Poller(_sites_of(edits.fleet), provider, polling, deliver)
    if once:
        start_log(polling.log_level)
        poller.poll()
        return
    with shell.shell(http.http, polling.log_level) as server:
        shell.report_on(server, lambda: (*poller.collect(), *edits.collect()), poller)
        edits.prepare = lambda fleet: poller.follow(_sites_of(fleet))
        edits.start(poller.stopping)
        shell.run(poller)


def _history(
    sites: _Sites, settings: PastSettings, start: datetime, end: datetime | None, interval: int
) -> Iterable[SiteWeather]:
    from stream_stlf.sources.weather.past import Past, Span

    now = datetime.now(UTC)
    first, last = (int(day.replace(tzinfo=UTC).timestamp()) // DAY * DAY for day in (start, end or now))
    if not 0 <= first <= min(last, now.timestamp()):
        raise SettingsError("--start must lie from 1970 to today, and not after --end")
    last += DAY - 1
    past = Past({site: Span(place, first, last) for site, place in sites.items()}, settings)
    histories = [past.of(site, first, last, interval, ahead=last >= now.timestamp()) for site in sites]
    say(past.summary(histories))
    return (message for history in histories for message in history)


def _write(messages: Iterable[SiteWeather], path: Path) -> None:
    from stream_stlf.sources.weather.export import write_lines, write_table

    with output(path) as stream:
        (write_lines if {".jsonl", ".ndjson", ".json"} & set(path.suffixes) else write_table)(messages, stream)
