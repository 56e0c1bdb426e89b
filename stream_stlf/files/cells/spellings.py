"""How one date, or one time of day, is spelled. Columns are parsed by applying these to their distinct values."""

import re
import unicodedata
from datetime import date
from typing import NamedTuple

from stream_stlf.files.cells.names import words
from stream_stlf.settings.values import DAY, HOUR, MINUTE

_WORD = "[A-Za-zÀ-ÿ]{3,10}"
_YEAR = r"(?:\d{4}|\d\d)"
_DATE = "|".join(
    [
        r"\d{4}[-/.年년] ?\d\d?[-/.月월] ?\d\d?[日일]?",
        rf"\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR}",
        rf"\d\d?(?:st|nd|rd|th|\.| de)?[-/ ]?{_WORD}\.?(?: de)?[-/ ,]*{_YEAR}",
        rf"{_WORD}\.?[-/ ]\d\d?(?:st|nd|rd|th)?[-/ ,]+{_YEAR}",
        rf"\d{{4}}[-/ ]{_WORD}[-/ ]\d\d?",
        r"(?:19|20|21)\d\d[01]\d[0-3]\d",
    ]
)
# These patterns are also run by Arrow, so they keep to the syntax that RE2 shares with Python.
STAMP = rf"^(?:[A-Za-zÀ-ÿ]{{2,10}}\.?,? )??(?P<date>{_DATE})(?:\.? ?(?:at|kl\.?|klo|um) |[Tt _,:.@-]*)(?P<time>.*)$"
TIME_FIRST = rf"^(\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?),? ({_DATE})$"
FRACTION = r"(\d:\d\d:\d\d)[.,]\d+"
RANGE_END = r"(?: (?:-|to|bis|à|a) | ?[–—~〜] ?)\d.*$|[/-]\d{4}-\d\d-.*$|-\d\d?[./]\d\d?[./]\d.*$"

_MONTHS = (
    "jan ene gen|feb fev|mar maa mrz mrt|apr avr abr|may mai mag mei maj|jun juin giu|jul juil lug|aug aou ago|"
    "sep set|oct okt ott out|nov|dec dez dic des"
)
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_TIME_OF_DAY = re.compile(
    r"(?:(?P<packed>\d{4}|\d{6})(?:\.\d+)?|(?:HE|HR|HOUR|H)? ?(?P<hour>\d\d?)(?P<pass>[AB](?!\.?M))?"
    r"(?:[:.H時](?P<minute>\d\d)分?(?:[:.](?P<second>\d\d))?)?)(?!\d) ?(?:(?P<half>[AP])\.? ?M\b\.?|UHR|H\b|時)?"
    r" ?(?P<marker>[^~]*?) ?(?P<range>~)?"
)
_MARKER = re.compile(r"|[A-Z]{1,5}|\*|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|[A-Z]+(?:/[A-Z_-]+)+")
_EPOCH = date(1970, 1, 1).toordinal()


class TimeOfDay(NamedTuple):
    """A time of day. `marker` is what follows it: an offset, a zone, or a sign of the repeated hour."""

    second: int
    marker: str = ""
    starts_range: bool = False


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split())


def split_stamp(cell: str) -> tuple[str, str] | None:
    """The date and the time of a cell that holds a date; the time may be empty.

    >>> split_stamp("Sun, 5 Jan 2014 10:30 PM"), split_stamp("feeder-7")
    (('5 Jan 2014', '10:30 PM'), None)
    """
    if not 6 <= len(cell) <= 120:
        return None
    match = re.match(STAMP, re.sub(TIME_FIRST, r"\2 \1", _plain(cell)))
    if not match or all(day_number(match["date"], order) is None for order in ("dmy", "mdy", "ymd")):
        return None
    return (match["date"], match["time"]) if not match["time"] or time_of_day(match["time"]) else None


def day_number(spelled: str, order: str) -> int | None:
    """A date as days since 1970, or None. `order`, such as `dmy`, settles only what the spelling leaves open.

    >>> day_number("02/01/1970", "dmy"), day_number("02/01/1970", "mdy"), day_number("2-JAN-70", "mdy")
    (1, 31, 1)
    """
    parts = re.findall(r"\d+", spelled)
    name = re.search(_WORD, spelled)
    if name:
        month = _MONTH_NUMBERS.get(words(name[0])[:4]) or _MONTH_NUMBERS.get(words(name[0])[:3])
        if month is None or len(parts) != 2:
            return None
        year_first = len(parts[0]) == 4 or (order == "ymd" and len(parts[1]) == 2 and spelled[0].isdigit())
        parts, order = [parts[0], str(month), parts[1]], "ymd" if year_first else "dmy"
    elif len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year += 1900 if year >= 70 else 2000
    elif len(fields["y"]) != 4:
        return None
    try:
        return date(year, int(fields["m"]), int(fields["d"])).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def time_of_day(cell: str) -> TimeOfDay | None:
    """The time of day that a cell spells, or None. Of a range, its start.

    >>> time_of_day("12:30 am").second, time_of_day("02:00 (CEST) - 02:15 (CEST)")
    (1800, TimeOfDay(second=7200, marker='CEST', starts_range=True))
    """
    cell = re.sub(RANGE_END, "~", re.sub(FRACTION, r"\1", _plain(cell[:120])))
    match = _TIME_OF_DAY.fullmatch(cell.upper())
    if not match:
        return None
    fields = re.findall("..", match["packed"]) if match["packed"] else match.group("hour", "minute", "second")
    hour, minute, second = (int(field or 0) for field in (*fields, 0)[:3])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "P")
    # An offset makes a name beside it redundant: "+01:00[Europe/Paris]", "+0100 CET", "CEST+0200".
    marker = re.sub(r"(?<=\d) ?[\[(A-Z].*|^[A-Z]{2,5} ?(?=[+-]\d\d:?\d\d)", "", match["marker"])
    marker = marker.strip("()[] ") or match["pass"] or ""
    total = hour * HOUR + minute * MINUTE + second
    if minute > 59 or second > 59 or total > DAY or not _MARKER.fullmatch(marker):
        return None
    return TimeOfDay(total, marker, bool(match["range"]))


def times_of_day(cells: list[str]) -> list[TimeOfDay | None]:
    """The times of one column. In `10:00-11:00`, the second part is an offset unless it moves with the first."""
    parsed = [time_of_day(cell) if cell else TimeOfDay(0) for cell in cells]
    dashed = [(each, time_of_day(each.marker[1:])) for each in parsed if each and each.marker.startswith("-")]
    ends = [end.second for start, end in dashed if end and 0 < (end.second - start.second) % DAY <= HOUR]
    if len(set(ends)) < 2 or 2 * len(ends) <= len(dashed):
        return parsed
    return [TimeOfDay(each.second, "", True) if each and each.marker.startswith("-") else each for each in parsed]
