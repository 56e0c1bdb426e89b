"""Readings and dead letters on their way to Kafka."""

from collections import Counter
from dataclasses import dataclass, field

from kafka.consumer.fetcher import ConsumerRecord

from stream_stlf.core.codec import encode
from stream_stlf.exceptions import MessageError
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.dead_letters import dead_letter
from stream_stlf.service.broker.outbox import Outbox, Outgoing
from stream_stlf.service.broker.watches import TopicWatch
from stream_stlf.sources.ingest.mapping import Mapped


@dataclass
class Batch:
    """What some foreign messages have become. `unsent` counts the records that were dropped or refused."""

    messages: int = 0
    readings: list[Outgoing] = field(default_factory=list)
    letters: list[Outgoing] = field(default_factory=list)
    refusals: list[MessageError] = field(default_factory=list)
    unsent: Counter[str] = field(default_factory=Counter)

    def add(self, record: ConsumerRecord, mapped: Mapped, topic_id: str) -> None:
        """Take in one message."""
        self.messages += 1
        self.readings += [Outgoing(reading.meter.encode(), encode(reading)) for reading in mapped.readings]
        if mapped.dropped:
            self.unsent["dropped"] += mapped.dropped
        if refusal := mapped.refusal:
            self.unsent["refused"] += len(mapped.refusals)
            self.refusals.append(refusal)
            self.letters.append(dead_letter(record, refusal, topic_id, foreign=True))


class Delivery:
    """The topic of readings and its dead letters. They are created and watched as a worker does it."""

    def __init__(self, clients: Clients) -> None:
        kafka, self._watch = clients.settings, TopicWatch(clients)
        self._readings = Outbox(clients, "readings", kafka.topic, kafka.partitions)
        self._letters = Outbox(clients, "dead letters", kafka.dead_topic, 1)

    @property
    def problem(self) -> str | None:
        """Why nothing can be delivered, or None."""
        if unreachable := self._watch.problem.text:
            return f"readings cannot be delivered: {unreachable}"
        return self._readings.problem.text or self._letters.problem.text

    def deliver(self, batch: Batch) -> bool:
        """Whether the brokers have acknowledged all of the batch. If not, call again with the same one."""
        if self._watch.refusal:
            raise self._watch.refusal
        parts = ((self._readings, batch.readings), (self._letters, batch.letters))
        return self._watch.problem.text is None and all(outbox.deliver(part) for outbox, part in parts if part)

    def close(self) -> None:
        """Close the connections."""
        for each in (self._watch, self._readings, self._letters):
            each.close()
