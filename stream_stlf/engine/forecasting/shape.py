"""A forecast's distribution, in the shape that `shared` gives it: skewed for a home, and wide at noon under solar."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.forecasting.issued import Entries, anchor_leads
from stream_stlf.engine.forecasting.quantiles import slope
from stream_stlf.models.shared.network import LEVELS, MEDIAN
from stream_stlf.numeric.kernels import entry

_LOGITS = np.log(LEVELS / (1 - LEVELS))
_DAILY_RATE, _SLOWING, _WIDEST = 0.04, 0.5, 1.5
"""How far the logarithm of a stretch can move in a day; how much a day of lead slows that; and its bound."""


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
    """

    _fixed = stored(stretches="_stretches")

    def __init__(self, per_day: int, levels: Doubles) -> None:
        self._per_day, self._levels, self._anchors = per_day, levels, anchor_leads(per_day)
        self._below, self._shares = _between(np.log(levels / (1 - levels)))
        self._stretches = np.zeros((len(self._anchors), 2))
        """Their logarithms [anchor, lower and upper side]."""

    def learn(self, due: Entries, load: float) -> None:
        _learn(due, load, self._levels, self._anchors, self._per_day, self._stretches)

    def stretch(self, gaps: Singles) -> None:
        """Calibrate the gaps [one of `LEVELS`, lead], in place."""
        _stretch(self._anchors, self._stretches, gaps)

    def bands(self, median: Singles, gaps: Singles) -> Singles:
        """A row for each published level."""
        out = np.empty((len(self._levels), len(median)), np.float32)
        _bands(median, gaps, self._below, self._shares, out)
        return out


def logits_of(distances: Doubles, gaps: Singles) -> Doubles:
    """For each lead, the logit of the probability that the load is less than so far above its median."""
    below = np.clip((gaps < distances).sum(axis=0) - 1, 0, len(LEVELS) - 2)
    lower, upper = (np.take_along_axis(gaps, each[None], 0)[0].astype(np.float64) for each in (below, below + 1))
    return np.asarray(_LOGITS[below] + np.diff(_LOGITS)[below] * (distances - lower) / np.maximum(upper - lower, 1e-30))


@entry
def _learn(due: Entries, load: float, levels: Doubles, anchors: Integers, per_day: int, stretches: Doubles) -> None:
    for a, lead in enumerate(anchors):
        for side in range(0 if np.isnan(due.blend[a]) else 2):
            outwards, total, count = 2 * side - 1, 0.0, 0
            for k, level in enumerate(levels):
                if outwards * (level - 0.5) > 0.0:
                    total, count = total + outwards * slope(np.float32(load), due.bands[a, k], level), count + 1
            moved = stretches[a, side] + total / max(count, 1) * _DAILY_RATE / (per_day + _SLOWING * lead)
            stretches[a, side] = min(max(moved, -_WIDEST), _WIDEST)


@entry
def _stretch(anchors: Integers, stretches: Doubles, gaps: Singles) -> None:
    start = 0
    for a, stop in enumerate(anchors):
        for side in range(2):
            near, far = np.exp(stretches[max(a - 1, 0), side]), np.exp(stretches[a, side])
            first, rise = np.float32(near), np.float32((far - near) / (stop - start))
            for level in range(side * (MEDIAN + 1), side * (MEDIAN + 1) + MEDIAN):
                values = gaps[level, start:stop]
                for t in range(len(values)):
                    values[t] *= first + rise * np.float32(t + 1)
        start = stop


@entry
def _bands(median: Singles, gaps: Singles, below: Integers, shares: Doubles, out: Singles) -> None:
    for k in range(len(out)):
        band, lower, upper, share = out[k], gaps[below[k]], gaps[below[k] + 1], np.float32(shares[k])
        for t in range(len(band)):
            band[t] = median[t] + (lower[t] + share * (upper[t] - lower[t]))
