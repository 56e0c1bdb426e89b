"""Trials of real workers between Apache Kafka and Valkey. `speed.py` runs them."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from typing import NamedTuple

from benchmarks.speed_fleet import DEFAULT_MODELS, LIGHT, RETRAIN_DAYS, site_weather, warm_fleet
from benchmarks.speed_harness import DAY, Comparison, Sample, compare, cpu_seconds, resident_bytes, river, watch
from stream_stlf.core.codec import encode
from testbed.waiting import until

_ROUNDS = 3


class Live(NamedTuple):
    """For a message: wall time beside River's, and the CPU seconds of each worker and of Redis."""

    wall: Comparison
    workers: list[float]
    redis: float


def live(meters, repeats, workers=1, cluster=False, models=DEFAULT_MODELS):
    """Each meter sends a reading, and the next one only once every forecast is published."""
    with warm_fleet(meters, partitions=6, models=models, cluster=cluster) as fleet:
        started, rig = fleet.workers(workers), fleet.rig

        def published():
            return sum(each.metric("stlf_forecasts_published_total") for each in started)

        def spent():
            return [_redis_cpu(rig), *(cpu_seconds(each.pid) for each in started)]

        count = meters * _ROUNDS * (repeats + 1)
        expected, before = published() + count, spent()
        wall = compare(lambda: _rounds(fleet), river, repeats)
        redis, *cpu = (now - then for now, then in zip(spent(), before, strict=True))
        until(lambda: published() == expected, "a forecast for every message")
        fleet.verify()
        return Live(wall, [each / count for each in cpu], redis / count)


def daily(meters, repeats, models):
    """Each meter sends a day's readings at once, as most smart meters do."""
    with warm_fleet(meters, partitions=6, models=models) as fleet:
        fleet.workers()
        found = compare(lambda: fleet.deliver(DAY, at_once=True) / (meters * DAY), river, repeats)
        fleet.verify()
        return found


def catching_up(meters, repeats):
    """A backlog in order of time, as `stlf replay` sends it, by the CPU time of the worker and its trainer."""
    with warm_fleet(meters, partitions=1) as fleet:
        (worker,) = fleet.workers()

        def trial():
            before = cpu_seconds(worker.pid, *worker.trainers())
            fleet.deliver(RETRAIN_DAYS * DAY)
            return (cpu_seconds(worker.pid, *worker.trainers()) - before) / (meters * RETRAIN_DAYS * DAY)

        found = compare(trial, river, repeats)
        assert worker.metric("stlf_training_seconds_count") >= meters * repeats
        fleet.verify()
        return found


def burst(meters, repeats):
    """The seconds until the last forecast, when every meter sends a reading. A day's trainings fall due with each."""
    with warm_fleet(meters, partitions=6, training=True) as fleet:
        (worker,), seconds = fleet.workers(), []
        fleet.deliver()
        until(lambda: worker.metric("stlf_training_seconds_count"), "the trainer to start")
        for _ in range(repeats):
            seconds.append(fleet.deliver())
        assert worker.metric("stlf_trainings_pending"), "the trainer ran out of jobs"
        fleet.verify()
        return Sample(seconds)


def busy_clients(meters, repeats, clients=30):
    """By what clients ask for without a pause, the worker's speed as a share of that without them."""
    with warm_fleet(meters, partitions=6) as fleet:
        (worker,) = fleet.workers()
        of_meters = [f"/api/v1/meters/{name}" for name in fleet.names[:clients]]
        loads = {
            "forecasts": [f"{path}/forecast" for path in of_meters],
            "histories": [f"{path}/history" for path in of_meters],
            "lists": ["/api/v1/meters?limit=1000&format=csv"] * clients,
        }

        def share(paths):
            def beside_clients():
                with _asking(worker.url, paths):
                    return _rounds(fleet, 2)

            return compare(beside_clients, lambda: _rounds(fleet, 2), repeats).speed

        shares = {name: share(paths) for name, paths in loads.items()}
        fleet.verify()
        return shares


class Held(NamedTuple):
    """The seconds from being given a fleet's partition to reading it, and the bytes in the worker and in Redis."""

    takeover: Sample
    worker: int
    redis: int


def held(meters, repeats, models=DEFAULT_MODELS):
    """A fleet that workers take over from each other, with journals as full as a day of live readings leaves them."""
    with warm_fleet(meters, partitions=1, models=models) as fleet:
        (worker,), seconds = fleet.workers(), []
        _rounds(fleet, DAY)
        for _ in range(repeats):
            worker.stop()
            (worker,) = fleet.workers()
            seconds.append(worker.metric("stlf_partition_load_seconds_sum"))
        fleet.deliver()
        fleet.verify()
        redis = fleet.rig.redis.info("memory")["used_memory"]
        return Held(Sample(seconds), resident_bytes(worker.pid), redis)


class Large(NamedTuple):
    """The seconds of bursts and of a takeover, and the bytes in the worker and in Redis."""

    burst: Sample
    takeover: float
    worker: int
    redis: int


def large(meters, repeats):
    """One worker takes light meters over from their snapshots, publishes them all, and then gets bursts."""
    with warm_fleet(meters, partitions=6, models=LIGHT) as fleet:
        (worker,) = fleet.workers()
        takeover = worker.metric("stlf_partition_load_seconds_sum") / worker.metric("stlf_partition_load_seconds_count")
        bursts = Sample(fleet.deliver() for _ in range(repeats))
        fleet.verify()
        return Large(bursts, takeover, resident_bytes(worker.pid), fleet.rig.redis.info("memory")["used_memory"])


def site(meters):
    """One site's forecast for all the meters: the seconds until it is saved, its bytes, and those of references to it.

    The last is the journals' growth by the next round of readings, less that by a round without a new forecast.
    """
    with warm_fleet(meters, partitions=6, site="lyon") as fleet:
        fleet.workers()
        rig = fleet.rig

        def forecast():
            before, value = rig.offsets(), encode(site_weather("lyon", fleet.next_stamp))
            began = time.perf_counter()
            fleet.send([(value, "lyon", number) for number in range(rig.partitions)])
            watch(lambda: (rig.offsets() - before).total() == rig.partitions)
            return time.perf_counter() - began

        def growth(action):
            before, result, after = _journals_and_sites(rig), action(), _journals_and_sites(rig)
            return result, [after[key] - before[key] for key in after.keys() & before.keys()]

        forecast(), fleet.deliver()
        _, plain = growth(fleet.deliver)
        seconds, message = growth(forecast)
        _, referring = growth(fleet.deliver)
        return seconds, sum(message), meters * (sum(referring) / len(referring) - sum(plain) / len(plain))


def _rounds(fleet, count=_ROUNDS):
    """The wall seconds for one message of live rounds."""
    return sum(fleet.deliver() for _ in range(count)) / (count * len(fleet.names))


@contextmanager
def _asking(url, paths):
    """A client for each path, which must get every answer."""
    done = threading.Event()

    def ask(path):
        with closing(HTTPConnection(url.removeprefix("http://"), timeout=120)) as client:
            while not done.is_set():
                client.request("GET", path)
                response = client.getresponse()
                assert (body := response.read()) and response.status == 200, (path, response.status, body[:200])

    with ThreadPoolExecutor(len(paths)) as threads:
        clients = [threads.submit(ask, path) for path in paths]
        try:
            time.sleep(0.1)
            yield
        finally:
            done.set()
    for client in clients:
        client.result()


def _journals_and_sites(rig):
    """The bytes in each of these keys."""
    sizes = {key: sum(map(len, rig.redis.hvals(key))) for key in rig.redis.keys("*}:sites")}
    journals, pipeline = rig.redis.keys("*}:journal:*"), rig.redis.pipeline(transaction=False)
    for key in journals:
        pipeline.lrange(key, 0, -1)
    return sizes | {key: sum(map(len, entries)) for key, entries in zip(journals, pipeline.execute(), strict=True)}


def _redis_cpu(rig):
    nodes = rig.redis.info("cpu", target_nodes="all").values() if rig.connection.sharded else [rig.redis.info("cpu")]
    return sum(node["used_cpu_sys"] + node["used_cpu_user"] for node in nodes)
