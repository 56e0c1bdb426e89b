"""Finding the table in the first rows of a text or a sheet: its titles, its column names and where its data begin."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, repeat

from stream_stlf.files.cells import names
from stream_stlf.files.cells.numbers import is_missing, is_number
from stream_stlf.files.cells.spellings import split_stamp

_CELLS_SEARCHED = 40
_UNIT = re.compile(
    r"(?i)[(\[]?(?:[kmg]?(?:wh?|va?r?h?)|°? ?[cf]|deg ?[cf]|k|%|w/m.|utc|\S+/[km]wh|"
    r"(?:m|ft)/s|km/[hut]|km?ph|mph|kn(?:ots)?|kts?|bft)[)\]]?"
)
_EPOCH = re.compile(r"\d{9,19}(?:[.,]\d+)?|\d[.,]\d+[eE]\+?(?:0?9|1\d)")
_YEAR_OR_SERIAL = re.compile(r"(?:19|20)\d\d|[2-7]\d{4}(?:[.,]\d+)?")


@dataclass(frozen=True)
class Header:
    """What stands above a table's data."""

    names: list[str]
    """Empty if the table has no header."""
    body: int
    """The first row below the header."""
    titles: list[str]
    width: int
    """The cells in a usual row of data."""


def time_position(row: list[str]) -> tuple[int, int] | None:
    """How doubtful a row's likeliest time is (0 a date, 1 an epoch number, 2 a year or serial day), and its cell."""
    if len(row) < 2 or (row[0].startswith("#") and not any(map(is_number, row[1:]))):
        return None
    ends = sorted({*range(len(row))[:_CELLS_SEARCHED], *range(len(row))[-_CELLS_SEARCHED:]})
    tests: list[Callable[[str], object]] = [split_stamp, _EPOCH.fullmatch, _YEAR_OR_SERIAL.fullmatch]
    for doubt, test in enumerate(tests):
        for position in ends:
            if test(row[position]):
                return doubt, position
    return None


def find_header(rows: list[list[str]], stated_line: int | None) -> Header | None:
    """The header among a file's first `rows`, or None if they hold no table. `stated_line` counts from 1."""
    shapes = [(time_position(row), len(row)) for row in rows]
    for index, row in enumerate(rows):
        if not any(map(is_number, row)) and not any(map(split_stamp, row[:1])):
            shapes[index] = (None, len(row))
    usual = Counter(shape for shape in shapes[stated_line or 0 :] if shape[0])
    if stated_line is not None:
        if stated_line > len(rows):
            return None
        header = rows[stated_line - 1] if stated_line else []
        width = usual.most_common(1)[0][0][1] if usual else max(1, len(header or rows[0]))
        return Header(header, stated_line, _titles(rows[: max(0, stated_line - 1)]), width)
    if not usual:
        return _by_names_alone(rows)
    (time, width), _ = usual.most_common(1)[0]
    assert time is not None
    position = time[1]
    # Rows above the header may look like data ("2024-01-31,Export"), so the first with a number beside its time counts.
    like = [index for index, shape in enumerate(shapes) if shape == (time, width)]
    full = [index for index in like if any(map(is_number, rows[index][:position] + rows[index][position + 1 :]))]
    first = (full or like)[0]
    at = _header_row(rows, first, position)
    if at is None:
        body = next(index for index, shape in enumerate(shapes) if shape[0] and shape[0][1] == position)
        return Header([], body, _titles(rows[:body]), width)
    header, body = rows[at], at + 1
    if at and _is_units(header, rows[at - 1], position):
        header, at = _with_units(rows[at - 1], header), at - 1
    elif at and _needs_groups(header, rows[at - 1], rows[first]):
        header, at = _with_groups(header, rows[at - 1]), at - 1
    titles = _titles(rows[:at])
    while body < first and _continues_header(rows[body], rows[first]):
        if not any(map(_UNIT.fullmatch, rows[body])):
            titles += _titles(rows[body : body + 1])
        header, body = _with_units(header, rows[body]), body + 1
    return Header(header, body, titles, width)


def _header_row(rows: list[list[str]], first: int, position: int) -> int | None:
    filled = sum(map(bool, rows[first]))
    candidates = [
        index
        for index in range(first - 1, -1, -1)
        if len(rows[index]) > position
        and 2 * sum(map(bool, rows[index])) >= min(filled, 2 * filled - 2)
        and any(rows[index][1:])
        and not re.match(r"[-+]?\d", rows[index][position])
        and not any(split_stamp(cell) for cell in rows[index][:3] if not is_number(cell))
    ]
    named = [index for index in candidates if names.TIME(rows[index][position])]
    # A first row whose stamp is damaged still has its numbers, where a header has words or a long series of labels.
    wordy = [index for index in candidates if not 0 < sum(map(is_number, rows[index])) < 5]
    if named and (not wordy or wordy[0] - named[0] <= 3):
        return named[0]
    return next(iter(wordy), None)


def _by_names_alone(rows: list[list[str]]) -> Header | None:
    """A header above no readable stamp. The rows below then get a precise complaint."""
    for index, row in enumerate(rows):
        if len(row) > 1 and any(names.TIME(cell) and len(cell) < 30 and cell.count(" ") < 2 for cell in row):
            below = [each for each in rows[index + 1 :] if any(each)]
            like_data = sum(len(each) == len(row) and any(map(is_number, each)) for each in below)
            if 2 * like_data >= len(below):
                return Header(row, index + 1, _titles(rows[:index]), len(row))
    return None


def _is_units(row: list[str], above: list[str], position: int) -> bool:
    if len(above) != len(row) or not any(map(_UNIT.fullmatch, row)):
        return False
    if not row[position]:
        return all(_UNIT.fullmatch(cell) or is_missing(cell) for cell in row)
    return names.TIME(above[position]) and all(above) and not any(re.match(r"\d", cell) for cell in above)


def _continues_header(row: list[str], data: list[str]) -> bool:
    """Whether a row between the names and the first sound row of `data` is something other than damaged data."""
    if len(row) > 1 and row[0] == data[0] != "":
        return False
    return not any(re.match(r"[-+.]?\d|#", cell) for cell in row)


def _needs_groups(header: list[str], above: list[str], data: list[str]) -> bool:
    """Whether the row above is needed to tell the columns apart."""
    used = [name for name, cell in zip(header, data, strict=False) if cell]
    return len(above) > 1 and any(above[1:]) and len(set(used)) < len(used)


def _with_groups(header: list[str], groups: list[str]) -> list[str]:
    """A group's name is a merged cell, which covers the empty ones to its right."""
    spread: list[str] = []
    for cell in groups + [""] * (len(header) - len(groups)):
        spread.append(cell or "".join(spread[-1:]))
    return [" ".join(dict.fromkeys(filter(None, pair))) for pair in zip(spread, header, strict=False)]


def _with_units(header: list[str], units: list[str]) -> list[str]:
    return [
        f"{name} ({unit.strip('()[]')})" if name and _UNIT.fullmatch(unit) else name or unit
        for name, unit in zip(header, chain(units, repeat("")), strict=False)
    ]


def _titles(rows: list[list[str]]) -> list[str]:
    return [" ".join(filter(None, row)) for row in rows if any(row)]
