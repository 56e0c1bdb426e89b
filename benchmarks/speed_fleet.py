"""A fleet of warm meters in Valkey and their feed through Apache Kafka, for timing real workers."""

import atexit
import functools
import itertools
import time
from contextlib import ExitStack, contextmanager

import msgspec
import numpy as np

from benchmarks.engine_speed import WARM_DAYS
from benchmarks.speed_harness import DAY, readings, resident_bytes, watch
from stream_stlf.core.codec import encode
from stream_stlf.core.messages import WEATHER_VARIABLES, SiteWeather, format_stamp
from stream_stlf.core.place import Place
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.engine.storage import snapshot
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.service.broker.topics import describe
from stream_stlf.service.store.partition_store import Change, PartitionStore
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import HOUR
from testbed import kafka_cluster
from testbed.redis_failover import Cluster
from testbed.rig import Rig, idempotent_producer, until

DEFAULT_MODELS = ",".join(MeterSettings().models)
LIGHT = "shared"
RETRAIN_DAYS = 14
"""A training takes effect after a day, so one meter in this many has one under way."""
_PATIENCE = 900
_STORED_AT_ONCE = 50
_QUEUED = 50_000


@functools.cache
def kafka():
    """The address of a broker, which runs until this process ends."""
    assert kafka_cluster.available(), f"this part {kafka_cluster.NEEDS}"
    atexit.register((stack := ExitStack()).close)
    return stack.enter_context(kafka_cluster.KafkaCluster()).address


@contextmanager
def warm_fleet(meters, partitions, models=DEFAULT_MODELS, cluster=False, site=None, training=False):
    """A `Fleet` on a Redis of its own. With `training`, jobs fall due with each of the next readings."""
    with ExitStack() as stack:
        redis = stack.enter_context(Cluster()).url if cluster else None
        rig = stack.enter_context(Rig(kafka(), redis, partitions, session_timeout="10s"))
        yield Fleet(rig, meters, models, site, training)


class Fleet:
    """Copies of one meter that has had `WARM_DAYS` and its trainings, and has no training due for three days."""

    def __init__(self, rig, meters, models, site, training):
        self.rig, self._flags, self._models = rig, ["--site", site] if site else [], models
        self.names = [f"meter-{number:07d}" for number in range(meters)]
        usual, due, self._readings = _template(models, site)
        self._states = dict(zip(self.names, itertools.cycle(due if training else [usual])))
        self._sent = 0
        rig.send([])  # This creates the topic.
        with rig.admin() as admin:
            self._place = Place(describe(admin, rig.topic).id)
        self._producer = idempotent_producer(rig.kafka)
        for number in range(rig.partitions):
            store, own = PartitionStore(rig.connection, rig.scope, number), self.names[number :: rig.partitions]
            for start in range(0, len(own), _STORED_AT_ONCE):
                some = own[start : start + _STORED_AT_ONCE]
                store.edit([Change("snapshot", name, self._snapshot(name), self._place.mark) for name in some])

    def workers(self, count=1):
        """Start workers, and wait until they share the meters evenly and have loaded all that they need."""
        started = [self.rig.worker(*self._flags, "--max-meters", 10**6, models=self._models) for _ in range(count)]
        for worker in started:
            until(lambda: worker.get("/readyz")[0] == 200, patience=_PATIENCE)  # noqa: B023
        until(lambda: all(each.metric("stlf_meters") == len(self.names) / count for each in started))
        before, now = 0, 1
        while now != before:  # An idle worker imports its drift detector, which shows in its memory.
            time.sleep(1)
            before, now = now, sum(resident_bytes(each.pid) for each in started) // 2**20
        return started

    @property
    def next_stamp(self):
        return self._readings[self._sent].stamp

    def deliver(self, rounds=1, at_once=False):
        """Send each meter its next readings, in order of time or each meter's `at_once`.

        Returns the seconds from the first message to the last forecast.
        """
        sent = self._readings[self._sent : self._sent + rounds]
        self._sent += rounds
        pairs = [(reading, number) for reading in sent for number in range(len(self.names))]
        messages = [
            (encode(msgspec.structs.replace(reading, meter=name)), name, number % self.rig.partitions)
            for reading, number in (sorted(pairs, key=lambda pair: pair[1]) if at_once else pairs)
            for name in [self.names[number]]
        ]
        origin, last = f'"origin":"{format_stamp(sent[-1].stamp)}"'.encode(), self.names[-self.rig.partitions :]
        began = time.perf_counter()
        self.send(messages)
        watch(lambda: all(origin in (forecast or b"") for forecast in self.rig.reader.forecasts(last)))
        return time.perf_counter() - began

    def send(self, messages):
        """Produce each value with its key to its partition."""
        for value, key, partition in messages:
            while len(self._producer) >= _QUEUED:
                self._producer.poll(0.01)
            self._producer.produce(self.rig.topic, value, key, partition)
        self._producer.flush()

    def verify(self):
        """A sample of what is published must equal what the engine alone makes."""
        meters = {name: Meter.restore(self._snapshot(name)) for name in self.names[:: len(self.names) // 3 + 1]}
        for meter in meters.values():
            for reading in self._readings[: self._sent]:
                feed(meter, reading)
        until(lambda: not self.rig.differing(meters), "the right forecasts")

    def _snapshot(self, name):
        return snapshot.pack(self._states[name] | {"meter": name, "place": self._place})


def site_weather(site, issued):
    """Every variable by the hour, for as much of the past as a site keeps, and eight days ahead."""
    hours = np.arange(issued // HOUR - 16 * 24, issued // HOUR + 8 * 24)
    weather = {
        name: tuple((15 + 5 * np.sin(hours * 2 * np.pi / 24) + 4 * np.sin(hours / (17 + k))).round(1).tolist())
        for k, name in enumerate(WEATHER_VARIABLES)
    }
    return SiteWeather(site, issued, tuple((HOUR * hours).tolist()), weather)


@functools.cache
def _template(models, site):
    """A warm meter's state, the same with a training due at each of the next steps, and the readings that follow."""
    meter, weather = Meter("warm", MeterSettings.parse({"models": models, "site": site})), NO_SITE
    for count, reading in enumerate(history := readings(5 * WARM_DAYS), 1):
        if site and count >= (WARM_DAYS - 1) * DAY:
            weather = weather.after(site_weather(site, reading.stamp))
        feed(meter, reading, weather)
        if count >= WARM_DAYS * DAY:
            retraining, step = meter.pipeline.retraining, meter.pipeline.series.step
            if not meter.pipeline.ensemble.members.are_trained:
                return snapshot.unpack(meter.snapshot()), [], history[count:]
            if not retraining.pending and retraining.next > step + 3 * DAY:
                states = []
                for due in (retraining.next, *range(step + 1, step + 1 + RETRAIN_DAYS)):
                    retraining.next = due
                    states.append(snapshot.unpack(meter.snapshot()))
                return states[0], states[1:], history[count:]
    raise AssertionError("the meter is always about to be trained")
