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
from stream_stlf.engine.intake.pace import SLACK, Pace, are_sparse, find_grid
from stream_stlf.engine.intake.register import Register
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.engine.series import Series
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, HOUR, seconds

_OPENING = 48
_NOTICED = frozenset({Outcome.LATE, Outcome.CORRECTED, Outcome.EXPIRED})


class Intake(Stateful):
    """Finds a meter's grid, puts its readings in order, shares them among its intervals, and feeds the `Timeline`.

    The opening readings are kept: while they come in, the meter starts again if they show another interval or an
    earlier start. Then it is `settled`.
    """

    _fixed = stored(settled="settled", pace="_pace", behind_since="_behind_since")

    def __init__(self, meter: str, settings: MeterSettings, timeline: Timeline) -> None:
        self._meter, self._timeline, self._values, self._register = meter, timeline, settings.values, Register()
        self._interval = round(seconds(settings.interval)) if settings.interval else None
        self._calendar = local_calendar(settings.timezone, settings.holidays)
        self._opening: dict[int, Reading] = {}
        self.settled, self._behind_since = False, 0
        self._begin(Pace())

    def receive(self, reading: Reading) -> Outcome:
        """Take a reading as it was sent."""
        outcome = self._receive_total(reading) if self._values == "register" else self.receive_load(reading)
        if outcome in _NOTICED:
            self._note(outcome.value)
        return outcome

    def receive_load(self, reading: Reading) -> Outcome:
        """Take a reading that is not a running total."""
        pace = self._pace
        if reading.stamp - pace.newest == pace.interval == pace.cadence == pace.last_spacing and self.settled:
            step, off = divmod(reading.stamp - pace.phase, pace.interval)
            if step - 1 == self._series.step and not (off or self._ordering.held):  # It is all of the next interval.
                pace.follow(reading.stamp)
                self._averaging.samples, self._behind_since = {step: {reading.stamp: reading}}, 0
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
    def is_sparse(self) -> bool:
        """Whether the meter is read too seldom to be forecast."""
        if self._values == "register" and are_sparse(self._register.stamps):
            return self._timeline.pipeline is None or self._register.stamps[-1] - self._pace.newest >= DAY
        if self._timeline.pipeline is None:
            return are_sparse(sorted(self._opening))
        return self._pace.is_sparse(self._values == "energy")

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
            first = self._pace.newest
            for stamp in dict.fromkeys([first, *opening]):
                if stamp >= first:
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
            else:
                self._note("register_reset")
        return outcome

    def _route(self, reading: Reading) -> Outcome:
        if self._ordering.jumps(reading.stamp) and self._ordering.held.get(reading.stamp) == reading:
            return Outcome.DUPLICATE
        first_step, outcome = self._series.first_step, Outcome.HELD
        self._mind_the_clock(reading.stamp)
        released = self._ordering.release() if self._timeline.checkpoint.expects_disorder else ()
        for due in itertools.chain(self._ordering.admit(reading), released):
            result = self._take(due)
            outcome = result if due is reading else outcome
        if self._series.first_step != first_step:
            self.settle()
        return outcome

    def _mind_the_clock(self, stamp: int) -> None:
        """Believe readings that keep coming for the time which a leap has skipped: the leap was a wrong clock's."""
        pace, timeline = self._pace, self._timeline
        if stamp > pace.newest:
            self._behind_since = 0
        elif (lived := timeline.lived_since_leap(pace.step_of(stamp))) is not None:
            self._behind_since = self._behind_since or stamp
            if stamp - self._behind_since >= min(lived * pace.interval, DAY):
                timeline.go_back(pace.step_of(stamp))
                self._begin(Pace(pace.interval, pace.phase, pace.cadence, stamp - pace.cadence))
                self._behind_since = 0

    def _take(self, reading: Reading) -> Outcome:
        """Add a reading to the samples, and deliver each interval that it changes or completes."""
        pace, averaging, series, stamp = self._pace, self._averaging, self._series, reading.stamp
        is_newest, cadence, presumed = stamp > pace.newest, pace.cadence, pace.last_spacing or pace.cadence
        if pace.follow(stamp) and self.settled and self._values == "power":
            self._note("interval_change")
        if is_newest and pace.is_sparse(self._values == "energy") and self._values == "energy":
            return Outcome.FLAGGED
        own, origin = averaging.steps_of(stamp), series.step
        if own.start <= origin and not is_newest and not self._can_revise(own.start, stamp):
            return Outcome.EXPIRED
        if (known := averaging.add(own.start, reading)) == reading:
            return Outcome.DUPLICATE
        if is_newest and max(abs(pace.last_spacing - each) for each in (cadence, presumed)) > cadence // SLACK >= 60:
            self._revise_recent(min(own.start - 1, origin))  # The last readings covered other spans than was presumed.
        outcome, last = Outcome.ACCEPTED, averaging.complete()
        spans = [(own.start, min(own[-1], origin)), (origin + 1, last)]
        for step, load, weather in [each for span in spans if span[0] <= span[1] for each in averaging.loads(*span)]:
            result = self._deliver(step, load, weather)
            outcome = result if step == own.start else outcome
        averaging.forget(self._series.step)
        if pace.on_change:
            self._note("on_change")
        elif pace.repeats > 1 and not (pace.cadence % pace.interval or pace.is_whole(stamp)):
            self._note("shifted")
        if known is not None:
            return Outcome.CORRECTED if own.start > origin else outcome
        if is_newest:
            return Outcome.FLAGGED if outcome is Outcome.FLAGGED else Outcome.ACCEPTED
        return Outcome.LATE if own.start <= origin and not pace.is_whole(stamp) else outcome

    def _can_revise(self, step: int, stamp: int) -> bool:
        """Part of an interval cannot be replaced once its other samples are gone."""
        series = self._series
        if self._timeline.backfill.takes(series, step):
            return True
        is_known = step in self._averaging.samples or self._pace.is_whole(stamp)
        return series.holds(step) and (is_known or series.value(step) is None)

    def _revise_recent(self, last: int) -> None:
        series, samples = self._series, self._averaging.samples
        first = max(min(samples) + (self._pace.cadence < self._pace.interval), last - 4 * HOUR // self._pace.interval)
        for step, load, _ in list(self._averaging.loads(first, last)):
            if series.holds(step) and not (
                self._timeline.pipeline and self._timeline.pipeline.has_read(step, self._of_interval(load))
            ):
                self._deliver(step, load, {})

    def _deliver(self, step: int, load: float, weather: Weather) -> Outcome:
        return self._timeline.take(step, self._of_interval(load), weather)

    def _of_interval(self, load: float) -> float:
        """A register's rise by the hour becomes an interval's amount."""
        return load * (self._pace.interval / HOUR) if self._values == "register" else load

    def _note(self, event: str) -> None:
        if self._timeline.pipeline:
            self._timeline.pipeline.events.add(event)

    def _by_stamp(self, rows: list[Any]) -> dict[int, Reading]:
        return {
            int(stamp): Reading(self._meter, int(stamp), float(load), {name: float(weather[name]) for name in weather})
            for stamp, load, weather in rows
        }


def _plain(readings: Iterable[Reading]) -> list[Any]:
    return [(reading.stamp, reading.load, reading.weather) for reading in readings]
