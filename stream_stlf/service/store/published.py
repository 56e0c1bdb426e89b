"""Writing what users read: forecasts, errors, the list of meters, and the announcement of each change."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import orjson
from redis.exceptions import ClusterCrossSlotError, ResponseError

from stream_stlf.core.messages import MAX_STAMP, format_stamp
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.publishing import errors_json
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.service.store.connection import Connection, script
from stream_stlf.service.store.partition_store import PartitionStore, Superseded
from stream_stlf.settings.values import DAY_AHEAD

UNSCORED = -1.0
ANY_ORIGIN = MAX_STAMP
_DAY = 24 * 60
_spelled = functools.lru_cache(maxsize=256)(format_stamp)


class Publication(NamedTuple):
    meter: str
    replaces: str
    """The latest origin that this may overwrite."""
    forecast: bytes
    errors: bytes
    summary: bytes
    """The meter's row in the list of meters."""
    score: float
    risk: float | None = None
    schedule: bytes | None = None
    """None leaves the key as it is, and an empty value deletes it."""


def publication(meter: Meter, replaces: int = 0, with_schedule: bool = True) -> Publication | None:
    """None before the meter's first forecast. It may replace an origin up to its own, or up to `replaces`."""
    forecast, table, origin = meter.forecast_json(), meter.errors(), meter.origin or 0
    if forecast is None and meter.status != "sparse":
        return None
    errors = errors_json(meter.id, origin, table) if table else b""
    schedule = (meter.schedule_json() or b"") if with_schedule else None
    latest, summary = _spelled(max(origin, replaces)), meter.summary()
    return Publication(
        meter.id, latest, forecast or b"", errors, orjson.dumps(summary), score(table), summary.get("risk"), schedule
    )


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
    listed = (each for each in publications if each.meter not in withheld)
    scores = [
        part
        for each in listed
        for part in (each.meter, each.score, "" if each.risk is None else each.risk, each.summary)
    ]
    connection.run(
        "announce",
        [connection.keys.ranking, connection.keys.sources, connection.keys.risks, connection.keys.summaries],
        [connection.keys.updates, scope, *scores],
    )
    return sorted(withheld)


def withdraw(connection: Connection, scope: str, meter: str) -> None:
    """Remove what was published for a meter, unless another group or topic published it last."""
    client = connection.client
    if client.hget(connection.keys.sources, meter) in (None, scope.encode()):
        client.zrem(connection.keys.ranking, meter)
        client.zrem(connection.keys.risks, meter)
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
