"""From a message's bytes to the documents in it, for JMESPath to search."""

from collections.abc import Callable, Sequence
from typing import Any

from line_protocol_parser import LineFormatError, parse_line

from stream_stlf.core.codec import check_size, parse_json
from stream_stlf.exceptions import MessageError
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.sources.ingest.avro import AvroReader
from stream_stlf.sources.ingest.refusals import IngestReason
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


def read_lines(value: bytes, headers: Headers = ()) -> list[Any]:
    """The points of InfluxDB line protocol. Tags and fields can be found by their own names too.

    >>> (point,) = read_lines(b"power,meter=a watts=4i 1767225600")
    >>> point["measurement"], point["tags"], point["watts"], point["timestamp"]
    ('power', {'meter': 'a'}, 4, 1767225600)
    """
    check_size(value)
    points: list[Any] = []
    for line in filter(bytes.strip, value.split(b"\n")):
        try:
            if point := parse_line(line):  # A comment is none.
                points.append({"timestamp": point["time"], **point["tags"], **point["fields"], **point})
        except (LineFormatError, UnicodeError) as error:
            points.append(MessageError(IngestReason.BAD_LINE, f"{line[:120]!r}: {error}"))
    return points
