"""Which columns say when a row was measured."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, timezone
from enum import Enum, auto
from typing import NamedTuple

import pyarrow.compute as pc

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells import names
from stream_stlf.files.cells.arrays import matches
from stream_stlf.files.cells.names import says_end
from stream_stlf.files.cells.numbers import is_missing, is_number
from stream_stlf.files.cells.spellings import TimeOfDay, split_stamp, time_of_day, times_of_day
from stream_stlf.files.cells.table import Table
from stream_stlf.files.notes import listed, shown
from stream_stlf.files.time import zones
from stream_stlf.files.time.ends import closes
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.values import DAY, HOUR

_PERIOD_LENGTHS = {24: HOUR, 48: HOUR // 2, 96: HOUR // 4, 144: HOUR // 6, 288: HOUR // 12}  # By periods a day.
_IN_CELLS, _UTC_HEADING, _OFFSET_HEADING, _UNKNOWN_ZONE = range(4)  # How a column states its zone, the surest first.
_MOST_BOUNDS = 4
_SERIAL = r"[2-7]\d{4}([.,]\d+)?"
_DOTTED_DATE_OR_CODE = re.compile(r"\d+\. ?\d\d?\. ?\d{4}.*|\d{4}\.\d\d?\..*|\d\.\d\d?\.\d")
_DITTO = "\"'″”"
_TIME_IN_NAME = re.compile(r"(?i)\d\d?(?:[AB]?:\d\d| ?[AP]M| ?- ?\d).*?(?= ?[(\[]?[kmg]wh?\b|$)")


class Kind(Enum):
    """What most cells of a column hold. A stamp is a date with a time."""

    STAMP = auto()
    DATE = auto()
    TIME = auto()
    NUMBER = auto()
    TEXT = auto()
    EMPTY = auto()


_DATED, NUMERIC = (Kind.STAMP, Kind.DATE), (Kind.NUMBER, Kind.EMPTY)


@dataclass(frozen=True)
class Slots:
    """The load columns of a file with one day a row, each `step` seconds long, labelled by `numbers` or `times`."""

    columns: list[int]
    step: int
    numbers: list[int] = field(default_factory=list)
    times: list[TimeOfDay] = field(default_factory=list)
    markers: list[str] = field(default_factory=list)


@dataclass
class TimeColumns:
    """The positions of the columns that together give a row's time."""

    date: list[int]
    """A stamp, a date, or a year, a month and a day."""
    of_day: int | None = None
    hour: int | None = None
    minute: int | None = None
    period: int | None = None
    slots: Slots | None = None
    zone: int | None = None
    daylight: int | None = None
    trust_heading: bool = False
    """Chosen among several for the zone in its name, so --clock is meant for another column."""
    bound: str | None = None
    """`start` or `end`, if the table has both and its cells show which this is."""

    def main(self) -> list[int]:
        """The columns of the date and the time, without those of the zone."""
        return [*self.date, *(each for each in (self.of_day, self.hour, self.minute, self.period) if each is not None)]


def kinds(table: Table) -> list[Kind]:
    """The kind of each column, judged by its name and a sample of its cells."""
    found = [_kind(name, sample, table.has_header) for name, sample in zip(table.names, table.samples, strict=True)]
    dated = [column for column, kind in enumerate(found) if kind in _DATED]
    # Loads of 20,000 to 80,000 look like a spreadsheet's serial days, which are therefore the last resort.
    serial = [column for column in dated if any(re.fullmatch(_SERIAL, cell) for cell in table.samples[column])]
    plain = serial if len(serial) < len(dated) else [each for each in serial[1:] if not names.END(table.names[each])]
    return [Kind.NUMBER if column in plain else kind for column, kind in enumerate(found)]


def _kind(name: str, sample: list[str], has_header: bool) -> Kind:
    cells = [cell for cell in sample if not is_missing(cell)]
    if not cells:
        return Kind.EMPTY
    numbers = [cell for cell in cells if is_number(cell) and not _DOTTED_DATE_OR_CODE.fullmatch(cell)]
    if 2 * len(numbers) > len(cells):
        is_time = names.TIME(name) and not names.LOAD(name) and not names.METER(name) and not names.PLACE(name)
        return _numeric_kind(numbers, name, is_time, not name or not has_header)
    stamps = [stamp for cell in cells if (stamp := split_stamp(cell))]
    if stamps and (2 * len(stamps) >= len(cells) or names.TIME(name)):
        times = [time_of_day(time) for _, time in stamps if time]
        return Kind.STAMP if any(time and (time.second or time.starts_range) for time in times) else Kind.DATE
    may_be_time = names.TIME(name) or not names.is_id(name)
    like_times = sum(1 for cell in cells if time_of_day(cell) and (names.TIME(name) or ":" in cell))
    return Kind.TIME if may_be_time and 2 * like_times > len(cells) else Kind.TEXT


def _numeric_kind(cells: list[str], name: str, is_time: bool, is_nameless: bool) -> Kind:
    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > len(cells)

    if is_time or (is_nameless and len(set(cells)) > 1):
        if mostly(r"(19|20|21)\d\d[01]\d[0-3]\d"):
            return Kind.DATE
        if mostly(r"(\d{9,10}|\d{12,14}|\d{16}|\d{19})([.,]\d+)?|\d[.,]\d+[eE]\+?(0?9|1\d)|\d{8} \d+"):
            return Kind.STAMP
    if is_time and not names.PERIOD(name) and mostly(_SERIAL):
        return Kind.DATE if all(re.fullmatch(r"\d+([.,]0*)?", cell) for cell in cells) else Kind.STAMP
    return Kind.NUMBER


def find_time_columns(table: Table, kind: list[Kind], settings: FileSettings, taken: set[int]) -> TimeColumns:
    """The time columns: those of --time-column, else the likeliest that are not `taken` for other roles."""
    free = [column for column in range(len(table.names)) if column not in taken]
    given = table.find(settings.time_column, "--time-column") if settings.time_column else []
    dated = [column for column in given if kind[column] in _DATED]
    bounds = _bounds(table, kind, free)
    if len(given) >= 3 and not dated:
        time, given = TimeColumns(given[:3]), given[3:]
    elif dated or (len(given) == 1 and not _dates(table, kind, free, settings, bounds)):
        time = TimeColumns((dated or given)[:1])
        given = [column for column in given if column not in time.date]
    elif found := _dates(table, kind, free, settings, bounds):
        time = found
    else:
        raise FileError(f"{table.source}: found no column of stamps among {listed(table.names)}; give --time-column")
    free = [column for column in free if column not in time.date]
    if given or len(time.date) > 1 or kind[time.date[0]] == Kind.DATE:
        _add_time_of_day(time, table, kind, given or free, settings, bool(given), bounds)
    time.bound = bounds.get(time.date[0] if time.of_day is None else time.of_day)
    for column in free:
        if names.ZONE(table.names[column]) and any(_is_zone(cell.upper()) for cell in table.samples[column]):
            time.zone = column
        elif names.DAYLIGHT_FLAG(table.names[column]):
            time.daylight = column
    return time


def _bounds(table: Table, kind: list[Kind], free: list[int]) -> dict[int, str]:
    """The columns of `start` and `end`, if a table has one such pair. A date goes with the time to its right."""
    for timed in (Kind.STAMP, Kind.TIME):
        columns = [column for column in free if kind[column] == timed and not names.BOOKKEEPING(table.names[column])]
        if len({zones.stated_zone(table.names[column]) for column in columns}) > 1:
            continue  # Two clocks may be an interval apart too.
        pairs = [pair for pair in itertools.permutations(columns[:_MOST_BOUNDS], 2) if closes(table, *pair)]
        if len(pairs) == 1:
            bounds = dict(zip(pairs[0], ("start", "end"), strict=True))
            if timed == Kind.TIME and all(column and kind[column - 1] == Kind.DATE for column in bounds):
                bounds |= {column - 1: bound for column, bound in bounds.items()}
            return bounds
    return {}


def _is_zone(cell: str) -> bool:
    return zones.is_abbreviation(cell) or zones.offset(cell) is not None or zones.named_zone(cell) is not None


def _dates(
    table: Table, kind: list[Kind], free: list[int], settings: FileSettings, bounds: dict[int, str]
) -> TimeColumns | None:
    def first(meaning: names.Meaning) -> list[int]:
        return [column for column in table.named(meaning, free) if kind[column] == Kind.NUMBER][:1]

    dated = [column for column in free if kind[column] in _DATED]
    parts = first(names.YEAR) + first(names.MONTH) + first(names.DAY)
    if len(parts) == 3 and all(names.BOOKKEEPING(table.names[column]) for column in dated):
        return TimeColumns(parts)
    if not dated:
        named = [column for column in free if names.words(table.names[column]) in ("timestamp", "datetime")]
        return TimeColumns(named[:1]) if named else None
    ranks = {column: _rank(table, column, kind[column], settings, bounds) for column in dated}
    best = [column for column in dated if ranks[column] == min(ranks.values())]
    # Columns that each state their zone are taken for the same instants, spelled for different readers.
    if ranks[best[0]].zone_doubt == _UNKNOWN_ZONE and len({tuple(table.samples[column]) for column in best}) > 1:
        raise FileError(
            f"{table.source}: {listed(table.names[column] for column in best)} could each hold the stamps; "
            "choose one with --time-column"
        )
    rivals = [column for column in dated if kind[column] == kind[best[0]] and not ranks[column].is_bookkeeping]
    return TimeColumns(best[:1], trust_heading=len({ranks[column].zone_doubt for column in rivals}) > 1)


class _Rank(NamedTuple):
    """How badly a column would serve for the stamps. Ranks compare as tuples, so the gravest fault comes first."""

    is_bookkeeping: bool
    is_constant: bool
    lacks_time: bool
    contradicts_flag: bool
    zone_doubt: int
    is_end: bool
    has_other_name: bool


def _rank(table: Table, column: int, kind: Kind, settings: FileSettings, bounds: dict[int, str]) -> _Rank:
    name, sample = table.names[column], table.samples[column]
    times = [time_of_day(stamp[1]) for cell in sample[:5] if (stamp := split_stamp(cell))]
    stated, is_end = zones.stated_zone(name), says_end(name) or bounds.get(column) == "end"
    if any(time and time.marker for time in times) or (kind == Kind.STAMP and not times):
        doubt = _IN_CELLS
    else:
        doubt = _UTC_HEADING if stated is UTC else _OFFSET_HEADING if isinstance(stated, timezone) else _UNKNOWN_ZONE
    return _Rank(
        names.BOOKKEEPING(name),
        len(set(sample)) == 1 and kind == Kind.STAMP,
        kind != Kind.STAMP,
        settings.stamps is not None and is_end != (settings.stamps == "end"),
        doubt,
        is_end,
        name.casefold() != "timestamp",
    )


def _add_time_of_day(
    time: TimeColumns,
    table: Table,
    kind: list[Kind],
    free: list[int],
    settings: FileSettings,
    is_given: bool,
    bounds: dict[int, str],
) -> None:
    def named(meaning: names.Meaning) -> list[int]:
        found = [column for column in free if kind[column] == Kind.NUMBER and meaning(table.names[column])]
        return [column for column in found if not names.LOAD(table.names[column])]

    def wanted_end(columns: list[int]) -> int | None:
        ends = [column for column in columns if says_end(table.names[column]) or bounds.get(column) == "end"]
        return min(columns, key=lambda each: (each in ends) != (settings.stamps == "end"), default=None)

    time.slots = None if is_given else _slots(table, kind, free)
    if time.slots:
        return
    time.of_day = wanted_end([column for column in free if kind[column] == Kind.TIME])
    if time.of_day is not None:
        if (settings.stamps == "end" or says_end(table.names[time.of_day])) and _counts_hours(table, time.of_day):
            time.hour, time.of_day = time.of_day, None
        return
    hours = [column for column in named(names.HOUR) if not names.PERIOD(table.names[column])]
    time.hour, time.period = wanted_end(hours), next(iter(named(names.PERIOD)), None)
    if time.hour is not None:
        time.minute = next(iter(named(names.MINUTE)), None)
    elif time.period is None and (others := free if is_given else named(names.TIME_OF_DAY)):
        is_count = all(re.fullmatch(r"\d{1,2}", cell) for cell in table.samples[others[0]] if cell)
        if is_count and is_given and not names.TIME_OF_DAY(table.names[others[0]]):
            time.period = others[0]
        elif is_count:
            time.hour = others[0]
        else:
            time.of_day = others[0]
    if is_given and (unused := set(free) - set(time.main())):
        raise FileError(f"{table.source}: cannot use {shown(table.names[min(unused)])} of --time-column as a time")


def _counts_hours(table: Table, column: int) -> bool:
    """Whether times like 01:00 to 24:00 are hours by number, which may run to 23:00 or 25:00 as the clocks change."""
    cells = pc.unique(table.trimmed(column))
    hours = int(matches(cells, r"^(?:0?[1-9]|[12]\d):00$").sum())
    return hours >= 23 and hours == matches(cells, r"^\d").sum()


def period_length(count: int) -> int | None:
    """The length of periods that number `count` on the longest day, which may have an hour more or less."""
    for usual, step in _PERIOD_LENGTHS.items():
        if count in (usual, usual + HOUR // step, usual - HOUR // step):
            return step
    return None


def _slots(table: Table, kind: list[Kind], free: list[int]) -> Slots | None:
    free = [column for column in free if kind[column] in NUMERIC]
    if not table.has_header:
        return Slots(free, _PERIOD_LENGTHS[len(free)], list(range(len(free)))) if len(free) in _PERIOD_LENGTHS else None
    return _timed_slots(table, free) or _numbered_slots(table, free)


def _timed_slots(table: Table, free: list[int]) -> Slots | None:
    found = {column: _TIME_IN_NAME.search(table.names[column]) for column in free}
    labels = {column: each[0] for column, each in found.items() if each}
    marked_last = sorted(labels, key=lambda column: labels[column][-1] in _DITTO)
    spelled = {column: labels[column].rstrip(_DITTO) for column in marked_last}
    parsed: dict[int, TimeOfDay] = {}
    seen = set[TimeOfDay]()
    for column, time in zip(spelled, times_of_day(list(spelled.values())), strict=True):
        if time:  # One that comes again is for the night on which the clocks go back.
            parsed[column] = time._replace(marker=time.marker or "B") if time in seen else time
            seen.add(time)
    step = _PERIOD_LENGTHS.get(len({time.second % DAY for time in parsed.values()}))
    return Slots(list(parsed), step, times=list(parsed.values())) if step else None


def _numbered_slots(table: Table, free: list[int]) -> Slots | None:
    """Names like `h1` to `h24`, perhaps with a second `h2` marked as the repeated hour."""
    pattern = r"(\D*)(\d{1,3})(?:[_ ]?([ABXabx*]|DST)\b|(\*))?(\D*)"
    found = {column: match for column in free if (match := re.fullmatch(pattern, table.names[column]))}
    templates = Counter((match[1], match[5]) for match in found.values())
    series = [template for template, count in templates.items() if count >= 23]
    actual = [each for each in series if not names.FORECAST(" ".join(each)) and not names.NOT_LOAD(" ".join(each))]
    if len(actual) > 1:
        raise FileError(f"{table.source}: several series of columns could hold a day's loads; keep one of them")
    found = {column: match for column, match in found.items() if [(match[1], match[5])] == actual}
    numbers = [int(match[2]) for match in found.values()]
    if not numbers or min(numbers) > 1 or set(numbers) != set(range(min(numbers), max(numbers) + 1)):
        return None
    step = period_length(len(set(numbers)))
    markers = [(match[3] or match[4] or "").upper() for match in found.values()]
    return Slots(list(found), step, [number - min(numbers) for number in numbers], markers=markers) if step else None
