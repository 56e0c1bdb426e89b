"""The whole system in one process: embedded servers, a worker, and a feed."""

import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Protocol

from stream_stlf.service import embedded
from stream_stlf.service.broker.clients import reaching
from stream_stlf.service.broker.producer import Producer
from stream_stlf.service.edits import Edits
from stream_stlf.service.web.server import HttpServer
from stream_stlf.service.worker.loop import Worker
from stream_stlf.service.worker.startup import prepared
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.web import WebSettings

Records = Iterable[tuple[bytes | None, bytes | None, bool]]
"""Keys and values, and whether each is a site's."""

SESSION_TIMEOUT = "4s"
"""Short, because Tansu holds a join for half the session."""

_LEAD = 50_000
"""How far the feed may run ahead of the worker."""


class Ingesting(Protocol):
    """What turns a foreign topic's messages into readings. `records` counts them by what became of them."""

    stopping: threading.Event
    records: Counter[str]

    def run(self) -> None: ...


class Demo:
    """The worker, the feed and any ingester each run on a thread, and stop when `stop` is set."""

    def __init__(self, worker: Worker, kafka: KafkaSettings, redis: RedisSettings) -> None:
        self.worker, self.kafka, self.redis = worker, kafka, redis
        self.stop = worker.stopping
        self.ingester: Ingesting | None = None
        self.sent, self._target = 0, kafka
        self._threads = ThreadPoolExecutor(3)
        self._tasks: list[Future[None]] = [self._threads.submit(worker.run)]

    @property
    def saved(self) -> int:
        """The messages that have come to their end: in the worker, or on the way to it."""
        mapped = dict(self.ingester.records) if self.ingester else {}
        return sum(list(self.worker.counters.outcomes.values())) + mapped.get("dropped", 0) + mapped.get("refused", 0)

    def feed_through(self, ingester: Ingesting, source: KafkaSettings) -> None:
        """From now on, feed the topic of `source`, which `ingester` reads."""
        self.ingester, self._target = ingester, source
        self._tasks.append(self._threads.submit(ingester.run))

    def close(self) -> None:
        self.stop.set()
        if self.ingester:
            self.ingester.stopping.set()
        self._threads.shutdown()

    def feed(self, records: Records, tick: Callable[[], None]) -> bool:
        """Send the keys and values, and wait until the worker has saved them all. False if it was stopped first."""
        self._tasks.append(sending := self._threads.submit(self._send, records))
        return self.wait(lambda: sending.done() and not sending.exception() and self.saved >= self.sent, tick)

    def wait(self, done: Callable[[], bool], tick: Callable[[], None]) -> bool:
        while not self.stop.is_set() and not done():
            self.check()
            tick()
            time.sleep(0.1)
        self.check()
        return not self.stop.is_set()

    def check(self) -> None:
        """Raise what a thread raised."""
        for task in self._tasks:
            if task.done():
                task.result()

    def _send(self, records: Records) -> None:
        with reaching(self._target) as clients, Producer(clients) as producer:
            for key, value, is_site in records:
                while self.sent % 1000 == 0 and self.sent - self.saved > _LEAD and not self.stop.is_set():
                    time.sleep(0.1)
                if self.stop.is_set():
                    return
                (producer.broadcast if is_site else producer.send)(key, value)
                self.sent += producer.partitions if is_site else 1


@contextmanager
def demo(
    fleet: FleetSettings, server: HttpServer, web: WebSettings, trainers: int, say: Callable[[str], None]
) -> Iterator[Demo]:
    """The running system, which `server` serves. `say` is told of each step of its start."""
    os.environ.pop("STLF_REDIS_PASSWORD", None)  # That one is for the user's own server.
    say("starting the embedded servers and a worker")
    with embedded.broker() as broker, embedded.valkey() as valkey:
        kafka, redis = KafkaSettings(kafka=broker.address), RedisSettings(redis=f"redis://{valkey.address}")
        # A simulated clock may well run ahead of the real one.
        settings = WorkerSettings(session_timeout=SESSION_TIMEOUT, max_ahead="99999d", trainers=trainers)
        with (
            prepared(kafka, redis, settings, Edits(fleet), server, web, say) as worker,
            closing(Demo(worker, kafka, redis)) as running,
        ):
            yield running
