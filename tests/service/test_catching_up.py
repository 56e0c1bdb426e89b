"""State that Redis has lost, or that a command has replaced, catches up from Kafka. All feeds are synthetic."""

from contextlib import suppress

import pytest
from kafka import TopicPartition

from stream_stlf.core.codec import decode, encode
from stream_stlf.core.messages import Reading
from stream_stlf.exceptions import DamageError
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.simulators.replay import Record
from testbed.rig import CHEAP, grid_records, stlf, undisturbed, until
from testbed.site_feed import SITES, is_of_a_site
from tests.service.test_sites import MODELS, clean, site_records

NAME = "feeder-001"
DAMAGE = {
    "a lost snapshot": lambda redis, key, old: redis.delete(key(f"snapshot:{NAME}")),
    "a corrupt snapshot": lambda redis, key, old: redis.setrange(key(f"snapshot:{NAME}"), 300, b"rot"),
    "an older snapshot": lambda redis, key, old: redis.set(key(f"snapshot:{NAME}"), old),
    "a lost journal": lambda redis, key, old: redis.delete(key(f"journal:{NAME}")),
    "a lost entry": lambda redis, key, old: redis.lpop(key(f"journal:{NAME}")),
    "a corrupt entry": lambda redis, key, old: redis.rpush(key(f"journal:{NAME}"), b"not an entry"),
    "a journal of another type": lambda redis, key, old: redis.set(key(f"journal:{NAME}"), b"text"),
    "a lost set of meters": lambda redis, key, old: redis.delete(key("meters")),
    "a set of another type": lambda redis, key, old: redis.set(key("meters"), b"text"),
    "all but the head": lambda redis, key, old: redis.delete(*{*redis.keys(key("*"))} - {key("head").encode()}),
    "a lost head": lambda redis, key, old: redis.delete(key("head"), key("meters")),
    "a head of another type": lambda redis, key, old: redis.set(key("head"), b"text"),
}


def one_by_one(rig, records):
    """So that the meters have journals."""
    for record in records:
        rig.send([record])
        rig.drain()


def as_file(rig, records):
    rows = (decode(record.value) for record in records)
    lines = (f"{each.meter},{each.stamp},{each.load},{each.weather['temperature']}\n" for each in rows)
    (file := rig.folder / "history.csv").write_text("meter,timestamp,load,temperature\n" + "".join(lines))
    return file


def test_every_damage_is_made_good_whether_a_worker_runs_or_not(rig):
    """The meters' first days are only in a file, so to overwrite an intact snapshot would show."""
    rig.partitions, feed, sent = 1, grid_records(meters=2, days=12), 100

    def key(name):
        return rig.keys.of_partition(rig.scope, 0) + name

    def send(count):
        nonlocal sent
        rig.send(feed[sent : (sent := sent + count) - 4])
        one_by_one(rig, feed[sent - 4 : sent])

    def is_made_good():
        """The write that finds damage publishes already; the meter is saved again by the next."""
        meters = undisturbed(feed[:sent])
        with suppress(DamageError):
            stored = not rig.differing(meters) and rig.through_failover(lambda: rig.reader.meter(NAME))
            return stored and stored.history() == meters[NAME].history()

    rig.send([record for record in feed[:sent] if record.key == NAME.encode()])
    warmed = as_file(rig, [record for record in feed[:sent] if record.key != NAME.encode()])
    assert stlf("meter", "warm", warmed, "--models", CHEAP, *rig.state_flags).returncode == 0
    with rig.worker_thread() as worker:
        send(4)
        old = rig.redis.get(key(f"snapshot:{NAME}"))
        send(60)
        for name, damage in DAMAGE.items():
            for reloads in (False, True) if name != "all but the head" else (False,):
                send(6)
                damage(rig.redis, key, old)
                if reloads or name in ("an older snapshot", "a corrupt snapshot"):  # A write does not notice these.
                    PartitionStore(rig.connection, rig.scope, 0).edit([])
                rig.send(feed[sent : (sent := sent + 2)])
                until(is_made_good, name)
                rig.expect(undisturbed(feed[:sent]))
    assert worker.counters.rebuilt >= 10
    assert rig.letters() == []


@pytest.mark.parametrize("running", [True, False])
def test_lost_sites_are_made_good(rig, running):
    rig.partitions, feed = 1, site_records(meters=2, days=12)
    with rig.worker_thread(MODELS, overrides=SITES, batch_size=7):
        rig.send(feed[:-100])
        rig.expect(clean(feed[:-100]))
        rig.redis.delete(rig.keys.of_partition(rig.scope, 0) + "sites")
        if running:
            rig.send(feed[-100:-50])
            rig.expect(clean(feed[:-50]))
    with rig.worker_thread(MODELS, overrides=SITES):
        rig.send(feed[-50:] if running else feed[-100:])
        rig.expect(clean(feed))


def test_a_write_finds_lost_sites_without_waiting_for_their_next_message(rig):
    rig.partitions, feed = 1, site_records(meters=2, days=12)
    while any(map(is_of_a_site, feed[-2:])):
        feed.pop()
    with rig.worker_thread(MODELS, overrides=SITES, batch_size=7):
        rig.send(feed[:-2])
        rig.expect(clean(feed[:-2]))
        rig.redis.delete(sites := rig.keys.of_partition(rig.scope, 0) + "sites")
        rig.send(feed[-2:])
        until(lambda: rig.redis.exists(sites), patience=20)
        rig.expect(clean(feed))


def test_a_journal_is_kept_where_kafka_has_lost_its_readings_too(kafka_rig):
    rig, feed = kafka_rig, grid_records(meters=1, days=3)
    rig.partitions = 1
    with rig.worker_thread():
        rig.send(feed[:60])
        rig.drain()
        journal = rig.key_of(NAME, "journal")
        sent = 60
        while rig.redis.llen(journal) < 4:
            one_by_one(rig, feed[sent : (sent := sent + 1)])
    rig.redis.lrem(journal, 1, rig.redis.lindex(journal, -3))
    with rig.admin() as admin:
        admin.delete_records({TopicPartition(rig.topic, 0): sent - 1})
    with rig.worker_thread():
        rig.expect(undisturbed(feed[: sent - 3] + feed[sent - 2 : sent]))


def test_an_older_backup_loses_no_later_reading_and_no_schedule(rig):
    feed, backup, settings = grid_records(meters=3, days=6), rig.folder / "backup", {"schedule": "10:00"}
    with rig.worker_thread(meter=settings) as worker:
        rig.send(feed[:200])
        rig.drain()
        assert stlf("meter", "export", "--out", backup, *rig.state_flags).returncode == 0
        rig.send(feed[200:])
        rig.drain()
        assert stlf("meter", "import", backup, "--replace", *rig.state_flags).returncode == 0
        rig.expect(meters := undisturbed(feed, **settings))
        assert rig.reader.schedule(NAME) == meters[NAME].schedule_json()
    assert worker.counters.outcomes == {"accepted": len(feed)}


def test_a_repair_keeps_later_readings_and_outlasts_a_restore_to_an_empty_redis(rig):
    good, backup = grid_records(meters=1, days=6), rig.folder / "backup"
    bad = [record._replace(value=encode(Reading(NAME, record.time, 7.0))) for record in good[30:40]]
    with rig.worker_thread():
        rig.send(good[:30] + bad + good[40:120])
        rig.drain()
        flags = ["--replace", "--models", CHEAP, *rig.state_flags]
        assert stlf("meter", "warm", as_file(rig, good[:90]), *flags).returncode == 0
        rig.expect(undisturbed(good[:120]))
        assert stlf("meter", "export", "--out", backup, *rig.state_flags).returncode == 0
        rig.send(good[120:])
        rig.drain()
    rig.redis.flushall()
    assert stlf("meter", "import", backup, *rig.state_flags).returncode == 0
    with rig.worker_thread():
        rig.expect(undisturbed(good))
        rig.send(correction := [Record(0, NAME.encode(), encode(Reading(NAME, good[35].time, 300.0)))])
        rig.expect(undisturbed(good + correction))


def test_an_export_without_meters_is_an_error_and_leaves_the_file_alone(rig):
    (backup := rig.folder / "backup").write_bytes(b"the last good one")
    result = stlf("meter", "export", "--out", backup, *rig.state_flags)
    assert (result.returncode, rig.group in result.stderr) == (2, True)
    assert (backup.read_bytes(), list(rig.folder.glob("*.partial"))) == (b"the last good one", [])


def test_a_meter_that_has_moved_is_rebuilt_though_nothing_but_its_trail_is_left(rig):
    rig.partitions, feed = 2, grid_records(meters=1, days=4)
    with rig.worker_thread():
        for partition, part in enumerate((feed[:40], feed[40:70])):
            rig.send(part, lambda _, partition=partition: partition)
            rig.drain()
    names = ("head", f"snapshot:{NAME}", f"journal:{NAME}")
    rig.redis.delete(*(rig.keys.of_partition(rig.scope, 1) + name for name in names))
    rig.send(feed[70:], lambda _: 1)
    with rig.worker_thread():
        rig.expect(undisturbed(feed))
