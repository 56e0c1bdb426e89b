"""Workers and trainers that are killed, frozen, added and removed."""

import os
import random
import signal

import pytest
from redis.exceptions import TimeoutError as RedisTimeout

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading
from stream_stlf.service import embedded
from stream_stlf.service.store.connection import script
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.service.worker import trainers
from stream_stlf.settings.values import DAY
from testbed.rig import Rig, grid_records, running, undisturbed, until
from tests.service.proxy import Proxy

TRAINED = "naive,arima"


def meters_in_metrics(worker):
    return {sample.labels["meter"] for sample in worker.samples("stlf_meter_load")}


@pytest.mark.slow
def test_sigkill_during_a_write_a_recovery_and_a_training_changes_nothing(servers):
    feed = grid_records(meters=3, days=60)
    with (
        embedded.valkey() as valkey,
        Proxy(valkey.port) as proxy,
        Rig(servers["kafka"], f"redis://{valkey.address}") as rig,
    ):
        flags = ["--redis", f"redis://{proxy.address}", "--batch-size", 50]
        rig.send(feed[:200])
        worker = rig.worker(*flags, models=TRAINED)
        rig.drain()

        proxy.mute_reply_to = script("write")[1].encode()  # Redis applies it; the worker never hears, nor publishes.
        rig.send(feed[200:])
        until(lambda: proxy.muted == 1)
        worker.kill()

        proxy.mute_reply_to = script("read")[1].encode()
        worker = rig.worker(*flags, models=TRAINED)
        until(lambda: proxy.muted == 2)
        worker.kill()

        worker = rig.worker(*flags, models=TRAINED)
        (trainer,) = until(worker.trainers)
        worker.kill()
        until(lambda: not running(trainer), "the trainer to die with its worker")
        assert rig.offsets() != rig.ends

        rig.worker(*flags, models=TRAINED)
        rig.expect(undisturbed(feed, models=TRAINED))


def test_a_crash_or_a_lost_reply_at_every_kind_of_step_changes_nothing(rig):
    """Strikes before and after each script, while the meters change partitions over and over."""
    rng, struck = random.Random(1), set()
    steps = ("acquire", "write", "publish", "announce", "claim", "sync", "grant", "left", "arrived")
    faults = {(step, when, crash) for step in steps for when in ("before", "after") for crash in (False, True)}

    def prepare(worker):
        run = worker.connection.run

        def strike(step, when):
            fault = (step, when, crash := rng.random() < 0.5)
            if fault not in struck or rng.random() < 0.01:
                struck.add(fault)
                for number in worker.owned if crash else ():
                    worker._reload(number, "failed")  # All that is in memory is gone, as after SIGKILL.
                raise RedisTimeout

        def unreliable(step, *arguments):
            strike(step, "before")
            reply = run(step, *arguments)
            strike(step, "after")
            return reply

        worker.connection.run = unreliable

    feed, sent = grid_records(meters=4, days=20), 0
    with rig.worker_thread(prepare=prepare, batch_size=5):
        while faults - struck or sent < 200:  # Rarer steps may be struck too.
            assert sent < len(feed), f"never struck: {faults - struck}"
            homes = {record.key: rng.randrange(3) for record in feed[:4]}
            rig.send(feed[sent : sent + 24], partition=lambda record: homes[record.key])  # noqa: B023
            sent += 24
            rig.drain()
        rig.expect(undisturbed(feed[:sent]))


@pytest.mark.slow
def test_workers_join_and_leave_under_load(rig):
    rig.partitions = 4
    feed = grid_records(meters=12, days=12)
    everyone, sent = {record.key.decode() for record in feed}, 600

    def loaded_until(condition):
        def step():
            nonlocal sent
            rig.send(feed[sent : min(sent + 6, len(feed))])
            sent += 6
            return condition()

        until(step)

    rig.send(feed[:sent])
    first = rig.worker()
    until(lambda: meters_in_metrics(first) == everyone)
    second = rig.worker()
    loaded_until(lambda: second.metric("stlf_partitions") == 2 and second.get("/readyz")[0] == 200)
    until(lambda: meters_in_metrics(first) == everyone - meters_in_metrics(second) != everyone)
    until(lambda: len(first.samples("stlf_lag_messages")) == 2)
    assert first.metric("stlf_partition_loads_total") == 4, "the partitions that stayed were not loaded again"

    assert first.stop() == 0
    loaded_until(lambda: meters_in_metrics(second) == everyone)
    rig.send(feed[sent:])
    rig.expect(undisturbed(feed))


@pytest.mark.slow
def test_a_frozen_worker_that_wakes_with_a_batch_in_hand_is_fenced_out(servers):
    feed = grid_records(meters=3, days=6)
    with (
        embedded.valkey() as valkey,
        Proxy(valkey.port) as proxy,
        Rig(servers["kafka"], f"redis://{valkey.address}") as rig,
    ):
        rig.send(feed[:200])
        frozen = rig.worker("--redis", f"redis://{proxy.address}?socket_timeout=60")
        rig.drain()
        until(lambda: frozen.metric("stlf_readings_total") == 200)
        proxy.mute_reply_to = script("write")[1].encode()
        rig.send(feed[200:300])
        until(lambda: proxy.muted)
        frozen.signal(signal.SIGSTOP)

        heir = rig.worker()
        rig.send(feed[300:])
        rig.expect(meters := undisturbed(feed))
        assert heir.stop() == 0  # Nobody is left who could repair a stale write.
        before = {key: rig.redis.dump(key) for key in rig.redis.keys("stlf:state:*:journal:*")}
        proxy.cut()
        proxy.mend()
        frozen.signal(signal.SIGCONT)

        until(lambda: frozen.metric("stlf_partition_loads_total") >= 6)
        assert frozen.metric("stlf_readings_total") == 200
        assert {key: rig.redis.dump(key) for key in rig.redis.keys("stlf:state:*:journal:*")} == before
        rig.expect(meters)


def test_a_worker_that_still_believes_in_its_partition_is_fenced_and_then_takes_it_back(rig):
    rig.partitions, feed = 1, grid_records(meters=2, days=3)
    with rig.worker_thread() as worker:
        rig.send(feed[:100])
        rig.drain()
        PartitionStore(rig.connection, rig.scope, 0).acquire()
        rig.send(feed[100:])
        rig.expect(undisturbed(feed))
    assert worker.counters.loads == {"assigned": 1, "fenced": 1}
    assert worker.counters.outcomes.total() == len(feed)


@pytest.mark.slow
def test_killed_trainers_are_replaced_and_change_nothing(rig):
    feed = grid_records(meters=1, days=60)
    rig.send(feed)
    worker = rig.worker(models=TRAINED)
    (killed,) = until(worker.trainers)
    until(lambda: os.getpriority(os.PRIO_PROCESS, killed) > os.getpriority(os.PRIO_PROCESS, 0) or os.nice(0) == 19)
    os.kill(killed, signal.SIGKILL)
    (frozen,) = until(lambda: set(worker.trainers()) - {killed})
    os.kill(frozen, signal.SIGSTOP)
    until(lambda: worker.metric("stlf_lag_messages") > 0 and worker.metric("stlf_trainings_pending") == 1)

    rig.send(
        other := [r for r in grid_records(meters=2, days=2) if r.key == b"feeder-002"], lambda _: free_partition(rig)
    )
    until(lambda: not rig.differing(undisturbed(other, models=TRAINED)), "other partitions to go on meanwhile")
    os.kill(frozen, signal.SIGKILL)
    rig.expect(undisturbed(feed, models=TRAINED))
    assert worker.metric("stlf_trainer_failures_total") == 2
    assert worker.metric("stlf_trainings_total", outcome="failed") == 0


def free_partition(rig):
    return next(number for number in range(rig.partitions) if "feeder-001" not in rig.stored_in(number))


@pytest.mark.parametrize("program", ["raise SystemExit(1)", "import time; time.sleep(600)"])
def test_a_training_that_keeps_failing_is_given_up_and_the_meter_goes_on(rig, monkeypatch, program):
    popen = trainers.subprocess.Popen
    started = []

    def broken(command, **options):
        started.append(popen([command[0], "-c", program], **options))
        return started[-1]

    monkeypatch.setattr(trainers.subprocess, "Popen", broken)
    monkeypatch.setattr(trainers, "ATTEMPTS", 2)
    feed = grid_records(meters=1, days=40)
    rig.send(feed)
    with rig.worker_thread(TRAINED, training_timeout="1s") as worker:
        rig.drain()
    assert set(worker.counters.trainings) == {("arima", "failed")}
    assert worker.counters.trainer_failures >= 2 * worker.counters.trainings["arima", "failed"]
    assert all(process.poll() is not None for process in started)
    assert len(rig.forecast("feeder-001")["forecast"]) == 168


def test_what_is_saved_can_be_restored_at_every_reading_around_a_training(rig):
    """Results are not stored, so no journal may need one; not even after a wrong stamp has asked for it early."""
    rig.partitions, feed = 1, grid_records(meters=1, days=25)
    early = 21 * 24
    while undisturbed(feed[:early], models=TRAINED)["feeder-001"].training_due is None:
        early += 12
    wrong = feed[early]._replace(value=encode(Reading("feeder-001", feed[early].time + 90 * DAY, 5.0)))
    feed.insert(early, wrong)
    with rig.worker_thread(TRAINED) as worker:
        rig.send(feed[:early])
        until(lambda: worker.counters.trainings)
        for record in feed[early : early + 30]:
            rig.send([record])
            rig.drain()
            assert rig.reader.meter("feeder-001").origin >= record.time - 3600
        rig.expect(undisturbed(feed[: early + 30], models=TRAINED))


def test_a_held_reading_that_needs_the_training_can_be_confirmed_after_a_restart(rig):
    rig.partitions, feed = 1, grid_records(meters=1, days=25)
    due = undisturbed(feed[: 22 * 24 - 1], models=TRAINED)["feeder-001"].training_due
    at = (due - feed[0].time) // 3600
    # After a silence, a reading from just past the day of waiting is confirmed by one from just before its end.
    before, after = [*feed[: at + 2], feed[at + 24]], [feed[at + 22], *feed[at + 25 : at + 30]]
    for part in (before, after):
        rig.send(part)
        with rig.worker_thread(TRAINED):
            rig.drain()
    rig.expect(undisturbed(before + after, models=TRAINED))
    assert rig.letters() == []
