"""A table to entries: one meter, stamp and load each, whatever the table's layout."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from stream_stlf.core.messages import MAX_LOAD, MAX_STAMP, MIN_STAMP
from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.arrays import Floats, Ints, Mask, distinct, is_empty, joined
from stream_stlf.files.cells.formulas import plain_text, unguarded
from stream_stlf.files.cells.numbers import decimal_mark, parse_numbers, read_numbers
from stream_stlf.files.cells.table import Damage, Table
from stream_stlf.files.cells.weather_units import to_celsius, to_metres_a_second
from stream_stlf.files.containers.encodings import check_guess
from stream_stlf.files.layout.channels import Channel, has_tariff_zones, split_channels
from stream_stlf.files.layout.roles import Layout, find_layout
from stream_stlf.files.layout.stray_rows import harmless_rows, where, without_blank_rows, without_footer, wrong_widths
from stream_stlf.files.notes import Notes, listed
from stream_stlf.files.time.columns import Slots, TimeColumns
from stream_stlf.files.time.placing import Placer
from stream_stlf.files.time.stamps import Times, from_times_of_day, read_times
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.values import DAY

UNNAMED = ""
"""The id of a meter that its table does not name."""

STAMP_BITS = 33
"""Every stamp up to `MAX_STAMP` fits in so many bits."""


@dataclass
class Entries:
    """A table's loads and weather, one entry for each meter, channel and stamp, in row order.

    `ids[meters]` are their meters, and `channels[channel_codes]` their channels.
    """

    source: str
    line_word: str
    lines: Ints
    ids: list[str]
    meters: Ints
    channels: list[Channel]
    channel_codes: Ints
    stamps: Ints
    load: Floats
    weather: dict[str, Floats]
    issued: Ints | None
    """The issue times, if the entries are the points of weather forecasts."""
    spans_intervals: bool
    """Whether the table labelled intervals (ends, ranges, numbered periods), rather than instants."""
    ends_shown: bool | None
    """Whether the data showed the stamps to be ends, where neither a flag nor the header said which they are."""
    is_plain_load: bool
    """Whether the column was named just `load`, which outweighs weak signs of a register."""
    unit: str
    labels: list[str]
    has_only_dates: bool
    are_messages: bool


def read_entries(
    table: Table, settings: FileSettings, timezone: str | None, notes: Notes, issued: int | None = None
) -> Entries:
    """The entries of a table. `issued` is the column of issue times, if it holds weather forecasts."""
    if table.is_standard:  # Flags meant for other files of the command must not bend it.
        kept = {name: getattr(settings, name) for name in ("where", "net", "meter_column", "damaged", "repeats")}
        settings = FileSettings(stamps="start", **kept)
    table = _data_rows(table, settings, notes)
    layout = find_layout(table, settings, notes, issued)
    if has_tariff_zones(table, layout, settings):
        layout = replace(layout, meter=[])
    limits.check(table.source, len(table) * len(layout.loads + layout.exports), limits.MAX_ROWS, "readings")
    if issued is None:
        _describe(table, layout, notes)
    table, channels, channel_codes = split_channels(table, layout, settings, notes)
    placer = Placer(table, layout.time, settings, timezone, notes, has_loads=bool(layout.loads))

    # Row by row: what each cell holds, and which rows are damaged.
    damage = Damage(table)
    times = read_times(table, layout.time, settings.date_order, placer.given_zone(), notes)
    usable = _usable_rows(table, layout, times, damage, notes)
    issues = None if issued is None else _issue_times(replace(placer, columns=TimeColumns([issued])), usable, damage)
    ids, meters = _meters(table, layout, usable, damage)
    loads, weather = _values(table, layout, usable, settings, damage, notes)
    damage.settle(settings.damaged, notes)
    if not usable.any():
        raise FileError(f"{table.source}: has no row that can be read")
    rows: Ints = np.flatnonzero(usable).astype(np.int32)
    if len(rows) < len(table):
        times, loads = times.take(rows), loads[rows]

    # Time by time: when each of the rows, or of their periods, was.
    if layout.time.slots:
        times = _periods_of_days(times, layout.time.slots)
        rows, loads = np.repeat(rows, loads.shape[1]), loads.reshape(-1, 1)
    series = meters[rows] * len(channels) + channel_codes[rows]
    if issues is not None:  # Each forecast has its own pass through a repeated hour.
        series = np.unique(sort_keys(series, issues[rows]), return_inverse=True)[1]
    values = loads if layout.loads or not weather else np.column_stack([each[rows] for each in weather.values()])
    registers = [read_numbers(table, column)[rows] for column in layout.registers if loads.shape[1] == 1]
    stamps, exists = placer.place(times, rows, series, _row_signature(values), registers)
    if not (keep := _within_range(placer, rows, stamps, exists)).all():
        rows, stamps, loads = rows[keep], stamps[keep], loads[keep]

    # Cell by cell: a row's loads are those of several meters, or of several channels.
    meters, channel_codes, width = meters[rows], channel_codes[rows], loads.shape[1]
    if layout.wide:
        inner = _column_ids(table, layout)
        limits.check(table.source, len(ids) * len(inner), limits.MAX_METERS, "meters")
        ids = [f"{outer}/{each}" if outer else each for outer in ids for each in inner]
        meters, channel_codes = _spread(meters, width), np.repeat(channel_codes, width)
    elif width > 1:
        channels = [
            _column_channel(table, layout, each, at) for each in channels for at in layout.loads + layout.exports
        ]
        meters, channel_codes = np.repeat(meters, width), _spread(channel_codes, width)
    if width > 1:
        rows, stamps = np.repeat(rows, width), np.repeat(stamps, width)
    return Entries(
        source=table.source,
        line_word=table.line_word,
        lines=table.lines[rows],
        ids=ids,
        meters=meters,
        channels=channels,
        channel_codes=channel_codes,
        stamps=stamps,
        load=loads.ravel(),
        weather={name: column[rows] for name, column in weather.items()},
        issued=None if issues is None else issues[rows],
        spans_intervals=placer.spans_intervals,
        ends_shown=placer.ends_shown,
        is_plain_load=[table.names[column].casefold() for column in layout.loads] == ["load"],
        unit=table.standard_unit,
        labels=layout.labels,
        has_only_dates=times.numbers is None and not times.seconds.any() and not any(times.markers),
        are_messages=table.verbatim and table.line_word == "line" and table.is_tidy,
    )


def sort_keys(meters: Ints, stamps: Ints) -> Ints:
    """One integer for each pair, which sorts by meter and then by time."""
    return (meters.astype(np.int64) << STAMP_BITS) + stamps


def _spread(codes: Ints, width: int) -> Ints:
    """A code of its own for each of a row's `width` cells."""
    cells: Ints = np.add.outer(codes.astype(np.int32) * width, np.arange(width, dtype=np.int32))
    return cells.ravel()


def _column_channel(table: Table, layout: Layout, of_row: Channel, column: int) -> Channel:
    sign, alike = (1, layout.loads) if column in layout.loads else (-1, layout.exports)
    tariff = f"{of_row.tariff} {table.names[column]}".strip() if len(alike) > 1 else of_row.tariff
    if sum(table.names[each] == table.names[column] for each in alike) > 1:
        tariff += f" {column + 1}"
    return Channel(tariff, sign * of_row.sign)


def _data_rows(table: Table, settings: FileSettings, notes: Notes) -> Table:
    table = without_footer(without_blank_rows(table), notes)
    if not len(table) or not table.names:
        raise FileError(f"{table.source}: has a header but no rows")
    return where(table, settings.conditions, notes) if settings.conditions else table


def _issue_times(placer: Placer, usable: Mask, damage: Damage) -> Ints:
    """Each row's issue time. Rows without one are taken out of `usable`."""
    times = read_times(placer.table, placer.columns, placer.settings.date_order, placer.given_zone(), placer.notes)
    valid = times.valid & _in_range(times.days)
    damage.add(usable & ~valid, placer.columns.date[0], "is not a time from 1970 to 2200")
    usable &= valid
    stamps = np.zeros(len(usable), np.int64)
    if len(rows := np.flatnonzero(usable)):
        stamps[rows] = placer.place(times.take(rows), rows, np.arange(len(rows)), np.zeros(len(rows)))[0]
    return stamps.clip(MIN_STAMP, MAX_STAMP)


def _within_range(placer: Placer, rows: Ints, stamps: Ints, exists: Mask) -> Mask:
    outside = exists & ((stamps < MIN_STAMP) | (stamps > MAX_STAMP))
    if outside.any():
        damage = Damage(replace(placer.table, unreadable={}))
        wrong = np.isin(np.arange(len(placer.table)), rows[outside])
        damage.add(wrong, placer.columns.date[0], "is not from 1970 to 2200")
        damage.settle(placer.settings.damaged, placer.notes)
    return exists & ~outside


def _describe(table: Table, layout: Layout, notes: Notes) -> None:
    """Note the columns that were chosen, unless they have the tidy names."""
    if table.is_standard:
        notes.infer(f"loads in {table.standard_unit}")
        return
    roles = {"meter": layout.meter, "timestamp": layout.time.main()}
    if layout.time.slots or layout.wide:
        notes.infer("one day a row" if layout.time.slots else "one column a meter")
    elif len(layout.loads) == 1:  # Several are reported where they are added.
        roles["load"] = layout.loads
    for role, columns in (roles | {name: [column] for name, column in layout.weather.items()}).items():
        chosen = [table.names[column] for column in columns]
        if chosen and [name.casefold() for name in chosen] != [role]:
            notes.infer(f"{role} from {listed(chosen)}")
    if layout.exports:
        notes.infer(f"less {listed(table.names[column] for column in layout.exports)}")


def _in_range(days: Ints) -> Mask:
    """Whether local days lie from 1970 to 2200, give or take a day. `_within_range` checks the exact stamps."""
    return (days >= MIN_STAMP // DAY - 1) & (days <= MAX_STAMP // DAY + 1)


def _usable_rows(table: Table, layout: Layout, times: Times, damage: Damage, notes: Notes) -> Mask:
    wrong_width = wrong_widths(table, layout)
    counted = ~harmless_rows(table, layout, ~times.valid, notes)
    if table.widths is not None and (wrong := wrong_width & counted).any():
        damage.add(wrong, None, f"has {table.widths[wrong.argmax()]} cells, not {len(table.names)}")
    if (unreadable := ~times.valid & counted & ~wrong_width).any():
        spelled = " ".join(table.cell(int(unreadable.argmax()), column) for column in layout.time.main())
        damage.add(unreadable, None, f"{listed([spelled])} is not a date and time")
    in_range = _in_range(times.days)
    damage.add(times.valid & ~in_range, layout.time.date[0], "is not from 1970 to 2200")
    return times.valid & in_range & ~wrong_width


def _meters(table: Table, layout: Layout, usable: Mask, damage: Damage) -> tuple[list[str], Ints]:
    """The ids, and each row's position among them. Rows without a usable id are taken out of `usable`."""
    if not layout.meter:
        return [UNNAMED], np.zeros(len(table), np.int32)
    parts = [table.columns[column] if table.verbatim else table.trimmed(column) for column in layout.meter]
    spelled, codes = distinct(joined(parts, "/"))
    limits.check(table.source, len(spelled), limits.MAX_METERS, "meters")
    ids = spelled.to_pylist() if table.verbatim else [plain_text(each) for each in spelled.to_pylist()]
    if not table.verbatim and not table.is_tidy:
        ids = [unguarded(each) for each in ids]
    for wrong, problem in (
        (is_empty(pc.utf8_trim_whitespace(spelled)), "is not a meter id"),
        (np.array([len(each.encode()) > limits.MAX_METER_BYTES for each in ids]), "is too long for a meter id"),
        (np.array(["\ufffd" in each or "\0" in each for each in ids]), "has bytes that are not text (--encoding)"),
    ):
        damage.add(wrong[codes] & usable, layout.meter[0], problem)
        usable &= ~wrong[codes]
    if table.guessed_encoding:
        for code in np.unique(codes[usable]).tolist():
            check_guess(table.source, ids[code], table.guessed_encoding)
    return ids, codes


def _column_ids(table: Table, layout: Layout) -> list[str]:
    ids = [plain_text(table.names[column]) for column in layout.loads]
    for each in ids:
        check_guess(table.source, each, table.guessed_encoding)
        limits.check(table.source, len(each.encode()), limits.MAX_METER_BYTES, "bytes in a meter id")
    if len(set(ids)) < len(ids):
        twice = sorted({each for each in ids if ids.count(each) > 1})
        raise FileError(f"{table.source}: several columns are named {listed(twice)}; list positions in --load-column")
    return ids


def _values(
    table: Table, layout: Layout, usable: Mask, settings: FileSettings, damage: Damage, notes: Notes
) -> tuple[Floats, dict[str, Floats]]:
    """The loads, a row for each of the table's, and the weather. A damaged cell costs only itself."""
    columns = [*layout.loads, *layout.exports, *layout.weather.values()]
    mark = decimal_mark(table, columns, settings.decimal, notes) if columns else "point"

    def read(column: int) -> tuple[Floats, str]:
        values, damaged, unit = parse_numbers(table.columns[column], mark)
        damage.add(damaged & usable, column, f"is not a number with a decimal {mark}" + f" in {unit}" * bool(unit))
        huge = np.abs(values) > MAX_LOAD
        damage.add(huge & usable, column, f"is past the limit of {MAX_LOAD:g}")
        values[huge | ~usable] = np.nan
        return values, unit

    loads = np.full((len(table), max(1, len(layout.loads + layout.exports))), np.nan)
    for index, column in enumerate(layout.loads + layout.exports):
        loads[:, index] = read(column)[0]
    weather = {}
    for name, column in layout.weather.items():
        weather[name], unit = read(column)
        if name == "temperature":
            label = f"{table.names[column]} {unit}"
            weather[name] = to_celsius(table.source, label, weather[name], settings.temperature_unit, notes)
        elif name == "wind_speed":
            weather[name] = to_metres_a_second(f"{table.names[column]} {unit}", weather[name], notes)
    return loads, weather


def _periods_of_days(times: Times, slots: Slots) -> Times:
    """An entry for each period of each row's day."""
    count = len(slots.columns)
    codes = np.tile(np.arange(count, dtype=np.int32), len(times.days))
    days = np.repeat(times.days, count)
    if slots.numbers:
        valid, markers = np.ones(len(days), np.bool_), slots.markers or [""] * count
        return Times(days, np.zeros_like(codes), valid, markers, codes, numbers=np.array(slots.numbers)[codes])
    labels = list(slots.times)
    if labels[-1].second == 0 < labels[0].second < labels[1].second and not labels[-1].starts_range:
        labels[-1] = labels[-1]._replace(second=DAY)
    periods = from_times_of_day(list(labels), codes)
    periods.days = days
    return periods


def _row_signature(values: Floats) -> Floats:
    """One number a row that is missing, zero or equal to another row's when all its values are."""
    if values.shape[1] == 1:
        return values[:, 0]
    weights = 1 + np.random.default_rng(0).random(values.shape[1])
    return np.where(np.isnan(values).all(axis=1), np.nan, (np.nan_to_num(values) * weights).sum(axis=1))
