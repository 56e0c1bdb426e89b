"""Meters that come to a partition, or leave it. `store/directory.py` describes the protocol."""

import logging
import time
from collections.abc import Callable, Mapping

from stream_stlf.core.codec import Reason
from stream_stlf.core.place import Place
from stream_stlf.exceptions import SnapshotError
from stream_stlf.service.store.directory import (
    NO_ROOM,
    NO_TRAIL,
    NOTHING,
    DirectoryView,
    Order,
    Trail,
    Transfer,
)
from stream_stlf.service.store.partition_store import Change, PartitionStore, departing, recording, replacing
from stream_stlf.service.store.sites import SiteVersions
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.worker.admit import SNAPSHOTS_AT_ONCE, Precedence
from stream_stlf.service.worker.backlog import Backlog
from stream_stlf.service.worker.batch import Batch, BatchSaver
from stream_stlf.service.worker.emit import emit_meters
from stream_stlf.service.worker.roster import Roster

log = logging.getLogger(__name__)

_NAMES_AT_ONCE = 1000


class Moves:
    """One partition's dealings with the directory."""

    def __init__(self, roster: Roster, backlog: Backlog, store: PartitionStore, saver: BatchSaver) -> None:
        self._roster, self._backlog, self._store, self._number = roster, backlog, store, roster.number
        self._directory, self._counts = saver.directory, saver.counters.moves
        self.awaited: dict[str, Order] = {}
        """Meters with messages in the backlog whose home is elsewhere or not known."""
        self.others = Precedence(NOTHING)
        self.trails: dict[str, Trail] = {}
        self._arriving: list[str] = []
        self._claimed_at = 0.0

    @property
    def has_claimed(self) -> bool:
        """Whether the directory knows of every meter in the backlog."""
        return not self.awaited or self._claimed_at > 0

    def note(self, view: DirectoryView) -> None:
        """Take in what the directory says of this partition."""
        self.others = Precedence(view.safe_until(self._number), view.requests.get(self._number, {}))
        self._arriving = view.arrivals[self._number]

    def expect(self, firsts: Mapping[str, Order]) -> None:
        """These meters have messages in the backlog, the first of them at this place in line."""
        for meter, order in firsts.items():
            if meter not in self._roster and meter not in self.awaited:
                self.awaited[meter], self._claimed_at = order, 0.0

    def register(self) -> bool:
        """Tell the directory of this partition's moves and meters. Returns whether it had lost a move."""
        reminded = self._directory.remind(self._number, self.trails)
        meters = list({*self._store.meters(), *self._roster.meters})
        for start in range(0, len(meters), _NAMES_AT_ONCE):
            self._directory.claim(self._number, dict.fromkeys(meters[start : start + _NAMES_AT_ONCE]))
        return reminded

    def make_good(self, batch: Batch) -> tuple[list[str], dict[str, Trail]]:
        """Act on the moves that the directory knows of and this partition does not.

        Returns the meters to load, and the trails of those among them that Redis has lost since they moved here.
        """
        trails, stored = self._directory.trails(self._number), self._store.meters()
        missed = {name: trail for name, trail in trails.items() if trail.moves > self.trails.get(name, NO_TRAIL).moves}
        arrived = [meter for meter, trail in missed.items() if trail.home == self._number]
        homes = self._directory.claim(self._number, dict.fromkeys(arrived))
        lost = {meter: missed[meter] for meter in arrived if homes[meter] == self._number}
        batch.changes += (Change("forget", meter) for meter in (missed.keys() - lost.keys()) & set(stored))
        for meter in missed.keys() - arrived:
            batch.changes += self.record(meter, missed[meter])
        for meter, trail in trails.items():
            if offset := trail.offsets(self._roster.topic_id).get(self._number):
                self._backlog.received_before[meter] = offset
        return [*lost, *(meter for meter in stored if meter not in missed)], lost

    def claim(self, room: int) -> list[str]:
        """Ask for the awaited meters, at most once a second. Returns those that now have their home here."""
        if time.monotonic() - self._claimed_at < 1:
            return []
        homes = self._directory.claim(self._number, self.awaited, room)
        self._claimed_at = time.monotonic()
        if refused := {meter for meter, home in homes.items() if home == NO_ROOM}:
            self._backlog.refuse(refused, Reason.TOO_MANY_METERS, "the worker has reached --max-meters")
        self.awaited = {meter: order for meter, order in self.awaited.items() if meter not in refused}
        return [meter for meter, home in homes.items() if home == self._number]

    def adopt(self) -> Batch | None:
        """Take in meters that other partitions have handed over."""
        meters, self._arriving = self._arriving[:SNAPSHOTS_AT_ONCE], self._arriving[SNAPSHOTS_AT_ONCE:]
        transfers = [transfer for meter in meters if (transfer := self._directory.arrival(self._number, meter))]
        batch, roster, adopted = Batch(self._roster.position, arrivals=transfers), self._roster, []
        for transfer in transfers:
            if transfer.meter not in roster.meters:  # Or else the last owner saved it, and crashed before saying so.
                stored = _unpacked(transfer)
                roster.sites.note_stored(stored.sites)
                if live := roster.add(stored, SiteVersions(stored.sites)):
                    live.saved = None
                    adopted.append(live)
                batch.changes += ([] if live else replacing(stored)) + self.record(transfer.meter, transfer.trail)
                self.awaited.pop(transfer.meter, None)
                self._counts["in"] += 1
        return emit_meters(batch, roster, adopted) if transfers else None

    def release(self, drained: Callable[[], bool]) -> Batch | None:
        """Hand over meters that another partition asks for, once no earlier message for them can come from here."""
        (safe_until, asked), last, position = self.others, self._backlog.last, self._roster.position
        requests = {meter: request for meter, request in asked.items() if request.order <= safe_until}
        if not requests or self._arriving:
            return None
        firsts = self._backlog.firsts(requests)
        requests = {meter: each for meter, each in requests.items() if firsts.get(meter, each.order) >= each.order}
        if any(request.order > last for request in requests.values()) and not drained():
            requests = {meter: request for meter, request in requests.items() if request.order <= last}
        batch = Batch(position)
        for meter in sorted(requests, key=requests.__getitem__)[:SNAPSHOTS_AT_ONCE]:
            packed, (order, lease) = self._packed(meter), requests[meter]
            # A meter that has no state has received nothing, so there is nothing to lose or to repeat.
            trail = self.trails.get(meter, NO_TRAIL).extended(self._number, position, order[2]) if packed else None
            batch.departures.append(Transfer(meter, lease, order[2], packed, firsts.get(meter), trail))
        for transfer in batch.departures:
            batch.changes += departing(transfer)
            self.record(transfer.meter, transfer.trail)
            self._roster.remove(transfer.meter)
            self._count_departure(transfer)
        self.expect({each.meter: each.back for each in batch.departures if each.back})
        left = {meter: each for meter, each in asked.items() if meter in self._roster or meter not in requests}
        self.others = Precedence(safe_until, left)
        return batch if batch.departures else None

    def record(self, meter: str, trail: Trail | None) -> list[Change]:
        """Note the meter's trail. Returns the changes that store it."""
        if trail:
            self.trails[meter] = trail
        return recording(meter, trail)

    def _packed(self, meter: str) -> bytes:
        if (live := self._roster.meters.get(meter)) and live.place != Place():
            return StoredMeter(meter, live.meter.snapshot(), mark=str(live.place.mark)).pack()
        stored = self._store.read(meter)
        return stored.pack() if stored else b""

    def _count_departure(self, transfer: Transfer) -> None:
        self._counts["out"] += 1
        if str(self._counts["out"]).rstrip("0") == "1":
            log.warning(
                "meter %r moves from partition %d to %d, where its messages now arrive (move %d of this worker)",
                *(transfer.meter, self._number, transfer.to, self._counts["out"]),
            )


def _unpacked(transfer: Transfer) -> StoredMeter:
    try:
        return StoredMeter.unpack(transfer.packed)
    except SnapshotError:
        return StoredMeter(transfer.meter, transfer.packed)
