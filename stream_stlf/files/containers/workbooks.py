"""Workbooks to tables. A sheet is spelled out as text and then read as any text is."""

import csv
import io
import re
import zipfile
import zlib
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.names import Meaning
from stream_stlf.files.cells.table import NoTableError, Table
from stream_stlf.files.containers.delimited import read_delimited
from stream_stlf.files.notes import Notes, listed, shown
from stream_stlf.settings.files import FileSettings

# These never go back within a tag, nor on into the next, so a search is linear.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?>[^<>]*?\br=["']([A-Za-z]+)(\d+)["'])[^<>]*+(?<!/)>""")
_SHARED_TEXT = re.compile(rb"""<(?:\w+:)?c\s(?>[^<>]*?\bt=["']s["'])[^<>]*+>\s*<(?:\w+:)?v>(\d{1,9})<""")
_LIKE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")


def read_workbook(
    source: str, data: bytes, settings: FileSettings, notes: Notes, heading: Meaning | None
) -> list[Table]:
    """The sheet that was asked for, or else all that hold a table, if they have the same columns."""
    tables = {}
    try:
        _check_extent(source, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in _sheet_names(source, book, settings.sheet):
            text = _as_text(book.get_sheet_by_name(name))
            label = f"{source}[{name}]" if len(book.sheet_names) > 1 else source
            try:
                tables[name] = read_delimited(label, text, "\t", settings.header_line, notes, heading)
            except NoTableError:
                notes.skip(1, "sheet| without readings", shown(name))
            else:
                tables[name].line_word = "row"
    except PasswordError:
        raise FileError(f"{source}: the workbook has a password; save a copy without one") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OSError) as error:
        raise FileError(f"{source}: not a workbook that can be read ({error})") from None
    except BaseException as error:
        # The parser is written in Rust, whose panics arrive as a class that cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise FileError(f"{source}: the workbook is damaged") from None
    if not tables and heading:
        raise NoTableError(f"{source}: no sheet has a row that names the columns")
    if not tables:
        raise NoTableError(
            f"{source}: found no table of times and loads; if there is one, give --sheet and --header-line"
        )
    if len({tuple(table.names) for table in tables.values()}) > 1:
        raise FileError(f"{source}: several sheets hold different tables ({listed(tables)}); choose one with --sheet")
    if len(book.sheet_names) > 1:
        notes.infer(f"sheet {listed(tables, 3)}")
    return list(tables.values())


def _sheet_names(source: str, book: CalamineWorkbook, wanted: str | None) -> list[str]:
    if wanted is None:
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    named = [name for name in book.sheet_names if name.strip().casefold() == wanted.strip().casefold()]
    placed = [name for position, name in enumerate(book.sheet_names, 1) if str(position) == wanted]
    if not named and not placed:
        raise FileError(f"{source}: no sheet {shown(wanted)} for --sheet; it has {listed(book.sheet_names, 30)}")
    return (named or placed)[:1]


def _check_extent(source: str, data: bytes) -> None:
    """Refuse a workbook whose sheets would not fit in memory.

    A sheet is loaded as a full rectangle, with a copy of a shared text in each cell that uses it. So one far cell,
    or one long text, in a tiny file could ask for all the memory.
    """
    if not data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        shared = [name for name in archive.namelist() if name.lower() == "xl/sharedstrings.xml"]
        lengths = [len(entry) for name in shared for entry in re.split(rb"</(?:\w+:)?si>", archive.read(name))]
        for member in archive.infolist():
            rows = columns = copied = 0
            with archive.open(member) as stream:
                tail = b""
                while block := stream.read(1 << 22):
                    if cells := _FILLED_CELL.findall(tail + block):
                        letters, numbers = map(set, zip(*cells, strict=True))
                        rows = max(rows, *(int(number[:12]) for number in numbers))
                        columns = max(columns, *map(_column_number, letters))
                    copied += sum(
                        lengths[each] for each in map(int, _SHARED_TEXT.findall(block)) if each < len(lengths)
                    )
                    limits.check(source, rows * columns, limits.MAX_SHEET_CELLS, "cells in a sheet")
                    limits.check(source, copied, limits.MAX_BYTES, "bytes, unpacked")
                    tail = block[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters.upper()[:8][::-1]))


def _as_text(sheet: Any) -> bytes:
    out = io.StringIO()
    rows = sheet.to_python(skip_empty_area=False)
    csv.writer(out, delimiter="\t", lineterminator="\n").writerows(map(_spelled, row) for row in rows)
    return out.getvalue().encode(errors="replace")


def _spelled(value: Any) -> str:
    if isinstance(value, float):
        spelled = repr(value).removesuffix(".0")
        # A stored number has no thousands mark; a further zero says so.
        return spelled + "0" if _LIKE_THOUSANDS.fullmatch(spelled) else spelled
    if isinstance(value, str):
        return " ".join(value.splitlines())
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    elif isinstance(value, date) and value.year <= 1900:
        return "24:00" if str(value)[:10] in ("1899-12-31", "1900-01-01") else str(value)
    # Times are stored as fractions of a day, which fall just short of the second as often as not.
    if isinstance(value, timedelta):
        minutes, second = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{second:02}"
    if isinstance(value, datetime) and value.year < 9999:
        return (value + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return str(value)
