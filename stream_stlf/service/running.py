"""A worker with its HTTP server, its log, and a clean stop on a signal."""

import gc
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from stream_stlf.engine.checks import check_settings, warm_up
from stream_stlf.service.http import HttpServer
from stream_stlf.service.metrics import WorkerMetrics
from stream_stlf.service.web.site import mounted
from stream_stlf.service.worker import Worker
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.web import WebSettings

log = logging.getLogger(__name__)


@contextmanager
def prepared(
    kafka: KafkaSettings,
    redis: RedisSettings,
    settings: WorkerSettings,
    fleet: FleetSettings,
    http: str | None,
    web: WebSettings,
) -> Iterator[tuple[Worker, HttpServer]]:
    """A worker that only has to be `run`. Its probes answer while the kernels compile, which can take a minute."""
    check_settings(fleet)
    with HttpServer(http, readiness=lambda: "starting") as server, mounted(server, redis, web):
        worker = Worker(kafka, redis, settings, fleet)
        server.metrics = WorkerMetrics(worker).text
        log.info("serving HTTP on %s", server.url)
        warm_up(fleet)
        gc.freeze()  # or every full collection would walk all that the libraries have loaded
        server.health, server.readiness = worker.health, worker.readiness
        yield worker, server


def start_log(level: str) -> None:
    """Only this package's log: those of the client libraries can hold credentials."""
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(formatter)
    logger = logging.getLogger("stream_stlf")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level.upper())


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Call `stop` on SIGTERM or SIGINT. A second signal ends the process at once, which loses nothing either."""

    def handle(*_: object) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)
        stop()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)
