"""The regression's first stage: the load that calendar and weather alone explain, for each time of day."""

import numpy as np

from stream_stlf.arrays import Doubles, Shorts, Singles
from stream_stlf.models import regression_features as features
from stream_stlf.models.kernels import add_scaled, back_substitute, cholesky, copy_into, dot, inlined, kernel
from stream_stlf.models.regression_features import CALENDAR_TERMS, PAST_DAYS, scaled_temperature, weather_terms

Weather = tuple[Shorts, Shorts, Shorts, Shorts]
"""The window's temperature, humidity, wind speed and irradiance."""

SMOOTHED_DAYS = PAST_DAYS + 1

_DAILY_CORRELATION = 0.35
_HUBER = 2.5


@inlined
def robust_weight(error: float, scale: float, threshold: float) -> float:
    """Huber's weight, falling faster for wild errors. The floor lets a model that saw only constants learn again."""
    if error <= threshold * scale:
        return 1.0
    return max(threshold * scale / error * min(6.0 * scale / error, 1.0), 0.002)


@inlined
def tracked_scale(error: float, scale: float, rate: float) -> float:
    """A running mean absolute error that one wild error barely moves."""
    return error if scale == 0.0 else scale + rate * (min(error, 4.0 * scale + 0.05 * error) - scale)


@inlined
def _rates(per_day: int) -> tuple[float, float, float]:
    step, hours = 24.0 / per_day, features.SMOOTHING_HOURS
    return 1.0 - np.exp(-step / hours[0]), 1.0 - np.exp(-step / hours[1]), 1.0 - np.exp(-step / hours[2])


@kernel
def smooth(temperature: Shorts, now: int, index: int, smoothed: Singles) -> None:
    """Advance the smoothed temperatures, a ring of `SMOOTHED_DAYS` days, to the origin."""
    if len(temperature):
        size, value = len(smoothed), scaled_temperature(0.01 * temperature[now])
        for k, rate in enumerate(_rates(size // SMOOTHED_DAYS)):
            previous = smoothed[(index - 1) % size, k]
            smoothed[index % size, k] = previous + rate * (value - previous)


@inlined
def _observed_inputs(weather: Weather, start: int, stride: int, inputs: Singles) -> None:
    rows = (features.TEMPERATURE, features.HUMIDITY, features.WIND, features.IRRADIANCE)
    # From the window's units to inputs of about unit size, around 16 °C, 60%, 4 m/s and darkness.
    centres, factors = (1600, 6000, 400, 0), (0.002, 0.0005, 0.003, 0.0004)
    for k in range(4):
        if len(weather[k]):
            values, row, factor = weather[k][start:], inputs[rows[k]], np.float32(factors[k])
            for t in range(len(row)):
                row[t] = np.float32(values[np.uint64(t * stride)] - centres[k]) * factor


@inlined
def _day_inputs(day: Singles, start: int, stop: int, inputs: Singles) -> None:
    inputs[features.OFF, start:stop] = day[features.DAY_OFF]
    inputs[features.SINE, start:stop] = day[features.ANNUAL_SINE]
    inputs[features.COSINE, start:stop] = day[features.ANNUAL_COSINE]


@kernel
def slot_design(weather: Weather, now: int, index: int, table: Singles, smoothed: Singles, terms: int) -> Singles:
    """The terms at the origin's time of day: a row for each of the `PAST_DAYS` days and, last, today's."""
    per_day, days = len(smoothed) // SMOOTHED_DAYS, PAST_DAYS + 1
    inputs = np.zeros((features.INPUTS, days), np.float32)
    _observed_inputs(weather, now - PAST_DAYS * per_day, per_day, inputs)
    for day in range(days):
        _day_inputs(table[day], day, day + 1, inputs)
        at = (index - (PAST_DAYS - day) * per_day) % len(smoothed)
        for k in range(3):
            inputs[features.HOURS + k, day] = smoothed[at, k]
    columns = np.empty((terms - CALENDAR_TERMS, days), np.float32)
    weather_terms(inputs, columns)
    design = np.empty((days, terms), np.float32)
    for day in range(days):
        copy_into(design[day, :CALENDAR_TERMS], table[day])
        copy_into(design[day, CALENDAR_TERMS:], columns[:, day])
    return design


@kernel
def update_slot(
    design: Singles, load: float, yesterday: float, forgetting: float, wander: float, penalties: Doubles,
    moments: Singles, targets: Singles, coefficients: Doubles, plain: Doubles, scale: float,
) -> float:  # fmt: skip
    """Learn today's load into one slot's statistics, and return its new error scale.

    The same statistics give the slot's `coefficients`, and the `plain` ones of a regression on the calendar alone.
    Residuals persist from day to day, so the row learned is today's less a part of yesterday's (Cochrane-Orcutt).
    The ridge is added when solving and is never forgotten, so a long run of constants cannot wind the gain up.
    """
    terms = len(targets)
    row = np.empty(terms, np.float32)
    copy_into(row, design[PAST_DAYS])
    add_scaled(row, np.float32(-_DAILY_CORRELATION), design[PAST_DAYS - 1])
    target = load - _DAILY_CORRELATION * yesterday
    error = abs(target - dot(row, coefficients))
    weight = robust_weight(error, scale, _HUBER) if scale else 1.0

    # The intercept takes a random walk of variance `wander`: the Kalman time update, in information form.
    level = np.empty(terms, np.float32)
    for i in range(terms):
        level[i] = moments[i * (i + 1) // 2]
    loss = forgetting * wander / (1.0 + wander * level[0])
    keep, level_target = np.float32(forgetting), targets[0]
    for i in range(terms):
        gained, lost = np.float32(weight * row[i]), np.float32(loss * level[i])
        packed = moments[i * (i + 1) // 2 :]
        for j in range(i + 1):
            packed[j] = keep * packed[j] - lost * level[j] + gained * row[j]
        targets[i] = keep * targets[i] - lost * level_target + gained * target
    factor = cholesky(moments, targets, penalties)
    copy_into(coefficients, back_substitute(factor, terms))
    copy_into(plain, back_substitute(factor, CALENDAR_TERMS))
    return tracked_scale(error, scale, 0.03)


@kernel
def baseline(
    weather: Weather, now: int, index: int, table: Singles, smoothed: Singles, coefficients: Singles, plain: Singles,
    horizon: int,
) -> Singles:  # fmt: skip
    """Two rows: the first stage's forecast, and the part of it that the calendar alone would not have given.

    `coefficients` and `plain` have a row for each term and a column for each slot.
    """
    terms, per_day = coefficients.shape
    slot = now % per_day
    columns = np.empty((terms - CALENDAR_TERMS, horizon), np.float32)
    if len(columns):
        inputs = np.zeros((features.INPUTS, horizon), np.float32)
        _observed_inputs(weather, now + 1, 1, inputs)
        hours, day, days = smoothed[index % len(smoothed)]
        fast, medium, slow = _rates(per_day)
        for t in range(horizon):
            value = inputs[features.TEMPERATURE, t]
            hours = (1.0 - fast) * hours + fast * value
            day = (1.0 - medium) * day + medium * value
            days = (1.0 - slow) * days + slow * value
            inputs[features.HOURS, t], inputs[features.DAY, t], inputs[features.DAYS, t] = hours, day, days
        for ahead in range(9):
            end = (ahead + 1) * per_day - slot - 1
            _day_inputs(table[PAST_DAYS + ahead], max(end - per_day, 0), end, inputs)
        weather_terms(inputs, columns)

    out = np.zeros((2, horizon), np.float32)
    for ahead in range(9):
        midnight = ahead * per_day - slot - 1
        start = max(midnight, 0)
        values, effect = out[0, start : midnight + per_day], out[1, start : midnight + per_day]
        first_slot = start - midnight
        for term, value in enumerate(table[PAST_DAYS + ahead]):
            if value:
                add_scaled(values, value, coefficients[term, first_slot:])
                if len(columns):
                    add_scaled(effect, -value, plain[term, first_slot:])
        for term in range(len(columns)):
            gains, column = coefficients[CALENDAR_TERMS + term, first_slot:], columns[term, start:]
            for t in range(len(values)):
                values[t] += gains[t] * column[t]
    if len(columns):
        add_scaled(out[1], np.float32(1.0), out[0])
    return out
