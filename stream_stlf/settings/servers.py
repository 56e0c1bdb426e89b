"""How Kafka and Redis are reached. A password is never a flag: it comes from the environment or a file."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about


class TopicSettings(Group, frozen=True, kw_only=True):
    topic: Annotated[str, about("The topic of readings.")] = "stlf.readings"
    partitions: Annotated[int, about("Partitions of the topic, if it is new.", ge=1, le=100_000)] = 6

    def __post_init__(self) -> None:
        # Kafka allows 249 characters, and the topic of dead letters takes five more.
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,244}", self.topic) or self.topic in (".", ".."):
            raise SettingsError(f"the topic {self.topic!r} must be 1 to 244 letters, digits, dots, dashes or _")


class KafkaSettings(TopicSettings, frozen=True, kw_only=True):
    """The brokers, and the topic of readings."""

    kafka: Annotated[
        str | None, about("Kafka brokers, separated by commas. [default: 127.0.0.1:9092]", "HOST:PORT")
    ] = None
    kafka_tls: Annotated[bool, about("Reach Kafka over TLS. Implied by --kafka-ca and --kafka-cert.")] = False
    kafka_ca: Annotated[str | None, about("Certificates to trust in place of the system's.", "PEM")] = None
    kafka_cert: Annotated[str | None, about("A client certificate.", "PEM")] = None
    kafka_key: Annotated[str | None, about("Its private key, unless the certificate's file holds it.", "PEM")] = None
    kafka_sasl: Annotated[Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None, about("SASL mechanism.")] = None
    kafka_user: Annotated[str | None, about("SASL user.")] = None
    kafka_password_file: Annotated[
        str | None, about("A file with the SASL password; else STLF_KAFKA_PASSWORD holds it.", "FILE")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for broker in self.brokers:
            host_and_port(broker, "kafka")
        if (self.kafka_sasl is None) != (self.kafka_user is None):
            raise SettingsError("--kafka-sasl and --kafka-user go together")
        if self.kafka_key and not self.kafka_cert:
            raise SettingsError("--kafka-key needs --kafka-cert")

    @property
    def brokers(self) -> list[str]:
        brokers = [broker.strip() for broker in (self.kafka or "127.0.0.1:9092").split(",")]
        brokers = [broker if ":" in broker else f"{broker}:9092" for broker in brokers]
        return [f"127.0.0.1{broker}" if broker.startswith(":") else broker for broker in brokers]

    @property
    def dead_topic(self) -> str:
        return f"{self.topic}.dead"

    def password(self) -> str:
        password = secret(self.kafka_password_file, "STLF_KAFKA_PASSWORD")
        if password is None:
            raise SettingsError("--kafka-sasl needs a password, in STLF_KAFKA_PASSWORD or --kafka-password-file")
        return password


class RedisSettings(Group, frozen=True, kw_only=True):
    """One server, or any node of a cluster."""

    redis: Annotated[str, about("Redis or Valkey, or a node of a cluster. rediss:// for TLS.", "URL")] = (
        "redis://127.0.0.1:6379"
    )
    redis_password_file: Annotated[
        str | None, about("A file with the password; else STLF_REDIS_PASSWORD or the URL holds it.", "FILE")
    ] = None
    redis_ca: Annotated[str | None, about("Certificates to trust besides the system's.", "PEM")] = None
    redis_cert: Annotated[str | None, about("A client certificate.", "PEM")] = None
    redis_key: Annotated[str | None, about("Its private key, unless the certificate's file holds it.", "PEM")] = None

    def __post_init__(self) -> None:
        try:
            url = urlsplit(self.redis)
            valid = url.scheme == "unix" or (
                url.scheme in ("redis", "rediss")
                and url.hostname
                and url.port != 0
                and re.fullmatch(r"/?\d*", url.path)
            )
        except ValueError:
            valid = False
        if not valid:  # The URL is not quoted back: it may hold a password.
            raise SettingsError("redis must be a URL like redis://127.0.0.1:6379/0 or rediss://user@host:6380")
        if (self.redis_ca or self.redis_cert) and url.scheme != "rediss":
            raise SettingsError("--redis-ca and --redis-cert need a rediss:// URL")
        if self.redis_key and not self.redis_cert:
            raise SettingsError("--redis-key needs --redis-cert")

    @property
    def address(self) -> str:
        """The server without credentials, for messages."""
        url = urlsplit(self.redis)
        return url.netloc.rpartition("@")[2] or url.path

    def password(self) -> str | None:
        return secret(self.redis_password_file, "STLF_REDIS_PASSWORD")


def secret(file: str | None, variable: str) -> str | None:
    """The contents of `file` without its line ending, else the environment's `variable`."""
    if file is None:
        return os.environ.get(variable) or None
    try:
        return Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise SettingsError(f"cannot read the secret in {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"the secret in {file} is not UTF-8 text") from None


def host_and_port(address: str, setting: str) -> tuple[str, int]:
    """
    >>> host_and_port(":8080", "http"), host_and_port("[::1]:80", "http")
    (('127.0.0.1', 8080), ('::1', 80))
    """
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", address.strip())
    if not match or int(match[3]) > 65_535:
        raise SettingsError(f"{setting}: {address.rpartition('@')[2]!r} is not an address; write HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])
