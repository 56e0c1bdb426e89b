"""Escaping users' text in a CSV file, so that a spreadsheet does not run it as a formula."""

import re
from collections.abc import Iterable

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")
_SEPARATORS = re.compile(r'[,;|"\t\r\n]')
"""Not only commas: a spreadsheet in another locale splits at the others, and the rest could be a formula."""


def csv_cell(text: str) -> str:
    """Users' text as one cell, which stays text.

    >>> print(csv_cell("=1+1"), csv_cell("b;=1+1"))
    '=1+1 "b;=1+1"
    """
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if _SEPARATORS.search(text) else text


def csv_line(cells: Iterable[object], end: str = "\n") -> str:
    """None is an empty cell."""
    return (
        ",".join(["" if each is None else csv_cell(each) if isinstance(each, str) else str(each) for each in cells])
        + end
    )


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula. `plain_text` undoes it.

    >>> print(spreadsheet_text("=1+1"), spreadsheet_text("feeder-7"))
    '=1+1 feeder-7
    """
    return f"'{text}" if _looks_like_formula(text) else text


def plain_text(cell: str) -> str:
    """A cell's text without the apostrophe that `spreadsheet_text` put before it.

    >>> plain_text("'=1+1"), plain_text("'s-Hertogenbosch")
    ('=1+1', "'s-Hertogenbosch")
    """
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell) else cell


def unguarded(cell: str) -> str:
    """An id without the marks with which a portal keeps a spreadsheet from rounding it.

    >>> unguarded("'00123"), unguarded('="00123"'), unguarded("'s-Hertogenbosch")
    ('00123', '00123', "'s-Hertogenbosch")
    """
    guarded = re.fullmatch(r"'([A-Z]*\d[\w-]*)'?|" r'="([^"]+)"', cell)
    return guarded[1] or guarded[2] if guarded else cell


def _looks_like_formula(text: str) -> bool:
    # Text that already looks escaped is escaped again, so that no two ids share a cell.
    return text.lstrip("' \n").startswith(_FORMULA_MARKS)
