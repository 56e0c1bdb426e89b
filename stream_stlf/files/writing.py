"""The one way to write a file: it replaces the old one whole, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from stream_stlf.exceptions import FileError

_OPEN_STREAMS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_STANDARD_INPUT = 0


def refuse_inputs(outputs: Iterable[str | Path | None], inputs: Iterable[object]) -> None:
    """Raise `FileError` if an output is an input or another output, by any name. Only inputs that are paths count."""
    targets = [Path(each) for each in outputs if each]
    if len(set(map(os.path.realpath, targets))) < len(targets):
        raise FileError(f"two outputs cannot go to the same place, {targets[0]}")
    for source in (each for each in inputs if isinstance(each, str | os.PathLike)):
        for target in filter(os.path.isfile, targets):
            with suppress(OSError, ValueError):
                if os.path.samefile(_STANDARD_INPUT if source == "-" else source, target):  # noqa: PTH121
                    raise FileError(f"cannot write {target}: it is also an input")


@contextmanager
def written(path: Path) -> Iterator[BinaryIO]:
    """A link is followed, and the old file's mode is kept. A device, a pipe or an open stream is simply written to."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
    try:
        if str(path).startswith(_OPEN_STREAMS) or (path.exists() and not path.is_file()):
            with path.open("ab") as out:
                yield out
            return
        with draft.open("xb") as out:
            if target.exists():
                shutil.copymode(target, draft)
            yield out
            out.flush()
            os.fsync(out.fileno())
        draft.replace(target)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
