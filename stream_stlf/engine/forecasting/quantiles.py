"""The spread of the blend's errors, and the quantiles of a meter that has no member `shared`."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Labels, Stateful, carry, stored
from stream_stlf.engine.forecasting.issued import Entries, anchor_leads
from stream_stlf.numeric.kernels import entry, inlined

_PROFILE_DAYS, _RECENT_DAYS = 30.0, 3.0
"""The memories of the spread by time of day, and of its recent size, to which the lead is added."""
_DAILY_RATE, _SLOWING, _SLOWING_TOGETHER = 0.3, 0.5, 20.0
"""How far a multiple can move in a day; and for each day of lead, how much that slows, and then their common move."""
_LEANING_DAYS = 1.5
_FIRST_SPREAD, _NEXT_ANCHOR = 0.15, 1.3
"""Before any error is known, a spread is this share of the load, and then so many times that of the anchor before."""
_SIGMAS = 1.25
"""A normal error's standard deviation over its mean size."""
_FIRST_BIAS_DAYS, _BIAS_DAYS, _WILDEST_MISS = 7, 20, 20.0
_COUNT, _RECENT = range(2)


class Spreads(NamedTuple):
    """What the quantiles of each anchor lead are made of."""

    anchors: Integers
    levels: Doubles
    profiles: Singles  # the mean absolute error [anchor, time of day]
    trackers: Doubles  # the count of errors, and their recent size over the profile's [anchor]
    multiples: Doubles  # [anchor, level]
    leanings: Doubles  # the levels' common slope lately, the mean square of that, and of the slope itself [anchor]


class Quantiles(Stateful):
    """A quantile is the forecast plus a multiple of the spread at its lead and time of day.

    The spread is the mean absolute error at that time of day, times how large errors have lately been. Each multiple
    follows the gradient of the pinball loss, which integrates the miss in coverage and so drives it to zero whatever
    the errors' distribution (the tracker of Angelopoulos, Candès and Tibshirani's conformal PID control).
    """

    _fixed = stored(
        profiles="_spreads.profiles",
        trackers="_spreads.trackers",
        multiples="_spreads.multiples",
        leanings="_spreads.leanings",
        biases="biases",
    )

    def __init__(self, per_day: int, quantiles: tuple[float, ...]) -> None:
        self.levels, anchors = np.array(sorted(quantiles)), anchor_leads(per_day)
        normal = [_SIGMAS * NormalDist().inv_cdf(level) for level in self.levels]
        profiles, trackers = np.zeros((len(anchors), per_day), np.float32), np.tile([0.0, 1.0], (len(anchors), 1))
        self._spreads = Spreads(
            anchors, self.levels, profiles, trackers, np.tile(normal, (len(anchors), 1)), np.zeros((len(anchors), 3))
        )
        self.biases = np.zeros(len(anchors))
        """By how many spreads the mean load is above what would otherwise be forecast."""

    def begin(self, load: float) -> None:
        """Start from a guess at the spread, given a typical load."""
        self._spreads.profiles[:] = _FIRST_SPREAD * abs(load)
        self._spreads.trackers[:] = 0.0, 1.0

    def learn(self, due: Entries, load: float, index: int, longest: int, worst: float, are_own: bool) -> None:
        """Leads up to `longest` say how large errors are, at `worst`. Bands that `are_own` follow every miss."""
        _learn(due, load, index, longest, worst, are_own, self._spreads)

    def bands(self, forecast: Singles, index: int) -> Singles:
        """A row for each level, rising. `index` is the origin's."""
        out = np.empty((len(self.levels), len(forecast)), np.float32)
        _bands(forecast, index, self._spreads, out)
        return out

    def spreads(self, horizon: int, index: int, times: Doubles | None = None) -> Singles:
        """The spread at each lead, so many `times` at each anchor. `index` is the origin's."""
        multiples = np.ones((len(self.biases), 1)) if times is None else times[:, None]
        unit = self._spreads._replace(levels=self.levels[:1], multiples=multiples)
        out = np.empty((1, horizon), np.float32)
        _bands(np.zeros(horizon, np.float32), index, unit, out)
        return out.ravel()

    def learn_bias(self, due: Entries, load: float) -> None:
        """For a forecast that aims at the mean: move `biases` until its errors add up to nothing."""
        profiles, counts = self._spreads.profiles, self._spreads.trackers[:, _COUNT]
        misses = (load - due.blend[: len(profiles)]) / np.maximum(profiles.mean(axis=1), 1e-30)
        memory = np.clip(counts, _FIRST_BIAS_DAYS * profiles.shape[1], _BIAS_DAYS * profiles.shape[1])
        moves = np.nan_to_num(misses).clip(-_WILDEST_MISS, _WILDEST_MISS) / (memory + 2 * self._spreads.anchors)
        np.clip(self.biases + moves, -1.0, 1.0, out=self.biases)

    def rescale(self, gain: float) -> None:
        self._spreads.profiles[:] *= gain

    def inherit(self, old: "Quantiles", levels: Labels) -> None:
        self.restore(old.state() | {"multiples": None})
        carry(old._spreads.multiples, self._spreads.multiples, None, levels)


@entry
def _learn(due: Entries, load: float, index: int, longest: int, worst: float, are_own: bool, spreads: Spreads) -> None:
    anchors, levels, profiles, trackers, multiples, leanings = spreads
    per_day = profiles.shape[1]
    actual = np.float32(load)
    for a in range(len(anchors)):
        error = abs(load - due.blend[a])
        if np.isnan(error):
            if a and trackers[a, _COUNT] == 0:
                for s in range(per_day):
                    profiles[a, s] = _NEXT_ANCHOR * profiles[a - 1, s]
            continue
        if anchors[a] <= longest:
            _track_spread(min(error, worst), index % per_day, anchors[a], profiles[a], trackers[a])
        if are_own:
            _follow(actual, due.bands[a], anchors[a] / per_day, per_day, levels, leanings[a], multiples[a])


@inlined
def _follow(
    load: np.float32, bounds: Singles, lead_days: float, per_day: int, levels: Doubles, leaning: Doubles,
    multiples: Doubles,
) -> None:  # fmt: skip
    """Feedback is late by the lead, so a longer lead must move more slowly or it would overshoot.

    Where errors lean to one side for days, quantiles that move together chase a bias that is over when it is known.
    """
    pace, together = _DAILY_RATE / per_day / (1.0 + _SLOWING * lead_days), 0.0
    for k, level in enumerate(levels):
        together += slope(load, bounds[k], level) / len(levels)
    leaning[0] += (together - leaning[0]) / (_LEANING_DAYS * per_day)
    leaning[1] += (leaning[0] ** 2 - leaning[1]) / (_PROFILE_DAYS * per_day)
    leaning[2] += (together**2 - leaning[2]) / (_PROFILE_DAYS * per_day)
    persistence = leaning[1] / max(leaning[2], 1e-9)
    held_back = together * (1.0 - 1.0 / (1.0 + _SLOWING_TOGETHER * lead_days * persistence**2))
    for k, level in enumerate(levels):
        moved = multiples[k] + pace * (slope(load, bounds[k], level) - held_back)
        multiples[k] = min(max(moved, 0.0 if level >= 0.8 else -20.0), 0.0 if level <= 0.2 else 20.0)


@inlined
def slope(load: np.float32, bound: float, level: float) -> float:
    """Of the pinball loss, in units that suit every level."""
    return 0.0 if load == bound else float((level - (load < bound)) / (2.0 * np.sqrt(level * (1.0 - level))))


@inlined
def _track_spread(error: float, slot: int, lead: int, profile: Singles, tracker: Doubles) -> None:
    per_day, reach = len(profile), len(profile) // 12
    tracker[_COUNT] += 1
    ratio = min(error / profile[slot], 5.0) if profile[slot] > 0.0 else 1.0
    tracker[_RECENT] += (ratio - tracker[_RECENT]) / (_RECENT_DAYS * per_day + lead)
    # Neighbouring times of day share the error, under a triangle whose weights add up to one.
    rate = max(1.0 / _PROFILE_DAYS, 1.0 / (1.0 + tracker[_COUNT] / per_day))
    for shift in range(1 - reach, reach):
        near = (slot + shift) % per_day
        profile[near] += rate * (reach - abs(shift)) / reach**2 * (error - profile[near])


@entry
def _bands(forecast: Singles, index: int, spreads: Spreads, out: Singles) -> None:
    anchors, levels, profiles, trackers, multiples, _ = spreads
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
    for k in range(1, len(levels)):
        band, below = out[k], out[k - 1]
        for t in range(len(band)):
            band[t] = max(band[t], below[t])
