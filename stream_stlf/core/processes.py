"""Child processes that run a module of this package."""

import os
import subprocess
import sys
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
