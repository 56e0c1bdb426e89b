"""A meter at rest: its last snapshot, and a journal of the messages since. Both say where in Kafka they stand."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from stream_stlf.core.messages import Effect, Message, OutsideForecast, Reading, WeatherForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.storage.migrations import weather_from_1
from stream_stlf.exceptions import DamageError, SnapshotError
from stream_stlf.service.store.sealed import format_of, seal, unseal
from stream_stlf.service.store.sites import SiteVersions, parts_of
from stream_stlf.settings.meter import FleetSettings


class _Reading(msgspec.Struct, array_like=True, tag=0, gc=False):
    stamp: int
    load: float
    weather: dict[str, float]
    share: float | None = None


class _Forecast(msgspec.Struct, array_like=True, tag=1, gc=False):
    stamps: tuple[int, ...]
    weather: dict[str, tuple[float, ...]]


class SiteChange(msgspec.Struct, array_like=True, tag=2, gc=False):
    """In a journal: the messages that follow met this version of the meter's site, or none if it is empty."""

    version: str


class Offsets(msgspec.Struct, array_like=True, tag=3, gc=False):
    """Begins an entry that `follows` the place with this mark, and has messages from `since` to before `until`."""

    follows: int
    partition: int
    since: int
    until: int
    time: int
    heard: int = 0


class _Effect(msgspec.Struct, array_like=True, tag=4, gc=False):
    effect: Effect


class _Outside(msgspec.Struct, array_like=True, tag=5, gc=False):
    forecast: OutsideForecast


_ENTRY = list[_Reading | _Forecast | SiteChange | Offsets | _Effect | _Outside]
_WHAT = "a journal entry"


class StoredMeter(msgspec.Struct, frozen=True, array_like=True):
    """The bytes as Redis holds them, readable or not. `sites` has the parts of the versions that the journal names."""

    meter: str
    snapshot: bytes
    journal: tuple[bytes, ...] = ()
    sites: dict[str, bytes] = {}
    mark: str | None = None
    """That of its last write, if it is known. A state whose place has another mark is not up to date."""

    def restore(self, fleet: FleetSettings | None = None) -> Meter:
        """The meter as it was after its last saved message, under its stored settings. Raises `SnapshotError`."""
        meter = self.from_snapshot(fleet)
        if damage := self.replay_journal(meter, SiteVersions(self.sites)):
            raise DamageError(damage)
        return meter

    def from_snapshot(self, fleet: FleetSettings | None = None) -> Meter:
        """Raises `SnapshotError`."""
        meter = Meter.restore(self.snapshot, present=fleet.of if fleet else None)
        if meter.id != self.meter:
            raise DamageError(f"the snapshot belongs to the meter {meter.id!r}")
        return meter

    def replay_journal(self, meter: Meter, versions: SiteVersions, earliest: int = 0) -> str | None:
        """Give the meter each entry that follows from its place. Returns the damage, if one does not.

        An entry is also taken across a hole that Kafka cannot fill, because it lies before the `earliest` offset.
        """
        damage, version = None, ""
        for entry in self.journal:
            try:
                offsets, items = self._decoded(entry)
                version, run = "" if offsets else version, []  # Before format 3 a version held from entry to entry.
                for item in items:
                    if isinstance(item, SiteChange):
                        version = item.version
                    else:
                        run.append((item, versions.get(version)))
            except DamageError as error:
                damage = damage or str(error)
                continue
            if offsets and (place := meter.place):
                if place.mark != offsets.follows:
                    damage = damage or "the journal does not follow from the snapshot"
                    if not place.offset(place.topic, offsets.partition) <= offsets.since < earliest:
                        continue
                meter.place = place.after(place.topic, offsets.partition, offsets.until, offsets.time, offsets.heard)
            elif damage or offsets or meter.place:
                return damage or "the journal and the snapshot are of different releases"
            try:
                for message, site in run:
                    meter.receive(message, site)
            except Exception as error:
                raise SnapshotError(f"the journal cannot be replayed: {error!r}") from error
        return damage

    def messages(self) -> Iterator[Message]:
        """The messages in the journal. Raises `SnapshotError`."""
        return (item for each in self.journal for item in self._decoded(each)[1] if not isinstance(item, SiteChange))

    def site_parts(self) -> set[str]:
        """The parts of the versions that the journal refers to, as far as it can be read."""
        versions = set[str]()
        for entry in self.journal:
            with suppress(SnapshotError):
                versions.update(item.version for item in self._decoded(entry)[1] if isinstance(item, SiteChange))
        return {part for version in versions for part in parts_of(version)}

    def without_sites(self) -> "StoredMeter":
        """The same meter as one snapshot, if it needs `sites` and can be restored: they are larger than it is."""
        with suppress(SnapshotError):
            if self.sites:
                return StoredMeter(self.meter, self.restore().snapshot())
        return self

    def pack(self) -> bytes:
        """One value, for an export or a move between partitions."""
        return seal(self)

    @staticmethod
    def unpack(packed: bytes) -> "StoredMeter":
        stored: StoredMeter = unseal(packed, "a packed meter", StoredMeter)
        return stored

    def _decoded(self, entry: bytes) -> tuple[Offsets | None, list[Message | SiteChange]]:
        offsets, items = None, list[Message | SiteChange]()
        for item in unseal(_from_1(entry) if format_of(entry, _WHAT) == 1 else entry, _WHAT, _ENTRY):
            if isinstance(item, _Reading):
                items.append(Reading(self.meter, item.stamp, item.load, item.weather, item.share))
            elif isinstance(item, _Forecast):
                items.append(WeatherForecast(self.meter, item.stamps, item.weather))
            elif isinstance(item, _Effect | _Outside):
                items.append(item.effect if isinstance(item, _Effect) else item.forecast)
            elif isinstance(item, Offsets):
                offsets = item
            else:
                items.append(item)
        return offsets, items


def journal_entry(items: Iterable[Message | SiteChange | Offsets]) -> bytes:
    """Messages are kept decoded, so that replaying them does not depend on `--clock` or on the limits of the day."""
    return seal(list(map(_stored_form, items)))


def _stored_form(item: Message | SiteChange | Offsets) -> object:
    if isinstance(item, Reading):
        return 0, item.stamp, item.load, item.weather, item.share
    if isinstance(item, WeatherForecast):
        return _Forecast(item.stamps, dict(item.weather))
    return _Effect(item) if isinstance(item, Effect) else _Outside(item) if isinstance(item, OutsideForecast) else item


def _from_1(entry: bytes) -> bytes:
    items: list[list[Any]] = unseal(entry, _WHAT, list[list[Any]])
    try:
        for item in items:
            item[-1] = weather_from_1(np.transpose(item[-1]).tolist()) if item[-1] else {}
        return seal(items)
    except (TypeError, ValueError, IndexError) as error:
        raise DamageError(f"{_WHAT} is corrupt: {error}") from None
