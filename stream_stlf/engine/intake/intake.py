"""From readings as they arrive, at any pace and in any order, to one load for each interval."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from stream_stlf.core.calendar import local_calendar
from stream_stlf.core.messages import Reading, Weather
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.intake.averaging import Averaging
from stream_stlf.engine.intake.ordering import Ordering
from stream_stlf.engine.intake.pace import Pace, find_grid
from stream_stlf.engine.intake.register import Register
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.engine.series import Series
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import HOUR, seconds

_OPENING = 48
_NOTICED = frozenset({Outcome.LATE, Outcome.CORRECTED, Outcome.EXPIRED})


class Intake(Stateful):
    """Finds a meter's grid, puts its readings in order, averages faster telemetry, and feeds the `Timeline`.

    The opening readings are kept: while they come in, the meter starts again if they show another interval or an
    earlier start. Then it is `settled`.
    """

    _fixed = stored(settled="settled", pace="_pace")

    def __init__(self, meter: str, settings: MeterSettings, timeline: Timeline) -> None:
        self._meter, self._timeline, self._values, self._register = meter, timeline, settings.values, Register()
        self._interval = round(seconds(settings.interval)) if settings.interval else None
        self._calendar = local_calendar(settings.timezone, settings.holidays)
        self._opening: dict[int, Reading] = {}
        self.settled = False
        self._begin(Pace())

    def receive(self, reading: Reading) -> Outcome:
        """Take a reading as it was sent."""
        outcome = self._receive_total(reading) if self._values == "register" else self.receive_load(reading)
        if outcome in _NOTICED and (pipeline := self._timeline.pipeline):
            pipeline.events.add(outcome.value)
        return outcome

    def receive_load(self, reading: Reading) -> Outcome:
        """Take a reading that is not a running total."""
        pace = self._pace
        if self.settled and reading.stamp - pace.newest == pace.interval == pace.cadence and not self._ordering.held:
            step, samples = pace.step_of(reading.stamp), self._averaging.samples
            if step - 1 == self._series.step and len(samples) == 1:  # The ordinary reading: all the next interval.
                self._follow(reading.stamp)
                samples.clear()
                self._averaging.add(step, reading)
                return self._deliver(step, reading.load, reading.weather)
        if not self.settled:
            if self._opening.get(reading.stamp) == reading:
                return Outcome.DUPLICATE
            if self._open(reading) or self._timeline.pipeline is None:
                return Outcome.ACCEPTED
        return self._route(reading)

    def furthest_step(self, stamp: int) -> int:
        """The furthest that a reading can take the origin: its pace may change, and held readings may follow it."""
        return self._pace.step_of(stamp) + HOUR // self._pace.interval + 2 * len(self._ordering.held)

    def settle(self) -> None:
        """The grid is final: the opening is over, or the meter has started again on the grid that it had."""
        self.settled, self._opening = True, {}

    def hand_over(self, new: "Intake", interval: int | None) -> list[Reading]:
        """All that is kept of the readings, for `receive_load` of a new intake, which runs at `interval`."""
        new._register = self._register
        if not self.settled:
            return list(self._opening.values())
        unfinished = (each for step, each in self._averaging.samples.items() if step > self._series.step)
        waiting = {stamp: each for samples in unfinished for stamp, each in samples.items()} | self._ordering.held
        # The window has amounts for its own interval, each repeated here if the new interval is shorter.
        spacing = min(interval or HOUR, self._pace.interval)
        share = {"power": 1.0, "energy": spacing / self._pace.interval, "register": HOUR / self._pace.interval}
        kept = self._timeline.readings(interval)
        return [*(replace(each, load=each.load * share[new._values]) for each in kept), *waiting.values()]

    @property
    def newest(self) -> int:
        """The latest stamp that has been believed."""
        return max([self._pace.newest, *self._opening])

    def state(self) -> State:
        return super().state() | {
            "opening": _plain(self._opening.values()),
            "held": _plain(self._ordering.held.values()),
            "totals": _plain(self._register.totals.values()),
            "candidate": self._ordering.candidate,
            "samples": {step: _plain(samples.values()) for step, samples in self._averaging.samples.items()},
        }

    def restore(self, state: State) -> None:
        """The timeline must have been restored already: it has the grid."""
        pipeline = self._timeline.pipeline
        self._begin(Pace(pipeline.grid.interval, pipeline.grid.phase) if pipeline else Pace())
        super().restore(state)
        self._opening = self._by_stamp(state["opening"])
        self._register.hold(self._by_stamp(state["totals"]))
        self._ordering.held, self._ordering.candidate = self._by_stamp(state["held"]), int(state["candidate"])
        self._averaging.samples = {int(step): self._by_stamp(rows) for step, rows in state["samples"].items()}
        expect(pipeline or not self.settled, "intake")

    @property
    def _series(self) -> Series:
        assert self._timeline.pipeline
        return self._timeline.pipeline.series

    def _begin(self, pace: Pace) -> None:
        days = self._series.window.days if self._timeline.pipeline else 0
        self._pace, self._ordering, self._averaging = (
            pace,
            Ordering(pace, days),
            Averaging(pace, self._values == "energy"),
        )

    def _open(self, reading: Reading) -> bool:
        """Add to the opening readings. True if the meter started, or started again, from them."""
        opening, pipeline = self._opening, self._timeline.pipeline
        opening[reading.stamp] = reading
        found = find_grid(list(opening), self._interval, self._calendar)
        starts = found is not None and (pipeline is None or pipeline.grid != found[0])
        if found and starts:
            self._timeline.start(found[0])
            self._begin(found[1])
            for stamp in dict.fromkeys([self._pace.newest, *opening]):
                self._route(opening[stamp])
        if len(opening) >= _OPENING:
            self.settled = self._timeline.pipeline is not None
            self._opening = {} if self.settled else dict(list(opening.items())[1:])
        return starts

    def _receive_total(self, total: Reading) -> Outcome:
        outcome = Outcome.DUPLICATE if self._register.totals.get(total.stamp) == total else Outcome.ACCEPTED
        for rate in self._register.rates(total):
            if not math.isnan(rate.load):
                outcome = self.receive_load(rate)
            elif self._timeline.pipeline:
                self._timeline.pipeline.events.add("register_reset")
        return outcome

    def _route(self, reading: Reading) -> Outcome:
        if self._ordering.jumps(reading.stamp) and self._ordering.held.get(reading.stamp) == reading:
            return Outcome.DUPLICATE
        first_step, outcome = self._series.first_step, Outcome.HELD
        released = self._ordering.release() if self._timeline.checkpoint.expects_disorder else ()
        for due in itertools.chain(self._ordering.admit(reading), released):
            self._follow(due.stamp)
            step = self._pace.step_of(due.stamp)
            result = self._take_late(step, due) if step <= self._series.step else self._take_next(step, due)
            outcome = result if due is reading else outcome
        if self._series.first_step != first_step:
            self.settle()
        return outcome

    def _follow(self, stamp: int) -> None:
        if self._pace.follow(stamp) and self.settled and self._values == "power":
            assert self._timeline.pipeline
            self._timeline.pipeline.events.add("interval_change")

    def _take_next(self, step: int, reading: Reading) -> Outcome:
        pace, averaging = self._pace, self._averaging
        for unfinished in sorted(each for each in averaging.samples if self._series.step < each < step):
            self._deliver(unfinished, *averaging.load(unfinished))
        if pace.on_change and step > self._series.step + 1 and (last := averaging.last_before(step)):
            for silent in range(self._series.step + 1, step):
                self._deliver(silent, 0.0 if self._values == "energy" else last.load, {})
        if (known := averaging.add(step, reading)) == reading:
            return Outcome.DUPLICATE
        averaging.forget(self._series.step)
        complete = pace.cadence >= pace.interval or pace.step_of(reading.stamp + pace.cadence) > step
        outcome = self._deliver(step, *averaging.load(step)) if complete else Outcome.ACCEPTED
        return outcome if known is None else Outcome.CORRECTED

    def _take_late(self, step: int, reading: Reading) -> Outcome:
        series, averaging = self._series, self._averaging
        is_history = self._timeline.backfill.takes(series, step)
        if not (is_history or series.holds(step)):
            return Outcome.EXPIRED
        if step not in averaging.samples:
            if self._pace.cadence >= self._pace.interval:
                return self._deliver(step, reading.load, reading.weather)
            if not is_history and series.value(step) is not None:
                return Outcome.EXPIRED  # The interval's other samples are gone, so its mean cannot be worked out again.
        if (known := averaging.add(step, reading)) == reading:
            return Outcome.DUPLICATE
        load = averaging.load(step)
        averaging.forget(series.step)
        outcome = self._deliver(step, *load)
        return Outcome.LATE if known is None else outcome

    def _deliver(self, step: int, load: float, weather: Weather) -> Outcome:
        """Give the timeline the load of each interval that a reading covers."""
        pace = self._pace
        span = pace.span if pace.span > 1 and step >= pace.step_of(pace.span_since) else 1
        if self._values != "power":
            load *= pace.interval / HOUR if self._values == "register" else 1.0 / span
        outcome = self._timeline.take(step, load, weather)
        for later in range(step + 1, step + span):
            self._timeline.take(later, load, weather)
        if pace.on_change and self._timeline.pipeline:
            self._timeline.pipeline.events.add("on_change")
        return outcome

    def _by_stamp(self, rows: list[Any]) -> dict[int, Reading]:
        return {
            int(stamp): Reading(self._meter, int(stamp), float(load), {name: float(weather[name]) for name in weather})
            for stamp, load, weather in rows
        }


def _plain(readings: Iterable[Reading]) -> list[Any]:
    return [(reading.stamp, reading.load, reading.weather) for reading in readings]
