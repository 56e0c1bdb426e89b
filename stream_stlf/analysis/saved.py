"""The file of a saved `Forecaster`: its keywords, and each meter and site as the snapshot that a worker would store."""

import os
import zlib
from pathlib import Path
from typing import Any

import msgspec

from stream_stlf.exceptions import FileError
from stream_stlf.files.writing import written

_HEADER = b"stlf forecaster 1\n"


class Saved(msgspec.Struct):
    """`members` names the user's own, whose code cannot be saved."""

    settings: dict[str, Any]
    members: list[str]
    meters: list[bytes]
    sites: dict[str, bytes]
    totals: bytes = b""


def write_saved(saved: Saved, path: Path) -> None:
    """A crash leaves the file as it was before, or whole."""
    body = msgspec.msgpack.encode(saved, enc_hook=_plain)
    with written(path) as out:
        out.writelines([_HEADER, zlib.crc32(body).to_bytes(4, "little"), body])


def read_saved(path: Path) -> Saved:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    if not data.startswith(_HEADER):
        raise FileError(f"{path} was not written by `Forecaster.save` of this release or an older one")
    checksum, body = data[len(_HEADER) :][:4], data[len(_HEADER) + 4 :]
    if not body or zlib.crc32(body).to_bytes(4, "little") != checksum:
        raise FileError(f"{path} is damaged or cut short")
    return msgspec.msgpack.decode(body, type=Saved)


def _plain(value: Any) -> Any:
    """A keyword that is a path, or one of numpy's values."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()
