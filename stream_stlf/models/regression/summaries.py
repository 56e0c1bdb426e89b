"""What the correction knows of the origin and of each target: the values of `Known`."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.models.regression.design import COMING_DAYS, PAST_DAYS, Days
from stream_stlf.models.regression.recipes import Known
from stream_stlf.models.window import Past
from stream_stlf.numeric.kernels import add_scaled, copy_into, inlined
from stream_stlf.numeric.scratch import scratch

# The rows of a summary. Those of a kind of day are two, for working days and days off. _AGED is the residual on each
# of the last seven days, the newest first.
_KIND_RESIDUAL, _KIND_LOAD, _MEAN_RESIDUAL, _MEAN_EFFECT, _BASELINE, _EFFECT, _AGED, _ROWS = 0, 2, 4, 5, 6, 7, 8, 15
_KIND_FADING = 0.78
"""The weight that a day keeps in the usual load and residual, for each day of age."""
_RECENT_HOURS = 3.0
KNOWN, AGES = len(Known), 3


class Summaries(NamedTuple):
    """The recent days at each time of day, under its newest coefficients."""

    slots: Singles  # [row, slot]
    before: Singles  # the origin's slot and the one before it, as they were until today's readings [age, row]


def new_summaries(per_day: int) -> Summaries:
    return Summaries(np.zeros((_ROWS, per_day), np.float32), np.zeros((2, _ROWS), np.float32))


@inlined
def begin_slot(summaries: Summaries, slot: int, baseline: float, effect: float) -> None:
    """Note what the slot's regression expected of today's reading, before it learns from it."""
    copy_into(summaries.before[1], summaries.before[0])
    copy_into(summaries.before[0], summaries.slots[:, slot])
    summaries.slots[_BASELINE, slot], summaries.slots[_EFFECT, slot] = baseline, effect


@inlined
def newest_effect(summaries: Summaries, slot: int) -> float:
    """What the weather that came has added at that time of day."""
    return summaries.slots[_EFFECT, slot]  # type: ignore[no-any-return]


@inlined
def summarise(loads: Doubles, baselines: Doubles, effects: Doubles, days: Days, known: int, summary: Singles) -> None:
    """Fill one slot's summary from its last days, today's last, of which the newest `known` exist."""
    sums, weights, weight = scratch(_AGED, np.float64), scratch(2, np.float64), 1.0
    sums[:] = weights[:] = summary[_AGED:] = 0.0
    for age in range(known):
        day = PAST_DAYS - age
        off, residual = int(days.off[day]), loads[day] - baselines[day]
        sums[_KIND_RESIDUAL + off] += weight * residual
        sums[_KIND_LOAD + off] += weight * loads[day]
        sums[_MEAN_RESIDUAL] += residual
        sums[_MEAN_EFFECT] += effects[day]
        weights[off] += weight
        weight *= _KIND_FADING
        if age < 7:
            summary[_AGED + age] = residual
    for off in range(2):
        kind = off if weights[off] else 1 - off
        summary[_KIND_RESIDUAL + off] = sums[_KIND_RESIDUAL + kind] / weights[kind]
        summary[_KIND_LOAD + off] = sums[_KIND_LOAD + kind] / weights[kind]
    summary[_MEAN_RESIDUAL], summary[_MEAN_EFFECT] = sums[_MEAN_RESIDUAL] / known, sums[_MEAN_EFFECT] / known


@inlined
def _by_time_of_day(off: int) -> tuple[tuple[int, int], ...]:
    """What is read straight from a summary, and its row there. The residuals come first."""
    return (
        (Known.LAST_RESIDUAL.value, _AGED),
        (Known.USUAL_RESIDUAL.value, _KIND_RESIDUAL + off),
        (Known.MEAN_RESIDUAL.value, _MEAN_RESIDUAL),
        (Known.USUAL_LOAD.value, _KIND_LOAD + off),
        (Known.LAST_BASELINE.value, _BASELINE),
        (Known.MEAN_EFFECT.value, _MEAN_EFFECT),
    )


@inlined
def at_origin(past: Past, centre: float, days: Days, summaries: Summaries, known: Singles) -> None:
    """Fill in `known[what, age]`, which starts at zero, for the origin and the intervals just before it."""
    slots, before = summaries
    per_day = slots.shape[1]
    slot, rate = past.now % per_day, 24.0 / _RECENT_HOURS / per_day
    weight = rate
    for age in range(per_day):
        residual = past.load[past.now - age] - centre - slots[_BASELINE, slot - age]
        known[Known.RECENT_RESIDUAL.value, 0] += weight * residual
        weight *= 1.0 - rate
        if age < AGES:
            known[Known.RESIDUAL.value, age] = residual
    for age in range(len(before)):
        known[Known.BASELINE.value, age] = slots[_BASELINE, slot - age]
        known[Known.EFFECT.value, age] = slots[_EFFECT, slot - age]
        known[Known.WEEK_OLD_LOAD.value, age] = past.load[past.now - age - 7 * per_day] - centre
        known[Known.WEEK_OLD_RESIDUAL.value, age] = before[age, _AGED + 6]
        for what, row in _by_time_of_day(int(days.off[PAST_DAYS - (age > slot)])):
            known[what, age] = before[age, row]


@inlined
def at_targets(past: Past, centre: float, days: Days, summaries: Summaries, known: Singles) -> None:
    """Fill in `known[what, lead − 1]`, which starts at zero but for the baseline and its effect."""
    (slots, before), horizon = summaries, known.shape[1]
    per_day = slots.shape[1]
    slot, split = past.now % per_day, (past.now + 1) % per_day
    for ahead in range(COMING_DAYS):
        midnight = ahead * per_day - slot - 1
        start, stop = max(midnight, 0), midnight + per_day
        for k, (what, row) in enumerate(_by_time_of_day(int(days.off[PAST_DAYS + ahead]))):
            copy_into(known[what, start:stop], slots[row, start - midnight :])
            if k < 3:
                # The slots' residuals are up to a day apart in age. Past the first day, the older ones are moved by
                # what the origin's slot has just moved, or the forecast would step at every multiple of 24 hours.
                moved = (slots[row, slot] - before[0, row]) / np.float32(per_day)
                late, newest = known[what, max(start, per_day) : stop], slot - max(start, per_day) + midnight
                for t in range(len(late)):
                    late[t] += moved * np.float32(newest - t + per_day if t > newest else newest - t)
    for start in range(0, horizon, 7 * per_day):
        loads = known[Known.WEEK_OLD_LOAD.value, start : start + 7 * per_day]
        loads[:] = -np.float32(centre)
        add_scaled(loads, np.float32(1.0), past.load[past.now + 1 - 7 * per_day :])
    for ahead in range(8):
        residuals = known[Known.WEEK_OLD_RESIDUAL.value, ahead * per_day : (ahead + 1) * per_day]
        same_weekday = slots[_AGED + (6 - ahead) % 7]
        copy_into(residuals[: per_day - split], same_weekday[split:])
        copy_into(residuals[per_day - split :], same_weekday)
