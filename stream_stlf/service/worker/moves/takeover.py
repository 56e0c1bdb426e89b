"""Taking a partition over: from its keys in Redis, and what they lack from Kafka, to a roster that is up to date."""

import logging
from collections.abc import Generator, Sequence

from kafka.errors import KafkaError
from msgspec.structs import replace

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.broker.clients import explain
from stream_stlf.service.store.directory import ARRIVING, NO_TRAIL, Trail
from stream_stlf.service.store.partition_store import PartitionStore, Superseded
from stream_stlf.service.store.reader import Reader
from stream_stlf.service.store.sites import SiteVersions
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.worker.admit import SNAPSHOTS_AT_ONCE
from stream_stlf.service.worker.batch import Batch
from stream_stlf.service.worker.context import ReloadNeeded, WorkerContext
from stream_stlf.service.worker.emit import emit_meters
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.moves.catching_up import catch_up
from stream_stlf.service.worker.moves.handover import Moves
from stream_stlf.service.worker.roster import Roster

log = logging.getLogger(__name__)


class Takeover:
    """Each step is short, and can be taken again after Redis has failed."""

    def __init__(self, roster: Roster, store: PartitionStore, moves: Moves, context: WorkerContext) -> None:
        self._roster, self._store, self._moves, self._context = roster, store, moves, context
        self.registered = False
        """Whether the directory has been told of the meters that are stored here."""
        self._versions: SiteVersions | None = None
        """Those of all sites, for as long as meters are being loaded."""
        self._to_load: list[str] | None = None
        self._lost: dict[str, Trail] = {}
        """Meters that moved here, and whose state Redis has lost since."""
        self._catching_up: Generator[bool, None, None] | None = None
        self._ends: dict[str, dict[int, int]] = {}
        self._caught_up: list[str] = []
        self._connects = 0

    @property
    def loaded(self) -> bool:
        """Whether all its meters are in memory."""
        return self._to_load == []

    @property
    def lags(self) -> bool:
        """Whether there is catching up to do, or to save."""
        return bool(self._roster.lagging or self._catching_up)

    def load(self, directory_complete: bool) -> Batch | None:
        """The next step. Meters are published again: the last owner may not have."""
        roster, store = self._roster, self._store
        if self._versions is None and self._to_load is None:
            roster.position, self._moves.trails = store.acquire(), store.trails()
            batch = Batch(roster.position, departures=store.leaving())
            self._versions = roster.sites.restore(store.sites(), are_current=roster.position.offset is not None)
            return batch
        if not self.registered:
            self._register()
            return None  # The directory has to be seen again: this may have made it a new one.
        batch = Batch(roster.position)
        if self._to_load is None:
            if not directory_complete:
                return None
            self._to_load, self._lost = self._moves.make_good(batch)
            self._versions = self._versions if self._to_load else None
            return batch
        meters = self._to_load[-SNAPSHOTS_AT_ONCE:]
        homes = self._context.saver.directory.claim(roster.number, dict.fromkeys(meters))
        own = [meter for meter in meters if homes[meter] in (roster.number, ARRIVING)]
        current = self.take_in(own)
        for meter in set(meters).difference(own):
            log.warning("meter %r lives in partition %d; its copy in %d is ignored", meter, homes[meter], roster.number)
        del self._to_load[-SNAPSHOTS_AT_ONCE:]
        self._versions = self._versions if self._to_load else None
        return emit_meters(batch, roster, current)

    def take_in(self, meters: Sequence[str]) -> list[LiveMeter]:
        """Load meters whose home is here. So is one that seems new, lest its state be overwritten."""
        found = self._store.load(meters)
        versions = self._versions or SiteVersions(self._store.site_parts(found))
        found = [replace(each, mark="lost") if self._is_lost(each) else each for each in found]
        published = dict(zip(meters, self._published_schedules(meters), strict=True))
        current = [live for each in found if (live := self._roster.add(each, versions))]
        for name in meters:
            if (live := self._roster.meters.get(name)) and live.saved is None:
                live.meter.keep_schedules(published[name])
        return current

    def _is_lost(self, stored: StoredMeter) -> bool:
        """One that has moved here had a state. Reading this partition again would not bring back its earlier life."""
        trail, is_empty = self._moves.trails.get(stored.meter), not (stored.snapshot or stored.journal)
        return stored.meter in self._lost or bool(is_empty and trail and trail.home == self._roster.number)

    def keep_schedules(self, meters: Sequence[LiveMeter]) -> None:
        """Schedules are stored apart from the meters' states, so that nothing which replaces a state revises them."""
        for live, published in zip(meters, self._published_schedules([each.meter.id for each in meters]), strict=True):
            if published:
                live.meter.keep_schedules(published)
                live.saved = None

    def _published_schedules(self, meters: Sequence[str]) -> list[bytes | None]:
        if not any(each.schedule for each in self._roster.fleet.variants()):
            return [None] * len(meters)
        return Reader(self._context.saver.connection).schedules(meters)

    def catch_up(self) -> Batch | None:
        """The next step of bringing the lagging meters up to date, or without any, the sites."""
        roster = self._roster
        if not self._caught_up:
            if self._catching_up is None:
                self._ends = {meter: self._ends_of(meter) for meter in roster.lagging}
                self._catching_up = catch_up(roster, self._ends, self._context)
            try:
                if (more := next(self._catching_up, None)) is not None:
                    return Batch(roster.position) if more else None
            except (KafkaError, SettingsError) as error:
                log.warning("partition %d cannot catch up from Kafka: %s", roster.number, explain(error))
                raise ReloadNeeded from None
            self._catching_up, self._caught_up = None, list(self._ends)
        batch, meters = Batch(roster.position), self._caught_up[-SNAPSHOTS_AT_ONCE:]
        del self._caught_up[-SNAPSHOTS_AT_ONCE:]
        for meter in meters:
            if roster.lagging.pop(meter) is not None:
                self._context.saver.counters.note_loss(1)
            batch.changes += self._moves.record(meter, self._lost.pop(meter, None))
            roster.watch_gates(roster.meters[meter])
            roster.meters[meter].is_replayed = True
        return emit_meters(batch, roster, (roster.meters[meter] for meter in meters))

    def recheck(self) -> bool:
        """After a new connection to Redis, make good what the directory may have lost. Returns whether it is new."""
        if is_new := self._connects != self._context.saver.connection.connects:
            self._store.verify()
            if self._register():
                raise Superseded("lost")
        return is_new

    def close(self) -> None:
        """Stop reading Kafka."""
        if self._catching_up:
            self._catching_up.close()

    def _register(self) -> bool:
        connects = self._context.saver.connection.connects
        reminded = self._moves.register()
        self.registered, self._connects = True, connects
        return reminded

    def _ends_of(self, meter: str) -> dict[int, int]:
        """By partition, the offset before which it should have had every message."""
        roster = self._roster
        left = (self._lost.get(meter) or self._moves.trails.get(meter, NO_TRAIL)).offsets(roster.topic_id)
        return left | {roster.number: max(roster.offset, left.get(roster.number, 0))}
