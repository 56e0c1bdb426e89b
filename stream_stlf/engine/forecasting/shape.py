"""A forecast's distribution, in the shape that `shared` gives it: skewed for a home, and wide at noon under solar."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.forecasting.issued import Entries, anchor_leads
from stream_stlf.engine.forecasting.quantiles import slope
from stream_stlf.models.shared.network import LEVELS, MEDIAN
from stream_stlf.numeric.kernels import entry
from stream_stlf.numeric.scratch import scratch

_LOGITS = np.log(LEVELS / (1 - LEVELS))
_DAILY_RATE, _WIDEST = 0.06, 1.5
"""How far the logarithm of a stretch can move in a day, and its bound."""
_HOURLY_RATE, _HOURLY_KEPT, _CHANCE = 0.12, 0.99, 0.2
"""The same rate for an hour's stretch; how much of it is left a day later; and how much of it is put down to chance."""
_FIRST_BENDS, _BEND_RATE, _BENDS, _BENT_FROM_HOURS = (1.0, 0.5), 1.0, (0.1, 1.5), 8
"""The lower and upper bend of a new meter; how far the logarithm of one can move in a day; its bounds; and the lead
from which it counts in full."""


def _between(logits: Doubles) -> tuple[Integers, Doubles]:
    """For each, the level of `LEVELS` below it, and how far it is towards the next. The tails run straight on."""
    below = np.clip(np.searchsorted(_LOGITS, logits, "right") - 1, 0, len(LEVELS) - 2)
    return below, (logits - _LOGITS[below]) / np.diff(_LOGITS)[below]


def _mean_weights() -> Singles:
    levels = (np.arange(1000) + 0.5) / 1000
    below, share = _between(np.log(levels / (1 - levels)))
    weights = np.bincount(below, 1 - share, len(LEVELS)) + np.bincount(below + 1, share, len(LEVELS))
    return (weights / len(levels)).astype(np.float32)


MEAN_WEIGHTS = _mean_weights()
"""A distribution's mean is this sum of its quantiles at `LEVELS`."""


class Shape(Stateful):
    """Between the network's levels, a quantile is linear in the logit of its level, so the tails are exponential.

    The network knows only its own errors, and the blend's are smaller. So each side of the median has a stretch at each
    anchor lead, which follows the gradient of the pinball loss of the quantiles that are published on that side.
    So has each hour of the day there, for a car that charges on some nights. That counts only beyond chance.

    Most loads thin out faster than that towards their highest: a substation's cannot pass its demand without wind or
    sun. So the part of a quantile that lies beyond the meter's `usual` loads, and beyond the median, is multiplied by a
    bend. Each side's is learned like a stretch, from the day-ahead quantiles that lay out there.
    """

    _fixed = stored(stretches="_stretches", by_hour="_by_hour", bends="_bends")

    def __init__(self, per_day: int, levels: Doubles) -> None:
        self._per_day, self._levels, self._anchors = per_day, levels, anchor_leads(per_day)
        self._below, self._shares = _between(np.log(levels / (1 - levels)))
        self._stretches = np.zeros((len(self._anchors), 2))
        """Their logarithms [anchor, lower and upper side]."""
        self._by_hour = np.zeros((24, len(self._anchors), 2))
        self._bends, self._day_ahead = np.array(_FIRST_BENDS), self._anchors.tolist().index(per_day)

    def learn(self, due: Entries, load: float, index: int, usual: tuple[float, float]) -> None:
        by_hour = self._by_hour[index * 24 // self._per_day % 24]
        _learn(due, load, self._levels, self._anchors, self._per_day, self._stretches, by_hour)
        _learn_bends(due.bands[self._day_ahead], load, self._levels, *usual, self._per_day, self._bends)

    def stretched(self, gaps: Singles, gain: float, index: int) -> Singles:
        """The gaps [one of `LEVELS`, lead] over the horizon, calibrated and times `gain`. `index` is the origin's."""
        out = np.empty((len(LEVELS), 7 * self._per_day), np.float32)
        _stretch(self._anchors, self._stretches, self._by_hour, index, self._per_day, gain, gaps, out)
        return out

    def bands(self, median: Singles, gaps: Singles, usual: tuple[float, float]) -> Singles:
        """A row for each published level."""
        out = np.empty((len(self._levels), len(median)), np.float32)
        _bands(median, gaps, self._below, self._shares, *usual, self._bends, out)
        return out

    def unbent(self, loads: Doubles, median: Singles, rows: Integers, usual: tuple[float, float]) -> Doubles:
        """Where these loads, at those `rows` of the forecast, would lie without the bends."""
        lower, upper = 1 + (self._bends[:, None] - 1) * np.minimum(
            (rows + 1) * 24 / self._per_day / _BENT_FROM_HOURS, 1
        )
        within = np.clip(loads, np.minimum(usual[0], median), np.maximum(usual[1], median))
        return np.asarray(within + (loads - within) / np.where(loads > within, upper, lower))


def logits_of(distances: Doubles, gaps: Singles) -> Doubles:
    """For each lead, the logit of the probability that the load is less than so far above its median."""
    below = np.clip((gaps < distances).sum(axis=0) - 1, 0, len(LEVELS) - 2)
    lower, upper = (np.take_along_axis(gaps, each[None], 0)[0].astype(np.float64) for each in (below, below + 1))
    return np.asarray(_LOGITS[below] + np.diff(_LOGITS)[below] * (distances - lower) / np.maximum(upper - lower, 1e-30))


@entry
def _learn(
    due: Entries, load: float, levels: Doubles, anchors: Integers, per_day: int, stretches: Doubles, by_hour: Doubles
) -> None:
    for side in range(2):
        outwards = 2 * side - 1
        for a, lead in enumerate(anchors):
            total, count = 0.0, 0
            for k in range(0 if np.isnan(due.blend[a]) else len(levels)):
                if outwards * (levels[k] - 0.5) > 0.0:
                    total, count = total + outwards * slope(np.float32(load), due.bands[a, k], levels[k]), count + 1
            moved = stretches[a, side] + total / max(count, 1) * _DAILY_RATE / per_day
            stretches[a, side] = min(max(moved, -_WIDEST), _WIDEST)
            change = _HOURLY_RATE * total / max(count, 1) - (1 - _HOURLY_KEPT) * by_hour[a, side]
            by_hour[a, side] = min(max(by_hour[a, side] + change * 24 / max(per_day, lead), -2 * _CHANCE), _WIDEST / 2)


@entry
def _learn_bends(
    bands: Singles, load: float, levels: Doubles, low: float, high: float, per_day: int, bends: Doubles
) -> None:
    for side, k in enumerate((0, len(levels) - 1)):
        outwards = 2 * side - 1
        if outwards * (levels[k] - 0.5) > 0.0 and (bands[k] > high if side else bands[k] < low):
            moved = bends[side] * np.exp(outwards * slope(np.float32(load), bands[k], levels[k]) * _BEND_RATE / per_day)
            bends[side] = min(max(moved, _BENDS[0]), _BENDS[1])


@entry
def _stretch(
    anchors: Integers, stretches: Doubles, by_hour: Doubles, index: int, per_day: int, gain: float, gaps: Singles,
    out: Singles,
) -> None:  # fmt: skip
    factors, hours = scratch(out.shape[1], np.float32), scratch(per_day, np.int64)
    for slot in range(per_day):
        hours[slot] = slot * 24 // per_day
    out[MEDIAN] = 0.0
    for side in range(2):
        start, slot = 0, (index + 1) % per_day
        for a, stop in enumerate(anchors):
            before = max(a - 1, 0)
            near, far = gain * np.exp(stretches[before, side]), gain * np.exp(stretches[a, side])
            rise = (far - near) / (stop - start)
            for t in range(start, stop):
                excess = max(by_hour[hours[slot], before, side], by_hour[hours[slot], a, side]) - _CHANCE
                factors[t] = (near + rise * (t - start + 1)) * (1.0 + max(excess, 0.0))
                slot = slot + 1 if slot + 1 < per_day else 0
            start = stop
        for level in range(side * (MEDIAN + 1), side * (MEDIAN + 1) + MEDIAN):
            values, source = out[level], gaps[level]
            for t in range(len(values)):
                values[t] = source[t] * factors[t]


@entry
def _bands(
    median: Singles, gaps: Singles, below: Integers, shares: Doubles, low: float, high: float, bends: Doubles,
    out: Singles,
) -> None:  # fmt: skip
    single = np.float32
    ramp, down, up = single(168 / len(median) / _BENT_FROM_HOURS), single(bends[0] - 1.0), single(bends[1] - 1.0)
    for k in range(len(out)):
        band, lower, upper, share = out[k], gaps[below[k]], gaps[below[k] + 1], single(shares[k])
        for t in range(len(band)):
            load = median[t] + (lower[t] + share * (upper[t] - lower[t]))
            under = min(load - min(single(low), median[t]), single(0.0))
            over = max(load - max(single(high), median[t]), single(0.0))
            band[t] = load + min(single(t + 1) * ramp, single(1.0)) * (down * under + up * over)
