"""A meter's pipeline through time: it starts, and may be replayed or start again."""

import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from stream_stlf.core.messages import MAX_STAMP, Reading, Weather, WeatherForecast, rows_of
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.clock import Grid
from stream_stlf.engine.decisions.schedule import Schedule
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import Listener, Pipeline
from stream_stlf.engine.revision.backfill import Backfill
from stream_stlf.engine.revision.checkpoint import Checkpoint
from stream_stlf.engine.revision.replay import Loads, Replay
from stream_stlf.engine.weather.sources import Sources
from stream_stlf.settings.meter import INTERVALS, MeterSettings


class Timeline(Stateful):
    """Takes one load for each step, in any order. `pipeline` is None until the intake has found the meter's grid."""

    _fixed = stored(weather_forecasts="weather", backfill="backfill", schedule="schedule")

    def __init__(self, meter: str, settings: MeterSettings, extra: Mapping[str, MemberFactory]) -> None:
        self._meter, self.weather = meter, Sources(settings)
        self._build = functools.partial(Pipeline, meter, self.weather, extra, settings=settings)
        self.pipeline: Pipeline | None = None
        self.listener: Listener | None = None
        self.on_issue: Callable[[Timeline], None] | None = None
        """Told of each forecast from a new origin. A replay issues none."""
        self.checkpoint, self.backfill = Checkpoint(self._build), Backfill()
        self.history: Loads = {}
        """Readings from before the first step, which have to be learned before another message is taken."""
        self._replay: Replay | None = None
        self.schedule = Schedule(settings.schedule) if settings.schedule else None

    def start(self, grid: Grid) -> Pipeline:
        """Begin afresh."""
        return self._begin(self._build(grid))

    def publish_with(self, settings: MeterSettings) -> None:
        """Take on settings that differ only in what is published."""
        self._build.keywords["settings"] = settings
        was, self.schedule = self.schedule, Schedule(settings.schedule) if settings.schedule else None
        if was and self.schedule:
            self.schedule.restore(was.state())
        for pipeline in filter(None, (self.pipeline, self.checkpoint.behind)):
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
        if ahead > len(self.pipeline.series.window.load):  # The silence has outlasted the window.
            self.start(self.pipeline.grid._replace(first_step=step)).wants_snapshot = True
        self.pipeline = pipeline = self.checkpoint.before_advance(self.pipeline, step, load)
        if self.schedule:
            self.schedule.before_advance(pipeline, step)
        outcome = pipeline.advance(step, load, weather)
        self.checkpoint.advanced(pipeline, ahead, load, weather)
        if self.schedule:
            self.schedule.advanced(pipeline)
        if self.on_issue:
            self.on_issue(self)
        return outcome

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
            since = {(each.stamp - live.grid.phase) // live.grid.interval: each for each in self.readings()}
            readings = self.history | {step: (each.load, each.weather) for step, each in since.items()}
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
            series, clock = self.pipeline.series, self.pipeline.clock
            kept = series.readings(series.step - len(series.window.load))
            weather = rows_of({name: values.tolist() for name, values in kept.weather.items()}, len(kept.loads))
            for row in np.flatnonzero(np.isfinite(kept.loads)).tolist():
                for part in range(0, clock.interval, interval or clock.interval):
                    yield Reading(self._meter, clock.stamp(kept.first + row) + part, kept.loads.item(row), weather[row])

    def state(self) -> State:
        pipeline = self.pipeline
        begun = pipeline.state() if pipeline and pipeline.series.window.age else None
        grid = pipeline and list(pipeline.grid)
        return super().state() | {"grid": grid, "pipeline": begun, "checkpoint": self.checkpoint.state()}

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
