"""How a worker runs. None of this changes a forecast."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import msgspec

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about
from stream_stlf.settings.servers import PRODUCTION, check_topic, host_and_port
from stream_stlf.settings.values import seconds, zone

DEFAULT_HTTP = "127.0.0.1:8350"


class GroupSettings(Group, frozen=True, kw_only=True):
    """The workers that share a topic, and its state in Redis."""

    group: Annotated[str, about("The consumer group. Each group and topic has its own state in Redis.")] = "stlf"

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """The default group starts with the namespace."""
        default = next(field.default for field in msgspec.structs.fields(cls) if field.name == "group")
        return super().among(
            {"group": f"{values.get('namespace', PRODUCTION)}{default.removeprefix(PRODUCTION)}", **values}
        )

    def __post_init__(self) -> None:
        if not 0 < len(self.group) <= 255 or not self.group.isprintable():
            raise SettingsError("the group must be 1 to 255 printable characters")


class HttpSettings(Group, frozen=True, kw_only=True):
    """The address of the HTTP server."""

    http: Annotated[
        str | None,
        about(f"Where to serve HTTP. [default: {DEFAULT_HTTP}, or a free port if that is taken]", "HOST:PORT"),
    ] = None

    def __post_init__(self) -> None:
        if self.http is not None:
            host_and_port(self.http, "http")


class ConsumerSettings(GroupSettings, frozen=True, kw_only=True):
    """What a worker and `stlf ingest` have in common."""

    session_timeout: Annotated[str, about("Kafka's wait before it replaces a silent worker.", "DURATION")] = "10s"
    clock: Annotated[
        str | None, about("Zone or offset of stamps that have none. Without it they are refused.", "ZONE|+10:00")
    ] = None
    stall_timeout: Annotated[str, about("A probe fails when messages have waited this long.", "DURATION")] = "2m"
    log_level: Annotated[Literal["debug", "info", "warning", "error"], about("How much to log.")] = "info"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clock is not None:
            zone(self.clock)
        self._check_timeouts("session_timeout", "stall_timeout")

    def _check_timeouts(self, *names: str) -> None:
        for name in names:
            if not 1 <= seconds(getattr(self, name)) <= 86_400:
                raise SettingsError(f"{name.replace('_', '-')} must be between 1s and 1d")


_MaxAhead = Annotated[str, about("How far a reading's stamp may be past its Kafka record time.", "DURATION")]


class DecodingSettings(Group, frozen=True, kw_only=True):
    """How a command outside any group reads the topic as a worker does. `clock` is the files' flag."""

    clock: str | None = None
    max_ahead: _MaxAhead = "2h"


class StreamSettings(ConsumerSettings, frozen=True, kw_only=True):
    """What all members of a group on the topic of readings have in common."""

    max_ahead: _MaxAhead = "2h"


class WorkerSettings(StreamSettings, frozen=True, kw_only=True):
    """A worker's timeouts, limits and processes."""

    batch_size: Annotated[int, about("The most messages in one write to Redis.", ge=1, le=100_000)] = 100
    forecast_topic: Annotated[
        str | None, about("A topic to which each forecast also goes, keyed by meter, at least once.", "TOPIC")
    ] = None
    schedule_topic: Annotated[
        str | None,
        about("A topic to which each schedule goes as it is frozen, keyed by meter, at least once.", "TOPIC"),
    ] = None
    max_meters: Annotated[int, about("A worker that holds this many meters refuses new ones.", ge=1)] = 100_000
    trainers: Annotated[int, about("Trainer processes.", ge=1, le=256)] = 1
    training_timeout: Annotated[str, about("A trainer that takes longer is replaced.", "DURATION")] = "10m"
    meter_series: Annotated[int, about("The most meters with their own series in /metrics.", ge=0)] = 50
    meter_series_match: Annotated[str, about("Which meters may have them.", "PATTERN")] = "*"

    def __post_init__(self) -> None:
        super().__post_init__()
        for topic in (self.forecast_topic, self.schedule_topic):
            if topic is not None:
                check_topic(topic)
        seconds(self.max_ahead)
        self._check_timeouts("training_timeout")
