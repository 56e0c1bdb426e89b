"""`stlf weather` and `stlf replay` against a broker, and the stand-in for Open-Meteo."""

import os
import re
import signal
import subprocess
import urllib.error
import urllib.request
from contextlib import closing

from kafka import KafkaConsumer, TopicPartition

from stream_stlf.core.codec import decode
from testbed.rig import PATIENCE, STLF, stlf, until
from tests.sources.open_meteo import OpenMeteo, complaint

PARTITIONS = 3


def flags(servers, topic):
    return ["--kafka", servers["kafka"], "--topic", topic, "--partitions", str(PARTITIONS)]


def sites_by_partition(servers, topic, count):
    found = [[] for _ in range(PARTITIONS)]

    def enough():
        for records in consumer.poll(200).values():
            for record in records:
                found[record.partition].append(decode(record.value, record.key).site)
        return sum(map(len, found)) >= count * PARTITIONS

    with closing(KafkaConsumer(bootstrap_servers=servers["kafka"], auto_offset_reset="earliest")) as consumer:
        consumer.assign([TopicPartition(topic, number) for number in range(PARTITIONS)])
        until(enough)
    return found


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_poll_and_a_replayed_file_reach_every_partition(servers, tmp_path):
    (meters := tmp_path / "meters.csv").write_text("meter,site,latitude,longitude\na,lyon,45.8,4.8\nb,nice,43.7,7.3\n")
    with OpenMeteo() as service:
        asking = ["weather", "--meter-list", meters, "--weather-url", service.url]
        polled = stlf(*asking, "--once", *flags(servers, "polled"))
        assert polled.returncode == 0, polled.stderr
        assert "non-commercial" in polled.stderr
        assert stlf(*asking, "--out", tmp_path / "now.csv").returncode == 0
    assert stlf("replay", tmp_path / "now.csv", *flags(servers, "polled")).returncode == 0
    assert sites_by_partition(servers, "polled", 4) == [["lyon", "nice"] * 2] * PARTITIONS


def test_the_poller_outlives_an_outage_shows_it_and_keeps_its_key_to_itself(servers, tmp_path):
    log, key = tmp_path / "log", "sesame"
    with OpenMeteo() as service, log.open("w") as out:
        service.faults = [complaint(400, f"no such key: {key}")] * 10_000
        asking = ["--location", "45.8,4.8", "--weather-url", service.url, "--poll-every", "1s", "--log-level", "debug"]
        command = [*STLF, "weather", *asking, "--http", "127.0.0.1:0", *flags(servers, "outage")]
        process = subprocess.Popen(command, stderr=out, env=os.environ | {"STLF_WEATHER_KEY": key})
        try:
            url = until(lambda: re.search(r"serving HTTP on (\S+)", log.read_text()))[1]
            until(lambda: "no such key: ***" in get(f"{url}/readyz")[1])
            assert get(f"{url}/healthz")[0] == 200
            service.faults = []
            until(lambda: get(f"{url}/readyz")[0] == 200)
            assert re.search(r'stlf_weather_requests_total\{outcome="refused"\} [1-9]', get(f"{url}/metrics")[1])
            process.send_signal(signal.SIGTERM)
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()
    assert key not in log.read_text()
    assert {sites[0] for sites in sites_by_partition(servers, "outage", 1) if sites} == {"45.8,4.8"}
