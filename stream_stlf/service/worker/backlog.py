"""A partition's records between the fetch and the engine, decoded and in line."""

import time
from collections import deque
from collections.abc import Callable, Collection, Iterable

import msgspec
from kafka.consumer.fetcher import ConsumerRecord

from stream_stlf.core.codec import Reason, decode
from stream_stlf.core.messages import Message, OutsideForecast, Reading, SiteWeather, format_stamp
from stream_stlf.engine.meter import Outcome
from stream_stlf.exceptions import MessageError
from stream_stlf.service.store.directory import Order
from stream_stlf.service.worker.counters import TOMBSTONE
from stream_stlf.settings.service import DecodingSettings, StreamSettings
from stream_stlf.settings.values import seconds, zone

_MAX_ENTRIES, _MAX_BYTES = 2000, 4 * 2**20
CLOCKS_DIFFER = 5.0
"""Seconds by which a broker's or a producer's clock may be ahead of a worker's."""
_KEYLESS_WAIT = 0.5
"""Producers scatter messages without a key. This is the time that earlier ones get to turn up in other partitions."""


class Pending(msgspec.Struct, gc=False):
    """A record with its message, or its refusal, or neither if there is nothing to do; and then its `outcome`."""

    record: ConsumerRecord
    order: Order
    message: Message | SiteWeather | None = None
    refusal: MessageError | None = None
    outcome: str = TOMBSTONE
    not_before: float = 0.0

    @property
    def meter(self) -> str | None:
        """The meter that the message is for."""
        return None if self.message is None or isinstance(self.message, SiteWeather) else self.message.meter

    @property
    def time(self) -> float:
        """When it arrived; or 0 if its Kafka time lies in the future, and so says nothing."""
        return arrived if 0 < (arrived := self.record.timestamp / 1000) < time.time() + CLOCKS_DIFFER else 0.0

    @property
    def is_real(self) -> bool:
        return True

    def refuse(self, reason: str, detail: str) -> None:
        self.message, self.refusal = None, MessageError(reason, detail)


class Backlog:
    """A line of records. Their `order` never falls, so partitions that wait for each other's meters cannot deadlock."""

    def __init__(
        self,
        partition: int,
        settings: StreamSettings | DecodingSettings,
        inputs: tuple[str, ...],
        is_kept: Callable[[str], object] = bool,
    ) -> None:
        """Nothing is done with the messages of a meter that is not kept."""
        self._is_kept = is_kept
        self._partition, self._inputs, self._max_ahead = partition, inputs, seconds(settings.max_ahead)
        self._stamp_zone = zone(settings.clock) if settings.clock else None
        self._capacity = max(_MAX_ENTRIES, getattr(settings, "batch_size", 0))
        self.entries: deque[Pending] = deque()
        self.last: Order = (0, 0, partition)
        self.received_before: dict[str, int] = {}
        """By meter, the offset before which it has had this partition's messages, and has then moved with them."""
        self._bytes = 0

    @property
    def full(self) -> bool:
        return len(self.entries) >= self._capacity or self._bytes >= _MAX_BYTES

    def add(self, records: Iterable[ConsumerRecord]) -> dict[str, Order]:
        """Decode the records and put them in line. Returns the first place in line of each meter among them."""
        firsts: dict[str, Order] = {}
        for record in records:
            entry = Pending(record, self.last)
            if record.value is not None:
                self._bytes += len(record.value)
                try:
                    message = decode(record.value, record.key, self._stamp_zone, self._inputs)
                    stamp = _stamp_of(message)
                    if 0 < record.timestamp < 1000 * (stamp - self._max_ahead):
                        raise _from_the_future(stamp, record.timestamp // 1000)
                except MessageError as error:
                    entry.refuse(error.reason, error.detail)
                else:
                    if isinstance(message, SiteWeather):  # Each partition has its own copy, so it waits for no other.
                        self.entries.append(Pending(record, self.last, message))
                        continue
                    entry.order = self.last = max(self.last, (record.timestamp, stamp, self._partition))
                    if record.offset < self.received_before.get(message.meter, 0):
                        entry.outcome = Outcome.DUPLICATE.value
                    elif not self._is_kept(message.meter):
                        entry.outcome = Outcome.COUNTED.value
                    else:
                        entry.message = message
                        firsts.setdefault(message.meter, self.last)
                        if not record.key:
                            entry.not_before = time.monotonic() + _KEYLESS_WAIT
            self.entries.append(entry)
        return firsts

    def pop(self) -> Pending:
        """Take out the first in line."""
        entry = self.entries.popleft()
        self._bytes -= len(entry.record.value or b"")
        return entry

    def firsts(self, meters: Collection[str]) -> dict[str, Order]:
        """The first place in line of those of `meters` that have a message here."""
        firsts: dict[str, Order] = {}
        for entry in self.entries:
            if (meter := entry.meter) and meter in meters:
                firsts.setdefault(meter, entry.order)
        return firsts

    def refuse(self, meters: Collection[str], reason: str, detail: str) -> None:
        for entry in self.entries:
            if entry.meter in meters:
                entry.refuse(reason, detail)


def may_be_of_a_site(record: ConsumerRecord) -> bool:
    """A quick test that spares decoding the readings."""
    return b'"issued"' in (record.value or b"")


def _stamp_of(message: Message | SiteWeather) -> int:
    """A site's `issued` is judged like a reading's stamp: one far ahead would shut out all its later weather."""
    if isinstance(message, Reading):
        return message.stamp
    return message.issued if isinstance(message, SiteWeather | OutsideForecast) else 0


def _from_the_future(stamp: int, sent: int) -> MessageError:
    return MessageError(Reason.FUTURE_STAMP, f"stamped {format_stamp(stamp)}, but sent at {format_stamp(sent)}")
