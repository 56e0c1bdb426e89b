"""Real workers against real servers, for the tests and the benchmarks."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource, OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from stream_stlf.core.codec import decode
from stream_stlf.core.messages import Arrival
from stream_stlf.engine.offline import Fleet
from stream_stlf.exceptions import MessageError
from stream_stlf.service import embedded
from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.broker.dead_letters import read_letters, retained
from stream_stlf.service.broker.topics import describe, ensure_readings
from stream_stlf.service.edits import Edits
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection
from stream_stlf.service.store.keys import scope_of
from stream_stlf.service.store.reader import Reader
from stream_stlf.service.worker.loop import Worker
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.simulators.replay import records
from testbed.site_feed import is_of_a_site
from testbed.waiting import PATIENCE, until

CHEAP = "naive,burg"
STLF = [sys.executable, "-m", "stream_stlf"]
_LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def grid_records(meters=6, days=10, interval="1h", **more):
    return list(records(synthetic_grid(GridSettings(meters=meters, days=days, interval=interval, **more))))


def undisturbed(feed_records, meters=None, overrides=None, each=lambda meter: None, **settings):
    """The meters that the engine alone makes of the records, with no Kafka, Redis or trainer in between."""
    fleet = Fleet(FleetSettings(MeterSettings.parse({"models": CHEAP} | settings), overrides))
    fleet.meters = meters or {}
    for record in feed_records:
        message = decode(record.value, inputs=fleet.settings.inputs)
        for _ in fleet.feed([Arrival(record.time, message)]):
            each(fleet.meters[message.meter])
    return fleet.meters


def every_forecast(feed_records, **settings):
    """By meter, the different forecasts of an `undisturbed` run, in order."""
    made = defaultdict(dict)
    undisturbed(feed_records, each=lambda meter: made[meter.id].setdefault(meter.forecast_json()), **settings)
    return {name: list(filter(None, forecasts)) for name, forecasts in made.items()}


def usable(record):
    try:
        message = record.value is not None and decode(record.value, record.key)
    except MessageError:
        return False
    return bool(message) and getattr(message, "stamp", 0) < time.time()


def stlf(*arguments, env=None):
    command = [*STLF, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), timeout=600)


def children(pid):
    listed = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True).stdout.split()
    return [int(child) for child, parent in zip(listed[::2], listed[1::2], strict=True) if int(parent) == pid]


def running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")


def idempotent_producer(address, options=None):
    """librdkafka's, with Java's partitioner."""
    import confluent_kafka

    usual = {"enable.idempotence": True, "partitioner": "murmur2_random", "reconnect.backoff.max.ms": 1000}
    return confluent_kafka.Producer({"bootstrap.servers": address, "log_level": 0} | usual | (options or {}))


def transactional_producer(address, name=None):
    producer = idempotent_producer(
        address, {"transactional.id": name or uuid.uuid4().hex, "transaction.timeout.ms": 600_000}
    )
    producer.init_transactions(PATIENCE)
    return producer


class WorkerProcess:
    def __init__(self, arguments, log, env=None, command="run"):
        self._log = log
        with log.open("w") as out:
            line = [*STLF, command, "--http", "127.0.0.1:0", *map(str, arguments)]
            self.process = subprocess.Popen(line, stdout=out, stderr=out, env=os.environ | (env or {}))
        self.pid = self.process.pid

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        found = until(lambda: re.search(r"serving HTTP on (\S+)", self.log) or self.process.poll() is not None)
        assert found is not True, self.log
        return found[1]

    def get(self, path):
        try:
            with _LOOPBACK.open(self.url + path, timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def wait_ready(self):
        until(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def samples(self, name):
        lines = (line for line in self.get("/metrics")[1].splitlines() if line.startswith(name))
        families = text_string_to_metric_families("\n".join(lines) + "\n")
        return [sample for family in families for sample in family.samples if sample.name == name]

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        return sum(sample.value for sample in self.samples(name) if labels.items() <= sample.labels.items())

    def trainers(self):
        return [pid for pid in children(self.pid) if running(pid)]

    def signal(self, number):
        self.process.send_signal(number)

    def stop(self):
        self.signal(signal.SIGTERM)
        return self.process.wait(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    """A topic and a group of its own. Servers that are not given are started, embedded; all is stopped on exit."""

    def __init__(self, kafka=None, redis=None, partitions=3, session_timeout="3s"):
        self.stack = ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="stlf-rig-")))
        self.kafka = kafka or self.stack.enter_context(embedded.broker()).address
        self.redis_url = redis or f"redis://{self.stack.enter_context(embedded.valkey()).address}"
        self.topic, self.group = f"readings-{uuid.uuid4().hex[:8]}", f"group-{uuid.uuid4().hex[:8]}"
        self.partitions, self.session_timeout = partitions, session_timeout
        self.connection = self.stack.enter_context(closing(Connection(RedisSettings(redis=self.redis_url))))
        self.reader, self.keys = Reader(self.connection), self.connection.keys
        self.workers, self.ends, self._producer = [], Counter(), None

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for worker in self.workers:
            worker.kill()
            if failure:
                print(f"--- the log of worker {worker.pid}\n{worker.log[-6000:]}")
        self._close_producer()
        self.stack.close()

    @property
    def redis(self):
        return self.connection.client

    @property
    def scope(self):
        return scope_of(self.group, self.topic)

    @property
    def kafka_flags(self):
        return ["--kafka", self.kafka, "--topic", self.topic]

    @property
    def state_flags(self):
        return ["--redis", self.redis_url, "--topic", self.topic, "--group", self.group]

    def worker(self, *flags, models=CHEAP, env=None):
        """Start `stlf run`. Later flags override earlier ones; `models=None` leaves the default members."""
        arguments = [*self.kafka_flags, *self.state_flags, "--partitions", self.partitions]
        arguments += ["--session-timeout", self.session_timeout, *(["--models", models] if models else []), *flags]
        self.workers.append(WorkerProcess(arguments, self.folder / f"worker-{len(self.workers)}.log", env))
        return self.workers[-1]

    @contextmanager
    def worker_thread(
        self, models=CHEAP, prepare=lambda worker: None, meter=None, overrides=None, kafka=None, redis=None, **settings
    ):
        """A worker in this process, for tests that reach inside it or need no process of its own."""
        kafka = KafkaSettings(
            **{"kafka": self.kafka, "topic": self.topic, "partitions": self.partitions} | (kafka or {})
        )
        settings = WorkerSettings(**{"group": self.group, "session_timeout": self.session_timeout} | settings)
        fleet = FleetSettings(MeterSettings.parse({"models": models} | (meter or {})), overrides)
        worker = Worker(kafka, RedisSettings(redis=redis or self.redis_url), settings, Edits(fleet))
        prepare(worker)
        thread = threading.Thread(target=worker.run, daemon=True)
        thread.start()
        try:
            yield worker
            assert thread.is_alive()
        finally:
            worker.stopping.set()
            thread.join(PATIENCE)

    @contextmanager
    def admin(self):
        with closing(KafkaAdminClient(bootstrap_servers=self.kafka)) as admin:
            yield admin

    def configure(self, topic, values):
        with self.admin() as admin:
            admin.alter_configs([ConfigResource("topic", topic, values)])

    def forecasts_in(self, topic):
        """The values in a topic of forecasts, by key."""
        with self.admin() as admin:
            partitions = [TopicPartition(topic, number) for number in range(describe(admin, topic).partitions)]
        values = defaultdict(list)
        with closing(KafkaConsumer(bootstrap_servers=self.kafka, fetch_max_wait_ms=50)) as consumer:
            for record in retained(consumer, partitions):
                values[record.key.decode()].append(record.value)
        return values

    def forget_topic(self):
        self._close_producer()
        self.ends = Counter()

    def recreate_topic(self, partitions):
        self.forget_topic()
        with self.admin() as admin:
            admin.delete_topics([self.topic])
            until(lambda: self.topic not in admin.list_topics())
        self.partitions = partitions
        self.send([])

    def add_partitions(self, count):
        self._close_producer()
        with self.admin() as admin:
            admin.create_partitions({self.topic: count})
            until(lambda: describe(admin, self.topic).partitions == count)
        self.partitions = count

    def kafka_offsets(self, which=OffsetSpec.LATEST):
        """By partition, the last stable offset, or the earliest."""
        asked = {TopicPartition(self.topic, number): which for number in range(self.partitions)}
        with self.admin() as admin:
            found = admin.list_partition_offsets(asked, "read_committed")
        return +Counter({partition.partition: each.offset for partition, each in found.items()})

    def through_failover(self, question):
        """The question's answer, once Redis gives one."""

        def answer():
            try:
                return [question()]
            except REDIS_ERRORS:
                self.connection.close()

        return until(answer, "Redis")[0]

    def send(self, feed_records, partition=lambda record: None, **options):
        """Produce the records, by default partitioned by their keys, and wait until the broker has them.

        A site's go to every partition.
        """
        if self._producer is None:
            with self.admin() as admin:
                ensure_readings(admin, KafkaSettings(topic=self.topic, partitions=self.partitions))
            self._producer = KafkaProducer(
                bootstrap_servers=self.kafka, linger_ms=5, batch_size=128 * 1024, metrics_enabled=False
            )
        receipts = [
            self._producer.send(self.topic, record.value, record.key, partition=number, **options)
            for record in feed_records
            for number in (range(self.partitions) if is_of_a_site(record) else [partition(record)])
        ]
        self._producer.flush()
        for receipt in receipts:
            stored = receipt.get()
            self.ends[stored.partition] = stored.offset + 1

    def head(self, partition):
        fields = self.through_failover(
            lambda: self.redis.hgetall(self.keys.of_partition(self.scope, partition) + "head")
        )
        return {name.decode(): value.decode() for name, value in fields.items()}

    def offsets(self):
        return +Counter({number: int(self.head(number).get("offset") or 0) for number in range(self.partitions)})

    def drain(self, patience=PATIENCE):
        """Wait until Redis has the offset of the last record that `send` produced."""
        until(lambda: self.offsets() == self.ends, "the workers to save everything", patience)

    def differing(self, meters):
        """The meters whose forecast or errors in Redis are not, byte for byte, those of `meters`."""
        names = list(meters)
        columns = self.through_failover(lambda: (self.reader.forecasts(names), self.reader.errors_of(names)))
        published = zip(*columns, strict=True)
        pairs = zip(meters.items(), published, strict=True)
        return [name for (name, meter), values in pairs if values != (meter.forecast_json(), meter.errors_json())]

    def expect(self, meters):
        """Assert that all is saved, and that both what is published and what is stored equal `meters`."""
        self.drain()
        with suppress(AssertionError):
            until(lambda: not self.differing(meters), patience=30)
        assert self.differing(meters) == []
        for name, meter in meters.items():
            assert meter.forecast_json() is not None
            restored = until(lambda: self.through_failover(lambda: self.reader.meter(name)), patience=30)  # noqa: B023
            assert (restored.forecast_json(), restored.history()) == (meter.forecast_json(), meter.history())
        assert Counter(meter for number in range(64) for meter in self.stored_in(number)).most_common(1)[0][1] == 1

    def stored_in(self, partition):
        return {
            meter.decode() for meter in self.redis.smembers(self.keys.of_partition(self.scope, partition) + "meters")
        }

    def key_of(self, meter, kind):
        (partition,) = [number for number in range(self.partitions) if meter in self.stored_in(number)]
        return f"{self.keys.of_partition(self.scope, partition)}{kind}:{meter}"

    def forecast(self, meter):
        return json.loads(self.reader.forecast(meter) or "null")

    def letters(self):
        return list(read_letters(Clients(KafkaSettings(kafka=self.kafka, topic=self.topic), patience=60)))

    def _close_producer(self):
        if self._producer:
            self._producer.close(timeout=5)
        self._producer = None
