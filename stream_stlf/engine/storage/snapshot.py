"""The stored form of a meter: versioned plain data with a checksum.

It is `STLF`, the format as a 16-bit number and the body's CRC-32 (both little-endian), then the body:
MessagePack, in which an array is an extension around its type's code, its rank, its 32-bit dimensions and its data.
In extension 1 the data is as it is. In extension 2 it is a Zstandard frame of the values' first bytes, then one of
their second bytes, and so on, which suits loads and weather. The largest arrays, of roots, would not shrink.
"""

import functools
import math
import struct
import zlib

import msgspec
import numpy as np
import zstandard

from stream_stlf.core.arrays import Array
from stream_stlf.core.state import State
from stream_stlf.engine.storage.migrations import FORMAT, migrated
from stream_stlf.exceptions import DamageError, NewerSnapshotError, SnapshotError

_MAGIC, _HEADER = b"STLF", struct.Struct("<4sHI")
_PLAIN, _COMPRESSED = 1, 2
_COMPRESSED_SIZES = range(2000, 24_000)
_MAX_COMPRESSED = 1 << 20
_TYPES = tuple(np.dtype(code) for code in ("<f4", "<f8", "<i8", "<i2", "u1", "?", "i1"))


def pack(state: State) -> bytes:
    body = msgspec.msgpack.encode(state, enc_hook=functools.partial(_pack_value, zstandard.ZstdCompressor(1)))
    return _HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)) + body


def unpack(blob: bytes) -> State:
    """The state in a snapshot of any released format, in the present one."""
    if len(blob) < _HEADER.size or not blob.startswith(_MAGIC):
        raise DamageError("this is not a snapshot" if blob else "the snapshot is missing")
    _, version, checksum = _HEADER.unpack_from(blob)
    if version > FORMAT:
        raise NewerSnapshotError(f"the snapshot has format {version}, and this release reads up to {FORMAT}")
    body = memoryview(blob)[_HEADER.size :]
    if version < 1 or zlib.crc32(body) != checksum:
        raise DamageError("the snapshot's checksum is wrong")
    try:
        state = msgspec.msgpack.decode(body, ext_hook=functools.partial(_unpack_array, zstandard.ZstdDecompressor()))
    except (
        msgspec.MsgspecError,
        ValueError,
        TypeError,
        IndexError,
        RecursionError,
        struct.error,
        zstandard.ZstdError,
    ) as error:
        raise SnapshotError(f"the snapshot cannot be decoded: {error}") from None
    if not isinstance(state, dict):
        raise SnapshotError("the snapshot holds no meter")
    return migrated(state, version)


def _pack_value(compressor: zstandard.ZstdCompressor, value: object) -> object:
    if isinstance(value, np.ndarray):
        head = struct.pack(f"<BB{value.ndim}I", _TYPES.index(value.dtype), value.ndim, *value.shape)
        values = np.ascontiguousarray(value)
        if value.nbytes not in _COMPRESSED_SIZES:
            return msgspec.msgpack.Ext(_PLAIN, head + values.data)
        planes = values.view(np.uint8).reshape(-1, value.itemsize).T
        return msgspec.msgpack.Ext(
            _COMPRESSED, head + b"".join(compressor.compress(plane.tobytes()) for plane in planes)
        )
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _unpack_array(decompressor: zstandard.ZstdDecompressor, code: int, data: memoryview) -> Array:
    kind, rank = _TYPES[data[0]], data[1]
    shape, content = struct.unpack_from(f"<{rank}I", data, 2), data[2 + 4 * rank :]
    size = math.prod(shape) * kind.itemsize
    if code == _PLAIN:
        return np.frombuffer(content, kind).reshape(shape).copy()
    if code != _COMPRESSED or size > _MAX_COMPRESSED:
        raise ValueError(f"an array has the unknown extension {code}, or is too large")
    planes = decompressor.stream_reader(bytes(content), read_across_frames=True).read(size + 1)
    values = np.empty(shape, kind)
    columns = values.view(np.uint8).reshape(-1, kind.itemsize).T
    for column, plane in zip(columns, np.frombuffer(planes, np.uint8).reshape(columns.shape), strict=True):
        column[:] = plane
    return values
