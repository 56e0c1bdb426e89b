"""Green Button XML (NAESB ESPI), the interval format of North America's utilities, to a table.

It is an Atom feed whose entries point to each other by links. An IntervalBlock belongs to a MeterReading, which has a
ReadingType (unit, multiplier and direction) and belongs to a UsagePoint (the meter).
"""

import re
import statistics
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from operator import attrgetter
from typing import NamedTuple
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.table import Table
from stream_stlf.files.containers.standards import (
    ABSENT,
    ACTUAL,
    ESTIMATED,
    EXPORT,
    IMPORT,
    OTHER,
    REACTIVE,
    Block,
    scaled,
    standard_table,
)
from stream_stlf.files.notes import Notes, shown
from stream_stlf.settings.values import HOUR

# The standard's codes.
_SERVICES = {1: "gas", 2: "water"}  # ServiceCategory; 0 is electricity.
_COMMODITIES = {7: "gas", 8: "gas", 9: "water"}
_WATT_HOURS = 72
_UNITS = {_WATT_HOURS: "Wh", 38: "W"}
_REACTIVE_UNITS = (61, 63, 71, 73)
_FORWARD, _NET, _REVERSE = 1, 4, 19
_FLOWS = {0: IMPORT, _FORWARD: IMPORT, _NET: IMPORT, _REVERSE: EXPORT}
_RUNNING_TOTALS = (1, 2, 3, 9)  # accumulationBehaviour
_QUALITIES = {7: ESTIMATED, 8: ESTIMATED, 9: ESTIMATED, 10: ESTIMATED, 12: ABSENT}  # 12 is a forecast.


class _Rank(NamedTuple):
    """How badly a block would serve as loads. Ranks compare as tuples, so the gravest fault comes first."""

    is_coarse: bool
    is_power: bool
    is_register: bool
    is_net: bool
    length: int


_DEEPEST_ADDRESS = 32
_NUMBER_OF = attrgetter("number")


@dataclass(eq=False)
class _Entry:
    """One resource of the feed, with its own address and the addresses that it points to."""

    number: int
    content: Element
    address: str
    parent: str
    related: set[str]


class _Owners:
    """Finds which of some entries own another one: it lies below their address, or they point to it."""

    def __init__(self, entries: Iterable[_Entry]) -> None:
        self._by_link = defaultdict[str, list[_Entry]](list)
        for entry in entries:
            for link in {*entry.related, f"{entry.address}/"} - {"/"}:
                self._by_link[link].append(entry)

    def of(self, entry: _Entry) -> list[_Entry]:
        own = entry.address, entry.parent
        above = (each[: slash.end()] for each in own for slash in islice(re.finditer("/", each), _DEEPEST_ADDRESS))
        return _in_order(owner for link in (*own, *above) for owner in self._by_link.get(link, ()))


def _in_order(entries: Iterable[_Entry]) -> list[_Entry]:
    return sorted(dict.fromkeys(entries), key=_NUMBER_OF)


def read_green_button(source: str, data: bytes, notes: Notes) -> Table:
    """The table of a Green Button feed. Values keep their unit, and are scaled by their power of ten."""
    entries = _entries(source, data)
    points, readings, types, intervals = (
        [entry for entry in entries if entry.content.tag == tag]
        for tag in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
    )
    addresses = list(dict.fromkeys(point.address or str(point.number) for point in points))
    tails = [address.rpartition("/")[2] for address in addresses]
    ids = dict(zip(addresses, tails if len(set(tails)) == len(tails) else addresses, strict=True))

    of_points, of_readings, of_types, of_either = map(_Owners, (points, readings, types, readings + intervals))
    owned_types, ranked = defaultdict[_Entry, list[_Entry]](list), []
    for kind in types:
        for owner in of_either.of(kind):
            owned_types[owner].append(kind)
    for entry in intervals:
        place = f"{source}, entry {entry.number}"
        try:
            reading = next(iter(of_readings.of(entry)), entry)
            kind = _one(types, _in_order(owned_types[reading] + of_types.of(reading)), entry)
            point = _one(points, of_points.of(reading), entry) if points else None
            meter = ids[point.address or str(point.number)] if point and len(ids) > 1 else ""
            service = _code(point.content, "ServiceCategory/kind") if point else 0
            ranked += _ranked_block(entry, kind.content, meter, service)
        except ValueError as error:
            raise FileError(f"{place}: {error}") from None
    notes.infer("Green Button")
    return standard_table(source, "entry", _best(ranked), notes)


def _entries(source: str, data: bytes) -> list[_Entry]:
    limits.check(source, len(data), limits.MAX_DOCUMENT_BYTES, "bytes in one XML document")
    try:
        root = ElementTree.fromstring(data.decode().lstrip())
    except DefusedXmlException:
        raise FileError(f"{source}: the XML declares entities, which are never expanded; export it again") from None
    except ElementTree.ParseError as error:
        raise FileError(f"{source}: not valid Green Button XML ({error})") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    entries = []
    for number, entry in enumerate(list(root.iter("entry")) or [root], 1):
        links = [(link.get("rel"), link.get("href", "").strip().rstrip("/")) for link in entry.findall("link")]
        own, related = dict(links), {address for rel, address in links if rel == "related" and address}
        for content in entry.findall("content/*") or entry:
            entries.append(_Entry(number, content, own.get("self", ""), own.get("up", ""), related))
    return entries


def _one(candidates: list[_Entry], linked: list[_Entry], block: _Entry) -> _Entry:
    """The entry that the links lead to. A feed without them has only one, or puts each above its own blocks."""
    if not candidates:
        raise ValueError("the readings have no ReadingType, which would give their unit")
    if len(linked) == 1 or len(candidates) == 1:
        return (linked or candidates)[0]
    count = bisect_right(linked or candidates, block.number, key=_NUMBER_OF)
    above = (linked or candidates)[max(count - 2, 0) : count]
    if not above or (not linked and len(above) > 1 and above[-1].number - above[-2].number == 1):
        raise ValueError(f"no link says which {candidates[0].content.tag} the readings belong to")
    return above[-1]


def _code(element: Element, path: str, default: int = 0) -> int:
    spelled = (element.findtext(path) or "").strip()
    if spelled and not re.fullmatch(r"[-+]?\d{1,15}(\.0*)?", spelled):
        raise ValueError(f"{shown(spelled)} in {path} is not a whole number")
    return int(float(spelled)) if spelled else default


def _ranked_block(entry: _Entry, kind: Element, meter: str, service: int) -> list[tuple[_Rank, Block]]:
    """An IntervalBlock's readings, if it has any, with their rank."""
    unit, direction = _code(kind, "uom", _WATT_HOURS), _code(kind, "flowDirection")
    flow = _FLOWS.get(direction, OTHER) if unit in _UNITS else REACTIVE if unit in _REACTIVE_UNITS else OTHER
    flow = _SERVICES.get(service, OTHER) if service else _COMMODITIES.get(_code(kind, "commodity"), flow)
    power, usual = _code(kind, "powerOfTenMultiplier"), _code(kind, "defaultQuality")
    channel = f"tou {_code(kind, 'tou')} tier {_code(kind, 'consumptionTier')}"
    starts, lengths, values, qualities = [], [], [], []
    end = _code(entry.content, "interval/start")
    for reading in entry.content.iter("IntervalReading"):
        starts.append(_code(reading, "timePeriod/start", end))
        lengths.append(_code(reading, "timePeriod/duration", _code(kind, "intervalLength")))
        end = starts[-1] + lengths[-1] if starts[-1] and lengths[-1] else 0
        if not starts[-1]:
            raise ValueError("a reading has no start")
        values.append(scaled((reading.findtext("value") or "").strip(), power))
        codes = [_code(each, "quality") for each in reading.findall("ReadingQuality")] or [usual]
        qualities.append(min((_QUALITIES[code] for code in codes if code in _QUALITIES), default=ACTUAL))
    if not starts:
        return []
    length = statistics.median_low(lengths)
    is_register = _code(kind, "accumulationBehaviour") in _RUNNING_TOTALS
    rank = _Rank(length > HOUR, unit != _WATT_HOURS, is_register, direction == _NET, length)
    spelled = _UNITS.get(unit, f"the standard's unit {unit}") + ", net of the export" * (direction == _NET)
    return [(rank, Block(entry.number, meter, flow, channel, spelled, starts, values, qualities))]


def _best(ranked: list[tuple[_Rank, Block]]) -> list[Block]:
    """The blocks, with those that tell the same energy again (by the day, as power, as a register) marked as other."""
    best: dict[tuple[str, str], _Rank] = {}
    spans: dict[tuple[str, str], dict[_Rank, tuple[int, int]]] = {}
    for rank, block in sorted(ranked, key=lambda each: each[0]):
        key, first, last = (block.meter, block.flow), min(block.starts), max(block.starts)
        taken = spans.setdefault(key, {})
        # A shorter interval may take over from a longer one, when the meter is changed.
        overlaps = any(other != rank and start <= last and first <= end for other, (start, end) in taken.items())
        if block.flow in (IMPORT, EXPORT) and (best.setdefault(key, rank)[:-1] != rank[:-1] or overlaps):
            block.flow, block.channel = OTHER, f"{block.unit} every {rank.length}s"
        else:
            start, end = taken.get(rank, (first, last))
            taken[rank] = min(start, first), max(end, last)
    netted = {meter for (meter, flow), rank in best.items() if flow == IMPORT and rank.is_net}
    for _, block in ranked:
        if block.flow == EXPORT and block.meter in netted:
            block.flow = OTHER  # It has been subtracted already.
    return [block for _, block in ranked]
