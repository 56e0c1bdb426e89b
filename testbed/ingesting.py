"""A foreign topic and real `stlf ingest` processes beside a `Rig`, for the tests and the benchmark."""

import json
from collections import Counter, defaultdict
from contextlib import closing
from datetime import UTC, datetime

from kafka import KafkaConsumer, TopicPartition

from stream_stlf.core.codec import decode
from stream_stlf.service.broker.dead_letters import retained
from stream_stlf.simulators.replay import Record
from testbed.rig import Rig, WorkerProcess, stlf, until
from testbed.schema_registry import avro, record_of

TABLES = {
    "json": 'meter = "device.id"\ntimestamp = "time"\nload = "kw"\ntemperature = "air"\n',
    "avro": 'format = "avro"\nmeter = "id"\ntimestamp = "time"\nload = "kw"\ntemperature = "air"\n',
    "influx": 'format = "influx"\nmeter = "tags.id"\nload = "fields.kw"\ntemperature = "fields.air"\n',
}
SCHEMA = record_of(
    "Sample", id="string", time={"type": "long", "logicalType": "timestamp-millis"}, kw="double", air=["null", "double"]
)


def spelled(kind, meter, stamp, load, air=0.0, schema_name=b""):
    """One reading as a message for `TABLES[kind]`."""
    if kind == "avro":
        datum = {"id": meter, "time": datetime.fromtimestamp(stamp, UTC), "kw": load, "air": air}
        return schema_name + avro(SCHEMA, datum)
    if kind == "json":
        return json.dumps({"device": {"id": meter}, "time": 1000 * stamp, "kw": str(load), "air": air}).encode()
    return f"power,id={meter} kw={load},air={air} {stamp}000000000\n".encode()


class Feed:
    """The foreign topic is that of `source`, on the rig's cluster unless `kafka` is another."""

    def __init__(self, rig, partitions=3, kafka=None):
        self.rig, self._config = rig, rig.folder / "ingest.toml"
        self.source = rig.stack.enter_context(Rig(kafka or rig.kafka, rig.redis_url, partitions))
        self.group = f"{rig.group}.ingest.{self.source.topic}.{rig.topic}"

    def send(self, values, key=None, partition=None, **options):
        records = [Record(number, key, value) for number, value in enumerate(values)]
        self.source.send(records, lambda record: partition(record.time) if partition else None, **options)

    def flags(self, table):
        self._config.write_text(f"[ingest]\n{table}")
        rig = self.rig
        own = ["--source-topic", self.source.topic, "--config", self._config, "--partitions", rig.partitions]
        return [*rig.kafka_flags, *own, "--group", rig.group, "--session-timeout", rig.session_timeout]

    def start(self, table, *flags, env=None):
        log = self.rig.folder / f"ingest-{len(self.rig.workers)}.log"
        self.rig.workers.append(WorkerProcess([*self.flags(table), *flags], log, env, command="ingest"))
        return self.rig.workers[-1]

    def once(self, table, *flags):
        return stlf("ingest", *self.flags(table), *flags)

    def committed(self):
        with closing(KafkaConsumer(bootstrap_servers=self.source.kafka, group_id=self.group)) as consumer:
            partitions = (TopicPartition(self.source.topic, number) for number in range(self.source.partitions))
            return +Counter({each.partition: consumer.committed(each) or 0 for each in partitions})

    def drain(self):
        until(lambda: self.committed() == self.source.ends, "everything to be committed")

    def readings(self):
        """By meter, the stamps and loads in the topic of readings, in its order."""
        found = defaultdict(list)
        with closing(KafkaConsumer(bootstrap_servers=self.rig.kafka, fetch_max_wait_ms=50)) as consumer:
            partitions = [TopicPartition(self.rig.topic, number) for number in range(self.rig.partitions)]
            for record in retained(consumer, partitions):
                reading = decode(record.value)
                assert record.key == reading.meter.encode()
                found[reading.meter].append((reading.stamp, reading.load))
        return found
