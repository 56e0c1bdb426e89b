"""`stlf run`."""

from stream_stlf.cli.app import command
from stream_stlf.service import shell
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
) -> None:
    """Run a worker: readings from Kafka, forecasts and errors into Redis, metrics over HTTP."""
    with shell.shell(http.http, settings.log_level) as server:
        from stream_stlf.service.worker.startup import prepared

        with prepared(kafka, redis, settings, fleet, server, web) as worker:
            shell.run(worker)
