"""The consumer group: which partitions this member has, and their records from the offsets that the caller gives."""

import logging
import random
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kafka import ConsumerRebalanceListener, KafkaConsumer, OffsetAndMetadata, TopicPartition
from kafka.consumer.fetcher import ConsumerRecord
from kafka.errors import (
    InvalidSessionTimeoutError,
    KafkaError,
    KafkaTimeoutError,
    LogTruncationError,
    OffsetOutOfRangeError,
)
from kafka.structs import MemberState

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.broker.clients import Clients, explain
from stream_stlf.service.broker.library_fixes import Assignor, await_join, await_metadata
from stream_stlf.service.broker.topics import Topic
from stream_stlf.service.broker.watches import GroupWatch, Span, TopicWatch
from stream_stlf.service.monitoring.logs import Problem

log = logging.getLogger(__name__)

_RECORDS_AT_ONCE = 2000
_UNCONFIRMED_FETCHES = 4
_LONGEST_WAIT_FOR_A_JOIN = 20.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 10.0
"""Before a consumer that has failed is replaced. Each replacement makes the whole group rebalance."""


class Fetched(NamedTuple):
    """Records of one partition, and the offset that follows: past the markers and aborted records of transactions."""

    records: list[ConsumerRecord]
    next_offset: int


@dataclass(eq=False)
class Assignment:
    """One spell of owning a partition. It is paused until `GroupConsumer.start` says where to read."""

    partition: Any
    started: bool = False
    paused: bool = True
    full: bool = False
    next_offset: int | None = None
    """After the last fetch."""
    unconfirmed: deque[tuple[float, Fetched]] = field(default_factory=deque)


class GroupConsumer:
    """A member of a consumer group. It does not raise for an outage: it says so in `problem`, and reconnects."""

    def __init__(self, clients: Clients, group: str, session_timeout: float, stopping: threading.Event) -> None:
        self._clients, self._stopping = clients, stopping
        self._options = {
            "group_id": group,
            "session_timeout_ms": int(session_timeout * 1000),
            "heartbeat_interval_ms": int(min(1.0, session_timeout / 4) * 1000),
            "enable_auto_commit": False,
            "auto_offset_reset": "none",
            "isolation_level": "read_committed",
            "fetch_max_wait_ms": 50,
            "metadata_max_age_ms": 10_000,
            "metrics_enabled": False,
        }
        self._consumer: Any = None
        self._joined = False
        self._failure = Problem("the Kafka consumer reads again")
        self._assignor = Assignor()
        self._retry_at = self._pause = 0.0
        self._more_fetched = self._has_joined = False
        self._longest_rebalance = 30 + 3 * session_timeout
        self._measured_at = self._committed_at = self._settled_at = 0.0
        self._committed: dict[int, int] = {}
        self._furthest: dict[int, tuple[str, int]] = {}
        self.topic = Topic("", 0)
        self.assignments: dict[int, Assignment] = {}
        self.resets: Counter[str] = Counter()
        self.expired_messages = 0
        self._watch = TopicWatch(clients)
        self._group = GroupWatch(clients, self._watch, group, lambda: self.assignments.keys())

    @property
    def reachable(self) -> bool:
        """Whether the brokers answer, and have the topic."""
        return self._watch.problem.text is None

    @property
    def outage(self) -> str | None:
        """What Kafka fails or refuses to do, or None."""
        return self._watch.problem.text or self._failure.text or self._group.problem.text

    @property
    def problem(self) -> str | None:
        """Why this member cannot read its share, or None."""
        return self.outage or (None if self._joined else "joining the consumer group")

    @property
    def unowned(self) -> frozenset[int]:
        """The partitions that no member of the group has, as of the last second."""
        return self._group.unowned.difference(self.assignments)

    def lag(self, number: int, offset: int | None, topic_id: str) -> int:
        """The committed messages from `offset` of the topic `topic_id` on, in an assigned or unowned partition."""
        span, assignment = self._span(number), self.assignments.get(number)
        fetched = (assignment.next_offset or 0) if assignment else 0
        if offset is None or topic_id not in ("", self.topic.id):
            offset = 0
        return max(0, max(span.end, fetched) - max(span.start, offset))

    def poll(self, timeout: float) -> dict[int, Fetched]:
        """New records by partition. `assignments` changes only in here."""
        if self._watch.refusal:
            raise self._watch.refusal
        try:
            if self._connected():
                # Records that only await their confirmation must not wait for others as well.
                self._read(0 if any(each.unconfirmed for each in self.assignments.values()) else timeout)
            else:
                time.sleep(max(timeout, 0.02))
        except Exception as error:
            if isinstance(error, InvalidSessionTimeoutError) and not self._has_joined:
                raise SettingsError(explain(error)) from None
            self._failure.report(f"the Kafka consumer failed: {explain(error)}")
            self._disconnect()
            self._pause = min(_LONGEST_PAUSE, 2 * self._pause or _SHORTEST_PAUSE)
            self._retry_at = time.monotonic() + self._pause
        return self._confirmed(patience=min(timeout, 0.05))

    def committed(self, number: int) -> int | None:
        """The group's offset in Kafka, if it has one. Raises `KafkaError` if that cannot be told now."""
        if not self._joined:
            raise KafkaError("not in the group")
        offset: int | None = self._consumer.committed(
            TopicPartition(self._clients.settings.topic, number), timeout_ms=2000
        )
        return offset

    def furthest(self, number: int) -> int:
        """The offset that the group has ever reached in this topic, as far as Kafka can tell now.

        A rebuild commits lower offsets again, so each commit carries this along.
        """
        partition = TopicPartition(self._clients.settings.topic, number)
        topic_id, known = self._furthest.get(number, ("", 0))
        known *= topic_id == self.topic.id
        with suppress(KafkaError, ValueError):
            if self._joined and (found := self._consumer.committed(partition, metadata=True, timeout_ms=2000)):
                topic_id, _, offset = (found.metadata or f"{self.topic.id} {found.offset}").rpartition(" ")
                known = max(known, int(offset) * (topic_id == self.topic.id))
        self._furthest[number] = self.topic.id, known
        return known

    def start(self, number: int, offset: int | None, topic_id: str) -> None:
        """Read from the stored `offset` of the topic `topic_id`, or else from the earliest."""
        assignment = self.assignments[number]
        if offset is not None and topic_id and self.topic.id and topic_id != self.topic.id:
            log.warning("partition %d: the topic was recreated; reading the new one from its start", number)
            self.resets["recreated"] += 1
            offset = None
        if offset is None:
            self._consumer.seek_to_beginning(assignment.partition)
        else:
            self._consumer.seek(assignment.partition, offset)
        assignment.started, assignment.next_offset = True, offset
        self._throttle(assignment)

    def stop(self, number: int) -> None:
        """Fetch nothing of the partition until it is started again."""
        if assignment := self.assignments.get(number):
            assignment.started = assignment.full = False
            assignment.next_offset = None
            assignment.unconfirmed.clear()
            self._throttle(assignment)

    def set_full(self, number: int, full: bool) -> None:
        """Pause a partition while the caller has no room for its records."""
        if (assignment := self.assignments.get(number)) and assignment.full != full:
            assignment.full = full
            self._throttle(assignment)

    def drained(self, number: int, *, ask: bool = True) -> bool:
        """Whether `poll` has returned all that is committed now or, without `ask`, was a second ago."""
        assignment, span = self.assignments[number], self._group.spans.get(number)
        if assignment.unconfirmed or assignment.paused or self._more_fetched or self.outage:
            return False
        if (
            assignment.next_offset is None
            or span is None
            or span.topic_id != self.topic.id
            or assignment.next_offset < span.end
        ):
            return False
        try:
            ends = self._consumer.end_offsets([assignment.partition], timeout_ms=1000) if ask else {}
        except KafkaError:
            return False
        return all(assignment.next_offset >= end for end in ends.values())

    def commit(self, offsets: Mapping[int, int], *, wait: bool = False) -> None:
        """Tell Kafka how far the saved work goes. After a failure, some of it is at worst done again."""
        elapsed = time.monotonic() - self._committed_at
        if not (offsets and self._joined and self.reachable):
            return
        for number in offsets.keys() & self._furthest.keys():
            self._furthest[number] = self.topic.id, max(self._furthest[number][1], offsets[number])
        if wait or elapsed > (5.0 if offsets == self._committed else 0.2):
            self._committed, self._committed_at = dict(offsets), time.monotonic()
            positions = {
                self.assignments[number].partition: OffsetAndMetadata(
                    offset, " ".join(map(str, self._furthest.get(number, ()))), -1
                )
                for number, offset in offsets.items()
            }
            with suppress(KafkaError):
                if wait:
                    self._consumer.commit(positions, timeout_ms=2000)
                else:
                    self._consumer.commit_async(positions)

    def close(self) -> None:
        """Leave the group."""
        self._watch.close()
        self._group.close()
        self._disconnect()

    def _connected(self) -> bool:
        topic = self._watch.topic
        if topic and topic.id != self.topic.id:
            self._disconnect()
        self.topic = topic or self.topic
        if self._consumer is None and self.reachable and time.monotonic() >= self._retry_at:
            self._assignor.forget()
            self._consumer = self._clients.open(
                KafkaConsumer, partition_assignment_strategy=(self._assignor,), **self._options
            )
            self._settled_at = time.monotonic()
            self._consumer.subscribe(
                [self._clients.settings.topic], listener=_Listener(self._gain, self._lose, self._assignor)
            )
            await_metadata(self._consumer)
        return self._consumer is not None

    def _disconnect(self) -> None:
        consumer, self._consumer, self._joined = self._consumer, None, False
        if consumer is not None:
            with suppress(Exception):
                consumer.close(autocommit=False, timeout_ms=2000)
        self.assignments = {}

    def _span(self, number: int) -> Span:
        span = self._group.spans.get(number)
        return span if span and span.topic_id == self.topic.id else Span(self.topic.id, 0, 0)

    def _read(self, timeout: float) -> None:
        try:
            fetched = self._consumer.poll(timeout * 1000, _RECORDS_AT_ONCE)
            self._more_fetched = sum(map(len, fetched.values())) == _RECORDS_AT_ONCE
            for partition, records in fetched.items():
                if (assignment := self.assignments.get(partition.partition)) and assignment.started:
                    self._keep(assignment, Fetched(records, records[-1].offset + 1))
            self._settle()
            self._follow_positions()
        except OffsetOutOfRangeError as error:
            self._recover(error.args[0], "was out of range")
        except LogTruncationError as error:
            self._recover(error.divergent_offsets, "was cut from the log")
        if self._failure.text and self._works():
            self._failure.report(None)
            self._pause = 0.0

    def _works(self) -> bool:
        """Whether the consumer has fetched from each of its partitions. A user who may not read can still join."""
        if not self.assignments:
            return self._joined and not self.unowned and time.monotonic() - self._retry_at > _LONGEST_PAUSE
        return all(self._consumer.highwater(each.partition) is not None for each in self.assignments.values())

    def _keep(self, assignment: Assignment, fetched: Fetched) -> None:
        assignment.unconfirmed.append((time.monotonic(), fetched))
        assignment.next_offset = fetched.next_offset
        self._throttle(assignment)

    def _settle(self) -> None:
        """See a rebalance through, in long stretches whose ends cannot fall in step with the broker's timers."""
        deadline = time.monotonic() + _LONGEST_WAIT_FOR_A_JOIN
        while self._state() == MemberState.REBALANCING and time.monotonic() < deadline:
            if self._stopping.is_set() or not self.reachable or self._watch.topic != self.topic:
                break
            await_join(self._consumer, random.uniform(1, 2))
        state = self._state()
        self._joined = state == MemberState.STABLE or (self._joined and state == MemberState.REBALANCING)
        self._has_joined |= self._joined
        if (state == MemberState.STABLE and not self.unowned) or self._watch.problem.text or self._group.problem.text:
            self._settled_at = time.monotonic()
        elif time.monotonic() - self._settled_at > self._longest_rebalance:
            raise KafkaTimeoutError("the group does not settle on an owner for every partition")

    def _state(self) -> Any:
        return self._consumer.group_metadata().state

    def _confirmed(self, patience: float) -> dict[int, Fetched]:
        confirmed: dict[int, Fetched] = {}
        for number, assignment in self.assignments.items():
            waiting, records = assignment.unconfirmed, []
            while waiting and self._watch.confirms(self.topic.id, waiting[0][0], patience):
                fetched = waiting.popleft()[1]
                records += fetched.records
                confirmed[number] = Fetched(records, fetched.next_offset)
                self._throttle(assignment)
            patience = 0 if waiting else patience
        return confirmed

    def _throttle(self, assignment: Assignment) -> None:
        paused = not assignment.started or assignment.full or len(assignment.unconfirmed) >= _UNCONFIRMED_FETCHES
        if paused != assignment.paused:
            assignment.paused = paused
            (self._consumer.pause if paused else self._consumer.resume)(assignment.partition)

    def _follow_positions(self) -> None:
        """Notice where the client has moved without a record: to the earliest offset, or past a transaction's end."""
        if time.monotonic() - self._measured_at < 0.2:
            return
        self._measured_at = time.monotonic()
        for number, assignment in self.assignments.items():
            known = assignment.next_offset
            if assignment.started and (known is None or known < self._span(number).end):
                position = self._consumer.position(assignment.partition, timeout_ms=0)
                if position is not None and (known is None or position > known):
                    self._keep(assignment, Fetched([], position))

    def _recover(self, offsets: Mapping[Any, Any], what: str) -> None:
        """Go on from the earliest record, or from the cut. Reading a message again is safe; skipping one is not."""
        for partition, offset in offsets.items():
            try:
                earliest = self._consumer.beginning_offsets([partition], timeout_ms=5000)
            except KafkaError:
                continue  # The next fetch fails in the same way, and brings us back here.
            resume = offset.offset if isinstance(offset, OffsetAndMetadata) else earliest[partition]
            if isinstance(offset, int) and offset < resume:
                lost = resume - offset
                log.error(
                    "partition %d: %d messages expired unread; going on from offset %d", partition[1], lost, resume
                )
                self.resets["expired"] += 1
                self.expired_messages += lost
            else:
                log.warning("partition %d: its offset %s; reading again from offset %d", partition[1], what, resume)
                self.resets["truncated"] += 1
                self._furthest[partition.partition] = self.topic.id, resume
            self.assignments[partition.partition].next_offset = resume
            self._consumer.seek(partition, resume)

    # These two run on the client's I/O thread while `poll` waits, where nothing slow or blocking is allowed.

    def _gain(self, partitions: Iterable[TopicPartition]) -> None:
        gained = {partition.partition: Assignment(partition) for partition in partitions}
        for assignment in gained.values():
            self._consumer.pause(assignment.partition)
            self._consumer.seek(assignment.partition, 0)  # Without a position, the client would ask Kafka for one.
        self.assignments = self.assignments | gained

    def _lose(self, partitions: Iterable[TopicPartition]) -> None:
        lost = {partition.partition for partition in partitions}
        self.assignments = {number: each for number, each in self.assignments.items() if number not in lost}


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, gain: Callable[[Any], None], lose: Callable[[Any], None], assignor: Assignor) -> None:
        self._gain, self._lose, self._assignor = gain, lose, assignor

    def on_partitions_assigned(self, assigned: Any) -> None:
        self._gain(assigned)

    def on_partitions_revoked(self, revoked: Any) -> None:
        self._lose(revoked)

    def on_partitions_lost(self, lost: Any) -> None:
        self._assignor.forget()
        self._lose(lost)
