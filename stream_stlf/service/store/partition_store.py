"""One partition's meters and offset, which only its owner can change."""

import secrets
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec
from redis.exceptions import ResponseError

from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import Position, Trail, Transfer, decode_trails
from stream_stlf.service.store.sites import VERSION
from stream_stlf.service.store.stored import StoredMeter

CATCH_UP = ""
"""In place of a mark: Kafka may have messages that the meter lacks."""
_MARK = "mark:"


class Change(NamedTuple):
    """A change to one stored meter. For the last three kinds, `meter` is a field in the hash of sites."""

    kind: Literal["append", "snapshot", "trail", "leave", "forget", "site", "drop", "expect"]
    meter: str
    value: bytes = b""
    mark: int | str = CATCH_UP
    """Of the meter's `Place` after this change."""
    length: int = 0
    """Of its journal, after an `append`."""


class Superseded(Exception):
    """Redis no longer holds the state that this owner last saved, so what it has in memory is void.

    The cause is `fenced` (another worker took over), `edited` (by a command) or `lost` (Redis was emptied or set back).
    """

    def __init__(self, cause: Literal["fenced", "edited", "lost"]) -> None:
        super().__init__(cause)
        self.cause = cause


def replacing(stored: StoredMeter) -> list[Change]:
    """The changes that put `stored` in place, byte for byte, and leave it to catch up."""
    journal = [Change("append", stored.meter, entry, length=k) for k, entry in enumerate(stored.journal, 1)]
    sites = [Change("site", VERSION + id, snapshot) for id, snapshot in stored.sites.items()]
    return [Change("snapshot", stored.meter, stored.snapshot), *journal, *sites]


def recording(meter: str, trail: Trail | None) -> list[Change]:
    """The changes that store the meter's trail, if it has one."""
    return [Change("trail", meter, msgspec.json.encode(trail))] if trail else []


def departing(transfer: Transfer) -> list[Change]:
    """The changes that put the transfer in place of its meter."""
    return [
        Change("leave", transfer.meter, msgspec.msgpack.encode(transfer)),
        *recording(transfer.meter, transfer.trail),
    ]


class PartitionStore:
    """One partition's keys in Redis. Every method may be called again after a failure, and then applies once."""

    def __init__(self, connection: Connection, scope: str, partition: int) -> None:
        self._connection = connection
        self._prefix = connection.keys.of_partition(scope, partition)
        self.head, self._meters, self._leaving = (self._prefix + name for name in ("head", "meters", "leaving"))
        self._trails, self._sites = f"{self._prefix}trails", f"{self._prefix}sites"
        self._shared = (self.head, self._meters, self._leaving, self._trails, self._sites)
        # The epoch starts again when Redis is emptied, so a random token is what tells owners apart.
        self.owner = secrets.token_hex(8)
        self._epoch = self._writes = 0

    def acquire(self) -> Position:
        self.owner = secrets.token_hex(8)
        self._epoch, offset, topic_id = self._connection.run("acquire", self._shared, [self.owner])
        self._writes = 0
        return Position(int(offset) if offset else None, topic_id.decode())

    def write(self, changes: Sequence[Change], position: Position) -> list[str]:
        """Returns the meters whose keys are not as this owner left them; an empty name stands for the sites."""
        offset = "" if position.offset is None else position.offset
        if (damaged := self._apply(changes, [self.owner, self._writes + 1, offset, position.topic_id])) == 0:
            raise self.superseded()
        self._writes += 1
        return [meter.decode() for meter in damaged]

    def edit(self, changes: Sequence[Change]) -> None:
        """Change meters without being the owner, who then loads the partition again."""
        self._apply(changes, ["", 0, "", ""])

    def verify(self) -> None:
        """Raise `Superseded` if a write would. Not to be called while the outcome of a write is unknown."""
        if self._from_head("owner", "write") != [self.owner.encode(), b"%d" % self._writes]:
            raise self.superseded()

    def superseded(self) -> Superseded:
        owner, epoch = self._from_head("owner", "epoch")
        if owner == b"":
            return Superseded("edited")
        return Superseded("fenced" if int(epoch or 0) > self._epoch else "lost")

    def position(self) -> Position:
        """How far the partition's last owner has saved."""
        offset, topic_id = self._from_head("offset", "topic_id")
        return Position(int(offset) if offset else None, (topic_id or b"").decode())

    def trails(self) -> dict[str, Trail]:
        """The trail of each meter that has moved to or from here, as this partition last knew it."""
        return decode_trails(self._connection.client.hscan_iter(self._trails, count=1000))

    def meters(self) -> list[str]:
        """Those that are stored here. The head names them too, so the loss of either key loses none."""
        client = self._connection.client
        in_head = (field[len(_MARK) :] for field, _ in client.hscan_iter(self.head, f"{_MARK}*", 5000))
        return sorted(meter.decode() for meter in {*client.smembers(self._meters), *in_head})

    def sites(self) -> dict[str, bytes]:
        """The whole hash of sites."""
        return {field.decode(): value for field, value in self._connection.client.hscan_iter(self._sites, count=32)}

    def load(self, meters: Sequence[str]) -> list[StoredMeter]:
        """Without their sites. One that has no keys is empty."""
        names = [self.head, *(key for meter in meters for key in self._keys(meter))]
        found = self._connection.run("read", names, meters)
        return [
            StoredMeter(meter, snapshot, tuple(journal), mark=mark[0].decode(errors="replace") if mark else None)
            for meter, (snapshot, journal, *mark) in zip(meters, found, strict=True)
        ]

    def site_parts(self, meters: Sequence[StoredMeter]) -> dict[str, bytes]:
        """What their journals refer to, as far as it is there."""
        ids = sorted({id for stored in meters for id in stored.site_parts()})
        parts = self._connection.client.hmget(self._sites, [VERSION + id for id in ids]) if ids else []
        return {id: part for id, part in zip(ids, parts, strict=True) if part}

    def read(self, meter: str) -> StoredMeter | None:
        """With its sites: for anyone, at any time."""
        for _ in range(3):  # A version can be dropped between the two reads, once a snapshot has replaced the journal.
            (stored,) = found = self.load([meter])
            if len(sites := self.site_parts(found)) == len(stored.site_parts()):
                break
        return msgspec.structs.replace(stored, sites=sites) if stored.snapshot or stored.journal else None

    def leaving(self) -> list[Transfer]:
        """What was saved by `departing`, and not yet cleared by `left`."""
        return [msgspec.msgpack.decode(value, type=Transfer) for value in self._connection.client.hvals(self._leaving)]

    def left(self, meters: Sequence[str]) -> None:
        if not self._connection.run("left", [self.head, self._leaving], [self.owner, *meters]):
            raise self.superseded()

    def _apply(self, changes: Sequence[Change], arguments: list[str | int | bytes]) -> Any:
        names = list(self._shared)
        for change in changes:
            names += self._keys(change.meter)
            arguments += change
        return self._connection.run("write", names, arguments)

    def _from_head(self, *fields: str) -> Any:
        try:
            return self._connection.client.hmget(self.head, *fields)
        except ResponseError as error:
            if "WRONGTYPE" not in str(error):
                raise
            return [None] * len(fields)

    def _keys(self, meter: str) -> tuple[str, str]:
        return f"{self._prefix}snapshot:{meter}", f"{self._prefix}journal:{meter}"
