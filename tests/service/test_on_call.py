"""Silence, questions about the past, and the whole fleet at once."""

import io
import json
import sqlite3
import time
from contextlib import closing

import pandas as pd
import pytest
from kafka import KafkaConsumer, TopicPartition

import stream_stlf
from stream_stlf.core.messages import Reading, SiteWeather, format_stamp
from stream_stlf.service.broker.dead_letters import retained
from stream_stlf.simulators.replay import Record
from testbed.rig import CHEAP, grid_records, stlf, until
from tests.synthetic import load_and_temperature
from tests.web.fleet import get, path_of

HOUR, DAY = 3600, 86_400
FIRST = (int(time.time()) // DAY - 30) * DAY


def send_at(rig, time, *messages):
    rig.send([Record.of(time, each) for each in messages], timestamp_ms=1000 * time)


def records_in(rig, topic):
    with closing(KafkaConsumer(bootstrap_servers=rig.kafka, fetch_max_wait_ms=50)) as consumer:
        return list(retained(consumer, [TopicPartition(topic, number) for number in range(rig.partitions)]))


def test_silence_goes_by_each_meters_own_patience_and_survives_a_takeover(rig):
    (listed := rig.folder / "meters.csv").write_text("meter,silent_after\nnightly,26h\n")
    now = int(time.time())
    for meter, ago in {"fresh": 0, "nightly": 20 * HOUR, "dead": 20 * HOUR}.items():
        send_at(rig, now - ago, *(Reading(meter, FIRST + HOUR * hour, 5.0 + hour) for hour in range(4)))
    send_at(rig, now, Reading("dead", FIRST, 5.0))  # A repeat is no news.
    for _ in range(2):
        worker = rig.worker("--meter-list", listed).wait_ready()
        rig.drain()
        until(lambda: worker.metric("stlf_meters") == 3 and len(get(worker.url, "/api/v1/meters").json["meters"]) == 3)  # noqa: B023
        assert (worker.metric("stlf_silent_meters"), worker.metric("stlf_meter_forecast_stale", meter="dead")) == (1, 1)
        assert worker.metric("stlf_meter_forecast_age_seconds", meter="nightly") == pytest.approx(20 * HOUR, abs=600)
        rows = {row["meter"]: row for row in get(worker.url, "/api/v1/meters").json["meters"]}
        assert {meter for meter, row in rows.items() if row["stale"]} == {"dead"}
        assert rows["dead"]["heard_at"] == format_stamp(now - 20 * HOUR)
        assert [row["meter"] for row in get(worker.url, "/api/v1/attention").json["silent"]["meters"]] == ["dead"]
        answer = get(worker.url, path_of("dead", "forecast?origin=2024&format=json"))
        assert (answer.headers["Stlf-Stale"], answer.headers["Stlf-Ignored"]) == ("true", "origin")
        worker.kill()
    assert (
        stlf("meter", "forget", "--older-than", "10h", "--match", "d*", "--dry-run", *rig.state_flags).stdout
        == "dead\n"
    )
    assert "no meter 'd*'" in stlf("meter", "forget", "d*", *rig.state_flags).stderr
    assert "forgot 2 meters" in stlf("meter", "forget", "--older-than", "10h", *rig.state_flags).stderr
    assert rig.reader.ids() == ["fresh"]


def test_a_forecast_that_is_asked_for_again_is_the_one_that_was_published(rig):
    loads, air = (each.round(2).tolist() for each in load_and_temperature(32))
    readings = [Reading("m", FIRST + HOUR * hour, load) for hour, load in enumerate(loads[: 24 * 24])]
    send_at(rig, FIRST + 20 * DAY, *readings[: 20 * 24], Reading("other", FIRST, 1.0))
    for day in range(20, 24):  # The site's forecast is 2 °C too warm, and each day's readings come the next morning.
        hours, issued = range(24 * day - 24, 24 * day + 168), FIRST + day * DAY + HOUR
        weather = {"temperature": tuple(air[hour] + 2 * (hour > 24 * day + 1) for hour in hours)}
        send_at(rig, issued, SiteWeather("north", issued, tuple(FIRST + HOUR * hour for hour in hours), weather))
        send_at(rig, FIRST + day * DAY + 24 * HOUR + 600, *readings[24 * day : 24 * day + 24])
    settings, archive = ("--models", "shared,regression", "--site", "north"), f"{rig.topic}.forecasts"
    rig.worker(*settings, "--forecast-topic", archive)
    rig.drain(patience=400)
    published = {each["origin"]: each for each in map(json.loads, rig.forecasts_in(archive)["m"])}
    then, as_of = published[format_stamp(FIRST + 22 * DAY - HOUR)], format_stamp(FIRST + 22 * DAY + 5 * HOUR)

    asked = stlf("forecast", "--from-topic", *rig.kafka_flags, "--as-of", as_of, "--match", "m", "--explain", *settings)
    table = pd.read_csv(io.StringIO(asked.stdout), converters=dict.fromkeys(("forecast", "q90"), float))
    assert (table.forecast.tolist(), table.q90.tolist()) == (then["forecast"], then["quantiles"]["0.9"])
    assert table.filter(like="part_").sum(axis=1).tolist() == pytest.approx(then["forecast"], rel=1e-5)
    assert table.temperature[:100].mean() == pytest.approx(2 + sum(air[22 * 24 : 22 * 24 + 100]) / 100, abs=1)
    assert "stlf:" not in asked.stderr
    early = stlf("forecast", "--from-topic", *rig.kafka_flags, "--as-of", format_stamp(FIRST + 10 * DAY), *settings)
    assert "nothing for these meters had arrived in the topic by --as-of" in early.stderr

    common = {"from_topic": True, "kafka": rig.kafka, "topic": rig.topic, "models": settings[1], "site": "north"}
    assert stream_stlf.forecast(**common)["m"].values.tolist() == rig.forecast("m")["forecast"]
    (scored,) = stream_stlf.backtest(**common, report=rig.folder / "month.html").meters
    assert scored.stamps.tolist() == [each.stamp for each in readings[20 * 24 :]]
    errors = json.loads(rig.reader.errors("m"))
    assert (errors["from"], errors["until"]) == (format_stamp(FIRST)[:10], format_stamp(FIRST + 23 * DAY)[:10])


def test_as_of_leaves_out_what_a_file_had_not_yet_measured(tmp_path):
    rows = [f"{format_stamp(FIRST + HOUR * hour)},{10 + hour % 24 + hour // 24}" for hour in range(96)]
    for name, count in (("whole", 96), ("cut", 60)):
        (tmp_path / name).mkdir()
        (tmp_path / name / "m.csv").write_text("\n".join(["timestamp,load", *rows[:count]]))
    asked = stream_stlf.forecast(
        tmp_path / "whole/m.csv", models=CHEAP, as_of=format_stamp(FIRST + 60 * HOUR + 59 * 60)
    )
    assert asked["m"].to_frame().equals(stream_stlf.forecast(tmp_path / "cut/m.csv", models=CHEAP)["m"].to_frame())


@pytest.mark.parametrize("is_watched", [True, False])
def test_what_a_rebuild_publishes_again_is_marked(rig, is_watched):
    feed, archive = grid_records(meters=1, days=2), f"{rig.topic}.forecasts"
    worker = rig.worker("--forecast-topic", archive)
    rig.send(feed[:30])
    rig.drain()
    originals = len(records_in(rig, archive))
    if not is_watched:
        worker.stop()
    rig.redis.flushall()
    worker = worker if is_watched else rig.worker("--forecast-topic", archive)
    rig.drain()
    rig.send(feed[30:])
    rig.drain()
    marks = ["replayed" in dict(record.headers) for record in records_in(rig, archive)]
    assert marks == [False] * originals + [True] * originals + [False] * 18
    assert time.time() - worker.metric("stlf_state_lost_timestamp_seconds") < 600


def test_the_whole_fleet_is_one_table_that_loads_into_a_database(rig):
    (listed := rig.folder / "meters.csv").write_text("meter,limit\nfeeder-002,100\n")
    rig.send(grid_records(meters=3, days=3))
    rig.worker("--meter-list", listed, "--schedule", "10:00")
    rig.drain()
    until(lambda: all((rig.forecast(f"feeder-00{k}") or {}).get("origin") == "2024-01-03T23:00:00Z" for k in (1, 2, 3)))
    for what, rows in {"forecast": 3 * 168, "schedule": 3 * 3 * 24, "errors": 3 * 3 * 4}.items():
        for suffix, read in {"csv": pd.read_csv, "parquet": pd.read_parquet}.items():
            result = stlf(
                "meter", "table", what, "--redis", rig.redis_url, "--out", out := rig.folder / f"{what}.{suffix}"
            )
            assert len(read(out)) == rows, result.stderr
    with closing(sqlite3.connect(":memory:")) as database:
        pd.read_csv(rig.folder / "forecast.csv").to_sql("forecast", database)
        found = database.execute("select meter, max(forecast), count(p_over) from forecast group by 1").fetchall()
    assert found == [
        (each, pytest.approx(max(rig.forecast(each)["forecast"])), 168 * (each == "feeder-002"))
        for each in rig.reader.ids()
    ]
