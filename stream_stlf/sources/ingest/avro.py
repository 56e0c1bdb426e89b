"""Avro in Confluent's wire format: which schema, and then the datum.

The schema is named by a byte 0 and its id in four bytes, or by a byte 1 and its GUID in sixteen. That is the start of
the message, or else the header `__value_schema_id`.
"""

import io
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from uuid import UUID

import fastavro
from fastavro.schema import SchemaParseException

from stream_stlf.core.codec import MAX_DEPTH, check_size
from stream_stlf.exceptions import MessageError
from stream_stlf.sources.ingest.refusals import IngestReason, RegistryOutage
from stream_stlf.sources.ingest.registry import Registry

_NAME_BYTES = {b"\0": 5, b"\1": 17}
_KEPT_SCHEMAS, _KEPT_BYTES = 1000, 2**24
_MOST_TYPES = 100_000
"""In a schema, with each use of a named type counted. Records of records can double that at every level."""
_DECIMAL_BYTES = 64
"""No load is longer, and converting a decimal takes the square of its length."""
_ASK_AGAIN_AFTER = 10.0
"""Seconds for which a schema counts as unknown. A flood of such messages must not become one of requests."""


class AvroReader:
    """A reader of messages, which asks the registry once for each schema."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._schemas: dict[bytes, Any] = {}
        self._unusable: dict[bytes, tuple[float, str]] = {}
        self._bytes = 0

    def read(self, value: bytes, headers: Sequence[tuple[str, bytes | None]]) -> list[Any]:
        """The message's datum. Raises `MessageError` or `RegistryOutage`."""
        check_size(value)
        datum = io.BytesIO(value)
        name = dict(headers).get("__value_schema_id") or datum.read(_NAME_BYTES.get(value[:1], 0))
        if len(name) != _NAME_BYTES.get(name[:1]):
            raise MessageError(IngestReason.BAD_AVRO, f"{(name or value)[:17]!r} does not start with a schema's id")
        schema = self._schemas.get(name) or self._fetch(name)
        try:
            document = fastavro.schemaless_reader(datum, schema)
        except Exception as error:  # The library has no error of its own for damaged data.
            problem = "it ends too soon" if isinstance(error, EOFError) else repr(error)
            raise MessageError(IngestReason.BAD_AVRO, f"it does not fit {_path(name)}: {problem}") from None
        if left := len(value) - datum.tell():
            raise MessageError(IngestReason.BAD_AVRO, f"it does not fit {_path(name)}: {left} bytes are left over")
        return [document]

    def _fetch(self, name: bytes) -> Any:
        if len(self._schemas) + len(self._unusable) >= _KEPT_SCHEMAS or self._bytes > _KEPT_BYTES:
            self._schemas, self._unusable, self._bytes = {}, {}, 0
        until, detail = self._unusable.get(name, (0.0, ""))
        if time.monotonic() >= until:
            try:
                types: dict[str, Any] = {}
                schema = self._parse(_path(name), types, set())
                _takes_bytes(schema, types, itertools.count())
                self._schemas[name] = schema
                return schema
            except RegistryOutage:
                raise
            except Exception as error:
                detail = error.detail if isinstance(error, MessageError) else f"{_path(name)} is unusable: {error}"
                self._unusable[name] = time.monotonic() + _ASK_AGAIN_AFTER, (detail := detail[:500])
        raise MessageError(IngestReason.BAD_SCHEMA, detail)

    def _parse(self, path: str, types: dict[str, Any], fetched: set[str]) -> Any:
        """The schema at a path. The `types` that it and its references define are collected by name."""
        fetched.add(path)
        registered = self._registry.get(path)
        if registered.schema_type not in (None, "AVRO"):
            raise ValueError(f"it is {registered.schema_type}, not Avro")
        for reference in registered.references or ():
            if reference.path not in fetched:
                self._parse(reference.path, types, fetched)
        self._bytes += len(registered.schema)
        return fastavro.parse_schema(json.loads(registered.schema, object_hook=_as_read), types)


def _as_read(part: dict[str, Any]) -> dict[str, Any]:
    """Without what registries accept and the library refuses: defaults, which no reader uses, and invalid decimals."""
    part.pop("default", None)
    if part.get("logicalType") == "decimal" and part.get("type") in ("bytes", "fixed"):
        try:
            fastavro.parse_schema(part)
        except SchemaParseException:
            del part["logicalType"]
    return part


def _lenient(convert: Callable[..., Any]) -> Callable[..., Any]:
    """A logical type's value that Python cannot hold stays as it was written, since the mapping may not need it."""

    def converted(value: Any, *schemas: Any) -> Any:
        try:
            return value if isinstance(value, bytes) and len(value) > _DECIMAL_BYTES else convert(value, *schemas)
        except (ValueError, ArithmeticError, OSError, LookupError, TypeError):
            return value

    return converted


fastavro.read.LOGICAL_READERS.update({name: _lenient(each) for name, each in fastavro.read.LOGICAL_READERS.items()})


def _path(name: bytes) -> str:
    return f"schemas/guids/{UUID(bytes=name[1:])}" if name[0] else f"schemas/ids/{int.from_bytes(name[1:])}"


def _takes_bytes(schema: Any, types: dict[str, Any], seen: Iterator[int], depth: int = 0) -> bool:
    """Whether a datum has at least one byte. Refuses a schema under which a small message could exhaust the reader."""
    if next(seen) > _MOST_TYPES:
        raise ValueError(f"it unfolds to more than {_MOST_TYPES:,} types")
    if isinstance(schema, str):
        return _takes_bytes(types[schema], types, seen, depth) if schema in types else schema != "null"
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, types, seen, depth)
        return True
    if depth > MAX_DEPTH:
        raise ValueError(f"it contains itself, or is nested more than {MAX_DEPTH} deep")
    inner = [field["type"] for field in schema.get("fields", ())]
    inner += [schema[key] for key in ("items", "values") if key in schema]
    filled = [_takes_bytes(each, types, seen, depth + 1) for each in inner]
    if schema["type"] == "array" and not any(filled):
        raise ValueError("it has an array of nothing")
    return any(filled) if "fields" in schema else schema["type"] != "null" and schema.get("size") != 0
