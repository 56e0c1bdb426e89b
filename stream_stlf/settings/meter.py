"""How a meter is forecast."""

import functools
import hashlib
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

import msgspec

from stream_stlf.core.messages import MAX_SOURCES, WEATHER_VARIABLES, Effect
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about, refuse_unknown
from stream_stlf.settings.lists import EVERY_METER, Event, MeterList
from stream_stlf.settings.models import ArimaSettings, BurgSettings, PnarimaSettings, RegressionSettings, SharedSettings
from stream_stlf.settings.paper_models import BsmSettings, DurbinSettings, HybridSettings, WindowMlpSettings
from stream_stlf.settings.values import DAY, MINUTE, WEEK, seconds, zone

INTERVALS = (15 * MINUTE, 30 * MINUTE, 60 * MINUTE)
IGNORE = "ignore"
"""The name of the events that are never learned from."""
MAX_INPUTS, MAX_EVENT_NAMES, MAX_UNIT = 16, 16, 32

_SITE_DECIMALS = 1
"""Coordinates that are the same to so many decimals, about 10 km, share a site."""
_RESERVED = ("meter", "site", "issued", "timestamp", "load", "weather", *WEATHER_VARIABLES)


Sensitivity = Annotated[float, msgspec.Meta(ge=0, le=100)] | bool
Inputs = Annotated[tuple[str, ...], about("Further numbers that are known ahead, such as a plan.", "A,B")]


class CleaningSettings(Group, frozen=True, kw_only=True):
    """The sensitivity of each detector: 2 for half the evidence, 0.5 for twice as much, and 0 or false for off."""

    spike: Sensitivity = 1.0
    dropout: Sensitivity = 1.0
    stuck: Sensitivity = 1.0
    level_change: Sensitivity = 1.0
    weather: Sensitivity = 1.0


class LearningSettings(Group, frozen=True, kw_only=True):
    """The settings on which what a meter learns depends. When one changes, parts of the meter are rebuilt."""

    timezone: Annotated[
        str | None, about("The meters' zone, for daily and weekly patterns. [default: UTC]", "ZONE")
    ] = None
    holidays: Annotated[str | None, about("Public holidays: a country and optional subdivision.", "AU-VIC")] = None
    site: Annotated[str | None, about("The place whose weather the meters use.", "NAME")] = None
    location: Annotated[
        tuple[float, ...], about("The coordinates of meters that have none, for their sun and weather.", "LAT,LON")
    ] = ()
    values: Annotated[
        Literal["power", "energy", "register"],
        about("What a load is: a mean over its interval, an amount in it, or a running total."),
    ] = "power"
    inputs: Inputs = ()
    interval: Annotated[
        str | None, about("The models' interval. By default, from each meter's first readings.", "15m|30m|60m")
    ] = None
    models: Annotated[
        tuple[str, ...], about("The blend's members. A meter without any only counts in its portfolios.", "A,B")
    ] = (
        "naive",
        "burg",
        "arima",
        "pnarima",
        "regression",
        "shared",
    )
    blend: Annotated[tuple[str, ...], about("The outside sources that join the blend.", "A,B")] = ()
    point: Annotated[Literal["median", "mean"], about("What a forecast aims at. Means can be added up.")] = "median"
    weather: Annotated[
        Literal["none", "past", "perfect"],
        about("past: what has been received. perfect, for files only: observed weather stands in for its forecast."),
    ] = "past"
    quantiles: Annotated[tuple[float, ...], about("The quantiles to publish.", "0.1,0.9")] = (0.1, 0.9)
    leads: Annotated[tuple[str, ...], about("The leads at which forecasts are scored.", "1h,24h")] = (
        "1h",
        "24h",
        "168h",
    )
    retrain: Annotated[str, about("Event time between a meter's trainings.", "DURATION")] = "14d"
    floor: Annotated[
        float | None, about("The lowest load to forecast. By default 0, unless a meter exports.", "LOAD")
    ] = None

    spans: tuple[tuple[int, int, str], ...] = ()
    """The meter's events, from `--events`: the stamp at which each starts, the stamp that it ends before, its name."""

    cleaning: CleaningSettings = CleaningSettings()
    burg: BurgSettings = BurgSettings()
    arima: ArimaSettings = ArimaSettings()
    pnarima: PnarimaSettings = PnarimaSettings()
    regression: RegressionSettings = RegressionSettings()
    shared: SharedSettings = SharedSettings()
    durbin: DurbinSettings = DurbinSettings()
    window_mlp: WindowMlpSettings = WindowMlpSettings()
    hybrid: HybridSettings = HybridSettings()
    bsm: BsmSettings = BsmSettings()

    def __post_init__(self) -> None:
        zone(self.timezone or "UTC")
        if self.interval is not None and seconds(self.interval) not in INTERVALS:
            raise SettingsError(f"the interval must be 15m, 30m or 60m, not {self.interval!r}")
        if len(set(self.models)) != len(self.models):
            raise SettingsError("models must name each model only once")
        if not len(set(self.blend)) == len(self.blend) <= MAX_SOURCES:
            raise SettingsError(f"blend must name at most {MAX_SOURCES} sources, and each only once")
        if not 1 <= len(set(self.quantiles)) == len(self.quantiles) <= 19 or not all(0 < q < 1 for q in self.quantiles):
            raise SettingsError("quantiles must be 1 to 19 different numbers between 0 and 1, like 0.1,0.9")
        if not self.leads:
            raise SettingsError("leads must name at least one lead, like 1h,24h,168h")
        for lead in self.leads:
            if not 0 < seconds(lead) <= WEEK or seconds(lead) % INTERVALS[0]:
                raise SettingsError(f"the lead {lead!r} must be a multiple of 15 minutes, up to 168h")
        if seconds(self.retrain) < 2 * DAY:
            raise SettingsError(f"retrain must be at least 2d, not {self.retrain!r}")
        self._check_place()
        self._check_plans()

    @property
    def site_name(self) -> str | None:
        """The site whose messages serve the meter: the one that is named, or else that of its coordinates.

        >>> MeterSettings(location=(45.764, -0.01)).site_name
        '45.8,0.0'
        """
        if self.site or not self.location:
            return self.site
        return ",".join(str(round(degrees, _SITE_DECIMALS) + 0.0) for degrees in self.location)

    def _check_place(self) -> None:
        place = self.location
        if place and not (len(place) == 2 and abs(place[0]) <= 90 and abs(place[1]) <= 180):
            spelled = ",".join(map(str, place))
            raise SettingsError(f"a location is latitude,longitude in degrees, like 45.76,4.84, not {spelled!r}")

    def _check_plans(self) -> None:
        if len(set(self.inputs)) != len(self.inputs) or len(self.inputs) > MAX_INPUTS:
            raise SettingsError(f"inputs must be at most {MAX_INPUTS} different names")
        check_input_names(self.inputs)
        if len({name for _, _, name in self.spans}) > MAX_EVENT_NAMES:
            raise SettingsError(f"a meter's events may have at most {MAX_EVENT_NAMES} different names")


class MeterSettings(LearningSettings, frozen=True, kw_only=True):
    """Everything that a meter's forecast depends on, besides its messages. None of these rebuilds anything."""

    limit: Annotated[float | None, about("A rating: forecasts gain the probability of being over it.", "LOAD")] = None
    lower_limit: Annotated[
        float | None, about("A lower rating: forecasts gain the probability of being under it.", "LOAD")
    ] = None
    schedule: Annotated[str | None, about("The local time at which the next day's forecast is frozen.", "HH:MM")] = None
    gate: Annotated[
        Literal["event", "arrival"], about("Whether that is a time of the readings' stamps, or of the real day.")
    ] = "event"
    unit: Annotated[str | None, about("The load's unit, as a label. Nothing is converted.", "MW")] = None
    silent_after: Annotated[str, about("A meter is silent when no reading has arrived for so long.", "DURATION")] = "3h"
    effects: tuple[Effect, ...] = ()
    """Those of `--events`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(math.isfinite(load or 0.0) for load in (self.floor, self.limit, self.lower_limit)):
            raise SettingsError("floor, limit and lower-limit must be finite numbers")
        if self.limit is not None and self.lower_limit is not None and self.lower_limit >= self.limit:
            raise SettingsError(f"lower-limit, {self.lower_limit:g}, must be below limit, {self.limit:g}")
        if self.unit is not None and not (len(self.unit) <= MAX_UNIT and self.unit.isprintable()):
            raise SettingsError(f"a unit is text of up to {MAX_UNIT} characters, like MW")
        if seconds(self.silent_after) < 1:
            raise SettingsError("silent-after must be at least 1s")
        if self.schedule is not None and not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", self.schedule):
            raise SettingsError(f"schedule must be a local time, like 10:00, not {self.schedule!r}")

    @property
    def learned(self) -> tuple[Any, ...]:
        """The values of its `LearningSettings`."""
        return msgspec.structs.astuple(self)[: len(LearningSettings.__struct_fields__)]


def check_input_names(names: tuple[str, ...]) -> None:
    for name in names:
        if name in _RESERVED or not re.fullmatch(r"\w[^\x00-\x1f\"\\]{0,63}", name):
            raise SettingsError(
                f"{name!r} cannot name an input: it is reserved, or is not a word of up to 64 characters"
            )


_OfEvents = tuple[tuple[tuple[int, int, str], ...], tuple[Effect, ...]]


class FleetSettings:
    """The settings of every meter: the defaults, then each pattern that its id matches, in order, then the lists."""

    def __init__(
        self,
        defaults: MeterSettings | None = None,
        overrides: Mapping[str, Mapping[str, Any]] | None = None,
        listed: MeterList | None = None,
        events: Mapping[str, Sequence[Event]] | None = None,
    ) -> None:
        self.defaults = defaults or MeterSettings()
        self.overrides = dict(overrides or {})
        self.listed, self.events = listed or MeterList(), events or {}
        self._merged: dict[tuple[str, ...], MeterSettings] = {(): self.defaults}
        self._shared_events: dict[str | None, _OfEvents] = {}
        for pattern in self.overrides:
            try:
                refuse_unknown(self.overrides[pattern], MeterSettings.__struct_fields__, "setting")
                self._merge((pattern,))
            except SettingsError as error:
                raise SettingsError(f"meters matching {pattern!r}: {error}") from None
        # A listed limit may contradict a default one. That must show now, and not at the meter's first reading.
        for name, other in (("limit", "lower_limit"), ("lower_limit", "limit")):
            if name in self.listed.columns and any(getattr(each, other) is not None for each in self.variants()):
                for meter in self.listed.rows:
                    self.of(meter)

    def of(self, meter: str) -> MeterSettings:
        """A meter's settings. Those of a listed meter are made when they are asked for."""
        settings, own = self.by_pattern(meter), self.listed.of(meter)
        if meter in self.listed.portfolios and own.get("values", settings.values) == "register":
            own["values"] = "energy"  # A total is made of its members' rises.
        if self.events:
            spans, own["effects"] = self._of_events(meter, own.get("timezone", settings.timezone))
            own["spans"] = settings.spans + spans
        try:
            return MeterSettings(**msgspec.structs.asdict(settings) | own) if own else settings
        except SettingsError as error:
            raise SettingsError(f"meter {meter!r}: {error}") from None

    def by_pattern(self, meter: str) -> MeterSettings:
        """A meter's settings, without what the lists say."""
        if not self.overrides:
            return self.defaults
        return self._merge(tuple(pattern for pattern in self.overrides if fnmatchcase(meter, pattern)))

    def sites(self) -> dict[str, tuple[float, ...]]:
        """Each site's coordinates, which are those of its first meter that has any: from the list, if possible."""
        sites: dict[str, tuple[float, ...]] = {}
        for settings in itertools.chain(map(self.of, self.listed.rows), self.variants()):
            if settings.location:
                sites.setdefault(settings.site_name or "", settings.location)
        return sites

    @functools.cached_property
    def timezone(self) -> str | None:
        """The clock of files whose stamps have no zone: the default one, or else the one that the whole list has."""
        zones = set(self.listed.columns.get("timezone", ()))
        return self.defaults.timezone or (zones.pop() if len(zones) == 1 else None)

    def variants(self) -> list[MeterSettings]:
        """The defaults, and what each pattern makes of them."""
        return [self.defaults, *(self._merge((pattern,)) for pattern in self.overrides)]

    @functools.cached_property
    def digest(self) -> str:
        """The same for the same settings and lists, wherever their files lie."""
        parts = self.defaults, self.overrides, self.listed, self.events
        return hashlib.blake2b(msgspec.json.encode(parts, enc_hook=str), digest_size=6).hexdigest()

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those that any meter has."""
        return tuple(dict.fromkeys(name for variant in self.variants() for name in variant.inputs))

    def _of_events(self, meter: str, timezone: str | None) -> _OfEvents:
        """Its spans, whose effects are learned, and its effects that are known."""

        def placed(name: str) -> _OfEvents:
            events = self.events.get(name, ())
            spans = tuple(event.span(timezone) for event in events if not event.kind)
            return spans, tuple(event.effect(timezone) for event in events if event.kind)

        if timezone not in self._shared_events:
            self._shared_events[timezone] = placed(EVERY_METER)
        shared, own = self._shared_events[timezone], placed(meter)
        return shared[0] + own[0], shared[1] + own[1]

    def _merge(self, patterns: tuple[str, ...]) -> MeterSettings:
        if patterns not in self._merged:
            values = msgspec.to_builtins(self.defaults)
            for pattern in patterns:
                for name, value in self.overrides[pattern].items():
                    is_table = isinstance(value, Mapping) and isinstance(values[name], dict)
                    values[name] = {**values[name], **value} if is_table else value
            self._merged[patterns] = MeterSettings.parse(values)
        return self._merged[patterns]
