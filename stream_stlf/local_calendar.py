"""A meter's local clock and holidays. Days are counted from 1970-01-01 on the local calendar."""

import bisect
import functools
from datetime import date, datetime, timedelta

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.values import DAY, zone

_EPOCH = date(1970, 1, 1)
_ERA = 256 * DAY


def date_of(day: int) -> date:
    return _EPOCH + timedelta(days=day)


@functools.cache
def holiday_dates(code: str, year: int) -> frozenset[date]:
    """The public holidays of a country such as `FR`, or of a subdivision such as `AU-VIC`."""
    return frozenset(_holidays(code, year)[0])


def _holidays(code: str, year: int) -> tuple[list[date], set[int]]:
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
    return list(regional), set(regional.weekend)


class LocalCalendar:
    """Use `local_calendar`, so that meters of one place share one calendar and its caches."""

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
        when = date_of(day)
        return self.holidays is not None and when in holiday_dates(self.holidays, when.year)

    def is_weekend(self, day: int) -> bool:
        return weekday(day) in self.weekend

    def is_summer_time(self, day: int) -> bool:
        when = date_of(day)
        return bool(datetime(when.year, when.month, when.day, 12, tzinfo=self.zone).dst())

    def _changes_in(self, era: int) -> list[int]:
        if era not in self._changes:
            days = range(era * _ERA, (era + 1) * _ERA, DAY)
            self._changes[era] = [self._change_after(day) for day in days if self.offset(day) != self.offset(day + DAY)]
        return self._changes[era]

    def _change_after(self, stamp: int) -> int:
        before = self.offset(stamp)
        return stamp + bisect.bisect(range(stamp, stamp + DAY + 1), False, key=lambda at: self.offset(at) != before)


def weekday(day: int) -> int:
    """Monday is 0."""
    return (day + 3) % 7


@functools.cache
def local_calendar(timezone: str | None = None, holidays: str | None = None) -> LocalCalendar:
    return LocalCalendar(timezone, holidays)
