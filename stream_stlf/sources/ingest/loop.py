"""The process: fetch, map, send, and commit what was acknowledged. All that it knows is the group's offsets."""

import logging
import threading
import time
from collections import Counter
from contextlib import suppress

from kafka.errors import KafkaError

from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.consumer import GroupConsumer
from stream_stlf.service.broker.dead_letters import count_letters
from stream_stlf.service.monitoring.logs import Problem
from stream_stlf.service.monitoring.probes import Probes, Unread
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import ConsumerSettings
from stream_stlf.settings.values import seconds
from stream_stlf.sources.ingest.delivery import Batch, Delivery
from stream_stlf.sources.ingest.inbox import Inbox, in_order
from stream_stlf.sources.ingest.mapping import Mapper
from stream_stlf.sources.ingest.refusals import RegistryOutage

log = logging.getLogger(__name__)

_BATCH_READINGS, _LONGEST_MAPPING = 4000, 0.25
_IDLE_WAIT, _BLOCKED_WAIT = 0.1, 0.02
_ASK_EVERY = 1.0


class Ingester:
    """A member of the consumer group `group`. `run` does all the work on one thread."""

    def __init__(
        self, source: KafkaSettings, kafka: KafkaSettings, group: str, settings: ConsumerSettings, mapper: Mapper
    ) -> None:
        self.stopping = threading.Event()
        self.delivery, self._mapper = Delivery(Clients(kafka)), mapper
        self.consumer = GroupConsumer(Clients(source), group, seconds(settings.session_timeout), self.stopping)
        self.registry, self.probes = Problem("the schema registry is back"), Probes(seconds(settings.stall_timeout))
        self.messages, self.records, self.dead_letters = 0, Counter[str](), Counter[str]()
        self.lags: dict[int, int] = {}
        """The messages that are not delivered, in this member's partitions and in those that have no owner."""
        self._inboxes: dict[int, Inbox] = {}
        self._batch: Batch | None = None
        self._covered: list[tuple[Inbox, int | None]] = []
        """The offsets that the batch reaches."""
        self._unowned: dict[int, int | None] = {}
        self._ask_registry_at = self._ask_offsets_at = 0.0

    def run(self) -> None:
        """Work until `stopping` is set. Then commit what has been delivered, and leave the group."""
        wait = 0.0
        try:
            while not self.stopping.is_set():
                fetched = self.consumer.poll(wait)
                self._follow_assignments()
                for number, each in fetched.items():
                    self._inboxes[number].add(each)
                self._batch = batch = self._batch or self._next_batch()
                if delivered := self.delivery.deliver(batch):
                    self._finish(batch)
                for number, inbox in self._inboxes.items():
                    self.consumer.set_full(number, inbox.full)
                self.consumer.commit(self._offsets())
                self._note_progress()
                blocked = any(inbox.waiting for inbox in self._inboxes.values())
                wait = 0 if delivered and batch.messages else _BLOCKED_WAIT if blocked else _IDLE_WAIT
            self.consumer.commit(self._offsets(), wait=True)
        finally:
            self.consumer.close()
            self.delivery.close()

    def _follow_assignments(self) -> None:
        assignments = self.consumer.assignments
        self._inboxes = {
            number: inbox for number, inbox in self._inboxes.items() if inbox.assignment is assignments.get(number)
        }
        with suppress(KafkaError):  # The probes tell of it, and the next turn asks again.
            for number in sorted(assignments.keys() - self._inboxes.keys()):
                offset = self.consumer.committed(number)
                self.consumer.start(number, offset, self.consumer.topic.id)
                self._inboxes[number] = Inbox(assignments[number], self._mapper, offset)
                log.info("partition %d: reading from %s", number, "its start" if offset is None else f"offset {offset}")
            if time.monotonic() >= self._ask_offsets_at and self.consumer.problem is None:
                self._ask_offsets_at = time.monotonic() + _ASK_EVERY
                self._unowned = {number: self.consumer.committed(number) for number in self.consumer.unowned}

    def _next_batch(self) -> Batch:
        batch, began = Batch(), time.monotonic()
        if began >= self._ask_registry_at and len(self._inboxes) == len(self.consumer.assignments):
            try:
                for record, mapped in in_order(self._inboxes, self.consumer.drained):
                    batch.add(record, mapped, self.consumer.topic.id)
                    if len(batch.readings) >= _BATCH_READINGS or time.monotonic() - began > _LONGEST_MAPPING:
                        break
                self.registry.report(None)
            except RegistryOutage as outage:
                self.registry.report(str(outage))
                self._ask_registry_at = time.monotonic() + _ASK_EVERY
        self._covered = [(inbox, inbox.taken) for inbox in self._inboxes.values()]
        return batch

    def _finish(self, batch: Batch) -> None:
        self._batch = None
        for inbox, offset in self._covered:
            inbox.delivered = offset
        self.messages += batch.messages
        self.records.update(batch.unsent, sent=len(batch.readings))
        count_letters(self.dead_letters, batch.refusals)

    def _offsets(self) -> dict[int, int]:
        return {number: inbox.delivered for number, inbox in self._inboxes.items() if inbox.delivered is not None}

    def _note_progress(self) -> None:
        """Work out the lag, and tell the probes who waits for what."""
        consumer, topic_id = self.consumer, self.consumer.topic.id
        offsets = {number: offset for number, offset in self._unowned.items() if number in consumer.unowned}
        offsets |= {number: inbox.delivered for number, inbox in self._inboxes.items()}
        self.lags = {number: consumer.lag(number, offset, topic_id) for number, offset in offsets.items()}
        waits = "Kafka has not acknowledged their readings" if self._batch else None
        unread = {
            number: Unread((offset, topic_id), waits if number in self._inboxes else "they have no owner")
            for number, offset in offsets.items()
            if self.lags[number]
        }
        starting = "asking for the group's offsets" if len(self._inboxes) < len(consumer.assignments) else None
        self.probes.turn(consumer.problem or self.delivery.problem or self.registry.text or starting, unread)
