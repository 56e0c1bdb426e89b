"""Reading partitions again, outside the consumer group."""

from collections.abc import Collection, Mapping
from contextlib import suppress

from kafka import KafkaConsumer, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import KafkaError

from stream_stlf.service.broker.clients import Clients


class Rereader:
    """The records that Kafka retains from `starts` to `ends`, where None is the partition's end as it is now.

    Any method can raise `KafkaError`.
    """

    def __init__(self, clients: Clients, ends: Mapping[int, int | None], starts: Mapping[int, int]) -> None:
        self._partitions = {number: TopicPartition(clients.settings.topic, number) for number in ends}
        self._consumer = clients.open(
            KafkaConsumer, auto_offset_reset="earliest", isolation_level="read_committed", fetch_max_wait_ms=50
        )
        try:
            unknown = [self._partitions[number] for number, end in ends.items() if end is None]
            found = self._consumer.end_offsets(unknown, timeout_ms=5000) if unknown else {}
            earliest = self._consumer.beginning_offsets(list(self._partitions.values()), timeout_ms=5000)
        except KafkaError:
            self.close()
            raise
        self.unread: dict[int, int] = {
            number: found[self._partitions[number]] if end is None else end for number, end in ends.items()
        }
        """The ends that have not been reached."""
        self.earliest: dict[int, int] = {partition.partition: offset for partition, offset in earliest.items()}
        self._consumer.assign(list(self._partitions.values()))
        for number, partition in self._partitions.items():
            self._consumer.seek(partition, max(starts.get(number, 0), self.earliest[number]))

    def fetch(self, numbers: Collection[int]) -> dict[int, list[ConsumerRecord]]:
        """The next records of these unread partitions, as far as they arrive within a moment."""
        for number, partition in self._partitions.items():
            (self._consumer.resume if number in numbers else self._consumer.pause)(partition)
        fetched, records = self._consumer.poll(20, 10_000), {}
        for number in numbers:
            partition, end = self._partitions[number], self.unread[number]
            records[number] = [record for record in fetched.get(partition, ()) if record.offset < end]
            highest = self._consumer.highwater(partition)  # A log that was cut may no longer reach the end.
            if (self._consumer.position(partition, timeout_ms=0) or 0) >= min(end, end if highest is None else highest):
                del self.unread[number]
        return records

    def close(self) -> None:
        """Close the connections."""
        with suppress(Exception):
            self._consumer.close(timeout_ms=1000)
