"""`stlf run`."""

from stream_stlf.cli.app import command
from stream_stlf.service import shell
from stream_stlf.settings.config import Config
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import HttpSettings, WorkerSettings
from stream_stlf.settings.web import WebSettings


@command("run")
def run(
    kafka: KafkaSettings,
    redis: RedisSettings,
    http: HttpSettings,
    web: WebSettings,
    settings: WorkerSettings,
    fleet: FleetSettings,
    resolved: Config,
) -> None:
    """Run a worker: readings from Kafka, forecasts and errors into Redis, metrics over HTTP."""
    with shell.shell(http.http, settings.log_level) as server:
        from stream_stlf.service.edits import Edits
        from stream_stlf.service.worker.startup import prepared

        with prepared(kafka, redis, settings, Edits(fleet, resolved), server, web) as worker:
            shell.run(worker)
