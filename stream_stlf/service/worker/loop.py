"""A worker: its share of the topic's partitions, from Kafka through the engine into Redis."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import ResponseError

from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.scoring.drift import preload_detector
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.base import TrainedModel
from stream_stlf.models.registry import model_class
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.consumer import Assignment, GroupConsumer
from stream_stlf.service.broker.outbox import Outbox
from stream_stlf.service.broker.topics import FORECAST_BYTES
from stream_stlf.service.edits import Edits
from stream_stlf.service.monitoring.probes import Probes, Unread
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import EVERYTHING, NOTHING, Directory, DirectoryView, Order, Position
from stream_stlf.service.store.keys import scope_of
from stream_stlf.service.store.outage import Backoff
from stream_stlf.service.store.partition_store import PartitionStore, Superseded
from stream_stlf.service.worker.batch import Batch, BatchSaver
from stream_stlf.service.worker.context import ReloadNeeded, WorkerContext
from stream_stlf.service.worker.counters import Counters
from stream_stlf.service.worker.ownership import CAUSES, Ownership
from stream_stlf.service.worker.partition import Partition
from stream_stlf.service.worker.peers import Peers
from stream_stlf.service.worker.trainers import Trainers
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import PRODUCTION, KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.values import seconds

log = logging.getLogger(__name__)

_IDLE_WAIT, _BLOCKED_WAIT = 0.1, 0.015
_SYNC_EVERY, _VERIFY_EVERY = 0.2, 1.0
_LONGEST_TURN = 0.25


def check_live(fleet: FleetSettings) -> None:
    """Raise `SettingsError` unless a worker can run with these settings."""
    check_settings(fleet)
    if any(variant.weather == "perfect" for variant in fleet.variants()):
        raise SettingsError("--weather perfect is for files only: a worker cannot see tomorrow's observations")


class Worker:
    """A worker. `run` does all the work on one thread. Other threads may read the meters while they hold `lock`."""

    def __init__(self, kafka: KafkaSettings, redis: RedisSettings, settings: WorkerSettings, edits: Edits) -> None:
        check_live(fleet := edits.fleet)
        outputs = [kafka.dead_topic, settings.forecast_topic or "", settings.schedule_topic or ""]
        if len({kafka.topic, *filter(None, outputs)}) <= len(list(filter(None, outputs))):
            raise SettingsError(
                "--forecast-topic, like --schedule-topic, must be another topic than the worker's others"
            )
        self.edits, self._namespace = edits, redis.namespace
        clients, self.connection = Clients(kafka), Connection(redis)
        clients.wants_append_time = any(each.gate == "arrival" for each in fleet.variants())
        self.settings, self.counters, self.lock = settings, Counters(), threading.Lock()
        members = {name for variant in fleet.variants() for name in variant.models}
        self.trained_models = [name for name in members if issubclass(model_class(name), TrainedModel)]
        self.stopping = threading.Event()
        self.owned: dict[int, Ownership] = {}
        self.redis = Backoff(self.connection)
        scope = self._scope = scope_of(settings.group, kafka.topic)
        self._directory = Directory(self.connection, scope)
        self._outboxes = (
            Outbox(clients, "dead letters", outputs[0], 1),
            Outbox(clients, "forecasts", outputs[1], kafka.partitions, FORECAST_BYTES),
            Outbox(clients, "schedules", outputs[2], kafka.partitions),
        )
        self.peers = Peers(self.connection, scope, max(3 * _VERIFY_EVERY, seconds(settings.session_timeout)))
        self.trainers = Trainers(settings.trainers, seconds(settings.training_timeout), self.counters)
        saver = BatchSaver(self.connection, scope, self._directory, *self._outboxes, self.counters, self.peers)
        self._context = WorkerContext(settings, edits, clients, saver, self.trainers)
        self.consumer = GroupConsumer(clients, settings.group, seconds(settings.session_timeout), self.stopping)
        self._view = DirectoryView(b"", 0, {}, {}, {}, set())
        self._synced_at = self._checked_at = 0.0
        self.probes = Probes(seconds(settings.stall_timeout))
        self.lags: dict[int, int] = {}
        """The messages that are not saved, in this worker's partitions and in those that have no owner."""
        self.busy = False
        """Whether there is work in hand, which other threads should make way for."""
        self._saved: dict[int, Position] = {}
        """Each partition's position in Redis, as this worker last knew it."""

    def run(self) -> None:
        """Work until `stopping` is set. Then save what can be saved, and leave the group."""
        wait = 0.0
        try:
            while (
                self._namespace != PRODUCTION
                and not self.redis.attempt(self._keep_apart)
                and not self.stopping.wait(0.2)
            ):
                self.probes.turn(self.redis.problem.text, {})
            while not self.stopping.is_set():
                fetched = self.consumer.poll(wait)
                self._follow_assignments()
                for number, each in fetched.items():
                    self.owned[number].partition.receive(each)
                self.busy |= bool(fetched)  # for other threads to see during the work
                self.busy = self.redis.attempt(self._work)
                with self.lock:
                    self.busy |= self.trainers.turn()
                for number, ownership in self.owned.items():
                    self.consumer.set_full(number, ownership.partition.backlog.full)
                self.consumer.commit(self._offsets())
                self._note_progress()
                if not self.busy and self.probes.readiness() is None:
                    preload_detector()
                wait = 0 if self.busy else _BLOCKED_WAIT if self._blocked() else _IDLE_WAIT
            if self.redis.problem.text is None:
                self.redis.attempt(self._save_all)
            self.consumer.commit(self._offsets(), wait=True)
        finally:
            self.trainers.close()
            self.consumer.close()
            for outbox in self._outboxes:
                outbox.close()
            self.connection.close()

    def _keep_apart(self) -> bool:
        topics = self.peers.apart_from_production(self._namespace, (each.topic for each in self._outboxes))
        for outbox, topic in zip(self._outboxes, topics, strict=True):
            outbox.topic = topic
        return True

    def _work(self) -> bool:
        """Give each partition batches in turn, for a moment. Returns whether there may be more to do at once."""
        deadline = time.monotonic() + _LONGEST_TURN
        if self.redis.problem.text or time.monotonic() - self._checked_at > _VERIFY_EVERY:
            self._check_redis()
        for ownership in self._active():
            if ownership.partition.moves.awaited:
                self._step(ownership, self._claim)
        stale = self.redis.problem.text or time.monotonic() - self._synced_at > _SYNC_EVERY
        if stale or self._moving() or self._view.behind:
            self._sync_directory()
        worked, active = False, sorted(self._active(), key=lambda ownership: ownership.partition.progress_at)
        while active and time.monotonic() < deadline and not self.stopping.is_set():
            ownership = active.pop(0)
            if self._step(ownership, self._advance):
                worked = True
                if not ownership.partition.moves.awaited:
                    active.append(ownership)
        return worked

    def _check_redis(self) -> None:
        self.connection.ping()
        with suppress(ResponseError):  # Redis may be full, which the partitions' own writes will tell.
            self.peers.beat(self.edits.fleet.digest, [each.topic for each in self._outboxes[1:] if each.topic])
        if freed := self.peers.freed:
            for ownership in self.owned.values():
                ownership.partition.take_over_publishing(freed)
            self.peers.freed = set()
        waiting = {number for number, ownership in self.owned.items() if not ownership.started}
        self._saved |= {
            number: PartitionStore(self.connection, self._scope, number).position()
            for number in self.consumer.unowned | waiting
        }
        self._checked_at = time.monotonic()

    def _save_all(self) -> bool:
        for ownership in self._active():
            self._step(ownership, Partition.save)
        self.peers.leave()
        return False

    def _claim(self, partition: Partition) -> bool:
        if partition.save():
            partition.claim(self._room())
        return False

    def _advance(self, partition: Partition) -> bool:
        """Finish the last batch, and do one more."""
        ownership = self.owned[partition.number]
        if not partition.save():
            return False
        if partition.takeover.loaded and not ownership.started:
            self._start(ownership)
            return False  # What is arriving has to be synced first.
        with self.lock:
            self.trainers.turn()
            partition.unsaved = self._next_batch(ownership)
        if partition.unsaved:
            return partition.save()
        if time.monotonic() - ownership.verified_at > _VERIFY_EVERY:
            partition.store.verify()  # An idle partition, too, has to notice that Redis lost it.
            ownership.verified_at = time.monotonic()
        return False

    def _next_batch(self, ownership: Ownership) -> Batch | None:
        partition = ownership.partition
        if not partition.takeover.loaded:
            partition.roster.topic_id, registered = self.consumer.topic.id, partition.takeover.registered
            batch = partition.takeover.load(directory_complete=bool(self._synced_at) and not self._view.unregistered)
            if partition.takeover.registered != registered:
                self._synced_at = 0.0
            return batch
        unread = self.consumer.lag(partition.number, *partition.roster.position)
        return partition.next_batch(unread, lambda: not ownership.assignment or self.consumer.drained(partition.number))

    def _start(self, ownership: Ownership) -> None:
        partition, elapsed = ownership.partition, time.monotonic() - ownership.began
        if ownership.assignment:
            partition.roster.replayed_until = furthest = self.consumer.furthest(partition.number)
            if furthest > partition.roster.offset and ownership.cause != "lost":  # No worker saw it happen.
                log.warning("partition %d: %s", partition.number, CAUSES["lost"])
                ownership.cause = "lost"
            self.consumer.start(partition.number, *partition.roster.position)
        ownership.started, self._synced_at = True, 0.0
        self.counters.loads[ownership.cause] += 1
        if ownership.cause == "lost":
            self.counters.note_loss()
        self.counters.load_seconds.observe([elapsed])
        offset = (
            "the earliest offset"
            if partition.roster.position.offset is None
            else f"offset {partition.roster.position.offset}"
        )
        log.info(
            "partition %d: loaded in %.2f s; meters: %d; reading from %s",
            partition.number,
            elapsed,
            len(partition.roster.meters),
            offset,
        )

    def _step(self, ownership: Ownership, step: Callable[[Partition], bool]) -> bool:
        """Take the step, unless the partition turns out not to be as this worker holds it."""
        number = ownership.partition.number
        try:
            return self.owned.get(number) is ownership and step(ownership.partition)
        except Superseded as error:
            log.warning("partition %d: %s", number, CAUSES[error.cause])
            # By the end of a session Kafka has told a worker that was frozen which partitions are still its own.
            self._reload(number, error.cause, delay=seconds(self.settings.session_timeout) * (error.cause == "fenced"))
        except ReloadNeeded:
            self._reload(number, "failed", delay=1.0)
        return False

    def _sync_directory(self) -> None:
        owned = self.owned
        seen = {number: self._seen(ownership) for number, ownership in owned.items()}
        view = self._directory.sync(self.consumer.topic.partitions, seen, self._view.id)
        if not self._view.id:
            self._check_eviction()
        elif view.id != self._view.id:
            log.warning("%s", CAUSES["lost"])
            for number in self.owned:
                self._reload(number, "lost")
        for ownership in owned.values():
            ownership.partition.moves.note(view)
        self._view, self._synced_at = view, time.monotonic()

    def _seen(self, ownership: Ownership) -> Order | None:
        partition = ownership.partition
        if not ownership.started:
            return NOTHING if partition.takeover.registered and partition.number in self._view.unregistered else None
        if not (ownership.assignment and partition.number in self._view.behind and partition.moves.has_claimed):
            return None
        return EVERYTHING if self.consumer.drained(partition.number, ask=False) else partition.backlog.last

    def _check_eviction(self) -> None:
        with suppress(ResponseError):  # INFO may be closed to this user.
            policy = self.connection.client.info("memory").get("maxmemory_policy", "")
            if policy.startswith("allkeys"):
                log.warning("Redis may evict meters when it is full (%s); set maxmemory-policy noeviction", policy)

    def _follow_assignments(self) -> None:
        assignments, count = self.consumer.assignments, self.consumer.topic.partitions
        # A topic that is recreated with fewer partitions leaves meters behind, which someone has to hand over.
        retired = [number for number in range(count, self._view.partitions) if count and number % count in assignments]
        due: dict[int, Assignment | None] = {**dict.fromkeys(retired), **assignments}
        if gone := sorted(self.owned.keys() - due.keys()):
            log.info("partitions %s are no longer this worker's", gone)
            for number in gone:
                self.owned[number].partition.close()
            self.owned = {number: ownership for number, ownership in self.owned.items() if number in due}
        for number, assignment in due.items():
            if number not in self.owned or self.owned[number].assignment is not assignment:
                self._reload(number, "assigned")

    def _reload(self, number: int, cause: str, delay: float = 0.0) -> None:
        """Forget what is in memory of the partition, and load it from Redis."""
        if number in self.owned:
            self.owned[number].partition.close()
        self.consumer.stop(number)
        start = time.monotonic() + delay
        ownership = Ownership(Partition(number, self._context), self.consumer.assignments.get(number), cause, start)
        self.owned = {**self.owned, number: ownership}  # A new dict, because other threads walk the old one.

    def _active(self) -> list[Ownership]:
        now = time.monotonic()
        return [ownership for ownership in self.owned.values() if ownership.not_before <= now]

    def _room(self) -> int:
        held = sum(len(each.partition.roster.meters) for each in self.owned.values())
        return max(0, self.settings.max_meters - held)

    def _moving(self) -> bool:
        return any(each.partition.moves.awaited or each.partition.moves.others.requests for each in self.owned.values())

    def _blocked(self) -> bool:
        waiting = any(
            each.partition.waits_for or each.partition.backlog.entries or not each.started for each in self._active()
        )
        return self.redis.problem.text is None and (waiting or self._moving())

    def _offsets(self) -> dict[int, int]:
        return {
            number: offset
            for number, ownership in self.owned.items()
            if ownership.assignment
            and (offset := ownership.partition.roster.position.offset) is not None
            and ownership.partition.roster.position.topic_id == self.consumer.topic.id
        }

    def _note_progress(self) -> None:
        """Work out the lag, and tell the probes who waits for what."""
        waits = {number: Unread(self._saved.get(number), "they have no owner") for number in self.consumer.unowned}
        for number, ownership in self.owned.items():
            if ownership.assignment:
                if ownership.started:
                    self._saved[number] = ownership.partition.roster.position
                waits[number] = Unread(self._saved.get(number), ownership.partition.waits_for)
        # Without word from Redis, all that Kafka holds counts as unread.
        self.lags = {
            number: self.consumer.lag(number, *(wait.position or (None, ""))) for number, wait in waits.items()
        }
        undelivered = next(filter(None, (outbox.problem.text for outbox in self._outboxes)), None)
        outage = self.redis.problem.text or self.consumer.problem or undelivered or self._loading()
        self.probes.turn(outage, {number: wait for number, wait in waits.items() if self.lags[number]})

    def _loading(self) -> str | None:
        if not (loading := sorted(number for number, ownership in self.owned.items() if not ownership.started)):
            return None
        others = sorted(self._view.unregistered.difference(loading))
        return f"loading partitions {loading}" + (f", once the owners of {others} have reported" if others else "")
