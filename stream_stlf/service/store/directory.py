"""Which partition is each meter's home, and the meters that are on their way to another.

A meter's state lives in one partition. When its messages turn up in another, that one asks for it (`claim`); the home
saves a `Transfer` in place of the meter and hands it over (`grant`); the new home saves it and says so (`arrived`).
Each step is atomic and can be repeated, so whoever owns the partitions after a crash finishes the move.

The directory and the partitions may lie on different shards, each of which can lose its last writes, or all. So every
move extends the meter's `Trail`, and the old home, the new home and the directory each keep a copy. The longest is
true. A directory that lacks it is told (`remind`); a partition skips the messages that it covers; and a home that lacks
it has lost the meter, and rebuilds it from Kafka.

A new directory learns of every partition's meters before any partition reads. It may also mean that the topic is read
from its start, where a meter's messages may lie in several partitions. So until each partition has reached its end
once, none uses a message that is later than what the others have seen.
"""

import secrets
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import msgspec

from stream_stlf.service.store.connection import Connection

ARRIVING, NO_ROOM = -1, -2

Order = tuple[int, int, int]
"""A message's place in line across partitions: Kafka record time, stamp, partition."""

NOTHING: Order = (0, 0, 0)
EVERYTHING: Order = (2**63, 0, 0)


class Position(NamedTuple):
    """The next offset to read, in the topic with this id."""

    offset: int | None
    topic_id: str


class Trail(msgspec.Struct, frozen=True, array_like=True):
    """A meter's moves: how many, where the last one led, and how far each earlier home had read when it left."""

    moves: int = 0
    home: int = 0
    left: dict[int, Position] = {}

    @property
    def partitions(self) -> set[int]:
        """Every home that the meter has had."""
        return {self.home, *self.left}

    def offsets(self, topic_id: str) -> dict[int, int]:
        """By partition of this topic, the offset before which the meter had received every message at its last move."""
        return {number: at.offset for number, at in self.left.items() if at.offset and at.topic_id == topic_id}

    def extended(self, source: int, position: Position, to: int) -> "Trail":
        """The trail after one more move."""
        offset = max(position.offset or 0, self.offsets(position.topic_id).get(source, 0))
        return Trail(self.moves + 1, to, self.left | {source: Position(offset, position.topic_id)})


NO_TRAIL = Trail()


def decode_trails(fields: Iterable[tuple[bytes, bytes]]) -> dict[str, Trail]:
    """The trails in a Redis hash, by meter."""
    return {meter.decode(): msgspec.json.decode(trail, type=Trail) for meter, trail in fields}


class MoveRequest(NamedTuple):
    """A request for a meter: the partition `order[2]` has a message for it, and it lives under `lease`."""

    order: Order
    lease: str


class Transfer(msgspec.Struct, frozen=True, array_like=True):
    """A meter on its way to the partition `to`. `packed` is empty if it had a home but no state yet."""

    meter: str
    lease: str
    to: int
    packed: bytes
    back: Order | None = None
    """The old home has another message for it, at this place in line."""
    trail: Trail | None = None


class DirectoryView(NamedTuple):
    """What the directory held at one instant."""

    id: bytes
    """Changes if Redis loses the directory."""
    partitions: int
    """The most that the topic has ever had."""
    behind: dict[int, Order]
    """What each partition has seen, of those that have yet to reach their end."""
    requests: dict[int, dict[str, MoveRequest]]
    """By home: the first in line for each meter."""
    arrivals: dict[int, list[str]]
    unregistered: set[int]
    """The partitions that have yet to tell this directory of their meters."""

    def safe_until(self, partition: int) -> Order:
        """The place in line up to which no other partition can still ask for a meter with an earlier message."""
        return min((order for number, order in self.behind.items() if number != partition), default=EVERYTHING)


class Directory:
    """The homes of one group's meters. Every method may be called again after a failure."""

    def __init__(self, connection: Connection, scope: str) -> None:
        self._connection = connection
        self._prefix = connection.keys.of_scope(scope)
        names = (self._prefix + name for name in ("about", "homes", "wanted", "seen"))
        self._about, self._homes, self._wanted, self._seen = names

    def claim(self, partition: int, meters: Mapping[str, Order | None], room: int | None = None) -> dict[str, int]:
        """Each meter's home, or `ARRIVING`, or `NO_ROOM`. A meter with an order is asked for if it lives elsewhere."""
        arguments: list[str | int] = [partition, _lease(partition), len(meters) if room is None else room]
        for meter, order in meters.items():
            arguments += (meter, _spelled(order))
        homes = self._connection.run("claim", [self._homes, self._wanted, self._arrivals(partition)], arguments)
        return dict(zip(meters, homes, strict=True))

    def sync(self, topic_partitions: int, seen: Mapping[int, Order | None], known_id: bytes = b"") -> DirectoryView:
        """The directory now, after telling it up to where each of the caller's partitions has claimed its meters."""
        names = [self._about, self._homes, self._wanted, self._seen, *map(self._arrivals, seen)]
        arguments: list[str | int | bytes] = [secrets.token_hex(8), topic_partitions, known_id]
        for partition, order in seen.items():
            if order is not None:
                arguments += (partition, "all" if order == EVERYTHING else _spelled(order))
        identity, most, behind, wanted, arrivals = self._connection.run("sync", names, arguments)
        requests: dict[int, dict[str, MoveRequest]] = {}
        for meter, lease, spelled in wanted:
            request = MoveRequest(_order(spelled), lease.decode())
            if request.order[2] != _home(lease):
                of_home = requests.setdefault(_home(lease), {})
                of_home[meter.decode()] = min(request, of_home.get(meter.decode(), request))
        arriving = {number: [meter.decode() for meter in each] for number, each in zip(seen, arrivals, strict=True)}
        orders = {number: _order(spelled) if spelled else NOTHING for number, spelled in behind}
        unregistered = {number for number, spelled in behind if not spelled}
        return DirectoryView(identity, most, orders, requests, arriving, unregistered)

    def grant(self, transfer: Transfer) -> None:
        """Make the meter's new partition its home."""
        names = [self._homes, self._wanted, self._arrivals(transfer.to)]
        names += map(self._trails, transfer.trail.partitions if transfer.trail else ())
        arguments = [transfer.meter, transfer.lease, _lease(transfer.to), transfer.to, transfer.packed]
        self._connection.run("grant", names, [*arguments, _spelled(transfer.back), msgspec.json.encode(transfer.trail)])

    def remind(self, partition: int, trails: Mapping[str, Trail]) -> bool:
        """Restore the moves in a partition's own `trails` that are missing here. Returns whether there were any."""
        known = self.trails(partition) if trails else {}
        lost = {meter: trail for meter, trail in trails.items() if trail.moves > known.get(meter, NO_TRAIL).moves}
        for meter, trail in lost.items():
            names = [self._about, self._seen, self._homes]
            names += (name for number in trail.partitions for name in (self._trails(number), self._arrivals(number)))
            self._connection.run("remind", names, [partition, meter, _lease(trail.home), msgspec.json.encode(trail)])
        return bool(lost)

    def trails(self, partition: int) -> dict[str, Trail]:
        """The trail of each meter that has moved to or from the partition."""
        return decode_trails(self._connection.client.hscan_iter(self._trails(partition), count=1000))

    def trail(self, partition: int, meter: str) -> Trail | None:
        """The trail of one meter, if it has moved to or from the partition."""
        trail = self._connection.client.hget(self._trails(partition), meter)
        return msgspec.json.decode(trail, type=Trail) if trail else None

    def arrival(self, partition: int, meter: str) -> Transfer | None:
        """The meter, if it has been handed to the partition and not yet saved there."""
        client = self._connection.client
        packed, lease = client.hget(self._arrivals(partition), meter), client.hget(self._homes, meter)
        if not (packed and lease):
            return None
        return Transfer(meter, lease.decode(), partition, packed, trail=self.trail(partition, meter))

    def arrived(self, transfer: Transfer) -> None:
        self._connection.run("arrived", [self._homes, self._arrivals(transfer.to)], [transfer.meter, transfer.lease])

    def home(self, meter: str) -> int | None:
        lease = self._connection.client.hget(self._homes, meter)
        return _home(lease) if lease else None

    def homes(self) -> dict[str, int]:
        leases = self._connection.client.hscan_iter(self._homes, count=1000)
        return dict(sorted((meter.decode(), _home(lease)) for meter, lease in leases))

    def partitions(self) -> int:
        return int(self._connection.client.hget(self._about, "partitions") or 0)

    def forget(self, meter: str, home: int) -> None:
        """Drop the meter's home and its trail."""
        for partition in (self.trail(home, meter) or Trail(home=home)).partitions:
            self._connection.client.hdel(self._trails(partition), meter)
        self._connection.client.hdel(self._arrivals(home), meter)
        self._connection.client.hdel(self._homes, meter)

    def _trails(self, partition: int) -> str:
        return f"{self._prefix}trails:{partition}"

    def _arrivals(self, partition: int) -> str:
        return f"{self._prefix}arrivals:{partition}"


def _lease(partition: int) -> str:
    return f"{partition}:{secrets.token_hex(4)}"


def _home(lease: bytes) -> int:
    return int(lease.partition(b":")[0])


def _spelled(order: Order | None) -> str:
    return " ".join(map(str, order or ()))


def _order(spelled: bytes) -> Order:
    time, stamp, partition = map(int, spelled.split())
    return time, stamp, partition
