"""Creating topics, and watching the one that is read."""

import logging
import threading
import time
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import KafkaAdminClient
from kafka.errors import KafkaError, TopicAlreadyExistsError, UnknownTopicOrPartitionError, for_code

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.broker.clients import Clients, explain

log = logging.getLogger(__name__)

DEAD_LETTER_BYTES = 16 * 2**20
"""A dead letter is a message plus headers, so its topic must take more than the topic of readings does."""

_RECREATE_AFTER = 10.0


class Topic(NamedTuple):
    id: str
    """Differs after the topic was deleted and created again. Empty on brokers older than Kafka 2.8."""
    partitions: int


def describe(admin: Any, name: str) -> Topic | None:
    """None if the topic does not exist."""
    (found,) = admin.describe_topics([name])
    if for_code(found["error_code"]) is UnknownTopicOrPartitionError:
        return None
    if found["error_code"] or not found["partitions"]:
        raise KafkaError(f"the topic {name} is not available: {for_code(found['error_code']).__name__}")
    return Topic(str(found.get("topic_id") or ""), len(found["partitions"]))


def ensure(admin: Any, name: str, partitions: int, configs: dict[str, str] | None = None) -> Topic:
    """Create the topic, with the broker's default replication, unless it exists."""
    if topic := describe(admin, name):
        return topic
    with suppress(TopicAlreadyExistsError):
        admin.create_topics({name: {"num_partitions": partitions, "replication_factor": -1, "configs": configs or {}}})
        log.info("created the topic %s with %d partition%s", name, partitions, "s" * (partitions > 1))
    for _ in range(50):
        with suppress(KafkaError):
            if topic := describe(admin, name):
                return topic
        time.sleep(0.1)
    raise KafkaError(f"the topic {name} was created but has not appeared")


def ensure_dead_letters(admin: Any, name: str) -> Topic:
    return ensure(admin, name, 1, {"max.message.bytes": str(DEAD_LETTER_BYTES)})


class TopicWatch:
    """Asks about the topic every second, and whenever `confirms` needs it, from a thread that may block.

    Offsets mean nothing across a topic's deletion, and a consumer reads on without noticing one. So records count only
    once a look that began after their fetch has found the same topic.
    """

    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self.topic: Topic | None = None
        self.problem: str | None = f"Kafka at {clients.address} has not answered yet"
        self.refusal: SettingsError | None = None
        """Credentials that have never worked. Later refusals are outages: someone may be rotating a password."""
        self._seen_at = self._looked_at = 0.0
        self._logged_at: float | None = None
        self._answered = threading.Condition()
        self._wake = threading.Event()
        self._closed = False
        threading.Thread(target=self._watch, name="topic-watch", daemon=True).start()

    def confirms(self, topic_id: str, fetched_at: float, patience: float) -> bool:
        with self._answered:
            if self._seen_at < fetched_at:
                if self._looked_at < fetched_at:
                    self._wake.set()
                self._answered.wait_for(lambda: self._seen_at >= fetched_at, patience)
            return self._seen_at >= fetched_at and self.topic is not None and self.topic.id == topic_id

    def close(self) -> None:
        self._closed = True
        self._wake.set()

    def _watch(self) -> None:
        admin, settings = None, self._clients.settings
        while not self._closed:
            self._wake.clear()
            began = self._looked_at = time.monotonic()
            try:
                if admin is None:
                    admin = self._clients.open(KafkaAdminClient, request_timeout_ms=5000)
                topic = describe(admin, settings.topic)
                # Whoever deleted the topic may be about to create it, with partitions of their choice.
                if topic is None and (self.topic is None or began - self._seen_at > _RECREATE_AFTER):
                    topic = ensure(admin, settings.topic, settings.partitions)
                if topic and topic != self.topic:
                    ensure_dead_letters(admin, settings.dead_topic)
                self._report(topic, began, None if topic else f"the topic {settings.topic} has been deleted")
            except Exception as error:
                if isinstance(error, SettingsError) and self.topic is None:
                    self.refusal = error
                self._report(None, began, f"Kafka at {self._clients.address}: {explain(error)}")
                _close(admin)
                admin = None
            # However many batches arrive, the brokers get only so many questions.
            time.sleep(0.25 if self.problem else min(0.1, max(0.005, 3 * (time.monotonic() - began))))
            self._wake.wait(0.25 if self.problem else 1.0)
        _close(admin)

    def _report(self, topic: Topic | None, began: float, problem: str | None) -> None:
        if problem and (self._logged_at is None or began - self._logged_at > 30):
            log.warning("%s; waiting", problem)
            self._logged_at = began
        elif not problem and self._logged_at is not None:
            log.info("Kafka is back")
            self._logged_at = None
        with self._answered:
            self.problem = problem
            if topic:
                self.topic, self._seen_at = topic, began
            self._answered.notify_all()


def _close(admin: Any) -> None:
    if admin is not None:
        with suppress(Exception):
            admin.close()
