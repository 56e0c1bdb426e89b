"""Opening Kafka clients with the user's security settings."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kafka import KafkaProducer
from kafka.errors import (
    GroupAuthorizationFailedError,
    InvalidSessionTimeoutError,
    KafkaError,
    KafkaTimeoutError,
    TopicAuthorizationFailedError,
)

from stream_stlf.exceptions import SettingsError, StlfError
from stream_stlf.service.broker.library_fixes import network_client
from stream_stlf.service.broker.oauth import TokenProvider
from stream_stlf.service.tls import tls_context
from stream_stlf.settings.servers import KafkaSettings


class _Complaints(logging.Handler):
    """The library reports a refused password or certificate only in its log, and then raises a plain timeout."""

    def __init__(self) -> None:
        super().__init__()
        self.last = ""

    @property
    def refused_login(self) -> bool:
        """That stands, even if the last attempt is then cut short by the deadline."""
        return bool(re.search("SaslAuthenticationFailed|UnsupportedSaslMechanism", self.last))

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("Bootstrap connection") and not self.refused_login:
            self.last = record.getMessage().partition("failed: ")[2].partition(" (backoff")[0]


_library_log = logging.getLogger("kafka")
_library_log.addHandler(logging.NullHandler())
# Below this level the library logs its configuration, password included; above it, every failed reconnection.
_library_log.setLevel(logging.WARNING)
_library_log.propagate = False


class Clients:
    """A maker of Kafka clients.

    It reads secrets and certificates at once, so that a mistake is reported at the start, and again for each client,
    so that they can be rotated without a restart.
    """

    def __init__(self, settings: KafkaSettings, patience: float = 3.0) -> None:
        self.settings, self.wants_append_time = settings, False
        """The second says whether a new topic of readings is to have the broker's times."""
        self.address = ",".join(settings.brokers)
        self._tls = bool(settings.kafka_tls or settings.kafka_ca or settings.kafka_cert)
        self._options: dict[str, Any] = {
            "bootstrap_servers": settings.brokers,
            "client_id": "stlf",
            "bootstrap_timeout_ms": int(patience * 1000),
            "request_timeout_ms": 10_000,
            "reconnect_backoff_max_ms": 1000,
            "security_protocol": ("SASL_" if settings.kafka_sasl else "") + ("SSL" if self._tls else "PLAINTEXT"),
        }
        self._tokens = TokenProvider(settings) if settings.kafka_sasl == "OAUTHBEARER" else None
        self._credentials()

    def open(self, kind: Any, **options: Any) -> Any:
        """A `KafkaConsumer`, `KafkaProducer` or `KafkaAdminClient`. Raises `KafkaError` if no broker answers."""
        started: list[Any] = []

        def network(**config: Any) -> Any:
            started.append(network_client(**config))
            return started[-1]

        if kind is KafkaProducer and (most := self.settings.kafka_max_request):
            options |= {"max_request_size": most, "batch_size": min(options.get("batch_size", most), most // 4)}
        if self._tokens:
            self._tokens.token()  # Here a failure is raised, and the wait does not hold up the client's I/O thread.
        _library_log.addHandler(complaints := _Complaints())
        try:
            return kind(**{**self._options, **self._credentials(), "kafka_client": network, **options})
        except KafkaError as error:
            # A client that fails to start leaves its I/O thread running: one for each attempt of a long outage.
            for client in started:
                with suppress(Exception):
                    client.close()
            if complaints.refused_login:
                raise SettingsError(f"Kafka at {self.address} refused the login: {complaints.last}") from None
            if isinstance(error, KafkaTimeoutError):
                raise KafkaTimeoutError(complaints.last or "no broker answered") from None
            raise
        finally:
            _library_log.removeHandler(complaints)

    def _credentials(self) -> dict[str, Any]:
        settings, options = self.settings, dict[str, Any]()
        if self._tls:
            options["ssl_context"] = tls_context(settings.kafka_ca, settings.kafka_cert, settings.kafka_key, "--kafka-")
        if settings.kafka_sasl:
            options["sasl_mechanism"], options["sasl_oauth_token_provider"] = settings.kafka_sasl, self._tokens
            options["sasl_plain_username"], options["sasl_plain_password"] = settings.kafka_user, settings.password()
        return options


def explain(error: BaseException) -> str:
    """The cause of a failure of Kafka, in words that say what to change."""
    if isinstance(error, InvalidSessionTimeoutError):
        return "--session-timeout is outside the broker's group.min.session.timeout.ms (6 s by default) and maximum"
    if isinstance(error, TopicAuthorizationFailedError | GroupAuthorizationFailedError):
        kind = "topic" if isinstance(error, TopicAuthorizationFailedError) else "group"
        names = (", ".join(each) if isinstance(each, set) else str(each) for each in error.args)
        names = (name.rpartition(" for GROUP/")[2].rstrip(": ") for name in names)
        return f"this user lacks an ACL for the {kind} {' '.join(names)}".strip()
    return re.sub(r"^Kafka(Timeout)?Error(: |$)", "", str(error))[:600] or type(error).__name__


@contextmanager
def reaching(settings: KafkaSettings) -> Iterator[Clients]:
    """`Clients` for a command that runs once: a failure of Kafka becomes a message for the user."""
    clients = Clients(settings, patience=8.0)
    try:
        yield clients
    except KafkaError as error:
        raise StlfError(f"Kafka at {clients.address}: {explain(error)}") from None
