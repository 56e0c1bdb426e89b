"""The regression's second stage: the baseline's error at each lead, predicted from its recent errors.

A small regression is kept at a few anchor leads, for groups of neighbouring origin times; other leads interpolate.
It learns from the baseline as it was issued. A baseline from forecast weather errs quite otherwise than one from the
recent climate, so each longer anchor has two sets of regressions. The set that is not in use rehearses: it learns the
same row with the weather's effect replaced, by the one that came or by the recent one. So it is ready on the day when
forecasts begin, or fail.
"""

import functools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Mask, Singles
from stream_stlf.models.regression import roots, terms
from stream_stlf.models.regression.baseline import SCALE_RATE, robust_weight, tracked_scale
from stream_stlf.models.regression.recipes import AtOrigin, Known
from stream_stlf.models.regression.roots import Roots
from stream_stlf.numeric.kernels import copy_into, dot, inlined
from stream_stlf.numeric.scratch import scratch

_FORGETTING = 0.997
"""The weight that a day keeps for each day of age."""
_RIDGE, _RIDGE_GROWTH = 6.5, 0.19
"""The ridge at a lead of d days is _RIDGE · (1 + _RIDGE_GROWTH · d²) squared mean errors: errors that are days ahead
overlap, and so hold less evidence than their count suggests."""
_POOLING = 0.12
"""How much a group borrows from each of its two neighbours."""
_HUBER, _LARGEST_ROW = 1.5, 3.0

_FORESEEN_FROM_HOURS = 8
"""The shortest lead at which a weather forecast changes what is to be learned."""
_HINDSIGHT = 0.25
"""The weight of a row that is rehearsed with the weather that came, which is better than any real forecast."""
_ANOMALY_HOURS = 40.0
"""Without a forecast, what the weather has just added beyond the usual is taken to fade over these hours."""

_ANCHOR = np.dtype(
    [(name, "i8") for name in ("lead", "groups", "stride", "first_pending", "pending")]
    + [("first_fit", "i8", 2), ("first_today", "i8", 2)]  # Without a weather forecast, and with one.
)
_TERM = np.dtype([("what", "i4"), ("less", "i4"), ("age", "i4"), ("penalty", "f4"), ("with_effect", "f4")])
_AT_TARGET = -1


class Plan(NamedTuple):
    """The table of terms and the anchors, as kernels take them."""

    terms: Array
    anchors: Array
    per_day: int


class Origin(NamedTuple):
    """A forecast that is being issued: its local index, the window's `foreseen`, and whether to learn from it."""

    at: int
    foreseen: int
    remembered: bool


class Fits(NamedTuple):
    """The state of all the small regressions: one for each anchor lead and group of origin times.

    Those for leads without a weather forecast come first, and those for leads with one after them.
    """

    roots: Roots  # of the moments of the terms and, last, the error
    today: Singles  # √w·(terms, error), until the group's last origin has been settled [origin of a group, column]
    coefficients: Singles  # [fit, term]
    scales: Singles  # the mean absolute error [fit]
    pending_terms: Singles  # as issued, until the target arrives [a ring for each anchor, term]
    pending_baselines: Singles  # NaN where nothing is pending
    pending_shifts: Singles  # the replacement of the weather's effect, as far as it is known, less the effect
    pending_foreseen: Mask


def names() -> tuple[str, ...]:
    return tuple(term.name for term in terms.CORRECTION)


@functools.cache
def plan(per_day: int) -> Plan:
    """Errors days ahead change slowly, so those anchors learn from a few origins a day, at ever shifting times."""
    hour = per_day // 24
    groups = {1: 24, hour: 24, 2 * hour: 24, 4 * hour: 8, 8 * hour: 6, 16 * hour: 4, per_day: 4}
    groups |= {days * per_day: 2 for days in (2, 4, 7)}
    anchors = np.zeros(len(groups), _ANCHOR)
    anchors["lead"], anchors["groups"] = list(groups), list(groups.values())
    anchors["stride"] = np.where(anchors["lead"] <= per_day, 1, {24: 5, 48: 7, 96: 13}[per_day])
    anchors["pending"] = anchors["lead"] // anchors["stride"] + 1
    anchors["first_pending"] = anchors["pending"].cumsum() - anchors["pending"]
    is_double = anchors["lead"] >= _FORESEEN_FROM_HOURS * hour
    origins = (per_day // anchors["groups"] - 1) // anchors["stride"] + 1
    for name, counts in (("first_fit", anchors["groups"]), ("first_today", origins)):
        firsts = counts.cumsum() - counts
        anchors[name] = np.column_stack([firsts, firsts + is_double * counts[is_double].sum()])
    table = []
    for _, _, penalty, recipe, _ in terms.CORRECTION:
        what, less = (known in (Known.BASELINE, Known.EFFECT) for known in recipe[:2])
        age, with_effect = (recipe.age, 0) if isinstance(recipe, AtOrigin) else (_AT_TARGET, what - less)
        table.append((recipe.what, recipe.less, age, penalty, with_effect))
    return Plan(np.array(table, _TERM), anchors, per_day)


def new_fits(plan: Plan) -> Fits:
    last = plan.anchors[-1]
    count, fits, pending = len(plan.terms), last["first_fit"][1] + last["groups"], plan.anchors["pending"].sum()
    origins = last["first_today"][1] + (plan.per_day // last["groups"] - 1) // last["stride"] + 1
    shapes = (origins, count + 1), (fits, count), (fits,), (pending, count)
    today, coefficients, scales, rows = (np.zeros(shape, np.float32) for shape in shapes)
    baselines, shifts = np.full((2, pending), np.nan, np.float32)
    moments = roots.new_roots(fits, np.zeros(count + 1))
    return Fits(moments, today, coefficients, scales, rows, baselines, shifts, np.zeros(pending, bool))


@inlined
def _group(anchor: Array, index: int, per_day: int, foreseen: bool) -> int:
    return int(anchor["first_fit"][int(foreseen)] + index % per_day * anchor["groups"] // per_day)


@inlined
def _is_foreseen(anchor: Array, issue: Origin, per_day: int) -> bool:
    """Weather stays near its last forecast value for about a day."""
    return bool(anchor["lead"] <= issue.foreseen + min(issue.foreseen, per_day))


@inlined
def _pending(anchor: Array, index: int) -> int:
    return int(anchor["first_pending"] + index // anchor["stride"] % anchor["pending"])


@inlined
def remember(issue: Origin, origin: Singles, targets: Singles, plan: Plan, fits: Fits) -> None:
    """Keep each anchor's terms and baseline until its target arrives."""
    for anchor in plan.anchors:
        if issue.at % anchor.stride == 0:
            row, at = _pending(anchor, issue.at), anchor.lead - 1
            fits.pending_foreseen[row] = _is_foreseen(anchor, issue, plan.per_day)
            for k, term in enumerate(plan.terms):
                known, column = (targets, at) if term.age == _AT_TARGET else (origin, term.age)
                fits.pending_terms[row, k] = known[term.what, column] - known[term.less, column]
            fits.pending_baselines[row] = targets[Known.BASELINE.value, at]
            fits.pending_shifts[row] = -targets[Known.EFFECT.value, at]
            if fits.pending_foreseen[row]:
                anomaly = origin[Known.EFFECT.value, 0] - origin[Known.MEAN_EFFECT.value, 0]
                fading = np.exp(-24.0 * anchor.lead / plan.per_day / _ANOMALY_HOURS)
                fits.pending_shifts[row] += targets[Known.MEAN_EFFECT.value, at] + fading * anomaly


@inlined
def settle(index: int, load: float, effect: float, plan: Plan, fits: Fits) -> None:
    """Learn from what was issued for this interval. `load` is NaN if it was not observed, `effect` without weather."""
    for anchor in plan.anchors:
        issued = index - anchor.lead
        row, error = _pending(anchor, issued), np.nan
        terms, foreseen = fits.pending_terms[row], fits.pending_foreseen[row]
        if issued % anchor.stride == 0:
            error, fits.pending_baselines[row] = load - fits.pending_baselines[row], np.nan
        is_rehearsed = anchor.first_fit[0] != anchor.first_fit[1] and not np.isnan(effect)
        for turn in range(1 + is_rehearsed):
            shift, weight = 0.0, 1.0
            if turn and not np.isnan(error):
                shift = fits.pending_shifts[row] + (0.0 if foreseen else effect)
                weight = 1.0 if foreseen else _HINDSIGHT
                for k, term in enumerate(plan.terms):
                    terms[k] += term.with_effect * shift
            _teach(anchor, issued, foreseen != bool(turn), terms, error - shift, weight, plan, fits)


@inlined
def _teach(
    anchor: Array, issued: int, foreseen: bool, terms: Singles, error: float, weight: float, plan: Plan, fits: Fits
) -> None:
    """Add a row, unless its `error` is NaN, and refit the group if this was its last origin of the day."""
    per_day, stride = plan.per_day, anchor["stride"]
    group, span = _group(anchor, issued, per_day, foreseen), per_day // anchor["groups"]
    today = fits.today[anchor["first_today"][int(foreseen)] :][: (span - 1) // stride + 1]
    if not np.isnan(error):
        # A group's rows of one day share a weight of one, because their errors are nearly the same error.
        _weigh(terms, error, weight * stride / span, fits, group, today[issued % span // stride])
    if (issued + 1) % span:
        return
    roots.update(fits.roots, group, _FORGETTING, today, 0.0)
    if fits.scales[group]:
        before, after = (
            _group(anchor, issued - span, per_day, foreseen),
            _group(anchor, issued + span, per_day, foreseen),
        )
        _refit(plan, fits, (group, before, after), _RIDGE * (1.0 + _RIDGE_GROWTH * (anchor["lead"] / per_day) ** 2))


@inlined
def _weigh(terms: Singles, error: float, share: float, fits: Fits, group: int, row: Singles) -> None:
    """Fill `row` with √w·(terms, error)."""
    miss = abs(error - dot(terms, fits.coefficients[group]))
    weight = robust_weight(miss, fits.scales[group], _HUBER)
    # The ridge is in squared mean errors. After a spell of zeros even the least weight leaves a row far larger than
    # that, and a few such rows would be fitted exactly, by huge coefficients. So the mean error keeps up with the rows.
    least = np.sqrt(weight) * miss / _LARGEST_ROW
    fits.scales[group] = max(tracked_scale(miss, fits.scales[group], SCALE_RATE * share), least)
    factor = np.sqrt(share * weight)
    for k in range(len(terms)):
        row[k] = factor * terms[k]
    row[len(terms)] = factor * error


@inlined
def _refit(plan: Plan, fits: Fits, groups: tuple[int, int, int], penalty: float) -> None:
    """Solve for the first of the `groups`, which borrows from the other two."""
    ridge, solution = scratch(len(plan.terms), np.float64), scratch(len(plan.terms), np.float64)
    for k, term in enumerate(plan.terms):
        ridge[k] = penalty * term.penalty * np.float64(fits.scales[groups[0]]) ** 2
    roots.solve_pooled(fits.roots, groups, _POOLING, ridge, solution)
    copy_into(fits.coefficients[groups[0]], solution)


@inlined
def correct(issue: Origin, origin: Singles, targets: Singles, plan: Plan, fits: Fits, out: Singles) -> None:
    """Add the correction to `out`, with coefficients that run linearly from each anchor to the next."""
    anchors = plan.anchors
    start, lower = 0, fits.coefficients[_group(anchors[0], issue.at, plan.per_day, False)]
    for a in range(len(anchors) + 1):
        anchor = anchors[min(a, len(anchors) - 1)]
        upper = fits.coefficients[_group(anchor, issue.at, plan.per_day, _is_foreseen(anchor, issue, plan.per_day))]
        stop = anchors[a].lead if a < len(anchors) else len(out)
        values, step = out[start:stop], np.float32(1.0 / (stop - start))
        level = rise = np.float32(0.0)
        for k, term in enumerate(plan.terms):
            gain, slope = lower[k], (upper[k] - lower[k]) * step
            if term.age == _AT_TARGET:
                what, less = targets[term.what, start:], targets[term.less, start:]
                for t in range(len(values)):
                    values[t] += (gain + slope * np.float32(t + 1)) * (what[t] - less[t])
            else:
                value = origin[term.what, term.age] - origin[term.less, term.age]
                level, rise = level + gain * value, rise + slope * value
        for t in range(len(values)):
            values[t] += level + rise * np.float32(t + 1)
        start, lower = stop, upper
