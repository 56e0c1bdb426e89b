"""Sharing readings among a meter's intervals by overlap, whatever their pace or phase."""

import itertools
import math
from collections.abc import Iterator

from stream_stlf.core.messages import Reading, Weather, variable_named
from stream_stlf.engine.intake.pace import GAP, SLACK, SLOWER_AFTER, Pace

_KEPT_INTERVALS, _KEPT_SAMPLES = 96, 2048


class Averaging:
    """The recent `samples`, by the step in which each starts and by its stamp, so that a late one can be added.

    A reading covers the time until the next; or, before a gap and while it is the newest, the meter's cadence. With o
    its overlap with an interval of length T, and s its span:

        a mean load is  Σ load · o / Σ o            an amount is  Σ load · o / s  ·  T / Σ o

    So energy is conserved, and where part of an interval was not read, the rest stands in for it.
    """

    def __init__(self, pace: Pace, amounts: bool) -> None:
        self._pace, self._amounts = pace, amounts
        self.samples: dict[int, dict[int, Reading]] = {}

    def add(self, step: int, reading: Reading) -> Reading | None:
        """Returns the sample that it replaces."""
        samples = self.samples.setdefault(step, {})
        known, samples[reading.stamp] = samples.get(reading.stamp), reading
        return known

    def steps_of(self, stamp: int) -> range:
        """Those that a reading covers if no other follows it."""
        pace = self._pace
        end = self._end(stamp, None) - min(pace.cadence_at(stamp), pace.interval) // SLACK
        return range(first := pace.step_of(stamp), max((end - 1 - pace.phase) // pace.interval, first) + 1)

    def complete(self) -> int:
        """The last step whose end the readings have reached."""
        pace = self._pace
        end = (
            pace.newest if pace.on_change else self._end(pace.newest, None) + min(pace.cadence, pace.interval) // SLACK
        )
        return (end - pace.phase) // pace.interval - 1

    def loads(self, first: int, last: int) -> Iterator[tuple[int, float, Weather]]:
        """Each of these steps that has been read, with its load and weather."""
        pace, parts = self._pace, dict[int, list[tuple[Reading, int, int]]]()
        for sample, following in itertools.pairwise([*self._around(first, last), None]):
            assert sample
            start, end = (
                each - pace.phase for each in (pace.start_of(sample.stamp), self._end(sample.stamp, following))
            )
            for step in range(max(start // pace.interval, first), min((end - 1) // pace.interval, last) + 1):
                if (overlap := min(end, (step + 1) * pace.interval) - max(start, step * pace.interval)) > 0:
                    parts.setdefault(step, []).append((sample, overlap, end - start))
        for step, each in sorted(parts.items()):
            covered = sum(overlap for _, overlap, _ in each)
            if self._amounts:
                whole = 1.0 if pace.on_change else pace.interval / covered
                load = math.fsum(sample.load * (overlap / span) for sample, overlap, span in each) * whole
            else:
                load = math.fsum(sample.load * (overlap / covered) for sample, overlap, _ in each)
            if step in self.samples or covered > pace.interval // SLACK:
                own = [sample for sample, _, _ in each if sample.stamp in self.samples.get(step, ())]
                yield step, load, _mean_weather(own or [each[0][0]])

    def forget(self, origin: int) -> None:
        """Drop the least recent of the intervals up to the origin, while too many are kept."""
        per_interval = -(-self._pace.interval // self._pace.cadence)
        kept = SLOWER_AFTER + 2 if per_interval == 1 else max(3, min(_KEPT_INTERVALS, _KEPT_SAMPLES // per_interval))
        for step in [step for step in self.samples if step <= origin][: max(len(self.samples) - kept, 0)]:
            del self.samples[step]

    def _around(self, first: int, last: int) -> list[Reading]:
        """The samples that start in these steps, between the one before and the one after."""
        steps, found = sorted(self.samples), dict[int, Reading]()
        for step in steps:
            if first <= step <= last:
                found |= self.samples[step]
        before, after = [step for step in steps if step < first][-1:], [step for step in steps if step > last][:1]
        for step, nearest in (*((step, max) for step in before), *((step, min) for step in after)):
            stamp = nearest(self.samples[step])
            found[stamp] = self.samples[step][stamp]
        return [found[stamp] for stamp in sorted(found)]

    def _end(self, stamp: int, following: Reading | None) -> int:
        pace = self._pace
        start, cadence = pace.start_of(stamp), pace.cadence_at(stamp)
        if following:
            # A power holds through the silence within an interval, and anything through a sensor's usual pauses.
            longest = max(GAP * cadence, pace.interval * (not self._amounts), GAP * pace.pause * pace.on_change)
            if (end := pace.start_of(following.stamp)) - start <= longest:
                return end
        if pace.on_change:
            return start + pace.interval - (start - pace.phase) % pace.interval
        has_quickened = stamp == pace.newest and 0 < pace.last_spacing < cadence - 2 * cadence // SLACK
        return start + (pace.last_spacing if has_quickened else cadence)


def _mean_weather(samples: list[Reading]) -> Weather:
    """The mean of each variable's known values. Of directions, the last one counts."""
    weather = {}
    for name in dict.fromkeys(name for sample in samples for name in sample.weather):
        values = [sample.weather[name] for sample in samples if name in sample.weather]
        weather[name] = values[-1] if variable_named(name).period else math.fsum(values) / len(values)
    return weather
