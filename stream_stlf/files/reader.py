"""Files to histories: bytes, then tables, then entries, then one history a meter."""

import dataclasses
import os
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa

from stream_stlf.core.history import History
from stream_stlf.core.messages import MAX_SOURCES, Arrival, format_stamp
from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.assembly import Channels, assemble
from stream_stlf.files.cells.flows import NotElectricityError
from stream_stlf.files.cells.table import Table
from stream_stlf.files.containers.formats import tables
from stream_stlf.files.layout.entries import UNNAMED, Entries, read_entries
from stream_stlf.files.lists import read_outside
from stream_stlf.files.notes import Notes, counted, listed, shown
from stream_stlf.files.registers import as_read, climbs_like_register, differences, falls_often, looks_like_register
from stream_stlf.files.time.dates import DateOrderError
from stream_stlf.files.totals import total
from stream_stlf.files.weather_forecasts import Forecasts, forecast_settings, is_site_weather, with_issue_times
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.lists import EVERY_METER
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.values import HOUR, MINUTE

_DEFAULTS = FileSettings()
_EXTENSIONS = r"(?i)(\.(csv|tsv|tab|txt|dat|xls[xm]?|xml|parquet|pq|(nd)?jsonl?|gz|bz2|xz|zst|zip|tar|tgz))+$"


def read_histories(
    paths: Sequence[str | Path | Table],
    settings: FileSettings = _DEFAULTS,
    timezone: str | None = None,
    report: Callable[[str], None] | None = None,
    fleet: FleetSettings | None = None,
    all_sites: bool = False,
) -> list[History]:
    """Read load files as one history a meter, in the order of their ids. `-` is standard input, and a table
    stands for a file that holds it.

    `timezone` is the clock of last resort for stamps without an offset. `report` gets one line on what was inferred and
    what was skipped; without it, damaged rows that were skipped raise a warning. `fleet` gives each meter its inputs
    and its site, and one whose `values` are a register keeps its running total. With `all_sites`, a site without meters
    is kept as a history without readings. Raises `FileError`.
    """
    paths = [paths] if isinstance(paths, str | Path) else paths
    if not paths:
        raise FileError("no file to read")
    names = [path.source if isinstance(path, Table) else str(path) for path in paths]
    if [*names, settings.weather_forecasts].count("-") > 1:
        raise FileError("standard input (-) can be read only once")
    notes = Notes()
    fleet = fleet or FleetSettings()
    are_totals = all(variant.values == "register" for variant in fleet.variants())
    inputs, timezone = tuple(dict.fromkeys(settings.inputs + fleet.inputs)), timezone or fleet.timezone
    reading = msgspec.structs.replace(settings, inputs=inputs, cumulative=are_totals or settings.cumulative)
    forecasts = Forecasts(reading, timezone, notes)
    parts = _read_parts(paths, reading, timezone, forecasts, notes)
    if settings.weather_forecasts:
        for table in tables(settings.weather_forecasts, forecast_settings(settings), notes):
            forecasts.read(table if len(table) or table.forecasts is None else table.forecasts)
    if not parts and not (all_sites and forecasts.sites):
        raise FileError(f"{names[0]}: holds only weather messages, and no loads")
    histories = _histories(parts, settings, fleet, notes) if parts else []
    needed = {*settings.inputs, *(name for history in histories for name in fleet.of(history.meter).inputs)}
    if parts and (absent := sorted(needed.difference(forecasts.variables, *(part.weather for part in parts)))):
        raise FileError(f"{names[0]}: no column {listed(absent)} for --inputs; add an empty one if it is not known")
    if forecasts.variables:
        histories = forecasts.attach(histories, lambda meter: fleet.of(meter).site_name, all_sites)
    if settings.outside:
        histories = _with_outside(histories, settings.outside, fleet, timezone, notes)
    pa.default_memory_pool().release_unused()

    if report:
        report(_summary(histories, notes))
    elif "damaged row" in notes.counts:
        warnings.warn(_summary(histories, notes), stacklevel=2)
    return histories


def _with_outside(
    histories: list[History], path: str, fleet: FleetSettings, timezone: str | None, notes: Notes
) -> list[History]:
    """A portfolio's forecasts get a history without readings. All come early: meters mind `issued` themselves."""
    others = {name: list[Arrival]() for name in (*(each.meter for each in histories), *fleet.listed.portfolios)}
    for forecast in read_outside(path, lambda meter: fleet.of(meter).timezone or timezone):
        if not (forecast.meter or len(histories) == 1):
            raise FileError(f"{path}: needs a column 'meter', since there are loads of several")
        if (meter := forecast.meter or histories[0].meter) in others:
            others[meter].append(Arrival(forecast.issued - HOUR, msgspec.structs.replace(forecast, meter=meter)))
        else:
            notes.skip(1, "outside forecast| for meters without loads", repr(meter))
    unmet = {source for variant in fleet.variants() for source in variant.blend}
    for meter, arrivals in others.items():
        if len(sources := {getattr(each.message, "source", "") for each in arrivals}) > MAX_SOURCES:
            raise FileError(f"{path}: meter {meter!r} has more than {MAX_SOURCES} sources")
        unmet -= sources
    if unmet:
        notes.infer(f"--blend's {listed(sorted(unmet), 3)} not in --outside")
    known = [dataclasses.replace(each, others=others.pop(each.meter)) for each in histories]
    return known + [
        History(name, np.empty(0, np.int64), np.empty(0), others=each) for name, each in others.items() if each
    ]


def _histories(parts: list[Entries], settings: FileSettings, fleet: FleetSettings, notes: Notes) -> list[History]:
    _name_meters(parts, settings, notes)
    _check_agreement(parts)
    meters = assemble(parts, settings.repeats, notes)
    meters = _with_registers_read(meters, parts, settings.cumulative, fleet, notes)
    is_netted = any(channel.sign < 0 for channels in meters for channel in channels)
    if settings.net and not is_netted and not all(part.unit for part in parts):
        raise FileError(
            f"{parts[0].source}: found no export; in place of --net, give --load-column a difference like A-B"
        )
    histories = [total(channels, settings.net, notes) for channels in meters]
    if not settings.cumulative:
        notes.skip(sum(map(_missing, histories)), "missing load")
    histories = _with_loads(histories, parts[0].source, notes)
    if fleet.listed.rows and (unlisted := [each.meter for each in histories if each.meter not in fleet.listed.rows]):
        notes.infer(f"{listed(unlisted, 3)} not in --meter-list")
    absent = fleet.events.keys() - {EVERY_METER, *fleet.listed.portfolios, *(each.meter for each in histories)}
    count = sum(len(fleet.events[meter]) for meter in absent)
    notes.skip(count, "event| for meters without loads", listed(sorted(absent), 3))
    if alike := _alike([history.meter for history in histories]):
        notes.infer(f"{listed(alike, 4)} as different meters")
    return histories


def _read_parts(
    paths: Sequence[str | Path | Table],
    settings: FileSettings,
    timezone: str | None,
    forecasts: Forecasts,
    notes: Notes,
) -> list[Entries]:
    """The entries of each table. Weather messages go to `forecasts`."""
    parts: list[Entries | Table] = []
    count = 0
    foreign: list[NotElectricityError] = []
    for path in paths:
        for table in [path] if isinstance(path, Table) else tables(path, settings, notes):
            if is_site_weather(table):
                forecasts.read(table)
            elif len(table):
                trial = Notes(date_orders=set(notes.date_orders))
                try:
                    parts.append(entries := read_entries(table, settings, timezone, trial))
                except DateOrderError:
                    parts.append(table)  # A later file may prove the order.
                    count += len(table)
                except NotElectricityError as error:
                    foreign.append(error)
                    notes.leave_out("not electricity", [Path(table.source).name])
                else:
                    notes.absorb(trial)
                    count += len(entries.load)
                limits.check(table.source, count, limits.MAX_ROWS, "readings in all files")
            if table.forecasts:
                dated = with_issue_times(table.forecasts, [part for part in parts if isinstance(part, Entries)])
                notes.skip(len(table.forecasts) - len(dated or ()), "weather point| for meters without loads")
                if dated:
                    forecasts.read(dated)
    if foreign and not parts:
        raise foreign[0]
    return [each if isinstance(each, Entries) else read_entries(each, settings, timezone, notes) for each in parts]


def _name_meters(parts: list[Entries], settings: FileSettings, notes: Notes) -> None:
    """Name the meter of files that name none: by --meter-id, or after what the files' names have in common."""
    unnamed = [part for part in parts if part.ids == [UNNAMED]]
    if not unnamed:
        if settings.meter_id:
            notes.infer("--meter-id not used, as the meters are named")
        return
    stems = [_stem(part.source) for part in unnamed]
    common = os.path.commonprefix(stems)  # noqa: RUF071
    if len(set(stems)) > 1:
        books = {part.source.rpartition("[")[0] for part in unnamed}
        joints = [common[-1:] + stem[len(common) :][:1] for stem in stems]
        if any(re.fullmatch("[a-zA-Z][a-z]|[A-Z]{2}", joint) for joint in joints):
            common = re.sub(r"(?<![a-zA-Z])[a-zA-Z]{1,2}$", "", common)  # June and July begin alike by chance.
        common = re.sub(r"[\W\d_]+$", "", common)
        if "" not in books and len(books) == 1 and len(common) < 2:
            common = _stem(books.pop())
    for part, stem in zip(unnamed, stems, strict=True):
        name = (settings.meter_id or common or "meter").replace("{file}", stem).strip()
        part.ids = [name.encode(errors="replace").decode()]
        limits.check(part.source, len(part.ids[0].encode()), limits.MAX_METER_BYTES, "bytes in a meter id")
    if not settings.meter_id:
        notes.infer(f"meter named {shown(unnamed[0].ids[0])} (--meter-id)")


def _stem(source: str) -> str:
    """A meter's name from that of its file or sheet.

    >>> _stem("in/north.csv.gz"), _stem("zones.xlsx[West]"), _stem("standard input")
    ('north', 'West', 'meter')
    """
    if sheet := re.search(r"\[([^\[]+)\]$", source):
        return sheet[1]
    return (
        "meter"
        if source in ("standard input", "frame")
        else re.sub(_EXTENSIONS, "", Path(source).name).strip() or "meter"
    )


def _with_loads(histories: list[History], source: str, notes: Notes) -> list[History]:
    """Drops rows that hold nothing, weather that a meter never has, and meters that have no load."""
    kept, empty = [], []
    for history in histories:
        filled = np.isfinite(history.load)
        if not filled.any():
            empty.append(history.meter)
            continue
        weather = {name: values for name, values in history.weather.items() if np.isfinite(values).any()}
        for values in weather.values():
            filled |= np.isfinite(values)
        rows = slice(None) if filled.all() else filled
        weather = {name: values[rows] for name, values in weather.items()}
        kept.append(replace(history, stamps=history.stamps[rows], load=history.load[rows], weather=weather))
    if not kept:
        raise FileError(f"{source}: holds no loads; if they are in another column, give --load-column")
    notes.skip(len(empty), "meter| without loads", listed(empty, 3))
    return kept


def _alike(ids: list[str]) -> list[str]:
    """Ids that differ only in letter case or closing marks, as slips of the hand do."""
    keys = [unicodedata.normalize("NFKC", each).casefold().strip(" .,") for each in ids]
    counts = Counter(keys)
    return [each for each, key in zip(ids, keys, strict=True) if counts[key] > 1]


def _missing(history: History) -> int:
    return int(np.isnan(history.load).sum())


def _check_agreement(parts: list[Entries]) -> None:
    """Refuse files that would give one meter loads in two units, or stamps at both ends of its intervals."""
    ends: dict[str, Entries] = {}
    units: dict[str, Entries] = {}
    for part in parts:
        for meter in part.ids:
            if part.unit and (other := units.setdefault(meter, part)).unit != part.unit:
                raise FileError(f"{other.source} is in {other.unit} and {part.source} in {part.unit}; read them apart")
            if part.ends_shown is not None and (other := ends.setdefault(meter, part)).ends_shown != part.ends_shown:
                raise FileError(
                    f"the stamps of only one of {other.source} and {part.source} show that they mark the ends of "
                    "intervals; give --stamps end or --stamps start"
                )


def _with_registers_read(
    meters: list[Channels], parts: list[Entries], cumulative: bool | None, fleet: FleetSettings, notes: Notes
) -> list[Channels]:
    """Running totals become loads with --cumulative, unless the engine is set to take them as they are."""
    histories = [history for channels in meters for history in channels.values()]
    kept = {history.meter for history in histories if fleet.of(history.meter).values == "register"}
    if cumulative is None:
        _question_registers([history for history in histories if history.meter not in kept], parts, notes)
    if not cumulative and not kept:
        return meters
    if len({part.spans_intervals for part in parts}) > 1:
        raise FileError("the files stamp their registers in different ways; convert them one at a time")
    if cumulative:
        notes.skip(sum(map(_missing, histories)), "missing load")
    if kept:
        notes.infer("running totals as they are (--values register)")
    at_ends = parts[0].spans_intervals

    def read(history: History) -> History:
        if history.meter in kept:
            return as_read(history) if at_ends else history
        return differences(history, at_ends, notes) if cumulative else history

    return [{channel: read(history) for channel, history in channels.items()} for channels in meters]


def _question_registers(histories: list[History], parts: list[Entries], notes: Notes) -> None:
    """Refuse values that run like a register. A column named `load` gets only a remark, unless a week proves it one."""
    running = list(filter(looks_like_register, histories))
    registers = dict.fromkeys(history.meter for history in running)
    believed = {meter for part in parts if part.is_plain_load for meter in part.ids}
    believed -= {history.meter for history in running if climbs_like_register(history)}
    if doubted := [meter for meter in registers if meter not in believed]:
        apart = ", and read the other series separately (--where, --load-column)" * any(map(falls_often, histories))
        raise FileError(
            f"the values of {listed(doubted, 3)} hardly ever fall, like a register's running total; "
            f"give --cumulative if they are one{apart}, or --no-cumulative if they are loads"
        )
    if registers:
        notes.infer(f"the loads of {listed(registers, 3)} hardly ever fall: a register needs --cumulative")


def _summary(histories: list[History], notes: Notes) -> str:
    sites = {each.site_weather[0].site: len(each.site_weather) for each in histories if each.site_weather}
    if sites:
        notes.infer(f"{counted(sum(sites.values()), 'message')} of {counted(len(sites), 'site')}")
    if not (histories := [history for history in histories if len(history.stamps)]):
        return "read " + "; ".join(notes.clauses())
    stamps = [history.stamps[np.isfinite(history.load)] for history in histories]
    first, last = min(int(each[0]) for each in stamps), max(int(each[-1]) for each in stamps)
    steps = sorted({int(np.sort(np.diff(each))[(len(each) - 2) // 2]) for each in stamps if len(each) > 1})
    every = [f"{step}s" if step % MINUTE else f"{step // MINUTE}m" for step in dict.fromkeys(steps[:1] + steps[-1:])]
    read = f"read {counted(sum(map(len, stamps)), 'reading')} of {counted(len(histories), 'meter')}"
    if forecasts := sum(len(history.weather_forecasts) for history in histories):
        read += f" and {counted(forecasts, 'weather forecast')}"
    read += f", {format_stamp(first)} to {format_stamp(last)}" + (f", every {' to '.join(every)}" if every else "")
    return " ".join("; ".join([read, *notes.clauses()]).splitlines())
