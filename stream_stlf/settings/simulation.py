"""What the simulators make, and how fast they send it."""

import math
import time
from datetime import date
from string import Template
from typing import Annotated, Any

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about, refuse_unknown
from stream_stlf.settings.values import DAY, HOUR, MINUTE, seconds, zone

METER_FAULTS = ("spike", "dropout", "stuck", "gap")
"""Faults of the meter itself, which a file can hold too."""

FEED_FAULTS = ("duplicate", "late", "corrected", "future", "epoch", "broken", "tombstone", "no-key", "wrong-key")
"""Faults on the way from the meter to Kafka."""


MESSAGE_FIELDS = ("meter", "timestamp", "start", "end", "load", "temperature")
"""What a foreign message can hold. `start` and `end` are those of the interval, in seconds since 1970."""


class ScenarioSettings(Group, frozen=True, kw_only=True):
    """A scenario is a config file whose table `simulate` has the settings that only the simulators take."""

    scenario: Annotated[str | None, about("A scenario, such as those in simulators/. Other settings win.", "TOML")] = (
        None
    )
    simulate: dict[str, Any] = {}  # noqa: RUF012


class Conditions(Group, frozen=True, kw_only=True):
    """A synthetic grid's first day and place, and any heat wave or solar panels."""

    start: Annotated[str, about("The first day in UTC, or how long ago, like 60d.", "YYYY-MM-DD|AGE")] = "2024-01-01"
    location: Annotated[tuple[float, ...], about("The meters' coordinates, for their sun.", "LAT,LON")] = ()
    heat_wave: Annotated[
        tuple[float, ...],
        about("A heat wave: the days before it, its days, and its peak's extra heat.", "DAYS,DAYS,°C"),
    ] = ()
    solar: Annotated[
        float, about("Solar capacity added behind each meter in a year, in multiples of its base load.", ge=0, le=100)
    ] = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.first_stamp < 130 * 365 * DAY:
            raise SettingsError("the start must be between 1970 and 2099")
        if self.heat_wave and not (len(self.heat_wave) == 3 and all(0 < each < math.inf for each in self.heat_wave)):
            raise SettingsError("heat-wave takes three positive numbers: days before it, its days, and °C, like 72,6,9")
        if self.solar and len(self.location) != 2:
            raise SettingsError("solar needs --location LAT,LON")

    @property
    def first_stamp(self) -> int:
        try:
            if self.start.endswith("d"):
                return (int(time.time()) // DAY - int(self.start[:-1])) * DAY
            return (date.fromisoformat(self.start) - date(1970, 1, 1)).days * DAY
        except ValueError:
            raise SettingsError(f"the start {self.start!r} is not a date like 2024-01-01") from None


class GridSettings(Conditions, frozen=True, kw_only=True):
    """A synthetic grid."""

    meters: Annotated[int, about("How many meters.", ge=1, le=10_000_000)] = 10
    days: Annotated[float, about("How many days.", gt=0, le=36_500)] = 28
    interval: Annotated[str, about("Time between readings.", "DURATION")] = "30m"
    seed: Annotated[int, about("The same seed gives the same readings and faults.", ge=0)] = 0
    timezone: Annotated[
        str | None, about("The meters' zone, for daily and weekly patterns. [default: UTC]", "ZONE")
    ] = None
    holidays: Annotated[str | None, about("Public holidays: a country and optional subdivision.", "AU-VIC")] = None
    weather_forecasts: Annotated[bool, about("Also send each meter a weather forecast every day.")] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        zone(self.timezone or "UTC")
        step = seconds(self.interval)
        if step < MINUTE or step % 1 or HOUR % step:
            raise SettingsError(f"the interval must divide an hour and be at least 1m, not {self.interval!r}")


class SiteSettings(Group, frozen=True, kw_only=True):
    """The sites of a synthetic feed, given as the workers are given them."""

    site: Annotated[str | None, about("Send the weather as this site's, and not with each meter.", "NAME")] = None
    meter_list: Annotated[str | None, about("Send the weather as that of each meter's site in this list.", "FILE")] = (
        None
    )


class FaultSettings(Group, frozen=True, kw_only=True):
    """Faults to inject."""

    faults: Annotated[
        tuple[str, ...], about(f"Faults to inject: all, or any of {', '.join(METER_FAULTS + FEED_FAULTS)}.", "A,B")
    ] = ()
    fault_rate: Annotated[float, about("The share of readings that each kind of fault strikes.", ge=0, le=1)] = 0.002
    delivery: Annotated[
        str | None, about("Send a meter's readings in batches this long, each during the next period.", "DURATION")
    ] = None
    seed: Annotated[int, about("The same seed gives the same readings and faults.", ge=0)] = 0

    def __post_init__(self) -> None:
        refuse_unknown(self.faults, ("all", *METER_FAULTS, *FEED_FAULTS), "fault")
        if self.delivery is not None and seconds(self.delivery) < MINUTE:
            raise SettingsError(f"delivery must be at least 1m, not {self.delivery!r}")

    def chosen(self, kinds: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(kind for kind in kinds if kind in self.faults or "all" in self.faults)


class ForeignSettings(Group, frozen=True, kw_only=True):
    """Readings in another system's format, and the table that maps them back."""

    message: Annotated[
        str | None, about(f"Send each reading as this text, with any of ${', $'.join(MESSAGE_FIELDS)}.", "TEMPLATE")
    ] = None
    source_topic: Annotated[str, about("The topic for such messages.", "TOPIC")] = "telemetry"
    ingest: dict[str, Any] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        template = Template(self.message or "")
        if not template.is_valid():
            raise SettingsError("message: a $ must start a field, like $load or ${load}; write $$ for the sign itself")
        refuse_unknown(template.get_identifiers(), MESSAGE_FIELDS, "field of the message")


class PaceSettings(Group, frozen=True, kw_only=True):
    speed: Annotated[
        str | float,
        about("Times real time; max; or live: the past at once, and the rest as its time comes.", "X|max|live"),
    ] = "max"

    def __post_init__(self) -> None:
        if not self.factor > 0:
            raise SettingsError(f"the speed must be a positive number, max or live, not {self.speed!r}")

    @property
    def factor(self) -> float:
        text = str(self.speed).lower()
        try:
            return math.inf if text in ("max", "live") else float(text.removesuffix("x"))
        except ValueError:
            return math.nan


class DemoSettings(Group, frozen=True, kw_only=True):
    meters: Annotated[int, about("Meters of the synthetic grid.", ge=1, le=10_000)] = 6
    days: Annotated[float | None, about("Its days. [default: 90 with --exit, else 730]")] = None
    seed: Annotated[int, about("Its seed.", ge=0)] = 0
    speed: Annotated[
        str | float | None, about("Times real time, once the meters are warm. [default: 1800, or max with --exit]", "X")
    ] = None
    warm_after: Annotated[str, about("Event time that is sent at full speed first.", "DURATION")] = "70d"
    trainers: Annotated[int | None, about("Trainer processes. [default: one a core, up to 4]")] = None

    def __post_init__(self) -> None:
        seconds(self.warm_after)
        if self.days is not None and not 0 < self.days <= 36_500:
            raise SettingsError("days must be above 0, and at most 36500")
        if self.trainers is not None and not 1 <= self.trainers <= 256:
            raise SettingsError("trainers must be between 1 and 256")
