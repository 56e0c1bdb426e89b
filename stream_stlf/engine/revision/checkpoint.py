"""When late, corrected and shuffled readings are replayed, and from where."""

from collections.abc import Callable

from stream_stlf.core.messages import Weather
from stream_stlf.core.state import State, Stateful, copied, stored
from stream_stlf.engine.clock import Grid
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.revision.replay import Loads, Replay
from stream_stlf.models.base import Parameters

MAX_DAYS = 8
"""How far behind the origin a checkpoint may be."""

_HABIT_HOURS, _MAX_HABIT_HOURS, _HABIT_HALF_LIFE_DAYS = 3.0, 48.0, 4.0
"""A meter keeps a checkpoint while a fading count of its late and corrected hours is at least the first of these."""
_ZERO_HABIT_HOURS = 4.5
"""A sudden zero may be a stand-in, so it raises the count to this, which lasts for two days."""
_PATIENCE_DAYS = 2
"""How long a replay waits for a batch to be complete."""
_REPLAYS_PER_STEP, _COPY_STEPS = 1.75, 12
"""The bound on cost: the replayed steps that each new step pays for, and what copying a pipeline counts as."""


class Checkpoint(Stateful):
    """A second pipeline, `behind` the live one, and the readings since. Only a feed that revises its past has one.

    A late reading or a correction is put into the live window at once. When its batch looks complete, the live pipeline
    is replaced by a replay from the checkpoint, as if the readings had come once, in order and right.
    """

    _fixed = stored(habit="_habit", allowance="_allowance", overlap="_overlap", replayed_at="_replayed_at")

    def __init__(self, build: Callable[[Grid], Pipeline]) -> None:
        self._build = build
        self.behind: Pipeline | None = None
        self._habit = self._allowance = 0.0
        self._replayed_at, self._overlap = 0, 0
        """Up to where the last replay had every reading, and how far before it the next batch is expected to reach."""
        self._readings: Loads = {}
        self._promoted: dict[int, dict[str, Parameters]] = {}
        self._revised: set[int] = set()

    @property
    def expects_disorder(self) -> bool:
        return self._habit >= _HABIT_HOURS

    def covers(self, step: int) -> bool:
        """Whether a replay will learn this step."""
        return self.behind is not None and step > self.behind.series.step

    def before_advance(self, live: Pipeline, step: int, load: float) -> Pipeline:
        """The pipeline to give the reading of a new step to: the live one, or its replay."""
        series, day = live.series, live.clock.per_day
        if load == 0.0 < series.level.load(series.low) and series.window.age >= day:
            self._habit = max(self._habit, _ZERO_HABIT_HOURS)
        if not self._habit:
            return live
        if self._revised and (not self._holes(live) or series.step - min(self._revised) > _PATIENCE_DAYS * day):
            live = self._replayed(live)
        self._habit *= 0.5 ** ((step - series.step) / day / _HABIT_HALF_LIFE_DAYS)
        if self.behind and not (self.expects_disorder and step - self.behind.series.step <= MAX_DAYS * day):
            self.behind, self._readings, self._promoted, self._revised = None, {}, {}, set()
        if self.expects_disorder and self.behind is None and step - series.step <= MAX_DAYS * day:
            self.behind, self._replayed_at = self.copy(live), series.step
            self._allowance = max(self._allowance, _COPY_STEPS)
        if self._habit < 0.1:
            self._habit = 0.0
        return live

    def advanced(self, live: Pipeline, steps: int, load: float, weather: Weather) -> None:
        """The live pipeline has moved on by so many steps, to this reading."""
        if self.behind:
            self._readings[live.series.step] = load, weather
            self._promoted |= live.promoted
            self._allowance = min(self._allowance + _REPLAYS_PER_STEP * steps, 2.0 * MAX_DAYS * live.clock.per_day)

    def revised(self, live: Pipeline, step: int, load: float, weather: Weather, outcome: Outcome) -> Pipeline:
        """The live pipeline has taken a reading of its past. Returns it, or its replay if the batch looks complete."""
        if outcome is not Outcome.DUPLICATE:
            self._habit = min(self._habit + 24 / live.clock.per_day, _MAX_HABIT_HOURS)
        if self.behind is None or (outcome is Outcome.DUPLICATE and not self._revised):
            return live
        if self.covers(step):
            self._readings[step] = load, {**self._readings.get(step, (load, {}))[1], **weather}
        else:
            self.behind.repair(step, load, weather)
        was_known, origin = step in self._revised, live.series.step
        self._revised.add(step)
        if outcome is Outcome.LATE:
            complete = not self._holes(live)
        else:
            rises_to_origin = step == origin and step - 1 in self._revised and not was_known
            complete = rises_to_origin or len(self._revised) >= origin - self._replayed_at
        return self._replayed(live) if complete else live

    def state(self) -> State:
        return super().state() | {
            "behind": self.behind and self.behind.state(),
            "readings": self._readings,
            "promoted": self._promoted,
            "revised": sorted(self._revised),
        }

    def restore_behind(self, state: State, live: Pipeline) -> None:
        """Take on a `state()`, behind this pipeline."""
        self.restore(state)
        if state["behind"] is not None:
            self.behind = self._build(live.grid)
            self.behind.restore(state["behind"])
        self._readings = {
            int(step): (float(load), dict(weather)) for step, (load, weather) in state["readings"].items()
        }
        self._promoted, self._revised = dict(state["promoted"]), set(map(int, state["revised"]))

    def _holes(self, live: Pipeline) -> list[int]:
        """The steps since the last replay whose readings may yet come."""
        first = max(self._replayed_at, live.series.step - _PATIENCE_DAYS * live.clock.per_day) + 1
        return [step for step in range(first, live.series.step) if step not in self._readings]

    def _replayed(self, live: Pipeline) -> Pipeline:
        """The replay, if the allowance covers it. The checkpoint moves up to where the next batch should begin."""
        assert self.behind
        behind, origin = self.behind, live.series.step
        cost = origin - behind.series.step + _COPY_STEPS
        if cost > self._allowance or origin == behind.series.step:
            return live
        self._allowance -= cost
        self._overlap = min(max(self._replayed_at + 1 - min(self._revised), 0), MAX_DAYS * live.clock.per_day // 2)
        self._replayed_at, self._revised = min([origin + 1, *self._holes(live)]) - 1, set()
        behind.expect_weather()
        Replay(behind, self._readings, self._promoted).run(self._replayed_at - self._overlap)
        self._readings = {step: each for step, each in self._readings.items() if step > behind.series.step}
        self._promoted = {step: each for step, each in self._promoted.items() if step > behind.series.step}
        replay = self.copy(behind)
        Replay(replay, self._readings, self._promoted).run(origin)
        replay.succeed(live)
        return replay

    def copy(self, pipeline: Pipeline) -> Pipeline:
        """Training is the live pipeline's business."""
        copy = self._build(pipeline.grid)
        copy.restore(copied(pipeline.state()))
        copy.ensemble.members.copy_custom(pipeline.ensemble.members)
        copy.retraining.finish()
        return copy
