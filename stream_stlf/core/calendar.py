"""A meter's local clock and holidays. Days are counted from 1970-01-01 on the local calendar."""

import bisect
import functools
import math
from datetime import date, datetime, timedelta
from typing import NamedTuple

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.values import DAY, zone

_EPOCH = date(1970, 1, 1)
_DAYS_KEPT = 8192
_ERA = 256 * DAY


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


@functools.cache
def holiday_dates(code: str, year: int) -> frozenset[date]:
    """The public holidays of a country such as `FR`, or of a subdivision such as `AU-VIC`."""
    return frozenset(_holidays(code, year)[0])


@functools.cache
def _weekend_workdays(code: str, year: int) -> frozenset[date]:
    """Some countries make up for a long holiday by working on a weekend."""
    return frozenset(_holidays(code, year)[2])


@functools.lru_cache(maxsize=_DAYS_KEPT)
def _is_holiday(code: str, day: int) -> bool:
    return (when := date_of(day)) in holiday_dates(code, when.year)


def _holidays(code: str, year: int) -> tuple[list[date], set[int], set[date]]:
    import holidays

    country, _, subdivision = code.strip().upper().partition("-")
    try:
        national = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):
        raise SettingsError(
            f"no holidays are known for {code!r}; give an ISO country code, like FR or AU-VIC"
        ) from None
    known = {name.upper(): name for name in (*national.subdivisions_aliases, *national.subdivisions)}
    if subdivision and subdivision not in known:
        offered = ", ".join(national.subdivisions) or "none"
        raise SettingsError(f"{country} has no subdivision {subdivision!r}; its subdivisions are: {offered}")
    regional = holidays.country_holidays(country, subdiv=known.get(subdivision), years=year)
    return list(regional), set(regional.weekend), regional.weekend_workdays


class LocalCalendar:
    """A place's clock and holidays. Make one with `local_calendar`, so that its meters share it."""

    def __init__(self, timezone: str | None, holidays: str | None) -> None:
        self.timezone, self.holidays = timezone, holidays
        self.zone = zone(timezone or "UTC")
        self.weekend = _holidays(holidays, 2025)[1] if holidays else {5, 6}
        self._changes: dict[int, list[int]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return local_calendar, (self.timezone, self.holidays)

    def offset(self, stamp: int) -> int:
        """Seconds by which the local clock is ahead of UTC."""
        offset = datetime.fromtimestamp(stamp, self.zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def next_change(self, stamp: int) -> int:
        """The first time after `stamp` at which the clock changes, or a time months ahead before which it does not."""
        era = stamp // _ERA
        changes = self._changes_in(era) + self._changes_in(era + 1)
        return next((change for change in changes if change > stamp), (era + 2) * _ERA)

    def is_holiday(self, day: int) -> bool:
        return self.holidays is not None and _is_holiday(self.holidays, day)

    def _changes_in(self, era: int) -> list[int]:
        if era not in self._changes:
            days = range(era * _ERA, (era + 1) * _ERA, DAY)
            self._changes[era] = [self._change_after(day) for day in days if self.offset(day) != self.offset(day + DAY)]
        return self._changes[era]

    def _change_after(self, stamp: int) -> int:
        before = self.offset(stamp)
        return stamp + bisect.bisect(range(stamp, stamp + DAY + 1), False, key=lambda at: self.offset(at) != before)


class Day(NamedTuple):
    """One local day, and what the regression's calendar terms may ask of it."""

    calendar: LocalCalendar
    number: int

    @property
    def before(self) -> "Day":
        return Day(self.calendar, self.number - 1)

    @property
    def after(self) -> "Day":
        return Day(self.calendar, self.number + 1)

    @property
    def weekday(self) -> int:
        return weekday(self.number)

    @property
    def weekend(self) -> bool:
        return _is_weekend(self)

    @property
    def holiday(self) -> bool:
        return self.calendar.is_holiday(self.number)

    @property
    def off(self) -> bool:
        return self.weekend or self.holiday

    @property
    def bridges(self) -> bool:
        """Whether it is a working day between a holiday and a weekend."""
        before, after = self.before, self.after
        return not self.off and ((before.holiday and after.weekend) or (after.holiday and before.weekend))

    @property
    def summer_time(self) -> bool:
        when = date_of(self.number)
        return bool(datetime(when.year, when.month, when.day, 12, tzinfo=self.calendar.zone).dst())

    def within(self, first: tuple[int, int], last: tuple[int, int]) -> bool:
        """Whether it lies from `first` to `last`, each a month and a day. The span may cross the new year."""
        when = date_of(self.number).timetuple()[1:3]
        return first <= when <= last if first <= last else when >= first or when <= last

    def annual(self, wave: str, times: int) -> float:
        """A `sine` or `cosine` that goes round so many times a year."""
        angle = times * 2.0 * math.pi * date_of(self.number).timetuple().tm_yday / 365.25
        return {"sine": math.sin, "cosine": math.cos}[wave](angle)


@functools.lru_cache(maxsize=_DAYS_KEPT)
def _is_weekend(day: Day) -> bool:
    when, code = date_of(day.number), day.calendar.holidays
    return day.weekday in day.calendar.weekend and not (code and when in _weekend_workdays(code, when.year))


def weekday(day: int) -> int:
    """Monday is 0."""
    return (day + 3) % 7


@functools.cache
def local_calendar(timezone: str | None = None, holidays: str | None = None) -> LocalCalendar:
    return LocalCalendar(timezone, holidays)
