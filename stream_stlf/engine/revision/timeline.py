"""A meter's pipeline through time: it starts, and may be replayed or start again."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from stream_stlf.core.messages import MAX_STAMP, Effect, OutsideForecast, Reading, Weather, WeatherForecast
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.clock import Grid
from stream_stlf.engine.decisions.effects import Effects
from stream_stlf.engine.decisions.schedule import Schedule
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.outside.issues import Issues
from stream_stlf.engine.pipeline import Listener, Pipeline
from stream_stlf.engine.revision.backfill import Backfill
from stream_stlf.engine.revision.checkpoint import Checkpoint
from stream_stlf.engine.revision.replay import Loads, Replay, loads_of
from stream_stlf.engine.scoring.disagreement import TIMES_WORSE, Day, mean_miss
from stream_stlf.engine.scoring.errors import WEEKS
from stream_stlf.engine.weather.sources import Sources
from stream_stlf.settings.meter import INTERVALS, MeterSettings

_WILD = 30.0
_WORTH_DAYS, _FORMER_RANGES = 14, 10.0
"""What a meter knew is kept if it was this old. It can come back if its range is within so many times the loads."""


class Timeline(Stateful):
    """Takes one load for each step, in any order. `pipeline` is None until the intake has found the meter's grid."""

    _fixed = stored(
        weather_forecasts="weather",
        backfill="backfill",
        schedule="schedule",
        parted_at="_parted_at",
        effects="effects",
        outside="issues",
    )

    def __init__(self, meter: str, settings: MeterSettings, extra: Mapping[str, MemberFactory]) -> None:
        self._meter, self.weather = meter, Sources(settings)
        self.effects, self.issues = Effects(settings.effects), Issues()
        self._build = functools.partial(
            Pipeline, meter, self.weather, self.effects, self.issues, extra, settings=settings
        )
        self.pipeline: Pipeline | None = None
        self.listener: Listener | None = None
        self.on_issue: Callable[[Timeline], None] | None = None
        """Told of each forecast from a new origin. A replay issues none."""
        self.checkpoint, self.backfill = Checkpoint(self._build), Backfill()
        self.former: Pipeline | None = None
        """What the meter was before it started again, or before its clock leapt. The feed may come back to it."""
        self.history: Loads = {}
        """Readings from before the first step, which have to be learned before another message is taken."""
        self._replay: Replay | None = None
        self._parted_at = 0
        self.schedule = Schedule(settings) if settings.schedule else None

    def start(self, grid: Grid) -> Pipeline:
        """Begin afresh."""
        return self._begin(self._build(grid))

    def succeed(self, old: "Timeline") -> None:
        """Take over from a timeline with other settings, under which its window still holds."""
        assert old.pipeline
        self.start(old.pipeline.grid).inherit(old.pipeline)
        self.backfill, self._parted_at = old.backfill, old._parted_at
        if old.former:
            self.former = self._build(old.former.grid)
            self.former.inherit(old.former)

    def publish_with(self, settings: MeterSettings) -> None:
        """Take on settings that differ only in what is published."""
        self._build.keywords["settings"] = settings
        was, self.schedule = self.schedule, Schedule(settings) if settings.schedule else None
        if was and self.schedule:
            self.schedule.restore(was.state())
        for pipeline in filter(None, (self.pipeline, self.checkpoint.behind, self.former)):
            pipeline.watch_limits(settings, pipeline.limits)

    def take(self, step: int, load: float, weather: Weather) -> Outcome:
        assert self.pipeline
        ahead = step - self.pipeline.series.step
        if self.schedule:
            self.schedule.score(self.pipeline, step, load)
        if ahead <= 0:
            return self._take_past(self.pipeline, step, load, weather)
        if self.backfill.readings and self.backfill.has_paused(self.pipeline.series):
            self.history |= self.backfill.take(self.pipeline.series)
        if ahead > 1:
            self._cross_gap(step)
        self.pipeline = pipeline = self.checkpoint.before_advance(self.pipeline, step, load)
        if self.schedule:
            self.schedule.before_advance(pipeline, step)
        outcome = pipeline.advance(step, load, weather)
        self.checkpoint.advanced(pipeline, ahead, load, weather)
        if pipeline.reviewed:
            self._review(pipeline, *pipeline.reviewed)
            self._forget_the_past()
        if self.former and step - self._parted_at > len(pipeline.series.window.load):
            self.former = None
        if self.schedule:
            self.schedule.advanced(self.pipeline)
        if self.on_issue:
            self.on_issue(self)
        return outcome

    def _cross_gap(self, step: int) -> None:
        """Before the reading of `step`: keep a way back from a leap, and start afresh if it outlasts the window."""
        assert self.pipeline
        if self.former and self.former.series.step > self.pipeline.series.step:
            known = loads_of(self.former, self.pipeline.series.step + 1)
            if known := {each: reading for each, reading in known.items() if each < step}:
                self.former = None  # It was no wrong clock after all: late readings have filled the time before it.
            for each, reading in known.items():
                self.take(each, *reading)
        live = self.pipeline
        if (ahead := step - live.series.step) > live.clock.horizon and live.series.window.age:
            is_over = ahead > len(live.series.window.load)
            self.former, self._parted_at = live if is_over else self.checkpoint.copy(live), step
            if is_over:
                self.start(live.grid._replace(first_step=step)).wants_snapshot = True

    def lived_since_leap(self, step: int) -> int | None:
        """If the step lies in a silence of over a week that the meter has crossed, how many steps ago that ended."""
        live, former = self.pipeline, self.former
        if live and former and former.series.step < step < self._parted_at - live.clock.horizon // 2:
            return live.series.step - self._parted_at
        return None

    def go_back(self, step: int) -> None:
        """Be again what the meter was before its clock leapt, and take the readings that have come since for then."""
        live, former = self.pipeline, self.former
        assert live
        assert former
        late = self.backfill.readings | loads_of(live, former.series.step + 1)
        self.backfill, self._parted_at = Backfill(), step
        self._replace(live, former, {each: reading for each, reading in late.items() if each < step}, "resumed")
        self.former = live
        if self.schedule:
            self.schedule.drop_after(former.clock.index(step) // former.clock.per_day + 1)

    def _review(self, live: Pipeline, day: Day, miss: float) -> None:
        """Go back to the former pipeline if that fits the day far better; or start again after a long disagreement."""
        former, series = self.former, live.series
        is_parted = former and former.grid.first_step < live.grid.first_step
        if former and is_parted and 0 < day.steps.start - former.series.step < len(series.window.load):
            fit = min(mean_miss(day.loads, usual) for usual in former.series.last_weeks(day.steps))
            is_sound = former.series.width < _FORMER_RANGES * np.nanmax(np.abs(day.loads))
            if is_sound and fit < min(TIMES_WORSE * day.missed, miss / 2) and former.ensemble.expected_miss() < miss:
                loads, self.former = _like(day, loads_of(live, day.steps.start - live.clock.per_day)), None
                return self._replace(live, former, loads, "resumed")
        if live.disagreement.has_lasted and len(day.steps) == live.clock.per_day:
            loads = _like(day, loads_of(live, live.disagreement.since - len(day.steps)), live.disagreement.since)
            if series.window.age > max(former.series.window.age if former else 0, _WORTH_DAYS * len(day.steps)):
                self.former, self._parted_at = live, series.step
            self._replace(live, self._build(live.grid._replace(first_step=min(loads))), loads, "started_again")
        return None

    def _replace(self, live: Pipeline, successor: Pipeline, loads: Loads, event: str) -> None:
        """The `successor` learns these loads, and takes over the live pipeline's record."""
        successor.listener = None
        successor.retraining.finish()
        Replay(successor, loads).run()
        successor.disagreement.dismiss()
        if successor.series.step == live.series.step:
            successor.errors.restore(live.errors.state())
        successor.events.counts = dict(live.events.counts)
        successor.events.add(event)
        self._begin(successor).wants_snapshot = True

    def _take_past(self, pipeline: Pipeline, step: int, load: float, weather: Weather) -> Outcome:
        if step >= pipeline.grid.first_step:
            outcome = pipeline.repair(step, load, weather, learn=not self.checkpoint.covers(step))
            self.pipeline = self.checkpoint.revised(pipeline, step, load, weather, outcome)
            return outcome
        if not self.backfill.add(step, load, weather):
            return Outcome.DUPLICATE
        if step + 1 == pipeline.grid.first_step:
            self.history |= self.backfill.take(pipeline.series)
        return Outcome.LATE

    def learn_history(self, steps: float) -> bool:
        """Start again from `history`, for so many steps. True once that is done, and has replaced the pipeline."""
        live = self.pipeline
        assert live
        if self._replay is None:
            readings = self.history | loads_of(live)
            self._replay = Replay(self._build(live.grid._replace(first_step=min(self.history))), readings)
        if not self._replay.run_slice(steps):
            return False
        pipeline = self._begin(self._replay.pipeline)
        pipeline.events.take_deliveries(live.events)
        pipeline.retraining.restart(pipeline.series.step + 1)
        pipeline.wants_snapshot = True
        return True

    def _begin(self, pipeline: Pipeline) -> Pipeline:
        self.pipeline, self.checkpoint, self.history, self._replay = pipeline, Checkpoint(self._build), {}, None
        pipeline.listener = self.listener
        return pipeline

    def expect_outside(self, forecast: OutsideForecast) -> bool:
        """Take somebody else's forecast. False if it was known."""
        pipeline = self.pipeline if self.pipeline and self.pipeline.series.window.age else None
        if (is_new := self.issues.add(forecast)) and pipeline:
            pipeline.refresh()
        return is_new

    def apply(self, effects: Sequence[Effect]) -> None:
        """Take on, replace or withdraw effects. Where they reach into the past, the window is repaired."""
        spans = [each for effect in effects for each in (effect, self.effects.known_as(effect)) if each and each.kind]
        pipelines = [
            each for each in (self.pipeline, self.checkpoint.behind, self.former) if each and each.series.window.age
        ]
        changes = []
        for pipeline in pipelines if spans else ():
            _, phase, first = pipeline.grid
            edges = [(stamp - phase) // pipeline.grid.interval for each in spans for stamp in (each.start, each.end)]
            loads = loads_of(pipeline, max(min(edges) - pipeline.clock.per_day, first))
            has_levels = pipeline.series.level.since >= min(edges) - pipeline.clock.per_day > first
            touched = {
                step: load for step, (load, _) in loads.items() if has_levels or min(edges) <= step <= max(edges)
            }
            changes.append((pipeline, touched, edges))
        self.effects.put(effects)
        for pipeline, touched, edges in changes:
            pipeline.reinterpret(touched, edges)

    def _forget_the_past(self) -> None:
        assert self.pipeline
        clock, series = self.pipeline.clock, (self.former or self.pipeline).series
        oldest = min(series.step, self.pipeline.series.step) - len(series.window.load) - clock.horizon
        self.effects.forget(clock.stamp(oldest))
        if self.issues.of:
            self.pipeline.ensemble.complete()
            origin = (self.checkpoint.behind or self.pipeline).series.step
            self.issues.forget(clock.stamp(origin), clock.stamp(origin - WEEKS * clock.horizon))

    def expect(self, forecast: WeatherForecast) -> None:
        """Take a forecast of the meter's weather or inputs."""
        pipeline = self.pipeline if self.pipeline and self.pipeline.series.window.age else None
        oldest = self.checkpoint.behind or pipeline
        sound = self.weather.receive(forecast, oldest.clock.stamp(oldest.series.step) if oldest else 0)
        if pipeline and not forecast.weather.keys().isdisjoint(self.weather.variables):
            if not sound:
                pipeline.events.add("impossible_weather")
            pipeline.expect_weather()

    def readings(self, interval: int | None = None) -> Iterator[Reading]:
        """What the window holds. For a shorter `interval`, each reading is repeated over the time that it covers."""
        if self.pipeline and self.pipeline.series.window.age:
            clock = self.pipeline.clock
            for step, (load, weather) in loads_of(self.pipeline).items():
                for part in range(0, clock.interval, interval or clock.interval):
                    yield Reading(self._meter, clock.stamp(step) + part, load, weather)

    def state(self) -> State:
        pipeline = self.pipeline
        begun = pipeline.state() if pipeline and pipeline.series.window.age else None
        grid = pipeline and list(pipeline.grid)
        return (
            super().state()
            | {"grid": grid, "pipeline": begun, "checkpoint": self.checkpoint.state()}
            | {"former": self.former and [self.former.grid.first_step, self.former.state()]}
        )

    def restore(self, state: State) -> None:
        super().restore(state)
        if state["grid"] is not None:
            interval, phase, first_step = grid = Grid(*map(int, state["grid"]))
            expect(
                interval in INTERVALS and 0 <= phase < interval and -1 <= first_step <= MAX_STAMP // interval, "grid"
            )
            pipeline = self.start(grid)
            if state["pipeline"] is not None:
                pipeline.restore(state["pipeline"])
            if state["checkpoint"] is not None:
                self.checkpoint.restore_behind(state["checkpoint"], pipeline)
            if state["former"] is not None:
                self.former = self._build(grid._replace(first_step=int(state["former"][0])))
                self.former.restore(state["former"][1])


def _like(day: Day, loads: Loads, since: int | None = None) -> Loads:
    """The loads from `since` on, by default the day's; and back from there, those that are in the day's range."""
    first, (low, high) = since or day.steps.start, (np.nanmin(day.loads), np.nanmax(day.loads))
    while (load := loads.get(first - 1, (np.nan,))[0]) != loads.get(first - 2, (np.nan,))[0]:
        if not max(2 * low - high, low / 2 if low > 0 else -np.inf) <= load <= 2 * high - low:
            break
        first -= 1
    # Two spells of garbage can follow each other.
    wild = [step for step, (load, _) in loads.items() if abs(load) > _WILD * max(abs(low), abs(high))]
    last_unlike = max([first - 1, *wild])
    return {step: reading for step, reading in loads.items() if step > last_unlike}
