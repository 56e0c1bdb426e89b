"""How Kafka and Redis are reached. A password is never a flag: it comes from the environment or a file."""

import os
import re
from pathlib import Path
from typing import Annotated, ClassVar, Literal, NamedTuple
from urllib.parse import urlsplit

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about
from stream_stlf.settings.values import seconds

DEFAULT_RETENTION = "16w"
"""Longer than a meter's window, so that a rebuild from Kafka fills it."""

_REDIS_URL = re.compile(
    r"(?P<scheme>rediss?)(?P<sentinel>\+sentinel)?://(?P<login>[^/?#]*@)?(?P<nodes>[^/?#@]+)"
    r"(?(sentinel)/(?P<name>[^/?#@]+))(?P<rest>(/\d*)?(\?[^#]*)?)",
    re.IGNORECASE,
)


PRODUCTION = "stlf"


class NamespaceSettings(Group, frozen=True, kw_only=True):
    """Which of the installations that share a Redis and a topic is meant."""

    namespace: Annotated[
        str,
        about(
            "The start of every Redis key and channel, and the default group.",
            "NAME",
            pattern=r"^[A-Za-z0-9_.-]{1,64}$",
        ),
    ] = PRODUCTION


class TopicSettings(NamespaceSettings, frozen=True, kw_only=True):
    """The topic of readings."""

    topic: Annotated[str, about("The topic of readings.")] = "stlf.readings"
    partitions: Annotated[int, about("Partitions of the topic, if it is new.", ge=1, le=100_000)] = 6

    def __post_init__(self) -> None:
        check_topic(self.topic)


class KafkaSettings(TopicSettings, frozen=True, kw_only=True):
    """The brokers, and the topic of readings."""

    foreign: ClassVar[bool] = False
    """Whether the topic is another system's, beside which nothing is created."""

    kafka: Annotated[
        str | None, about("Kafka brokers, separated by commas. [default: 127.0.0.1:9092]", "HOST:PORT")
    ] = None
    replication: Annotated[
        int | None, about("Replicas of new topics. [default: 3 on three brokers or more, else Kafka's own]")
    ] = None
    retention: Annotated[
        str | None, about(f"How long new topics keep messages. [default: {DEFAULT_RETENTION}]", "DURATION|forever")
    ] = None
    kafka_max_request: Annotated[
        int | None, about("The most bytes in a request, where a service has a limit: 1000000 on Event Hubs.", ge=65_536)
    ] = None
    kafka_tls: Annotated[bool, about("Reach Kafka over TLS. Implied by --kafka-ca and --kafka-cert.")] = False
    kafka_ca: Annotated[str | None, about("Certificates to trust in place of the system's.", "PEM")] = None
    kafka_cert: Annotated[str | None, about("A client certificate.", "PEM")] = None
    kafka_key: Annotated[str | None, about("Its private key, unless the certificate's file holds it.", "PEM")] = None
    kafka_sasl: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None, about("SASL mechanism.")
    ] = None
    kafka_user: Annotated[str | None, about("SASL user, or OAuth client id.")] = None
    kafka_password_file: Annotated[
        str | None, about("A file with the password, client secret or token; else STLF_KAFKA_PASSWORD.", "FILE")
    ] = None
    kafka_token_url: Annotated[str | None, about("Where OAUTHBEARER gets tokens, by client credentials.", "URL")] = None
    kafka_scope: Annotated[str | None, about("The OAuth scope to ask for.")] = None
    kafka_sasl_extensions: Annotated[tuple[str, ...], about("OAUTHBEARER's extensions.", "NAME=VALUE,...")] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for broker in self.brokers:
            host_and_port(broker, "kafka")
        if self.replication is not None and not 1 <= self.replication <= 100:
            raise SettingsError("replication must be between 1 and 100")
        if self.retention is not None:
            retention_ms(self.retention)
        if self.kafka_sasl == "OAUTHBEARER":
            self._check_oauth()
        elif self.kafka_token_url or self.kafka_scope or self.kafka_sasl_extensions:
            raise SettingsError("--kafka-token-url, --kafka-scope and --kafka-sasl-extensions need OAUTHBEARER")
        elif (self.kafka_sasl is None) != (self.kafka_user is None):
            raise SettingsError("--kafka-sasl and --kafka-user go together")
        if self.kafka_key and not self.kafka_cert:
            raise SettingsError("--kafka-key needs --kafka-cert")

    def _check_oauth(self) -> None:
        if (self.kafka_token_url is None) != (self.kafka_user is None):
            raise SettingsError("with OAUTHBEARER, --kafka-token-url and --kafka-user go together")
        safe = r"https://[^/@\s]+(/\S*)?|http://(127\.0\.0\.1|localhost|\[::1\])(:\d+)?(/\S*)?"
        if self.kafka_token_url and not re.fullmatch(safe, self.kafka_token_url):
            raise SettingsError("--kafka-token-url must be an https:// URL without a login, or http:// on loopback")
        if not all(re.fullmatch(r"[A-Za-z]+=[ -~]+", pair) for pair in self.kafka_sasl_extensions):
            raise SettingsError("write --kafka-sasl-extensions like logicalCluster=abc,identityPoolId=def")

    @property
    def brokers(self) -> list[str]:
        """Each broker as `HOST:PORT`."""
        brokers = [broker.strip() for broker in (self.kafka or "127.0.0.1:9092").split(",")]
        brokers = [broker if ":" in broker else f"{broker}:9092" for broker in brokers]
        return [f"127.0.0.1{broker}" if broker.startswith(":") else broker for broker in brokers]

    @property
    def dead_topic(self) -> str:
        """The name of the topic of dead letters. A shadow has its own."""
        return f"{self.topic}.dead" if self.namespace == PRODUCTION else f"{self.topic[:170]}.{self.namespace}.dead"

    def password(self) -> str:
        """The SASL secret, as it is now."""
        password = secret(self.kafka_password_file, "STLF_KAFKA_PASSWORD")
        if password is None:
            raise SettingsError("--kafka-sasl needs a password, in STLF_KAFKA_PASSWORD or --kafka-password-file")
        return password


class RedisUrl(NamedTuple):
    """The parts of `--redis`. With a `primary_name`, the `nodes` are Sentinels."""

    scheme: str
    login: str
    nodes: tuple[str, ...]
    primary_name: str | None
    rest: str
    """The database and the options."""

    def of(self, node: str) -> str:
        """The plain URL of one server."""
        return f"{self.scheme}://{self.login}{node}{self.rest}"


class RedisSettings(NamespaceSettings, frozen=True, kw_only=True):
    """One server, some nodes of a cluster, or the Sentinels of a primary."""

    redis: Annotated[
        str,
        about("Redis or Valkey. Also redis://A,B for a cluster, redis+sentinel://A,B/NAME, and rediss for TLS.", "URL"),
    ] = "redis://127.0.0.1:6379"
    redis_password_file: Annotated[
        str | None, about("A file with the password; else STLF_REDIS_PASSWORD or the URL holds it.", "FILE")
    ] = None
    redis_sentinel_password_file: Annotated[
        str | None, about("A file with the Sentinels' password; else STLF_REDIS_SENTINEL_PASSWORD.", "FILE")
    ] = None
    redis_ca: Annotated[str | None, about("Certificates to trust besides the system's.", "PEM")] = None
    redis_cert: Annotated[str | None, about("A client certificate.", "PEM")] = None
    redis_key: Annotated[str | None, about("Its private key, unless the certificate's file holds it.", "PEM")] = None

    def __post_init__(self) -> None:
        url = self.url
        if (self.redis_ca or self.redis_cert) and url.scheme != "rediss":
            raise SettingsError("--redis-ca and --redis-cert need a rediss:// URL")
        if self.redis_key and not self.redis_cert:
            raise SettingsError("--redis-key needs --redis-cert")

    @property
    def url(self) -> RedisUrl:
        """The URL in its parts. Several nodes may also be written as several URLs, of which the first has the login.

        >>> RedisSettings(redis="redis://user@a:1,b:2,redis://c/0").url.nodes
        ('a:1', 'b:2', 'c')
        """
        if self.redis.startswith("unix:"):
            return RedisUrl("unix", "", (self.redis.removeprefix("unix:").removeprefix("//"),), None, "")
        found = [_REDIS_URL.fullmatch(each) for each in re.split(r",\s*(?=rediss?://)", self.redis)]
        nodes = tuple(node.strip() for each in found if each for node in each["nodes"].split(","))
        if not (all(found) and (first := found[0]) and all(map(_is_node, nodes))):
            raise SettingsError(  # The URL is not quoted back: it may hold a password.
                "redis must be a URL like redis://127.0.0.1:6379/0, rediss://user@host:6380, redis://a:6379,b:6379 "
                "or redis+sentinel://a:26379,b:26379/NAME"
            )
        return RedisUrl(first["scheme"].lower(), first["login"] or "", nodes, first["name"], first["rest"])

    @property
    def address(self) -> str:
        """The servers without credentials, for messages."""
        return ",".join(node.rpartition("@")[2].partition("?")[0] for node in self.url.nodes)

    def password(self) -> str | None:
        """The servers' password, as it is now."""
        return secret(self.redis_password_file, "STLF_REDIS_PASSWORD")

    def sentinel_password(self) -> str | None:
        """The Sentinels' password, as it is now."""
        return secret(self.redis_sentinel_password_file, "STLF_REDIS_SENTINEL_PASSWORD")


class SandboxSettings(Group, frozen=True, kw_only=True):
    """Where `stlf sandbox` listens: where the other commands look for their servers."""

    kafka: Annotated[str, about("The broker's address.", "HOST:PORT")] = "127.0.0.1:9092"
    redis: Annotated[str, about("Valkey's address.", "URL")] = "redis://127.0.0.1:6379"


def _is_node(node: str) -> bool:
    try:
        parts = urlsplit(f"//{node}")
        return bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def retention_ms(retention: str) -> int:
    """Kafka's `retention.ms` for a duration, or for `forever`."""
    if retention != "forever" and seconds(retention) < 1:
        raise SettingsError("retention must be at least 1s, or forever")
    return -1 if retention == "forever" else round(1000 * seconds(retention))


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


def check_topic(name: str) -> None:
    """Refuse what is no name for a topic. Kafka allows 249 characters, and the topic of dead letters takes five."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,244}", name) or name in (".", ".."):
        raise SettingsError(f"the topic {name!r} must be 1 to 244 letters, digits, dots, dashes or _")


def host_and_port(address: str, setting: str) -> tuple[str, int]:
    """The host and the port of an address, which is the value of `setting`.

    >>> host_and_port(":8080", "http"), host_and_port("[::1]:80", "http")
    (('127.0.0.1', 8080), ('::1', 80))
    """
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", address.strip())
    if not match or int(match[3]) > 65_535:
        raise SettingsError(f"{setting}: {address.rpartition('@')[2]!r} is not an address; write HOST:PORT")
    return match[1] or match[2] or "127.0.0.1", int(match[3])
