"""The one way to write a file: it replaces the old one whole, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from stream_stlf.exceptions import FileError


def refuse_inputs(outputs: Iterable[object], inputs: Iterable[object]) -> None:
    """Raise `FileError` if an output is one of the inputs, by any name. Whatever is no file's path is passed over."""
    for source in inputs:
        if isinstance(source, list | tuple):
            refuse_inputs(outputs, source)
        for target in outputs if isinstance(source, str | os.PathLike) else ():
            with suppress(OSError, ValueError, TypeError):
                if os.path.isfile(target) and os.path.samefile(source, target):  # type: ignore[arg-type]  # noqa: PTH113, PTH121
                    raise FileError(f"cannot write {target}: it is also an input")


@contextmanager
def written(path: Path) -> Iterator[BinaryIO]:
    """A link is followed, and the old file's mode is kept. A device or a pipe is simply written to."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}")
    try:
        if path.exists() and not path.is_file():
            with path.open("wb") as out:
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
