"""Opening Kafka clients with the user's security settings."""

import logging
import re
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kafka.errors import KafkaError, KafkaTimeoutError
from kafka.net.compat import KafkaNetClient

from stream_stlf.exceptions import SettingsError, StlfError
from stream_stlf.settings.servers import KafkaSettings


class _LastComplaint(logging.Handler):
    """The library reports a refused password or certificate only in its log, and then raises a plain timeout."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Bootstrap connection"):
            self.text = record.getMessage().partition("failed: ")[2].partition(" (backoff")[0]


_complaint = _LastComplaint()
_library_log = logging.getLogger("kafka")
_library_log.addHandler(_complaint)
# Below this level the library logs its configuration, password included; above it, every failed reconnection.
_library_log.setLevel(logging.WARNING)
_library_log.propagate = False


class Clients:
    """Reads the secrets and certificates once, so that a mistake in them is reported at the start."""

    def __init__(self, settings: KafkaSettings, patience: float = 3.0) -> None:
        self.settings = settings
        self.address = ",".join(settings.brokers)
        tls = bool(settings.kafka_tls or settings.kafka_ca or settings.kafka_cert)
        self._options: dict[str, Any] = {
            "bootstrap_servers": settings.brokers,
            "client_id": "stlf",
            "bootstrap_timeout_ms": int(patience * 1000),
            "request_timeout_ms": 10_000,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": ("SASL_" if settings.kafka_sasl else "") + ("SSL" if tls else "PLAINTEXT"),
        }
        if tls:
            self._options["ssl_context"] = _tls_context(settings)
        if settings.kafka_sasl:
            self._options["sasl_mechanism"] = settings.kafka_sasl
            self._options["sasl_plain_username"] = settings.kafka_user
            self._options["sasl_plain_password"] = settings.password()

    def open(self, kind: Any, **options: Any) -> Any:
        """A `KafkaConsumer`, `KafkaProducer` or `KafkaAdminClient`. Raises `KafkaError` if no broker answers."""
        started: list[Any] = []

        def network(**config: Any) -> Any:
            started.append(KafkaNetClient(**config))
            # The library does not pass this option on, and a broker would create a missing topic with its defaults.
            started[-1].cluster.config["allow_auto_create_topics"] = False
            return started[-1]

        _complaint.text = ""
        try:
            return kind(**{**self._options, "kafka_client": network, **options})
        except KafkaError as error:
            # A client that fails to start leaves its I/O thread running: one for each attempt of a long outage.
            for client in started:
                with suppress(Exception):
                    client.close()
            if re.search("SaslAuthenticationFailed|UnsupportedSaslMechanism", _complaint.text):
                raise SettingsError(f"Kafka at {self.address} refused the login: {_complaint.text}") from None
            if isinstance(error, KafkaTimeoutError):
                raise KafkaTimeoutError(_complaint.text or "no broker answered") from None
            raise


def explain(error: BaseException) -> str:
    text = str(error).removeprefix("KafkaTimeoutError: ")
    return text[:300] or type(error).__name__


@contextmanager
def reaching(settings: KafkaSettings) -> Iterator[Clients]:
    """For a command that runs once: a failure of Kafka becomes a message for the user."""
    clients = Clients(settings, patience=8.0)
    try:
        yield clients
    except KafkaError as error:
        raise StlfError(f"Kafka at {clients.address}: {explain(error)}") from None


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ca)
        if settings.kafka_cert:
            context.load_cert_chain(settings.kafka_cert, settings.kafka_key, password="")
    except OSError as error:
        raise SettingsError(f"cannot load --kafka-ca, --kafka-cert or --kafka-key: {error}") from None
    return context
