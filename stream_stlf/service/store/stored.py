"""A meter at rest: its last snapshot, and a journal of the messages since."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from stream_stlf.core.messages import Message, Reading, WeatherForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.storage.migrations import FORMAT, weather_from_1
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.exceptions import NewerSnapshotError, SnapshotError
from stream_stlf.service.store.sites import version_of


class _Reading(msgspec.Struct, array_like=True, tag=0, gc=False):
    stamp: int
    load: float
    weather: dict[str, float]


class _Forecast(msgspec.Struct, array_like=True, tag=1, gc=False):
    stamps: tuple[int, ...]
    weather: dict[str, tuple[float, ...]]


class SiteChange(msgspec.Struct, array_like=True, tag=2, gc=False):
    """In a journal: the messages that follow met this version of the meter's site, or none if it is empty."""

    version: str


_encode = msgspec.msgpack.Encoder().encode
_decode_entry = msgspec.msgpack.Decoder(list[_Reading | _Forecast | SiteChange]).decode


class StoredMeter(msgspec.Struct, frozen=True, array_like=True):
    """The bytes as Redis holds them, readable or not. `sites` has the versions that the journal refers to, by id."""

    meter: str
    snapshot: bytes
    journal: tuple[bytes, ...] = ()
    sites: dict[str, bytes] = {}

    def restore(self) -> Meter:
        """The meter as it was after its last saved message, under its stored settings. Raises `SnapshotError`."""
        if not self.snapshot:
            raise SnapshotError("the snapshot is missing")
        meter = Meter.restore(self.snapshot)
        if meter.id != self.meter:
            raise SnapshotError(f"the snapshot belongs to the meter {meter.id!r}")
        site = NO_SITE
        for item in self._items():
            if isinstance(item, SiteChange):
                if item.version and item.version not in self.sites:
                    raise SnapshotError("the journal refers to a site's weather that is missing")
                site = version_of(self.sites[item.version]).site if item.version else NO_SITE
                continue
            try:
                meter.receive(item, site)
            except Exception as error:
                raise SnapshotError(f"the journal does not follow from the snapshot: {error!r}") from error
        return meter

    def messages(self) -> Iterator[Message]:
        """The messages in the journal. Raises `SnapshotError`."""
        return (item for item in self._items() if not isinstance(item, SiteChange))

    def site_versions(self) -> set[str]:
        """The ids that the journal refers to, as far as it can be read."""
        ids = set()
        with suppress(SnapshotError):
            for item in self._items():
                if isinstance(item, SiteChange) and item.version:
                    ids.add(item.version)
        return ids

    def without_sites(self) -> "StoredMeter":
        """The same meter as one snapshot, if it needs `sites` and can be restored: they are larger than it is."""
        with suppress(SnapshotError):
            if self.sites:
                return StoredMeter(self.meter, self.restore().snapshot())
        return self

    def _items(self) -> Iterator[Message | SiteChange]:
        for entry in self.journal:
            try:
                format, body = _unsealed(entry, "a journal entry")
                items = _decode_entry(_entry_from_1(body) if format == 1 else body)
            except (msgspec.DecodeError, TypeError, ValueError) as error:
                raise SnapshotError(f"a journal entry is corrupt: {error}") from None
            for item in items:
                if isinstance(item, _Reading):
                    yield Reading(self.meter, item.stamp, item.load, item.weather)
                elif isinstance(item, _Forecast):
                    yield WeatherForecast(self.meter, item.stamps, item.weather)
                else:
                    yield item

    def pack(self) -> bytes:
        """One value, for an export or a move between partitions."""
        return _sealed(_encode(self))

    @staticmethod
    def unpack(packed: bytes) -> "StoredMeter":
        try:
            return msgspec.msgpack.decode(_unsealed(packed, "a packed meter")[1], type=StoredMeter)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise SnapshotError(f"a packed meter is corrupt: {error}") from None


def journal_entry(messages: Iterable[Message | SiteChange]) -> bytes:
    """Messages are kept decoded, so that replaying them does not depend on `--clock` or on the limits of the day."""
    items = [
        (0, message.stamp, message.load, message.weather)
        if isinstance(message, Reading)
        else (1, message.stamps, message.weather)
        if isinstance(message, WeatherForecast)
        else message
        for message in messages
    ]
    return _sealed(_encode(items))


def _entry_from_1(body: bytes) -> bytes:
    items: list[list[Any]] = msgspec.msgpack.decode(body)
    for item in items:
        item[-1] = weather_from_1(np.transpose(item[-1]).tolist()) if item[-1] else {}
    return _encode(items)


def _sealed(body: bytes) -> bytes:
    """A CRC-32 of the rest, the format, and the body."""
    rest = bytes([FORMAT]) + body
    return zlib.crc32(rest).to_bytes(4, "big") + rest


def _unsealed(sealed: bytes, what: str) -> tuple[int, bytes]:
    """The format and the body."""
    if len(sealed) < 5 or zlib.crc32(sealed[4:]) != int.from_bytes(sealed[:4], "big"):
        raise SnapshotError(f"{what} is corrupt: its checksum does not match")
    if sealed[4] > FORMAT:
        raise NewerSnapshotError(f"{what} has format {sealed[4]}; this release reads up to {FORMAT}")
    return sealed[4], sealed[5:]
