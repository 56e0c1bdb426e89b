"""What every command that takes FILE shares."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from stream_stlf.settings.files import FileSettings

if TYPE_CHECKING:
    from stream_stlf.history import History

Files = Annotated[
    list[str],
    typer.Argument(metavar="FILE...", help="Load files, read as one history; - is standard input.", show_default=False),
]


def read(files: Sequence[str], settings: FileSettings, timezone: str | None) -> "list[History]":
    """Read the files, and say on standard error what was inferred and what was skipped."""
    from stream_stlf.files import read_histories

    return read_histories(files, settings, timezone, report=lambda line: print(line, file=sys.stderr))
