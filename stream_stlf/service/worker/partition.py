"""One partition in a worker: loading its meters, feeding them, and passing them to and from other partitions."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice

from kafka.errors import KafkaError

from stream_stlf.core.codec import Reason
from stream_stlf.core.messages import Message, SiteWeather
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.exceptions import SettingsError, SnapshotError
from stream_stlf.service.broker.clients import explain
from stream_stlf.service.broker.consumer import Fetched
from stream_stlf.service.broker.dead_letters import dead_letter
from stream_stlf.service.broker.outbox import Outgoing
from stream_stlf.service.store.connection import REDIS_ERRORS
from stream_stlf.service.store.directory import (
    ARRIVING,
    NO_ROOM,
    NO_TRAIL,
    NOTHING,
    DirectoryView,
    MoveRequest,
    Order,
    Position,
    Trail,
    Transfer,
)
from stream_stlf.service.store.partition_store import (
    Change,
    PartitionStore,
    Superseded,
    departing,
    recording,
    replacing,
)
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.worker.backlog import Pending
from stream_stlf.service.worker.batch import Batch
from stream_stlf.service.worker.context import WorkerContext
from stream_stlf.service.worker.counters import DEAD_LETTER
from stream_stlf.service.worker.inheritance import Inheritance
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.rebuild import Rebuild
from stream_stlf.service.worker.sites import Sites
from stream_stlf.service.worker.unpublished import Unpublished

log = logging.getLogger(__name__)

SNAPSHOTS_AT_ONCE = 32
"""Bounds the size of a read or a write, and so how long Redis and the worker's loop are held up."""
_NAMES_AT_ONCE = 1000


class ReloadNeeded(Exception):
    """Memory holds part of a batch that cannot be finished. The partition has to be loaded again."""


class Partition:
    """A partition's meters in memory, one `Batch` at a time. Only `unsaved` is ahead of Redis, and is saved first."""

    def __init__(self, number: int, context: WorkerContext) -> None:
        self.number, self.backlog, self._context = number, context.backlog(number), context
        self._directory, self._trainers = context.saver.directory, context.trainers
        self.store = PartitionStore(context.saver.connection, context.saver.scope, number)
        self.position = Position(None, "")
        self.topic_id = ""
        """Of the topic that is being read, which `position` takes on with the first record."""
        self.meters: dict[str, LiveMeter] = {}
        self.unreadable: dict[str, str] = {}
        self.sites = Sites({})
        self.granted: set[str] = set()
        """Meters that have their home here, and no state yet."""
        self.awaited: dict[str, Order] = {}
        """Meters with messages in the backlog whose home is elsewhere or not known."""
        self.requests: Mapping[str, MoveRequest] = {}
        self.arriving: list[str] = []
        self.safe_until = NOTHING
        self.unsaved: Batch | None = None
        self.unpublished = Unpublished(context.settings.batch_size)
        self.waits_for: str | None = None
        """What the next message is waiting for, outside this partition."""
        self.registered = False
        """Whether the directory has been told of the meters that are stored here."""
        self._trails: dict[str, Trail] = {}
        self._lost: dict[str, Trail] = {}
        """Meters that moved here, and whose state Redis has lost since."""
        self._rebuild: Rebuild | None = None
        self._inheritance: Inheritance | None = None
        self._stored_sites: dict[str, bytes] = {}
        """The hash of sites, for as long as meters are being loaded."""
        self._acquired = False
        self._connects = 0
        self._fetched_to: int | None = None
        self.progress_at = time.monotonic()
        self._to_load: list[str] | None = None
        self._claimed_at = 0.0

    @property
    def loaded(self) -> bool:
        """Whether all its meters are in memory."""
        return self._to_load == [] and not self._lost

    @property
    def has_claimed(self) -> bool:
        """Whether the directory knows of every meter in the backlog."""
        return not self.awaited or self._claimed_at > 0

    def note(self, view: DirectoryView) -> None:
        """Take in what the directory says of this partition."""
        self.requests, self.arriving = view.requests.get(self.number, {}), view.arrivals[self.number]
        self.safe_until = view.safe_until(self.number)

    def receive(self, fetched: Fetched) -> None:
        """Put records into the backlog."""
        self._fetched_to = fetched.next_offset
        for meter, order in self.backlog.add(fetched.records).items():
            if not self._is_home(meter) and meter not in self.awaited:
                self.awaited[meter], self._claimed_at = order, 0.0

    def save(self) -> bool:
        """Save the last batch. Returns whether nothing is left unsaved."""
        if self.unsaved and self._context.saver.save(self.unsaved, self.store):
            self.position, self.unsaved, self.progress_at = self.unsaved.position, None, time.monotonic()
        elif self.unsaved:
            self.waits_for = "Kafka has yet to acknowledge dead letters or forecasts"
        return self.unsaved is None

    def load(self, directory_complete: bool) -> Batch | None:
        """The next step of taking the partition over. Meters are published again: the last owner may not have."""
        if not self._acquired:
            self.position, self._trails = self.store.acquire(), self.store.trails()
            self._stored_sites = self.store.sites()
            self.sites = Sites(self._stored_sites)
            batch, self._acquired = Batch(self.position, departures=self.store.leaving()), True
            return batch
        if not self.registered:
            self._register()
            return None  # The directory has to be seen again: this may have made it a new one.
        if self._to_load is None:
            return self._catch_up_with_moves() if directory_complete else None
        return self._load_some() if self._to_load else self._rebuild_some()

    def recheck(self) -> None:
        """After a new connection to Redis, make good what the directory may have lost, and plan to publish again."""
        if self._connects != self._context.saver.connection.connects:
            self.store.verify()
            if self._register():
                raise Superseded("lost")
            for live in self.meters.values():  # Their keys lie on any shard, and nothing tells whether one lost them.
                live.forget_publication()
            self.unpublished.start_over(self.meters)

    def republish(self) -> Batch | None:
        """The next forecasts that Redis lacks, when there is nothing else to do."""
        batch = self._publish_overdue(Batch(self.position))
        return batch if batch.publications or batch.changes else None

    def _rebuild_some(self) -> Batch | None:
        with self._rereading("lost meters"):
            rebuild = self._rebuild = self._rebuild or Rebuild(self._lost, self.topic_id, self._context)
            if not rebuild.done:
                return Batch(self.position) if rebuild.advance() else None
        batch, meters = Batch(self.position), list(islice(self._lost, SNAPSHOTS_AT_ONCE))
        for meter in meters:
            batch.changes += self._record(meter, self._lost.pop(meter))
        rebuilt = {meter: rebuild.meters.pop(meter) for meter in meters if meter in rebuild.meters}
        self.meters |= rebuilt
        self._context.saver.counters.rebuilt += len(meters)
        if not self._lost:
            rebuild.close()
        return self._close(batch, rebuilt.values())

    def _inherit_some(self) -> Batch:
        with self._rereading("sites"):
            inheritance = self._inheritance = self._inheritance or Inheritance(self.number, self._context)
            inheritance.advance()
        if inheritance.done:
            self.sites.inherit(inheritance.sites)
            self._inheritance = None
        return self._close(Batch(self.position), [])

    @contextmanager
    def _rereading(self, what: str) -> Iterator[None]:
        try:
            yield
        except (KafkaError, SettingsError) as error:
            log.warning("partition %d: its %s cannot be read from Kafka: %s", self.number, what, explain(error))
            raise ReloadNeeded from None

    def _load_some(self) -> Batch:
        assert self._to_load
        meters = self._to_load[-SNAPSHOTS_AT_ONCE:]
        homes = self._directory.claim(self.number, dict.fromkeys(meters))
        own = [meter for meter in meters if homes[meter] in (self.number, ARRIVING)]
        found = self.store.load(own, self._stored_sites)
        for meter in set(meters).difference(stored.meter for stored in found):
            log.warning("meter %r lives in partition %d; its copy in %d is ignored", meter, homes[meter], self.number)
        del self._to_load[-SNAPSHOTS_AT_ONCE:]
        return self._close(Batch(self.position), [live for each in found if (live := self._restore(each))])

    def claim(self, room: int) -> None:
        """Make this the home of new meters, and ask for the others. Those are asked for again each second."""
        if time.monotonic() - self._claimed_at < 1:
            return
        homes = self._directory.claim(self.number, self.awaited, room)
        self._claimed_at = time.monotonic()
        self.granted.update(meter for meter, home in homes.items() if home == self.number)
        if refused := {meter for meter, home in homes.items() if home == NO_ROOM}:
            self.backlog.refuse(refused, Reason.TOO_MANY_METERS, "the worker has reached --max-meters")
        self.awaited = {m: order for m, order in self.awaited.items() if homes[m] not in (self.number, NO_ROOM)}

    def consume(self) -> Batch | None:
        """Feed the meters from the backlog, up to a message that has to wait."""
        batch, touched, snapshots = Batch(self.position), dict[LiveMeter, None](), set[LiveMeter]()
        entries, requests, offset = self.backlog.entries, self.requests, None
        size, must_inherit = self._context.settings.batch_size, self.number > 0 and not self.sites.inherited
        self.waits_for, self._stored_sites, catching_up = None, {}, self.unpublished.catching_up
        while entries and len(batch.outcomes) < size and len(snapshots) + len(self.sites.unsaved) < SNAPSHOTS_AT_ONCE:
            entry = entries[0]
            if (message := entry.message) is None:
                batch.outcomes.append(DEAD_LETTER if entry.refusal else entry.outcome)
                if entry.refusal:
                    batch.refusals.append(entry.refusal)
                    batch.letters.append(dead_letter(entry.record, entry.refusal, self.topic_id))
            elif must_inherit and (isinstance(message, SiteWeather) or self._has_site(message.meter)):
                self.waits_for = "the sites' earlier weather is being read"
                if offset is None:
                    return self._inherit_some()
                break
            elif isinstance(message, SiteWeather):
                if (
                    message.site not in self.sites.present
                    and len(self.sites.present) >= self._context.settings.max_meters
                ):
                    entry.refuse(Reason.TOO_MANY_METERS, "the partition has as many sites as --max-meters")
                    continue
                self.sites.receive(message)
                batch.outcomes.append(Outcome.WEATHER.value)
            elif (
                entry.order > self.safe_until
                or (entry.not_before and entry.not_before > time.monotonic())
                or (requests and message.meter in requests and requests[message.meter].order < entry.order)
            ):
                self.waits_for = "other partitions have earlier messages"
                break
            elif (live := self.meters.get(message.meter) or self._admit(message.meter)) is None:
                if message.meter not in self.unreadable:
                    self.waits_for = "another partition has yet to hand over a meter"
                    break
                entry.refuse(Reason.UNREADABLE_STATE, self.unreadable[message.meter])
                continue
            elif not live.prepare_for(message, with_result=entry.failed_once):
                self._trainers.hurry(live)
                self.waits_for = "a meter's training is not done"
                break
            elif outcome := self._feed(live, message, entry):
                batch.outcomes.append(outcome)
                batch.sent_at.append(entry.record.timestamp)
                touched[live] = None
                if self._context.settings.forecast_topic and (forecast := live.new_forecast()):
                    batch.forecasts.append(Outgoing(message.meter.encode(), forecast))
                if live.snapshot_needed if catching_up else live.snapshot_due:
                    snapshots.add(live)
            else:
                continue
            offset = entry.record.offset + 1
            self.backlog.pop()
        if not entries and self._fetched_to:
            offset, self._fetched_to = self._fetched_to, None
        if offset is None:
            return None
        batch.position, batch.advances = Position(offset, self.topic_id), True
        settled = []
        for live in touched:
            if live.meter.id not in self.meters:
                continue
            if catching_up and not live.snapshot_needed:
                batch.changes.append(live.journal_change())
                self._trainers.request(live)
                self.unpublished.defer(live.meter.id)
            else:
                settled.append(live)
        return self._publish_overdue(self._close(batch, settled))

    def adopt(self) -> Batch | None:
        """Take in meters that other partitions have handed over."""
        meters, self.arriving = self.arriving[:SNAPSHOTS_AT_ONCE], self.arriving[SNAPSHOTS_AT_ONCE:]
        transfers = [transfer for meter in meters if (transfer := self._directory.arrival(self.number, meter))]
        batch, adopted = Batch(self.position, arrivals=transfers), list[LiveMeter]()
        for transfer in transfers:
            if transfer.meter not in self.meters:  # Or else the last owner saved it, and crashed before saying so.
                stored = _unpacked(transfer)
                batch.changes += replacing(stored) + self._record(transfer.meter, transfer.trail)
                self.sites.note_stored(stored.sites)
                adopted += filter(None, [self._restore(stored)])
                self.awaited.pop(transfer.meter, None)
                self._context.saver.counters.moves["in"] += 1
        return self._close(batch, adopted) if transfers else None

    def release(self, drained: Callable[[], bool]) -> Batch | None:
        """Hand over meters that another partition asks for, once no earlier message for them can come from here."""
        requests = {meter: request for meter, request in self.requests.items() if request.order <= self.safe_until}
        if not requests or self.arriving:
            return None
        firsts = self.backlog.firsts(requests)
        requests = {
            meter: request for meter, request in requests.items() if firsts.get(meter, request.order) >= request.order
        }
        if any(request.order > self.backlog.last for request in requests.values()) and not drained():
            requests = {meter: request for meter, request in requests.items() if request.order <= self.backlog.last}
        batch = Batch(self.position)
        for meter in sorted(requests, key=requests.__getitem__)[:SNAPSHOTS_AT_ONCE]:
            request = requests[meter]
            packed, to = self._pack(meter), request.order[2]
            # A meter that has no state has received nothing, so there is nothing to lose or to repeat.
            trail = self._trails.get(meter, NO_TRAIL).extended(self.number, self.position, to) if packed else None
            batch.departures.append(Transfer(meter, request.lease, to, packed, firsts.get(meter), trail))
        for transfer in batch.departures:
            batch.changes += departing(transfer)
            if transfer.trail:
                self._trails[transfer.meter] = transfer.trail
            self._evict(transfer.meter)
            if transfer.meter in firsts:
                self.awaited[transfer.meter], self._claimed_at = firsts[transfer.meter], 0.0
        self._count_departures(batch.departures)
        self.requests = {
            meter: request for meter, request in self.requests.items() if self._is_home(meter) or meter not in requests
        }
        return batch if batch.departures else None

    def close(self) -> None:
        """Stop what is under way in the background."""
        for rereading in (self._rebuild, self._inheritance):
            if rereading:
                rereading.close()
        for live in self.meters.values():
            self._trainers.cancel(live)

    def _register(self) -> bool:
        """Tell the directory of this partition's moves and meters. Returns whether it had lost a move."""
        connects = self._context.saver.connection.connects
        reminded = self._directory.remind(self.number, self._trails)
        meters = [*self.store.meters(), *self.granted]
        for start in range(0, len(meters), _NAMES_AT_ONCE):
            self._directory.claim(self.number, dict.fromkeys(meters[start : start + _NAMES_AT_ONCE]))
        self.registered, self._connects = True, connects
        return reminded

    def _catch_up_with_moves(self) -> Batch:
        """Act on the moves that the directory knows of and this partition does not, and list what is to be loaded."""
        batch, trails, stored = Batch(self.position), self._directory.trails(self.number), self.store.meters()
        missed = {
            meter: trail for meter, trail in trails.items() if trail.moves > self._trails.get(meter, NO_TRAIL).moves
        }
        arrived = [meter for meter, trail in missed.items() if trail.home == self.number]
        homes = self._directory.claim(self.number, dict.fromkeys(arrived))
        self._lost = {meter: missed[meter] for meter in arrived if homes[meter] == self.number}
        if self._lost:
            log.warning("partition %d: Redis lost %d meters that had moved here", self.number, len(self._lost))
        batch.changes += (Change("forget", meter) for meter in missed.keys() & stored)
        for meter in missed.keys() - arrived:
            batch.changes += self._record(meter, missed[meter])
        for meter, trail in trails.items():
            if offset := trail.offsets(self.topic_id).get(self.number):
                self.backlog.received_before[meter] = offset
        self._to_load = [meter for meter in stored if meter not in missed]
        return batch

    def _record(self, meter: str, trail: Trail | None) -> list[Change]:
        if trail:
            self._trails[meter] = trail
        return recording(meter, trail)

    def _is_home(self, meter: str) -> bool:
        return meter in self.meters or meter in self.granted or meter in self.unreadable

    def _has_site(self, meter: str) -> bool:
        live = self.meters.get(meter)
        return bool((live.meter.settings if live else self._context.fleet.of(meter)).site_name)

    def _admit(self, meter: str) -> LiveMeter | None:
        if meter not in self.granted:
            return None
        self.granted.remove(meter)
        live = self.meters[meter] = LiveMeter(Meter(meter, self._context.fleet.of(meter)))
        return live

    def _restore(self, stored: StoredMeter) -> LiveMeter | None:
        try:
            live = LiveMeter.restore(stored, self._context.fleet.of(stored.meter))
        except Exception as error:
            self._set_aside(stored.meter, error)
            return None
        self.meters[stored.meter] = live
        return live

    def _set_aside(self, meter: str, error: Exception) -> None:
        self._evict(meter)
        self.sites.pin()
        self.unreadable[meter] = str(error) if isinstance(error, SnapshotError) else repr(error)
        log.error(
            "meter %r cannot be restored: %s. Its state is kept as it is, and its messages become dead letters",
            meter,
            self.unreadable[meter],
        )

    def _evict(self, meter: str) -> None:
        if live := self.meters.pop(meter, None):
            self._trainers.cancel(live)
        self.granted.discard(meter)
        self.unreadable.pop(meter, None)

    def _feed(self, live: LiveMeter, message: Message, entry: Pending) -> str | None:
        """The outcome, or None if the engine failed: that costs at most this message, which becomes a refusal."""
        untrained = live.meter.training_due is not None
        try:
            return live.receive(message, self.sites.of(live.meter.settings.site_name)).value
        except Exception as error:
            if untrained and not entry.failed_once:
                entry.failed_once = True  # It may have released a held reading that needs the pending training.
            else:
                log.exception("meter %r failed on the message at offset %d", message.meter, entry.record.offset)
                entry.refuse(Reason.ENGINE_ERROR, repr(error))
        try:
            live.roll_back(self.store.read(message.meter))
        except REDIS_ERRORS:
            raise ReloadNeeded from None
        except Exception as error:
            if live.unsaved:
                raise ReloadNeeded from error
            self._set_aside(message.meter, error)
        return None

    def _publish_overdue(self, batch: Batch) -> Batch:
        return self._close(batch, filter(None, map(self.meters.get, self.unpublished.take(SNAPSHOTS_AT_ONCE))))

    def _close(self, batch: Batch, meters: Iterable[LiveMeter]) -> Batch:
        """However many messages a meter had in the batch, it is saved once and published once."""
        for live in meters:
            if change := live.change():
                batch.changes.append(change)
            if published := live.publication():
                batch.publications.append(published)
            self.unpublished.discard(live.meter.id)
            self._trainers.request(live)
        if self.sites.unsaved:
            batch.changes += self.sites.changes(id for live in self.meters.values() for id in live.site_versions)
        return batch

    def _pack(self, meter: str) -> bytes:
        if live := self.meters.get(meter):
            return StoredMeter(meter, live.meter.snapshot()).pack()
        stored = self.store.read(meter)
        return stored.pack() if stored else b""

    def _count_departures(self, transfers: list[Transfer]) -> None:
        moves = self._context.saver.counters.moves
        for transfer in transfers:
            moves["out"] += 1
            if str(moves["out"]).rstrip("0") == "1":
                log.warning(
                    "meter %r moves from partition %d to %d, where its messages now arrive (move %d of this worker)",
                    *(transfer.meter, self.number, transfer.to, moves["out"]),
                )


def _unpacked(transfer: Transfer) -> StoredMeter:
    try:
        return StoredMeter.unpack(transfer.packed)
    except SnapshotError:
        return StoredMeter(transfer.meter, transfer.packed)  # kept, and reported as unreadable
