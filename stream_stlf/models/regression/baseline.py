"""The regression's first stage: the load that calendar and weather alone explain, for each time of day."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.models.regression import roots
from stream_stlf.models.regression.design import COMING_DAYS, PAST_DAYS, Days, Design, Program
from stream_stlf.models.regression.roots import Roots
from stream_stlf.numeric.kernels import add_scaled, copy_into, dot, inlined
from stream_stlf.numeric.scratch import scratch

_DAILY_CORRELATION = 0.35
"""ρ: how much of a residual is still there a day later."""
_WANDER = 0.003
"""The variance that the level gains in a day, over the variance of the noise."""
_HUBER = 2.5
"""In mean errors, where an error begins to count for less."""
_LOOSENED = 0.08
"""The step that a coefficient may take when the past no longer holds, over the size of the misses."""
_RIDGE_SLACK = 0.12
"""The share of a term's ridge that may be forgotten before it is topped up."""
SCALE_RATE = 0.03
"""The weight of a day in a mean error."""


GROUPS = 12
"""Neighbouring times of day have nearly the same terms, so they share their moments, in so many groups."""


class Slots(NamedTuple):
    """The regression of each time of day. `plain` are the coefficients of one on the calendar terms alone."""

    roots: Roots  # of the ridge plus Σ w·x·xᵀ, the mean over a group's slots
    today: Singles  # √w·x, until the group's last slot has been read [slot of the group, term]
    coefficients: Singles  # [term, slot]
    plain: Singles  # [calendar term, slot]
    scales: Doubles  # the mean absolute error [slot]
    lags: Singles  # the smoothed series [series, a ring of intervals]


def new_slots(design: Design, per_day: int) -> Slots:
    count, calendar = len(design.names), len(design.calendar)
    shapes = (per_day // GROUPS, count), (count, per_day), (calendar, per_day)
    today, coefficients, plain = (np.zeros(shape, np.float32) for shape in shapes)
    lags = np.full((len(design.lags), (PAST_DAYS + 1) * per_day), np.nan, np.float32)
    return Slots(roots.new_roots(GROUPS, design.program.penalties), today, coefficients, plain, np.zeros(per_day), lags)


def loosen(slots: Slots, design: Design, excess: float) -> None:
    """Let the coefficients of the meter's habits take one long step of their random walk.

    That is the Kalman time update, in information form. `excess` is the size of the recent misses, over the usual.
    """
    moments, variance = roots.moments_of(slots.roots), (_LOOSENED * excess) ** 2
    for term in np.flatnonzero(design.habits).tolist():
        column, ridge = moments[:, term, :, None].copy(), design.program.penalties[term]
        moments -= variance / (1.0 + variance * column[:, term, None]) * column * column.transpose(0, 2, 1)
        moments[:, term, term] += ridge - ridge / (1.0 + variance * ridge)  # The ridge itself is to stay.
    roots.set_moments(slots.roots, moments)
    slots.scales[:] = 0.0


@inlined
def robust_weight(error: float, scale: float, threshold: float) -> float:
    """Huber's weight, falling faster past six mean errors. The floor lets a model that saw only constants learn."""
    if scale == 0.0 or error <= threshold * scale:
        return 1.0
    return max(threshold * scale / error * min(6.0 * scale / error, 1.0), 0.002)


@inlined
def tracked_scale(error: float, scale: float, rate: float) -> float:
    """A running mean absolute error that one wild error barely moves."""
    return error if scale == 0.0 else scale + rate * (min(error, 4.0 * scale + 0.05 * error) - scale)


@inlined
def recent_terms(program: Program, days: Days, rows: Singles, terms: Singles) -> None:
    """From the evaluated `rows`, fill a row of `terms` for each of the `PAST_DAYS` and, last, for today."""
    calendar = terms.shape[1] - len(program.rows)
    for day in range(len(terms)):
        copy_into(terms[day, :calendar], days.values[day])
        for k, row in enumerate(program.rows):
            terms[day, calendar + k] = rows[row, day]


@inlined
def fitted(terms: Singles, slots: Slots, slot: int, values: Doubles, effects: Doubles) -> None:
    """For each row of `terms`: the baseline, and the part of it that the calendar alone would not have given."""
    own, plain = scratch(len(slots.coefficients), np.float64), scratch(len(slots.plain), np.float64)
    copy_into(own, slots.coefficients[:, slot])
    copy_into(plain, slots.plain[:, slot])
    for day in range(len(terms)):
        values[day] = dot(own, terms[day])
        effects[day] = values[day] - dot(plain, terms[day]) if len(own) > len(plain) else 0.0


@inlined
def learn(terms: Singles, loads: Doubles, slots: Slots, slot: int) -> None:
    """Move one slot's coefficients by today's load, the last of `loads`, as recursive least squares does.

    β += w·e·g / (1 + w·x·g), where g = (moments + ridge)⁻¹·x and e is the error.

    Residuals persist from day to day, so the row learned is today's less ρ times yesterday's (Cochrane-Orcutt).
    """
    row, span = slots.today[slot % len(slots.today)], len(slots.today)
    copy_into(row, terms[PAST_DAYS])
    add_scaled(row, np.float32(-_DAILY_CORRELATION), terms[PAST_DAYS - 1])
    target = loads[PAST_DAYS] - _DAILY_CORRELATION * loads[PAST_DAYS - 1]
    error = abs(target - dot(row, slots.coefficients[:, slot]))
    weight = robust_weight(error, slots.scales[slot], _HUBER)
    slots.scales[slot] = tracked_scale(error, slots.scales[slot], SCALE_RATE)

    half, gains = scratch(len(row), np.float64), scratch(len(row), np.float64)
    roots.solve_forward(slots.roots, slot // span, row, half)
    for table in (slots.coefficients, slots.plain):
        own, gain = table[:, slot], gains[: len(table)]
        roots.solve_back(slots.roots, slot // span, half, gain)
        add_scaled(own, weight * (target - dot(own, row)) / (1.0 + weight * dot(gain, row)), gain)
    for i in range(len(row)):
        row[i] *= np.sqrt(weight)


@inlined
def close_group(forgetting: float, ridge: Doubles, slots: Slots, slot: int) -> None:
    """After a group's last slot, age its moments by a day, add the day's rows, and let the level take its step.

    The terms take turns to have their ridge topped up, so that a long run of constants cannot wind the gain up.
    """
    span, size = slots.today.shape
    if (slot + 1) % span or not dot(slots.today[:, 0], slots.today[:, 0]):
        return
    group, turns = slot // span, max(min(int(_RIDGE_SLACK / (1.0 - forgetting)), size), 1)
    due = range(slots.roots.updates[group] % turns, size, turns)
    rows = scratch((span + len(due), size), np.float32)
    rows[:] = 0.0
    for i in range(span):
        add_scaled(rows[i], np.float32(np.sqrt(1.0 / span)), slots.today[i])
    for i, term in enumerate(due):
        rows[span + i, term] = np.sqrt((1.0 - forgetting) * turns * ridge[term])
    slots.today[:] = 0.0
    roots.update(slots.roots, group, forgetting, rows, _WANDER)


@inlined
def forecast(
    program: Program, now: int, days: Days, slots: Slots, rows: Singles, values: Singles, effects: Singles
) -> None:
    """Add to `values` the baseline after the origin, and to `effects` what the calendar alone would not have given."""
    calendar, per_day = slots.plain.shape
    has_weather = len(program.rows) > 0
    for ahead in range(COMING_DAYS):
        midnight = ahead * per_day - now % per_day - 1
        start, stop = max(midnight, 0), midnight + per_day
        day, first_slot = values[start:stop], start - midnight
        for term in range(calendar):
            value = days.values[PAST_DAYS + ahead, term]
            if value:
                add_scaled(day, value, slots.coefficients[term, first_slot:])
                if has_weather:
                    add_scaled(effects[start:stop], -value, slots.plain[term, first_slot:])
        for term, row in enumerate(program.rows):
            gains, series = slots.coefficients[calendar + term, first_slot:], rows[row, start:]
            for t in range(len(day)):
                day[t] += gains[t] * series[t]
    if has_weather:
        add_scaled(effects, np.float32(1.0), values)
