"""`stlf run` and `stlf replay` when nothing goes wrong."""

import csv
import io
import json
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from kafka import TopicPartition

from stream_stlf.core.messages import format_stamp
from stream_stlf.service.edits import Edits
from stream_stlf.service.web.server import HttpServer
from stream_stlf.service.worker.startup import prepared
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.settings.web import WebSettings
from testbed.rig import CHEAP, Rig, grid_records, running, stlf, undisturbed, until


def assert_equals_stlf_forecast(rig, file, *flags):
    result = stlf("forecast", file, *flags)
    assert result.returncode == 0, result.stderr
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    for meter in {row["meter"] for row in rows}:
        own = [row for row in rows if row["meter"] == meter]
        until(lambda: (rig.forecast(meter) or {}).get("start") == own[0]["timestamp"])  # noqa: B023
        published = rig.forecast(meter)
        assert len(own) == 168 * 60 // published["interval_minutes"]
        assert published["forecast"] == [float(row["forecast"]) for row in own]
        assert published["quantiles"] == {q: [float(row[f"q{q[2]}0"]) for row in own] for q in ("0.1", "0.9")}


@pytest.mark.slow
def test_a_replayed_file_gives_the_forecast_of_stlf_forecast_with_the_default_members(rig):
    file, calendar = rig.folder / "grid.csv.gz", ["--timezone", "Europe/Paris", "--holidays", "FR"]
    assert stlf("simulate", "--meters", 1, "--days", 75, "--interval", "1h", "--out", file, *calendar).returncode == 0
    worker = rig.worker(*calendar, models=None)
    assert stlf("replay", file, *rig.kafka_flags, "--partitions", rig.partitions, "--speed", "max").returncode == 0
    until(lambda: worker.metric("stlf_readings_total") == 75 * 24)
    assert_equals_stlf_forecast(rig, file, *calendar)
    assert worker.metric("stlf_trainings_total", model="pnarima") >= 2
    assert worker.metric("stlf_trainings_total", outcome="failed") == 0

    (trainer,) = worker.trainers()
    if sys.platform == "linux":
        assert not any("libtorch" in Path(f"/proc/{pid}/maps").read_text() for pid in (trainer, worker.pid))
    assert worker.stop() == 0
    assert not running(trainer)


@pytest.mark.parametrize("batch_size", [1, 7, 5000])
def test_the_forecast_does_not_depend_on_the_batch_size_or_on_the_producer(rig, batch_size):
    confluent_kafka = pytest.importorskip("confluent_kafka")
    feed = [
        record
        for number, interval in enumerate(["1h", "30m", "15m"])
        for record in grid_records(meters=3, days=9, interval=interval, weather_forecasts=True)
        if record.key == b"feeder-00%d" % (number + 1)
    ]
    rig.send([])
    producer = confluent_kafka.Producer({"bootstrap.servers": rig.kafka, "compression.type": "lz4"})

    def delivered(error, stored):
        assert error is None
        rig.ends[stored.partition()] = stored.offset() + 1

    for record in sorted(feed, key=lambda record: record.time):
        producer.produce(rig.topic, record.value, record.key, on_delivery=delivered)
    assert producer.flush(120) == 0
    with rig.worker_thread(batch_size=batch_size):
        rig.expect(undisturbed(feed))


def test_sigterm_stops_cleanly_and_a_restart_resumes_where_it_stopped(rig):
    feed = grid_records()
    rig.send(feed[:1000])
    first = rig.worker()
    rig.drain()
    assert first.stop() == 0
    with rig.admin() as admin:
        committed = admin.list_group_offsets({rig.group: [TopicPartition(rig.topic, each) for each in rig.ends]})
    assert {each.partition: position.offset for each, position in committed[rig.group].items()} == rig.ends

    rig.send(feed[1000:])
    second = rig.worker()
    rig.expect(undisturbed(feed))
    until(lambda: second.metric("stlf_readings_total") >= len(feed) - 1000)
    assert second.metric("stlf_readings_total") == len(feed) - 1000


def test_several_readings_in_a_batch_are_announced_once(rig):
    feed = grid_records(meters=1, days=3)
    rig.send(feed)
    with rig.redis.pubsub(ignore_subscribe_messages=True) as updates:
        updates.subscribe("stlf:updates")
        with rig.worker_thread() as worker:
            rig.expect(undisturbed(feed))
        assert until(lambda: updates.get_message(timeout=1))["data"] == b"feeder-001"
    assert worker.counters.published == 1


def test_groups_on_one_redis_keep_their_own_state_and_never_take_a_forecast_back(rig, servers):
    feed = grid_records(meters=2, days=4)
    with Rig(**servers) as other:
        rig.send(feed)
        other.send(feed[:100])
        with rig.worker_thread():
            rig.expect(undisturbed(feed))
            with other.worker_thread() as behind:
                other.drain()
                until(lambda: behind.counters.withheld == 2)
        assert rig.differing(undisturbed(feed)) == []
        assert format_stamp(rig.reader.stored(other.scope, "feeder-001").restore().origin) == "2024-01-03T01:00:00Z"


def test_metrics_pass_promtool_and_agree_with_the_errors_in_redis(rig):
    feed = grid_records(meters=5, days=16)
    rig.send(feed)
    worker = rig.worker("--meter-series", 2)
    until(lambda: worker.metric("stlf_readings_total") == len(feed))
    errors = {f"feeder-00{number}": json.loads(rig.reader.errors(f"feeder-00{number}")) for number in range(1, 6)}
    wapes = {meter: each["errors"]["blend"]["24h"]["wape"] / 100 for meter, each in errors.items()}
    ranked = sorted(wapes, key=wapes.get, reverse=True)

    day_ahead = {"model": "blend", "lead": "24h"}
    assert worker.metric("stlf_fleet_wape_ratio", **day_ahead) == pytest.approx(wapes[ranked[2]], rel=1e-3)
    own = worker.metric("stlf_meter_wape_ratio", meter="feeder-002", **day_ahead)
    assert own == pytest.approx(wapes["feeder-002"], rel=1e-3)
    assert [sample.labels["meter"] for sample in worker.samples("stlf_worst_meter_wape_ratio")] == ranked[:2]
    assert [each.meter for each in rig.reader.meters()[1]] == ranked
    loads = {sample.labels["meter"]: sample.value for sample in worker.samples("stlf_meter_load")}
    assert loads == pytest.approx({record.key.decode(): json.loads(record.value)["load"] for record in feed[-5:-3]})
    issued = json.loads(undisturbed(feed[: -24 * 5])["feeder-001"].forecast_json())["forecast"][23]
    assert worker.metric("stlf_meter_forecast", meter="feeder-001", lead="24h") == pytest.approx(issued, rel=2e-3)
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 200)

    # Silence goes by arrival, so meters whose stamps are a day behind another's are not silent.
    rig.send([record for record in grid_records(meters=1, days=17) if record.time > feed[-1].time])
    rig.drain()
    until(lambda: worker.metric("stlf_lag_messages") == 0)
    assert [sample.value for sample in worker.samples("stlf_silent_meters")] == [0]
    if not shutil.which("promtool"):
        pytest.skip("needs promtool")
    text = worker.get("/metrics")[1]
    checked = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert all(line.startswith(("#", "stlf_", "process_")) for line in text.splitlines())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--weather", "perfect"], "for files only"),
        (["--models", "burgh"], "burgh"),
        (["--redis", "127.0.0.1:1"], "must be a URL"),
        (["--kafka", "127.0.0.1:port"], "HOST:PORT"),
        (["--topic", "a b"], "topic"),
        (["--session-timeout", "6"], "not a duration"),
    ],
)
def test_bad_settings_give_one_message_and_status_2(rig, flags, cause):
    worker = rig.worker(*flags)
    assert worker.process.wait(120) == 2
    (line,) = worker.log.splitlines()
    assert cause in line


def test_an_http_port_that_is_taken_is_reported(rig):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        worker = rig.worker("--http", f"127.0.0.1:{taken.getsockname()[1]}")
        assert worker.process.wait(120) == 2
    assert "cannot serve HTTP" in worker.log


@pytest.mark.slow
def test_a_backlog_is_learned_without_the_forecasts_and_snapshots_that_nobody_would_read(rig):
    rig.partitions, feed = 1, grid_records(meters=30, days=20)
    # One meter falls silent early, and must not have to wait for the end.
    feed = [record for number, record in enumerate(feed) if record.key != b"feeder-001" or number < 3000]
    rig.send(feed)
    meters, published_at = undisturbed(feed), []

    def prepare(worker):
        run = worker.connection.run

        def noting(step, keys, arguments):
            if step == "announce" and "feeder-001" in arguments:
                published_at.append(worker.counters.outcomes.total())
            return run(step, keys, arguments)

        worker.connection.run = noting

    with rig.worker_thread(prepare=prepare, batch_size=30) as worker:
        until(lambda: worker.counters.outcomes.total() == len(feed))
        assert rig.differing(meters) == []
        rig.expect(meters)
    assert published_at[-1] < len(feed) / 2
    assert worker.counters.published < len(feed) / 4
    assert worker.counters.snapshots < 30 * 20 / 2  # Live, there is one a day.
    assert max(rig.redis.llen(rig.key_of(meter, "journal")) for meter in meters) <= 24


def test_a_worker_tells_its_http_server_when_it_has_work_in_hand(rig):
    kafka, redis = KafkaSettings(kafka=rig.kafka, topic=rig.topic), RedisSettings(redis=rig.redis_url)
    settings = WorkerSettings(group=rig.group, session_timeout=rig.session_timeout)
    fleet, paced = Edits(FleetSettings(MeterSettings.parse({"models": CHEAP}))), []
    rig.send(grid_records(days=2))
    with HttpServer("127.0.0.1:0") as server, prepared(kafka, redis, settings, fleet, server, WebSettings()) as worker:
        worker.counters.latency.observe = lambda _: paced.append(server.pace.busy())
        with ThreadPoolExecutor(1) as thread:
            thread.submit(worker.run)
            try:
                rig.drain()
                until(lambda: not server.pace.busy())
            finally:
                worker.stopping.set()
    assert any(paced)
