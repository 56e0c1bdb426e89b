"""From one foreign message to readings. The result depends on nothing but the message and the settings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from decimal import Decimal
from typing import Any, NamedTuple

from stream_stlf.core.codec import Reason, bounded
from stream_stlf.core.messages import Reading
from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.sources.ingest.expressions import Expression, Scope, inside
from stream_stlf.sources.ingest.formats import Headers, reader_of
from stream_stlf.sources.ingest.interval_ends import length_shown, start_of
from stream_stlf.sources.ingest.refusals import IngestReason, RegistryOutage
from stream_stlf.sources.ingest.values import as_length, as_meter, as_number, as_stamp

MAX_RECORDS = 200_000
"""In one message. Lists that lie side by side would multiply."""


@dataclass(slots=True)
class Mapped:
    """What became of a message's records. One that is refused does not take the others with it."""

    readings: list[Reading] = field(default_factory=list)
    dropped: int = 0
    refusals: list[MessageError] = field(default_factory=list)

    def refuse(self, error: MessageError) -> None:
        """Without its traceback, which would keep alive all that was made of the record."""
        self.refusals.append(MessageError(error.reason, error.detail))

    @property
    def refusal(self) -> MessageError | None:
        """Why the message is a dead letter, if it is."""
        if not self.refusals:
            return None
        first, records = self.refusals[0], len(self.readings) + self.dropped + len(self.refusals)
        share = f"{len(self.refusals)} of {records} records, like: " if records > 1 else ""
        return MessageError(first.reason, share + first.detail)


class _Record(NamedTuple):
    scope: Scope
    meter: str
    stamp: int
    wanted: bool


class Mapper:
    """The `[ingest]` table at work. `clock` is the zone of times that have none.

    >>> mapper = Mapper(MappingSettings(records="rows", meter="id", timestamp="[0]", load="[1]", scale=0.001))
    >>> mapper.map(b'{"id": 7, "rows": [[1767225600000, "1500"]]}').readings
    [Reading(meter='7', stamp=1767225600, load=1.5, weather={}, share=None)]
    """

    def __init__(
        self, settings: MappingSettings, fleet: FleetSettings | None = None, clock: tzinfo | None = None
    ) -> None:
        self._read, self._fleet, self._clock = reader_of(settings), fleet or FleetSettings(), clock
        paths = [settings.records] if isinstance(settings.records, str) else settings.records
        self._lists = [Expression("records", path) for path in paths]
        self._where = None if settings.where is None else Expression("where", settings.where)
        self._meter, self._load = Expression("meter", settings.meter), Expression("load", settings.load)
        self._timestamp = Expression("timestamp", settings.timestamp)
        self._variables = {name: Expression(name, text) for name, text in settings.variables.items()}
        self._scale = None if settings.scale == 1 else Decimal(str(settings.scale))
        self._marks_ends = settings.stamps == "end"
        self._interval = None if settings.interval is None else _interval(settings.interval)
        used = (
            *self._lists,
            *self._variables.values(),
            self._where,
            self._meter,
            self._load,
            self._timestamp,
            self._interval,
        )
        self._names = {name for each in used if isinstance(each, Expression) for name in each.names}
        self._sees_kafka = "kafka." in repr(settings)  # Few mappings do, and the others are spared the cost.

    def map(self, value: bytes | None, key: bytes | None = None, headers: Headers = ()) -> Mapped:
        """A message's readings, in its own order. A tombstone has none. Raises only `RegistryOutage`."""
        try:
            return Mapped() if value is None else self._map(value, key, headers)
        except RegistryOutage:
            raise
        except Exception as error:  # A message that stopped the process would do so after each restart.
            return Mapped(refusals=[MessageError(Reason.ENGINE_ERROR, repr(error))])

    def _map(self, value: bytes, key: bytes | None, headers: Headers) -> Mapped:
        mapped, records = Mapped(), []
        for count, scope in enumerate(self._scopes(value, key, headers)):
            if count == MAX_RECORDS:
                return Mapped(refusals=[MessageError(Reason.TOO_LARGE, f"it has more than {MAX_RECORDS:,} records")])
            try:
                if isinstance(scope, MessageError):
                    raise scope
                if record := self._identify(scope):
                    records.append(record)
                mapped.dropped += not (record and record.wanted)
            except MessageError as refusal:
                mapped.refuse(refusal)
        lengths = _lengths_shown(records) if self._marks_ends and self._interval is None else {}
        for record in records:
            try:
                if record.wanted:
                    mapped.readings.append(self._reading(record, lengths.get(record.meter)))
            except MessageError as refusal:
                mapped.refuse(refusal)
        return mapped

    def _scopes(self, value: bytes, key: bytes | None, headers: Headers) -> Iterator[Scope | MessageError]:
        try:
            documents = self._read(value, headers)
        except MessageError as refusal:
            documents = [refusal]
        around: Scope = ()
        if self._sees_kafka:
            around = ({"kafka": {"key": _text(key), "headers": {name: _text(each) for name, each in headers}}},)
        for document in documents:
            if isinstance(document, MessageError):
                yield document
            elif isinstance(document, list) and not self._lists and (not document or isinstance(document[0], dict)):
                yield from (inside(around, record) for record in document)
            else:
                yield from _descend(inside(around, document), self._lists, self._names)

    def _identify(self, scope: Scope) -> _Record | None:
        """A record's meter and stamp. Those of a dropped one are not needed, but they help to show the interval."""
        wanted = self._where is None or self._where.holds(scope)
        if not (wanted or self._marks_ends):
            return None
        try:
            meter = as_meter(self._meter.require(scope))
            return _Record(scope, meter, as_stamp(self._timestamp.require(scope), self._clock), wanted)
        except MessageError:
            if wanted:
                raise
            return None

    def _reading(self, record: _Record, shown: int | None) -> Reading:
        if math.isnan(load := _number(self._load, record.scope, self._scale)):
            raise MessageError(Reason.MISSING_FIELD, f"{self._load.label} finds nothing")
        numbers = ((name, _number(expression, record.scope)) for name, expression in self._variables.items())
        weather = {name: number for name, number in numbers if not math.isnan(number)}
        stamp = start_of(record.stamp, self._length(record, shown)) if self._marks_ends else record.stamp
        return Reading(record.meter, stamp, load, weather)

    def _length(self, record: _Record, shown: int | None) -> int:
        """The length of a record's interval: as the table says, as the message shows, or as the meter is set."""
        if isinstance(self._interval, Expression):
            return as_length(self._interval.require(record.scope))
        if length := self._interval or shown:
            return length
        if setting := self._fleet.of(record.meter).interval:
            return as_length(setting)
        detail = f"the message does not show how long the intervals of {record.meter!r} are; set interval in [ingest]"
        raise MessageError(IngestReason.NO_INTERVAL, detail)


def _descend(scope: Scope, lists: list[Expression], names: set[str]) -> Iterator[Scope | MessageError]:
    """The records at the end of a path through lists. One record without a list around it counts as a list of one."""
    if not lists:
        yield scope
        return
    try:
        found = lists[0].require(scope)
    except MessageError as refusal:
        yield refusal
        return
    for record in found if isinstance(found, list) else [found]:
        yield from _descend(inside(scope, record, names), lists[1:], names)


def _lengths_shown(records: list[_Record]) -> dict[str, int | None]:
    ends = defaultdict(list)
    for record in records:
        ends[record.meter].append(record.stamp)
    return {meter: length_shown(stamps) for meter, stamps in ends.items()}


def _interval(text: str) -> int | Expression:
    if not text[:1].isdigit() and not text.startswith("PT"):
        return Expression("interval", text)
    try:
        return as_length(text)
    except MessageError as error:
        raise SettingsError(f"[ingest] interval: {error.detail}") from None


def _number(expression: Expression, scope: Scope, scale: Decimal | None = None) -> float:
    value = expression.find(scope)
    try:
        number = as_number(value, scale)
        return number if math.isnan(number) else bounded(number)
    except MessageError as error:
        raise MessageError(error.reason, f"{expression.label}: {error.detail}") from None


def _text(raw: Any) -> str | None:
    return None if raw is None else raw.decode(errors="backslashreplace")
