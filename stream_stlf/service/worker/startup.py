"""A worker put together with its HTTP server, its metrics and its probes."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.loading import load_kernels
from stream_stlf.service.edits import Edits
from stream_stlf.service.shell import report_on
from stream_stlf.service.web.server import HttpServer
from stream_stlf.service.web.site import mounted
from stream_stlf.service.worker.loop import Worker, check_live
from stream_stlf.service.worker.metrics import WorkerMetrics
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.web import WebSettings

log = logging.getLogger(__name__)

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
"""Meters hold no cycles for the garbage collector to find, and walking 20,000 of them stalls a burst for seconds."""


@contextmanager
def prepared(
    kafka: KafkaSettings,
    redis: RedisSettings,
    settings: WorkerSettings,
    edits: Edits,
    server: HttpServer,
    web: WebSettings,
    say: Callable[[str], None] = log.info,
) -> Iterator[Worker]:
    """A worker that only has to be `run`. `server` answers while the kernels compile, and `say` hears of that."""

    def prepare(edited: FleetSettings) -> None:
        check_live(edited)
        if {each.models for each in edited.variants()} - {each.models for each in edits.fleet.variants()}:
            load_kernels(edited, 2, say)

    check_settings(fleet := edits.fleet)
    with mounted(server, redis, web):
        worker = Worker(kafka, redis, settings, edits)
        report_on(server, WorkerMetrics(worker).collect, worker.probes)
        load_kernels(fleet, 1 + settings.trainers, say)  # The trainers' cores and memory are still free.
        gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
        server.pace.busy = lambda: worker.busy
        edits.prepare = prepare
        edits.start(worker.stopping)
        yield worker
