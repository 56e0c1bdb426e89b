"""Redis that fails over, or loses one shard's writes, under a worker."""

import itertools
import time

import pytest
from redis import RedisError

from stream_stlf.exceptions import SettingsError
from stream_stlf.service import embedded
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection
from stream_stlf.service.store.maintenance import MeterStore
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.settings.servers import RedisSettings
from testbed.redis_failover import Cluster, Sentinels, ask
from testbed.rig import Rig, grid_records, undisturbed, until

OLD_HOME, NEW_HOME, DIRECTORY = range(3)
"""The shards of a `spread` rig."""


@pytest.fixture(scope="module")
def cluster():
    with Cluster(replicas=1) as cluster:
        yield cluster


@pytest.fixture
def spread(servers, cluster):
    """A rig whose two partitions and whose directory each lie on a shard of their own."""
    cluster.settle()
    with Rig(**servers | {"redis": cluster.url}, partitions=2) as rig:
        rig.redis.flushall()
        for number in itertools.count():
            rig.group = f"{rig.topic}-{number}"
            names = [
                rig.keys.of_partition(rig.scope, 0),
                rig.keys.of_partition(rig.scope, 1),
                rig.keys.of_scope(rig.scope),
            ]
            if list(map(cluster.shard_of, names)) == [OLD_HOME, NEW_HOME, DIRECTORY]:
                break
        yield rig


def test_the_store_works_on_a_cluster_and_through_the_failover_of_the_only_node_that_was_named(spread, cluster):
    rig, feed = spread, grid_records(meters=12, days=6)
    url = f"redis://{cluster.primary(0).address}"
    reader = Connection(RedisSettings(redis=url))
    reader.ping()
    with rig.worker_thread(redis=url) as worker:
        rig.send(feed[:600])
        rig.drain()

        def go_on():
            rig.send(feed[600:], partition=lambda record: record.key[-1] % 2)
            rig.expect(undisturbed(feed))
            until(lambda: answers(reader), "a reader that never closes its connection to follow")
            Connection(RedisSettings(redis=f"{url},{cluster.shards[1][0].address}")).ping()

        cluster.fail_over(0, meanwhile=go_on)
    assert worker.counters.moves["in"] > 0
    assert rig.reader.meters()[0] == 12
    assert {cluster.shard_of(rig.keys.forecast(record.key.decode())) for record in feed[:12]} == {0, 1, 2}


def answers(connection):
    try:
        connection.ping()
    except REDIS_ERRORS:
        return False
    return True


@pytest.mark.parametrize(
    ("lost", "rebuilt"),
    [
        ((NEW_HOME,), 6),
        ((OLD_HOME,), 0),
        ((DIRECTORY,), 0),
        pytest.param((NEW_HOME, DIRECTORY), 6, marks=pytest.mark.slow),
        pytest.param((OLD_HOME, DIRECTORY), 0, marks=pytest.mark.slow),
        pytest.param((OLD_HOME, NEW_HOME), 6, marks=pytest.mark.slow),
    ],
)
def test_shards_that_come_back_empty_after_a_move_cost_no_history(spread, cluster, lost, rebuilt):
    rig, feed = spread, grid_records(meters=6, days=6)
    with rig.worker_thread() as worker:
        rig.send(feed[:400], partition=lambda _: 0)
        rig.send(feed[400:600], partition=lambda _: 1)
        rig.expect(meters := undisturbed(feed[:600]))
        cluster.empty(*lost)
        rig.expect(meters)  # No message has to come for the forecasts to be published again.
        rig.send(feed[600:], partition=lambda _: 0)
        rig.expect(undisturbed(feed))
    assert worker.counters.rebuilt == rebuilt


@pytest.mark.slow
@pytest.mark.parametrize("shard", [OLD_HOME, NEW_HOME, DIRECTORY])
def test_a_replica_that_is_promoted_without_a_move_costs_no_history(spread, cluster, shard):
    rig, feed = spread, grid_records(meters=6, days=6)

    def move():
        rig.send(feed[300:400], partition=lambda _: 0)
        rig.send(feed[400:600], partition=lambda _: 1)
        rig.expect(undisturbed(feed[:600]))

    with rig.worker_thread() as worker:
        rig.send(feed[:300], partition=lambda _: 0)
        rig.drain()
        cluster.fail_over(shard, unreplicated=move)
        rig.expect(undisturbed(feed[:600]))
        rig.send(feed[600:], partition=lambda _: 0)
        rig.expect(undisturbed(feed))
    assert worker.counters.loads["lost"] > 0


def test_a_loss_while_no_worker_runs_rebuilds_only_what_was_lost_with_its_trainings(rig):
    rig.partitions, models, feed = 3, "naive,arima", grid_records(meters=2, days=30)
    moving, warmed = ([record for record in feed if record.key == key] for key in (b"feeder-001", b"feeder-002"))
    with rig.worker_thread(models):
        for number, part in ((0, moving[:200]), (1, moving[200:400]), (0, moving[400:600]), (1, moving[600:650])):
            rig.send(part, partition=lambda _: number)  # noqa: B023
            rig.drain()
        meter = undisturbed(warmed[:600], models=models)["feeder-002"]  # Kafka never has this history.
        store = MeterStore(rig.connection, rig.group, rig.topic)
        store.directory.claim(2, {meter.id: None})
        store.install([(StoredMeter(meter.id, meter.snapshot()), meter)])
    rig.redis.delete(*rig.redis.keys(rig.keys.of_partition(rig.scope, 1) + "*"))
    rig.send(moving[650:], partition=lambda _: 1)
    rig.send(warmed[600:], partition=lambda _: 2)
    with rig.worker_thread(models) as worker:
        rig.expect(undisturbed(feed, models=models))
    assert worker.counters.rebuilt == 1
    store.forget("feeder-001")
    assert rig.redis.keys("*trails*") == []


def test_sentinels_lead_to_the_new_primary_and_its_missing_writes_are_made_again(servers, monkeypatch):
    feed = grid_records()
    monkeypatch.setenv("STLF_REDIS_SENTINEL_PASSWORD", "watchword")
    with Sentinels("watchword") as redis, Rig(**servers | {"redis": redis.url}) as rig, rig.worker_thread() as worker:
        rig.send(feed[:400])
        rig.drain()

        def go_on(start, end):
            rig.send(feed[start:end])
            rig.expect(undisturbed(feed[:end]))

        redis.fail_over(0, unreplicated=lambda: go_on(400, 800), meanwhile=lambda: redis.sentinels[0].kill())
        go_on(800, len(feed))
        assert worker.counters.loads["lost"] > 0
        with pytest.raises(SettingsError, match=r"is a Sentinel; write --redis redis\+sentinel://"):
            Connection(RedisSettings(redis=f"redis://:watchword@{redis.sentinels[1].address}")).ping()
        with pytest.raises(RedisError, match="no primary named 'other'"):
            Connection(RedisSettings(redis=f"redis+sentinel://{redis.sentinels[1].address}/other")).ping()


def test_an_idle_worker_on_a_demoted_primary_is_not_ready(servers):
    feed = grid_records(meters=2, days=3)
    with embedded.valkey() as valkey, embedded.valkey() as other:
        with Rig(**servers | {"redis": f"redis://{valkey.address}"}) as rig, rig.worker_thread() as worker:
            until(lambda: worker.probes.readiness() is None)
            ask(other, "CONFIG", "SET", "requirepass", "so that the replica keeps its data")
            ask(valkey, "REPLICAOF", "127.0.0.1", other.port)
            until(lambda: "read only replica" in (worker.probes.readiness() or ""))
            failures = worker.redis.failures
            while worker.redis.failures < failures + 3:
                assert worker.probes.readiness() is not None
                time.sleep(0.01)
            ask(valkey, "REPLICAOF", "NO", "ONE")
            rig.send(feed)
            rig.expect(undisturbed(feed))
        with pytest.raises(RedisError, match="not part of a cluster"):
            Connection(RedisSettings(redis=f"redis://{valkey.address},{valkey.address}")).ping()


def test_a_cluster_that_looks_like_one_old_server_is_served(servers):
    """Like a proxy's, this server has no HELLO, does not tell its mode, and refuses keys of several slots."""
    feed, hidden = grid_records(meters=4, days=3), ("--rename-command", "HELLO", "", "--rename-command", "INFO", "")
    with Cluster(shards=1, options=hidden) as redis, Rig(**servers | {"redis": redis.url}) as rig:
        rig.send(feed)
        with rig.worker_thread() as worker:
            rig.expect(undisturbed(feed))
            assert (type(worker.connection.client).__name__, worker.connection.sharded) == ("Redis", True)
        MeterStore(rig.connection, rig.group, rig.topic).forget("feeder-001")
        assert rig.reader.forecast("feeder-001") is None
