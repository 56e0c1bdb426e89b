"""A spell of garbage in a feed, and how the meter does afterwards beside two twins."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed_run

KINDS = {
    "constant": lambda load, rng: np.ones(len(load)),
    "noise": lambda load, rng: rng.normal(size=len(load)),
    "jitter": lambda load, rng: rng.uniform(0.5, 1.5, len(load)),
    "running total": lambda load, rng: 1 + np.cumsum(load) / load.mean() * 10 ** rng.uniform(-5, -1),
    "another unit": lambda load, rng: load / np.abs(load).mean(),
    "now and then": lambda load, rng: np.where(rng.random(len(load)) < rng.uniform(0.05, 0.6), 1.0, np.nan),
}
"""Each gives values of about 1. Where it gives NaN, the true load is sent."""
DAYS = 135
"""The hourly load that a case needs."""
MOST_ERROR, MOST_WIDTH = 1.3, 1.5


class Spell(NamedTuple):
    kind: str
    size: float
    start: int
    hours: int

    @classmethod
    def random(cls, rng):
        """Of a size from 1e-12 to 1e15, lasting an hour to a month, at an age of up to 80 days."""
        size, hours = rng.choice([-1, 1]) * 10 ** rng.uniform(-12, 15), round(720 ** rng.random())
        return cls(str(rng.choice(list(KINDS))), float(size), int(1920 * rng.random() ** 2), hours)


def aftermath(stamps, load, spell, settings, rng):
    """The error and the band's width on days 7 to 21 after the spell, each over that of the worse twin."""
    end, sent = spell.start + spell.hours, load.copy()
    garbage = (spell.size * KINDS[spell.kind](load[spell.start : end], rng)).clip(-1e15, 1e15)
    sent[spell.start : end] = np.where(np.isnan(garbage), load[spell.start : end], garbage)
    own, *twins = (
        _scores(stamps, each, load, first, end, settings) for each, first in ((sent, 0), (load, 0), (load, end))
    )
    return own / np.max(twins, axis=0)


def _scores(stamps, sent, load, first, end, settings):
    meter, days = Meter("m", settings), []
    for origin in range(end + 7 * 24, end + 21 * 24, 24):
        feed_run(meter, [Reading("m", int(stamps[k]), float(sent[k])) for k in range(first, origin)])
        ensemble, first = meter.pipeline.ensemble, origin
        error, bands = np.abs(ensemble.forecast[:24] - load[origin : origin + 24]), ensemble.bands()[:, :24]
        days.append((error.mean(), (bands[-1] - bands[0]).mean()))
    return np.mean(days, axis=0)
