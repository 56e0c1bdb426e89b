"""A worker: its share of the topic's partitions, from Kafka through the engine into Redis."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import ResponseError

from stream_stlf.engine.drift import preload_detector
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.base import TrainedModel
from stream_stlf.models.registry import model_class
from stream_stlf.service.backlog import Backlog
from stream_stlf.service.batch import Batch, Saver
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.dead_letters import Post
from stream_stlf.service.broker.feed import Assignment, Feed
from stream_stlf.service.holding import CAUSES, Holding
from stream_stlf.service.partition import Partition, Unsound, Workshop
from stream_stlf.service.store import keys
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import EVERYTHING, Directory, Order, Survey
from stream_stlf.service.store.ledger import Superseded
from stream_stlf.service.store.outage import Backoff
from stream_stlf.service.tally import Tally
from stream_stlf.service.trainers import Trainers
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.values import seconds, zone

log = logging.getLogger(__name__)

_IDLE_WAIT, _BLOCKED_WAIT = 0.1, 0.015
_SURVEY_EVERY, _VERIFY_EVERY = 0.2, 1.0
_LONGEST_TURN = 0.25


class Worker:
    """`run` does all the work on one thread. Other threads may read the meters while they hold `lock`."""

    def __init__(
        self, kafka: KafkaSettings, redis: RedisSettings, settings: WorkerSettings, fleet: FleetSettings
    ) -> None:
        if any(variant.weather == "perfect" for variant in fleet.variants()):
            raise SettingsError("--weather perfect is for files only: a worker cannot see tomorrow's observations")
        clients, self.connection = Clients(kafka), Connection(redis)
        self.settings, self.tally, self.lock = settings, Tally(), threading.Lock()
        members = {name for variant in fleet.variants() for name in variant.models}
        self.trained_models = [name for name in members if issubclass(model_class(name), TrainedModel)]
        self.stopping = threading.Event()
        self.holdings: dict[int, Holding] = {}
        self.redis = Backoff(self.connection)
        scope = keys.scope(settings.group, kafka.topic)
        self._directory, self._post = Directory(self.connection, scope), Post(clients)
        self.trainers = Trainers(settings.trainers, seconds(settings.training_timeout), self.tally)
        saver = Saver(self.connection, scope, self._directory, self._post, self.tally)
        self._workshop = Workshop(fleet, saver, self.trainers, settings.batch_size)
        self.feed = Feed(clients, settings.group, seconds(settings.session_timeout), self.stopping)
        self._surveyed = Survey(b"", 0, {}, {}, {})
        self._surveyed_at = 0.0
        self._turned_at = self._served_at = time.monotonic()

    def run(self) -> None:
        """Work until `stopping` is set. Then save what can be saved, and leave the group."""
        wait = 0.0
        try:
            while not self.stopping.is_set():
                fetched = self.feed.poll(wait)
                self._follow_assignments()
                for number, records in fetched.items():
                    self.holdings[number].partition.receive(records)
                busy = self.redis.attempt(self._work)
                with self.lock:
                    busy |= self.trainers.turn()
                for number, holding in self.holdings.items():
                    self.feed.set_full(number, holding.partition.backlog.full)
                self.feed.commit(self._offsets())
                self._note_progress()
                if not busy and self.readiness() is None:
                    preload_detector()
                wait = 0 if busy else _BLOCKED_WAIT if self._blocked() else _IDLE_WAIT
            if self.redis.problem is None:
                self.redis.attempt(self._save_all)
            self.feed.commit(self._offsets(), wait=True)
        finally:
            self.trainers.close()
            self.feed.close()
            self._post.close()
            self.connection.close()

    def readiness(self) -> str | None:
        """Why this worker is not serving its share, or None."""
        loading = [number for number, holding in self.holdings.items() if not holding.started]
        unclaimed = self.feed.assignments.keys() - self.holdings.keys()
        problem = self.redis.problem or self.feed.problem or self._post.problem
        return problem or (f"loading partitions {sorted([*loading, *unclaimed])}" if loading or unclaimed else None)

    def health(self) -> str | None:
        """What has made no progress for `stall_timeout`, or None. Having nothing to do counts as progress."""
        limit = time.monotonic() - seconds(self.settings.stall_timeout)
        if self._turned_at < limit:
            return "the worker's loop is stuck"
        if self._served_at < limit:
            return f"no progress: {self.readiness()}"
        stalled = [number for number, holding in self.holdings.items() if holding.partition.progress_at < limit]
        return f"no progress in partitions {sorted(stalled)}" if stalled else None

    def _work(self) -> bool:
        """Give each partition batches in turn, for a moment. Returns whether there may be more to do at once."""
        deadline = time.monotonic() + _LONGEST_TURN
        for holding in self._held():
            if holding.partition.strangers:
                self._step(holding, self._claim)
        stale = self.redis.problem or time.monotonic() - self._surveyed_at > _SURVEY_EVERY
        if stale or self._moving() or self._surveyed.behind:
            self._survey()
        worked, active = False, sorted(self._held(), key=lambda holding: holding.partition.progress_at)
        while active and time.monotonic() < deadline and not self.stopping.is_set():
            holding = active.pop(0)
            if self._step(holding, self._advance):
                worked = True
                if not holding.partition.strangers:
                    active.append(holding)
        return worked

    def _save_all(self) -> bool:
        for holding in self._held():
            self._step(holding, Partition.save)
        return False

    def _claim(self, partition: Partition) -> bool:
        if partition.save():
            partition.claim(self._room())
        return False

    def _advance(self, partition: Partition) -> bool:
        """Finish the last batch, and do one more."""
        holding = self.holdings[partition.number]
        if not partition.save():
            return False
        if partition.loaded and not holding.started:
            self._start(holding)
            return False  # What is arriving has to be surveyed first.
        with self.lock:
            partition.unsaved = self._next_batch(holding)
        if partition.unsaved:
            return partition.save()
        if time.monotonic() - holding.verified_at > _VERIFY_EVERY:
            partition.ledger.verify()  # An idle partition, too, has to notice that Redis lost it.
            holding.verified_at = time.monotonic()
        return False

    def _next_batch(self, holding: Holding) -> Batch | None:
        partition = holding.partition
        if not partition.loaded:
            return partition.load()
        return (
            partition.adopt()
            or partition.consume()
            or partition.release(lambda: holding.assignment is None or self.feed.drained(partition.number))
        )

    def _start(self, holding: Holding) -> None:
        partition, elapsed = holding.partition, time.monotonic() - holding.began
        if holding.assignment:
            partition.topic_id = self.feed.topic.id
            self.feed.start(partition.number, *partition.position)
        holding.started, self._surveyed_at = True, 0.0
        self.tally.loads[holding.cause] += 1
        self.tally.load_seconds.observe([elapsed])
        offset = "the earliest offset" if partition.position.offset is None else f"offset {partition.position.offset}"
        log.info(
            "partition %d: %d meters loaded in %.2f s, at %s",
            partition.number,
            len(partition.residents),
            elapsed,
            offset,
        )

    def _step(self, holding: Holding, step: Callable[[Partition], bool]) -> bool:
        """Take the step, unless the partition turns out not to be as this worker holds it."""
        number = holding.partition.number
        try:
            return self.holdings.get(number) is holding and step(holding.partition)
        except Superseded as error:
            log.warning("partition %d: %s", number, CAUSES[error.cause])
            # By the end of a session Kafka has told a worker that was frozen which partitions are still its own.
            self._hold(number, error.cause, delay=seconds(self.settings.session_timeout) * (error.cause == "fenced"))
        except Unsound:
            self._hold(number, "failed", delay=1.0)
        return False

    def _survey(self) -> None:
        started = {number: holding for number, holding in self.holdings.items() if holding.started}
        seen = {number: self._seen(holding) for number, holding in started.items()}
        survey = self._directory.survey(self.feed.topic.partitions, seen, self._surveyed.id)
        if not self._surveyed.id:
            self._check_eviction()
        elif survey.id != self._surveyed.id:
            log.warning("%s", CAUSES["lost"])
            for number in self.holdings:
                self._hold(number, "lost")
        for holding in started.values():
            holding.partition.note(survey)
        self._surveyed, self._surveyed_at = survey, time.monotonic()

    def _seen(self, holding: Holding) -> Order | None:
        partition = holding.partition
        if not (holding.assignment and partition.number in self._surveyed.behind and partition.has_claimed):
            return None
        return EVERYTHING if self.feed.drained(partition.number, ask=False) else partition.backlog.last

    def _check_eviction(self) -> None:
        with suppress(ResponseError):  # INFO may be closed to this user.
            policy = self.connection.client.info("memory").get("maxmemory_policy", "")
            if policy.startswith("allkeys"):
                log.warning("Redis may evict meters when it is full (%s); set maxmemory-policy noeviction", policy)

    def _follow_assignments(self) -> None:
        assignments, count = self.feed.assignments, self.feed.topic.partitions
        # A topic that is recreated with fewer partitions leaves meters behind, which someone has to hand over.
        retired = [
            number for number in range(count, self._surveyed.partitions) if count and number % count in assignments
        ]
        due: dict[int, Assignment | None] = {**dict.fromkeys(retired), **assignments}
        if gone := sorted(self.holdings.keys() - due.keys()):
            log.info("partitions %s are no longer this worker's", gone)
            for number in gone:
                self.holdings[number].partition.close()
            self.holdings = {number: holding for number, holding in self.holdings.items() if number in due}
        for number, assignment in due.items():
            if number not in self.holdings or self.holdings[number].assignment is not assignment:
                self._hold(number, "assigned")

    def _hold(self, number: int, cause: str, delay: float = 0.0) -> None:
        """Forget what is in memory of the partition, and load it from Redis."""
        if number in self.holdings:
            self.holdings[number].partition.close()
        self.feed.stop(number)
        clock = zone(self.settings.clock) if self.settings.clock else None
        backlog = Backlog(number, clock, seconds(self.settings.max_ahead), self.settings.batch_size)
        start = time.monotonic() + delay
        holding = Holding(Partition(number, backlog, self._workshop), self.feed.assignments.get(number), cause, start)
        self.holdings = {**self.holdings, number: holding}  # A new dict, because other threads walk the old one.

    def _held(self) -> list[Holding]:
        now = time.monotonic()
        return [holding for holding in self.holdings.values() if holding.not_before <= now]

    def _room(self) -> int:
        held = sum(len(each.partition.residents) + len(each.partition.granted) for each in self.holdings.values())
        return max(0, self.settings.max_meters - held)

    def _moving(self) -> bool:
        return any(each.partition.strangers or each.partition.wants for each in self.holdings.values())

    def _blocked(self) -> bool:
        waiting = any(each.partition.backlog.entries or not each.started for each in self._held())
        return self.redis.problem is None and (waiting or self._moving())

    def _offsets(self) -> dict[int, int]:
        return {
            number: offset
            for number, holding in self.holdings.items()
            if holding.assignment
            and (offset := holding.partition.position.offset) is not None
            and holding.partition.position.topic_id == self.feed.topic.id
        }

    def _note_progress(self) -> None:
        now = self._turned_at = time.monotonic()
        if not (self.redis.problem or self.feed.problem):
            self._served_at = now
        for holding in self.holdings.values():
            partition = holding.partition
            # A training has a timeout of its own, and a slower partition answers for itself.
            if partition.awaits_others or (holding.started and not holding.lag) or holding.not_before > now:
                partition.progress_at = now
