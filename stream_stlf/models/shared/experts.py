"""A meter's experts, and the record of their errors a day ahead. None of this depends on the network's weights."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.models.shared import kalman, recall
from stream_stlf.models.shared.hours import (
    HOLIDAY,
    OFF,
    TEMPERATURE,
    WEEKDAY,
    Hours,
    is_observed,
    load_at,
    of_day,
    variable_at,
)
from stream_stlf.models.shared.terms import (
    CALENDAR_TERMS,
    DETAIL,
    FADING,
    ROUGH,
    SLOW_RATE,
    SMOOTH,
    Variances,
    calendar_terms,
    weather_terms,
)
from stream_stlf.numeric.kernels import dot, entry, inlined
from stream_stlf.numeric.scratch import scratch

# The experts, after the filters `SMOOTH` and `ROUGH`. All but `FLAT` are for the target's time of day.
FLAT, LAST, USUAL, WEEKLY, YESTERDAY, EARLIER, LATER, SCORED = range(2, 10)
"""The last day's median; the last like day; the median of like days, and of that weekday; yesterday; and the usual
load an hour earlier and later, for a timer that does not follow the clock. The errors of all these are kept."""
BEFORE_LAST, LAST_WEEK, MEAN, ALL_DAYS, LOW, HIGH, HIGHEST, EXPERTS = range(SCORED, SCORED + 8)
"""As in `recall`."""
WEATHER_CHANGE, WEATHER, PASSING, FINE, VIEWS = range(EXPERTS, EXPERTS + 5)
"""Parts of a load: the weather's effect over yesterday's, and in all; what the smooth filter expects to fade; and the
rough filter's fine detail."""

AGE, SCORES, DAY_MEDIAN, STEP, KICK, ROUGH_KICK, EARLIER_KICK, NUMBERS = range(8)
"""Hours learned, and scored; the last day's median; the smooth filter's mean miss an hour ahead; the last misses."""
SIGNED_HOURS, SIZE_HOURS = (4.0, 24.0), (8.0, 36.0, 300.0)
_BY_HOUR_DAYS, _STEP_HOURS, _GUESSED_SCORES = 12.0, 100.0, 2.0
_DETAIL_START, _DETAIL_STOP = DETAIL.start, DETAIL.stop


class Memory(NamedTuple):
    """All that the experts have learned."""

    means: Doubles  # [filter, term]
    covariances: Doubles  # [filter, lower triangle]
    noises: Doubles  # [filter, see `kalman`]
    slow: Singles  # a ring of the lagged temperature, by the hour
    statistics: Singles  # [hour of the day, see `recall`]
    effects: Singles  # the weather's coefficients that each hour's statistics were made with
    expected: Singles  # [hour of the day, scored expert], a day ahead
    misses: Singles  # the last of those [hour of the day, scored expert]
    by_hour: Singles  # their mean size [hour of the day, scored expert]
    signed: Doubles  # their fading means [`SIGNED_HOURS`, scored expert]
    sizes: Doubles  # the same of their sizes [`SIZE_HOURS`, scored expert]
    numbers: Doubles


def new_memory(variances: Variances) -> Memory:
    terms = variances.prior.shape[1]
    noises = np.tile([1.0] * 24 + [0.0] * (kalman.NOISE_SIZE - 24), (2, 1))
    covariances = np.zeros((2, terms * (terms + 1) // 2))
    covariances[:, np.cumsum(np.arange(1, terms + 1)) - 1] = variances.prior
    statistics, effects, expected, misses, by_hour = (
        np.zeros((24, size), np.float32) for size in (recall.STATISTICS, terms - CALENDAR_TERMS, *[SCORED] * 3)
    )
    return Memory(
        np.zeros((2, terms)), covariances, noises, np.zeros(recall.DAYS * 24, np.float32), statistics, effects,
        expected, misses, by_hour, np.zeros((len(SIGNED_HOURS), SCORED)), np.zeros((len(SIZE_HOURS), SCORED)),
        np.zeros(NUMBERS),
    )  # fmt: skip


@entry
def learn_hours(hours: Hours, first: int, last: int, variances: Variances, memory: Memory) -> None:
    """Learn each hour from `first` to `last`."""
    x, views, day = scratch(memory.means.shape[1], np.float64), scratch(VIEWS, np.float64), scratch(24, np.float64)
    numbers = memory.numbers
    for hour in range(first, last + 1):
        load, slow = load_at(hours, hour), lagged(hours, hour, slow_at(hours, hour - 1, memory))
        if numbers[AGE] == 0:
            memory.means[SMOOTH, 0] = memory.means[ROUGH, 0] = load
            slow = variable_at(hours, TEMPERATURE, hour) if hours.rows[TEMPERATURE] >= 0 else 0.0
        memory.slow[(hours.since_1970 + hour) % len(memory.slow)] = slow
        calendar_terms(hours, hour, x)
        weather_terms(hours, hour, slow, x[CALENDAR_TERMS:])
        _filter(hours, hour, load, x, variances, memory)
        numbers[AGE] += 1

        count = int(min(numbers[AGE], 24))
        for back in range(count):
            day[back] = load_at(hours, hour - back)
        numbers[DAY_MEDIAN] = recall.sorted_median(day[:count])
        if numbers[AGE] == 24:
            _guess_errors(day, memory)
        elif numbers[AGE] > 24 and is_observed(hours, hour):
            _score(hour % 24, load, memory)
        _recall(hours, hour, memory)

        for target in range(hour + 1, hour + 25):
            slow = lagged(hours, target, slow)
        consult(hours, hour, 24, slow, variances, memory, x, views)
        for expert in range(SCORED):
            memory.expected[hour % 24, expert] = views[expert]


@inlined
def consult(
    hours: Hours, origin: int, lead: int, slow: float, variances: Variances, memory: Memory, x: Doubles, out: Doubles
) -> None:
    """Fill `out` with the `VIEWS` of the hour so many after the origin, and x with its terms."""
    target, means = origin + lead, memory.means
    calendar_terms(hours, target, x)
    weather_terms(hours, target, slow, x[CALENDAR_TERMS:])
    for which in (ROUGH, SMOOTH):
        out[PASSING] = 0.0
        for k in range(1, FADING):
            out[PASSING] += means[which, k] * x[k] * variances.kept[which, k] ** lead
        out[which] = means[which, 0] + out[PASSING] + dot(x[FADING:], means[which, FADING:])
    out[FINE] = dot(x[_DETAIL_START:_DETAIL_STOP], means[ROUGH, _DETAIL_START:])

    slot, kind = target % 24, of_day(hours, target, OFF) * recall.OF_KIND
    known, weather = memory.statistics[slot], dot(x[CALENDAR_TERMS:], memory.effects[slot])
    like, weekday = known[kind:], of_day(hours, target, WEEKDAY)
    out[FLAT], out[YESTERDAY] = memory.numbers[DAY_MEDIAN], known[recall.YESTERDAY_READ]
    out[LAST], out[BEFORE_LAST] = like[recall.LAST] + weather, like[recall.BEFORE_LAST] + weather
    out[USUAL], out[MEAN] = like[recall.USUAL] + weather, like[recall.MEAN] + weather
    out[EARLIER] = memory.statistics[(slot + 23) % 24, kind + recall.USUAL] + weather
    out[LATER] = memory.statistics[(slot + 1) % 24, kind + recall.USUAL] + weather
    out[WEEKLY], out[LAST_WEEK] = known[recall.WEEKLY + weekday] + weather, known[recall.LAST_WEEK + weekday] + weather
    if np.isnan(out[WEEKLY]) or of_day(hours, target, HOLIDAY) or (weekday >= 5 and not kind):
        out[WEEKLY], out[LAST_WEEK] = out[USUAL], out[LAST]
    out[LOW], out[HIGH], out[HIGHEST] = like[recall.LOW], like[recall.HIGH], like[recall.HIGHEST]
    out[ALL_DAYS], out[WEATHER] = known[recall.ALL_DAYS] + weather, weather
    out[WEATHER_CHANGE] = known[recall.YESTERDAY] + weather - known[recall.YESTERDAY_READ]


@inlined
def slow_at(hours: Hours, hour: int, memory: Memory) -> float:
    """The lagged temperature of an hour that has been learned."""
    return np.float64(memory.slow[(hours.since_1970 + hour) % len(memory.slow)])


@inlined
def lagged(hours: Hours, hour: int, before: float) -> float:
    """The lagged temperature of this hour, from that of the one `before`."""
    if hours.rows[TEMPERATURE] < 0:
        return 0.0
    return before + SLOW_RATE * (variable_at(hours, TEMPERATURE, hour) - before)


@inlined
def _filter(hours: Hours, hour: int, load: float, x: Doubles, variances: Variances, memory: Memory) -> None:
    numbers, is_read = memory.numbers, is_observed(hours, hour)
    numbers[EARLIER_KICK] = numbers[KICK]
    for which in range(2):
        mean, covariance = memory.means[which], memory.covariances[which]
        kalman.predict(variances, which, mean, covariance)
        miss = numbers[KICK + which] = load - dot(x, mean) if is_read else 0.0
        if is_read:
            kalman.update(x, miss, hour % 24, which, mean, covariance, memory.noises[which])
    if is_read:
        numbers[STEP] += (abs(numbers[KICK]) - numbers[STEP]) / min(numbers[AGE] + 1, _STEP_HOURS)


@inlined
def _recall(hours: Hours, hour: int, memory: Memory) -> None:
    effect, statistics = memory.effects[hour % 24], memory.statistics
    for k in range(len(effect)):
        effect[k] = (memory.means[SMOOTH, CALENDAR_TERMS + k] + memory.means[ROUGH, CALENDAR_TERMS + k]) / 2
    recall.recall(hours, hour, memory.slow, effect, statistics[hour % 24])
    if memory.numbers[AGE] < 24:  # Until the next hour has been read, it is taken to be like this one.
        for k in range(recall.STATISTICS):
            statistics[(hour + 1) % 24, k] = statistics[hour % 24, k]
            if memory.numbers[AGE] == 1:
                statistics[(hour + 23) % 24, k] = statistics[hour % 24, k]


@inlined
def _guess_errors(day: Doubles, memory: Memory) -> None:
    """Before any is known, errors are taken to be half as large as the first day's departures from its median."""
    guess = 0.0
    for load in day:
        guess += abs(load - memory.numbers[DAY_MEDIAN]) / 48
    for expert in range(SCORED):
        for k in range(len(SIZE_HOURS)):
            memory.sizes[k, expert] = guess
        for slot in range(24):
            memory.by_hour[slot, expert] = guess
    memory.numbers[SCORES] = _GUESSED_SCORES


@inlined
def _score(slot: int, load: float, memory: Memory) -> None:
    memory.numbers[SCORES] += 1
    count = memory.numbers[SCORES]
    days = min(1.0 + (count - _GUESSED_SCORES - 1) // 24, _BY_HOUR_DAYS)
    for expert in range(SCORED):
        miss = memory.misses[slot, expert] = load - memory.expected[slot, expert]
        memory.by_hour[slot, expert] += (abs(miss) - memory.by_hour[slot, expert]) / days
        for k, span in enumerate(SIGNED_HOURS):
            memory.signed[k, expert] += (miss - memory.signed[k, expert]) / min(count, span)
        for k, span in enumerate(SIZE_HOURS):
            memory.sizes[k, expert] += (abs(miss) - memory.sizes[k, expert]) / min(count, span)
