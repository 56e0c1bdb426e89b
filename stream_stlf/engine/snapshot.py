"""The stored form of a meter: versioned plain data with a checksum.

Format 1 is `STLF`, the format as a 16-bit number and the body's CRC-32 (both little-endian), then the body:
MessagePack, in which an array is extension 1 around its type's code, its rank, its 32-bit dimensions and its data.
"""

import math
import struct
import zlib

import msgspec
import numpy as np

from stream_stlf.arrays import Array
from stream_stlf.exceptions import NewerSnapshotError, SnapshotError
from stream_stlf.state import State

FORMAT = 1
_MAGIC, _HEADER, _ARRAY = b"STLF", struct.Struct("<4sHI"), 1
_TYPES = tuple(np.dtype(code) for code in ("<f4", "<f8", "<i8", "<i2", "u1", "?"))


def pack(state: State) -> bytes:
    body = msgspec.msgpack.encode(state, enc_hook=_pack_value)
    return _HEADER.pack(_MAGIC, FORMAT, zlib.crc32(body)) + body


def unpack(blob: bytes) -> State:
    if len(blob) < _HEADER.size or not blob.startswith(_MAGIC):
        raise SnapshotError("this is not a snapshot")
    _, version, checksum = _HEADER.unpack_from(blob)
    if version > FORMAT:
        raise NewerSnapshotError(f"the snapshot has format {version}, and this release reads up to {FORMAT}")
    body = memoryview(blob)[_HEADER.size :]
    if version < 1 or zlib.crc32(body) != checksum:
        raise SnapshotError("the snapshot's checksum is wrong")
    try:
        state = msgspec.msgpack.decode(body, ext_hook=_unpack_array)
    except (msgspec.MsgspecError, ValueError, TypeError, IndexError, RecursionError, struct.error) as error:
        raise SnapshotError(f"the snapshot cannot be decoded: {error}") from None
    if not isinstance(state, dict):
        raise SnapshotError("the snapshot holds no meter")
    return state


def _pack_value(value: object) -> object:
    if isinstance(value, np.ndarray):
        head = struct.pack(f"<BB{value.ndim}I", _TYPES.index(value.dtype), value.ndim, *value.shape)
        return msgspec.msgpack.Ext(_ARRAY, head + np.ascontiguousarray(value).data)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _unpack_array(code: int, data: memoryview) -> Array:
    if code != _ARRAY:
        raise ValueError(f"unknown extension {code}")
    kind, rank = _TYPES[data[0]], data[1]
    shape = struct.unpack_from(f"<{rank}I", data, 2)
    values = np.frombuffer(data[2 + 4 * rank :], kind)
    if len(values) != math.prod(shape):
        raise ValueError("an array's size does not match its shape")
    return values.reshape(shape).copy()
