"""What every long-running command has around its work: signals, a log, and HTTP for metrics and probes."""

import gc
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from stream_stlf.service.monitoring.logs import start_log

if TYPE_CHECKING:
    from prometheus_client.core import Metric

    from stream_stlf.service.web.server import HttpServer

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Loop(Protocol):
    """Work that goes on until `stopping` is set."""

    stopping: threading.Event

    def run(self) -> None: ...


class Checks(Protocol):
    """The answers to `/healthz` and `/readyz`: what is wrong, or None."""

    def health(self) -> str | None: ...

    def readiness(self) -> str | None: ...


@contextmanager
def shell(http: str | None, log_level: str = "info") -> Iterator["HttpServer"]:
    """A server that says `starting`. Until `run`, there is nothing to save, so a signal ends the process at once."""
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: os._exit(0))
    from stream_stlf.service.web.server import HttpServer

    start_log(log_level)
    with HttpServer(http, readiness=lambda: "starting") as server:
        yield server


def report_on(server: "HttpServer", metrics: Callable[[], Iterable["Metric"]], checks: Checks | None = None) -> None:
    """Serve these metrics and probes."""
    from stream_stlf.service.monitoring.metrics import exporter

    server.metrics = exporter(metrics)
    if checks:
        server.health, server.readiness = checks.health, checks.readiness
    logging.getLogger(__name__).info("serving HTTP on %s", server.url)


def run(loop: Loop) -> None:
    """Run the loop until a signal stops it."""
    gc.freeze()  # or every full collection would walk all that the libraries have loaded
    on_stop_signal(loop.stopping.set)
    loop.run()


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop` on SIGTERM or SIGINT. A second signal ends the process at once, which loses nothing either."""

    def handle(*_: object) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        stop()

    for number in _STOP_SIGNALS:
        signal.signal(number, handle)
