"""Edits, effects, gates and shadows in running workers. All feeds are synthetic."""

import json
import time
from datetime import UTC, datetime

import pytest
from kafka.admin import ConfigResource

import stream_stlf
from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Effect, OutsideForecast, Reading, format_stamp
from stream_stlf.simulators.replay import Record
from testbed.rig import CHEAP, WorkerProcess, grid_records, stlf, undisturbed, until
from tests.service.test_catching_up import as_file

HOUR, DAY, NAME = 3600, 86_400, "feeder-001"


def record(message, at=0):
    return Record(at, message.meter.encode(), encode(message))


def recent(meter, last, hours=240):
    first = int(last) // HOUR * HOUR - hours * HOUR
    return [Reading(meter, first + k * HOUR, 100.0 + k % 24 + k / 7) for k in range(hours + 1)]


def schedule(rig, meter=NAME):
    return json.loads(rig.reader.schedule(meter) or "{}")


def test_edited_files_take_effect_without_a_reading_and_a_bad_one_does_not(rig):
    listed, events, config = (rig.folder / name for name in ("meters.csv", "events.csv", "stlf.toml"))
    listed.write_text(f"meter,limit\n{NAME},900\n")
    events.write_text("start,end,name,add\n")
    config.write_text("")
    worker = rig.worker("--meter-list", listed, "--events", events, "--config", config)
    rig.send((feed := grid_records(meters=3))[:600])
    rig.drain()
    before = until(lambda: (found := rig.forecast(NAME)) and found["origin"] == format_stamp(feed[599].time) and found)

    listed.write_text(f"meter,limit,unit\n{NAME},950,kW\n")
    events.write_text(f"start,end,name,add,meter\n{before['start']},,transfer,700,{NAME}\n")
    after = until(
        lambda: (found := rig.forecast(NAME)).get("unit") and found["forecast"] != before["forecast"] and found,
        patience=30,
    )
    assert after["limit"] == 950
    assert after["forecast"] == pytest.approx([load + 700 for load in before["forecast"]])

    listed.write_text(f"meter,limit,unit\n{NAME},high,kW\n")
    until(lambda: worker.metric("stlf_settings_rejected"))
    assert "meters.csv, line 2" in worker.log
    listed.write_text(f"meter,limit,timezone\n{NAME},960,Asia/Tokyo\n")
    config.write_text("batch-size = 7\nquantiles = [0.2, 0.8]\n")
    until(lambda: rig.forecast(NAME)["limit"] == 960 and "0.8" in rig.forecast(NAME)["quantiles"])
    assert rig.forecast(NAME)["timezone"] == "UTC"
    assert (worker.metric("stlf_settings_rejected"), worker.metric("stlf_settings_need_restart")) == (0, 2)
    assert "batch-size has changed, which needs a restart" in worker.log

    rig.send(feed[600:])
    rig.drain()
    twin = undisturbed(feed)["feeder-002"].forecast_json()
    until(lambda: rig.forecast("feeder-002")["forecast"] == json.loads(twin)["forecast"])
    assert rig.reader.meter(NAME).forecast_json() == rig.reader.forecast(NAME)


def test_workers_whose_settings_differ_say_so(rig):
    workers = [rig.worker(), rig.worker("--limit", "5")]
    until(lambda: all(worker.metric("stlf_settings_differ") for worker in workers))
    assert "differ" in workers[0].log


def test_effects_survive_a_kill_and_a_lost_redis(rig):
    feed = grid_records(meters=2)
    effect = Effect(NAME, "doubling", feed[300].time, kind="scale", value=2.0)
    feed.insert(400, record(effect))
    worker = rig.worker()
    rig.send(feed[:401])
    rig.drain()
    worker.kill()
    rig.worker()
    rig.send(feed[401:])
    rig.expect(undisturbed(feed))
    rig.redis.flushall()
    rig.expect(undisturbed(feed))


@pytest.mark.slow
def test_by_arrival_an_idle_worker_freezes_at_the_gate_and_one_that_was_down_freezes_the_same(kafka_rig):
    rig, gate = kafka_rig, (int(time.time()) + 100) // 60 * 60
    flags = ("--schedule", f"{datetime.fromtimestamp(gate, UTC):%H:%M}", "--gate", "arrival")
    worker = rig.worker(*flags, "--schedule-topic", f"{rig.topic}.schedules").wait_ready()
    with rig.admin() as admin:
        configs = admin.describe_configs([ConfigResource("topic", rig.topic)], config_filter="all")
    assert configs["topic"][rig.topic]["message.timestamp.type"]["value"] == "LogAppendTime"
    late, silent = recent("late", gate - 20 * HOUR), recent("silent", gate - 5 * DAY)
    rig.send(map(record, late[:-6] + silent))
    assert time.time() < gate
    until(lambda: schedule(rig, "late") and schedule(rig, "silent"), patience=170)
    frozen = {name: schedule(rig, name) for name in ("late", "silent")}
    assert {(day["frozen_at"], day["date"]) for day in frozen.values()} == {
        (format_stamp(gate), format_stamp(gate + DAY)[:10])
    }
    assert frozen["late"]["origin"] == format_stamp(late[-7].stamp)

    day = json.loads(worker.get(f"/api/v1/meters/late/schedule?date={frozen['late']['date']}")[1])
    assert day == frozen["late"] == json.loads(rig.forecasts_in(f"{rig.topic}.schedules")["late"][0]) | {"earlier": []}
    assert worker.get("/api/v1/meters/late/schedule?date=2020-01-01")[0] == 404
    rig.send(map(record, late[-6:]))
    worker.kill()
    rig.redis.flushall()
    rig.worker(*flags)
    rig.drain()
    until(lambda: {name: schedule(rig, name) for name in frozen} == frozen)


def test_a_frozen_schedule_outlasts_new_history_and_a_lost_snapshot(rig):
    feed = [record(each) for each in recent(NAME, time.time())]
    rig.worker("--schedule", "10:00")
    rig.send(feed)
    rig.drain()
    frozen = until(lambda: (found := schedule(rig)) and len(found["earlier"]) >= 8 and found)
    assert frozen["frozen_at"] is not None
    assert frozen["earlier"][-1]["frozen_at"] is None

    doubled = [
        record(Reading(NAME, each.stamp, 2 * each.load, {"temperature": 5.0})) for each in recent(NAME, time.time())
    ]
    flags = ("--replace", "--models", CHEAP, "--schedule", "10:00", *rig.state_flags)
    assert stlf("meter", "warm", as_file(rig, doubled), *flags).returncode == 0
    until(lambda: min(rig.forecast(NAME)["forecast"]) > 200)
    assert schedule(rig) == frozen
    until(lambda: json.loads(rig.reader.meter(NAME).schedule_json()) == frozen)


def test_a_shadow_touches_nothing_of_productions(rig):
    topic, feed = f"{rig.topic}.forecasts", grid_records(meters=2, days=3)
    rig.worker("--forecast-topic", topic).wait_ready()
    refused = rig.worker("--namespace", "trial")
    assert refused.process.wait(120)
    assert "another --group" in refused.log
    shadow = rig.worker(
        "--forecast-topic", topic, "--namespace", "trial", "--group", f"trial-{rig.group}", models="naive"
    )
    rig.send([*feed, Record(0, b"x", b"broken")])
    rig.expect(undisturbed(feed))
    own = undisturbed(feed, models="naive")[NAME].forecast_json()
    until(lambda: rig.redis.get(f"trial:forecast:{NAME}") == own and shadow.metric("stlf_dead_letters_total"))
    assert shadow.get(f"/api/v1/meters/{NAME}/forecast")[1].encode() == own
    assert own in rig.forecasts_in(f"trial.{topic}")[NAME]
    assert own not in rig.forecasts_in(topic)[NAME]
    assert len(rig.letters()) == 1
    flags = ("--namespace", "trial", "--group", f"trial-{rig.group}")
    assert stlf("meter", "forget", NAME, *rig.state_flags, *flags).returncode == 0
    assert rig.forecast(NAME)


def test_a_second_group_leaves_the_meters_to_the_first_until_that_stops(rig):
    feed, first = grid_records(meters=2, days=3), rig.worker()
    rig.send(feed)
    rig.expect(undisturbed(feed))
    second = rig.worker("--group", f"other-{rig.group}", models="naive")
    until(lambda: second.metric("stlf_yielded_meters") == 2)
    assert "another group" in second.log
    assert not rig.differing(undisturbed(feed))
    first.stop()
    until(lambda: not rig.differing(undisturbed(feed, models="naive")))


def test_live_totals_agree_with_the_files_through_a_kill(rig):
    feed, listed, config = grid_records(meters=4, days=12), rig.folder / "meters.csv", rig.folder / "stlf.toml"
    feed = [each for k, each in enumerate(feed) if not (each.key == b"feeder-002" and 500 < k < 600)]
    last = format_stamp(feed[-1].time - 2 * DAY)[:10]
    listed.write_text("meter,portfolio,until\n" + "".join(f"feeder-00{k},all,{last * (k == 4)}\n" for k in range(1, 5)))
    config.write_text(f"meter-list = '{listed}'\n[meters.'feeder-*']\nmodels = []\n")
    worker, flags = (
        rig.worker("--config", config, models="naive,shared"),
        [*rig.kafka_flags, "--group", rig.group, "--config", config],
    )
    rig.send(feed[:700])
    rig.workers.append(first := WorkerProcess(flags, rig.folder / "first.log", command="totals"))
    until(lambda: (rig.forecast("all") or {}).get("origin", "") >= format_stamp(feed[690].time))
    time.sleep(7)
    first.kill()
    rig.send(feed[700:])
    rig.workers.append(second := WorkerProcess(flags, rig.folder / "second.log", command="totals"))
    until(lambda: rig.forecast("all")["origin"] == format_stamp(feed[-1].time))
    (expected,) = stream_stlf.forecast(as_file(rig, feed), config=config, models="naive,shared").values()
    assert rig.forecast("all")["forecast"] == pytest.approx(expected.values.tolist(), rel=2e-3)
    assert second.wait_ready().metric("stlf_totals_messages_total", kind="total") < 130
    assert (worker.metric("stlf_meters"), worker.metric("stlf_readings_total", outcome="counted")) == (1, len(feed))
    assert second.stop() == 0


def test_an_outside_source_is_scored_through_a_kill_and_refused_past_its_limit(rig):
    feed = grid_records(meters=2, days=6)
    for at in range(len(feed) - 48, 0, -48):
        stamps = tuple(range(feed[at].time, feed[at].time + 2 * DAY, HOUR))
        feed.insert(at, record(OutsideForecast(NAME, "vendor", feed[at].time, stamps, (400.0,) * 48)))
    more = [record(OutsideForecast("feeder-002", f"v{k}", feed[0].time, (feed[-1].time,), (1.0,))) for k in range(9)]
    worker = rig.worker()
    rig.send(feed[:150])
    rig.drain()
    worker.kill()
    worker = rig.worker()
    rig.send(feed[150:] + more)
    rig.expect(undisturbed(feed + more[:8]))
    assert json.loads(rig.reader.errors(NAME))["errors"]["vendor"]["24h"]["count"] > 90
    assert worker.metric("stlf_meter_wape_ratio", meter=NAME, model="vendor", lead="24h") > 0
    assert worker.metric("stlf_dead_letters_total", reason="too_many_sources") == 1


@pytest.mark.slow
def test_the_foundation_model_forecasts_the_meters_that_match(rig):
    pytest.importorskip("chronos", reason="needs the extra torch")
    feed = grid_records(meters=2, days=9)
    rig.worker()
    rig.send(feed[:-48])
    rig.expect(undisturbed(feed[:-48]))
    done = stlf("foundation", "--once", "--match", "*1", *rig.kafka_flags, "--redis", rig.redis_url)
    if "cannot load the model" in done.stderr:
        pytest.skip("needs Chronos-2, which could not be downloaded")
    assert "1 of 1 meters" in done.stderr
    rig.send(feed[-48:])
    until(lambda: rig.forecast(NAME)["origin"] == format_stamp(feed[-1].time))
    assert json.loads(rig.reader.errors(NAME))["errors"]["foundation"]["1h"]["wape"] < 20
    assert b"foundation" not in rig.reader.errors("feeder-002")
