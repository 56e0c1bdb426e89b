"""The worker's three stages, without Kafka or Redis. All feeds are synthetic."""

import tracemalloc
from types import SimpleNamespace

import numpy as np

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading, SiteWeather
from stream_stlf.core.place import Place
from stream_stlf.engine.meter import Meter
from stream_stlf.service.store.directory import MoveRequest
from stream_stlf.service.store.sites import SiteVersions
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.worker import advance as advancing
from stream_stlf.service.worker.admit import HANDOVER, OTHERS, SITES, TRAINING, Precedence, admit
from stream_stlf.service.worker.advance import Advance
from stream_stlf.service.worker.backlog import Backlog
from stream_stlf.service.worker.emit import emit
from stream_stlf.service.worker.roster import Roster
from stream_stlf.service.worker.sites import Sites
from stream_stlf.service.worker.unpublished import Unpublished
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.service import WorkerSettings
from stream_stlf.training.jobs import run_job
from tests.engine.meters import fed, readings

SENT = 4_000_000_000_000


class Bench:
    """One partition's stages, over a log that the test writes."""

    def __init__(self, meters=("m",), batch_size=1000, **settings):
        self.settings, self.hurried, self.offset = WorkerSettings(batch_size=batch_size), [], 0
        trainers = SimpleNamespace(hurry=self.hurried.append, request=lambda live: None)
        self.roster = Roster(0, FleetSettings(MeterSettings.parse({"models": "naive"} | settings)), trainers)
        self.backlog, self.later = Backlog(0, self.settings, ()), Unpublished(batch_size)
        for name in meters:
            self.roster.add(StoredMeter(name, b""), SiteVersions({}))

    def send(self, messages, offset=None, sent=SENT):
        self.offset = self.offset if offset is None else offset
        for message in messages:
            value = message if isinstance(message, bytes) else encode(message)
            place = {"headers": [], "partition": 0, "offset": self.offset, "timestamp": sent + self.offset}
            self.backlog.add([SimpleNamespace(key=getattr(message, "meter", "m").encode(), value=value, **place)])
            self.offset += 1

    def admit(self, others=Precedence()):  # noqa: B008
        return admit(self.backlog, self.roster, others, self.settings)

    def advance(self, entries, undo=None):
        return Advance(self.roster.sites.route(entries), self.roster, undo)

    def batch(self, messages, **options):
        self.send(messages, **options)
        advance = self.advance(entries := self.admit()[0])
        while not advance.work():
            pass
        return emit(entries, self.offset, advance, self.roster, self.later)


def test_admit_takes_a_batch_and_stops_at_a_meter_that_lives_elsewhere():
    bench = Bench(batch_size=3)
    bench.send([*readings(1)[:4], Reading("other", 0, 1.0), readings(1)[4]])
    assert [(len(entries), wait) for entries, wait in (bench.admit(), bench.admit())] == [(3, None), (1, HANDOVER)]


def test_admit_lets_earlier_messages_in_other_partitions_go_first():
    bench = Bench()
    bench.send(readings(1)[:3])
    second = (SENT + 1, readings(1)[1].stamp, 0)
    assert bench.admit(Precedence(requests={"m": MoveRequest((0, 0, 1), "")})) == ([], OTHERS)
    entries, wait = bench.admit(Precedence(safe_until=second))
    assert (len(entries), wait) == (2, OTHERS)


def test_admit_holds_a_sites_meter_until_the_sites_are_known():
    bench = Bench(site="north")
    bench.send(readings(1)[:1])
    assert bench.admit() == ([], SITES)
    bench.roster.sites.complete_with({})
    assert len(bench.admit()[0]) == 1


def test_what_a_meter_has_had_is_skipped_but_not_a_new_message_at_a_reused_offset():
    bench, correction = Bench(), Reading("m", readings(1)[1].stamp, 1.0)
    bench.batch(readings(1))
    assert bench.batch([correction], offset=1).outcomes == ["duplicate"]
    assert bench.batch([correction], offset=1, sent=SENT + 1000).outcomes == ["corrected"]


def test_advance_waits_in_the_middle_of_a_run_for_a_training_and_so_does_admit():
    bench, feed = Bench(models="naive,arima"), readings(24)
    bench.send(feed)
    advance, live = bench.advance(bench.admit()[0]), bench.roster.meters["m"]
    while not advance.waits_for_training:
        assert not advance.work()
    bench.send(feed[-1:])
    assert (bench.admit(), bench.hurried) == (([], TRAINING), [live, live])
    live.keep(run_job(live.meter.training_job()))
    while not advance.work():
        pass
    assert live.meter.forecast_json() == fed(feed, models="naive,arima").forecast_json()


def test_advance_learns_long_history_in_slices(monkeypatch):
    bench, feed = Bench(batch_size=5000), readings(100)
    bench.batch(feed[-100:] + feed[:-101])
    bench.send(feed[-101:-100])
    clock = iter(range(10**6))
    monkeypatch.setattr(
        advancing, "time", SimpleNamespace(monotonic=lambda: 0.06 * next(clock), time=lambda: SENT / 1000)
    )
    advance, meter, slices = bench.advance(bench.admit()[0]), bench.roster.meters["m"].meter, 1
    while not advance.work():
        slices += 1
        assert len(list(meter.readings())) == 100, "the young meter serves meanwhile"
    assert slices >= len(feed) // 201
    assert meter.errors_json() == fed(feed, models="naive").errors_json()


def test_advance_refuses_only_the_message_that_breaks_the_engine(monkeypatch):
    bench, feed, take = Bench(), readings(2), Meter.take
    expected = fed(feed, models="naive").forecast_json()

    def breaking(meter, run, *more):
        outcomes = take(meter, run, *more)
        assert all(each.load != 666 for each in run)
        return outcomes

    def undo(live):
        live.meter, live.meter.place = Meter("m", live.meter.settings), Place()

    monkeypatch.setattr(Meter, "take", breaking)
    bench.send([*feed[:30], Reading("m", feed[30].stamp, 666.0), *feed[30:]])
    advance = bench.advance(entries := bench.admit()[0], undo)
    while not advance.work():
        pass
    assert [(each.record.offset, each.refusal.reason) for each in entries if each.refusal] == [(30, "engine_error")]
    assert bench.roster.meters["m"].meter.forecast_json() == expected


def test_emit_saves_and_publishes_a_meter_once_and_its_journal_leads_to_the_same_place():
    bench, feed = Bench(), readings(1)
    first = bench.batch([*feed[:3], b"not JSON"])
    assert (first.outcomes, len(first.letters)) == (["accepted"] * 3 + ["dead_letter"], 1)
    second = bench.batch(feed[3:5])
    (snapshot,), (entry,), (published,) = first.changes, second.changes, second.publications
    assert (snapshot.kind, entry.kind, entry.mark, second.position.offset) == ("snapshot", "append", 6, 6)
    restored = StoredMeter("m", snapshot.value, (entry.value,)).restore()
    assert (restored.forecast_json(), restored.place) == (published.forecast, bench.roster.meters["m"].place)


def test_emit_leaves_publishing_for_later_while_catching_up():
    bench, feed = Bench(), readings(3)
    bench.batch(feed[:3])
    bench.later.review(3, unread=10**6, meters=1)
    batch = bench.batch(feed[3:])
    assert ([change.kind for change in batch.changes], batch.publications) == (["append"], [])


def test_a_large_sites_small_messages_are_small_writes_and_are_read_in_bounded_memory(monkeypatch):
    def message(first, count):
        """A forecast, of which a site keeps all."""
        stamps = tuple(range(900 * first, 900 * (first + count), 900))
        return SimpleNamespace(
            message=SiteWeather("s", 0, stamps, {"temperature": tuple(rng.normal(10, 1, count).tolist())})
        )

    sites, stored, versions, rng = Sites(lambda meter: "s"), {}, [], np.random.default_rng(0)
    sites.complete_with({})
    sites.route(message(first, 4000) for first in range(1, 32_000, 4000))
    for step in range(270):
        stored |= {each.meter[len("version:") :]: each.value for each in sites.changes(versions) if each.kind == "site"}
        versions.append((last := sites.sites["s"]).version)
        sites.route([message(32_001 + step, 1)])
    assert len(last.points["temperature"].stamps) > 32_000
    assert sum(map(len, stored.values())) < 7 * len(last.snapshot())

    monkeypatch.setattr("stream_stlf.service.store.sites._CACHED_BYTES", 5 * last.nbytes)
    tracemalloc.start()
    reader = SiteVersions(stored)
    sizes = [reader.get(version).nbytes for version in versions]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(sizes) / 15
    assert reader.get(last.version).snapshot() == last.snapshot()
