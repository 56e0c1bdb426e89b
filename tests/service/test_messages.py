"""Messages that are broken, repeated, late or wrongly stamped."""

import json
import time
from collections import Counter

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.service.broker.topics import ensure_readings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.simulation import FEED_FAULTS, FaultSettings, GridSettings
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.simulators.faults import faulty_records
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.simulators.replay import Record
from testbed.rig import grid_records, stlf, undisturbed, until, usable
from tests.test_codec import REFUSED


def test_unusable_messages_become_dead_letters_byte_for_byte_and_every_message_is_counted(rig):
    good = grid_records(meters=1, days=3)
    bad = [(Record(0, b"feeder-7", value), reason) for value, reason in REFUSED.values()]
    bad.append((good[0]._replace(key=b"other"), "key_mismatch"))
    bad.append((Record(0, None, encode(Reading("feeder-001", int(time.time()) + DAY, 5.0))), "future_stamp"))
    tombstone, keyless = Record(0, good[0].key, None), good[40]._replace(key=None)
    feed = [*good[:40], *(record for record, _ in bad), tombstone, keyless, good[40], *good[41:]]
    rig.send(feed, partition=lambda _: 1, headers=[("trace", b"7"), ("reason", b"theirs")])
    worker = rig.worker()
    rig.expect(undisturbed(good))

    letters = rig.letters()
    assert [(each.key, each.value, each.reason) for each in letters] == [(r.key, r.value, why) for r, why in bad]
    assert [(each.partition, each.offset) for each in letters] == [(1, 40 + index) for index in range(len(bad))]
    assert letters[0].headers == [("trace", b"7")]
    until(lambda: worker.metric("stlf_readings_total") == len(feed))
    for outcome, count in {"dead_letter": len(bad), "tombstone": 1, "duplicate": 1}.items():
        assert worker.metric("stlf_readings_total", outcome=outcome) == count
    reasons = Counter(reason for _, reason in bad)
    assert all(worker.metric("stlf_dead_letters_total", reason=reason) == count for reason, count in reasons.items())
    listed = [line.split()[:2] for line in stlf("dead-letters", *rig.kafka_flags).stdout.splitlines()[1:]]
    assert {reason: int(count) for reason, count in listed} == reasons


def test_letters_can_be_listed_and_resent_once_their_cause_is_mended(rig):
    feed = grid_records(meters=2, days=3)
    local = [record._replace(value=record.value.replace(b':00Z"', b':00"')) for record in feed]
    rig.send([*local, Record(0, b"feeder-001", b"\xff")])
    with rig.worker_thread():
        rig.drain()
    assert rig.forecast("feeder-001") is None
    listed = stlf("dead-letters", *rig.kafka_flags, "--list", "--meter", "feeder-001", "--since", "1h").stdout
    letters = [json.loads(line) for line in listed.splitlines()]
    assert Counter(letter["reason"] for letter in letters) == {"no_zone": 72, "bad_utf8": 1}
    assert letters[0]["value"] == local[0].value.decode()

    assert f"resent {len(feed)} " in stlf("dead-letters", *rig.kafka_flags, "--resend", "--reason", "no_zone").stderr
    meters = undisturbed(feed)
    with rig.worker_thread(clock="UTC"):
        until(lambda: not rig.differing(meters))


def test_a_feed_with_every_fault_ends_as_the_engine_alone_would_and_survives_a_restart(rig):
    histories = list(synthetic_grid(GridSettings(meters=4, days=12, interval="1h")))
    kinds = tuple(kind for kind in FEED_FAULTS if kind != "no-key")
    feed = list(faulty_records(histories, FaultSettings(faults=kinds, fault_rate=0.015)))
    outcomes = Counter()
    for part in (feed[:700], feed[700:]):
        rig.send(part)
        with rig.worker_thread(batch_size=11) as worker:
            rig.drain()
        outcomes += worker.counters.outcomes
    meters = undisturbed(filter(usable, feed))
    rig.expect(meters)
    assert outcomes.total() == len(feed)
    assert outcomes["dead_letter"] + outcomes["tombstone"] == sum(not usable(record) for record in feed)
    assert min(outcomes[name] for name in ("duplicate", "late", "corrected", "expired")) > 0
    assert {meter.origin for meter in meters.values()} == {histories[0].stamps[-1]}


def test_a_lone_stamp_far_ahead_holds_up_nothing_and_a_silent_meter_resumes(rig):
    feed = grid_records(meters=1, days=45)
    wrong = Record(0, feed[0].key, encode(Reading("feeder-001", feed[0].time + 300 * DAY, 5.0)))
    with rig.worker_thread(batch_size=1):
        rig.send([*feed[:100], wrong, *feed[100:120]])
        rig.expect(undisturbed(feed[:120]))
        rig.send(feed[-30:])
        rig.expect(undisturbed(feed[:120] + feed[-30:]))
    assert rig.forecast("feeder-001")["origin"] == json.loads(feed[-1].value)["timestamp"]


def test_a_stamp_is_judged_against_the_record_time_and_not_the_clock(rig):
    feed = grid_records(meters=1, days=1)
    with rig.admin() as admin:  # Kafka would delete such old records at once.
        ensure_readings(admin, KafkaSettings(topic=rig.topic, partitions=rig.partitions, retention="forever"))
    rig.send(feed[:6], timestamp_ms=1000 * (feed[0].time + HOUR))
    with rig.worker_thread():
        rig.drain()
    assert [letter.value for letter in rig.letters()] == [record.value for record in feed[4:6]]


def test_a_full_worker_refuses_new_meters_and_serves_its_own(rig):
    feed = grid_records(meters=5, days=2)
    own = [record for record in feed if record.key <= b"feeder-003"]
    with rig.worker_thread(max_meters=3):
        rig.send(own[:3])
        rig.drain()
        rig.send(feed[3:])
        rig.expect(undisturbed(own))
    assert Counter((letter.key, letter.reason) for letter in rig.letters()) == {
        (b"feeder-004", "too_many_meters"): 48,
        (b"feeder-005", "too_many_meters"): 48,
    }


def test_a_message_that_breaks_the_engine_costs_only_itself(rig, monkeypatch):
    feed = grid_records(meters=2, days=4)
    expected, take = undisturbed(feed), Meter.take
    poison = [Record(0, b"feeder-001", encode(Reading("feeder-001", feed[at].time, 666.0))) for at in (4, 150)]

    def breaking(meter, run, *more):
        outcomes = take(meter, run, *more)
        assert all(message.load != 666 for message in run)
        return outcomes

    monkeypatch.setattr(Meter, "take", breaking)
    rig.send([*feed[:4], poison[0], *feed[4:150], poison[1], *feed[150:]])
    with rig.worker_thread(batch_size=20):
        rig.expect(expected)
    assert [(letter.value, letter.reason) for letter in rig.letters()] == [(r.value, "engine_error") for r in poison]


def test_any_text_is_a_meter_id(rig):
    names = ['"origin":"9999"', "a/b {c} <d>", "}{", "=1+1", "Zähler №7", "line\nbreak\0", "3:4", "\x01" * 256]
    start = grid_records(meters=1, days=1)[0].time
    readings = [Reading(name, start + hour * HOUR, 5.0 + hour % 3) for hour in range(60) for name in names]
    feed = [Record(0, reading.meter.encode(), encode(reading)) for reading in readings]
    with rig.worker_thread(batch_size=16):
        rig.send(feed[:300], partition=lambda _: 0)
        rig.send(feed[300:], partition=lambda _: 1)
        rig.expect(undisturbed(feed))
    assert [each.meter for each in rig.reader.meters(search="ZÄH")[1]] == ["Zähler №7"]
    assert [each.meter for each in rig.reader.meters(search="B {")[1]] == ["a/b {c} <d>"]
    assert rig.reader.meters(search="*") == (0, [])
    total, page = rig.reader.meters(offset=6, limit=5)
    assert (total, len(page)) == (8, 2)
