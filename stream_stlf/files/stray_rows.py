"""Rows that hold no reading: blank ones, comments, totals, footers and headers written again."""

import re

import numpy as np
import pyarrow.compute as pc

from stream_stlf.exceptions import FileError
from stream_stlf.files import names
from stream_stlf.files.arrays import Mask, is_empty, matches, text, to_arrow, to_numpy
from stream_stlf.files.layout import Layout
from stream_stlf.files.notes import Notes, shown
from stream_stlf.files.numbers import is_number
from stream_stlf.files.spellings import split_stamp
from stream_stlf.files.table import Table
from stream_stlf.settings.values import HOUR

_MOST_EXAMINED = 20_000
_LONGEST_FOOTER = 100


def without_blank_rows(table: Table) -> Table:
    rows = np.arange(len(table))
    for column in table.columns:
        if len(rows):
            cells = column if len(rows) == len(table) else column.take(to_arrow(rows))
            rows = rows[is_empty(cells) | to_numpy(pc.utf8_is_space(cells))]
    keep = np.ones(len(table), np.bool_)
    keep[rows] = False
    return table.only(keep)


def selected(table: Table, condition: str, notes: Notes) -> Table:
    """The rows of `--where COLUMN=VALUE`."""
    name, _, value = condition.partition("=")
    column = table.find_one(name, "--where")
    keep = to_numpy(pc.equal(pc.utf8_lower(table.trimmed(column)), pc.utf8_lower(text(value.strip()))))
    if not keep.any():
        raise FileError(f"{table.source}: no row has {shown(value)} in {shown(table.names[column])} (--where)")
    notes.skip(int((~keep).sum()), "row| by --where")
    return table.only(keep)


def without_footer(table: Table, notes: Notes) -> Table:
    """Drops closing lines of prose or totals. A last row that is only cut short or misspelled stays, as damage."""
    if table.verbatim:
        return table
    end = len(table)
    while end > max(1, len(table) - _LONGEST_FOOTER) and _is_footer(table, end - 1):
        end -= 1
    if end == len(table):
        return table
    notes.skip(len(table) - end, "footer line", f"from {table.line_word} {table.lines[end]}")
    return table.only(np.arange(len(table)) < end)


def _is_footer(table: Table, row: int) -> bool:
    cells = table.row(row)
    filled = [cell for cell in cells if cell]
    has_time = any(map(split_stamp, filled))
    if not filled or (re.match(r"[-+]?\d", filled[0]) and not re.fullmatch(r"\(?\d+ (rows?|records?)\b.*", filled[0])):
        return False
    if not has_time and any(map(names.TOTAL, filled[:3])) and not _starts_like_others(table, row, cells[0]):
        return True
    is_short = table.widths is not None and table.widths[row] < len(cells)
    has_reading = any(map(is_number, filled)) and (has_time or not is_short)
    return not has_reading and not _starts_like_others(table, row, cells[0])


def _starts_like_others(table: Table, row: int, first: str) -> bool:
    earlier = pc.utf8_trim_whitespace(table.columns[0][max(0, row - 100_000) : row])
    return (
        bool(first) and to_numpy(pc.starts_with(earlier, first)).sum() + 3 * (row < 4 and first == table.cell(0, 0)) > 2
    )


def passed_over(table: Table, layout: Layout, suspect: Mask, notes: Notes) -> Mask:
    """Of the `suspect` rows, which have no readable time, those that are not damage."""
    harmless = np.zeros(len(table), np.bool_)
    if not suspect.any() or table.verbatim:
        return harmless
    harmless = suspect & matches(table.columns[0], r"^\s*#") & ~matches(table.columns[layout.time.date[0]], r"^\s*\d")
    notes.skip(int(harmless.sum()), "comment line")
    stamp = layout.time.date[0]
    wordy = suspect & ~harmless & ~matches(table.columns[stamp], r"^\s*\d")
    for row in np.flatnonzero(wordy)[:_MOST_EXAMINED].tolist():
        cells = table.row(row)
        if table.has_header and all(
            name.startswith(" ".join(cell.split())) and (cell or not name)
            for name, cell in zip(table.names, cells, strict=True)
        ):
            notes.skip(1, "repeated header")
        elif table.names[stamp] in cells and table.names[stamp]:
            raise FileError(f"{table.place(row)}: a second table starts, with other columns; save it as its own file")
        elif names.TOTAL(cells[stamp]) or any(names.TOTAL(cells[column]) for column in layout.time.main()):
            notes.skip(1, "row| of totals")
        else:
            continue
        harmless[row] = True
    return harmless


def misshapen(table: Table, layout: Layout) -> Mask:
    """Rows with too many cells, or too few. A writer may leave off cells that are empty, but only usually empty ones."""
    if table.widths is None:
        return np.zeros(len(table), np.bool_)
    needed = len(table.names)
    while needed > 1 and 2 * is_empty(table.columns[needed - 1]).sum() > len(table):
        needed -= 1
    if (slots := layout.time.slots) and slots.columns[-1] >= needed - 1:
        needed = min(needed, slots.columns[0] + 23 * HOUR // slots.step)
    return (table.widths < needed) | (table.widths > len(table.names))
