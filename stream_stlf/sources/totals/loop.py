"""The loop of `stlf totals`: members' readings from the topic, and the portfolios' into it."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing

from kafka import KafkaAdminClient
from kafka.errors import KafkaError
from prometheus_client.core import Metric

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Effect, Reading
from stream_stlf.exceptions import StlfError
from stream_stlf.service.broker.clients import Clients, explain
from stream_stlf.service.broker.producer import Producer
from stream_stlf.service.broker.topics import describe
from stream_stlf.service.edits import Edits
from stream_stlf.service.monitoring.metrics import counter, gauge
from stream_stlf.service.monitoring.probes import Probes, Unread
from stream_stlf.service.worker.backlog import Backlog
from stream_stlf.service.worker.whole_topic import WholeTopic
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import StreamSettings
from stream_stlf.settings.values import DAY, seconds
from stream_stlf.sources.totals.totals import Totals

log = logging.getLogger(__name__)

_READ_AGAIN = 35 * DAY
_QUIET, _SAVE_EVERY = 1.0, 5.0
"""Seconds: without a reading, after which totals are given; and between two notes in Kafka of how far it has got."""
_KINDS = ("member_reading", "total", "effect")


class TotalsLoop:
    """It keeps only its offsets. After a start it reads the weeks before them again, and writes nothing for those."""

    def __init__(self, kafka: KafkaSettings, settings: StreamSettings, edits: Edits) -> None:
        self._clients, self._settings, self._edits = Clients(kafka), settings, edits
        self.stopping, self.probes = threading.Event(), Probes(seconds(settings.stall_timeout))
        self._counts, self._lags, self._newest = Counter[str](), dict[int, int](), dict[str, Reading]()

    def run(self) -> None:
        """Work until `stopping` is set. After a failure of Kafka, or a change of the topic, start again."""
        while not self.stopping.is_set():
            try:
                with Producer(self._clients) as producer, closing(self._open()) as topic:
                    self._follow(topic, producer)
            except (KafkaError, StlfError) as error:
                log.warning("%s; starting again", problem := f"Kafka at {self._clients.address}: {explain(error)}")
                self.probes.turn(problem, {})
                self.stopping.wait(2)

    def collect(self) -> Iterator[Metric]:
        """Its metrics."""
        newest = dict(self._newest)
        yield counter("totals_messages", "Messages read and written.", "kind", _KINDS, self._counts)
        yield gauge("totals_lag_messages", "Messages not yet read.", [], [([], sum(self._lags.values()))])
        shares = (([name], total.share or 0) for name, total in newest.items())
        yield gauge("totals_share_ratio", "How much of the newest total was really read.", ["portfolio"], shares)
        stamps = (([name], total.stamp) for name, total in newest.items())
        yield gauge("totals_newest_timestamp_seconds", "The stamp of the newest total.", ["portfolio"], stamps)
        yield from self._edits.collect()

    def _open(self) -> WholeTopic:
        inputs = self._edits.fleet.inputs
        return WholeTopic(
            self._clients, lambda number: Backlog(number, self._settings, inputs), f"{self._settings.group}-totals"
        )

    def _follow(self, topic: WholeTopic, producer: Producer) -> None:
        totals, done = Totals(self._edits.fleet), topic.resume(1000 * _READ_AGAIN)
        saved_at = read_at = time.monotonic()
        while not self.stopping.is_set():
            for entry in topic.poll():
                if done and entry.record.offset >= done.get(entry.record.partition, 0):
                    done = {}
                if entry.message:
                    if due := totals.take(entry.message):
                        self._write(due, None if done else producer)
                    if entry.meter in totals.ledger.members:
                        self._counts["member_reading"], read_at = self._counts["member_reading"] + 1, time.monotonic()
            self._lags, now = topic.lags, time.monotonic()
            if totals.fleet is not self._edits.fleet:
                totals.configure(self._edits.fleet)
            if not any(self._lags.values()) and now - read_at > _QUIET:
                self._write(totals.flush(), producer)
                done = {}
            if not done and now - saved_at > _SAVE_EVERY:
                producer.flush()
                if not any(each.changed for each in totals.portfolios.values()):  # Or else they would count as given.
                    topic.commit()
                with closing(self._clients.open(KafkaAdminClient)) as admin:
                    if describe(admin, self._clients.settings.topic) != topic.topic:
                        return
                saved_at = now
            unread = {number: Unread((topic.offsets[number], ""), None) for number, lag in self._lags.items() if lag}
            self.probes.turn("reading the last weeks again" if done else None, unread)

    def _write(self, messages: Sequence[Reading | Effect], producer: Producer | None) -> None:
        for message in messages:
            if isinstance(message, Reading) and message.stamp >= self._newest.get(message.meter, message).stamp:
                self._newest[message.meter] = message
            if producer:
                producer.send(message.meter.encode(), encode(message))
                self._counts["total" if isinstance(message, Reading) else "effect"] += 1
