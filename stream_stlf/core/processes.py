"""Child processes that run a module of this package, and Ctrl-C."""

import _signal  # type: ignore[import-not-found]
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_module(module: str, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
    """`python -m module`, from this very code, wherever it was imported from and whatever the current folder holds."""
    root = Path(__file__).parents[2]
    known = {Path(entry).resolve() for entry in sys.path if entry.endswith("-packages")}
    path = [] if root.resolve() in known else [str(root)]
    path += filter(None, [os.environ.get("PYTHONPATH")])
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdout=subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | ({"PYTHONPATH": os.pathsep.join(path)} if path else {}),
        **options,
    )


@contextmanager
def deaf_children() -> Iterator[None]:
    """Processes that are started in here never hear Ctrl-C, and this one hears it afterwards."""
    mask = getattr(signal, "pthread_sigmask", lambda *_: ())
    before = mask(getattr(signal, "SIG_BLOCK", 0), {signal.SIGINT})
    try:
        yield
    finally:
        mask(getattr(signal, "SIG_SETMASK", 0), before)


class Uninterrupted:
    """Within this context a first Ctrl-C waits for its end, so that it leaves no meter half changed."""

    def __enter__(self) -> None:
        self._held: tuple[Any, ...] = ()
        # `signal` would look each handler up in an enumeration, which takes longer than all the rest.
        self._handler: Any = _signal.getsignal(signal.SIGINT)
        self._is_on = callable(self._handler) and threading.current_thread() is threading.main_thread()
        if self._is_on:
            _signal.signal(signal.SIGINT, self._hold)

    def __exit__(self, *_: object) -> None:
        if self._is_on:
            _signal.signal(signal.SIGINT, self._handler)
        if self._held:
            self._handler(*self._held)

    def _hold(self, *arguments: Any) -> None:
        was, self._held = self._held, () if self._held else arguments
        if was:
            self._handler(*arguments)
