"""A meter: its forecast is a pure function of its settings and of the messages that it has received, in order.

run ─▶ Intake ─────────────▶ Timeline ─▶ Pipeline.advance: clean ▸ score ▸ learn ▸ forecast
       order, average           └ late ─▶ Pipeline.repair, and later a Replay
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import msgspec
import orjson

from stream_stlf.core.codec import Reason
from stream_stlf.core.messages import Effect, Message, OutsideForecast, Reading, WeatherForecast
from stream_stlf.core.place import Place
from stream_stlf.engine import publishing
from stream_stlf.engine.decisions.explanation import explanation
from stream_stlf.engine.decisions.schedule import day_document
from stream_stlf.engine.events import EVENTS
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.intake.intake import Intake
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.engine.storage import snapshot, stored_settings
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.exceptions import MessageError, SettingsError, SnapshotError
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, seconds
from stream_stlf.training.jobs import TrainingJob, TrainingResult

__all__ = ["STATUSES", "ErrorTable", "Meter", "Outcome"]

STATUSES = ("ok", "warming", "fallback", "doubt", "sparse")

_MESSAGES_BETWEEN_SNAPSHOTS = 500
_SHARES_KEPT = 8 * 96
_MONTH = 30 * DAY
_NO_MEMBERS: Mapping[str, MemberFactory] = {}
_READ_INTO_THE_WINDOW = ("timezone", "holidays", "weather")
"""The settings under which the window itself was made. When one changes, its readings are replayed."""


class Meter:
    """The forecaster of one meter. `extra` adds members, by name, to those in the settings."""

    settings: MeterSettings
    timeline: Timeline
    _intake: Intake

    def __init__(self, id: str, settings: MeterSettings, extra: Mapping[str, MemberFactory] = _NO_MEMBERS) -> None:
        self.id, self._extra, self._unsaved = id, extra, 0
        self.place: Place | None = None
        """Kept for a worker: which messages in Kafka it has had."""
        self._site = NO_SITE.token
        self._shares: dict[int, float] = {}
        """For a portfolio: by stamp, how much of each recent total was really read."""
        self._configure(settings)

    def take(self, run: Sequence[Message], site: Site = NO_SITE, times: Sequence[float] = ()) -> list[Outcome]:
        """Take a run of messages, with the meter's site as it is at that place in the stream.

        It stops short for what takes long, which is the caller's to arrange: a training that the next message
        `awaits_training`, and `learn_history`. Where a run is cut changes nothing.
        `times` are those at which the messages really arrived, if that is known.
        """
        timeline, outcomes = self.timeline, list[Outcome]()
        timeline.weather.site, self._site = site, site.token
        for message in run:
            if timeline.history or self.awaits_training(message):
                break
            if timeline.schedule:
                timeline.schedule.now = times[len(outcomes)] if times else None
            if isinstance(message, Reading):
                outcomes.append(outcome := self._intake.receive(message))
                if message.share is not None:
                    self._note_share(message.stamp, message.share)
                if outcome is not Outcome.DUPLICATE and timeline.pipeline:
                    timeline.pipeline.review_training()
            else:
                outcomes.append(self._take_other(message))
        if not timeline.history:  # Or each meter would keep another of a site's many states alive.
            timeline.weather.site = NO_SITE
        self._unsaved += len(outcomes)
        return outcomes

    def _take_other(self, message: WeatherForecast | Effect | OutsideForecast) -> Outcome:
        timeline = self.timeline
        if isinstance(message, OutsideForecast):
            if message.source in self._extra:
                raise MessageError(Reason.BAD_NAME, f"{message.source!r} cannot name a source: it is a member")
            return Outcome.OUTSIDE if timeline.expect_outside(message) else Outcome.DUPLICATE
        if isinstance(message, Effect):
            if timeline.effects.known_as(message) == (message if message.kind else None):
                return Outcome.DUPLICATE
            timeline.effects.check_room(message)
            timeline.apply([message])
            return Outcome.EFFECT
        if self.settings.weather != "perfect":
            timeline.expect(message)
        return Outcome.WEATHER

    def _note_share(self, stamp: int, share: float) -> None:
        self._shares[stamp] = share
        if len(self._shares) > _SHARES_KEPT:
            self._shares = dict(sorted(self._shares.items())[-_SHARES_KEPT * 7 // 8 :])

    def close_gate(self, gate: int, site: Site, is_real: bool) -> None:
        """Freeze tomorrow from all that has arrived. No journal records this."""
        if (schedule := self.timeline.schedule) and schedule.by_arrival and self._forecasting:
            self.take_up(site)
            schedule.close(self._forecasting, gate, is_real)

    def keep_schedules(self, published: bytes | None) -> None:
        """Those in an earlier `schedule_json` stand, whatever this state has made of their days."""
        if published and self.timeline.schedule:
            self.timeline.schedule.keep(published, self.pipeline)

    def receive(self, message: Message, site: Site = NO_SITE) -> Outcome:
        """Take one message, which must not await a training, and do all that follows from it."""
        if not (outcomes := self.take((message,), site)):
            raise RuntimeError("this reading needs the result of the pending training job; deliver it first")
        self.learn_history()
        return outcomes[0]

    def learn_history(self, steps: float = math.inf) -> bool:
        """Learn up to so many steps of history that came after the meter had begun. True if none is left."""
        if self.timeline.history and self.timeline.learn_history(steps):
            assert self.pipeline
            self.pipeline.review_training()
            self._intake.settle()
            self.timeline.weather.site = NO_SITE
        return not self.timeline.history

    def take_up(self, site: Site) -> None:
        """Forecast with the site's newest weather now, as the next reading would. No journal records this."""
        if site.token is not self._site and self.pipeline:
            self.timeline.weather.site, self._site = site, site.token
            self.pipeline.expect_weather()
            self.timeline.weather.site = NO_SITE

    # What it knows

    @property
    def pipeline(self) -> Pipeline | None:
        """None until the first interval is complete."""
        pipeline = self.timeline.pipeline
        return pipeline if pipeline and pipeline.series.step >= pipeline.grid.first_step else None

    @property
    def _forecasting(self) -> Pipeline | None:
        """The same, but None while the meter is read too seldom."""
        return None if self._intake.is_sparse else self.pipeline

    @property
    def origin(self) -> int | None:
        pipeline = self.pipeline
        return pipeline.clock.stamp(pipeline.series.step) if pipeline else None

    @property
    def interval(self) -> int | None:
        return self.pipeline.clock.interval if self.pipeline else None

    @property
    def status(self) -> str:
        return "sparse" if self._intake.is_sparse else self.pipeline.status if self.pipeline else "warming"

    @property
    def counts(self) -> dict[str, int]:
        """How often each of `EVENTS` has happened."""
        return dict.fromkeys(EVENTS, 0) | (self.pipeline.events.counts if self.pipeline else {})

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of `EVENTS` that are recent."""
        return ("sparse",) if self._intake.is_sparse else self.pipeline.warnings if self.pipeline else ()

    def forecast_document(self) -> dict[str, Any] | None:
        """Ready for `publishing.as_json`."""
        pipeline = self._forecasting
        return publishing.forecast_document(self.id, pipeline) | self._labels() if pipeline else None

    def forecast_json(self) -> bytes | None:
        return publishing.as_json(document) if (document := self.forecast_document()) else None

    def _labels(self) -> dict[str, Any]:
        """The fields that only some meters have."""
        fields = {"unit": self.settings.unit, "share": self._shares.get(self.origin or 0)}
        return {name: value for name, value in fields.items() if value is not None}

    def summary(self, forecast: dict[str, Any] | None) -> dict[str, Any]:
        """Its row in the list of meters, given its `forecast_document`."""
        return publishing.summary(self.status, self.warnings, self.settings, forecast or {}) | self._labels()

    def errors(self) -> ErrorTable | None:
        pipeline, schedule = self.pipeline, self.timeline.schedule
        if pipeline is None:
            return None
        # One that has started again has kept its errors.
        began = 0 if "started_again" in pipeline.events.counts else pipeline.grid.first_step
        table = pipeline.rivals.joined(pipeline.errors.table(pipeline.clock.index(began) // pipeline.clock.per_day))
        return schedule.scored(table) if schedule else table

    def errors_json(self) -> bytes | None:
        table = self.errors()
        return publishing.errors_json(self.id, self.origin or 0, table) if table else None

    def latest(self) -> tuple[float, dict[int, tuple[float, float, float]]] | None:
        """The load at the origin and, by lead in minutes, the blend and its outer quantiles as issued for it."""
        pipeline = self.pipeline
        return (pipeline.latest_load, pipeline.errors.latest(pipeline.ensemble.issued.published)) if pipeline else None

    def history(self) -> dict[str, Any] | None:
        return publishing.history(self.id, self.pipeline, self._shares) if self.pipeline else None

    @property
    def last_gate(self) -> int | None:
        """When the newest schedule was frozen."""
        newest = self.timeline.schedule.newest if self.timeline.schedule else None
        return newest.gate if newest else None

    def schedule_json(self) -> bytes | None:
        schedule = self.timeline.schedule
        return schedule.json(self.id, self._of_schedules()) if schedule else None

    def take_fresh_schedules(self) -> list[bytes]:
        """The JSON of each day that has been frozen since this was last asked."""
        fresh = self.timeline.schedule.take_fresh() if self.timeline.schedule else ()
        documents = ({"meter": self.id, **day_document(*each), **self._of_schedules()} for each in fresh)
        return [orjson.dumps(each, option=orjson.OPT_SERIALIZE_NUMPY) for each in documents]

    def _of_schedules(self) -> dict[str, str]:
        return {"timezone": self.settings.timezone or "UTC"} | (
            {"unit": self.settings.unit} if self.settings.unit else {}
        )

    def explanation_json(self) -> bytes | None:
        pipeline = self._forecasting
        return orjson.dumps(explanation(self.id, pipeline), option=orjson.OPT_SERIALIZE_NUMPY) if pipeline else None

    def readings(self) -> Iterator[Reading]:
        """What the window still holds, one reading an interval."""
        return self.timeline.readings()

    def stand_for_history(self, time: int) -> None:
        """Count as having had every message that was sent by this Kafka `time`, and is not later than its readings."""
        self.place = Place(history_until=self._intake.newest, history_at=time, heard=time)

    # Training, which runs elsewhere

    @property
    def training_due(self) -> int | None:
        """The origin of the job that waits for its result."""
        pipeline = self.timeline.pipeline
        step = pipeline.retraining.waiting_since if pipeline else None
        return pipeline.clock.stamp(step) if pipeline and step is not None else None

    @property
    def holds_result(self) -> bool:
        """Whether a training's result has been delivered, and has yet to take effect. Snapshots do not keep it."""
        return self.pipeline is not None and self.pipeline.retraining.result is not None

    def training_job(self) -> TrainingJob:
        pipeline, origin = self.pipeline, self.training_due
        if pipeline is None or origin is None:
            raise RuntimeError("no training is due")
        models = pipeline.ensemble.members.trained()
        window = pipeline.retraining.window_when_due(max(model.history_days for model in models.values()))
        return TrainingJob(
            self.id, origin, self.settings, window, {name: each.parameters for name, each in models.items()}
        )

    def deliver(self, result: TrainingResult) -> None:
        """The result of any other job than the one that is due is ignored."""
        if self.pipeline and result.origin == self.training_due:
            self.pipeline.retraining.deliver(result)

    def awaits_training(self, message: Message) -> bool:
        if self.training_due is None or not isinstance(message, Reading):
            return False
        assert self.pipeline
        return self.pipeline.retraining.takes_effect_by(self._intake.furthest_step(message.stamp))

    # Storage

    @property
    def snapshot_due(self) -> bool:
        """Once or twice a day, staggered, and when a training has taken effect: no journal replays across one."""
        pipeline = self.timeline.pipeline
        return self._unsaved >= _MESSAGES_BETWEEN_SNAPSHOTS or bool(pipeline and pipeline.wants_snapshot)

    def snapshot(self) -> bytes:
        self._unsaved = 0
        over_by = 0
        if pipeline := self.timeline.pipeline:
            pipeline.wants_snapshot = False
            # What it knew before starting again reaches back two windows.
            over_by = ((self.origin or 0) // _MONTH - 1) * _MONTH - 2 * pipeline.series.window.days * DAY
        settings, events = stored_settings.spelled(self.settings, over_by)
        parts = {
            "timeline": self.timeline.state(),
            "intake": self._intake.state(),
            "place": self.place,
            "shares": self._shares,
        }
        return snapshot.pack({"meter": self.id, "settings": settings, "events": events, **parts})

    @classmethod
    def restore(
        cls,
        blob: bytes,
        settings: MeterSettings | None = None,
        extra: Mapping[str, MemberFactory] = _NO_MEMBERS,
        present: Callable[[str], MeterSettings] | None = None,
    ) -> Self:
        """The meter as it was stored, in any released format, then carried over to `settings` if they are given.

        Those, or the `present` ones of its id, give it back the old events that its snapshot has left out.
        """
        try:
            state = snapshot.unpack(blob)
            id, events = str(state["meter"]), state["events"]
            now = present(id) if present and events else settings
            meter = cls(id, stored_settings.parsed(state["settings"], events, now), extra)
            meter.timeline.restore(state["timeline"])
            meter._intake.restore(state["intake"])
            meter._shares = msgspec.convert(state["shares"], dict[int, float])
            meter.place = msgspec.convert(state["place"], Place | None)
        except (SettingsError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, OSError) as error:
            raise SnapshotError(f"the snapshot does not describe a meter: {error!r}") from error
        if extra and (pipeline := meter.pipeline):  # A user's member that stores nothing learns the window again.
            stored = state["timeline"]["pipeline"]["ensemble"]["members"]["models"]
            pipeline.ensemble.members.rebuild(pipeline.series.window, [name for name in extra if not stored[name]])
        if settings is not None:
            meter.reconfigure(settings)
        return meter

    def reconfigure(self, settings: MeterSettings) -> bool:
        """Keep the history, and rebuild from it what the new settings change. False if they are the same."""
        if settings is self.settings or settings == self.settings:
            self.settings = settings
            return False
        if not settings.models:  # It is only counted from now on.
            return False
        self._unsaved = _MESSAGES_BETWEEN_SNAPSHOTS
        self._follow_listed(settings.effects)
        if settings.learned == self.settings.learned:
            self.settings = settings
            self.timeline.publish_with(settings)
            return True
        old, intake, timeline = self.settings, self._intake, self.timeline
        pipeline, present = self.pipeline, self.interval
        self._configure(settings)
        self.timeline.weather.restore(timeline.weather.state())
        self.timeline.effects.restore(timeline.effects.state())
        self.timeline.issues.restore(timeline.issues.state())
        schedule, self.timeline.schedule = self.timeline.schedule, None  # A replay must not freeze days in hindsight.
        interval = round(seconds(settings.interval)) if settings.interval else present
        same_window = all(getattr(old, name) == getattr(settings, name) for name in _READ_INTO_THE_WINDOW)
        if pipeline and same_window and interval == present:
            self.timeline.succeed(timeline)
            self._intake.restore(intake.state())
        else:
            for reading in intake.hand_over(self._intake, interval):
                self._intake.receive_load(reading)
                self.learn_history()
            if pipeline and self.pipeline:
                self.pipeline.events.restore(pipeline.events.state())
        if schedule and timeline.schedule:
            schedule.restore(timeline.schedule.state())
        self.timeline.schedule = schedule
        if self.pipeline:
            self.pipeline.review_training()
        return True

    def _follow_listed(self, listed: tuple[Effect, ...]) -> None:
        """Apply the rows of `--events` that have changed. Deleting an effect that has ended changes nothing."""
        was, kept = set(self.settings.effects), {(each.name, each.start) for each in listed}
        now = (self.origin or 0) + (self.interval or 0)
        gone = [each for each in self.settings.effects if (each.name, each.start) not in kept and each.end > now]
        if changed := [
            *(Effect("", each.name, each.start) for each in gone),
            *(each for each in listed if each not in was),
        ]:
            self.timeline.apply(changed)

    def _configure(self, settings: MeterSettings) -> None:
        self.settings, self.timeline = settings, Timeline(self.id, settings, self._extra)
        self._intake = Intake(self.id, settings, self.timeline)
