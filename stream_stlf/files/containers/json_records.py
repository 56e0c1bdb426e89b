"""JSON Lines, and JSON documents that hold one list of records, to a table."""

import io
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.arrays import Texts, blanks, texts
from stream_stlf.files.cells.table import NoTableError, Table
from stream_stlf.files.notes import listed

_RECORDS_AT_ONCE, _DEEPEST = 16_384, 8
_LONGEST_SHARED = 4 * limits.MAX_METER_BYTES
_NumberedRecord = tuple[int, dict[str, Any]]


def read_json(source: str, data: bytes) -> Table:
    """The table of readings in JSON. The points of any weather messages are in its `forecasts`."""
    unreadable: dict[int, str] = {}
    points: list[_NumberedRecord] = []
    data = data if b"\n" in data else data.replace(b"\r", b"\n")
    records, word = _records(source, data, unreadable)
    table = _table(source, word, _readings(records, points, unreadable))
    if not len(table):
        for line, problem in unreadable.items():
            raise FileError(f"{source}, {word} {line}: {problem}")
        if not points:
            raise NoTableError(f"{source}: the JSON holds no records")
    table.unreadable = unreadable
    table.forecasts = _table(source, word, points) if points else None
    return table


def _records(source: str, data: bytes, unreadable: dict[int, str]) -> tuple[Iterable[tuple[int, Any]], str]:
    first = list(itertools.islice(filter(bytes.strip, io.BytesIO(data)), 5))
    is_lines = len(first) > 1 and any(line.startswith(b"{") and line.rstrip().endswith(b"}") for line in first)
    if is_lines and not first[0].lstrip().startswith(b"["):
        limits.check(source, data.count(b"\n"), limits.MAX_ROWS, "rows")
        return _lines(source, data, unreadable), "line"
    limits.check(source, len(data), limits.MAX_DOCUMENT_BYTES, "bytes in one JSON document; JSON Lines may be larger")
    try:
        document = orjson.loads(data)
    except orjson.JSONDecodeError as error:
        raise FileError(f"{source}, line {error.lineno}: not valid JSON ({error.msg})") from None
    lists = dict(_lists(document, ""))
    if not lists or list(lists) == ["weather"]:
        return [(1, document)], "line"
    if len(lists) > 1:
        raise FileError(f"{source}: JSON with several lists of records ({listed(lists)}) is not a supported format")
    return enumerate(next(iter(lists.values())), 1), "record"


def _lists(value: Any, path: str, depth: int = 0) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        yield path, value
    elif isinstance(value, dict) and depth < 4:
        for key, item in value.items():
            yield from _lists(item, f"{path}.{key}" if path else key, depth + 1)


def _lines(source: str, data: bytes, unreadable: dict[int, str]) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(io.BytesIO(data), 1):
        if len(line) > limits.MAX_LINE_BYTES:  # Tested here too, to spare every line the making of a message.
            limits.check(f"{source}, line {number}", len(line), limits.MAX_LINE_BYTES, "bytes in a line")
        try:
            yield number, orjson.loads(line)
        except orjson.JSONDecodeError:
            try:
                # Python's own json module writes a missing number as NaN.
                yield number, orjson.loads(line.replace(b": NaN", b":null").replace(b":NaN", b":null"))
            except orjson.JSONDecodeError:
                if line.strip():
                    unreadable[number] = "not valid JSON"


def _readings(
    records: Iterable[tuple[int, Any]], points: list[_NumberedRecord], unreadable: dict[int, str]
) -> Iterator[_NumberedRecord]:
    """The records that are readings. The points of weather messages go to `points`."""
    for number, record in records:
        if not isinstance(record, dict):
            unreadable[number] = "not a JSON object"
        elif "load" in record or not isinstance(record.get("weather"), list):
            yield number, record
        elif all(isinstance(point, dict) for point in record["weather"]):
            addressee = next(({key: record[key]} for key in ("meter", "site") if record.get(key) is not None), {})
            shared = {"issued": record.get("issued")} | addressee
            if "site" in shared and not shared["issued"]:
                unreadable[number] = "a site's weather needs the time at which it was issued"
            elif len(repr(shared)) > _LONGEST_SHARED:  # Each point gets a copy.
                unreadable[number] = "the weather's meter, site or time of issue is too long"
            else:
                points.extend((number, point | shared) for point in record["weather"])
        else:
            unreadable[number] = "the weather is not a list of objects"


def _table(source: str, word: str, records: Iterable[_NumberedRecord]) -> Table:
    columns: dict[str, list[Texts]] = {}
    lines = [np.empty(0, np.int32)]
    count, filled, records = 0, 0, iter(records)
    while batch := list(itertools.islice(records, _RECORDS_AT_ONCE)):
        rows = [_flat(record) if dict in map(type, record.values()) else record for _, record in batch]
        keys, filled = dict.fromkeys(itertools.chain(columns, *rows)), filled + sum(map(len, rows))
        if (count + len(rows)) * len(keys) > limits.SMALL_CELLS + limits.MAX_SPARSENESS * filled:
            raise FileError(f"{source}: its records have {len(keys):,} different keys, and so are no table")
        for key in keys:
            if key not in columns:
                limits.check_shape(source, count + len(rows), len(columns) + 1)
                columns[key] = [blanks(count)]
        count += len(rows)
        limits.check_shape(source, count, len(columns))
        for key, chunks in columns.items():
            values = [row.get(key) for row in rows]
            chunks.append(texts([each if type(each) is str else "" if each is None else repr(each) for each in values]))
        lines.append(np.array([number for number, _ in batch], np.int32))
    names = list(columns)
    joined = [pa.concat_arrays(columns.pop(name)) for name in names]
    return Table(source, names, joined, np.concatenate(lines), word, verbatim=True)


def _flat(record: dict[str, Any], depth: int = 1) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        is_open = isinstance(value, dict) and depth < _DEEPEST
        flat |= (
            {f"{key[:256]}.{inner}": item for inner, item in _flat(value, depth + 1).items()}
            if is_open
            else {key: value}
        )
    return flat
