"""Columns of text to numbers: decimal and thousands marks, signs, units and the spellings of "missing"."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells.arrays import (
    Floats,
    Mask,
    Texts,
    distinct,
    is_empty,
    matches,
    replaced,
    text,
    to_arrow,
    to_numpy,
)
from stream_stlf.files.cells.names import TIME
from stream_stlf.files.cells.table import Table
from stream_stlf.files.notes import Notes, shown

_MISSING = (
    r"(?i)^(?:[-–—?.*]*|null|none|nil|-?nan|#?n[/.]? ?[ade]\.?|#nv|\\n|<na>|missing|unknown|unavailable|no data|"
    r"not available|k\.? ?a\.?|#[¡¿]?[^ #!?]+[!?])$"
)
_UNIT = r"(?i:[kmg]?(?:wh?|vah?)|°? ?[cf]|k|%|m/s|km/h|mph|kn|kt|w/m2|°)"
_NUMBER = re.compile(rf"[-+−–(]?\s?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[-)]?\s?{_UNIT}?")
_LEADING_ROWS = 3_000
_SOUND_DIGITS = 13
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def _pattern(decimal: str, thousands: str) -> str:
    """A number has one kind of mark between its thousands, so the comma in `1 234,567` is decimal."""
    in_threes = "|".join(rf"(?:[{mark}]\d{{3}})+" for mark in (thousands, " ", "'"))
    grouped = rf"[1-9]\d{{0,2}}(?:{in_threes})|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return rf"^[-+]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?$"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


class Numbers(NamedTuple):
    """A parsed column. `values` is NaN where a cell is missing or damaged; `unit` is the one that its cells name."""

    values: Floats
    damaged: Mask
    unit: str


def is_missing(cell: str) -> bool:
    return bool(re.match(_MISSING, cell))


def is_number(cell: str) -> bool:
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell))


def read_numbers(table: Table, column: int, count: int | None = None) -> Floats:
    """A column's numbers, or its first `count`, as evidence of its role: by its own decimal mark, and without fuss."""
    cells = table.columns[column][:count]
    return parse_numbers(cells, _proven(cells[:_LEADING_ROWS]) or ("point" if table.prefers_point else "comma")).values


def leading_numbers(table: Table, column: int) -> Floats:
    return read_numbers(table, column, _LEADING_ROWS)


def exact_digits(values: Floats) -> int:
    """The decimals that sums and differences of `values` get right. Later ones are rounding noise."""
    return _SOUND_DIGITS - int(np.log10(max(1.0, np.abs(values).max())))


def decimal_mark(table: Table, columns: Sequence[int], stated: str | None, notes: Notes) -> str:
    """The decimal mark, `point` or `comma`, as shown by `columns`, else by the others, else by the file's format."""
    if stated:
        return stated
    sampled = [column.take(to_arrow(np.arange(0, len(table), len(table) // 500 + 1))) for column in table.columns]
    mark = _proven(pa.concat_arrays([sampled[column] for column in columns]))
    if mark is None:
        cells = _bare(pc.unique(pa.chunked_array([table.columns[column] for column in columns])))[0]
        either = cells.filter(to_arrow(matches(cells, _AMBIGUOUS)))
        mark = _proven(cells)
        if mark is None and len(either):
            # A time such as 10.30 proves nothing.
            others = [each[:0] if TIME(name) else each for name, each in zip(table.names, sampled, strict=True)]
            mark = None if table.verbatim else _proven(pa.concat_arrays(others))
            mark = mark or (None if table.prefers_point else _by_small_values(cells, either))
            if mark is None and not table.prefers_point:
                raise FileError(
                    f"{table.source}: the mark in {shown(either[0].as_py())} may be a decimal or a thousands mark; "
                    "give --decimal point or --decimal comma"
                )
            if mark is None and matches(either, ",").any():
                notes.infer("commas as thousands marks (--decimal)")
    if mark == "comma":
        notes.infer("decimal commas")
    return mark or "point"


def _proven(cells: Texts) -> str | None:
    cells = _bare(cells)[0]
    point, comma = (matches(cells, pattern) for pattern in _PATTERNS.values())
    points, commas = int((point & ~comma).sum()), int((comma & ~point).sum())
    # One stray cell must not decide for many that could be either.
    if max(points, commas) <= matches(cells, _AMBIGUOUS).sum() // 100:
        return None
    return "point" if points >= commas else "comma"


def _by_small_values(cells: Texts, either: Texts) -> str | None:
    """A writer that keeps the zero of `1.250` would write 987 as `987.000`, if that mark were decimal."""
    if matches(cells, r"^-?[1-9]\d\d$").any() and matches(either, "0$").any() and not matches(cells, r"^-?\d{4}").any():
        return "point" if matches(either, ",").any() else "comma"
    return None


def parse_numbers(cells: Texts, mark: str) -> Numbers:
    """The numbers in a column whose decimal `mark` is `point` or `comma`."""
    if mark == "point":
        try:
            cells[:1000].filter(to_arrow(~is_empty(cells[:1000]))).cast(pa.float64())  # Fail early.
            values = _cast(cells, ~is_empty(cells))
        except pa.ArrowInvalid:
            pass
        else:
            return _finite(values, np.zeros(len(values), np.bool_), "")
    spellings, codes = distinct(cells)
    missing = matches(pc.utf8_trim_whitespace(spellings), _MISSING)
    spellings, units = _bare(spellings)
    valid = matches(spellings, _PATTERNS[mark])
    names, unit_codes = distinct(units)
    has_unit = valid & ~is_empty(units)
    unit = ""
    if has_unit.any():
        # Loads keep their unit, so a cell in another one cannot be used.
        usual = int(np.bincount(unit_codes[codes][has_unit[codes]]).argmax())
        valid, unit = valid & (~has_unit | (unit_codes == usual)), names[usual].as_py()
    spellings = replaced(spellings, "[, ']" if mark == "point" else "[. ']", "")
    values = _cast(pc.replace_substring(spellings, ",", "."), valid)
    return _finite(values[codes], (~valid & ~missing)[codes], unit)


def _cast(cells: Texts, valid: Mask) -> Floats:
    if not valid.all():
        cells = pc.if_else(to_arrow(valid), cells, text("nan"))
    return to_numpy(cells.cast(pa.float64())).copy()


def _finite(values: Floats, damaged: Mask, unit: str) -> Numbers:
    infinite = np.isinf(values)
    values[infinite] = np.nan
    return Numbers(values, damaged | infinite, unit)


def _bare(cells: Texts) -> tuple[Texts, Texts]:
    """Cells without padding or units, and with a plain sign in front; and their units."""
    if not to_numpy(pc.string_is_ascii(cells)).all():
        cells = replaced(replaced(pc.utf8_normalize(cells, "NFKC"), "[−–]", "-"), "’", "'")
    cells = pc.utf8_trim_whitespace(cells)
    units = pc.utf8_slice_codeunits(cells, 0, 0)
    if matches(cells, rf"\d ?{_UNIT}$").any():
        units = pc.utf8_lower(replaced(cells, rf"^.*\d ?({_UNIT})$|^.*$", r"\1"))
        cells = replaced(cells, rf"(\d) ?{_UNIT}$", r"\1")
    if matches(cells, r"\d[-)]$").any():
        cells = replaced(cells, r"^\((.*)\)$|^(.*\d)-$", r"-\1\2")
    return cells, units
