"""Care of stored meters: export, import, warm and forget. All of it is safe while workers run."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import BinaryIO

import orjson
from kafka.partitioner import murmur2

from stream_stlf.core.history import History
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import run_history
from stream_stlf.exceptions import FileError, SnapshotError, StlfError
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import ARRIVING, Directory, Trail
from stream_stlf.service.store.keys import scope_of
from stream_stlf.service.store.partition_store import Change, PartitionStore, recording, replacing
from stream_stlf.service.store.published import ANY_ORIGIN, publication, publish, silence, withdraw
from stream_stlf.service.store.reader import Reader
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.settings.meter import MeterSettings

_EXPORT_HEADER = b"stlf meters 1\n"
_LARGEST_METER = 2**30


class MeterStore:
    """The meters of one group and topic. `partitions` places new meters if no worker has seen the topic yet."""

    def __init__(self, connection: Connection, group: str, topic: str, partitions: int = 1) -> None:
        self._connection, self._scope, self._partitions = connection, scope_of(group, topic), partitions
        self.where = f"group {group!r} and topic {topic!r}"
        self.directory = Directory(connection, self._scope)

    def require(self, meters: Iterable[str]) -> None:
        for meter in meters:
            if self.directory.home(meter) is None:
                raise StlfError(f"Redis has no meter {meter!r} for {self.where}")

    def read(self, meter: str) -> StoredMeter | None:
        return Reader(self._connection).stored(self._scope, meter)

    def unheard_since(self, meters: Sequence[str], moment: float) -> list[str]:
        """Those whose last new reading arrived before then. One whose state does not say is left out."""

        def heard(meter: str, summary: bytes | None) -> float:
            with suppress(ValueError, LookupError, TypeError):
                return float(orjson.loads(summary or b"")["heard"])
            with suppress(SnapshotError):  # It has no forecast yet.
                return silence(stored.restore())[0] if (stored := self.read(meter)) else 0.0
            return 0.0

        reader = Reader(self._connection)
        summaries = (each for at in range(0, len(meters), 1000) for each in reader.summaries(meters[at : at + 1000]))
        return [meter for meter, each in zip(meters, summaries, strict=True) if 0 < heard(meter, each) < moment]

    def install(self, meters: Sequence[tuple[StoredMeter, Meter]]) -> None:
        """Put meters in place of whatever is stored, and publish them even if that takes a forecast back in time.

        Their workers then bring them up to date from Kafka.
        """
        waiting = {stored.meter: stored for stored, _ in meters}
        for _, unplaced in meters:
            if unplaced.place is None:
                unplaced.stand_for_history(round(1000 * time.time()))
                waiting[unplaced.id] = StoredMeter(unplaced.id, unplaced.snapshot())
        edited = set()
        while waiting:
            for home, placed in self._homes(waiting).items():
                self._partition_store(home).edit([change for meter in placed for change in replacing(waiting[meter])])
                edited.add(home)
                for meter in placed:
                    if trail := self.directory.trail(home, meter):  # Or else the home would count it as lost.
                        self._partition_store(home).edit(recording(meter, trail))
                    if transfer := self.directory.arrival(home, meter):
                        self.directory.arrived(transfer)
                    if self.directory.home(meter) == home:
                        del waiting[meter]
                    else:  # It moved at that very moment.
                        self._partition_store(home).edit([Change("forget", meter)])
        for (_, restored), published in zip(
            meters, Reader(self._connection).schedules([each.id for _, each in meters]), strict=True
        ):
            restored.keep_schedules(published)
        publications = [each for _, meter in meters if (each := publication(meter, ANY_ORIGIN, bool(meter.last_gate)))]
        publish(self._connection, self._scope, publications)
        for meter in {stored.meter for stored, _ in meters} - {each.meter for each in publications}:
            withdraw(self._connection, self._scope, meter)
        for home in edited:  # A worker may have published a newer reading meanwhile; this makes it do so again.
            self._partition_store(home).edit([])

    def forget(self, meter: str) -> None:
        """Delete a meter: first and last its state, so that neither a crash nor a busy worker leaves a copy."""
        if (home := self.directory.home(meter)) is not None:
            for partition in (self.directory.trail(home, meter) or Trail(home=home)).partitions:
                self._partition_store(partition).edit([Change("forget", meter)])
            withdraw(self._connection, self._scope, meter)
            self.directory.forget(meter, home)
            self._partition_store(home).edit([Change("forget", meter)])

    def _homes(self, meters: Iterable[str]) -> dict[int, list[str]]:
        """A new meter goes where Kafka's usual partitioner would send it. If that is wrong, it moves by itself."""
        count = self.directory.partitions() or self.directory.sync(self._partitions, {}).partitions
        homes = defaultdict(list)
        for meter in meters:
            guess = (murmur2(meter.encode()) & 0x7FFFFFFF) % count
            home = self.directory.claim(guess, {meter: None})[meter]
            homes[guess if home == ARRIVING else home].append(meter)
        return homes

    def _partition_store(self, partition: int) -> PartitionStore:
        return PartitionStore(self._connection, self._scope, partition)


def warmed(history: History, settings: MeterSettings, progress: Callable[[int], None] | None = None) -> StoredMeter:
    """The history's meter after its last message."""
    meter = run_history(history, settings, progress=progress)
    return StoredMeter(meter.id, meter.snapshot())


def write_export(meters: Iterable[StoredMeter], out: BinaryIO) -> int:
    """A header line; each packed meter after its length in four bytes; and a length of zero."""
    out.write(_EXPORT_HEADER)
    count = 0
    for stored in meters:
        packed = stored.without_sites().pack()
        out.write(len(packed).to_bytes(4, "big") + packed)
        count += 1
    out.write(bytes(4))
    return count


def read_export(source: BinaryIO, name: str) -> Iterator[tuple[StoredMeter, Meter]]:
    """Each meter as it was stored, and restored."""
    if source.read(len(_EXPORT_HEADER)) != _EXPORT_HEADER:
        raise FileError(f"{name} was not written by `stlf meter export` of this release or an older one")
    while (prefix := source.read(4)) != bytes(4):
        length = int.from_bytes(prefix, "big")
        packed = source.read(min(length, _LARGEST_METER))
        if len(prefix) < 4 or len(packed) != length:
            raise FileError(f"{name} is cut short")
        try:
            stored = StoredMeter.unpack(packed)
        except SnapshotError as error:
            raise FileError(f"{name}: {error}") from None
        try:
            meter = stored.restore()
        except SnapshotError as error:
            raise FileError(f"{name}: meter {stored.meter!r}: {error}") from None
        yield stored, meter
