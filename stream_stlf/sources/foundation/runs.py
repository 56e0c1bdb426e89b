"""`stlf foundation` on files, and live."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fnmatch import fnmatchcase
from typing import TextIO

from kafka.errors import KafkaError
from msgspec.structs import replace
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stream_stlf.core.codec import encode
from stream_stlf.core.history import History
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.offline import run_history
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.exceptions import SnapshotError, StlfError
from stream_stlf.files import csv_line
from stream_stlf.service.broker.clients import Clients, explain
from stream_stlf.service.broker.producer import Producer
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection
from stream_stlf.service.store.reader import Reader
from stream_stlf.settings.analysis import BacktestSettings, FoundationSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.values import MINUTE, seconds
from stream_stlf.sources.foundation.model import Foundation, Question

log = logging.getLogger(__name__)


def write_table(
    model: Foundation, histories: Sequence[History], fleet: FleetSettings, settings: FoundationSettings, out: TextIO,
    say: Callable[[str], None],
) -> None:  # fmt: skip
    """For `--outside`: each meter's forecasts through its history, each issued when its origin's interval ended."""
    said_at = 0.0
    out.write("meter,source,issued,timestamp,load\n")
    for history in histories:
        questions = _questions(history, fleet, settings)
        for done, (question, values) in enumerate(model.answer(questions, settings.at_once), 1):
            forecast = question.answered(values, question.stamps.start)
            start = forecast.meter, forecast.source, format_stamp(forecast.issued)
            out.writelines(
                csv_line((*start, format_stamp(at), load))
                for at, load in zip(forecast.stamps, forecast.loads, strict=True)
            )
            if done == len(questions) or time.monotonic() - said_at > 5:
                say(f"meter {history.meter!r}: {done} of {len(questions)} forecasts are done")
                said_at = time.monotonic()


def _questions(history: History, fleet: FleetSettings, settings: FoundationSettings) -> list[Question]:
    own, every, questions = fleet.of(history.meter), seconds(settings.every), list[Question]()
    first = BacktestSettings(score_from=settings.since).first_scored(own.timezone or "UTC")

    def ask(timeline: Timeline) -> None:
        pipeline = timeline.pipeline
        assert pipeline
        now, window = pipeline.clock.stamp(pipeline.series.step + 1), pipeline.series.window
        if (
            now >= first
            and window.age >= window.per_day
            and (not questions or now // every > questions[-1].stamps.start // every)
        ):
            questions.append(Question.of(history.meter, pipeline))

    run_history(history, replace(own, models=("shared",), blend=()), on_issue=ask)
    return questions


class Rounds:
    """Live: again and again, each matching meter's window from Redis, and its forecast to Kafka."""

    def __init__(
        self, model: Foundation, kafka: KafkaSettings, redis: RedisSettings, settings: FoundationSettings
    ) -> None:
        self._model, self._clients, self._redis, self._settings = model, Clients(kafka), redis, settings
        self.stopping, self._sent, self._done_at = threading.Event(), 0, 0.0
        self._problem: str | None = "starting"

    def run(self) -> None:
        """Until `stopping` is set. A round that fails, or finds no meter, is soon tried again."""
        every = seconds(self._settings.every)
        while not self.stopping.is_set():
            began = time.monotonic()
            try:
                wait = every if self.round() else min(every, 10)
            except StlfError as error:
                log.warning("%s", error)
                self._problem, wait = str(error), min(every, MINUTE)
            self.stopping.wait(began + wait - time.monotonic())

    def round(self) -> int:
        """Returns how many forecasts were sent. Raises `StlfError`."""
        before = self._sent
        try:
            with closing(Connection(self._redis)) as connection, Producer(self._clients) as producer:
                reader = Reader(connection)
                names = sorted(
                    each.meter for each in reader.meters(0, 10**9)[1] if fnmatchcase(each.meter, self._settings.match)
                )
                for question, values in self._model.answer(self._windows(reader, names), self._settings.at_once):
                    # It has seen no later load, so even a meter that reports late can use it from its next reading.
                    producer.send(
                        question.meter.encode(),
                        encode(question.answered(values, min(question.stamps.start, int(time.time())))),
                    )
                    self._sent += 1
                    if (done := self._sent - before) % self._settings.at_once == 0 or done == len(names):
                        log.info("%d of %d meters are forecast", done, len(names))
        except REDIS_ERRORS as error:
            raise StlfError(f"Redis at {self._redis.address}: {error}") from None
        except KafkaError as error:
            raise StlfError(f"Kafka at {self._clients.address}: {explain(error)}") from None
        self._problem, self._done_at = None, time.time()
        return self._sent - before

    def health(self) -> str | None:
        """No outage is a reason for a restart."""
        return None

    def readiness(self) -> str | None:
        return self._problem

    def collect(self) -> Iterator[Metric]:
        """Its metrics."""
        yield CounterMetricFamily("stlf_foundation_forecasts", "Forecasts sent.", self._sent)
        yield GaugeMetricFamily("stlf_foundation_round_timestamp_seconds", "When a round last ended.", self._done_at)

    def _windows(self, reader: Reader, names: list[str]) -> Iterator[Question]:
        for name in names:
            if self.stopping.is_set():
                return
            try:
                meter = reader.meter(name)
            except SnapshotError as error:
                log.warning("meter %r is left out: %s", name, error)
                continue
            if meter and meter.status != "sparse" and (pipeline := meter.pipeline):
                yield Question.of(name, pipeline)
