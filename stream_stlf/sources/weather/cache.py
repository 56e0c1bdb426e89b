"""Hours that will not change any more, on disk: one file for each server, kind of query, place and year."""

import hashlib
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np

from stream_stlf.core.arrays import Doubles, Mask
from stream_stlf.core.calendar import date_of
from stream_stlf.exceptions import FileError
from stream_stlf.files.writing import written
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.sources.weather.open_meteo import Hourly


def default_folder() -> Path:
    """Where the user's caches belong."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stream-stlf"


def years_of(days: range) -> Iterator[tuple[range, range]]:
    """Each year that the days touch, as all its days and as those that are among them."""
    for year in range(date_of(days[0]).year, date_of(days[-1]).year + 1) if days else ():
        start, stop = ((date(each, 1, 1) - date_of(0)).days for each in (year, year + 1))
        yield range(start, stop), range(max(start, days.start), min(stop, days.stop))


def lay(hours: Hourly, first_day: int, into: Doubles) -> None:
    """Copy the hours that fit into an array of hours that starts on `first_day`."""
    rows = (hours.stamps - first_day * DAY) // HOUR
    fits = (rows >= 0) & (rows < len(into))
    into[rows[fits]] = hours.values[fits]


class CachedYear:
    """A year's `hours`, of which the days that are `kept` need not be fetched. A damaged file counts as none."""

    def __init__(self, folder: Path, identity: object, year: range, columns: int) -> None:
        self._path = folder / f"weather-{hashlib.sha256(repr((identity, year)).encode()).hexdigest()[:32]}.npz"
        self._year = year
        self.hours = Hourly(
            np.arange(year.start * DAY, year.stop * DAY, HOUR), np.full((24 * len(year), columns), np.nan)
        )
        self.kept: Mask = np.zeros(len(year), np.bool_)
        with (
            suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error),
            self._path.open("rb") as file,
        ):
            stored = np.load(file)
            self.hours.values[:], self.kept[:] = stored["values"], stored["kept"]

    def missing(self, days: range) -> range:
        """The shortest run that covers those of `days` that it lacks."""
        lacking = [day for day in days if not self.kept[day - self._year.start]]
        return range(lacking[0], lacking[-1] + 1) if lacking else range(0)

    def add(self, hours: Hourly, final: Sequence[int]) -> None:
        """Take fetched hours, and keep the days that are `final`."""
        lay(hours, self._year.start, self.hours.values)
        self.kept[[day - self._year.start for day in final]] = True
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with written(self._path) as file:
                np.savez_compressed(file, values=self.hours.values, kept=self.kept)
        except (OSError, FileError) as error:
            raise FileError(f"cannot keep weather in {self._path.parent}: {error}; give --weather-cache") from None
