"""The baseline's terms as numbers: from the table, for the variables that a meter has, to rows over time."""

import functools
import math
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Mask, Singles
from stream_stlf.core.calendar import Day, LocalCalendar
from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.models.regression import terms
from stream_stlf.models.regression.recipes import Operation, Recipe
from stream_stlf.models.window import CLEAR_SKY, Past
from stream_stlf.numeric.kernels import inlined, smooth

PAST_DAYS, COMING_DAYS = 15, 9
"""The days before today that the regression looks back on, and those from today on that a horizon can touch."""

_STEP = np.dtype([("operation", "i4"), ("left", "i4"), ("right", "i4"), ("constant", "f4"), ("factor", "f8")])


class Days(NamedTuple):
    """A row for each of `PAST_DAYS` and `COMING_DAYS`: the `values` of the daily recipes, and whether it is `off`."""

    values: Singles
    off: Mask


class Program(NamedTuple):
    """Each of the `steps` fills one row. `rows` has the row of each term that varies within a day."""

    steps: Array
    rows: Integers
    penalties: Doubles


class Design(NamedTuple):
    """The baseline's terms for one set of variables: the `calendar` terms first. `lags` names the smoothed series."""

    names: tuple[str, ...]
    calendar: tuple[str, ...]
    lags: tuple[str, ...]
    habits: tuple[bool, ...]
    program: Program


@functools.lru_cache(maxsize=256)
def design(resolutions: tuple[tuple[str, float], ...], per_day: int, ridge: float) -> Design:
    """For a window with these variables, in this order."""
    resolution = dict(resolutions)
    calendar = [term for term in terms.BASELINE if term.recipe.of_day]
    others = [
        term
        for term in terms.BASELINE
        if not term.recipe.of_day and all(step.variable in ("", *resolution) for step in term.recipe.steps())
    ]
    others += [terms.given(*each) for each in resolutions if each[0] not in (*WEATHER_VARIABLES, CLEAR_SKY)]
    recipes = list(dict.fromkeys(step for term in others for step in term.recipe.steps()))
    lags = [recipe for recipe in recipes if recipe.operation is Operation.SMOOTHED]
    steps = np.zeros(len(recipes), _STEP)
    for row, recipe in enumerate(recipes):
        left, right, *_ = [*map(recipes.index, recipe.parts), 0, 0]
        constant, factor = recipe.constant, 0.0
        if recipe.operation is Operation.DAILY:
            left = _daily_recipes().index(recipe)
        elif recipe.operation is Operation.VARIABLE:
            left, unit = list(resolution).index(recipe.variable), resolution[recipe.variable]
            constant, factor = recipe.centre / unit, unit / recipe.step
        elif recipe.operation is Operation.SMOOTHED:
            right, factor = lags.index(recipe), 1.0 - math.exp(-24.0 / per_day / recipe.constant)
        steps[row] = recipe.operation, left, right, constant, factor
    rows = np.array([recipes.index(term.recipe) for term in others], np.int64)
    return Design(
        tuple(term.name for term in calendar + others),
        tuple(term.name for term in calendar),
        tuple(f"{lag.variable} {lag.constant:g}" for lag in lags),
        tuple(term.habit for term in calendar + others),
        Program(steps, rows, np.array([ridge * term.penalty for term in calendar + others], np.float64)),
    )


@functools.lru_cache(maxsize=512)
def days_around(calendar: LocalCalendar, today: int) -> Days:
    days = [Day(calendar, number) for number in range(today - PAST_DAYS, today + COMING_DAYS)]
    return Days(np.array([_daily_values(day) for day in days], np.float32), np.array([day.off for day in days]))


@functools.cache
def _daily_recipes() -> list[Recipe]:
    """The calendar terms, then the daily parts of other terms."""
    calendar = [term.recipe for term in terms.BASELINE if term.recipe.of_day]
    parts = (step for term in terms.BASELINE for step in term.recipe.steps())
    return calendar + [part for part in dict.fromkeys(parts) if part.of_day and part not in calendar]


@functools.lru_cache(maxsize=4096)
def _daily_values(day: Day) -> list[float]:
    return [recipe.of_day(day) for recipe in _daily_recipes() if recipe.of_day]


@inlined
def advance_lags(program: Program, past: Past, lags: Singles) -> None:
    """Bring each smoothed series, a ring over `PAST_DAYS` and today, to the origin. A new one is NaN."""
    for step in program.steps:
        if step.operation == Operation.SMOOTHED:
            ring, source = lags[step.right], program.steps[step.left]
            value = (past.weather[source.left, past.now] - source.constant) * source.factor
            if np.isnan(ring[0]):
                ring[:] = value
            previous = ring[(past.origin_index - 1) % len(ring)]
            ring[past.origin_index % len(ring)] = previous + step.factor * (value - previous)


@inlined
def evaluate(program: Program, past: Past, days: Days, lags: Singles, lead: int, stride: int, rows: Singles) -> None:
    """Fill a row for each step, at intervals that lie `stride` apart, from `lead` intervals after the origin.

    They are either all in the past, or all the intervals that follow the origin.
    """
    count, per_day = rows.shape[1], lags.shape[1] // (PAST_DAYS + 1)
    for k, step in enumerate(program.steps):
        row, constant = rows[k], step.constant
        if step.operation == Operation.DAILY:
            start, first = 0, PAST_DAYS * per_day + past.now % per_day + lead
            while start < count:
                day = (first + start * stride) // per_day
                stop = ((day + 1) * per_day - first + stride - 1) // stride
                row[start:stop], start = days.values[day, step.left], stop
        elif step.operation == Operation.VARIABLE:
            values, factor = past.weather[step.left, past.now + lead :], np.float32(step.factor)
            for t in range(count):
                row[t] = (np.float32(values[np.uint64(t * stride)]) - constant) * factor
        elif step.operation == Operation.SMOOTHED and lead <= 0:
            for t in range(count):
                row[t] = lags[step.right, (past.origin_index + lead + t * stride) % lags.shape[1]]
        elif step.operation == Operation.SMOOTHED:
            value = lags[step.right, past.origin_index % lags.shape[1]]  # NaN if the term is newer than a stored meter.
            smooth(rows[step.left], step.factor, np.float64(rows[step.left, 0] if np.isnan(value) else value), row)
        else:
            _combine(step.operation, rows[step.left], rows[step.right], constant, row)


@inlined
def _combine(operation: int, left: Singles, right: Singles, knot: float, out: Singles) -> None:
    if operation == Operation.PRODUCT:
        for t in range(len(out)):
            out[t] = left[t] * right[t]
    elif operation == Operation.DIFFERENCE:
        for t in range(len(out)):
            out[t] = left[t] - right[t]
    else:
        side = np.float32(1.0 if operation == Operation.ABOVE else -1.0)
        for t in range(len(out)):
            out[t] = max(side * (left[t] - knot), np.float32(0.0))
