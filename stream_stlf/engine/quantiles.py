"""Quantiles of the blend's error, calibrated online."""

import functools
from statistics import NormalDist

import numpy as np

from stream_stlf.arrays import Doubles, Integers, Singles
from stream_stlf.engine.ledger import anchor_leads
from stream_stlf.models.kernels import inlined, kernel
from stream_stlf.state import Stateful

_PROFILE_DAYS, _RECENT_DAYS = 40.0, 3.0
_DAILY_RATE = 0.3
_COUNT, _RECENT = range(2)


@functools.cache
def _levels(quantiles: tuple[float, ...]) -> Doubles:
    return np.array(sorted(quantiles))


class Quantiles(Stateful):
    """A quantile is the forecast plus a multiple of the spread at its lead and time of day.

    The spread is the mean absolute error at that time of day, times how large errors have lately been. Each multiple
    follows the gradient of the pinball loss, which integrates the miss in coverage and so drives it to zero whatever
    the errors' distribution (the tracker of Angelopoulos, Candès and Tibshirani's conformal PID control).
    """

    _fixed = ("profiles", "trackers", "multiples")

    def __init__(self, per_day: int, quantiles: tuple[float, ...]) -> None:
        self.levels, self._anchors = _levels(quantiles), anchor_leads(per_day)
        self.profiles = np.zeros((len(self._anchors), per_day), np.float32)
        self.trackers = np.tile([0.0, 1.0], (len(self._anchors), 1))
        normal = [1.25 * NormalDist().inv_cdf(level) for level in self.levels]
        self.multiples = np.tile(normal, (len(self._anchors), 1))

    def begin(self, load: float) -> None:
        """Start from a guess at the spread, given a typical load."""
        self.profiles[:] = 0.15 * abs(load)
        self.trackers[:] = 0.0, 1.0

    def learn(self, due: Singles, load: float, index: int, longest: int) -> None:
        """Every miss counts against coverage, but only the leads up to `longest` say how large errors are."""
        _learn(due, load, index, longest, self._anchors, self.levels, self.profiles, self.trackers, self.multiples)

    def bands(self, forecast: Singles, index: int, floor: float) -> Singles:
        """A row for each level, rising, and none below `floor`. `index` is the origin's."""
        out = np.empty((len(self.levels), len(forecast)), np.float32)
        _bands(forecast, index, floor, self._anchors, self.levels, self.profiles, self.trackers, self.multiples, out)
        return out


@kernel
def _learn(
    due: Singles, load: float, index: int, longest: int,
    anchors: Integers, levels: Doubles, profiles: Singles, trackers: Doubles, multiples: Doubles,
) -> None:  # fmt: skip
    per_day, blend = profiles.shape[1], due.shape[1] - len(levels) - 1
    actual = np.float32(load)
    for a in range(len(anchors)):
        error = abs(load - due[a, blend])
        if np.isnan(error):
            if a and trackers[a, _COUNT] == 0:
                for s in range(per_day):
                    profiles[a, s] = 1.3 * profiles[a - 1, s]
            continue
        if anchors[a] <= longest:
            _track_spread(error, index % per_day, profiles[a], trackers[a])
        # Feedback is late by the lead, so a longer lead must move more slowly or it would overshoot.
        pace = _DAILY_RATE / per_day / np.sqrt(1.0 + anchors[a] / per_day)
        for k, level in enumerate(levels):
            bound = due[a, blend + 1 + k]
            if actual != bound:
                moved = multiples[a, k] + pace * (level - (actual < bound)) / (2.0 * np.sqrt(level * (1.0 - level)))
                multiples[a, k] = min(max(moved, 0.0 if level >= 0.8 else -20.0), 0.0 if level <= 0.2 else 20.0)


@inlined
def _track_spread(error: float, slot: int, profile: Singles, tracker: Doubles) -> None:
    per_day, reach = len(profile), len(profile) // 12
    tracker[_COUNT] += 1
    ratio = min(error / profile[slot], 5.0) if profile[slot] > 0.0 else 1.0
    tracker[_RECENT] += (ratio - tracker[_RECENT]) / (_RECENT_DAYS * per_day)
    # Neighbouring times of day share the error, under a triangle whose weights add up to one.
    rate = max(1.0 / _PROFILE_DAYS, 1.0 / (1.0 + tracker[_COUNT] / per_day))
    for shift in range(1 - reach, reach):
        near = (slot + shift) % per_day
        profile[near] += rate * (reach - abs(shift)) / reach**2 * (error - profile[near])


@kernel
def _bands(
    forecast: Singles, index: int, floor: float,
    anchors: Integers, levels: Doubles, profiles: Singles, trackers: Doubles, multiples: Doubles, out: Singles,
) -> None:  # fmt: skip
    per_day = profiles.shape[1]
    start = 0
    for a, stop in enumerate(anchors):
        before = max(a - 1, 0)
        recent = np.sqrt(trackers[before, _RECENT]), np.sqrt(trackers[a, _RECENT])
        at = start
        while at < stop:
            slot = (index + 1 + at) % per_day
            end = min(stop, at + per_day - slot)
            near, far, centre = profiles[before, slot:], profiles[a, slot:], forecast[at:end]
            for k in range(len(levels)):
                lower, upper = np.float32(multiples[before, k] * recent[0]), np.float32(multiples[a, k] * recent[1])
                band, step = out[k, at:], np.float32(1.0 / (stop - start))
                for t in range(len(centre)):
                    # Errors grow quickly at first and then level off.
                    share = np.sqrt(np.float32(at - start + 1 + t) * step)
                    band[t] = centre[t] + (np.float32(1.0) - share) * lower * near[t] + share * upper * far[t]
            at = end
        start = stop
    lowest = np.float32(floor)
    for k in range(len(levels)):
        band, below = out[k], out[max(k - 1, 0)]
        for t in range(len(band)):
            band[t] = max(band[t], below[t], lowest)
