"""A meter: its forecast is a pure function of its settings and of the messages that it has received, in order."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

import msgspec

from stream_stlf.engine import publishing, snapshot
from stream_stlf.engine.clock import Clock
from stream_stlf.engine.intake import Intake
from stream_stlf.engine.members import MemberFactory
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import EVENTS, Listener, Pipeline
from stream_stlf.engine.reconfiguring import carry_over, kept_readings
from stream_stlf.engine.scores import ErrorTable
from stream_stlf.engine.weather import WeatherForecasts
from stream_stlf.exceptions import SettingsError, SnapshotError
from stream_stlf.local_calendar import local_calendar
from stream_stlf.measures import MEASURES
from stream_stlf.messages import MAX_STAMP, Message, Reading
from stream_stlf.settings.meter import INTERVALS, MeterSettings
from stream_stlf.settings.values import seconds
from stream_stlf.state import State, expect
from stream_stlf.training.jobs import TrainingJob, TrainingResult

__all__ = ["ErrorTable", "Meter", "Outcome"]

_MESSAGES_BETWEEN_SNAPSHOTS = 500
_NO_MEMBERS: Mapping[str, MemberFactory] = {}


class Meter:
    """`extra` adds members beside those that the settings name."""

    settings: MeterSettings
    _intake: Intake

    def __init__(self, id: str, settings: MeterSettings, extra: Mapping[str, MemberFactory] = _NO_MEMBERS) -> None:
        self.id, self._extra = id, extra
        self.weather = WeatherForecasts()
        self.listener: Listener | None = None
        self._unsaved = 0
        self._configure(settings)

    @property
    def pipeline(self) -> Pipeline | None:
        """None until the first interval is complete."""
        pipeline = self._intake.pipeline
        return pipeline if pipeline and pipeline.window.age else None

    @property
    def origin(self) -> int | None:
        pipeline = self.pipeline
        return pipeline.clock.stamp(pipeline.step) if pipeline else None

    @property
    def interval(self) -> int | None:
        pipeline = self.pipeline
        return pipeline.clock.interval if pipeline else None

    @property
    def status(self) -> str:
        pipeline = self.pipeline
        return pipeline.status if pipeline else "warming"

    @property
    def counts(self) -> dict[str, int]:
        """How often each of `EVENTS` has happened."""
        pipeline = self.pipeline
        return pipeline.counts if pipeline else dict.fromkeys(EVENTS, 0)

    def receive(self, message: Message) -> Outcome:
        """Deliver the pending training result first if `awaits_training(message)`."""
        self._unsaved += 1
        if isinstance(message, Reading):
            if self.awaits_training(message):
                raise RuntimeError("this reading needs the result of the pending training job; deliver it first")
            outcome = self._intake.receive(message.stamp, (message.load, *message.weather), self._start)
            if outcome is not Outcome.DUPLICATE:
                self._review_training()
            return outcome
        if self.settings.weather == "past":
            self.weather.receive(message, self.origin)
            if pipeline := self.pipeline:
                pipeline.outlook.refresh(pipeline.step)
                pipeline.refresh()
        return Outcome.WEATHER

    @property
    def training_due(self) -> int | None:
        """The origin of the job that waits for its result."""
        pipeline = self._intake.pipeline
        if pipeline and pipeline.retraining.pending and pipeline.retraining.result is None:
            return pipeline.clock.stamp(pipeline.retraining.last)
        return None

    def training_job(self) -> TrainingJob:
        pipeline, origin = self.pipeline, self.training_due
        if pipeline is None or origin is None:
            raise RuntimeError("no training is due")
        models = pipeline.members.trained()
        window = pipeline.retraining.window_when_due(max(model.history_days for model in models.values()))
        return TrainingJob(
            self.id, origin, self.settings, window, {name: each.parameters for name, each in models.items()}
        )

    def deliver(self, result: TrainingResult) -> None:
        """The result of any other job than the one that is due is ignored."""
        if self.pipeline and result.origin == self.training_due:
            self.pipeline.retraining.result = result

    def awaits_training(self, message: Message) -> bool:
        if self.training_due is None or not isinstance(message, Reading):
            return False
        assert self.pipeline
        # One step more, because a change of pace can move a stamp into the next interval.
        return self.pipeline.retraining.takes_effect_by(self._intake.step_of(message.stamp) + 1)

    def forecast_json(self) -> bytes | None:
        pipeline = self.pipeline
        return publishing.forecast_json(self.id, pipeline) if pipeline else None

    def errors(self) -> ErrorTable | None:
        if (pipeline := self.pipeline) is None:
            return None
        minutes = tuple(lead * pipeline.clock.interval // 60 for lead in pipeline.leads)
        return ErrorTable((*pipeline.members.names, "blend"), minutes, MEASURES, pipeline.scores.values())

    def errors_json(self) -> bytes | None:
        table = self.errors()
        return publishing.errors_json(self.id, self.origin or 0, table) if table else None

    def latest(self) -> tuple[float, dict[int, tuple[float, float, float]]] | None:
        """The load at the origin and, by lead in minutes, the blend and its outer quantiles as issued for it."""
        if (pipeline := self.pipeline) is None:
            return None
        entries = pipeline.latest_due[pipeline.ledger.scored_rows, len(pipeline.members.names) :].tolist()
        minutes = (lead * pipeline.clock.interval // 60 for lead in pipeline.leads)
        return pipeline.latest_load, {
            lead: (row[0], row[1], row[-1]) for lead, row in zip(minutes, entries, strict=True)
        }

    def history(self) -> dict[str, Any] | None:
        pipeline = self.pipeline
        return publishing.history(self.id, pipeline) if pipeline else None

    def readings(self) -> Iterator[Reading]:
        """What the window still holds, one reading an interval."""
        return kept_readings(self.id, self.pipeline) if self.pipeline else iter(())

    @property
    def snapshot_due(self) -> bool:
        """Once or twice a day, staggered, and when a training has taken effect: no journal replays across one."""
        pipeline = self._intake.pipeline
        return self._unsaved >= _MESSAGES_BETWEEN_SNAPSHOTS or bool(pipeline and pipeline.wants_snapshot)

    def snapshot(self) -> bytes:
        pipeline, self._unsaved = self._intake.pipeline, 0
        state: State = {
            "meter": self.id,
            "settings": _spelled(self.settings),
            "weather": self.weather.state(),
            "intake": self._intake.state(),
            "grid": None,
        }
        if pipeline:
            pipeline.wants_snapshot = False
            state["grid"] = [pipeline.clock.interval, pipeline.clock.phase, pipeline.record.first_step]
            state["pipeline"] = pipeline.state() if self.pipeline else None
        return snapshot.pack(state)

    @classmethod
    def restore(cls, blob: bytes, settings: MeterSettings | None = None) -> Self:
        """The meter as it was stored, then carried over to `settings` if they are given."""
        state = snapshot.unpack(blob)
        try:
            meter = cls(str(state["meter"]), _parsed(state["settings"]))
            meter.weather.restore(state["weather"])
            if state["grid"] is not None:
                interval, phase, first_step = map(int, state["grid"])
                expect(
                    interval in INTERVALS and 0 <= phase < interval and -1 <= first_step <= MAX_STAMP // interval,
                    "grid",
                )
                meter._intake.pipeline = pipeline = meter._start(interval, phase, first_step)
                if state["pipeline"] is not None:
                    pipeline.restore(state["pipeline"])
            meter._intake.restore(state["intake"])
        except (SettingsError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, OSError) as error:
            raise SnapshotError(f"the snapshot does not describe a meter: {error!r}") from error
        if settings is not None:
            meter.reconfigure(settings)
        return meter

    def reconfigure(self, settings: MeterSettings) -> bool:
        """Keep the history, and rebuild from it what the new settings change. False if they are the same."""
        if settings is self.settings or settings == self.settings:
            self.settings = settings
            return False
        old, intake, pipeline, present = self.settings, self._intake, self.pipeline, self.interval
        self._configure(settings)
        if settings.weather == "none":
            self.weather = WeatherForecasts()
        interval = round(seconds(settings.interval)) if settings.interval else present
        same_inputs = (old.timezone, old.holidays, old.weather) == (
            settings.timezone,
            settings.holidays,
            settings.weather,
        )
        if pipeline and same_inputs and interval == present:
            self._intake.pipeline = self._start(
                pipeline.clock.interval, pipeline.clock.phase, pipeline.record.first_step
            )
            self._intake.restore(intake.state())
            carry_over(pipeline, self._intake.pipeline)
        else:
            self._start_again(intake, pipeline, interval)
        self._review_training()
        self._unsaved = _MESSAGES_BETWEEN_SNAPSHOTS
        return True

    def _start_again(self, intake: Intake, pipeline: Pipeline | None, interval: int | None) -> None:
        """Replay the window, and then the readings that had not reached it."""
        waiting = intake.opening
        if intake.settled:
            for reading in kept_readings(self.id, pipeline, interval) if pipeline else ():
                self._intake.receive(reading.stamp, (reading.load, *reading.weather), self._start)
            unfinished = (each for step, each in intake.samples.items() if not pipeline or step > pipeline.step)
            waiting = {stamp: sample for samples in unfinished for stamp, sample in samples.items()} | intake.held
        for stamp, sample in waiting.items():
            self._intake.receive(stamp, sample, self._start)
        if pipeline and self.pipeline:
            self.pipeline.counts = pipeline.counts

    def _configure(self, settings: MeterSettings) -> None:
        self.settings = settings
        self._calendar = local_calendar(settings.timezone, settings.holidays)
        self._intake = Intake(round(seconds(settings.interval)) if settings.interval else None, self._calendar)

    def _start(self, interval: int, phase: int, first_step: int) -> Pipeline:
        clock = Clock(interval, phase, self._calendar)
        pipeline = Pipeline(self.id, self.settings, clock, first_step, self.weather, self._extra)
        pipeline.listener, pipeline.wants_snapshot = self.listener, bool(self._intake.settled)
        return pipeline

    def _review_training(self) -> None:
        pipeline = self._intake.pipeline
        if pipeline and pipeline.step >= pipeline.retraining.next and pipeline.members.trained():
            pipeline.retraining.review(pipeline.step)


@functools.lru_cache(maxsize=256)
def _spelled(settings: MeterSettings) -> bytes:
    """In full, so that a later release with other defaults still reads the settings that the state was built with."""
    return msgspec.json.encode(settings)


@functools.lru_cache(maxsize=256)
def _parsed(spelled: bytes) -> MeterSettings:
    return MeterSettings.parse(msgspec.json.decode(spelled))
