"""Random faults against real workers, three Kafka nodes and a Redis Cluster: `python -m benchmarks.chaos`.

A synthetic feed with sites, itself full of faults, flows all along. The run passes if every message's offset is saved,
every unusable message is among the dead letters, each meter is stored once, and the results equal byte for byte what
the engine alone makes of the same feed: each forecast along the way, in the topic of forecasts; and the last forecast
and table of errors, both as published and as restored from Redis.
"""

import argparse
import json
import os
import random
import signal
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager, suppress

from stream_stlf.core.codec import decode
from stream_stlf.core.messages import Arrival, Effect
from stream_stlf.engine.offline import Fleet
from stream_stlf.exceptions import SnapshotError
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.simulation import FEED_FAULTS, METER_FAULTS, FaultSettings, GridSettings
from stream_stlf.simulators.faults import faulty_records, with_meter_faults
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.simulators.replay import Record
from testbed import kafka_cluster
from testbed.kafka_cluster import KafkaCluster
from testbed.redis_failover import Cluster, ask
from testbed.rig import (
    Rig,
    idempotent_producer,
    stlf,
    transactional_producer,
    until,
    usable,
)
from testbed.site_feed import CONFIG, SITES, is_of_a_site, with_sites

PARTITIONS, SESSION, REDIS_TIMEOUT = 6, 4, 2
PATIENCE = 600
FORECASTS, SCHEDULE = "forecasts", "10:00"

FAULTS = {
    "kill_worker": 5,
    "stop_worker": 3,
    "freeze_worker": 2,
    "kill_workers_during_a_write": 1,
    "kill_trainer": 3,
    "kill_kafka_leader": 2,
    "kill_kafka_coordinator": 2,
    "freeze_kafka_node": 1,
    "restart_kafka_nodes_in_turn": 0.5,
    "abort_transaction": 3,
    "hold_transaction_open": 3,
    "add_partition": 0.75,
    "change_partitioner": 3,
    "fail_redis_over": 4,
    "fail_redis_over_without_its_last_writes": 4,
    "fail_redis_over_without_a_move": 3,
    "empty_redis_shard": 2,
    "freeze_redis_node": 2,
    "fill_redis": 3,
    "drop_redis_connections": 2.75,
    "evict_keys": 5,
    "restore_backup": 3,
}
"""The methods of `Chaos`, and how many of each there are among 58 faults."""
LOSSES = ("without_", "empty_", "evict_", "restore_")
"""In the names of the faults that lose state. A rebuild uses the present settings, so a run with edits has none."""


class Chaos:
    """Each public method but `strike` and `save` is a fault. One that finds nothing to strike returns False."""

    def __init__(self, stack, workers, models, rng):
        self._rng, self._models = rng, models
        self.kafka, self.redis = stack.enter_context(KafkaCluster(nodes=3)), stack.enter_context(Cluster(replicas=1))
        self.rig = stack.enter_context(Rig(self.kafka.address, self.redis.url, PARTITIONS, f"{SESSION}s"))
        self.rig.send([])
        (self.rig.folder / "stlf.toml").write_text(f"schedule = '{SCHEDULE}'\n{CONFIG}")
        self.sent, self.edits = 0, []
        """How many records have been sent; and for each edit, how many had been, and the limit that it set."""
        self._producer = idempotent_producer(self.kafka.address)
        self._transactions = transactional_producer(self.kafka.address)
        self._salt, self._unsent, self._failures = 0, [], []
        self.workers = [self._worker() for _ in range(workers)]

    def strike(self, fault, records):
        """Strike while the records are sent and saved: a half before the fault begins, and the rest during it."""
        self._unsent = records[: len(records) // 2]
        before = self._send()
        # So that the faults are spread over the meters' whole lives, and each finds workers that have recovered.
        until(lambda: not before - self.rig.offsets(), "progress", PATIENCE)
        self._unsent, self._before_fault = records[len(records) // 2 :], self.sent + len(records) // 2
        struck = getattr(self, fault)() is not False
        self._send()
        self.sent += len(records)
        return struck

    def save(self):
        """Wait until the workers have saved all that was sent."""
        until(lambda: not self.rig.ends - self.rig.offsets(), "the workers to save everything", PATIENCE)

    def edit_settings(self):
        """Change every meter's limit and quantiles, once all that was sent has been saved."""
        self.save()
        edit = {"limit": 500 + len(self.edits), "quantiles": [0.1, 0.8 + len(self.edits) % 2 / 10]}
        self.edits.append((self._before_fault, edit))
        lines = "".join(f"{name} = {value}\n" for name, value in edit.items())
        (self.rig.folder / "stlf.toml").write_text(f"schedule = '{SCHEDULE}'\n{lines}{CONFIG}")
        names = [each.meter for each in self.rig.through_failover(lambda: self.rig.reader.meters(0, 10**6))[1]]

        def limits():
            return {json.loads(each).get("limit") for each in self.rig.reader.forecasts(names) if each}

        until(lambda: self.rig.through_failover(limits) <= {edit["limit"]}, "the edit", PATIENCE)
        time.sleep(6)  # for a worker that has no meter now

    def kill_worker(self):
        self._replace(lambda worker: worker.kill())

    def stop_worker(self):
        self._replace(lambda worker: worker.stop())

    def freeze_worker(self):
        with _frozen(self._rng.choice(self.workers).process):
            self._send()
            time.sleep(1.5 * SESSION)

    def kill_workers_during_a_write(self):
        with _frozen(self._redis_primary().process):  # It applies what it was sent once it wakes.
            self._send()
            time.sleep(0.5)
            for worker in self.workers:
                worker.kill()
        self.workers = [self._worker() for _ in self.workers]

    def kill_trainer(self):
        self._send()
        with suppress(IndexError, ProcessLookupError):
            os.kill(self._rng.choice([pid for worker in self.workers for pid in worker.trainers()]), signal.SIGKILL)
            return True
        return False

    def kill_kafka_leader(self):
        self.kafka.settle()
        self._without(self._rng.choice(list(self.kafka.leaders(self.rig.topic).values())))

    def kill_kafka_coordinator(self):
        self.kafka.settle()
        self._without(self.kafka.coordinator(self.rig.group))

    def freeze_kafka_node(self):
        self.kafka.settle()
        with _frozen(self._rng.choice(self.kafka.nodes).process):
            time.sleep(6)  # Longer than the brokers' session.

    def restart_kafka_nodes_in_turn(self):
        for node, server in enumerate(self.kafka.nodes):
            self.kafka.settle()
            self.kafka.stop(node)
            self._send()
            server.start()

    def abort_transaction(self):
        self._transaction(b'{"aborted": true}')
        self._send()
        self._transactions.abort_transaction(PATIENCE)

    def hold_transaction_open(self):
        self._transaction(b'{"open": true}')
        self._send()
        time.sleep(self._rng.uniform(1, 3))
        self._transactions.abort_transaction(PATIENCE)

    def add_partition(self):
        self.save()
        self.kafka.settle()
        self.rig.add_partitions(self.rig.partitions + 1)
        for producer in (self._producer, self._transactions):
            until(lambda producer=producer: _partitions(producer, self.rig.topic) == self.rig.partitions)

    def change_partitioner(self):
        self.save()  # Kafka has no order between partitions, so the last move has to be over before the next begins.
        self._salt += 1

    def fail_redis_over(self):
        self._send()
        self.redis.fail_over(self._shard())

    def fail_redis_over_without_its_last_writes(self):
        self.redis.fail_over(self._shard(), unreplicated=lambda: (self._send(), self.save()))

    def fail_redis_over_without_a_move(self):
        self.change_partitioner()
        self.fail_redis_over_without_its_last_writes()

    def empty_redis_shard(self):
        self._send()
        self.redis.empty(self._shard())

    def freeze_redis_node(self):
        with _frozen(self._redis_primary().process):  # Its replies are lost, and its replica may take over.
            self._send()
            time.sleep(self._rng.uniform(1, 2) * REDIS_TIMEOUT)

    def fill_redis(self):
        ask(primary := self._redis_primary(), "CONFIG", "SET", "maxmemory", 1)
        self._send()
        time.sleep(self._rng.uniform(0.5, 2))
        ask(primary, "CONFIG", "SET", "maxmemory", 0)

    def drop_redis_connections(self):
        self._send()
        for server in self.redis.servers:
            ask(server, "CLIENT", "KILL", "TYPE", "normal")

    def evict_keys(self):
        """As a full Redis would, if it were allowed to. A worker may be killed before it has noticed."""
        self._send()
        primary = self._redis_primary()
        names = sorted(ask(primary, "KEYS", f"stlf:state:{{{self.rig.scope}:*"))
        kinds = {name.partition(b"}:")[2].partition(b":")[0] for name in names} - {b"leaving", b"trails"}
        for kind in self._rng.sample(sorted(kinds), min(2, len(kinds))):
            ask(primary, "DEL", self._rng.choice([name for name in names if b"}:" + kind in name]))
        if self._rng.random() < 0.5:
            self.kill_worker()
        return bool(kinds)

    def restore_backup(self):
        """Put the last backup in place of the live meters, and make the next."""
        self.redis.settle()
        backup, flags = self.rig.folder / "backup", self.rig.state_flags
        self._send()
        restored = backup.exists() and stlf("meter", "import", backup, "--replace", *flags).returncode == 0
        self.save()
        stlf("meter", "export", "--out", backup, *flags)
        return restored

    def _send(self):
        """Produce what is unsent. Returns the ends of the partitions as they were before."""
        before, rig = self.rig.ends.copy(), self.rig

        def delivered(error, stored):
            if error:
                self._failures.append(error)
            else:
                rig.ends[stored.partition()] = stored.offset() + 1

        for record in self._unsent:
            own = random.Random(b"%d %s" % (self._salt, record.key)).randrange(rig.partitions)
            for partition in range(rig.partitions) if is_of_a_site(record) else [own]:
                self._producer.produce(rig.topic, record.value, record.key, partition, on_delivery=delivered)
        self._unsent = []
        assert (self._producer.flush(PATIENCE), self._failures) == (0, []), "the feed could not be sent"
        return before

    def _transaction(self, value):
        self._transactions.begin_transaction()
        for partition in range(self.rig.partitions):
            self._transactions.produce(self.rig.topic, value, b"feeder-001", partition)
        assert self._transactions.flush(PATIENCE) == 0

    def _worker(self):
        # Each worker is told of two nodes only, and has to learn of the others.
        nodes = ",".join(server.address for server in self._rng.sample(self.redis.servers, 2))
        flags = ["--redis", f"redis://{nodes}?socket_timeout={REDIS_TIMEOUT}"]
        flags += ["--config", self.rig.folder / "stlf.toml", "--forecast-topic", FORECASTS]
        return self.rig.worker(*flags, "--batch-size", self._rng.choice([5, 20, 100]), models=self._models)

    def _replace(self, end):
        self._send()
        index = self._rng.randrange(len(self.workers))
        end(self.workers[index])
        self.workers[index] = self._worker()

    def _without(self, node):
        self.kafka.nodes[node].kill()
        self._send()
        self.kafka.nodes[node].start()

    def _shard(self):
        self.redis.settle()
        return self._rng.randrange(len(self.redis.shards))

    def _redis_primary(self):
        return self.redis.primary(self._shard())


def _partitions(producer, topic):
    return len(producer.list_topics(topic, PATIENCE).topics[topic].partitions)


@contextmanager
def _frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def _feed(meters, days, seed):
    """Every simulated fault, late and corrected readings among them; and each day, a few hours in a random order."""
    # Without a key a message may land in any partition, and Kafka then has no order for the run to be equal to.
    faults = FaultSettings(faults=(*METER_FAULTS, *sorted(set(FEED_FAULTS) - {"no-key"})), fault_rate=0.004, seed=seed)
    grid = list(with_sites(synthetic_grid(GridSettings(meters=meters, days=days, interval="1h", seed=seed))))
    feed = list(faulty_records([with_meter_faults(history, faults) for history in grid], faults))
    rng, length = random.Random(seed), 4 * meters
    for start in range(24 * meters, len(feed) - length, 24 * meters):
        feed[start : start + length] = rng.sample(feed[start : start + length], length)
    for k in range(meters):  # Effects: declared ahead or afterwards, and some replaced or withdrawn.
        at = rng.randrange(len(feed) // 4, len(feed))
        name, start = rng.choice(grid).meter, feed[at].time // 3600 * 3600 + 3600 * rng.randrange(-48, 48)
        for place in (at, min(at + 500, len(feed)))[: 1 + k % 2]:
            kind, value = rng.choice([("set", 0.0), ("add", 70.0), ("scale", 2.0), (None, 0.0)])
            feed.insert(place, Record.of(start, Effect(name, "works", start, start + 30 * 3600, kind, value)))
    return feed


def _clean(feed, edits, models):
    """The meters that the engine alone makes of the feed and the edits, and every forecast on the way."""
    meters, made, settings, start = {}, defaultdict(set), {"models": models, "schedule": SCHEDULE}, 0
    fleet = Fleet(FleetSettings(MeterSettings.parse(settings), SITES))
    for stop, edit in (*edits, (len(feed), {})):
        for record in filter(usable, feed[start:stop]):
            for _ in fleet.feed([Arrival(record.time, message := decode(record.value))]):
                made[message.meter].add(fleet.meters[message.meter].forecast_json())
        start, settings, meters = stop, settings | edit, fleet.meters
        fleet.settings = FleetSettings(MeterSettings.parse(settings), SITES)
        for meter in meters.values():
            meter.reconfigure(fleet.settings.of(meter.id))
    return meters, {name: each - {None} for name, each in made.items()}


def run(meters=30, workers=3, faults=220, days=28, seed=0, models=None, edits=0):
    """Returns the figures of the run. `passed` says whether it kept the promise."""
    models, rng = models or ",".join(MeterSettings().models), random.Random(seed)
    feed = _feed(meters, days, seed)
    plan = [fault for fault, weight in FAULTS.items() for _ in range(int(weight * faults / sum(FAULTS.values())))]
    plan += rng.choices(list(FAULTS), list(FAULTS.values()), k=faults - len(plan))
    if edits:
        plan = ["edit_settings"] * edits + [fault for fault in plan if not any(part in fault for part in LOSSES)]
    rng.shuffle(plan)
    faults = len(plan)

    began, struck = time.monotonic(), Counter()
    with ExitStack() as stack:
        chaos = Chaos(stack, workers, models, rng)
        rig = chaos.rig
        for index, fault in enumerate(plan):
            struck[fault] += chaos.strike(fault, feed[index * len(feed) // faults : (index + 1) * len(feed) // faults])
            print(f"{time.monotonic() - began:5.0f} s  {index + 1:>4}  {fault}", file=sys.stderr)
        chaos.save()
        chaos.kafka.settle()
        for worker in chaos.workers:
            worker.wait_ready()
        seconds = time.monotonic() - began

        clean, made = _clean(feed, chaos.edits, models)
        with suppress(AssertionError):
            until(lambda: not rig.differing(clean) and rig.offsets() == rig.kafka_offsets(), patience=60)
        unequal = set(rig.differing(clean))
        restored = {name: _restored(rig, name) for name in clean}
        unequal |= {name for name in clean if not restored[name] or _outputs(restored[name]) != _outputs(clean[name])}
        unusable = Counter((r.key, r.value) for r in feed if r.value is not None and not usable(r))
        letters = Counter((letter.key, letter.value) for letter in rig.letters())
        stored = Counter(meter for number in range(rig.partitions) for meter in rig.stored_in(number))
        sent = rig.forecasts_in(FORECASTS)
        astray = {name: made[name] ^ {*sent[name]} for name in made}
        failures = {
            "messages not saved": (rig.kafka_offsets() - rig.offsets()).total(),
            "dead letters missing or wrong": ((unusable - letters) + (letters - unusable)).total(),
            "meters stored twice": stored.total() - len(stored),
            "meters unequal to the clean run": len(unequal),
            "forecasts missing or wrong in their topic": sum(map(len, astray.values())),
            "workers that died unasked": sum(worker.process.poll() not in _ASKED for worker in rig.workers),
        }
        if any(failures.values()):
            since = {name: min(json.loads(each)["origin"] for each in some) for name, some in astray.items() if some}
            logs = (worker.log for worker in rig.workers)
            print(f"unequal: {sorted(unequal)}", f"astray in the topic from: {since}", *logs, sep="\n", file=sys.stderr)
        return {
            "meters": len(clean),
            "messages": len(feed),
            "site messages": sum(map(is_of_a_site, feed)),
            "forecasts": sum(map(len, made.values())),
            "faults": struck.total(),
            "by kind": dict(sorted(struck.items())),
            "seconds": round(seconds),
            "dead letters": letters.total(),
            **failures,
            "passed": not any(failures.values()),
        }


_ASKED = (None, 0, -signal.SIGKILL, -signal.SIGTERM)
"""The statuses of a worker that runs, or was stopped or killed. SIGTERM ends one that has only just been started."""


def _restored(rig, name):
    with suppress(SnapshotError):
        return rig.through_failover(lambda: rig.reader.meter(name))


def _outputs(meter):
    return meter.forecast_json(), meter.errors_json(), meter.history(), meter.schedule_json()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"meters": 30, "workers": 3, "faults": 220, "days": 28, "seed": 0, "edits": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--models", help="the default members, if not given")
    arguments = parser.parse_args()
    if not kafka_cluster.available():
        parser.error(f"this {kafka_cluster.NEEDS}")
    result = run(**vars(arguments))
    for name, value in result.items():
        print(f"{name}: {value}")
    sys.exit(not result["passed"])
