"""Records that Kafka must have before a batch counts: dead letters, and forecasts."""

import time
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.broker.clients import Clients, explain
from stream_stlf.service.broker.topics import LARGEST_OUTPUT, ensure_output
from stream_stlf.service.monitoring.logs import Problem


@dataclass
class Outgoing:
    """A record on its way to Kafka. `shortened` takes its place if it is too large."""

    key: bytes | None
    value: bytes
    headers: list[tuple[str, bytes]] = field(default_factory=list)
    shortened: "Outgoing | None" = None
    receipt: Any = None


class Outbox:
    """A producer of `what` to a topic, which it creates if need be. It never blocks for long, so polling goes on."""

    def __init__(self, clients: Clients, what: str, topic: str, partitions: int, most_bytes: int = 0) -> None:
        self._clients, self._what, self.topic, self._partitions = clients, what, topic, partitions
        self._most_bytes = most_bytes
        self._producer: Any = None
        self._retry_at = 0.0
        self.problem = Problem(f"{what} are delivered again")

    def deliver(self, records: list[Outgoing]) -> bool:
        """Whether the broker has acknowledged them all, in order. If not, call again with the same list."""
        if time.monotonic() < self._retry_at:
            return False
        try:
            for record in records:
                record.receipt = record.receipt or self._send(record)
            with suppress(KafkaError):  # The receipts tell what is done.
                self._producer.flush(timeout=0.5)
            if failed := [index for index, record in enumerate(records) if record.receipt.failed()]:
                self._prepare_again(records, failed)
        except (KafkaError, SettingsError) as error:
            self.problem.report(f"{self._what} cannot be delivered: {explain(error)}")
            self._retry_at = time.monotonic() + 1
            return False
        if delivered := all(record.receipt and record.receipt.succeeded() for record in records):
            self.problem.report(None)
        return delivered

    def close(self) -> None:
        """Close the connections."""
        if self._producer is not None:
            with suppress(KafkaError):
                self._producer.close(timeout=1)

    def _prepare_again(self, records: list[Outgoing], failed: list[int]) -> None:
        trouble = None
        for index in failed:
            error, shortened = records[index].receipt.exception, records[index].shortened
            if shortened and isinstance(error, MessageSizeTooLargeError | RecordListTooLargeError):
                records[index] = shortened
            else:
                trouble = error
        for record in records[failed[0] :]:  # The later ones too, so that a key's last record is its newest.
            record.receipt = None
        if trouble:
            self._ensure_topic()
            raise trouble

    def _ensure_topic(self) -> None:
        with closing(self._clients.open(KafkaAdminClient)) as admin:
            ensure_output(admin, self._clients.settings, self.topic, self._partitions, self._most_bytes)

    def _send(self, record: Outgoing) -> Any:
        if self._producer is None:
            self._ensure_topic()
            # Idempotence would gain nothing: after a crash a record is sent twice anyway.
            self._producer = self._clients.open(
                KafkaProducer,
                enable_idempotence=False,
                max_in_flight_requests_per_connection=1,
                linger_ms=5,
                batch_size=256 * 1024,
                delivery_timeout_ms=15_000,
                max_block_ms=2000,
                max_request_size=2 * LARGEST_OUTPUT,
                metrics_enabled=False,
            )
        return self._producer.send(self.topic, record.value, record.key, headers=record.headers)
