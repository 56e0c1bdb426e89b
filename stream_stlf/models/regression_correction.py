"""The regression's second stage: the baseline's error at each lead, predicted from its recent errors.

A small regression is kept at a few anchor leads, for groups of neighbouring origin times; other leads interpolate.
It learns from the baseline as it was issued, so it also learns how far the weather that was expected can be trusted.
"""

import functools

import numpy as np

from stream_stlf.arrays import Doubles, Integers, Singles
from stream_stlf.models.kernels import add_scaled, copy_into, dot, inlined, kernel, solve_ridge
from stream_stlf.models.regression_baseline import robust_weight, tracked_scale
from stream_stlf.models.regression_features import DAY_OFF, PAST_DAYS

# What is known of each time of day, under its newest coefficients: the rows of the `summary` array.
# WORKDAY and OFFDAY rows are recent means over days of that kind; AGED is seven rows, the residual by age in days.
# EFFECT is what the weather adds to the baseline.
WORKDAY_RESIDUAL, OFFDAY_RESIDUAL, WORKDAY_LOAD, OFFDAY_LOAD = range(4)
MEAN_RESIDUAL, MEAN_EFFECT, BASELINE, EFFECT, AGED = range(4, 9)
SUMMARIES = AGED + 7

ORIGIN_TERMS, TARGET_TERMS = 12, 9
TERMS = ORIGIN_TERMS + TARGET_TERMS
PACKED = TERMS * (TERMS + 1) // 2
# A group's row in `fits`: its moments, targets, coefficients and error scale.
_TARGETS, _COEFFICIENTS, _SCALE = PACKED, PACKED + TERMS, PACKED + 2 * TERMS
FIT_SIZE = _SCALE + 1

LEAD, GROUPS, STRIDE, FIRST_FIT, FIRST_PENDING, PENDING = range(6)

_FORGETTING = 0.997
_RIDGE = 8.0
_POOLING = 0.25
_HUBER = 1.5


@functools.cache
def anchors(per_day: int) -> Integers:
    """A row for each anchor. After an anchor's groups, `fits` has one more row: their mean, which they all borrow.

    Errors days ahead change slowly, so those anchors learn from a few origins a day, at times that keep shifting.
    """
    hour = per_day // 24
    groups = {1: 24, hour: 24, 2 * hour: 24, 4 * hour: 8, 8 * hour: 6, 16 * hour: 4, per_day: 4}
    groups |= {days * per_day: 2 for days in (2, 4, 7)}
    rows, fit, pending = [], 0, 0
    for lead, count in groups.items():
        stride = 1 if lead <= per_day else {24: 5, 48: 7, 96: 13}[per_day]
        rows.append((lead, count, stride, fit, pending, lead // stride + 1))
        fit, pending = fit + count + 1, pending + lead // stride + 1
    return np.array(rows, np.int64)


@kernel
def summarise(
    loads: Doubles, residuals: Doubles, effects: Doubles, table: Singles, known: int, summary: Singles
) -> None:
    """Fill one slot's column from its last days, today's last, of which the newest `known` exist."""
    sums = np.zeros(6)
    weight = 1.0
    for day in range(PAST_DAYS, PAST_DAYS - known, -1):
        off = int(table[day, DAY_OFF])
        sums[WORKDAY_RESIDUAL + off] += weight * residuals[day]
        sums[WORKDAY_LOAD + off] += weight * loads[day]
        sums[4 + off] += weight
        weight *= 0.78
    for off in range(2):
        kind = off if sums[4 + off] else 1 - off
        summary[WORKDAY_RESIDUAL + off] = sums[WORKDAY_RESIDUAL + kind] / sums[4 + kind]
        summary[WORKDAY_LOAD + off] = sums[WORKDAY_LOAD + kind] / sums[4 + kind]
    summary[MEAN_RESIDUAL] = residuals[PAST_DAYS + 1 - known :].sum() / known
    summary[MEAN_EFFECT] = effects[PAST_DAYS + 1 - known :].sum() / known
    for age in range(7):
        summary[AGED + age] = residuals[PAST_DAYS - age] if age < known else 0.0


@kernel
def origin_terms(load: Singles, centre: float, now: int, table: Singles, summary: Singles, before: Singles) -> Singles:
    """What the newest readings say, beside what the same times of day said on earlier days.

    `before` holds the summaries of the origin's slot and of the slot before it, as they were until today's reading.
    """
    per_day = summary.shape[1]
    slot = now % per_day
    terms = np.zeros(ORIGIN_TERMS, np.float32)
    weight, fading = 8.0 / per_day, 1.0 - 8.0 / per_day
    for age in range(per_day):
        residual = load[now - age] - centre - summary[BASELINE, slot - age]
        if age < 3:
            terms[age] = residual
        terms[3] += weight * residual
        weight *= fading
    for age in range(2):
        off = int(table[PAST_DAYS - (age > slot), DAY_OFF])
        terms[4 + age] = summary[EFFECT, slot - age]
        terms[6 + age] = before[age, WORKDAY_RESIDUAL + off]
        terms[8 + age] = summary[BASELINE, slot - age] - before[age, WORKDAY_LOAD + off]
    terms[10] = before[0, AGED]
    terms[11] = summary[BASELINE, slot] - before[0, BASELINE]
    return terms


@kernel
def target_terms(
    baseline: Singles, load: Singles, centre: float, now: int, table: Singles, summary: Singles, before: Singles
) -> Singles:
    """For every lead, what is known of the target's time of day. A row for each term."""
    per_day, horizon = summary.shape[1], baseline.shape[1]
    slot = now % per_day
    terms = np.empty((TARGET_TERMS, horizon), np.float32)
    for ahead in range(9):
        midnight = ahead * per_day - slot - 1
        start, stop = max(midnight, 0), min(midnight + per_day, horizon)
        if start >= stop:
            continue
        first, off = start - midnight, int(table[PAST_DAYS + ahead, DAY_OFF])
        rows = (AGED, WORKDAY_RESIDUAL + off, MEAN_RESIDUAL)
        for term in range(3):
            copy_into(terms[term, start:stop], summary[rows[term], first:])
        for term, row in ((3, WORKDAY_LOAD + off), (4, BASELINE)):
            copy_into(terms[term, start:stop], baseline[0, start:])
            add_scaled(terms[term, start:stop], np.float32(-1.0), summary[row, first:])
        copy_into(terms[6, start:stop], baseline[1, start:])
        copy_into(terms[7, start:stop], summary[MEAN_EFFECT, first:])
        # The slots' summaries are up to a day apart in age. Past the first day, the older ones are moved by what the
        # origin's slot has just moved, or the forecast would step at every multiple of 24 hours.
        for term in range(3):
            moved = (summary[rows[term], slot] - before[0, rows[term]]) / np.float32(per_day)
            late = terms[term, max(start, per_day) : stop]
            late_slot = max(start, per_day) - midnight
            for t in range(len(late)):
                age = slot - late_slot - t
                late[t] += moved * np.float32(age + per_day if age < 0 else age)
    for start in range(0, horizon, 7 * per_day):
        values, last_week = terms[8, start : start + 7 * per_day], load[now + 1 - 7 * per_day :]
        ahead_of_it = baseline[0, start:]
        for t in range(len(values)):
            values[t] = ahead_of_it[t] - (last_week[t] - np.float32(centre))
    for days in range(8):
        values = terms[5, days * per_day : (days + 1) * per_day]
        same_weekday, split = summary[AGED + (6 - days) % 7], (slot + 1) % per_day
        copy_into(values[: per_day - split], same_weekday[split:])
        copy_into(values[per_day - split :], same_weekday)
    return terms


@inlined
def _group(anchor: Integers, index: int, per_day: int) -> int:
    return int(anchor[FIRST_FIT] + index % per_day * anchor[GROUPS] // per_day)


@kernel
def remember(
    index: int, baseline: Singles, origin: Singles, target: Singles, anchors: Integers, pending: Singles
) -> None:
    """Keep each anchor's terms, and its baseline last, until its target arrives."""
    for anchor in anchors:
        if index % anchor[STRIDE] == 0:
            row = pending[anchor[FIRST_PENDING] + index // anchor[STRIDE] % anchor[PENDING]]
            copy_into(row[:ORIGIN_TERMS], origin)
            copy_into(row[ORIGIN_TERMS:TERMS], target[:, anchor[LEAD] - 1])
            row[TERMS] = baseline[anchor[LEAD] - 1]


@kernel
def settle(index: int, load: float, per_day: int, anchors: Integers, pending: Singles, fits: Singles) -> None:
    """Learn from what was issued for this interval. `load` is NaN if it was not observed."""
    for anchor in anchors:
        issued, stride, span = index - anchor[LEAD], anchor[STRIDE], per_day // anchor[GROUPS]
        fit = fits[_group(anchor, issued, per_day)]
        if issued % stride == 0:
            row = pending[anchor[FIRST_PENDING] + issued // stride % anchor[PENDING]]
            if not np.isnan(load - row[TERMS]):
                _accumulate(row[:TERMS], load - row[TERMS], stride / span, fit)
            row[TERMS] = np.nan
        if (issued + 1) % span == 0:
            own = fits[anchor[FIRST_FIT] : anchor[FIRST_FIT] + anchor[GROUPS] + 1]
            # Errors that are days ahead overlap, and so hold less evidence than their count suggests.
            _refit(fit, own, _RIDGE * (1.0 + 0.15 * (anchor[LEAD] / per_day) ** 2), (issued + 1) % per_day == 0)


@inlined
def _accumulate(terms: Singles, error: float, share: float, fit: Singles) -> None:
    """A group's rows of one day share a weight of one, because their errors are nearly the same error."""
    miss = abs(error - dot(terms, fit[_COEFFICIENTS:]))
    weight = share * (robust_weight(miss, fit[_SCALE], _HUBER) if fit[_SCALE] else 1.0)
    fit[_SCALE] = tracked_scale(miss, fit[_SCALE], 0.03 * share)
    for i in range(TERMS):
        start = i * (i + 1) // 2
        add_scaled(fit[start : start + i + 1], np.float32(weight * terms[i]), terms)
    add_scaled(fit[_TARGETS:_COEFFICIENTS], weight * error, terms)


@kernel
def _refit(fit: Singles, fits: Singles, penalty: float, day_ended: bool) -> None:
    pooled = fits[len(fits) - 1, :_COEFFICIENTS]
    if day_ended:
        pooled[:] = 0.0
        for group in range(len(fits) - 1):
            add_scaled(pooled, np.float32(1.0 / (len(fits) - 1)), fits[group])
    statistics = np.empty(_COEFFICIENTS, np.float32)
    for i in range(_COEFFICIENTS):
        fit[i] *= np.float32(_FORGETTING)
        statistics[i] = fit[i] + np.float32(_POOLING) * pooled[i]
    # The second part keeps the ridge above the rounding of the moments when errors have been nil for long.
    ridge = np.empty(TERMS)
    for i in range(TERMS):
        ridge[i] = penalty * np.float64(fit[_SCALE]) ** 2 + 1e-5 * statistics[i * (i + 3) // 2]
    if fit[_SCALE]:
        copy_into(fit[_COEFFICIENTS:_SCALE], solve_ridge(statistics[:_TARGETS], statistics[_TARGETS:], ridge))


@kernel
def correct(
    index: int, per_day: int, origin: Singles, target: Singles, anchors: Integers, fits: Singles, out: Singles
) -> None:
    """Add the correction to `out`, with coefficients that run linearly from each anchor to the next."""
    start, lower = 0, fits[_group(anchors[0], index, per_day), _COEFFICIENTS:]
    for k in range(len(anchors) + 1):
        upper = fits[_group(anchors[min(k, len(anchors) - 1)], index, per_day), _COEFFICIENTS:]
        stop = anchors[k, LEAD] if k < len(anchors) else len(out)
        values, step = out[start:stop], np.float32(1.0 / (stop - start))
        level = np.float32(dot(origin, lower))
        slope = (np.float32(dot(origin, upper)) - level) * step
        for t in range(len(values)):
            values[t] += level + slope * np.float32(t + 1)
        for term in range(TARGET_TERMS):
            level, column = lower[ORIGIN_TERMS + term], target[term, start:]
            slope = (upper[ORIGIN_TERMS + term] - level) * step
            for t in range(len(values)):
                values[t] += (level + slope * np.float32(t + 1)) * column[t]
        start, lower = stop, upper
