"""Describing and creating topics."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource
from kafka.errors import KafkaError

from stream_stlf.service.broker.library_fixes import broker_count
from stream_stlf.settings.servers import DEFAULT_RETENTION, KafkaSettings, retention_ms

log = logging.getLogger(__name__)

LARGEST_OUTPUT = 16 * 2**20
"""A dead letter is a message plus headers, so its topic must take more than the topic of readings does."""
FORECAST_BYTES = 8 * 2**30
"""What each partition of a new topic of forecasts keeps. By time alone, a large fleet's would take terabytes."""

NO_LEADER = -1
_REPLICAS = 3
_REPLICATION = "replication_factor"
_REFUSALS = (errors.PolicyViolationError, errors.InvalidConfigurationError, errors.InvalidReplicationFactorError)


@dataclass(frozen=True)
class Topic:
    """A topic as the brokers describe it."""

    id: str
    """Differs after the topic was deleted and created again. Empty on brokers older than Kafka 2.8."""
    partitions: int
    leaders: dict[int, int] = field(default_factory=dict, compare=False)
    """The broker that leads each partition, or `NO_LEADER`."""
    shows_config: bool = field(default=False, compare=False)
    """Whether this user may read its configuration."""


def describe(admin: Any, name: str) -> Topic | None:
    """The topic, or None if it does not exist."""
    (found,) = admin.describe_topics([name])
    error = errors.for_code(found["error_code"])
    if error is errors.UnknownTopicOrPartitionError:
        return None
    if error is errors.TopicAuthorizationFailedError:
        raise error({name})
    if found["error_code"] or not found["partitions"]:
        raise KafkaError(f"the topic {name} is not available: {error.__name__}")
    leaders = {each["partition_index"]: each["leader_id"] for each in found["partitions"]}
    shows_config = "DESCRIBE_CONFIGS" in (found.get("authorized_operations") or ())
    return Topic(str(found.get("topic_id") or ""), len(leaders), leaders, shows_config)


def ensure_readings(admin: Any, settings: KafkaSettings, append_time: bool = False) -> Topic:
    """The topic of readings, created if it is missing. With `append_time`, its records then have the broker's time."""
    wishes: dict[str, int | str] = {"message.timestamp.type": "LogAppendTime"} if append_time else {}
    return describe(admin, settings.topic) or _create(admin, settings, settings.topic, settings.partitions, wishes)


def ensure_output(admin: Any, settings: KafkaSettings, name: str, partitions: int, most_bytes: int = 0) -> Topic:
    """A topic that is written to, created if it is missing. With `most_bytes`, a partition then keeps no more."""
    wishes: dict[str, int | str] = {"retention.bytes": most_bytes} if most_bytes else {}
    wishes["max.message.bytes"] = LARGEST_OUTPUT
    return describe(admin, name) or _create(admin, settings, name, partitions, wishes)


def is_compacted(admin: Any, name: str) -> bool:
    """Whether Kafka keeps only the newest message of each key. False if it does not say."""
    with suppress(KafkaError, KeyError):
        found = admin.describe_configs([ConfigResource("topic", name, ["cleanup.policy"])], config_filter="all")
        return "compact" in found["topic"][name]["cleanup.policy"]["value"]
    return False


def _create(admin: Any, settings: KafkaSettings, name: str, partitions: int, wishes: dict[str, int | str]) -> Topic:
    """What the user has set must hold. Of our own wishes, as many as the broker's policy allows are kept."""
    demands: dict[str, int | str] = {}
    (demands if settings.retention else wishes)["retention.ms"] = retention_ms(settings.retention or DEFAULT_RETENTION)
    if settings.replication:
        demands[_REPLICATION] = settings.replication
    elif broker_count(admin) >= _REPLICAS:
        wishes[_REPLICATION] = _REPLICAS
    refusals = []
    for kept in (kept for count in range(len(wishes), -1, -1) for kept in combinations(wishes, count)):
        error, reason = _request(admin, name, partitions, demands | {wish: wishes[wish] for wish in kept})
        if error not in _REFUSALS:
            break
        refusals.append(reason)
    if error is errors.NoError:
        log.info("created the topic %s with %d partition%s", name, partitions, "s" * (partitions > 1))
        if refusals:
            dropped = ", ".join(wish for wish in wishes if wish not in kept)
            log.warning("the topic %s has the broker's own %s: %s", name, dropped, "; ".join(dict.fromkeys(refusals)))
    elif error is not errors.TopicAlreadyExistsError:
        hint = " (see --partitions, --replication and --retention)" if error in _REFUSALS else ""
        raise KafkaError(f"the topic {name} is missing, and cannot be created: {reason}{hint}")
    for _ in range(50):
        with suppress(KafkaError):
            if topic := describe(admin, name):
                return topic
        time.sleep(0.1)
    raise KafkaError(f"the topic {name} was created but has not appeared")


def _request(admin: Any, name: str, partitions: int, values: dict[str, int | str]) -> tuple[type, str]:
    configs = {key: str(value) for key, value in values.items() if key != _REPLICATION}
    topic = {"num_partitions": partitions, _REPLICATION: values.get(_REPLICATION, -1), "configs": configs}
    (answer,) = admin.create_topics({name: topic}, raise_errors=False)["topics"]
    error = errors.for_code(answer["error_code"])
    return error, answer.get("error_message") or error.__name__
