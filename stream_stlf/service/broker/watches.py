"""What the brokers say of the topic and the group, asked apart from the consumer, which goes quiet when it is stuck."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.broker import topics
from stream_stlf.service.broker.clients import Clients, explain
from stream_stlf.service.broker.topics import Topic
from stream_stlf.service.monitoring.logs import Problem

log = logging.getLogger(__name__)

_LOOK_EVERY, _RETRY_EVERY = 1.0, 0.4
_RECREATE_AFTER = 10.0


class _Watch(ABC):
    """A thread that looks every second, or when it is woken, and may block."""

    def __init__(self, clients: Clients, problem: Problem) -> None:
        self._clients, self.problem = clients, problem
        self.refusal: SettingsError | None = None
        """Credentials that have never worked. Later refusals are outages: someone may be rotating a password."""
        self._wake, self._closed = threading.Event(), False
        self._looked_at = 0.0
        threading.Thread(target=self._watch, name="kafka-watch", daemon=True).start()

    def close(self) -> None:
        """End the thread."""
        self._closed = True
        self._wake.set()

    @abstractmethod
    def _look(self, admin: Any) -> str | None:
        """Ask the brokers, and return what is wrong."""

    def _can_look(self) -> bool:
        return True

    def _watch(self) -> None:
        admin, logged_in = None, False
        while not self._closed:
            self._wake.clear()
            self._looked_at = time.monotonic()
            if not self._can_look():
                time.sleep(0.05)
                continue
            try:
                if admin is None:
                    admin, logged_in = self._clients.open(KafkaAdminClient, request_timeout_ms=5000), True
                self.problem.report(self._look(admin))
            except Exception as error:
                if isinstance(error, SettingsError) and not logged_in:
                    self.refusal = error
                self.problem.report(f"Kafka at {self._clients.address}: {explain(error)}")
                _close(admin)  # It remembers the brokers, the coordinator and the controller as they were.
                admin = None
            # However often this is woken, the brokers get only so many questions.
            rest = min(0.1, max(0.005, 3 * (time.monotonic() - self._looked_at)))
            time.sleep(_RETRY_EVERY if self.problem.text else rest)
            self._wake.wait(_RETRY_EVERY if self.problem.text else _LOOK_EVERY)
        _close(admin)


class TopicWatch(_Watch):
    """The topic that is consumed, which this creates if it is missing and ours.

    Offsets mean nothing across a topic's deletion, and a consumer reads on without noticing one. So records count only
    once a look that began after their fetch has found the same topic.
    """

    def __init__(self, clients: Clients) -> None:
        self.topic: Topic | None = None
        self._seen_at = 0.0
        self._answered = threading.Condition()
        super().__init__(clients, Problem("Kafka is back", f"Kafka at {clients.address} has not answered yet"))

    def confirms(self, topic_id: str, fetched_at: float, patience: float) -> bool:
        """Whether the topic still had this id after `fetched_at`. Waits up to `patience` for a look."""
        with self._answered:
            if self._seen_at < fetched_at:
                if self._looked_at < fetched_at:
                    self._wake.set()
                self._answered.wait_for(lambda: self._seen_at >= fetched_at, patience)
            return self._seen_at >= fetched_at and self.topic is not None and self.topic.id == topic_id

    def _look(self, admin: Any) -> str | None:
        settings, began = self._clients.settings, self._looked_at
        topic = topics.describe(admin, settings.topic)
        if topic is None:
            if settings.foreign:
                return f"the topic {settings.topic} does not exist"
            # Whoever deleted the topic may be about to create it, with partitions of their choice.
            if self.topic and began - self._seen_at < _RECREATE_AFTER:
                return f"the topic {settings.topic} has been deleted"
            topic = topics.ensure_readings(admin, settings, self._clients.wants_append_time)
        if topic != self.topic and not settings.foreign:
            self._inspect(admin, topic)
        with self._answered:
            self.topic, self._seen_at = topic, began
            self._answered.notify_all()
        return None

    def _inspect(self, admin: Any, topic: Topic) -> None:
        settings = self._clients.settings
        if topic.shows_config and topics.is_compacted(admin, settings.topic):
            log.warning(
                "the topic %s is compacted, so Kafka deletes each meter's older readings, read or not; "
                "set cleanup.policy=delete",
                settings.topic,
            )
        try:
            topics.ensure_output(admin, settings, settings.dead_topic, 1)
        except KafkaError as error:
            log.warning("%s; a partition with an unusable message will wait for that", explain(error))


class Span(NamedTuple):
    """The offsets that a partition holds. `end` is the last stable offset: open transactions lie beyond it."""

    topic_id: str
    start: int
    end: int


class GroupWatch(_Watch):
    """Which partitions no member of the group has, and the `spans` of those and of this member's `own`."""

    def __init__(self, clients: Clients, topic: TopicWatch, group: str, own: Callable[[], Collection[int]]) -> None:
        self._topic, self._group, self._own = topic, group, own
        self.spans: dict[int, Span] = {}
        self.unowned: frozenset[int] = frozenset()
        super().__init__(clients, Problem("the group's partitions can be read again"))

    def _can_look(self) -> bool:
        return self._topic.problem.text is None

    def _look(self, admin: Any) -> str | None:
        if (topic := topics.describe(admin, self._clients.settings.topic)) is None:
            return None
        owned: set[int] = set()
        try:
            owned = self._owned(admin, topic)
        finally:  # Without a coordinator nobody reads, and that must show as lag.
            self.unowned = frozenset(topic.leaders.keys() - owned)
            self._measure(admin, topic, self.unowned.union(self._own()) & topic.leaders.keys())
        return None

    def _owned(self, admin: Any, topic: Topic) -> set[int]:
        try:
            group = admin.describe_groups([self._group])[self._group]
            if group["error"] and group["group_state"] != "Dead":
                raise KafkaError(group["error"])
        except KafkaError as error:
            raise KafkaError(f"the coordinator of the group {self._group} fails: {explain(error)}") from None
        except ValueError:  # The embedded broker's answer cannot be decoded.
            return set(topic.leaders)
        assignments = (member["member_assignment"] for member in group["members"] if member["member_assignment"])
        return {
            number
            for assignment in assignments
            for each in assignment["assigned_partitions"]
            if each["topic"] == self._clients.settings.topic
            for number in each["partitions"]
        }

    def _measure(self, admin: Any, topic: Topic, numbers: Collection[int]) -> None:
        """Leader by leader, so that one that fails hides nothing of the others. Its last spans are kept."""
        by_leader, problem = defaultdict(list), None
        for number in sorted(numbers):
            by_leader[topic.leaders[number]].append(TopicPartition(self._clients.settings.topic, number))
        spans = {number: span for number, span in self.spans.items() if number in numbers}
        for leader, partitions in by_leader.items():
            try:
                if leader == topics.NO_LEADER:
                    raise KafkaError("they have no leader")
                starts, ends = (
                    admin.list_partition_offsets(dict.fromkeys(partitions, which), "read_committed", timeout_ms=1000)
                    for which in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
                )
                spans |= {each.partition: Span(topic.id, starts[each].offset, ends[each].offset) for each in partitions}
            except KafkaError as error:
                problem = f"partitions {[each.partition for each in partitions]} cannot be read: {explain(error)}"
        self.spans = spans
        if problem:
            raise KafkaError(problem)


def _close(admin: Any) -> None:
    if admin is not None:
        with suppress(Exception):
            admin.close()
