"""The entry point."""

import importlib
import os
import signal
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
    # So that drafts are removed and children stopped. Long-running commands put in their own handler.
    for number in filter(None, (signal.SIGTERM, getattr(signal, "SIGHUP", None))):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # The caller has closed it.
            setattr(sys, name, open(os.devnull, mode))  # noqa: PTH123, SIM115
    try:
        try:
            app(prog_name="stlf")
        finally:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Or Python would try to flush it again.
        if not isinstance(error, BrokenPipeError):
            print(f"stlf: {error.filename or 'cannot go on'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2)
    except StlfError as error:
        print(f"stlf: {error}", file=sys.stderr)
        sys.exit(2)
