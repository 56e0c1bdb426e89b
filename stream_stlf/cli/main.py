"""The entry point."""

import importlib
import os
import sys

from stream_stlf.cli.app import app
from stream_stlf.exceptions import StlfError

_COMMANDS = (
    "demo",
    "sandbox",
    "run",
    "serve",
    "ingest",
    "weather",
    "totals",
    "foundation",
    "replay",
    "dead_letters",
    "meter",
    "convert",
    "forecast",
    "backtest",
    "identify",
    "pretrain",
)
for _module in _COMMANDS:
    importlib.import_module(f"stream_stlf.cli.{_module}")


def main() -> None:
    # The matrices here are small, and parallel work is spread over processes: BLAS threads would only contend.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        app(prog_name="stlf")
    except StlfError as error:
        print(f"stlf: {error}", file=sys.stderr)
        sys.exit(2)
