"""State that is damaged, from another release or under other settings, and the commands that care for it."""

import json
import random
import zlib

import pytest

from stream_stlf.core.codec import decode
from stream_stlf.engine.storage.migrations import FORMAT
from stream_stlf.exceptions import NewerSnapshotError, SnapshotError
from stream_stlf.service.store.stored import StoredMeter, journal_entry
from stream_stlf.settings.meter import MeterSettings
from testbed.rig import CHEAP, Rig, grid_records, stlf, undisturbed, until


def of(feed, *numbers):
    return [record for record in feed if int(record.key[-3:]) in numbers]


def resealed(entry, version):
    rest = bytes([version]) + entry[5:]
    return zlib.crc32(rest).to_bytes(4, "big") + rest


def test_state_from_a_newer_release_is_kept_and_reported_while_other_meters_go_on(rig):
    feed = grid_records(meters=3, days=6)
    with rig.worker_thread():
        rig.send(feed[:150])
        rig.drain()
    assert stlf("meter", "export", "feeder-001", "--out", rig.folder / "backup", *rig.state_flags).returncode == 0
    rig.redis.set(rig.key_of("feeder-001", "snapshot"), newer(rig.redis.get(rig.key_of("feeder-001", "snapshot"))))
    before = rig.reader.stored(rig.scope, "feeder-001")

    worker = rig.worker()
    rig.send(feed[150:300])
    rig.send(feed[300:], partition=lambda record: record.key[-1] % 3)
    rig.expect(undisturbed(of(feed, 2, 3)))
    after = rig.reader.stored(rig.scope, "feeder-001")
    assert (after.snapshot, after.journal) == (before.snapshot, before.journal)
    assert worker.metric("stlf_meters", status="unreadable") == 1
    assert f"has format {FORMAT + 1}" in worker.log
    letters = rig.letters()
    assert {letter.reason for letter in letters} == {"unreadable_state"}
    assert sorted(letter.value for letter in letters) == sorted(r.value for r in of(feed[150:], 1))

    assert stlf("meter", "import", rig.folder / "backup", "--replace", *rig.state_flags).returncode == 0
    rig.expect(undisturbed(feed))
    assert worker.metric("stlf_meters", status="unreadable") == 0


def newer(snapshot):
    return snapshot[:4] + (FORMAT + 1).to_bytes(2, "little") + snapshot[6:]


@pytest.mark.parametrize(
    "changed",
    [{"models": "naive,burg,regression"}, {"interval": "60m"}, {"burg": {"max_order": 3}}],
    ids=["members", "interval", "orders"],
)
def test_changed_settings_keep_the_history(rig, changed):
    feed = grid_records(meters=1, days=32, interval="30m")
    with rig.worker_thread():
        rig.send(feed[:-31])
        rig.drain()
        rig.send(feed[-31:-20])
        rig.drain()
    values, meters = {"models": CHEAP} | changed, undisturbed(feed[:-20])
    assert meters["feeder-001"].reconfigure(MeterSettings.parse(values))
    with rig.worker_thread(meter=changed):
        rig.expect(meters)
        rig.send(feed[-20:])
        rig.expect(undisturbed(feed[-20:], meters))
    forecast = rig.forecast("feeder-001")
    assert forecast["interval_minutes"] == (60 if "interval" in changed else 30)
    assert set(forecast["weights"]["24h"]) == set(values["models"].split(","))
    assert forecast != json.loads(undisturbed(feed)["feeder-001"].forecast_json())


@pytest.mark.slow
def test_meters_can_be_exported_imported_elsewhere_and_forgotten_under_running_workers(rig, servers):
    feed, file = grid_records(meters=4, days=5), rig.folder / "meters.stlf"
    with rig.worker_thread(batch_size=10) as worker:
        rig.send(feed[:300])
        rig.drain()
        assert "exported 4 meters" in stlf("meter", "export", "--out", file, *rig.state_flags).stderr
        refused = stlf("meter", "import", file, *rig.state_flags)
        assert (refused.returncode, "--replace" in refused.stderr) == (2, True)

        assert stlf("meter", "forget", "feeder-002", *rig.state_flags).returncode == 0
        assert rig.redis.keys("*feeder-002*") == []
        assert rig.reader.meters()[0] == 3
        assert "feeder-002" not in stlf("meter", "list", *rig.state_flags).stdout
        rig.send(feed[300:])
        rig.expect(undisturbed(of(feed, 1, 3, 4) + of(feed[300:], 2)))
    assert worker.counters.loads["edited"] > 0

    with Rig(servers["kafka"], partitions=2, session_timeout=rig.session_timeout) as elsewhere:
        cut = rig.folder / "cut.stlf"
        cut.write_bytes(file.read_bytes()[:-10])
        assert "cut short" in stlf("meter", "import", cut, *elsewhere.state_flags).stderr
        assert elsewhere.redis.keys() == []
        assert stlf("meter", "import", file, *elsewhere.state_flags).returncode == 0
        assert elsewhere.differing(undisturbed(feed[:300])) == []
        elsewhere.send(feed[300:])
        with elsewhere.worker_thread():
            elsewhere.expect(undisturbed(feed))


@pytest.mark.parametrize("jobs", [1, 2])
def test_warmed_meters_go_on_as_if_the_worker_had_read_their_history(rig, jobs):
    file, feed = rig.folder / "history.csv", grid_records(meters=2, days=12)
    stlf("simulate", "--meters", 2, "--days", 10, "--interval", "1h", "--out", file)
    with rig.worker_thread() as worker:
        until(lambda: worker.probes.readiness() is None)
        result = stlf("meter", "warm", file, "--models", CHEAP, "--jobs", jobs, *rig.state_flags)
        assert "warmed 2 meters" in result.stderr
        assert rig.differing(undisturbed(feed[:480])) == []
        rig.send(feed[480:])
        rig.expect(undisturbed(feed))


def test_warming_takes_readings_that_are_hours_apart_as_a_worker_does(rig):
    file, meters = rig.folder / "history.csv", undisturbed(grid_records(meters=1, days=4)[::2])
    header, *rows = stlf("simulate", "--meters", 1, "--days", 4, "--interval", "1h").stdout.splitlines(keepends=True)
    file.write_text("".join([header, *rows[::2]]))
    assert "warmed 1 meter" in stlf("meter", "warm", file, "--models", CHEAP, *rig.state_flags).stderr
    assert meters["feeder-001"].status == "sparse"
    assert rig.differing(meters) == []


def test_an_unknown_meter_is_named(rig):
    result = stlf("meter", "forget", "nobody", *rig.state_flags)
    assert (result.returncode, "'nobody'" in result.stderr) == (2, True)


def test_a_journal_stays_short_when_event_time_stands_still(rig):
    feed = grid_records(meters=1, days=2)
    rig.send(feed + feed[-1:] * 1000)
    with rig.worker_thread(batch_size=50):
        rig.expect(undisturbed(feed))
    assert len(list(rig.reader.stored(rig.scope, "feeder-001").messages())) <= 500
    assert rig.redis.hget(rig.keys.sources, "feeder-001").decode() == rig.scope


def test_a_journal_from_a_newer_release_is_told_from_a_corrupt_one():
    entry = journal_entry([decode(record.value) for record in grid_records(meters=1, days=1)])
    assert len(list(StoredMeter("feeder-001", b"", (resealed(entry, FORMAT),)).messages())) == 24
    with pytest.raises(NewerSnapshotError):
        list(StoredMeter("feeder-001", b"", (resealed(entry, FORMAT + 1),)).messages())


def test_fuzzed_journals_and_exports_are_either_read_or_refused():
    """The checksum is mended after each mutation, or the fuzzing would never get past it."""
    rng, feed = random.Random(3), grid_records(meters=1, days=1, weather_forecasts=True)
    entry = journal_entry([decode(record.value) for record in feed[:3]])
    packed, refused = StoredMeter("feeder-001", b"snapshot", (entry,)).pack(), 0
    for _ in range(10_000):
        value = bytearray(original := rng.choice([entry, packed]))
        at = rng.randrange(5, len(value))
        value[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        sealed = resealed(bytes(value), rng.randint(1, FORMAT))
        try:
            list((StoredMeter("m", b"", (sealed,)) if original is entry else StoredMeter.unpack(sealed)).messages())
        except SnapshotError:
            refused += 1
    assert 1000 < refused < 10_000


def test_listed_ids_stay_in_their_cells(rig):
    rows = [f'"{meter}",2024-01-01T0{hour}:00:00Z,5' for meter in ("b;=1+1", "=2") for hour in range(4)]
    (path := rig.folder / "in.csv").write_text("\n".join(["meter,timestamp,load", *rows]))
    assert stlf("meter", "warm", path, "--models", "naive", *rig.state_flags).returncode == 0
    lines = stlf("meter", "list", *rig.state_flags).stdout.splitlines()[1:]
    assert {line.partition(",")[0] for line in lines} == {'"b;=1+1"', "'=2"}
