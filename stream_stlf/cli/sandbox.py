"""`stlf sandbox`."""

import sys
import threading

from stream_stlf.cli.app import command
from stream_stlf.exceptions import SettingsError, StlfError
from stream_stlf.settings.servers import KafkaSettings, RedisSettings, SandboxSettings, host_and_port


@command("sandbox")
def sandbox(settings: SandboxSettings) -> None:
    """Run an empty broker and Valkey on loopback, to try the other commands on. They keep nothing."""
    from stream_stlf.service import embedded
    from stream_stlf.service.shell import on_stop_signal

    kafka, redis = KafkaSettings(kafka=settings.kafka), RedisSettings(redis=settings.redis)
    ports = {"kafka": _port("kafka", ",".join(kafka.brokers)), "redis": _port("redis", redis.address)}
    for setting, port in ports.items():
        if not embedded.is_free(port):
            raise StlfError(f"port {port} is taken. Choose another with STLF_{setting.upper()}, for every command")
    on_stop_signal((stopping := threading.Event()).set)
    with embedded.broker(port=ports["kafka"]) as broker, embedded.valkey(port=ports["redis"]) as valkey:
        print(f"Kafka on {broker.address} and Redis on redis://{valkey.address} are ready", file=sys.stderr)
        while not stopping.wait(0.2):
            if any(server.process.poll() is not None for server in (broker, valkey)):
                raise StlfError("one of the sandbox's servers has ended")


def _port(setting: str, address: str) -> int:
    host, port = host_and_port(address, setting)
    if host not in ("127.0.0.1", "localhost") or not port:
        raise SettingsError(f"{setting}: the sandbox listens only on a fixed port of 127.0.0.1, not on {address}")
    return port
