"""Small stored values, like a journal's entries: a CRC-32 of the rest, the format, and MessagePack."""

import zlib
from typing import Any

import msgspec

from stream_stlf.engine.storage.migrations import FORMAT
from stream_stlf.exceptions import DamageError, NewerSnapshotError

_encode = msgspec.msgpack.Encoder().encode


def seal(value: Any) -> bytes:
    rest = bytes([FORMAT]) + _encode(value)
    return zlib.crc32(rest).to_bytes(4, "big") + rest


def format_of(sealed: bytes, what: str) -> int:
    """Raises `SnapshotError` if the value is damaged, or too new."""
    if len(sealed) < 5 or zlib.crc32(sealed[4:]) != int.from_bytes(sealed[:4], "big"):
        raise DamageError(f"{what} is missing or corrupt")
    if sealed[4] > FORMAT:
        raise NewerSnapshotError(f"{what} has format {sealed[4]}; this release reads up to {FORMAT}")
    return sealed[4]


def unseal(sealed: bytes, what: str, kind: Any = Any) -> Any:
    """The value, which must be of that `kind`. Raises `SnapshotError`."""
    format_of(sealed, what)
    try:
        return msgspec.msgpack.decode(sealed[5:], type=kind)
    except (msgspec.DecodeError, TypeError, ValueError) as error:
        raise DamageError(f"{what} is corrupt: {error}") from None
