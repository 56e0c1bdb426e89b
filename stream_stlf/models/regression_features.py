"""What the regression explains load by: the calendar of a day, and functions of the weather."""

import functools
import math

import numpy as np

from stream_stlf.arrays import Doubles, Singles
from stream_stlf.local_calendar import LocalCalendar, date_of, weekday
from stream_stlf.models.kernels import copy_into, inlined

PAST_DAYS = 15
"""A calendar table has a row for each of these days, for today, and for the days of the horizon."""

DAY_OFF, ANNUAL_SINE, ANNUAL_COSINE = 1, 2, 3
CALENDAR_TERMS, TEMPERATURE_TERMS, OTHER_WEATHER_TERMS = 28, 19, 5

# The rows of the weather inputs. The smoothed temperatures follow the air as buildings do, over `SMOOTHING_HOURS`.
TEMPERATURE, HOURS, DAY, DAYS, OFF, SINE, COSINE, HUMIDITY, WIND, IRRADIANCE = range(10)
INPUTS = 10
SMOOTHING_HOURS = (3.0, 18.0, 96.0)


def penalties(terms: int, ridge: float) -> Doubles:
    """The ridge of each term: light on what every meter has, heavier on what is rare or fine."""
    calendar = [0.001, 0.1, 1, 1, *[0.3] * 7, 0.3, *[1] * 10, 2, 2, 3, 3, 2, 2]
    return np.array([ridge * each for each in calendar + [0.7] * (terms - CALENDAR_TERMS)])


@functools.lru_cache(maxsize=512)
def calendar_table(calendar: LocalCalendar, today: int) -> Singles:
    return np.array([_calendar_terms(calendar, day) for day in range(today - PAST_DAYS, today + 9)], np.float32)


@functools.lru_cache(maxsize=4096)
def _calendar_terms(calendar: LocalCalendar, day: int) -> tuple[float, ...]:
    when, weekend = date_of(day), calendar.is_weekend(day)
    before, holiday, after = (calendar.is_holiday(day + shift) for shift in (-1, 0, 1))
    off = weekend or holiday
    bridge = not off and ((before and calendar.is_weekend(day + 1)) or (after and calendar.is_weekend(day - 1)))
    date = (when.month, when.day)
    year_end = date >= (12, 24) or date == (1, 1)
    angle = 2.0 * math.pi * when.timetuple().tm_yday / 365.25
    sine, cosine = math.sin(angle), math.cos(angle)
    return (
        1.0,
        off,
        sine,
        cosine,
        *(weekday(day) == other and (weekend or not holiday) for other in range(7)),
        holiday and not weekend,
        holiday and weekend,
        holiday and (before or after),
        before and not holiday,
        after and not holiday,
        bridge,
        2.0 * year_end,
        2.0 * (year_end and not off),
        (12, 21) <= date < (12, 24) or (1, 1) < date <= (1, 6),
        date == (12, 25),
        calendar.is_summer_time(day),
        *(wave(harmonic * angle) for harmonic in (2, 3) for wave in (math.sin, math.cos)),
        off * sine,
        off * cosine,
    )


@inlined
def scaled_temperature(celsius: float) -> float:
    """The inputs count in steps of 5 °C from 16 °C."""
    return (celsius - 16.0) * 0.2


@inlined
def weather_terms(inputs: Singles, terms: Singles) -> None:
    """Fill the rows of `terms`, for as many times as `inputs` has columns."""
    if len(terms) == 0:
        return
    for row in (TEMPERATURE, HOURS, DAY, DAYS):
        copy_into(terms[row], inputs[row])
    _hinge(inputs[TEMPERATURE], 20.0, terms[4])
    for k, knot in enumerate((4.0, 10.0, 16.0, 22.0, 28.0)):
        _hinge(inputs[HOURS], knot, terms[5 + k])
    for k, knot in enumerate((6.0, 12.0, 18.0, 24.0)):
        _hinge(inputs[DAY], knot, terms[10 + k])
    _hinge(inputs[DAYS], 16.0, terms[14])
    # Heat that has lasted counts for more, a day off responds differently, and so does each season.
    _product(terms[8], terms[12], terms[15])
    _product(inputs[OFF], terms[7], terms[16])
    for t in range(inputs.shape[1]):
        swing = inputs[HOURS, t] - inputs[DAYS, t]
        terms[17, t], terms[18, t] = swing * inputs[SINE, t], swing * inputs[COSINE, t]
    if len(terms) > TEMPERATURE_TERMS:
        for k, row in enumerate((HUMIDITY, WIND, IRRADIANCE)):
            copy_into(terms[19 + k], inputs[row])
        _product(inputs[HUMIDITY], terms[7], terms[22])
        _product(inputs[WIND], terms[11], terms[23])


@inlined
def _hinge(temperature: Singles, knot: float, out: Singles) -> None:
    """Degrees above a warm knot, or below a cold one."""
    side, at = np.float32(1.0 if knot >= 16.0 else -1.0), np.float32(scaled_temperature(knot))
    for t in range(len(out)):
        out[t] = max(side * (temperature[t] - at), np.float32(0.0))


@inlined
def _product(left: Singles, right: Singles, out: Singles) -> None:
    for t in range(len(out)):
        out[t] = left[t] * right[t]
