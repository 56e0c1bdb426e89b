"""Foreign messages between their fetch and their turn, and the order in which the partitions get theirs."""

import functools
import heapq
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping

from kafka.consumer.fetcher import ConsumerRecord

from stream_stlf.service.broker.consumer import Assignment, Fetched
from stream_stlf.sources.ingest.mapping import Mapped, Mapper

_MAX_MESSAGES, _MAX_BYTES = 10_000, 4 * 2**20
_KEYLESS_WAIT = 0.5
"""Producers scatter messages without a key. This is the time that earlier ones get to turn up in other partitions."""


class Inbox:
    """One partition's messages, for one spell of owning it. They are mapped when they come to the front."""

    def __init__(self, assignment: Assignment, mapper: Mapper, offset: int | None) -> None:
        self.assignment, self._mapper = assignment, mapper
        self.delivered = self._fetched_to = offset
        """The offset before which everything has been acknowledged."""
        self.waiting: deque[tuple[ConsumerRecord, float]] = deque()
        """Each record, and when it was fetched."""
        self._front: Mapped | None = None
        self._bytes = 0

    @property
    def full(self) -> bool:
        """Whether fetching should pause."""
        return len(self.waiting) >= _MAX_MESSAGES or self._bytes >= _MAX_BYTES

    @property
    def taken(self) -> int | None:
        """The offset before which everything has been taken."""
        return self.waiting[0][0].offset if self.waiting else self._fetched_to

    def add(self, fetched: Fetched) -> None:
        """Put records in line."""
        now, self._fetched_to = time.monotonic(), fetched.next_offset
        self.waiting.extend((record, now) for record in fetched.records)
        self._bytes += sum(len(record.value or b"") for record in fetched.records)

    def order(self) -> tuple[int, int]:
        """When the first message was sent, and its first stamp. Raises `RegistryOutage`."""
        readings = self._mapped().readings
        return self.waiting[0][0].timestamp, readings[0].stamp if readings else 0

    def take(self) -> tuple[ConsumerRecord, Mapped]:
        """Remove the first message."""
        mapped, self._front = self._mapped(), None
        record = self.waiting.popleft()[0]
        self._bytes -= len(record.value or b"")
        return record, mapped

    def _mapped(self) -> Mapped:
        if self._front is None:
            record = self.waiting[0][0]
            self._front = self._mapper.map(record.value, record.key, record.headers)
        return self._front


def in_order(inboxes: Mapping[int, Inbox], drained: Callable[[int], bool]) -> Iterator[tuple[ConsumerRecord, Mapped]]:
    """Take messages in each partition's order, and across partitions in the order in which they were sent.

    Without keys, one meter's messages lie in many partitions. Such a message waits while an empty inbox could still
    get an earlier one: for a moment, and until its partition is `drained`.
    """
    now, drained = time.monotonic(), functools.cache(drained)
    empty = [number for number, inbox in inboxes.items() if not inbox.waiting]
    fronts = sorted((inbox.order(), number) for number, inbox in inboxes.items() if inbox.waiting)
    while fronts:
        number = fronts[0][1]
        inbox = inboxes[number]
        record, fetched_at = inbox.waiting[0]
        if empty and not record.key and (now < fetched_at + _KEYLESS_WAIT or not all(map(drained, empty))):
            return
        yield inbox.take()
        if inbox.waiting:
            heapq.heapreplace(fronts, (inbox.order(), number))
        else:
            empty.append(heapq.heappop(fronts)[1])
