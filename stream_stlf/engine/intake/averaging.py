"""Telemetry that is faster than the meter's interval."""

import itertools
import math

from stream_stlf.core.messages import Reading, Weather, variable_named
from stream_stlf.engine.intake.pace import Pace

_KEPT_INTERVALS, _KEPT_SAMPLES = 96, 2048
_EVEN = 2
"""Samples are evenly spaced unless one spacing is more than so many times another."""
_PAUSES = 1.5
"""A silence of up to so many times a sensor's longest pause is no outage."""


class Averaging:
    """The `samples` of the intervals that were touched last, by step and stamp, so that a late one can be added."""

    def __init__(self, pace: Pace, amounts: bool) -> None:
        self._pace, self._amounts = pace, amounts
        self.samples: dict[int, dict[int, Reading]] = {}

    def add(self, step: int, reading: Reading) -> Reading | None:
        """Returns the sample that it replaces."""
        samples = self.samples.setdefault(step, {})
        known, samples[reading.stamp] = samples.get(reading.stamp), reading
        return known

    def load(self, step: int) -> tuple[float, Weather]:
        """The interval's load, and the mean of each variable's known values. Of directions, the last one counts."""
        samples = [self.samples[step][stamp] for stamp in sorted(self.samples[step])]
        weather = {}
        for name in dict.fromkeys(name for sample in samples for name in sample.weather):
            values = [sample.weather[name] for sample in samples if name in sample.weather]
            weather[name] = values[-1] if variable_named(name).period else math.fsum(values) / len(values)
        return self._sum(samples) if self._amounts else self._mean(step, samples), weather

    def last_before(self, step: int) -> Reading | None:
        """The newest sample before the step, if a sensor that reports on change may since have had nothing to say."""
        pace, earlier = self._pace, [each for each in self.samples if each < step]
        if not earlier:
            return None
        samples = self.samples[max(earlier)]
        silence = step * pace.interval + pace.phase - max(samples)
        return samples[max(samples)] if silence <= max(pace.interval, _PAUSES * pace.pause * pace.on_change) else None

    def _sum(self, samples: list[Reading]) -> float:
        """Amounts add up. Where some are missing, the others stand in for them."""
        pace, total = self._pace, math.fsum(sample.load for sample in samples)
        covered = len(samples) * min(pace.cadence, pace.interval)
        return total if pace.on_change or covered >= pace.interval + pace.cadence else total * (pace.interval / covered)

    def _mean(self, step: int, samples: list[Reading]) -> float:
        """Samples that are unevenly spaced each count for the time until the next."""
        pace, stamps = self._pace, [sample.stamp for sample in samples]
        spacings = [later - earlier for earlier, later in itertools.pairwise([*stamps, stamps[0] + pace.interval])]
        if max(spacings) <= _EVEN * min(spacings) and not pace.on_change:
            return math.fsum(sample.load for sample in samples) / len(samples)
        start = step * pace.interval + pace.phase
        edges = [start, *(max(stamp, start) for stamp in stamps), start + pace.interval]
        held = zip([self.last_before(step) or samples[0], *samples], itertools.pairwise(edges), strict=True)
        return math.fsum(sample.load * (until - since) for sample, (since, until) in held) / pace.interval

    def forget(self, origin: int) -> None:
        """Drop the least recent of the intervals up to the origin, while too many are kept."""
        per_interval = -(-self._pace.interval // self._pace.cadence)
        kept = 1 if per_interval == 1 else max(3, min(_KEPT_INTERVALS, _KEPT_SAMPLES // per_interval))
        for step in [step for step in self.samples if step <= origin][: max(len(self.samples) - kept, 0)]:
            del self.samples[step]
