"""From a message's bytes to the documents in it, for JMESPath to search."""

from collections.abc import Callable, Sequence
from typing import Any

from stream_stlf.core.codec import parse_json
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.sources.ingest.avro import AvroReader
from stream_stlf.sources.ingest.line_protocol import read_lines
from stream_stlf.sources.ingest.registry import Registry

Headers = Sequence[tuple[str, bytes | None]]
Reader = Callable[[bytes, Headers], list[Any]]
"""Gives a message's documents, or raises `MessageError`. One that is damaged among others is a `MessageError`."""


def reader_of(settings: MappingSettings) -> Reader:
    """The reader of the settings' format."""
    if settings.format == "avro":
        return AvroReader(Registry(settings)).read
    return read_json if settings.format == "json" else read_lines


def read_json(value: bytes, headers: Headers = ()) -> list[Any]:
    """One JSON document. Confluent's serializer puts a byte 0 and a schema's id before it, which are skipped."""
    return [parse_json(value[5:] if value.startswith(b"\0") else value)]
