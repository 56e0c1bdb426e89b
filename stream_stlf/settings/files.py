"""How a file is read."""

from typing import Annotated, Literal

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, Repeated, about
from stream_stlf.settings.meter import Inputs, check_input_names
from stream_stlf.settings.values import HOUR, MINUTE, seconds, zone


class FileSettings(Group, frozen=True, kw_only=True):
    """What the reader cannot, or must not, infer."""

    clock: Annotated[
        str | None, about("Zone or offset of stamps that have none. Defaults to --timezone.", "ZONE|+10:00")
    ] = None
    stamps: Annotated[
        Literal["start", "end"] | None, about("Whether a stamp marks the start or the end of its interval.")
    ] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, about("How to read a date like 01/02/03.")] = None
    period_length: Annotated[str | None, about("The length of a day's numbered periods.", "30m")] = None

    time_column: Annotated[
        str | None, about("The column of stamps: a name, or a position from 1. DATE,TIME if they are apart.", "COLUMN")
    ] = None
    load_column: Annotated[
        str | None, about("The column of loads, or a sum like 2+3-4. With --wide, a list A,B.", "COLUMN")
    ] = None
    meter_column: Annotated[str | None, about("The column of meter ids, or a list A,B.", "COLUMN")] = None
    temperature_column: Annotated[str | None, about("The column of temperatures.", "COLUMN")] = None
    inputs: Inputs = ()
    wide: Annotated[bool, about("The file has one column a meter.")] = False
    where: Annotated[
        Repeated,
        about("Read only the rows that hold this value. Repeat it for further values or columns.", "COLUMN=VALUE"),
    ] = None
    meter_id: Annotated[
        str | None, about("The id of a meter that its file does not name. {file} stands for each file's name.", "ID")
    ] = None

    cumulative: Annotated[
        bool | None, about("Whether the values are a register's running total, whose rises are the loads.")
    ] = None
    net: Annotated[bool, about("Subtract the export from the import.")] = False
    temperature_unit: Annotated[Literal["C", "F", "K"] | None, about("The unit of the file's temperatures.")] = None
    outside: Annotated[str | None, about("Others' forecasts: meter,source,issued,timestamp,load.", "FILE")] = None
    weather_forecasts: Annotated[
        str | None, about("Weather forecasts: [meter or site,]issued,timestamp,temperature,...", "FILE")
    ] = None

    encoding: Annotated[str | None, about("The encoding of text without a byte-order mark.", "cp1252")] = None
    separator: Annotated[str | None, about("What separates cells: a character, tab or space.", "CHARACTER")] = None
    decimal: Annotated[Literal["point", "comma"] | None, about("The decimal mark.")] = None
    header_line: Annotated[int | None, about("The line of column names; 0 if there is none.")] = None
    sheet: Annotated[str | None, about("A workbook's sheet: a name, or a position from 1.", "SHEET")] = None

    repeats: Annotated[
        Literal["first", "last", "mean", "sum"] | None, about("What to keep of different loads at one stamp.")
    ] = None
    damaged: Annotated[
        Literal["skip", "refuse"] | None,
        about("What to do about damaged rows. By default, up to one row in 1,000 is skipped and reported."),
    ] = None

    @property
    def conditions(self) -> list[tuple[str, str]]:
        """The column and the value of each `where`."""
        return [(name, value.strip()) for name, _, value in (each.partition("=") for each in self._where)]

    @property
    def _where(self) -> tuple[str, ...]:
        return (self.where,) if isinstance(self.where, str) else self.where or ()

    def __post_init__(self) -> None:
        check_input_names(self.inputs)
        if self.clock is not None:
            zone(self.clock)
        if self.period_length is not None:
            length = seconds(self.period_length)
            if length < MINUTE or length % MINUTE or HOUR % length:
                raise SettingsError(
                    f"period-length must be whole minutes that divide an hour, not {self.period_length!r}"
                )
        for condition in self._where:
            if "=" not in condition:
                raise SettingsError(f"where: write COLUMN=VALUE, not {condition!r}")
        if self.meter_id is not None and not self.meter_id.strip():
            raise SettingsError("meter-id must not be empty")
        if self.header_line is not None and self.header_line < 0:
            raise SettingsError("header-line must be a line number, or 0 for a file without a header")
        if self.separator not in (None, "tab", "\\t", "space") and not _is_separator(self.separator or ""):
            raise SettingsError(f"separator must be one ASCII mark, tab or space, not {self.separator!r}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise SettingsError(f"unknown encoding {self.encoding!r}; give a name like cp1252 or cp932") from None


def _is_separator(text: str) -> bool:
    return len(text) == 1 and text.isascii() and not text.isalnum() and text not in '"\r\n\0'
