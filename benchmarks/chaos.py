"""Random faults against real workers and servers: `python -m benchmarks.chaos`.

A synthetic feed, itself full of faults, flows all along. The run passes if every message's offset is saved, every
unusable message is among the dead letters, each meter is stored once, and every forecast and table of errors, both as
published and as restored from Redis, equals byte for byte what the engine alone makes of the same feed.
"""

import argparse
import os
import random
import signal
import sys
import threading
import time
import zlib
from collections import Counter
from contextlib import ExitStack, suppress

from redis import RedisError

from stream_stlf.exceptions import SnapshotError
from stream_stlf.service import embedded
from stream_stlf.service.store.connection import script
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.simulation import FEED_FAULTS, METER_FAULTS, FaultSettings, GridSettings
from stream_stlf.simulators.faults import faulty_records, with_meter_faults
from stream_stlf.simulators.grid import synthetic_grid
from tests.service.proxy import Proxy
from tests.service.rig import Rig, undisturbed, until, usable

PARTITIONS, SESSION = 6, 4


class Chaos:
    """Each public method is a fault. Workers reach both servers through proxies."""

    def __init__(self, stack, workers, models, rng):
        self._rng, self._models = rng, models
        self._kafka, self._redis = stack.enter_context(Proxy()), stack.enter_context(Proxy())
        broker = stack.enter_context(embedded.broker(advertised_port=self._kafka.port))
        aof = ("--appendonly", "yes", "--appendfsync", "no", "--auto-aof-rewrite-percentage", "0")
        self._valkey = stack.enter_context(embedded.valkey(*aof))
        self._kafka.target, self._redis.target = broker.port, self._valkey.port
        self.rig = Rig(self._kafka.address, f"redis://{self._valkey.address}", PARTITIONS, f"{SESSION}s")
        stack.enter_context(self.rig)
        self._workers = [self._worker() for _ in range(workers)]

    def kill_worker(self):
        self._replace(lambda worker: worker.kill())

    def kill_worker_during_a_write(self):
        muted, self._redis.mute_reply_to = self._redis.muted, script("write")[1].encode()
        with suppress(AssertionError):
            until(lambda: self._redis.muted > muted, patience=20)
        for index, worker in enumerate(self._workers):  # One of them is waiting for the reply.
            worker.kill()
            self._workers[index] = self._worker()

    def stop_worker(self):
        self._replace(lambda worker: worker.stop())

    def freeze_worker(self):
        worker = self._rng.choice(self._workers)
        worker.signal(signal.SIGSTOP)
        time.sleep(3 * SESSION)
        worker.signal(signal.SIGCONT)

    def kill_trainer(self):
        with suppress(AssertionError, ProcessLookupError):
            trainers = until(lambda: [pid for worker in self._workers for pid in worker.trainers()], patience=5)
            os.kill(self._rng.choice(trainers), signal.SIGKILL)
            return True
        return False

    def lose_redis_reply(self):
        muted, self._redis.mute_reply_to = self._redis.muted, script(self._rng.choice(["write", "publish"]))[1].encode()
        with suppress(AssertionError):
            until(lambda: self._redis.muted > muted, patience=20)
        self._redis.mute_reply_to = None
        return self._redis.muted > muted

    def cut_off_redis(self):
        self._outage(self._redis)

    def cut_off_kafka(self):
        self._outage(self._kafka)

    def fill_redis(self):
        self.rig.redis.config_set("maxmemory", 1)
        time.sleep(self._rng.uniform(1, 5))
        self.rig.redis.config_set("maxmemory", 0)

    def restart_redis(self):
        self._restart(lambda size: size)

    def restart_redis_without_its_last_writes(self):
        self._restart(lambda size: int(size * self._rng.uniform(0.9, 1)))

    def restart_redis_empty(self):
        self._restart(lambda _: 0)

    def _worker(self):
        flags = ["--redis", f"redis://{self._redis.address}", "--batch-size", self._rng.choice([20, 100, 500])]
        return self.rig.worker(*flags, models=self._models)

    def _replace(self, end):
        index = self._rng.randrange(len(self._workers))
        end(self._workers[index])
        self._workers[index] = self._worker()

    def _outage(self, proxy):
        self._rng.choice([proxy.cut, proxy.silence])()
        time.sleep(self._rng.uniform(2, 10))
        proxy.mend()

    def _restart(self, kept):
        self._valkey.kill()
        (aof,) = self._valkey.folder.glob("appendonlydir/*.incr.aof")
        os.truncate(aof, kept(aof.stat().st_size))
        self._valkey.start()

        def loaded():
            with suppress(RedisError):
                return self.rig.redis.exists("anything") == 0

        until(loaded)

    def _survivors(self):
        return sum(worker.process.poll() is None for worker in self._workers)


def run(meters=200, workers=3, faults=36, days=28, seed=0, models=None):
    """Returns the figures of the run. `passed` says whether it kept the promise."""
    models, rng = models or ",".join(MeterSettings().models), random.Random(seed)
    # Without a key a message may land in any partition, and Kafka then has no order for the run to be equal to.
    of_feed = FaultSettings(faults=(*METER_FAULTS, *(set(FEED_FAULTS) - {"no-key"})), fault_rate=0.001, seed=seed)
    grid = synthetic_grid(GridSettings(meters=meters, days=days, interval="1h", seed=seed))
    feed = list(faulty_records([with_meter_faults(history, of_feed) for history in grid], of_feed))
    kinds = [name for name in vars(Chaos) if not name.startswith("_")]
    plan = [*kinds * (faults // len(kinds)), *rng.sample(kinds, faults % len(kinds))]
    rng.shuffle(plan)
    repartition_at, share = rng.randrange(faults // 4, 3 * faults // 4), -(-len(feed) // faults)

    began, struck = time.monotonic(), Counter()
    with ExitStack() as stack:
        chaos = Chaos(stack, workers, models, rng)
        rig = chaos.rig
        rig.send([])
        for index, kind in enumerate(plan):
            partition = (lambda r: zlib.crc32(r.key) % PARTITIONS) if index >= repartition_at else (lambda _: None)
            struck["change_partitioner"] += index == repartition_at
            part = feed[index * share : (index + 1) * share]
            # Strike while this part is being saved, so that the faults are spread over the meters' whole lives.
            # Only a rebuild is not waited for, so that it is struck too.
            rebuilding = index > 0 and plan[index - 1] == "restart_redis_empty"
            before = rig.offsets().total() if rebuilding else index * share
            rig.send(part[: share // 2], partition)
            until(lambda: rig.offsets().total() > before, "progress", patience=1800)  # noqa: B023
            sender = threading.Thread(target=rig.send, args=(part[share // 2 :], partition))
            if kind == "cut_off_kafka":  # The producer is not what is on trial.
                sender.run()
            else:
                sender.start()
            time.sleep(rng.uniform(0, 0.5))
            struck[kind] += getattr(chaos, kind)() is not False
            if sender.is_alive():
                sender.join()
            print(f"{time.monotonic() - began:5.0f} s  {rig.offsets().total():>8,} saved  {kind}", file=sys.stderr)
        rig.drain(patience=3600)
        seconds = time.monotonic() - began

        clean = undisturbed(filter(usable, feed), models=models)
        unequal = set(rig.differing(clean))
        restored = {name: _restored(rig, name) for name in clean}
        unequal |= {name for name in clean if not restored[name] or _outputs(restored[name]) != _outputs(clean[name])}
        unusable = Counter((r.key, r.value) for r in feed if r.value is not None and not usable(r))
        letters = Counter((letter.key, letter.value) for letter in rig.letters())
        figures = {
            "meters": len(clean),
            "messages": len(feed),
            "faults": struck.total(),
            "by kind": dict(sorted(struck.items())),
            "seconds": round(seconds),
            "messages not saved": len(feed) - rig.offsets().total(),
            "dead letters": letters.total(),
            "dead letters missing or wrong": ((unusable - letters) + (letters - unusable)).total(),
            "meters stored twice": sum(len(rig.stored_in(number)) for number in range(PARTITIONS)) - len(clean),
            "meters unequal to the clean run": len(unequal),
            "workers that died unasked": workers - chaos._survivors(),
        }
        figures["passed"] = not any(list(figures.values())[-4:]) and not figures["messages not saved"]
        if not figures["passed"]:
            print("unequal:", sorted(unequal), *(worker.log for worker in rig.workers), sep="\n", file=sys.stderr)
        return figures


def _restored(rig, name):
    with suppress(SnapshotError):
        return rig.reader.meter(name)


def _outputs(meter):
    return meter.forecast_json(), meter.errors_json(), meter.history()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"meters": 200, "workers": 3, "faults": 36, "days": 28, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--models", help="the default members, if not given")
    result = run(**vars(parser.parse_args()))
    for name, value in result.items():
        print(f"{name}: {value}")
    sys.exit(not result["passed"])
