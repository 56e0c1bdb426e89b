"""The API's documents as tables."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import count, repeat
from typing import Any

from stream_stlf.core.measures import MEASURES
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.decisions.explanation import detail_columns, part_columns
from stream_stlf.engine.decisions.limits import SIDES, limit_columns
from stream_stlf.files import csv_line
from stream_stlf.settings.values import DAY_AHEAD, MINUTE, lead_label, quantile_column, seconds, zone

Document = dict[str, Any]
Table = tuple[Sequence[str], Iterable[Sequence[Any]]]
"""The names of the columns, and the rows."""
_SPAN = ("from", "until")
LIST_COLUMNS = ["meter", "wape", "status", "origin", "interval_minutes", "timezone"]


def meters(document: Document) -> Table:
    names = LIST_COLUMNS + ["risk"] * ("limits" in document)
    return names, ([meter.get(name) for name in names] for meter in document["meters"])


def forecast(document: Document) -> Table:
    """The columns of `stlf forecast`."""
    risks = {name: column.tolist() for name, column in limit_columns(document).items()}
    return _series(document, {"forecast": document["forecast"], **_bands(document), **risks})


def outer_band(document: Document) -> Table:
    """The forecast, with its outer quantiles under names that do not depend on their levels."""
    bands = list(document["quantiles"].values())
    return _series(document, {"forecast": document["forecast"], "low": bands[0], "high": bands[-1]})


def schedule(document: Document) -> Table:
    """Every day that is kept, oldest first."""
    days, clock = [document, *document["earlier"]][::-1], zone(document.get("timezone", "UTC"))
    bands = list(dict.fromkeys(name for day in days for name in _bands(day)))
    sides = [side for side in SIDES if any(side in day for day in days)]

    def rows(day: Document) -> Iterator[list[Any]]:
        columns = [(_bands(day) | day).get(name, repeat(None)) for name in ("forecast", *bands, *sides)]
        for stamp, *values in zip(_stamps(day), *columns, strict=False):
            local = datetime.fromisoformat(stamp).astimezone(clock).isoformat(" ")
            yield [document["meter"], stamp, day["date"], day["origin"], *values, local, day.get("frozen_at")]

    names = ("meter", "timestamp", "date", "origin", "forecast", *bands, *sides, "local_time", "frozen_at")
    return names, (row for day in days for row in rows(day))


def explanation(document: Document) -> Table:
    return _series(
        document, {"forecast": document["forecast"], **part_columns(document["parts"])} | detail_columns(document)
    )


def errors(document: Document) -> Table:
    rows = (
        [document["meter"], model, _minutes(lead), *map(measures.get, MEASURES), *map(document.get, _SPAN)]
        for model, leads in document["errors"].items()
        for lead, measures in leads.items()
    )
    return ("meter", "model", "lead_minutes", *MEASURES, *_SPAN), rows


def history(document: Document) -> Table:
    issued = {f"forecast_{lead}": values for lead, values in document["issued"].items()}
    return _series(document, {"load": document["load"], "flag": document["flags"], **issued, **document["weather"]})


def _minutes(lead: str) -> int | str:
    return lead if lead == lead_label(DAY_AHEAD) else round(seconds(lead) / MINUTE)


def _bands(document: Document) -> dict[str, list[float]]:
    return {quantile_column(float(level)): band for level, band in document["quantiles"].items()}


def _series(document: Document, columns: dict[str, list[Any]]) -> Table:
    rows = zip(_stamps(document), *columns.values(), strict=False)
    return ("meter", "timestamp", *columns), ([document["meter"], *row] for row in rows)


def _stamps(document: Document) -> Iterator[str]:
    start = round(datetime.fromisoformat(document["start"]).timestamp())
    return map(format_stamp, count(start, document["interval_minutes"] * MINUTE))


def as_csv(table: Table) -> bytes:
    return "".join(csv_line(row, "\r\n") for row in (table[0], *table[1])).encode()
