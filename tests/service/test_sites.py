"""Weather that is sent once for a site: stored once, and met by each meter at one place in its order."""

import io
import json
import time

import pytest

from stream_stlf.core.codec import decode, encode
from stream_stlf.core.messages import Reading, SiteWeather, WeatherForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.service.store.maintenance import MeterStore, read_export, write_export
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.service.store.sites import parts_of
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.simulators.replay import Record, records
from testbed.rig import undisturbed, until
from testbed.site_feed import CONFIG, SITES, is_of_a_site, with_sites

MODELS = "naive,regression"


def site_records(meters=9, days=13):
    """Weather tells on a forecast from the eighth day on."""
    return list(records(with_sites(synthetic_grid(GridSettings(meters=meters, days=days, interval="1h")))))


def clean(feed):
    return undisturbed(feed, models=MODELS, overrides=SITES)


def versions_in(rig, partition):
    fields = PartitionStore(rig.connection, rig.scope, partition).sites()
    return {field.removeprefix("version:") for field in fields if field.startswith("version:")}


def test_the_sites_weather_reaches_the_forecasts_of_its_meters_and_no_others():
    feed = site_records()
    meters, blind = clean(feed), clean(record for record in feed if not is_of_a_site(record))
    same = [name for name in meters if meters[name].forecast_json() == blind[name].forecast_json()]
    assert same == ["feeder-009"]


@pytest.mark.slow
def test_forecasts_are_the_same_after_a_kill_and_after_redis_is_emptied(rig):
    feed, flags = site_records(), ("--config", rig.folder / "stlf.toml", "--batch-size", 7)
    flags[1].write_text(CONFIG)
    first = rig.worker(*flags, models=MODELS)
    rig.send(feed[:2300])
    rig.drain()
    first.kill()
    rig.send(feed[2300:])
    second = rig.worker(*flags, models=MODELS)
    rig.expect(meters := clean(feed))
    issued = decode(next(filter(is_of_a_site, reversed(feed))).value).issued
    assert second.metric("stlf_site_weather_age_seconds") == pytest.approx(time.time() - issued, abs=600)
    assert (second.metric("stlf_sites_without_weather"), rig.letters()) == (0, [])
    rig.redis.flushall()
    rig.expect(meters)


def test_a_partition_keeps_the_versions_that_journals_need_and_no_others(rig):
    rig.partitions, feed = 1, site_records(meters=4, days=10)
    silent = [record for record in feed if record.key != b"feeder-004" or record.time < feed[0].time + 2.4 * DAY]
    last = next(filter(is_of_a_site, reversed(feed)))
    with rig.worker_thread(MODELS, overrides=SITES, batch_size=5) as worker:
        # Its last reading comes after a pause, or it might be saved in the snapshot that ends a catching up.
        pause = max(number for number, record in enumerate(silent) if record.key == b"feeder-004")
        rig.send(silent[:pause])
        rig.expect(clean(silent[:pause]))
        rig.send([*silent[pause:], last])
        rig.expect(clean(silent))
        present = worker.owned[0].partition.roster.sites.sites["north"].version
    store = PartitionStore(rig.connection, rig.scope, 0)
    needed = {meter: store.read(meter).site_parts() for meter in store.meters()}
    assert needed["feeder-004"] - needed["feeder-001"]
    assert versions_in(rig, 0) == set(parts_of(present)).union(*needed.values())
    assert len(versions_in(rig, 0)) <= 10  # Two days' worth, of the 40 that there have been.


@pytest.mark.slow
def test_meters_that_move_to_added_partitions_find_their_sites_past_there(kafka_rig):
    rig, feed = kafka_rig, site_records()
    rig.partitions, cut = 2, next(at for at in range(2200, len(feed)) if is_of_a_site(feed[at])) + 2
    with rig.worker_thread(MODELS, overrides=SITES) as worker:
        rig.send(feed[:cut])  # No meter has met these last two messages, and the added partitions never get them.
        rig.drain()
        rig.add_partitions(4)
        rig.send(feed[cut:2300], partition=lambda record: 2 + record.key[-1] % 2)
        rig.expect(clean(feed[:2300]))
        rig.send(feed[2300:2700], partition=lambda _: 1)
        rig.expect(meters := clean(feed[:2700]))
    assert worker.counters.moves["in"] == 18
    rig.redis.delete(*rig.redis.keys(rig.keys.of_partition(rig.scope, 1) + "*"))
    with rig.worker_thread(MODELS, overrides=SITES) as worker:
        rig.expect(meters)
        rig.send(feed[2700:], partition=lambda _: 3)
        rig.expect(meters := clean(feed))
        assert worker.counters.rebuilt == 9
        rig.redis.flushall()
        rig.expect(meters)


def test_a_meter_that_is_rolled_back_meets_each_version_again(rig, monkeypatch):
    rig.partitions, feed = 1, site_records(meters=1)
    expected, take = clean(feed), Meter.take

    def breaking(meter, run, *more):
        outcomes = take(meter, run, *more)
        assert all(message.load != 666 for message in run)
        return outcomes

    monkeypatch.setattr(Meter, "take", breaking)
    rig.send([*feed[:-3], Record(0, b"feeder-001", encode(Reading("feeder-001", feed[-3].time, 666.0))), *feed[-3:]])
    with rig.worker_thread(MODELS, overrides=SITES, batch_size=45):
        rig.expect(expected)
    assert [letter.reason for letter in rig.letters()] == ["engine_error"]


def test_an_export_needs_no_site_and_a_missing_version_is_made_good_from_kafka(rig):
    rig.partitions, feed = 1, site_records(meters=5, days=9)
    rig.send(feed)
    with rig.worker_thread(MODELS, overrides=SITES, batch_size=3):
        rig.expect(meters := clean(feed))
    stored, out = MeterStore(rig.connection, rig.group, rig.topic).read("feeder-005"), io.BytesIO()
    write_export([stored], out)
    ((exported, meter),) = read_export(io.BytesIO(out.getvalue()), "the export")
    assert (exported.sites, meter.forecast_json()) == ({}, meters["feeder-005"].forecast_json())

    rig.redis.hdel(rig.keys.of_partition(rig.scope, 0) + "sites", f"version:{min(stored.sites)}")
    with rig.worker_thread(MODELS, overrides=SITES) as worker:
        rig.send(later := site_records(meters=5, days=11)[len(feed) :])
        rig.expect(clean(feed + later))
    assert worker.counters.rebuilt >= 1


def test_weather_issued_in_the_future_and_too_many_sites_are_dead_letters(rig):
    def message(site, issued):
        return Record(0, site.encode(), encode(SiteWeather(site, issued, (issued,), {"temperature": (3.0,)})))

    rig.partitions, now = 1, int(time.time())
    rig.send([message("a", now + 3 * HOUR), message("a", now), message("b", now), message("a", now + HOUR)])
    with rig.worker_thread(max_meters=1) as worker:
        rig.drain()
    assert [(each.key, each.reason) for each in rig.letters()] == [(b"a", "future_stamp"), (b"b", "too_many_meters")]
    assert worker.counters.outcomes == {"weather": 2, "dead_letter": 2}


def test_inputs_are_read_for_the_meters_that_have_them_and_warnings_are_counted(rig):
    start, feed = site_records(meters=1, days=1)[0].time, []
    for hour in range(96):
        stamp, plan = start + hour * HOUR, float(hour * 7 % 5)
        for name in ("mill", "house"):
            messages = [WeatherForecast(name, (stamp + HOUR,), {"plan": (float((hour + 1) * 7 % 5),)})]
            messages += [Reading(name, stamp, 10 + 3 * plan, {"plan": plan})] * (name == "mill" or hour != 90)
            feed += [Record(0, name.encode(), encode(message)) for message in messages]
    overrides = {"mill": {"inputs": ["plan"], "site": "nowhere"}}
    (config := rig.folder / "stlf.toml").write_text('[meters.mill]\ninputs = ["plan"]\nsite = "nowhere"\n')
    rig.send(feed)
    worker = rig.worker("--config", config, models=MODELS)
    rig.expect(undisturbed(feed, models=MODELS, overrides=overrides))
    assert [list(rig.reader.meter(name).history()["weather"]) for name in ("mill", "house")] == [["plan"], []]
    assert "gap" in [each["code"] for each in json.loads(rig.reader.forecast("house"))["warnings"]]
    until(lambda: worker.metric("stlf_warned_meters", warning="gap") == 1)
    assert (worker.metric("stlf_sites_without_weather"), worker.samples("stlf_site_weather_age_seconds")) == (1, [])
