"""Reading all of a topic's partitions as one stream, outside any group of workers."""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.errors import KafkaTimeoutError
from kafka.structs import OffsetAndMetadata

from stream_stlf.exceptions import StlfError
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.topics import describe
from stream_stlf.service.worker.backlog import Backlog, Pending

_PATIENCE = 30.0


class WholeTopic:
    """The records in the order of their times, as far as those rise. Any method can raise `KafkaError`.

    With a `group`, how far it has read can be kept in Kafka. It does not join that group.
    """

    def __init__(self, clients: Clients, backlog: Callable[[int], Backlog], group: str | None = None) -> None:
        name = clients.settings.topic
        with closing(clients.open(KafkaAdminClient)) as admin:
            if (topic := describe(admin, name)) is None:
                raise StlfError(f"the topic {name} does not exist")
        self.topic, self._partitions = topic, [TopicPartition(name, number) for number in range(topic.partitions)]
        options: dict[str, Any] = {"group_id": group, "enable_auto_commit": False} if group else {}
        self._consumer = clients.open(
            KafkaConsumer,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=50,
            **options,
        )
        self._consumer.assign(self._partitions)
        self._backlogs = [backlog(number) for number in range(topic.partitions)]
        self.earliest = {each.partition: at for each, at in self._consumer.beginning_offsets(self._partitions).items()}
        self.offsets, self.newest = dict(self.earliest), 0
        """By partition, the next record's offset; and the latest Kafka time so far."""
        self._ends = {each.partition: at for each, at in self._consumer.end_offsets(self._partitions).items()}
        self._seek(self.earliest)

    def resume(self, milliseconds: int) -> dict[int, int]:
        """Go to so long before the last `commit`. Returns the offsets of that."""
        found = {each.partition: self._consumer.committed(each, metadata=True) for each in self._partitions}
        known = {
            number: each for number, each in found.items() if each and each.metadata.startswith(f"{self.topic.id} ")
        }
        if known:
            since = max(min(int(each.metadata.split()[-1]) for each in known.values()) - milliseconds, 0)
            starts = self._consumer.offsets_for_times(dict.fromkeys(self._partitions, since))
            first = {each.partition: at.offset if at else self._ends[each.partition] for each, at in starts.items()}
            self._seek({number: min(first[number], each.offset) for number, each in known.items()})
        return {number: each.offset for number, each in known.items()}

    def commit(self) -> None:
        note = f"{self.topic.id} {self.newest}"
        self._consumer.commit(
            {each: OffsetAndMetadata(self.offsets[each.partition], note, -1) for each in self._partitions}
        )

    @property
    def lags(self) -> dict[int, int]:
        return {number: self._unfetched(number) + len(each.entries) for number, each in enumerate(self._backlogs)}

    def poll(self) -> list[Pending]:
        """The next records. A partition that has more to fetch holds the others up."""
        for each, backlog in zip(self._partitions, self._backlogs, strict=True):
            (self._consumer.pause if backlog.full else self._consumer.resume)(each)
        for each, records in self._consumer.poll(100, 10_000).items():
            self._backlogs[each.partition].add(records)
        more = {number for number in range(len(self._backlogs)) if self._unfetched(number)}
        line = [(each.entries[0].order, number) for number, each in enumerate(self._backlogs) if each.entries]
        entries: list[Pending] = []
        heapq.heapify(line)
        while line and (entries or more <= {number for _, number in line}):
            backlog = self._backlogs[number := line[0][1]]
            entries.append(entry := backlog.pop())
            self.offsets[number], self.newest = entry.record.offset + 1, max(self.newest, entry.record.timestamp)
            if backlog.entries:
                heapq.heapreplace(line, (backlog.entries[0].order, number))
            elif heapq.heappop(line)[1] in more:
                break
        return entries

    def to_its_end(self) -> Iterator[Pending]:
        """Every record, until it has caught up or has passed the moment of this call."""
        began = heard_at = time.time()
        while self.newest < 1000 * began or any(self.offsets[k] < end for k, end in self._ends.items()):
            if entries := self.poll():
                yield from entries
                heard_at = time.time()
            if not any(self.lags.values()):
                return
            if time.time() - heard_at > _PATIENCE:
                raise KafkaTimeoutError("the rest of the topic cannot be fetched")

    def close(self) -> None:
        with suppress(Exception):
            self._consumer.close(autocommit=False, timeout_ms=1000)

    def _seek(self, offsets: Mapping[int, int]) -> None:
        for number, offset in offsets.items():
            self.offsets[number] = max(offset, self.earliest[number])
            self._consumer.seek(self._partitions[number], self.offsets[number])

    def _unfetched(self, number: int) -> int:
        partition = self._partitions[number]
        end = max(self._ends[number], self._consumer.highwater(partition) or 0)
        return max(0, int(end - (self._consumer.position(partition, timeout_ms=0) or 0)))
