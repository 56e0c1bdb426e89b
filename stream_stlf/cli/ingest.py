"""`stlf ingest`."""

import sys
from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.exceptions import SettingsError
from stream_stlf.service import shell
from stream_stlf.settings.ingest import IngestSettings
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import ConsumerSettings, HttpSettings
from stream_stlf.settings.values import zone

if TYPE_CHECKING:
    from stream_stlf.sources.ingest.mapping import Mapper

_SHOWN_MESSAGES, _SHOWN_BYTES = 10, 200


@command("ingest")
def ingest(
    feed: IngestSettings,
    kafka: KafkaSettings,
    http: HttpSettings,
    settings: ConsumerSettings,
    fleet: FleetSettings,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print what the first messages become, and write nothing.")
    ] = False,
    resend: Annotated[
        bool, typer.Option("--resend", help="Map the source topic's dead letters again, and send their readings.")
    ] = False,
) -> None:
    """Turn another system's JSON, Avro or line protocol into readings.

    The table [ingest] of --config says where they are. Of the meters' settings, only --inputs and --interval count.
    """
    from stream_stlf.sources.ingest.mapping import Mapper

    if dry_run and resend:
        raise SettingsError("give --dry-run or --resend, not both")
    source, mapping = feed.source(kafka), MappingSettings.of_table(feed.ingest, fleet.inputs)
    mapper = Mapper(mapping, fleet, zone(settings.clock) if settings.clock else None)
    if dry_run:
        _show(source, mapper)
    elif resend:
        _resend(source.topic, kafka, mapper)
    else:
        with shell.shell(http.http, settings.log_level) as server:
            from stream_stlf.sources.ingest.loop import Ingester, log
            from stream_stlf.sources.ingest.metrics import ingest_metrics

            # By default apart from the workers' group, and from that of any other pair of topics.
            group = feed.source_group or f"{settings.group}.ingest.{source.topic}.{kafka.topic}"
            ingester = Ingester(source, kafka, group, settings, mapper)
            shell.report_on(server, lambda: ingest_metrics(ingester), ingester.probes)
            log.info("from %s to %s, in the group %s", source.topic, kafka.topic, group)
            shell.run(ingester)


def _show(source: KafkaSettings, mapper: "Mapper") -> None:
    from itertools import islice

    from stream_stlf.core.codec import encode
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.sources.ingest.once import first_messages

    record = None
    with reaching(source) as clients:
        for record, mapped in islice(first_messages(clients, mapper), _SHOWN_MESSAGES):
            start = record.value and record.value[:_SHOWN_BYTES]
            print(f"partition {record.partition}, offset {record.offset}: {start!r}", file=sys.stderr)
            for reading in mapped.readings:
                print(encode(reading).decode(), flush=True)
            if mapped.dropped:
                print(f"  dropped by where: {mapped.dropped}", file=sys.stderr)
            if refusal := mapped.refusal:
                print(f"  dead letter, {refusal.reason}: {refusal.detail!r}", file=sys.stderr)
    if record is None:
        print(f"the topic {source.topic} has no messages", file=sys.stderr)


def _resend(source_topic: str, kafka: KafkaSettings, mapper: "Mapper") -> None:
    from stream_stlf.core.codec import encode
    from stream_stlf.service.broker.clients import reaching
    from stream_stlf.service.broker.producer import Producer
    from stream_stlf.sources.ingest.once import letters_again

    left = Counter[str]()
    with reaching(kafka) as clients, Producer(clients) as producer:
        for mapped in letters_again(clients, source_topic, mapper):
            for reading in mapped.readings:
                producer.send(reading.meter.encode(), encode(reading))
            left.update(refusal.reason for refusal in mapped.refusals)
    refused = ", ".join(f"{reason} {count}" for reason, count in left.most_common()) or "none"
    print(f"sent {producer.sent:,} readings to {kafka.topic}; still refused: {refused}", file=sys.stderr)
