"""Weather forecasts, of meters and of sites: from a file of their own, or from the messages among JSON Lines."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from stream_stlf.core.history import History
from stream_stlf.core.messages import (
    MAX_WEATHER_POINTS,
    WEATHER_VARIABLES,
    SiteWeather,
    Weather,
    format_stamp,
    rows_of,
    weather_forecast,
)
from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells import names
from stream_stlf.files.cells.arrays import Ints, Mask, distinct, groups, is_empty, texts
from stream_stlf.files.cells.table import Table
from stream_stlf.files.layout.entries import UNNAMED, Entries, read_entries, sort_keys
from stream_stlf.files.notes import Notes, listed
from stream_stlf.settings.files import FileSettings

_Points = dict[int, Weather]


def forecast_settings(settings: FileSettings) -> FileSettings:
    """The settings that say how values are spelled. Those that describe the load files' layout do not apply."""
    kept = ("clock", "date_order", "decimal", "encoding", "temperature_unit", "damaged", "inputs")
    return FileSettings(**{key: getattr(settings, key) for key in kept})


def is_site_weather(table: Table) -> bool:
    """Whether a table that was given among the loads is what `stlf weather --out` writes."""
    return table.names[:3] == ["site", "issued", "timestamp"] and "load" not in table.names


class Forecasts:
    """The points that have been read, by issue time: those for `meters`, and those for `sites`."""

    def __init__(self, settings: FileSettings, timezone: str | None, notes: Notes) -> None:
        self._settings, self._timezone, self._notes = forecast_settings(settings), timezone, notes
        self.meters: dict[str, dict[int, _Points]] = {}
        self.sites: dict[str, dict[int, _Points]] = {}
        self.variables: set[str] = set()

    def read(self, table: Table) -> None:
        """Take a table of weather forecasts. A row is a site's if it names one, and no meter."""
        if not (issued := table.named(names.ISSUED, range(len(table.names)))):
            raise FileError(f"{table.source}: weather forecasts need a column 'issued'; it has {listed(table.names)}")
        if not len(table):
            raise FileError(f"{table.source}: has a header but no rows")
        of_sites, site = _rows_of_sites(table), table.find_name("site")
        for rows, into in ((~of_sites, self.meters), (of_sites, self.sites)):
            if rows.any():
                column = str(site + 1) if site is not None and into is self.sites else None
                settings = msgspec.structs.replace(self._settings, meter_column=column)
                entries = read_entries(table.only(rows), settings, self._timezone, self._notes, issued[0])
                if not entries.weather:
                    known = listed([*settings.inputs, *WEATHER_VARIABLES])
                    raise FileError(f"{table.source}: weather forecasts need a column among {known}")
                self.variables |= entries.weather.keys()
                _collect(entries, into)

    def attach(self, histories: list[History], site_of: Callable[[str], str | None], all_sites: bool) -> list[History]:
        """The histories with their weather. Of points for one stamp, a meter's own wins, and then the last.

        With `all_sites`, a site that none of the meters has becomes a history without readings.
        """
        forecasts, sites = dict(self.meters), {site: _messages(site, issues) for site, issues in self.sites.items()}
        shared = forecasts.pop(UNNAMED, {})
        ready = {issued: weather_forecast(UNNAMED, sorted(points.items())) for issued, points in shared.items()}
        attached, unused = [], dict(sites)
        for history in histories:
            own, site = forecasts.pop(history.meter, {}), site_of(history.meter)
            if site is None and not own and history.meter in sites:  # Files of loads may call their meters sites.
                own = self.sites[history.meter]
                unused.pop(history.meter, None)
            every = ready | {
                issued: weather_forecast(UNNAMED, sorted((shared.get(issued, {}) | points).items()))
                for issued, points in own.items()
            }
            timed = tuple((at, msgspec.structs.replace(every[at], meter=history.meter)) for at in sorted(every))
            attached.append(replace(history, weather_forecasts=timed, site_weather=sites.get(site or UNNAMED, ())))
            unused.pop(site or UNNAMED, None)
        count = sum(map(len, forecasts.values()))
        self._notes.skip(count, "weather forecast| for meters without loads", listed(forecasts, 3))
        if all_sites:
            nothing = History(UNNAMED, np.empty(0, np.int64), np.empty(0))
            return attached + [replace(nothing, site_weather=messages) for messages in unused.values()]
        self._notes.skip(len(unused), "site| without meters", f"{listed(unused, 3)}; see --site and --meter-list")
        return attached


def with_issue_times(table: Table, readings: Sequence[Entries]) -> Table | None:
    """The weather points, those without `issued` dated by their meter's newest reading before them. None if empty.

    `readings` are those of the files up to and including this one. A message ahead of them all takes the first.
    """
    feeds: dict[str, list[tuple[Entries, Ints]]] = {}
    for part in readings:
        for rows in groups(part.meters):
            feeds.setdefault(part.ids[part.meters[rows[0]]], []).append((part, rows))
    column = table.names.index("issued")
    issued = np.array(table.columns[column].to_pylist(), object)
    meters = table.columns[table.names.index("meter")] if "meter" in table.names else texts([UNNAMED] * len(table))
    ids, codes = distinct(meters)
    for points in groups(codes):
        feed = feeds.get(ids[int(codes[points[0]])].as_py(), [])
        points = points[issued[points] == ""]
        if feed and len(points):
            lines = np.concatenate([part.lines[rows] * (part.source == table.source) for part, rows in feed])
            newest = np.maximum.accumulate(np.concatenate([part.stamps[rows] for part, rows in feed]))
            before = (np.searchsorted(lines, table.lines[points]) - 1).clip(0)
            issued[points] = [format_stamp(stamp) for stamp in newest[before].tolist()]
    columns = [texts(issued.tolist()) if index == column else each for index, each in enumerate(table.columns)]
    return replace(table, columns=columns).only(issued != "") if (issued != "").any() else None


def _rows_of_sites(table: Table) -> Mask:
    if (site := table.find_name("site")) is None:
        return np.zeros(len(table), np.bool_)
    rows = ~is_empty(table.trimmed(site))
    for meter in table.named(names.METER, range(len(table.names))):
        rows &= is_empty(table.trimmed(meter))
    return rows


def _messages(site: str, issues: dict[int, _Points]) -> tuple[SiteWeather, ...]:
    forecasts = ((issued, weather_forecast(site, sorted(issues[issued].items()))) for issued in sorted(issues))
    return tuple(SiteWeather(site, issued, each.stamps, each.weather) for issued, each in forecasts)


def _collect(part: Entries, forecasts: dict[str, dict[int, _Points]]) -> None:
    assert part.issued is not None
    known = np.flatnonzero(np.isfinite(list(part.weather.values())).any(axis=0))
    for group in groups(sort_keys(part.meters[known], part.issued[known])):
        rows = known[group]
        issued = int(part.issued[rows[0]])
        points = forecasts.setdefault(part.ids[part.meters[rows[0]]], {}).setdefault(issued, {})
        weather = rows_of({name: values[rows].tolist() for name, values in part.weather.items()}, len(rows))
        points.update(zip(part.stamps[rows].tolist(), weather, strict=True))
        place = f"{part.source}, {part.line_word} {part.lines[rows[0]]}"
        limits.check(place, len(points), MAX_WEATHER_POINTS, "points in one weather forecast")
