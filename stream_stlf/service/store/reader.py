"""Reading any meter of any worker from Redis. Nothing here writes, and threads may share a `Reader`."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

from stream_stlf.engine.meter import Meter
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import Directory
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.service.store.stored import StoredMeter


class Ranked(NamedTuple):
    meter: str
    wape: float | None
    """The blend's, in %, a day ahead or at the nearest scored lead; None until it is defined."""


class Reader:
    """Any method can raise one of `connection.REDIS_ERRORS`."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection

    def meters(
        self, offset: int = 0, limit: int = 50, search: str = "", order: str = "ranking"
    ) -> tuple[int, list[Ranked]]:
        """How many meters in one of `ORDERS` have `search` in their id, in any letter case, and a page of them.

        Without a search the cost follows the page; with one, Redis scans the ids.
        """
        client, keys = self.connection.client, self.connection.keys
        key, least = keys.orders[order], -time.time() if order == "silent" else -math.inf
        if search:
            found = dict(client.zscan_iter(key, match=_containing(search), count=5000))
            matches = [
                pair for pair in found.items() if search.lower() in pair[0].decode().lower() and pair[1] >= least
            ]
            matches.sort(key=lambda pair: pair[::-1], reverse=True)
            total, page = len(matches), matches[offset : offset + limit]
        else:
            total = client.zcount(key, least, "+inf")
            last = min(offset + limit, total) - 1
            page = client.zrevrange(key, offset, last, withscores=True) if last >= offset else []
        if order != "ranking" and page:
            meters = [meter for meter, _ in page]
            page = list(zip(meters, client.zmscore(keys.ranking, meters), strict=True))
        return total, [Ranked(meter.decode(), None if wape is None or wape < 0 else wape) for meter, wape in page]

    def ids(self) -> list[str]:
        """Those of all published meters, in order."""
        found = self.connection.client.zscan_iter(self.connection.keys.ranking, count=5000)
        return sorted({meter.decode() for meter, _ in found})

    def workers(self) -> int:
        """How many have lately said that they live."""
        client = self.connection.client
        untils, now = [each.partition(b" ")[0] for each in client.hvals(self.connection.keys.workers)], time.time()
        return sum(each.isdigit() and int(each) >= now - 1 for each in untils)

    def forecast(self, meter: str) -> bytes | None:
        return self.forecasts([meter])[0]

    def errors(self, meter: str) -> bytes | None:
        return self.errors_of([meter])[0]

    def schedule(self, meter: str) -> bytes | None:
        return self.schedules([meter])[0]

    def schedules(self, meters: Sequence[str]) -> list[bytes | None]:
        return self._values([self.connection.keys.schedule(meter) for meter in meters])

    def any_limit(self) -> bool:
        """Whether some published meter has a limit."""
        return bool(self.connection.client.exists(self.connection.keys.risks))

    def forecasts(self, meters: Sequence[str]) -> list[bytes | None]:
        return self._values([self.connection.keys.forecast(meter) for meter in meters])

    def summaries(self, meters: Sequence[str]) -> list[bytes | None]:
        """For a meter that an earlier release published, its forecast, which has the same fields."""
        found = self.connection.client.hmget(self.connection.keys.summaries, meters) if meters else []
        earlier = iter(self.forecasts([meter for meter, each in zip(meters, found, strict=True) if not each]))
        return [each or next(earlier) for each in found]

    def errors_of(self, meters: Sequence[str]) -> list[bytes | None]:
        return self._values([self.connection.keys.errors(meter) for meter in meters])

    def meter(self, meter: str) -> Meter | None:
        """The meter behind the published forecast, restored from its snapshot and journal. Raises `SnapshotError`."""
        scope = self.connection.client.hget(self.connection.keys.sources, meter)
        stored = self.stored(scope.decode(), meter) if scope else None
        return stored.restore() if stored else None

    def stored(self, scope: str, meter: str) -> StoredMeter | None:
        directory = Directory(self.connection, scope)
        for _ in range(3):  # a meter that is changing homes can slip between two looks
            if (home := directory.home(meter)) is None:
                break
            if transfer := directory.arrival(home, meter):
                return StoredMeter.unpack(transfer.packed)
            store = PartitionStore(self.connection, scope, home)
            if stored := store.read(meter):
                return stored
            for transfer in store.leaving():
                if transfer.meter == meter and transfer.packed:
                    return StoredMeter.unpack(transfer.packed)
        return None

    def _values(self, names: Sequence[str]) -> list[bytes | None]:
        pipeline = self.connection.client.pipeline(transaction=False)
        for name in names:
            pipeline.get(name)
        return list(pipeline.execute())


def _containing(text: str) -> str:
    """A pattern that at least everything with `text` in it matches. Redis knows neither letter case nor Unicode.

    >>> _containing("a-7ü")
    '*[aA]\\\\-7??*'
    """

    def pattern(character: str) -> str:
        if not character.isascii():
            return "?" * min(len(spelling.encode()) for spelling in (character.lower(), character.upper()))
        if character.isalpha():
            return f"[{character.lower()}{character.upper()}]"
        return character if character.isdigit() else f"\\{character}"

    return f"*{''.join(map(pattern, text))}*"
