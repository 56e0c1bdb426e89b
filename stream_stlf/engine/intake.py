"""From readings as they arrive, at any pace and in any order, to one value for each interval."""

import itertools
import math
from collections.abc import Callable

from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.repairing import repair
from stream_stlf.local_calendar import LocalCalendar
from stream_stlf.messages import WEATHER_VARIABLES
from stream_stlf.settings.meter import INTERVALS
from stream_stlf.settings.values import DAY, HOUR, MINUTE, WEEK
from stream_stlf.state import State, Stateful, expect

Sample = tuple[float, ...]
"""A reading's load, then its weather."""

Start = Callable[[int, int, int], Pipeline]
"""Begins the meter afresh, given its interval, its phase and its first step."""

_NEAR = 3 * HOUR
_WITNESSES_TO_RESTART = 8
_OPENING, _MAX_HELD, _KEPT_INTERVALS, _KEPT_SAMPLES = 48, 16, 96, 2048
_DIRECTION = 1 + WEATHER_VARIABLES.index("wind_direction")


class Intake(Stateful):
    """Finds a meter's interval, averages faster telemetry, and keeps a wrong stamp from moving the origin.

    The `opening` readings are kept: while they come in, the meter starts again if they show another interval or an
    earlier start. `cadence` is the time between readings, which says when an interval has had its last one.
    """

    _fixed = ("cadence", "newest", "last_spacing", "candidate", "settled")
    _varying = ("opening", "held", "samples")

    def __init__(self, interval: int | None, calendar: LocalCalendar) -> None:
        self._interval, self._calendar = interval, calendar
        self.pipeline: Pipeline | None = None
        self.opening: dict[int, Sample] = {}
        self.held: dict[int, Sample] = {}
        self.samples: dict[int, dict[int, Sample]] = {}
        """By step and stamp, for the intervals that were touched last."""
        self.cadence, self.newest, self.last_spacing = HOUR, 0, 0
        self.candidate = -1
        """The held stamp that the next reading can confirm, if not negative."""
        self.settled = False

    def receive(self, stamp: int, sample: Sample, start: Start) -> Outcome:
        if not self.settled:
            if _same(self.opening.get(stamp), sample):
                return Outcome.DUPLICATE
            if self._open(stamp, sample, start) or self.pipeline is None:
                return Outcome.ACCEPTED
        return self._route(stamp, sample, start)

    def step_of(self, stamp: int) -> int:
        """A stamp that is a little early counts for the interval that it was meant for."""
        assert self.pipeline
        clock = self.pipeline.clock
        return (stamp - clock.phase + min(self.cadence, clock.interval) // 5) // clock.interval

    def restore(self, state: State) -> None:
        super().restore(state)
        self.opening, self.held = _samples(self.opening), _samples(self.held)
        self.samples = {int(step): _samples(samples) for step, samples in self.samples.items()}
        expect(self.cadence > 0 and (self.pipeline or not self.settled), "intake")

    def _open(self, stamp: int, sample: Sample, start: Start) -> bool:
        """Add to the opening readings. True if the meter started, or started again, from them."""
        self.opening[stamp] = sample
        opening, pipeline = self.opening, self.pipeline
        stamps = _first_run(sorted(opening))
        restarted = False
        if stamps:
            cadence, interval, phase = self._grid(stamps)
            first = (stamps[0] - phase + min(cadence, interval) // 5) // interval
            grid = pipeline and (pipeline.clock.interval, pipeline.clock.phase, pipeline.record.first_step)
            if restarted := grid != (interval, phase, first):
                self.pipeline = start(interval, phase, first)
                self.held, self.samples, self.cadence, self.newest, self.candidate = {}, {}, cadence, stamps[0], -1
                for each in dict.fromkeys([stamps[0], *opening]):
                    self._route(each, opening[each], start)
        if len(opening) >= _OPENING:
            self.settled = self.pipeline is not None
            self.opening = {} if self.settled else dict(list(opening.items())[1:])
        return restarted

    def _grid(self, stamps: list[int]) -> tuple[int, int, int]:
        """The cadence, interval and phase. Gaps lengthen many spacings, so the cadence is their lower quartile."""
        spacings = sorted(later - earlier for earlier, later in itertools.pairwise(stamps))
        cadence = spacings[len(spacings) // 4]
        cadence = next((usual for usual in INTERVALS if abs(cadence - usual) <= usual // 5), cadence)
        interval = self._interval or next((usual for usual in INTERVALS if usual >= cadence), INTERVALS[-1])
        if cadence < interval:
            return cadence, interval, -self._calendar.offset(stamps[0]) % interval
        # Stamps within three minutes of a quarter of an hour are jitter around it.
        phases = [
            _rounded(stamp, INTERVALS[0] if abs(_rounded(stamp, INTERVALS[0]) - stamp) <= 180 else MINUTE) % interval
            for stamp in stamps
        ]
        return cadence, interval, max(phases, key=phases.count)

    def _route(self, stamp: int, sample: Sample, start: Start) -> Outcome:
        assert self.pipeline
        # One missing interval is let through, so that a meter that drops a reading now and then stays up to date.
        if stamp - self.newest > 2 * max(self.pipeline.clock.interval, min(self.cadence, HOUR)) + 3 * MINUTE:
            return self._hold(stamp, sample, start)
        if stamp > self.newest:
            self.candidate = -1
            if self.held:
                self._release(stamp, start)
        return self._take(stamp, sample, start)

    def _hold(self, stamp: int, sample: Sample, start: Start) -> Outcome:
        if _same(self.held.get(stamp), sample):
            return Outcome.DUPLICATE
        other = self.candidate
        if other in self.held and 0 < abs(stamp - other) <= DAY and self._may_jump_to(stamp):
            # Two readings in a row agree that time has moved on at least to the earlier of them.
            self.held[stamp] = sample
            earlier, later = sorted((stamp, other))
            confirmed = self.held.pop(earlier)
            self._release(earlier, start)
            self.candidate = -1
            first = self._take(earlier, confirmed, start)
            second = self._route(later, self.held.pop(later), start)
            return first if stamp == earlier else second
        self.held[stamp], self.candidate = sample, stamp
        if len(self.held) > _MAX_HELD:
            del self.held[next(iter(self.held))]
        return Outcome.HELD

    def _may_jump_to(self, stamp: int) -> bool:
        """A jump past the whole window costs the meter its history, so two readings are too few to vouch for it."""
        assert self.pipeline
        if stamp - self.newest < self.pipeline.window.days * DAY:
            return True
        return sum(abs(stamp - each) <= DAY for each in self.held) + 1 >= _WITNESSES_TO_RESTART

    def _release(self, stamp: int, start: Start) -> None:
        """Time has reached `stamp`, whose own reading replaces a held one. Earlier held readings were only early."""
        self.held.pop(stamp, None)
        for early in sorted(each for each in self.held if each < stamp):
            self._take(early, self.held.pop(early), start)

    def _take(self, stamp: int, sample: Sample, start: Start) -> Outcome:
        assert self.pipeline
        if stamp > self.newest:
            self._track_cadence(stamp)
        pipeline, step = self.pipeline, self.step_of(stamp)
        if step <= pipeline.step:
            return self._take_late(step, stamp, sample)
        if self.cadence >= pipeline.clock.interval and len(self.samples) == 1 and pipeline.step in self.samples:
            self.samples = {step: {stamp: sample}}
            return self._advance(step, start)
        for unfinished in sorted(each for each in self.samples if pipeline.step < each < step):
            self._advance(unfinished, start)

        samples = self.samples.setdefault(step, {})
        known = samples.get(stamp)
        if _same(known, sample):
            return Outcome.DUPLICATE
        samples[stamp] = sample
        self._forget()
        outcome = Outcome.ACCEPTED
        if self.cadence >= pipeline.clock.interval or self.step_of(stamp + self.cadence) > step:
            outcome = self._advance(step, start)
        return outcome if known is None else Outcome.CORRECTED

    def _advance(self, step: int, start: Start) -> Outcome:
        assert self.pipeline
        if step - self.pipeline.step > len(self.pipeline.window.load):
            self.pipeline = start(self.pipeline.clock.interval, self.pipeline.clock.phase, step)
            self.settled, self.opening = True, {}
        mean = _mean(self.samples[step])
        return self.pipeline.advance(step, mean[0], mean[1:])

    def _take_late(self, step: int, stamp: int, sample: Sample) -> Outcome:
        assert self.pipeline
        pipeline = self.pipeline
        if not pipeline.holds(step):
            return Outcome.EXPIRED
        if self.cadence >= pipeline.clock.interval and step not in self.samples:
            return repair(pipeline, step, sample[0], sample[1:])
        if step not in self.samples and pipeline.record.value(step) is not None:
            # The interval's other samples are gone, so its mean cannot be worked out again.
            return Outcome.EXPIRED
        samples = self.samples.setdefault(step, {})
        known = samples.get(stamp)
        if _same(known, sample):
            return Outcome.DUPLICATE
        samples[stamp] = sample
        mean = _mean(samples)
        self._forget()
        outcome = repair(pipeline, step, mean[0], mean[1:])
        return Outcome.LATE if known is None else outcome

    def _track_cadence(self, stamp: int) -> None:
        """Follow a meter that changes its pace, once two spacings in a row agree. A slower pace may only be gaps."""
        assert self.pipeline
        spacing, interval = stamp - self.newest, self.pipeline.clock.interval
        full = interval - interval // 5
        if spacing != self.cadence and spacing == self.last_spacing and spacing <= interval:
            self.cadence = interval if spacing >= full else spacing
        elif self.cadence >= interval and 0 < self.last_spacing < full // 2 > spacing:
            self.cadence = min(spacing, self.last_spacing)
        self.newest, self.last_spacing = stamp, spacing

    def _forget(self) -> None:
        assert self.pipeline
        per_interval = -(-self.pipeline.clock.interval // self.cadence)
        kept = 1 if per_interval == 1 else max(2, min(_KEPT_INTERVALS, _KEPT_SAMPLES // per_interval))
        while len(self.samples) > kept:
            closed = next((step for step in self.samples if step <= self.pipeline.step), None)
            if closed is None:
                break
            del self.samples[closed]


def _first_run(stamps: list[int]) -> list[int]:
    """The stamps of the largest stretch without a week's silence, if two of them are close enough to be believed."""
    runs = [[stamps[0]]]
    for earlier, later in itertools.pairwise(stamps):
        if later - earlier > WEEK:
            runs.append([])
        runs[-1].append(later)
    run = max(runs, key=len)
    near = _NEAR if len(run) < 4 else DAY
    return run if any(later - earlier <= near for earlier, later in itertools.pairwise(run)) else []


def _rounded(stamp: int, unit: int) -> int:
    return (stamp + unit // 2) // unit * unit


def _same(known: Sample | None, sample: Sample) -> bool:
    return known is not None and all(a == b or (a != a and b != b) for a, b in zip(known, sample, strict=True))


def _mean(samples: dict[int, Sample]) -> Sample:
    """Of each variable's known values. Directions do not average, so the last one counts."""
    if len(samples) == 1:
        return next(iter(samples.values()))
    ordered = [samples[stamp] for stamp in sorted(samples)]
    columns = [[value for value in column if value == value] for column in zip(*ordered, strict=True)]
    columns[_DIRECTION] = columns[_DIRECTION][-1:]
    return tuple(math.fsum(column) / len(column) if column else math.nan for column in columns)


def _samples(stored: dict[int, Sample]) -> dict[int, Sample]:
    samples = {int(stamp): tuple(map(float, sample)) for stamp, sample in stored.items()}
    expect(all(len(sample) == 1 + len(WEATHER_VARIABLES) for sample in samples.values()), "intake")
    return samples
