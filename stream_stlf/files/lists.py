"""Reading `--meter-list`, `--events` and `--outside`. Unlike a file of loads, a list may not have a single bad row."""

import difflib
import functools
import graphlib
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_stlf.core.calendar import local_calendar
from stream_stlf.core.codec import checked_effect, checked_outside
from stream_stlf.core.messages import EFFECT_KINDS, MAX_LOAD, MAX_STAMP, MIN_STAMP, OutsideForecast
from stream_stlf.exceptions import FileError, MessageError, SettingsError
from stream_stlf.files import limits
from stream_stlf.files.cells import names
from stream_stlf.files.cells.arrays import Mask, distinct, is_empty, matches
from stream_stlf.files.cells.formulas import plain_text, unguarded
from stream_stlf.files.cells.names import Meaning, words
from stream_stlf.files.cells.numbers import decimal_mark, parse_numbers
from stream_stlf.files.cells.table import NoTableError, Table
from stream_stlf.files.containers.encodings import check_guess
from stream_stlf.files.containers.formats import tables
from stream_stlf.files.layout.stray_rows import without_blank_rows
from stream_stlf.files.notes import Notes, listed, shown
from stream_stlf.files.time import zones
from stream_stlf.files.time.columns import TimeColumns
from stream_stlf.files.time.dates import DateOrderError
from stream_stlf.files.time.stamps import read_times
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.lists import EVERY_METER, LAST_DAY, Event, Membership, MeterList
from stream_stlf.settings.meter import IGNORE, MAX_EVENT_NAMES, MeterSettings
from stream_stlf.settings.values import DAY, zone

_EPOCH = datetime.fromtimestamp(0, UTC).toordinal()

_METER_COLUMNS = {
    "meter": names.METER,
    "site": Meaning("site", whole=True),
    "latitude": Meaning("lat(?:itude)?", whole=True),
    "longitude": Meaning("lon(?:g|gitude)?|lng", whole=True),
    "timezone": Meaning("time ?zone|tz", whole=True),
    "holidays": Meaning("holidays", whole=True),
    "limit": Meaning("limit", whole=True),
    "lower_limit": Meaning("lower limit", whole=True),
    "values": Meaning("values", whole=True),
    "portfolio": Meaning("portfolio", whole=True),
    "from": Meaning("from", whole=True),
    "until": Meaning("until", whole=True),
    "unit": Meaning("unit", whole=True),
    "silent_after": Meaning("silent after", whole=True),
}
_OUTSIDE_COLUMNS = {
    "source": Meaning("source", whole=True),
    "issued": names.ISSUED,
    "timestamp": Meaning("timestamp|time", whole=True),
    "load": Meaning("load|forecast", whole=True),
    "meter": names.METER,
}
_EVENT_COLUMNS: dict[str, Meaning] = {
    "start": Meaning("start(?: date| time)?|from", whole=True),
    "name": Meaning("name|event", whole=True),
    "end": Meaning("end(?: date| time)?|to", whole=True),
    "meter": names.METER,
    **{kind: Meaning(kind, whole=True) for kind in EFFECT_KINDS},
}


class _List:
    """A table whose columns have known `meanings`, by which they are asked for. The first `required` must be there."""

    def __init__(self, path: str, meanings: Mapping[str, Meaning], required: int) -> None:
        needed = list(meanings)[:required]
        try:
            table, *others = tables(path, FileSettings(), Notes(), heading=meanings[needed[0]])
        except NoTableError as error:
            raise FileError(f"{error}; it needs {listed(needed)}") from None
        if others:
            raise FileError(f"{path}: holds several tables, and a list is one")
        for line, problem in table.unreadable.items():
            raise FileError(f"{table.source}, {table.line_word} {line}: {problem}")
        self.table = without_blank_rows(table) if len(table) else table
        self.columns: dict[str, int] = {}
        for role, meaning in meanings.items():
            found = table.named(meaning, range(len(table.names)))
            found = [column for column in found if table.names[column] == role] or found
            if len(found) > 1:
                raise FileError(f"{table.source}: {listed(table.names[each] for each in found)} could each be {role}")
            if found:
                self.columns[role] = found[0]
        if absent := [role for role in needed if role not in self.columns]:
            raise FileError(f"{table.source}: needs a column {listed(absent)}; it has {listed(table.names)}")
        unused = [words(name) for column, name in enumerate(table.names) if column not in self.columns.values()]
        for role in (role for role in meanings if role not in self.columns):
            if near := difflib.get_close_matches(
                role, unused, 1, 0.9 if role in ("unit", "set", "add", "from") else 0.85
            ):
                raise FileError(f"{table.source}: unknown column {shown(near[0])}; did you mean {role!r}?")
        if self.table.widths is not None:
            self.refuse(self.table.widths > len(table.names), f"has more cells than the header's {len(table.names)}")
        for role in needed[:2]:  # An event's end may be open.
            self.refuse(is_empty(self.table.trimmed(self.columns[role])), f"has no {role}")

    def refuse(self, rows: Mask, problem: str, role: str | None = None) -> None:
        """Raise for the first of `rows`, if there is any, and show its cell of `role`."""
        if rows.any():
            row = int(rows.argmax())
            cell = f"the {role} {shown(self.table.cell(row, self.columns[role]))} " if role else ""
            raise FileError(f"{self.table.place(row)}: {cell}{problem}")

    def texts(self, role: str, parse: Callable[[str], str]) -> list[str | None]:
        """A column's cells, None where empty. Each different one is parsed once, and then shared."""
        if role not in self.columns:
            return [None] * len(self.table)
        spelled, codes = distinct(self.table.trimmed(self.columns[role]))
        parsed = []
        for code, cell in enumerate(spelled.to_pylist()):
            try:
                parsed.append(parse(cell) if cell else None)
            except SettingsError as error:
                self.refuse(codes == code, str(error))
        return [parsed[code] for code in codes.tolist()]

    def name(self, cell: str) -> str:
        """The name of a meter, a site or an event."""
        if len(cell.encode()) > limits.MAX_METER_BYTES or "\ufffd" in cell or "\0" in cell:
            raise SettingsError(f"{shown(cell)} is not a name: text of up to {limits.MAX_METER_BYTES} bytes")
        try:
            check_guess(self.table.source, cell, self.table.guessed_encoding)
        except FileError:  # Its advice is a flag, which lists do not have.
            raise SettingsError(f"{shown(cell)} depends on the code page; save the file as UTF-8") from None
        return cell if self.table.verbatim else unguarded(plain_text(cell))

    def numbers(self, role: str, largest: float, is_small: bool = False) -> list[float | None]:
        """A column's numbers, None where empty. In one that `is_small`, no mark can be for thousands."""
        if role not in self.columns:
            return [None] * len(self.table)
        cells = self.table.columns[self.columns[role]]
        if is_small:
            cells, mark = pc.replace_substring(cells, ",", "."), "point"
        else:
            try:
                mark = decimal_mark(self.table, [self.columns[role]], None, Notes())
            except FileError:
                raise FileError(
                    f"{self.table.source}: the marks in {role} may be for decimals or for thousands; "
                    "write no thousands marks, and other than three decimals"
                ) from None
        values, damaged, _ = parse_numbers(cells, mark)
        self.refuse(damaged | (np.abs(values) > largest), f"is not a number from -{largest:g} to {largest:g}", role)
        return [None if math.isnan(value) else value for value in values.tolist()]


def read_meter_list(path: str) -> MeterList:
    """A meter that has a site and no coordinates gets those of the site's first meter that has some."""
    rows = _List(path, _METER_COLUMNS, required=1)
    sites = rows.texts("site", rows.name)
    pairs = zip(rows.numbers("latitude", 90, True), rows.numbers("longitude", 180, True), strict=True)
    locations = [None if pair == (None, None) else pair for pair in pairs]
    rows.refuse(np.array([None in (each or ()) for each in locations]), "needs both a latitude and a longitude")
    of_site = {site: place for site, place in zip(sites[::-1], locations[::-1], strict=True) if site and place}
    columns: dict[str, list[Any]] = {
        "site": sites,
        "location": [place or of_site.get(site or "") for site, place in zip(sites, locations, strict=True)],
        "timezone": rows.texts("timezone", functools.partial(_checked, "timezone")),
        "holidays": rows.texts("holidays", functools.partial(_checked, "holidays")),
        "values": rows.texts("values", lambda cell: _checked("values", cell.lower())),
        "unit": rows.texts("unit", functools.partial(_checked, "unit")),
        "silent_after": rows.texts("silent_after", functools.partial(_checked, "silent_after")),
        "limit": rows.numbers("limit", MAX_LOAD),
        "lower_limit": rows.numbers("lower_limit", MAX_LOAD),
    }
    lower, upper = (np.array(columns[name], float) for name in ("lower_limit", "limit"))
    rows.refuse(lower >= upper, "is not below the limit", "lower_limit")

    places: dict[str, int] = {}
    for row, meter in enumerate(meters := [meter or "" for meter in rows.texts("meter", rows.name)]):
        first = places.setdefault(meter, row)
        for column in columns.values() if first != row else ():
            if None not in (column[first], column[row]) and column[first] != column[row]:
                earlier = f"{rows.table.line_word} {rows.table.lines[first]}"
                raise FileError(f"{rows.table.place(row)}: meter {shown(meter)} has other settings in {earlier}")
            column[first] = column[row] if column[first] is None else column[first]
    kept = {name: column for name, column in columns.items() if column.count(None) < len(column)}
    return MeterList(places, kept, _portfolios(rows, meters) if "portfolio" in rows.columns else {})


def _portfolios(rows: _List, meters: list[str]) -> dict[str, list[Membership]]:
    dated: list[str] = [role for role in ("from", "until") if role in rows.columns]
    moments = dict(zip(dated, _moments(rows, dated)[0], strict=True)) if dated and meters else {}
    firsts, lasts = (
        [each.toordinal() - _EPOCH if each else default for each in moments.get(role, [None] * len(meters))]
        for role, default in (("from", 0), ("until", LAST_DAY))
    )
    rows.refuse(np.less(lasts, firsts), "is before from", "until" if "until" in dated else None)
    portfolios, earlier = dict[str, list[Membership]](), dict[tuple[str, str], list[int]]()
    for row, (meter, portfolio) in enumerate(zip(meters, rows.texts("portfolio", rows.name), strict=True)):
        if portfolio is None:
            if (firsts[row], lasts[row]) != (0, LAST_DAY):
                raise FileError(f"{rows.table.place(row)}: has from or until, but no portfolio")
            continue
        for other in (same := earlier.setdefault((meter, portfolio), [])):
            if firsts[row] <= lasts[other] and firsts[other] <= lasts[row]:
                line = f"{rows.table.line_word} {rows.table.lines[other]}"
                raise FileError(
                    f"{rows.table.place(row)}: overlaps {line}, which has {shown(meter)} in that portfolio too"
                )
        same.append(row)
        portfolios.setdefault(portfolio, []).append(Membership(meter, firsts[row], lasts[row]))
    inner = {name: [each.meter for each in members if each.meter in portfolios] for name, members in portfolios.items()}
    try:
        graphlib.TopologicalSorter(inner).prepare()
    except graphlib.CycleError as error:
        member, portfolio = error.args[1][:2]
        raise FileError(
            f"{rows.table.place(earlier[member, portfolio][0])}: puts {shown(member)} inside itself"
        ) from None
    return portfolios


def read_outside(path: str, zone_of: Callable[[str], str | None]) -> list[OutsideForecast]:
    """The forecasts in a table, in the order of `issued`. Without a column of meters, their meter is `EVERY_METER`."""
    rows = _List(path, _OUTSIDE_COLUMNS, required=4)
    if not len(rows.table):
        return []
    rows.refuse(is_empty(rows.table.trimmed(rows.columns["timestamp"])), "has no timestamp")
    columns = rows.texts("meter", rows.name), rows.texts("source", rows.name), rows.numbers("load", MAX_LOAD)
    clock = functools.cache(lambda meter: zone(zone_of(meter) or "UTC"))
    forecasts: dict[tuple[int, str, str], tuple[int, dict[int, float | None]]] = {}
    for row, (meter, source, load, *times) in enumerate(
        zip(*columns, *_moments(rows, ["issued", "timestamp"])[0], strict=True)
    ):
        issues, stamps = (_instants(each.replace(tzinfo=each.tzinfo or clock(meter or ""))) for each in times)
        # What was issued in a repeated hour counts from the second one, where the later rows win.
        _, loads = forecasts.setdefault((issues[-1], meter or EVERY_METER, source or ""), (row, {}))
        stamp = stamps[-1] if stamps[0] in loads else stamps[0]
        if loads.get(stamp) is None or len(issues) > 1:
            loads[stamp] = load
        elif load is not None:
            raise FileError(f"{rows.table.place(row)}: its forecast already has a load for {times[1]:%Y-%m-%d %H:%M}")
    found = []
    for (issued, meter, source), (row, loads) in sorted(forecasts.items()):
        try:
            if points := [(stamp, load) for stamp, load in loads.items() if load is not None]:
                found.append(checked_outside(meter, source, issued, points))
        except MessageError as error:
            raise FileError(f"{rows.table.place(row)}: {error.detail}") from None
    return found


def _instants(moment: datetime) -> tuple[int, ...]:
    """A time's stamp, or both if the clock shows it twice."""
    first, second = int(moment.timestamp()), int(moment.replace(fold=1).timestamp())
    return (first, second) if first < second else (first,)


def _checked(setting: str, cell: str) -> str:
    settings = MeterSettings.parse({setting: cell})
    local_calendar(settings.timezone, settings.holidays)
    return cell


def read_events(path: str) -> dict[str, list[Event]]:
    """The events of each meter, and those of `EVERY_METER`. A row of two dates includes both days."""
    rows = _List(path, _EVENT_COLUMNS, required=3)
    if not len(rows.table):
        return {}
    labels = rows.texts("name", lambda cell: IGNORE if cell.casefold() == IGNORE else " ".join(rows.name(cell).split()))
    meters = rows.texts("meter", rows.name)
    values = {kind: rows.numbers(kind, MAX_LOAD, is_small=kind == "scale") for kind in EFFECT_KINDS}
    events: dict[str, list[Event]] = {}
    kinds: dict[str, set[str]] = {}
    for row, ((start, end), name, meter) in enumerate(zip(_spans(rows), labels, meters, strict=True)):
        event = Event(start, end, name or "")
        try:
            effect = checked_effect("", event.name, *event.span(None)[:2], {kind: values[kind][row] for kind in values})
        except MessageError as error:
            raise FileError(f"{rows.table.place(row)}: {error.detail}") from None
        if not (effect.kind or end):
            raise FileError(f"{rows.table.place(row)}: has no end, which only a row with set, add or scale may lack")
        events.setdefault(meter or EVERY_METER, []).append(event._replace(kind=effect.kind, value=effect.value))
        if not effect.kind:
            kinds.setdefault(meter or EVERY_METER, set()).add(event.name)
    for meter, own in kinds.items():
        if len(found := own | kinds.get(EVERY_METER, set())) > MAX_EVENT_NAMES:
            raise FileError(
                f"{rows.table.source}: {f'meter {shown(meter)}' if meter else 'every meter'} has events of "
                f"{len(found)} names, past the limit of {MAX_EVENT_NAMES}; give spans with one effect the same name"
            )
    return events


def _spans(rows: _List) -> list[tuple[datetime, datetime | None]]:
    (starts, ends), are_dates = _moments(rows, ["start", "end"])
    whole_days = (are_dates[0] & are_dates[1]).tolist()
    return [
        (start, end and end + timedelta(whole))
        for start, end, whole in zip(starts, ends, whole_days, strict=True)
        if start
    ]


def _moments(rows: _List, roles: list[str]) -> tuple[list[list[datetime | None]], Mask]:
    """The times in these columns, None where a cell is empty; and which of them are dates alone."""
    # They are read as one column, so that any can prove the order of day and month.
    table, count = rows.table, len(rows.table)
    cells = pa.concat_arrays([table.trimmed(rows.columns[role]) for role in roles])
    if (empty := is_empty(cells)).all():
        return [[None] * count for _ in roles], empty.reshape(-1, count)
    cells = pc.if_else(pa.array(empty), cells[int(empty.argmin())], cells)
    together = Table(table.source, [", ".join(roles)], [cells], np.tile(table.lines, len(roles)), table.line_word)
    try:
        times = read_times(together, TimeColumns([0]), None, None, Notes())
    except DateOrderError:
        raise FileError(f"{table.source}: the order of day and month is unclear; write dates like 2024-02-01") from None
    offsets = [0 if marker in ("Z", "UTC", "GMT") else zones.offset(marker) for marker in times.markers]
    is_clear = np.array([east is not None or not marker for east, marker in zip(offsets, times.markers, strict=True)])
    valid = times.valid & is_clear[times.marker_codes] & (times.days >= MIN_STAMP) & (times.days < MAX_STAMP // DAY)
    for role, sound in zip(roles, (valid | empty).reshape(-1, count), strict=True):
        rows.refuse(~sound, "is not a time like 2024-02-01, 2024-02-01 08:00 or 2024-02-01T08:00+01:00", role)
    is_date = (times.seconds == 0) & ~matches(cells, r":|\d[T ]\d{2,4}Z?$|^\d{9}")
    walls = times.days.astype(np.int64) * DAY + times.seconds
    clocks = [None if east is None else timezone(timedelta(seconds=east)) for east in offsets]
    moments = [
        None if is_blank else datetime.fromtimestamp(wall, UTC).replace(tzinfo=clocks[code])
        for wall, code, is_blank in zip(walls.tolist(), times.marker_codes.tolist(), empty.tolist(), strict=True)
    ]
    return [moments[start : start + count] for start in range(0, len(moments), count)], is_date.reshape(-1, count)
