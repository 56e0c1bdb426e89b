"""What only Apache Kafka can show on one node: retention, policies, transactions, Java, and the rules of groups."""

import json
import logging
import random
import signal
import subprocess
import time
from contextlib import closing

import pytest
from kafka import KafkaConsumer, TopicPartition
from kafka.admin import ConfigResource, MemberToRemove, OffsetSpec
from kafka.protocol.consumer import FetchRequest
from kafka.record import MemoryRecords

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading
from stream_stlf.service.broker.library_fixes import Assignor
from stream_stlf.service.store.directory import Position
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.settings.values import DAY
from stream_stlf.simulators.replay import Record
from testbed import kafka_cluster
from testbed.rig import grid_records, stlf, transactional_producer, undisturbed, until


def create(rig, **configs):
    configs = {name.replace("_", "."): str(value) for name, value in configs.items()}
    with rig.admin() as admin:
        topic = {"num_partitions": rig.partitions, "replication_factor": 1, "configs": configs}
        admin.create_topics({rig.topic: topic}, wait_for_metadata=True)


def config(rig, topic, name):
    with rig.admin() as admin:
        until(lambda: topic in admin.list_topics())
        found = admin.describe_configs([ConfigResource("topic", topic, [name])], config_filter="all")
    return int(found["topic"][topic][name]["value"])


def test_messages_that_retention_deletes_unread_are_counted_and_work_goes_on(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=1)
    rig.partitions = 1
    create(rig, retention_ms=-1, segment_ms=1000 * DAY)
    long_ago = int(1000 * (time.time() - 10 * DAY))  # Kafka starts a new segment for the records of today.
    rig.send(feed[:100], timestamp_ms=long_ago)
    with rig.worker_thread():
        rig.drain()
    rig.send(feed[100:130], timestamp_ms=long_ago)
    rig.send(feed[130:])
    rig.configure(rig.topic, {"retention.ms": str(1000 * DAY)})
    until(lambda: rig.kafka_offsets(OffsetSpec.EARLIEST) == {0: 130}, "retention")
    worker = rig.worker()
    rig.expect(undisturbed(feed[:100] + feed[130:]))
    assert worker.metric("stlf_offset_resets_total", cause="expired") == 1
    assert worker.metric("stlf_expired_messages_total") == 30
    assert "30 messages expired unread" in worker.log
    asked = stlf("forecast", "--from-topic", *rig.kafka_flags, "--models", "naive")
    assert (asked.returncode, "no longer reaches back" in asked.stderr) == (0, True)


def test_an_offset_past_the_end_does_not_stall_in_silence(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=1)
    rig.partitions = 1
    rig.send(feed)
    store = PartitionStore(rig.connection, rig.scope, 0)
    store.acquire()
    store.write([], Position(10_000, ""))
    with rig.worker_thread() as worker:
        rig.expect(undisturbed(feed))
    assert worker.consumer.resets == {"truncated": 1}


@pytest.mark.slow
def test_added_partitions_are_noticed_and_get_their_meters(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=8, days=5)
    rig.partitions = 2
    with rig.worker_thread() as worker:
        rig.send(feed[:500])
        rig.drain()
        rig.add_partitions(5)
        rig.send(feed[500:])
        rig.expect(undisturbed(feed))
        assert len(worker.consumer.assignments) == 5
    assert worker.counters.moves["in"] > 0


def test_only_committed_transactions_count_and_an_open_one_stalls_nothing(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=6, days=4)
    wrong = [r._replace(value=encode(Reading(r.key.decode(), r.time, 1.0))) for r in feed[100:300]]
    rig.send([])
    producer = transactional_producer(rig.kafka)

    def begin(records):
        producer.begin_transaction()
        for record in records:
            producer.produce(rig.topic, record.value, record.key)
        assert producer.flush(120) == 0

    def expect(records):
        until(lambda: not rig.differing(undisturbed(records)))
        until(lambda: rig.offsets() == rig.kafka_offsets(), "the offsets to pass the markers")
        until(lambda: set(worker.lags.values()) == {0} and worker.probes.readiness() is None)

    begin(feed[:200])
    producer.commit_transaction()
    begin(wrong)
    producer.abort_transaction()
    begin(feed[200:400])
    with rig.worker_thread(stall_timeout="1s") as worker:  # A new group, which has to find the end of each partition.
        expect(feed[:200])
        until(lambda: not worker._view.behind)
        time.sleep(2.5)
        assert (worker.probes.health(), sum(worker.lags.values())) == (None, 0)
        producer.commit_transaction()
        expect(feed[:400])
    assert worker.counters.outcomes.total() == 400


def test_a_marker_that_compaction_has_emptied_is_passed_and_compaction_is_warned_of(kafka_rig, caplog):
    rig, feed = kafka_rig, grid_records(meters=1, days=2)
    rig.partitions, partition = 1, TopicPartition(rig.topic, 0)
    create(rig, cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0, delete_retention_ms=0)
    producer = transactional_producer(rig.kafka, rig.topic)
    producer.begin_transaction()
    producer.produce(rig.topic, b"aborted", b"feeder-001")
    producer.flush(120)
    transactional_producer(rig.kafka, rig.topic)  # Its successor aborts it, and Kafka keeps the marker's empty batch.

    def marker_is_empty():
        rig.send([Record(0, b"filler", None)])  # Only closed segments are cleaned.
        with rig.admin() as admin:
            return [(batch.is_control_batch, list(batch)) for batch in batches(admin, partition)][:1] == [(True, [])]

    until(marker_is_empty, "the log cleaner")
    rig.configure(rig.topic, {"min.compaction.lag.ms": str(1000 * DAY)})
    until(lambda: config(rig, rig.topic, "min.compaction.lag.ms"))
    rig.send(feed)
    with caplog.at_level(logging.WARNING), rig.worker_thread():
        rig.expect(undisturbed(feed))
    assert "is compacted" in caplog.text
    assert "consumer failed" not in caplog.text


def batches(admin, partition):
    """The partition's record batches as Kafka sends them, which no consumer shows."""
    wanted = FetchRequest.FetchTopic.FetchPartition(partition=0, fetch_offset=0, partition_max_bytes=2**20)
    topic = FetchRequest.FetchTopic(topic=partition.topic, partitions=[wanted])
    request = FetchRequest(max_wait_ms=0, min_bytes=0, max_bytes=2**20, topics=[topic], max_version=12)
    records = MemoryRecords(admin._manager.run(admin._manager.send, request).responses[0].partitions[0].records)
    return iter(records.next_batch, None)


def test_javas_producer_and_ours_agree_on_partitions(kafka_rig, java):
    rig, feed = kafka_rig, grid_records(meters=20, days=3)
    rig.send(feed[:500])
    options = ["--property", "parse.key=true", "--compression-codec", "zstd"]
    command = kafka_cluster.java("org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", rig.kafka, *options)
    lines = b"".join(b"%s\t%s\n" % (record.key, record.value) for record in feed[500:1000])
    subprocess.run([*command, "--topic", rig.topic], input=lines, check=True, capture_output=True)
    rig.send(feed[1000:])
    with rig.worker_thread() as worker:
        rig.expect(undisturbed(feed))
    assert (worker.counters.outcomes.total(), worker.counters.moves.total()) == (len(feed), 0)


def test_new_topics_get_the_retention_and_replication_that_are_asked_for(kafka_rig):
    rig, grid = kafka_rig, ["simulate", "--meters", 1, "--days", 1]
    refused = stlf(*grid, *rig.kafka_flags, "--replication", 2)
    assert (refused.returncode, "only 1 broker" in refused.stderr, "--replication" in refused.stderr) == (2, True, True)
    with rig.worker_thread(kafka={"retention": "forever", "replication": 1}):
        assert [config(rig, topic, "retention.ms") for topic in (rig.topic, f"{rig.topic}.dead")] == [-1, -1]
    rig.topic += "-default"
    rig.send([])
    assert config(rig, rig.topic, "retention.ms") == 16 * 7 * DAY * 1000


def test_a_new_topic_of_forecasts_is_bounded_in_bytes_and_the_archive_of_schedules_is_not(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=1, days=4)
    forecasts, schedules = f"{rig.topic}.forecasts", f"{rig.topic}.schedules"
    rig.send(feed)
    worker = rig.worker("--forecast-topic", forecasts, "--schedule-topic", schedules, "--schedule", "10:00")
    until(lambda: worker.metric("stlf_forecasts_published_total"))
    worker.stop()
    assert [config(rig, topic, "retention.bytes") for topic in (forecasts, schedules)] == [8 * 2**30, -1]


def test_a_worker_starts_under_a_policy_that_caps_message_size_and_retention(kafka_rig, server_kind, caplog):
    if server_kind != "maven":
        pytest.skip("needs the policy class, which only the broker from Maven's artifacts has")
    rig, feed = kafka_rig, grid_records(meters=1, days=2)
    rig.topic = f"capped-{rig.topic}"
    with caplog.at_level(logging.WARNING), rig.worker_thread() as worker:
        until(lambda: worker.probes.readiness() is None)
        rig.send([*feed, Record(0, b"feeder-001", b"{")])
        rig.expect(undisturbed(feed))
    assert [letter.value for letter in rig.letters()] == [b"{"]
    assert "max.message.bytes may be at most 8388608" in caplog.text
    with rig.worker_thread(kafka={"topic": f"{rig.topic}-2", "retention": "90d"}) as worker:
        until(lambda: "retention.ms may be at most 2592000000 (see " in worker.probes.readiness())


def test_a_session_timeout_that_the_broker_refuses_is_named(kafka_rig):
    worker = kafka_rig.worker("--session-timeout", "1s")
    assert worker.process.wait(120) == 2
    assert "--session-timeout is outside" in worker.log


@pytest.mark.slow
def test_a_worker_whose_session_expired_rejoins_beside_a_new_one_and_every_partition_gets_an_owner(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=12, days=4)
    rig.partitions = 6
    frozen = rig.worker().wait_ready()
    frozen.signal(signal.SIGSTOP)
    heir = rig.worker()
    until(lambda: heir.metric("stlf_partitions") == 6)
    frozen.signal(signal.SIGCONT)
    until(lambda: [each.metric("stlf_partitions") for each in (frozen, heir)] == [3, 3])
    rig.send(feed)
    rig.expect(undisturbed(feed))
    assert "consumer failed" not in frozen.log + heir.log


def test_lost_partitions_are_not_claimed_at_the_next_join(kafka_rig, monkeypatch):
    rig, claims, metadata = kafka_rig, [], Assignor.metadata

    def recorded(assignor, topics):
        claims.append(len(assignor.member_assignment or ()))
        return metadata(assignor, topics)

    monkeypatch.setattr(Assignor, "metadata", recorded)
    with rig.worker_thread() as worker:
        until(lambda: worker.counters.loads["assigned"] == rig.partitions)
        with rig.admin() as admin:
            (member,) = admin.describe_groups([rig.group])[rig.group]["members"]
            admin.remove_group_members(rig.group, [MemberToRemove(member_id=member["member_id"])])
        until(lambda: worker.counters.loads["assigned"] == 2 * rig.partitions)
    assert set(claims) == {0}


def test_a_partition_without_an_owner_shows_as_lag_and_fails_readiness_but_not_liveness(kafka_rig, caplog):
    class Forgetful(Assignor):
        """Another member of the group leads it, and gives the last partition to nobody."""

        def assign(self, cluster, members):
            assignments = super().assign(cluster, members)
            for member, each in assignments.items():
                ours = [] if member.startswith("other") else [(rig.topic, [0, 1])]
                assignments[member] = type(each)(each.version, ours, b"")
            return assignments

    rig, feed = kafka_rig, grid_records(meters=1, days=2)
    rig.send(feed[:10], partition=lambda _: 2)
    with rig.worker_thread():
        rig.drain()
    rig.send(feed[10:], partition=lambda _: 2)
    options = {"group_id": rig.group, "client_id": "other", "partition_assignment_strategy": (Forgetful,)}
    options |= {"session_timeout_ms": 10_000, "heartbeat_interval_ms": 300}
    with closing(KafkaConsumer(rig.topic, bootstrap_servers=rig.kafka, **options)) as other:

        def polled_until(condition):
            until(lambda: other.poll(random.uniform(500, 1500)) or condition())

        polled_until(lambda: other.group_metadata().generation_id > 0)
        with caplog.at_level(logging.WARNING), rig.worker_thread(stall_timeout="2s") as worker:
            polled_until(lambda: worker.probes.readiness() == "no progress in partitions [2]: they have no owner")
            assert (worker.lags, worker.probes.health()) == ({0: 0, 1: 0, 2: len(feed) - 10}, None)
            assert "they have no owner" in caplog.text
            other.close()
            rig.expect(undisturbed(feed))
            until(lambda: worker.probes.readiness() is None)
    assert json.loads(feed[-1].value)["timestamp"] == rig.forecast("feeder-001")["origin"]
