"""A window as the experts see it: by the hour, whatever the meter's interval."""

import functools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Flags, Integers, Shorts, Singles
from stream_stlf.core.calendar import Day, LocalCalendar
from stream_stlf.numeric.kernels import inlined

OFF, HOLIDAY, WEEKDAY = range(3)
"""What is known of a day. Weekdays are counted so that the weekend begins with 5, wherever the meter is."""
TEMPERATURE, SUN, WIND, FIRST_GIVEN = range(4)
"""The places in `Hours.rows`. The operator's events and inputs come last."""


class Hours(NamedTuple):
    """Hour h covers the window's positions from h · `per_hour` on, and is hour `h % 24` of its local day."""

    load: Singles
    flags: Flags
    weather: Shorts
    rows: Integers  # each variable's row of `weather`, or −1 if the meter lacks it
    units: Doubles
    days: Integers  # [day, what is known of it], from the day before the window's first
    per_hour: int
    first: int  # the first hour that the window holds whole
    since_1970: int  # of hour 0
    foreseen: int  # the last hour whose weather is observed, or follows a forecast


@functools.lru_cache(maxsize=256)
def days_of(calendar: LocalCalendar, first: int, count: int) -> Integers:
    """`Hours.days` for so many days from `first`."""
    return np.array([_known_of(calendar, number) for number in range(first - 1, first + count + 1)], np.int64)


@functools.lru_cache(maxsize=8192)
def _known_of(calendar: LocalCalendar, number: int) -> tuple[int, int, int]:
    weekend = next((day for day in calendar.weekend if (day - 1) % 7 not in calendar.weekend), 5)
    day = Day(calendar, number)
    return day.off, day.off and not day.weekend, (day.weekday + 5 - weekend) % 7


@inlined
def of_day(hours: Hours, hour: int, what: int) -> int:
    return hours.days[hour // 24 + 1, what]  # type: ignore[no-any-return]


@inlined
def load_at(hours: Hours, hour: int) -> float:
    total = 0.0
    for position in range(hour * hours.per_hour, (hour + 1) * hours.per_hour):
        total += hours.load[position]
    return total / hours.per_hour


@inlined
def is_observed(hours: Hours, hour: int) -> bool:
    """Whether at least half of the hour was really read."""
    read = 0
    for position in range(hour * hours.per_hour, (hour + 1) * hours.per_hour):
        read += hours.flags[position] == 0
    return 2 * read >= hours.per_hour


@inlined
def variable_at(hours: Hours, variable: int, hour: int) -> float:
    """Before the first hour, a variable has that hour's value."""
    total, start, row = 0.0, max(hour, hours.first) * hours.per_hour, hours.rows[variable]
    for position in range(start, start + hours.per_hour):
        total += hours.weather[row, position]
    return total * hours.units[variable] / hours.per_hour  # type: ignore[no-any-return]
