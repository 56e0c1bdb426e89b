import gzip
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.reader import Reader
from stream_stlf.settings.servers import RedisSettings
from testbed.rig import CHEAP, PATIENCE, STLF, children, running, stlf, until
from tests.web.browser import chromium, watched_page

SCENARIOS = Path(__file__).parents[2] / "simulators"
HTTP = ["--http", "127.0.0.1:0"]


def wapes(table):
    """By model and lead."""
    rows = [line.split() for line in table.splitlines()[3:] if line.strip()]
    return {(row[0], row[1]): float(row[5]) for row in rows if row[5] != "-"}


@contextmanager
def demo(folder, *flags):
    log = folder / "log"
    with log.open("w") as out:
        process = subprocess.Popen(
            [*STLF, "demo", *HTTP, *flags], stdout=out, stderr=out, env=os.environ | {"TMPDIR": str(folder)}
        )
    try:
        yield process, log
    finally:
        process.kill()
        process.wait()


@pytest.mark.slow
def test_the_demo_passes_real_load_through_kafka_retrains_and_prints_the_errors(data, tmp_path):
    with gzip.open(data / "series" / "johor.csv.gz", "rt") as source:
        (file := tmp_path / "johor.csv").write_text("".join(source.readlines()[: 1 + 120 * 24]))
    result = stlf("demo", file, "--timezone", "Asia/Kuala_Lumpur", "--exit", *HTTP)
    assert result.returncode == 0, result.stderr
    assert re.search(r"2,880 of 2,880 messages through Kafka; retrained .*pnarima \(", result.stderr)
    errors = wapes(result.stdout)
    assert {model for model, _ in errors} == {"naive", "burg", "arima", "pnarima", "regression", "shared", "blend"}
    assert errors["blend", "1h"] < errors["naive", "1h"]


def test_the_synthetic_demo_ends_by_itself_and_leaves_no_files(tmp_path):
    with demo(tmp_path, "--exit", "--meters", "2", "--days", "20", "--models", CHEAP) as (process, log):
        assert process.wait(PATIENCE) == 0
    table = log.read_text().partition("Rolling errors")[2]
    assert "2 meters, synthetic" in table
    assert "north (1), south (1)" in log.read_text()
    assert re.search(r"([\d,]+) of \1 messages through Kafka, in", log.read_text()), "all, and no dead letters"
    assert 0 < wapes(table)["blend", "24h"] < 15
    assert not list(tmp_path.glob("stlf-*"))


def test_a_foreign_feed_reaches_the_worker_through_ingest_and_its_faults_do_not_hold_the_demo_up():
    flags = ["--meters", "1", "--days", "9", "--models", CHEAP, "--faults", "broken", "--fault-rate", "0.02"]
    result = stlf("demo", "--scenario", SCENARIOS / "foreign-feed.toml", "--exit", *flags, *HTTP)
    assert result.returncode == 0, result.stderr
    assert re.search(r"(\d+) of \1 messages through Kafka \(ingest: \d+ refused, 432 sent\), in", result.stderr)
    assert 0 < wapes(result.stdout)["blend", "1h"] < 15


@pytest.mark.slow
def test_the_page_is_served_and_shows_the_progress_while_the_kernels_compile(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    with chromium() as browser, demo(tmp_path, "--meters", "1", "--days", "9", "--models", CHEAP) as (_, log):
        url = until(lambda: re.match(r"Page +(\S+)\n", log.read_text()))[1]
        with watched_page(browser, url) as page:
            page.goto(url)
            expect(page.locator("#empty")).to_contain_text("Compiling the models")
            expect(page.locator("#connection")).to_have_text("Starting")
            expect(page.locator("#fleet")).to_contain_text("feeder-001", timeout=1000 * PATIENCE)
            expect(page.locator("#connection")).to_have_text("Live")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_demo_keeps_the_feed_moving_and_leaves_no_process_behind(tmp_path, ending):
    flags = ["--meters", "1", "--days", "60", "--interval", "60m", "--models", "naive,arima", "--speed", "7200"]
    with demo(tmp_path, *flags) as (process, log):
        until(lambda: "The meters are warm" in log.read_text())
        assert re.search(r"Page +http://127\.0\.0\.1:\d+/", log.read_text())
        reader = Reader(Connection(RedisSettings(redis=re.search(r"redis://\S+", log.read_text())[0])))
        warm = reader.forecast("feeder-001")
        until(lambda: reader.forecast("feeder-001") != warm)
        started = children(process.pid)
        assert len(started) == 5, "two servers, their watchdogs and a trainer"
        process.send_signal(ending)
        assert process.wait(PATIENCE) == (0 if ending == signal.SIGINT else -signal.SIGKILL)
    until(lambda: not any(map(running, started)) and not list(tmp_path.glob("stlf-*")))


def test_the_page_can_be_served_before_any_large_library_is_loaded():
    large = "{'numba', 'torch', 'scipy', 'kafka', 'redis', 'pyarrow'}"
    script = f"import sys, stream_stlf.cli.main, stream_stlf.service.web.page; print(*{large} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


@pytest.mark.slow
def test_the_demo_outlasts_a_pause_of_its_redis(tmp_path):
    flags = ["--meters", "1", "--days", "60", "--interval", "60m", "--models", "naive", "--speed", "7200"]
    with demo(tmp_path, *flags) as (process, log):
        until(lambda: "The meters are warm" in log.read_text())
        connection = Connection(RedisSettings(redis=re.search(r"redis://\S+", log.read_text())[0]))
        server = connection.client.info()["process_id"]
        os.kill(server, signal.SIGSTOP)
        try:
            time.sleep(22)
        finally:
            os.kill(server, signal.SIGCONT)
        before = Reader(connection).forecast("feeder-001")
        until(lambda: Reader(connection).forecast("feeder-001") != before)
        process.send_signal(signal.SIGINT)
        assert (process.wait(PATIENCE), "Traceback" in log.read_text()) == (0, False)
