"""What the network sees. Loads count from a `base`, the mean of three experts, in units of the meter's usual error.

So one network serves a home in kWh and a grid in MW. A change to anything here needs new weights, and a new `VERSION`.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.models.shared import experts, recall
from stream_stlf.models.shared.experts import EXPERTS, SCORED, USUAL, Memory
from stream_stlf.models.shared.hours import HOLIDAY, OFF, SUN, TEMPERATURE, WIND, Hours, load_at, of_day, variable_at
from stream_stlf.models.shared.terms import ROUGH, SMOOTH, WAVES, Variances, power_curve
from stream_stlf.numeric.kernels import entry, inlined
from stream_stlf.numeric.scratch import scratch

VERSION = 1

PARTS = EXPERTS + 9
"""The first inputs of a lead, of which the forecast is a weighted sum."""
OF_LEAD, OF_ORIGIN = PARTS + SCORED + 22, 3 * SCORED + 20
"""How many inputs each lead has, and how many more all leads have in common."""
LONGEST_LEAD = 170

_LEADS = np.arange(1.0, LONGEST_LEAD + 1)
_OF_LEADS = np.column_stack([np.log(_LEADS) / 2 - 1, np.exp((1 - _LEADS) / 1.5), np.exp(-_LEADS / 6), _LEADS > 24])
_ANALOG_DAYS, _RECENT_HOURS, _MATURE_HOURS = 28, 168, 1500.0
_MATCH_WEIGHTS = 0.9 ** np.arange(24)


@entry
def describe(
    hours: Hours, origin: int, leads: Integers, variances: Variances, memory: Memory, common: Singles, rows: Singles,
    bases: Doubles,
) -> float:  # fmt: skip
    """Fill in the inputs that are `common`, and a row of inputs and a base for each of the rising `leads`, in hours.

    Returns the unit.
    """
    past = scratch(int(min(memory.numbers[experts.AGE], origin + 1 - hours.first, 24 * (_ANALOG_DAYS + 1))), np.float64)
    for back in range(len(past)):
        past[back] = load_at(hours, origin - back)
    week, day = _summary(past[:_RECENT_HOURS]), _summary(past[:24])
    unit = 1e-3 * (abs(week[0]) + week[1]) + 1e-30
    for size in memory.sizes[-1]:
        unit += size / SCORED
    _describe_origin(hours, origin, memory, unit, week, day, _summary(past[:6])[1], common)
    likeness = scratch(max(len(past) // 24 - 1, 0), np.float64)
    _compare_days(past, unit, likeness)

    x, views = scratch(memory.means.shape[1], np.float64), scratch(experts.VIEWS, np.float64)
    slow, reached = experts.slow_at(hours, origin, memory), 0
    for k, lead in enumerate(leads):
        for step in range(reached + 1, lead + 1):
            slow = experts.lagged(hours, origin + step, slow)
        experts.consult(hours, origin, lead, slow, variances, memory, x, views)
        base = bases[k] = (views[SMOOTH] + views[ROUGH] + views[USUAL]) / 3
        analog, reached = _analog(hours, origin, lead, past, likeness, base), lead
        parts = (
            analog - base, day[2] - base, past[0] - base, views[experts.WEATHER_CHANGE], views[experts.PASSING],
            views[experts.FINE], memory.numbers[experts.KICK], memory.signed[0, USUAL], memory.signed[1, USUAL],
        )  # fmt: skip
        for expert in range(EXPERTS):
            rows[k, expert] = (views[expert] - base) / unit
        for place, part in enumerate(parts):
            rows[k, EXPERTS + place] = part / unit
        levels = (week[2] - base, week[3] - base, base / 4, views[experts.WEATHER])
        _describe_target(hours, origin, lead, memory, unit, levels, rows[k, PARTS:])
    return unit


@inlined
def _describe_origin(
    hours: Hours, origin: int, memory: Memory, unit: float, week: tuple[float, ...], day: tuple[float, ...],
    lately: float, out: Singles,
) -> None:  # fmt: skip
    """How each expert has lately done, how the load has moved, and what the meter is like."""
    numbers, age = memory.numbers, memory.numbers[experts.AGE]
    for k in range(3 * SCORED):
        out[k] = _ratio(memory.sizes[k // SCORED, k % SCORED] / unit)
    signed = (
        memory.signed[0, SMOOTH], memory.signed[1, SMOOTH], memory.signed[0, ROUGH], memory.signed[1, ROUGH],
        np.float64(memory.misses[origin % 24, USUAL]), numbers[experts.ROUGH_KICK], numbers[experts.EARLIER_KICK],
        day[0] - week[0],
    )  # fmt: skip
    sizes = (numbers[experts.STEP], week[1] / 2, day[1] / 2, lately, abs(week[0]) / 8)
    facts = (
        np.log(min(age, _MATURE_HOURS) / 300), min(age / 168, 2.0) - 1.0, 1.0 * (age > 168),
        1.0 * of_day(hours, origin, OFF), 1.0 * (hours.rows[TEMPERATURE] >= 0), 1.0 * (hours.rows[SUN] >= 0),
        1.0 * (hours.rows[WIND] >= 0),
    )  # fmt: skip
    at = 3 * SCORED
    for value in signed:
        out[at], at = squashed(value / unit), at + 1
    for value in sizes:
        out[at], at = _ratio(value / unit), at + 1
    for value in facts:
        out[at], at = value, at + 1


@inlined
def _describe_target(
    hours: Hours, origin: int, lead: int, memory: Memory, unit: float, levels: tuple[float, ...], out: Singles
) -> None:
    """How each expert has done around this time of day, where the load stands, and what kind of hour it is."""
    target, by_hour = origin + lead, memory.by_hour
    slot, off = target % 24, of_day(hours, target, OFF)
    guessed = 24 / (24 + memory.numbers[experts.SCORES])
    for k in range(SCORED):
        size = by_hour[slot, k] / 2 + (by_hour[(slot + 23) % 24, k] + by_hour[(slot + 1) % 24, k]) / 4
        out[k] = _ratio((size + guessed * (memory.sizes[-1, k] - size)) / unit)
    at, known = SCORED, np.float64(memory.statistics[slot, off * recall.OF_KIND + recall.KNOWN])
    for value in levels:
        out[at], at = squashed(value / unit), at + 1
    for expert in (USUAL, ROUGH, experts.YESTERDAY):
        out[at], at = squashed(memory.misses[slot, expert] / unit), at + 1
    facts = (
        known, 1.0 * (known == 0), 1.0 * off, 1.0 * of_day(hours, target, HOLIDAY),
        1.0 * of_day(hours, target - 24 * ((lead + 23) // 24), OFF), WAVES[slot, 0], WAVES[slot, 1],
        variable_at(hours, SUN, target) / 400 if hours.rows[SUN] >= 0 else 0.0,
        2 * power_curve(variable_at(hours, WIND, target), 8.0) if hours.rows[WIND] >= 0 else 0.0,
        1.0 * (target > hours.foreseen and hours.rows[TEMPERATURE] >= 0),
        1.0 * (target > hours.foreseen and max(hours.rows[SUN], hours.rows[WIND]) >= 0),
    )  # fmt: skip
    for value in facts:
        out[at], at = value, at + 1
    for value in _OF_LEADS[lead - 1]:
        out[at], at = value, at + 1


@inlined
def _compare_days(past: Doubles, unit: float, out: Doubles) -> None:
    """For each earlier day, from yesterday back: how like the last 24 hours it went, as a weight."""
    for day in range(len(out)):
        distance = 0.0
        for back in range(24):
            distance += _MATCH_WEIGHTS[back] * abs(past[back] - past[back + 24 * day + 24])
        out[day] = 1.0 / (1.0 + distance / unit) ** 4


@inlined
def _analog(hours: Hours, origin: int, lead: int, past: Doubles, likeness: Doubles, base: float) -> float:
    """What followed on the days that went as today has, if it fell on a day of the target's kind."""
    total, weights, off = 1e-12 * base, 1e-12, of_day(hours, origin + lead, OFF)
    for day in range((lead - 1) // 24, len(likeness)):
        back = 24 * day + 24 - lead
        weight = likeness[day] * (1.0 if of_day(hours, origin - back, OFF) == off else 0.1)
        total, weights = total + weight * past[back], weights + weight
    return total / weights


@inlined
def _summary(loads: Doubles) -> tuple[float, float, float, float]:
    """The mean, the standard deviation, the lowest and the highest."""
    mean, squares, low, high = 0.0, 0.0, loads[0], loads[0]
    for load in loads:
        mean, low, high = mean + load / len(loads), min(low, load), max(high, load)
    for load in loads:
        squares += (load - mean) ** 2
    return mean, np.sqrt(squares / len(loads)), low, high


@inlined
def squashed(value: float) -> float:
    """Itself near zero, and never beyond ±3."""
    return value / (1.0 + abs(value) / 3)


@inlined
def _ratio(value: float) -> float:
    """Like its logarithm near 1, and never beyond ±2."""
    return 2 * (value - 1.0) / (value + 1.0)
