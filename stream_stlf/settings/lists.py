"""The operator's lists: what is said of single meters, and the events that are known ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Annotated, Any, NamedTuple

from stream_stlf.core.messages import MAX_STAMP, Effect, EffectKind
from stream_stlf.settings.group import Group, about
from stream_stlf.settings.values import DAY, zone

EVERY_METER = ""
LAST_DAY = MAX_STAMP // DAY


class ListSettings(Group, frozen=True, kw_only=True):
    """The files that hold the lists."""

    meter_list: Annotated[
        str | None,
        about(
            "A table of meters and their own settings, such as site, timezone, limit, unit and portfolio.",
            "FILE",
        ),
    ] = None
    events: Annotated[
        str | None, about("Spans known ahead: start,end,name, and any of meter, set, add, scale.", "FILE")
    ] = None


class Event(NamedTuple):
    """A named span. A time without a zone is on the clock of each meter that it applies to."""

    start: datetime
    end: datetime | None
    name: str
    kind: EffectKind | None = None
    value: float = 0.0

    def span(self, timezone: str | None) -> tuple[int, int, str]:
        """Its start and end as stamps, and its name: an item of `MeterSettings.spans`."""
        clock = zone(timezone or "UTC")
        start, end = (
            int(each.replace(tzinfo=each.tzinfo or clock).timestamp()) if each else MAX_STAMP
            for each in (self.start, self.end)
        )
        return start, end, self.name

    def effect(self, timezone: str | None) -> Effect:
        """For whichever meter it applies to."""
        return Effect("", self.name, *self.span(timezone)[:2], self.kind, self.value)


class Membership(NamedTuple):
    """A meter is in a portfolio from the local day `first` to `last`, both counted from 1970."""

    meter: str
    first: int = 0
    last: int = LAST_DAY


@dataclass(frozen=True)
class MeterList:
    """For each setting that the list has, a column of values: None where a meter keeps its default."""

    rows: Mapping[str, int] = field(default_factory=dict)
    """Each meter's place in the columns."""
    columns: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    portfolios: Mapping[str, Sequence[Membership]] = field(default_factory=dict)

    def of(self, meter: str) -> dict[str, Any]:
        """The settings that the list gives a meter."""
        if (row := self.rows.get(meter)) is None:
            return {}
        return {name: column[row] for name, column in self.columns.items() if column[row] is not None}
