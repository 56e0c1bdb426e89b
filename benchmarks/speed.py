"""The table of docs/performance.md, as Markdown. It needs Linux, the `test` extra, and Java and Maven for Kafka.

A figure is the median of its repeats, with their range in brackets. River is timed before and after each repeat.
"""

import argparse
import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

from benchmarks import engine_speed, service_speed  # noqa: E402
from benchmarks.speed_fleet import DEFAULT_MODELS, LIGHT  # noqa: E402
from benchmarks.speed_harness import Sample, compare, river  # noqa: E402
from testbed.rig import Rig  # noqa: E402

KB, MB, GB = 2**10, 2**20, 2**30
SETTINGS = {"default members": DEFAULT_MODELS, "`--models shared`": LIGHT}
_FEW = 3
"""The most repeats of a trial that takes many seconds."""


def beside_river(found):
    return f"{1e6 * found.seconds.median:.0f} µs, {found.speed:.1f} times River's speed"


def history(scaled, repeats):
    with Rig() as rig:
        for label, models in SETTINGS.items():
            trial = engine_speed.command(rig.folder, scaled(730), "forecast", "--models", models)
            yield f"History, `stlf forecast`, {label}", beside_river(compare(trial, river, min(repeats, _FEW)))


def warm(scaled, repeats):
    with Rig() as rig:
        trial = engine_speed.command(rig.folder, scaled(730), "meter warm", "--replace", *rig.state_flags)
        yield "History, `stlf meter warm`", beside_river(compare(trial, river, min(repeats, _FEW)))


def catching_up(scaled, repeats):
    yield "History, a worker catching up", beside_river(service_speed.catching_up(scaled(100), min(repeats, _FEW)))


def engine(_, repeats):
    yield "Live, the engine alone", beside_river(compare(engine_speed.live(), river, 3 * repeats))


def daily(scaled, repeats):
    for label, models in SETTINGS.items():
        yield f"A day's readings at once, {label}", beside_river(service_speed.daily(scaled(300), 2, models))


def live(scaled, repeats):
    for label, models in SETTINGS.items():
        found = service_speed.live(scaled(2400), repeats, models=models)
        yield f"One reading of each meter in turn, {label}", beside_river(found.wall)
        cpu = f"{1e6 * found.workers[0]:.0f} µs in the worker, {1e6 * found.redis:.0f} µs in Redis"
        yield "The CPU time of that", cpu


def large(scaled, repeats):
    found = service_speed.large(meters := scaled(100_000), min(repeats, _FEW))
    yield (
        f"Memory of {meters:,} light meters",
        f"{found.worker / GB:.1f} GB in the worker, {found.redis / GB:.1f} GB in Redis",
    )
    yield "A burst from them", f"{found.burst:.0f} s"
    yield "Their takeover", f"{found.takeover:.0f} s"


def burst(scaled, repeats):
    meters = scaled(20_000)
    yield f"A burst from {meters:,} meters, trainer busy", f"{service_speed.burst(meters, min(repeats, _FEW)):.1f} s"


def clients(scaled, repeats):
    for name, share in service_speed.busy_clients(scaled(2400), min(repeats, _FEW)).items():
        yield f"Live speed while 30 clients ask for {name}", f"{share:.0%}"


def memory(scaled, repeats):
    """A meter's size is the slope between two fleets, in which all that a process needs anyway cancels."""
    for label, models, meters in (
        ("A meter", DEFAULT_MODELS, scaled(1000)),
        ("A light meter", LIGHT, scaled(2000)),
    ):
        is_default, fewer = models == DEFAULT_MODELS, meters // 5
        large = service_speed.held(meters, min(repeats, _FEW) if is_default else 1, models)
        small = service_speed.held(fewer, 1, models)
        worker, redis = ((large[part] - small[part]) / (meters - fewer) for part in (1, 2))
        if is_default:
            yield f"Takeover of {meters:,} meters", f"{large.takeover:.1f} s"
            yield "A worker without meters", f"{(large.worker - meters * worker) / MB:.0f} MB"
        yield label, f"{worker / KB:.0f} KB in the worker, {redis / KB:.0f} KB in Redis"


def linearity(scaled, repeats):
    def cost(trial, other, count):
        return f"{Sample(1 / speed for speed in compare(trial, other, count).speed):.2f} times"

    meters, days = scaled(1000), engine_speed.WARM_DAYS
    fleets = (engine_speed.live(size, count=10 * meters) for size in (10 * meters, meters))
    yield f"A reading's cost with {10 * meters:,} meters, against {meters:,}", cost(*fleets, repeats)
    ages = (engine_speed.live(days=age) for age in (10 * days, days))
    yield f"A reading's cost after {10 * days:,} days, against {days}", cost(*ages, 3 * repeats)


def arima(_, repeats):
    yield "`arima` alone, with River's orders", beside_river(compare(engine_speed.arima(), river, repeats))


def backtest(scaled, repeats):
    with Rig() as rig:
        trial = engine_speed.command(rig.folder, scaled(730), "backtest")
        yield "History, `stlf backtest`", beside_river(compare(trial, river, min(repeats, _FEW)))


def cluster(scaled, repeats):
    found = service_speed.live(scaled(2400), repeats, cluster=True)
    yield "Live, Kafka to a Redis Cluster of three nodes", beside_river(found.wall)


def two_workers(scaled, repeats):
    (alone,), shared = (service_speed.live(scaled(2400), repeats, count).workers for count in (1, 2))
    yield "Each of two workers' CPU, against one's", " and ".join(f"{cpu / alone:.0%}" for cpu in shared)


def site(scaled, _):
    seconds, message, references = service_speed.site(meters := scaled(10_000))
    found = f"saved in {seconds:.2f} s; {message / KB:.0f} KB, and {references / KB:.0f} KB in journals"
    yield f"A site's forecast for {meters:,} meters", found


USUAL = {part.__name__: part for part in (history, daily, live, memory, linearity)}
FURTHER = {
    part.__name__: part
    for part in (large, burst, clients, warm, catching_up, engine, arima, backtest, cluster, two_workers, site)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    listed = f"by default {', '.join(USUAL)}; only if named, {', '.join(FURTHER)}"
    parser.add_argument("parts", nargs="*", metavar="PART", help=listed)
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the fleets and the histories, as 0.1 does")
    parser.add_argument("--repeats", type=int, default=5, choices=range(1, 7))
    arguments, parts = parser.parse_args(), USUAL | FURTHER
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)!r}")
    print("| Measure | Result |\n| --- | --- |")
    for name in arguments.parts or USUAL:
        for measure, result in parts[name](lambda size: round(size * arguments.scale), arguments.repeats):
            print(f"| {measure} | {result} |", flush=True)


if __name__ == "__main__":
    main()
