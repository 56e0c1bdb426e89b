"""One partition in a worker: loading its meters, feeding them, and passing them to and from other partitions."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from stream_stlf.codec import Reason
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import SnapshotError
from stream_stlf.messages import Message
from stream_stlf.service.backlog import Backlog, Entry
from stream_stlf.service.batch import Batch, Saver
from stream_stlf.service.broker.dead_letters import Posting
from stream_stlf.service.broker.feed import Record
from stream_stlf.service.resident import Resident
from stream_stlf.service.store.connection import REDIS_ERRORS
from stream_stlf.service.store.directory import ARRIVING, NO_ROOM, NOTHING, Order, Parcel, Survey, Want
from stream_stlf.service.store.ledger import Ledger, Position, departing, replacing
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.tally import DEAD_LETTER, TOMBSTONE
from stream_stlf.service.trainers import Trainers
from stream_stlf.settings.meter import FleetSettings

log = logging.getLogger(__name__)

SNAPSHOTS_AT_ONCE = 32
"""Bounds the size of a read or a write, and so how long Redis and the worker's loop are held up."""


class Unsound(Exception):
    """Memory holds part of a batch that cannot be finished. The partition has to be loaded again."""


@dataclass(frozen=True)
class Workshop:
    """What a worker's partitions share."""

    fleet: FleetSettings
    saver: Saver
    trainers: Trainers
    batch_size: int


class Partition:
    """Does one `Batch` at a time. Memory is ahead of Redis only by `unsaved`, which is saved before anything else."""

    def __init__(self, number: int, backlog: Backlog, workshop: Workshop) -> None:
        self.number, self.backlog, self._workshop = number, backlog, workshop
        self._directory, self._trainers = workshop.saver.directory, workshop.trainers
        self.ledger = Ledger(workshop.saver.connection, workshop.saver.scope, number)
        self.position = Position(None, "")
        self.topic_id = ""
        """Of the topic that is being read, which `position` takes on with the first record."""
        self.residents: dict[str, Resident] = {}
        self.unreadable: dict[str, str] = {}
        self.granted: set[str] = set()
        """Meters that have their home here, and no state yet."""
        self.strangers: dict[str, Order] = {}
        """Meters with messages in the backlog whose home is elsewhere or not known."""
        self.wants: Mapping[str, Want] = {}
        self.arriving: list[str] = []
        self.horizon = NOTHING
        self.unsaved: Batch | None = None
        self.awaits_others = False
        """Whether the next message waits for a training, or for other partitions."""
        self.progress_at = time.monotonic()
        self._to_load: list[str] | None = None
        self._claimed_at = 0.0

    @property
    def loaded(self) -> bool:
        return self._to_load == []

    @property
    def has_claimed(self) -> bool:
        """Whether the directory knows of every meter in the backlog."""
        return not self.strangers or self._claimed_at > 0

    def note(self, survey: Survey) -> None:
        self.wants, self.arriving = survey.wants.get(self.number, {}), survey.arrivals[self.number]
        self.horizon = survey.horizon(self.number)

    def receive(self, records: Iterable[Record]) -> None:
        for meter, order in self.backlog.add(records).items():
            if not self._is_home(meter) and meter not in self.strangers:
                self.strangers[meter], self._claimed_at = order, 0.0

    def save(self) -> bool:
        """Returns whether nothing is left unsaved."""
        if self.unsaved and self._workshop.saver.save(self.unsaved, self.ledger):
            self.position, self.unsaved, self.progress_at = self.unsaved.position, None, time.monotonic()
        return self.unsaved is None

    def load(self) -> Batch:
        """Take over the partition, or restore some more of its meters and publish them: the last owner may not have."""
        if self._to_load is None:
            self.position = self.ledger.acquire()
            batch = Batch(self.position, departures=self.ledger.leaving())
            self._to_load = self.ledger.meters()
            return batch
        meters = self._to_load[-SNAPSHOTS_AT_ONCE:]
        homes = self._directory.claim(self.number, dict.fromkeys(meters))
        found = self.ledger.load([meter for meter in meters if homes[meter] in (self.number, ARRIVING)])
        for meter in set(meters).difference(stored.meter for stored in found):
            log.warning("meter %r lives in partition %d; its copy in %d is ignored", meter, homes[meter], self.number)
        del self._to_load[-SNAPSHOTS_AT_ONCE:]
        return self._close(Batch(self.position), [resident for each in found if (resident := self._restore(each))])

    def claim(self, room: int) -> None:
        """Make this the home of new meters, and ask for the others. Those are asked for again each second."""
        if time.monotonic() - self._claimed_at < 1:
            return
        homes = self._directory.claim(self.number, self.strangers, room)
        self._claimed_at = time.monotonic()
        self.granted.update(meter for meter, home in homes.items() if home == self.number)
        if refused := {meter for meter, home in homes.items() if home == NO_ROOM}:
            self.backlog.refuse(refused, Reason.TOO_MANY_METERS, "the worker has reached --max-meters")
        self.strangers = {m: order for m, order in self.strangers.items() if homes[m] not in (self.number, NO_ROOM)}

    def consume(self) -> Batch | None:
        """Feed the meters from the backlog, up to a message that has to wait."""
        batch, touched, snapshots = Batch(self.position), dict[Resident, None](), set[Resident]()
        entries, wants, offset = self.backlog.entries, self.wants, None
        self.awaits_others = False
        while entries and len(batch.outcomes) < self._workshop.batch_size and len(snapshots) < SNAPSHOTS_AT_ONCE:
            entry = entries[0]
            if (message := entry.message) is None:
                batch.outcomes.append(DEAD_LETTER if entry.refusal else TOMBSTONE)
                if entry.refusal:
                    batch.letters.append(Posting(entry.record, entry.refusal, self.topic_id))
            elif entry.order > self.horizon or (entry.not_before and entry.not_before > time.monotonic()):
                self.awaits_others = True
                break
            elif wants and message.meter in wants and wants[message.meter].order < entry.order:
                break  # Another partition has an earlier message for this meter.
            elif (resident := self.residents.get(message.meter) or self._admit(message.meter)) is None:
                if message.meter not in self.unreadable:
                    break
                entry.refuse(Reason.UNREADABLE_STATE, self.unreadable[message.meter])
                continue
            elif not resident.prepare_for(message, with_result=entry.failed_once):
                self._trainers.hurry(resident)
                self.awaits_others = True
                break
            elif outcome := self._feed(resident, message, entry):
                batch.outcomes.append(outcome)
                batch.sent_at.append(entry.record.timestamp)
                touched[resident] = None
                if resident.snapshot_due:
                    snapshots.add(resident)
            else:
                continue
            offset = entry.record.offset
            self.backlog.pop()
        if offset is None:
            return None
        batch.position = Position(offset + 1, self.topic_id)
        return self._close(batch, [each for each in touched if each.meter.id in self.residents])

    def adopt(self) -> Batch | None:
        """Take in meters that other partitions have handed over."""
        meters, self.arriving = self.arriving[:SNAPSHOTS_AT_ONCE], self.arriving[SNAPSHOTS_AT_ONCE:]
        parcels = [parcel for meter in meters if (parcel := self._directory.arrival(self.number, meter))]
        batch, adopted = Batch(self.position, arrivals=parcels), list[Resident]()
        for parcel in parcels:
            if parcel.meter not in self.residents:  # Or else the last owner saved it, and crashed before saying so.
                stored = _unpacked(parcel)
                batch.changes += replacing(stored)
                adopted += filter(None, [self._restore(stored)])
                self.strangers.pop(parcel.meter, None)
                self._workshop.saver.tally.moves["in"] += 1
        return self._close(batch, adopted) if parcels else None

    def release(self, drained: Callable[[], bool]) -> Batch | None:
        """Hand over meters that another partition wants, once no earlier message for them can still come from here."""
        wants = {meter: want for meter, want in self.wants.items() if want.order <= self.horizon}
        if not wants or self.arriving:
            return None
        firsts = self.backlog.firsts(wants)
        wants = {meter: want for meter, want in wants.items() if firsts.get(meter, want.order) >= want.order}
        if any(want.order > self.backlog.last for want in wants.values()) and not drained():
            wants = {meter: want for meter, want in wants.items() if want.order <= self.backlog.last}
        batch = Batch(self.position)
        for meter in sorted(wants, key=wants.__getitem__)[:SNAPSHOTS_AT_ONCE]:
            want = wants[meter]
            batch.departures.append(Parcel(meter, want.lease, want.order[2], self._pack(meter), firsts.get(meter)))
        for parcel in batch.departures:
            batch.changes.append(departing(parcel))
            self._evict(parcel.meter)
            if parcel.meter in firsts:
                self.strangers[parcel.meter], self._claimed_at = firsts[parcel.meter], 0.0
        self._count_departures(batch.departures)
        self.wants = {meter: want for meter, want in self.wants.items() if self._is_home(meter) or meter not in wants}
        return batch if batch.departures else None

    def close(self) -> None:
        for resident in self.residents.values():
            self._trainers.cancel(resident)

    def _is_home(self, meter: str) -> bool:
        return meter in self.residents or meter in self.granted or meter in self.unreadable

    def _admit(self, meter: str) -> Resident | None:
        if meter not in self.granted:
            return None
        self.granted.remove(meter)
        resident = self.residents[meter] = Resident(Meter(meter, self._workshop.fleet.of(meter)))
        return resident

    def _restore(self, stored: StoredMeter) -> Resident | None:
        try:
            resident = Resident.restore(stored, self._workshop.fleet.of(stored.meter))
        except Exception as error:
            self._set_aside(stored.meter, error)
            return None
        self.residents[stored.meter] = resident
        return resident

    def _set_aside(self, meter: str, error: Exception) -> None:
        self._evict(meter)
        self.unreadable[meter] = str(error) if isinstance(error, SnapshotError) else repr(error)
        log.error(
            "meter %r cannot be restored: %s. Its state is kept as it is, and its messages become dead letters",
            meter,
            self.unreadable[meter],
        )

    def _evict(self, meter: str) -> None:
        if resident := self.residents.pop(meter, None):
            self._trainers.cancel(resident)
        self.granted.discard(meter)
        self.unreadable.pop(meter, None)

    def _feed(self, resident: Resident, message: Message, entry: Entry) -> str | None:
        """The outcome, or None if the engine failed: that costs at most this message, which becomes a refusal."""
        untrained = resident.meter.training_due is not None
        try:
            outcome = resident.meter.receive(message)
        except Exception as error:
            if untrained and not entry.failed_once:
                entry.failed_once = True  # It may have released a held reading that needs the pending training.
            else:
                log.exception("meter %r failed on the message at offset %d", message.meter, entry.record.offset)
                entry.refuse(Reason.ENGINE_ERROR, repr(error))
        else:
            resident.unsaved.append(message)
            return outcome.value
        try:
            resident.roll_back(self.ledger.read(message.meter))
        except REDIS_ERRORS:
            raise Unsound from None
        except Exception as error:
            if resident.unsaved:
                raise Unsound from error
            self._set_aside(message.meter, error)
        return None

    def _close(self, batch: Batch, residents: Iterable[Resident]) -> Batch:
        """However many messages a meter had in the batch, it is saved once and published once."""
        for resident in residents:
            if change := resident.change():
                batch.changes.append(change)
            if published := resident.publication():
                batch.publications.append(published)
            self._trainers.request(resident)
        return batch

    def _pack(self, meter: str) -> bytes:
        if resident := self.residents.get(meter):
            return StoredMeter(meter, resident.meter.snapshot()).pack()
        stored = self.ledger.read(meter)
        return stored.pack() if stored else b""

    def _count_departures(self, parcels: list[Parcel]) -> None:
        moves = self._workshop.saver.tally.moves
        for parcel in parcels:
            moves["out"] += 1
            if str(moves["out"]).rstrip("0") == "1":
                log.warning(
                    "meter %r moves from partition %d to %d, where its messages now arrive (move %d of this worker)",
                    *(parcel.meter, self.number, parcel.to, moves["out"]),
                )


def _unpacked(parcel: Parcel) -> StoredMeter:
    try:
        return StoredMeter.unpack(parcel.packed)
    except SnapshotError:
        return StoredMeter(parcel.meter, parcel.packed)  # kept, and reported as unreadable
