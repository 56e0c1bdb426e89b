"""What `forecast`, `backtest` and `meter warm` share: running the engine on files, with a progress bar."""

import contextlib
import gzip
import importlib.util
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TextIO, TypeVar

from stream_stlf.exceptions import FileError, StlfError
from stream_stlf.files.writing import written
from stream_stlf.settings.analysis import OfflineSettings
from stream_stlf.settings.meter import FleetSettings, MeterSettings

if TYPE_CHECKING:
    from stream_stlf.analysis.running import Progress
    from stream_stlf.core.history import History

_Result = TypeVar("_Result")


def with_progress(
    task: "Callable[[History, MeterSettings, Progress | None], _Result]",
    histories: "Sequence[History]",
    fleet: FleetSettings,
    offline: OfflineSettings,
    *,
    any_spacing: bool = False,
) -> Iterator[_Result]:
    """`each_meter` under a progress bar: the task's result for each history, as it comes."""
    from rich.console import Console
    from rich.progress import Progress

    from stream_stlf.analysis.running import each_meter

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal) as bar:
        readings = bar.add_task("Loading kernels (the first run compiles them)", total=sum(map(len, histories)))

        def advance(count: int) -> None:
            bar.update(readings, advance=count, description="Learning")

        yield from each_meter(task, histories, fleet, offline.jobs, advance, any_spacing=any_spacing)


def run_meters(
    task: "Callable[[History, MeterSettings, Progress | None], _Result | None]",
    histories: "Sequence[History]",
    fleet: FleetSettings,
    offline: OfflineSettings,
) -> list[_Result]:
    """Run `task` on each history. Meters without a result are reported and left out."""
    results = list(with_progress(task, histories, fleet, offline))
    short = [history.meter for history, result in zip(histories, results, strict=True) if result is None]
    if len(short) == len(results):
        raise FileError("there are too few readings to forecast from: a meter needs two within an hour")
    if short:
        print(
            f"stlf: too few readings to forecast {len(short)} meters, such as {short[0]!r}: each needs one an hour",
            file=sys.stderr,
        )
    return [result for result in results if result is not None]


def require_torch(command: str, *more: str) -> None:
    if not all(map(importlib.util.find_spec, ("torch", *more))):
        raise StlfError(f"{command} needs the extra torch: pip install 'stream-stlf[torch]'")


def check_writable(*paths: Path | None) -> None:
    """Refuse a bad output path before the work, and without touching a file that is there."""
    for path in paths:
        if path is not None and str(path) != "-":
            target = path if path.exists() else path.parent
            if path.is_dir() or not path.parent.is_dir() or not os.access(target, os.W_OK):
                raise FileError(f"cannot write {path}: it is a folder, or its folder is missing or read-only")


@contextlib.contextmanager
def output(path: Path | None) -> Iterator[TextIO]:
    """A stream to write to: standard output for no path or `-`, and gzip for a name that ends in `.gz`."""
    if path is None or str(path) == "-":
        yield sys.stdout
        return
    with (
        written(path) as file,
        gzip.open(file, "wb") if path.suffix == ".gz" else contextlib.nullcontext(file) as packed,
    ):
        out = io.TextIOWrapper(packed, encoding="utf-8", newline="")
        try:
            yield out
        finally:
            out.detach()
