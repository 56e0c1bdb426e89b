"""The API's documents as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import count, repeat
from typing import Any

from stream_stlf.core.measures import MEASURES
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.decisions.explanation import part_columns
from stream_stlf.engine.decisions.limits import limit_columns
from stream_stlf.files import spreadsheet_text
from stream_stlf.settings.values import DAY_AHEAD, MINUTE, lead_label, quantile_column, seconds

Document = dict[str, Any]
LIST_COLUMNS = ["meter", "wape", "status", "origin", "interval_minutes", "timezone"]


def meters(document: Document) -> bytes:
    names = LIST_COLUMNS + ["risk"] * ("limits" in document)
    return _csv(names, ([meter.get(name) for name in names] for meter in document["meters"]))


def forecast(document: Document) -> bytes:
    """The columns of `stlf forecast`."""
    risks = {name: column.tolist() for name, column in limit_columns(document).items()}
    return _series(document, {"forecast": document["forecast"], **_bands(document), **risks})


def schedule(document: Document) -> bytes:
    """Every day that is kept, oldest first."""
    days = [document, *document["earlier"]][::-1]
    names = list(dict.fromkeys(name for day in days for name in _bands(day)))
    rows = (
        [document["meter"], stamp, day["date"], day["origin"], *values]
        for day in days
        for stamp, *values in zip(
            _stamps(day), day["forecast"], *(_bands(day).get(name, repeat(None)) for name in names), strict=False
        )
    )
    return _csv(("meter", "timestamp", "date", "origin", "forecast", *names), rows)


def explanation(document: Document) -> bytes:
    return _series(document, {"forecast": document["forecast"], **part_columns(document["parts"])})


def errors(document: Document) -> bytes:
    rows = (
        [document["meter"], model, _minutes(lead), *map(measures.get, MEASURES)]
        for model, leads in document["errors"].items()
        for lead, measures in leads.items()
    )
    return _csv(("meter", "model", "lead_minutes", *MEASURES), rows)


def history(document: Document) -> bytes:
    issued = {f"forecast_{lead}": values for lead, values in document["issued"].items()}
    return _series(document, {"load": document["load"], "flag": document["flags"], **issued, **document["weather"]})


def _minutes(lead: str) -> int | str:
    return lead if lead == lead_label(DAY_AHEAD) else round(seconds(lead) / MINUTE)


def _bands(document: Document) -> dict[str, list[float]]:
    return {quantile_column(float(level)): band for level, band in document["quantiles"].items()}


def _series(document: Document, columns: dict[str, list[Any]]) -> bytes:
    rows = zip(_stamps(document), *columns.values(), strict=False)
    return _csv(("meter", "timestamp", *columns), ([document["meter"], *row] for row in rows))


def _stamps(document: Document) -> Iterator[str]:
    start = round(datetime.fromisoformat(document["start"]).timestamp())
    return map(format_stamp, count(start, document["interval_minutes"] * MINUTE))


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    out = io.StringIO()
    writer = csv.writer(out)
    writer.writerow(header)
    writer.writerows([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return out.getvalue().encode()
