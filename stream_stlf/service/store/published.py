"""Writing what users read: forecasts, errors, the list of meters, and the announcement of each change."""

import functools
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple, Self

import orjson
from redis.exceptions import ClusterCrossSlotError, ResponseError

from stream_stlf.core.messages import MAX_STAMP, format_stamp
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.publishing import as_json, errors_json
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.service.store.connection import Connection, script
from stream_stlf.service.store.partition_store import PartitionStore, Superseded
from stream_stlf.settings.values import DAY_AHEAD, seconds

UNSCORED = -1.0
ANY_ORIGIN = MAX_STAMP
_DAY = 24 * 60
_spelled = functools.lru_cache(maxsize=256)(format_stamp)
_seconds = functools.lru_cache(maxsize=256)(seconds)


class Glance(NamedTuple):
    """What lists and metrics show of a meter."""

    origin: int | None
    summary: dict[str, Any]
    warnings: tuple[str, ...]
    errors: ErrorTable | None
    score: float

    @classmethod
    def of(cls, meter: Meter, forecast: dict[str, Any] | None) -> Self:
        return cls(meter.origin, meter.summary(forecast), meter.warnings, table := meter.errors(), score(table))


class Publication(NamedTuple):
    meter: str
    replaces: str
    """The latest origin that this may overwrite."""
    forecast: bytes
    errors: bytes
    glance: Glance
    heard: float
    silent_at: float
    schedule: bytes | None = None
    """None leaves the key as it is, and an empty value deletes it."""

    def row(self) -> tuple[bytes | float | str, ...]:
        """Its id, its row in the list of meters, and its rank in each of `ORDERS`, which is empty if it has none."""
        summary = self.glance.summary
        beyond, crossing = summary.get("beyond"), summary.get("crossing")
        return (
            self.meter,
            orjson.dumps(summary | {"heard": self.heard, "silent_at": self.silent_at}),
            self.glance.score,
            summary.get("risk", ""),
            summary.get("week_risk", ""),
            abs(beyond["load"] - beyond["limit"]) / (abs(beyond["limit"]) or abs(beyond["load"])) if beyond else "",
            -datetime.fromisoformat(crossing["timestamp"]).timestamp() if crossing else "",
            -self.silent_at,
            0 if summary["status"] in ("doubt", "sparse") else "",
            -summary["share"] if "share" in summary else "",
        )


def publication(meter: Meter, replaces: int = 0, with_schedule: bool = True) -> Publication | None:
    """None before the meter's first forecast. It may replace an origin up to its own, or up to `replaces`."""
    if (document := meter.forecast_document()) is None and meter.status != "sparse":
        return None
    glance, origin = Glance.of(meter, document), meter.origin or 0
    return Publication(
        meter.id,
        _spelled(max(origin, replaces)),
        as_json(document) if document else b"",
        errors_json(meter.id, origin, glance.errors) if glance.errors else b"",
        glance,
        *silence(meter),
        (meter.schedule_json() or b"") if with_schedule else None,
    )


def silence(meter: Meter) -> tuple[float, float]:
    """When its last new reading arrived, and from when it counts as silent, by the real clock."""
    heard = (meter.place.heard or meter.place.time) / 1000 if meter.place else 0.0
    return heard, heard + _seconds(meter.settings.silent_after)


def score(table: ErrorTable | None) -> float:
    """What ranks the meters: the blend's WAPE in %, a day ahead or at the nearest scored lead."""
    if table is None or not len(table.leads):
        return UNSCORED
    leads = list(table.leads)
    lead = _DAY if _DAY in leads else min(leads, key=_from_a_day)
    wape = float(table.values[table.models.index("blend"), leads.index(lead), table.measures.index("wape")])
    return wape if math.isfinite(wape) else UNSCORED


def _from_a_day(lead: int) -> float:
    return math.inf if lead == DAY_AHEAD else abs(lead - _DAY)


def publish(
    connection: Connection, scope: str, publications: Sequence[Publication], store: PartitionStore | None = None
) -> list[str]:
    """Publish as the owner of `store`. Returns the meters whose published forecast is later, and so was left alone."""
    if not publications:
        return []
    names: list[str] = []
    values: list[str | bytes] = []
    for each in publications:
        names += (connection.keys.forecast(each.meter), connection.keys.errors(each.meter))
        values += (each.replaces, each.forecast, each.replaces, each.errors)
    for each in publications:
        if each.schedule is not None:
            names.append(connection.keys.schedule(each.meter))
            values += (each.replaces, each.schedule)
    try:
        refused = (_set_one_by_one if connection.sharded else _set_together)(connection, names, values, store)
    except ResponseError as error:
        if not (isinstance(error, ClusterCrossSlotError) or "CROSSSLOT" in str(error)):
            raise
        connection.sharded = True  # A proxy makes a cluster look like one server.
        refused = _set_one_by_one(connection, names, values, store)
    withheld = {publications[index // 2].meter for index in refused if index % 2 == 0 and index < 2 * len(publications)}
    keys, rows = connection.keys, [part for each in publications if each.meter not in withheld for part in each.row()]
    connection.run("announce", [keys.sources, keys.summaries, *keys.orders.values()], [keys.updates, scope, *rows])
    return sorted(withheld)


def withdraw(connection: Connection, scope: str, meter: str) -> None:
    """Remove what was published for a meter, unless another group or topic published it last."""
    client = connection.client
    if client.hget(connection.keys.sources, meter) in (None, scope.encode()):
        for order in connection.keys.orders.values():
            client.zrem(order, meter)
        client.hdel(connection.keys.sources, meter)
        client.hdel(connection.keys.summaries, meter)
        client.delete(connection.keys.forecast(meter))
        client.delete(connection.keys.errors(meter))
        client.delete(connection.keys.schedule(meter))
        client.publish(connection.keys.updates, meter)


def _set_together(
    connection: Connection, names: list[str], values: list[str | bytes], store: PartitionStore | None
) -> list[int]:
    refused = connection.run(
        "publish", [*names, store.head] if store else names, [store.owner if store else "", *values]
    )
    if store and refused == 0:
        raise store.superseded()
    return [position - 1 for position in refused]


def _set_one_by_one(
    connection: Connection, names: list[str], values: list[str | bytes], store: PartitionStore | None
) -> list[int]:
    """In a cluster these keys lie in other slots than the partition's fence, so it is checked before and after."""
    if store:
        store.verify()
    source, _ = script("publish")
    pipeline = connection.client.pipeline(transaction=False)
    for index, name in enumerate(names):
        pipeline.execute_command("EVAL", source, 1, name, "", values[2 * index], values[2 * index + 1])
    replies = pipeline.execute()
    try:
        if store:
            store.verify()
    except Superseded:
        # This may have replaced the new owner's value for the same origin. An empty edit makes it publish again.
        if store:
            store.edit([])
        raise
    return [index for index, refused in enumerate(replies) if refused]
