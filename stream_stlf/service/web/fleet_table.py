"""What is published for every meter, as one table."""

import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import islice
from typing import Any, BinaryIO

import orjson

from stream_stlf.exceptions import StlfError
from stream_stlf.service.store.reader import Reader
from stream_stlf.service.web import tables

_METERS_AT_ONCE, _ROWS_AT_ONCE, _SAY_EVERY = 100, 20_000, 2.0
_TEXTS, _TIMES = (
    {"meter", "model", "lead_minutes", "date", "from", "until", "local_time"},
    {"timestamp", "origin", "frozen_at"},
)


@contextmanager
def fleet_table(reader: Reader, what: str, match: str, say: Callable[[str], None]) -> Iterator[tables.Table]:
    """Meters differ in their columns. So the documents wait on disk until all have been seen."""
    tabulate = getattr(tables, what)
    read = {"forecast": reader.forecasts, "schedule": reader.schedules, "errors": reader.errors_of}[what]
    meters, names, count = [each for each in reader.ids() if fnmatchcase(each, match)], dict[str, None](), 0

    def rows() -> Iterator[list[Any]]:
        for line in _with_progress(waiting, count, "written", say):
            own, of_meter = tabulate(orjson.loads(line))
            places = [own.index(name) if name in own else None for name in names]
            yield from ([None if at is None else row[at] for at in places] for row in of_meter)

    with tempfile.TemporaryFile() as waiting:
        batches = (read(meters[at : at + _METERS_AT_ONCE]) for at in range(0, len(meters), _METERS_AT_ONCE))
        documents = _with_progress((each for batch in batches for each in batch), len(meters), "read", say)
        for meter, document in zip(meters, documents, strict=True):
            try:
                if document:
                    names |= dict.fromkeys(tabulate(orjson.loads(document))[0])
                    count += bool(waiting.write(document.replace(b"\n", b"") + b"\n"))
            except (ValueError, LookupError, TypeError):
                say(f"stlf: the {what} of meter {meter!r} is damaged, and is left out")
        if not count:
            raise StlfError(f"Redis has no {what} of any meter" + f" that matches {match!r}" * (match != "*"))
        waiting.seek(0)
        yield list(names), rows()
    say(f"wrote the {what} of {count:,} meter{'s' * (count != 1)}")


def write_parquet(names: Sequence[str], rows: Iterable[Sequence[Any]], out: BinaryIO) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def column(name: str, cells: Sequence[Any]) -> Any:
        if name not in _TEXTS | _TIMES:
            return pa.array(cells, pa.float64())
        texts = pa.array([None if cell is None else str(cell) for cell in cells], pa.string())
        return texts.cast(pa.timestamp("s", "UTC")) if name in _TIMES else texts

    schema, rows = pa.schema([(name, column(name, []).type) for name in names]), iter(rows)
    with parquet.ParquetWriter(out, schema) as writer:
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            writer.write_table(pa.table(list(map(column, names, zip(*some, strict=True))), schema=schema))


def _with_progress(items: Iterable[Any], total: int, done: str, say: Callable[[str], None]) -> Iterator[Any]:
    said_at = time.monotonic()
    for count, item in enumerate(items):
        if time.monotonic() - said_at > _SAY_EVERY:
            say(f"{count:,} of {total:,} meters are {done}")
            said_at = time.monotonic()
        yield item
